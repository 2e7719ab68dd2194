"""Censoring schemes. Each is a few lines that fill in one Rule, which is all that the simulator knows."""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np

from jaxalt.support.errors import Faults, InputError, listed, require_count, require_number, unknown
from jaxalt.support.record import Record

Withdrawals = Iterable[tuple[float, int] | Mapping[str, Any]]


class Rule(NamedTuple):
    """When a test removes units, and when it stops.

    `removals[i]` survivors leave at failure i + 1, if that comes by `removals_until`. The test stops at failure
    number `last_failure` or at `stop_time`, whichever is first.
    """

    removals: tuple[int, ...] = ()
    last_failure: int | None = None
    stop_time: float = math.inf
    removals_until: float = math.inf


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
        if "removals" in settings:
            counts = enumerate(_entries("removals", settings["removals"]), 1)
            settings["removals"] = tuple(require_count(f"removal {at}", count, least=0) for at, count in counts)
            if not settings["removals"]:
                raise InputError("removals is empty. List the number withdrawn at each failure.")

    def __str__(self) -> str:
        rule, parts = self.rule(), ["no censoring" if self.name == "none" else self.name]
        parts += [f"time {vars(self)['time']:g}"] if "time" in vars(self) else []
        parts += [f"{rule.last_failure} failures"] if rule.last_failure else []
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


def scheme_to_dict(scheme: Scheme) -> dict[str, Any]:
    settings = vars(scheme) | {"withdraw": [{"time": time, "count": count} for time, count in scheme.withdraw]}
    tidy = {key: list(value) if isinstance(value, tuple) else value for key, value in settings.items()}
    return {"scheme": scheme.name} | {key: value for key, value in tidy.items() if value != []}


def resized_scheme(scheme: Scheme, old: int, new: int) -> Scheme:
    """The like of this scheme for `new` units in place of `old`."""
    settings, ratio = vars(scheme), new / old
    if new == old:
        return scheme
    changes: dict[str, Any] = {"withdraw": [(time, round(count * ratio)) for time, count in scheme.withdraw]}
    if "failures" in settings:
        changes["failures"] = min(max(round(settings["failures"] * ratio), 1), new)
    if before := settings.get("removals"):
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
    return type(scheme)(**(vars(scheme) | changes))


def settled_rule(scheme: Scheme) -> Rule:
    """The rule, given that a test with no end of its own ends at its last inspection."""
    rule = scheme.rule()
    endless = rule.last_failure is None and rule.stop_time == math.inf
    return rule._replace(stop_time=scheme.inspect[-1]) if endless and scheme.inspect else rule


def check_group_size(scheme: Scheme, n: int) -> None:
    withdrawn = sum(count for _, count in scheme.withdraw)
    if (removals := getattr(scheme, "removals", None)) and n - len(removals) - sum(removals) not in (0, withdrawn):
        raise InputError(
            f"the removals do not add up: {len(removals)} failures and {sum(removals)} removals make "
            f"{len(removals) + sum(removals)} units, but n is {n}. Change n or the removals."
        )
    if (scheme.rule().last_failure or 0) > n:
        raise InputError(f"the test stops at failure {scheme.rule().last_failure}, but n is {n}. Lower the failures.")


class Complete(Scheme):
    """Runs until every unit has failed."""

    name = "none"

    def rule(self) -> Rule:
        return Rule()


class TypeI(Scheme):
    """Stops at `time`."""

    name = "type-1"

    def __init__(self, time: float, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()) -> None:
        self.time = time
        super().__init__(withdraw=withdraw, inspect=inspect)

    def rule(self) -> Rule:
        return Rule(stop_time=self.time)


class TypeII(Scheme):
    """Stops at failure number `failures`."""

    name = "type-2"

    def __init__(self, failures: int, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()) -> None:
        self.failures = failures
        super().__init__(withdraw=withdraw, inspect=inspect)

    def rule(self) -> Rule:
        return Rule(last_failure=self.failures)


class ProgressiveII(Scheme):
    """Withdraws `removals[i]` survivors at failure i + 1, and stops at the last."""

    name = "progressive-2"

    def __init__(self, removals: Sequence[int], *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()) -> None:
        self.removals = removals
        super().__init__(withdraw=withdraw, inspect=inspect)

    def rule(self) -> Rule:
        return Rule(tuple(self.removals), len(self.removals))


class _TimedRemovals(Scheme):
    def __init__(
        self, removals: Sequence[int], time: float, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()
    ) -> None:
        self.removals, self.time = removals, time
        super().__init__(withdraw=withdraw, inspect=inspect)


class HybridI(_TimedRemovals):
    """Progressive removals, stopping at the earlier of the last failure and `time`."""

    name = "hybrid-1"

    def rule(self) -> Rule:
        return Rule(tuple(self.removals), len(self.removals), self.time)


class AdaptiveI(_TimedRemovals):
    """Always runs to `time`, and withdraws nothing from the last listed failure on."""

    name = "adaptive-1"

    def rule(self) -> Rule:
        return Rule(tuple(self.removals[:-1]), stop_time=self.time)


class AdaptiveII(_TimedRemovals):
    """Always runs to the last listed failure, and after `time` withdraws nothing until then."""

    name = "adaptive-2"

    def rule(self) -> Rule:
        return Rule(tuple(self.removals), len(self.removals), removals_until=self.time)


SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme for scheme in (Complete, TypeI, TypeII, ProgressiveII, HybridI, AdaptiveI, AdaptiveII)
}
PATTERNS = ("first", "last", "middle", "even", "early", "late")


def removals(n: int, failures: int, pattern: str) -> list[int]:
    """A usual way to remove `n - failures` units.

    "first", "middle" and "last" remove all at one failure. "even" spreads them over all failures. "early" and
    "late" remove one at each of the first or last failures, going round again if there are more units than that.

    >>> removals(10, 4, "even")
    [1, 2, 1, 2]
    """
    n = require_count("n", n, most=10**7)
    failures = require_count("failures", failures, most=n)
    if pattern not in PATTERNS:
        raise unknown("removal pattern", pattern, PATTERNS)
    spare, order = n - failures, np.arange(failures)
    if pattern == "even":
        counts = np.diff(np.arange(failures + 1) * spare // failures)
    elif pattern in ("early", "late"):
        counts = spare // failures + ((order if pattern == "early" else order[::-1]) < spare % failures)
    else:
        counts = spare * (order == {"first": 0, "middle": (failures - 1) // 2, "last": failures - 1}[pattern])
    return counts.tolist()
