"""The profile likelihood of any quantity, followed outwards from the estimate by constrained Newton steps.

The maximum of log-likelihood - stiffness / 2 * (quantity - centre)^2 lies on the profile, whatever the centre, and
the pull of the penalty there is the profile's slope. So each climb gives a point and a tangent, and the centre is
moved until the point is the one wanted. `distance` is how far the linked quantity is from its estimate, and `root`
is sqrt(2 * the drop in log-likelihood). Both are positive in the direction of travel.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.driver import Iteration, drive, select
from jaxalt.engine.execution.runtime import in_blocks
from jaxalt.engine.numerics.algebra import sandwich, times
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.engine.optimise import newton
from jaxalt.engine.optimise.newton import Box, Climb, Point, Step
from jaxalt.fitting.solve.batches import Batch
from jaxalt.fitting.solve.coordinates import Coordinates, Limits, box_about, coordinates_of
from jaxalt.fitting.solve.estimation import Linear, above_trend, linearise, linearise_at
from jaxalt.fitting.solve.solving import Solution, has_one_peak
from jaxalt.model.contract import BoundModel, Sample
from jaxalt.quantities.batched import QuantityStack, stack_of
from jaxalt.quantities.life import Formula, Target, trends_of

# The penalty's curvature over the profile's own.
_STIFFNESS = 30.0
_LARGEST_ROOT = 6.0
_MOST_ROUNDS, _MOST_EVALUATIONS, _LONGEST_CHALLENGE = 80, 1500, 25


class _Tasks(NamedTuple):
    """`offset` is a signed root if `by_root`, and else a signed distance. If `displaced`, `free` is no peak but a
    point that lies at that distance already."""

    free: Numbers
    height: Numbers
    covariance: Numbers
    gradient: Numbers
    kind: Numbers
    slot: Numbers
    value: Numbers
    offset: Numbers
    by_root: Numbers
    displaced: Numbers


class ProfileEnd(NamedTuple):
    """A `place` on a quantity's profile, with the `peak`, its `height` and its `covariance`, in these coordinates."""

    sample: Sample
    coordinates: Coordinates
    quantity: Callable[[Array], Point]
    peak: Array
    height: Array
    covariance: Array
    place: Array


Measure = Callable[[BoundModel, ProfileEnd], Array]


class _Trace(NamedTuple):
    """`inner` and `outer` bracket the distance. While an `answer` is being challenged, `to_beat` is the penalised
    height at which it was found, and otherwise NaN. `place` is the position that gave the answer."""

    done: Array
    climb: Climb
    centre: Array
    stiffness: Array
    distance: Array
    heading: Array
    inner: Array
    outer: Array
    answer: Array
    to_beat: Array
    rounds: Array
    evaluations: Array
    place: Array


def _unpenalised(trace: _Trace) -> Array:
    return trace.climb.point.value + trace.stiffness / 2 * (trace.distance - trace.centre) ** 2


def _aim(trace: _Trace, box: Box, start: Array, tangent: Array, known: tuple[Array, ...], wanted: Array) -> _Trace:
    """Set out from the profile point `known`, (distance, root, d root / d distance), towards distance `wanted`."""
    distance, root, rate = known
    reach = 2 / jnp.maximum(jnp.max(jnp.abs(tangent) / box.scale(start)), 1e-300)
    move = jnp.clip(wanted - distance, -reach, reach)
    unit = jnp.minimum(1 / jnp.maximum(rate, 1e-300), jnp.maximum(distance, jnp.abs(move)))
    unit = jnp.where(trace.rounds > 4, jnp.minimum(unit, trace.outer - trace.inner), unit)
    # Near a kink, a soft penalty lets the climb slide back onto the other ridge.
    unit = jnp.where((trace.rounds > 8) & (move != 0), jnp.minimum(unit, 4 * jnp.abs(move)), unit)
    stiffness = _STIFFNESS / jnp.where(trace.rounds > 0, unit, 1 / rate) ** 2
    centre = distance + move + (root + rate * move) * rate / stiffness
    point = trace.climb.point
    least = _unpenalised(trace) - stiffness / 2 * (trace.distance - centre) ** 2 - 1e-6
    climb = newton.begin(box.clip(start + move * tangent), point.position, least)
    return trace._replace(climb=climb, centre=centre, stiffness=stiffness, rounds=trace.rounds + 1)


def _follow(trace: _Trace, step: Step, box: Box, task: _Tasks, std_error: Array) -> _Trace:
    """Once the climb pins down a point of the profile, answer from it or aim at the next."""
    point, goal, ended = trace.climb.point, jnp.abs(task.offset), step.outcome != newton.RUNNING
    correction, gain = jnp.where(ended, 0.0, step.direction), jnp.where(ended, 0.0, step.gain)
    position = point.position + correction
    distance = trace.distance + (trace.heading * correction).sum()
    pull = trace.stiffness * (trace.centre - distance)
    root = jnp.sqrt(2 * jnp.maximum(task.height - point.value - gain - pull**2 / (2 * trace.stiffness), 0.0))
    # On level ground, as where there is no maximum, the strides grow with the distance.
    rate = jnp.where(root > 1e-3, pull / root, 1 / (std_error + jnp.abs(distance)))
    along = times(step.inverse, jnp.where(step.held, 0.0, trace.heading))
    give = (along * trace.heading).sum()
    blocked = give * trace.stiffness < 1e-8

    miss = jnp.where(task.by_root, goal - root, (goal - distance) * jnp.maximum(rate, 1 / (goal + std_error)))
    settled = step.accepted & step.definite & (position == box.clip(position)).all()
    known = ended | (settled & (gain < jnp.clip(0.05 * miss**2, 1e-5, 0.05)))
    short = miss > 0
    inner = jnp.where(short & ended, jnp.maximum(trace.inner, distance), trace.inner)
    inner = jnp.where(short & (miss > 0.1), jnp.maximum(inner, distance), inner)
    outer = jnp.where(~short & (ended | (miss < -0.1)), jnp.minimum(trace.outer, distance), trace.outer)
    # The outer end may have been taken on a lower ridge. So now and then look past it, and drop it if it was.
    outer = jnp.where(short & (distance > outer), jnp.inf, outer)
    wanted = jnp.where(task.by_root, distance + miss / jnp.maximum(rate, 1e-300), goal)
    wanted = jnp.minimum(wanted, 3 * jnp.maximum(distance, 0.0) + std_error)
    bisect = (outer < jnp.inf) & ((wanted <= inner) | (wanted >= outer) | blocked)
    look_past = short & (trace.rounds % 4 == 3) & (wanted >= outer) & ~blocked
    trial = jnp.where(look_past, jnp.minimum(wanted, 2 * outer - inner), (inner + outer) / 2)
    wanted = jnp.where(bisect & task.by_root, trial, jnp.maximum(wanted, distance / 4))

    arrived = (jnp.abs(miss) < 2e-3) & ~blocked
    levelled = jnp.abs(rate) * distance < jnp.where(task.by_root, 1e-4 * miss, 1e-7)
    far = (jnp.abs(position - box.origin) > box.horizon).any() | (distance > 1e9 * (1 + std_error))
    endless = short & (outer == jnp.inf) & ((levelled & (distance > 3 * std_error)) | far)
    jump = task.by_root & (outer - inner < 1e-6 * inner)
    answer = jnp.where(task.by_root, distance + miss / rate, root + rate * (goal - distance))
    answer = jnp.where(arrived, answer, jnp.where(jump, outer, jnp.nan))
    answer = jnp.where(endless & ~arrived, jnp.where(task.by_root, jnp.inf, root), answer)
    # A climb that starts past the horizon ends at once, so its height says nothing.
    answer = jnp.where(task.by_root & far & (trace.inner > 100 * std_error), jnp.inf, answer)
    # A bound, or the quantity's own range, lets it go no further.
    answer = jnp.where(blocked & short & ~far, jnp.where(task.by_root, distance, jnp.inf), answer)
    # Where the function gives out before the profile has dropped, no limit has been shown.
    walled = ended & step.unreliable & (2 * (task.height - _unpenalised(trace)) < goal**2)
    answer = jnp.where(walled, jnp.where(task.by_root, jnp.inf, jnp.nan), answer)
    answer = jnp.where(trace.climb.fresh, jnp.nan, answer)
    done = ~jnp.isnan(answer) | trace.climb.fresh | (trace.rounds >= _MOST_ROUNDS)

    bracketed = trace._replace(inner=inner, outer=outer, answer=answer, done=done, place=position)
    tangent = jnp.where(blocked, trace.heading / (trace.heading**2).sum(), along / give)
    return select(known, _aim(bracketed, box, position, tangent, (distance, root, rate), wanted), trace)


def _challenge(trace: _Trace, position: Array, box: Box, straight: Array) -> _Trace:
    """The ridge that was followed may have a higher twin. So climb once more, from the other side of the `straight`
    way to this distance."""
    middle = box.clip(box.origin + trace.distance * straight)
    aside = position - middle
    mirrored = box.clip(middle - aside / jnp.maximum(1.0, jnp.abs(aside).max() / 2))
    return trace._replace(done=jnp.array(False), climb=newton.begin(mirrored, middle), to_beat=trace.climb.point.value)


def _iteration(
    log_likelihood: Callable[[Array], Point], quantity: Callable[[Array], Point], box: Box, task: _Tasks, one_peak: bool
) -> Iteration:
    """`task` holds its covariance and gradient in the solver's coordinates."""
    sign = jnp.where(task.offset < 0, -1.0, 1.0)
    heading = sign * task.gradient
    along = times(task.covariance, heading)
    variance, length = (along * heading).sum(), (heading**2).sum()
    moves = variance > 1e-20 * length
    std_error = jnp.sqrt(jnp.where(moves, variance, length / 100))

    def defend(trace: _Trace, followed: _Trace, step: Step) -> _Trace:
        point, challenged = trace.climb.point, ~jnp.isnan(trace.to_beat)
        beaten = step.accepted & (point.value > trace.to_beat + 0.01)
        upheld = (step.outcome != newton.RUNNING) | (step.accepted & step.definite & (step.gain < 0.05))
        resumed = trace._replace(answer=zero + jnp.nan, to_beat=zero + jnp.nan, outer=zero + jnp.inf)
        outcome = select(beaten, resumed, trace._replace(done=upheld | (trace.climb.steps > _LONGEST_CHALLENGE)))
        doubtful = followed.done & jnp.isfinite(followed.answer) & ~task.displaced & (task.height - point.value > 0.5)
        again = _challenge(
            trace._replace(answer=followed.answer, place=followed.place), point.position, box, heading / length
        )
        return select(challenged, outcome, select(doubtful, again, followed))

    def advance(trace: _Trace) -> _Trace:
        plain, own = log_likelihood(trace.climb.trial), quantity(trace.climb.trial)
        distance, gradient = sign * (own.value - task.value), sign * own.gradient
        excess = distance - trace.centre
        tried = Point(
            plain.position,
            plain.value - trace.stiffness / 2 * excess**2,
            plain.gradient - trace.stiffness * excess * gradient,
            plain.curvature + trace.stiffness * (gradient[:, None] * gradient[None] - excess * sign * own.curvature),
        )
        climb, step = newton.advance(trace.climb, tried, box, jnp.zeros(len(gradient), bool))
        distance, gradient = select(step.accepted, (distance, gradient), (trace.distance, trace.heading))
        trace = trace._replace(climb=climb, distance=distance, heading=gradient, evaluations=trace.evaluations + 1)
        followed = _follow(trace, step, box, task, std_error)
        trace = followed if one_peak else defend(trace, followed, step)
        return trace._replace(done=trace.done | (trace.evaluations >= _MOST_EVALUATIONS))

    zero, count = jnp.zeros(()), jnp.int32(0)
    trivial = (task.offset == 0) | (length == 0)
    answer = jnp.where(trivial, jnp.where(task.by_root | (task.offset == 0), 0.0, jnp.inf), jnp.nan)
    done = trivial | ~jnp.isfinite(task.offset + task.value + length)
    climb = newton.begin(box.origin, box.origin, jnp.where(task.displaced, -jnp.inf, task.height))
    begun = jnp.where(task.displaced, jnp.abs(task.offset), 0.0)
    first = _Trace(
        done, climb, begun, zero, begun, heading, zero, zero + jnp.inf, answer, zero + jnp.nan, count, count, box.origin
    )
    wanted = jnp.minimum(jnp.abs(task.offset) * jnp.where(task.by_root, std_error, 1.0), begun + 4 * std_error)
    tangent = jnp.where(moves, along / variance, heading / length)
    first = _aim(first, box, box.origin, tangent, (begun, zero, 1 / std_error), wanted)
    return Iteration(first, advance, lambda trace: (sign * trace.answer, trace.place))


def _second_order(
    model: BoundModel, formulas: Sequence[Formula], kind: Array, free: Callable[[Array], Array]
) -> Callable[[Array], Point]:
    def chosen(position: Array) -> Array:
        values = [formula(model, free(position)) for formula in formulas]
        return sum((jnp.where(kind == index, value, 0.0) for index, value in enumerate(values)), jnp.zeros(()))

    # Forward mode, so that an infinity in a kind that was not chosen does no harm.
    def evaluate(position: Array) -> Point:
        def first_order(at: Array) -> tuple[Array, tuple[Array, Array]]:
            gradient, value = jax.jacfwd(lambda x: (chosen(x),) * 2, has_aux=True)(at)
            return gradient, (value, gradient)

        hessian, (value, gradient) = jax.jacfwd(first_order, has_aux=True)(position)
        return Point(position, value, gradient, -hessian)

    return evaluate


def _profile_block(
    model: BoundModel,
    batch: Batch,
    limits: Limits,
    stack: QuantityStack,
    tasks: _Tasks,
    count: Array,
    measure: Measure | None,
    *,
    width: int,
    with_place: bool,
) -> tuple[Array, Array | None]:
    def iteration(index: Array) -> Iteration:
        sample, task = batch.sample(model, index), jax.tree.map(lambda leaf: leaf[index], tasks)
        coordinates = coordinates_of(model, sample, limits)
        position = coordinates.position(task.free)
        forward, back = coordinates.jacobians(position)
        covariance, gradient = sandwich(back, task.covariance), times(forward.T, task.gradient)
        quantity = _second_order(model, stack.at_slot(task.slot), task.kind, coordinates.free)
        inner = _iteration(
            coordinates.likelihood(model, sample),
            quantity,
            box_about(model, coordinates, position),
            task._replace(covariance=covariance, gradient=gradient),
            has_one_peak(model, batch) or model.traits.unbounded,
        )

        def finish(trace: _Trace) -> tuple[Array, Array | None]:
            answer, place = inner.finish(trace)
            if measure is not None:
                end = ProfileEnd(sample, coordinates, quantity, position, task.height, covariance, place)
                answer = jnp.stack([answer, measure(model, end)])
            return answer, coordinates.free(place) if with_place else None

        return inner._replace(finish=finish)

    return drive(iteration, count, batch.size, width)


_compiled_block = compiled(_profile_block, one_kernel=True)


def along_profile(
    model: BoundModel,
    batch: Batch,
    limits: Limits,
    solution: Solution,
    targets: Sequence[Target],
    linear: Linear,
    offsets: np.ndarray,
    by_root: bool,
    displaced: bool = False,
    measure: Measure | None = None,
) -> np.ndarray:
    """For signed roots, (sets, targets, any), the signed distances at which the profiles reach them; or for signed
    distances, the signed roots there. A distance that is never reached is infinite. NaN asks for nothing, and as
    an answer means that the profile could not be followed. With a `measure`, which is a pytree, a last axis holds each
    answer and that measure of its place."""
    stack = stack_of(model, trends_of(targets))
    # A target with a trend is followed along that, and put back on its stairs at the end.
    has_stairs = any(target.trend for target in targets)
    gap_at_peak = (
        above_trend(model, targets, np.nan_to_num(solution.free)) if has_stairs else np.zeros(linear.value.shape)
    )
    linear = linear._replace(value=linear.value - gap_at_peak)
    sets, which, turn = np.nonzero(~np.isnan(offsets) & np.isfinite(linear.value)[:, :, None])
    answers = np.full(offsets.shape if measure is None else (*offsets.shape, 2), np.nan)
    capacity, width = batch.layout()
    formulas = stack._replace(kind=None, slot=None).padded()

    def work(start: int, count: int) -> tuple[Array, Array | None]:
        chosen = np.minimum(start + np.arange(capacity), start + count - 1)
        at, k = sets[chosen], which[chosen]
        fitted = (solution.free[at], solution.log_likelihood[at], solution.covariance[at], linear.gradient[at, k])
        goal = (
            linear.value[at, k],
            offsets[at, k, turn[chosen]],
            np.full(capacity, by_root),
            np.full(capacity, displaced),
        )
        tasks = _Tasks(*fitted, stack.kind[k], stack.slot[k], *goal)
        block = batch if batch.size == 1 else batch.subset(at)
        return _compiled_block(
            model, block, limits, formulas, tasks, np.int32(count), measure, width=width, with_place=has_stairs
        )

    if not len(sets):
        return answers
    found, places = in_blocks(work, len(sets), capacity)
    answers[sets, which, turn] = found
    if places is not None and by_root:
        gap_at_end = above_trend(model, targets, np.nan_to_num(places))[np.arange(len(sets)), which]
        distances = answers if measure is None else answers[..., 0]
        distances[sets, which, turn] += gap_at_end - gap_at_peak[sets, which]
    return answers


def roots_without_peak(
    model: BoundModel, batch: Batch, limits: Limits, ends: Solution, start: Solution, targets: Sequence[Target]
) -> np.ndarray:
    """Signed roots, (sets, targets), of data sets that have no maximum, at the targets' values in `start`.

    The likelihood's limit stands in for its maximum, and the point where the search `ends` for the estimate.
    """
    linear = linearise(model, targets, start)
    side = np.sign(linear.value - linearise_at(model, targets, ends.free).value)
    offsets = 3 * side * linear.std_error(start.covariance)
    arguments = (
        start._replace(log_likelihood=ends.log_likelihood),
        targets,
        linear._replace(value=linear.value - offsets),
    )
    roots = along_profile(model, batch, limits, *arguments, offsets[:, :, None], by_root=False, displaced=True)[:, :, 0]
    # So high a limit belongs to a likelihood that grows without bound, which gives no root.
    return np.where(np.abs(roots) < _LARGEST_ROOT, roots, np.nan)


def compile_profiles(model: BoundModel, batch: Batch, limits: Limits, targets: Sequence[Target]) -> None:
    """Have the programs for one data set ready, while another thread fits it. A root of zero asks for no work."""
    size = len(model.parameters)
    nowhere = Solution(None, np.zeros((1, size)), np.zeros(1), np.eye(size)[None], None, None, None)
    linear = Linear(np.zeros((1, len(targets))), linearise_at(model, targets, nowhere.free).gradient)
    along_profile(model, batch, limits, nowhere, targets, linear, np.zeros((1, len(targets), 1)), by_root=True)
