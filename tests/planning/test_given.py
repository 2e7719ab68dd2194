"""A second test, given the first."""

import json
from pathlib import Path

import numpy as np
import pytest

import jaxalt as alt
from jaxalt.fitting.solve.estimation import estimate
from jaxalt.studies.cells import scenario_of
from jaxalt.studies.chunks import cell_data
from jaxalt.studies.pilots import with_pilot
from tests.designs import B10, TRUTH, WEIBULL, step
from tests.kinds import KINDS

EXPONENTIAL = alt.Model(alt.Exponential())
TWENTY_FAILURES = alt.read({"time": np.linspace(5, 200, 20)}, all_failed=True)
FILE = """
life = "weibull"
stress = { temp_c = "arrhenius" }
use = { temp_c = 40 }
quantiles = [0.1]
replicates = 4
given = "pilot.csv"
groups = [{ n = 20, stress = { temp_c = 90 }, censoring = { scheme = "type-1", time = 3000 }, hold = true }]
"""


def pilot(temperatures=(100, 120)):
    return alt.simulate(WEIBULL, TRUTH, alt.Plan(alt.Group(20, {"temp_c": t}, alt.TypeI(3000)) for t in temperatures))


def test_the_failures_of_both_tests_count_in_theory_and_in_simulation():
    found = alt.evaluate_plan(EXPONENTIAL, None, alt.Plan([alt.Group(30)]), given=TWENTY_FAILURES).to_dict()
    intercept = found["parameters"]["intercept"]
    assert intercept["truth"] == pytest.approx(np.log(102.5))
    assert intercept["std_error"] == pytest.approx(50**-0.5, rel=1e-4)
    # The new test alone gives 0.183, and both without the first one's chance give 0.110.
    assert intercept["simulated_sd"] == pytest.approx(50**-0.5, rel=0.04)


def test_sizing_adds_only_what_is_missing():
    sized = alt.size_plan(
        EXPONENTIAL, None, alt.Plan([alt.Group(5)]), "intercept", std_error=0.1002, given=TWENTY_FAILURES
    )
    assert sized.units == 80


def test_the_best_second_test_matches_a_grid():
    data = pilot()
    fit = alt.fit(WEIBULL, data)

    def plan_at(temp_c):
        return alt.Plan([alt.Group(30, {"temp_c": temp_c}, alt.TypeI(3000))])

    shape = fit.parameters["shape"]
    gradient = np.array([1, 11604.518 / 313.15, -np.log(-np.log(0.9)) / shape**2])
    grid = np.arange(50.0, 100.0)
    informations = [alt.expected_information(WEIBULL, fit.parameters, plan_at(t)) + fit.information for t in grid]
    errors = [np.sqrt(gradient @ np.linalg.solve(information, gradient)) for information in informations]
    best = alt.optimize_plan(WEIBULL, None, plan_at(100), B10, given=data, least_failures=0, replicates=2)
    assert best.plan.groups[0].stress.stress["temp_c"][0] == pytest.approx(grid[np.argmin(errors)], abs=1)
    assert best.to_dict()["criterion_value"] == pytest.approx(min(errors), rel=1e-3)


def joint_and_separate(model, truth, plan, given):
    """The log-likelihood of a simulated test with the given one, and the sum of their own."""
    cell = scenario_of(alt.Cell(model, truth, plan, given=given))
    tests = cell_data(cell, 1, np.arange(2))
    joint = estimate(cell.model, with_pilot(cell.model, tests, cell.pilot), truth).solution.log_likelihood[1]
    return joint, sum(estimate(cell.model, data, truth).solution.log_likelihood[0] for data in (tests[1], given))


@pytest.mark.parametrize(
    "group",
    [
        alt.Group(12, step(1500, 90, 120, "temp_c"), alt.TypeI(3000, inspect=[1000, 2000])),
        alt.Group(12, {"temp_c": 90}, change={"failure": 3, "stress": {"temp_c": 120}}),
    ],
)
def test_tests_of_other_forms_are_joined(group):
    joint, separate = joint_and_separate(WEIBULL, TRUTH, alt.Plan([group]), pilot())
    assert joint == pytest.approx(separate)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["modes", "batches", "destructive readings", "one effect", "Wiener process of units"])
def test_other_kinds_are_joined(name):
    kind = KINDS[name]
    given = alt.simulate(kind.model, kind.truth, kind.plan(), seed=3)
    joint, separate = joint_and_separate(kind.model, kind.truth, kind.plan(), given)
    assert joint == pytest.approx(separate, rel=1e-6)


def test_a_written_plan_finds_its_pilot_and_a_study_says_what_it_leaves_out(run):
    pilot().to_frame().to_csv("pilot.csv", index=False)
    Path("plan.toml").write_text(FILE)
    Path("other").mkdir()
    sized = json.loads(run("plan plan.toml --precision 2 --out other/sized.toml --json").stdout)
    again = json.loads(run("plan other/sized.toml --json").stdout)
    assert again["predictions"][0]["std_error"] == sized["predictions"][0]["std_error"]
    assert again["groups"][0]["hold"]
    Path("plan.toml").write_text(FILE + "fit = { fix = { temp_c = 0.6 } }\n")
    for line in ("study plan.toml", "simulate plan.toml --out drawn.csv"):
        assert "is no part of these simulated tests" in " ".join(run(line).output.split())


def test_a_pilot_that_cannot_serve_is_refused(run):
    Path("plan.toml").write_text(FILE)
    assert "given: pilot.csv: cannot be read" in run("plan plan.toml", 2).stderr
    pilot([120]).to_frame().to_csv("pilot.csv", index=False)
    assert "pilot.csv, has no estimate" in run("study plan.toml", 2).stderr
    frame = pilot().to_frame()
    frame.assign(cens=1 * (frame.pop("status") == "failed")).to_csv("pilot.csv", index=False)
    assert "given = { source = ..., failed = ... }" in " ".join(run("plan plan.toml", 2).stderr.split())
    Path("plan.toml").write_text(FILE.replace('"pilot.csv"', '{ source = "pilot.csv", failed = "1" }'))
    run("plan plan.toml")
