import numpy as np
import pytest
from scipy import optimize, stats

import jaxalt as alt
from jaxalt.checks.goodness import distances, goodness
from jaxalt.fitting.intervals.requests import Resampling
from tests.designs import EXPONENTIAL, MOTOR_B10, SMALL, TRUTH, WEIBULL, step, table


def test_the_statistics_are_the_classical_ones_on_a_complete_sample():
    hazard = np.random.default_rng(0).exponential(size=15)
    found = distances(hazard[None], np.ones((1, 15)), np.zeros((1, 15)))[0]
    classical = stats.goodness_of_fit(stats.expon, hazard, known_params={"loc": 0, "scale": 1}, n_mc_samples=1)
    assert (found[0], found[2]) == pytest.approx((stats.kstest(hazard, "expon").statistic, classical.statistic))


def test_the_modified_statistic_follows_the_papers_formula():
    hazard, removed, m = np.array([0.1, 0.15, 0.9, 1.4]), np.array([2, 0, 3, 1]), 4
    factors = {j: (j + removed[m - j :].sum()) / (j + 1 + removed[m - j :].sum()) for j in range(1, m + 1)}
    expected = np.array([1 - np.prod([factors[j] for j in range(m - i + 1, m + 1)]) for i in range(m + 1)])
    fitted = -np.expm1(-hazard)
    wanted = max((expected[1:] - fitted).max(), (fitted - expected[:-1]).max())
    assert distances(hazard[None], np.ones((1, m)), removed[None])[0, 1] == pytest.approx(wanted)


@pytest.mark.parametrize(
    ("model", "truth", "plan"),
    [
        (WEIBULL, TRUTH, alt.Plan(alt.Group(8, {"temp_c": t}, alt.TypeI(3000)) for t in (90, 100, 120))),
        (
            alt.NamedModel("lone"),
            {"theta": 1, "beta": 2},
            alt.Plan([alt.Group(20, step(1, 0, 1, "accelerated"), alt.ProgressiveII([5] + [0] * 14))]),
        ),
        (
            WEIBULL,
            TRUTH,
            alt.Plan(alt.Group(20, {"temp_c": t}, alt.TypeI(1500, inspect=[300, 600, 1000])) for t in (100, 110)),
        ),
    ],
    ids=["constant", "progressive step", "inspected"],
)
def test_the_tests_of_fit_keep_their_size(model, truth, plan):
    fits = alt.fit_many(model, alt.simulate(model, truth, plan, replicates=1000))
    rejected = (goodness(fits._estimation, Resampling(39)).p_value[fits.has_estimate] <= 0.1).mean(axis=0)
    np.testing.assert_allclose(rejected, 0.1, atol=0.035)


def test_a_wrong_distribution_is_rejected():
    report = alt.goodness_of_fit(alt.fit(EXPONENTIAL, table(np.linspace(9, 11, 12), [1] * 12)))
    assert report.to_dict()["tests"][0]["anderson_darling"]["p_value"] < 0.005
    assert "fits poorly" in report.warnings[0]


def test_common_shape_and_lack_of_fit_match_scipy():
    rows = alt.example("epoxy").to_frame().rename(columns={"voltage": "temp_c"})
    fit = alt.fit(WEIBULL, alt.read(rows))
    levels = [(own.time.to_numpy(), (own.status == "failed").to_numpy()) for _, own in rows.groupby("temp_c")]

    def height(shape, time, failed):
        law = stats.weibull_min(shape, scale=((time**shape).sum() / failed.sum()) ** (1 / shape))
        return np.where(failed, law.logpdf(time), law.logsf(time)).sum()

    def best(chosen):
        return -optimize.minimize_scalar(lambda k: -sum(height(k, *each) for each in chosen), bounds=(0.2, 9)).fun

    found = alt.check(fit, resamples=39).to_dict()
    assert found["common_shape"]["statistic"] == pytest.approx(
        2 * (sum(best([each]) for each in levels) - best(levels)), abs=1e-6
    )
    assert found["lack_of_fit"]["statistic"] == pytest.approx(2 * (best(levels) - fit.log_likelihood), abs=1e-6)
    assert (found["common_shape"]["degrees_of_freedom"], found["lack_of_fit"]["degrees_of_freedom"]) == (2, 1)


def test_residuals(motorettes):
    rows = alt.residuals(motorettes)
    assert (rows.cox_snell * rows["count"]).sum() == pytest.approx(17)
    np.testing.assert_allclose(rows.standardised, np.log(rows.cox_snell))


def test_kaplan_meier_matches_scipy():
    rows = alt.simulate(WEIBULL, TRUTH, SMALL).to_frame().assign(count=1)
    failed = (rows.status == "failed").to_numpy()
    wanted = stats.ecdf(stats.CensoredData(rows.time[failed], right=rows.time[~failed])).cdf
    found = alt.nonparametric(alt.read(rows))
    np.testing.assert_allclose(found.failed, wanted.evaluate(found.time))


def test_turnbull_maximises_the_likelihood_of_overlapping_intervals():
    lower, upper, count = (
        np.array([0, 0, 1, 2, 2, 1, 3]),
        np.array([1, 2, 3, 3, np.inf, 2, np.inf]),
        np.array([2, 3, 4, 1, 2, 1, 3]),
    )
    inside = (lower[:, None] <= np.arange(4)) & (np.arange(1, 5) <= upper[:, None])
    best = optimize.minimize(lambda x: -count @ np.log(inside @ np.exp(x) / np.exp(x).sum()), np.zeros(4), tol=1e-10).x
    found = alt.nonparametric(alt.read({"time_lower": lower, "time_upper": upper, "count": count}))
    np.testing.assert_allclose(found.failed, (np.cumsum(np.exp(best)) / np.exp(best).sum())[:3], atol=1e-5)


def test_compare_ranks_by_aicc(motorettes):
    models = [EXPONENTIAL, alt.Model(alt.Exponential(), WEIBULL.relations), WEIBULL]
    ranked = alt.compare(models, motorettes.data, [MOTOR_B10], "wald").to_dict()["models"]
    assert [each["model"] for each in ranked] == [str(model) for model in reversed(models)]
    assert ranked[0]["aicc"] == motorettes.aicc
    assert sum(each["weight"] for each in ranked) == pytest.approx(1)
    rows = motorettes.data.to_frame()
    assert ranked[2]["predictions"][0]["estimate"] == pytest.approx(
        -np.log(0.9) * (rows.time * rows["count"]).sum() / 17
    )


def test_a_value_outside_the_larger_fits_bounds_is_no_special_case():
    data = alt.simulate(WEIBULL, TRUTH, SMALL)
    bounded = alt.fit(WEIBULL, data, bounds={"shape": (0.5, 20)})
    with pytest.raises(alt.InputError, match="outside the bounds"):
        alt.likelihood_ratio_test(alt.fit(WEIBULL, data, fixed={"shape": 0.3}), bounded)


def test_a_ranking_gives_the_next_units_prediction_interval():
    data = alt.simulate(WEIBULL, TRUTH, SMALL)
    next_life = alt.NextLife({"temp_c": 60})
    wanted = alt.fit(WEIBULL, data).predict(next_life, "profile")
    found = alt.compare([WEIBULL], data, [next_life]).to_dict()["models"][0]["predictions"][0]["prediction"]
    assert found == pytest.approx({"lower": wanted.lower, "upper": wanted.upper})
