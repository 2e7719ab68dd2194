"""Profiles that repeat, against the same cycles written out."""

import json
from functools import partial
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxalt as alt
from tests.kinds import CYCLE, KINDS
from tests.wider import BASE, LOAD

WEIBULL = alt.Model(alt.Weibull(), LOAD)
DAY = alt.Profile([0, 0.02, 0.02, 0.06], {"load": [1.2, 1.2, 0.2, 0.2]}, repeat=True)


def written_out(profile, cycles):
    time = (profile.time[-1] * np.arange(cycles)[:, None] + profile.time).ravel()
    return alt.Profile(np.maximum.accumulate(time), {"load": np.tile(profile.stress["load"], cycles)})


@pytest.fixture(scope="module")
def fit():
    return alt.fit(WEIBULL, alt.simulate(WEIBULL, BASE, KINDS["plain"].plan(10)))


@pytest.mark.parametrize(
    "name",
    [
        "plain",
        "threshold",
        *(pytest.param(name, marks=pytest.mark.slow) for name in ("fatigue limit", "modes with thresholds")),
    ],
)
def test_the_law_is_that_of_the_cycles_written_out(name, x64):
    model, truth = KINDS[name][:2]
    cyclic, plain = (model.distribution(truth, at) for at in (CYCLE, written_out(CYCLE, 40)))
    times = np.array([0.05, 0.4, 0.8, 1.07, 2.0, 2.33, 3.6, 7.77])
    np.testing.assert_allclose(jax.jit(cyclic.cdf)(times), jax.jit(plain.cdf)(times), rtol=1e-9)
    between_knots, shares = times[[0, 3, 5, 7]], np.array([0.001, 0.1, 0.9])
    np.testing.assert_allclose(*(jax.jit(law.hazard)(between_knots) for law in (cyclic, plain)), rtol=1e-9)
    np.testing.assert_allclose(*(jax.jit(law.quantile)(shares) for law in (cyclic, plain)), rtol=1e-9)


def day_quantile(intercept, power, shape, share=0.1):
    hot, cold = 0.02 * 1.2**power, 0.04 * 0.2**power
    whole, left = divmod(np.exp(intercept) * (-np.log1p(-share)) ** (1 / shape), hot + cold)
    return 0.06 * whole + np.interp(left, [0, hot, hot + cold], [0, 0.02, 0.06])


def test_a_billion_cycles_are_whole_ones_and_a_remainder(x64):
    found = alt.Quantile(0.1, DAY).value(WEIBULL, BASE | {"intercept": 18.3})
    assert found == pytest.approx(day_quantile(18.3, 1.5, 2.0), abs=1e-5)


@pytest.mark.parametrize("age", [0.0, 5.03])
def test_the_mean_life_is_the_area_under_the_survival(age, x64):
    hot, cold = 0.02 * 1.2**1.5, 0.04 * 0.2**1.5
    time = age + np.arange(0, 150, 1e-4)
    exposure = time // 0.06 * (hot + cold) + np.interp(time % 0.06, [0, 0.02, 0.06], [0, hot, hot + cold])
    survival = np.exp(-((exposure / np.exp(2.0)) ** 2))
    wanted = integrate.trapezoid(survival, time) / survival[0]
    assert jax.jit(alt.MeanLife(DAY, age=age).value)(WEIBULL, BASE) == pytest.approx(wanted, rel=1e-6)


def mean_life_left_over_batches(intercept, sd, age):
    hot, cold = 0.02 * 1.2**1.5, 0.04 * 0.2**1.5
    time = age + np.append(np.arange(0, 60, 1e-3), np.geomspace(60, 1e6, 60_000))
    exposure = time // 0.06 * (hot + cold) + np.interp(time % 0.06, [0, 0.02, 0.06], [0, hot, hot + cold])
    survival = sum(
        stats.norm.pdf(score) * np.exp(-((exposure / np.exp(intercept + sd * score)) ** 2))
        for score in np.linspace(-8, 8, 321)
    )
    return integrate.trapezoid(survival, time) / survival[0]


@pytest.mark.slow
@pytest.mark.parametrize("age", [0.0, 5.03])
def test_the_mean_life_of_a_new_batch_is_the_area_under_its_survival(age, x64):
    model = alt.Model(alt.Weibull(), LOAD, random="lot")
    mean_and_slopes = jax.jit(jax.value_and_grad(partial(alt.MeanLife(DAY, age=age).value, model)))
    for sd in (0.3, 1.2):
        mean, slopes = mean_and_slopes(BASE | {"lot.sd": sd})
        below, wanted, above = (mean_life_left_over_batches(2.0 + step, sd, age) for step in (-1e-3, 0, 1e-3))
        assert mean == pytest.approx(wanted, rel=1e-5)
        assert slopes["intercept"] == pytest.approx((above - below) / 2e-3, rel=1e-4)


def test_intervals_follow_the_trend_of_the_stairs(fit):
    frame, found = fit.data.to_frame(), fit.interval(alt.Quantile(0.1, DAY))

    def drop(life):
        """With the intercept that puts B10 at this life."""

        def loss(point):
            power, shape = point[0], np.exp(point[1])
            hot, cold = 0.02 * 1.2**power, 0.04 * 0.2**power
            exposure = life // 0.06 * (hot + cold) + np.interp(life % 0.06, [0, 0.02, 0.06], [0, hot, hot + cold])
            law = stats.weibull_min(shape, scale=exposure / (-np.log(0.9)) ** (1 / shape) * frame.load**-power)
            return -frame["count"] @ np.where(frame.status == "failed", law.logpdf(frame.time), law.logsf(frame.time))

        return 2 * (fit.log_likelihood + optimize.minimize(loss, [1.5, 0.7], method="Nelder-Mead").fun)

    assert found.estimate == pytest.approx(day_quantile(*fit.parameters.values()))
    assert [drop(found.lower), drop(found.upper)] == pytest.approx([stats.chi2.ppf(0.95, 1)] * 2, abs=0.01)
    rough = fit.interval(alt.Quantile(0.1, DAY), "wald")
    assert np.log(rough.upper / rough.lower) == pytest.approx(np.log(found.upper / found.lower), rel=0.1)


def test_a_cycled_test_is_fitted_saved_and_resampled(tmp_path):
    other = alt.Profile(CYCLE.time, {"load": CYCLE.stress["load"] / 2}, repeat=True)
    plan = alt.Plan(alt.Group(30, each, alt.TypeI(7)) for each in (CYCLE, other))
    frame = alt.simulate(WEIBULL, BASE, plan).to_frame()
    cyclic = alt.fit(WEIBULL, alt.read(frame, {"1": CYCLE, "2": other}))
    plain = alt.fit(WEIBULL, alt.read(frame, {"1": written_out(CYCLE, 20), "2": written_out(other, 20)}))
    assert cyclic.parameters == pytest.approx(plain.parameters, rel=1e-7)
    cyclic.save(tmp_path / "fit.json")
    found = alt.load(tmp_path / "fit.json").interval("load", "bootstrap", resamples=99)
    assert "repeated every 0.4" in found.notes[0] and found.lower < BASE["load"] < found.upper


def test_an_answer_past_the_end_of_a_profile_gets_a_warning(fit):
    once = alt.Profile(DAY.time, DAY.stress)
    assert "repeat=True" in fit.interval(alt.Quantile(0.1, once), "wald").warnings[0]
    assert "repeat=True" in fit.interval(alt.Reliability(0.07, once), "wald").warnings[0]
    assert not fit.interval(alt.Reliability(0.05, once), "wald").warnings


def test_the_flags_repeat_a_table_of_segments_at_its_last_end(run):
    Path("day.csv").write_text("start,end,load\n0,6,3\n6,24,1\n")
    Path("lives.csv").write_text("time,status\n30,failed\n77,failed\n100,censored\n")
    line = "fit lives.csv --profiles day.csv --life exponential --stress load=power --fix load=1 --interval wald --json"
    assert "--repeat test" in " ".join(json.loads(run(line).stdout)["warnings"])
    found = json.loads(run(f"{line} --repeat test --use-profile day.csv --repeat use --time 48").stdout)
    exposure = (36 + 18) + (3 * 36 + 15) + (4 * 36 + 12)
    assert found["predictions"][0]["estimate"] == pytest.approx(np.exp(-72 * 2 / exposure))
    assert "--use-profile" in run(f"{line} --repeat use", 2).output


def test_a_demonstration_repeats_both_profiles(run):
    Path("use.csv").write_text("start,end,load\n0,8,2\n8,24,1\n")
    Path("test.csv").write_text("start,end,load\n0,1,10\n1,2,2\n")
    line = (
        "demonstrate --life exponential --stress load=power --fix load=1 --use-profile use.csv --test-profile test.csv "
        "--time 2400 --reliability 0.99 --level 0.9 --test-time 100 --failures 0 --json"
    )
    assert len(json.loads(run(line).stdout)["warnings"]) == 2
    found = json.loads(run(f"{line} --repeat use --repeat test").stdout)
    assert (found["units"], found["warnings"]) == (np.ceil(np.log(0.1) / np.log(0.99) * 3200 / 600), [])


def test_a_plan_file_repeats_its_profiles(run):
    Path("plan.toml").write_text(
        'life = "exponential"\nstress = { load = "power" }\ntruth = { intercept = 3, load = 1 }\ntimes = [48]\n'
        "use_profile = { time = [0, 6, 6, 24], load = [3, 3, 1, 1], repeat = true }\n[fit]\nfix = { load = 1 }\n"
        '[[groups]]\nn = 20\ncensoring = { scheme = "type-1", time = 10 }\n'
        "profile = { time = [0, 1, 1, 2], load = [1, 1, 3, 3], repeat = true }\n"
    )
    found = json.loads(run("plan plan.toml --json --replicates 4000").stdout)
    assert found["predictions"][0]["truth"] == pytest.approx(np.exp(-72 / np.exp(3)))
    assert found["expected_failures"] == pytest.approx([20 * -np.expm1(-20 / np.exp(3))], rel=0.02)


def test_what_cannot_repeat_is_refused(x64):
    with pytest.raises(alt.InputError, match="would last no time"):
        alt.Profile([0, 8, 8], {"load": [2, 2, 1]}, repeat=True)
    with pytest.raises(alt.InputError, match="Write the cycles out"):
        KINDS["hazard"].model.distribution(KINDS["hazard"].truth, DAY)


ON_AND_OFF = alt.Profile([0, 1, 1, 3], {"load": [0.5, 0.5, 0, 0]}, repeat=True)


@pytest.mark.parametrize("share", [0.001, 0.004, 0.02])
def test_bounds_under_an_idle_stretch_are_those_of_the_time_at_work(fit, share):
    at_work = fit.interval(alt.Quantile(share, {"load": 0.5}))
    found = fit.interval(alt.Quantile(share, ON_AND_OFF))
    on_the_clock = [3 * (time // 1) + time % 1 for time in (at_work.lower, at_work.upper)]
    assert [found.lower, found.upper] == pytest.approx(on_the_clock, rel=1e-4)


def test_an_idle_stress_is_no_extrapolation_and_is_not_plotted(fit):
    assert "load = 0 " not in str(fit.summary([alt.Quantile(0.1, ON_AND_OFF)]))
    lines = {line.get_label(): line for line in alt.plot_life_stress(fit, at=ON_AND_OFF).lines}
    assert lines["use stress"].get_xdata()[0] == 0.5
