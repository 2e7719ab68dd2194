"""A graph worked out with each entry of its small arrays as a scalar of its own.

Across lanes these are all vectors of one length, and an accelerator's compiler joins the work on those into few
kernels. Arrays of different shapes would each get their own.
"""

import math
from collections.abc import Callable, Sequence
from functools import reduce

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import PyTree, Shaped

from jaxalt.engine.lanes.graph import Graph, Operation, Value
from jaxalt.engine.lanes.layout import REDUCTIONS, is_elementwise
from jaxalt.engine.numerics.arrays import AnyArray

# An array of Python objects, each a traced scalar.
Entries = Shaped[np.ndarray, "..."]

# The products of two 3 by 3 matrices.
_MOST_ENTRIES = 27
_LONGEST_AXIS = 9


def _entries(scalars: Sequence[AnyArray], shape: tuple[int, ...]) -> Entries:
    entries = np.empty(len(scalars), object)
    for index, scalar in enumerate(scalars):
        entries[index] = scalar
    return entries.reshape(shape)


def _broadcast(operation: Operation, entries: Entries) -> Entries:
    shape = operation.outputs[0].shape
    sizes = dict(zip(operation.settings["broadcast_dimensions"], entries.shape, strict=True))
    return np.broadcast_to(entries.reshape([sizes.get(axis, 1) for axis in range(len(shape))]), shape)


def _slice(operation: Operation, entries: Entries) -> Entries:
    settings = operation.settings
    strides = settings["strides"] or [1] * entries.ndim
    return entries[tuple(map(slice, settings["start_indices"], settings["limit_indices"], strides))]


def _reshape(operation: Operation, entries: Entries) -> Entries:
    order = operation.settings.get("dimensions") if operation.name == "reshape" else None
    return (entries if order is None else entries.transpose(order)).reshape(operation.outputs[0].shape)


def _reduce(operation: Operation, entries: Entries) -> Entries:
    axes = operation.settings["axes"]
    shape = operation.outputs[0].shape
    terms = np.moveaxis(entries, axes, range(len(axes))).reshape(-1, math.prod(shape))
    return _entries([reduce(REDUCTIONS[operation.name], column) for column in terms.T], shape)


def _elementwise(operation: Operation, *operands: Entries) -> Entries:
    shape = operation.outputs[0].shape
    columns = [np.broadcast_to(operand, shape).ravel() for operand in operands]
    return _entries([operation.apply(*scalars)[0] for scalars in zip(*columns, strict=True)], shape)


_RULES: dict[str, Callable[..., Entries]] = {
    "broadcast_in_dim": _broadcast,
    "slice": _slice,
    "reshape": _reshape,
    "squeeze": _reshape,
    "transpose": lambda operation, entries: entries.transpose(operation.settings["permutation"]),
    "concatenate": lambda operation, *parts: np.concatenate(parts, operation.settings["dimension"]),
    "stack": lambda operation, *parts: np.stack(parts, operation.settings["axis"]),
} | dict.fromkeys(REDUCTIONS, _reduce)


def _is_small(value: Value) -> bool:
    return 0 < math.prod(value.shape) <= _MOST_ENTRIES and max(value.shape, default=0) <= _LONGEST_AXIS


class _Workings:
    """Each value as a whole array, or as entries. The other form is made if it is asked for."""

    def __init__(self) -> None:
        self.wholes: dict[Value, AnyArray] = {}
        self.entries: dict[Value, Entries] = {}

    def whole(self, value: Value) -> AnyArray:
        if value.constant is not None:
            return value.constant
        if value not in self.wholes:
            scalars = list(self.entries[value].ravel())
            self.wholes[value] = jnp.stack(scalars).reshape(value.shape) if value.shape else scalars[0]
        return self.wholes[value]

    def apart(self, value: Value) -> Entries:
        if value not in self.entries:
            whole = self.whole(value)
            scalars = [whole[place] if place else whole for place in np.ndindex(value.shape)]
            self.entries[value] = _entries(scalars, value.shape)
        return self.entries[value]

    def apply(self, operation: Operation) -> None:
        rule = _elementwise if is_elementwise(operation) else _RULES.get(operation.name)
        if rule is not None and all(map(_is_small, (*operation.inputs, *operation.outputs))):
            self.entries[operation.outputs[0]] = rule(operation, *map(self.apart, operation.inputs))
        else:
            outputs = operation.apply(*map(self.whole, operation.inputs))
            self.wholes.update(zip(operation.outputs, outputs, strict=True))


def by_scalars(graph: Graph, *arguments: PyTree[Array]) -> PyTree[Array]:
    """The graph's results for these arguments."""
    workings = _Workings()
    workings.wholes.update(zip(jax.tree.leaves(graph.arguments), jax.tree.leaves(arguments), strict=True))
    for operation in graph.needed_for(jax.tree.leaves(graph.results)):
        workings.apply(operation)
    return jax.tree.map(workings.whole, graph.results)
