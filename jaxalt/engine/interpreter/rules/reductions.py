"""Primitives that work along an axis: totals, running totals, products of matrices, and sorting."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from jaxalt.engine.interpreter.blocks import Unsupported
from jaxalt.engine.interpreter.lanes import equally_wide
from jaxalt.engine.interpreter.rules.operands import Function, Operands, Rule

# NumPy adds so many adjacent terms or more in pairs, and any others one after another.
_LEAST_PAIRWISE = 8


def _reduced(ufunc: np.ufunc, axes: tuple[int, ...], array: np.ndarray) -> np.ndarray:
    return ufunc.reduce(array, axes, array.dtype)


def _reduce(ufunc: np.ufunc, operands: Operands, axes: Sequence[int]) -> Function:
    if ufunc.identity is None and 0 in operands.shapes[0]:
        raise Unsupported("an extreme of no elements")
    return partial(_reduced, ufunc, tuple(axes))


def _summed_in_order(axes: tuple[int, ...], array: np.ndarray) -> np.ndarray:
    """A lone lane's terms are adjacent. Beside a copy, its sum has the digits that it would have among others."""
    if array.shape[-1] > 1:
        return np.add.reduce(array, axes)
    return np.add.reduce(array.repeat(2, axis=-1), axes)[..., :1]


def _sum(operands: Operands, axes: Sequence[int]) -> Function:
    terms = math.prod(operands.shapes[0][axis] for axis in axes)
    if operands.result_dtype.kind == "f" and terms >= _LEAST_PAIRWISE:
        return partial(_summed_in_order, tuple(axes))
    return _reduce(np.add, operands, axes)


def _place_of_extreme(extreme: Function, axis: int, dtype: np.dtype, array: np.ndarray) -> np.ndarray:
    return np.asarray(extreme(array, axis), dtype)


def _locate(extreme: Function, _: Operands, axes: Sequence[int], index_dtype: np.dtype) -> Function:
    (axis,) = axes
    return partial(_place_of_extreme, extreme, axis, index_dtype)


def _accumulated(ufunc: np.ufunc, axis: int, reverse: bool, array: np.ndarray) -> np.ndarray:
    if reverse:
        return np.flip(ufunc.accumulate(np.flip(array, axis), axis, array.dtype), axis)
    return ufunc.accumulate(array, axis, array.dtype)


def _accumulate(ufunc: np.ufunc, _: Operands, axis: int, reverse: bool) -> Function:
    return partial(_accumulated, ufunc, axis, reverse)


def _contracted(labels: tuple[list[int], list[int], list[int]], left: np.ndarray, right: np.ndarray) -> np.ndarray:
    of_left, of_right, of_result = labels
    return np.einsum(left, [*of_left, ...], right, [*of_right, ...], [*of_result, ...])


def _dot(
    operands: Operands,
    dimension_numbers: Sequence[Sequence[Sequence[int]]],
    preferred_element_type: np.dtype | None = None,
) -> Function:
    if set(operands.dtypes) != {operands.result_dtype}:
        raise Unsupported("a product of matrices of mixed types")
    (left_summed, right_summed), (left_batch, right_batch) = dimension_numbers
    left_rank, right_rank = map(len, operands.shapes)
    of_left = list(range(left_rank))
    of_right = list(range(left_rank, left_rank + right_rank))
    for left_axis, right_axis in zip([*left_summed, *left_batch], [*right_summed, *right_batch], strict=True):
        of_right[right_axis] = left_axis
    left_only = [label for label in of_left if label not in of_right]
    right_only = [label for label in of_right if label not in of_left]
    return partial(_contracted, (of_left, of_right, [*left_batch, *left_only, *right_only]))


def _sorted(axis: int, key_count: int, *arrays: np.ndarray) -> list[np.ndarray]:
    alike = equally_wide(arrays)
    # NumPy takes the last key as the first to sort by.
    order = np.lexsort(alike[:key_count][::-1], axis)
    return [np.take_along_axis(array, order, axis) for array in alike]


def _sort(_: Operands, dimension: int, is_stable: bool, num_keys: int) -> Function:
    return partial(_sorted, dimension, num_keys)


RULES: dict[str, Rule] = {
    "argmax": partial(_locate, np.argmax),
    "argmin": partial(_locate, np.argmin),
    "cumlogsumexp": partial(_accumulate, np.logaddexp),
    "cummax": partial(_accumulate, np.maximum),
    "cummin": partial(_accumulate, np.minimum),
    "cumprod": partial(_accumulate, np.multiply),
    "cumsum": partial(_accumulate, np.add),
    "dot_general": _dot,
    "reduce_and": partial(_reduce, np.bitwise_and),
    "reduce_max": partial(_reduce, np.maximum),
    "reduce_min": partial(_reduce, np.minimum),
    "reduce_or": partial(_reduce, np.bitwise_or),
    "reduce_prod": partial(_reduce, np.multiply),
    "reduce_sum": _sum,
    "sort": _sort,
}
