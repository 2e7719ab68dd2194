"""Each unit's log-likelihood at each draw, which cross-validation needs."""

import warnings

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.dataset.rows import Data, Rows, conditions_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.devices import host
from jaxalt.engine.execution.runtime import to_host
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import rows_for
from jaxalt.model.schedules import rows_schedule
from jaxalt.stress.histories import Schedule

# So many 64-bit floats take 2 GB.
_MOST_VALUES = 1 << 28
# Bounds the memory that the likelihood's intermediate arrays take.
_DRAWS_SIDE_BY_SIDE = 64


def _by_cluster(
    model: BoundModel, rows: Rows, schedule: Schedule, free: Float[Array, "draws parameters"]
) -> tuple[Float[Array, "draws clusters"], Float[Array, "clusters"]]:
    """The log-likelihood of each independent unit or cluster, and how many like ones it stands for."""
    sample = model.prepare(rows, schedule)

    def log_likelihoods(draw: Float[Array, "parameters"]) -> Float[Array, "clusters"]:
        values, _ = model.pieces(draw, sample)
        return values

    values = jax.lax.map(log_likelihoods, free, batch_size=_DRAWS_SIDE_BY_SIDE)
    _, counts = model.pieces(free[0], sample)
    return values, counts


_compiled_by_cluster = compiled(_by_cluster)


@host
def unit_log_likelihoods(
    model: BoundModel, data: Data, free: Float[np.ndarray, "chains draws parameters"]
) -> Float[np.ndarray, "chains draws units"] | None:
    """Of each unit, or each cluster under random effects. None where that would not fit in memory."""
    chains, draws, parameters = free.shape
    if data.units * chains * draws > _MOST_VALUES:
        warnings.warn(
            "The pointwise log-likelihood would take over 2 GB, so it is left out. Use fewer draws.", stacklevel=4
        )
        return None
    rows = rows_for(model, data)
    schedule = rows_schedule(model, conditions_of(data))
    values, counts = to_host(_compiled_by_cluster(model, rows, schedule, free.reshape(-1, parameters)))
    return np.repeat(values, counts.astype(int), axis=1).reshape(chains, draws, -1)
