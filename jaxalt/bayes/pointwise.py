"""Each unit's log-likelihood at each draw, which cross-validation needs."""

import warnings

import jax
import numpy as np
from jax import Array

from jaxalt.dataset.rows import Data, Rows, conditions_of
from jaxalt.engine.execution.compiler import compiled, host
from jaxalt.engine.execution.runtime import to_host
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import rows_for
from jaxalt.model.schedules import rows_schedule
from jaxalt.stress.histories import Schedule

_MOST_VALUES = 1 << 28


def _by_piece(model: BoundModel, rows: Rows, schedule: Schedule, free: Array) -> tuple[Array, Array]:
    sample = model.prepare(rows, schedule)
    values = jax.lax.map(lambda point: model.pieces(point, sample)[0], free, batch_size=64)
    return values, model.pieces(free[0], sample)[1]


_compiled_by_piece = compiled(_by_piece)


@host
def unit_log_likelihoods(model: BoundModel, data: Data, free: np.ndarray) -> np.ndarray | None:
    """(chains, draws, units or batches) from (chains, draws, parameters); None where that would not fit in memory."""
    if data.units * free[..., 0].size > _MOST_VALUES:
        warnings.warn(
            "The pointwise log-likelihood would take over 2 GB, so it is left out. Use fewer draws.", stacklevel=4
        )
        return None
    rows, schedule = rows_for(model, data), rows_schedule(model, conditions_of(data))
    values, counts = to_host(_compiled_by_piece(model, rows, schedule, free.reshape(-1, free.shape[-1])))
    return np.repeat(values, counts.astype(int), axis=1).reshape(*free.shape[:2], -1)
