"""The usual life distributions, as functions of z = log exposure. Every method is elementwise."""

import math
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalt.distributions.base import Life, LightTailed
from jaxalt.engine.numerics.special import (
    LOG_SQRT_2PI,
    log_complement,
    log_expm1,
    log_extreme_cdf,
    log_gamma_tails,
    log_mills,
    log_minus_log_extreme_cdf,
    log_normal_cdf,
    log_softplus,
    safe_log,
    softplus,
)

_LOG_2 = math.log(2)


# mypy cannot tell that a class's own `shapes` fix how many arguments its methods get.
# mypy: disable-error-code="override"


class Weibull(LightTailed):
    """F = 1 - exp(-e^shape)."""

    name = "weibull"
    shapes: ClassVar = {"shape": 1.0}
    log_concave = True

    def log_survival(self, z: Array, shape: Array) -> Array:
        return -jnp.exp(shape * z)

    def log_cdf(self, z: Array, shape: Array) -> Array:
        return log_extreme_cdf(shape * z)

    def log_density(self, z: Array, shape: Array) -> Array:
        return jnp.log(shape) + shape * z - jnp.exp(shape * z)

    def log_exposure_at(self, cumulative_hazard: Array, shape: Array) -> Array:
        return safe_log(cumulative_hazard) / shape

    def log_mean(self, shape: Array) -> Array:
        return lax.lgamma(1 + 1 / shape)

    def start(self, spread: Array) -> tuple[Array]:
        return (1.28 / spread,)


class Exponential(LightTailed):
    """F = 1 - exp(-e)."""

    name = "exponential"
    log_concave = True

    def log_survival(self, z: Array) -> Array:
        return -jnp.exp(z)

    def log_cdf(self, z: Array) -> Array:
        return log_extreme_cdf(z)

    def log_density(self, z: Array) -> Array:
        return z - jnp.exp(z)

    def log_exposure_at(self, cumulative_hazard: Array) -> Array:
        return jnp.log(cumulative_hazard)

    def log_mean(self) -> Array:
        return jnp.array(0.0)


class Rayleigh(LightTailed):
    """F = 1 - exp(-e^2 / 2)."""

    name = "rayleigh"
    log_concave = True

    def log_survival(self, z: Array) -> Array:
        return -jnp.exp(2 * z) / 2

    def log_cdf(self, z: Array) -> Array:
        return log_extreme_cdf(2 * z - _LOG_2)

    def log_density(self, z: Array) -> Array:
        return 2 * z - jnp.exp(2 * z) / 2

    def log_exposure_at(self, cumulative_hazard: Array) -> Array:
        return jnp.log(2 * cumulative_hazard) / 2

    def log_mean(self) -> Array:
        return jnp.array(math.log(math.pi / 2) / 2)


class Lognormal(LightTailed):
    """F = Phi(log(e) / sigma)."""

    name = "lognormal"
    shapes: ClassVar = {"sigma": 1.0}
    log_concave = True

    def log_survival(self, z: Array, sigma: Array) -> Array:
        return log_normal_cdf(-z / sigma)

    def log_cdf(self, z: Array, sigma: Array) -> Array:
        return log_normal_cdf(z / sigma)

    def log_density(self, z: Array, sigma: Array) -> Array:
        return -((z / sigma) ** 2) / 2 - jnp.log(sigma) - LOG_SQRT_2PI

    def log_exposure_at(self, cumulative_hazard: Array, sigma: Array) -> Array:
        early = cumulative_hazard < _LOG_2
        tail = jnp.where(early, -jnp.expm1(-cumulative_hazard), jnp.exp(-cumulative_hazard))
        return jnp.where(early, sigma, -sigma) * jax.scipy.special.ndtri(tail)

    def log_mean(self, sigma: Array) -> Array:
        return sigma**2 / 2

    def start(self, spread: Array) -> tuple[Array]:
        return (spread,)


class Loglogistic(Life):
    """F = 1 / (1 + e^-shape)."""

    name = "loglogistic"
    shapes: ClassVar = {"shape": 1.0}
    log_concave = True

    def log_survival(self, z: Array, shape: Array) -> Array:
        return -softplus(shape * z)

    def log_cdf(self, z: Array, shape: Array) -> Array:
        return -softplus(-shape * z)

    def log_density(self, z: Array, shape: Array) -> Array:
        return jnp.log(shape) + shape * z - 2 * softplus(shape * z)

    def log_exposure_at(self, cumulative_hazard: Array, shape: Array) -> Array:
        return log_expm1(cumulative_hazard) / shape

    def has_mean(self, shape: Array) -> Array:
        return shape > 1

    def log_mean(self, shape: Array) -> Array:
        return -jnp.log(jnp.sinc(1 / shape))

    def start(self, spread: Array) -> tuple[Array]:
        return (1.81 / spread,)


class NadarajahHaghighi(LightTailed):
    """F = 1 - exp(1 - (1 + e)^shape)."""

    name = "nadarajah-haghighi"
    shapes: ClassVar = {"shape": 1.0}

    def log_survival(self, z: Array, shape: Array) -> Array:
        return -jnp.expm1(shape * softplus(z))

    def log_cdf(self, z: Array, shape: Array) -> Array:
        power = shape * softplus(z)
        return log_extreme_cdf(power + log_extreme_cdf(jnp.log(shape) + log_softplus(z)))

    def log_density(self, z: Array, shape: Array) -> Array:
        return jnp.log(shape) + z + (shape - 1) * softplus(z) + self.log_survival(z, shape)

    def log_exposure_at(self, cumulative_hazard: Array, shape: Array) -> Array:
        return log_expm1(jnp.log1p(cumulative_hazard) / shape)


class ExponentiatedWeibull(LightTailed):
    """F = (1 - exp(-e^shape))^exponent."""

    name = "exponentiated-weibull"
    shapes: ClassVar[Mapping[str, float]] = {"shape": 1.0, "exponent": 1.0}

    def _powers(self, *shapes: Array) -> tuple[Array | float, Array]:
        return shapes[0], shapes[1]

    def log_survival(self, z: Array, *shapes: Array) -> Array:
        inner, outer = self._powers(*shapes)
        return log_extreme_cdf(jnp.log(outer) + log_minus_log_extreme_cdf(inner * z))

    def log_cdf(self, z: Array, *shapes: Array) -> Array:
        inner, outer = self._powers(*shapes)
        return outer * log_extreme_cdf(inner * z)

    def log_density(self, z: Array, *shapes: Array) -> Array:
        inner, outer = self._powers(*shapes)
        log_base = log_extreme_cdf(inner * z)
        return jnp.log(inner * outer) + (inner * z - log_base) - jnp.exp(inner * z) + outer * log_base

    def log_exposure_at(self, cumulative_hazard: Array, *shapes: Array) -> Array:
        inner, outer = self._powers(*shapes)
        minus_log_cdf = log_minus_log_extreme_cdf(jnp.log(cumulative_hazard))
        return log_minus_log_extreme_cdf(minus_log_cdf - jnp.log(outer)) / inner


class BurrX(ExponentiatedWeibull):
    """F = (1 - exp(-e^2))^shape."""

    name = "burr-x"
    shapes: ClassVar = {"shape": 1.0}

    def _powers(self, shape: Array) -> tuple[float, Array]:
        return 2.0, shape


class GeneralisedExponential(ExponentiatedWeibull):
    """F = (1 - exp(-e))^shape."""

    name = "generalised-exponential"
    shapes: ClassVar = {"shape": 1.0}

    def _powers(self, shape: Array) -> tuple[float, Array]:
        return 1.0, shape


class Gamma(LightTailed):
    """F = the regularised incomplete gamma function P(shape, e)."""

    name = "gamma"
    shapes: ClassVar = {"shape": 1.0}

    def log_survival(self, z: Array, shape: Array) -> Array:
        return log_gamma_tails(shape, z)[1]

    def log_cdf(self, z: Array, shape: Array) -> Array:
        return log_gamma_tails(shape, z)[0]

    def log_density(self, z: Array, shape: Array) -> Array:
        return shape * z - jnp.exp(z) - lax.lgamma(shape)

    def log_mean(self, shape: Array) -> Array:
        return jnp.log(shape)

    def start(self, spread: Array) -> tuple[Array]:
        return (jnp.maximum(spread**-2, 1 / spread),)


class Frechet(Life):
    """F = exp(-e^-shape)."""

    name = "frechet"
    shapes: ClassVar = {"shape": 1.0}
    log_concave = True

    def log_survival(self, z: Array, shape: Array) -> Array:
        return log_extreme_cdf(-shape * z)

    def log_cdf(self, z: Array, shape: Array) -> Array:
        return -jnp.exp(jnp.minimum(-shape * z, 300.0))

    def log_density(self, z: Array, shape: Array) -> Array:
        return jnp.log(shape) - shape * z + self.log_cdf(z, shape)

    def log_exposure_at(self, cumulative_hazard: Array, shape: Array) -> Array:
        return -log_minus_log_extreme_cdf(jnp.log(cumulative_hazard)) / shape

    def has_mean(self, shape: Array) -> Array:
        return shape > 1

    def log_mean(self, shape: Array) -> Array:
        return lax.lgamma(1 - 1 / shape)

    def start(self, spread: Array) -> tuple[Array]:
        return (0.8 / spread,)


class Gompertz(LightTailed):
    """F = 1 - exp(-shape (exp(e) - 1))."""

    name = "gompertz"
    shapes: ClassVar = {"shape": 1.0}

    def log_survival(self, z: Array, shape: Array) -> Array:
        return -shape * jnp.expm1(jnp.exp(z))

    def log_cdf(self, z: Array, shape: Array) -> Array:
        return log_extreme_cdf(jnp.log(shape) + jnp.exp(z) + log_extreme_cdf(z))

    def log_density(self, z: Array, shape: Array) -> Array:
        return jnp.log(shape) + z + jnp.exp(z) + self.log_survival(z, shape)

    def log_exposure_at(self, cumulative_hazard: Array, shape: Array) -> Array:
        return jnp.log(jnp.log1p(cumulative_hazard / shape))


class BurrXII(Life):
    """F = 1 - (1 + e^shape)^-exponent."""

    name = "burr-xii"
    shapes: ClassVar = {"shape": 1.0, "exponent": 1.0}

    def log_survival(self, z: Array, shape: Array, exponent: Array) -> Array:
        return -exponent * softplus(shape * z)

    def log_cdf(self, z: Array, shape: Array, exponent: Array) -> Array:
        return log_extreme_cdf(jnp.log(exponent) + log_softplus(shape * z))

    def log_density(self, z: Array, shape: Array, exponent: Array) -> Array:
        return jnp.log(shape * exponent) - softplus(-shape * z) - exponent * softplus(shape * z)

    def log_exposure_at(self, cumulative_hazard: Array, shape: Array, exponent: Array) -> Array:
        return log_expm1(cumulative_hazard / exponent) / shape

    def has_mean(self, shape: Array, exponent: Array) -> Array:
        return shape * exponent > 1

    def log_mean(self, shape: Array, exponent: Array) -> Array:
        return lax.lgamma(exponent - 1 / shape) + lax.lgamma(1 + 1 / shape) - lax.lgamma(exponent)

    def start(self, spread: Array) -> tuple[Array, float]:
        return 1.81 / spread, 1.0


class BirnbaumSaunders(LightTailed):
    """F = Phi((sqrt(e) - 1 / sqrt(e)) / shape)."""

    name = "birnbaum-saunders"
    shapes: ClassVar = {"shape": 1.0}

    def log_survival(self, z: Array, shape: Array) -> Array:
        return log_normal_cdf(-2 * jnp.sinh(z / 2) / shape)

    def log_cdf(self, z: Array, shape: Array) -> Array:
        return self.log_survival(-z, shape)

    def log_density(self, z: Array, shape: Array) -> Array:
        return -2 * (jnp.sinh(z / 2) / shape) ** 2 + softplus(z) - z / 2 - jnp.log(2 * shape) - LOG_SQRT_2PI

    def log_exposure_at(self, cumulative_hazard: Array, shape: Array) -> Array:
        return 2 * jnp.arcsinh(Lognormal().log_exposure_at(cumulative_hazard, shape) / 2)

    def log_mean(self, shape: Array) -> Array:
        return jnp.log1p(shape**2 / 2)

    def start(self, spread: Array) -> tuple[Array]:
        return (2 * jnp.sinh(spread / 2),)


class InverseGaussian(LightTailed):
    """With mean 1 and variance 1 / shape: F = Phi(a) + exp(2 shape) Phi(-b), where a, b = sqrt(shape / e) (e -+ 1)."""

    name = "inverse-gaussian"
    shapes: ClassVar = {"shape": 1.0}

    def _tails(self, z: Array, shape: Array) -> tuple[Array, Array]:
        """Both, by Mills' ratio M: F = phi(a) (M(-a) + M(b)), and 1 - F = phi(a) (M(a) - M(b))."""
        a, b = 2 * jnp.sqrt(shape) * jnp.sinh(z / 2), 2 * jnp.sqrt(shape) * jnp.cosh(z / 2)
        lower = log_normal_cdf(a) + softplus(log_mills(b) - log_mills(-a))
        gap = 2 * jnp.sqrt(shape) * jnp.exp(-z / 2)
        narrow = gap < 1e-4 * (1 + jnp.abs(a))
        drop = jnp.where(narrow, jax.jvp(log_mills, ((a + b) / 2,), (gap,))[1], log_mills(b) - log_mills(a))
        upper = log_normal_cdf(-a) + log_complement(drop)
        early = (z < 0) & (lower < -1)
        return jnp.where(early, lower, log_complement(upper)), jnp.where(early, log_complement(lower), upper)

    def log_survival(self, z: Array, shape: Array) -> Array:
        return self._tails(z, shape)[1]

    def log_cdf(self, z: Array, shape: Array) -> Array:
        return self._tails(z, shape)[0]

    def log_density(self, z: Array, shape: Array) -> Array:
        return (jnp.log(shape) - z) / 2 - 2 * shape * jnp.sinh(z / 2) ** 2 - LOG_SQRT_2PI

    def log_mean(self, shape: Array) -> Array:
        return jnp.zeros_like(shape)

    def start(self, spread: Array) -> tuple[Array]:
        return (spread**-2,)
