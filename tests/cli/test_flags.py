"""Each flag of the command line does what the library does for it."""

import json
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxalt as alt
from jaxalt.cli import commands
from tests.designs import MOTOR_B10, MOTOR_FLAGS, PLAN_FILE
from tests.kinds import KINDS, weibull

B10 = alt.Quantile(0.1, {"load": 1.8})
AT_LOAD = "--life weibull --stress load=power --use load=1.8 --interval wald"


@pytest.fixture
def answer(run):
    return lambda line, status=0: json.loads(run(f"{line} --json", status).stdout)


def written(name, path="data.csv"):
    kind = KINDS[name]
    alt.simulate(kind.model, kind.truth, kind.plan(), seed=3).to_frame().to_csv(path, index=False)
    return alt.read(path)


def test_every_flag_is_in_a_test():
    tests = "".join(path.read_text("utf-8") for path in Path(__file__).parents[1].rglob("test_*.py"))
    flags = {max(each.opts, key=len) for command in commands.commands.values() for each in command.params}
    assert not [flag for flag in flags if flag.startswith("--") and not re.search(rf"{flag}(?![\w-])", tests)]


@pytest.mark.parametrize(
    ("name", "flags"),
    [
        ("quadratic", "--quadratic load"),
        ("hazard", "--acts-on hazard"),
        ("defective", "--defective"),
        ("threshold", "--threshold"),
        ("mixture", "--mixture"),
        ("batches", "--random lot"),
    ],
)
def test_a_wider_model(name, flags, answer):
    fit = alt.fit(KINDS[name].model, written(name))
    found = answer(f"fit data.csv {AT_LOAD} {flags}")
    assert (list(found["parameters"]), found["log_likelihood"]) == (
        list(fit.parameters),
        pytest.approx(fit.log_likelihood),
    )
    assert found["predictions"][0]["estimate"] == pytest.approx(fit.estimate(B10))


def test_a_mode_with_its_own_life_is_designed_out(answer):
    fit = alt.fit(weibull(mode_models={"a": alt.Lognormal()}), written("modes"))
    found = answer(f"fit data.csv {AT_LOAD} --mode-life a=lognormal --without-mode b")
    assert found["predictions"][0]["estimate"] == pytest.approx(fit.estimate(B10.of_mode("a")))


def test_an_interaction_and_a_published_model(answer):
    load, heat = np.repeat([1.0, 1.0, 2.0, 2.0], 2), np.tile([0.0, 0.0, 1.0, 1.0], 2)
    time = np.array([8, 12, 4, 6, 3, 5, 0.5, 1.5])
    pd.DataFrame({"time": time, "load": load, "heat": heat}).to_csv("data.csv", index=False)
    line = "fit data.csv --all-failed --interval wald"
    found = answer(f"{line} --life exponential --stress load=power --stress heat=exponential --interaction load:heat")
    assert found["log_likelihood"] == pytest.approx(-2 * np.log([10, 5, 4, 1]).sum() - 8)
    found = answer(f"{line} --model qin --stress load=power")
    assert found["parameters"]["c"]["estimate"] == pytest.approx(np.log2(7.5 / 2.5))


def test_questions_at_use(run, answer, motorettes):
    run("example motorettes")
    found = answer(f"fit {MOTOR_FLAGS} --interval wald --mean-life --next-unit --stress-for 30000")["predictions"]
    use = {"temp_c": 130}
    assert found[0]["estimate"] == pytest.approx(motorettes.estimate(alt.MeanLife(use)))
    assert found[1]["prediction"]["lower"] == pytest.approx(motorettes.predict(alt.NextLife(use), "wald").lower)
    assert motorettes.estimate(alt.Quantile(0.1, {"temp_c": found[2]["estimate"]})) == pytest.approx(30000)


def test_ways_to_estimate(run, answer, motorettes):
    run("example motorettes")
    found = answer(f"fit {MOTOR_FLAGS} --interval wald --scale plain --information expected --solver lbfgs")
    wanted = motorettes.interval(MOTOR_B10, "wald", scale="plain", information="expected")
    assert found["predictions"][0]["lower"] == pytest.approx(wanted.lower)
    spaced = alt.fit(motorettes.model, motorettes.data, estimator="spacings").estimate(MOTOR_B10)
    assert answer(f"fit {MOTOR_FLAGS} --estimator spacings")["predictions"][0]["estimate"] == pytest.approx(spaced)


def test_one_cell_is_simulated_and_resampled_by_its_plan(run, answer):
    Path("plan.toml").write_text(PLAN_FILE)
    Path("grid.toml").write_text(PLAN_FILE.replace("[[groups]]", 'grid = { "groups.1.n" = [3, 8] }\n[[groups]]', 1))
    run("simulate grid.toml --cell 2 --replicates 1 --out data.csv")
    cell = alt.read_plan_file("plan.toml").only_cell()
    wanted = alt.fit(cell.model, alt.read("data.csv")).interval(
        "shape", "bootstrap", resamples=99, seed=5, plan=cell.plan
    )
    line = "fit data.csv --life weibull --stress temp_c=arrhenius --interval bootstrap --resamples 99"
    assert answer(f"{line} --seed 5 --plan plan.toml")["parameters"]["shape"]["upper"] == pytest.approx(wanted.upper)


def test_a_conjugate_posterior(answer):
    Path("data.csv").write_text("time\n1\n2\n5\n")
    line = "posterior data.csv --all-failed --life exponential --prior hazard(1)=gamma(shape=2,rate=2) --time 1"
    found = answer(f"{line} --sampler independence --chains 3 --draws 3000 --warmup 200")
    assert (found["sampler"], found["chains"], found["draws"], found["warmup"]) == ("independence", 3, 3000, 200)
    assert found["predictions"][1]["mean"] == pytest.approx(5 / 10, rel=0.03)


def test_ways_to_read(answer):
    lives = pd.DataFrame({"time": ["1,500", "2,500", "4,000", "9,000"], "status": [1, 1, 2, 1], "lot": [1, 1, 1, 2]})
    with pd.ExcelWriter("book.xlsx") as book:
        lives.to_excel(book, sheet_name="lives", index=False)
        pd.DataFrame({"time": [0, 2, 2], "load": [1, 1, 3]}).to_excel(book, sheet_name="steps", index=False)
    flags = "--sheet lives --profiles-sheet steps --decimal , --censored 2 --where lot=1"
    found = answer(f"fit book.xlsx {flags} --life exponential --stress load=power --fix load=1 --interval wald")
    assert np.exp(found["parameters"]["intercept"]["estimate"]) == pytest.approx((1.5 + 3.5 + 8) / 2)

    Path("field.csv").write_text("installed,failure date\n2025-01-01,2025-01-15\n2025-01-08,\n")
    found = answer("fit field.csv --as-of 2025-01-29 --time-unit weeks --life exponential --interval wald")
    assert np.exp(found["parameters"]["intercept"]["estimate"]) == pytest.approx(5)


def test_a_demonstration_at_a_constant_stress(answer):
    line = "demonstrate --life exponential --stress load=power --fix load=2 --use load=1 --test load=3"
    found = answer(f"{line} --time 90 --reliability 0.9 --level 0.9 --units 10")
    assert found["test_time"] == pytest.approx(10 * np.log(0.1) / np.log(0.9) / 10)


def test_plans_are_optimised_sized_and_compared(answer):
    lopsided = PLAN_FILE.replace("n = 8\nstress = { temp_c = 120 }", "n = 60\nstress = { temp_c = 120 }")
    Path("plan.toml").write_text(lopsided + '[optimize]\nvary = ["allocation"]\nleast_failures = 0\n')
    best = answer("plan plan.toml --optimize --replicates 2")
    assert best["predictions"][0]["log_std_error"] < 0.9 * best["original"]["predictions"][0]["log_std_error"]
    sized = answer("plan plan.toml --precision 2 --replicates 2")
    assert sized["predictions"][0]["log_std_error"] == pytest.approx(np.log(2) / 1.96, rel=0.01)
    Path("removals.toml").write_text(
        'life = "exponential"\ntruth = { intercept = 0 }\n'
        '[[groups]]\nn = 6\ncensoring = { scheme = "type-2", failures = 2 }\n'
    )
    first, last = answer("plan removals.toml --removals first,last --replicates 20000")["plans"]
    assert [first["expected_duration"], last["expected_duration"]] == pytest.approx(
        [1 / 6 + 1, 1 / 6 + 1 / 5], rel=0.03
    )


def test_a_study_runs_on_a_scheduler(answer):
    from distributed import LocalCluster

    Path("plan.toml").write_text(PLAN_FILE)
    with LocalCluster(n_workers=1, processes=False, protocol="inproc://", dashboard_address=None) as cluster:
        found = answer(f"study plan.toml --scheduler {cluster.scheduler_address}")
    assert found["cells"][0]["status"] == answer("study plan.toml")["cells"][0]["status"]


def test_a_report_of_readings_is_drawn(run):
    written("one effect")
    run(
        "fit data.csv --path power --stress load=power --vary scale --fails-at 15 "
        "--use load=1.8 --interval wald --report r.html"
    )
    assert Path("r.html").read_text("utf-8").count("<img") >= 5
