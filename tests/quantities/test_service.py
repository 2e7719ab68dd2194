"""Ages, forecasts, prediction intervals, the stress for a life, and demonstration tests."""

import json

import numpy as np
import pytest
from scipy import integrate, stats

import jaxalt as alt
from tests.designs import EXPONENTIAL, MOTOR_FLAGS, TRUTH, WEIBULL, step

USE = {"temp_c": 130}


def law(parameters, temp_c):
    scale = np.exp(parameters["intercept"] + parameters["temp_c"] * 11604.518 / (np.asarray(temp_c) + 273.15))
    return stats.weibull_min(parameters["shape"], scale=scale)


def test_predictions_at_an_age_are_those_of_the_survivors(x64):
    life, age, use = law(TRUTH, 100), 900.0, {"temp_c": 100}
    wanted = {
        alt.Reliability(300, use, age=age): life.sf(1200) / life.sf(age),
        alt.Hazard(300, use, age=age): life.pdf(1200) / life.sf(1200),
        alt.Quantile(0.1, use, age=age): life.isf(0.9 * life.sf(age)) - age,
        alt.MeanLife(use, age=age): integrate.quad(life.sf, age, 30_000)[0] / life.sf(age),
    }
    assert [float(each.value(WEIBULL, TRUTH)) for each in wanted] == pytest.approx(list(wanted.values()), rel=1e-9)


def test_a_forecast_follows_each_survivors_own_stress(motorettes, x64):
    running = motorettes.data.to_frame().query("status == 'censored'")
    life = law(motorettes.parameters, running.temp_c)
    wanted = running["count"] @ (1 - life.sf(running.time + 500) / life.sf(running.time))
    assert motorettes.estimate(alt.FailuresWithin(500, motorettes.data)) == pytest.approx(wanted)
    profile = step(150, 80, 120, "temp_c")
    data = alt.simulate(WEIBULL, TRUTH, alt.Plan([alt.Group(30, profile, alt.TypeI(100))]))
    share = 1 - alt.Reliability(200, profile, age=100).value(WEIBULL, TRUTH)
    assert float(alt.FailuresWithin(200, data).value(WEIBULL, TRUTH)) == pytest.approx((30 - data.failures) * share)


def test_the_bound_on_a_stress_is_where_the_bound_on_life_is_the_wanted_one(motorettes):
    found = motorettes.interval(alt.StressFor(20_000, "temp_c"), side="safe")
    assert law(motorettes.parameters, found.estimate).ppf(0.1) == pytest.approx(20_000)
    life = motorettes.interval(alt.Quantile(0.1, {"temp_c": found.lower}), side="lower")
    assert life.lower == pytest.approx(20_000, rel=1e-4)
    with pytest.raises(alt.InputError, match="no value"):
        motorettes.interval(alt.StressFor(1e-9, "temp_c"))


def test_a_prediction_interval_for_an_exponential_life_is_the_closed_form():
    plan = alt.Plan([alt.Group(12, {}, alt.TypeII(6))])
    fit = alt.fit(EXPONENTIAL, alt.simulate(EXPONENTIAL, {"intercept": 1.0}, plan))
    found, mean = fit.predict(alt.NextLife(), "exact", level=0.9), fit.estimate(alt.MeanLife())
    assert [found.lower, found.upper] == pytest.approx(mean * stats.f.ppf([0.05, 0.95], 2, 12), rel=0.01)
    failing = -np.expm1(-stats.gamma(6, scale=1 / (6 * mean)).ppf(np.linspace(0, 1, 2001)[1:-1]) * 2)
    chances = stats.binom.cdf(np.arange(7)[:, None], 6, failing).mean(axis=1)
    counts = fit.predict(alt.FailuresWithin(2, fit.data), "exact", level=0.8)
    assert [counts.lower, counts.upper] == np.searchsorted(chances, [0.1, 0.9]).tolist()


@pytest.mark.slow
def test_a_study_shows_the_coverage_of_prediction_intervals_and_a_posterior_gives_them(motorettes):
    plan = alt.Plan(alt.Group(10, {"temp_c": t}, alt.TypeII(7)) for t in (80, 120))
    method = {"method": "prediction", "using": "adjusted", "name": "next"}
    cell = alt.Cell(WEIBULL, TRUTH, plan, [alt.NextLife({"temp_c": 60})], intervals=[method], level=0.8)
    assert alt.study(cell, replicates=1500).cells[0]["results"][-1]["intervals"]["next"]["coverage"] == pytest.approx(
        0.8, abs=0.03
    )
    posterior = alt.posterior(WEIBULL, motorettes.data)
    found = posterior.predict(alt.NextLife(USE), level=0.8)
    assert [found.lower, found.upper] == pytest.approx(np.quantile(posterior.predictive_life(USE), [0.1, 0.9]), 0.03)


def test_several_use_values_give_a_table_and_bad_questions_are_refused(run):
    run("example motorettes")
    found = json.loads(run(f"fit {MOTOR_FLAGS},140 --use temp_c=150 --json").stdout)["predictions"]
    assert [each["use"]["temp_c"] for each in found] == [130, 140, 150]
    assert found[0]["estimate"] > found[1]["estimate"] > found[2]["estimate"]
    assert "one number" in run(f"fit {MOTOR_FLAGS},000", 2).stderr
    assert "no unit lives" in run(f"fit {MOTOR_FLAGS} --age 1e7 --interval wald", 2).stderr


@pytest.mark.parametrize("failures", [0, 2])
def test_a_demonstration_takes_the_least_that_fails_a_marginal_product(failures):
    settings = {"time": 20_000, "reliability": 0.99, "level": 0.9, "use": {"temp_c": 55}, "test": {"temp_c": 125}}
    fixed, factor = {"temp_c": 0.7, "shape": 1.5}, np.exp(0.7 * 11604.518 * (1 / 328.15 - 1 / 398.15))

    def passes(units, time, reliability=0.99):
        return stats.binom.cdf(failures, units, 1 - reliability ** ((time * factor / 20_000) ** 1.5))

    sized = alt.demonstrate(WEIBULL, fixed, test_time=500, failures=failures, **settings)
    assert passes(sized.units, 500) <= 0.1 < passes(sized.units - 1, 500)
    np.testing.assert_allclose(sized.curve[1], passes(sized.units, 500, sized.curve[0]), rtol=1e-8)
    assert passes(
        30, alt.demonstrate(WEIBULL, fixed, units=30, failures=failures, **settings).test_time
    ) == pytest.approx(0.1)
    with pytest.raises(alt.InputError, match='"shape": VALUE'):
        alt.demonstrate(WEIBULL, {"temp_c": 0.7}, units=30, **settings)
