import io
import json
import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxalt as alt
from experiments import qin
from jaxalt.studies import columns
from jaxalt.studies.metrics import estimate_metrics
from tests.designs import B10, EXPONENTIAL, PLAN_FILE, SMALL, TRUTH, WEIBULL

CELL = alt.Cell(WEIBULL, TRUTH, SMALL, [B10])


def numbers(study):
    return study.to_frame().select_dtypes("number").to_numpy(float)


def test_the_metrics_match_the_known_law_of_the_exponential_estimate():
    def exact(fits, quantity):
        return [12 * fits.estimate(alt.MeanLife()) / stats.chi2.ppf(share, 12) for share in (0.95, 0.05)]

    plan = alt.Plan([alt.Group(10, None, alt.TypeII(6))])
    doubled = {"method": lambda fits, quantity: 2 * fits.estimate(quantity), "name": "doubled"}
    cell = alt.Cell(
        EXPONENTIAL, {"intercept": np.log(2)}, plan, [alt.MeanLife()], intervals=[exact], estimators=[doubled]
    )
    result, law = alt.study(cell, replicates=30_000).cells[0]["results"][-1], stats.gamma(6, scale=1 / 3)
    wanted = {
        "mean": 2,
        "median": law.median(),
        "q025": law.ppf(0.025),
        "sd": law.std(),
        "mse": law.var(),
        "relative_error": law.std() / 2,
    }
    for name, value in wanted.items():
        assert abs(result[name] - value) < 4 * result["mc_error"][name] < 0.05 * value, name
    interval = result["intervals"]["exact"]
    assert (interval["truth_below"], interval["truth_above"]) == pytest.approx((0.05, 0.05), abs=0.005)
    assert interval["mc_error"]["coverage"] == pytest.approx(np.sqrt(0.09 / 30_000), rel=0.05)
    assert result["estimators"]["doubled"]["mean"] == pytest.approx(2 * result["mean"])


def test_monte_carlo_errors_match_the_scatter_between_studies():
    runs = [estimate_metrics(values, 2.5) for values in np.random.default_rng(0).gamma(3, size=(400, 1000))]
    for name in runs[0]["mc_error"]:
        assert np.mean([run["mc_error"][name] for run in runs]) == pytest.approx(
            np.std([run[name] for run in runs]), rel=0.15
        ), name
    assert not any(run["dominated"] for run in runs)


@pytest.mark.slow
def test_qins_schemes_match_independent_figures():
    wanted = {
        "I": (0.294, 0.72, 0.154, 0.203, 2.64),
        "II": (0.213, 0.44, 0.101, 0.111, 2.61),
        "III": (0.170, 0.32, 0.076, 0.077, 2.59),
    }
    for scheme, figures in wanted.items():
        d, c, life = alt.study(
            alt.Cell(qin.MODEL, qin.TRUTH, qin.plan(scheme), qin.AT_USE[:1]), replicates=200_000
        ).cells[0]["results"]
        for (result, name), value in zip(
            ((c, "bias"), (c, "mse"), (d, "bias"), (d, "mse"), (life, "median")), figures, strict=True
        ):
            # Those figures come from a tenth as many replicates, so the difference has 11 times our variance.
            assert abs(result[name] - value) < 3 * np.sqrt(11) * result["mc_error"][name], (scheme, name)
        assert "mse" in life["dominated"]


def test_every_replicate_is_accounted_for_and_is_that_of_simulate():
    study = alt.study(CELL, replicates=2000, seed=1, keep=True)
    fits = alt.fit_many(WEIBULL, alt.simulate(WEIBULL, TRUTH, SMALL, replicates=2000, seed=1))
    assert study.cells[0]["status"] == fits.status_counts
    assert study.cells[0]["results"][0]["used"] == fits.has_estimate.sum() < 2000
    np.testing.assert_allclose(study.replicates()["quantile(0.1)"], fits.estimate(B10))


def test_chunks_threads_executors_and_spilling_change_nothing(monkeypatch):
    cell = alt.Cell(WEIBULL, TRUTH, SMALL, [B10], intervals=["bootstrap"], resamples=39)
    whole = numbers(alt.study(cell, replicates=200))
    with ThreadPoolExecutor(3) as pool:
        np.testing.assert_allclose(
            numbers(alt.study(cell, replicates=200, chunk_size=37, executor=pool)), whole, rtol=1e-9
        )
    monkeypatch.setenv("JAXALT_THREADS", "1")
    monkeypatch.setattr(columns, "_MOST_IN_MEMORY", 10)
    np.testing.assert_allclose(numbers(alt.study(cell, replicates=200, chunk_size=64)), whole, rtol=1e-9)


@pytest.mark.slow
def test_two_devices_give_the_same_study(tmp_path):
    (path := tmp_path / "plan.toml").write_text(PLAN_FILE)
    program = (
        "import jax, jaxalt; assert jax.device_count() == 2;"
        f"print(jaxalt.study({str(path)!r}, chunk_size=50).format('csv'))"
    )
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=2"}
    output = subprocess.run(
        [sys.executable, "-c", program], env=environment, capture_output=True, text=True, check=True
    ).stdout
    np.testing.assert_allclose(pd.read_csv(io.StringIO(output))["mse"], alt.study(path).to_frame()["mse"], rtol=1e-9)


def test_cells_that_differ_only_in_values_share_their_programs(monkeypatch):
    alt.study(CELL, replicates=10)
    monkeypatch.setenv("JAXALT_CACHE", "off")
    monkeypatch.setattr("jaxalt.engine.execution.compiler._compile", pytest.fail)
    plan = alt.Plan(alt.Group(8, {"temp_c": t}, alt.TypeI(900)) for t in (90, 110, 130))
    other = alt.Cell(WEIBULL, TRUTH | {"shape": 3.0}, plan, [alt.Quantile(0.5, {"temp_c": 60})])
    assert alt.study(other, replicates=500, seed=9, progress=True).cells[0]["replicates"] == 500


def test_a_wrong_model_is_judged_by_the_true_quantity():
    fitted = alt.Model(alt.Exponential(), WEIBULL.relations)
    intercept, slope, life = alt.study(alt.Cell(WEIBULL, TRUTH, SMALL, [B10], fitted=fitted), replicates=50).to_dict()[
        "cells"
    ][0]["results"]
    assert (intercept["truth"], intercept["bias"], slope["truth"]) == (None, None, 0.62)
    assert life["truth"] == pytest.approx(np.exp(-12 + 0.62 * 11604.518 / 313.15) * np.sqrt(-np.log(0.9)))


@pytest.mark.parametrize("stop", [signal.SIGKILL, signal.SIGINT])
def test_a_stopped_study_resumes_to_the_same_result(tmp_path, stop):
    (path := tmp_path / "plan.toml").write_text(PLAN_FILE)
    out, count = tmp_path / "out", 200_000
    command = [
        sys.executable,
        "-c",
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler); import jaxalt.__main__",
        "study",
        str(path),
        "--out",
        str(out),
        "--replicates",
        str(count),
        "--chunk-size",
        "1000",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        while len(list(out.glob("chunks/*.npz"))) < 4 and process.poll() is None:
            time.sleep(0.01)
        process.send_signal(stop)
        assert "Traceback" not in process.communicate()[1]
    first, second, third, *_ = done = sorted(out.glob("chunks/*.npz"))
    assert len(done) < 200
    first.write_bytes(first.read_bytes()[:5000] + b"damage" + first.read_bytes()[5006:])
    second.write_bytes(third.read_bytes())
    resumed = alt.study(path, replicates=count, out=out)
    assert resumed.notes == (
        f"{1000 * (len(done) - 2):,} replicates were read from {out}.",
        "Damaged chunks computed again: 2.",
    )
    np.testing.assert_allclose(numbers(resumed), numbers(alt.study(path, replicates=count)), rtol=1e-9)
    assert json.loads((out / "results.json").read_text()) == resumed.to_dict()


def test_a_folder_with_something_else_in_it_is_refused(tmp_path):
    alt.study(CELL, replicates=20, out=tmp_path / "study")
    before = {path: path.read_bytes() for path in tmp_path.rglob("*.*")}
    with pytest.raises(alt.InputError, match=r"different study.*truth shape"):
        alt.study(alt.Cell(WEIBULL, TRUTH | {"shape": 3.0}, SMALL, [B10]), replicates=20, out=tmp_path / "study")
    with pytest.raises(alt.InputError, match="holds other files"):
        alt.study(CELL, replicates=20, out=tmp_path)
    assert before == {path: path.read_bytes() for path in tmp_path.rglob("*.*")}


def test_a_users_text_stays_text_in_every_format():
    study = alt.study(alt.Cell(WEIBULL, TRUTH, SMALL, labels={"name": "=1+1 <b>|\\input{x} 5%\x1b[31m"}), replicates=20)
    assert "'=1+1" in study.format("csv")
    assert r"\textbackslash{}input\{x\} 5\%" in study.format("latex")
    assert r"\<b\>\|" in study.format("markdown")
    assert "<b>" not in study._repr_html_()
    assert "\x1b" not in study.format("text")


def test_a_stored_study_with_a_users_relation_outlives_changes_to_the_built_in_life(tmp_path):
    class Root(alt.LogLinear):
        pass

    plan = alt.Plan(alt.Group(5, {"load": load}) for load in (1, 2))
    cell = alt.Cell(alt.Model(alt.Exponential(), [Root("load")]), {"intercept": 1.0, "load": 0.5}, plan)
    first = alt.study(cell, replicates=10, out=tmp_path).cells
    manifest = tmp_path / "study.json"
    stored = manifest.read_text()
    assert "Exponential:built-in" in stored
    manifest.write_text(stored.replace("Exponential:built-in", "Exponential:0123456789ab"))
    assert alt.study(cell, replicates=10, out=tmp_path).cells == first
    manifest.write_text(stored.replace("Exponential:built-in", "Weibull:0123456789ab"))
    with pytest.raises(alt.InputError, match="different study"):
        alt.study(cell, replicates=10, out=tmp_path)
