"""A pool of lanes that step together, and take new problems as they finish.

Problems are set up a poolful at a time, and wait in a queue. A step lasts as long for an idle lane as for a busy one,
so the idle ones are refilled whenever their idling has come to cost more than a refill does. The last states are
stored, and turned into results at the end.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Int, PyTree

from jaxalt.engine.execution.compiler import makes_single_kernels
from jaxalt.engine.lanes.stages import Problems, Stages

# The idling that a refill is worth, in steps of the whole pool.
REFILL_COST = 0.25


class _Pool(NamedTuple):
    """`ended` has the last state of every problem, on its first axis, and one more place for lanes that had none."""

    problems: Problems
    ended: Any


class _Queue(NamedTuple):
    """The `problems` from number `taken` up to `length` are waiting. `axes` says where their lanes are."""

    problems: Problems
    taken: Int[Array, ""]
    length: Int[Array, ""]
    axes: PyTree[int]


class _Progress(NamedTuple):
    """`idle_steps` counts those that lanes have idled since the last refill, and would in the next step."""

    state: Any
    idle_lanes: Int[Array, ""]
    idle_steps: Int[Array, ""]


def _zeros(shapes: PyTree[jax.ShapeDtypeStruct]) -> PyTree[Array]:
    return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)


def _stepped(stages: Stages, problems: Problems, draining: Bool[Array, ""]) -> Problems:
    """Step until a refill is worth its cost; or if `draining`, until every lane is done."""

    def idle_in(state: Any) -> Int[Array, ""]:
        return state.done.sum(dtype=jnp.int32)

    def worthwhile(progress: _Progress) -> Bool[Array, ""]:
        little_idling = progress.idle_steps < REFILL_COST * stages.width
        return (progress.idle_lanes < stages.width) & (little_idling | draining)

    def step(progress: _Progress) -> _Progress:
        state = stages.advanced(problems, progress.state)
        idle_lanes = idle_in(state)
        return _Progress(state=state, idle_lanes=idle_lanes, idle_steps=progress.idle_steps + idle_lanes)

    idle_lanes = idle_in(problems.state)
    with jax.named_scope("solver_step"):
        last = lax.while_loop(worthwhile, step, _Progress(problems.state, idle_lanes, idle_steps=idle_lanes))
    return problems._replace(state=last.state)


def _stored_at_once(pool: _Pool) -> Any:
    """`ended`, with every lane's present state. A busy lane's is overwritten later."""
    index = pool.problems.number

    def store(ended: Array, state: Array) -> Array:
        return ended.at[index].set(jnp.moveaxis(state, -1, 0), mode="promise_in_bounds")

    return jax.tree.map(store, pool.ended, pool.problems.state)


def _refilled_at_once(pool: _Pool, queue: _Queue) -> tuple[_Pool, Int[Array, ""]]:
    """The pool with new problems in its idle lanes, and how many of the queue's have been taken."""
    idle = pool.problems.state.done
    place = queue.taken + jnp.cumsum(idle, dtype=jnp.int32) - 1
    takes = idle & (place < queue.length)

    def refill(held: Array, waiting: Array, axis: int) -> Array:
        offered = jnp.take(waiting, place, axis=axis, mode="clip")
        return jnp.where(lax.broadcast_in_dim(takes, held.shape, [axis]), offered, held)

    problems = jax.tree.map(refill, pool.problems, queue.problems, queue.axes)
    return _Pool(problems=problems, ended=_stored_at_once(pool)), queue.taken + takes.sum(dtype=jnp.int32)


def _entry(array: Array, place: Int[Array, ""], axis: int) -> Array:
    return lax.dynamic_index_in_dim(array, place, axis, keepdims=False, allow_negative_indices=False)


def _with_entry(array: Array, entry: Array, place: Int[Array, ""], axis: int) -> Array:
    return lax.dynamic_update_index_in_dim(array, entry, place, axis, allow_negative_indices=False)


def _with_lane_stored(ended: Any, problems: Problems, lane: Int[Array, ""]) -> Any:
    index = _entry(problems.number, lane, axis=0)

    def store(states: Array, state: Array) -> Array:
        return _with_entry(states, _entry(state, lane, state.ndim - 1), index, axis=0)

    return jax.tree.map(store, ended, problems.state)


def _stored_lane_by_lane(pool: _Pool) -> Any:
    def store(lane: Array, ended: Any) -> Any:
        return _with_lane_stored(ended, pool.problems, lane)

    return lax.fori_loop(jnp.int32(0), jnp.int32(len(pool.problems.number)), store, pool.ended)


def _refilled_lane_by_lane(pool: _Pool, queue: _Queue) -> tuple[_Pool, Int[Array, ""]]:
    """As `_refilled_at_once`, but it copies only what it must. That pays in a single kernel, where a loop is free."""
    before = pool.problems
    idle = before.state.done
    lanes = jnp.arange(len(idle), dtype=jnp.int32)
    count = jnp.minimum(idle.sum(dtype=jnp.int32), queue.length - queue.taken)

    def refill_next(turn: Array, progress: tuple[_Pool, Array]) -> tuple[_Pool, Array]:
        pool, previous_lane = progress
        lane = jnp.where(idle & (lanes > previous_lane), lanes, len(idle)).min()

        def refill(held: Array, waiting: Array, axis: int) -> Array:
            return _with_entry(held, _entry(waiting, queue.taken + turn, axis), lane, axis)

        problems = jax.tree.map(refill, pool.problems, queue.problems, queue.axes)
        return _Pool(problems=problems, ended=_with_lane_stored(pool.ended, before, lane)), lane

    pool, _ = lax.fori_loop(jnp.int32(0), count, refill_next, (pool, jnp.int32(-1)))
    return pool, queue.taken + count


def _numbers_in(poolful: Int[Array, ""], count: Int[Array, ""], width: int) -> Int[Array, "lanes"]:
    """The last poolful is filled up with copies of the last problem."""
    return jnp.minimum(poolful * width + jnp.arange(width, dtype=jnp.int32), count - 1)


def _last_states(stages: Stages, count: Int[Array, ""], poolfuls: Int[Array, ""], room: int) -> Any:
    """Of every problem, along a first axis of at least `room`."""
    width = stages.width
    refilled = _refilled_lane_by_lane if makes_single_kernels() else _refilled_at_once
    stored = _stored_lane_by_lane if makes_single_kernels() else _stored_at_once
    # Under jit, one trace serves for the shapes and for the loop.
    set_up = jax.jit(stages.set_up)
    blank = _zeros(set_up.eval_shape(jnp.zeros(width, jnp.int32)))
    axes = jax.tree.map(lambda leaf: leaf.ndim - 1, blank)._replace(given=stages.given_axes)

    def work_through(poolful: Array, pool: _Pool) -> _Pool:
        waiting = set_up(_numbers_in(poolful, count, width))
        length = jnp.minimum(count - poolful * width, width)

        def refill_and_step(progress: tuple[_Pool, Array]) -> tuple[_Pool, Array]:
            pool, taken = progress
            pool, taken = refilled(pool, _Queue(problems=waiting, taken=taken, length=length, axes=axes))
            draining = poolful * width + taken == count
            return pool._replace(problems=_stepped(stages, pool.problems, draining)), taken

        def any_waiting(progress: tuple[_Pool, Array]) -> Bool[Array, ""]:
            _, taken = progress
            return taken < length

        pool, _ = lax.while_loop(any_waiting, refill_and_step, (pool, jnp.int32(0)))
        return pool

    all_done = blank.state._replace(done=jnp.ones(width, bool))
    idle = blank._replace(number=jnp.full(width, room, jnp.int32), state=all_done)
    nothing_ended = jax.tree.map(lambda leaf: jnp.zeros((room + 1, *leaf.shape[:-1]), leaf.dtype), blank.state)
    return stored(lax.fori_loop(jnp.int32(0), poolfuls, work_through, _Pool(problems=idle, ended=nothing_ended)))


def in_pool(stages: Stages, count: Int[Array, ""] | int, capacity: int) -> Any:
    """The results of the first `count` problems, in arrays of length `capacity`."""
    width = stages.width
    count = jnp.int32(count)
    room = -(-capacity // width) * width
    poolfuls = -(-count // width)
    ended = _last_states(stages, count, poolfuls, room)

    @jax.jit
    def results_of(poolful: Array) -> Any:
        def lanes_last(states: Array) -> Array:
            return jnp.moveaxis(lax.dynamic_slice_in_dim(states, poolful * width, width), 0, -1)

        results = stages.finished(_numbers_in(poolful, count, width), jax.tree.map(lanes_last, ended))
        return jax.tree.map(lambda leaf: jnp.moveaxis(leaf, -1, 0), results)

    def fill_in(poolful: Array, results: Any) -> Any:
        def with_part(whole: Array, part: Array) -> Array:
            return lax.dynamic_update_slice_in_dim(whole, part, poolful * width, 0)

        return jax.tree.map(with_part, results, results_of(poolful))

    shapes = results_of.eval_shape(jnp.int32(0))
    no_results = jax.tree.map(lambda leaf: jnp.zeros((room, *leaf.shape[1:]), leaf.dtype), shapes)
    results = lax.fori_loop(jnp.int32(0), poolfuls, fill_in, no_results)
    return jax.tree.map(lambda leaf: leaf[:capacity], results)
