"""A model's parameters. Compiled code passes them as one unconstrained vector, `free`, on the link scale."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Any, Literal, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Bool, Float

from jaxalt.support.errors import Faults, InputError, listed, require_number, unknown

Value = TypeVar("Value")


class Range(NamedTuple):
    """The values that a quantity can take. Its link (plain, log or logit) maps them onto all reals."""

    lower: float = -math.inf
    upper: float = math.inf

    def link(self, value: Float[Any, "*shape"], xp: ModuleType = jnp) -> Float[Any, "*shape"]:
        """Onto the link scale. `xp` is NumPy or jax.numpy."""
        if self == REAL:
            return value
        log_above_lower = xp.log(value - self.lower) if self.lower > -math.inf else 0.0
        log_below_upper = xp.log(self.upper - value) if self.upper < math.inf else 0.0
        return log_above_lower - log_below_upper

    def unlink(self, linked: Float[Any, "*shape"], xp: ModuleType = np) -> Float[Any, "*shape"]:
        """The inverse of `link`."""
        if self == REAL:
            return linked
        with np.errstate(over="ignore"):
            if self.upper == math.inf:
                return self.lower + xp.exp(linked)
            if self.lower == -math.inf:
                return self.upper - xp.exp(-linked)
            return self.lower + (self.upper - self.lower) / (1 + xp.exp(-linked))

    def slope(self, linked: Float[np.ndarray, "*shape"]) -> Float[np.ndarray, "*shape"]:
        """The derivative of `unlink`."""
        if self == REAL:
            return np.ones_like(linked)
        with np.errstate(over="ignore"):
            if self.upper == math.inf:
                return np.exp(linked)
            if self.lower == -math.inf:
                return np.exp(-linked)
            return (self.upper - self.lower) / (2 + 2 * np.cosh(linked))


REAL = Range()
POSITIVE = Range(lower=0.0)
CHANCE = Range(lower=0.0, upper=1.0)


class Parameter(NamedTuple):
    """One parameter of a model.

    Attributes:
        name: As the user sees it.
        range: The values that it can take.
        role: "level" for the intercept, which comes first and moves all lives together; "slope" for the effect of a
            stress; and else "shape".
        meaning: What it is, in words.
        centred: What its default prior is on, if that is not the parameter itself.
        rise: How it diverges upwards, in words.
        standard: Its name in the model that a published one spells otherwise.
        floor: The least value that is fitted, which stands for 0.
        vanishes: The model without it is the one with it at an end of its range.
    """

    name: str
    range: Range = REAL
    role: Literal["level", "slope", "shape"] = "shape"
    meaning: str = ""
    centred: str = ""
    rise: str = "grows without limit"
    standard: str = ""
    floor: float = 0.0
    vanishes: bool = False


@dataclass(frozen=True)
class Parameters:
    """`mixing`, if given, takes `free` to the intercept, slopes and shapes that the roles speak of."""

    entries: tuple[Parameter, ...]
    mixing: tuple[tuple[float, ...], ...] | None = None

    def __len__(self) -> int:
        return len(self.entries)

    def __iter__(self) -> Iterator[Parameter]:
        return iter(self.entries)

    def __getitem__(self, name: str) -> Parameter:
        return self.entries[self.index(name)]

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(parameter.name for parameter in self)

    @property
    def is_shape(self) -> Bool[np.ndarray, "parameters"]:
        return np.array([parameter.role == "shape" for parameter in self])

    def index(self, name: str) -> int:
        if name not in self.names:
            raise unknown("parameter", name, self.names)
        return self.names.index(name)

    def named(self, free: Float[Array, "parameters"]) -> dict[str, Array]:
        return {parameter.name: parameter.range.unlink(free[index], jnp) for index, parameter in enumerate(self)}

    def natural(self, free: Float[np.ndarray, "*sets parameters"]) -> Float[np.ndarray, "*sets parameters"]:
        """The parameters themselves, along the last axis."""
        return np.stack([parameter.range.unlink(free[..., index]) for index, parameter in enumerate(self)], axis=-1)

    def slopes(self, free: Float[np.ndarray, "*sets parameters"]) -> Float[np.ndarray, "*sets parameters"]:
        """The derivative of `natural`."""
        return np.stack([parameter.range.slope(free[..., index]) for index, parameter in enumerate(self)], axis=-1)

    def _ordered(self, values: Mapping[str, Value]) -> list[Value]:
        for name in values:
            self.index(name)  # Refuses an unknown name.
        if missing := [name for name in self.names if name not in values]:
            raise InputError(f"No value is given for {listed(missing)}. The model needs {listed(self.names)}.")
        return [values[name] for name in self.names]

    def free_value(self, name: str, value: object) -> float:
        """A user's value, checked and on the link scale."""
        parameter = self[name]
        if parameter.floor and isinstance(value, int | float) and 0 <= value < parameter.floor:
            value = parameter.floor
        checked = require_number(f'Parameter "{name}"', value, parameter.range.lower, parameter.range.upper)
        return float(parameter.range.link(checked, np))

    def free_vector(self, values: Mapping[str, object]) -> Float[np.ndarray, "parameters"]:
        """A user's values, checked and on the link scale. Every fault is reported at once."""
        faults = Faults()
        free = {}
        for name, value in values.items():
            with faults.at():
                free[name] = self.free_value(name, value)
        with faults.at():
            self._ordered({name: 0 for name in values if name in self.names})
        faults.raise_if_any("The set of parameters")
        return np.array(self._ordered(free))

    def traced_free(self, values: Mapping[str, ArrayLike] | Float[Array, "parameters"]) -> Float[Array, "parameters"]:
        """As `free_vector`, for values that may be under a trace."""
        ordered = self._ordered(values) if isinstance(values, Mapping) else values
        vector = jnp.asarray(ordered, float)
        if vector.shape != (len(self),):
            raise InputError(f"Give one number for each of {listed(self.names)}; use vmap for several sets.")
        return jnp.stack([parameter.range.link(vector[index]) for index, parameter in enumerate(self)])
