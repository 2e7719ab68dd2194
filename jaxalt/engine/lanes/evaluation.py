"""Part of a graph, worked out in the way that the device's compiler takes best."""

import math
from collections import defaultdict
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.engine.execution.devices import on_cpu
from jaxalt.engine.lanes.graph import Graph, Operation, Value, graph_of
from jaxalt.engine.lanes.layout import across_lanes, by_vmap, has_joint_sums, is_short_reduction, lane_axis, written_out
from jaxalt.engine.lanes.row_loops import RowLoop, totals_of, with_row_loops
from jaxalt.engine.lanes.sharing import stored, worth_storing
from jaxalt.engine.numerics.arrays import AnyArray

Tree = TypeVar("Tree")

# Without lanes, LLVM finds the repeats itself in arrays of up to this size.
_MOST_UNSTORED = 16
# A sum along other axes than the last is written out if it has no more terms than this, and so many entries in all.
_MOST_SLICES = 32
_LEAST_SLICED = 256
# On an accelerator, one thread sums up to so many terms of a lane. More are left to its compiler to share out.
_MOST_ROWS_A_THREAD = 512


class Arrays(dict[Value, AnyArray]):
    """The array of each value that is known so far. A constant's is always known."""

    def __missing__(self, value: Value) -> AnyArray:
        assert value.constant is not None
        return value.constant

    def has_inputs_of(self, operation: Operation) -> bool:
        return all(value in self or value.constant is not None for value in operation.inputs)


def _to_store(operations: Sequence[Operation]) -> set[Value]:
    """An accelerator stores nothing, since it would launch a kernel for each."""
    if not on_cpu():
        return set()

    def pays(value: Value) -> bool:
        if value.sources and lane_axis(value) == len(value.shape):
            return True
        return not has_joint_sums() and math.prod(value.shape) > _MOST_UNSTORED

    return set(filter(pays, worth_storing(operations)))


def _sums_whole_vectors(operation: Operation) -> bool:
    """On a CPU, XLA vectorises a sum only along the last axis."""
    if operation.name != "reduce_sum" or not operation.settings["axes"] or operation.inputs[0].sources:
        return False
    shape = operation.inputs[0].shape
    axes = operation.settings["axes"]
    slices = math.prod(shape[axis] for axis in axes)
    has_later_axes = math.prod(shape[max(axes) + 1 :]) > 1
    return on_cpu() and has_later_axes and 1 < slices <= _MOST_SLICES and math.prod(shape) > _LEAST_SLICED


def _joint_sum_key(operation: Operation) -> Hashable | None:
    """Sums with one key can go together. None for any other operation."""
    if operation.name != "reduce_sum" or _sums_whole_vectors(operation):
        return None
    (terms,) = operation.inputs
    if terms.sources and is_short_reduction(operation):
        return None
    if not on_cpu() and not (terms.sources and 0 < math.prod(terms.shape) <= _MOST_ROWS_A_THREAD):
        return None
    return terms.shape, operation.settings["axes"], bool(terms.sources)


def _sum_together(sums: Sequence[Operation], arrays: Arrays) -> None:
    def added(left: Sequence[Array], right: Sequence[Array]) -> list[Array]:
        return list(map(lax.add, left, right))

    def totals_of(*terms: Array) -> list[Array]:
        zeros = [np.zeros((), term.dtype) for term in terms]
        if on_cpu():
            return lax.reduce(list(terms), zeros, added, axes)
        # As one window, each lane's rows are a loop in one thread. A reduction needs shared memory for every sum.
        shape = terms[0].shape
        window = [size if axis in axes else 1 for axis, size in enumerate(shape)]
        totals = lax.reduce_window(list(terms), zeros, added, window, [1] * len(shape), "VALID")
        return [lax.squeeze(total, axes) for total in totals]

    axes = sums[0].settings["axes"]
    inputs = [operation.inputs[0] for operation in sums]
    outputs = [operation.outputs[0] for operation in sums]
    totals = by_vmap(totals_of, inputs, outputs, [arrays[value] for value in inputs])
    arrays.update(zip(outputs, totals, strict=True))


def _apply(operation: Operation, arrays: Arrays, to_store: set[Value], width: int) -> None:
    if _sums_whole_vectors(operation):
        arrays[operation.outputs[0]] = stored(written_out(operation, arrays[operation.inputs[0]]))
        return
    outputs = across_lanes(operation, [arrays[value] for value in operation.inputs], width)
    for value, array in zip(operation.outputs, outputs, strict=True):
        arrays[value] = stored(array) if value in to_store else array


def _apply_with_joint_sums(operations: list[Operation], arrays: Arrays, to_store: set[Value], width: int) -> None:
    """Each sum waits until nothing else can be done, and those of one shape then go together."""
    while operations:
        waiting = []
        sums = defaultdict(list)
        for operation in operations:
            if not arrays.has_inputs_of(operation):
                waiting.append(operation)
            elif key := _joint_sum_key(operation):
                sums[key].append(operation)
            else:
                _apply(operation, arrays, to_store, width)
        for alike in sums.values():
            _sum_together(alike, arrays)
        assert len(waiting) < len(operations), "an argument of the graph was not given"
        operations = waiting


def worked_out(graph: Graph, wanted: Sequence[Value], known: Mapping[Value, AnyArray], width: int) -> Arrays:
    """The `known` arrays, with the `wanted` ones and some of those on the way to them."""
    operations = graph.needed_for(wanted, known)
    to_store = _to_store(operations)
    arrays = Arrays(known)
    if has_joint_sums():
        _apply_with_joint_sums(operations, arrays, to_store, width)
        return arrays
    for step in with_row_loops(operations, wanted):
        if isinstance(step, RowLoop):
            arrays.update(totals_of(step, arrays, to_store, width))
        else:
            _apply(step, arrays, to_store, width)
    return arrays


def in_one_lane(function: Callable[[], Tree]) -> Tree:
    """What `function` gives, but for rounding. It is not to be differentiated, since custom derivatives are lost."""
    graph = graph_of(function)
    if graph.has_effects:
        return function()
    arrays = worked_out(graph, jax.tree.leaves(graph.results), {}, width=1)
    return jax.tree.map(lambda value: jnp.asarray(arrays[value]), graph.results)
