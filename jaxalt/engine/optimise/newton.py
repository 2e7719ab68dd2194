"""Safeguarded Newton ascent inside a box, one evaluation a step. Positions are in unit-free coordinates."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.execution.driver import select
from jaxalt.engine.execution.one_pass import in_one_pass
from jaxalt.engine.numerics.algebra import guarded_inverse, sandwich, times
from jaxalt.engine.numerics.special import UNRELIABLE

RUNNING, CONVERGED, FLAT, ESCAPED, STALLED = range(5)
_FIRST_RADIUS, _LARGEST_RADIUS = 1.5, 2.0
_MOST_STEPS, _MOST_SCALARS = 250, 6

_RIDGE_GAIN = 1e-7
_ROUNDED_GAIN = 1e-19


class Point(NamedTuple):
    """`curvature` is minus the Hessian."""

    position: Array
    value: Array
    gradient: Array
    curvature: Array


class Box(NamedTuple):
    """Bounds, and the distance from `origin` past which a coordinate has run off."""

    lower: Array
    upper: Array
    origin: Array
    horizon: Array

    def clip(self, position: Array) -> Array:
        return jnp.clip(position, self.lower, self.upper)

    def scale(self, position: Array) -> Array:
        """The size of a unit step. It grows with distance, so that a run-off is followed geometrically."""
        return 1 + jnp.abs(position - self.origin) / 2


class Climb(NamedTuple):
    """`point` is the best so far, and `trial` is evaluated next. While `fresh`, `point` is only a place to retreat
    to, and its value the least that is accepted."""

    point: Point
    trial: Array
    fresh: Array
    radius: Array
    last_size: Array
    last_gain: Array
    quiet_steps: Array
    steps: Array


class Step(NamedTuple):
    """The Newton step from the best point, in the coordinates that are not `held`. It is damped unless `accepted`.
    `unreliable` says that the objective had lost its digits at the trial."""

    outcome: Array
    accepted: Array
    direction: Array
    gain: Array
    inverse: Array
    definite: Array
    held: Array
    unreliable: Array


def evaluate(objective: Callable[[Array], Array], position: Array) -> Point:
    """Value, gradient and exact Hessian in one forward-over-reverse pass."""

    def derivatives() -> list[Array]:
        (value, gradient), linear = jax.linearize(jax.value_and_grad(objective), position)
        return [value, gradient, -jax.vmap(linear)(jnp.eye(len(position)))[1]]

    return Point(position, *in_one_pass(derivatives))


def evaluate_by_scalars(objective: Callable[[Any], Array], matrix: Array, position: Array) -> Point:
    """As `evaluate`, for an objective of `matrix @ position`. With few parameters, each is differentiated as a
    scalar of its own, so that the zero tangents and half of the Hessian can be dropped."""
    size, point = len(position), times(matrix, position)
    if size > _MOST_SCALARS:
        _, value, gradient, curvature = evaluate(objective, point)
    else:
        pairs = [(i, j) for i in range(size) for j in range(i, size)]

        def derivatives() -> list[Array]:
            (value, slopes), linear = jax.linearize(jax.value_and_grad(objective), tuple(point))
            columns = [linear(tuple(unit))[1] for unit in np.eye(size)]
            return [value, *slopes, *(columns[i][j] for i, j in pairs)]

        value, *rest = in_one_pass(derivatives)
        gradient, bends = jnp.stack(rest[:size]), dict(zip(pairs, rest[size:], strict=True))
        curvature = -jnp.stack([bends[min(i, j), max(i, j)] for i in range(size) for j in range(size)])
        curvature = curvature.reshape(size, size)
    return Point(position, value, times(matrix.T, gradient), sandwich(matrix.T, curvature))


def begin(trial: Array, retreat: Array, least: Array | float = -jnp.inf) -> Climb:
    """A climb from `trial`, which backs off towards `retreat` until the value is at least `least`."""
    zero, size = jnp.zeros((), float), len(trial)
    point = Point(retreat, zero + least, jnp.zeros(size), jnp.zeros((size, size)))
    return Climb(point, trial, jnp.array(True), zero + _FIRST_RADIUS, zero, zero, jnp.int32(0), jnp.int32(0))


def advance(climb: Climb, tried: Point, box: Box, pinned: Array) -> tuple[Climb, Step]:
    """Take in the evaluation of `climb.trial`, and choose the next trial. `pinned` coordinates stay where they are."""
    unreliable = (tried.value <= UNRELIABLE) & (tried.value >= UNRELIABLE * 1e10)
    finite = jnp.isfinite(tried.value + tried.gradient.sum() + tried.curvature.sum()) & ~unreliable
    noise = 1e-13 * (10 + jnp.abs(tried.value))
    # Close to the top, a step's gain may be lost in the rounding of a narrow interval's chance. Trust the gradient.
    homing = (climb.last_size > 0) & (climb.last_size < 1e-2) & (climb.last_gain < 1e6 * noise)
    accepted = finite & (tried.value >= climb.point.value - noise * jnp.where(homing, 1e6, 1.0))
    point = select(accepted, tried, climb.point)
    position, gradient, scale = point.position, point.gradient, box.scale(point.position)
    missed_by = jnp.max(jnp.abs(tried.position - position) / scale)
    radius = jnp.where(accepted, jnp.minimum(2 * climb.radius, _LARGEST_RADIUS), missed_by / 4)
    radius = jnp.where(climb.fresh, climb.radius, radius)

    held = pinned | ((position <= box.lower) & (gradient <= 0)) | ((position >= box.upper) & (gradient >= 0))
    gradient = jnp.where(held, 0.0, gradient)
    damping = jnp.where(accepted, 0.0, jnp.max(jnp.abs(gradient) * scale) / radius) / scale**2
    identity = jnp.eye(len(position))
    inverse, definite = guarded_inverse(
        jnp.where(held[:, None] | held[None], identity, point.curvature + identity * damping[None])
    )
    direction = times(inverse, gradient)
    gain, size = (direction * gradient).sum() / 2, jnp.max(jnp.abs(direction) / scale)

    # At a maximum the step shrinks faster and faster. Where none exists the gain vanishes and the step does not.
    variance = jnp.max(jnp.diagonal(inverse) / scale**2)
    # Just off a level ridge that bends, there is a curvature along it, which vanishes as the gain does.
    beside_a_ridge = (gain * variance**2 > _RIDGE_GAIN) & (gain > _ROUNDED_GAIN)
    pinned_down = definite & (variance < 1e7) & ~beside_a_ridge
    shrinking = (size < 1e-5) & (gain < 1e-8) & ((size < climb.last_size / 10) | (size < 1e-9))
    quiet_steps = jnp.where(gain < 1e-10 + noise, climb.quiet_steps + 1, jnp.where(accepted, 0, climb.quiet_steps))
    fresh = climb.fresh & ~accepted
    distance = jnp.abs(position - box.origin)
    # Sharper than the digits of any recorded time: the likelihood is on its way to infinity.
    spike = jnp.max(jnp.diagonal(point.curvature)) > 1e17 * (1 + jnp.abs(point.value))
    stuck = (radius < 1e-13) | (climb.steps >= _MOST_STEPS)
    # With much still to gain, it is on its way up from a poor start, and has not run off.
    ran_off = ~fresh & (distance.max() > 8) & ~(gain > 1e3)
    # Nor has it if it was still climbing when the function lost its digits.
    ran_off &= ~(unreliable & (climb.last_gain > 1e-3))
    outcome = jnp.where(stuck, jnp.where(ran_off, ESCAPED, STALLED), RUNNING)
    outcome = jnp.where(~fresh & (quiet_steps >= 4), FLAT, outcome)
    outcome = jnp.where(~fresh & (spike | ((distance > box.horizon) & ~held).any()), ESCAPED, outcome)
    outcome = jnp.where(accepted & pinned_down & shrinking, CONVERGED, outcome)

    onward = box.clip(position + direction * jnp.minimum(1.0, radius / jnp.maximum(size, 1e-300)))
    climb = Climb(
        point,
        jnp.where(fresh, (tried.position + position) / 2, onward),
        fresh,
        radius,
        jnp.where(accepted, size, climb.last_size),
        jnp.where(accepted, gain, climb.last_gain),
        jnp.where(fresh, 0, quiet_steps),
        climb.steps + 1,
    )
    return climb, Step(outcome, accepted, direction, gain, inverse, definite, held, unreliable)
