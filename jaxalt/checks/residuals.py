"""Residuals: each row's time on the scales where the model says that all units are alike."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.dataset.rows import rows_of
from jaxalt.engine.execution.compiler import compiled, host
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.fitting.fits import Fit, found_estimation
from jaxalt.fitting.solve.batches import Batch
from jaxalt.model.contract import BoundModel, ReadingModel
from jaxalt.model.lifetime import cumulative_hazard
from jaxalt.stress.histories import Schedule

if TYPE_CHECKING:
    import pandas as pd

# Data sets go in blocks, whose memory these two bound.
_MOST_ROWS_AT_ONCE = 1 << 18
_MOST_SETS_AT_ONCE = 2048
# With interval data, `Data.to_frame` splits a row by its outcomes: exact failures, then these two.
_FAILED_BETWEEN = 1
_SURVIVED = 2


class Residuals(NamedTuple):
    """`hazard` is the Cox-Snell residual: a unit exponential under the model."""

    hazard: Numbers
    standardised: Numbers


def _residuals(
    model: BoundModel,
    schedule: Schedule,
    free: Float[Array, "sets parameters"],
    time: Float[Array, "sets rows"],
    entry: Float[Array, "sets rows"] | None,
) -> Residuals:
    def of_one_set(
        free: Float[Array, "parameters"], time: Float[Array, "rows"], entry: Float[Array, "rows"] | None
    ) -> Residuals:
        hazard = cumulative_hazard(model, free, schedule, time)
        if entry is not None:
            hazard = jnp.maximum(hazard - cumulative_hazard(model, free, schedule, entry), 0.0)
        safe_hazard = jnp.where(hazard > 0, hazard, 1.0)
        standardised = model.on_paper(free, safe_hazard)[1]
        return Residuals(hazard=hazard, standardised=jnp.where(hazard > 0, standardised, -jnp.inf))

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
        return _compiled_residuals(model, schedule, block_free, block_time, block_entry)

    return in_blocks(work, len(free), capacity, least=capacity)


def row_residuals(
    model: BoundModel, batch: Batch, free: Float[np.ndarray, "parameters"], time: Float[np.ndarray, "rows"]
) -> Residuals:
    """Of one data set at one set of parameters, for a time on each of its rows."""
    row_count = len(time)
    padded_time = np.ones((1, len(batch.schedule.history)))
    padded_time[0, :row_count] = time
    padded = residuals_at(model, batch.schedule, free[None], padded_time, batch.rows.entry)
    return Residuals(hazard=padded.hazard[0, :row_count], standardised=padded.standardised[0, :row_count])


def _of_readings(model: ReadingModel, batch: Batch, free: Float[Array, "parameters"]) -> Float[Array, "rows"]:
    return model.reading_residuals(free, batch.sample(model, jnp.int32(0)))


_compiled_of_readings = compiled(_of_readings)


def reading_residuals(
    model: BoundModel, batch: Batch, free: Float[np.ndarray, "parameters"]
) -> Float[np.ndarray, "rows"]:
    return np.asarray(_compiled_of_readings(model, batch, free))


@host
def residuals(fit: Fit) -> "pd.DataFrame":
    """The data's rows with their residuals, which are censored as the times are.

    Cox-Snell residuals are unit exponential under the model. Standardised ones are (log time - location) / scale
    where the distribution has that form, and else log exposure. With late entry they count from the entry.

    Args:
        fit: A fit that has an estimate.

    Returns:
        The table of `Data.to_frame`, with the columns `cox_snell` and `standardised`. Interval data have a `_lower`
        and an `_upper` end of each. Readings have only a standardised one, given their unit's own effects.
    """
    estimation = found_estimation(fit)
    model = estimation.model
    free = estimation.solution.free[0]
    rows = rows_of(fit.data)
    frame = fit.data.to_frame()
    if model.traits.readings:
        standardised = reading_residuals(model, estimation.batch, free)[: len(rows.time)]
        return frame.assign(standardised=standardised[rows.failed > 0])

    at_time = row_residuals(model, estimation.batch, free, rows.time)
    if rows.between is None:
        row, _ = np.nonzero(np.stack([rows.failed, rows.survived], axis=-1))
        frame["cox_snell"] = at_time.hazard[row]
        frame["standardised"] = at_time.standardised[row]
        return frame

    at_lower = row_residuals(model, estimation.batch, free, rows.lower)
    row, outcome = np.nonzero(np.stack([rows.failed, rows.between, rows.survived], axis=-1))

    def add_ends(name: str, lower: Float[np.ndarray, "rows"], upper: Float[np.ndarray, "rows"]) -> None:
        frame[f"{name}_lower"] = np.where(outcome == _FAILED_BETWEEN, lower[row], upper[row])
        frame[f"{name}_upper"] = np.where(outcome == _SURVIVED, np.nan, upper[row])

    add_ends("cox_snell", at_lower.hazard, at_time.hazard)
    add_ends("standardised", at_lower.standardised, at_time.standardised)
    return frame
