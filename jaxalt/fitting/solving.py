"""Maximum likelihood for a batch of data sets: arrays in, arrays and a status code out."""

from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine import search
from jaxalt.engine.algebra import product, sandwich, times
from jaxalt.engine.arrays import Numbers
from jaxalt.engine.compiler import compiled, on_cpu
from jaxalt.engine.driver import Iteration, drive, select
from jaxalt.engine.runtime import in_blocks, to_host, window
from jaxalt.fitting.batches import Batch
from jaxalt.fitting.coordinates import EDGE, Coordinates, Limits, coordinates_of, start_box
from jaxalt.fitting.ordering import in_order
from jaxalt.model.contract import BoundModel, Sample
from jaxalt.model.rows import OUTCOMES
from jaxalt.support.errors import unknown
from jaxalt.support.names import SOLVERS


class Solution(NamedTuple):
    """One entry a data set. Without an estimate, `free` is where the search stopped, `log_likelihood` is the height
    reached there, and `drift` is how each parameter was running off. `covariance` is of `free`, and is zero for
    parameters that are `held` fixed or on a bound."""

    status: Numbers
    free: Numbers
    log_likelihood: Numbers
    covariance: Numbers
    held: Numbers
    drift: Numbers
    evaluations: Numbers

    @property
    def found(self) -> Numbers:
        return search.is_maximum(self.status)

    def subset(self, indices: int | np.ndarray) -> "Solution":
        return Solution(*(leaf[indices] for leaf in self))


def has_one_peak(model: BoundModel, batch: Batch) -> bool:
    """A bound on a coefficient keeps the region convex where such a likelihood is concave."""
    rows = batch.rows
    apart = rows.cause is None or (rows.masked is None and rows.between is None)
    return model.traits.one_peak and batch.schedule.held and rows.entry is None and apart


def _judged_at_ceilings(model: BoundModel, coordinates: Coordinates, peak: search.Peak) -> search.Peak:
    """A ceiling is no bound of the user's, so a climb that ends there has run off."""
    moves = coordinates.lower < coordinates.upper
    for index in coordinates.ceilings:
        unbounded = index == model.traits.unbounded_in
        ran_off = peak._replace(
            status=jnp.int32(search.NO_FINITE_MLE),
            value=peak.value + (jnp.inf if unbounded else 0.0),
            drift=jnp.eye(len(moves))[index],
        )
        peak = select(moves[index] & (peak.position[index] > EDGE - 1), ran_off, peak)
        if unbounded:
            local = (coordinates.upper[index] >= EDGE) & moves[index] & (peak.status == search.CONVERGED)
            peak = peak._replace(status=jnp.where(local, search.LOCAL_MAXIMUM, peak.status))
    return peak


def _judged_for_spikes(model: BoundModel, sample: Sample, limits: Limits, solution: Solution) -> Solution:
    """Like parts are put in their order, unless the user's values or bounds have told them apart."""
    free, spike = model.settled(solution.free, sample)
    turn = jax.jacfwd(lambda at: model.settled(at, sample)[0])(solution.free)
    floors = np.array([bool(each.floor) for each in model.parameters])
    unlimited = (jnp.isinf(limits.upper) & (jnp.isinf(limits.lower) | floors)).all()
    ordered = solution._replace(free=free, covariance=sandwich(turn, solution.covariance))
    status = jnp.where(solution.status == search.CONVERGED, search.LOCAL_MAXIMUM, solution.status)
    status = jnp.where(spike & (status != search.NOT_CONVERGED), search.NO_FINITE_MLE, status)
    height = jnp.where(search.is_maximum(status), solution.log_likelihood, jnp.inf)
    return select(unlimited, ordered, solution)._replace(status=status, log_likelihood=height)


def solve_block(
    model: BoundModel,
    batch: Batch,
    limits: Limits,
    starts: Array | None,
    count: Array | int,
    attempt: Array | int = 0,
    *,
    width: int,
) -> Solution:
    """Fit the first `count` data sets, from `starts` (sets, parameters) or else from the model's start numbered
    `attempt`. A pure function."""
    # A search for something higher would always end at an unbounded edge.
    climb_only = has_one_peak(model, batch) or model.traits.unbounded

    def iteration(index: Array) -> Iteration:
        sample = batch.sample(model, index)
        coordinates = coordinates_of(model, sample, limits)
        box, retreat = start_box(model, sample, coordinates, attempt)
        start = box.origin
        if starts is not None:
            start = jnp.where(jnp.isfinite(starts[index]).all(), box.clip(coordinates.position(starts[index])), start)
        likelihood = coordinates.likelihood(model, sample)
        inner = search.global_search(likelihood, box, start, retreat, model.parameters.is_shape, climb_only)

        def finish(state: search.Search) -> Solution:
            peak, evaluations = inner.finish(state)
            peak = _judged_at_ceilings(model, coordinates, peak)
            inverse = jnp.where(peak.held[:, None] | peak.held[None], 0.0, peak.inverse)
            covariance = sandwich(coordinates.jacobians(peak.position)[0], inverse)
            free = jnp.clip(coordinates.free(peak.position), limits.lower, limits.upper)
            drift = times(coordinates.matrix, peak.drift) / jnp.sqrt((coordinates.matrix**2).sum(axis=1))
            solution = Solution(peak.status, free, peak.value, covariance, peak.held, drift, evaluations)
            return _judged_for_spikes(model, sample, limits, solution) if model.traits.spikes else solution

        return inner._replace(finish=finish)

    return drive(iteration, count, batch.size, width)


def _lbfgs_block(model: BoundModel, batch: Batch, limits: Limits, count: Array, attempt: Array, *, width: int) -> Array:
    from jaxalt.engine.lbfgs import lbfgs_ascent

    def iteration(index: Array) -> Iteration:
        sample = batch.sample(model, index)
        coordinates = coordinates_of(model, sample, limits)
        box, _ = start_box(model, sample, coordinates, attempt)
        inner = lbfgs_ascent(lambda position: model.log_likelihood(coordinates.free(position), sample), box)
        return inner._replace(finish=lambda state: coordinates.free(inner.finish(state)))

    return drive(iteration, count, batch.size, width)


_solve_block, _climb_block = compiled(solve_block, one_kernel=True), compiled(_lbfgs_block, uses=("optax",))


def _merit(model: BoundModel, solution: Solution) -> np.ndarray:
    """A maximum beats a run-off to the same height, and any climb towards an unbounded edge."""
    merit = np.nan_to_num(solution.log_likelihood, nan=-np.inf, posinf=0.0) + 1e-6 * solution.found
    if (edge := model.traits.unbounded_in) is not None:
        rising = solution.drift[:, edge] > 0.02 * np.abs(solution.drift).max(axis=1)
        merit = np.where(~solution.found & rising, -1e299, merit)
        merit = np.where(solution.status == search.NOT_CONVERGED, -1e300, merit)
    if model.traits.spikes:
        merit = np.where(solution.found, merit, np.where(solution.status == search.NOT_CONVERGED, -1e300, -1e299))
    return merit


def _better(model: BoundModel, first: Solution, second: Solution) -> Solution:
    wins = _merit(model, second) > _merit(model, first)
    return Solution(
        *(np.where(wins.reshape(-1, *[1] * (a.ndim - 1)), b, a) for a, b in zip(first, second, strict=True))
    )


def _solve(model: BoundModel, batch: Batch, limits: Limits, solver: str, layout: tuple[int, int]) -> Solution:
    capacity, width = layout

    def work(start: int, count: int) -> Solution:
        block = batch.block(start, count, capacity)

        def from_start(attempt: int) -> Solution:
            numbers = (np.int32(count), np.int32(attempt))
            starts = _climb_block(model, block, limits, *numbers, width=width) if solver == "lbfgs" else None
            return to_host(_solve_block(model, block, limits, starts, *numbers, width=width))

        return reduce(partial(_better, model), map(from_start, range(model.traits.starts)))

    return in_blocks(work, batch.size, capacity)


def _scatter(model: BoundModel, batch: Batch, free: Array) -> Array:
    """The covariance of the objective's gradient, from how each unit's count moves it: the infinitesimal jackknife."""

    def one(index: Array) -> Array:
        sample = batch.sample(model, index)
        counts = {kind: own for kind in OUTCOMES if (own := getattr(sample.rows, kind)) is not None}

        def objective(point: Array, own: dict[str, Array]) -> Array:
            return model.log_likelihood(point, sample._replace(rows=sample.rows._replace(**own)))

        pulls = jax.jacfwd(jax.grad(objective, 1))(free[index], counts)
        pull, count = (jnp.concatenate([each[kind] for kind in counts]) for each in (pulls, counts))
        pull = jnp.where(count[:, None] > 0, pull, 0.0)
        return product(pull.T * count[None], pull)

    return jax.vmap(one)(jnp.arange(len(free)))


_compiled_scatter = compiled(_scatter)


def _with_sandwich(model: BoundModel, batch: Batch, solution: Solution) -> Solution:
    capacity = min(batch.layout()[0], 128)

    def work(start: int, count: int) -> Array:
        return _compiled_scatter(
            model, batch.block(start, count, capacity), window(solution.free, start, count, capacity)
        )

    with np.errstate(all="ignore"):
        bread = solution.covariance
        return solution._replace(covariance=bread @ in_blocks(work, batch.size, capacity) @ bread)


def solve(model: BoundModel, batch: Batch, limits: Limits, solver: str = "newton") -> Solution:
    """Fit every data set. L-BFGS does the climb if asked, or where Newton gives up; the verdict is always Newton's."""
    if solver not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    batch = in_order(batch, model.traits.estimator) if model.traits.estimator else batch
    solution = _solve(model, batch, limits, solver, batch.layout())
    stalled = np.flatnonzero(solution.status == search.NOT_CONVERGED)
    if solver == "newton" and len(stalled):
        retried = batch.subset(stalled)
        second = _solve(model, retried, limits, "lbfgs", (1, 1) if on_cpu() else retried.layout())
        solution = jax.tree.map(np.array, solution)
        for leaf, replacement in zip(solution, second, strict=True):
            leaf[stalled] = replacement
    return _with_sandwich(model, batch, solution) if model.traits.sandwich else solution
