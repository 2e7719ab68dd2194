import numpy as np
import pytest
from scipy import integrate

import jaxalt as alt
from jaxalt.planning.constraints import resized
from tests.designs import B10, SMALL, TRUTH, WEIBULL, step

TWO_LEVELS = alt.Plan(alt.Group(30, {"temp_c": t}, alt.TypeI(3000)) for t in (100, 110))
OVEN = {"temp_c": (40, 120)}


def error_of(summary):
    return summary.to_dict()["predictions"][0]["log_std_error"]


def weibull_variance(temperatures, units, end=3000):
    """Of log B10 at 40 C, from the extreme-value information integrals."""

    def design(temperature):
        return np.array([1, 11604.518 / (temperature + 273.15)])

    information = np.zeros((3, 3))
    for temperature, n in zip(temperatures, units, strict=True):
        w = np.linspace(-30, min(2 * (np.log(end) - design(temperature) @ [-12, 0.62]), 4), 601)
        score = np.stack([*(-2 * design(temperature)[:, None] + 0 * w), 1 + w])
        information += n * integrate.simpson(score[:, None] * score * np.exp(w - np.exp(w)), x=w)
    gradient = np.array([*design(40), -np.log(-np.log(0.9)) / 2])
    return gradient @ np.linalg.solve(information, gradient)


def test_miller_and_nelsons_best_change_time():
    model, truth = alt.Model(alt.Exponential(), [alt.LogLinear("voltage")]), {"intercept": 5, "voltage": 1}
    best = alt.optimize_plan(
        model,
        truth,
        alt.Plan([alt.Group(12, step(10, 1, 3))]),
        alt.MeanLife({"voltage": 0}),
        vary="times",
        replicates=2,
    )
    extrapolation = 1 / 2
    assert best.plan.groups[0].stress.time[1] == pytest.approx(
        np.exp(4) * np.log((1 + 2 * extrapolation) / extrapolation), rel=2e-3
    )


def test_a_censored_two_level_plan_matches_a_grid_and_keeps_its_limits():
    best = alt.optimize_plan(WEIBULL, TRUTH, TWO_LEVELS, B10, stress=OVEN)
    grid = {
        (low, n): weibull_variance((low, 120), (n, 60 - n)) for low in np.arange(70, 95, 0.25) for n in range(30, 56)
    }
    (low, n), (first, second) = min(grid, key=grid.get), best.plan.groups
    assert (first.n, second.n, second.stress.stress["temp_c"][0]) == (n, 60 - n, 120)
    assert first.stress.stress["temp_c"][0] == pytest.approx(low, abs=0.25)
    assert error_of(best) == pytest.approx(np.sqrt(grid[low, n]), rel=1e-3)
    assert best.to_dict()["original"]["predictions"][0]["log_std_error"] > error_of(best)
    assert all(np.nanmin(curve.criterion) > error_of(best) * 0.999 for curve in best.curves.values())


def test_a_spare_group_goes_where_its_failures_cost_nothing():
    model = alt.Model(alt.Weibull(), [alt.Arrhenius("temp_c")])
    truth = {"intercept": -12.0, "temp_c": 0.62, "shape": 2.0}
    limits = {"stress": {"temp_c": (40, 140)}, "time": 800, "replicates": 2}
    plan = alt.Plan(alt.Group(20, {"temp_c": heat}, alt.TypeI(3000)) for heat in (70, 100, 130))
    free, held = (
        alt.optimize_plan(model, truth, plan, alt.Quantile(0.1, {"temp_c": 40}), least_failures=least, **limits).plan
        for least in (0, 8)
    )
    assert [group.n for group in held.groups] == [group.n for group in free.groups]


def test_a_ramp_matches_a_grid():
    model, truth, life = alt.NamedModel("qin"), {"d": 1.0, "c": 2.0}, alt.MeanLife({"voltage": 0.4})
    plan = alt.Plan([alt.Group(20, alt.Profile([0, 3], {"voltage": [0, 4]}), alt.TypeI(3))])

    def variance(top):
        time = np.linspace(1e-9, 3, 4001)
        stress = top * time / 3
        score = np.stack([np.ones_like(time), np.log(stress)])
        information = 20 * integrate.simpson(
            score[:, None] * score * stress**2 * np.exp(-(stress**2) * time / 3), x=time
        )
        return np.linalg.solve(information, [1, np.log(0.4)]) @ [1, np.log(0.4)]

    best = alt.optimize_plan(model, truth, plan, life, vary="stress", stress={"voltage": (0, 5)}, replicates=2)
    top = min(np.arange(0.2, 5, 0.005), key=variance)
    assert best.plan.groups[0].stress.stress["voltage"][1] == pytest.approx(top, abs=0.01)
    assert error_of(best) == pytest.approx(np.sqrt(variance(top)), rel=1e-4)


@pytest.mark.slow
def test_a_robust_compromise_plan_meets_its_limits():
    limits = {"stress": OVEN, "time": 2000, "units": 50, "least_failures": 9, "priors": {"temp_c": "normal(0.62, 0.1)"}}
    best = alt.optimize_plan(WEIBULL, TRUTH, TWO_LEVELS, B10, compromise=True, replicates=2, **limits)
    inverse = [1 / (group.stress.stress["temp_c"][0] + 273.15) for group in best.plan.groups]
    assert inverse[1] == pytest.approx((inverse[0] + inverse[2]) / 2, rel=1e-5)
    assert (best.plan.units, best.plan.groups[1].n, best.plan.groups[0].censoring.time) == (50, 10, 2000)
    assert 9 - 1e-3 <= min(best.to_dict()["expected_failures"]) < 9.1


def test_the_determinant_of_an_uncensored_plan_splits_units_evenly_between_the_limits():
    plan = alt.Plan([alt.Group(5, {"temp_c": 70}), alt.Group(15, {"temp_c": 90})])
    best = alt.optimize_plan(WEIBULL, TRUTH, plan, criterion="determinant", stress=OVEN, replicates=2).plan
    assert [(group.n, group.stress.stress["temp_c"][0]) for group in best.groups] == [(10, 40), (10, 120)]


@pytest.mark.parametrize(
    ("limits", "words"),
    [
        ({"least_failures": 31}, "conflicts with 60 units"),
        ({"least_failures": 20, "stress": {"temp_c": (40, 60)}}, "conflicts with the limits on stress"),
        ({"stress": {"temp_c": (90, 50)}}, "conflict"),
        ({"vary": ["times"]}, "Nothing in this plan can vary"),
    ],
)
def test_limits_that_cannot_be_met_name_the_conflict(limits, words):
    with pytest.raises(alt.InputError, match=words):
        alt.optimize_plan(WEIBULL, TRUTH, TWO_LEVELS, B10, **limits)


def test_a_plan_that_would_test_at_the_use_stress_alone_is_refused():
    plan = alt.Plan([alt.Group(5, {"temp_c": 70}), alt.Group(15, {"temp_c": 90})])
    with pytest.raises(alt.InputError, match="cannot tell all the parameters apart"):
        alt.optimize_plan(WEIBULL, TRUTH, plan, B10, stress=OVEN, least_failures=0)


def test_predicted_errors_match_simulated_ones_at_large_n():
    schemes = (alt.TypeI(3000), alt.ProgressiveII(alt.removals(200, 100, "even")), alt.TypeII(120))
    found = alt.evaluate_plan(
        WEIBULL,
        TRUTH,
        alt.Plan(alt.Group(200, {"temp_c": t}, s) for t, s in zip((80, 100, 120), schemes, strict=True)),
        [B10],
        replicates=4000,
    ).to_dict()
    for entry in (*found["parameters"].values(), *found["predictions"]):
        assert entry["simulated_sd"] == pytest.approx(entry["linked_std_error"], rel=0.04)
    failing = -np.expm1(-((3000 / np.exp(-12 + 0.62 * 11604.518 / 353.15)) ** 2))
    assert found["expected_failures"] == pytest.approx([200 * failing, 100, 120], rel=1e-4)


def test_the_chance_of_no_estimate_and_the_duration_have_closed_forms():
    model = alt.Model(alt.Exponential())
    plans = {
        "timed": alt.Plan([alt.Group(4, None, alt.TypeI(0.3))]),
        "counted": alt.Plan([alt.Group(4, None, alt.TypeII(2))]),
    }
    timed, counted = alt.evaluate_plan(model, {"intercept": 0}, plans, replicates=20_000).to_dict()["plans"]
    assert timed["chance_of_no_estimate"] == pytest.approx(np.exp(-1.2), abs=0.01)
    assert counted["expected_duration"] == pytest.approx(1 / 4 + 1 / 3, rel=0.02)


def test_sizing_gives_the_fewest_units_that_reach_the_precision():
    sized, wanted = alt.size_plan(WEIBULL, TRUTH, SMALL, B10, factor=5), np.log(5) / 1.959964
    errors = [
        error_of(alt.evaluate_plan(WEIBULL, TRUTH, plan, [B10], replicates=2))
        for plan in (sized, resized(SMALL, sized.units - 1))
    ]
    assert errors[0] <= wanted < errors[1]
