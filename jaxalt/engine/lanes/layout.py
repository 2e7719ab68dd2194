"""One operation of a graph, for all lanes at once.

A value that depends on an argument has the lanes as one more axis, the last. `jax.vmap` would move them to the front
wherever two shapes differ, and vector units would then work along axes of length 2 or 3. Arrays of rows are an
exception on a CPU that `has_joint_sums`, which are quickest where a lane's own rows lie together.
"""

from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalt.engine.execution.devices import on_cpu
from jaxalt.engine.lanes.graph import Operation, Value
from jaxalt.engine.numerics.arrays import AnyArray

_ELEMENTWISE = frozenset(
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
# A last axis of this length or more is taken to count rows.
_LEAST_ROWS = 16
_FIRST_WITHOUT_JOINT_SUMS = (0, 12)


def has_joint_sums() -> bool:
    """A likelihood with two derivatives is dozens of sums that share their arithmetic. They go quickest as one joint
    reduction, unless the compiler cannot vectorise that."""
    return not on_cpu() or jax.__version_info__ < _FIRST_WITHOUT_JOINT_SUMS


def lane_axis(value: Value) -> int:
    has_rows = bool(value.shape) and value.shape[-1] >= _LEAST_ROWS
    return 0 if has_rows and on_cpu() and has_joint_sums() else len(value.shape)


def lanes_last(value: Value, array: AnyArray, width: int) -> Array:
    """The array of a value with the lanes as its last axis, even if they all share it."""
    if value.sources:
        return jnp.moveaxis(array, lane_axis(value), -1)
    return lax.broadcast_in_dim(array, (*array.shape, width), tuple(range(array.ndim)))


def by_vmap(
    function: Callable[..., list[Array]], inputs: Sequence[Value], outputs: Sequence[Value], arrays: Sequence[AnyArray]
) -> list[Array]:
    """A function of one lane's arrays, for all the lanes."""
    if not any(value.sources for value in inputs):
        return function(*arrays)
    input_axes = tuple(lane_axis(value) if value.sources else None for value in inputs)
    return jax.vmap(function, input_axes, list(map(lane_axis, outputs)))(*arrays)


def is_elementwise(operation: Operation) -> bool:
    if operation.name == "bitcast_convert_type":
        return operation.inputs[0].shape == operation.outputs[0].shape
    return operation.name in _ELEMENTWISE


def _stretched(operand: Array, shape: tuple[int, ...]) -> Array:
    """An operand has the rank of `shape`, or else no axis but the lanes."""
    return lax.broadcast_in_dim(operand, shape, tuple(range(len(shape) - operand.ndim, len(shape))))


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


def _with_lanes_last(operation: Operation, arrays: Sequence[AnyArray], width: int) -> list[Array] | None:
    """None for an operation that has no rule here."""

    def operands() -> list[Array]:
        return [lanes_last(value, array, width) for value, array in zip(operation.inputs, arrays, strict=True)]

    shape = (*operation.outputs[0].shape, width)
    if is_elementwise(operation):
        return operation.apply(*(_stretched(operand, shape) for operand in operands()))
    if is_short_reduction(operation):
        return [written_out(operation, arrays[0])]
    if operation.name == "broadcast_in_dim":
        axes = (*operation.settings["broadcast_dimensions"], len(shape) - 1)
        return [lax.broadcast_in_dim(arrays[0], shape, axes)]
    if operation.name == "reshape" and operation.settings["dimensions"] is None:
        return [lax.reshape(arrays[0], shape)]
    if operation.name == "concatenate":
        return [lax.concatenate(operands(), operation.settings["dimension"])]
    return None


def across_lanes(operation: Operation, arrays: Sequence[AnyArray], width: int) -> list[Array]:
    """The operation's outputs, from the arrays of its inputs."""
    varying = [value for value in (*operation.inputs, *operation.outputs) if value.sources]
    if varying and all(lane_axis(value) == len(value.shape) for value in varying):
        outputs = _with_lanes_last(operation, arrays, width)
        if outputs is not None:
            return outputs
    return by_vmap(operation.apply, operation.inputs, operation.outputs, arrays)
