"""Each rule of quadrature against a closed form or a far finer rule, where its integrand is hardest."""

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

import jaxalt as alt
from tests.designs import step, table
from tests.wider import LOAD

SCORES = np.linspace(-9, 9, 400_001)


def log_likelihood(model, values, data):
    return jax.jit(lambda values: model.log_likelihood(values, data))(values)


def log_mean_over_scores(logs):
    return special.logsumexp(logs + stats.norm.logpdf(SCORES)) + np.log(SCORES[1] - SCORES[0])


@pytest.mark.parametrize("sigma", [1.0, 0.02, 1e-4])
def test_lognormal_units_of_a_new_batch_are_lognormal(sigma, x64):
    law = alt.Model(alt.Lognormal(), random="lot").distribution({"intercept": 0.0, "sigma": sigma, "lot.sd": 1.0})
    wanted = stats.lognorm(np.hypot(sigma, 1.0))
    times = wanted.ppf(special.ndtr(np.linspace(-6, 5, 53)))
    np.testing.assert_allclose(jax.jit(law.hazard)(times), wanted.pdf(times) / wanted.sf(times), rtol=2e-5)


@pytest.mark.parametrize(("shape", "sd"), [(2.0, 0.3), (8.0, 1.0), (80.0, 1.5)])
def test_the_likelihood_of_batches_with_and_without_failures(shape, sd, x64):
    time = np.array([0.5, 0.5, 0.5, 0.8, 0.81, 0.82, 1.4, 1.4, 1.4])
    failed, lot = np.array([0, 0, 0, 1, 1, 0, 0, 0, 0], bool), np.repeat([1, 2, 3], 3)
    z = shape * (np.log(time)[:, None] - sd * SCORES)
    rows = failed[:, None] * (z + np.log(shape / time)[:, None]) - np.exp(np.minimum(z, 600))
    wanted = sum(log_mean_over_scores(rows[lot == each].sum(axis=0)) for each in (1, 2, 3))
    model, values = alt.Model(alt.Weibull(), random="lot"), {"intercept": 0.0, "shape": shape, "lot.sd": sd}
    assert log_likelihood(model, values, table(time, failed, lot=lot)) == pytest.approx(wanted, abs=2e-5)


@pytest.mark.parametrize("sigma", [0.5, 0.002])
def test_the_life_of_a_process_whose_units_differ(sigma, x64):
    model = alt.PathModel("power", fails_at=5, process="wiener", vary="scale")
    law = model.distribution({"intercept": 0.0, "power": 1.0, "scale.sd": 1.0, "sigma": sigma})
    times, scale = np.array([0.2, 1.0, 4.0, 5.3, 30.0]), np.exp(SCORES)
    passage = stats.invgauss(sigma**2 / 5, scale=25 / sigma**2 * scale)
    wanted = [np.exp(log_mean_over_scores(passage.logpdf(time))) for time in times]
    np.testing.assert_allclose(jax.jit(law.density)(times), wanted, rtol=2e-5)


@pytest.mark.parametrize(("scale_sd", "correlation"), [(0.3, 0.0), (1e-3, 0.0), (0.1, 0.999)])
def test_the_life_of_units_that_differ_in_two_ways(scale_sd, correlation, x64):
    values = {"intercept": 0.0, "start": 0.0, "power": 1.0, "scale.sd": scale_sd, "start.sd": 1.0, "sigma": 0.1}
    model = alt.PathModel("power", fails_at=10, vary=["scale", "start"])
    law = model.distribution(values | {"scale:start.correlation": correlation})
    times, rate = np.array([7.0, 9.5, 10.1, 13.0]), np.exp(-scale_sd * SCORES)
    start = stats.norm(correlation * SCORES, np.sqrt(1 - correlation**2))
    wanted = [np.exp(log_mean_over_scores(start.logpdf(10 - rate * time) + np.log(rate))) for time in times]
    np.testing.assert_allclose(jax.jit(law.density)(times), wanted, rtol=1e-4, atol=1e-12)


@pytest.mark.parametrize("sigma", [2.0, 0.05])
def test_the_likelihood_of_units_read_again_when_one_hardly_wears(sigma, x64):
    time, unit = np.tile([0.0, 1.0, 2.0], 2), np.repeat([1, 2], 3)
    value = np.array([0.02, 1.5, 3.1, 0.01, -0.02, 0.03])
    rows = stats.norm.logpdf(value[:, None], time[:, None] * np.exp(-1.5 * SCORES), sigma)
    wanted = sum(log_mean_over_scores(rows[unit == each].sum(axis=0)) for each in (1, 2))
    values = {"intercept": 0.0, "start": 0.0, "power": 1.0, "scale.sd": 1.5, "sigma": sigma}
    data = alt.read({"time": time, "value": value, "unit": unit})
    found = log_likelihood(alt.PathModel("power", fails_at=10, vary="scale"), values, data)
    assert found == pytest.approx(wanted, abs=1e-3)


@pytest.mark.parametrize("repeat", [False, True])
def test_modes_between_inspections_across_many_steps(repeat, x64):
    knots = np.repeat(np.arange(1 + (2 if repeat else 12)) / 4, 2)[1:-1]
    profile = alt.Profile(knots, {"load": np.resize([3.0, 3.0, 1.0, 1.0], len(knots))}, repeat=repeat)
    data = alt.read({"time_lower": [0.0, 0.3], "time_upper": [2.9, 2.6], "mode": ["a", "b"]}, profile)
    values = {"a.intercept": 1.0, "a.load": 0.0, "a.shape": 0.8, "b.intercept": 2.5, "b.load": 2.0, "b.shape": 3.0}

    time = np.linspace(0, 3, 600_001)
    exposure = np.append(0, np.cumsum(np.where((time[1:] - 1e-9) % 0.5 < 0.25, 9.0, 1.0) * np.diff(time)))
    hazards = np.stack([(time / np.exp(1.0)) ** 0.8, (exposure / np.exp(2.5)) ** 3])
    masses = -np.diff(np.exp(-hazards.sum(axis=0))) * np.diff(hazards) / np.diff(hazards).sum(axis=0)
    wanted = np.log(masses[0, :580_000].sum() * masses[1, 60_000:520_000].sum())
    model = alt.Model(alt.Weibull(), LOAD, modes=["a", "b"])
    assert log_likelihood(model, values, data) == pytest.approx(wanted, abs=1e-3)


def test_the_divergence_of_exact_times_under_a_step():
    model, alpha, change, end = alt.Model(alt.Exponential(), LOAD), 0.5, 1.0, 1.6
    plan = alt.Plan([alt.Group(60, step(change, 1.0, 3.0, "load"), alt.TypeI(end))])
    data = alt.simulate(model, {"intercept": 1.0, "load": 1.5}, plan)
    frame = data.to_frame()
    failures = frame.time[frame.status == "failed"].to_numpy()
    unit = np.exp(np.average(np.log(frame.time), weights=frame["count"]))

    def loss(point):
        early, late = np.exp(-point[0]), np.exp(-point[0]) * 3 ** point[1]

        def survival(time):
            return np.exp(-early * np.minimum(time, change) - late * np.maximum(time - change, 0))

        def density(time):
            return np.where(time <= change, early, late) * survival(time)

        area = integrate.quad(lambda time: density(time) * (unit * density(time)) ** alpha, 0, end, points=[change])[0]
        seen = ((unit * density(failures)) ** alpha).sum() + (60 - len(failures)) * survival(end) ** alpha
        return 60 * (area + survival(end) ** (1 + alpha)) - (1 + 1 / alpha) * seen

    wanted = optimize.minimize(loss, [1.0, 1.5], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-12}).x
    found = alt.fit(model, data, estimator=f"divergence={alpha}").parameters
    assert list(found.values()) == pytest.approx(wanted, rel=1e-5)


def test_the_mean_remaining_life_across_a_step(x64):
    profile, values = step(2.0, 0.2, 3.0, "load"), {"intercept": 1.0, "load": 1.0}
    early, late = 0.2 / np.e, 3.0 / np.e
    wanted = -np.expm1(-1.5 * early) / early + np.exp(-1.5 * early) / late
    found = jax.jit(alt.MeanLife(profile, age=0.5).value)(alt.Model(alt.Exponential(), LOAD), values)
    assert found == pytest.approx(wanted, rel=1e-9)


@pytest.mark.slow
def test_batches_that_differ_far_more_than_their_units_are_fitted_by_the_careful_rule(x64):
    model, truth = alt.Model(alt.Weibull(), random="lot"), {"intercept": 0.0, "shape": 60.0, "lot.sd": 1.5}
    data = alt.simulate(model, truth, alt.Plan([alt.Group(48, None, alt.TypeI(1.0))]).in_batches("lot", 12))
    fit, frame = alt.fit(model, data), data.to_frame()
    intercept, shape, sd = fit.parameters.values()
    z = shape * (np.log(frame.time.to_numpy())[:, None] - intercept - sd * SCORES)
    failed, count = (frame.status == "failed").to_numpy()[:, None], frame["count"].to_numpy()[:, None]
    rows = count * (failed * (z + np.log(shape / frame.time.to_numpy())[:, None]) - np.exp(np.minimum(z, 600)))
    wanted = sum(log_mean_over_scores(rows[frame.lot == lot].sum(axis=0)) for lot in set(frame.lot))
    assert fit.log_likelihood == pytest.approx(wanted, abs=1e-4)


@pytest.mark.parametrize("repeat", [False, True])
def test_a_modes_share_under_a_use_stress_that_jumps(repeat, x64):
    profile = alt.Profile([0, 0.1, 0.1, 0.3], {"load": [3.0, 3.0, 1.0, 1.0]}, repeat=repeat)
    values = {"a.intercept": 1.0, "a.load": 0.0, "a.shape": 1.0, "b.intercept": 2.0, "b.load": 2.0, "b.shape": 1.5}
    time = np.linspace(0, 3, 600_001)
    hot = ((time[1:] - 1e-9) % 0.3 if repeat else time[1:] - 1e-9) < 0.1
    exposure = np.append(0, np.cumsum(np.where(hot, 9.0, 1.0) * np.diff(time)))
    hazards = np.stack([time / np.e, (exposure / np.exp(2.0)) ** 1.5])
    survival = np.exp(-hazards.sum(axis=0))
    wanted = (np.diff(hazards[0]) * survival[1:])[survival[1:] > 0.5].sum() / 0.5
    found = jax.jit(alt.ModeShare("a", profile, p=0.5).value)(alt.Model(alt.Weibull(), LOAD, modes=["a", "b"]), values)
    assert found == pytest.approx(wanted, rel=1e-4)
