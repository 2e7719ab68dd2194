"""The built-in life distributions, by name."""

import math
from collections.abc import Callable, Mapping, Sequence

from jaxalt.distributions import families as lives
from jaxalt.distributions.base import Elementwise, Life
from jaxalt.distributions.generalised_gamma import GeneralisedGamma
from jaxalt.distributions.location_scale import Logistic, Normal, SmallestExtremeValue, TimeLaw

LIVES: dict[str, Life] = {
    life.name: life
    for life in (
        lives.Exponential(),
        lives.Rayleigh(),
        lives.Weibull(),
        lives.Lognormal(),
        lives.Loglogistic(),
        lives.BurrX(),
        lives.NadarajahHaghighi(),
        lives.Gamma(),
        lives.Frechet(),
        lives.Gompertz(),
        lives.GeneralisedExponential(),
        lives.BurrXII(),
        lives.ExponentiatedWeibull(),
        GeneralisedGamma(),
        lives.BirnbaumSaunders(),
        lives.InverseGaussian(),
        Normal(),
        Logistic(),
        SmallestExtremeValue(),
    )
}
# The lives whose H0 is a power of time, so that the intercept absorbs a time scale, with their log H0.
POWER_LAWS: Mapping[type, Callable[..., Elementwise]] = {
    lives.Weibull: lambda z, shape: shape * z,
    lives.Exponential: lambda z: z,
    lives.Rayleigh: lambda z: 2 * z - math.log(2),
}


def is_built_in_life(life: Life) -> bool:
    return type(life) in map(type, LIVES.values())


def standardised_exposure(life: Life, z: Elementwise, shapes: Sequence[Elementwise]) -> Elementwise:
    """(log life - location) / scale, where the shape only scales log life; else z itself."""
    if not (life.log_concave and shapes):
        return z
    if isinstance(life, lives.Lognormal | TimeLaw):
        return z / shapes[0]
    return z * shapes[0]
