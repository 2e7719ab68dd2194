"""A pool of lanes, and a replay in one lane, change nothing but rounding."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxalt as alt
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.devices import host
from jaxalt.engine.lanes import layout
from jaxalt.engine.lanes.evaluation import in_one_lane
from jaxalt.engine.lanes.graph import graph_of
from jaxalt.engine.lanes.pool import in_pool
from jaxalt.engine.lanes.stages import Iteration, Stages
from jaxalt.engine.numerics.special import softplus
from jaxalt.engine.optimise import newton
from jaxalt.fitting.solve import batches
from tests.designs import B10, SMALL, TRUTH, WEIBULL

X = np.linspace(-2, 3, 40)
POINTS = np.random.default_rng(0).normal(0, 0.5, (23, 3))


def tangled(p):
    """Sums that depend on sums, sums along one axis, extremes, a loop, a branch and a custom derivative."""
    centre = (X * jnp.exp(p[0] * X)).sum() / jnp.exp(p[0] * X).sum()
    table = jnp.where(X[:, None] > 0, p[1] * X[:, None], 0.0) + p[2] * np.arange(9.0)[None]
    looped = jax.lax.scan(lambda total, x: (jnp.sin(total + p[1] * x), None), p[2], X[:5])[0]
    branch = jax.lax.cond(p[0] > 0, lambda: p[1] ** 3, lambda: jnp.cos(p[2]))
    widest = (p[1] * X).max() - jnp.where((p[0] * X > 1).any(), (p[2] * X).min(), 0.0)
    return softplus(X - centre).sum() + jnp.log((table**2).sum(axis=0) + 1).sum() + looped + branch + widest


@pytest.fixture(params=["joint sums", "row loops", "accelerator"])
def each_layout(request, monkeypatch):
    monkeypatch.setattr(layout, "_FIRST_WITHOUT_JOINT_SUMS", (0,) if request.param == "row loops" else (99,))
    if request.param == "accelerator":
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


@host
def test_derivatives_in_one_lane_are_those_of_jax(each_layout):
    point = POINTS[0]
    for evaluate in (newton.evaluate, lambda function, at: newton.evaluate_by_scalars(function, np.eye(3), at)):
        found = jax.jit(lambda at, evaluate=evaluate: in_one_lane(lambda: evaluate(tangled, at)))(point)
        assert found.value == pytest.approx(float(tangled(point)), rel=1e-13)
        np.testing.assert_allclose(found.gradient, jax.grad(tangled)(point), rtol=1e-12)
        np.testing.assert_allclose(found.curvature, -jax.hessian(tangled)(point), rtol=1e-11)


class Descent(NamedTuple):
    done: jax.Array
    position: jax.Array
    steps: jax.Array


def descent(index):
    """Problem i takes 1 + 7 i % 5 small steps down the gradient, so lanes finish out of turn."""

    def advance(state):
        position = state.position - 1e-3 * jax.grad(tangled)(state.position)
        return Descent(done=state.steps >= 7 * index % 5, position=position, steps=state.steps + 1)

    first = Descent(done=jnp.array(False), position=jnp.asarray(POINTS)[index], steps=jnp.int32(0))
    return Iteration(state=first, advance=advance, finish=lambda state: (state.position, state.steps))


@host
def test_each_problem_in_a_pool_gets_its_own_result(each_layout):
    gradient = jax.jit(jax.grad(tangled))
    wanted = POINTS.copy()
    for index, point in enumerate(wanted):
        for _ in range(1 + 7 * index % 5):
            point -= 1e-3 * np.asarray(gradient(point))
    pool = compiled(lambda count: in_pool(Stages(descent, width=4), count, capacity=25), one_kernel=True)
    for count in (23, 8, 1):
        positions, steps = pool(np.int32(count))
        assert steps[:count].tolist() == [1 + 7 * index % 5 for index in range(count)]
        np.testing.assert_allclose(positions[:count], wanted[:count], rtol=1e-11)


@host
def test_a_graph_has_no_repeats_and_no_terms_that_are_zero():
    graph = graph_of(lambda x: [(x * x).sum(), (x * x).sum(), (0.0 * x).sum()], jax.ShapeDtypeStruct((40,), float))
    assert [operation.name for operation in graph.needed_for(graph.results)] == ["mul", "reduce_sum"]


@pytest.mark.parametrize("life", [alt.Weibull(), pytest.param(alt.BurrX(), marks=pytest.mark.slow)])
def test_a_pool_gives_the_verdicts_of_one_fit_at_a_time(life, monkeypatch):
    model = alt.Model(life, WEIBULL.relations)
    data = alt.simulate(WEIBULL, TRUTH, SMALL, replicates=2500)
    pooled = alt.fit_many(model, data)
    pooled_ends = pooled.interval(B10, "profile").lower
    monkeypatch.setattr(batches, "_LEAST_SETS_IN_LANES", 10**9)
    alone = alt.fit_many(model, data)
    assert len(set(alone.status)) > 1
    assert (pooled.status == alone.status).all()
    np.testing.assert_allclose(pooled.log_likelihood, alone.log_likelihood, atol=1e-7)
    np.testing.assert_allclose(pooled_ends, alone.interval(B10, "profile").lower, rtol=1e-5)
