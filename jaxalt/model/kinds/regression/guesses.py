"""What the data suggest before any fit: the ranges of the terms, and coefficients by least squares."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.algebra import diagonal, guarded_inverse, times
from jaxalt.engine.numerics.special import LOG_ZERO
from jaxalt.model.kinds.units import PerRow
from jaxalt.stress.exposure import StressPath, Stretch

# Up to so many histories, a table of histories by rows is quicker than a scatter.
_FEW_HISTORIES = 16
# A GPU's compiler takes minutes over the products of many more terms than this, unless they come a term at a time.
_MOST_TERMS_AT_ONCE = 6
# A term whose half range is less than this part of its size varies only by rounding.
_LEAST_VARIATION = 1e-9
# A ridge keeps least squares finite for terms that are collinear, that are constant, and that are all zero.
_RIDGE_OF_VARIANCE = 1e-6
_RIDGE_OF_SQUARED_MEAN = 1e-18
_LEAST_RIDGE = 1e-300
# A smaller residual spread is that of an exact fit, which says nothing of the shape.
_LEAST_SPREAD = 1e-7
# Data with no failure count as having this many.
_LEAST_FAILURES = 0.5


class TermRanges(NamedTuple):
    """Over the stresses that some unit reached. If a term has not `varied`, its size stands in for its half range."""

    centres: Float[Array, "terms"]
    half_ranges: Float[Array, "terms"]
    varied: Bool[Array, "terms"]


def _passed_segments(segments: Stretch, furthest_slot: Int[Array, "rows"]) -> Bool[Array, "histories segments"]:
    """The whole segments that some unit has aged through."""
    histories = len(segments.log_duration)
    width = segments.log_duration.shape[1] + 1
    if histories <= _FEW_HISTORIES:
        in_history = furthest_slot[None] // width == np.arange(histories)[:, None]
        furthest = jnp.where(in_history, furthest_slot[None] % width, 0).max(axis=1)
    else:
        furthest = jnp.zeros(histories, furthest_slot.dtype).at[furthest_slot // width].max(furthest_slot % width)
    return (jnp.arange(width - 1)[None] < furthest[:, None]) & (segments.log_duration > LOG_ZERO / 2)


def term_ranges(path: StressPath) -> TermRanges:
    centres = []
    half_ranges = []
    varied = []
    segments = path.segments
    for index, term in enumerate(path.position.stretch.terms):
        low = term.min()
        high = term.max()
        if segments is not None and path.position.furthest is not None:
            passed = _passed_segments(segments, path.position.furthest)
            low = jnp.minimum(low, jnp.where(passed, segments.terms[index], jnp.inf).min())
            high = jnp.maximum(high, jnp.where(passed, segments.terms[index], -jnp.inf).max())
        centre = (low + high) / 2
        half_range = (high - low) / 2
        varies = half_range > _LEAST_VARIATION * jnp.abs(centre)
        size = jnp.where(centre == 0, 1.0, jnp.abs(centre))
        centres.append(centre)
        varied.append(varies)
        half_ranges.append(jnp.where(varies, half_range, size))
    return TermRanges(
        centres=jnp.array(centres, float), half_ranges=jnp.array(half_ranges, float), varied=jnp.array(varied, bool)
    )


def _ridge_slopes(
    centred_terms: Float[Array, "terms rows"], means: Float[Array, "terms"], weights: PerRow, response: PerRow
) -> Float[Array, "terms"]:
    weighted_terms = centred_terms * weights[None]
    if len(centred_terms) <= _MOST_TERMS_AT_ONCE:
        gram = (centred_terms[:, None] * weighted_terms[None]).sum(axis=2)
    else:
        gram = jax.lax.map(lambda term: times(weighted_terms, term), centred_terms)
    ridge = _RIDGE_OF_VARIANCE * diagonal(gram) + _RIDGE_OF_SQUARED_MEAN * means**2 + _LEAST_RIDGE
    scales = (diagonal(gram) + ridge) ** -0.5
    correlation = (gram + jnp.diag(ridge)) * scales[:, None] * scales[None]
    inverse = guarded_inverse(correlation)[0]
    return scales * times(inverse, scales * times(centred_terms, weights * response))


def least_squares(
    rows: Rows, path: StressPath, response: PerRow, usable: Bool[Array, "rows"]
) -> tuple[Float[Array, "coefficients"], Float[Array, ""]]:
    """The coefficients, and the spread of the failures about them."""
    segment = path.position.stretch
    weights = jnp.where(usable, rows.units, 0.0)
    weights /= weights.sum()
    response = jnp.where(weights > 0, response - segment.offset, 0.0)
    intercept = (weights * response).sum()
    residual = response - intercept
    slopes = jnp.zeros(len(segment.terms))
    if segment.terms:
        terms = jnp.stack(segment.terms)
        means = (terms * weights[None]).sum(axis=1)
        # Under a profile, a late failure goes with a high stress, so a regression would mislead.
        if path.held:
            centred_terms = terms - means[:, None]
            slopes = _ridge_slopes(centred_terms, means, weights, residual)
            residual -= (slopes[:, None] * centred_terms).sum(axis=0)
        intercept -= (slopes * means).sum()
    failures = rows.failures.sum()
    spread = jnp.sqrt((rows.failures * residual**2).sum() / jnp.maximum(failures, 1.0))
    return jnp.concatenate([intercept[None], slopes]), jnp.where(spread > _LEAST_SPREAD, spread, 1.0)


def log_time_regression(rows: Rows, path: StressPath) -> tuple[Float[Array, "coefficients"], Float[Array, ""]]:
    log_time = path.position.stretch.log_duration if path.segments is None else jnp.log(rows.time)
    return least_squares(rows, path, log_time, usable=log_time > LOG_ZERO / 2)


def log_excess_failures(rows: Rows, log_hazard: PerRow) -> Float[Array, ""]:
    """The log of the failures that these cumulative hazards expect, over those that there were."""
    log_expected = jax.nn.logsumexp(log_hazard, where=rows.units > 0, b=rows.units)
    return log_expected - jnp.log(jnp.maximum(rows.failures.sum(), _LEAST_FAILURES))
