"""The mode and curvature of a posterior, and whether its tails close."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxalt.bayes.densities import LogDensity, Point, PosteriorDensity
from jaxalt.engine.lanes.driver import run
from jaxalt.engine.lanes.stages import Iteration
from jaxalt.engine.numerics.algebra import cholesky
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.engine.optimise import newton

# A coordinate has diverged once it is this far from its start.
_HORIZON = 1e5
# An ascent gives up if it has found no finite density in this many steps.
_MOST_STEPS_TO_START = 20

# How far out each tail is tested. A log shape overflows long before a coefficient does.
_SHAPE_DISTANCES = np.array([1.0, 2.0, 4.0, 6.0, 9.0, 13.0, 18.0, 24.0])
_OTHER_DISTANCES = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0])
# Nearer to the mode than this, the density says little about its tail.
_TAIL_BEGINS = 6
# A tail like distance ** -power has finite mass only for a power above 1. The rest allows for Laplace's error.
_LEAST_POWER = 1.1
# A power above this is a cliff.
_CLIFF_POWER = 100

# Away from a peak the curvature is trusted only if it gives a spread below this. Otherwise the spread is 1 / 4.
_MOST_UNPEAKED_SPREAD = 3
_FALLBACK_ROOT_PRECISION = 4
# A coordinate takes part in a ridge if it moves at least 1 / this as far as the one that moves most.
_RIDGE_RATIO = 10


class _Ascent(NamedTuple):
    """The state of Newton's method. `inverse` is that of minus the Hessian."""

    done: Bool[Array, ""]
    climb: newton.Climb
    outcome: Int[Array, ""]
    inverse: Float[Array, "moving moving"]


class _Leg(NamedTuple):
    """One stop on a walk out along a tail: the `pinned` coordinate is held at `offset` from the mode."""

    pinned: Bool[AnyArray, "*legs moving"]
    offset: Float[AnyArray, "*legs"]
    is_first: Bool[AnyArray, "*legs"]


class _Ridge(NamedTuple):
    """Where the last leg ended, and how the coordinates moved there for each unit of the pinned one."""

    position: Point
    trend: Point


class _Height(NamedTuple):
    """The log marginal density at a leg by Laplace's method, and whether the ascent to it converged."""

    log_density: Float[Array, "*legs"]
    converged: Bool[Array, "*legs"]


class Laplace(NamedTuple):
    """A normal approximation to a posterior.

    Attributes:
        mode: The highest point that was found.
        root: A Cholesky factor of the covariance.
        feasible: Whether any point had a finite density.
        open_tails: For each coordinate, downwards and upwards, whether the mass fails to run out.
    """

    mode: Point
    root: Float[Array, "moving moving"]
    feasible: Bool[Array, ""]
    open_tails: Bool[Array, "moving 2"]


def _ascend(objective: LogDensity, start: Point, retreat: Point, pinned: Bool[Array, "moving"]) -> _Ascent:
    box = newton.Box(
        lower=jnp.full_like(start, -jnp.inf),
        upper=jnp.full_like(start, jnp.inf),
        origin=start,
        horizon=jnp.full_like(start, _HORIZON),
    )

    def advance(state: _Ascent) -> _Ascent:
        trial = newton.evaluate(objective, state.climb.trial)
        climb, step = newton.advance(state.climb, trial, box, pinned)
        never_started = climb.fresh & (climb.steps > _MOST_STEPS_TO_START)
        outcome = jnp.where(never_started, newton.STALLED, step.outcome).astype(jnp.int32)
        return _Ascent(done=outcome != newton.RUNNING, climb=climb, outcome=outcome, inverse=step.inverse)

    first = _Ascent(
        done=jnp.array(False),
        climb=newton.begin(start, retreat),
        outcome=jnp.int32(newton.RUNNING),
        inverse=jnp.eye(len(start)),
    )
    return run(Iteration(first, advance, lambda state: state))


def _tail_heights(density: PosteriorDensity, mode: Point, distances: Float[np.ndarray, "moving 2 stops"]) -> _Height:
    """Follows the ridge outwards along each coordinate, down and then up. The result has the shape of `distances`."""

    def visit(last: _Ridge, leg: _Leg) -> tuple[_Ridge, _Height]:
        pinned = jnp.asarray(leg.pinned)
        position = jnp.where(leg.is_first, mode, last.position)
        trend = jnp.where(leg.is_first, 0.0, last.trend)
        stride = jnp.where(pinned, mode + leg.offset - position, 0.0).sum()
        straight_on = jnp.where(pinned, mode + leg.offset, position)
        along_trend = jnp.where(pinned, straight_on, position + stride * trend)

        ascent = _ascend(density.log, along_trend, straight_on, pinned)
        top = ascent.climb.point
        log_volume = jnp.log(jnp.diagonal(cholesky(ascent.inverse))).sum()
        converged = ((ascent.outcome == newton.CONVERGED) | pinned.all()) & ~ascent.climb.fresh
        ridge = _Ridge(position=top.position, trend=(top.position - position) / stride)
        return ridge, _Height(log_density=top.value + log_volume, converged=converged)

    coordinate, is_upwards, stop = (indices.ravel() for indices in np.indices(distances.shape))
    sign = 2 * is_upwards - 1
    legs = _Leg(pinned=np.eye(len(mode), dtype=bool)[coordinate], offset=distances.ravel() * sign, is_first=stop == 0)
    _, heights = lax.scan(visit, _Ridge(position=mode, trend=0 * mode), legs)
    return _Height(
        log_density=heights.log_density.reshape(distances.shape),
        converged=heights.converged.reshape(distances.shape),
    )


def _open_tails(density: PosteriorDensity, mode: Point) -> Bool[Array, "moving 2"]:
    """The mass of a tail is infinite if the marginal density there falls no faster than 1 / distance."""
    is_shape = density.model.parameters.is_shape[list(density.joint_prior.moving)]
    one_way = np.where(is_shape[:, None], _SHAPE_DISTANCES, _OTHER_DISTANCES)
    distances = one_way[:, None].repeat(2, axis=1)
    heights = _tail_heights(density, mode, distances)

    # Between two stops, the density falls as distance ** -power.
    power = -jnp.diff(heights.log_density, axis=2) / np.diff(np.log(distances), axis=2)
    usable = heights.converged[..., 1:] & heights.converged[..., :-1] & (distances[..., 1:] >= _TAIL_BEGINS)
    furthest = usable.shape[2] - 1 - jnp.argmax(usable[..., ::-1], axis=2, keepdims=True)
    falls_slowly = jnp.take_along_axis(power, furthest, axis=2)[..., 0] < _LEAST_POWER
    # A tail that is level and then falls off a cliff has closed.
    power_beyond = jnp.take_along_axis(power, furthest + 1, axis=2, mode="fill", fill_value=0.0)[..., 0]
    return usable.any(axis=2) & falls_slowly & ~(power_beyond > _CLIFF_POWER)


def _improper_directions(
    density: PosteriorDensity, ascent: _Ascent, start: Point, mode: Point
) -> Bool[Array, "moving 2"]:
    """If the ascent diverged, the directions that it took. Otherwise the tails that do not close."""
    ridge = jnp.abs(ascent.inverse[jnp.argmax(jnp.diagonal(ascent.inverse))])
    on_ridge = ridge > ridge.max() / _RIDGE_RATIO
    diverged = (ascent.outcome == newton.FLAT) | (ascent.outcome == newton.ESCAPED)
    directions_taken = on_ridge[:, None] & jnp.stack([mode <= start, mode >= start], axis=1)
    return jnp.where(diverged, directions_taken, _open_tails(density, mode))


def laplace(density: PosteriorDensity) -> Laplace:
    start, retreat = density.start()
    size = len(start)
    unpinned = jnp.zeros(size, bool)
    if density.joint_prior.walled:
        # Outside a prior's support the density has no slope to follow, so the start is first moved inside.
        start = _ascend(density.outside, start, retreat, unpinned).climb.point.position
        retreat = start
    ascent = _ascend(density.log, start, retreat, unpinned)
    mode = ascent.climb.point.position
    peaked = ascent.outcome == newton.CONVERGED

    root = cholesky(ascent.inverse)
    trusted = jnp.isfinite(root).all() & (peaked | (jnp.abs(root).max() < _MOST_UNPEAKED_SPREAD))
    root = jnp.where(trusted, root, jnp.eye(size) / _FALLBACK_ROOT_PRECISION)

    open_tails = jnp.zeros((size, 2), bool)
    if not density.joint_prior.surely_proper:
        open_tails = _improper_directions(density, ascent, start, mode)
    return Laplace(mode=mode, root=root, feasible=~ascent.climb.fresh, open_tails=open_tails)
