"""Each unit's log-likelihood at each draw, which cross-validation needs."""

import warnings

import jax
import numpy as np
from jax import Array

from jaxalt.engine.compiler import compiled, host
from jaxalt.model.contract import BoundModel
from jaxalt.model.histories import Schedule
from jaxalt.model.rows import Data, Rows, conditions_of, device_rows_of
from jaxalt.model.schedules import rows_schedule

_MOST_VALUES = 1 << 28


def _by_row(model: BoundModel, rows: Rows, schedule: Schedule, free: Array) -> Array:
    sample = model.prepare(rows, schedule)
    return jax.lax.map(lambda point: model.log_likelihoods(point, sample), free, batch_size=64)


_compiled_by_row = compiled(_by_row)


@host
def unit_log_likelihoods(model: BoundModel, data: Data, free: np.ndarray) -> np.ndarray | None:
    """(chains, draws, units) from draws of (chains, draws, parameters), or None where that would not fit in memory."""
    if data.units * free[..., 0].size > _MOST_VALUES:
        warnings.warn(
            "The pointwise log-likelihood would take over 2 GB, so it is left out. Use fewer draws.", stacklevel=4
        )
        return None
    rows, schedule, parts = device_rows_of(data), rows_schedule(model, conditions_of(data)), []
    kinds = [kind for kind in ("failed", "survived", "between") if getattr(rows, kind) is not None]
    for kind in kinds:
        counts = np.asarray(getattr(rows, kind))
        alone = rows._replace(**{each: (counts > 0) * float(each == kind) for each in kinds})
        values = np.asarray(_compiled_by_row(model, alone, schedule, free.reshape(-1, free.shape[-1])))
        parts.append(np.repeat(values, counts.astype(int), axis=1))
    return np.concatenate(parts, axis=1).reshape(*free.shape[:2], -1)
