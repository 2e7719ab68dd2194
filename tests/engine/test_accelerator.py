"""The path that a GPU takes, run on the CPU and lowered for CUDA."""

import jax
import numpy as np
import pytest

import jaxalt as alt
from jaxalt.dataset.rows import device_rows_of
from jaxalt.engine.execution import compiler
from jaxalt.engine.numerics.algebra import times
from jaxalt.engine.optimise import search
from jaxalt.fitting.solve import batches, solving
from jaxalt.fitting.solve.coordinates import parameter_limits
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.protocols import bind_to_plan
from jaxalt.simulation.simulator import draw_block
from jaxalt.simulation.streams import stream
from tests import wider
from tests.designs import B10, SMALL, TRUTH, WEIBULL


@pytest.fixture
def as_gpu(monkeypatch):
    """A device so small that its pool has 16 lanes, which must take new work many times."""

    def switch():
        monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
        monkeypatch.setattr(batches, "device_memory", lambda: 16 * 24 << 14)

    return switch


def test_a_study_gives_the_same_results_and_its_data_stay_on_the_device(as_gpu):
    cell = alt.Cell(WEIBULL, TRUTH, SMALL, [B10])
    wanted = alt.study(cell, replicates=600, keep=True).replicates()
    as_gpu()
    found = alt.study(cell, replicates=600, keep=True).replicates()
    assert (found.status == wanted.status).all()
    np.testing.assert_allclose(found.iloc[:, 2:], wanted.iloc[:, 2:], rtol=1e-6)
    assert isinstance(device_rows_of(alt.simulate(WEIBULL, TRUTH, SMALL, replicates=600)).time, jax.Array)


def test_programs_are_kept_between_processes(as_gpu, tmp_path, monkeypatch):
    as_gpu()
    monkeypatch.setenv("JAXALT_CACHE", str(tmp_path / "cache"))
    compiler.compiled(times)(np.eye(2), np.ones(2))
    monkeypatch.setattr(compiler, "_compile", None)
    assert np.asarray(compiler.compiled(times)(3 * np.eye(2), np.ones(2))).tolist() == [3, 3]


@pytest.mark.slow
def test_chains_and_retries_run_across_lanes(as_gpu, motorettes, monkeypatch):
    data = alt.simulate(WEIBULL, TRUTH, SMALL, replicates=40)
    heights = alt.fit_many(WEIBULL, data).log_likelihood
    wanted = alt.posterior(WEIBULL, motorettes.data).marginal("temp_c")
    as_gpu()
    assert alt.posterior(WEIBULL, motorettes.data).marginal("temp_c").mean == pytest.approx(
        wanted.mean, abs=5 * wanted.mcse
    )
    solve, layouts = solving._solve, []

    def newton_gives_up(model, batch, limits, solver, layout):
        layouts.append(layout)
        solution = solve(model, batch, limits, solver, layout)
        return solution._replace(status=0 * solution.status + search.NOT_CONVERGED) if solver == "newton" else solution

    monkeypatch.setattr(solving, "_solve", newton_gives_up)
    np.testing.assert_allclose(alt.fit_many(WEIBULL, data).log_likelihood, heights, atol=1e-7)
    assert layouts[1][1] == 16


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "late entry")) for name in wider.CASES]
)
def test_simulating_and_fitting_lowers_for_cuda_with_no_host_callback(name, as_gpu, x64):
    as_gpu()
    case = wider.CASES[name]
    model = bind_to_plan(case.model, case.plan(8))
    protocol, limits = design_of(model).protocol(case.plan(8)), parameter_limits(model, {}, {})

    def program(free, words, indices):
        batch = batches.Batch(draw_block(model, protocol, free, words, indices), protocol.schedule)
        return solving.solve_block(model, batch, limits, None, len(indices), width=64).free

    arguments = (model.parameters.free_vector(case.truth), stream(0), np.arange(256, dtype=np.uint32)[:, None])
    text = jax.export.export(jax.jit(program), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text
