"""Linear algebra on tiny matrices, in elementwise operations that fuse well and call no library."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array


def times(matrix: Array, vector: Array) -> Array:
    return (matrix * vector[None]).sum(axis=1)


def product(left: Any, right: Any) -> Array:
    return (left[:, :, None] * right[None]).sum(axis=1)


def sandwich(outer: Array, inner: Array) -> Array:
    """outer @ inner @ outer.T"""
    return (product(outer, inner)[:, None] * outer[None]).sum(axis=2)


def guarded_inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a symmetric matrix by sweeping, and whether the matrix is positive definite.

    A pivot that is not clearly positive is made so. The result then still points uphill, but is no covariance.
    """
    floors = 1e-12 * jnp.abs(jnp.diagonal(matrix)) + 1e-15
    definite = jnp.array(True)
    for index, unit in enumerate(np.eye(len(matrix), dtype=bool)):
        pivot = matrix[index, index]
        definite &= pivot > floors[index]
        column = jnp.where(unit, -1.0, matrix[index])
        update = column[:, None] * column[None] / jnp.maximum(jnp.abs(pivot), floors[index])
        matrix = jnp.where(unit[:, None] | unit[None], 0.0, matrix) - update
    return -matrix, definite


def cholesky(matrix: Array) -> Array:
    """The lower triangular factor, with NaN if the matrix is not positive definite."""
    columns = []
    for index in range(len(matrix)):
        columns.append(jnp.where(np.arange(len(matrix)) >= index, matrix[index] / jnp.sqrt(matrix[index, index]), 0.0))
        matrix = matrix - columns[-1][:, None] * columns[-1][None]
    return jnp.stack(columns, axis=1)


def solve_lower(lower: Array, vector: Array) -> Array:
    solution: list[Array] = []
    for index in range(len(vector)):
        solution.append(
            (vector[index] - sum(lower[index, at] * each for at, each in enumerate(solution))) / lower[index, index]
        )
    return jnp.stack(solution)


def log_volume(rows: Array) -> Array:
    """log |determinant|, by Gram-Schmidt."""
    total = jnp.zeros(())
    for index in range(len(rows)):
        square = (rows[index] ** 2).sum()
        total += jnp.log(square) / 2
        rows = rows - (times(rows, rows[index]) / square)[:, None] * rows[index][None]
    return total
