"""Maximum likelihood for a batch of data sets: arrays in, arrays and a status code out."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine import search
from jaxalt.engine.algebra import sandwich, times
from jaxalt.engine.compiler import compiled
from jaxalt.engine.driver import Iteration, drive
from jaxalt.engine.runtime import in_blocks
from jaxalt.fitting.batches import Batch
from jaxalt.fitting.coordinates import Limits, coordinates_of, start_box
from jaxalt.model.model import Model
from jaxalt.support.errors import unknown
from jaxalt.support.names import SOLVERS


class Solution(NamedTuple):
    """One entry a data set. Without an estimate, `free` is where the search stopped, `log_likelihood` is the height
    reached there, and `drift` is how each parameter was running off. `covariance` is of `free`, and is zero for
    parameters that are `held` fixed or on a bound."""

    status: Any
    free: Any
    log_likelihood: Any
    covariance: Any
    held: Any
    drift: Any
    evaluations: Any

    @property
    def found(self) -> Any:
        return self.status <= search.AT_BOUND

    def subset(self, indices: Any) -> "Solution":
        return Solution(*(leaf[indices] for leaf in self))


def has_one_peak(model: Model, batch: Batch) -> bool:
    """At constant stress, a log-concave life makes the likelihood concave in suitable parameters. A bound on a
    coefficient keeps the region convex there."""
    return model.life.log_concave and batch.schedule.constant and not any(vars(batch.schedule.ramps).values())


def solve_block(
    model: Model, batch: Batch, limits: Limits, starts: Array | None, count: Array | int, *, width: int
) -> Solution:
    """Fit the first `count` data sets, from `starts` (sets, parameters) or else from the data. A pure function."""
    is_shape = np.arange(len(model.parameter_names)) >= model._coefficient_count

    def iteration(index: Array) -> Iteration:
        sample = batch.sample(model, index)
        coordinates = coordinates_of(model, sample, limits)
        box, retreat = start_box(model, sample, coordinates)
        start = box.origin
        if starts is not None:
            start = jnp.where(
                jnp.isfinite(starts[index]).all(), box.clip(times(coordinates.inverse, starts[index])), start
            )
        inner = search.global_search(
            coordinates.likelihood(model, sample), box, start, retreat, is_shape, has_one_peak(model, batch)
        )

        def finish(state: search.Search) -> Solution:
            peak, evaluations = inner.finish(state)
            covariance = sandwich(
                coordinates.matrix, jnp.where(peak.held[:, None] | peak.held[None], 0.0, peak.inverse)
            )
            free = jnp.clip(coordinates.free(peak.position), limits.lower, limits.upper)
            drift = coordinates.free(peak.drift) / jnp.sqrt((coordinates.matrix**2).sum(axis=1))
            return Solution(peak.status, free, peak.value, covariance, peak.held, drift, evaluations)

        return inner._replace(finish=finish)

    return drive(iteration, count, batch.size, width)


def _lbfgs_block(model: Model, batch: Batch, limits: Limits, count: Array | int, *, width: int) -> Array:
    from jaxalt.engine.lbfgs import lbfgs_ascent

    def iteration(index: Array) -> Iteration:
        sample = batch.sample(model, index)
        coordinates = coordinates_of(model, sample, limits)
        box, _ = start_box(model, sample, coordinates)
        inner = lbfgs_ascent(lambda position: model._log_likelihood(coordinates.free(position), sample), box)
        return inner._replace(finish=lambda state: coordinates.free(inner.finish(state)))

    return drive(iteration, count, batch.size, width)


_solve_block, _climb_block = compiled(solve_block, one_kernel=True), compiled(_lbfgs_block, uses=("optax",))


def _solve(model: Model, batch: Batch, limits: Limits, solver: str, layout: tuple[int, int]) -> Solution:
    capacity, width = layout

    def work(start: int, count: int) -> Solution:
        block = batch.block(start, count, capacity)
        starts = _climb_block(model, block, limits, np.int32(count), width=width) if solver == "lbfgs" else None
        return _solve_block(model, block, limits, starts, np.int32(count), width=width)

    return in_blocks(work, batch.size, capacity)


def solve(model: Model, batch: Batch, limits: Limits, solver: str = "newton") -> Solution:
    """Fit every data set. L-BFGS does the climb if asked, or where Newton gives up; the verdict is always Newton's."""
    if solver not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    solution = _solve(model, batch, limits, solver, batch.layout())
    stalled = np.flatnonzero(solution.status == search.NOT_CONVERGED)
    if solver == "newton" and len(stalled):
        second = _solve(model, batch.subset(stalled), limits, "lbfgs", (1, 1))
        solution = jax.tree.map(np.array, solution)
        for leaf, replacement in zip(solution, second, strict=True):
            leaf[stalled] = replacement
    return solution
