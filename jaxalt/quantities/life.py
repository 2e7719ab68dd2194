"""Quantities: named functions of the parameters, each with a range."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxalt.model import lifetime
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model, bind, require_x64
from jaxalt.model.parameters import CHANCE, POSITIVE, Parameters, Range
from jaxalt.model.schedules import use_schedule
from jaxalt.stress.histories import Schedule, averaged_after
from jaxalt.stress.profiles import Profile, Stress, as_profile, describe_stress, varies, with_stress
from jaxalt.support.errors import InputError, listed, require_number, unknown
from jaxalt.support.record import Record, is_built_in

# A life of so few cycles depends on which part of one it ends in, so its trend is the life itself.
_EXACT_CYCLES = 3.0


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Formula:
    """`function(model, free, *arguments)` on the linked scale. New arguments need no new compilation."""

    function: Callable[..., Array] = jax.tree.static()
    arguments: tuple[object, ...] = ()

    def __call__(self, model: BoundModel, free: Array) -> Array:
        return self.function(model, free, *jax.tree.map(jnp.asarray, self.arguments))


class UseSpan(NamedTuple):
    """How far along a use `profile` a question looks: to `time`, and if `plus_answer`, as far again as its answer."""

    profile: Profile
    time: float
    plus_answer: bool = False


class Target(NamedTuple):
    """A quantity tied to a model."""

    name: str
    range: Range
    formula: Formula
    is_time: bool = False
    """If so, it is "never" where it is infinite."""
    safe_side: str = "both"
    """The side of its cautious bound, if it has one."""
    refusal: str = ""
    """Why the question has no answer, where the formula gives NaN."""
    floor: float = 0.0
    """A value that stands for 0."""
    span: UseSpan | None = None
    trend: Formula | None = None
    """Under a profile that repeats, a life climbs a stair for each cycle, so its slope says nothing of its uncertainty.
    This formula follows the stairs' trend, for whatever takes derivatives."""
    mirrored: Formula | None = None
    """Where this is positive, the cautious side is the other one."""
    meaning: str = ""
    """A sentence, if its name leaves part of the question unsaid."""
    caution: str = ""
    """Where the question may have been meant otherwise."""


class Quantity(Record, ABC):
    """Anything that can be estimated. Wherever one is taken, a parameter's name serves too."""

    name: str
    mode: str | None = None
    removed_modes: tuple[str, ...] = ()

    @abstractmethod
    def _target(self, model: BoundModel) -> Target: ...

    @abstractmethod
    def _stored_settings(self) -> dict[str, object]:
        """What it asks, as a study's folder spells it. A new key would make every stored study a different one."""

    def of_mode(self, mode: str) -> Self:
        """The same quantity as if that were the only failure mode."""
        alone = copy.copy(self)
        alone.mode, alone.name = mode, f"{self.name} [{mode}]"
        return alone

    def without_mode(self, mode: str) -> Self:
        """The same quantity as if that mode were designed out."""
        fewer = copy.copy(self)
        fewer.removed_modes = (*self.removed_modes, mode)
        return fewer

    def value(self, model: Model, parameters: Mapping[str, ArrayLike] | Array) -> Array:
        """The quantity at these parameters: a pure function, which needs JAX's 64-bit mode."""
        require_x64()
        target = target_of(bound := bind(model), self)
        return target.range.unlink(target.formula(bound, bound.parameters.traced_free(parameters)), jnp)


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
    for name in ("mode", "removed_modes") if not model.traits.modes else ():
        vars(narrowed).pop(name, None)
    for name, value in vars(quantity).items():
        if isinstance(value, Profile):
            kept = {column: values for column, values in value.stress.items() if column in model.columns}
            setattr(narrowed, name, with_stress(value, kept))
    return narrowed


def _component(model: BoundModel, free: Array, index: Array) -> Array:
    return free[index]


def _among_modes(model: BoundModel, free: Array, formula: Formula, active: Array) -> Array:
    return formula(model.with_modes(active), free)


def active_modes(model: BoundModel, alone: str | None = None, without: Sequence[str] = ()) -> np.ndarray:
    modes = {name.casefold(): name for name in model.traits.modes}
    for name in (each for each in (alone, *without) if each is not None and each.casefold() not in modes):
        raise unknown("mode", name, modes.values()) if modes else InputError(f'"{name}" needs a model with --modes.')
    gone = {name.casefold() for name in without}
    active = np.array([key not in gone and key == (alone or key).casefold() for key in modes], bool)
    if modes and not active.any():
        raise InputError(f"Without {listed(without)}, no mode is left to fail. Keep one.")
    return active


def _trend_of(formula: Formula) -> Formula | None:
    def is_schedule(part: object) -> bool:
        return isinstance(part, Schedule)

    def averaged(part: object) -> object:
        return averaged_after(part, _EXACT_CYCLES) if isinstance(part, Schedule) else part

    schedules = filter(is_schedule, jax.tree.leaves(formula, is_leaf=is_schedule))
    if all(schedule.cycles is None for schedule in schedules):
        return None
    return jax.tree.map(averaged, formula, is_leaf=is_schedule)


def trends_of(targets: Sequence[Target]) -> list[Target]:
    return [target._replace(formula=target.trend or target.formula, trend=None) for target in targets]


def question_warnings(target: Target, answer: float) -> list[str]:
    return [*filter(None, [target.caution]), *past_the_end_warnings(target, answer)]


def past_the_end_warnings(target: Target, answer: float) -> list[str]:
    """A use profile of one day or one year is seldom meant to hold its last stress for ever."""
    if target.span is None or target.span.profile.repeat or not varies(target.span.profile):
        return []
    profile, time, plus_answer = target.span
    latest = time + answer if plus_answer else time
    return [held_warning("use", profile)] if latest > profile.time[-1] else []


def held_warning(which: str, profile: Profile) -> str:
    """`which` is "use" or "test"."""
    last = describe_stress({column: values[-1] for column, values in profile.stress.items()})
    return (
        f"The {which} profile ends at time {profile.time[-1]:g}, and the answer goes on past that with {last} held for "
        f"ever. If the profile is one cycle of many, add --repeat {which}. If the hold is meant, give it a later knot."
    )


def target_of(model: BoundModel, quantity: Quantity | str) -> Target:
    if isinstance(quantity, Quantity):
        target, active = quantity._target(model), active_modes(model, quantity.mode, quantity.removed_modes)
        if len(active):
            mirrored = target.mirrored and Formula(_among_modes, (target.mirrored, active))
            target = target._replace(formula=Formula(_among_modes, (target.formula, active)), mirrored=mirrored)
        return target._replace(trend=_trend_of(target.formula)) if target.is_time else target
    if not isinstance(quantity, str):
        raise InputError(f"Expected a quantity such as Quantile(0.1), or a parameter's name, not {quantity!r}.")
    index = model.parameters.index(quantity)
    parameter = model.parameters[quantity]
    return Target(quantity, parameter.range, Formula(_component, (np.int32(index),)), floor=parameter.floor)


class UseQuantity(Quantity):
    """A quantity at a use stress, `at={"temp_c": 40}`, or under a use profile, `at=Profile(...)`.

    With an `age`, it is for a unit that has run so long, and its times count from there.
    """

    age = 0.0
    _range: Range | None = None
    """None for a time, whose range is the model's."""
    _safe_side = "lower"
    _function: Callable[..., Array]
    _aged_function: Callable[..., Array]

    def __init__(self, name: str, at: Stress | None, age: float, *numbers: float) -> None:
        self.name, self.at, self._numbers = name, as_profile(at), numbers
        if require_number("The age", age, above=-1e-300):
            self.age = float(age)

    def _target(self, model: BoundModel) -> Target:
        arguments, kind = (use_schedule(model, self.at), *map(np.float64, self._numbers)), type(self)
        formula, scale, refusal = Formula(kind._function, arguments), model.traits.time_range, ""
        if self.age:
            formula, scale = Formula(kind._aged_function, (*arguments, np.float64(self.age))), POSITIVE
            refusal = f"In this model no unit lives to the age {self.age:g} at use. Check the age and its unit."
        is_time = isinstance(self, Quantile)
        return Target(self.name, self._range or scale, formula, is_time, self._safe_side, refusal, span=self._span())

    def _span(self) -> UseSpan:
        return UseSpan(self.at, self.age, plus_answer=True)

    def _stored_settings(self) -> dict[str, object]:
        return {"at": self.at} | ({"age": self.age} if self.age else {})


class Quantile(UseQuantity):
    """The time by which a share `p` has failed. B10 life is `Quantile(0.1)`."""

    _function, _aged_function = lifetime.quantile, lifetime.remaining_quantile

    def __init__(self, p: float, at: Stress | None = None, *, age: float = 0.0, name: str | None = None) -> None:
        self.p = require_number("A quantile's share (0.1 for B10)", p, 0, 1)
        super().__init__(name or f"quantile({self.p:.15g})", at, age, self.p)

    def _stored_settings(self) -> dict[str, object]:
        return super()._stored_settings() | {"p": self.p}


def quantile_like(quantity: Quantile, share: float) -> Quantile:
    other = copy.copy(quantity)
    other.p, other._numbers = share, (share,)
    return other


class _AtTime(UseQuantity):
    _function, _aged_function = lifetime.reliability_or_hazard, lifetime.later_reliability_or_hazard

    def __init__(self, time: float, at: Stress | None = None, *, age: float = 0.0, name: str | None = None) -> None:
        self.time = require_number("The time", time, above=0)
        name = name or f"{type(self).__name__.lower()}({self.time:.15g})"
        super().__init__(name, at, age, self.time, isinstance(self, Hazard))

    def _span(self) -> UseSpan:
        return UseSpan(self.at, self.age + self.time)

    def _stored_settings(self) -> dict[str, object]:
        return super()._stored_settings() | {"time": self.time}


class Reliability(_AtTime):
    """The share still running at `time`."""

    _range = CHANCE


class Hazard(_AtTime):
    """The failure rate at `time`, among units still running."""

    _range, _safe_side = POSITIVE, "upper"


class MeanLife(UseQuantity):
    """The mean time to failure. It is infinite where the distribution has no mean."""

    _function, _aged_function = lifetime.mean_life, lifetime.mean_remaining_life

    def __init__(self, at: Stress | None = None, *, age: float = 0.0, name: str | None = None) -> None:
        super().__init__(name or "mean_life", at, age)


class AccelerationFactor(Quantity):
    """How many times faster life is used at `stress` than at the use stress `at`.

    It is the ratio of the two scales. A profile counts at its average rate from time 0 to its last knot.
    """

    def __init__(self, stress: Stress, at: Stress, *, name: str | None = None) -> None:
        self.name, self.stress, self.at = name or "acceleration_factor", as_profile(stress), as_profile(at)

    def _stored_settings(self) -> dict[str, object]:
        return {"stress": self.stress, "at": self.at}

    def _target(self, model: BoundModel) -> Target:
        arguments = [
            (use_schedule(model, profile, place), np.float64(profile.time[-1] or 1.0))
            for profile, place in ((self.stress, "The accelerated stress"), (self.at, "The use stress"))
        ]
        return Target(self.name, POSITIVE, Formula(lifetime.log_acceleration, tuple(arguments)), safe_side="lower")


def describe_place(quantity: Quantity | str) -> str:
    gone = listed(getattr(quantity, "removed_modes", ()))
    age, stress = getattr(quantity, "age", 0), getattr(quantity, "at", getattr(quantity, "others", None))
    return ", ".join(filter(None, [describe_stress(stress), f"age {age:g}" if age else "", gone and f"without {gone}"]))


def describe_use(quantities: Sequence[Quantity | str]) -> tuple[str, list[str]]:
    """A title for a table of quantities, and where each is taken if they are not all at one stress."""
    places = list(map(describe_place, quantities))
    if len(set(places)) == 1:
        return (f"at {places[0]}" if places[0] else "quantity"), []
    return "quantity", places


@dataclass(frozen=True)
class _UserFormula:
    function: Callable[[dict[str, Array]], Array]
    range: Range
    parameters: Parameters

    def __call__(self, model: BoundModel, free: Array) -> Array:
        return self.range.link(jnp.asarray(self.function(self.parameters.named(free)), float).reshape(()))


class Function(Quantity):
    """Your own quantity: a JAX function from the dict of parameters to a scalar inside `range`.

    >>> ratio = Function("ratio", lambda p: p["temp_c"] / p["shape"], range=(0, math.inf))
    """

    def __init__(
        self,
        name: str,
        function: Callable[[dict[str, Array]], Array],
        *,
        range: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        self.name, self.function, self.range = name, function, Range(*map(float, range))
        if not callable(function) or not self.range.lower < self.range.upper:
            raise InputError(f'Function "{name}" needs a callable, and a range whose lower end is below its upper.')

    def _stored_settings(self) -> dict[str, object]:
        return {"function": self.function, "range": self.range}

    def _target(self, model: BoundModel) -> Target:
        return Target(self.name, self.range, Formula(_UserFormula(self.function, self.range, model.parameters)))


def as_quantities(quantities: Any) -> list[Any]:
    return [quantities] if isinstance(quantities, Quantity | str) else list(quantities)


def named_by_place(quantities: Sequence[Quantity | str]) -> list[Quantity | str]:
    """Where several have one name, each gets its use stress too."""
    names, named = [getattr(each, "name", each) for each in quantities], list(map(copy.copy, quantities))
    for each in named:
        if isinstance(each, Quantity) and names.count(each.name) > 1:
            each.name = f"{each.name} at {describe_place(each)}"
    return named
