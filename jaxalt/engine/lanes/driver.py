"""The one solver driver: runs many small iterations to their ends.

A pool of lanes steps through many at once. That suits an accelerator always, and a CPU where the problems are so small
that the pool stays in its cache. A CPU takes any others one at a time, in a native loop. On NumPy, the interpreter
makes lanes of them.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int

from jaxalt.engine.execution.compiler import makes_single_kernels
from jaxalt.engine.interpreter.marks import first_items, traced_for_numpy, with_exact_zeros
from jaxalt.engine.lanes.evaluation import in_one_lane
from jaxalt.engine.lanes.pool import in_pool
from jaxalt.engine.lanes.stages import Iteration, Stages

Tree = TypeVar("Tree")


def select(condition: Bool[Array, ""], chosen: Tree, other: Tree) -> Tree:
    """`jnp.where` over whole records. A leaf that both share costs nothing."""

    def select_leaf(chosen_leaf: Array, other_leaf: Array) -> Array:
        if chosen_leaf is other_leaf:
            return chosen_leaf
        return jnp.where(condition, chosen_leaf, other_leaf)

    return jax.tree.map(select_leaf, chosen, other)


def run(iteration: Iteration) -> Any:
    def advance(state: Any) -> Any:
        laid_out = with_exact_zeros if traced_for_numpy() else in_one_lane
        return laid_out(lambda: iteration.advance(state))

    last_state = lax.while_loop(lambda state: ~state.done, advance, iteration.state)
    return iteration.finish(last_state)


def _blank(shapes: Tree, length: int) -> Tree:
    return jax.tree.map(lambda leaf: jnp.zeros((length, *leaf.shape), leaf.dtype), shapes)


def one_by_one(function: Callable[[Array], Tree], count: Int[Array, ""] | int, capacity: int) -> Tree:
    """The results of `function(0)` to `function(count - 1)`, in arrays of length `capacity`."""
    if capacity == 1:
        return jax.tree.map(lambda leaf: leaf[None], function(jnp.int32(0)))
    if traced_for_numpy():
        return first_items(function, count, capacity)
    # Under jit, one trace serves for the shapes and for the loop.
    traced = jax.jit(function)

    def fill_in(index: Array, results: Tree) -> Tree:
        return jax.tree.map(
            lambda whole, part: lax.dynamic_update_index_in_dim(whole, part, index, 0), results, traced(index)
        )

    no_results = _blank(traced.eval_shape(jnp.int32(0)), capacity)
    return lax.fori_loop(jnp.int32(0), jnp.int32(count), fill_in, no_results)


def drive(iteration: Callable[[Array], Iteration], count: Int[Array, ""] | int, capacity: int, width: int) -> Any:
    """The results of `iteration(0)` to `iteration(count - 1)`, in arrays of length `capacity`, from `width` lanes."""
    if width > 1 and not traced_for_numpy():
        stages = Stages(iteration, width)
        if stages.suit_a_cpu or not makes_single_kernels():
            return in_pool(stages, count, capacity)
    return one_by_one(lambda index: run(iteration(index)), count, capacity)
