"""Chi-square bounds, where only the intercept is free and it scales the cumulative hazard.

The units' total cumulative hazard is then the mean of a Poisson count of failures, and each bound on that mean gives
one value of the intercept.
"""

from collections.abc import Sequence
from itertools import compress
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.fitting.intervals.contract import Answer, IntervalMethod, Question
from jaxalt.fitting.intervals.requests import Request, Resampling, unlinked
from jaxalt.fitting.solve.batches import Batch
from jaxalt.fitting.solve.estimation import Estimation, Linear, linearise_at
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import cumulative_hazard
from jaxalt.options.cures import VALUE, cure
from jaxalt.quantities.contract import Target
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.schemes import settled_rule
from jaxalt.simulation.stops import corners_of
from jaxalt.support.errors import InputError, listed
from jaxalt.support.notices import notice

# The data sets of a block are worked on at once, so this caps the memory.
_MOST_SETS_A_BLOCK = 512


def why_not_exact(estimation: Estimation) -> str:
    """The reason and the cure, or nothing where exact bounds apply."""
    intercept, *others = estimation.model.parameters.names
    if not estimation.estimator.climbed(estimation.model).traits.level_scales_hazard:
        return notice(
            "not-exact",
            "Exact bounds need a weibull, rayleigh or exponential life of one population. Use {adjusted}.",
            adjusted=cure("interval", "adjusted"),
        )
    unknown = [name for name in others if name not in estimation.fixed]
    if unknown:
        verb = "are" if len(unknown) > 1 else "is"
        return notice(
            "not-exact",
            "Exact bounds need all but {intercept} to be known, and {unknown} {verb} free. Add {fix}, or use "
            "{adjusted}.",
            intercept=intercept,
            unknown=listed(unknown),
            verb=verb,
            fix=cure("fix", VALUE, key=unknown[0]),
            adjusted=cure("interval", "adjusted"),
        )
    if intercept in estimation.fixed:
        return f"Exact bounds need {intercept} to be free. Do not fix it."
    return ""


class _Totals(NamedTuple):
    """The last axis counts a failure between inspections until the earlier one, and then until the later."""

    log_hazard: Float[AnyArray, "*sets 2"]
    """The log of the units' total cumulative hazard."""
    slope: Float[AnyArray, "*sets 2"]
    """Its derivative in the intercept."""
    failures: Float[AnyArray, "*sets"]


def _block_totals(model: BoundModel, batch: Batch, free: Float[Array, "sets parameters"]) -> _Totals:
    def of_one_set(index: Array) -> _Totals:
        data_set = batch.at(index)
        rows = data_set.rows

        def log_hazards(intercept: Array) -> Float[Array, "2"]:
            def total(units: Array, time: Array) -> Array:
                hazard = cumulative_hazard(model, free[index].at[0].set(intercept), data_set.schedule, time)
                return jnp.where(units > 0, units * hazard, 0.0).sum()

            most = total(rows.units, rows.time)
            if rows.entry is not None:
                most = most - total(rows.units, rows.entry)
            least = most
            if rows.between is not None:
                least = most - (total(rows.between, rows.time) - total(rows.between, rows.lower))
            return jnp.log(jnp.stack([least, most]))

        log_hazard, slope = jax.jvp(log_hazards, (free[index, 0],), (jnp.ones(()),))
        return _Totals(log_hazard=log_hazard, slope=slope, failures=rows.failures.sum())

    return jax.vmap(of_one_set)(jnp.arange(len(free)))


_compiled_totals = compiled(_block_totals)


def _totals_of(estimation: Estimation) -> _Totals:
    batch = estimation.batch
    capacity = batch.capacity(_MOST_SETS_A_BLOCK)

    def work(start: int, count: int) -> _Totals:
        free = window(estimation.solution.free, start, count, capacity)
        return _compiled_totals(estimation.model, batch.block(start, count, capacity), free)

    return in_blocks(work, batch.size, capacity)


def _stops_at_failure(estimation: Estimation, given: Plan | None) -> bool:
    """Data alone cannot show that, and the other reading is the conservative one."""
    assert isinstance(estimation.data, Data)
    plan = given or conditions_of(estimation.data).plan
    if not isinstance(plan, Plan):
        return False
    if any(time for _, time in corners_of(plan.stop or {"failure": 1})):
        return False
    for group in plan.groups:
        scheme = group.censoring
        if settled_rule(scheme).stop_time != np.inf or scheme.inspect or scheme.rule().later:
            return False
    return True


def _targets_at(estimation: Estimation, targets: Sequence[Target], intercept: Float[np.ndarray, "sets"]) -> Linear:
    """An infinite intercept takes each target that depends on it to an end of its range."""
    free = estimation.solution.free
    intercept = np.clip(intercept, estimation.limits.lower[0], estimation.limits.upper[0])
    is_infinite = np.isinf(intercept)
    finite_intercept = np.where(is_infinite, free[:, 0], intercept)
    linear = linearise_at(estimation.model, targets, np.column_stack([finite_intercept, free[:, 1:]]))
    limit = linear.gradient[:, :, 0] * np.where(is_infinite, intercept, 0.0)[:, None]
    return linear._replace(value=np.where(np.isinf(limit), limit, linear.value))


def _linked_ends(
    estimation: Estimation, targets: Sequence[Target], totals: _Totals, tail: float, stops_at_failure: bool
) -> Float[np.ndarray, "sets targets 2"]:
    """With the chance `tail` beyond each end."""
    from scipy.special import gammaincinv

    # A gamma quantile of shape r is half of a chi-square one with 2r degrees of freedom.
    upper_shape = totals.failures if stops_at_failure else totals.failures + 1
    highest_mean = gammaincinv(upper_shape, 1 - tail)
    lowest_mean = np.nan_to_num(gammaincinv(totals.failures, tail))
    log_means = np.log(np.column_stack([highest_mean, lowest_mean]))

    # The log of the total is a straight line in the intercept.
    slope = totals.slope[:, 1:]
    intercepts = estimation.solution.free[:, :1] + (log_means - totals.log_hazard) / slope
    high_hazard = _targets_at(estimation, targets, intercepts[:, 0])
    low_hazard = _targets_at(estimation, targets, intercepts[:, 1])

    rises_with_hazard = high_hazard.gradient[:, :, 0] * slope > 0
    ends = np.stack([high_hazard.value, low_hazard.value], axis=2)
    return np.where(rises_with_hazard[:, :, None], np.flip(ends, axis=2), ends)


def _degrees_of_freedom(batch: Batch, stops_at_failure: bool) -> str:
    words = "2r + 2 degrees of freedom"
    if stops_at_failure:
        words = "2r degrees of freedom, as the plan stops at a failure"
    if batch.rows.between is not None and np.any(batch.rows.between):
        words += ", and each failure between inspections at the time that widens them"
    return words


class Exact(IntervalMethod):
    needs_plan = True
    needs_estimate = False

    @np.errstate(divide="ignore", invalid="ignore")
    def ends(self, question: Question) -> Answer:
        estimation = question.estimation
        targets = question.targets
        reason = why_not_exact(estimation)
        if reason:
            raise InputError(reason)
        totals = _totals_of(estimation)
        stops_at_failure = _stops_at_failure(estimation, question.plan)

        # A request for the safe side gives some targets one end and others two, so their tails can differ.
        tails = np.nanmin(np.abs(question.request.chances(targets) - [0, 1]), axis=1)
        linked = np.empty((estimation.batch.size, len(targets), 2))
        for tail in np.unique(tails):
            has_tail = tails == tail
            chosen = list(compress(targets, has_tail))
            linked[:, has_tail] = _linked_ends(estimation, chosen, totals, tail, stops_at_failure)
        return Answer(ends=unlinked(targets, linked), source=_degrees_of_freedom(estimation.batch, stops_at_failure))

    def note(self, request: Request, resampling: Resampling, source: str) -> str:
        return f"{request}s, from the chi-square law with {source}."
