"""The generalised gamma in the form of Prentice (1974), which passes smoothly through the lognormal."""

import math
from collections.abc import Sequence
from typing import ClassVar

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jaxalt.distributions.base import Elementwise, Life
from jaxalt.engine.numerics.special import LOG_SQRT_2PI, log_gamma_tails, log_normal_cdf

# mypy cannot tell that a class's own `shapes` fix how many arguments its methods get.
# mypy: disable-error-code="override"

# The first two terms of Temme's uniform expansion of the incomplete gamma function, as series in eta.
_TEMME_FIRST = (
    -1 / 3,
    1 / 12,
    -2 / 135,
    1 / 864,
    1 / 2835,
    -139 / 777600,
    1 / 25515,
    -571 / 261273600,
    -281 / 151559100,
)
_TEMME_SECOND = (-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860, -1 / 2488320, -2743 / 151559100)
_CURVATURE_SERIES = tuple(1 / math.factorial(k) for k in range(2, 17))
_STIRLING_SERIES = (1 / 12, -1 / 360, 1 / 1260, -1 / 1680, 1 / 1188)

# Each series serves within this distance of zero, where the closed form loses its digits.
_CURVATURE_REACH = 0.5
_STIRLING_REACH = 0.25
_TEMME_REACH_IN_Q = 0.03
_TEMME_REACH_IN_QW = 0.5
# The exponential of this is still finite when squared.
_LARGEST_EXPONENT = 300.0
# Halfway between the lognormal and the Weibull.
_TYPICAL_LAMBDA = 0.5


def _series(x: Elementwise, coefficients: Sequence[float]) -> Elementwise:
    """As a loop, since with two derivatives these long series take minutes to compile unrolled. On JAX 0.12,
    `jnp.polyval` has an operand for each coefficient, and is as slow."""

    def horner_step(total: Elementwise, coefficient: Array) -> tuple[Elementwise, None]:
        return total * x + coefficient, None

    total, _ = lax.scan(horner_step, jnp.zeros_like(x), jnp.array(coefficients[::-1]))
    return total


def _curvature(y: Elementwise) -> Elementwise:
    """(exp(y) - 1 - y) / y^2."""
    near = jnp.abs(y) < _CURVATURE_REACH
    small_y = jnp.where(near, y, 0.0)
    large_y = jnp.where(near, 1.0, y)
    series = _series(small_y, _CURVATURE_SERIES)
    closed_form = (jnp.exp(large_y) - 1 - large_y) / large_y**2
    return jnp.where(near, series, closed_form)


def _stirling_error(q: Elementwise) -> Elementwise:
    """What Stirling's formula leaves of log Gamma(1 / q^2)."""
    near = jnp.abs(q) < _STIRLING_REACH
    q_squared = jnp.where(near, q, 0.0) ** 2
    shape = jnp.where(near, 1.0, q) ** -2
    series = q_squared * _series(q_squared**2, _STIRLING_SERIES)
    closed_form = lax.lgamma(shape) - (shape - 0.5) * jnp.log(shape) + shape - LOG_SQRT_2PI
    return jnp.where(near, series, closed_form)


def _log_upper_tail(w: Elementwise, q: Elementwise) -> Elementwise:
    """Near the lognormal the incomplete gamma function loses its digits, and a series serves."""
    w, q = jnp.broadcast_arrays(w, q)
    near = (jnp.abs(q) < _TEMME_REACH_IN_Q) & (jnp.abs(q * w) < _TEMME_REACH_IN_QW)
    small_q = jnp.where(near, q, 0.0)
    large_q = jnp.where(near, 1.0, q)

    score = jnp.where(near, w, 0.0) * jnp.sqrt(2 * _curvature(small_q * w))
    eta = small_q * score
    correction = small_q * (_series(eta, _TEMME_FIRST) + small_q**2 * _series(eta, _TEMME_SECOND))
    log_normal_tail = log_normal_cdf(-score)
    log_normal_hazard = -(score**2) / 2 - LOG_SQRT_2PI - log_normal_tail
    series = log_normal_tail + jnp.log1p(correction * jnp.exp(jnp.minimum(log_normal_hazard, _LARGEST_EXPONENT)))

    below, above = log_gamma_tails(large_q**-2, jnp.where(near, 0.0, q * w) - jnp.log(large_q**2))
    return jnp.where(near, series, jnp.where(large_q > 0, above, below))


class GeneralisedGamma(Life):
    """The generalised gamma distribution of the exposure e.

    With w = log(e) / sigma, exp(lambda w) / lambda^2 has a gamma distribution of shape 1 / lambda^2.

    `lambda` is 1 for a Weibull, 0 for a lognormal, -1 for a Frechet, and sigma for a gamma.
    """

    name = "generalised-gamma"
    shapes: ClassVar = {"sigma": 1.0, "lambda": _TYPICAL_LAMBDA}
    signed = ("lambda",)

    def log_survival(self, z: Elementwise, sigma: Elementwise, q: Elementwise) -> Elementwise:
        return _log_upper_tail(z / sigma, q)

    def log_cdf(self, z: Elementwise, sigma: Elementwise, q: Elementwise) -> Elementwise:
        return _log_upper_tail(-z / sigma, -q)

    def log_density(self, z: Elementwise, sigma: Elementwise, q: Elementwise) -> Elementwise:
        return -((z / sigma) ** 2) * _curvature(q * z / sigma) - _stirling_error(q) - jnp.log(sigma) - LOG_SQRT_2PI

    def has_mean(self, sigma: Elementwise, q: Elementwise) -> Bool[Array, "..."]:
        return sigma * q > -1

    def start(self, spread: Elementwise) -> tuple[Elementwise, float]:
        return spread, _TYPICAL_LAMBDA
