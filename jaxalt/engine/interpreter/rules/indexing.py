"""Primitives that read or write windows of an array, at places that are known only when they run.

Each works out the flat place of every element in its windows, and then reads or writes those. A window that is out of
bounds is moved inside, or else is given the place one past the array's end.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jax import lax
from jaxtyping import Int

from jaxalt.engine.interpreter.blocks import Unsupported
from jaxalt.engine.interpreter.lanes import Shape, filled, width_of
from jaxalt.engine.interpreter.rules.operands import Function, Operands, Rule

_Mode = lax.GatherScatterMode
# From this many lanes that share their indices, it is quicker to move whole rows than single elements.
_MANY_LANES = 16


class _Start(NamedTuple):
    """An axis along which an index says where a window starts."""

    latest: int
    stride: int


class _Windows(NamedTuple):
    """Where the windows lie, apart from their indices.

    Attributes:
        starts: One for each index.
        index_shape: That of one index for every window, with 1 along the axes that run within a window.
        offsets: The flat places, if every index were 0.
        past_end: The place for a window that is out of bounds, or None if it is moved inside.
    """

    starts: Sequence[_Start]
    index_shape: Shape
    offsets: Int[np.ndarray, "..."]
    past_end: int | None

    def places(self, indices: Sequence[np.ndarray]) -> Int[np.ndarray, "..."]:
        first = np.zeros((*self.index_shape, 1), np.intp)
        is_outside = np.zeros(1, bool)
        for index, start in zip(indices, self.starts, strict=True):
            index = index.astype(np.intp).reshape((*self.index_shape, index.shape[-1]))
            inside = np.minimum(np.maximum(index, 0), start.latest)
            first = first + inside * start.stride
            if self.past_end is not None:
                is_outside = is_outside | (inside != index)
        if self.past_end is None:
            return first + self.offsets
        return np.where(is_outside, self.past_end, first + self.offsets)


def _windows(
    array_shape: Shape,
    sizes: Sequence[int],
    indexed_axes: Sequence[int],
    shape: Shape,
    running_along: dict[int, int],
    window_axes: Sequence[int],
    moves_inside: bool,
) -> _Windows:
    """For windows of these `sizes`, whose elements are laid out in this `shape`. `running_along` maps an axis of that
    to the array's axis that it counts along, and `window_axes` are those within a window."""
    if 0 in array_shape:
        raise Unsupported("an index into an empty array")
    strides = [math.prod(array_shape[axis + 1 :]) for axis in range(len(array_shape))]
    counters = np.indices(shape, np.intp, sparse=True)
    offsets = np.zeros((1,) * len(shape), np.intp)
    for axis, array_axis in running_along.items():
        offsets = offsets + counters[axis] * strides[array_axis]
    return _Windows(
        starts=[_Start(latest=array_shape[axis] - sizes[axis], stride=strides[axis]) for axis in indexed_axes],
        index_shape=tuple(1 if axis in window_axes else size for axis, size in enumerate(shape)),
        offsets=offsets[..., None],
        past_end=None if moves_inside else math.prod(array_shape),
    )


def _one_window(array_shape: Shape, sizes: Shape) -> _Windows:
    axes = range(len(sizes))
    return _windows(array_shape, sizes, axes, sizes, {axis: axis for axis in axes}, axes, moves_inside=True)


class _Axes(NamedTuple):
    """The fields of JAX's dimension numbers, which a gather and a scatter have in the same order."""

    within_window: Sequence[int]
    collapsed: Sequence[int]
    indexed: Sequence[int]
    array_batch: Sequence[int]
    index_batch: Sequence[int]

    def kept_of(self, array_shape: Shape) -> list[int]:
        """The array's axes along which a window runs."""
        return [axis for axis in range(len(array_shape)) if axis not in (*self.collapsed, *self.array_batch)]

    def windows(self, array_shape: Shape, sizes: Sequence[int], shape: Shape, moves_inside: bool) -> _Windows:
        running_along = dict(zip(self.within_window, self.kept_of(array_shape), strict=True))
        across_windows = [axis for axis in range(len(shape)) if axis not in self.within_window]
        for array_axis, index_axis in zip(self.array_batch, self.index_batch, strict=True):
            running_along[across_windows[index_axis]] = array_axis
        return _windows(array_shape, sizes, self.indexed, shape, running_along, self.within_window, moves_inside)


def _each_index(vectors: np.ndarray) -> list[np.ndarray]:
    return [vectors[..., entry, :] for entry in range(vectors.shape[-2])]


def _flat(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1, array.shape[-1])


def _read(flat: np.ndarray, places: Int[np.ndarray, "..."]) -> np.ndarray:
    width = flat.shape[-1]
    if width == 1:
        return flat.take(places)
    if places.shape[-1] == 1:
        return flat.take(places[..., 0], axis=0)
    return flat[places, np.arange(width)]


def _combine_rows(flat: np.ndarray, places: Int[np.ndarray, "updates"], updates: np.ndarray, combine: np.ufunc) -> None:
    """`combine.at` for all lanes at once, in the same order. Each turn takes the next update of every place."""
    order = np.argsort(places, kind="stable")
    targets, firsts, counts = np.unique(places[order], return_index=True, return_counts=True)
    for turn in range(counts.max(initial=0)):
        has_more = counts > turn
        rows = targets[has_more]
        flat[rows] = combine(flat[rows], updates[order[firsts[has_more] + turn]])


def _written(
    array: np.ndarray, places: Int[np.ndarray, "..."], updates: np.ndarray, combine: np.ufunc | None
) -> np.ndarray:
    width = width_of([array, places, updates])
    size = math.prod(array.shape[:-1])
    flat = np.zeros((size + 1, width), array.dtype)
    flat[:size] = _flat(array)
    shape = updates.shape[:-1]
    if combine is not None and places.shape[-1] == 1 and width >= _MANY_LANES:
        _combine_rows(flat, filled(shape, places).ravel(), _flat(updates), combine)
    else:
        every_place = filled(shape, places * width + np.arange(width)).ravel()
        every_update = filled(shape, updates, width).ravel()
        if combine is None:
            flat.ravel()[every_place] = every_update
        else:
            combine.at(flat.ravel(), every_place, every_update)
    return flat[:size].reshape((*array.shape[:-1], width))


def _sliced(windows: _Windows, array: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    return _read(_flat(array), windows.places(starts))


def _dynamic_slice(operands: Operands, slice_sizes: Shape) -> Function:
    return partial(_sliced, _one_window(operands.shapes[0], slice_sizes))


def _updated(windows: _Windows, array: np.ndarray, update: np.ndarray, *starts: np.ndarray) -> np.ndarray:
    return _written(array, windows.places(starts), update, None)


def _dynamic_update(operands: Operands) -> Function:
    array_shape, update_shape, *_ = operands.shapes
    return partial(_updated, _one_window(array_shape, update_shape))


def _gathered(windows: _Windows, fill_value: float | None, array: np.ndarray, indices: np.ndarray) -> np.ndarray:
    flat = _flat(array)
    if windows.past_end is not None:
        flat = np.concatenate([flat, np.full((1, flat.shape[-1]), fill_value, array.dtype)])
    return _read(flat, windows.places(_each_index(indices)))


def _require_known(mode: _Mode) -> None:
    if mode not in (_Mode.CLIP, _Mode.FILL_OR_DROP, _Mode.PROMISE_IN_BOUNDS):
        raise Unsupported(f"indexing in mode {mode}")


def _gather(
    operands: Operands,
    dimension_numbers: lax.GatherDimensionNumbers,
    slice_sizes: Shape,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: _Mode,
    fill_value: float | None = None,
) -> Function:
    axes = _Axes(*dimension_numbers)
    _require_known(mode)
    windows = axes.windows(operands.shapes[0], slice_sizes, operands.result_shape, mode != _Mode.FILL_OR_DROP)
    return partial(_gathered, windows, fill_value)


def _scattered(
    windows: _Windows, combine: np.ufunc | None, array: np.ndarray, indices: np.ndarray, updates: np.ndarray
) -> np.ndarray:
    return _written(array, windows.places(_each_index(indices)), updates, combine)


def _scatter(
    combine: np.ufunc | None,
    operands: Operands,
    dimension_numbers: lax.ScatterDimensionNumbers,
    unique_indices: bool,
    indices_are_sorted: bool,
    mode: _Mode,
    update_jaxpr: object = None,
    update_consts: Sequence[object] = (),
) -> Function:
    if combine is None and update_jaxpr is not None:
        raise Unsupported("a scatter that applies a function")
    axes = _Axes(*dimension_numbers)
    _require_known(mode)
    array_shape, _, update_shape = operands.shapes
    sizes = [1] * len(array_shape)
    for array_axis, axis in zip(axes.kept_of(array_shape), axes.within_window, strict=True):
        sizes[array_axis] = update_shape[axis]
    return partial(_scattered, axes.windows(array_shape, sizes, update_shape, mode == _Mode.CLIP), combine)


RULES: dict[str, Rule] = {
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update,
    "gather": _gather,
    "scatter": partial(_scatter, None),
    "scatter-add": partial(_scatter, np.add),
    "scatter-max": partial(_scatter, np.maximum),
    "scatter-min": partial(_scatter, np.minimum),
    "scatter-mul": partial(_scatter, np.multiply),
}
