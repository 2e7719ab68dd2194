"""Adaptive quadrature of many small integrals at once, each over the normal scores of one independent piece."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.engine.execution.driver import select
from jaxalt.engine.numerics.algebra import cholesky, guarded_inverse, times
from jaxalt.engine.numerics.graded import LARGEST_SCORE, graded_rule, log_curve
from jaxalt.engine.numerics.special import LOG_SQRT_2PI, LOG_ZERO

# From each piece's scores, an array for each dimension, to its log-likelihood given them.
Conditional = Callable[[list[Array]], Array]
_MOST_STEPS = 80
# A rule serves if its every second node gives a log integral this close. On a smooth peak it is then far closer.
_AGREED = 1e-4
_ADDS_NOTHING = 100.0
_LEAST_DROP = 1e-8


class Rule(NamedTuple):
    """The nodes on one axis about a peak of unit curvature, and the log of the width that each stands for."""

    offsets: np.ndarray
    log_widths: np.ndarray


def hermite_rule(nodes: int) -> Rule:
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return Rule(points, np.log(weights) + points**2 / 2)


def sinh_rule(nodes: int, reach: float) -> Rule:
    """Even steps, stretched so that the tails are reached. It does better than Gauss-Hermite on a peak that is steep on
    one side and wide on the other, as where the data bound an effect from one side only."""
    steps = np.linspace(-reach, reach, nodes)
    return Rule(2 * np.sinh(steps / 2), np.log(np.cosh(steps / 2) * (steps[1] - steps[0])))


def _log_integrands(conditional: Conditional, scores: list[Array]) -> Array:
    return conditional(scores) - sum(own**2 / 2 + LOG_SQRT_2PI for own in scores)


def _newton_step(conditional: Conditional, scores: Array) -> tuple[Array, Array, Array]:
    """From scores of shape (pieces, dimensions): each height, step towards the peak, and inverse curvature."""

    def slopes(at: Array) -> tuple[Array, Array]:
        heights, pull_back = jax.vjp(lambda own: _log_integrands(conditional, list(own.T)), at)
        return pull_back(jnp.ones_like(heights))[0], heights

    gradient, linear, heights = jax.linearize(slopes, scores, has_aux=True)
    units = np.eye(scores.shape[1])
    curvature = -jnp.stack([linear(jnp.broadcast_to(unit, scores.shape)) for unit in units], axis=2)
    inverse = jax.vmap(lambda own: guarded_inverse(own)[0])(curvature)
    return heights, jax.vmap(times)(inverse, gradient), inverse


def peaks_of(conditional: Conditional, shape: tuple[int, int]) -> tuple[Array, Array]:
    """Each peak and its inverse curvature, by Newton steps that shorten wherever one fails to climb."""

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        *best, trial, radius, count = state
        tried = (trial, *_newton_step(conditional, trial))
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

    start, unit, ones = jnp.zeros(shape), jnp.broadcast_to(np.eye(shape[1]), (*shape, shape[1])), jnp.ones(shape[0])
    first: tuple[Array, ...] = (start, -jnp.inf * ones, 0 * start, unit, start, ones, jnp.int32(0))
    state = lax.while_loop(unsettled, advance, first)
    return state[4], state[3]


def _at_nodes(conditional: Conditional, peaks: tuple[Array, Array], rule: Rule) -> tuple[Array, Array]:
    """Each node's log share of the integral, (nodes, pieces), and its scores, (nodes, pieces, dimensions).

    The nodes are constants, so a derivative is the same rule applied to the integrand's. The first score moves along
    one axis only, so what depends on it alone is worked out once for each of that axis's nodes."""
    centres, roots = lax.stop_gradient((peaks[0], jax.vmap(cholesky)(peaks[1])))
    count, size = centres.shape

    def along(nodes: list[tuple[Array, Array]]) -> tuple[Array, Array]:
        if len(nodes) < size:
            return jax.vmap(lambda *node: along([*nodes, node]))(*rule)
        scores = [centres[:, i] + sum(roots[:, i, j] * nodes[j][0] for j in range(i + 1)) for i in range(size)]
        return _log_integrands(conditional, scores) + sum(width for _, width in nodes), jnp.stack(scores, axis=1)

    (heights, scores), volumes = along([]), jnp.log(jnp.diagonal(roots, axis1=1, axis2=2)).sum(axis=1)
    return heights.reshape(-1, count) + volumes[None], scores.reshape(-1, count, size)


def log_integrals(conditional: Conditional, peaks: tuple[Array, Array], rule: Rule) -> Array:
    return jax.nn.logsumexp(_at_nodes(conditional, peaks, rule)[0], axis=0)


def _line_nodes(peaks: tuple[Array, Array], rule: Rule) -> tuple[Array, Array]:
    centres, widths = lax.stop_gradient((peaks[0], jnp.sqrt(peaks[1][:, 0])))
    return centres + widths * rule.offsets[None], rule.log_widths[None] + jnp.log(widths)


def log_integrals_on_a_line(conditional: Conditional, peaks: tuple[Array, Array], rule: Rule) -> Array:
    """For one score, and a conditional that takes it as (pieces, nodes). Sums by piece then add whole vectors."""
    scores, log_widths = _line_nodes(peaks, rule)
    return jax.nn.logsumexp(_log_integrands(conditional, [scores]) + log_widths, axis=1)


def doubts_on_a_line(conditional: Conditional, peaks: tuple[Array, Array], rule: Rule) -> Array:
    """For each piece, 0 where a rule of even steps serves, rising to 1 where it does not.

    A rule about the peak misses a cliff beside it, as where no unit of a batch failed and batches differ far more than
    units do. Its every second node then gives another answer.
    """
    scores, log_widths = _line_nodes(peaks, rule)
    terms = _log_integrands(conditional, [scores]) + log_widths
    gap = jax.nn.logsumexp(terms[:, ::2], axis=1) + np.log(2) - jax.nn.logsumexp(terms, axis=1)
    return jnp.clip(jnp.nan_to_num(jnp.abs(gap)) / _AGREED - 1, 0.0, 1.0)


def careful_log_integrals(conditional: Conditional, held: Conditional, peaks: tuple[Array, Array], rule: Rule) -> Array:
    """As `log_integrals_on_a_line`, with a graded rule wherever that one is in doubt. `held` is the conditional without
    derivatives."""
    centres = lax.stop_gradient(peaks[0])

    def log_sum_at(scores: Array, log_widths: Array) -> Array:
        # A node that adds nothing stands at the peak, since its derivatives may have overflowed.
        known = _log_integrands(held, [scores])
        counts = known > jnp.nanmax(known, axis=1, keepdims=True) - _ADDS_NOTHING
        heights = _log_integrands(conditional, [jnp.where(counts, scores, centres)])
        return jax.nn.logsumexp(heights + jnp.where(counts, log_widths, LOG_ZERO), axis=1)

    def monitor(scores: Array) -> Array:
        """A cliff's shoulder hardly moves the log integrand, but it moves the log of the drop from the plateau."""
        given = held([scores])
        logs = given - scores**2 / 2
        drop = jnp.nanmax(given, axis=1, keepdims=True) - given
        shoulder = jnp.log(jnp.clip(jnp.nan_to_num(drop, nan=1.0), _LEAST_DROP, 1.0))
        return jnp.stack([log_curve(logs - jnp.nanmax(logs, axis=1, keepdims=True)), shoulder])

    def correction() -> Array:
        graded = log_sum_at(*graded_rule(monitor, centres[:, 0] - LARGEST_SCORE, centres[:, 0] + LARGEST_SCORE))
        # One rule fades into the other, since a jump between them could stall the solver.
        return jnp.where(doubts > 0, doubts * (graded - quick), 0.0)

    quick, doubts = log_sum_at(*_line_nodes(peaks, rule)), doubts_on_a_line(held, peaks, rule)
    return quick + lax.cond(doubts.max() > 0, correction, lambda: jnp.zeros_like(quick))


def moments_given(conditional: Conditional, peaks: tuple[Array, Array], rule: Rule) -> tuple[Array, Array]:
    """The mean and covariance of each piece's scores, given its data."""
    heights, scores = _at_nodes(conditional, peaks, rule)
    weights = jax.nn.softmax(heights, axis=0)[:, :, None]
    mean = (weights * scores).sum(axis=0)
    return mean, ((weights * (scores - mean[None]))[..., None] * (scores - mean[None])[:, :, None]).sum(axis=0)
