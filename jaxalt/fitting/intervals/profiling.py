"""The profile likelihood of any quantity, for every data set in a batch.

This module turns questions into blocks of tasks, and `profile_search` does each one. `profile_state` explains the
method, and the terms `distance` and `root`.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks
from jaxalt.engine.execution.small_jobs import is_small, uses_numpy
from jaxalt.engine.lanes.driver import drive
from jaxalt.engine.lanes.stages import Iteration
from jaxalt.engine.numerics.algebra import sandwich, times
from jaxalt.engine.optimise.newton import Point
from jaxalt.fitting.intervals.inverting import Probe, inverted_end
from jaxalt.fitting.intervals.profile_search import profile_search
from jaxalt.fitting.intervals.profile_state import Search, Task
from jaxalt.fitting.solve.batches import Batch
from jaxalt.fitting.solve.coordinates import Coordinates, Limits, box_about, coordinates_of
from jaxalt.fitting.solve.estimation import Linear, above_trend, linearise, linearise_at
from jaxalt.fitting.solve.solving import Solution, has_one_peak
from jaxalt.model.contract import BoundModel
from jaxalt.model.samples import Sample
from jaxalt.quantities.batched import QuantityStack, formula_value, stack_of
from jaxalt.quantities.contract import Formula, Target, trends_of

# Without a maximum, distances need some origin. It is put this many standard errors back from where they are wanted.
_NOMINAL_STD_ERRORS = 3
# A larger root than this belongs to a likelihood that grows without bound.
_LARGEST_ROOT = 6.0
# On NumPy, so many tasks on one small data set share each step. Those on a larger one are shared among threads.
_TASKS_IN_LANES = 64
_MOST_ROWS_IN_LANES = 4096


class ProfileEnd(NamedTuple):
    """The point at which a search along a quantity's profile ended, beside the maximum. Both are in `coordinates`."""

    sample: Sample
    coordinates: Coordinates
    quantity: Callable[[Array], Point]
    peak: Float[Array, "parameters"]
    height: Float[Array, ""]
    """The log-likelihood at the peak."""
    covariance: Float[Array, "parameters parameters"]
    """At the peak."""
    position: Float[Array, "parameters"]


Measure = Callable[[BoundModel, ProfileEnd], Float[Array, ""]]


def _quantity_with_derivatives(
    model: BoundModel, formulas: Sequence[Formula], kind: Int[Array, ""], coordinates: Coordinates
) -> Callable[[Array], Point]:
    """Formula number `kind`, as a function of the position."""

    def value_twice(position: Array) -> tuple[Array, Array]:
        values = [formula_value(model, coordinates.free(position), formula) for formula in formulas]
        chosen = jnp.zeros(())
        for index, value in enumerate(values):
            chosen = chosen + jnp.where(kind == index, value, 0.0)
        return chosen, chosen

    # Forward mode, so that an infinity in a kind that was not chosen does no harm.
    def first_order(position: Array) -> tuple[Array, tuple[Array, Array]]:
        gradient, value = jax.jacfwd(value_twice, has_aux=True)(position)
        return gradient, (value, gradient)

    def second_order(position: Array) -> Point:
        hessian, (value, gradient) = jax.jacfwd(first_order, has_aux=True)(position)
        return Point(position=position, value=value, gradient=gradient, curvature=-hessian)

    return second_order


def _profile_block(
    model: BoundModel,
    batch: Batch,
    limits: Limits,
    stack: QuantityStack,
    tasks: Task,
    count: Int[Array, ""],
    measure: Measure | None,
    *,
    width: int,
    with_parameters: bool,
) -> tuple[Float[Array, "tasks ..."], Float[Array, "tasks parameters"] | None]:
    """The answers to the first `count` tasks, each on its own data set or all on the only one; and if asked, the
    free vectors there."""
    one_ridge = has_one_peak(model, batch) or model.traits.unbounded

    def iteration(index: Array) -> Iteration:
        sample = batch.sample(model, jnp.int32(0) if batch.size == 1 else index)
        task = jax.tree.map(lambda leaf: leaf[index], tasks)
        coordinates = coordinates_of(model, sample, limits)
        peak = coordinates.position(task.free)
        to_free, to_position = coordinates.jacobians(peak)
        task = task._replace(
            covariance=sandwich(to_position, task.covariance),
            gradient=times(to_free.T, task.gradient),
        )
        quantity = _quantity_with_derivatives(model, stack.at_slot(task.slot), task.kind, coordinates)
        log_likelihood = coordinates.likelihood(model, sample)
        following = profile_search(log_likelihood, quantity, box_about(model, coordinates, peak), task, one_ridge)

        def finish(search: Search) -> tuple[Array, Array | None]:
            answer, position = following.finish(search)
            if measure is not None:
                end = ProfileEnd(
                    sample=sample,
                    coordinates=coordinates,
                    quantity=quantity,
                    peak=peak,
                    height=task.height,
                    covariance=task.covariance,
                    position=position,
                )
                answer = jnp.stack([answer, measure(model, end)])
            if with_parameters:
                return answer, coordinates.free(position)
            return answer, None

        return following._replace(finish=finish)

    return drive(iteration, count, len(tasks.offset), width)


_compiled_block = compiled(_profile_block, one_kernel=True)


def _along_profile(
    model: BoundModel,
    batch: Batch,
    limits: Limits,
    solution: Solution,
    targets: Sequence[Target],
    linear: Linear,
    offsets: Float[np.ndarray, "sets targets points"],
    by_root: bool,
    displaced: bool,
    measure: Measure | None,
) -> Float[np.ndarray, "sets targets points ..."]:
    # A target with a trend is followed along that, and put back on its stairs at the end.
    stack = stack_of(model, trends_of(targets))
    has_stairs = any(target.trend for target in targets)
    if has_stairs:
        gap_at_peak = above_trend(model, targets, np.nan_to_num(solution.free))
    else:
        gap_at_peak = np.zeros(linear.value.shape)
    trend_at_peak = linear.value - gap_at_peak

    is_asked = ~np.isnan(offsets) & np.isfinite(trend_at_peak)[:, :, None]
    set_of_task, target_of_task, point_of_task = np.nonzero(is_asked)
    task_count = len(set_of_task)
    answers = np.full(offsets.shape if measure is None else (*offsets.shape, 2), np.nan)
    if not task_count:
        return answers

    capacity, width = batch.layout()
    if batch.size == 1 and batch.rows.time.size <= _MOST_ROWS_IN_LANES and uses_numpy():
        capacity = _TASKS_IN_LANES
    formulas = stack._replace(kind=None, slot=None).padded()

    def work(start: int, count: int) -> tuple[Array, Array | None]:
        # The block is filled up with copies of its last task.
        chosen = np.minimum(start + np.arange(capacity), start + count - 1)
        sets = set_of_task[chosen]
        columns = target_of_task[chosen]
        tasks = Task(
            free=solution.free[sets],
            height=solution.log_likelihood[sets],
            covariance=solution.covariance[sets],
            gradient=linear.gradient[sets, columns],
            kind=stack.kind[columns],
            slot=stack.slot[columns],
            value=trend_at_peak[sets, columns],
            offset=offsets[sets, columns, point_of_task[chosen]],
            by_root=np.full(capacity, by_root),
            displaced=np.full(capacity, displaced),
        )
        block = batch if batch.size == 1 else batch.subset(sets)
        return _compiled_block(
            model, block, limits, formulas, tasks, np.int32(count), measure, width=width, with_parameters=has_stairs
        )

    found, free_at_ends = in_blocks(work, task_count, capacity)
    answers[set_of_task, target_of_task, point_of_task] = found
    if free_at_ends is not None and by_root:
        gaps = above_trend(model, targets, np.nan_to_num(free_at_ends))
        gap_at_end = gaps[np.arange(task_count), target_of_task]
        distances = answers if measure is None else answers[..., 0]
        distances[set_of_task, target_of_task, point_of_task] += gap_at_end - gap_at_peak[set_of_task, target_of_task]
    return answers


def _probe_of(
    model: BoundModel, batch: Batch, limits: Limits, solution: Solution, index: int, measure: Measure | None
) -> Probe:
    chosen = np.array([index])
    one_set = batch if batch.size == 1 else batch.subset(chosen)
    peak = solution.subset(chosen)

    def probe(target: Target, linked: float) -> Float[np.ndarray, "answers"]:
        linear = linearise_at(model, [target], peak.free)
        distance = linked - linear.value[:, :, None]
        found = _along_profile(
            model, one_set, limits, peak, [target], linear, distance, by_root=False, displaced=False, measure=measure
        )
        return found.ravel()

    return probe


def along_profile(
    model: BoundModel,
    batch: Batch,
    limits: Limits,
    solution: Solution,
    targets: Sequence[Target],
    linear: Linear,
    offsets: Float[np.ndarray, "sets targets points"],
    by_root: bool,
    displaced: bool = False,
    measure: Measure | None = None,
) -> Float[np.ndarray, "sets targets points ..."]:
    """Points on the targets' profiles.

    Args:
        linear: The targets and their gradients at the `solution`.
        offsets: Signed roots if `by_root`, and else signed distances. NaN asks for nothing.
        displaced: The solution is no maximum, but lies at these distances already.
        measure: A pytree that can be called, to work out one more number at each point.

    Returns:
        The signed distances at which the profiles reach those roots, or the signed roots at those distances. A
        distance that is never reached is infinite, and NaN means that the profile could not be followed. With a
        `measure`, a last axis holds the answer and then the measure.
    """
    answers = _along_profile(model, batch, limits, solution, targets, linear, offsets, by_root, displaced, measure)
    if not by_root:
        return answers
    distances = answers if measure is None else answers[..., 0]
    is_asked = (np.abs(offsets) > 0) & np.isfinite(linear.value)[:, :, None]
    looks_sound = np.isfinite(distances) & (np.sign(distances) == np.sign(offsets))
    for column, target in enumerate(targets):
        if target.inverse is None:
            continue
        # Inverting takes a search for each end, so a batch has it only where the direct answer is in doubt.
        in_doubt = ~looks_sound[:, column] | target.inverse.idles | (batch.size == 1)
        for index, point in np.argwhere(is_asked[:, column] & in_doubt).tolist():
            probe = _probe_of(model, batch, limits, solution, index, measure)
            end = inverted_end(target.inverse, linear.value[index, column], offsets[index, column, point], probe)
            if end is not None:
                answers[index, column, point] = end.reshape(answers.shape[3:])
    return answers


def roots_without_peak(
    model: BoundModel, batch: Batch, limits: Limits, ends: Solution, start: Solution, targets: Sequence[Target]
) -> Float[np.ndarray, "sets targets"]:
    """Signed roots of data sets that have no finite MLE, at the targets' values in `start`.

    The likelihood's limit stands in for its maximum, and the point where the search `ends` for the estimate.
    """
    linear = linearise(model, targets, start)
    sign = np.sign(linear.value - linearise_at(model, targets, ends.free).value)
    offsets = _NOMINAL_STD_ERRORS * sign * linear.std_error(start.covariance)
    roots = along_profile(
        model,
        batch,
        limits,
        solution=start._replace(log_likelihood=ends.log_likelihood),
        targets=targets,
        linear=linear._replace(value=linear.value - offsets),
        offsets=offsets[:, :, None],
        by_root=False,
        displaced=True,
    )[:, :, 0]
    return np.where(np.abs(roots) < _LARGEST_ROOT, roots, np.nan)


def compile_profiles(model: BoundModel, batch: Batch, limits: Limits, targets: Sequence[Target]) -> None:
    """Have the programs for one data set ready, while another thread fits it. A root of zero asks for no work."""
    if is_small(jax.tree.leaves(batch)):
        return  # Two threads cannot trace at once.
    size = len(model.parameters)
    placeholder = Solution(
        status=None,
        free=np.zeros((1, size)),
        log_likelihood=np.zeros(1),
        covariance=np.eye(size)[None],
        held=None,
        drift=None,
        evaluations=None,
    )
    gradient = linearise_at(model, targets, placeholder.free).gradient
    linear = Linear(value=np.zeros((1, len(targets))), gradient=gradient)
    roots = np.zeros((1, len(targets), 1))
    along_profile(model, batch, limits, placeholder, targets, linear, roots, by_root=True)
