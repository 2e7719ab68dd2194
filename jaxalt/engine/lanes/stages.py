"""An iteration's graph in its three stages: setting a problem up, a step, and the result."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Int, PyTree

from jaxalt.engine.execution.devices import on_cpu
from jaxalt.engine.lanes.evaluation import Arrays, worked_out
from jaxalt.engine.lanes.graph import Graph, Operation, Value, graph_of
from jaxalt.engine.lanes.layout import lane_axis, lanes_last
from jaxalt.engine.lanes.scalars import by_scalars

# The positions of the graph's arguments.
_INDEX = 0
_STATE = 1
# These take less time than a load from memory does,
_CHEAP = frozenset(
    [
        *("add", "add_any", "sub", "mul", "neg", "select_n", "convert_element_type", "broadcast_in_dim"),
        *("eq", "ne", "lt", "le", "gt", "ge", "and", "or", "not"),
    ]
)
# up to so many of them in a row.
_MOST_REDONE = 4
# A lane keeps any array up to this size, since finding it again would save nothing.
_SMALL = 8
# A CPU's pool stays in its cache if no lane holds more numbers than this.
_MOST_HELD = 1024
# Across lanes, a CPU does these an element at a time, which matters for arrays that are not small.
_BY_ELEMENT = frozenset(["gather", "dynamic_slice", "scatter", "scatter-add", "cumsum"])
# In these, every lane waits for the slowest.
_LOOPS = frozenset(["while", "scan"])
# On an accelerator, a state of up to so many numbers is held as separate scalars. More would be slow to compile.
_MOST_SCALARS = 40
# In these releases, a single kernel cannot hold a scatter.
_WITHOUT_SCATTER = ((0, 11), (0, 12))


class Iteration(NamedTuple):
    """`state` is a NamedTuple with a boolean `done`. `finish` turns the last state into the result."""

    state: Any
    advance: Callable[[Any], Any]
    finish: Callable[[Any], Any]


class Problems(NamedTuple):
    """Some problems, one to a lane: their numbers, what their steps read, and their states.

    The lanes are the last axis of each array, except that `Stages.given_axes` says where they are in `given`.
    """

    number: Int[Array, "lanes"]
    given: list[Array]
    state: Any


def _worth_keeping(graph: Graph, read: set[Value]) -> list[Value]:
    """Which of a problem's own arrays its lane must hold, so that a step can have all those that it `read`s."""
    kept = []
    # How many cheap operations make a value from those that are kept.
    redone: dict[Value, float] = {}

    def cost_of(operation: Operation) -> float:
        if operation.name not in _CHEAP:
            return math.inf
        return 1 + sum(redone.get(value, math.inf) for value in operation.inputs if value.sources)

    for operation in graph.needed_for(read):
        for value in operation.outputs:
            if not value.sources:
                continue
            cost = cost_of(operation)
            if math.prod(value.shape) <= _SMALL or (value in read and cost > _MOST_REDONE):
                kept.append(value)
                cost = 0
            redone[value] = cost
    return kept


def _every_stage(iteration: Callable[[Array], Iteration], index: Array, state: Any) -> tuple[Any, Any, Any]:
    problem = iteration(index)
    advanced = problem.advance(state)
    unless_done = jax.tree.map(lambda old, new: jnp.where(state.done, old, new), state, advanced)
    return problem.state, unless_done, problem.finish(state)


class _Scalars(NamedTuple):
    """A state, entry by entry. `others` has a list for each of its arrays but `done`."""

    done: Array
    others: list[list[Array]]


def _as_scalars(state: Any) -> _Scalars:
    arrays = jax.tree.leaves(state._replace(done=None))
    return _Scalars(done=state.done, others=[[array[place] for place in np.ndindex(array.shape)] for array in arrays])


def _in_scalars(problem: Iteration) -> Iteration:
    arrays, structure = jax.tree.flatten(problem.state._replace(done=None))

    def whole(state: _Scalars) -> Any:
        pairs = zip(state.others, arrays, strict=True)
        joined = [jnp.stack(entries).reshape(array.shape) for entries, array in pairs]
        return jax.tree.unflatten(structure, joined)._replace(done=state.done)

    return Iteration(
        state=_as_scalars(problem.state),
        advance=lambda state: _as_scalars(problem.advance(whole(state))),
        finish=lambda state: problem.finish(whole(state)),
    )


class Stages:
    """`iteration(index)` is traced once. What depends on neither the index nor the state is worked out once for all."""

    def __init__(self, iteration: Callable[[Array], Iteration], width: int) -> None:
        index = jax.ShapeDtypeStruct((), jnp.int32)
        state = jax.eval_shape(lambda index: iteration(index).state, index)
        state = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, leaf.dtype), state)
        self.width = width
        if on_cpu() or sum(leaf.size for leaf in jax.tree.leaves(state)) > _MOST_SCALARS:
            self._graph = graph_of(partial(_every_stage, iteration), index, state)
        else:
            scalars = jax.eval_shape(_as_scalars, state)
            whole = graph_of(partial(_every_stage, lambda index: _in_scalars(iteration(index))), index, scalars)
            self._graph = graph_of(partial(by_scalars, whole), index, scalars)
        self._index, self._state = self._graph.arguments
        self._first, self._next, self._result = self._graph.results

        everything = self._graph.needed_for(jax.tree.leaves(self._graph.results))
        shared = [value for operation in everything for value in operation.outputs if not value.sources]
        self._shared = worked_out(self._graph, shared, {}, width)
        self._given = self._given_to_steps()

    def _given_to_steps(self) -> list[Value]:
        wanted = jax.tree.leaves(self._next)
        stepping = [step for step in self._graph.needed_for(wanted) if _STATE in step.outputs[0].sources]
        read = {value for step in stepping for value in step.inputs if value.sources == {_INDEX}}
        kept = _worth_keeping(self._graph, read)
        used = {value for step in self._graph.needed_for(wanted, kept) for value in step.inputs}
        return [value for value in kept if value in used]

    @property
    def suit_a_cpu(self) -> bool:
        """Whether a pool is quicker there than one problem at a time."""
        first, after = _WITHOUT_SCATTER
        if first <= jax.__version_info__ < after:
            varying = [
                operation for operation in self._graph.operations if operation.inputs and operation.inputs[0].sources
            ]
            if any(operation.name.startswith("scatter") for operation in varying):
                return False
        for operation in self._graph.needed_for(jax.tree.leaves(self._next), self._given):
            output = operation.outputs[0]
            goes_by_element = operation.name in _BY_ELEMENT and math.prod(output.shape) > _SMALL
            if output.sources and (goes_by_element or operation.name in _LOOPS):
                return False
        return sum(math.prod(value.shape) for value in self._given) <= _MOST_HELD

    @property
    def given_axes(self) -> list[int]:
        return [lane_axis(value) for value in self._given]

    def _worked_out(
        self, wanted: PyTree[Value], number: Array, state: Any = None, given: Sequence[Array] = ()
    ) -> Arrays:
        known = self._shared | {self._index: number}
        if given:
            known |= zip(self._given, given, strict=True)
        if state is not None:
            for value, array in zip(jax.tree.leaves(self._state), jax.tree.leaves(state), strict=True):
                known[value] = jnp.moveaxis(array, -1, lane_axis(value))
        return worked_out(self._graph, jax.tree.leaves(wanted), known, self.width)

    def _lanes_last(self, values: PyTree[Value], arrays: Arrays) -> PyTree[Array]:
        return jax.tree.map(lambda value: lanes_last(value, arrays[value], self.width), values)

    def set_up(self, number: Int[Array, "lanes"]) -> Problems:
        arrays = self._worked_out((self._given, self._first), number)
        given = [jnp.asarray(arrays[value]) for value in self._given]
        return Problems(number=number, given=given, state=self._lanes_last(self._first, arrays))

    def advanced(self, problems: Problems, state: Any) -> Any:
        """The state after a step. A lane that is done stays as it is."""
        return self._lanes_last(self._next, self._worked_out(self._next, problems.number, state, problems.given))

    def finished(self, number: Int[Array, "lanes"], state: Any) -> PyTree[Array]:
        return self._lanes_last(self._result, self._worked_out(self._result, number, state))
