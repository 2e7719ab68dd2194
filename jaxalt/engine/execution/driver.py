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

from jaxalt.engine.execution.compiler import on_cpu

Tree = TypeVar("Tree")
# The idling that a refill is worth, in steps of the whole pool. A CPU pays more for the gathers that it takes.
REFILL_COST, _CPU_REFILL_COST = 0.35, 1.0


class Iteration(NamedTuple):
    """`state` is a NamedTuple with a boolean `done`. `finish` turns the last state into the result."""

    state: Any
    advance: Callable[[Any], Any]
    finish: Callable[[Any], Any]


def select(condition: Array, chosen: Tree, other: Tree) -> Tree:
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def run(iteration: Iteration) -> Any:
    return iteration.finish(lax.while_loop(lambda state: ~state.done, iteration.advance, iteration.state))


def _blank(shapes: Tree, length: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)


def one_by_one(function: Callable[[Array], Tree], count: Array | int, capacity: int) -> Tree:
    """The results of `function(0)` to `function(count - 1)`, in arrays of length `capacity`."""
    if capacity == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jnp.int32(0)))
    traced = jax.jit(function)

    def turn(index: Array, results: Tree) -> Tree:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0), results, traced(index)
        )

    return lax.fori_loop(jnp.int32(0), jnp.int32(count), turn, _blank(traced.eval_shape(jnp.int32(0)), capacity))


def drive(iteration: Callable[[Array], Iteration], count: Array | int, capacity: int, width: int) -> Any:
    """The results of `iteration(0)` to `iteration(count - 1)`, in arrays of length `capacity`, from `width` lanes."""
    if width == 1:
        return one_by_one(lambda index: run(iteration(index)), count, capacity)

    patience = (_CPU_REFILL_COST if on_cpu() else REFILL_COST) * width

    def idle_lanes(state: Any) -> Array:
        return lax.psum(state.done.astype(jnp.int32), "lanes")

    def turn(carry: tuple[Array, Any, Array, Any]) -> tuple[Array, Any, Array, Any]:
        indices, states, queued, results = carry
        indices = jnp.where(states.done, queued + jnp.cumsum(states.done, dtype=jnp.int32) - 1, indices)
        queued += states.done.sum(dtype=jnp.int32)

        def lane(index: Array, state: Any) -> tuple[Any, Any]:
            current = iteration(jnp.minimum(index, count - 1))
            state = select(state.done, current.state._replace(done=index >= count), state)

            def step(loop: tuple[Any, Array, Array]) -> tuple[Any, Array, Array]:
                state = select(loop[0].done, loop[0], current.advance(loop[0]))
                idle = idle_lanes(state)
                return state, idle, loop[2] + idle

            def worthwhile(loop: tuple[Any, Array, Array]) -> Array:
                return (loop[1] < width) & ((loop[2] < patience) | (queued >= count))

            state = lax.while_loop(worthwhile, step, (state, idle_lanes(state), jnp.int32(0)))[0]
            return state, current.finish(state)

        states, finished = jax.vmap(lane, axis_name="lanes")(indices, states)
        slots = jnp.where(states.done & (indices < count), indices, capacity)
        return indices, states, queued, jax.tree.map(lambda r, f: r.at[slots].set(f, mode="drop"), results, finished)

    def outline() -> tuple[Any, Any]:
        first = iteration(jnp.int32(0))
        return first.state, first.finish(first.state)

    state_shapes, result_shapes = jax.eval_shape(outline)
    states = _blank(state_shapes, width)._replace(done=jnp.ones(width, bool))
    start = (jnp.zeros(width, jnp.int32), states, jnp.int32(0), _blank(result_shapes, capacity))
    return lax.while_loop(lambda carry: (carry[2] < count) | ~carry[1].done.all(), turn, start)[3]
