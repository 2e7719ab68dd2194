"""The mode and curvature of a posterior, and whether its tails close."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.bayes.densities import PosteriorDensity
from jaxalt.engine.execution.driver import Iteration, run
from jaxalt.engine.numerics.algebra import cholesky
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.engine.optimise import newton

# How far out each tail is tested. A log shape overflows long before a coefficient does.
_SHAPE_DISTANCES = np.array([1.0, 2.0, 4.0, 6.0, 9.0, 13.0, 18.0, 24.0])
_OTHER_DISTANCES = np.array([1.0, 2.0, 4.0, 8.0, 16.0, 32.0, 64.0, 128.0])


class _Ascent(NamedTuple):
    done: Array
    climb: newton.Climb
    outcome: Array
    inverse: Array


class Laplace(NamedTuple):
    """`root` is a Cholesky factor of the covariance. `open_tails`, (coordinates, 2), marks the ways down and up in
    which the mass does not run out."""

    mode: Array
    root: Array
    feasible: Array
    open_tails: Array


def _ascend(objective: Callable[[Array], Array], start: Array, retreat: Array, pinned: Array) -> _Ascent:
    box = newton.Box(jnp.full_like(start, -jnp.inf), jnp.full_like(start, jnp.inf), start, jnp.full_like(start, 1e5))

    def advance(state: _Ascent) -> _Ascent:
        climb, step = newton.advance(state.climb, newton.evaluate(objective, state.climb.trial), box, pinned)
        outcome = jnp.where(climb.fresh & (climb.steps > 20), newton.STALLED, step.outcome).astype(jnp.int32)
        return _Ascent(outcome != newton.RUNNING, climb, outcome, step.inverse)

    first = _Ascent(jnp.array(False), newton.begin(start, retreat), jnp.int32(newton.RUNNING), jnp.eye(len(start)))
    return run(Iteration(first, advance, lambda state: state))


def _open_tails(density: PosteriorDensity, mode: Array) -> Array:
    """Follow the ridge outwards along each coordinate. The mass is infinite if the marginal density there, by
    Laplace's method, falls no faster than 1 / distance."""
    size = len(mode)
    is_shape = density.model.parameters.is_shape[list(density.joint_prior.moving)]
    distances = np.where(is_shape[:, None], _SHAPE_DISTANCES, _OTHER_DISTANCES)[:, None].repeat(2, axis=1)
    axis, way, stop = (each.ravel() for each in np.indices(distances.shape))

    def visit(
        last: tuple[Array, Array], leg: tuple[Numbers, Numbers, Numbers]
    ) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
        pinned, offset, is_first = leg
        position, trend = jnp.where(is_first, mode, last[0]), jnp.where(is_first, 0.0, last[1])
        stride = jnp.where(pinned, mode + offset - position, 0.0).sum()
        straight = jnp.where(pinned, mode + offset, position)
        ascent = _ascend(density.log, jnp.where(pinned, straight, position + stride * trend), straight, pinned)
        point = ascent.climb.point
        log_volume = jnp.log(jnp.diagonal(cholesky(ascent.inverse))).sum()
        settled = ((ascent.outcome == newton.CONVERGED) | pinned.all()) & ~ascent.climb.fresh
        return (point.position, (point.position - position) / stride), (point.value + log_volume, settled)

    legs = (np.eye(size, dtype=bool)[axis], distances.ravel() * (2 * way - 1), stop == 0)
    heights, settled = (each.reshape(distances.shape) for each in lax.scan(visit, (mode, 0 * mode), legs)[1])
    decay = -jnp.diff(heights, axis=2) / np.diff(np.log(distances), axis=2)
    usable = settled[..., 1:] & settled[..., :-1] & (distances[..., 1:] >= 6)
    furthest = usable.shape[2] - 1 - jnp.argmax(usable[..., ::-1], axis=2, keepdims=True)
    slow = jnp.take_along_axis(decay, furthest, axis=2)[..., 0] < 1.1
    # A tail that is level and then falls off a cliff has closed.
    beyond = jnp.take_along_axis(decay, furthest + 1, axis=2, mode="fill", fill_value=0.0)[..., 0]
    return usable.any(axis=2) & slow & ~(beyond > 100)


def laplace(density: PosteriorDensity) -> Laplace:
    start, retreat = density.start()
    size = len(start)
    unpinned = jnp.zeros(size, bool)
    if density.joint_prior.walled:
        start = retreat = _ascend(density.outside, start, retreat, unpinned).climb.point.position
    ascent = _ascend(density.log, start, retreat, unpinned)
    mode, peaked = ascent.climb.point.position, ascent.outcome == newton.CONVERGED
    root = cholesky(ascent.inverse)
    root = jnp.where(jnp.isfinite(root).all() & (peaked | (jnp.abs(root).max() < 3)), root, jnp.eye(size) / 4)
    open_tails = jnp.zeros((size, 2), bool)
    if not density.joint_prior.surely_proper:
        ridge = jnp.abs(ascent.inverse[jnp.argmax(jnp.diagonal(ascent.inverse))])
        loosest = ridge > ridge.max() / 10
        ran_off = (ascent.outcome == newton.FLAT) | (ascent.outcome == newton.ESCAPED)
        ways = loosest[:, None] & jnp.stack([mode <= start, mode >= start], axis=1)
        open_tails = jnp.where(ran_off, ways, _open_tails(density, mode))
    return Laplace(mode, root, ~ascent.climb.fresh, open_tails)
