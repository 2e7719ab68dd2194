"""Where one feature meets another."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxalt as alt
from tests.designs import table
from tests.kinds import KINDS, TWO_POPULATIONS, weibull
from tests.wider import BASE, LOAD


def drawn(name, seed=3):
    kind = KINDS[name]
    return alt.read(alt.simulate(kind.model, kind.truth, kind.plan(), seed=seed).to_frame())


@pytest.mark.slow
def test_a_modes_threshold_passes_anothers_first_failure_in_a_posterior():
    data = drawn("modes with thresholds")
    found = alt.posterior(KINDS["modes with thresholds"].model, data, sampler="independence", draws=500, warmup=200)
    assert found.marginal("b.threshold").lower > data.to_frame().time.min()


@pytest.mark.parametrize(
    "bounds", [{"early.shape": (0.1, 50)}, {"late.load": (0, None)}, {"early.share": (0.01, 0.99)}]
)
def test_a_bound_that_does_not_bind_leaves_the_populations_in_order(bounds):
    model = KINDS["mixture"].model
    for seed in range(4):
        data = drawn("mixture", seed)
        assert alt.fit(model, data, bounds=bounds).parameters == pytest.approx(
            alt.fit(model, data).parameters, rel=1e-5
        )


@pytest.mark.parametrize("priors", [None, pytest.param({"late.shape": "lognormal(1, 1)"}, marks=pytest.mark.slow)])
def test_every_draw_has_the_early_population_first(priors):
    model = alt.Model(alt.Lognormal(), mixture=True) if priors is None else weibull([], mixture=True)
    time = np.exp(
        np.concatenate([stats.norm.ppf(np.linspace(0.02, 0.98, 40), *each) for each in ((0, 1), (0.1, 0.15))])
    )
    found = alt.posterior(model, table(time, time > 0), priors, sampler="random-walk", draws=500, warmup=300)

    def log_median(part):
        correction = 0 if priors is None else np.log(np.log(2)) / found.draws(f"{part}.shape")
        return found.draws(f"{part}.intercept") + correction

    assert (log_median("early") <= log_median("late")).all()


def test_the_safe_side_of_a_stress_that_protects_is_the_upper():
    data = alt.simulate(weibull(), BASE | {"intercept": 0.0, "load": -1.5}, KINDS["plain"].plan())
    fit, thickness = alt.fit(weibull(), data), alt.StressFor(5.0, "load", near=2.0)
    found = fit.interval(thickness, side="safe")
    assert found.side == "upper" and not found.warnings
    assert fit.interval(alt.Quantile(0.1, {"load": found.upper}), side="lower").lower == pytest.approx(5, rel=1e-3)
    assert "hopeful" in fit.interval(thickness, "wald", side="lower").warnings[0]


def test_fixed_values_do_not_excuse_models_from_being_nested():
    data = drawn("plain")
    full, exponential = alt.fit(weibull(), data), alt.fit(weibull(), data, fixed={"shape": 1})
    assert alt.likelihood_ratio_test(exponential, full).degrees_of_freedom == 1
    assert alt.likelihood_ratio_test(exponential, alt.fit(alt.Model(alt.Gamma(), LOAD), data)).p_value < 1e-6
    with pytest.raises(alt.InputError, match="no special case"):
        alt.likelihood_ratio_test(alt.fit(alt.Model(alt.Lognormal(), LOAD), data, fixed={"sigma": 1}), full)
    with pytest.raises(alt.InputError, match="no special case"):
        alt.likelihood_ratio_test(
            alt.fit(weibull(), data, fixed={"shape": 1, "load": 1}), alt.fit(weibull(), data, fixed={"shape": 2})
        )


def test_a_test_of_parameters_on_their_boundaries_inside_modes_is_refused():
    model = weibull(modes=["a", "b"], threshold=True)
    data = drawn("modes with thresholds")
    with pytest.raises(alt.InputError, match=r"a\.threshold, b\.threshold has no chi-square law"):
        alt.likelihood_ratio_test(alt.fit(weibull(modes=["a", "b"]), data), alt.fit(model, data))


@pytest.mark.parametrize(("life", "fixed"), [(alt.Exponential(), {}), (alt.Weibull(), {"shape": 1})])
def test_the_two_parameter_exponential_has_its_textbook_estimate(life, fixed):
    time = np.array([162, 200, 271, 320, 393, 508, 539, 629, 706, 777, 900, 900.0])
    fit = alt.fit(alt.Model(life, threshold=True), table(time, time < 900), fixed=fixed)
    mean = (time - 162).sum() / 10
    assert (fit.status, fit.parameters["threshold"]) == ("at_bound", pytest.approx(162))
    assert (np.exp(fit.parameters["intercept"]), fit.log_likelihood) == pytest.approx((mean, -10 * np.log(mean) - 10))
    for method in ("wald", "profile"):
        found = fit.interval(alt.Quantile(0.1), method)
        assert np.isnan([found.lower, found.upper]).all() and "posterior" in found.warnings[0]
    ratios = mean / np.exp([fit.interval("intercept").lower, fit.interval("intercept").upper])
    assert 20 * (ratios - 1 - np.log(ratios)) == pytest.approx([stats.chi2.ppf(0.95, 1)] * 2, rel=1e-3)


def test_a_hazard_may_change_at_an_inspection():
    def two_rates(time, stress, p):
        return -p["early"] * jnp.minimum(time, 2.0) - p["late"] * jnp.maximum(time - 2.0, 0.0)

    model = alt.CustomModel(two_rates, {"early": 0.1, "late": 0.1}, positive=["early", "late"])
    data = alt.read({"time_lower": [0, 2, 3], "time_upper": [2, 3, None], "count": [10, 30, 60]})
    assert alt.fit(model, data).parameters == pytest.approx({"early": -np.log(0.9) / 2, "late": -np.log(2 / 3)})


def test_a_level_ridge_that_bends_is_no_maximum():
    """Failures at two stresses cannot settle a limit, a power and a scale."""
    model = weibull([alt.FatigueLimit("load")])
    plan = alt.Plan(alt.Group(20, {"load": load}, alt.TypeI(8)) for load in (2.0, 3.0))
    tests = alt.simulate(model, {"intercept": 0.3, "load": 0.8, "shape": 5.0, "load.limit": 1.7}, plan, replicates=8)
    assert not any(alt.fit(model, each).has_estimate for each in tests)


@pytest.mark.slow
def test_thresholds_that_fall_to_zero_are_not_blamed_on_the_populations():
    kind = KINDS["mixture with thresholds"]
    small_thresholds = TWO_POPULATIONS | {"early.threshold": 0.1, "early.shape": 3.0, "late.threshold": 2.0}
    data = alt.simulate(kind.model, kind.truth | small_thresholds, kind.plan(), seed=3)
    assert "without threshold=True" in alt.fit(kind.model, data).message
    assert alt.fit(weibull(mixture=True), data).has_estimate
