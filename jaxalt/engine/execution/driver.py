"""The one solver driver: runs many small iterations to their ends.

A CPU does best with one at a time, as a native loop whose data stay in its cache. An accelerator needs a wide pool
of `vmap` lanes. A vmapped loop lasts as long as its slowest lane, so lanes that have finished take new work,
whenever their idling has come to cost more than setting that work up.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxalt.engine.execution.compiler import on_cpu

Tree = TypeVar("Tree")
# The idling that a refill is worth, in steps of the whole pool.
REFILL_COST = 0.35
# A CPU pays more for the gathers that a refill takes.
_CPU_REFILL_COST = 1.0
_LANES = "lanes"


class Iteration(NamedTuple):
    """`state` is a NamedTuple with a boolean `done`. `finish` turns the last state into the result."""

    state: Any
    advance: Callable[[Any], Any]
    finish: Callable[[Any], Any]


class _Pool(NamedTuple):
    """The lanes between two refills.

    Attributes:
        indices: The iteration that each lane has.
        states: Each lane's state, stacked. One that is `done` wants new work.
        handed_out: How many indices have been given to lanes.
        results: Of all iterations, filled in as they end.
    """

    indices: Int[Array, "lanes"]
    states: Any
    handed_out: Int[Array, ""]
    results: Any


class _Lane(NamedTuple):
    """One lane's state, with the pool's number of idle lanes, and the steps that they have idled since the refill."""

    state: Any
    idle_lanes: Int[Array, ""]
    idle_steps: Int[Array, ""]


def select(condition: Bool[Array, ""], chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over whole records. A leaf that both share costs nothing."""

    def select_leaf(chosen_leaf: Array, other_leaf: Array) -> Array:
        if chosen_leaf is other_leaf:
            return chosen_leaf
        return jnp.where(condition, chosen_leaf, other_leaf)

    return jax.tree.map(select_leaf, chosen, other)


def run(iteration: Iteration) -> Any:
    last_state = lax.while_loop(lambda state: ~state.done, iteration.advance, iteration.state)
    return iteration.finish(last_state)


def _blank(shapes: Tree, length: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)


def one_by_one(function: Callable[[Array], Tree], count: Int[Array, ""] | int, capacity: int) -> Tree:
    """The results of `function(0)` to `function(count - 1)`, in arrays of length `capacity`."""
    if capacity == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jnp.int32(0)))
    # Under jit, one trace serves for the shapes and for the loop.
    traced = jax.jit(function)

    def fill_in(index: Array, results: Tree) -> Tree:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0), results, traced(index)
        )

    no_results = _blank(traced.eval_shape(jnp.int32(0)), capacity)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), fill_in, no_results)


def _count_idle_lanes(state: Any) -> Int[Array, ""]:
    return lax.psum(state.done.astype(jnp.int32), _LANES)


def _run_until_refill(iteration: Iteration, state: Any, width: int, all_handed_out: Bool[Array, ""]) -> Any:
    """Advance one lane, in step with the others, until all are done or a refill is worth its cost."""
    refill_cost = _CPU_REFILL_COST if on_cpu() else REFILL_COST
    most_idle_steps = refill_cost * width

    def step(lane: _Lane) -> _Lane:
        state = select(lane.state.done, lane.state, iteration.advance(lane.state))
        idle_lanes = _count_idle_lanes(state)
        return _Lane(state=state, idle_lanes=idle_lanes, idle_steps=lane.idle_steps + idle_lanes)

    def worthwhile(lane: _Lane) -> Bool[Array, ""]:
        any_busy = lane.idle_lanes < width
        return any_busy & ((lane.idle_steps < most_idle_steps) | all_handed_out)

    first = _Lane(state=state, idle_lanes=_count_idle_lanes(state), idle_steps=jnp.int32(0))
    return lax.while_loop(worthwhile, step, first).state


def _in_lanes(iteration: Callable[[Array], Iteration], count: Int[Array, ""] | int, capacity: int, width: int) -> Any:
    def refill_and_run(pool: _Pool) -> _Pool:
        wants_work = pool.states.done
        next_indices = pool.handed_out + jnp.cumsum(wants_work, dtype=jnp.int32) - 1
        indices = jnp.where(wants_work, next_indices, pool.indices)
        handed_out = pool.handed_out + wants_work.sum(dtype=jnp.int32)

        def run_lane(index: Array, state: Any) -> tuple[Any, Any]:
            # A lane with no work left sets up the last iteration again, but starts as done.
            current = iteration(jnp.minimum(index, count - 1))
            state = select(state.done, current.state._replace(done=index >= count), state)
            state = _run_until_refill(current, state, width, all_handed_out=handed_out >= count)
            return state, current.finish(state)

        states, lane_results = jax.vmap(run_lane, axis_name=_LANES)(indices, pool.states)
        # A lane without a result writes past the end, and that is dropped.
        slots = jnp.where(states.done & (indices < count), indices, capacity)
        results = jax.tree.map(lambda whole, part: whole.at[slots].set(part, mode="drop"), pool.results, lane_results)
        return _Pool(indices=indices, states=states, handed_out=handed_out, results=results)

    def unfinished(pool: _Pool) -> Bool[Array, ""]:
        return (pool.handed_out < count) | ~pool.states.done.all()

    def state_and_result() -> tuple[Any, Any]:
        first = iteration(jnp.int32(0))
        return first.state, first.finish(first.state)

    state_shapes, result_shapes = jax.eval_shape(state_and_result)
    idle_pool = _Pool(
        indices=jnp.zeros(width, jnp.int32),
        states=_blank(state_shapes, width)._replace(done=jnp.ones(width, bool)),
        handed_out=jnp.int32(0),
        results=_blank(result_shapes, capacity),
    )
    return lax.while_loop(unfinished, refill_and_run, idle_pool).results


def drive(iteration: Callable[[Array], Iteration], count: Int[Array, ""] | int, capacity: int, width: int) -> Any:
    """The results of `iteration(0)` to `iteration(count - 1)`, in arrays of length `capacity`, from `width` lanes."""
    if width == 1:
        return one_by_one(lambda index: run(iteration(index)), count, capacity)
    return _in_lanes(iteration, count, capacity, width)
