"""Long reductions as loops over their rows, for a CPU without joint sums.

XLA gives each sum a loop of its own, and repeats in each the arithmetic that they share. A likelihood with two
derivatives is dozens of such sums. So those that can be done together share one loop. It works out each row's terms as
it comes to them, so that they never leave the cache, and whatever is the same for all rows stays outside it.
"""

from collections import defaultdict
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.engine.lanes.graph import Operation, Value
from jaxalt.engine.lanes.layout import MOST_WRITTEN_OUT, REDUCTIONS, is_elementwise, lanes_last
from jaxalt.engine.lanes.sharing import stored
from jaxalt.engine.numerics.arrays import AnyArray


@dataclass(eq=False)
class RowLoop:
    """Reductions over so many `rows`. `body` has the operations that make their terms and serve nothing else, the
    last first, each with the axis of its output that counts the rows."""

    rows: int
    reductions: list[Operation] = field(default_factory=list)
    body: dict[Operation, int] = field(default_factory=dict)


def _row_axis(operation: Operation) -> int | None:
    """The axis along which it reduces, if it is a long reduction in which the lanes differ."""
    if operation.name not in REDUCTIONS or len(operation.settings["axes"]) != 1:
        return None
    (axis,) = operation.settings["axes"]
    (terms,) = operation.inputs
    return axis if terms.sources and terms.shape[axis] > MOST_WRITTEN_OUT else None


def _input_axis(operation: Operation, value: Value, axis: int) -> int | None:
    """The axis of an input that runs along this axis of the output. None if it is the same for every row."""
    if operation.name == "broadcast_in_dim":
        output_axes = tuple(operation.settings["broadcast_dimensions"])
    else:
        output_axes = tuple(range(len(value.shape)))
    if axis not in output_axes:
        return None
    input_axis = output_axes.index(axis)
    return input_axis if value.shape[input_axis] > 1 else None


def _depths(operations: Sequence[Operation]) -> dict[Operation, int]:
    """For each operation, the most long reductions that must come before it, one after another."""
    depths = {}
    ready_at: dict[Value, int] = {}
    for operation in operations:
        depth = max((ready_at.get(value, 0) for value in operation.inputs), default=0)
        depths[operation] = depth
        if _row_axis(operation) is not None:
            depth += 1
        ready_at.update(dict.fromkeys(operation.outputs, depth))
    return depths


def with_row_loops(operations: Sequence[Operation], wanted: Collection[Value]) -> list[Operation | RowLoop]:
    """The same work, in an order that allows it, with the long reductions gathered into loops."""
    depths = _depths(operations)
    loops: dict[tuple[int, int], RowLoop] = {}
    outside: list[Operation] = []
    # How each value is read: row by row along an axis in a loop, or whole, which is None.
    readers: defaultdict[Value, set[tuple[RowLoop, int] | None]] = defaultdict(set)
    for value in wanted:
        readers[value].add(None)

    for operation in reversed(operations):
        axis = _row_axis(operation)
        if axis is not None:
            (terms,) = operation.inputs
            rows = terms.shape[axis]
            loop = loops.setdefault((depths[operation], rows), RowLoop(rows))
            loop.reductions.append(operation)
            readers[terms].add((loop, axis))
            continue
        output = operation.outputs[0]
        works_by_row = output.sources and (is_elementwise(operation) or operation.name == "broadcast_in_dim")
        only_reader = next(iter(readers[output])) if works_by_row and len(readers[output]) == 1 else None
        if only_reader is None:
            outside.append(operation)
            for value in operation.inputs:
                readers[value].add(None)
            continue
        loop, axis = only_reader
        loop.body[operation] = axis
        for value in operation.inputs:
            input_axis = _input_axis(operation, value, axis)
            readers[value].add(None if input_axis is None else (loop, input_axis))

    by_depth: list[tuple[int, Operation | RowLoop]] = [(depths[step], step) for step in reversed(outside)]
    by_depth += [(depth, loop) for (depth, _), loop in loops.items()]
    # The sort is stable, so a loop follows the other operations of its depth.
    return [step for _, step in sorted(by_depth, key=lambda entry: entry[0])]


def _without(shape: tuple[int, ...], axis: int) -> tuple[int, ...]:
    return shape[:axis] + shape[axis + 1 :]


def _start_of(reduction: Operation, width: int) -> Array:
    """The total of no terms."""
    (total,) = reduction.outputs
    neutral: object = reduction.name == "reduce_and"
    if reduction.name in ("reduce_max", "reduce_min"):
        lowest, highest = -np.inf, np.inf
        if np.issubdtype(total.dtype, np.integer):
            lowest, highest = np.iinfo(total.dtype).min, np.iinfo(total.dtype).max
        neutral = lowest if reduction.name == "reduce_max" else highest
    return jnp.full((*total.shape, width), np.array(neutral, total.dtype))


class _Row:
    """One row of a loop's values, each with the lanes last."""

    def __init__(self, index: Array, arrays: Mapping[Value, AnyArray], width: int) -> None:
        self._index = index
        self._arrays = arrays
        self._width = width
        self._made: dict[tuple[Value, int], Array] = {}

    def read(self, value: Value, axis: int) -> Array:
        if (value, axis) not in self._made:
            row = lax.dynamic_index_in_dim(
                self._arrays[value], self._index, axis, keepdims=False, allow_negative_indices=False
            )
            self._made[value, axis] = row if value.sources else lanes_last(value, row, self._width)
        return self._made[value, axis]

    def _operand(self, operation: Operation, value: Value, axis: int) -> tuple[Array, tuple[int, ...]]:
        """An input on this row, and the axis of the output's row along which each of its own runs."""
        output_axes = tuple(operation.settings.get("broadcast_dimensions", range(len(value.shape))))
        input_axis = _input_axis(operation, value, axis)
        if input_axis is not None:
            array = self.read(value, input_axis)
        else:
            array = lanes_last(value, self._arrays[value], self._width)
            if axis in output_axes:
                array = lax.squeeze(array, [output_axes.index(axis)])
        return array, tuple(other - (other > axis) for other in output_axes if other != axis)

    def work_out(self, operation: Operation, axis: int, is_stored: bool) -> None:
        (output,) = operation.outputs
        shape = (*_without(output.shape, axis), self._width)
        operands = []
        for value in operation.inputs:
            array, axes = self._operand(operation, value, axis)
            operands.append(lax.broadcast_in_dim(array, shape, (*axes, len(shape) - 1)))
        (made,) = operands if operation.name == "broadcast_in_dim" else operation.apply(*operands)
        self._made[output, axis] = stored(made) if is_stored else made


def totals_of(
    loop: RowLoop, arrays: Mapping[Value, AnyArray], to_store: Collection[Value], width: int
) -> dict[Value, Array]:
    """The outputs of a loop's reductions, from the arrays of all that comes before it."""

    def add_row(index: Array, totals: list[Array]) -> list[Array]:
        row = _Row(index, arrays, width)
        for operation, axis in reversed(loop.body.items()):
            row.work_out(operation, axis, operation.outputs[0] in to_store)
        joined = []
        for reduction, total in zip(loop.reductions, totals, strict=True):
            term = row.read(reduction.inputs[0], *reduction.settings["axes"])
            joined.append(REDUCTIONS[reduction.name](total, term))
        return joined

    starts = [_start_of(reduction, width) for reduction in loop.reductions]
    totals = lax.fori_loop(np.int32(0), np.int32(loop.rows), add_row, starts)
    return {reduction.outputs[0]: total for reduction, total in zip(loop.reductions, totals, strict=True)}
