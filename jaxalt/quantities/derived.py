"""A quantity that a formula makes of the parameters, such as a paper's own."""

import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxalt.model.contract import BoundModel
from jaxalt.model.parameters import POSITIVE, REAL, Parameters
from jaxalt.quantities.arithmetic import NEGATION, Step, Steps, evaluated, parsed
from jaxalt.quantities.contract import Formula, Quantity, Target
from jaxalt.support.errors import InputError, unknown

_LARGEST_WHOLE_POWER = 1000


def _power(base: Array | float, exponent: Array | float) -> Array:
    """A negative base has only whole powers, and only as such has it a derivative."""
    if isinstance(exponent, float) and exponent.is_integer() and abs(exponent) < _LARGEST_WHOLE_POWER:
        return jnp.asarray(base) ** int(exponent)
    return jnp.power(base, exponent)


_OPERATIONS: Mapping[str, Callable[..., Array]] = {
    "+": jnp.add,
    "-": jnp.subtract,
    "*": jnp.multiply,
    "/": jnp.divide,
    "^": _power,
    NEGATION: operator.neg,
    "exp": jnp.exp,
    "log": jnp.log,
    "sqrt": jnp.sqrt,
}
# Whether the result is surely positive, given whether each operand is.
_KEEPS_POSITIVE: Mapping[str, Callable[..., bool]] = {
    "+": operator.and_,
    "-": lambda *_: False,
    "*": operator.and_,
    "/": operator.and_,
    "^": lambda base, _: base,
    NEGATION: lambda _: False,
    "exp": lambda _: True,
    "log": lambda _: False,
    "sqrt": lambda _: True,
}


@dataclass(frozen=True)
class _OfParameters:
    """Its steps name each parameter by its index. A positive result is given as its log."""

    steps: Steps
    is_positive: bool

    def __call__(self, model: BoundModel, free: Float[Array, "parameters"]) -> Float[Array, ""]:
        def operand(step: Step) -> Array | float:
            if step.kind == "number":
                return float(step.content)
            index = int(step.content)
            return model.parameters.entries[index].range.unlink(free[index], jnp)

        # The log of an exponential is its argument, which cannot overflow.
        is_exponential = self.steps[-1] == Step("operation", "exp")
        steps = self.steps[:-1] if is_exponential else self.steps
        value = jnp.asarray(evaluated(steps, operand, _OPERATIONS), float)
        return jnp.log(value) if self.is_positive and not is_exponential else value


def _index_of(name: str, parameters: Parameters) -> int:
    """Letter case need not match, where it makes no difference."""
    matches = [known for known in parameters.names if known == name]
    matches = matches or [known for known in parameters.names if known.casefold() == name.casefold()]
    if len(matches) != 1:
        raise unknown("parameter", name, parameters.names)
    return parameters.index(matches[0])


class Derived(Quantity):
    """A quantity from a formula in the parameters. One that is surely positive has the log as its link scale.

    Args:
        name: What to call it in tables.
        formula: Numbers, `+ - * / ^`, brackets, `exp`, `log`, `sqrt`, and the names of parameters. A name with other
            signs than letters, digits, `_` and `.` goes in backquotes. The text is never run as Python.

    >>> import jaxalt as alt
    >>> factor = alt.Derived("factor", "exp(temp_c * 11604.518 * (1 / 403.15 - 1 / 463.15))")
    """

    def __init__(self, name: str, formula: str) -> None:
        if not (isinstance(name, str) and name and isinstance(formula, str)):
            raise InputError('A derived quantity needs a name and a formula, as in Derived("rate", "1 / shape").')
        self.name = name
        self.formula = formula
        self._steps = parsed(formula, {})

    def _stored_settings(self) -> dict[str, object]:
        return {"steps": [step.content for step in self._steps]}

    def _target(self, model: BoundModel) -> Target:
        parameters = model.parameters
        if self.name in parameters.names:
            raise InputError(f'"{self.name}" is a parameter of the model already. Give the formula another name.')
        try:
            steps = tuple(
                Step("name", _index_of(str(step.content), parameters)) if step.kind == "name" else step
                for step in self._steps
            )
        except InputError as error:
            raise InputError(f"In the formula for {self.name}: {error}") from None
        if not any(step.kind == "name" for step in steps):
            raise InputError(
                f"The formula for {self.name} names no parameter, so there is nothing to estimate. Add one."
            )

        def is_positive(step: Step) -> bool:
            if step.kind == "number":
                return float(step.content) > 0
            return parameters.entries[int(step.content)].range.lower >= 0

        positive = evaluated(steps, is_positive, _KEEPS_POSITIVE)
        return Target(
            name=self.name,
            range=POSITIVE if positive else REAL,
            formula=Formula(_OfParameters(steps, positive)),
            refusal=f"The formula for {self.name} has no value at the estimate. Check its logs, roots and powers.",
        )


def derived_quantities(formulas: Mapping[str, str]) -> list[Derived]:
    """Each may use the names of those before it."""
    quantities: list[Derived] = []
    for name, formula in formulas.items():
        quantity = Derived(name, formula)
        quantity._steps = parsed(formula, {earlier.name: earlier._steps for earlier in quantities})
        quantities.append(quantity)
    return quantities
