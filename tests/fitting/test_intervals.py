from types import SimpleNamespace

import numpy as np
import pytest
from scipy import optimize, special, stats

import jaxalt as alt
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.summary.results import batch_interval
from jaxalt.model.model import bind
from jaxalt.quantities.contract import target_of
from jaxalt.simulation.designs import design_of
from tests.designs import B10, EXPONENTIAL, MOTOR_B10, SMALL, TRUTH, WEIBULL, table

FAILURES, MEAN = 5, alt.MeanLife()
BURR = alt.Model(alt.BurrX(), [alt.Power("voltage")])


@pytest.fixture(scope="module")
def type_two():
    return alt.fit(EXPONENTIAL, table([1, 2, 4, 7, 9, 9], [1, 1, 1, 1, 1, 0], count=[1, 1, 1, 1, 1, 3]))


@pytest.mark.parametrize(("method", "tolerance"), [("calibrated", 0.02), ("bootstrap-t", 0.02), ("bca", 0.05)])
def test_exponential_type_two_data_get_the_chi_square_interval(type_two, method, tolerance):
    found = type_two.interval(MEAN, method, level=0.9, resamples=49_999)
    assert (found.lower, found.upper) == pytest.approx(100 / stats.chi2.ppf([0.95, 0.05], 2 * FAILURES), rel=tolerance)
    assert "type-2, 5 failures" in found.notes[0]


def test_the_percentile_interval_has_the_estimates_own_law(type_two):
    found = type_two.interval(MEAN, "bootstrap", level=0.9, resamples=49_999)
    assert (found.lower, found.upper) == pytest.approx(stats.chi2.ppf([0.05, 0.95], 2 * FAILURES), rel=0.02)


def test_the_exponential_profile_has_a_closed_form(type_two):
    def drop(mean):
        return FAILURES * (np.log(mean / 10) + 10 / mean - 1)

    found = type_two.interval(MEAN)
    assert (drop(found.lower), drop(found.upper)) == pytest.approx([stats.chi2.ppf(0.95, 1) / 2] * 2, rel=1e-5)
    values, heights = type_two.profile(MEAN)
    np.testing.assert_allclose(type_two.log_likelihood - heights, drop(values), atol=1e-4)
    assert type_two.interval(MEAN, side="lower", level=0.975).lower == pytest.approx(found.lower)


def test_profile_ends_match_refits_with_the_parameter_fixed():
    batch = alt.simulate(WEIBULL, TRUTH, SMALL, replicates=60, seed=4)
    fits = alt.fit_many(WEIBULL, batch)
    for name in TRUTH:
        found = fits.interval(name)
        for index in np.flatnonzero(fits.has_estimate):
            for end in (found.lower[index], found.upper[index]):
                held = alt.fit(WEIBULL, batch[index], fixed={name: end})
                assert fits.log_likelihood[index] - held.log_likelihood == pytest.approx(1.92073, abs=2e-4)


def test_a_profile_interval_follows_any_monotone_function(motorettes):
    life = motorettes.interval(MOTOR_B10)
    assert (life.lower, life.upper) == pytest.approx((13317, 37637), rel=1e-4)
    assert motorettes.interval(alt.Reliability(life.lower, MOTOR_B10.at)).lower == pytest.approx(0.9, abs=1e-5)
    shape, own = motorettes.interval("shape"), motorettes.interval(alt.Function("spread", lambda p: 1 / p["shape"]))
    assert (own.lower, own.upper) == pytest.approx((1 / shape.upper, 1 / shape.lower), rel=1e-4)


def test_a_profile_interval_stops_at_a_bound(motorettes):
    for top in (0.9, 0.8):
        assert alt.fit(WEIBULL, motorettes.data, bounds={"temp_c": (0, top)}).interval("temp_c").upper == pytest.approx(
            top
        )


def test_an_end_that_the_likelihood_never_reaches_is_unbounded():
    model, times = alt.Model(alt.NadarajahHaghighi()), stats.expon.ppf(np.arange(0.5, 12) / 12)
    fit = alt.fit(model, table(times, [1] * 12))
    assert fit.log_likelihood - alt.fit(model, fit.data, fixed={"shape": 1e7}).log_likelihood < 1
    found = fit.interval("shape")
    assert (found.upper, found.lower > 0) == (np.inf, True)
    entry = fit.summary().to_dict()["parameters"]["shape"]
    assert (entry["upper"], entry["unbounded"]) == (None, ["upper"])


@pytest.mark.slow
def test_resamples_repeat_for_a_seed_and_agree_between_a_batch_and_its_members():
    fits = alt.fit_many(WEIBULL, alt.simulate(WEIBULL, TRUTH, SMALL, replicates=3))
    together, alone = fits.interval(B10, "calibrated", seed=5), fits[2].interval(B10, "calibrated", seed=5)
    assert alone.lower == pytest.approx(together.lower[2], rel=1e-6)
    assert "seed 5" in alone.notes[0]
    assert fits[2].interval(B10, "calibrated", seed=6).lower != alone.lower


def test_resamples_without_an_estimate_are_counted():
    found = alt.fit(EXPONENTIAL, table([4, 10], [1, 0], count=[1, 9])).interval(MEAN, "bootstrap")
    assert found.lost / 1999 == pytest.approx(np.exp(-100 / 94), abs=0.04)
    assert "move the ends" in found.warnings[0]


def test_calibration_keeps_the_resamples_that_have_no_failure():
    fit = alt.fit(EXPONENTIAL, table([4, 10], [1, 0], count=[1, 9]))
    found = fit.interval(MEAN, "calibrated", side="lower", level=0.9)
    # A third of the resamples have no failure. Their root, sqrt(2 * 100 / 94), is the largest and so the critical one.
    assert fit.log_likelihood - fit.profile(MEAN, [found.lower])[1][0] == pytest.approx(100 / 94, rel=1e-4)
    assert found.lost > 600 and not found.warnings


def test_scattered_censoring_falls_back_on_random_weights():
    generator = np.random.default_rng(0)
    life, end = generator.exponential(size=(2, 200))
    fit = alt.fit(EXPONENTIAL, table(np.minimum(life, end), life < end))
    found, wald = fit.interval(MEAN, "bootstrap"), fit.interval(MEAN, "wald")
    assert "fractional random weights" in found.notes[0]
    assert (found.lower, found.upper) == pytest.approx((wald.lower, wald.upper), rel=0.04)
    with pytest.raises(alt.InputError, match="Give the plan"):
        fit.interval(MEAN, "wald", information="expected")


@pytest.mark.parametrize(
    "scheme",
    [
        alt.Complete(),
        alt.TypeI(1.0),
        alt.TypeII(7),
        alt.ProgressiveII([3, 0, 2, 0, 10]),
        alt.TypeI(1.0, withdraw=[(0.2, 3)]),
        alt.TypeI(1.0, inspect=[0.3, 0.6, 1.0]),
    ],
    ids=str,
)
def test_the_plan_is_read_back_from_its_data(scheme):
    rows = alt.simulate(EXPONENTIAL, {"intercept": 0}, alt.Plan([alt.Group(20, None, scheme)]), seed=1).to_frame()
    assert design_of(bind(EXPONENTIAL)).read_plan(alt.read(rows)).groups[0].censoring == scheme


def test_bias_corrections(type_two):
    rate = alt.Hazard(1)
    assert type_two.estimate(rate, correction="bootstrap", resamples=49_999) == pytest.approx(0.1 * 4 / 5, rel=0.01)
    assert type_two.estimate(rate, correction="lognormal", information="expected") == pytest.approx(0.1 * np.exp(-0.1))


def test_expected_information_of_a_complete_weibull_sample():
    fit = alt.fit(alt.Model(alt.Weibull()), table(np.arange(1.0, 11), [1] * 10))
    shape = fit.parameters["shape"]
    errors = [fit.interval(name, "wald", information="expected").std_error for name in ("intercept", "shape")]
    variances = [(1 + 6 * special.digamma(2) ** 2 / np.pi**2) / shape**2, 6 / np.pi**2 * shape**2]
    assert errors == pytest.approx(np.sqrt(np.divide(variances, 10)), rel=1e-7)


def test_a_likelihood_ratio_test_is_the_inverse_of_the_profile_interval(motorettes):
    def p_value(shape):
        return alt.likelihood_ratio_test(alt.fit(WEIBULL, motorettes.data, fixed={"shape": shape}), motorettes).p_value

    assert optimize.brentq(lambda shape: p_value(shape) - 0.05, 1, 3) == pytest.approx(
        motorettes.interval("shape").lower, rel=1e-5
    )
    with pytest.raises(alt.InputError, match="different data"):
        alt.likelihood_ratio_test(alt.fit(EXPONENTIAL, table([1], [1])), motorettes)


def test_too_few_resamples_for_the_level_are_refused(type_two):
    with pytest.raises(alt.InputError, match="at least 199 resamples"):
        type_two.interval(MEAN, "bca", level=0.99, resamples=100)


def ramp_test(replicate):
    plan = alt.Plan(
        alt.Group(n, alt.Profile([0, 100], {"voltage": [0, top]}), alt.ProgressiveII(alt.removals(n, m, "early")))
        for top, n, m in ((200, 15, 10), (400, 20, 15))
    )
    truth = {"intercept": -np.log(0.75), "voltage": 0.5, "shape": 0.95}
    return alt.simulate(BURR, truth, plan, replicates=replicate + 1, seed=1)[replicate]


def ramp_profile_height(frame, b10):
    """Burr X with the power relation on ramps of rate 2 and 4: the best likelihood at this B10, by brute force."""
    time, count, failed = frame.time.to_numpy(), frame["count"].to_numpy(), (frame.status == "failed").to_numpy()
    log_stress = np.log(time * np.where(frame.group == frame.group[0], 2, 4))

    @np.errstate(all="ignore")
    def depth(point):
        power, shape = np.exp(point)
        log_rate = np.log(-np.log1p(-(0.1 ** (1 / shape)))) / 2 - np.log(b10) + (power - 1) * log_stress
        exposure = np.exp(log_rate) * time / power
        base = np.log(-np.expm1(-(exposure**2)))
        density = np.log(2 * shape * exposure) - exposure**2 + (shape - 1) * base + log_rate
        total = count @ np.where(failed, density, np.log(-np.expm1(shape * base)))
        return -total if np.isfinite(total) else 1e9

    return -min(optimize.minimize(depth, [s, 0.3 - s], method="Nelder-Mead").fun for s in np.linspace(0, 3, 7))


@pytest.mark.parametrize("replicate", [513, 533, 681, 2263])
def test_a_profile_with_two_ridges_ends_on_the_higher(replicate):
    data = ramp_test(replicate)
    fit = alt.fit(BURR, data)
    upper = fit.interval(alt.Quantile(0.1, {"voltage": 1})).upper
    drop = fit.log_likelihood - ramp_profile_height(data.to_frame(), upper)
    assert drop == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-3)


def test_a_profile_that_stays_high_to_the_horizon_has_no_end():
    fit = alt.fit(BURR, ramp_test(285))
    assert fit.log_likelihood - alt.fit(BURR, fit.data, fixed={"voltage": 5e4}).log_likelihood < 1
    assert fit.interval("voltage").upper == np.inf


@pytest.mark.parametrize("replicate", [6, 39, 149, 326, 480])
def test_a_fit_with_the_intercept_fixed_at_a_profile_end_has_the_wanted_drop(replicate):
    """The middle log stress of these ramps is near zero, so the slope has little hold on life as a whole."""
    fit = alt.fit(BURR, ramp_test(replicate))
    ends = fit.interval("intercept")
    for end in (ends.lower, ends.upper):
        drop = fit.log_likelihood - alt.fit(BURR, fit.data, fixed={"intercept": end}).log_likelihood
        assert drop == pytest.approx(stats.chi2.ppf(0.95, 1) / 2, abs=1e-3)


def test_a_batch_says_how_many_of_its_ends_are_missing():
    target = target_of(bind(EXPONENTIAL), "intercept")
    estimate = np.array([[1.0], [2.0], [np.nan]])
    lower = np.array([[0.5], [np.nan], [np.nan]])
    ends = SimpleNamespace(
        estimate=estimate, std_error=estimate, lower=lower, upper=estimate + 1, lost=np.zeros((3, 1)), source=""
    )
    (warning,) = batch_interval(target, ends, Request(), Resampling()).warnings
    assert "no lower end for intercept in 1 data set with an estimate" in warning
