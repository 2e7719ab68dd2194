"""Maximum likelihood for a batch of data sets: arrays in, arrays and a status code out."""

from functools import reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.rows import OUTCOMES
from jaxalt.engine.execution.compiler import compiled, on_cpu
from jaxalt.engine.execution.driver import Iteration, drive, select
from jaxalt.engine.execution.runtime import in_blocks, to_host, window
from jaxalt.engine.numerics.algebra import product, sandwich, times
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.engine.optimise import search
from jaxalt.fitting.solve.batches import Batch
from jaxalt.fitting.solve.coordinates import EDGE, Coordinates, Limits, coordinates_of, start_box
from jaxalt.fitting.solve.ordering import in_order
from jaxalt.model.contract import BoundModel, Sample
from jaxalt.support.errors import unknown
from jaxalt.support.names import SOLVERS

# A change in the log-likelihood that counts as none, and a distance from a bound that does.
_LEVEL = 1e-6
_ON_BOUND = 1e-9
# The merits of fits that lose to any ordinary one, from the best to the worst.
_OUT_OF_ORDER = -1e9
_AT_AN_EDGE = -1e299
_GAVE_UP = -1e300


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


def _is_level_at_ceiling(
    model: BoundModel, sample: Sample, coordinates: Coordinates, position: Array, index: int
) -> tuple[Array, Array]:
    """Whether the likelihood has a finite limit at this parameter's ceiling, and whether it rises to that."""

    def height(place: Array) -> Array:
        return model.log_likelihood(coordinates.free(position.at[index].set(place)), sample)

    away, near, at_edge = jax.lax.map(height, jnp.array([EDGE / 3, EDGE - 4, EDGE]))
    return jnp.abs(at_edge - near) < _LEVEL, at_edge > away


def _pinned_at_ceilings(
    model: BoundModel, sample: Sample, coordinates: Coordinates, start: Array, attempt: Array | int
) -> Array:
    """Which thresholds to hold at the first failure. Where the hazard starts above zero, as an exponential life's does,
    the likelihood may rise all the way there and stay finite. The first attempt holds none."""
    pinned = jnp.zeros(len(start), bool)
    for index in model.traits.unbounded_in:
        level, rising = _is_level_at_ceiling(model, sample, coordinates, start, index)
        is_open = (coordinates.lower[index] < EDGE) & (coordinates.upper[index] >= EDGE)
        pinned = pinned.at[index].set(level & rising & is_open & (attempt > 0))
    return pinned


def _judged_at_ceilings(
    model: BoundModel, sample: Sample, coordinates: Coordinates, pinned: Array, peak: search.Peak
) -> search.Peak:
    """A ceiling is no bound of the user's, so a climb that ends there has run off, unless it was `pinned` there."""
    moves = coordinates.lower < coordinates.upper
    for index in coordinates.ceilings:
        at_ceiling = moves[index] & (peak.position[index] > EDGE - 1)
        ran_off = peak._replace(status=jnp.int32(search.NO_FINITE_MLE), drift=jnp.eye(len(moves))[index])
        if index not in model.traits.unbounded_in:
            peak = select(at_ceiling, ran_off, peak)
            continue
        level, rising = _is_level_at_ceiling(model, sample, coordinates, peak.position, index)
        attained = pinned[index] & level & rising
        peak = select(at_ceiling & ~attained, ran_off._replace(value=peak.value + jnp.inf), peak)
        local = (coordinates.upper[index] >= EDGE) & moves[index] & (peak.status == search.CONVERGED)
        status = jnp.where(local, search.LOCAL_MAXIMUM, peak.status)
        peak = peak._replace(status=jnp.where(attained & search.is_maximum(status), search.AT_BOUND, status))
    return peak


def _judged_for_spikes(model: BoundModel, sample: Sample, limits: Limits, solution: Solution) -> Solution:
    """Like parts are put in their order, if the same fit in that order keeps to the user's values and bounds."""
    free, spike = model.settled(solution.free, sample)
    turn = jax.jacfwd(lambda at: model.settled(at, sample)[0])(solution.free)
    held = times(jnp.abs(turn), 1.0 * solution.held) > 0
    ordered = solution._replace(
        free=free, covariance=sandwich(turn, solution.covariance), held=held, drift=times(turn, solution.drift)
    )
    room = jnp.minimum(free - limits.lower, limits.upper - free)
    allowed = ((room >= 0) & (~held | (room < _ON_BOUND))).all()
    status = jnp.where(solution.status == search.CONVERGED, search.LOCAL_MAXIMUM, solution.status)
    status = jnp.where(spike & (status != search.NOT_CONVERGED), search.NO_FINITE_MLE, status)
    height = jnp.where(search.is_maximum(status), solution.log_likelihood, jnp.inf)
    return select(allowed, ordered, solution)._replace(status=status, log_likelihood=height)


def _in_order(model: BoundModel, batch: Batch, free: Array) -> Array:
    def one(index: Array) -> Array:
        return (model.settled(free[index], batch.sample(model, index))[0] == free[index]).all()

    return jax.lax.map(one, jnp.arange(len(free)))


_compiled_in_order = compiled(_in_order)


def parts_in_order(model: BoundModel, batch: Batch, limits: Limits, free: np.ndarray) -> np.ndarray:
    """Whether each fit's early population is the earlier one. Only the user's values and bounds can prevent that."""
    if not model.traits.spikes or np.isinf(limits).all():
        return np.ones(len(free), bool)
    return np.asarray(_compiled_in_order(model, batch, free))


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
        pinned = _pinned_at_ceilings(model, sample, coordinates, start, attempt)
        if model.traits.unbounded_in:
            box = box._replace(lower=jnp.where(pinned, EDGE, box.lower), origin=jnp.where(pinned, EDGE, box.origin))
            start, retreat = box.clip(start), box.clip(retreat)
        likelihood = coordinates.likelihood(model, sample)
        inner = search.global_search(likelihood, box, start, retreat, model.parameters.is_shape, climb_only)

        def finish(state: search.Search) -> Solution:
            peak, evaluations = inner.finish(state)
            peak = _judged_at_ceilings(model, sample, coordinates, pinned, peak)
            inverse = jnp.where(peak.held[:, None] | peak.held[None], 0.0, peak.inverse)
            covariance = sandwich(coordinates.jacobians(peak.position)[0], inverse)
            free = jnp.clip(coordinates.free(peak.position), limits.lower, limits.upper)
            drift = times(coordinates.matrix, peak.drift) / jnp.sqrt((coordinates.matrix**2).sum(axis=1))
            solution = Solution(peak.status, free, peak.value, covariance, peak.held, drift, evaluations)
            return _judged_for_spikes(model, sample, limits, solution) if model.traits.spikes else solution

        return inner._replace(finish=finish)

    return drive(iteration, count, batch.size, width)


def _lbfgs_block(model: BoundModel, batch: Batch, limits: Limits, count: Array, attempt: Array, *, width: int) -> Array:
    from jaxalt.engine.optimise.lbfgs import lbfgs_ascent

    def iteration(index: Array) -> Iteration:
        sample = batch.sample(model, index)
        coordinates = coordinates_of(model, sample, limits)
        box, _ = start_box(model, sample, coordinates, attempt)
        inner = lbfgs_ascent(lambda position: model.log_likelihood(coordinates.free(position), sample), box)
        return inner._replace(finish=lambda state: coordinates.free(inner.finish(state)))

    return drive(iteration, count, batch.size, width)


_solve_block, _climb_block = compiled(solve_block, one_kernel=True), compiled(_lbfgs_block, uses=("optax",))


class _Attempt(NamedTuple):
    solution: Solution
    merit: np.ndarray


def _merit(model: BoundModel, solution: Solution, in_order: np.ndarray) -> np.ndarray:
    """A maximum beats a run-off to the same height, and any climb towards an unbounded edge."""
    merit = np.nan_to_num(solution.log_likelihood, nan=-np.inf, posinf=0.0) + 1e-6 * solution.found
    merit += np.where(in_order, 0.0, _OUT_OF_ORDER)
    if not model.traits.unbounded:
        return merit
    towards_edges = solution.drift[:, list(model.traits.unbounded_in)]
    rising = (towards_edges > 0.02 * np.abs(solution.drift).max(axis=1, keepdims=True)).any(axis=1)
    merit = np.where(~solution.found & (rising | model.traits.spikes), _AT_AN_EDGE, merit)
    return np.where(solution.status == search.NOT_CONVERGED, _GAVE_UP, merit)


def _better(first: _Attempt, second: _Attempt) -> _Attempt:
    wins = second.merit > first.merit

    def chosen(one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.where(wins.reshape(-1, *[1] * (one.ndim - 1)), other, one)

    return jax.tree.map(chosen, first, second)


def _solve(model: BoundModel, batch: Batch, limits: Limits, solver: str, layout: tuple[int, int]) -> Solution:
    capacity, width = layout

    def work(start: int, count: int) -> Solution:
        block = batch.block(start, count, capacity)

        def from_start(attempt: int) -> _Attempt:
            numbers = (np.int32(count), np.int32(attempt))
            starts = _climb_block(model, block, limits, *numbers, width=width) if solver == "lbfgs" else None
            solution = to_host(_solve_block(model, block, limits, starts, *numbers, width=width))
            if model.traits.starts == 1:
                return _Attempt(solution, np.zeros(0))
            return _Attempt(solution, _merit(model, solution, parts_in_order(model, block, limits, solution.free)))

        return reduce(_better, map(from_start, range(model.traits.starts))).solution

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


def _shortcut_failures(model: BoundModel, batch: Batch, free: Array) -> Array:
    return jax.lax.map(lambda at: model.shortcut_fails(free[at], batch.sample(model, at)), jnp.arange(len(free)))


_compiled_failures = compiled(_shortcut_failures)


def _patched(solution: Solution, sets: np.ndarray, others: Solution) -> Solution:
    solution = jax.tree.map(np.array, solution)
    for leaf, replacement in zip(solution, others, strict=True):
        leaf[sets] = replacement
    return solution


def solve_by_shortcut(model: BoundModel, batch: Batch, limits: Limits, solver: str) -> tuple[BoundModel, Solution]:
    """As `solve`, by the model's quicker likelihood where that serves. Also the form that serves for every set."""
    if (quick := model.shortcut()) is None:
        return model, solve(model, batch, limits, solver)
    solution, capacity = solve(quick, batch, limits, solver), min(batch.layout()[0], 128)

    def work(start: int, count: int) -> Array:
        free = window(solution.free, start, count, capacity)
        return _compiled_failures(model, batch.block(start, count, capacity), free)

    failed = np.flatnonzero(in_blocks(work, batch.size, capacity) | ~solution.found)
    if not len(failed):
        return quick, solution
    # A batch of one would need other programs.
    failed = np.resize(failed, max(len(failed), min(batch.size, 2)))
    return model, _patched(solution, failed, solve(model, batch.subset(failed), limits, solver))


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
        solution = _patched(solution, stalled, second)
    return _with_sandwich(model, batch, solution) if model.traits.sandwich else solution
