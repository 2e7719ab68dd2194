"""Part of a graph, worked out for all lanes."""

from collections.abc import Mapping, Sequence

import jax
from jax import Array
from jaxtyping import PyTree

from jaxalt.engine.execution.compiler import on_cpu
from jaxalt.engine.lanes.graph import Graph, Operation, Value
from jaxalt.engine.lanes.layout import across_lanes, with_lanes
from jaxalt.engine.lanes.row_loops import RowLoop, totals_of, with_row_loops
from jaxalt.engine.lanes.sharing import stored, worth_storing
from jaxalt.engine.numerics.arrays import AnyArray


class Arrays(dict[Value, AnyArray]):
    """The array of each value that is known so far. A constant's is always known."""

    def __missing__(self, value: Value) -> AnyArray:
        assert value.constant is not None
        return value.constant


def paired(values: PyTree[Value], arrays: PyTree[Array]) -> dict[Value, AnyArray]:
    return dict(zip(jax.tree.leaves(values), jax.tree.leaves(arrays), strict=True))


def worked_out(graph: Graph, wanted: Sequence[Value], known: Mapping[Value, AnyArray], width: int) -> Arrays:
    """The `known` arrays, with the `wanted` ones and those on the way to them."""
    operations = graph.needed_for(wanted, known)
    # An accelerator's compiler joins reductions itself, and would launch a kernel for each turn of a loop.
    steps: Sequence[Operation | RowLoop] = operations
    to_store: set[Value] = set()
    if on_cpu():
        steps = with_row_loops(operations, wanted)
        to_store = {value for value in worth_storing(operations) if value.sources}

    arrays = Arrays(known)
    for step in steps:
        if isinstance(step, RowLoop):
            arrays.update(totals_of(step, arrays, to_store, width))
            continue
        outputs = across_lanes(step, [arrays[value] for value in step.inputs], width)
        for value, array in zip(step.outputs, outputs, strict=True):
            arrays[value] = stored(array) if value in to_store else array
    return arrays


def in_lanes(graph: Graph, wanted: PyTree[Value], known: Mapping[Value, AnyArray], width: int) -> PyTree[Array]:
    """The arrays of the `wanted` values, each with the lanes last."""
    arrays = worked_out(graph, jax.tree.leaves(wanted), known, width)
    return jax.tree.map(lambda value: with_lanes(value, arrays[value], width), wanted)
