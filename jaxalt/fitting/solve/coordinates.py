"""Unit-free coordinates for the solver, and a start taken from the data.

A position is the model's centred parameters times their spreads, so neither the unit of time nor that of a stress
changes the solver's path. A parameter with a ceiling is opened out there, so that no step can pass it.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.numerics.algebra import times
from jaxalt.engine.numerics.special import log_expm1, softplus
from jaxalt.engine.optimise.newton import Box, Point, evaluate, evaluate_by_scalars
from jaxalt.model.contract import BoundModel, Sample, Scaling
from jaxalt.support.errors import InputError

Bounds = Mapping[str, tuple[float | None, float | None]]
_COEFFICIENT_HORIZON, _SHAPE_HORIZON = 1e5, 200.0
# The position at which a parameter is within exp(-EDGE) of its ceiling, and has no digits left to come closer.
EDGE = 25.0


class Limits(NamedTuple):
    """Bounds on the free vector. A fixed parameter has equal ones."""

    lower: np.ndarray
    upper: np.ndarray


def parameter_limits(model: BoundModel, fixed: Mapping[str, float], bounds: Bounds) -> Limits:
    lower = np.array([np.log(each.floor) if each.floor else -np.inf for each in model.parameters])
    upper = np.full(len(lower), np.inf)
    for name, ends in bounds.items():
        index = model.parameters.index(name)
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f'The bound on "{name}" must be a pair (low, high), with None for an open end.')
        (low, high), scale = ends, model.parameters[name].range
        if low is not None and low != -np.inf and low != scale.lower:
            lower[index] = model.parameters.free_value(name, low)
        if high is not None and high not in (np.inf, scale.upper):
            upper[index] = model.parameters.free_value(name, high)
        if lower[index] >= upper[index]:
            raise InputError(f'The bound on "{name}" runs from {low} to {high}. Put the low end first, or fix it.')
    for name, value in fixed.items():
        if name in bounds:
            raise InputError(f'"{name}" is both fixed and bounded. Keep one of the two.')
        lower[model.parameters.index(name)] = upper[model.parameters.index(name)] = model.parameters.free_value(
            name, value
        )
    return Limits(lower, upper)


def _with(vector: Array, index: int, value: Array) -> Array:
    return jnp.where(np.arange(len(vector)) == index, value, vector)


def _opened(free: Array, ceiling: Array) -> Array:
    return -log_expm1(jnp.clip(ceiling - free, 1e-300, 1e300))


class Coordinates(NamedTuple):
    """free = matrix @ position, then closed at the `ceilings`, then with the model's offset where `sheared`.
    `to_centred` @ position gives the centred parameters."""

    scaling: Scaling
    matrix: Array
    inverse: Array
    lower: Array
    upper: Array
    to_centred: Array
    ceilings: dict[int, Array]
    sheared: Array

    @property
    def linear(self) -> bool:
        return not self.ceilings and self.scaling.offset is None

    def _shear(self, free: Array, sign: int) -> Array:
        if self.scaling.offset is None:
            return free
        return free + jnp.where(self.sheared, sign * self.scaling.offset(free), 0.0)

    def free(self, position: Array) -> Array:
        free = times(self.matrix, position)
        for index, ceiling in self.ceilings.items():
            free = _with(free, index, ceiling - softplus(-free[index]))
        return self._shear(free, 1)

    def position(self, free: Array) -> Array:
        free = self._shear(free, -1)
        for index, ceiling in self.ceilings.items():
            free = _with(free, index, _opened(free[index], ceiling))
        return times(self.inverse, free)

    def jacobians(self, position: Array) -> tuple[Array, Array]:
        """Of `free`, and its inverse."""
        if self.linear:
            return self.matrix, self.inverse
        return jax.jacfwd(self.free)(position), jax.jacfwd(self.position)(self.free(position))

    def log_jacobian(self, position: Array) -> Array | float:
        """Up to a constant."""
        return -sum((softplus(position[index]) for index in self.ceilings), 0.0)

    def likelihood(self, model: BoundModel, sample: Sample) -> Callable[[Array], Point]:
        """The log-likelihood at a position, with two derivatives."""
        if self.scaling.log_likelihood is not None:
            return partial(evaluate_by_scalars, self.scaling.log_likelihood, self.to_centred)
        return partial(evaluate, lambda position: model.log_likelihood(self.free(position), sample))


def coordinates_of(model: BoundModel, sample: Sample, limits: Limits) -> Coordinates:
    scaling, size = model.scaling(sample), len(model.parameters)
    matrix, inverse = scaling.uncentring / scaling.spreads[None], scaling.centring * scaling.spreads[:, None]
    # A bound is a box only on a parameter that is an axis. If one is not, every parameter becomes its own axis.
    limited = jnp.isfinite(limits.lower) | jnp.isfinite(limits.upper)
    askew = (limited[:, None] & ~np.eye(size, dtype=bool) & (matrix != 0)).any()
    lengths = jnp.sqrt((matrix**2).sum(axis=1))
    to_centred = jnp.where(askew, inverse * lengths[None], np.eye(size)) / scaling.spreads[:, None]
    matrix = jnp.where(askew, np.eye(size) * lengths[None], matrix)
    inverse = jnp.where(askew, np.eye(size) / lengths[None], inverse)
    ends = jnp.stack([limits.lower, limits.upper]) / jnp.where(limited, jnp.diagonal(matrix), 1.0)[None]
    lower, upper, ceilings = ends.min(axis=0), ends.max(axis=0), {}
    for index, ceiling in scaling.ceilings.items():
        low, high = lower[index], upper[index]
        # A value that the user holds past the ceiling stays there, and has no likelihood.
        ceiling = ceilings[index] = jnp.where(low < ceiling, ceiling, low + 1)
        lower = _with(lower, index, jnp.where(low > -jnp.inf, _opened(low, ceiling), low))
        upper = _with(upper, index, jnp.where(high < ceiling, _opened(high, ceiling), jnp.maximum(EDGE, lower[index])))
    return Coordinates(scaling, matrix, inverse, lower, upper, to_centred, ceilings, ~limited)


def box_about(model: BoundModel, coordinates: Coordinates, origin: Array) -> Box:
    horizon = jnp.array(np.where(model.parameters.is_shape, _SHAPE_HORIZON, _COEFFICIENT_HORIZON))
    # An estimate on a bound comes back from the free vector a rounding error away from it.
    for end in (coordinates.lower, coordinates.upper):
        origin = jnp.where(jnp.abs(origin - end) < 1e-13 * jnp.abs(origin), end, origin)
    return Box(coordinates.lower, coordinates.upper, origin, horizon)


def start_box(
    model: BoundModel, sample: Sample, coordinates: Coordinates, attempt: Array | int = 0
) -> tuple[Box, Array]:
    """The box, whose origin is the start, and a cautious position to fall back on."""
    start, lower, upper = model.start(sample, attempt), coordinates.lower, coordinates.upper
    wanted = coordinates.position(start.free)
    position = jnp.clip(wanted, lower, upper)
    # Shift life as a whole, to where the model expects as many failures as there were.
    shift = start.shift(coordinates.free(position))
    movable = jnp.where((position == wanted) & (lower < upper), coordinates.to_centred[0], 0.0)
    way = movable / jnp.maximum((movable**2).sum(), 1e-300)
    # With the intercept held, the slopes must do the shifting, and tilt life too. Weigh the one against the other.
    tilt = (times(coordinates.to_centred, way)[1:] ** 2).sum()
    way /= 1 + tilt
    shifted = jnp.clip(position + way * jnp.where(jnp.isfinite(shift), shift, 0.0), lower, upper)
    cautious = shifted + way if start.may_tilt else jnp.where(tilt > 0, position, shifted + way)
    retreat = jnp.where(model.parameters.is_shape, coordinates.position(start.typical), cautious)
    return box_about(model, coordinates, shifted), jnp.clip(retreat, lower, upper)
