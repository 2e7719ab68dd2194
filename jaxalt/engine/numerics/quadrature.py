"""Adaptive quadrature of many small integrals at once, each over the normal scores of one independent cluster."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxalt.engine.lanes.driver import select
from jaxalt.engine.numerics.algebra import cholesky, guarded_inverse, times
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.engine.numerics.graded import LARGEST_SCORE, graded_rule, log_curve
from jaxalt.engine.numerics.special import LOG_SQRT_2PI, LOG_ZERO

# From each cluster's scores, an array for each dimension, to its log-likelihood given them.
Conditional = Callable[[list[Array]], Array]
# Where each cluster's integrand is highest, and its inverse curvature there.
Peaks: TypeAlias = tuple[Float[Array, "clusters dimensions"], Float[Array, "clusters dimensions dimensions"]]

# The search for the peaks ends when each squared step is below this share of its variance, or after too many steps.
_SETTLED = 1e-6
_MOST_STEPS = 80
# A step that loses no more height than this has lost it to rounding.
_ROUNDING = 1e-9
# The trust region, in standard deviations of the scores.
_LARGEST_RADIUS = 4.0
_RADIUS_GROWTH = 2
_RADIUS_SHRINKAGE = 3
_TINY = 1e-300  # Keeps a step of length zero out of a denominator.

# A rule serves if its every second node gives a log integral this close. On a smooth peak it is then far closer.
_AGREED = 1e-4
# A node whose log integrand is this far below the highest adds nothing to the sum.
_ADDS_NOTHING = 100.0
# A smaller drop from a plateau needs no more nodes.
_LEAST_DROP = 1e-8


class Rule(NamedTuple):
    """The nodes on one axis about a peak of unit curvature, and the log of the width that each stands for."""

    offsets: Float[np.ndarray, "nodes"]
    log_widths: Float[np.ndarray, "nodes"]


class _Node(NamedTuple):
    """One entry of a Rule."""

    offset: Float[AnyArray, ""]
    log_width: Float[AnyArray, ""]


class _Point(NamedTuple):
    """Each cluster's log integrand at its scores, its Newton step from there, and its inverse curvature."""

    scores: Float[Array, "clusters dimensions"]
    height: Float[Array, "clusters"]
    step: Float[Array, "clusters dimensions"]
    inverse: Float[Array, "clusters dimensions dimensions"]


class _Ascent(NamedTuple):
    best: _Point
    trial: Float[Array, "clusters dimensions"]
    radius: Float[Array, "clusters"]
    steps: Int[Array, ""]


def hermite_rule(nodes: int) -> Rule:
    points, weights = np.polynomial.hermite_e.hermegauss(nodes)
    return Rule(offsets=points, log_widths=np.log(weights) + points**2 / 2)


def sinh_rule(nodes: int, reach: float) -> Rule:
    """Even steps, stretched so that the tails are reached. It does better than Gauss-Hermite on a peak that is steep on
    one side and wide on the other, as where the data bound an effect from one side only."""
    steps = np.linspace(-reach, reach, nodes)
    spacing = steps[1] - steps[0]
    return Rule(offsets=2 * np.sinh(steps / 2), log_widths=np.log(np.cosh(steps / 2) * spacing))


def _log_integrands(conditional: Conditional, scores: list[Array]) -> Array:
    """The conditional log-likelihood, plus the standard normal log density of the scores."""
    return conditional(scores) - sum(score**2 / 2 + LOG_SQRT_2PI for score in scores)


def _evaluate(conditional: Conditional, scores: Float[Array, "clusters dimensions"]) -> _Point:
    def heights_of(position: Array) -> Array:
        return _log_integrands(conditional, list(position.T))

    def gradient_and_heights(position: Array) -> tuple[Array, Array]:
        # The clusters are independent, so the gradient of their sum holds the gradient of each.
        heights, pull_back = jax.vjp(heights_of, position)
        (gradient,) = pull_back(jnp.ones_like(heights))
        return gradient, heights

    gradient, linear, heights = jax.linearize(gradient_and_heights, scores, has_aux=True)
    units = np.eye(scores.shape[1])
    curvature = -jnp.stack([linear(jnp.broadcast_to(unit, scores.shape)) for unit in units], axis=2)
    inverse, _ = jax.vmap(guarded_inverse)(curvature)
    return _Point(scores=scores, height=heights, step=jax.vmap(times)(inverse, gradient), inverse=inverse)


def peaks_of(conditional: Conditional, shape: tuple[int, int]) -> Peaks:
    """Each peak and its inverse curvature, by Newton steps that shorten wherever one fails to climb. `shape` is the
    number of clusters and of dimensions."""

    def advance(ascent: _Ascent) -> _Ascent:
        tried = _evaluate(conditional, ascent.trial)
        accepted = (tried.height >= ascent.best.height - _ROUNDING) & jnp.isfinite(tried.step.sum(axis=1))
        best = jax.vmap(select)(accepted, tried, ascent.best)
        missed_by = jnp.abs(ascent.trial - best.scores).max(axis=1)
        grown = jnp.minimum(_RADIUS_GROWTH * ascent.radius, _LARGEST_RADIUS)
        radius = jnp.where(accepted, grown, missed_by / _RADIUS_SHRINKAGE)
        share_of_step = jnp.minimum(1, radius / (jnp.abs(best.step).max(axis=1) + _TINY))
        trial = best.scores + best.step * share_of_step[:, None]
        return _Ascent(best=best, trial=trial, radius=radius, steps=ascent.steps + 1)

    def unsettled(ascent: _Ascent) -> Bool[Array, ""]:
        variance = jnp.diagonal(ascent.best.inverse, axis1=1, axis2=2)
        moves = (ascent.trial - ascent.best.scores) ** 2 > _SETTLED * variance
        return (ascent.steps == 0) | (moves.any() & (ascent.steps < _MOST_STEPS))

    clusters, dimensions = shape
    start = jnp.zeros(shape)
    identity = jnp.broadcast_to(np.eye(dimensions), (clusters, dimensions, dimensions))
    ones = jnp.ones(clusters)
    nothing_yet = _Point(scores=start, height=-jnp.inf * ones, step=0 * start, inverse=identity)
    last = lax.while_loop(unsettled, advance, _Ascent(best=nothing_yet, trial=start, radius=ones, steps=jnp.int32(0)))
    return last.trial, last.best.inverse


def _terms_on_grid(
    conditional: Conditional, peaks: Peaks, rule: Rule
) -> tuple[Float[Array, "nodes clusters"], Float[Array, "nodes clusters dimensions"]]:
    """Each node's log share of the integral, and its scores.

    The nodes are constants, so a derivative is the same rule applied to the integrand's. The first score moves along
    one axis only, so what depends on it alone is worked out once for each of that axis's nodes."""
    centres, covariances = peaks
    centres, factors = lax.stop_gradient((centres, jax.vmap(cholesky)(covariances)))
    clusters, dimensions = centres.shape

    def score(dimension: int, chosen: list[_Node]) -> Array:
        shifts = (factors[:, dimension, axis] * chosen[axis].offset for axis in range(dimension + 1))
        return centres[:, dimension] + sum(shifts)

    def over_remaining_axes(chosen: list[_Node]) -> tuple[Array, Array]:
        """`chosen` has a node for each of the first few axes."""

        def with_node(offset: AnyArray, log_width: AnyArray) -> tuple[Array, Array]:
            return over_remaining_axes([*chosen, _Node(offset=offset, log_width=log_width)])

        if len(chosen) < dimensions:
            return jax.vmap(with_node)(rule.offsets, rule.log_widths)
        scores = [score(dimension, chosen) for dimension in range(dimensions)]
        log_terms = _log_integrands(conditional, scores) + sum(node.log_width for node in chosen)
        return log_terms, jnp.stack(scores, axis=1)

    log_terms, scores = over_remaining_axes([])
    log_volumes = jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
    return log_terms.reshape(-1, clusters) + log_volumes[None], scores.reshape(-1, clusters, dimensions)


def log_integrals(conditional: Conditional, peaks: Peaks, rule: Rule) -> Float[Array, "clusters"]:
    """Each cluster's marginal log-likelihood."""
    log_terms, _ = _terms_on_grid(conditional, peaks, rule)
    return jax.nn.logsumexp(log_terms, axis=0)


def _line_nodes(peaks: Peaks, rule: Rule) -> tuple[Float[Array, "clusters nodes"], Float[Array, "clusters nodes"]]:
    """The rule's scores and log widths, moved and scaled to each peak."""
    centres, covariances = peaks
    centres, deviations = lax.stop_gradient((centres, jnp.sqrt(covariances[:, 0])))
    return centres + deviations * rule.offsets[None], rule.log_widths[None] + jnp.log(deviations)


def log_integrals_on_a_line(conditional: Conditional, peaks: Peaks, rule: Rule) -> Float[Array, "clusters"]:
    """For one score, and a conditional that takes it as (clusters, nodes). Sums by cluster then add whole vectors."""
    scores, log_widths = _line_nodes(peaks, rule)
    return jax.nn.logsumexp(_log_integrands(conditional, [scores]) + log_widths, axis=1)


def doubts_on_a_line(conditional: Conditional, peaks: Peaks, rule: Rule) -> Float[Array, "clusters"]:
    """For each cluster, 0 where a rule of even steps serves, rising to 1 where it does not.

    A rule about the peak misses a cliff beside it, as where no unit of a batch failed and batches differ far more than
    units do. Its every second node then gives another answer.
    """
    scores, log_widths = _line_nodes(peaks, rule)
    log_terms = _log_integrands(conditional, [scores]) + log_widths
    from_every_second_node = jax.nn.logsumexp(log_terms[:, ::2], axis=1) + np.log(2)
    gap = from_every_second_node - jax.nn.logsumexp(log_terms, axis=1)
    return jnp.clip(jnp.nan_to_num(jnp.abs(gap)) / _AGREED - 1, 0.0, 1.0)


def careful_log_integrals(
    conditional: Conditional, held: Conditional, peaks: Peaks, rule: Rule
) -> Float[Array, "clusters"]:
    """As `log_integrals_on_a_line`, with a graded rule wherever that one is unreliable. `held` is the conditional
    without derivatives."""
    centres, _ = peaks
    centres = lax.stop_gradient(centres)

    def log_sum_over(scores: Array, log_widths: Array) -> Array:
        # A node that adds nothing stands at the peak, since its derivatives may have overflowed.
        plain_heights = _log_integrands(held, [scores])
        matters = plain_heights > jnp.nanmax(plain_heights, axis=1, keepdims=True) - _ADDS_NOTHING
        heights = _log_integrands(conditional, [jnp.where(matters, scores, centres)])
        return jax.nn.logsumexp(heights + jnp.where(matters, log_widths, LOG_ZERO), axis=1)

    def monitor(scores: Array) -> Array:
        """A cliff's shoulder hardly moves the log integrand, but it moves the log of the drop from the plateau."""
        log_likelihoods = held([scores])
        heights = log_likelihoods - scores**2 / 2
        drop = jnp.nanmax(log_likelihoods, axis=1, keepdims=True) - log_likelihoods
        shoulder = jnp.log(jnp.clip(jnp.nan_to_num(drop, nan=1.0), _LEAST_DROP, 1.0))
        relative_heights = heights - jnp.nanmax(heights, axis=1, keepdims=True)
        return jnp.stack([log_curve(relative_heights), shoulder])

    quick = log_sum_over(*_line_nodes(peaks, rule))
    doubts = doubts_on_a_line(held, peaks, rule)

    def correction() -> Array:
        scores, log_widths = graded_rule(monitor, centres[:, 0] - LARGEST_SCORE, centres[:, 0] + LARGEST_SCORE)
        graded = log_sum_over(scores, log_widths)
        # One rule fades into the other, since a jump between them could stall the solver.
        return jnp.where(doubts > 0, doubts * (graded - quick), 0.0)

    return quick + lax.cond(doubts.max() > 0, correction, lambda: jnp.zeros_like(quick))


def moments_given(
    conditional: Conditional, peaks: Peaks, rule: Rule
) -> tuple[Float[Array, "clusters dimensions"], Float[Array, "clusters dimensions dimensions"]]:
    """The mean and covariance of each cluster's scores, given its data."""
    log_terms, scores = _terms_on_grid(conditional, peaks, rule)
    weights = jax.nn.softmax(log_terms, axis=0)[:, :, None]
    mean = (weights * scores).sum(axis=0)
    deviations = scores - mean[None]
    covariance = ((weights * deviations)[..., None] * deviations[:, :, None]).sum(axis=0)
    return mean, covariance
