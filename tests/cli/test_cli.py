import json
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxalt as alt
from tests.designs import MOTOR_FLAGS, PLAN_FILE, SMALL, TRUTH, WEIBULL


def strict(result):
    return json.loads(result.stdout, parse_constant=pytest.fail)


def test_fit_prints_one_json_document(run):
    run("example motorettes")
    found = strict(
        run(f"fit {MOTOR_FLAGS} --quantile 0.1 --interval wald --side lower --level 0.975 --json --save fit.json")
    )
    assert (found["status"], found["log_likelihood"]) == ("converged", pytest.approx(-146.2543, abs=1e-4))
    assert found["parameters"]["temp_c"]["std_error"] == pytest.approx(0.06, abs=1e-4)
    (life,) = found["predictions"]
    assert (life["quantity"], life["lower"], life["upper"], life["method"]) == (
        "quantile(0.1)",
        pytest.approx(14064, abs=1),
        None,
        "wald",
    )
    assert alt.load("fit.json").log_likelihood == found["log_likelihood"]


def test_without_an_estimate_the_exit_status_is_3(run):
    Path("none.csv").write_text("time,status,temp_c\n9,censored,80\n9,censored,120\n")
    found = strict(
        run("fit none.csv --life weibull --stress temp_c=arrhenius --use temp_c=40 --json --report none.html", 3)
    )
    assert (found["status"], found["predictions"]) == ("no_finite_mle", [])
    assert "No unit failed" in Path("none.html").read_text(encoding="utf-8")


def test_a_unit_in_the_header_is_used(run):
    rows = alt.example("motorettes").to_frame()
    rows.assign(temp_c=rows.temp_c * 1.8 + 32).rename(columns={"temp_c": "Temp (°F)"}).to_csv("f.csv", index=False)
    found = strict(run("fit f.csv --life weibull --stress temp=arrhenius --use TEMP=266 --interval wald --json"))
    assert found["predictions"][0]["estimate"] == pytest.approx(22797, abs=1)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("missing.csv --life weibull", "cannot be read"),
        ("d.csv --life weibul", 'Did you mean "weibull"'),
        ("d.csv", "--life"),
        ("d.csv --life weibull --stress temp=arrhenius", "temp=arrhenius:C"),
        ("d.csv --life weibull --stress volt=power", 'Did you mean "volts"'),
        ("d.csv --life weibull --stress volts=power", 'd.csv, row 3, column "volts"'),
        ("d.csv --life weibull --stress lot=power", "categorical"),
        ("d.csv --life weibull --stress temp=power --quantile 0.1", "--use"),
        ("d.csv --life weibull --stress temp=power --use volts=3", "--use"),
        ("d.csv --life weibull --stress temp=power --use temp=hot", "not a number"),
        ("d.csv --life weibull --fix shape=0", "above 0"),
        ("d.csv --life weibull --bound shape=3:1", "low end first"),
        ("d.csv --life weibull --level 95", "--level"),
        ("d.csv --life weibull --time nan", "finite"),
        ("d.csv --life weibull --report d.csv", "would be overwritten"),
        ("d.csv --life weibull --report no/page.html", "folder that exists"),
    ],
)
def test_bad_input_exits_2_with_a_cure(run, flags, words):
    Path("d.csv").write_text("time,status,temp,volts,lot\n1,failed,80,2,a\n2,failed,90,0,b\n4,failed,90,1,b\n")
    result = run(f"fit {flags}", 2)
    assert words in result.stderr
    assert not result.stdout


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["fit", "d.csv"], ["study", "--nonsense"]])
def test_help_and_usage_errors_import_no_jax(arguments):
    result = subprocess.run(
        [sys.executable, "-X", "importtime", "-m", "jaxalt", *arguments], capture_output=True, text=True, check=False
    )
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "click" in imported
    assert not {"jax", "numpy", "pandas"} & imported


def test_simulate_writes_what_fit_reads(run):
    Path("plan.toml").write_text(PLAN_FILE)
    run("simulate plan.toml --replicates 3 --out data.csv")
    written = pd.read_csv("data.csv")
    np.testing.assert_allclose(written.time, alt.simulate(WEIBULL, TRUTH, SMALL, replicates=3, seed=1).to_frame().time)
    assert list(written.columns[:2]) == ["replicate", "group"]
    assert "3 replicates" in run("fit data.csv --life weibull --stress temp_c=arrhenius --interval wald").stderr

    Path("step.toml").write_text(
        PLAN_FILE.replace(
            "stress = { temp_c = 80 }", 'name = "=up"\nprofile = { time = [0, 500, 500], temp_c = [80, 80, 120] }'
        )
    )
    run("simulate step.toml --replicates 1 --out step.csv")
    assert "'=up" in Path("step.csv").read_text()
    assert alt.read("step.csv", "step.profiles.csv").units == 24


def test_study_and_plan_print_their_json(run):
    Path("plan.toml").write_text(PLAN_FILE)
    (cell,) = strict(run("study plan.toml --json --save-replicates all.csv --plot coverage.png"))["cells"]
    assert sum(cell["status"].values()) == cell["replicates"] == len(pd.read_csv("all.csv")) == 300
    assert [result["quantity"] for result in cell["results"]] == [*TRUTH, "quantile(0.1)"]
    assert 0.88 < cell["results"][-1]["intervals"]["wald"]["coverage"] < 0.98
    found = strict(run("plan plan.toml --json"))
    assert sum(found["expected_failures"]) == pytest.approx(12.48, abs=0.02)
    assert found["predictions"][0]["truth"] == pytest.approx(cell["results"][-1]["truth"], rel=1e-14)


def test_posterior_prints_its_json_and_a_new_process_repeats_it(run):
    run("example motorettes")
    line = f"posterior {MOTOR_FLAGS} --json --save-draws draws.csv --time 2e4 --units 50"
    found = strict(run(line))
    again = json.loads(subprocess.check_output([sys.executable, "-m", "jaxalt", *line.split()]))
    assert again["parameters"] == found["parameters"]
    assert found["forecast"]["failures"][0]["mean"] == pytest.approx(50 * (1 - found["predictions"][0]["mean"]))
    for entry in (*found["parameters"].values(), *found["predictions"]):
        assert entry["lower"] < entry["median"] < entry["upper"]
        assert entry["hpd_upper"] - entry["hpd_lower"] <= entry["upper"] - entry["lower"]
        assert entry["rhat"] < 1.01 < entry["ess"]
    assert pd.read_csv("draws.csv")["shape"].mean() == pytest.approx(found["parameters"]["shape"]["mean"])


def test_a_long_wait_shows_progress_in_a_log_file(run, monkeypatch):
    monkeypatch.setattr("jaxalt.studies.progress._SECONDS_A_LINE", 0)
    monkeypatch.setattr("jaxalt.cli.output._PATIENCE", 1e-4)
    Path("plan.toml").write_text(PLAN_FILE)
    assert "300 of 300 replicates after" in run("study plan.toml").stderr
    assert "Still working after" in run("simulate plan.toml --out data.csv").stderr
