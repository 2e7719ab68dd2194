"""The generalised gamma in the form of Prentice (1974), which passes smoothly through the lognormal."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxalt.distributions.base import Life
from jaxalt.engine.numerics.special import LOG_SQRT_2PI, log_gamma_tails, log_normal_cdf

# mypy cannot tell that a class's own `shapes` fix how many arguments its methods get.
# mypy: disable-error-code="override"

# The first two terms of Temme's (1979) expansion of the incomplete gamma function, as series in eta.
_TEMME = (
    (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515, -571 / 261273600, -281 / 151559100),
    (-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860, -1 / 2488320, -2743 / 151559100),
)


def _series(x: Array, coefficients: Sequence[float]) -> Array:
    """As a loop, since with two derivatives these long series take a minute to compile unrolled."""
    return jnp.polyval(jnp.array(coefficients[::-1]), x, unroll=1)


def _curvature(y: Array) -> Array:
    """(exp(y) - 1 - y) / y^2."""
    near = jnp.abs(y) < 0.5
    small, far = jnp.where(near, y, 0.0), jnp.where(near, 1.0, y)
    series = _series(small, [1 / math.factorial(k) for k in range(2, 17)])
    return jnp.where(near, series, (jnp.exp(far) - 1 - far) / far**2)


def _stirling_error(q: Array) -> Array:
    """What Stirling's formula leaves of log Gamma(1 / q^2)."""
    near = jnp.abs(q) < 0.25
    small, a = jnp.where(near, q, 0.0) ** 2, jnp.where(near, 1.0, q) ** -2
    series = small * _series(small**2, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])
    return jnp.where(near, series, lax.lgamma(a) - (a - 0.5) * jnp.log(a) + a - LOG_SQRT_2PI)


def _log_upper_tail(w: Array, q: Array) -> Array:
    """Near the lognormal the incomplete gamma function loses its digits, and a series serves."""
    w, q = jnp.broadcast_arrays(w, q)
    near = (jnp.abs(q) < 0.03) & (jnp.abs(q * w) < 0.5)
    small, far = jnp.where(near, q, 0.0), jnp.where(near, 1.0, q)
    root = jnp.where(near, w, 0.0) * jnp.sqrt(2 * _curvature(small * w))
    term = small * (_series(small * root, _TEMME[0]) + small**2 * _series(small * root, _TEMME[1]))
    normal = log_normal_cdf(-root)
    series = normal + jnp.log1p(term * jnp.exp(jnp.minimum(-(root**2) / 2 - LOG_SQRT_2PI - normal, 300.0)))
    below, above = log_gamma_tails(far**-2, jnp.where(near, 0.0, q * w) - jnp.log(far**2))
    return jnp.where(near, series, jnp.where(far > 0, above, below))


class GeneralisedGamma(Life):
    """With w = log(e) / sigma, exp(lambda w) / lambda^2 has a gamma law of shape 1 / lambda^2.

    `lambda` is 1 for a Weibull, 0 for a lognormal, -1 for a Frechet, and sigma for a gamma.
    """

    name = "generalised-gamma"
    shapes: ClassVar = {"sigma": 1.0, "lambda": 0.5}
    signed = ("lambda",)

    def log_survival(self, z: Array, sigma: Array, q: Array) -> Array:
        return _log_upper_tail(z / sigma, q)

    def log_cdf(self, z: Array, sigma: Array, q: Array) -> Array:
        return _log_upper_tail(-z / sigma, -q)

    def log_density(self, z: Array, sigma: Array, q: Array) -> Array:
        return -((z / sigma) ** 2) * _curvature(q * z / sigma) - _stirling_error(q) - jnp.log(sigma) - LOG_SQRT_2PI

    def has_mean(self, sigma: Array, q: Array) -> Array:
        return sigma * q > -1

    def start(self, spread: Array) -> tuple[Array, float]:
        return spread, 0.5
