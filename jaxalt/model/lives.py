"""Life distributions, as functions of z = log exposure. Every method is elementwise."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalt.engine.roots import increasing_root
from jaxalt.engine.special import (
    LOG_SQRT_2PI,
    log_complement,
    log_expm1,
    log_extreme_cdf,
    log_gamma_tails,
    log_minus_log_extreme_cdf,
    log_normal_cdf,
    log_softplus,
    safe_log,
    softplus,
)
from jaxalt.support.record import Record

_LOG_2 = math.log(2)


class Life(Record, ABC):
    """The distribution of the exposure at which a unit fails.

    A subclass needs `log_survival`, and `shapes` if it has parameters. The other methods follow from those;
    override them where a closed form is faster or more accurate.
    """

    name: ClassVar[str] = ""
    shapes: ClassVar[Mapping[str, float]] = {}
    """Each shape parameter's name and typical value, in the order that the methods take them."""
    signed: ClassVar[tuple[str, ...]] = ()
    """The shape parameters that may be negative. The others are positive."""
    log_concave: ClassVar[bool] = False
    """True if z has a log-concave density and its shape only scales it. At constant stress, a local maximum of
    the likelihood is then the global one, and the search for a higher one is skipped."""

    def __init_subclass__(cls) -> None:
        cls.name = vars(cls).get("name", cls.__name__)
        if "log_survival" in vars(cls):
            cls.log_concave = vars(cls).get("log_concave", False)

    @abstractmethod
    def log_survival(self, z: Array, /, *shapes: Array) -> Array:
        """log P(exposure at failure > exp(z))."""

    def log_cdf(self, z: Array, /, *shapes: Array) -> Array:
        return log_complement(self.log_survival(z, *shapes))

    def log_density(self, z: Array, /, *shapes: Array) -> Array:
        """The log density of z."""
        value, slope = jax.jvp(lambda at: self.log_survival(at, *shapes), (z,), (jnp.ones_like(z),))
        return value + safe_log(-slope)

    def log_exposure_at(self, cumulative_hazard: Array, /, *shapes: Array) -> Array:
        """The z at which -log_survival reaches `cumulative_hazard`."""
        wanted = jnp.log(cumulative_hazard)
        return increasing_root(
            lambda z: jnp.log(-self.log_survival(z, *shapes)) - wanted, jnp.zeros_like(wanted), -1e6, 1e6
        )

    def has_mean(self, /, *shapes: Array) -> Array:
        """Whether the upper tail falls faster than 1 / exposure."""
        near = self.log_exposure_at(jnp.array(25.0), *shapes)
        return self.log_exposure_at(jnp.array(30.0), *shapes) - near < 5 * (1 - 1e-6)

    def log_mean(self, /, *shapes: Array) -> Array | None:
        """The log of the mean exposure at failure, or None to have it integrated."""
        return None

    def start(self, spread: Array) -> tuple[Array | float, ...]:
        """First guesses at the shapes, from the standard deviation of log life."""
        return tuple(self.shapes.values())

    def _standardised(self, z: Array, /, *shapes: Array) -> Array:
        """(log life - location) / scale, where the shape only scales log life; else z itself."""
        if not (self.log_concave and shapes):
            return z
        return z / shapes[0] if isinstance(self, Lognormal) else z * shapes[0]


# mypy cannot tell that a class's own `shapes` fix how many arguments its methods get.
# mypy: disable-error-code="override"


class _LightTailed(Life):
    def has_mean(self, *shapes: Array) -> Array:
        return jnp.array(True)


class Weibull(_LightTailed):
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


class Exponential(_LightTailed):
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


class Rayleigh(_LightTailed):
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


class Lognormal(_LightTailed):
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


class NadarajahHaghighi(_LightTailed):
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


class ExponentiatedWeibull(_LightTailed):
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


class Gamma(_LightTailed):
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


class Gompertz(_LightTailed):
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


LIVES: dict[str, Life] = {
    life.name: life
    for life in (
        Exponential(),
        Rayleigh(),
        Weibull(),
        Lognormal(),
        Loglogistic(),
        BurrX(),
        NadarajahHaghighi(),
        Gamma(),
        Frechet(),
        Gompertz(),
        GeneralisedExponential(),
        BurrXII(),
        ExponentiatedWeibull(),
    )
}
