"""Chi-square bounds, where only the level is free and it scales the cumulative hazard.

The units' total cumulative hazard is then the mean of a Poisson count of failures, and each bound on that mean gives
one value of the level.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.fitting.intervals.requests import Request, unlinked
from jaxalt.fitting.solve.batches import Batch
from jaxalt.fitting.solve.estimation import Estimation, linearise_at
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import cumulative_hazard
from jaxalt.quantities.life import Target
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.schemes import settled_rule
from jaxalt.simulation.stops import corners_of
from jaxalt.support.errors import InputError, listed


def why_not_exact(estimation: Estimation) -> str:
    """The reason and the cure, or nothing where exact bounds apply."""
    level, *others = estimation.model.parameters.names
    if not estimation.model.traits.level_scales_hazard:
        return "Exact bounds need a weibull, rayleigh or exponential life of one population. Use --interval adjusted."
    if loose := [name for name in others if name not in estimation.fixed]:
        return (
            f"Exact bounds need all but {level} to be known, and {listed(loose)} {'are' if loose[1:] else 'is'} free. "
            f'Add --fix "{loose[0]}=VALUE", or use --interval adjusted.'
        )
    return f"Exact bounds need {level} to be free. Do not fix it." if level in estimation.fixed else ""


def _log_totals(model: BoundModel, batch: Batch, free: Array) -> tuple[Array, Array, Array]:
    """The log of the total cumulative hazard and its slope in the level, each (sets, 2); and the failures. A failure
    between inspections counts until the earlier one, and then until the later."""

    def one(index: Array) -> tuple[Array, Array, Array]:
        rows, schedule = batch.at(index)

        def log_totals(level: Array) -> Array:
            def total(units: Array, time: Array) -> Array:
                hazard = cumulative_hazard(model, free[index].at[0].set(level), schedule, time)
                return jnp.where(units > 0, units * hazard, 0.0).sum()

            most = total(rows.units, rows.time) - (0.0 if rows.entry is None else total(rows.units, rows.entry))
            unsure = 0.0 if rows.between is None else total(rows.between, rows.time) - total(rows.between, rows.lower)
            return jnp.log(jnp.stack([most - unsure, most]))

        value, slope = jax.jvp(log_totals, (free[index, 0],), (jnp.ones(()),))
        return value, slope, rows.failures.sum()

    return jax.vmap(one)(jnp.arange(len(free)))


_compiled_totals = compiled(_log_totals)


def _stops_at_failure(estimation: Estimation, plan: Plan | None) -> bool:
    """Data alone cannot show that, and the other reading is the cautious one."""
    assert isinstance(estimation.data, Data)
    known = plan or conditions_of(estimation.data).plan
    return (
        isinstance(known, Plan)
        and not any(time for _, time in corners_of(known.stop or {"failure": 1}))
        and all(
            settled_rule(group.censoring).stop_time == np.inf
            and not (group.censoring.inspect or group.censoring.rule().later)
            for group in known.groups
        )
    )


@np.errstate(divide="ignore", invalid="ignore")
def exact_ends(
    estimation: Estimation, targets: Sequence[Target], request: Request, plan: Plan | None
) -> tuple[np.ndarray, str]:
    """The ends, (sets, targets, 2), with or without a maximum; and the degrees of freedom in words."""
    from scipy.special import gammaincinv

    if reason := why_not_exact(estimation):
        raise InputError(reason)
    model, batch, free = estimation.model, estimation.batch, estimation.solution.free
    capacity = min(batch.layout()[0], 512)

    def work(start: int, count: int) -> tuple[Array, Array, Array]:
        return _compiled_totals(model, batch.block(start, count, capacity), window(free, start, count, capacity))

    log_totals, slope, failures = in_blocks(work, batch.size, capacity)
    at_failure, ends = _stops_at_failure(estimation, plan), np.empty((batch.size, len(targets), 2))
    tails = np.nanmin(np.abs(request.chances(targets) - [0, 1]), axis=1)

    def values_at(level: np.ndarray, chosen: list[Target]) -> tuple[np.ndarray, np.ndarray]:
        """An infinite level takes each target that depends on it to an end of its range."""
        level = np.clip(level, estimation.limits.lower[0], estimation.limits.upper[0])
        near = linearise_at(model, chosen, np.column_stack([np.where(np.isinf(level), free[:, 0], level), free[:, 1:]]))
        way = near.gradient[:, :, 0] * np.where(np.isinf(level), level, 0.0)[:, None]
        return np.where(np.isinf(way), way, near.value), near.gradient[:, :, 0]

    for tail in np.unique(tails):
        chosen = [target for target, own in zip(targets, tails, strict=True) if own == tail]
        means = [gammaincinv(failures + (not at_failure), 1 - tail), np.nan_to_num(gammaincinv(failures, tail))]
        levels = free[:, :1] + (np.log(np.column_stack(means)) - log_totals) / slope[:, 1:]
        (harsh, gradient), (mild, _) = (values_at(level, chosen) for level in levels.T)
        rises = (gradient * slope[:, 1:] > 0)[:, :, None]
        ends[:, tails == tail] = np.where(rises, np.stack([mild, harsh], 2), np.stack([harsh, mild], 2))
    words = "2r degrees of freedom, as the plan stops at a failure" if at_failure else "2r + 2 degrees of freedom"
    if batch.rows.between is not None and np.any(batch.rows.between):
        words += ", and each failure between inspections at the time that widens them"
    return unlinked(targets, ends), words
