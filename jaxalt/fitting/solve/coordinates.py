"""Unit-free coordinates for the solver, and a start taken from the data.

`free` is the vector of parameters on their link scales. A position is the model's centred parameters times their
spreads, so neither the unit of time nor that of a stress changes the solver's path. A parameter with a ceiling is
opened out there, so that no step can pass it.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.engine.interpreter.marks import traced_for_numpy, traced_once
from jaxalt.engine.numerics.algebra import diagonal, times
from jaxalt.engine.numerics.special import log_expm1, softplus
from jaxalt.engine.optimise.newton import Box, Point, evaluate, evaluate_by_scalars
from jaxalt.model.contract import BoundModel, Scaling
from jaxalt.model.samples import Sample
from jaxalt.support.errors import InputError

Bounds = Mapping[str, tuple[float | None, float | None]]

# A coordinate that moves this far from its start has diverged. A shape's is a log, so it cannot go as far.
_COEFFICIENT_HORIZON = 1e5
_SHAPE_HORIZON = 200.0
# The position at which a parameter is within exp(-EDGE) of its ceiling, and has no digits left to come closer.
EDGE = 25.0
# The relative error of a round trip between a position and the free vector.
_ROUNDING = 1e-13
# These keep logs and divisions finite.
_TINY = 1e-300
_HUGE = 1e300


class Limits(NamedTuple):
    """Bounds on the free vector. A fixed parameter has equal ones."""

    lower: Float[np.ndarray, "parameters"]
    upper: Float[np.ndarray, "parameters"]


def parameter_limits(model: BoundModel, fixed: Mapping[str, float], bounds: Bounds) -> Limits:
    """From the model's floors, and the user's values and bounds on the parameters' own scales."""
    parameters = model.parameters
    lower = np.array([np.log(parameter.floor) if parameter.floor else -np.inf for parameter in parameters])
    upper = np.full(len(lower), np.inf)
    for name, ends in bounds.items():
        index = parameters.index(name)
        if not isinstance(ends, tuple | list) or len(ends) != 2:
            raise InputError(f'The bound on "{name}" must be a pair (low, high), with None for an open end.')
        low, high = ends
        full_range = parameters[name].range
        if low is not None and low not in (-np.inf, full_range.lower):
            lower[index] = parameters.free_value(name, low)
        if high is not None and high not in (np.inf, full_range.upper):
            upper[index] = parameters.free_value(name, high)
        if lower[index] >= upper[index]:
            raise InputError(f'The bound on "{name}" runs from {low} to {high}. Put the low end first, or fix it.')
    for name, value in fixed.items():
        if name in bounds:
            raise InputError(f'"{name}" is both fixed and bounded. Keep one of the two.')
        free_value = parameters.free_value(name, value)
        index = parameters.index(name)
        lower[index] = free_value
        upper[index] = free_value
    return Limits(lower=lower, upper=upper)


def _with_entry(vector: Float[Array, "n"], index: int, value: Float[Array, ""]) -> Float[Array, "n"]:
    return jnp.where(np.arange(len(vector)) == index, value, vector)


def _closed(opened: Float[Array, ""], ceiling: Float[Array, ""]) -> Float[Array, ""]:
    """From the whole line to below the ceiling."""
    return ceiling - softplus(-opened)


def _opened(closed: Float[Array, ""], ceiling: Float[Array, ""]) -> Float[Array, ""]:
    """The inverse of `_closed`."""
    return -log_expm1(jnp.clip(ceiling - closed, _TINY, _HUGE))


class Coordinates(NamedTuple):
    """free = matrix @ position, then closed at the `ceilings`, then with the model's offset where `sheared`."""

    scaling: Scaling
    matrix: Float[Array, "parameters parameters"]
    inverse: Float[Array, "parameters parameters"]
    lower: Float[Array, "parameters"]
    upper: Float[Array, "parameters"]
    """With `lower`, the bounds on the position."""
    to_centred: Float[Array, "parameters parameters"]
    """This times the position gives the centred parameters."""
    ceilings: dict[int, Float[Array, ""]]
    """By the index of the parameter."""
    sheared: Bool[Array, "parameters"]
    limits: Limits

    @property
    def linear(self) -> bool:
        return not self.ceilings and self.scaling.offset is None

    def _shear(self, free: Float[Array, "parameters"], sign: int) -> Float[Array, "parameters"]:
        if self.scaling.offset is None:
            return free
        return free + jnp.where(self.sheared, sign * self.scaling.offset(free), 0.0)

    def free(self, position: Float[Array, "parameters"]) -> Float[Array, "parameters"]:
        free = times(self.matrix, position)
        for index, ceiling in self.ceilings.items():
            free = _with_entry(free, index, _closed(free[index], ceiling))
        return self._shear(free, 1)

    def position(self, free: Float[Array, "parameters"]) -> Float[Array, "parameters"]:
        free = self._shear(free, -1)
        for index, ceiling in self.ceilings.items():
            free = _with_entry(free, index, _opened(free[index], ceiling))
        return times(self.inverse, free)

    def jacobians(
        self, position: Float[Array, "parameters"]
    ) -> tuple[Float[Array, "parameters parameters"], Float[Array, "parameters parameters"]]:
        """Of `free`, and its inverse."""
        if self.linear:
            return self.matrix, self.inverse
        return jax.jacfwd(self.free)(position), jax.jacfwd(self.position)(self.free(position))

    def log_jacobian(self, position: Float[Array, "parameters"]) -> Float[Array, ""] | float:
        """Up to a constant."""
        return -sum((softplus(position[index]) for index in self.ceilings), 0.0)

    def likelihood(self, model: BoundModel, sample: Sample) -> Callable[[Array], Point]:
        """The log-likelihood at a position, with two derivatives."""
        if traced_for_numpy():
            return partial(_shared_likelihood, model, sample, self.limits)
        return partial(_likelihood_at, self, model, sample)


def _likelihood_at(
    coordinates: Coordinates, model: BoundModel, sample: Sample, position: Float[Array, "parameters"]
) -> Point:
    if coordinates.scaling.log_likelihood is not None:
        return evaluate_by_scalars(coordinates.scaling.log_likelihood, coordinates.to_centred, position)
    return evaluate(lambda at: model.log_likelihood(coordinates.free(at), sample), position)


@traced_once
def _shared_likelihood(
    model: BoundModel, sample: Sample, limits: Limits, position: Float[Array, "parameters"]
) -> Point:
    """Coordinates hold functions, so they are made again. The interpreter sees that it has their arrays already."""
    return _likelihood_at(coordinates_of(model, sample, limits), model, sample, position)


def _with_ceiling(coordinates: Coordinates, index: int, ceiling: Float[Array, ""]) -> Coordinates:
    """That parameter's axis and its bounds, opened out at the ceiling."""
    low = coordinates.lower[index]
    high = coordinates.upper[index]
    # A value that the user holds past the ceiling stays there, and has no likelihood.
    ceiling = jnp.where(low < ceiling, ceiling, low + 1)
    opened_low = jnp.where(low > -jnp.inf, _opened(low, ceiling), low)
    lower = _with_entry(coordinates.lower, index, opened_low)
    opened_high = jnp.where(high < ceiling, _opened(high, ceiling), jnp.maximum(EDGE, lower[index]))
    upper = _with_entry(coordinates.upper, index, opened_high)
    return coordinates._replace(lower=lower, upper=upper, ceilings=coordinates.ceilings | {index: ceiling})


def coordinates_of(model: BoundModel, sample: Sample, limits: Limits) -> Coordinates:
    scaling = model.scaling(sample)
    size = len(model.parameters)
    identity = np.eye(size)
    matrix = scaling.uncentring / scaling.spreads[None]
    inverse = scaling.centring * scaling.spreads[:, None]

    # A bound is a box only on a parameter that is an axis. If one is not, every parameter becomes its own axis.
    is_limited = jnp.isfinite(limits.lower) | jnp.isfinite(limits.upper)
    off_diagonal = ~np.eye(size, dtype=bool)
    needs_own_axes = (is_limited[:, None] & off_diagonal & (matrix != 0)).any()
    lengths = jnp.sqrt((matrix**2).sum(axis=1))
    to_centred = jnp.where(needs_own_axes, inverse * lengths[None], identity) / scaling.spreads[:, None]
    matrix = jnp.where(needs_own_axes, identity * lengths[None], matrix)
    inverse = jnp.where(needs_own_axes, identity / lengths[None], inverse)

    free_per_position = jnp.where(is_limited, diagonal(matrix), 1.0)
    ends = jnp.stack([limits.lower, limits.upper]) / free_per_position[None]
    coordinates = Coordinates(
        scaling=scaling,
        matrix=matrix,
        inverse=inverse,
        lower=ends.min(axis=0),
        upper=ends.max(axis=0),
        to_centred=to_centred,
        ceilings={},
        sheared=~is_limited,
        limits=limits,
    )
    for index, ceiling in scaling.ceilings.items():
        coordinates = _with_ceiling(coordinates, index, ceiling)
    return coordinates


def box_about(model: BoundModel, coordinates: Coordinates, origin: Float[Array, "parameters"]) -> Box:
    horizon = jnp.array(np.where(model.parameters.is_shape, _SHAPE_HORIZON, _COEFFICIENT_HORIZON))
    # An estimate on a bound comes back from the free vector a rounding error away from it.
    for end in (coordinates.lower, coordinates.upper):
        on_bound = jnp.abs(origin - end) < _ROUNDING * jnp.abs(origin)
        origin = jnp.where(on_bound, end, origin)
    return Box(lower=coordinates.lower, upper=coordinates.upper, origin=origin, horizon=horizon)


def start_box(
    model: BoundModel, sample: Sample, coordinates: Coordinates, attempt: Int[Array, ""] | int = 0
) -> tuple[Box, Float[Array, "parameters"]]:
    """The box, whose origin is the start, and a conservative position to fall back on."""
    lower = coordinates.lower
    upper = coordinates.upper
    start = model.start(sample, attempt)
    wanted = coordinates.position(start.free)
    position = jnp.clip(wanted, lower, upper)

    # Shift life as a whole, to where the model expects as many failures as there were.
    shift = start.shift(coordinates.free(position))
    shift = jnp.where(jnp.isfinite(shift), shift, 0.0)
    is_movable = (position == wanted) & (lower < upper)
    intercept_gradient = jnp.where(is_movable, coordinates.to_centred[0], 0.0)
    unit_shift = intercept_gradient / jnp.maximum((intercept_gradient**2).sum(), _TINY)
    # With the intercept held, the slopes must do the shifting, and tilt life too. Weigh the one against the other.
    tilt = (times(coordinates.to_centred, unit_shift)[1:] ** 2).sum()
    unit_shift /= 1 + tilt
    shifted = jnp.clip(position + unit_shift * shift, lower, upper)

    conservative = shifted + unit_shift
    if not start.may_tilt:
        conservative = jnp.where(tilt > 0, position, conservative)
    retreat = jnp.where(model.parameters.is_shape, coordinates.position(start.typical), conservative)
    return box_about(model, coordinates, shifted), jnp.clip(retreat, lower, upper)
