"""Work that has gone stale, and statements that could be false without an error."""

import functools
import os
import shutil
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import ClassVar

import arviz
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxalt as alt
from jaxalt.engine.execution import devices, runtime
from jaxalt.studies import clusters, executors
from jaxalt.support import display
from tests.designs import EXPONENTIAL, PLAN_FILE, table

SIX = alt.Plan([alt.Group(6)])
FACTOR = {"now": 1.0}


def python(program, *arguments, cwd=None, **environment):
    command = [sys.executable, "-c", program, *map(str, arguments)]
    return subprocess.check_output(command, env=os.environ | environment, cwd=cwd)


def test_a_program_from_jaxs_own_cache_never_fails_a_later_run(tmp_path):
    program = (
        "import sys; from jaxalt import *; name = sys.argv[1];"
        "data = read({'time': [1, 2, 3, 4], name: [1, 1, 2, 2]}, all_failed=True);"
        "print(fit(Model(Exponential(), [Power(name)]), data).parameters[name])"
    )
    folders = {"JAXALT_CACHE": str(tmp_path / "own"), "JAX_COMPILATION_CACHE_DIR": str(tmp_path / "jax")}
    found = [float(python(program, name, **folders, JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0")) for name in "abb"]
    assert found == pytest.approx([np.log2(1.5 / 3.5)] * 3)


def test_nothing_is_stored_after_an_upgrade_under_a_live_process(tmp_path):
    shutil.copytree(Path(alt.__file__).parent, tmp_path / "jaxalt")
    program = (
        "from jaxalt import *; open('jaxalt/distributions/families.py', 'a').write('# newer');"
        "fit(Model(Exponential()), read({'time': [1]}, all_failed=True))"
    )
    python(program, cwd=tmp_path, JAXALT_CACHE=str(tmp_path / "cache"))
    assert not list(tmp_path.glob("cache/*"))


def scaled(fits, quantity, by=1.0):
    return by * FACTOR["now"] * fits.estimate(quantity)


def test_a_study_is_not_resumed_once_the_users_code_gives_other_numbers(tmp_path, monkeypatch):
    cell = alt.Cell(EXPONENTIAL, {"intercept": 1.0}, SIX, estimators=[scaled])
    alt.study(cell, replicates=100, out=tmp_path)
    assert "100 replicates were read" in alt.study(cell, replicates=100, out=tmp_path).notes[0]
    monkeypatch.setitem(FACTOR, "now", 2.0)
    with pytest.raises(alt.InputError, match="other numbers for scaled"):
        alt.study(cell, replicates=100, out=tmp_path)


def test_two_partials_keep_their_own_results():
    methods = [functools.partial(scaled, by=by) for by in (2, 3)]
    text = alt.study(alt.Cell(EXPONENTIAL, {"intercept": 1.0}, SIX, estimators=methods), replicates=20).format("csv")
    assert "scaled(by=2)" in text and "scaled(by=3)" in text


def test_a_worker_with_another_release_is_refused(monkeypatch):
    releases = iter([("0.0.1", "a"), (alt.__version__, "b")])
    monkeypatch.setattr(executors, "_release", lambda: next(releases))
    with ThreadPoolExecutor(1) as pool, pytest.raises(alt.InputError, match="A worker has jaxalt"):
        alt.study(alt.Cell(EXPONENTIAL, {"intercept": 1.0}, SIX), replicates=20, executor=pool)


def test_a_scheduler_without_workers_says_so(tmp_path, caplog):
    from distributed import LocalCluster

    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "local_directory": tmp_path}
    with LocalCluster(n_workers=0, **local) as cluster, clusters.dask_executor(cluster.scheduler_address):
        assert "has no workers" in caplog.text


def test_a_saved_fit_has_only_its_files_name(tmp_path):
    (tmp_path / "oven.csv").write_text("time\n1\n2\n")
    alt.fit(EXPONENTIAL, alt.read(tmp_path / "oven.csv", all_failed=True)).save(tmp_path / "fit.json")
    text = (tmp_path / "fit.json").read_text()
    assert "oven.csv" in text and tmp_path.name not in text


class CarefulChen(alt.Life):
    shapes: ClassVar = {"lam": 1.0, "beta": 1.0}

    def log_survival(self, z, lam, beta):
        return -lam * jnp.expm1(jnp.exp(beta * z))


class PlainChen(CarefulChen):
    def log_survival(self, z, lam, beta):
        return jnp.log(1 - (1 - jnp.exp(lam * (1 - jnp.exp(jnp.exp(z) ** beta)))))


@pytest.mark.slow
def test_lost_digits_do_not_change_a_verdict():
    careful, plain = alt.Model(CarefulChen()), alt.Model(PlainChen())
    truth = {"intercept": 0.0, "lam": 0.5, "beta": 0.8}
    data = alt.simulate(careful, truth, alt.Plan([alt.Group(30)]), replicates=200, seed=1)
    expected, found = (alt.fit_many(model, data) for model in (careful, plain))
    assert not ((found.status == "no_finite_mle") & (expected.status == "converged")).any()
    assert (found.status == "converged").sum() >= (expected.status == "converged").sum() - 2


def test_arviz_gets_each_units_log_likelihood_and_the_energy():
    data = table([3.0, 5.0, 8.0, 2.0], [True, True, False, True], count=[1, 2, 3, 1], **{"kV/mm": [1, 1, 1, 2]})
    posterior = alt.posterior(alt.Model(alt.Exponential(), [alt.Power("kV/mm")]), data, sampler="hmc")
    exported, scale = posterior.to_arviz(), np.exp(posterior.draws("intercept")[0, 0])
    pointwise = np.asarray(exported.log_likelihood["life"])
    assert pointwise.shape == (4, 2000, 7) and "kV per mm" in exported.posterior
    assert pointwise[0, 0, [0, -1]] == pytest.approx([stats.expon.logpdf(3, scale=scale), -8 / scale])
    energy = arviz.bfmi(exported)
    assert len(arviz.loo(exported, pointwise=True).pareto_k) == 7
    assert 0.3 < np.mean(energy if isinstance(energy, np.ndarray) else np.asarray(energy["energy"])) < 1.6
    assert posterior.divergences == np.asarray(exported.sample_stats["diverging"]).sum()


@pytest.mark.slow
def test_only_a_hamiltonian_sampler_speaks_of_divergences():
    model, data = alt.Model(alt.Weibull()), table([3.0, 5.0, 8.0], [True, False, False])
    assert alt.posterior(model, data, sampler="hmc").divergences > 0
    assert "divergence" not in alt.posterior(model, data, sampler="independence").message


def test_text_is_safe_in_latex_and_in_a_spreadsheet():
    latex = display.as_latex([display.Table(["\u03c3 \u2265 1"], [["*a"]])])
    assert r"$\sigma$ $\ge$ 1" in latex and "{*}a" in latex
    assert [display.inert(cell) for cell in ("a;=1+1", "-2.5", "a;b")] == ["a;'=1+1", "-2.5", "a;b"]


def test_markdown_is_utf8_on_any_console(tmp_path):
    (tmp_path / "plan.toml").write_text(PLAN_FILE)
    arguments = ("study", tmp_path / "plan.toml", "--format", "markdown")
    assert "±".encode() in python("from jaxalt.cli import main; main()", *arguments, PYTHONIOENCODING="cp1252")


def test_a_containers_quota_limits_the_threads(tmp_path):
    (tmp_path / "job" / "step").mkdir(parents=True)
    for name, text in {"cpu.max": "max 100000", "job/cpu.max": "250000 100000", "self": "0::/job/step"}.items():
        (tmp_path / name).write_text(text)
    assert runtime.cpu_quota(tmp_path, tmp_path / "self") == 3


def test_a_device_that_rounds_to_32_bits_is_refused(monkeypatch):
    with pytest.raises(alt.InputError, match="JAX_PLATFORMS=cpu"):
        devices._require_float64.__wrapped__(devices.devices()[0])
