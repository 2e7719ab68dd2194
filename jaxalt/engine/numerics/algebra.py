"""Linear algebra on tiny matrices, in elementwise operations that fuse well and call no library."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxalt.engine.numerics.arrays import AnyArray

State = TypeVar("State")
# A few steps run fastest unrolled. Many would be slow to compile.
_MOST_UNROLLED = 6
# A pivot below this share of its diagonal entry is lost in rounding. The second floor is for a diagonal of zero.
_RELATIVE_PIVOT_FLOOR = 1e-12
_ABSOLUTE_PIVOT_FLOOR = 1e-15


def _for_each(size: int, step: Callable[[Array | int, State], State], state: State) -> State:
    if size > _MOST_UNROLLED:
        return lax.fori_loop(0, size, step, state)
    for index in range(size):
        state = step(index, state)
    return state


def along_last_axis(vector: Float[np.ndarray, "size"], axes: int) -> Float[np.ndarray, "... size"]:
    """With leading axes of length 1, so that it has this many axes and JAX need not promote its rank."""
    return np.expand_dims(vector, tuple(range(axes - 1)))


def diagonal(matrix: Float[Array, "size size"]) -> Float[Array, "size"]:
    """`jnp.diagonal` is a gather, which fuses badly."""
    return jnp.where(np.eye(len(matrix), dtype=bool), matrix, 0.0).sum(axis=0)


def times(matrix: Float[Array, "rows columns"], vector: Float[Array, "columns"]) -> Float[Array, "rows"]:
    """matrix @ vector"""
    return (matrix * vector[None]).sum(axis=1)


def product(
    left: Float[AnyArray, "rows inner"], right: Float[AnyArray, "inner columns"]
) -> Float[Array, "rows columns"]:
    """left @ right"""
    return jnp.multiply(left[:, :, None], right[None]).sum(axis=1)


def sandwich(outer: Float[Array, "rows size"], inner: Float[Array, "size size"]) -> Float[Array, "rows rows"]:
    """outer @ inner @ outer.T"""
    return (product(outer, inner)[:, None] * outer[None]).sum(axis=2)


def guarded_inverse(matrix: Float[Array, "size size"]) -> tuple[Float[Array, "size size"], Bool[Array, ""]]:
    """The inverse of a symmetric matrix by sweeping, and whether the matrix is positive definite.

    A pivot that is not clearly positive is made so. The result then still points uphill, but is no covariance.
    """
    floors = _RELATIVE_PIVOT_FLOOR * jnp.abs(diagonal(matrix)) + _ABSOLUTE_PIVOT_FLOOR

    def sweep(index: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        swept, definite = state
        pivot = swept[index, index]
        is_pivot = index == np.arange(len(swept))
        column = jnp.where(is_pivot, -1.0, swept[index])
        update = column[:, None] * column[None] / jnp.maximum(jnp.abs(pivot), floors[index])
        in_pivot_row_or_column = is_pivot[:, None] | is_pivot[None]  # type: ignore[index]
        swept = jnp.where(in_pivot_row_or_column, 0.0, swept) - update
        return swept, definite & (pivot > floors[index])

    minus_inverse, definite = _for_each(len(matrix), sweep, (matrix, jnp.array(True)))
    return -minus_inverse, definite


def cholesky(matrix: Float[Array, "size size"]) -> Float[Array, "size size"]:
    """The lower triangular factor, with NaN if the matrix is not positive definite."""
    places = np.arange(len(matrix))

    def eliminate(index: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = state
        column = jnp.where(index <= places, rest[index] / jnp.sqrt(rest[index, index]), 0.0)
        rest = rest - column[:, None] * column[None]
        factor = jnp.where(index == places[None], column[:, None], factor)
        return rest, factor

    _, factor = _for_each(len(matrix), eliminate, (matrix, jnp.zeros_like(matrix)))
    return factor


def solve_lower(lower: Float[Array, "size size"], vector: Float[Array, "size"]) -> Float[Array, "size"]:
    """The x for which lower @ x is `vector`, by forward substitution."""

    def substitute(index: Array | int, rest: Array) -> Array:
        entry = rest[index] / lower[index, index]
        return jnp.where(index == np.arange(len(vector)), entry, rest - lower[:, index] * entry)

    return _for_each(len(vector), substitute, vector)


def sorted_rows(matrix: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
    """By counting, which suits short rows."""
    places = np.arange(matrix.shape[1])
    entry = matrix[:, :, None]
    other = matrix[:, None]
    other_is_earlier = (places[None] < places[:, None])[None]
    other_comes_first = (other < entry) | ((other == entry) & other_is_earlier)
    ranks = other_comes_first.sum(axis=2)
    return jnp.where(ranks[:, :, None] == places[None, None], entry, 0.0).sum(axis=1)


def log_volume(rows: Float[Array, "size size"]) -> Float[Array, ""]:
    """log |determinant|, by Gram-Schmidt."""

    def project(index: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, total = state
        squared_length = (rest[index] ** 2).sum()
        overlaps = times(rest, rest[index]) / squared_length
        rest = rest - overlaps[:, None] * rest[index][None]
        return rest, total + jnp.log(squared_length) / 2

    _, total = _for_each(len(rows), project, (rows, jnp.zeros(())))
    return total
