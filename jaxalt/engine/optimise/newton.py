"""Safeguarded Newton ascent inside a box, one evaluation a step. Positions are in unit-free coordinates.

A trust region limits each step. A trial that is no higher than the best point is rejected, and the next step is
shorter and damped, as in the Levenberg-Marquardt method. A coordinate that presses against a bound is held there.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.engine.interpreter.marks import traced_once
from jaxalt.engine.lanes.driver import select
from jaxalt.engine.numerics.algebra import diagonal, guarded_inverse, sandwich, times
from jaxalt.engine.numerics.special import UNRELIABLE

# The outcome of a step. Callers rely on the order: those after FLAT are failures.
RUNNING = 0
CONVERGED = 1
FLAT = 2  # Nothing is left to gain, but this is no isolated maximum.
ESCAPED = 3  # The estimate diverges.
STALLED = 4  # The ascent gave up.

# With more parameters, differentiating them one by one makes too large a program.
_MOST_SCALARS = 6

# The trust region, in units of `Box.scale`.
_FIRST_RADIUS = 1.5
_LARGEST_RADIUS = 2.0
_RADIUS_GROWTH = 2  # After an accepted step.
_RADIUS_SHRINKAGE = 4  # After a rejected step, from the length of that step.
_TINY = 1e-300  # Keeps a step of length zero out of a denominator.

# Accepting a trial. A sum of many terms is uncertain by this share of its size,
_RELATIVE_NOISE = 1e-13
# and the terms may cancel, so the size counts as at least this.
_LEAST_MAGNITUDE = 10
# After a step this short, the top is close,
_NEAR_TOP_STEP = 1e-2
# and a loss of this many times the noise may still be rounding.
_NEAR_TOP_SLACK = 1e6
# Up to this many terms of the objective may be UNRELIABLE.
_MOST_UNRELIABLE_TERMS = 1e10

# Convergence. The step and its predicted gain must both be small,
_SMALL_STEP = 1e-5
_SMALL_GAIN = 1e-8
# and the step this many times shorter than the last, unless it is already down to rounding.
_CONTRACTION = 10
_ROUNDED_STEP = 1e-9
# A larger variance means that the objective does not determine the coordinate.
_LARGEST_VARIANCE = 1e7
# The gain times the squared variance tends to zero at a maximum, and stays above this beside a ridge.
_RIDGE_GAIN = 1e-7
# A smaller gain is rounding, and is no sign of a ridge.
_ROUNDED_GAIN = 1e-19

# The ground is flat after this many quiet steps, which are those that predict no more than this gain.
_QUIET_STEPS = 4
_QUIET_GAIN = 1e-10

# A relative curvature sharper than the digits of any recorded time: the likelihood is on its way to infinity.
_SPIKE_CURVATURE = 1e17

# The ascent is stuck once its steps are lost in rounding, or are too many.
_SMALLEST_RADIUS = 1e-13
_MOST_STEPS = 250
# If it is then this far from the origin, it counts as diverging,
_DIVERGED_DISTANCE = 8
# unless it has this much still to gain, on its way up from a poor start,
_POOR_START_GAIN = 1e3
# or it was gaining this much when the objective lost its digits.
_STILL_CLIMBING_GAIN = 1e-3


class Point(NamedTuple):
    """The objective and its derivatives at one position. `curvature` is minus the Hessian."""

    position: Float[Array, "coordinates"]
    value: Float[Array, ""]
    gradient: Float[Array, "coordinates"]
    curvature: Float[Array, "coordinates coordinates"]


class Box(NamedTuple):
    """Bounds, and the distance from `origin` past which a coordinate has diverged. Equal bounds fix a coordinate."""

    lower: Float[Array, "coordinates"]
    upper: Float[Array, "coordinates"]
    origin: Float[Array, "coordinates"]
    horizon: Float[Array, "coordinates"]

    def clip(self, position: Float[Array, "coordinates"]) -> Float[Array, "coordinates"]:
        return jnp.clip(position, self.lower, self.upper)

    def scale(self, position: Float[Array, "coordinates"]) -> Float[Array, "coordinates"]:
        """The size of a unit step. It grows with distance, so that a diverging estimate is followed geometrically."""
        return 1 + jnp.abs(position - self.origin) / 2


class Climb(NamedTuple):
    """The state of an ascent.

    Attributes:
        point: The best so far. While `fresh`, it is only a place to retreat to, and its value the least accepted.
        trial: The position to evaluate next.
        fresh: No trial has been accepted yet.
        radius: Of the trust region.
        last_size: The length of the Newton step from the last accepted trial.
        last_gain: The gain that this step predicted.
        quiet_steps: How many steps running have predicted next to no gain.
        steps: How many trials have been evaluated.
    """

    point: Point
    trial: Float[Array, "coordinates"]
    fresh: Bool[Array, ""]
    radius: Float[Array, ""]
    last_size: Float[Array, ""]
    last_gain: Float[Array, ""]
    quiet_steps: Int[Array, ""]
    steps: Int[Array, ""]


class Step(NamedTuple):
    """The verdict on a trial, and the Newton step from the best point.

    Attributes:
        outcome: RUNNING, or the reason why the ascent has ended.
        accepted: The trial is the new best point. If not, the step is damped.
        direction: The whole step, before the trust region shortens it.
        gain: The rise that the quadratic approximation predicts.
        inverse: The inverse curvature in the coordinates that are not held.
        definite: That curvature is positive definite.
        held: The coordinates that are pinned, or press against a bound.
        unreliable: The objective had lost its digits at the trial.
    """

    outcome: Int[Array, ""]
    accepted: Bool[Array, ""]
    direction: Float[Array, "coordinates"]
    gain: Float[Array, ""]
    inverse: Float[Array, "coordinates coordinates"]
    definite: Bool[Array, ""]
    held: Bool[Array, "coordinates"]
    unreliable: Bool[Array, ""]


def evaluate(objective: Callable[[Array], Array], position: Float[Array, "coordinates"]) -> Point:
    """Value, gradient and exact Hessian in one forward-over-reverse pass."""
    (value, gradient), linear = jax.linearize(jax.value_and_grad(objective), position)
    _, hessian = jax.vmap(linear)(jnp.eye(len(position)))
    return Point(position=position, value=value, gradient=gradient, curvature=-hessian)


def _evaluate_each_scalar(objective: Callable[[Any], Array], position: Float[Array, "coordinates"]) -> Point:
    """As `evaluate`, but the objective gets a tuple of scalars."""
    size = len(position)
    (value, slopes), linear = jax.linearize(jax.value_and_grad(objective), tuple(position))
    columns = []
    for unit in np.eye(size):
        _, column = linear(tuple(unit))
        columns.append(column)
    # Only the upper triangle is read, so the rest is never worked out.
    hessian = jnp.array([[columns[min(i, j)][max(i, j)] for j in range(size)] for i in range(size)])
    return Point(position=position, value=value, gradient=jnp.stack(slopes), curvature=-hessian)


def evaluate_by_scalars(
    objective: Callable[[Any], Array],
    matrix: Float[Array, "coordinates coordinates"],
    position: Float[Array, "coordinates"],
) -> Point:
    """As `evaluate`, for an objective of `matrix @ position`. With few parameters, each is differentiated as a
    separate scalar, so that the zero tangents and half of the Hessian can be dropped."""
    argument = times(matrix, position)
    if len(position) > _MOST_SCALARS:
        inner = evaluate(objective, argument)
    else:
        inner = _evaluate_each_scalar(objective, argument)
    return Point(
        position=position,
        value=inner.value,
        gradient=times(matrix.T, inner.gradient),
        curvature=sandwich(matrix.T, inner.curvature),
    )


def begin(
    trial: Float[Array, "coordinates"], retreat: Float[Array, "coordinates"], least: Float[Array, ""] | float = -jnp.inf
) -> Climb:
    """A climb from `trial`, which backs off towards `retreat` until the value is at least `least`."""
    zero = jnp.zeros((), float)
    size = len(trial)
    return Climb(
        point=Point(position=retreat, value=zero + least, gradient=jnp.zeros(size), curvature=jnp.zeros((size, size))),
        trial=trial,
        fresh=jnp.array(True),
        radius=zero + _FIRST_RADIUS,
        last_size=zero,
        last_gain=zero,
        quiet_steps=jnp.int32(0),
        steps=jnp.int32(0),
    )


def _is_accepted(climb: Climb, tried: Point, noise: Float[Array, ""], unreliable: Bool[Array, ""]) -> Bool[Array, ""]:
    """Whether the trial is usable, and as high as the best point but for rounding."""
    usable = jnp.isfinite(tried.value + tried.gradient.sum() + tried.curvature.sum()) & ~unreliable
    # Close to the top, a step's gain may be lost in the rounding of a narrow interval's chance. Trust the gradient.
    last_step_was_short = (climb.last_size > 0) & (climb.last_size < _NEAR_TOP_STEP)
    near_top = last_step_was_short & (climb.last_gain < _NEAR_TOP_SLACK * noise)
    allowed_loss = noise * jnp.where(near_top, _NEAR_TOP_SLACK, 1.0)
    return usable & (tried.value >= climb.point.value - allowed_loss)


def _next_radius(climb: Climb, accepted: Bool[Array, ""], missed_by: Float[Array, ""]) -> Float[Array, ""]:
    grown = jnp.minimum(_RADIUS_GROWTH * climb.radius, _LARGEST_RADIUS)
    radius = jnp.where(accepted, grown, missed_by / _RADIUS_SHRINKAGE)
    return jnp.where(climb.fresh, climb.radius, radius)


def _held_coordinates(point: Point, box: Box, pinned: Bool[Array, "coordinates"]) -> Bool[Array, "coordinates"]:
    presses_down = (point.position <= box.lower) & (point.gradient <= 0)
    presses_up = (point.position >= box.upper) & (point.gradient >= 0)
    return pinned | presses_down | presses_up


def _newton_step(
    point: Point,
    held: Bool[Array, "coordinates"],
    scale: Float[Array, "coordinates"],
    radius: Float[Array, ""],
    accepted: Bool[Array, ""],
    unreliable: Bool[Array, ""],
) -> Step:
    """The step from the best point. Its outcome is yet to be judged."""
    gradient = jnp.where(held, 0.0, point.gradient)
    # Without any curvature, this much damping would give a step as long as the radius.
    damping = jnp.where(accepted, 0.0, jnp.max(jnp.abs(gradient) * scale) / radius) / scale**2
    identity = jnp.eye(len(gradient))
    either_held = held[:, None] | held[None]
    damped_curvature = point.curvature + identity * damping[None]
    inverse, definite = guarded_inverse(jnp.where(either_held, identity, damped_curvature))
    direction = times(inverse, gradient)
    return Step(
        outcome=jnp.int32(RUNNING),
        accepted=accepted,
        direction=direction,
        gain=(direction * gradient).sum() / 2,
        inverse=inverse,
        definite=definite,
        held=held,
        unreliable=unreliable,
    )


def _has_converged(
    climb: Climb, step: Step, size: Float[Array, ""], scale: Float[Array, "coordinates"]
) -> Bool[Array, ""]:
    """Whether the best point is an isolated maximum. `size` is the step's length, and `climb` the state before it."""
    variance = jnp.max(diagonal(step.inverse) / scale**2)
    # Just off a level ridge that bends, there is a curvature along it, which vanishes as the gain does.
    beside_a_ridge = (step.gain * variance**2 > _RIDGE_GAIN) & (step.gain > _ROUNDED_GAIN)
    isolated = step.definite & (variance < _LARGEST_VARIANCE) & ~beside_a_ridge
    step_is_small = (size < _SMALL_STEP) & (step.gain < _SMALL_GAIN)
    # At a maximum the step shrinks faster and faster. Where none exists the gain vanishes and the step does not.
    superlinear = (size < climb.last_size / _CONTRACTION) | (size < _ROUNDED_STEP)
    return step.accepted & isolated & (step_is_small & superlinear)


def _count_quiet_steps(climb: Climb, step: Step, noise: Float[Array, ""]) -> Int[Array, ""]:
    quiet = step.gain < _QUIET_GAIN + noise
    return jnp.where(quiet, climb.quiet_steps + 1, jnp.where(step.accepted, 0, climb.quiet_steps))


def _outcome(before: Climb, after: Climb, step: Step, box: Box, converged: Bool[Array, ""]) -> Int[Array, ""]:
    point = after.point
    started = ~after.fresh
    distance = jnp.abs(point.position - box.origin)

    stuck = (after.radius < _SMALLEST_RADIUS) | (before.steps >= _MOST_STEPS)
    far_out = started & (distance.max() > _DIVERGED_DISTANCE)
    poor_start = step.gain > _POOR_START_GAIN
    lost_digits_while_climbing = step.unreliable & (before.last_gain > _STILL_CLIMBING_GAIN)
    seems_to_diverge = far_out & ~poor_start & ~lost_digits_while_climbing

    flat = started & (after.quiet_steps >= _QUIET_STEPS)

    spike = jnp.max(diagonal(point.curvature)) > _SPIKE_CURVATURE * (1 + jnp.abs(point.value))
    past_horizon = ((distance > box.horizon) & ~step.held).any()
    diverges = started & (spike | past_horizon)

    # Each line overrules those above it.
    outcome = jnp.where(stuck, jnp.where(seems_to_diverge, ESCAPED, STALLED), RUNNING)
    outcome = jnp.where(flat, FLAT, outcome)
    outcome = jnp.where(diverges, ESCAPED, outcome)
    return jnp.where(converged, CONVERGED, outcome)


@traced_once
def advance(climb: Climb, tried: Point, box: Box, pinned: Bool[Array, "coordinates"]) -> tuple[Climb, Step]:
    """Take in the evaluation of `climb.trial`, and choose the next trial. `pinned` coordinates stay where they are."""
    unreliable = (tried.value <= UNRELIABLE) & (tried.value >= UNRELIABLE * _MOST_UNRELIABLE_TERMS)
    noise = _RELATIVE_NOISE * (_LEAST_MAGNITUDE + jnp.abs(tried.value))
    accepted = _is_accepted(climb, tried, noise, unreliable)
    point = select(accepted, tried, climb.point)

    scale = box.scale(point.position)
    missed_by = jnp.max(jnp.abs(tried.position - point.position) / scale)
    radius = _next_radius(climb, accepted, missed_by)
    held = _held_coordinates(point, box, pinned)
    step = _newton_step(point, held, scale, radius, accepted, unreliable)
    size = jnp.max(jnp.abs(step.direction) / scale)

    share_of_step = jnp.minimum(1.0, radius / jnp.maximum(size, _TINY))
    onward = box.clip(point.position + step.direction * share_of_step)
    halfway_back = (tried.position + point.position) / 2
    fresh = climb.fresh & ~accepted
    after = Climb(
        point=point,
        trial=jnp.where(fresh, halfway_back, onward),
        fresh=fresh,
        radius=radius,
        last_size=jnp.where(accepted, size, climb.last_size),
        last_gain=jnp.where(accepted, step.gain, climb.last_gain),
        quiet_steps=jnp.where(fresh, 0, _count_quiet_steps(climb, step, noise)),
        steps=climb.steps + 1,
    )
    converged = _has_converged(climb, step, size, scale)
    return after, step._replace(outcome=_outcome(climb, after, step, box, converged))


def step_at_maximum(climb: Climb, box: Box) -> Step:
    """The last step of a climb that converged with nothing pinned."""
    point = climb.point
    held = _held_coordinates(point, box, pinned=jnp.zeros(len(point.position), bool))
    scale = box.scale(point.position)
    step = _newton_step(point, held, scale, climb.radius, accepted=jnp.array(True), unreliable=jnp.array(False))
    return step._replace(outcome=jnp.int32(CONVERGED))
