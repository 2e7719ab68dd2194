"""The usual censoring schemes, and the usual patterns of removals."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from jaxalt.simulation.schemes import Rule, Scheme, Withdrawals, rule_until
from jaxalt.simulation.stops import Stop, corners_of, stop_words
from jaxalt.support.errors import InputError, require_count, require_number, unknown

# A count for each failure; or, to draw them in each replicate, {"failures": m, "binomial": p} or "uniform": True.
Removals = Sequence[int] | Mapping[str, Any]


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

    def __init__(self, removals: Removals, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()) -> None:
        self.removals = cast(Sequence[int], removals)
        super().__init__(withdraw=withdraw, inspect=inspect)

    def rule(self) -> Rule:
        return Rule(tuple(self.removals), len(self.removals))


class _TimedRemovals(Scheme):
    def __init__(
        self, removals: Removals, time: float, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()
    ) -> None:
        self.removals, self.time = cast(Sequence[int], removals), time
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


class HybridII(_TimedRemovals):
    """Progressive removals, stopping at the later of the last listed failure and `time`."""

    name = "hybrid-2"

    def rule(self) -> Rule:
        return rule_until({"later": [{"failure": len(self.removals)}, {"time": self.time}]}, self.removals)


class GeneralisedHybridI(_TimedRemovals):
    """As HybridI, but it always runs to failure number `least`."""

    name = "generalised-hybrid-1"

    def __init__(
        self, removals: Removals, least: int, time: float, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()
    ) -> None:
        self.least = require_count("least", least)
        super().__init__(removals, time, withdraw=withdraw, inspect=inspect)
        if least > len(self.removals):
            raise InputError(f"least is {least}, past the last of the {len(self.removals)} listed failures. Lower it.")

    def rule(self) -> Rule:
        hybrid = {"earlier": [{"failure": len(self.removals)}, {"time": self.time}]}
        return rule_until({"later": [{"failure": self.least}, hybrid]}, self.removals)


class GeneralisedHybridII(_TimedRemovals):
    """As HybridII, but it never runs past the `deadline`."""

    name = "generalised-hybrid-2"

    def __init__(
        self,
        removals: Removals,
        time: float,
        deadline: float,
        *,
        withdraw: Withdrawals = (),
        inspect: Iterable[float] = (),
    ) -> None:
        super().__init__(removals, time, withdraw=withdraw, inspect=inspect)
        self.deadline = require_number("deadline, which comes after time,", deadline, above=self.time)

    def rule(self) -> Rule:
        hybrid = {"earlier": [{"failure": len(self.removals)}, {"time": self.deadline}]}
        return rule_until({"later": [{"time": self.time}, hybrid]}, self.removals)


class General(Scheme):
    """Any `stop`: `{"failure": k}`, `{"time": t}`, or `{"earlier": [...]}` or `{"later": [...]}` of others."""

    name = "general"

    def __init__(
        self, stop: Stop, removals: Removals | None = None, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()
    ) -> None:
        corners_of(stop)
        self.stop = stop
        if removals is not None:
            self.removals = cast(Sequence[int], removals)
        super().__init__(withdraw=withdraw, inspect=inspect)

    def rule(self) -> Rule:
        return rule_until(self.stop, getattr(self, "removals", ()))

    def _ending(self) -> list[str]:
        return [f"to {'the ' * bool({'earlier', 'later'} & {*self.stop})}{stop_words(self.stop)}"]


SCHEMES: dict[str, type[Scheme]] = {
    scheme.name: scheme
    for scheme in (
        Complete,
        TypeI,
        TypeII,
        ProgressiveII,
        HybridI,
        AdaptiveI,
        AdaptiveII,
        HybridII,
        GeneralisedHybridI,
        GeneralisedHybridII,
        General,
    )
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
