"""Residuals of lives: each row's time on the scales where the model says that all units are alike."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import cumulative_hazard
from jaxalt.model.observations.base import Fitted
from jaxalt.stress.histories import Schedule

# Data sets go in blocks, whose memory these two bound.
_MOST_ROWS_AT_ONCE = 1 << 18
_MOST_SETS_AT_ONCE = 2048


class Residuals(NamedTuple):
    """`hazard` is the Cox-Snell residual: a unit exponential under the model."""

    hazard: Float[np.ndarray, "*sets rows"]
    standardised: Float[np.ndarray, "*sets rows"]


def _residuals(
    model: BoundModel,
    schedule: Schedule,
    free: Float[Array, "sets parameters"],
    time: Float[Array, "sets rows"],
    entry: Float[Array, "sets rows"] | None,
) -> tuple[Float[Array, "sets rows"], Float[Array, "sets rows"]]:
    def of_one_set(
        free: Float[Array, "parameters"], time: Float[Array, "rows"], entry: Float[Array, "rows"] | None
    ) -> tuple[Float[Array, "rows"], Float[Array, "rows"]]:
        hazard = cumulative_hazard(model, free, schedule, time)
        if entry is not None:
            hazard = jnp.maximum(hazard - cumulative_hazard(model, free, schedule, entry), 0.0)
        safe_hazard = jnp.where(hazard > 0, hazard, 1.0)
        standardised = model.on_paper(free, safe_hazard)[1]
        return hazard, jnp.where(hazard > 0, standardised, -jnp.inf)

    return jax.vmap(of_one_set)(free, time, entry)


_compiled_residuals = compiled(_residuals)


def residuals_at(
    model: BoundModel,
    schedule: Schedule,
    free: Float[np.ndarray, "sets parameters"],
    time: Float[np.ndarray, "sets rows"],
    entry: Float[np.ndarray, "sets rows"] | None = None,
) -> Residuals:
    """For many data sets under one schedule. They count from `entry`."""
    capacity = 1
    if len(free) != 1:
        sets_that_fit = _MOST_ROWS_AT_ONCE // time.shape[1]
        capacity = max(min(sets_that_fit, _MOST_SETS_AT_ONCE), 1)

    def work(start: int, count: int) -> Residuals:
        block_free = window(free, start, count, capacity)
        block_time = window(time, start, count, capacity)
        block_entry = None if entry is None else window(entry, start, count, capacity)
        hazard, standardised = _compiled_residuals(model, schedule, block_free, block_time, block_entry)
        return Residuals(hazard=hazard, standardised=standardised)

    return in_blocks(work, len(free), capacity, least=capacity)


def row_residuals(model: BoundModel, fitted: Fitted, time: Float[np.ndarray, "rows"]) -> Residuals:
    """For a time on each of the data's rows."""
    row_count = len(time)
    padded_time = np.ones((1, len(fitted.schedule.history)))
    padded_time[0, :row_count] = time
    entry = None if fitted.rows.entry is None else fitted.rows.entry[None]
    padded = residuals_at(model, fitted.schedule, fitted.free[None], padded_time, entry)
    return Residuals(hazard=padded.hazard[0, :row_count], standardised=padded.standardised[0, :row_count])
