"""The usual life distributions, as functions of z = log exposure. Every method is elementwise."""

import math
from collections.abc import Mapping
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool

from jaxalt.distributions.base import Elementwise, Life, LightTailed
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
# For first guesses: the shape times the standard deviation of log life. These are pi / sqrt(6) and pi / sqrt(3).
_WEIBULL_SPREAD = 1.28
_LOGLOGISTIC_SPREAD = 1.81
# Lower than the Weibull's, since too high a shape puts early failures in the Frechet's very thin lower tail.
_FRECHET_SPREAD = 0.8
# The exponential of this is still finite when squared.
_LARGEST_EXPONENT = 300.0
# Across a smaller relative gap, a difference of log Mills' ratios loses its digits, and the derivative serves.
_NARROW_GAP = 1e-4


# mypy cannot tell that a class's own `shapes` fix how many arguments its methods get.
# mypy: disable-error-code="override"


class Weibull(LightTailed):
    """The Weibull distribution of the exposure e.

    F = 1 - exp(-e^shape). At constant stress, e is time divided by the scale.

    >>> import jaxalt as alt
    >>> alt.Model(alt.Weibull()).parameter_names
    ('intercept', 'shape')
    """

    name = "weibull"
    shapes: ClassVar = {"shape": 1.0}
    log_concave = True

    def log_survival(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return -jnp.exp(shape * z)

    def log_cdf(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return log_extreme_cdf(shape * z)

    def log_density(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return jnp.log(shape) + shape * z - jnp.exp(shape * z)

    def log_exposure_at(self, cumulative_hazard: Elementwise, shape: Elementwise) -> Elementwise:
        return safe_log(cumulative_hazard) / shape

    def log_mean(self, shape: Elementwise) -> Elementwise:
        return lax.lgamma(1 + 1 / shape)

    def start(self, spread: Elementwise) -> tuple[Elementwise]:
        return (_WEIBULL_SPREAD / spread,)


class Exponential(LightTailed):
    """The exponential distribution of the exposure e.

    F = 1 - exp(-e).
    """

    name = "exponential"
    log_concave = True

    def log_survival(self, z: Elementwise) -> Elementwise:
        return -jnp.exp(z)

    def log_cdf(self, z: Elementwise) -> Elementwise:
        return log_extreme_cdf(z)

    def log_density(self, z: Elementwise) -> Elementwise:
        return z - jnp.exp(z)

    def log_exposure_at(self, cumulative_hazard: Elementwise) -> Elementwise:
        return jnp.log(cumulative_hazard)

    def log_mean(self) -> Elementwise:
        return jnp.array(0.0)


class Rayleigh(LightTailed):
    """The Rayleigh distribution of the exposure e.

    F = 1 - exp(-e^2 / 2).
    """

    name = "rayleigh"
    log_concave = True

    def log_survival(self, z: Elementwise) -> Elementwise:
        return -jnp.exp(2 * z) / 2

    def log_cdf(self, z: Elementwise) -> Elementwise:
        return log_extreme_cdf(2 * z - _LOG_2)

    def log_density(self, z: Elementwise) -> Elementwise:
        return 2 * z - jnp.exp(2 * z) / 2

    def log_exposure_at(self, cumulative_hazard: Elementwise) -> Elementwise:
        return jnp.log(2 * cumulative_hazard) / 2

    def log_mean(self) -> Elementwise:
        return jnp.array(math.log(math.pi / 2) / 2)


class Lognormal(LightTailed):
    """The lognormal distribution of the exposure e.

    F = Phi(log(e) / sigma).
    """

    name = "lognormal"
    shapes: ClassVar = {"sigma": 1.0}
    log_concave = True

    def log_survival(self, z: Elementwise, sigma: Elementwise) -> Elementwise:
        return log_normal_cdf(-z / sigma)

    def log_cdf(self, z: Elementwise, sigma: Elementwise) -> Elementwise:
        return log_normal_cdf(z / sigma)

    def log_density(self, z: Elementwise, sigma: Elementwise) -> Elementwise:
        return -((z / sigma) ** 2) / 2 - jnp.log(sigma) - LOG_SQRT_2PI

    def log_exposure_at(self, cumulative_hazard: Elementwise, sigma: Elementwise) -> Elementwise:
        early = cumulative_hazard < _LOG_2
        tail = jnp.where(early, -jnp.expm1(-cumulative_hazard), jnp.exp(-cumulative_hazard))
        return jnp.where(early, sigma, -sigma) * jax.scipy.special.ndtri(tail)

    def log_mean(self, sigma: Elementwise) -> Elementwise:
        return sigma**2 / 2

    def start(self, spread: Elementwise) -> tuple[Elementwise]:
        return (spread,)


class Loglogistic(Life):
    """The loglogistic distribution of the exposure e.

    F = 1 / (1 + e^-shape).
    """

    name = "loglogistic"
    shapes: ClassVar = {"shape": 1.0}
    log_concave = True

    def log_survival(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return -softplus(shape * z)

    def log_cdf(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return -softplus(-shape * z)

    def log_density(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return jnp.log(shape) + shape * z - 2 * softplus(shape * z)

    def log_exposure_at(self, cumulative_hazard: Elementwise, shape: Elementwise) -> Elementwise:
        return log_expm1(cumulative_hazard) / shape

    def has_mean(self, shape: Elementwise) -> Bool[Array, "..."]:
        return shape > 1

    def log_mean(self, shape: Elementwise) -> Elementwise:
        return -jnp.log(jnp.sinc(1 / shape))

    def start(self, spread: Elementwise) -> tuple[Elementwise]:
        return (_LOGLOGISTIC_SPREAD / spread,)


class NadarajahHaghighi(LightTailed):
    """The Nadarajah-Haghighi distribution of the exposure e.

    F = 1 - exp(1 - (1 + e)^shape).
    """

    name = "nadarajah-haghighi"
    shapes: ClassVar = {"shape": 1.0}

    def log_survival(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return -jnp.expm1(shape * softplus(z))

    def log_cdf(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        power = shape * softplus(z)
        return log_extreme_cdf(power + log_extreme_cdf(jnp.log(shape) + log_softplus(z)))

    def log_density(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return jnp.log(shape) + z + (shape - 1) * softplus(z) + self.log_survival(z, shape)

    def log_exposure_at(self, cumulative_hazard: Elementwise, shape: Elementwise) -> Elementwise:
        return log_expm1(jnp.log1p(cumulative_hazard) / shape)


class ExponentiatedWeibull(LightTailed):
    """The exponentiated Weibull distribution of the exposure e.

    F = (1 - exp(-e^shape))^exponent.
    """

    name = "exponentiated-weibull"
    shapes: ClassVar[Mapping[str, float]] = {"shape": 1.0, "exponent": 1.0}

    def _powers(self, *shapes: Elementwise) -> tuple[Elementwise | float, Elementwise]:
        """The power of the exposure, and that of the Weibull CDF. A special case fixes one of them."""
        return shapes[0], shapes[1]

    def log_survival(self, z: Elementwise, *shapes: Elementwise) -> Elementwise:
        inner, outer = self._powers(*shapes)
        return log_extreme_cdf(jnp.log(outer) + log_minus_log_extreme_cdf(inner * z))

    def log_cdf(self, z: Elementwise, *shapes: Elementwise) -> Elementwise:
        inner, outer = self._powers(*shapes)
        return outer * log_extreme_cdf(inner * z)

    def log_density(self, z: Elementwise, *shapes: Elementwise) -> Elementwise:
        inner, outer = self._powers(*shapes)
        log_base = log_extreme_cdf(inner * z)
        return jnp.log(inner * outer) + (inner * z - log_base) - jnp.exp(inner * z) + outer * log_base

    def log_exposure_at(self, cumulative_hazard: Elementwise, *shapes: Elementwise) -> Elementwise:
        inner, outer = self._powers(*shapes)
        log_minus_log_cdf = log_minus_log_extreme_cdf(jnp.log(cumulative_hazard))
        return log_minus_log_extreme_cdf(log_minus_log_cdf - jnp.log(outer)) / inner


class BurrX(ExponentiatedWeibull):
    """The Burr type X distribution of the exposure e.

    F = (1 - exp(-e^2))^shape.
    """

    name = "burr-x"
    shapes: ClassVar = {"shape": 1.0}

    def _powers(self, shape: Elementwise) -> tuple[float, Elementwise]:
        return 2.0, shape


class GeneralisedExponential(ExponentiatedWeibull):
    """The generalised exponential distribution of the exposure e.

    F = (1 - exp(-e))^shape.
    """

    name = "generalised-exponential"
    shapes: ClassVar = {"shape": 1.0}

    def _powers(self, shape: Elementwise) -> tuple[float, Elementwise]:
        return 1.0, shape


class Gamma(LightTailed):
    """The gamma distribution of the exposure e.

    F = the regularised incomplete gamma function P(shape, e).
    """

    name = "gamma"
    shapes: ClassVar = {"shape": 1.0}

    def log_survival(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        _, log_survival = log_gamma_tails(shape, z)
        return log_survival

    def log_cdf(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        log_cdf, _ = log_gamma_tails(shape, z)
        return log_cdf

    def log_density(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return shape * z - jnp.exp(z) - lax.lgamma(shape)

    def log_mean(self, shape: Elementwise) -> Elementwise:
        return jnp.log(shape)

    def start(self, spread: Elementwise) -> tuple[Elementwise]:
        return (jnp.maximum(spread**-2, 1 / spread),)


class Frechet(Life):
    """The Frechet distribution of the exposure e.

    F = exp(-e^-shape).
    """

    name = "frechet"
    shapes: ClassVar = {"shape": 1.0}
    log_concave = True

    def log_survival(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return log_extreme_cdf(-shape * z)

    def log_cdf(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return -jnp.exp(jnp.minimum(-shape * z, _LARGEST_EXPONENT))

    def log_density(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return jnp.log(shape) - shape * z + self.log_cdf(z, shape)

    def log_exposure_at(self, cumulative_hazard: Elementwise, shape: Elementwise) -> Elementwise:
        return -log_minus_log_extreme_cdf(jnp.log(cumulative_hazard)) / shape

    def has_mean(self, shape: Elementwise) -> Bool[Array, "..."]:
        return shape > 1

    def log_mean(self, shape: Elementwise) -> Elementwise:
        return lax.lgamma(1 - 1 / shape)

    def start(self, spread: Elementwise) -> tuple[Elementwise]:
        return (_FRECHET_SPREAD / spread,)


class Gompertz(LightTailed):
    """The Gompertz distribution of the exposure e.

    F = 1 - exp(-shape (exp(e) - 1)).
    """

    name = "gompertz"
    shapes: ClassVar = {"shape": 1.0}

    def log_survival(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return -shape * jnp.expm1(jnp.exp(z))

    def log_cdf(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return log_extreme_cdf(jnp.log(shape) + jnp.exp(z) + log_extreme_cdf(z))

    def log_density(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return jnp.log(shape) + z + jnp.exp(z) + self.log_survival(z, shape)

    def log_exposure_at(self, cumulative_hazard: Elementwise, shape: Elementwise) -> Elementwise:
        return jnp.log(jnp.log1p(cumulative_hazard / shape))


class BurrXII(Life):
    """The Burr type XII distribution of the exposure e.

    F = 1 - (1 + e^shape)^-exponent.
    """

    name = "burr-xii"
    shapes: ClassVar = {"shape": 1.0, "exponent": 1.0}

    def log_survival(self, z: Elementwise, shape: Elementwise, exponent: Elementwise) -> Elementwise:
        return -exponent * softplus(shape * z)

    def log_cdf(self, z: Elementwise, shape: Elementwise, exponent: Elementwise) -> Elementwise:
        return log_extreme_cdf(jnp.log(exponent) + log_softplus(shape * z))

    def log_density(self, z: Elementwise, shape: Elementwise, exponent: Elementwise) -> Elementwise:
        return jnp.log(shape * exponent) - softplus(-shape * z) - exponent * softplus(shape * z)

    def log_exposure_at(self, cumulative_hazard: Elementwise, shape: Elementwise, exponent: Elementwise) -> Elementwise:
        return log_expm1(cumulative_hazard / exponent) / shape

    def has_mean(self, shape: Elementwise, exponent: Elementwise) -> Bool[Array, "..."]:
        return shape * exponent > 1

    def log_mean(self, shape: Elementwise, exponent: Elementwise) -> Elementwise:
        return lax.lgamma(exponent - 1 / shape) + lax.lgamma(1 + 1 / shape) - lax.lgamma(exponent)

    def start(self, spread: Elementwise) -> tuple[Elementwise, float]:
        return _LOGLOGISTIC_SPREAD / spread, 1.0


class BirnbaumSaunders(LightTailed):
    """The Birnbaum-Saunders distribution of the exposure e.

    F = Phi((sqrt(e) - 1 / sqrt(e)) / shape).
    """

    name = "birnbaum-saunders"
    shapes: ClassVar = {"shape": 1.0}

    def log_survival(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return log_normal_cdf(-2 * jnp.sinh(z / 2) / shape)

    def log_cdf(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return self.log_survival(-z, shape)

    def log_density(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return -2 * (jnp.sinh(z / 2) / shape) ** 2 + softplus(z) - z / 2 - jnp.log(2 * shape) - LOG_SQRT_2PI

    def log_exposure_at(self, cumulative_hazard: Elementwise, shape: Elementwise) -> Elementwise:
        return 2 * jnp.arcsinh(Lognormal().log_exposure_at(cumulative_hazard, shape) / 2)

    def log_mean(self, shape: Elementwise) -> Elementwise:
        return jnp.log1p(shape**2 / 2)

    def start(self, spread: Elementwise) -> tuple[Elementwise]:
        return (2 * jnp.sinh(spread / 2),)


class _Tails(NamedTuple):
    log_cdf: Elementwise
    log_survival: Elementwise


class InverseGaussian(LightTailed):
    """The inverse Gaussian distribution of the exposure e, with mean 1 and variance 1 / shape.

    F = Phi(a) + exp(2 shape) Phi(-b), where a = sqrt(shape / e) (e - 1) and b = sqrt(shape / e) (e + 1).
    """

    name = "inverse-gaussian"
    shapes: ClassVar = {"shape": 1.0}

    def _tails(self, z: Elementwise, shape: Elementwise) -> _Tails:
        """Both, by Mills' ratio M: F = phi(a) (M(-a) + M(b)), and 1 - F = phi(a) (M(a) - M(b))."""
        a = 2 * jnp.sqrt(shape) * jnp.sinh(z / 2)
        b = 2 * jnp.sqrt(shape) * jnp.cosh(z / 2)
        lower = log_normal_cdf(a) + softplus(log_mills(b) - log_mills(-a))

        gap = 2 * jnp.sqrt(shape) * jnp.exp(-z / 2)  # b - a, without the cancellation.
        narrow = gap < _NARROW_GAP * (1 + jnp.abs(a))
        _, linear_drop = jax.jvp(log_mills, ((a + b) / 2,), (gap,))
        drop = jnp.where(narrow, linear_drop, log_mills(b) - log_mills(a))
        upper = log_normal_cdf(-a) + log_complement(drop)

        # The smaller tail has the digits, and gives the other.
        early = (z < 0) & (lower < -1)
        return _Tails(
            log_cdf=jnp.where(early, lower, log_complement(upper)),
            log_survival=jnp.where(early, log_complement(lower), upper),
        )

    def log_survival(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return self._tails(z, shape).log_survival

    def log_cdf(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return self._tails(z, shape).log_cdf

    def log_density(self, z: Elementwise, shape: Elementwise) -> Elementwise:
        return (jnp.log(shape) - z) / 2 - 2 * shape * jnp.sinh(z / 2) ** 2 - LOG_SQRT_2PI

    def log_mean(self, shape: Elementwise) -> Elementwise:
        return jnp.zeros_like(shape)

    def start(self, spread: Elementwise) -> tuple[Elementwise]:
        return (spread**-2,)
