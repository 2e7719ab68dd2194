"""Degradation paths, transforms and processes. A path's mean is start + way * size * rise(log exposure)."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.engine.numerics.special import (
    LOG_SQRT_2PI,
    log_complement,
    log_gamma_tails,
    log_normal_cdf,
    log_sum,
    safe_log,
)
from jaxalt.engine.optimise.roots import increasing_root

Values = Mapping[str, Array]
LONGEST = 700.0


class Path(NamedTuple):
    """`shapes` pairs each parameter's name with a first guess. The `size` is the parameter of that name, or else 1.
    `reaches` inverts `rise` for a rise above 0, and gives LONGEST for one that never comes."""

    name: str
    shapes: tuple[tuple[str, float], ...]
    size: str
    rise: Callable[[Array, Values], Array]
    reaches: Callable[[Array, Values], Array]


def _power(z: Array, p: Values) -> Array:
    return jnp.exp(p["power"] * z)


def _power_reaches(rise: Array, p: Values) -> Array:
    return jnp.log(rise) / p["power"]


def _saturating(z: Array, p: Values) -> Array:
    return -jnp.expm1(-jnp.exp(jnp.minimum(z, 6.0)))


def _saturating_reaches(rise: Array, p: Values) -> Array:
    return jnp.where(rise < 1, jnp.log(-jnp.log1p(-jnp.where(rise < 1, rise, 0.5))), LONGEST)


def _sigmoid(z: Array, p: Values) -> Array:
    return jax.nn.sigmoid(p["power"] * z)


def _sigmoid_reaches(rise: Array, p: Values) -> Array:
    inside = jnp.where(rise < 1, rise, 0.5)
    return jnp.where(rise < 1, jnp.log(inside / (1 - inside)) / p["power"], LONGEST)


PATHS = {
    "power": Path("power", (("power", 0.8),), "", _power, _power_reaches),
    "saturating": Path("saturating", (("span", 1.0),), "span", _saturating, _saturating_reaches),
    "sigmoid": Path("sigmoid", (("power", 1.0),), "start", _sigmoid, _sigmoid_reaches),
}


@dataclass(frozen=True)
class _OwnRise:
    function: Callable[[Array, Values], Array]

    def __call__(self, z: Array, p: Values) -> Array:
        return self.function(jnp.exp(z), p)


@dataclass(frozen=True)
class _OwnInverse:
    rise: _OwnRise

    def __call__(self, rise: Array, p: Values) -> Array:
        never = lax.stop_gradient(self.rise(jnp.full_like(rise, 60.0), p)) <= rise

        def excess(z: Array) -> Array:
            return jnp.where(never, z, safe_log(self.rise(z, p)) - jnp.log(rise))

        return jnp.where(never, LONGEST, increasing_root(excess, jnp.zeros_like(rise), -LONGEST, 60.0))


def own_path(function: Callable[[Array, Values], Array], shapes: Mapping[str, float]) -> Path:
    rise = _OwnRise(function)
    return Path(getattr(function, "__name__", "own"), tuple(shapes.items()), "", rise, _OwnInverse(rise))


@np.errstate(invalid="ignore", divide="ignore")
def on_scale(kind: str | None, values: np.ndarray) -> np.ndarray:
    """The transform, on the host."""
    return np.log(values) if kind == "log" else np.sqrt(values) if kind == "sqrt" else values


def off_scale(kind: str | None, values: np.ndarray) -> np.ndarray:
    return np.exp(values) if kind == "log" else values**2 if kind == "sqrt" else values


def transformed(kind: str | None, value: Array) -> tuple[Array, Array]:
    """With the log of the transform's slope."""
    if kind == "log":
        return jnp.log(value), -jnp.log(value)
    return (jnp.sqrt(value), -jnp.log(2 * jnp.sqrt(value))) if kind == "sqrt" else (value, jnp.zeros_like(value))


def untransformed(kind: str | None, value: Array) -> Array:
    return jnp.exp(value) if kind == "log" else value**2 if kind == "sqrt" else value


def log_increment_density(process: str, step: Array, mean: Array, sigma: Array) -> Array:
    """Of a step whose variance is sigma^2 times its mean."""
    if process == "gamma":
        shape, scaled = mean / sigma**2, step / sigma**2
        return shape * jnp.log(scaled) - scaled - lax.lgamma(shape) - jnp.log(step)
    if process == "wiener":
        return -((step - mean) ** 2) / (2 * sigma**2 * mean) - jnp.log(sigma * jnp.sqrt(mean)) - LOG_SQRT_2PI
    return -((step - mean) ** 2) / (2 * sigma**2 * step) + jnp.log(mean / sigma / step**1.5) - LOG_SQRT_2PI


def log_passage_chances(process: str, distance: Array, mean: Array, sigma: Array) -> tuple[Array, Array]:
    """The log chances that a process whose mean has risen so far has crossed the distance, and that it has not."""
    if process == "gamma":
        return log_gamma_tails(mean / sigma**2, jnp.log(distance / sigma**2))[::-1]
    # The inverse Gaussian process is the Wiener's times of first passage, so the two have one formula.
    level, clock = (distance, mean) if process == "wiener" else (mean, distance)
    spread = sigma * jnp.sqrt(clock)
    mirrored = 2 * level / sigma**2 + log_normal_cdf(-(clock + level) / spread)
    short = log_normal_cdf((level - clock) / spread)
    chances = log_sum(log_normal_cdf((clock - level) / spread), mirrored), short + log_complement(mirrored - short)
    return chances if process == "wiener" else chances[::-1]


def draw_increments(process: str, mean: Array, sigma: Array, key: Array) -> Array:
    if process == "gamma":
        return sigma**2 * jax.random.gamma(key, mean / sigma**2)
    if process == "wiener":
        return mean + sigma * jnp.sqrt(mean) * jax.random.normal(key, mean.shape)
    return (mean / sigma) ** 2 * jax.random.wald(key, sigma**2 / mean)
