"""Many sums over the same rows, in one loop.

On a CPU, XLA gives each sum a loop of its own, and repeats in each the arithmetic that they share. A likelihood with
two derivatives is dozens of such sums. So its trace is replayed with the sums side by side, and without the terms that
a zero tangent multiplies.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.core import AbstractValue, ShapedArray
from jax.extend.core import ClosedJaxpr, JaxprEqn, Literal

from jaxalt.engine.execution.compiler import makes_single_kernels

_CALLS = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}
# For each operation, the operands whose being zero makes it zero.
_LINEAR_IN = dict.fromkeys(["neg", "add", "add_any", "sub", "reduce_sum", "broadcast_in_dim"], slice(None)) | {
    "div": slice(1),
    "select_n": slice(1, None),
}


class _Value:
    """A place in the trace. `array` is filled in when it has been worked out."""

    def __init__(self, kind: AbstractValue, array: Array | None = None, zero: bool = False) -> None:
        self.kind, self.array, self.zero = cast(ShapedArray, kind), array, zero

    @property
    def ready(self) -> bool:
        return self.zero or self.array is not None

    def read(self) -> Array:
        return jnp.zeros(self.kind.shape, self.kind.dtype) if self.array is None else self.array


class _Step(NamedTuple):
    equation: JaxprEqn
    inputs: list[_Value]
    outputs: list[_Value]


def _shortcut(name: str, inputs: list[_Value], kind: AbstractValue) -> _Value | None:
    """The result, if zeros among the inputs settle it."""
    if name == "mul" and any(each.zero for each in inputs):
        return _Value(kind, zero=True)
    if name in _LINEAR_IN and all(each.zero for each in inputs[_LINEAR_IN[name]]):
        return _Value(kind, zero=True)
    if name in ("add", "add_any"):
        return next((x for x, y in (inputs, inputs[::-1]) if y.zero and x.kind == kind), None)
    return None


class _Trace:
    """Steps in order, with calls opened out and none given twice."""

    def __init__(self) -> None:
        self.steps: dict[Hashable, _Step] = {}
        self.literals: dict[Hashable, _Value] = {}

    def literal(self, literal: Literal) -> _Value:
        array = np.asarray(literal.val)
        return self.literals.setdefault(
            (literal.aval, array.tobytes()), _Value(literal.aval, literal.val, not array.any())
        )

    def add(self, closed: ClosedJaxpr, arguments: Sequence[_Value]) -> list[_Value]:
        jaxpr = closed.jaxpr
        values = {var: _Value(var.aval, own) for var, own in zip(jaxpr.constvars, closed.consts, strict=True)}
        values |= zip(jaxpr.invars, arguments, strict=True)

        def read(atoms: Sequence[Hashable]) -> list[_Value]:
            return [self.literal(each) if isinstance(each, Literal) else values[each] for each in atoms]

        for equation in jaxpr.eqns:
            name, inputs = equation.primitive.name, read(equation.invars)
            outputs = [_Value(var.aval) for var in equation.outvars]
            if name in _CALLS:
                outputs = self.add(equation.params[_CALLS[name]], inputs)
            elif outputs and (known := _shortcut(name, inputs, outputs[0].kind)):
                outputs = [known]
            else:
                key = (name, *inputs, *equation.params.items())
                outputs = self.steps.setdefault(key, _Step(equation, inputs, outputs)).outputs
            values |= zip(equation.outvars, outputs, strict=True)
        return read(jaxpr.outvars)

    def needed_for(self, results: list[_Value]) -> list[_Step]:
        wanted, steps = set(results), []
        for step in reversed(self.steps.values()):
            if not wanted.isdisjoint(step.outputs):
                wanted.update(step.inputs)
                steps.append(step)
        return steps[::-1]


def _sum_together(steps: list[_Step]) -> None:
    terms, axes = [step.inputs[0].read() for step in steps], steps[0].equation.params["axes"]
    zeros = [np.zeros((), term.dtype) for term in terms]
    totals = lax.reduce(terms, zeros, lambda left, right: list(map(lax.add, left, right)), axes)
    for step, total in zip(steps, totals, strict=True):
        step.outputs[0].array = total


def _replay(steps: list[_Step]) -> None:
    """Each sum waits until nothing else can be done."""
    while steps:
        waiting, sums = [], defaultdict(list)
        for step in steps:
            primitive, settings = step.equation.primitive, step.equation.params
            if not all(each.ready for each in step.inputs):
                waiting.append(step)
            elif primitive.name == "reduce_sum":
                sums[step.inputs[0].kind.shape, settings["axes"]].append(step)
            else:
                made = primitive.bind(*(each.read() for each in step.inputs), **primitive.get_bind_params(settings))
                for output, array in zip(step.outputs, made if primitive.multiple_results else [made], strict=True):
                    output.array = array
        for alike in sums.values():
            _sum_together(alike)
        steps = waiting


def in_one_pass(function: Callable[[], list[Array]]) -> list[Array]:
    """What `function` gives, but for rounding. It is not to be differentiated, since custom derivatives are lost."""
    # An accelerator's compiler joins sums itself, and a trace's form is known only in the tested releases of JAX.
    if not makes_single_kernels() or (closed := jax.make_jaxpr(function)()).effects:
        return function()
    trace = _Trace()
    results = trace.add(closed, [])
    _replay(trace.needed_for(results))
    return [each.read() for each in results]
