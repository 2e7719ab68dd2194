"""Maximum likelihood for a batch of data sets: arrays in, arrays and a status code out."""

from functools import reduce
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.devices import on_cpu
from jaxalt.engine.execution.runtime import in_blocks, to_host, window
from jaxalt.engine.lanes.driver import drive, select
from jaxalt.engine.lanes.stages import Iteration
from jaxalt.engine.numerics.algebra import sandwich, times
from jaxalt.engine.optimise import search
from jaxalt.engine.optimise.walks import Roles
from jaxalt.fitting.solve.batches import Batch, without_lone_set
from jaxalt.fitting.solve.ceilings import judged_at_ceilings, pinned_at_ceilings
from jaxalt.fitting.solve.coordinates import EDGE, Coordinates, Limits, coordinates_of, start_box
from jaxalt.model.contract import BoundModel
from jaxalt.model.samples import Sample
from jaxalt.support.errors import unknown
from jaxalt.support.names import SOLVERS

# A distance from a bound that counts as none.
_ON_BOUND = 1e-9
# Added to the merit of a maximum, so that it beats a divergence to the same height.
_TIE_BREAK = 1e-6
# The merits of fits that lose to any ordinary one, from the best to the worst.
_OUT_OF_ORDER = -1e9
_AT_AN_EDGE = -1e299
_GAVE_UP = -1e300
# A parameter takes part in a divergence if its drift is more than this share of the largest.
_LEAST_DRIFT_SHARE = 0.02
# For the work that follows a fit. It caps the memory, and the time that is spent on padding.
MOST_SETS_A_BLOCK = 128


class Solution(NamedTuple):
    """Each field has one entry for each data set."""

    status: Int[Any, "*sets"]
    """A code from `search`."""
    free: Float[Any, "*sets parameters"]
    """The estimate on the link scale; or without one, where the search stopped."""
    log_likelihood: Float[Any, "*sets"]
    """The height reached there."""
    covariance: Float[Any, "*sets parameters parameters"]
    """Of `free`. It is zero for the parameters that are held."""
    held: Bool[Any, "*sets parameters"]
    """Which parameters are fixed, or on a bound."""
    drift: Float[Any, "*sets parameters"]
    """Without an estimate, how each parameter was diverging."""
    evaluations: Int[Any, "*sets"]

    @property
    def found(self) -> Bool[Any, "*sets"]:
        return search.is_maximum(self.status)

    def subset(self, indices: int | Int[np.ndarray, "chosen"]) -> "Solution":
        return Solution._make(field[indices] for field in self)


def has_one_peak(model: BoundModel, batch: Batch) -> bool:
    """A bound on a coefficient keeps the region convex where such a likelihood is concave."""
    rows = batch.rows
    modes_separate = rows.cause is None or (rows.masked is None and rows.between is None)
    return model.traits.one_peak and batch.schedule.held and rows.entry is None and modes_separate


def _judged_for_spikes(model: BoundModel, sample: Sample, limits: Limits, solution: Solution) -> Solution:
    """Like parts are put in their order, if the same fit in that order keeps to the user's values and bounds."""

    def reordered(free: Array) -> Array:
        ordered_free, _ = model.settled(free, sample)
        return ordered_free

    free, has_spike = model.settled(solution.free, sample)
    jacobian = jax.jacfwd(reordered)(solution.free)
    held = times(jnp.abs(jacobian), 1.0 * solution.held) > 0
    ordered = solution._replace(
        free=free, covariance=sandwich(jacobian, solution.covariance), held=held, drift=times(jacobian, solution.drift)
    )
    to_nearer_bound = jnp.minimum(free - limits.lower, limits.upper - free)
    keeps_to_limits = ((to_nearer_bound >= 0) & (~held | (to_nearer_bound < _ON_BOUND))).all()

    # A spike is always higher, so no maximum is more than a local one.
    status = jnp.where(solution.status == search.CONVERGED, search.LOCAL_MAXIMUM, solution.status)
    status = jnp.where(has_spike & (status != search.NOT_CONVERGED), search.NO_FINITE_MLE, status)
    height = jnp.where(search.is_maximum(status), solution.log_likelihood, jnp.inf)
    return select(keeps_to_limits, ordered, solution)._replace(status=status, log_likelihood=height)


def _block_in_order(model: BoundModel, batch: Batch, free: Float[Array, "sets parameters"]) -> Bool[Array, "sets"]:
    def of_one_set(index: Array) -> Array:
        ordered_free, _ = model.settled(free[index], batch.sample(model, index))
        return (ordered_free == free[index]).all()

    return jax.lax.map(of_one_set, jnp.arange(len(free)))


_compiled_in_order = compiled(_block_in_order)


def parts_in_order(
    model: BoundModel, batch: Batch, limits: Limits, free: Float[np.ndarray, "sets parameters"]
) -> Bool[np.ndarray, "sets"]:
    """Whether each fit's early population is the earlier one. Only the user's values and bounds can prevent that."""
    if not model.traits.spikes or np.isinf(np.asarray(limits)).all():
        return np.ones(len(free), bool)
    return np.asarray(_compiled_in_order(model, batch, free))


def _solution_at(peak: search.Peak, evaluations: Int[Array, ""], coordinates: Coordinates, limits: Limits) -> Solution:
    """From the solver's coordinates to the free vector."""
    either_held = peak.held[:, None] | peak.held[None]
    to_free, _ = coordinates.jacobians(peak.position)
    free_scales = jnp.sqrt((coordinates.matrix**2).sum(axis=1))
    return Solution(
        status=peak.status,
        free=jnp.clip(coordinates.free(peak.position), limits.lower, limits.upper),
        log_likelihood=peak.value,
        covariance=sandwich(to_free, jnp.where(either_held, 0.0, peak.inverse)),
        held=peak.held,
        drift=times(coordinates.matrix, peak.drift) / free_scales,
        evaluations=evaluations,
    )


def solve_block(
    model: BoundModel,
    batch: Batch,
    limits: Limits,
    starts: Float[Array, "sets parameters"] | None,
    count: Int[Array, ""] | int,
    attempt: Int[Array, ""] | int = 0,
    *,
    width: int,
    first_climb: bool = False,
) -> Solution:
    """Fit the first `count` data sets, from `starts` or else from the model's start numbered `attempt`, on `width`
    lanes. With `first_climb`, a fit that needs any more of the search has not converged. A pure function."""
    # A search for something higher would always end at an unbounded edge.
    climb_only = has_one_peak(model, batch) or model.traits.unbounded
    roles = Roles(shapes=model.parameters.is_shape, intercept=0)

    def iteration(index: Array) -> Iteration:
        sample = batch.sample(model, index)
        coordinates = coordinates_of(model, sample, limits)
        box, retreat = start_box(model, sample, coordinates, attempt)
        start = box.origin
        if starts is not None:
            is_usable = jnp.isfinite(starts[index]).all()
            start = jnp.where(is_usable, box.clip(coordinates.position(starts[index])), start)
        pinned = pinned_at_ceilings(model, sample, coordinates, start, attempt)
        if model.traits.unbounded_in:
            box = box._replace(lower=jnp.where(pinned, EDGE, box.lower), origin=jnp.where(pinned, EDGE, box.origin))
            start = box.clip(start)
            retreat = box.clip(retreat)
        likelihood = coordinates.likelihood(model, sample)
        if first_climb:
            searching = search.first_climb(likelihood, box, start, retreat)
        else:
            searching = search.global_search(likelihood, box, start, retreat, roles, climb_only)

        def finish(state: object) -> Solution:
            peak, evaluations = searching.finish(state)
            peak = judged_at_ceilings(model, sample, coordinates, pinned, peak)
            solution = _solution_at(peak, evaluations, coordinates, limits)
            if model.traits.spikes:
                return _judged_for_spikes(model, sample, limits, solution)
            return solution

        return searching._replace(finish=finish)

    return drive(iteration, count, batch.size, width)


def _lbfgs_block(
    model: BoundModel, batch: Batch, limits: Limits, count: Int[Array, ""], attempt: Int[Array, ""], *, width: int
) -> Float[Array, "sets parameters"]:
    """Starts for `solve_block`, which are all but at the top."""
    from jaxalt.engine.optimise.lbfgs import lbfgs_ascent

    def iteration(index: Array) -> Iteration:
        sample = batch.sample(model, index)
        coordinates = coordinates_of(model, sample, limits)
        box, _ = start_box(model, sample, coordinates, attempt)
        ascent = lbfgs_ascent(lambda position: model.log_likelihood(coordinates.free(position), sample), box)
        return ascent._replace(finish=lambda state: coordinates.free(ascent.finish(state)))

    return drive(iteration, count, batch.size, width)


_compiled_solve = compiled(solve_block, one_kernel=True)
_compiled_lbfgs = compiled(_lbfgs_block, uses=("optax",))


class _Attempt(NamedTuple):
    """The fits from one of the model's starts."""

    solution: Solution
    merit: Float[np.ndarray, "sets"]


def _merit(model: BoundModel, solution: Solution, is_in_order: Bool[np.ndarray, "sets"]) -> Float[np.ndarray, "sets"]:
    """A maximum beats a divergence to the same height, and any climb towards an unbounded edge."""
    merit = np.nan_to_num(solution.log_likelihood, nan=-np.inf, posinf=0.0)
    merit += np.where(solution.found, _TIE_BREAK, 0.0)
    merit += np.where(is_in_order, 0.0, _OUT_OF_ORDER)
    if not model.traits.unbounded:
        return merit
    threshold_drift = solution.drift[:, list(model.traits.unbounded_in)]
    largest_drift = np.abs(solution.drift).max(axis=1, keepdims=True)
    threshold_rises = (threshold_drift > _LEAST_DRIFT_SHARE * largest_drift).any(axis=1)
    at_an_edge = ~solution.found & (threshold_rises | model.traits.spikes)
    merit = np.where(at_an_edge, _AT_AN_EDGE, merit)
    return np.where(solution.status == search.NOT_CONVERGED, _GAVE_UP, merit)


def _better(first: _Attempt, second: _Attempt) -> _Attempt:
    """For each data set on its own."""
    second_wins = second.merit > first.merit

    def chosen(of_first: np.ndarray, of_second: np.ndarray) -> np.ndarray:
        other_axes = tuple(range(1, of_first.ndim))
        return np.where(np.expand_dims(second_wins, other_axes), of_second, of_first)

    return jax.tree.map(chosen, first, second)


def _solve(
    model: BoundModel, batch: Batch, limits: Limits, solver: str, layout: tuple[int, int], first_climb: bool = False
) -> Solution:
    """The best fit from all the model's starts."""
    capacity, width = layout

    def work(start: int, count: int) -> Solution:
        block = batch.block(start, count, capacity)

        def solved_from(attempt: int) -> Solution:
            starts = None
            if solver == "lbfgs":
                starts = _compiled_lbfgs(model, block, limits, np.int32(count), np.int32(attempt), width=width)
            solution = _compiled_solve(
                model, block, limits, starts, np.int32(count), np.int32(attempt), width=width, first_climb=first_climb
            )
            return to_host(solution)

        def rated(attempt: int) -> _Attempt:
            solution = solved_from(attempt)
            is_in_order = parts_in_order(model, block, limits, solution.free)
            return _Attempt(solution=solution, merit=_merit(model, solution, is_in_order))

        if model.traits.starts == 1:
            return solved_from(0)
        return reduce(_better, map(rated, range(model.traits.starts))).solution

    return in_blocks(work, batch.size, capacity)


def _shortcut_failures(model: BoundModel, batch: Batch, free: Float[Array, "sets parameters"]) -> Bool[Array, "sets"]:
    def of_one_set(index: Array) -> Array:
        return model.shortcut_fails(free[index], batch.sample(model, index))

    return jax.lax.map(of_one_set, jnp.arange(len(free)))


_compiled_failures = compiled(_shortcut_failures)


def _patched(solution: Solution, sets: Int[np.ndarray, "chosen"], replacements: Solution) -> Solution:
    solution = jax.tree.map(np.array, solution)
    for field, replacement in zip(solution, replacements, strict=True):
        field[sets] = replacement
    return solution


def _solve_by_first_climbs(model: BoundModel, batch: Batch, limits: Limits) -> Solution:
    """Every lane of a pool pays for all that any may have to decide. So the pool only climbs, and the few data sets
    for which that is not enough then get the whole search."""
    solution = _solve(model, batch, limits, "newton", batch.layout(), first_climb=True)
    undecided = np.flatnonzero(solution.status == search.NOT_CONVERGED)
    if not len(undecided):
        return solution
    undecided = without_lone_set(undecided, batch.size)
    rest = batch.subset(undecided)
    return _patched(solution, undecided, _solve(model, rest, limits, "newton", rest.layout()))


def solve_by_shortcut(
    model: BoundModel, quick_model: BoundModel, batch: Batch, limits: Limits, solver: str
) -> tuple[BoundModel, Solution]:
    """As `solve`, by the model's quicker likelihood where that serves. Also the form that serves for every set."""
    solution = solve(quick_model, batch, limits, solver)
    capacity = batch.capacity(MOST_SETS_A_BLOCK)

    def work(start: int, count: int) -> Array:
        free = window(solution.free, start, count, capacity)
        return _compiled_failures(model, batch.block(start, count, capacity), free)

    failed = np.flatnonzero(in_blocks(work, batch.size, capacity) | ~solution.found)
    if not len(failed):
        return quick_model, solution
    failed = without_lone_set(failed, batch.size)
    refitted = solve(model, batch.subset(failed), limits, solver)
    return model, _patched(solution, failed, refitted)


def solve(model: BoundModel, batch: Batch, limits: Limits, solver: str = "newton") -> Solution:
    """Fit every data set. L-BFGS does the climb if asked, or where Newton gives up; the verdict is always Newton's."""
    if solver not in SOLVERS:
        raise unknown("solver", solver, SOLVERS)
    _, width = batch.layout()
    one_climb_serves = has_one_peak(model, batch) and model.traits.starts == 1 and not model.traits.unbounded
    if solver == "newton" and width > 1 and one_climb_serves:
        solution = _solve_by_first_climbs(model, batch, limits)
    else:
        solution = _solve(model, batch, limits, solver, batch.layout())

    stalled = np.flatnonzero(solution.status == search.NOT_CONVERGED)
    if solver == "newton" and len(stalled):
        stalled_batch = batch.subset(stalled)
        layout = (1, 1) if on_cpu() else stalled_batch.layout()
        solution = _patched(solution, stalled, _solve(model, stalled_batch, limits, "lbfgs", layout))
    return solution
