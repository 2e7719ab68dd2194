"""A step of one problem alone, on a CPU, whose vector units then work along the rows."""

import math
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxalt.engine.execution.compiler import on_cpu
from jaxalt.engine.lanes.evaluation import Arrays
from jaxalt.engine.lanes.graph import Operation, Value, graph_of
from jaxalt.engine.lanes.layout import written_out
from jaxalt.engine.lanes.sharing import stored, worth_storing

Tree = TypeVar("Tree")

# A likelihood with two derivatives is dozens of sums that share their arithmetic. Before this release they go quickest
# as one joint reduction. From then on XLA does not vectorise that, and what they share is stored instead.
_FIRST_WITHOUT_JOINT_SUMS = (0, 12)
# LLVM finds the repeats itself in smaller arrays than this.
_LEAST_STORED = 16
# A sum along other axes than the last is written out if it has no more terms than this, and so many entries in all.
_MOST_SLICES = 32
_LEAST_SLICED = 256


def _sums_whole_vectors(operation: Operation) -> bool:
    """XLA vectorises a sum only along the last axis."""
    if operation.name != "reduce_sum" or not operation.settings["axes"]:
        return False
    shape = operation.inputs[0].shape
    axes = operation.settings["axes"]
    slices = math.prod(shape[axis] for axis in axes)
    has_later_axes = math.prod(shape[max(axes) + 1 :]) > 1
    return has_later_axes and 1 < slices <= _MOST_SLICES and math.prod(shape) > _LEAST_SLICED


def _sum_together(sums: Sequence[Operation], arrays: Arrays) -> None:
    terms = [arrays[operation.inputs[0]] for operation in sums]
    zeros = [np.zeros((), term.dtype) for term in terms]
    totals = lax.reduce(terms, zeros, lambda left, right: list(map(lax.add, left, right)), sums[0].settings["axes"])
    for operation, total in zip(sums, totals, strict=True):
        arrays[operation.outputs[0]] = total


def _replay(operations: list[Operation]) -> Arrays:
    """Each joint sum waits until nothing else can be done, and those of one shape then go together."""
    joins_sums = jax.__version_info__ < _FIRST_WITHOUT_JOINT_SUMS
    to_store: set[Value] = set()
    if not joins_sums:
        to_store = {value for value in worth_storing(operations) if math.prod(value.shape) > _LEAST_STORED}
    arrays = Arrays()
    while operations:
        waiting = []
        sums = defaultdict(list)
        for operation in operations:
            if not all(value in arrays or value.constant is not None for value in operation.inputs):
                waiting.append(operation)
            elif _sums_whole_vectors(operation):
                arrays[operation.outputs[0]] = stored(written_out(operation, arrays[operation.inputs[0]]))
            elif operation.name == "reduce_sum" and joins_sums:
                sums[operation.inputs[0].shape, operation.settings["axes"]].append(operation)
            else:
                outputs = operation.apply(*(arrays[value] for value in operation.inputs))
                for value, array in zip(operation.outputs, outputs, strict=True):
                    arrays[value] = stored(array) if value in to_store else array
        for alike in sums.values():
            _sum_together(alike, arrays)
        operations = waiting
    return arrays


def in_one_lane(function: Callable[[], Tree]) -> Tree:
    """What `function` gives, but for rounding. It is not to be differentiated, since custom derivatives are lost."""
    if not on_cpu():
        return function()
    graph = graph_of(function)
    if graph.has_effects:
        return function()
    arrays = _replay(graph.needed_for(jax.tree.leaves(graph.results)))
    return jax.tree.map(lambda value: jnp.asarray(arrays[value]), graph.results)
