"""What a quantity is: a named function of the parameters, with a range. A `Target` is one tied to a model."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float, Int

from jaxalt.model.causes import active_modes
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model, bind, require_x64
from jaxalt.model.parameters import Range
from jaxalt.quantities.wording import Dimension, Wording
from jaxalt.stress.histories import Schedule, averaged_after
from jaxalt.stress.profiles import Profile, with_stress
from jaxalt.support.errors import InputError
from jaxalt.support.record import Record, is_built_in

# A life of so few cycles depends on which part of one it ends in, so its trend is the life itself.
_EXACT_CYCLES = 3.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Formula:
    """`function(model, free, *arguments)` on the link scale. New arguments need no new compilation."""

    function: Callable[..., Array] = jax.tree.static()
    arguments: tuple[object, ...] = ()

    def __call__(self, model: BoundModel, free: Float[Array, "parameters"]) -> Float[Array, ""]:
        return self.function(model, free, *jax.tree.map(jnp.asarray, self.arguments))


class UseSpan(NamedTuple):
    """How far along a use `profile` a question looks: to `time`, and if `plus_answer`, as far again as its answer."""

    profile: Profile
    time: float
    plus_answer: bool = False


class Inverse(NamedTuple):
    """A quantile as the time at which the reliability has these `log_odds`."""

    reliability_at: Callable[[float], "Target"]
    log_odds: float
    idles: bool
    """The use stress drops to where it does no harm, so the quantile can jump."""


class Target(NamedTuple):
    """A quantity tied to a model."""

    name: str
    range: Range
    formula: Formula
    is_time: bool = False
    """If so, it is "never" where it is infinite."""
    safe_side: str = "both"
    """The side of its conservative bound, if it has one."""
    refusal: str = ""
    """Why the question has no answer, where the formula gives NaN."""
    floor: float = 0.0
    """A value that stands for 0."""
    span: UseSpan | None = None
    trend: Formula | None = None
    """Under a profile that repeats, a life climbs a stair for each cycle, so its slope says nothing of its uncertainty.
    This formula follows the stairs' trend, for whatever takes derivatives."""
    mirrored: Formula | None = None
    """Where this is positive, the conservative side is the other one."""
    meaning: str = ""
    """A sentence, if its name leaves part of the question unsaid."""
    caution: str = ""
    """Where the question may have been meant otherwise."""
    inverse: Inverse | None = None
    """For a quantile under a use stress that varies."""


class Quantity(Record, ABC):
    """Anything that can be estimated. Wherever one is taken, a parameter's name serves too."""

    name: str
    mode: str | None = None
    removed_modes: tuple[str, ...] = ()
    _dimension = Dimension.OTHER

    @abstractmethod
    def _target(self, model: BoundModel) -> Target: ...

    @abstractmethod
    def _stored_settings(self) -> dict[str, object]:
        """What it asks, as a study's folder spells it. A new key would make every stored study a different one."""

    def _claim(self, words: Wording) -> str:
        """What its estimate means, as a clause for a report."""
        return f"{self.name} is about {words.value}"

    def _alias(self) -> str:
        """What engineers call it, if that is not its name."""
        return ""

    def _absence(self) -> str:
        """What it means that its estimate is infinite."""
        return f"{self.name} does not exist: it is infinite"

    def of_mode(self, mode: str) -> Self:
        """The same quantity as if one failure mode were the only one.

        Args:
            mode: The mode's name.

        Returns:
            A new quantity, with the mode in its name.
        """
        alone = copy.copy(self)
        alone.mode = mode
        alone.name = f"{self.name} [{mode}]"
        return alone

    def without_mode(self, mode: str) -> Self:
        """The same quantity as if one failure mode were designed out.

        Args:
            mode: The mode's name.

        Returns:
            A new quantity. Call this again on it to remove more modes.
        """
        fewer = copy.copy(self)
        fewer.removed_modes = (*self.removed_modes, mode)
        return fewer

    def value(self, model: Model, parameters: Mapping[str, ArrayLike] | Array) -> Float[Array, ""]:
        """The quantity at given parameters: a pure function, which needs JAX's 64-bit mode.

        Args:
            model: The model that the parameters belong to.
            parameters: Their values by name, or an array in the order of `model.parameter_names`.

        Returns:
            A JAX scalar.
        """
        require_x64()
        bound_model = bind(model)
        target = target_of(bound_model, self)
        free = bound_model.parameters.traced_free(parameters)
        return target.range.unlink(target.formula(bound_model, free), jnp)


def dimension_of(quantity: Quantity | str) -> Dimension:
    return quantity._dimension if isinstance(quantity, Quantity) else Dimension.OTHER


def claim_of(quantity: Quantity, words: Wording) -> str:
    return quantity._claim(words)


def alias_of(quantity: Quantity | str) -> str:
    return quantity._alias() if isinstance(quantity, Quantity) else ""


def absence_of(quantity: Quantity) -> str:
    return quantity._absence()


def quantity_settings(quantity: Quantity) -> dict[str, object]:
    """All that tells it from other quantities. A user's subclass has whatever public attributes it has."""
    if not is_built_in(quantity):
        return {key: value for key, value in vars(quantity).items() if not key.startswith("_")}
    settings = {"name": quantity.name} | quantity._stored_settings()
    if quantity.mode is not None:
        settings["mode"] = quantity.mode
    if quantity.removed_modes:
        settings["removed_modes"] = quantity.removed_modes
    return settings


def quantity_within(quantity: Quantity, model: BoundModel) -> Quantity:
    """The same quantity for a model that may ignore some of its stresses, or be one of its modes."""
    narrowed = copy.copy(quantity)
    if not model.modes:
        # Removed, not reset, since records are equal by the attributes that they hold.
        vars(narrowed).pop("mode", None)
        vars(narrowed).pop("removed_modes", None)
    for name, value in vars(quantity).items():
        if isinstance(value, Profile):
            kept = {column: values for column, values in value.stress.items() if column in model.columns}
            setattr(narrowed, name, with_stress(value, kept))
    return narrowed


def _component(model: BoundModel, free: Float[Array, "parameters"], index: Int[Array, ""]) -> Float[Array, ""]:
    return free[index]


def _among_modes(
    model: BoundModel, free: Float[Array, "parameters"], formula: Formula, active: Bool[Array, "modes"]
) -> Float[Array, ""]:
    return formula(model.with_modes(active), free)


def _trend_of(formula: Formula) -> Formula | None:
    def is_schedule(part: object) -> bool:
        return isinstance(part, Schedule)

    def averaged(part: object) -> object:
        return averaged_after(part, _EXACT_CYCLES) if isinstance(part, Schedule) else part

    schedules = filter(is_schedule, jax.tree.leaves(formula, is_leaf=is_schedule))
    if all(schedule.cycles is None or schedule.mixed for schedule in schedules):
        return None
    return jax.tree.map(averaged, formula, is_leaf=is_schedule)


def trends_of(targets: Sequence[Target]) -> list[Target]:
    return [target._replace(formula=target.trend or target.formula, trend=None) for target in targets]


def _parameter_target(model: BoundModel, name: str) -> Target:
    index = model.parameters.index(name)
    parameter = model.parameters[name]
    formula = Formula(_component, (np.int32(index),))
    return Target(name=name, range=parameter.range, formula=formula, floor=parameter.floor)


def _quantity_target(model: BoundModel, quantity: Quantity) -> Target:
    target = quantity._target(model)
    active = active_modes(model, quantity.mode, quantity.removed_modes)
    if len(active):
        target = target._replace(formula=Formula(_among_modes, (target.formula, active)))
        if target.mirrored is not None:
            target = target._replace(mirrored=Formula(_among_modes, (target.mirrored, active)))
    if target.is_time:
        target = target._replace(trend=_trend_of(target.formula))
    return target


def target_of(model: BoundModel, quantity: Quantity | str) -> Target:
    if isinstance(quantity, Quantity):
        return _quantity_target(model, quantity)
    if isinstance(quantity, str):
        return _parameter_target(model, quantity)
    raise InputError(f"Expected a quantity such as Quantile(0.1), or a parameter's name, not {quantity!r}.")
