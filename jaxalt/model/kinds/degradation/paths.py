"""Degradation paths, transforms and processes. A path's mean is start + sign * size * rise(log exposure)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxalt.engine.numerics.special import (
    LOG_SQRT_2PI,
    log1p_ratio,
    log_complement,
    log_exprel,
    log_gamma_tails,
    log_normal_cdf,
    log_sum,
    safe_log,
)
from jaxalt.engine.optimise.roots import increasing_root

Values = Mapping[str, Array]
"""The parameters of a path and its scatter, by name and on their natural scales."""

Points: TypeAlias = Float[Array, "*points"]
"""A value for each of any array of exposures or readings."""

PERCENT = 100.0
LOG_RATIO = "log of the ratio to the start"
"""The log transform, for readings that are changes in percent."""

# A log exposure that stands for never, while its negative stands for none. The exponential of either is still a double.
LONGEST = 700.0
# At this log exposure a saturating path is 1 to the last digit, and its derivatives are still finite.
_SATURATED = 6.0
# Past this log exposure, a reaction's derivatives would overflow.
_LONGEST_REACTION = 100.0
# Below order 1, nothing is left once (order - 1) times the exposure is -1.
_USED_UP = -1 + 1e-14
# What a user's path has not reached by this log exposure, it never reaches.
_LONGEST_FOR_USERS = 60.0


class Passage(NamedTuple):
    """The log chances that a unit has crossed its limit, and that it is still short of it."""

    crossed: Points
    short: Points


class Path(NamedTuple):
    """`shapes` pairs each parameter's name with a first guess. The `size` is the parameter of that name, or else 1.
    `reaches` inverts `rise` for a rise above 0, and gives LONGEST for one that never comes. Shapes are
    positive unless they are `signed`."""

    name: str
    shapes: tuple[tuple[str, float], ...]
    size: str
    rise: Callable[[Array, Values], Array]
    reaches: Callable[[Array, Values], Array]
    signed: tuple[str, ...] = ()


def _power(z: Points, values: Values) -> Points:
    return jnp.exp(values["power"] * z)


def _power_reaches(rise: Points, values: Values) -> Points:
    return jnp.log(rise) / values["power"]


def _saturating(z: Points, values: Values) -> Points:
    return -jnp.expm1(-jnp.exp(jnp.minimum(z, _SATURATED)))


def _saturating_reaches(rise: Points, values: Values) -> Points:
    safe_rise = jnp.where(rise < 1, rise, 0.5)
    return jnp.where(rise < 1, jnp.log(-jnp.log1p(-safe_rise)), LONGEST)


def _sigmoid(z: Points, values: Values) -> Points:
    return jax.nn.sigmoid(values["power"] * z)


def _sigmoid_reaches(rise: Points, values: Values) -> Points:
    safe_rise = jnp.where(rise < 1, rise, 0.5)
    return jnp.where(rise < 1, jnp.log(safe_rise / (1 - safe_rise)) / values["power"], LONGEST)


def _kinetic(z: Points, values: Values) -> Points:
    """1 - (1 + (order - 1) e)^(1 / (1 - order)), written so as to be smooth through order 1."""
    exposure = jnp.exp(jnp.minimum(z, _LONGEST_REACTION))
    growth = (values["order"] - 1) * exposure
    is_used_up = growth <= _USED_UP
    log_share_left = -exposure * log1p_ratio(jnp.where(is_used_up, 0.0, growth))
    return jnp.where(is_used_up, 1.0, -jnp.expm1(log_share_left))


def _kinetic_reaches(rise: Points, values: Values) -> Points:
    log_loss = -jnp.log1p(-jnp.where(rise < 1, rise, 0.5))
    return jnp.where(rise < 1, jnp.log(log_loss) + log_exprel((values["order"] - 1) * log_loss), LONGEST)


PATHS = {
    "power": Path("power", shapes=(("power", 0.8),), size="", rise=_power, reaches=_power_reaches),
    "saturating": Path(
        "saturating", shapes=(("span", 1.0),), size="span", rise=_saturating, reaches=_saturating_reaches
    ),
    "sigmoid": Path("sigmoid", shapes=(("power", 1.0),), size="start", rise=_sigmoid, reaches=_sigmoid_reaches),
    "kinetic": Path(
        "kinetic", shapes=(("order", 1.0),), size="start", rise=_kinetic, reaches=_kinetic_reaches, signed=("order",)
    ),
}


@dataclass(frozen=True)
class _UserRise:
    """A class and not a closure, so that two models with one function are equal and share their programs."""

    function: Callable[[Array, Values], Array]

    def __call__(self, z: Points, values: Values) -> Points:
        return self.function(jnp.exp(z), values)


@dataclass(frozen=True)
class _UserInverse:
    rise: _UserRise

    def __call__(self, rise: Points, values: Values) -> Points:
        greatest_rise = lax.stop_gradient(self.rise(jnp.full_like(rise, _LONGEST_FOR_USERS), values))
        never = greatest_rise <= rise

        def excess(z: Points) -> Points:
            return jnp.where(never, z, safe_log(self.rise(z, values)) - jnp.log(rise))

        root = increasing_root(excess, jnp.zeros_like(rise), -LONGEST, _LONGEST_FOR_USERS)
        return jnp.where(never, LONGEST, root)


def own_path(function: Callable[[Array, Values], Array], shapes: Mapping[str, float]) -> Path:
    """From the user's function of the exposure, and a first guess for each of its parameters."""
    rise = _UserRise(function)
    name = getattr(function, "__name__", "own")
    return Path(name, shapes=tuple(shapes.items()), size="", rise=rise, reaches=_UserInverse(rise))


@np.errstate(invalid="ignore", divide="ignore")
def on_scale(kind: str | None, values: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points"]:
    """The transform, on the host."""
    if kind == "log":
        return np.log(values)
    if kind == LOG_RATIO:
        return np.log1p(values / PERCENT)
    if kind == "sqrt":
        return np.sqrt(values)
    return values


def off_scale(kind: str | None, values: Float[np.ndarray, "*points"]) -> Float[np.ndarray, "*points"]:
    """The inverse transform, on the host."""
    if kind == "log":
        return np.exp(values)
    if kind == LOG_RATIO:
        return PERCENT * np.expm1(values)
    if kind == "sqrt":
        return values**2
    return values


def transformed(kind: str | None, value: Points) -> tuple[Points, Points]:
    """With the log of the transform's slope."""
    if kind == "log":
        return jnp.log(value), -jnp.log(value)
    if kind == LOG_RATIO:
        return jnp.log1p(value / PERCENT), -jnp.log(PERCENT + value)
    if kind == "sqrt":
        return jnp.sqrt(value), -jnp.log(2 * jnp.sqrt(value))
    return value, jnp.zeros_like(value)


def untransformed(kind: str | None, value: Points) -> Points:
    if kind == "log":
        return jnp.exp(value)
    if kind == LOG_RATIO:
        return PERCENT * jnp.expm1(value)
    if kind == "sqrt":
        return value**2
    return value


def log_increment_density(process: str, step: Points, mean: Points, sigma: Float[Array, ""]) -> Points:
    """Of a step whose variance is sigma^2 times its mean."""
    if process == "gamma":
        shape = mean / sigma**2
        scaled = step / sigma**2
        return shape * jnp.log(scaled) - scaled - lax.lgamma(shape) - jnp.log(step)
    if process == "wiener":
        return -((step - mean) ** 2) / (2 * sigma**2 * mean) - jnp.log(sigma * jnp.sqrt(mean)) - LOG_SQRT_2PI
    return -((step - mean) ** 2) / (2 * sigma**2 * step) + jnp.log(mean / sigma / step**1.5) - LOG_SQRT_2PI


def _wiener_passage(distance: Points, mean: Points, sigma: Float[Array, ""]) -> Passage:
    spread = sigma * jnp.sqrt(mean)
    # By reflection: the paths that have crossed and come back.
    log_returned = 2 * distance / sigma**2 + log_normal_cdf(-(mean + distance) / spread)
    log_below = log_normal_cdf((distance - mean) / spread)
    log_above = log_normal_cdf((mean - distance) / spread)
    return Passage(crossed=log_sum(log_above, log_returned), short=log_below + log_complement(log_returned - log_below))


def log_passage_chances(process: str, distance: Points, mean: Points, sigma: Float[Array, ""]) -> Passage:
    """For a process whose mean has risen so far, and a limit at this distance from its start."""
    if process == "gamma":
        log_below, log_above = log_gamma_tails(mean / sigma**2, jnp.log(distance / sigma**2))
        return Passage(crossed=log_above, short=log_below)
    if process == "wiener":
        return _wiener_passage(distance, mean, sigma)
    # The inverse Gaussian process is the Wiener's times of first passage, so distance and mean change places.
    wiener = _wiener_passage(distance=mean, mean=distance, sigma=sigma)
    return Passage(crossed=wiener.short, short=wiener.crossed)


def draw_increments(process: str, mean: Points, sigma: Float[Array, ""], key: Array) -> Points:
    if process == "gamma":
        return sigma**2 * jax.random.gamma(key, mean / sigma**2)
    if process == "wiener":
        return mean + sigma * jnp.sqrt(mean) * jax.random.normal(key, mean.shape)
    return (mean / sigma) ** 2 * jax.random.wald(key, sigma**2 / mean)
