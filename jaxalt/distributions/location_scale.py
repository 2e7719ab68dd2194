"""Distributions of time itself. Here z is time less the location, and not log exposure."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np

from jaxalt.distributions.base import Elementwise, Life
from jaxalt.distributions.families import Loglogistic, Lognormal, Weibull

# mypy cannot tell that a class's own `shapes` fix how many arguments its methods get.
# mypy: disable-error-code="override"


class TimeLaw(Life):
    """z / sigma has the distribution that log exposure has under `of_log` with a shape of 1."""

    shapes: ClassVar = {"sigma": 1.0}
    of_log: ClassVar[Life]
    standard_mean: ClassVar[float] = 0.0
    log_concave = True

    def log_survival(self, z: Elementwise, sigma: Elementwise) -> Elementwise:
        return self.of_log.log_survival(z / sigma, jnp.ones(()))

    def log_cdf(self, z: Elementwise, sigma: Elementwise) -> Elementwise:
        return self.of_log.log_cdf(z / sigma, jnp.ones(()))

    def log_density(self, z: Elementwise, sigma: Elementwise) -> Elementwise:
        return self.of_log.log_density(z / sigma, jnp.ones(())) - jnp.log(sigma)

    def log_exposure_at(self, cumulative_hazard: Elementwise, sigma: Elementwise) -> Elementwise:
        return sigma * self.of_log.log_exposure_at(cumulative_hazard, jnp.ones(()))


class Normal(TimeLaw):
    """The normal distribution of time: F = Phi((t - location) / sigma)."""

    name = "normal"
    of_log = Lognormal()


class Logistic(TimeLaw):
    """The logistic distribution of time: F = 1 / (1 + exp(-(t - location) / sigma))."""

    name = "logistic"
    of_log = Loglogistic()


class SmallestExtremeValue(TimeLaw):
    """The smallest extreme value distribution of time: F = 1 - exp(-exp((t - location) / sigma))."""

    name = "sev"
    of_log = Weibull()
    standard_mean = -float(np.euler_gamma)
