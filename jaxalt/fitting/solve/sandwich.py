"""The covariance of an estimate whose objective is no likelihood."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.engine.numerics.algebra import product
from jaxalt.fitting.solve.batches import Batch, outcome_counts
from jaxalt.fitting.solve.solving import MOST_SETS_A_BLOCK, Solution
from jaxalt.model.contract import BoundModel


def _gradient_covariance(
    model: BoundModel, batch: Batch, free: Float[Array, "sets parameters"]
) -> Float[Array, "sets parameters parameters"]:
    """The covariance of the objective's gradient, from how each unit's count moves it: the infinitesimal jackknife."""

    def of_one_set(index: Array) -> Array:
        sample = batch.sample(model, index)
        counts_by_outcome = outcome_counts(sample.rows)

        def objective(point: Array, counts: dict[str, Array]) -> Array:
            return model.log_likelihood(point, sample._replace(rows=sample.rows._replace(**counts)))

        influence_by_outcome = jax.jacfwd(jax.grad(objective, argnums=1))(free[index], counts_by_outcome)
        influence = jnp.concatenate([influence_by_outcome[outcome] for outcome in counts_by_outcome])
        counts = jnp.concatenate(list(counts_by_outcome.values()))
        influence = jnp.where(counts[:, None] > 0, influence, 0.0)
        return product(influence.T * counts[None], influence)

    return jax.vmap(of_one_set)(jnp.arange(len(free)))


_compiled_gradient_covariance = compiled(_gradient_covariance)


def with_sandwich(model: BoundModel, batch: Batch, solution: Solution) -> Solution:
    """For an objective that is no likelihood, whose inverse curvature is not the estimate's covariance."""
    capacity = batch.capacity(MOST_SETS_A_BLOCK)

    def work(start: int, count: int) -> Array:
        free = window(solution.free, start, count, capacity)
        return _compiled_gradient_covariance(model, batch.block(start, count, capacity), free)

    with np.errstate(all="ignore"):
        bread = solution.covariance
        meat = in_blocks(work, batch.size, capacity)
        return solution._replace(covariance=bread @ meat @ bread)
