"""Adaptive quadrature of many small integrals at once, each over the normal scores of one independent piece."""

import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.engine.algebra import cholesky, guarded_inverse, times
from jaxalt.engine.driver import select

# From scores, (pieces, dimensions), to each piece's log integrand.
Integrands = Callable[[Array], Array]
_MOST_STEPS = 80


class Rule(NamedTuple):
    """Nodes, (nodes, dimensions), about a peak of unit curvature, and the log of the volume that each stands for."""

    offsets: np.ndarray
    log_volumes: np.ndarray


def hermite_rule(nodes: int, dimensions: int) -> Rule:
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    grid = np.array(list(itertools.product(range(nodes), repeat=dimensions)))
    return Rule(points[grid], (np.log(weights) + points**2 / 2)[grid].sum(axis=1))


def newton_step(integrands: Integrands, scores: Array) -> tuple[Array, Array, Array]:
    """Each piece's height, its step towards the peak, and the inverse of its curvature."""
    size = scores.shape[1]

    def slopes(at: Array) -> tuple[Array, Array]:
        heights, pull_back = jax.vjp(integrands, at)
        return pull_back(jnp.ones_like(heights))[0], heights

    gradient, linear, heights = jax.linearize(slopes, scores, has_aux=True)
    curvature = -jnp.stack([linear(jnp.broadcast_to(unit, scores.shape)) for unit in np.eye(size)], axis=2)
    inverse = jax.vmap(lambda own: guarded_inverse(own)[0])(curvature)
    return heights, jax.vmap(times)(inverse, gradient), inverse


def peaks_of(integrands: Integrands, start: Array) -> tuple[Array, Array]:
    """Each peak and its inverse curvature, by Newton steps that shorten wherever one fails to climb."""

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        *best, trial, radius, count = state
        tried = (trial, *newton_step(integrands, trial))
        better = (tried[1] >= best[1] - 1e-9) & jnp.isfinite(tried[2].sum(axis=1))
        scores, height, step, inverse = jax.vmap(select)(better, tried, tuple(best))
        missed = jnp.abs(trial - scores).max(axis=1)
        radius = jnp.where(better, jnp.minimum(2 * radius, 4.0), missed / 3)
        trial = scores + step * jnp.minimum(1, radius / (jnp.abs(step).max(axis=1) + 1e-300))[:, None]
        return scores, height, step, inverse, trial, radius, count + 1

    def unsettled(state: tuple[Array, ...]) -> Array:
        scores, _, _, inverse, trial, _, count = state
        moves = (trial - scores) ** 2 > 1e-6 * jnp.diagonal(inverse, axis1=1, axis2=2)
        return (count == 0) | (moves.any() & (count < _MOST_STEPS))

    unit, ones = jnp.broadcast_to(np.eye(start.shape[1]), (*start.shape, start.shape[1])), jnp.ones(len(start))
    first: tuple[Array, ...] = (start, -jnp.inf * ones, 0 * start, unit, start, ones, jnp.int32(0))
    state = lax.while_loop(unsettled, advance, first)
    return state[4], state[3]


def log_integrals(integrands: Integrands, peaks: tuple[Array, Array], rule: Rule) -> Array:
    """The nodes are constants, so a derivative is the same rule applied to the integrand's."""
    centres, roots = lax.stop_gradient((peaks[0], jax.vmap(cholesky)(peaks[1])))
    nodes = centres[None] + (roots[None] * rule.offsets[:, None, None]).sum(axis=3)
    heights = jax.vmap(integrands)(nodes) + rule.log_volumes[:, None]
    return jax.nn.logsumexp(heights, axis=0) + jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
