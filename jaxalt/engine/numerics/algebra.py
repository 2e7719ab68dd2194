"""Linear algebra on tiny matrices, in elementwise operations that fuse well and call no library."""

from collections.abc import Callable
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.engine.numerics.arrays import Numbers

State = TypeVar("State")
_MOST_UNROLLED = 6


def _for_each(size: int, step: Callable[[Array | int, State], State], state: State) -> State:
    """A few steps run fastest unrolled. Many would be slow to compile."""
    if size > _MOST_UNROLLED:
        return lax.fori_loop(0, size, step, state)
    for index in range(size):
        state = step(index, state)
    return state


def times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(axis=1)


def product(left: Array | np.ndarray, right: Array | np.ndarray) -> Array:
    return jnp.multiply(left[:, :, None], right[None]).sum(axis=1)


def sandwich(outer: Array, inner: Array) -> Array:
    """outer @ inner @ outer.T"""
    return (product(outer, inner)[:, None] * outer[None]).sum(axis=2)


def guarded_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a symmetric matrix by sweeping, and whether the matrix is positive definite.

    A pivot that is not clearly positive is made so. The result then still points uphill, but is no covariance.
    """
    floors = 1e-12 * jnp.abs(jnp.diagonal(matrix)) + 1e-15

    def sweep(index: Numbers, state: tuple[Array, Array]) -> tuple[Array, Array]:
        matrix, definite = state
        pivot, unit = matrix[index, index], index == np.arange(len(matrix))
        column = jnp.where(unit, -1.0, matrix[index])
        update = column[:, None] * column[None] / jnp.maximum(jnp.abs(pivot), floors[index])
        return jnp.where(unit[:, None] | unit[None], 0.0, matrix) - update, definite & (pivot > floors[index])

    matrix, definite = _for_each(len(matrix), sweep, (matrix, jnp.array(True)))
    return -matrix, definite


def cholesky(matrix: Array) -> Array:
    """The lower triangular factor, with NaN if the matrix is not positive definite."""
    places = np.arange(len(matrix))

    def eliminate(index: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, factor = state
        column = jnp.where(index <= places, rest[index] / jnp.sqrt(rest[index, index]), 0.0)
        return rest - column[:, None] * column[None], jnp.where(index == places[None], column[:, None], factor)

    return _for_each(len(matrix), eliminate, (matrix, jnp.zeros_like(matrix)))[1]


def solve_lower(lower: Array, vector: Array) -> Array:
    def substitute(index: Array | int, rest: Array) -> Array:
        entry = rest[index] / lower[index, index]
        return jnp.where(index == np.arange(len(vector)), entry, rest - lower[:, index] * entry)

    return _for_each(len(vector), substitute, vector)


def sorted_rows(matrix: Array) -> Array:
    """By counting, which suits short rows."""
    places, own, other = np.arange(matrix.shape[1]), matrix[:, :, None], matrix[:, None]
    ranks = ((other < own) | ((other == own) & (places[None] < places[:, None])[None])).sum(axis=2)
    return jnp.where(ranks[:, :, None] == places[None, None], own, 0.0).sum(axis=1)


def log_volume(rows: Array) -> Array:
    """log |determinant|, by Gram-Schmidt."""

    def project(index: Array | int, state: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, total = state
        square = (rest[index] ** 2).sum()
        return rest - (times(rest, rest[index]) / square)[:, None] * rest[index][None], total + jnp.log(square) / 2

    return _for_each(len(rows), project, (rows, jnp.zeros(())))[1]
