"""What a life distribution is: a few functions of z = log exposure. Every method is elementwise."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.numerics.special import (
    log_complement,
    log_tanh_sinh,
    safe_log,
)
from jaxalt.engine.optimise.roots import increasing_root
from jaxalt.support.record import Record

_LOG_NODES, _LOG_WEIGHTS = log_tanh_sinh(np.arange(-4, 3.01, 1 / 8))


# A rule whose every second node gives a cumulative hazard further off than this share has met a kink or a jump.
_SMOOTH = 1e-5


def _hazard_terms(life: Any, z: Array, /, *shapes: Array) -> Array:
    nodes, weights = (each.reshape(-1, *[1] * jnp.ndim(z)) for each in (_LOG_NODES, _LOG_WEIGHTS))
    return life.hazard(jnp.exp(z[None] + nodes), *shapes) * jnp.exp(z[None] + weights)


def _from_hazard(life: Any, z: Array, /, *shapes: Array) -> Array:
    return -_hazard_terms(life, z, *shapes).sum(axis=0)


@cache
def rough_hazard_warning(life: "Life") -> str:
    """For a life that gives only its hazard, if the rule that integrates it does not suit it at its typical shapes."""
    if type(life).log_survival is not _from_hazard:
        return ""
    with jax.ensure_compile_time_eval():
        shapes = map(jnp.asarray, life.shapes.values())
        terms = np.asarray(_hazard_terms(life, jnp.linspace(-6.0, 6.0, 97), *shapes))
    whole, halved = terms.sum(axis=0), 2 * terms[::2].sum(axis=0)
    if not ((whole < 20) & (np.abs(halved - whole) > _SMOOTH * whole + 1e-9)).any():
        return ""
    return (
        f"{life.name}.hazard seems to have a kink or a jump, across which its integral can be out by several percent. "
        "Give its cumulative_hazard instead."
    )


# The log survival from each formula that a paper may print. Those that keep more digits come first.
_FROM_FORMULA: Mapping[str, Callable[..., Array]] = {
    "cumulative_hazard": lambda life, z, *shapes: -life.cumulative_hazard(jnp.exp(z), *shapes),
    "survival": lambda life, z, *shapes: jnp.log(life.survival(jnp.exp(z), *shapes)),
    "cdf": lambda life, z, *shapes: jnp.log1p(-life.cdf(jnp.exp(z), *shapes)),
    "hazard": _from_hazard,
}


class Life(Record, ABC):
    """The distribution of the exposure at which a unit fails.

    A subclass needs `shapes` if it has parameters, and either `log_survival`, or one of `cdf`, `survival`, `hazard` and
    `cumulative_hazard` as a function of the exposure itself and the shapes. The other methods follow from those;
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
        elif getattr(cls.log_survival, "__isabstractmethod__", False):
            for form in [form for form in _FROM_FORMULA if form in vars(cls)][:1]:
                cls.log_survival = _FROM_FORMULA[form]  # type: ignore[method-assign, assignment]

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


class LightTailed(Life):
    def has_mean(self, *shapes: Array) -> Array:
        return jnp.array(True)
