"""Replaying a trace with its sums side by side changes nothing but rounding."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jaxalt.engine.lanes.one_lane import in_one_pass

from jaxalt.engine.execution.compiler import makes_single_kernels
from jaxalt.engine.execution.devices import host
from jaxalt.engine.numerics.special import softplus
from jaxalt.engine.optimise import newton

X = np.linspace(-2, 3, 40)


def tangled(p):
    """Sums that depend on sums, sums along one axis, a loop, and a custom derivative."""
    centre = (X * jnp.exp(p[0] * X)).sum() / jnp.exp(p[0] * X).sum()
    table = jnp.where(X[:, None] > 0, p[1] * X[:, None], 0.0) + p[2] * np.arange(3.0)[None]
    looped = jax.lax.scan(lambda total, x: (jnp.sin(total + p[1] * x), None), p[2], X[:5])[0]
    return softplus(X - centre).sum() + jnp.log((table**2).sum(axis=0) + 1).sum() + looped


@host
def test_derivatives_are_those_of_jax():
    point = np.array([0.3, -0.7, 1.1])
    for found in (newton.evaluate(tangled, point), newton.evaluate_by_scalars(tangled, np.eye(3), point)):
        assert found.value == pytest.approx(float(tangled(point)), rel=1e-13)
        np.testing.assert_allclose(found.gradient, jax.grad(tangled)(point), rtol=1e-12)
        np.testing.assert_allclose(found.curvature, -jax.hessian(tangled)(point), rtol=1e-11)


@pytest.mark.skipif(not makes_single_kernels(), reason="only a tested CPU compiler gets the replay")
@host
def test_independent_sums_share_one_loop():
    traced = jax.make_jaxpr(lambda x: in_one_pass(lambda: [x.sum(), (x**2).sum(), (x**2).sum(), (0.0 * x).sum()]))(X)
    assert [len(each.outvars) for each in traced.eqns if each.primitive.name.startswith("reduce")] == [2]
