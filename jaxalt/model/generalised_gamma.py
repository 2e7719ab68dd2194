"""The generalised gamma in the form of Prentice (1974), which passes smoothly through the lognormal."""

import math
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax

from jaxalt.engine.special import LOG_SQRT_2PI, log_gamma_tails, log_mills, log_normal_cdf, polynomial
from jaxalt.model.life import Life

# mypy cannot tell that a class's own `shapes` fix how many arguments its methods get.
# mypy: disable-error-code="override"

# The first two terms of Temme's (1979) expansion of the incomplete gamma function, as series in eta.
_TEMME = (
    (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515, -571 / 261273600, -281 / 151559100),
    (-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860, -1 / 2488320, -2743 / 151559100),
)


def _curvature(y: Array) -> Array:
    """(exp(y) - 1 - y) / y^2."""
    near = jnp.abs(y) < 0.5
    small, far = jnp.where(near, y, 0.0), jnp.where(near, 1.0, y)
    series = polynomial(small, [1 / math.factorial(k) for k in range(2, 17)])
    return jnp.where(near, series, (jnp.exp(far) - 1 - far) / far**2)


def _stirling_error(q: Array) -> Array:
    """What Stirling's formula leaves of log Gamma(1 / q^2)."""
    near = jnp.abs(q) < 0.25
    small, a = jnp.where(near, q, 0.0) ** 2, jnp.where(near, 1.0, q) ** -2
    series = small * polynomial(small**2, [1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188])
    return jnp.where(near, series, lax.lgamma(a) - (a - 0.5) * jnp.log(a) + a - LOG_SQRT_2PI)


def _tails(w: Array, q: Array) -> tuple[Array, Array]:
    """log F and log (1 - F). Near the lognormal the incomplete gamma function loses its digits, and a series serves."""
    w, q = jnp.broadcast_arrays(w, q)
    near = (jnp.abs(q) < 0.03) & (jnp.abs(q * w) < 0.5)
    small, far = jnp.where(near, q, 0.0), jnp.where(near, 1.0, q)
    root = w * jnp.sqrt(2 * _curvature(small * w))
    term = small * (polynomial(small * root, _TEMME[0]) + small**2 * polynomial(small * root, _TEMME[1]))
    series = [
        log_normal_cdf(sign * root) + jnp.log1p(-sign * term * jnp.exp(-log_mills(-sign * root))) for sign in (1, -1)
    ]
    below, above = log_gamma_tails(far**-2, jnp.where(near, 0.0, q * w) - jnp.log(far**2))
    exact = jnp.where(far > 0, below, above), jnp.where(far > 0, above, below)
    return jnp.where(near, series[0], exact[0]), jnp.where(near, series[1], exact[1])


class GeneralisedGamma(Life):
    """With w = log(e) / sigma, exp(lambda w) / lambda^2 has a gamma law of shape 1 / lambda^2.

    `lambda` is 1 for a Weibull, 0 for a lognormal, -1 for a Frechet, and sigma for a gamma.
    """

    name = "generalised-gamma"
    shapes: ClassVar = {"sigma": 1.0, "lambda": 0.5}
    signed = ("lambda",)

    def log_survival(self, z: Array, sigma: Array, q: Array) -> Array:
        return _tails(z / sigma, q)[1]

    def log_cdf(self, z: Array, sigma: Array, q: Array) -> Array:
        return _tails(z / sigma, q)[0]

    def log_density(self, z: Array, sigma: Array, q: Array) -> Array:
        return -((z / sigma) ** 2) * _curvature(q * z / sigma) - _stirling_error(q) - jnp.log(sigma) - LOG_SQRT_2PI

    def has_mean(self, sigma: Array, q: Array) -> Array:
        return sigma * q > -1

    def start(self, spread: Array) -> tuple[Array, float]:
        return spread, 0.5
