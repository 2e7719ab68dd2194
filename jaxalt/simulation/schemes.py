"""Censoring schemes. Each is a few lines that fill in one Rule, which is all that the simulator knows."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxalt.simulation.stops import Stop, corners_of
from jaxalt.support import limits
from jaxalt.support.errors import Faults, InputError, listed, require_count, require_number
from jaxalt.support.record import Record, is_built_in

Withdrawals = Iterable[tuple[float, int] | Mapping[str, Any]]

_SETTINGS = ("time", "failures", "removals", "least", "deadline", "stop", "withdraw", "inspect")


class Rule(NamedTuple):
    """When a test removes units, and when it stops.

    `removals[i]` survivors leave at failure i + 1, if that comes by `removals_until`. The test stops at failure
    number `last_failure` or at `stop_time`, or at the later of any (failure, time) in `later`, whichever is first.
    """

    removals: tuple[int, ...] = ()
    last_failure: int | None = None
    stop_time: float = math.inf
    removals_until: float = math.inf
    later: tuple[tuple[int, float], ...] = ()


def rule_until(stop: Stop, removals: Sequence[int] = ()) -> Rule:
    """No unit is removed from the last listed failure on, until the stop."""
    corners = corners_of(stop)
    last_failure = next((failure for failure, time in corners if not time), None)
    stop_time = next((time for failure, time in corners if not failure), math.inf)
    return Rule(tuple(removals[:-1]), last_failure, stop_time, later=tuple(each for each in corners if all(each)))


def _removal_chance(table: Mapping[str, Any]) -> float:
    """-1 stands for the uniform law."""
    if {*table} == {"failures", "uniform"} and table["uniform"] is True:
        return -1.0
    if {*table} != {"failures", "binomial"}:
        raise InputError("Random removals are { failures = m, binomial = p } or { failures = m, uniform = true }.")
    return require_number("binomial", table["binomial"], -1e-300, 1 + 1e-12)


def _entries(name: str, values: Any) -> list[Any]:
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"{name} must be a list, not {values!r}.")
    return list(values)


class Scheme(Record, ABC):
    """How a group's test is run. A subclass needs only `rule`.

    `withdraw` lists (time, count) removals at fixed times. `inspect` lists the times at which units are looked at,
    which turns failures into intervals.
    """

    name: ClassVar[str] = ""
    _chance: float | None = None

    def __init__(self, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()) -> None:
        faults, removed, inspections = Faults(), [], set()
        with faults.at():
            self._check(faults)
        for entry in _entries("withdraw", withdraw):
            pair = (entry.get("time"), entry.get("count")) if isinstance(entry, Mapping) else entry
            with faults.at("withdraw"):
                if not isinstance(pair, Sequence) or len(pair) != 2:
                    raise InputError(f"each entry is a pair (time, count), not {entry!r}.")
                removed.append((require_number("time", pair[0], above=0), require_count("count", pair[1], least=0)))
        for inspection in _entries("inspect", inspect):
            with faults.at("inspect"):
                inspections.add(require_number("time", inspection, above=0))
        self.withdraw, self.inspect = tuple(sorted(removed)), tuple(sorted(inspections))
        faults.raise_if_any(f"The {self.name} scheme")

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)

    @abstractmethod
    def rule(self) -> Rule: ...

    def _check(self, faults: Faults) -> None:
        """Check and tidy whichever of the usual settings this scheme has."""
        settings = vars(self)
        with faults.at():
            if "time" in settings:
                settings["time"] = require_number("time", settings["time"], above=0)
        with faults.at():
            if "failures" in settings:
                settings["failures"] = require_count("failures", settings["failures"])
        if isinstance(random := settings.get("removals"), Mapping):
            self._chance = _removal_chance(random)
            settings["removals"] = (0,) * require_count("failures", random["failures"], most=limits.PLAN_UNITS)
        if "removals" in settings:
            counts = enumerate(_entries("removals", settings["removals"]), 1)
            settings["removals"] = tuple(require_count(f"removal {at}", count, least=0) for at, count in counts)
            if not settings["removals"]:
                raise InputError("removals is empty. List the number withdrawn at each failure.")

    def _ending(self) -> list[str]:
        parts = ["no censoring" if self.name == "none" else self.name]
        parts += [f"{key} {vars(self)[key]:g}" for key in ("time", "least", "deadline") if key in vars(self)]
        failures = len(getattr(self, "removals", ())) if self.rule().later else self.rule().last_failure
        return parts + ([f"{failures} failures"] if failures else [])

    def __str__(self) -> str:
        rule, parts = self.rule(), self._ending()
        if self._chance is not None:
            parts.append("uniform removals" if self._chance < 0 else f"binomial removals with chance {self._chance:g}")
        runs = [(count, len(list(run))) for count, run in itertools.groupby(rule.removals)]
        pattern = listed(f"{count}*{times}" if times > 1 else count for count, times in runs)
        parts += [f"removals ({pattern})"] if any(rule.removals) else []
        if len(self.withdraw) > 3:
            times, counts = zip(*self.withdraw, strict=True)
            parts.append(f"{sum(counts):,} withdrawn at {len(times):,} times from {times[0]:g} to {times[-1]:g}")
        else:
            parts += [f"{count} withdrawn at {time:g}" for time, count in self.withdraw]
        parts += [f"inspected at {listed((f'{time:g}' for time in self.inspect), 8)}"] if self.inspect else []
        return ", ".join(parts)


def removal_chance(scheme: Scheme) -> float | None:
    """That of a spare unit at each failure; -1 if the number removed is uniform, and None if it is not random."""
    return scheme._chance


def _settings(scheme: Scheme) -> dict[str, Any]:
    """As its class takes them, and as stored formats spell them. A user's scheme has whatever attributes it has."""
    settings = {key: value for key, value in vars(scheme).items() if key != "_chance"}
    if is_built_in(scheme):
        settings = {key: value for key, value in settings.items() if key in _SETTINGS}
    if (chance := scheme._chance) is not None:
        law = {"uniform": True} if chance < 0 else {"binomial": chance}
        settings["removals"] = {"failures": len(settings["removals"])} | law
    return settings


def mean_removals(scheme: Scheme, n: int) -> tuple[int, ...]:
    """The rule's, or where they are random, their mean in whole units."""
    if scheme._chance is None:
        return scheme.rule().removals
    failures, chance = len(vars(scheme)["removals"]), 0.5 if scheme._chance < 0 else scheme._chance
    return tuple(np.diff(np.round((n - failures) * (1 - (1 - chance) ** np.arange(failures)))).astype(int).tolist())


def scheme_to_dict(scheme: Scheme) -> dict[str, Any]:
    settings = _settings(scheme) | {"withdraw": [{"time": time, "count": count} for time, count in scheme.withdraw]}
    tidy = {key: list(value) if isinstance(value, tuple) else value for key, value in settings.items()}
    return {"scheme": scheme.name} | {key: value for key, value in tidy.items() if value != []}


def _resized_stop(stop: Stop, ratio: float) -> Stop:
    ((kind, value),) = stop.items()
    if kind in ("earlier", "later"):
        return {kind: [_resized_stop(each, ratio) for each in value]}
    return {kind: max(int(value * ratio), 1)} if kind == "failure" else stop


def resized_scheme(scheme: Scheme, old: int, new: int) -> Scheme:
    """The like of this scheme for `new` units in place of `old`."""
    settings, ratio = _settings(scheme), new / old
    if new == old:
        return scheme
    changes: dict[str, Any] = {"withdraw": [(time, round(count * ratio)) for time, count in scheme.withdraw]}
    if "failures" in settings:
        changes["failures"] = min(max(round(settings["failures"] * ratio), 1), new)
    if "least" in settings:
        changes["least"] = max(int(settings["least"] * ratio), 1)
    if "stop" in settings:
        changes["stop"] = _resized_stop(settings["stop"], ratio)
    if isinstance(before := settings.get("removals"), Mapping):
        changes["removals"] = {**before, "failures": min(max(round(before["failures"] * ratio), 1), new)}
    elif before:
        failures = min(max(round(len(before) * ratio), 1), new)
        counts = np.zeros(failures, int)
        if len(set(before)) == 1 or sum(map(bool, before)) > 2:
            totals = np.interp(
                np.linspace(0, 1, failures + 1), np.linspace(0, 1, len(before) + 1), [0, *np.cumsum(before)]
            )
            counts = np.diff(np.round(totals * (new - failures) / max(totals[-1], 1))).astype(int)
        else:
            for at in np.flatnonzero(before):
                counts[round(at / (len(before) - 1) * (failures - 1))] += before[at] * (new - failures) // sum(before)
        counts[np.flatnonzero(counts)[-1] if counts.any() else -1] += new - failures - counts.sum()
        changes["removals"] = counts.tolist()
    return scheme_with(scheme, **changes)


def scheme_with(scheme: Scheme, **changes: Any) -> Scheme:
    return type(scheme)(**(_settings(scheme) | changes))


def settled_rule(scheme: Scheme) -> Rule:
    """The rule, given that a test with no end of its own ends at its last inspection."""
    rule = scheme.rule()
    endless = rule.last_failure is None and not rule.later and rule.stop_time == math.inf
    return rule._replace(stop_time=scheme.inspect[-1]) if endless and scheme.inspect else rule


def check_group_size(scheme: Scheme, n: int) -> None:
    withdrawn, rule = sum(count for _, count in scheme.withdraw), scheme.rule()
    if any(repr(scheme.rule()) != repr(rule) for _ in range(8)):
        raise InputError(
            f"{scheme.name}.rule() gives another rule each time, but it is asked once for all the replicates. For "
            'random removals, give removals={"failures": m, "binomial": p}. For anything else, give the Cell your own '
            "data."
        )
    if rule.later and scheme.inspect:
        raise InputError("a stop at the later of a failure and a time needs the failures' times. Leave out inspect.")
    removals = getattr(scheme, "removals", None)
    if scheme._chance is not None and len(removals or ()) > n:
        raise InputError(f"the removals are for {len(removals or ())} failures, but n is {n}. Lower the failures.")
    for failure, _ in rule.later:
        if failure + sum(rule.removals[: failure - 1]) > n:
            raise InputError(f"the test waits for failure {failure}, but too few of its {n} units stay. Lower it.")
    if removals and scheme._chance is None and n - len(removals) - sum(removals) not in (0, withdrawn):
        raise InputError(
            f"the removals do not add up: {len(removals)} failures and {sum(removals)} removals make "
            f"{len(removals) + sum(removals)} units, but n is {n}. Change n or the removals."
        )
    if (scheme.rule().last_failure or 0) > n:
        raise InputError(f"the test stops at failure {scheme.rule().last_failure}, but n is {n}. Lower the failures.")
