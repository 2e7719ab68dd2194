"""A model's parameters. Compiled code passes them as one `free` vector, each on the linked scale of its range."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import Literal, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.support.errors import Faults, InputError, listed, require_number, unknown

Value = TypeVar("Value")


class Range(NamedTuple):
    """The values that a quantity can take. Its linked scale (plain, log or logit) maps them onto all reals."""

    lower: float = -math.inf
    upper: float = math.inf

    def link(self, value: Numbers, xp: ModuleType = jnp) -> Numbers:
        above = xp.log(value - self.lower) if self.lower > -math.inf else 0.0
        below = xp.log(self.upper - value) if self.upper < math.inf else 0.0
        return value if self == REAL else above - below

    def unlink(self, linked: Numbers, xp: ModuleType = np) -> Numbers:
        with np.errstate(over="ignore"):
            if self.upper == math.inf:
                return linked if self == REAL else self.lower + xp.exp(linked)
            if self.lower == -math.inf:
                return self.upper - xp.exp(-linked)
            return self.lower + (self.upper - self.lower) / (1 + xp.exp(-linked))

    def slope(self, linked: np.ndarray) -> np.ndarray:
        """The derivative of `unlink`."""
        with np.errstate(over="ignore"):
            if self.upper == math.inf:
                return np.ones_like(linked) if self == REAL else np.exp(linked)
            if self.lower == -math.inf:
                return np.exp(-linked)
            return (self.upper - self.lower) / (2 + 2 * np.cosh(linked))


REAL, POSITIVE, CHANCE = Range(), Range(0.0), Range(0.0, 1.0)


class Parameter(NamedTuple):
    """The `role` is "level" for the first, which moves all lives together, "slope" for the effect of a stress, and
    else "shape". `centred` names what its default prior is on, if that is not the parameter itself. `rise` says in
    words how it runs off upwards. `standard` is its name in the model that a published one spells otherwise.
    A `floor` is the least value that is fitted, and stands for 0. A parameter `vanishes` if the model without it is
    the one with it at an end of its range."""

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
    """`mixing`, if given, takes `free` to the level, slopes and shapes that the roles speak of."""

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
        return tuple(each.name for each in self)

    @property
    def is_shape(self) -> np.ndarray:
        return np.array([each.role == "shape" for each in self])

    def index(self, name: str) -> int:
        if name not in self.names:
            raise unknown("parameter", name, self.names)
        return self.names.index(name)

    def named(self, free: Array) -> dict[str, Array]:
        return {each.name: each.range.unlink(free[index], jnp) for index, each in enumerate(self)}

    def natural(self, free: np.ndarray) -> np.ndarray:
        """The parameters themselves, along the last axis."""
        return np.stack([each.range.unlink(free[..., index]) for index, each in enumerate(self)], axis=-1)

    def slopes(self, free: np.ndarray) -> np.ndarray:
        """The derivative of `natural`."""
        return np.stack([each.range.slope(free[..., index]) for index, each in enumerate(self)], axis=-1)

    def _ordered(self, values: Mapping[str, Value]) -> list[Value]:
        for name in values:
            self.index(name)
        if missing := [name for name in self.names if name not in values]:
            raise InputError(f"No value is given for {listed(missing)}. The model needs {listed(self.names)}.")
        return [values[name] for name in self.names]

    def free_value(self, name: str, value: object) -> float:
        scale, floor = self[name].range, self[name].floor
        value = floor if floor and isinstance(value, int | float) and 0 <= value < floor else value
        return float(scale.link(require_number(f'Parameter "{name}"', value, *scale), np))

    def free_vector(self, values: Mapping[str, object]) -> np.ndarray:
        faults, free = Faults(), {}
        for name, value in values.items():
            with faults.at():
                free[name] = self.free_value(name, value)
        with faults.at():
            self._ordered({name: 0 for name in values if name in self.names})
        faults.raise_if_any("The set of parameters")
        return np.array(self._ordered(free))

    def traced_free(self, values: Mapping[str, ArrayLike] | Array) -> Array:
        """As `free_vector`, for values that may be under a trace."""
        vector = jnp.asarray(self._ordered(values) if isinstance(values, Mapping) else values, float)
        if vector.shape != (len(self),):
            raise InputError(f"Give one number for each of {listed(self.names)}; use vmap for several sets.")
        return jnp.stack([each.range.link(vector[index]) for index, each in enumerate(self)])
