"""Life-stress relations. Each adds `coefficient * term(stress) + offset(stress)` to log scale."""

import copy
import re
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.support.errors import InputError, unknown
from jaxalt.support.record import Record

# The reciprocal of Boltzmann's constant.
KELVIN_PER_EV = 11604.518
_FAHRENHEIT_PER_KELVIN = 1.8
_ABSOLUTE_ZERO = {"C": -273.15, "K": 0.0, "F": -459.67}
_UNIT_WORDS = {
    "C": ("c", "degc", "celsius", "centigrade"),
    "K": ("k", "degk", "kelvin", "kelvins"),
    "F": ("f", "degf", "fahrenheit"),
}
# The sizes that these coefficients can be expected to have.
_ACTIVATION_ENERGY_SD = 2.0
_EXPONENT_SD = 20.0


class Domain(NamedTuple):
    """What a relation says of its stresses, for all that searches, plans or plots along them."""

    lowest: float = -np.inf
    """The stress at and below which it has no term."""
    has_levels: bool = False
    """Its stresses are names, with nothing between them."""
    idles_at_zero: bool = False
    """No life is used at a stress of 0. Exposure on a ramp from there is worked out for a power law only."""
    axis: Literal["linear", "log", "reciprocal"] = "linear"
    """The scale on which log life is a straight line. A reciprocal is of the distance from `lowest`."""
    unit: str = ""
    """As it is printed."""
    coefficient_sd: float = 0.0
    """For a weak prior where the test has one level. Only a coefficient with a physical meaning has one."""


class Relation(Record, ABC):
    """How one stress column acts on life. A subclass needs only `term`.

    Args:
        column: The name of the stress column.
        name: The name of the coefficient, which is otherwise the column's. Give it where a column has two relations.

    >>> import jaxalt as alt
    >>> class Root(alt.Relation):
    ...     def term(self, stress):
    ...         return -(stress**0.5)
    >>> alt.Model(alt.Weibull(), [Root("voltage")]).parameter_names
    ('intercept', 'voltage', 'shape')
    """

    kind: ClassVar[str] = ""
    meaning: ClassVar[str] = "coefficient"

    def __init__(self, column: str, *, name: str | None = None) -> None:
        if not isinstance(column, str) or not column:
            raise InputError(f"{type(self).__name__} needs the name of a stress column, not {column!r}.")
        self.column = column
        self.name = name or column

    def _stored_settings(self) -> dict[str, object]:
        """Its arguments, as stored formats spell them."""
        return {"column": self.column, "name": self.name}

    def __init_subclass__(cls) -> None:
        cls.kind = vars(cls).get("kind", cls.__name__)

    @abstractmethod
    def term(self, stress: Float[Array, "..."]) -> Float[Array, "..."]:
        """x(stress), which the coefficient multiplies. It is an elementwise JAX function.

        Args:
            stress: Values from the column.

        Returns:
            The term. It should fall as stress rises, so that a positive coefficient shortens life.
        """

    def offset(self, stress: Float[Array, "..."]) -> Float[Array, "..."]:
        """A part of log scale that has no coefficient.

        Args:
            stress: Values from the column.

        Returns:
            The offset at each, which is zero unless a subclass says otherwise.
        """
        return jnp.zeros_like(stress)

    def _domain(self) -> Domain:
        return Domain()

    def _names(self) -> tuple[str, ...]:
        return (self.name,)

    def _terms(self, stress: Float[Array, "..."]) -> list[Float[Array, "..."]]:
        return [self.term(stress)]

    def _refuses(self, stress: Float[np.ndarray, "values"]) -> tuple[Bool[np.ndarray, "values"], str]:
        with jax.ensure_compile_time_eval(), jax.enable_x64(True):
            values = jnp.asarray(stress)
            contributions = np.asarray(self.term(values) + self.offset(values))
        return ~np.isfinite(contributions), "a stress at which its term is finite"

    def _spec(self) -> str:
        return self.kind


Relations = Sequence[Relation]


def temperature_unit(column: str) -> str | None:
    """C, K or F, from a name such as temp_c, TempK or Temp (°F)."""
    text = column.replace("℃", " C").replace("℉", " F")
    text = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", text)  # TempK
    text = re.sub(r"(?i)^temp(?:erature)?(?=[ckf]$)", "temp ", text)  # tempk
    words = re.findall(r"[a-z]+", text.lower())
    # A lone letter is a unit only at the end.
    candidates = {word for word in words if len(word) > 1 or word == words[-1]}
    found = [unit for unit, spellings in _UNIT_WORDS.items() if candidates.intersection(spellings)]
    return found[0] if len(found) == 1 else None


class Arrhenius(Relation):
    """x = 11604.518 / kelvin. The coefficient is the activation energy in eV.

    Args:
        column: The name of the temperature column.
        unit: "C", "K" or "F". Without it, the column's name must say.
        name: The name of the coefficient, which is otherwise the column's.

    >>> import jaxalt as alt
    >>> alt.Arrhenius("temp_c").unit
    'C'
    """

    kind = "arrhenius"
    meaning = "activation energy, eV"

    def __init__(self, column: str, unit: str | None = None, *, name: str | None = None) -> None:
        super().__init__(column, name=name)
        found = temperature_unit(column if unit is None else unit)
        if found is None and unit is not None:
            raise unknown("temperature unit", unit, _UNIT_WORDS)
        if found is None:
            raise InputError(
                f'Column "{column}": its name does not say whether it is in Celsius, kelvin or Fahrenheit. '
                f'Give the unit, as in "{column}={self.kind}:C" (or K, or F), or unit="C" in Python.'
            )
        self.unit = found

    def _stored_settings(self) -> dict[str, object]:
        return super()._stored_settings() | {"unit": self.unit}

    def _kelvin(self, stress: Float[Array, "..."]) -> Float[Array, "..."]:
        if self.unit == "K":
            return stress
        above_absolute_zero = stress + abs(_ABSOLUTE_ZERO[self.unit])
        if self.unit == "F":
            return above_absolute_zero / _FAHRENHEIT_PER_KELVIN
        return above_absolute_zero

    def term(self, stress: Float[Array, "..."]) -> Float[Array, "..."]:
        return KELVIN_PER_EV / self._kelvin(stress)

    def _refuses(self, stress: Float[np.ndarray, "values"]) -> tuple[Bool[np.ndarray, "values"], str]:
        zero = _ABSOLUTE_ZERO[self.unit]
        return stress <= zero, f"a temperature above absolute zero ({zero:g} {self.unit})"

    def _spec(self) -> str:
        return f"{self.kind}:{self.unit}"

    def _domain(self) -> Domain:
        return Domain(
            lowest=_ABSOLUTE_ZERO[self.unit],
            axis="reciprocal",
            unit="K" if self.unit == "K" else f"°{self.unit}",
            coefficient_sd=_ACTIVATION_ENERGY_SD,
        )


class Eyring(Arrhenius):
    """Arrhenius with the offset -log(kelvin). It takes the same arguments."""

    kind = "eyring"

    def offset(self, stress: Float[Array, "..."]) -> Float[Array, "..."]:
        return -jnp.log(self._kelvin(stress))


class Power(Relation):
    """x = -log(stress): the inverse power law. A profile may pass through zero stress, where nothing ages.

    Args:
        column: The name of the stress column.
        name: The name of the coefficient, which is otherwise the column's.
    """

    kind = "power"
    meaning = "inverse-power exponent"

    def term(self, stress: Float[Array, "..."]) -> Float[Array, "..."]:
        return -jnp.log(jnp.where(stress > 0, stress, 1.0))

    def _refuses(self, stress: Float[np.ndarray, "values"]) -> tuple[Bool[np.ndarray, "values"], str]:
        return stress <= 0, "a stress above zero"

    def _domain(self) -> Domain:
        return Domain(lowest=0.0, idles_at_zero=True, axis="log", coefficient_sd=_EXPONENT_SD)


class FatigueLimit(Power):
    """x = -log(stress - limit). At or below the limit, a parameter named `column.limit`, a unit does not age.

    Args:
        column: The name of the stress column.
        name: The name of the coefficient, which is otherwise the column's.
    """

    kind = "fatigue-limit"
    meaning = "exponent of the stress above the limit"


class LogLinear(Relation):
    """x = -stress: the `exponential` relation. For a 0/1 stress the coefficient is the log acceleration factor.

    Args:
        column: The name of the stress column.
        name: The name of the coefficient, which is otherwise the column's.
    """

    kind = "exponential"
    meaning = "log acceleration per unit"

    def term(self, stress: Float[Array, "..."]) -> Float[Array, "..."]:
        return -stress

    def _refuses(self, stress: Float[np.ndarray, "values"]) -> tuple[Bool[np.ndarray, "values"], str]:
        return ~np.isfinite(stress), "a finite stress"


class Reciprocal(Relation):
    """x = 1 / stress.

    Args:
        column: The name of the stress column.
        name: The name of the coefficient, which is otherwise the column's.
    """

    kind = "reciprocal"
    meaning = "coefficient of 1 / stress"

    def term(self, stress: Float[Array, "..."]) -> Float[Array, "..."]:
        return 1 / stress

    def _refuses(self, stress: Float[np.ndarray, "values"]) -> tuple[Bool[np.ndarray, "values"], str]:
        return stress <= 0, "a stress above zero"

    def _domain(self) -> Domain:
        return Domain(lowest=0.0, axis="reciprocal")


def level_name(value: object) -> str:
    return f"{value:.15g}" if isinstance(value, float | np.floating) else str(value)


class Categorical(Relation):
    """A lot, a material or a supplier.

    Each level but the first has a coefficient, named `column[level]`: the log of how many times shorter its life is
    than the first level's.

    Args:
        column: The name of the column.
        levels: Its levels, the reference first. Without them, a fit takes them from the data, in sorted order.
        name: What the coefficients' names start with, which is otherwise the column's name.

    >>> import jaxalt as alt
    >>> alt.Model(alt.Exponential(), [alt.Categorical("lot", ["a", "b"])]).parameter_names
    ('intercept', 'lot[b]')
    """

    kind = "categorical"
    meaning = "log acceleration over the first level"

    def __init__(self, column: str, levels: Sequence[object] = (), *, name: str | None = None) -> None:
        super().__init__(column, name=name)
        self.levels = tuple(level_name(level) for level in levels)
        if len(set(self.levels)) < len(self.levels):
            raise InputError(f'Column "{column}": a level is listed twice in {list(self.levels)}. List each once.')

    def term(self, stress: Float[Array, "..."]) -> Float[Array, "..."]:
        return -stress

    def _names(self) -> tuple[str, ...]:
        return tuple(f"{self.name}[{level}]" for level in self.levels[1:])

    def _terms(self, stress: Float[Array, "..."]) -> list[Float[Array, "..."]]:
        return [self.term((stress == code).astype(stress.dtype)) for code in range(1, len(self.levels))]

    def _stored_settings(self) -> dict[str, object]:
        return super()._stored_settings() | {"levels": list(self.levels)}

    def _domain(self) -> Domain:
        return Domain(has_levels=True)


def relation_settings(relation: Relation) -> dict[str, object]:
    return relation._stored_settings()


RELATIONS: dict[str, type[Relation]] = {
    relation.kind: relation for relation in (Arrhenius, Eyring, Power, LogLinear, Reciprocal, Categorical, FatigueLimit)
}


def parse_relation(column: str, spec: str) -> Relation:
    """A relation from its name on the command line or in a plan file, such as `power` or `arrhenius:C`."""
    kind, colon, unit = (part.strip() for part in spec.partition(":"))
    if kind.lower() not in RELATIONS:
        raise unknown("relation", kind, RELATIONS)
    relation = RELATIONS[kind.lower()]
    if issubclass(relation, Arrhenius):
        return relation(column, unit if colon else None)
    if colon:
        raise InputError(f'The {kind} relation takes no unit. Write "{column}={kind}".')
    return relation(column)


def domain_of(relation: Relation) -> Domain:
    return relation._domain()


def coefficient_names(relation: Relation) -> tuple[str, ...]:
    return relation._names()


def terms_of(relation: Relation, stress: Float[Array, "..."]) -> list[Float[Array, "..."]]:
    """A term for each coefficient."""
    return relation._terms(stress)


def refused_stresses(relation: Relation, stress: Float[np.ndarray, "values"]) -> tuple[Bool[np.ndarray, "values"], str]:
    """Which stresses the relation cannot take, and what it needs."""
    return relation._refuses(stress)


def relation_spelling(relation: Relation) -> str:
    """As the command line and plan files give it."""
    return relation._spec()


def nameless_relation(relation: Relation) -> Relation:
    """The same arithmetic without the user's words. A user's own class may read them, and so keeps them."""
    if type(relation) not in RELATIONS.values():
        return relation
    blank = copy.copy(relation)
    blank.column = ""
    blank.name = ""
    if isinstance(blank, Categorical):
        blank.levels = ("",) * len(blank.levels)
    return blank


def is_idle(relation: Relation, stresses: Sequence[object] | np.ndarray) -> np.ndarray:
    """Marks the stresses at which no life is used: zero, under a power law."""
    if domain_of(relation).idles_at_zero:
        return np.asarray(stresses, float) == 0
    return np.zeros(len(stresses), bool)
