"""Budgets, held and unaged groups, the 4:2:1 plan and the criterion."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxalt as alt
from tests.designs import B10, TRUTH, WEIBULL
from tests.planning.test_planning import OVEN, TWO_LEVELS, weibull_variance

EXPONENTIAL = alt.Model(alt.Exponential())
ONE_GROUP = alt.Plan([alt.Group(10, censoring=alt.TypeI(50))])
UNAGED = """
path = "power"
fails_at = 70
stress = { temp_c = "arrhenius" }
truth = { intercept = -13.9, temp_c = 0.55, start = 100, power = 0.8, sigma = 0.7 }
use = { temp_c = 55 }
quantiles = [0.1]
replicates = 2
groups = [
    { n = 4, measure = [0] },
    { n = 6, stress = { temp_c = 85 }, measure = [1000, 2000] },
    { n = 6, stress = { temp_c = 125 }, measure = [1000, 2000] },
]
"""


def temperatures(groups):
    return [group["stress"]["temp_c"] for group in groups]


def for_money(budget, cost, **limits):
    truth = {"intercept": np.log(100)}
    return alt.optimize_plan(
        EXPONENTIAL, truth, ONE_GROUP, "intercept", budget=budget, cost=cost, replicates=2, **limits
    )


def test_a_budget_buys_the_most_failures():
    units = np.arange(1, 200)
    hours = (2000 - 10 * units) / (3 + 0.05 * units)
    failures = units * -np.expm1(-hours / 100)
    best = for_money(2000, {"unit": 10, "chamber_hour": 3, "unit_hour": 0.05}).to_dict()
    assert abs(best["units"] - units[failures.argmax()]) <= 1
    assert best["criterion_value"] == pytest.approx(failures.max() ** -0.5, rel=1e-4)
    assert 1999.9 < best["cost"]["total"] <= 2000
    assert best["original"]["cost"] == {"total": 275, "units": 100, "chamber_hours": 150, "unit_hours": 25}


@pytest.mark.parametrize(
    ("cost", "limits", "units", "time"),
    [
        ({"unit": 30}, {}, 66, 50),
        ({"chamber_hour": 4}, {}, 10, 500),
        ({"unit": 10, "chamber_hour": 4}, {"time": 25}, 190, 25),
        ({"unit": 10, "chamber_hour": 4}, {"units": 20}, 20, 450),
    ],
)
def test_a_budget_keeps_to_other_limits(cost, limits, units, time):
    (group,) = for_money(2000, cost, **limits).plan.groups
    assert (group.n, group.censoring) == (units, alt.TypeI(time))


@pytest.mark.parametrize(
    ("budget", "cost", "words"),
    [
        (5, {"unit": 10}, "A budget of 5 buys no test"),
        (40, {"unit": 10, "chamber_hour": 5}, "A budget of 40 buys no test with enough failures"),
        (40, None, "needs prices"),
        (40, {"units": 1}, 'Did you mean "unit"'),
        (40, {"unit": -1}, "a price of 0 or more"),
        (40, {"unit": 0}, "everything is free"),
    ],
)
def test_a_budget_that_buys_nothing_is_refused(budget, cost, words):
    with pytest.raises(alt.InputError, match=words):
        for_money(budget, cost)


def test_a_budget_for_two_levels_matches_scipy_and_is_written_out(run):
    Path("plan.toml").write_text(
        'life = "weibull"\nstress = { temp_c = "arrhenius" }\nuse = { temp_c = 40 }\nquantiles = [0.1]\n'
        "truth = { intercept = -12.0, temp_c = 0.62, shape = 2.0 }\nreplicates = 2\n"
        "groups = [{ n = 9, stress = { temp_c = 80 } }, { n = 9, stress = { temp_c = 100 } },"
        " { n = 9, stress = { temp_c = 120 } }]\n"
        "[optimize]\nbudget = 20000\ncost = { unit = 100, chamber_hour = 1 }\n"
    )
    best = json.loads(run("plan plan.toml --optimize --out best.toml --json").stdout)

    def log_variance(point):
        low, share, thousands = point
        units = (20000 - 2000 * thousands) / 100
        return np.log(weibull_variance([low, 120], [share * units, (1 - share) * units], 1000 * thousands))

    bounds = [(40, 110), (0.1, 0.9), (0.5, 9)]
    reference = optimize.minimize(log_variance, [80, 0.7, 3], method="Nelder-Mead", bounds=bounds)
    assert best["criterion_value"] == pytest.approx(np.exp(reference.fun / 2), rel=1e-3)
    assert 19999 < best["cost"]["total"] <= 20000 and 19999 < best["usual"]["cost"]["total"] <= 20000
    assert "Cost 20,000" in run("plan best.toml").stdout
    assert "Keep one of them" in " ".join(run("plan plan.toml --optimize --precision 2", 2).stderr.split())


def test_a_held_group_keeps_its_stress():
    plan = alt.Plan(
        [
            alt.Group(30, {"temp_c": 70}, alt.TypeI(3000)),
            alt.Group(30, {"temp_c": 105.1234567}, alt.TypeI(3000), hold=True),
        ]
    )
    best = alt.optimize_plan(WEIBULL, TRUTH, plan, B10, stress=OVEN, vary="stress", replicates=2).to_dict()
    reference = optimize.minimize_scalar(lambda low: weibull_variance([low, 105.1234567], [30, 30]), bounds=(50, 100))
    assert temperatures(best["groups"]) == [pytest.approx(reference.x, abs=0.1), 105.1234567]
    assert "usual" not in best


def test_the_usual_plan_and_the_criterion_stand_beside_the_optimum():
    best = alt.optimize_plan(WEIBULL, TRUTH, TWO_LEVELS, B10, stress=OVEN, units=70, replicates=2)
    found = best.to_dict()

    def levels(low):
        return [low, 2 / (1 / (low + 273.15) + 1 / 393.15) - 273.15, 120]

    reference = optimize.minimize_scalar(lambda low: weibull_variance(levels(low), [40, 20, 10]), bounds=(50, 100))
    assert [group["n"] for group in found["usual"]["groups"]] == [40, 20, 10]
    assert temperatures(found["usual"]["groups"]) == pytest.approx(levels(reference.x), abs=0.1)
    assert found["usual"]["criterion_value"] == pytest.approx(reference.fun**0.5, rel=1e-3)
    before = weibull_variance([100, 110], [30, 30]) ** 0.5
    assert found["original"]["criterion_value"] == pytest.approx(before, rel=1e-3)
    assert f"{before:.4g} before, {found['criterion_value']:.4g} after" in " ".join(str(best).split())


def test_the_determinant_is_told_as_a_generalised_sd():
    best = alt.optimize_plan(WEIBULL, TRUTH, TWO_LEVELS, criterion="determinant", vary="allocation", replicates=2)
    on_link_scale = np.linalg.det(alt.expected_information(WEIBULL, TRUTH, best.plan)) * TRUTH["shape"] ** 2
    assert best.to_dict()["criterion_value"] == pytest.approx(on_link_scale ** (-1 / 6))


def test_units_read_only_at_time_0_have_no_stress(run):
    Path("plan.toml").write_text(UNAGED)
    Path("stated.toml").write_text(UNAGED.replace("n = 4,", "n = 4, stress = { temp_c = 25 },"))
    for name in ("plan", "stated"):
        run(f"simulate {name}.toml --out {name}.csv")
    drawn = pd.read_csv("plan.csv")
    assert (drawn.temp_c.isna() == (drawn.time == 0)).all()
    assert drawn.value.tolist() == pd.read_csv("stated.csv").value.tolist()
    flags = "--path power --fails-at 70 --stress temp_c=arrhenius --interval wald --json"
    drawn.fillna({"temp_c": 25}).to_csv("filled.csv", index=False)
    empty, filled = (json.loads(run(f"fit {name}.csv {flags}").stdout) for name in ("plan", "filled"))
    assert empty["log_likelihood"] == pytest.approx(filled["log_likelihood"])
    assert "not aged" in run("plan plan.toml --optimize --out best.toml").stdout
    assert not alt.read_plan_file("best.toml").only_cell().plan.groups[0].stress.stress
