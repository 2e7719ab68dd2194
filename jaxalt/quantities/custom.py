"""The user's own quantity."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxalt.model.contract import BoundModel
from jaxalt.model.parameters import Parameters, Range
from jaxalt.quantities.contract import (
    Formula,
    Quantity,
    Target,
)
from jaxalt.support.errors import InputError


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
