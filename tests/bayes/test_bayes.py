import arviz
import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxalt as alt
from jaxalt.bayes.diagnostics import diagnose
from jaxalt.bayes.summaries import Loss
from jaxalt.support.names import SAMPLERS
from tests.designs import EXPONENTIAL, MOTOR_B10, WEIBULL, step, table

RATE, BULBS = alt.Hazard(1), alt.NamedModel("mohie-el-din")
DATA = table([1, 2, 4, 7], [1, 1, 1, 0])
CONJUGATE = stats.gamma(2 + 3, scale=1 / (6 + 14))
STEP_PRIORS = {
    "sigma_1": "gamma(2, scale=0.002)",
    "sigma_2": "gamma(2, scale=0.005)",
    "gamma": "gamma(shape=4, rate=2)",
}


def conjugate(**settings):
    return alt.posterior(EXPONENTIAL, DATA, {RATE: "gamma(shape=2, rate=6)"}, draws=8000, **settings)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_sampler_matches_the_conjugate_posterior(sampler):
    posterior = conjugate(sampler=sampler)
    found = posterior.marginal(RATE)
    assert posterior.status == "converged"
    assert abs(found.mean - CONJUGATE.mean()) < 4 * found.mcse < 0.01
    assert CONJUGATE.cdf([found.lower, found.median, found.upper]) == pytest.approx([0.025, 0.5, 0.975], abs=0.02)
    assert found.sd == pytest.approx(CONJUGATE.std(), rel=0.04)


@pytest.fixture(scope="module")
def quadrature():
    """Posterior means and sds of the logs, with the paper's likelihood written out on a grid."""
    axes = (np.linspace(np.log(low), np.log(high), 60) for low, high in ((5e-4, 0.03), (1e-3, 0.1), (0.3, 12)))
    logs = np.meshgrid(*axes, indexing="ij")
    first, second, shape = np.exp(logs)
    height = 2 * logs[0] - first / 0.002 + 2 * logs[1] - second / 0.005 + 4 * logs[2] - 2 * shape
    for row in alt.example("light_bulbs").to_frame().itertuples():
        base = 1 + first * min(row.time, 96) + second * max(row.time - 96, 0)
        hazard = np.log(shape * (first if row.time <= 96 else second)) + (shape - 1) * np.log(base)
        height += row.count * (1 - base**shape + (row.status == "failed") * hazard)
    weights = special.softmax(height)
    means = [(weights * each).sum() for each in logs]
    return means, [np.sqrt((weights * (each - mean) ** 2).sum()) for each, mean in zip(logs, means, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize("sampler", SAMPLERS)
def test_every_sampler_matches_a_grid_quadrature_of_a_step_stress_posterior(sampler, quadrature):
    posterior = alt.posterior(
        BULBS, alt.example("light_bulbs"), STEP_PRIORS, sampler=sampler, draws=2000 if sampler == "nuts" else 6000
    )
    for name, mean, sd in zip(STEP_PRIORS, *quadrature, strict=True):
        logs, error = np.log(posterior.draws(name)), sd / np.sqrt(posterior.marginal(name).ess)
        assert abs(logs.mean() - mean) < 4 * error < 0.04
        assert logs.std() == pytest.approx(sd, rel=0.06)


@pytest.mark.slow
def test_simulation_based_calibration_gives_uniform_ranks():
    generator, model = np.random.default_rng(0), alt.Model(alt.Weibull())
    truths = np.stack([generator.normal(0, 0.5, 300), generator.uniform(0.7, 3, 300)], axis=1)
    priors, ranks = {"intercept": "normal(0, 0.5)", "shape": "uniform(0.7, 3)"}, []
    for seed, (intercept, shape) in enumerate(truths):
        life = np.exp(intercept) * generator.weibull(shape, 6)
        posterior = alt.posterior(
            model,
            table(np.minimum(life, 1.2), life < 1.2),
            priors,
            sampler="independence",
            chains=2,
            draws=400,
            warmup=200,
            seed=seed,
        )
        ranks.append(
            [
                (posterior.draws(name)[0, 20::20] < value).sum()
                for name, value in zip(priors, (intercept, shape), strict=True)
            ]
        )
    for own in np.transpose(ranks):
        assert stats.chisquare(np.bincount(own, minlength=20)).pvalue > 0.005


def test_estimates_and_predictions_have_their_closed_forms():
    posterior = conjugate(sampler="independence")
    assert posterior.estimate(RATE, "linex", c=8) == pytest.approx(5 / 8 * np.log1p(8 / 20), rel=0.01)
    assert posterior.estimate(RATE, "entropy", c=1) == pytest.approx(4 / 20, rel=0.015)
    assert posterior.estimate(RATE, weight=0.4) == pytest.approx(0.4 * 3 / 14 + 0.6 * 0.25, rel=0.01)
    balanced = -np.log(0.4 * np.exp(-8 * 3 / 14) + 0.6 * 1.4**-5) / 8
    assert posterior.estimate(RATE, "linex", c=8, weight=0.4) == pytest.approx(balanced, rel=0.01)
    low = optimize.minimize_scalar(lambda p: np.diff(CONJUGATE.ppf([p, p + 0.95]))[0], bounds=(0, 0.05)).x
    found = posterior.marginal(RATE)
    assert (found.hpd_lower, found.hpd_upper) == pytest.approx(CONJUGATE.ppf([low, low + 0.95]), abs=0.012)
    assert np.median(posterior.predictive_life()) == pytest.approx(stats.lomax(5, scale=20).median(), rel=0.03)
    forecast = posterior.predictive_failures(100, 2)
    counts = stats.binom.rvs(100, -np.expm1(-2 * CONJUGATE.rvs(10**5, random_state=0)), random_state=0)
    assert forecast == pytest.approx((counts.mean(), *np.quantile(counts, [0.025, 0.975])), abs=1.1)


def test_linex_does_not_overflow():
    assert Loss("linex", -2).estimate(np.array([1e6, 2e6])) == pytest.approx(2e6 - np.log(2) / 2, abs=1e-6)


@pytest.mark.slow
def test_with_no_information_a_prior_on_b10_comes_back():
    idle = table([1e-6, 1e-6], [0, 0], temp_c=[150, 200])
    priors = {MOTOR_B10: "log-uniform(1e4, 1e5)", "temp_c": "normal(0.7, 0.1)", "shape": "uniform(2, 3)"}
    posterior = alt.posterior(WEIBULL, idle, priors, sampler="independence", draws=6000)
    for quantity, law in zip(
        priors, (stats.loguniform(1e4, 1e5), stats.norm(0.7, 0.1), stats.uniform(2, 1)), strict=True
    ):
        assert stats.kstest(posterior.draws(quantity).ravel(), law.cdf).statistic < 0.025


def test_default_priors_do_not_depend_on_the_units_and_are_printed():
    rows = alt.example("motorettes").to_frame()
    hours, seconds = (alt.posterior(WEIBULL, alt.read(rows.assign(time=rows.time * unit))) for unit in (1, 3600))
    found = seconds.marginal("temp_c")
    assert abs(found.mean - hours.marginal("temp_c").mean) < 6 * found.mcse
    assert seconds.priors["temp_c"] == hours.priors["temp_c"]
    assert "by default" in repr(hours)
    exported = hours.to_arviz()
    np.testing.assert_array_equal(exported.posterior["shape"], hours.draws("shape"))
    assert len(hours.to_frame([MOTOR_B10])) == 8000


def test_improper_posteriors_are_refused_and_proper_ones_are_not():
    vague = dict.fromkeys(STEP_PRIORS, "log-uniform()")
    posterior = alt.posterior(BULBS, alt.example("light_bulbs"), vague)
    assert (posterior.status, posterior.summary().to_dict()["parameters"]) == ("improper", {})
    with pytest.raises(alt.NoEstimateError, match=r"along [^:]*gamma, so"):
        posterior.marginal("gamma")
    fitted = alt.posterior_many(EXPONENTIAL, [DATA, table([5], [0])], {"intercept": "flat"}, quantities=[RATE])
    assert list(fitted.status) == ["converged", "improper"]
    np.testing.assert_allclose(fitted.marginal(RATE).mean, [3 / 14, np.nan], rtol=0.03)


def test_a_prior_of_one_over_b_is_improper_however_well_b_is_measured():
    data = table([9, 12, 15, 20, 1, 1.5, 2, 3], [1] * 8, voltage=[1] * 4 + [3] * 4)
    assert alt.posterior(alt.NamedModel("qin"), data, {"c": "log-uniform()"}).status == "improper"


def test_a_short_run_is_flagged():
    posterior = alt.posterior(EXPONENTIAL, DATA, sampler="random-walk", draws=40, warmup=20)
    assert posterior.status == "poorly_mixed"
    assert "not to be relied on" in posterior.warnings[0]


def test_diagnostics_match_arviz():
    generator = np.random.default_rng(0)
    draws = np.exp(generator.normal(size=(4, 500)).repeat(4, axis=1)) + 0.1 * np.arange(4)[:, None]
    wanted = (
        arviz.rhat(draws),
        arviz.ess(draws),
        arviz.ess(draws, method="tail", prob=(0.05, 0.95)),
        arviz.mcse(draws),
    )
    found = diagnose(draws, np.sort(draws.ravel()))
    assert found.rhat == pytest.approx(float(wanted[0]), abs=1e-4)
    assert found[1:] == pytest.approx([float(np.squeeze(each)) for each in wanted[1:]], rel=0.03)


def test_a_study_puts_bayes_beside_the_mle():
    settings = {
        "priors": {RATE: "gamma(2, rate=6)"},
        "estimators": ["posterior-mean"],
        "intervals": ["credible", "hpd"],
    }
    cell = alt.Cell(EXPONENTIAL, {"intercept": 1.0}, alt.Plan([alt.Group(5)]), [RATE], **settings)
    study = alt.study(cell, replicates=40, keep=True)
    rows = study.replicates()
    law = stats.gamma(7, scale=1 / (6 + 5 / rows["hazard(1)"]))
    np.testing.assert_allclose(rows["hazard(1) posterior-mean"], law.mean(), rtol=0.03)
    np.testing.assert_allclose(rows["hazard(1) credible upper"], law.ppf(0.975), rtol=0.05)
    assert study.cells[0]["posterior_status"] == {"converged": 40}


@pytest.mark.parametrize(
    ("priors", "words"),
    [
        ({"shape": "gamma(5, 2)"}, "rate=5.26"),
        ({"shape": "normal(1, -1)"}, "sd must be"),
        ({"shape": "cauchy(0, 1)"}, "Unknown prior"),
        ({"shape": "uniform(-2, -1)"}, "gives no weight"),
        ({"slope": "flat"}, "Unknown parameter"),
        (
            {"intercept": "flat", "shape": "flat", "voltage": "flat", alt.MeanLife({"voltage": 1}): "flat"},
            "follow from each other",
        ),
    ],
)
def test_bad_priors_are_refused(priors, words):
    data = alt.read({"time": [1, 3], "status": ["f", "f"]}, step(2, 1, 2))
    with pytest.raises(alt.InputError, match=words):
        alt.posterior(alt.Model(alt.Weibull(), [alt.Power("voltage")]), data, priors)
