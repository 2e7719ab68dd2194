"""The path that a GPU takes, run on the CPU and lowered for CUDA."""

import os
import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxalt as alt
from jaxalt.bayes.diagnostics import diagnose, pooled_and_sorted
from jaxalt.dataset.rows import device_rows_of
from jaxalt.engine.execution import compiler, devices
from jaxalt.engine.numerics.algebra import times
from jaxalt.engine.optimise import search
from jaxalt.fitting.solve import batches, solving
from jaxalt.fitting.solve.coordinates import parameter_limits
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.protocols import bind_to_plan
from jaxalt.simulation.simulator import draw_block
from jaxalt.simulation.streams import stream
from jaxalt.studies import pooling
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


@pytest.mark.slow
def test_cells_of_different_sizes_share_one_search(as_gpu, monkeypatch):
    plans = [alt.Plan(alt.Group(n, group.stress, group.censoring) for group in SMALL.groups) for n in (6, 8, 13)]
    cells = [alt.Cell(WEIBULL, TRUTH, plan, [B10], labels={"units": plan.units}) for plan in plans]
    wanted = alt.study(cells, replicates=50, keep=True).replicates()
    as_gpu()
    sizes = []

    def solve(model, batch, limits):
        sizes.append(batch.size)
        return solving.solve(model, batch, limits)

    monkeypatch.setattr(pooling, "solve", solve)
    found = alt.study(cells, replicates=50, keep=True).replicates()
    assert sizes == [150]
    assert (found.status == wanted.status).all()
    np.testing.assert_allclose(found.select_dtypes(float), wanted.select_dtypes(float), rtol=1e-6)


def test_a_posteriors_diagnostics_are_the_same_on_the_device(as_gpu):
    steps = np.random.default_rng(0).normal(size=(2, 3, 4, 500))
    draws = np.round(steps + 0.1 * steps.cumsum(axis=-1), 1)
    draws[0, 0] = 1.0
    draws[1, 1] = np.nan
    wanted = diagnose(draws, pooled_and_sorted(draws))
    as_gpu()
    for found, expected in zip(diagnose(draws, pooled_and_sorted(draws)), wanted, strict=True):
        np.testing.assert_allclose(found[[0, 0, 1, 1], [1, 2, 0, 2]], expected[[0, 0, 1, 1], [1, 2, 0, 2]], rtol=1e-4)
    assert np.isnan(diagnose(draws, pooled_and_sorted(draws)).rhat[0, 0])


def spread_out(x, *, width):
    return jax.lax.map(lambda row: jax.numpy.sort(row * np.arange(1000.0))[-1], x, batch_size=width), width


def test_a_pool_is_narrowed_until_the_compiler_says_that_it_fits(as_gpu, monkeypatch):
    as_gpu()
    monkeypatch.setattr(devices, "device_memory", lambda: 400_000)
    tops, width = compiler.compiled(spread_out)(np.arange(256.0), width=256)
    assert 1 < int(width) <= 16
    assert np.asarray(tops).tolist() == (999 * np.arange(256.0)).tolist()
    monkeypatch.setattr(devices, "device_memory", lambda: 1000)
    with pytest.raises(MemoryError, match=r"out of memory.*JAX_PLATFORMS=cpu"):
        compiler.compiled(spread_out)(np.arange(255.0), width=256)


def test_a_full_device_is_not_said_to_lack_64_bit_floats(as_gpu, monkeypatch, run):
    def exhausted(*_):
        raise jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8 bytes.")

    run("example motorettes")
    as_gpu()
    devices._require_float64.cache_clear()
    monkeypatch.setattr(jax.numpy, "asarray", exhausted)
    assert "The device is out of memory" in run("fit motorettes.csv --life weibull", 2).stderr


@pytest.mark.parametrize("choice", ["'cpu'", "jax.devices()[1]"])
def test_the_users_default_device_is_obeyed_on_every_thread(choice):
    script = f"""
import jax, numpy as np
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_parallel, meanwhile
negated = compiled(lambda x: -x, runs_long=True)
with jax.default_device({choice}), meanwhile(lambda: negated(1.0)) as other:
    results = [other(), *in_parallel(negated, np.arange(6.0))]
print(sorted({{result.device.id for result in results}}))
"""
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2", "JAXALT_THREADS": "2"}
    printed = subprocess.check_output([sys.executable, "-c", script], env=environment, text=True)
    assert printed.strip() == ("[0, 1]" if choice == "'cpu'" else "[1]")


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

    def newton_gives_up(model, batch, limits, solver, layout, first_climb=False):
        layouts.append(layout)
        solution = solve(model, batch, limits, solver, layout)
        return solution._replace(status=0 * solution.status + search.NOT_CONVERGED) if solver == "newton" else solution

    monkeypatch.setattr(solving, "_solve", newton_gives_up)
    np.testing.assert_allclose(alt.fit_many(WEIBULL, data).log_likelihood, heights, atol=1e-7)
    assert layouts[-1][1] == 16


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name != "late entry")) for name in wider.CASES]
)
def test_simulating_and_fitting_lowers_for_cuda_with_no_host_callback(name, as_gpu, x64):
    as_gpu()
    case = wider.CASES[name]
    model = bind_to_plan(case.model, case.plan(8))
    protocol, limits = design_of(model).protocol(case.plan(8)), parameter_limits(model, {}, {})

    def program(free, words, indices):
        batch = batches.Batch(draw_block(model, protocol, free, words, indices, width=64), protocol.schedule)
        return solving.solve_block(model, batch, limits, None, len(indices), width=64).free

    arguments = (model.parameters.free_vector(case.truth), stream(0), np.arange(256, dtype=np.uint32)[:, None])
    text = jax.export.export(jax.jit(program), platforms=["cuda"])(*arguments).mlir_module()
    assert "stablehlo.while" in text
    assert "custom_call" not in text
