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
from jaxtyping import Bool, Float, Int

from jaxalt.model import lifetime
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model, bind, require_x64
from jaxalt.model.parameters import CHANCE, POSITIVE, Parameters, Range
from jaxalt.model.schedules import use_schedule
from jaxalt.quantities.wording import Dimension, Wording
from jaxalt.stress.histories import Schedule, averaged_after
from jaxalt.stress.profiles import Profile, Stress, as_profile, describe_stress, varies, with_stress
from jaxalt.stress.relations import is_idle
from jaxalt.support.display import percent
from jaxalt.support.errors import InputError, listed, require_number, unknown
from jaxalt.support.record import Record, is_built_in

# A life of so few cycles depends on which part of one it ends in, so its trend is the life itself.
_EXACT_CYCLES = 3.0
# Summaries speak of B10 life where no quantile was asked for.
_DEFAULT_SHARE = 0.1
JUST_BELOW_ZERO = -1e-300
"""As an open lower limit, it lets 0 in."""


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
    if not model.traits.modes:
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


def active_modes(model: BoundModel, alone: str | None = None, without: Sequence[str] = ()) -> Bool[np.ndarray, "modes"]:
    """Marks the modes that can fail: one `alone`, or all, less those `without`. Letter case need not match."""
    modes = {name.casefold(): name for name in model.traits.modes}
    for name in (alone, *without):
        if name is None or name.casefold() in modes:
            continue
        if not modes:
            raise InputError(f'"{name}" needs a model with --modes.')
        raise unknown("mode", name, modes.values())

    kept = {alone.casefold()} if alone else set(modes)
    kept -= {name.casefold() for name in without}
    active = np.array([key in kept for key in modes], bool)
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
    warnings = [target.caution] if target.caution else []
    return warnings + past_the_end_warnings(target, answer)


def past_the_end_warnings(target: Target, answer: float) -> list[str]:
    """A use profile of one day or one year is seldom meant to hold its last stress for ever."""
    span = target.span
    if span is None or span.profile.repeat or not varies(span.profile):
        return []
    latest = span.time + answer if span.plus_answer else span.time
    if latest > span.profile.time[-1]:
        return [held_warning("use", span.profile)]
    return []


def held_warning(which: str, profile: Profile) -> str:
    """`which` is "use" or "test"."""
    last = describe_stress({column: values[-1] for column, values in profile.stress.items()})
    return (
        f"The {which} profile ends at time {profile.time[-1]:g}, and the answer goes on past that with {last} held for "
        f"ever. If the profile is one cycle of many, add --repeat {which}. If the hold is meant, give it a later knot."
    )


def _parameter_target(model: BoundModel, name: str) -> Target:
    index = model.parameters.index(name)
    parameter = model.parameters[name]
    formula = Formula(_component, (np.int32(index),))
    return Target(name=name, range=parameter.range, formula=formula, floor=parameter.floor)


def _inverse_of(model: BoundModel, quantile: "Quantile") -> Inverse:
    def reliability_at(time: float) -> Target:
        reliability = Reliability(time, quantile.at, age=quantile.age)
        reliability.mode = quantile.mode
        reliability.removed_modes = quantile.removed_modes
        return _quantity_target(model, reliability)

    idles = any(is_idle(relation, quantile.at.stress[relation.column]).any() for relation in model.stresses)
    return Inverse(reliability_at=reliability_at, log_odds=math.log1p(-quantile.p) - math.log(quantile.p), idles=idles)


def _quantity_target(model: BoundModel, quantity: Quantity) -> Target:
    target = quantity._target(model)
    active = active_modes(model, quantity.mode, quantity.removed_modes)
    if len(active):
        target = target._replace(formula=Formula(_among_modes, (target.formula, active)))
        if target.mirrored is not None:
            target = target._replace(mirrored=Formula(_among_modes, (target.mirrored, active)))
    if target.is_time:
        target = target._replace(trend=_trend_of(target.formula))
    if isinstance(quantity, Quantile) and varies(quantity.at) and target.range == POSITIVE:
        target = target._replace(inverse=_inverse_of(model, quantity))
    return target


def target_of(model: BoundModel, quantity: Quantity | str) -> Target:
    if isinstance(quantity, Quantity):
        return _quantity_target(model, quantity)
    if isinstance(quantity, str):
        return _parameter_target(model, quantity)
    raise InputError(f"Expected a quantity such as Quantile(0.1), or a parameter's name, not {quantity!r}.")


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
        self.name = name
        self.at = as_profile(at)
        self._numbers = numbers
        if require_number("The age", age, above=JUST_BELOW_ZERO):
            self.age = float(age)

    def _target(self, model: BoundModel) -> Target:
        # The functions are taken from the class, since an instance would bind them as methods.
        kind = type(self)
        arguments = (use_schedule(model, self.at), *map(np.float64, self._numbers))
        if self.age:
            formula = Formula(kind._aged_function, (*arguments, np.float64(self.age)))
            time_range = POSITIVE
            refusal = f"In this model no unit lives to the age {self.age:g} at use. Check the age and its unit."
        else:
            formula = Formula(kind._function, arguments)
            time_range = model.traits.time_range
            refusal = ""
        return Target(
            name=self.name,
            range=self._range or time_range,
            formula=formula,
            is_time=isinstance(self, Quantile),
            safe_side=self._safe_side,
            refusal=refusal,
            span=self._span(),
        )

    def _span(self) -> UseSpan:
        return UseSpan(profile=self.at, time=self.age, plus_answer=True)

    def _stored_settings(self) -> dict[str, object]:
        settings: dict[str, object] = {"at": self.at}
        if self.age:
            settings["age"] = self.age
        return settings


class Quantile(UseQuantity):
    """The time by which a given share of units has failed. B10 life is `Quantile(0.1)`.

    Args:
        p: The share, between 0 and 1.
        at: The use stress, such as {"temp_c": 40}, or a use `Profile`.
        age: How long the unit has already run. Times count from there.
        name: What to call it in tables.

    >>> import jaxalt as alt
    >>> alt.Quantile(0.1, at={"temp_c": 130}).name
    'quantile(0.1)'
    """

    _dimension = Dimension.TIME
    _function = lifetime.quantile
    _aged_function = lifetime.remaining_quantile

    def __init__(self, p: float, at: Stress | None = None, *, age: float = 0.0, name: str | None = None) -> None:
        self.p = require_number("A quantile's share (0.1 for B10)", p, 0, 1)
        super().__init__(name or f"quantile({self.p:.15g})", at, age, self.p)

    def _stored_settings(self) -> dict[str, object]:
        return super()._stored_settings() | {"p": self.p}

    def _claim(self, words: Wording) -> str:
        when = f"within a further {words.value}" if self.age else f"by {words.clock}{words.value}"
        return f"{percent(self.p)} of units are expected to have failed {when}"

    def _absence(self) -> str:
        return f"{percent(self.p)} of units are never expected to fail: fewer than that can"


def quantile_like(quantity: Quantile, share: float) -> Quantile:
    other = copy.copy(quantity)
    other.p = share
    other._numbers = (share,)
    return other


def first_quantile_share(quantities: Sequence[Quantity | str]) -> float:
    for quantity in quantities:
        if isinstance(quantity, Quantile):
            return quantity.p
    return _DEFAULT_SHARE


class _AtTime(UseQuantity):
    _function = lifetime.reliability_or_hazard
    _aged_function = lifetime.later_reliability_or_hazard

    def __init__(self, time: float, at: Stress | None = None, *, age: float = 0.0, name: str | None = None) -> None:
        self.time = require_number("The time", time, above=0)
        name = name or f"{type(self).__name__.lower()}({self.time:.15g})"
        super().__init__(name, at, age, self.time, isinstance(self, Hazard))

    def _span(self) -> UseSpan:
        return UseSpan(profile=self.at, time=self.age + self.time)

    def _stored_settings(self) -> dict[str, object]:
        return super()._stored_settings() | {"time": self.time}

    def _when(self, words: Wording) -> str:
        return f"after a further {words.duration(self.time)}" if self.age else f"at {words.instant(self.time)}"


class Reliability(_AtTime):
    """The share of units still running at a time.

    Args:
        time: The time, above 0.
        at: The use stress, such as {"temp_c": 40}, or a use `Profile`.
        age: How long the unit has already run. Times count from there.
        name: What to call it in tables.
    """

    _dimension = Dimension.SHARE
    _range = CHANCE

    def _claim(self, words: Wording) -> str:
        return f"{words.value} of units are expected to be running {self._when(words)}"


class Hazard(_AtTime):
    """The failure rate at a time, among units still running.

    Args:
        time: The time, above 0.
        at: The use stress, such as {"temp_c": 40}, or a use `Profile`.
        age: How long the unit has already run. Times count from there.
        name: What to call it in tables.
    """

    _dimension = Dimension.RATE
    _range = POSITIVE
    _safe_side = "upper"

    def _claim(self, words: Wording) -> str:
        return f"the failure rate {self._when(words)} is about {words.value}"


class MeanLife(UseQuantity):
    """The mean time to failure. It is infinite where the distribution has no mean.

    Args:
        at: The use stress, such as {"temp_c": 40}, or a use `Profile`.
        age: How long the unit has already run. Times count from there.
        name: What to call it in tables.
    """

    _dimension = Dimension.TIME
    _function = lifetime.mean_life
    _aged_function = lifetime.mean_remaining_life

    def __init__(self, at: Stress | None = None, *, age: float = 0.0, name: str | None = None) -> None:
        super().__init__(name or "mean_life", at, age)

    def _claim(self, words: Wording) -> str:
        life = "remaining life" if self.age else "life"
        return f"the mean {life} is about {words.value}"


class AccelerationFactor(Quantity):
    """How many times faster life is used at an accelerated stress than at the use stress.

    It is the ratio of the two scales. A profile counts at its average rate from time 0 to its last knot.

    Args:
        stress: The accelerated stress or profile.
        at: The use stress, such as {"temp_c": 40}, or a use `Profile`.
        name: What to call it in tables.
    """

    def __init__(self, stress: Stress, at: Stress, *, name: str | None = None) -> None:
        self.name = name or "acceleration_factor"
        self.stress = as_profile(stress)
        self.at = as_profile(at)

    def _stored_settings(self) -> dict[str, object]:
        return {"stress": self.stress, "at": self.at}

    def _target(self, model: BoundModel) -> Target:
        def schedule_and_duration(profile: Profile, place: str) -> tuple[Schedule, np.float64]:
            # A constant stress ends at time 0, and has the same average rate over any duration.
            duration = profile.time[-1] or 1.0
            return use_schedule(model, profile, place), np.float64(duration)

        accelerated = schedule_and_duration(self.stress, "The accelerated stress")
        use = schedule_and_duration(self.at, "The use stress")
        formula = Formula(lifetime.log_acceleration, (accelerated, use))
        return Target(name=self.name, range=POSITIVE, formula=formula, safe_side="lower")


def use_stress_of(quantity: Quantity | str) -> Profile | None:
    """A quantity that solves for one stress keeps the use values of the rest as `others`."""
    others = getattr(quantity, "others", None)
    return getattr(quantity, "at", others)


def age_of(quantity: Quantity | str) -> float:
    return getattr(quantity, "age", 0)


def describe_place(quantity: Quantity | str) -> str:
    parts = [describe_stress(use_stress_of(quantity))]
    if age := age_of(quantity):
        parts.append(f"age {age:g}")
    if isinstance(quantity, Quantity) and quantity.removed_modes:
        parts.append(f"without {listed(quantity.removed_modes)}")
    return ", ".join(part for part in parts if part)


def describe_use(quantities: Sequence[Quantity | str]) -> tuple[str, list[str]]:
    """A title for a table of quantities, and where each is taken if they are not all at one stress."""
    places = list(map(describe_place, quantities))
    if len(set(places)) != 1:
        return "quantity", places
    title = f"at {places[0]}" if places[0] else "quantity"
    return title, []


@dataclass(frozen=True)
class _UserFormula:
    function: Callable[[dict[str, Array]], Array]
    range: Range
    parameters: Parameters

    def __call__(self, model: BoundModel, free: Float[Array, "parameters"]) -> Float[Array, ""]:
        value = self.function(self.parameters.named(free))
        return self.range.link(jnp.asarray(value, float).reshape(()))


class Function(Quantity):
    """Your own quantity: any smooth function of the parameters.

    Args:
        name: What to call it in tables.
        function: A JAX function from the dict of parameters to a scalar.
        range: The (lower, upper) limits of its values, which choose its link scale: plain, log or logit.

    >>> import math
    >>> import jaxalt as alt
    >>> ratio = alt.Function("ratio", lambda p: p["temp_c"] / p["shape"], range=(0, math.inf))
    """

    def __init__(
        self,
        name: str,
        function: Callable[[dict[str, Array]], Array],
        *,
        range: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        self.name = name
        self.function = function
        self.range = Range(*map(float, range))
        if not callable(function) or not self.range.lower < self.range.upper:
            raise InputError(f'Function "{name}" needs a callable, and a range whose lower end is below its upper.')

    def _stored_settings(self) -> dict[str, object]:
        return {"function": self.function, "range": self.range}

    def _target(self, model: BoundModel) -> Target:
        formula = Formula(_UserFormula(function=self.function, range=self.range, parameters=model.parameters))
        return Target(name=self.name, range=self.range, formula=formula)


def as_quantities(quantities: Any) -> list[Any]:
    return [quantities] if isinstance(quantities, Quantity | str) else list(quantities)


def named_by_place(quantities: Sequence[Quantity | str]) -> list[Quantity | str]:
    """Where several have one name, each gets its use stress too."""
    names = [quantity.name if isinstance(quantity, Quantity) else quantity for quantity in quantities]
    copies = [copy.copy(quantity) for quantity in quantities]
    for quantity in copies:
        if isinstance(quantity, Quantity) and names.count(quantity.name) > 1:
            quantity.name = f"{quantity.name} at {describe_place(quantity)}"
    return copies
