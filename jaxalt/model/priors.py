"""Prior distributions for one quantity each."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.support.errors import InputError, require_number, unknown
from jaxalt.support.record import Record


def _normal(
    x: Float[Array, ""], log_x: Float[Array, ""], mean: Float[Array, ""], sd: Float[Array, ""]
) -> Float[Array, ""]:
    return -(((x - mean) / sd) ** 2) / 2


def _lognormal(
    x: Float[Array, ""], log_x: Float[Array, ""], mu: Float[Array, ""], sigma: Float[Array, ""]
) -> Float[Array, ""]:
    return -(((log_x - mu) / sigma) ** 2) / 2 - log_x


def _gamma(
    x: Float[Array, ""], log_x: Float[Array, ""], shape: Float[Array, ""], rate: Float[Array, ""]
) -> Float[Array, ""]:
    return (shape - 1) * log_x - rate * x


def _uniform(x: Float[Array, ""], log_x: Float[Array, ""], *ends: Float[Array, ""]) -> Float[Array, ""]:
    return jnp.zeros_like(log_x)


def _log_uniform(x: Float[Array, ""], log_x: Float[Array, ""], *ends: Float[Array, ""]) -> Float[Array, ""]:
    return -log_x


@dataclass(frozen=True)
class _UserDensity:
    log_density: Callable[[Array], Array]

    def __call__(self, x: Float[Array, ""], log_x: Float[Array, ""]) -> Float[Array, ""]:
        return jnp.asarray(self.log_density(x), float).reshape(())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    """A log density up to a constant. It gets log x too, which stays exact where x underflows."""

    function: Callable[..., Array] = jax.tree.static()
    numbers: tuple[np.float64, ...] = ()

    def __call__(self, x: Float[Array, ""], log_x: Float[Array, ""]) -> Float[Array, ""]:
        return self.function(x, log_x, *self.numbers)


class Prior(Record):
    """A prior distribution for one quantity.

    The usual priors have the constructors below. Wherever a prior is taken, its text serves too, as in
    "normal(0.7, 0.2)". A prior is cut off at the ends of its quantity's range.

    Args:
        log_density: Any JAX function of one number. It need not be normalised.
        support: The lower and upper ends of the values that it allows.

    >>> import jaxalt as alt
    >>> alt.Prior.normal(0.7, 0.2)
    normal(0.7, 0.2)
    """

    def __init__(
        self, log_density: Callable[[Array], Array], support: tuple[float, float] = (-math.inf, math.inf)
    ) -> None:
        if not callable(log_density) or not support[0] < support[1]:
            raise InputError("A Prior needs a function, and a support whose lower end is below its upper.")
        self.support = (float(support[0]), float(support[1]))
        self._function: Callable[..., Array] = _UserDensity(log_density)
        self._numbers: tuple[float, ...] = ()
        self._text = f"your own log density {getattr(log_density, '__name__', '')}".strip()
        self._proper = False

    @classmethod
    def _family(
        cls, function: Callable[..., Array], text: str, support: tuple[float, float], *numbers: float
    ) -> "Prior":
        prior = cls(function, support)
        prior._function = function
        prior._text = text
        prior._numbers = numbers
        prior._proper = function not in (_uniform, _log_uniform) or bool(numbers)
        return prior

    @classmethod
    def normal(cls, mean: float, sd: float) -> "Prior":
        """A normal prior.

        Args:
            mean: Its mean.
            sd: Its standard deviation.
        """
        mean = require_number("mean", mean)
        sd = require_number("sd", sd, above=0)
        return cls._family(_normal, f"normal({mean:.12g}, {sd:.12g})", (-math.inf, math.inf), mean, sd)

    @classmethod
    def lognormal(cls, mu: float, sigma: float) -> "Prior":
        """A lognormal prior.

        Args:
            mu: The mean of the log.
            sigma: The standard deviation of the log.
        """
        mu = require_number("mu", mu)
        sigma = require_number("sigma", sigma, above=0)
        return cls._family(_lognormal, f"lognormal({mu:.12g}, {sigma:.12g})", (0, math.inf), mu, sigma)

    @classmethod
    def gamma(cls, shape: float, *, rate: float | None = None, scale: float | None = None) -> "Prior":
        """A gamma prior. Give its rate or its scale, and not both.

        Args:
            shape: Its shape.
            rate: Its rate, so that the mean is shape / rate.
            scale: 1 / rate.
        """
        if (rate is None) == (scale is None):
            raise InputError("A gamma prior needs its rate or its scale by name, as in gamma(shape=5, rate=5.26).")
        shape = require_number("shape", shape, above=0)
        if rate is None:
            scale = require_number("scale", scale, above=0)
            rate = 1 / scale
            text = f"gamma(shape={shape:.12g}, scale={scale:.12g})"
        else:
            rate = require_number("rate", rate, above=0)
            text = f"gamma(shape={shape:.12g}, rate={rate:.12g})"
        return cls._family(_gamma, text, (0, math.inf), shape, rate)

    @classmethod
    def uniform(cls, a: float, b: float) -> "Prior":
        """A uniform prior.

        Args:
            a: Its lower end.
            b: Its upper end.
        """
        a = require_number("a", a)
        b = require_number("b", b, above=a)
        return cls._family(_uniform, f"uniform({a:.12g}, {b:.12g})", (a, b), a, b)

    @classmethod
    def log_uniform(cls, a: float | None = None, b: float | None = None) -> "Prior":
        """A prior with density 1 / x. Without ends it is improper.

        Args:
            a: Its lower end, above 0.
            b: Its upper end.
        """
        if a is None and b is None:
            return cls._family(_log_uniform, "log-uniform()", (0, math.inf))
        a = require_number("a", a, above=0)
        b = require_number("b", b, above=a)
        return cls._family(_log_uniform, f"log-uniform({a:.12g}, {b:.12g})", (a, b), a, b)

    @classmethod
    def flat(cls) -> "Prior":
        """An improper constant density."""
        return cls._family(_uniform, "flat()", (-math.inf, math.inf))

    def __repr__(self) -> str:
        return self._text


def prior_quantiles(prior: Prior, chances: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
    from scipy.special import gammaincinv, ndtri

    if not prior._proper:
        raise InputError(f"Values cannot be drawn from {prior}. Use a normal, lognormal, gamma or uniform prior.")
    first, second = prior._numbers
    inverses: dict[object, Callable[[], np.ndarray]] = {
        _normal: lambda: first + second * ndtri(chances),
        _lognormal: lambda: np.exp(first + second * ndtri(chances)),
        _gamma: lambda: gammaincinv(first, chances) / second,
        _uniform: lambda: first + (second - first) * chances,
        _log_uniform: lambda: first * (second / first) ** chances,
    }
    return inverses[prior._function]()


def prior_density(prior: Prior) -> Density:
    return Density(prior._function, tuple(map(np.float64, prior._numbers)))


PriorLike = Prior | str | Callable[[Array], Array]
_FORMS = {
    "normal": "normal(mean, sd)",
    "lognormal": "lognormal(mu, sigma)",
    "gamma": "gamma(shape=5, rate=5.26) or gamma(shape=5, scale=0.19)",
    "uniform": "uniform(a, b)",
    "log-uniform": "log-uniform(a, b)",
    "flat": "flat()",
}


def _parse_arguments(text: str) -> tuple[list[float], dict[str, float]]:
    """The numbers without names, and those with. Raises ValueError for any that cannot be read."""
    positional = []
    named = {}
    for entry in text.split(","):
        if not entry.strip():
            continue
        name, _, value = entry.rpartition("=")
        if not name:
            positional.append(float(value))
        elif name.strip() in named:
            raise ValueError(text)
        else:
            named[name.strip()] = float(value)
    return positional, named


def as_prior(given: PriorLike) -> Prior:
    if isinstance(given, Prior):
        return given
    if not isinstance(given, str):
        return Prior(given)
    match = re.fullmatch(r"\s*(?P<family>[A-Za-z_-]+)\s*(?:\((?P<arguments>.*)\))?\s*", given)
    if not match:
        raise unknown("prior", given, _FORMS.values())
    family = match["family"].lower().replace("_", "-").replace("loguniform", "log-uniform")
    if family not in _FORMS:
        raise unknown("prior", family, _FORMS.values())
    constructor = getattr(Prior, family.replace("-", "_"))
    try:
        positional, named = _parse_arguments(match["arguments"] or "")
        return constructor(*positional, **named)
    except InputError as error:
        raise InputError(f'The prior "{given}": {error}') from None
    except (TypeError, ValueError):
        raise InputError(f'The prior "{given}" cannot be read. Write it as {_FORMS[family]}.') from None


def is_proper(prior: Prior) -> bool:
    """Whether it is known to have a finite mass."""
    return prior._proper
