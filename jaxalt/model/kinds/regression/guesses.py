"""What the data suggest before any fit: the ranges of the terms, and coefficients by least squares."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.algebra import guarded_inverse, times
from jaxalt.engine.numerics.special import LOG_ZERO
from jaxalt.stress.exposure import StressPath


def term_ranges(path: StressPath) -> tuple[Array, Array, Array]:
    """The middle and half the range of each term, over the stresses that some unit reached, and whether it varied.
    If it did not, its size stands in for the range."""
    centres, halves, varied = [], [], []
    stretch, segments = path.position.stretch, path.segments
    for index, term in enumerate(stretch.terms):
        low, high = term.min(), term.max()
        if segments is not None and path.position.furthest is not None:
            width = segments.log_duration.shape[1] + 1
            histories, slot = len(segments.log_duration), path.position.furthest
            if histories <= 16:
                furthest = jnp.where(slot[None] // width == np.arange(histories)[:, None], slot[None] % width, 0).max(
                    axis=1
                )
            else:
                furthest = jnp.zeros(histories, slot.dtype).at[slot // width].max(slot % width)
            passed = (jnp.arange(width - 1)[None] < furthest[:, None]) & (segments.log_duration > LOG_ZERO / 2)
            low = jnp.minimum(low, jnp.where(passed, segments.terms[index], jnp.inf).min())
            high = jnp.maximum(high, jnp.where(passed, segments.terms[index], -jnp.inf).max())
        centre, half = (low + high) / 2, (high - low) / 2
        centres.append(centre)
        varied.append(half > 1e-9 * jnp.abs(centre))
        halves.append(jnp.where(varied[-1], half, jnp.where(centre == 0, 1.0, jnp.abs(centre))))
    return jnp.array(centres, float), jnp.array(halves, float), jnp.array(varied, bool)


def least_squares(rows: Rows, path: StressPath, response: Array, usable: Array) -> tuple[Array, Array]:
    """The coefficients, and the spread of the failures about them."""
    stretch, weights = path.position.stretch, jnp.where(usable, rows.units, 0.0)
    weights /= weights.sum()
    response = jnp.where(weights > 0, response - stretch.offset, 0.0)
    level = (weights * response).sum()
    residual, slopes = response - level, jnp.zeros(len(stretch.terms))
    if stretch.terms:
        terms = jnp.stack(stretch.terms)
        means = (terms * weights[None]).sum(axis=1)
        # Under a profile, a late failure goes with a high stress, so a regression would mislead.
        if path.held:
            centred = terms - means[:, None]
            gram = (centred[:, None] * (centred * weights[None])[None]).sum(axis=2)
            ridge = 1e-6 * jnp.diagonal(gram) + 1e-18 * means**2 + 1e-300
            norms = (jnp.diagonal(gram) + ridge) ** -0.5
            scaled = guarded_inverse((gram + jnp.diag(ridge)) * norms[:, None] * norms[None])[0]
            slopes = norms * times(scaled, norms * times(centred, weights * residual))
            residual -= (slopes[:, None] * centred).sum(axis=0)
        level -= (slopes * means).sum()
    failures = rows.failures.sum()
    spread = jnp.sqrt((rows.failures * residual**2).sum() / jnp.maximum(failures, 1.0))
    return jnp.concatenate([level[None], slopes]), jnp.where(spread > 1e-7, spread, 1.0)


def log_time_regression(rows: Rows, path: StressPath) -> tuple[Array, Array]:
    log_time = path.position.stretch.log_duration if path.segments is None else jnp.log(rows.time)
    return least_squares(rows, path, log_time, log_time > LOG_ZERO / 2)


def log_excess_failures(rows: Rows, log_hazard: Array) -> Array:
    """The log of the failures that these cumulative hazards expect, over those that there were."""
    log_expected = jax.nn.logsumexp(log_hazard, where=rows.units > 0, b=rows.units)
    return log_expected - jnp.log(jnp.maximum(rows.failures.sum(), 0.5))
