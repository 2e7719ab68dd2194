"""Branches and loops. Each lane goes its own way, and pays only for the steps that it takes."""

from collections.abc import Sequence

import numpy as np

from jaxalt.engine.interpreter.blocks import Block, Meter
from jaxalt.engine.interpreter.lanes import Part, Shape, equally_wide, in_lanes, joined, width_of

# So many elements in the largest array make a step's overhead small, and still stay in the processor's cache.
_ELEMENTS_AT_ONCE = 1 << 17


def branch(branches: Sequence[Block], meter: Meter, choice: np.ndarray, *operands: np.ndarray) -> list[np.ndarray]:
    if len(choice) == 1:
        return branches[int(choice[0])].run(meter, operands)
    parts = []
    for number, block in enumerate(branches):
        lanes = np.flatnonzero(choice == number)
        if len(lanes) == len(choice):
            return block.run(meter, operands)
        if len(lanes):
            parts.append(Part(lanes, block.run(meter, in_lanes(operands, lanes))))
    return joined(parts)


def _advanced_where(going: np.ndarray, after: np.ndarray, before: np.ndarray) -> np.ndarray:
    later_axes = tuple(range(going.ndim - 1, before.ndim - 1))
    return np.where(np.expand_dims(going, later_axes), after, before)


def while_loop(test: Block, body: Block, fixed_count: int, meter: Meter, *operands: np.ndarray) -> list[np.ndarray]:
    """Both blocks take all the operands. The first `fixed_count` never change, and the rest are the state."""
    fixed = list(operands[:fixed_count])
    state = list(operands[fixed_count:])
    lanes = np.arange(width_of(operands))
    finished = []
    while True:
        (verdicts,) = test.run(meter, fixed + state)
        # Under vmap the test gives an array, and the loop goes on while any entry is true.
        is_mapped = verdicts.ndim > 1
        going = verdicts.any(axis=tuple(range(verdicts.ndim - 1))) if is_mapped else verdicts
        going_count = np.count_nonzero(going)
        if going_count == 0:
            break
        if going_count < going.size:
            ended = np.flatnonzero(~going)
            finished.append(Part(lanes[ended], in_lanes(state, ended)))
            kept = np.flatnonzero(going)
            lanes = lanes[kept]
            fixed = in_lanes(fixed, kept)
            verdicts, *state = in_lanes([verdicts, *state], kept)
        advanced = body.run(meter, fixed + state)
        if is_mapped:
            advanced = [_advanced_where(verdicts, *pair) for pair in zip(advanced, state, strict=True)]
        state = advanced
    return joined([*finished, Part(lanes, state)]) if finished else state


def scan(
    body: Block, fixed_count: int, state_count: int, order: range, meter: Meter, *operands: np.ndarray
) -> list[np.ndarray]:
    """The operands are those that never change, then the state, and then those with an entry for each round."""
    fixed = operands[:fixed_count]
    state = operands[fixed_count : fixed_count + state_count]
    sequences = operands[fixed_count + state_count :]
    outputs: list[Sequence[np.ndarray]] = [()] * len(order)
    for index in order:
        results = body.run(meter, [*fixed, *state, *(sequence[index] for sequence in sequences)])
        state = tuple(results[:state_count])
        outputs[index] = results[state_count:]
    return [*state, *(np.stack(equally_wide(entries)) for entries in zip(*outputs, strict=True))]


def _items_as_lanes(items: np.ndarray, width: int) -> np.ndarray:
    """From (items, ..., lanes) to (..., items times lanes)."""
    items = np.broadcast_to(items, (*items.shape[:-1], width))
    merged = np.moveaxis(items, 0, -2).reshape((*items.shape[1:-1], len(items) * width))
    return np.ascontiguousarray(merged)


def _lanes_as_items(array: np.ndarray, count: int, width: int) -> np.ndarray:
    shape = array.shape[:-1]
    split = np.broadcast_to(array, (*shape, count * width)).reshape((*shape, count, width))
    return np.moveaxis(split, -2, 0)


def map_items(body: Block, fixed_count: int, length: int, meter: Meter, *operands: np.ndarray) -> list[np.ndarray]:
    """A scan without a state. Its rounds are independent, so they run as lanes, as many at once as suit the cache."""
    fixed = operands[:fixed_count]
    sequences = operands[fixed_count:]
    width = width_of(operands)
    at_once = max(_ELEMENTS_AT_ONCE // (body.largest * width), 1)
    spent_before = meter.spent
    parts = []
    for start in range(0, length, at_once):
        count = min(at_once, length - start)
        repeated = [array if array.shape[-1] == 1 else np.tile(array, count) for array in fixed]
        items = [_items_as_lanes(sequence[start : start + count], width) for sequence in sequences]
        results = body.run(meter, repeated + items)
        parts.append([_lanes_as_items(result, count, width) for result in results])
        # A job that is too long shows it in its first items.
        done = start + count
        meter.expect((meter.spent - spent_before) / done * (length - done))
    return [np.concatenate(pieces) for pieces in zip(*parts, strict=True)]


def first_items(
    body: Block, kinds: Sequence[tuple[Shape, np.dtype]], meter: Meter, count: np.ndarray, *fixed: np.ndarray
) -> list[np.ndarray]:
    """The body's results for each index below `count`, in arrays of these shapes and types that are otherwise zero."""
    length = int(count.max())
    indices = np.arange(length, dtype=np.int32)[:, None]
    width = width_of(fixed)
    wholes = [np.zeros((*shape, width), dtype) for shape, dtype in kinds]
    if length:
        for whole, items in zip(wholes, map_items(body, len(fixed), length, meter, *fixed, indices), strict=True):
            whole[:length] = items
    return wholes
