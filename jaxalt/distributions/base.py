"""What a life distribution is: a few functions of z = log exposure. Every method is elementwise."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from functools import cache
from typing import Any, ClassVar, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.engine.numerics.special import (
    log_complement,
    log_tanh_sinh,
    safe_log,
)
from jaxalt.engine.optimise.roots import increasing_root
from jaxalt.support.record import Record

Elementwise: TypeAlias = Float[Array, "..."]
"""An array of any shape. Those in one call broadcast against each other."""

# A tanh-sinh rule on (0, 1), which copes with a hazard that has a pole at zero.
_LOG_NODES, _LOG_WEIGHTS = log_tanh_sinh(np.arange(-4, 3.01, 1 / 8))
# The log exposures at which that rule is tried on a user's hazard.
_TRIAL_REACH = 6.0
_TRIAL_POINTS = 97
# So few units live to this cumulative hazard that an error beyond it does not matter.
_LARGEST_TRIAL_HAZARD = 20
# Nor does an error smaller than this.
_NEGLIGIBLE_HAZARD = 1e-9
# Quantiles are sought within this distance of z = 0, far beyond any exposure that a float can hold.
_SEARCH_REACH = 1e6
# The slope of the upper tail is measured between these cumulative hazards.
_NEAR_TAIL_HAZARD = 25.0
_FAR_TAIL_HAZARD = 30.0
# A tail of exactly 1 / exposure has no mean, however it is rounded.
_TAIL_MARGIN = 1e-6
# A rule whose every second node gives a cumulative hazard further off than this share has met a kink or a jump.
_SMOOTH = 1e-5


def _hazard_terms(life: Any, z: Elementwise, /, *shapes: Elementwise) -> Float[Array, "nodes ..."]:
    """The terms that add up to the cumulative hazard. `life` has a `hazard` method, which Life does not declare."""
    along_first_axis = (-1,) + (1,) * jnp.ndim(z)
    log_nodes = _LOG_NODES.reshape(along_first_axis)
    log_weights = _LOG_WEIGHTS.reshape(along_first_axis)
    hazards = life.hazard(jnp.exp(z[None] + log_nodes), *shapes)
    return hazards * jnp.exp(z[None] + log_weights)


def _from_hazard(life: Any, z: Elementwise, /, *shapes: Elementwise) -> Elementwise:
    return -_hazard_terms(life, z, *shapes).sum(axis=0)


@cache
def rough_hazard_warning(life: "Life") -> str:
    """For a life that gives only its hazard, if the rule that integrates it does not suit it at its typical shapes."""
    if type(life).log_survival is not _from_hazard:
        return ""
    with jax.ensure_compile_time_eval():
        shapes = map(jnp.asarray, life.shapes.values())
        z = jnp.linspace(-_TRIAL_REACH, _TRIAL_REACH, _TRIAL_POINTS)
        terms = np.asarray(_hazard_terms(life, z, *shapes))
    fine = terms.sum(axis=0)
    coarse = 2 * terms[::2].sum(axis=0)
    rules_disagree = np.abs(coarse - fine) > _SMOOTH * fine + _NEGLIGIBLE_HAZARD
    if not ((fine < _LARGEST_TRIAL_HAZARD) & rules_disagree).any():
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

    Exposure is time divided by the scale, or the integral of that where stress changes. The methods take `z`, its log,
    and then the shape parameters in the order of `shapes`. All are elementwise JAX functions.

    A subclass needs `shapes` if it has parameters, and either `log_survival`, or one of `cdf`, `survival`, `hazard` and
    `cumulative_hazard` as a function of the exposure itself and the shapes. The other methods follow from those;
    override them where a closed form is faster or more accurate.

    >>> import jaxalt as alt
    >>> class Lomax(alt.Life):
    ...     shapes = {"alpha": 2.0}
    ...     def survival(self, exposure, alpha):
    ...         return (1 + exposure) ** -alpha
    >>> alt.Model(Lomax()).parameter_names
    ('intercept', 'alpha')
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
        declared = vars(cls)  # Without what it inherits.
        cls.name = declared.get("name", cls.__name__)
        if "log_survival" in declared:
            cls.log_concave = declared.get("log_concave", False)
        elif getattr(cls.log_survival, "__isabstractmethod__", False):
            for formula, log_survival in _FROM_FORMULA.items():
                if formula in declared:
                    cls.log_survival = log_survival  # type: ignore[method-assign, assignment]
                    break

    @abstractmethod
    def log_survival(self, z: Elementwise, /, *shapes: Elementwise) -> Elementwise:
        """log P(exposure at failure > exp(z)).

        Args:
            z: The log of the exposure.
            *shapes: The shape parameters.
        """

    def log_cdf(self, z: Elementwise, /, *shapes: Elementwise) -> Elementwise:
        """log P(exposure at failure <= exp(z)).

        Args:
            z: The log of the exposure.
            *shapes: The shape parameters.
        """
        return log_complement(self.log_survival(z, *shapes))

    def log_density(self, z: Elementwise, /, *shapes: Elementwise) -> Elementwise:
        """The log density of z, which is not that of the exposure itself.

        Args:
            z: The log of the exposure.
            *shapes: The shape parameters.
        """
        log_survival, slope = jax.jvp(lambda point: self.log_survival(point, *shapes), (z,), (jnp.ones_like(z),))
        return log_survival + safe_log(-slope)

    def log_exposure_at(self, cumulative_hazard: Elementwise, /, *shapes: Elementwise) -> Elementwise:
        """The quantile function, in terms of the cumulative hazard.

        Args:
            cumulative_hazard: -log(1 - p), for the quantile p.
            *shapes: The shape parameters.

        Returns:
            The z at which -log_survival reaches `cumulative_hazard`.
        """
        target = jnp.log(cumulative_hazard)

        def excess(z: Elementwise) -> Elementwise:
            return jnp.log(-self.log_survival(z, *shapes)) - target

        return increasing_root(excess, jnp.zeros_like(target), -_SEARCH_REACH, _SEARCH_REACH)

    def has_mean(self, /, *shapes: Elementwise) -> Bool[Array, "..."]:
        """Whether the upper tail falls faster than 1 / exposure, so that the mean is finite.

        Args:
            *shapes: The shape parameters.
        """
        near = self.log_exposure_at(jnp.array(_NEAR_TAIL_HAZARD), *shapes)
        far = self.log_exposure_at(jnp.array(_FAR_TAIL_HAZARD), *shapes)
        return far - near < (_FAR_TAIL_HAZARD - _NEAR_TAIL_HAZARD) * (1 - _TAIL_MARGIN)

    def log_mean(self, /, *shapes: Elementwise) -> Elementwise | None:
        """The log of the mean exposure at failure, or None to have it integrated.

        Args:
            *shapes: The shape parameters.
        """
        return None

    def start(self, spread: Elementwise) -> tuple[Elementwise | float, ...]:
        """First guesses for the solver.

        Args:
            spread: A rough standard deviation of log life.

        Returns:
            A value for each shape parameter.
        """
        return tuple(self.shapes.values())


class LightTailed(Life):
    """A distribution whose mean is finite at all shapes."""

    def has_mean(self, *shapes: Elementwise) -> Bool[Array, "..."]:
        return jnp.array(True)
