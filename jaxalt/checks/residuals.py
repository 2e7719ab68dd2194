"""Residuals: each row's time on the scales where the model says that all units are alike."""

from typing import TYPE_CHECKING, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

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


class Residuals(NamedTuple):
    """`hazard` is the Cox-Snell residual: a unit exponential under the model."""

    hazard: Numbers
    standardised: Numbers


def _residuals(model: BoundModel, schedule: Schedule, free: Array, time: Array, entry: Array | None) -> Residuals:
    def one(point: Array, own: Array, since: Array | None) -> Residuals:
        hazard = cumulative_hazard(model, point, schedule, own)
        if since is not None:
            hazard = jnp.maximum(hazard - cumulative_hazard(model, point, schedule, since), 0.0)
        standardised = model.on_paper(point, jnp.where(hazard > 0, hazard, 1.0))[1]
        return Residuals(hazard, jnp.where(hazard > 0, standardised, -jnp.inf))

    return jax.vmap(one)(free, time, entry)


_compiled_residuals = compiled(_residuals)


def residuals_at(
    model: BoundModel, schedule: Schedule, free: np.ndarray, time: np.ndarray, entry: np.ndarray | None = None
) -> Residuals:
    """For free vectors (sets, parameters) and times (sets, rows) under one schedule. They count from `entry`."""
    capacity = 1 if len(free) == 1 else max(min((1 << 18) // time.shape[1], 2048), 1)

    def work(start: int, count: int) -> Residuals:
        return _compiled_residuals(
            model,
            schedule,
            *(each if each is None else window(each, start, count, capacity) for each in (free, time, entry)),
        )

    return in_blocks(work, len(free), capacity, least=capacity)


def row_residuals(model: BoundModel, batch: Batch, free: np.ndarray, time: np.ndarray) -> Residuals:
    """Of one data set at one free vector, for a time on each of its rows."""
    padded = np.ones((1, len(batch.schedule.history)))
    padded[0, : len(time)] = time
    return Residuals(
        *(each[0, : len(time)] for each in residuals_at(model, batch.schedule, free[None], padded, batch.rows.entry))
    )


def _of_readings(model: ReadingModel, batch: Batch, free: Array) -> Array:
    return model.reading_residuals(free, batch.sample(model, jnp.int32(0)))


_compiled_of_readings = compiled(_of_readings)


def reading_residuals(model: BoundModel, batch: Batch, free: np.ndarray) -> np.ndarray:
    return np.asarray(_compiled_of_readings(model, batch, free))


@host
def residuals(fit: Fit) -> "pd.DataFrame":
    """The data's rows, with their `cox_snell` and `standardised` residuals, which are censored as the times are.

    Cox-Snell residuals are unit exponential under the model. Standardised ones are (log time - location) / scale
    where the distribution has that form, and else log exposure. Interval data have both ends of each. With late entry
    they count from the entry. Readings have only a standardised one, given their unit's own effects.
    """
    estimation, rows, frame = found_estimation(fit), rows_of(fit.data), fit.data.to_frame()
    if estimation.model.traits.readings:
        own = reading_residuals(estimation.model, estimation.batch, estimation.solution.free[0])
        return frame.assign(standardised=own[: len(rows.time)][rows.failed > 0])
    counts = np.stack([rows.failed, *([] if rows.between is None else [rows.between]), rows.survived], axis=-1)
    row, kind = np.nonzero(counts)
    arguments = (estimation.model, estimation.batch, estimation.solution.free[0])
    at_time, at_lower = (
        row_residuals(*arguments, time) for time in (rows.time, rows.time if rows.lower is None else rows.lower)
    )
    for name, upper, lower in zip(("cox_snell", "standardised"), at_time, at_lower, strict=True):
        if rows.between is None:
            frame[name] = upper[row]
        else:
            frame[f"{name}_lower"] = np.where(kind == 1, lower[row], upper[row])
            frame[f"{name}_upper"] = np.where(kind == 2, np.nan, upper[row])
    return frame
