"""Censoring schemes. Each is a few lines that fill in one Rule, which is all that the simulator knows."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
from jaxtyping import Int

from jaxalt.simulation.stops import Stop, corners_of
from jaxalt.support import limits
from jaxalt.support.errors import Faults, InputError, listed, require_count, require_number
from jaxalt.support.record import Record, is_built_in

Withdrawals = Iterable[tuple[float, int] | Mapping[str, Any]]

# The limits of `require_number` are strict, so these let 0 and 1 themselves pass.
JUST_BELOW_ZERO = -1e-300
JUST_ABOVE_ONE = 1 + 1e-12

_SETTINGS = ("time", "failures", "removals", "least", "deadline", "stop", "withdraw", "inspect")
# In place of a chance of removal, this says that the number removed is uniform.
_UNIFORM = -1.0
# A description lists at most so many withdrawals and inspections.
_WITHDRAWALS_SHOWN = 3
_INSPECTIONS_SHOWN = 8
# A user's rule is asked for so many more times, to catch one that is random.
_RULE_TRIALS = 8
# Removals at up to so many failures keep their places in a resized scheme. More are spread out.
_FEW_REMOVALS = 2


class Rule(NamedTuple):
    """When a test removes units, and when it stops.

    The test ends at the first of these: failure number `last_failure`; the time `stop_time`; or, for a pair (k, t) in
    `later`, the moment when k units have failed and time t has passed.

    Args:
        removals: `removals[i]` survivors leave at failure i + 1.
        last_failure: The number of the failure that ends the test, if one does.
        stop_time: The time at which the test ends.
        removals_until: A failure after this time brings no removals.
        later: Pairs (failure, time). The test ends once both parts of any pair have come.
    """

    removals: tuple[int, ...] = ()
    last_failure: int | None = None
    stop_time: float = math.inf
    removals_until: float = math.inf
    later: tuple[tuple[int, float], ...] = ()


def rule_until(stop: Stop, removals: Sequence[int] = ()) -> Rule:
    """No unit is removed from the last listed failure on, until the stop."""
    last_failure = None
    stop_time = math.inf
    later = []
    # At most one corner has no time, and at most one has no failure.
    for corner in corners_of(stop):
        if not corner.time:
            last_failure = corner.failure
        elif not corner.failure:
            stop_time = corner.time
        else:
            later.append((corner.failure, corner.time))
    return Rule(removals=tuple(removals[:-1]), last_failure=last_failure, stop_time=stop_time, later=tuple(later))


def _removal_chance(table: Mapping[str, Any]) -> float:
    if set(table) == {"failures", "uniform"} and table["uniform"] is True:
        return _UNIFORM
    if set(table) != {"failures", "binomial"}:
        raise InputError("Random removals are { failures = m, binomial = p } or { failures = m, uniform = true }.")
    return require_number("binomial", table["binomial"], JUST_BELOW_ZERO, JUST_ABOVE_ONE)


def _entries(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list, not {values!r}.")
    return list(values)


def _checked_withdrawals(withdraw: Withdrawals, faults: Faults) -> tuple[tuple[float, int], ...]:
    withdrawals = []
    for entry in _entries("withdraw", withdraw):
        pair = entry
        if isinstance(entry, Mapping):
            pair = (entry.get("time"), entry.get("count"))
        with faults.at("withdraw"):
            if not isinstance(pair, Sequence) or len(pair) != 2:
                raise InputError(f"each entry is a pair (time, count), not {entry!r}.")
            time, count = pair
            withdrawals.append((require_number("time", time, above=0), require_count("count", count, least=0)))
    return tuple(sorted(withdrawals))


def _checked_inspections(inspect: Iterable[float], faults: Faults) -> tuple[float, ...]:
    inspections = set()
    for time in _entries("inspect", inspect):
        with faults.at("inspect"):
            inspections.add(require_number("time", time, above=0))
    return tuple(sorted(inspections))


def _checked_removals(removals: object) -> tuple[int, ...]:
    counts = []
    for failure, count in enumerate(_entries("removals", removals), 1):
        counts.append(require_count(f"removal {failure}", count, least=0))
    if not counts:
        raise InputError("removals is empty. List the number withdrawn at each failure.")
    return tuple(counts)


def _removal_pattern(removals: Sequence[int]) -> str:
    """In the literature's shorthand, where 0*3 is three zeros."""
    parts = []
    for count, run in itertools.groupby(removals):
        repeats = len(list(run))
        parts.append(f"{count}*{repeats}" if repeats > 1 else str(count))
    return listed(parts)


def _withdrawal_words(withdraw: Sequence[tuple[float, int]]) -> list[str]:
    if len(withdraw) <= _WITHDRAWALS_SHOWN:
        return [f"{count} withdrawn at {time:g}" for time, count in withdraw]
    times, counts = zip(*withdraw, strict=True)
    return [f"{sum(counts):,} withdrawn at {len(times):,} times from {times[0]:g} to {times[-1]:g}"]


class Scheme(Record, ABC):
    """How a group's test is run. A subclass needs only `rule`.

    Args:
        withdraw: Pairs (time, count). So many survivors are taken off the test at each time.
        inspect: The times at which units are looked at. A failure is then known only to lie between two of them.

    >>> import jaxalt as alt
    >>> class UntilTheThird(alt.Scheme):
    ...     def rule(self):
    ...         return alt.Rule(last_failure=3)
    >>> print(UntilTheThird(withdraw=[(100, 2)]))
    UntilTheThird, 3 failures, 2 withdrawn at 100
    """

    name: ClassVar[str] = ""
    _chance: float | None = None

    def __init__(self, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()) -> None:
        faults = Faults()
        with faults.at():
            self._check(faults)
        self.withdraw = _checked_withdrawals(withdraw, faults)
        self.inspect = _checked_inspections(inspect, faults)
        faults.raise_if_any(f"The {self.name} scheme")

    def __init_subclass__(cls) -> None:
        # A name is not inherited.
        cls.name = vars(cls).get("name", cls.__name__)

    @abstractmethod
    def rule(self) -> Rule:
        """When this scheme removes units and when it stops.

        Returns:
            A `Rule`, which must be the same at every call.
        """

    def _check(self, faults: Faults) -> None:
        """Check and tidy whichever of the usual settings this scheme has."""
        settings = vars(self)
        with faults.at():
            if "time" in settings:
                settings["time"] = require_number("time", settings["time"], above=0)
        with faults.at():
            if "failures" in settings:
                settings["failures"] = require_count("failures", settings["failures"])
        if "removals" not in settings:
            return
        removals = settings["removals"]
        if isinstance(removals, Mapping):
            self._chance = _removal_chance(removals)
            # Zeros hold the places of the removals that each replicate draws.
            removals = (0,) * require_count("failures", removals["failures"], most=limits.PLAN_UNITS)
        settings["removals"] = _checked_removals(removals)

    def _ending(self) -> list[str]:
        """The words for how the test ends."""
        parts = ["no censoring" if self.name == "none" else self.name]
        settings = vars(self)
        for key in ("time", "least", "deadline"):
            if key in settings:
                parts.append(f"{key} {settings[key]:g}")
        rule = self.rule()
        failures = len(listed_removals(self)) if rule.later else rule.last_failure
        if failures:
            parts.append(f"{failures} failures")
        return parts

    def __str__(self) -> str:
        rule = self.rule()
        parts = self._ending()
        if self._chance == _UNIFORM:
            parts.append("uniform removals")
        elif self._chance is not None:
            parts.append(f"binomial removals with chance {self._chance:g}")
        if any(rule.removals):
            parts.append(f"removals ({_removal_pattern(rule.removals)})")
        parts += _withdrawal_words(self.withdraw)
        if self.inspect:
            times = listed((f"{time:g}" for time in self.inspect), _INSPECTIONS_SHOWN)
            parts.append(f"inspected at {times}")
        return ", ".join(parts)


def listed_removals(scheme: Scheme) -> Sequence[int]:
    """The scheme's setting `removals`, which not all have. Its rule may leave out the last of them."""
    return getattr(scheme, "removals", ())


def removal_chance(scheme: Scheme) -> float | None:
    """That of a spare unit at each failure; -1 if the number removed is uniform, and None if it is not random."""
    return scheme._chance


def _settings(scheme: Scheme) -> dict[str, Any]:
    """As its class takes them, and as stored formats spell them. A user's scheme has whatever attributes it has."""
    settings = {key: value for key, value in vars(scheme).items() if key != "_chance"}
    if is_built_in(scheme):
        settings = {key: value for key, value in settings.items() if key in _SETTINGS}
    if scheme._chance == _UNIFORM:
        settings["removals"] = {"failures": len(settings["removals"]), "uniform": True}
    elif scheme._chance is not None:
        settings["removals"] = {"failures": len(settings["removals"]), "binomial": scheme._chance}
    return settings


def mean_removals(scheme: Scheme, n: int) -> tuple[int, ...]:
    """The rule's, or where they are random, their mean in whole units."""
    if scheme._chance is None:
        return scheme.rule().removals
    failures = len(listed_removals(scheme))
    # A uniform draw takes half of the spare units on average.
    chance = 0.5 if scheme._chance == _UNIFORM else scheme._chance
    share_removed = 1 - (1 - chance) ** np.arange(failures)
    total_removed = np.round((n - failures) * share_removed)
    return tuple(np.diff(total_removed).astype(int).tolist())


def scheme_to_dict(scheme: Scheme) -> dict[str, Any]:
    """As a plan file spells it. Empty lists are left out."""
    settings = _settings(scheme)
    settings["withdraw"] = [{"time": time, "count": count} for time, count in scheme.withdraw]
    document: dict[str, Any] = {"scheme": scheme.name}
    for key, value in settings.items():
        if isinstance(value, tuple):
            value = list(value)
        if value != []:
            document[key] = value
    return document


def _resized_stop(stop: Stop, ratio: float) -> Stop:
    ((kind, value),) = stop.items()
    if kind in ("earlier", "later"):
        return {kind: [_resized_stop(part, ratio) for part in value]}
    if kind == "failure":
        return {kind: max(int(value * ratio), 1)}
    return stop


def _spread_removals(removals: Sequence[int], failures: int, spare: int) -> Int[np.ndarray, "failures"]:
    """The running total of the removals keeps its shape."""
    old_progress = np.linspace(0, 1, len(removals) + 1)
    new_progress = np.linspace(0, 1, failures + 1)
    totals = np.interp(new_progress, old_progress, [0, *np.cumsum(removals)])
    scaled_totals = np.round(totals * spare / max(totals[-1], 1))
    return np.diff(scaled_totals).astype(int)


def _moved_removals(removals: Sequence[int], failures: int, spare: int) -> Int[np.ndarray, "failures"]:
    """Each removal stays whole, as far through the failures as it was."""
    counts = np.zeros(failures, int)
    for old_place in np.flatnonzero(removals).tolist():
        new_place = round(old_place / (len(removals) - 1) * (failures - 1))
        counts[new_place] += removals[old_place] * spare // sum(removals)
    return counts


def _resized_removals(removals: Sequence[int], failures: int, spare: int) -> list[int]:
    """The like pattern, for removing `spare` units over so many failures."""
    all_equal = len(set(removals)) == 1
    nonzero = sum(1 for count in removals if count)
    if all_equal or nonzero > _FEW_REMOVALS:
        counts = _spread_removals(removals, failures, spare)
    else:
        counts = _moved_removals(removals, failures, spare)
    # What rounding left over goes with the last removal.
    last_removal = np.flatnonzero(counts)[-1] if counts.any() else -1
    counts[last_removal] += spare - counts.sum()
    return counts.tolist()


def resized_scheme(scheme: Scheme, old: int, new: int) -> Scheme:
    """The like of this scheme for `new` units in place of `old`."""
    if new == old:
        return scheme
    settings = _settings(scheme)
    ratio = new / old

    def resized_failures(failures: int) -> int:
        return min(max(round(failures * ratio), 1), new)

    changes: dict[str, Any] = {"withdraw": [(time, round(count * ratio)) for time, count in scheme.withdraw]}
    if "failures" in settings:
        changes["failures"] = resized_failures(settings["failures"])
    if "least" in settings:
        changes["least"] = max(int(settings["least"] * ratio), 1)
    if "stop" in settings:
        changes["stop"] = _resized_stop(settings["stop"], ratio)
    removals = settings.get("removals")
    if isinstance(removals, Mapping):
        changes["removals"] = {**removals, "failures": resized_failures(removals["failures"])}
    elif removals:
        failures = resized_failures(len(removals))
        changes["removals"] = _resized_removals(removals, failures, spare=new - failures)
    return scheme_with(scheme, **changes)


def scheme_with(scheme: Scheme, **changes: Any) -> Scheme:
    """A copy with these settings changed."""
    return type(scheme)(**(_settings(scheme) | changes))


def settled_rule(scheme: Scheme) -> Rule:
    """The rule, given that a test with no other end ends at its last inspection."""
    rule = scheme.rule()
    endless = rule.last_failure is None and not rule.later and rule.stop_time == math.inf
    if endless and scheme.inspect:
        return rule._replace(stop_time=scheme.inspect[-1])
    return rule


def check_group_size(scheme: Scheme, n: int) -> None:
    """Refuse a scheme that cannot be run on `n` units."""
    rule = scheme.rule()
    if any(repr(scheme.rule()) != repr(rule) for _ in range(_RULE_TRIALS)):
        raise InputError(
            f"{scheme.name}.rule() gives another rule each time, but it is asked once for all the replicates. For "
            'random removals, give removals={"failures": m, "binomial": p}. For anything else, give the Cell your own '
            "data."
        )
    if rule.later and scheme.inspect:
        raise InputError("a stop at the later of a failure and a time needs the failures' times. Leave out inspect.")

    removals = listed_removals(scheme)
    removes_at_random = scheme._chance is not None
    if removes_at_random and len(removals) > n:
        raise InputError(f"the removals are for {len(removals)} failures, but n is {n}. Lower the failures.")
    for failure, _ in rule.later:
        removed_before = sum(rule.removals[: failure - 1])
        if failure + removed_before > n:
            raise InputError(f"the test waits for failure {failure}, but too few of its {n} units stay. Lower it.")
    if removals and not removes_at_random:
        accounted_for = len(removals) + sum(removals)
        withdrawn = sum(count for _, count in scheme.withdraw)
        if n - accounted_for not in (0, withdrawn):
            raise InputError(
                f"the removals do not add up: {len(removals)} failures and {sum(removals)} removals make "
                f"{accounted_for} units, but n is {n}. Change n or the removals."
            )
    if (rule.last_failure or 0) > n:
        raise InputError(f"the test stops at failure {rule.last_failure}, but n is {n}. Lower the failures.")
