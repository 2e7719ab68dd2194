import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxalt.engine.numerics import algebra

pytestmark = pytest.mark.usefixtures("x64")


def everything(matrix):
    root = algebra.cholesky(matrix)
    return *algebra.guarded_inverse(matrix), root, algebra.solve_lower(root, matrix[-1]), algebra.log_volume(matrix)


@pytest.mark.parametrize("size", [1, 3, 12])
def test_small_matrix_routines_match_numpy(size):
    factor = np.random.default_rng(size).normal(size=(size, 2 * size))
    matrix = factor @ factor.T
    inverse, definite, root, solved, volume = jax.jit(everything)(matrix)
    assert definite
    assert not jax.jit(everything)(-matrix)[1]
    np.testing.assert_allclose(inverse, np.linalg.inv(matrix), rtol=1e-9)
    np.testing.assert_allclose(root, np.linalg.cholesky(matrix), rtol=1e-9)
    np.testing.assert_allclose(solved, np.linalg.solve(np.linalg.cholesky(matrix), matrix[-1]), rtol=1e-9)
    assert volume == pytest.approx(np.linalg.slogdet(matrix)[1])


def test_the_program_does_not_grow_with_the_parameters():
    small, large = (len(jax.make_jaxpr(everything)(jnp.eye(size)).eqns) for size in (10, 60))
    assert small == large
