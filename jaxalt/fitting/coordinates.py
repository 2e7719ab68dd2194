"""Unit-free coordinates for the solver, and a start taken from the data.

A position is (log life at the middle of the tested stresses, each coefficient times half its term's range,
log shapes). Neither the unit of time nor that of a stress changes the solver's path.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.algebra import guarded_inverse, product, times
from jaxalt.engine.newton import Box, Point, evaluate_by_scalars
from jaxalt.engine.special import LOG_ZERO
from jaxalt.model.exposure import log_exposure
from jaxalt.model.likelihood import Sample, row_log_likelihoods
from jaxalt.model.model import Model
from jaxalt.support.errors import InputError

Bounds = Mapping[str, tuple[float | None, float | None]]
_COEFFICIENT_HORIZON, _SHAPE_HORIZON = 1e5, 200.0


class Limits(NamedTuple):
    """Bounds on the free vector. A fixed parameter has equal ones."""

    lower: np.ndarray
    upper: np.ndarray


def parameter_limits(model: Model, fixed: Mapping[str, float], bounds: Bounds) -> Limits:
    lower, upper = (np.full(len(model.parameter_names), end) for end in (-np.inf, np.inf))
    for name, ends in bounds.items():
        index = model._index(name)
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f'The bound on "{name}" must be a pair (low, high), with None for an open end.')
        low, high = ends
        if low is not None and low != -np.inf and not (model._positive[index] and low == 0):
            lower[index] = model._free_value(name, low)
        if high is not None and high != np.inf:
            upper[index] = model._free_value(name, high)
        if lower[index] >= upper[index]:
            raise InputError(f'The bound on "{name}" runs from {low} to {high}. Put the low end first, or fix it.')
    for name, value in fixed.items():
        if name in bounds:
            raise InputError(f'"{name}" is both fixed and bounded. Keep one of the two.')
        lower[model._index(name)] = upper[model._index(name)] = model._free_value(name, value)
    return Limits(lower, upper)


class Coordinates(NamedTuple):
    """free = matrix @ position, and position = inverse @ free. `centring` @ position is log life at mid stress, where
    the terms are `centres`, and then the coefficients and log shapes."""

    matrix: Array
    inverse: Array
    lower: Array
    upper: Array
    centres: Array
    centring: Array

    def free(self, position: Array) -> Array:
        return times(self.matrix, position)

    def likelihood(self, model: Model, sample: Sample) -> Callable[[Array], Point]:
        """The log-likelihood at a position, with two derivatives. Centred terms keep the Hessian's digits."""
        centred = sample.centred(self.centres)

        def height(standard: Any) -> Array:
            return row_log_likelihoods(model.life, *model._parts(standard), centred).sum()

        return partial(evaluate_by_scalars, height, self.centring)


def term_ranges(sample: Sample) -> tuple[Array, Array, Array]:
    """The middle and half the range of each term, over the stresses that some unit reached, and whether it varied.
    If it did not, its size stands in for the range."""
    centres, halves, varied = [], [], []
    piece, segments = sample.upper.piece, sample.segments
    for index, term in enumerate(piece.terms):
        low, high = term.min(), term.max()
        if segments is not None and sample.upper.slot is not None:
            width = segments.log_duration.shape[1] + 1
            histories, slot = len(segments.log_duration), sample.upper.slot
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


def coordinates_of(model: Model, sample: Sample, limits: Limits) -> Coordinates:
    centres, halves, _ = term_ranges(sample)
    size, shapes = len(model.parameter_names), len(model.life.shapes)
    scales = jnp.concatenate([jnp.ones(1), halves, jnp.ones(shapes)])
    shifts = np.eye(size)[0][:, None] * jnp.concatenate([jnp.zeros(1), centres, jnp.zeros(shapes)])[None]
    matrix, inverse = (np.eye(size) - shifts) / scales[None], np.eye(size) * scales[None] + shifts
    if model._mixing is not None:
        matrix, inverse = product(np.linalg.inv(model._mixing), matrix), product(inverse, model._mixing)
    # A bound is a box only on a parameter that is an axis. If one is not, every parameter becomes its own axis.
    limited = jnp.isfinite(limits.lower) | jnp.isfinite(limits.upper)
    askew = (limited[:, None] & ~np.eye(size, dtype=bool) & (matrix != 0)).any()
    lengths = jnp.sqrt((matrix**2).sum(axis=1))
    centring = jnp.where(askew, inverse * lengths[None], np.eye(size)) / scales[:, None]
    matrix = jnp.where(askew, np.eye(size) * lengths[None], matrix)
    inverse = jnp.where(askew, np.eye(size) / lengths[None], inverse)
    ends = jnp.stack([limits.lower, limits.upper]) / jnp.where(limited, jnp.diagonal(matrix), 1.0)[None]
    return Coordinates(matrix, inverse, ends.min(axis=0), ends.max(axis=0), centres, centring)


def _regress(sample: Sample, constant: bool) -> tuple[Array, Array]:
    """Coefficients by least squares on log time, and the spread of the failures about them."""
    rows, piece = sample.rows, sample.upper.piece
    log_time = piece.log_duration if sample.segments is None else jnp.log(rows.time)
    weights = jnp.where(log_time > LOG_ZERO / 2, rows.units, 0.0)
    weights /= weights.sum()
    response = jnp.where(weights > 0, log_time - piece.offset, 0.0)
    level = (weights * response).sum()
    residual, slopes = response - level, jnp.zeros(len(piece.terms))
    if piece.terms:
        terms = jnp.stack(piece.terms)
        means = (terms * weights[None]).sum(axis=1)
        # Under a profile, a late failure goes with a high stress, so a regression would mislead.
        if constant:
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


def box_about(model: Model, coordinates: Coordinates, origin: Array) -> Box:
    is_shape = np.arange(len(origin)) >= model._coefficient_count
    horizon = jnp.array(np.where(is_shape, _SHAPE_HORIZON, _COEFFICIENT_HORIZON))
    # An estimate on a bound comes back from the free vector a rounding error away from it.
    for end in (coordinates.lower, coordinates.upper):
        origin = jnp.where(jnp.abs(origin - end) < 1e-13 * jnp.abs(origin), end, origin)
    return Box(coordinates.lower, coordinates.upper, origin, horizon)


def start_box(model: Model, sample: Sample, coordinates: Coordinates) -> tuple[Box, Array]:
    """The box, whose origin is the start, and a cautious position to fall back on."""
    constant = sample.segments is None and all(part is None for part in sample.upper.piece[3:])
    coefficients, spread = _regress(sample, constant)
    is_shape = np.arange(len(model.parameter_names)) >= model._coefficient_count

    def position_of(shapes: tuple[Array | float, ...]) -> Array:
        linked = [jnp.log(s) if log else s for s, log in zip(shapes, model._positive_shapes, strict=True)]
        standard = jnp.concatenate([coefficients, jnp.array(linked, float)])
        free = standard if model._mixing is None else times(jnp.array(np.linalg.inv(model._mixing)), standard)
        return times(coordinates.inverse, free)

    wanted = position_of(model.life.start(spread))
    position = jnp.clip(wanted, coordinates.lower, coordinates.upper)
    # Shift life as a whole, to where a Weibull with the same upper tail expects as many failures as there were.
    coefficients, shapes = model._split(coordinates.free(position))
    z, rows = log_exposure(coefficients, sample.segments, sample.upper), sample.rows
    typical, late = model.life.log_exposure_at(jnp.array([1.0, 5.0]), *shapes)
    slope = np.log(5.0) / (late - typical)
    log_expected = jax.nn.logsumexp(slope * (z - typical), where=rows.units > 0, b=rows.units)
    shift = (log_expected - jnp.log(jnp.maximum(rows.failures.sum(), 0.5))) / slope
    movable = jnp.where((position == wanted) & (coordinates.lower < coordinates.upper), coordinates.centring[0], 0.0)
    way = movable / jnp.maximum((movable**2).sum(), 1e-300)
    # With the intercept held, the slopes must do the shifting, and tilt life too. Weigh the one against the other.
    tilt = (times(coordinates.centring, way)[1:] ** 2).sum()
    way /= 1 + tilt
    shifted = jnp.clip(
        position + way * jnp.where(jnp.isfinite(shift), shift, 0.0), coordinates.lower, coordinates.upper
    )
    # A ramp from zero rules out slopes below -1, which a tilt may have reached.
    cautious = shifted + way if sample.upper.piece.from_zero is None else jnp.where(tilt > 0, position, shifted + way)
    typical_shapes = position_of(tuple(model.life.shapes.values()))
    retreat = jnp.clip(jnp.where(is_shape, typical_shapes, cautious), coordinates.lower, coordinates.upper)
    return box_about(model, coordinates, shifted), retreat
