"""The best plan for the money. All its groups run for one duration, and what that leaves of the budget buys units."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.model.contract import BoundModel
from jaxalt.planning.choices import Choice, Choices, Freedom
from jaxalt.planning.constraints import resized, within_time
from jaxalt.planning.costs import Prices, booked_time, checked_prices
from jaxalt.planning.optimisation import Goal, TooFewFailures, best_vector, optimise
from jaxalt.simulation.plans import Group, Plan, is_unaged, plan_size
from jaxalt.simulation.protocols import Protocol
from jaxalt.support import limits
from jaxalt.support.display import counted, show
from jaxalt.support.errors import InputError, require_count, require_number

Duration = TypeVar("Duration", float, Array)

# The search for the duration goes down to this share of the longest that the budget allows.
_SHORTEST_SHARE = 1e-6
# A test lasts a little longer than the last time in it that cannot move.
_PAST_FIXED_TIMES = 1.001
# The duration is rounded down to so many digits, which keeps the cost within the budget.
_DIGITS = 6
# A count that is this close below a whole number has only rounding error.
_ROUNDING = 1e-9


class Budget(NamedTuple):
    """The money and the prices, and any further limits on the duration and the units."""

    amount: float
    prices: Prices
    longest: float | None
    most_units: int | None


def checked_budget(
    amount: float | None, cost: Mapping[str, float] | None, time: float | None, units: int | None
) -> Budget | None:
    if amount is None:
        return None
    if cost is None:
        raise InputError("A budget needs prices. Add cost, with any of unit, chamber_hour and unit_hour.")
    return Budget(
        amount=require_number("budget", amount, above=0),
        prices=checked_prices(cost),
        longest=None if time is None else require_number("time", time, above=0),
        most_units=None if units is None else require_count("units", units),
    )


@dataclass(frozen=True)
class _Purse:
    """What a budget buys of one form of plan. Its units are sets, where units are watched together."""

    amount: float
    a_unit: float
    a_unit_hour: float
    an_hour: float
    """Of all the chambers."""
    least_units: int
    most_units: int

    def units_for(self, duration: Duration) -> Duration:
        """Not a whole number. Units must have some price."""
        return (self.amount - self.an_hour * duration) / (self.a_unit + self.a_unit_hour * duration)

    def duration_for(self, units: int) -> float:
        """Negative if the units alone cost too much. Time must have some price."""
        return (self.amount - self.a_unit * units) / (self.an_hour + self.a_unit_hour * units)


def _purse(budget: Budget, choices: Choices, least_failures: float) -> _Purse:
    plan = choices.plan
    prices = budget.prices
    set_size = max(group.together for group in plan.groups)
    most_units = budget.most_units or limits.PLAN_UNITS // set_size
    if not (prices.unit or prices.unit_hour):
        most_units = budget.most_units or plan_size(plan)
    least_units = max(len(plan.groups), math.ceil(least_failures * choices.levels.sum()))
    return _Purse(
        amount=budget.amount,
        a_unit=prices.unit * set_size,
        a_unit_hour=prices.unit_hour * set_size,
        an_hour=prices.chamber_hour * sum(not is_unaged(group) for group in plan.groups),
        least_units=min(least_units, most_units),
        most_units=most_units,
    )


def _moves_knots(group: Group, freedom: Freedom) -> bool:
    return "times" in freedom.vary and not group.hold


def _last_fixed_time(plan: Plan, freedom: Freedom) -> float:
    times = [0.0]
    for group in plan.groups:
        times += [group.entry, *(time for time, _ in group.censoring.withdraw)]
        if not _moves_knots(group, freedom):
            times.append(group.stress.time[-1])
    return max(times)


def _stretched(times: Float[np.ndarray, "*shape"], factor: Float[Array, ""]) -> Float[Array, "*shape"]:
    """Infinite times, which pad, are kept out of the gradient."""
    is_finite = np.isfinite(times)
    return jnp.where(is_finite, np.where(is_finite, times, 0.0) * factor, np.inf)


class _WithDuration(Choices):
    """A last entry of the vector sets the duration, on the log scale. The plan's groups all end at one time."""

    def __init__(self, choices: Choices, purse: _Purse, shortest: float, longest: float) -> None:
        super().__init__(choices.model, choices.plan, choices.freedom)
        self._purse = purse
        self._shortest = shortest
        self._log_span = math.log(longest / shortest)
        self._planned = max(map(booked_time, self.plan.groups))
        start = np.clip(math.log(self._planned / shortest) / self._log_span, 0, 1)
        self.entries.append(Choice(kind="duration", name="duration", group=0, start=float(start)))

    def duration_at(self, vector: Float[Array, "choices"]) -> Float[Array, ""]:
        return self._shortest * jnp.exp(vector[-1] * self._log_span)

    def test_at(self, vector: Float[Array, "choices"]) -> tuple[Protocol, Float[Array, "groups"]]:
        duration = self.duration_at(vector)
        factor = duration / self._planned
        setting = self.setting(vector)
        knots = []
        for group, times in zip(self.plan.groups, setting.times, strict=True):
            knots.append(times * factor if _moves_knots(group, self.freedom) else times)
        protocol = self.protocol_at(
            setting._replace(times=knots, measure=[times * factor for times in setting.measure])
        )
        is_the_end = self.protocol.event_time == self._planned
        protocol = protocol._replace(event_time=jnp.where(is_the_end, duration, protocol.event_time))
        if self.protocol.inspections is not None:
            protocol = protocol._replace(inspections=_stretched(np.asarray(self.protocol.inspections), factor))
        return protocol, setting.shares * self._purse.units_for(duration)


def _rounded_down(duration: float) -> float:
    places = _DIGITS - 1 - math.floor(math.log10(duration))
    return round(math.floor(duration * 10**places + _ROUNDING) / 10**places, places)


def _whole_units(affordable: float, purse: _Purse) -> int:
    return min(math.floor(affordable + _ROUNDING), purse.most_units)


def _size_and_duration(choices: Choices, purse: _Purse, limit: float, goal: Goal, seed: int) -> tuple[int, float]:
    """Where time has a price. `limit` is the longest that the test may run."""
    longest = min(purse.duration_for(purse.least_units), limit)
    # No test is shorter than the one that can afford all the units that are allowed.
    shortest = max(purse.duration_for(purse.most_units), _SHORTEST_SHARE * longest)
    shortest = max(shortest, _PAST_FIXED_TIMES * _last_fixed_time(choices.plan, choices.freedom))
    if not (purse.a_unit or purse.a_unit_hour):
        return purse.most_units, _rounded_down(longest)
    if shortest >= longest:
        return _whole_units(purse.units_for(longest), purse), _rounded_down(longest)

    with_duration = _WithDuration(choices, purse, shortest, longest)
    best_duration = float(with_duration.duration_at(jnp.asarray(best_vector(with_duration, goal, seed))))
    units = _whole_units(purse.units_for(best_duration), purse)
    # What is left of the price of one more unit goes into time.
    return units, _rounded_down(min(purse.duration_for(units), limit))


def _bought(model: BoundModel, plan: Plan, freedom: Freedom, goal: Goal, budget: Budget, seed: int) -> Plan:
    """The plan at the best size and duration for the money. Its other choices are still to be made."""
    moves_knots = "times" in freedom.vary
    purse = _purse(budget, Choices(model, plan, freedom), goal.least_failures)
    time_is_free = not (purse.an_hour or purse.a_unit_hour)
    for_units = purse.a_unit * purse.least_units
    if for_units > purse.amount or (for_units == purse.amount and not time_is_free):
        raise InputError(
            f"A budget of {show(budget.amount)} buys no test: this plan needs at least "
            f"{counted(purse.least_units, 'unit')}, for {show(for_units)}, before it runs for any time. "
            "Raise the budget, or lower the costs."
        )
    if time_is_free:
        affordable = purse.amount / purse.a_unit if purse.a_unit else purse.most_units
        return resized(plan, _whole_units(affordable, purse))

    ends = [end for end in map(booked_time, plan.groups) if 0 < end < math.inf]
    timed = within_time(plan, max(ends, default=freedom.typical), moves_knots)
    units, duration = _size_and_duration(Choices(model, timed, freedom), purse, budget.longest or math.inf, goal, seed)
    return resized(within_time(timed, duration, moves_knots), units)


def best_for_budget(model: BoundModel, plan: Plan, freedom: Freedom, goal: Goal, budget: Budget, seed: int) -> Plan:
    bought = _bought(model, plan, freedom, goal, budget, seed)
    try:
        best = optimise(Choices(model, bought, freedom), goal, seed)
    except TooFewFailures as error:
        raise TooFewFailures(
            f"A budget of {show(budget.amount)} buys no test with enough failures, so raise it if you can. {error}"
        ) from None
    if budget.prices.chamber_hour and len(best.groups) < len(plan.groups):
        # Groups were merged or dropped, which frees the money for their chambers.
        return best_for_budget(model, best, freedom, goal, budget, seed)
    return best
