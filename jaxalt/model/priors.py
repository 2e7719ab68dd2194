"""Prior distributions for one quantity each."""

import math
import re
from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.support.errors import InputError, require_number, unknown
from jaxalt.support.record import Record


def _normal(x: Array, log_x: Array, mean: Array, sd: Array) -> Array:
    return -(((x - mean) / sd) ** 2) / 2


def _lognormal(x: Array, log_x: Array, mu: Array, sigma: Array) -> Array:
    return -(((log_x - mu) / sigma) ** 2) / 2 - log_x


def _gamma(x: Array, log_x: Array, shape: Array, rate: Array) -> Array:
    return (shape - 1) * log_x - rate * x


def _uniform(x: Array, log_x: Array, *ends: Array) -> Array:
    return jnp.zeros_like(log_x)


def _log_uniform(x: Array, log_x: Array, *ends: Array) -> Array:
    return -log_x


@dataclass(frozen=True)
class _Own:
    log_density: Callable[[Array], Array]

    def __call__(self, x: Array, log_x: Array) -> Array:
        return jnp.asarray(self.log_density(x), float).reshape(())


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Density:
    """A log density up to a constant. It gets log x too, which stays exact where x underflows."""

    function: Callable[..., Array] = jax.tree.static()
    numbers: tuple[np.float64, ...] = ()

    def __call__(self, x: Array, log_x: Array) -> Array:
        return self.function(x, log_x, *self.numbers)


class Prior(Record):
    """A prior from any JAX log density, which need not be normalised, on the interval `support`.

    The usual priors have the constructors below. Wherever a prior is taken, its text serves too, as in
    "normal(0.7, 0.2)". A prior is cut off at the ends of its quantity's range.
    """

    def __init__(
        self, log_density: Callable[[Array], Array], support: tuple[float, float] = (-math.inf, math.inf)
    ) -> None:
        if not callable(log_density) or not support[0] < support[1]:
            raise InputError("A Prior needs a function, and a support whose lower end is below its upper.")
        self.support = (float(support[0]), float(support[1]))
        self._function: Callable[..., Array] = _Own(log_density)
        self._numbers: tuple[float, ...] = ()
        self._text = f"your own log density {getattr(log_density, '__name__', '')}".strip()
        self._proper = False

    @classmethod
    def _family(
        cls, function: Callable[..., Array], text: str, support: tuple[float, float], *numbers: float
    ) -> "Prior":
        prior = cls(function, support)
        prior._function, prior._text, prior._numbers = function, text, numbers
        prior._proper = function not in (_uniform, _log_uniform) or bool(numbers)
        return prior

    @classmethod
    def normal(cls, mean: float, sd: float) -> "Prior":
        mean, sd = require_number("mean", mean), require_number("sd", sd, above=0)
        return cls._family(_normal, f"normal({mean:.12g}, {sd:.12g})", (-math.inf, math.inf), mean, sd)

    @classmethod
    def lognormal(cls, mu: float, sigma: float) -> "Prior":
        """`mu` and `sigma` are the mean and standard deviation of the log."""
        mu, sigma = require_number("mu", mu), require_number("sigma", sigma, above=0)
        return cls._family(_lognormal, f"lognormal({mu:.12g}, {sigma:.12g})", (0, math.inf), mu, sigma)

    @classmethod
    def gamma(cls, shape: float, *, rate: float | None = None, scale: float | None = None) -> "Prior":
        if (rate is None) == (scale is None):
            raise InputError("A gamma prior needs its rate or its scale by name, as in gamma(shape=5, rate=5.26).")
        name, given = ("scale", scale) if rate is None else ("rate", rate)
        shape, value = require_number("shape", shape, above=0), require_number(name, given, above=0)
        text = f"gamma(shape={shape:.12g}, {name}={value:.12g})"
        return cls._family(_gamma, text, (0, math.inf), shape, 1 / value if rate is None else value)

    @classmethod
    def uniform(cls, a: float, b: float) -> "Prior":
        a = require_number("a", a)
        b = require_number("b", b, above=a)
        return cls._family(_uniform, f"uniform({a:.12g}, {b:.12g})", (a, b), a, b)

    @classmethod
    def log_uniform(cls, a: float | None = None, b: float | None = None) -> "Prior":
        """Density 1 / x. Without ends it is improper."""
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


def prior_quantiles(prior: Prior, chances: np.ndarray) -> np.ndarray:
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


def as_prior(given: PriorLike) -> Prior:
    if not isinstance(given, str):
        return given if isinstance(given, Prior) else Prior(given)
    match = re.fullmatch(r"\s*([A-Za-z_-]+)\s*(?:\((.*)\))?\s*", given)
    family = match[1].lower().replace("_", "-").replace("loguniform", "log-uniform") if match else given
    if not match or family not in _FORMS:
        raise unknown("prior", family, _FORMS.values())
    try:
        entries = [entry.rpartition("=") for entry in (match[2] or "").split(",") if entry.strip()]
        named = {name.strip(): float(value) for name, _, value in entries if name}
        if len(named) < sum(bool(name) for name, _, _ in entries):
            raise ValueError(given)
        build = getattr(Prior, family.replace("-", "_"))
        return build(*(float(value) for name, _, value in entries if not name), **named)
    except InputError as error:
        raise InputError(f'The prior "{given}": {error}') from None
    except (TypeError, ValueError):
        raise InputError(f'The prior "{given}" cannot be read. Write it as {_FORMS[family]}.') from None


def is_proper(prior: Prior) -> bool:
    """Whether it is known to have a finite mass."""
    return prior._proper
