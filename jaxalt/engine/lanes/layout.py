"""One operation of a graph, for all lanes at once.

A value that depends on an argument has the lanes as one more axis, the last. `jax.vmap` would move them to the front
wherever two shapes differ, and a CPU's vector units would then work along axes of length 2 or 3.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalt.engine.lanes.graph import Operation, Value
from jaxalt.engine.numerics.arrays import AnyArray

ELEMENTWISE = frozenset(
    [
        *("add", "add_any", "sub", "mul", "div", "rem", "neg", "abs", "sign", "floor", "ceil", "max", "min", "clamp"),
        *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "xor", "not", "is_finite", "select_n"),
        *("exp", "expm1", "log", "log1p", "sqrt", "rsqrt", "square", "pow", "integer_pow", "logistic", "tanh"),
        *("erf", "erfc", "erf_inv", "lgamma", "digamma", "convert_element_type", "stop_gradient", "copy"),
        *("shift_left", "shift_right_logical", "shift_right_arithmetic"),
    ]
)
# How each reduction joins two terms.
REDUCTIONS: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_sum": lax.add,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_and": lax.bitwise_and,
}
# A reduction of up to so many terms is written out, and so fuses with what follows.
MOST_WRITTEN_OUT = 8


def is_elementwise(operation: Operation) -> bool:
    if operation.name == "bitcast_convert_type":
        return operation.inputs[0].shape == operation.outputs[0].shape
    return operation.name in ELEMENTWISE


def with_lanes(value: Value, array: AnyArray, width: int) -> Array:
    """The array of a value, with an axis of lanes even if they all share it."""
    if value.sources:
        return jnp.asarray(array)
    return lax.broadcast_in_dim(array, (*array.shape, width), tuple(range(array.ndim)))


def elementwise(operation: Operation, operands: Sequence[Array], shape: tuple[int, ...]) -> Array:
    """Each operand has the lanes last, and either the rank of `shape` or no other axis."""
    full_operands = []
    for operand in operands:
        axes = range(len(shape) - operand.ndim, len(shape))
        full_operands.append(lax.broadcast_in_dim(operand, shape, tuple(axes)))
    (result,) = operation.apply(*full_operands)
    return result


def is_short_reduction(operation: Operation) -> bool:
    if operation.name not in REDUCTIONS:
        return False
    shape = operation.inputs[0].shape
    return all(0 < shape[axis] <= MOST_WRITTEN_OUT for axis in operation.settings["axes"])


def written_out(operation: Operation, terms: AnyArray) -> Array:
    """A reduction, as operations on whole slices."""
    for axis in sorted(operation.settings["axes"], reverse=True):
        slices = [lax.index_in_dim(terms, index, axis, keepdims=False) for index in range(terms.shape[axis])]
        terms = reduce(REDUCTIONS[operation.name], slices)
    return jnp.asarray(terms)


def across_lanes(operation: Operation, arrays: Sequence[AnyArray], width: int) -> list[Array]:
    """The operation's outputs, from the arrays of its inputs."""
    if not any(value.sources for value in operation.inputs):
        return operation.apply(*arrays)

    def operands() -> list[Array]:
        return [with_lanes(value, array, width) for value, array in zip(operation.inputs, arrays, strict=True)]

    shape = (*operation.outputs[0].shape, width)
    if is_elementwise(operation):
        return [elementwise(operation, operands(), shape)]
    if is_short_reduction(operation):
        return [written_out(operation, *operands())]
    if operation.name == "broadcast_in_dim":
        axes = (*operation.settings["broadcast_dimensions"], len(shape) - 1)
        return [lax.broadcast_in_dim(arrays[0], shape, axes)]
    if operation.name == "reshape" and operation.settings["dimensions"] is None:
        return [lax.reshape(arrays[0], shape)]
    if operation.name == "concatenate":
        return [lax.concatenate(operands(), operation.settings["dimension"])]
    lane_axes = tuple(-1 if value.sources else None for value in operation.inputs)
    return jax.vmap(operation.apply, lane_axes, -1)(*arrays)
