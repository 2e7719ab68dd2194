"""The usual censoring schemes, and the usual patterns of removals."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any, cast

import numpy as np

from jaxalt.simulation.schemes import Rule, Scheme, Withdrawals, listed_removals, rule_until
from jaxalt.simulation.stops import Stop, corners_of, stop_words
from jaxalt.support.errors import InputError, require_count, require_number, unknown

# A count for each failure; or, to draw them in each replicate, {"failures": m, "binomial": p} or "uniform": True.
Removals = Sequence[int] | Mapping[str, Any]


class Complete(Scheme):
    """Runs until every unit has failed, or if it is inspected, until the last inspection.

    Args:
        withdraw: Pairs (time, count). So many survivors are taken off the test at each time.
        inspect: The times at which units are looked at, which turns failures into intervals.
    """

    name = "none"

    def rule(self) -> Rule:
        return Rule()


class TypeI(Scheme):
    """Type-I censoring: stops at a fixed time.

    Args:
        time: When the test stops.
        withdraw: Pairs (time, count). So many survivors are taken off the test at each time.
        inspect: The times at which units are looked at, which turns failures into intervals.

    >>> import jaxalt as alt
    >>> print(alt.TypeI(1000, withdraw=[(500, 2)]))
    type-1, time 1000, 2 withdrawn at 500
    """

    name = "type-1"

    def __init__(self, time: float, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()) -> None:
        self.time = time
        super().__init__(withdraw=withdraw, inspect=inspect)

    def rule(self) -> Rule:
        return Rule(stop_time=self.time)


class TypeII(Scheme):
    """Type-II censoring: stops at a fixed number of failures.

    Args:
        failures: The number of the failure at which the test stops.
        withdraw: Pairs (time, count). So many survivors are taken off the test at each time.
        inspect: The times at which units are looked at, which turns failures into intervals.
    """

    name = "type-2"

    def __init__(self, failures: int, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()) -> None:
        self.failures = failures
        super().__init__(withdraw=withdraw, inspect=inspect)

    def rule(self) -> Rule:
        return Rule(last_failure=self.failures)


class ProgressiveII(Scheme):
    """Progressive Type-II censoring: removes survivors at each failure, and stops at the last one listed.

    Args:
        removals: `removals[i]` survivors leave at failure i + 1. To draw them anew in each replicate, give
            `{"failures": m, "binomial": p}` or `{"failures": m, "uniform": True}`.
        withdraw: Pairs (time, count). So many survivors are taken off the test at each time.
        inspect: The times at which units are looked at, which turns failures into intervals.

    >>> import jaxalt as alt
    >>> print(alt.ProgressiveII([2, 0, 0, 4]))
    progressive-2, 4 failures, removals (2, 0*2, 4)
    """

    name = "progressive-2"

    def __init__(self, removals: Removals, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()) -> None:
        self.removals = cast(Sequence[int], removals)
        super().__init__(withdraw=withdraw, inspect=inspect)

    def rule(self) -> Rule:
        return Rule(removals=tuple(self.removals), last_failure=len(self.removals))


class _TimedRemovals(Scheme):
    def __init__(
        self, removals: Removals, time: float, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()
    ) -> None:
        self.removals = cast(Sequence[int], removals)
        self.time = time
        super().__init__(withdraw=withdraw, inspect=inspect)


class HybridI(_TimedRemovals):
    """Progressive removals, stopping at the earlier of the last failure and `time`.

    Args:
        removals: The survivors to remove at each failure, or random removals as for `ProgressiveII`.
        time: The latest time at which the test stops.
        withdraw: Pairs (time, count). So many survivors are taken off the test at each time.
        inspect: The times at which units are looked at, which turns failures into intervals.
    """

    name = "hybrid-1"

    def rule(self) -> Rule:
        return Rule(removals=tuple(self.removals), last_failure=len(self.removals), stop_time=self.time)


class AdaptiveI(_TimedRemovals):
    """Always runs to `time`, and withdraws nothing from the last listed failure on.

    Args:
        removals: The survivors to remove at each failure, or random removals as for `ProgressiveII`.
        time: When the test stops.
        withdraw: Pairs (time, count). So many survivors are taken off the test at each time.
        inspect: The times at which units are looked at, which turns failures into intervals.
    """

    name = "adaptive-1"

    def rule(self) -> Rule:
        return Rule(removals=tuple(self.removals[:-1]), stop_time=self.time)


class AdaptiveII(_TimedRemovals):
    """Always runs to the last listed failure, and after `time` withdraws nothing until then.

    Args:
        removals: The survivors to remove at each failure, or random removals as for `ProgressiveII`.
        time: When the removals cease.
        withdraw: Pairs (time, count). So many survivors are taken off the test at each time.
        inspect: The times at which units are looked at, which turns failures into intervals.
    """

    name = "adaptive-2"

    def rule(self) -> Rule:
        return Rule(removals=tuple(self.removals), last_failure=len(self.removals), removals_until=self.time)


class HybridII(_TimedRemovals):
    """Progressive removals, stopping at the later of the last listed failure and `time`.

    Args:
        removals: The survivors to remove at each failure, or random removals as for `ProgressiveII`.
        time: The earliest time at which the test stops.
        withdraw: Pairs (time, count). So many survivors are taken off the test at each time.
        inspect: As for `Scheme`, but a stop at the later of a failure and a time cannot be inspected.
    """

    name = "hybrid-2"

    def rule(self) -> Rule:
        stop = {"later": [{"failure": len(self.removals)}, {"time": self.time}]}
        return rule_until(stop, self.removals)


class GeneralisedHybridI(_TimedRemovals):
    """As HybridI, but it always runs to failure number `least`.

    Args:
        removals: The survivors to remove at each failure, or random removals as for `ProgressiveII`.
        least: The fewest failures with which the test stops.
        time: When the test stops, if it has had `least` failures but not yet the last listed one.
        withdraw: Pairs (time, count). So many survivors are taken off the test at each time.
        inspect: As for `Scheme`, but a stop at the later of a failure and a time cannot be inspected.
    """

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
    """As HybridII, but it never runs past the `deadline`.

    Args:
        removals: The survivors to remove at each failure, or random removals as for `ProgressiveII`.
        time: The earliest time at which the test stops.
        deadline: The latest time at which it stops, which must come after `time`.
        withdraw: Pairs (time, count). So many survivors are taken off the test at each time.
        inspect: As for `Scheme`, but a stop at the later of a failure and a time cannot be inspected.
    """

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
    """Stops at any combination of failures and times.

    Args:
        stop: `{"failure": k}`, `{"time": t}`, or `{"earlier": [...]}` or `{"later": [...]}` of other stops.
        removals: The survivors to remove at each failure, or random removals as for `ProgressiveII`.
            Nothing is removed from the last listed failure on, until the stop.
        withdraw: Pairs (time, count). So many survivors are taken off the test at each time.
        inspect: As for `Scheme`, but a stop at the later of a failure and a time cannot be inspected.

    >>> import jaxalt as alt
    >>> print(alt.General({"earlier": [{"failure": 5}, {"time": 1000}]}))
    to the earlier of (failure 5, time 1000)
    """

    name = "general"

    def __init__(
        self, stop: Stop, removals: Removals | None = None, *, withdraw: Withdrawals = (), inspect: Iterable[float] = ()
    ) -> None:
        corners_of(stop)  # This refuses a malformed stop.
        self.stop = stop
        if removals is not None:
            self.removals = cast(Sequence[int], removals)
        super().__init__(withdraw=withdraw, inspect=inspect)

    def rule(self) -> Rule:
        return rule_until(self.stop, listed_removals(self))

    def _ending(self) -> list[str]:
        if "earlier" in self.stop or "later" in self.stop:
            return [f"to the {stop_words(self.stop)}"]
        return [f"to {stop_words(self.stop)}"]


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
# The list of removals is held in memory.
_MOST_UNITS = 10**7


def removals(n: int, failures: int, pattern: str) -> list[int]:
    """A usual way to remove `n - failures` units.

    Args:
        n: The number of units on test.
        failures: The number of failures to observe.
        pattern: "first", "middle" and "last" remove all at one failure. "even" spreads them over all failures.
            "early" and "late" remove one at each of the first or last failures, going round again if there are more
            units than that.

    Returns:
        The number to remove at each failure, as `ProgressiveII` and the hybrid schemes take it.

    >>> import jaxalt as alt
    >>> alt.removals(10, 4, "even")
    [1, 2, 1, 2]
    """
    n = require_count("n", n, most=_MOST_UNITS)
    failures = require_count("failures", failures, most=n)
    if pattern not in PATTERNS:
        raise unknown("removal pattern", pattern, PATTERNS)
    spare = n - failures
    if pattern == "even":
        running_totals = np.arange(failures + 1) * spare // failures
        return np.diff(running_totals).tolist()
    if pattern in ("early", "late"):
        full_rounds, left_over = divmod(spare, failures)
        counts = np.full(failures, full_rounds)
        counts[:left_over] += 1
        if pattern == "late":
            counts = counts[::-1]
        return counts.tolist()
    places = {"first": 0, "middle": (failures - 1) // 2, "last": failures - 1}
    counts = np.zeros(failures, int)
    counts[places[pattern]] = spare
    return counts.tolist()
