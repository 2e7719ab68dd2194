"""Primitives that move elements to places that are known beforehand."""

from collections.abc import Sequence
from functools import partial
from itertools import accumulate
from operator import itemgetter, methodcaller

import numpy as np

from jaxalt.engine.interpreter.blocks import Unsupported
from jaxalt.engine.interpreter.lanes import Shape, equally_wide, filled, reshaped, width_of
from jaxalt.engine.interpreter.rules.operands import Function, Operands, Rule

_ALL = slice(None)


def _reshape(_: Operands, new_sizes: Shape) -> Function:
    return partial(reshaped, new_sizes)


def _squeeze(_: Operands, dimensions: Sequence[int]) -> Function:
    return methodcaller("squeeze", tuple(dimensions))


def _transpose(_: Operands, permutation: Sequence[int]) -> Function:
    return methodcaller("transpose", (*permutation, len(permutation)))


def _slice(
    _: Operands, start_indices: Sequence[int], limit_indices: Sequence[int], strides: Sequence[int] | None = None
) -> Function:
    strides = strides or [1] * len(start_indices)
    return itemgetter(tuple(map(slice, start_indices, limit_indices, strides)))


def _reverse(operands: Operands, dimensions: Sequence[int]) -> Function:
    axes = range(len(operands.result_shape))
    return itemgetter(tuple(slice(None, None, -1) if axis in dimensions else _ALL for axis in axes))


def _tiled(repeats: Sequence[int], array: np.ndarray) -> np.ndarray:
    return np.tile(array, (*repeats, 1))


def _tile(_: Operands, reps: Sequence[int]) -> Function:
    return partial(_tiled, reps)


def _concatenated(axis: int, *arrays: np.ndarray) -> np.ndarray:
    return np.concatenate(equally_wide(arrays), axis)


def _concatenate(_: Operands, dimension: int) -> Function:
    return partial(_concatenated, dimension)


def _stacked(axis: int, *arrays: np.ndarray) -> np.ndarray:
    alike = equally_wide(arrays)
    return np.stack(alike, axis) if axis else np.array(alike)


def _stack(_: Operands, axis: int) -> Function:
    return partial(_stacked, axis)


def _pieces(places: Sequence[tuple[slice | int, ...]], array: np.ndarray) -> list[np.ndarray]:
    return [array[place] for place in places]


def _unstack(operands: Operands, axis: int) -> Function:
    earlier_axes = (_ALL,) * axis
    return partial(_pieces, [(*earlier_axes, index) for index in range(operands.shapes[0][axis])])


def _split(_: Operands, sizes: Sequence[int], axis: int) -> Function:
    earlier_axes = (_ALL,) * axis
    ends = accumulate(sizes)
    return partial(_pieces, [(*earlier_axes, slice(end - size, end)) for size, end in zip(sizes, ends, strict=True)])


def _padded(shape: Shape, inside: tuple[slice, ...], array: np.ndarray, padding: np.ndarray) -> np.ndarray:
    whole = filled(shape, padding, width_of([array, padding]))
    whole[inside] = array
    return whole


def _pad(operands: Operands, padding_config: Sequence[tuple[int, int, int]]) -> Function:
    if any(min(amounts) < 0 for amounts in padding_config):
        raise Unsupported("negative padding")
    inside = []
    for (before, after, between), size in zip(padding_config, operands.result_shape, strict=True):
        inside.append(slice(before, size - after, between + 1))
    return partial(_padded, operands.result_shape, tuple(inside))


def _iota(_: Operands, dtype: np.dtype, shape: Shape, dimension: int) -> Function:
    counting = np.indices(shape, dtype, sparse=True)[dimension]
    return partial(filled, shape, counting[..., None])


def _empty(operands: Operands, dtype: np.dtype, shape: Shape = (), memory_space: object = None) -> Function:
    return partial(np.zeros, (*operands.result_shape, 1), dtype)


def _platform_index(_: Operands, platforms: Sequence[Sequence[str] | None]) -> Function:
    index = next(index for index, names in enumerate(platforms) if names is None or "cpu" in names)
    return partial(np.full, 1, index, np.int32)


RULES: dict[str, Rule] = {
    "concatenate": _concatenate,
    "empty": _empty,
    "empty2": _empty,
    "iota": _iota,
    "pad": _pad,
    "platform_index": _platform_index,
    "reshape": _reshape,
    "rev": _reverse,
    "slice": _slice,
    "split": _split,
    "squeeze": _squeeze,
    "stack": _stack,
    "tile": _tile,
    "transpose": _transpose,
    "unstack": _unstack,
}
