import json
import pickle
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats

import jaxalt as alt
from jaxalt.fitting.solve.batches import Batch
from tests.designs import B10, EXPONENTIAL, MOTOR_B10, SMALL, TRUTH, WEIBULL, step, table

STEP_MODEL = alt.Model(alt.Weibull(), [alt.Power("voltage")])


def test_the_motorettes_match_survreg(motorettes):
    assert motorettes.status == "converged"
    assert motorettes.log_likelihood == pytest.approx(-146.2542961, abs=1e-6)
    assert motorettes.parameters == pytest.approx({"intercept": -13.353, "temp_c": 0.83794, "shape": 3.0727}, rel=2e-5)
    interval = motorettes.interval(MOTOR_B10, "wald")
    assert (interval.estimate, interval.lower, interval.upper) == pytest.approx((22797, 14064, 36953), rel=1e-4)
    assert motorettes.aicc - motorettes.aic == pytest.approx(24 / 36)
    assert motorettes.bic - motorettes.aic == pytest.approx(3 * np.log(40) - 6)


def test_the_information_is_minus_the_hessian(motorettes, x64):
    point = np.array(list(motorettes.parameters.values()))
    hessian = jax.jit(jax.hessian(WEIBULL.log_likelihood))(point, motorettes.data)
    np.testing.assert_allclose(motorettes.information, -hessian, rtol=1e-4)
    np.testing.assert_allclose(motorettes.covariance @ motorettes.information, np.eye(3), atol=1e-8)


def test_one_sided_and_plain_wald_bounds(motorettes):
    plain = motorettes.interval("shape", "wald", scale="plain", side="lower", level=0.9)
    assert plain.lower == pytest.approx(plain.estimate - stats.norm.ppf(0.9) * np.sqrt(motorettes.covariance[2, 2]))
    assert plain.upper == np.inf


def test_lbfgs_reaches_the_same_maximum(motorettes):
    assert alt.fit(WEIBULL, motorettes.data, solver="lbfgs").parameters == pytest.approx(
        motorettes.parameters, rel=1e-7
    )


@given(st.integers(0, 10_000), st.floats(-20, 20))
def test_time_units_row_order_and_counts_change_nothing(seed, log_unit):
    rows = alt.simulate(WEIBULL, TRUTH, SMALL, seed=seed).to_frame()
    plain = alt.fit(WEIBULL, alt.read(rows))
    units = rows.loc[rows.index.repeat(rows["count"])].drop(columns="count").sample(frac=1, random_state=seed)
    changed = alt.fit(WEIBULL, alt.read(units.assign(time=units.time * np.exp(log_unit))))
    assert changed.status == plain.status
    if plain.has_estimate:
        assert changed.log_likelihood == pytest.approx(plain.log_likelihood - plain.data.failures * log_unit, abs=1e-7)
        assert changed.estimate(B10) == pytest.approx(plain.estimate(B10) * np.exp(log_unit), rel=1e-6)


@given(st.floats(1, 95), st.floats(-10, 10))
def test_splitting_a_hold_and_the_unit_of_stress_change_nothing(cut, log_unit):
    bulbs, unit = alt.example("light_bulbs"), np.exp(log_unit)
    split = alt.Profile([0, cut, 96, 96], {"voltage": unit * np.array([2.25, 2.25, 2.25, 2.44])})
    fit = alt.fit(STEP_MODEL, alt.read(bulbs.to_frame(), split))
    assert fit.log_likelihood == pytest.approx(-289.6091601, abs=1e-6)
    assert fit.parameters["voltage"] == pytest.approx(6.7197853, rel=1e-5)


@pytest.mark.parametrize("width", [1e-15, 2e-7, 1e-5])
def test_narrow_intervals_give_the_fit_of_exact_times(width):
    batch = alt.simulate(WEIBULL, TRUTH, SMALL, replicates=100)
    frames = [data.to_frame() for data in batch]
    ends = [
        {"time_lower": rows.time, "time_upper": (rows.time * (1 + width)).where(rows.status == "failed")}
        for rows in frames
    ]
    narrow = [alt.read(rows[["count", "temp_c"]].assign(**own)) for rows, own in zip(frames, ends, strict=True)]
    np.testing.assert_allclose(
        alt.fit_many(WEIBULL, narrow).estimate(B10), alt.fit_many(WEIBULL, batch).estimate(B10), rtol=1e-4
    )


def test_fixed_and_bounded_parameters(motorettes):
    data = motorettes.data
    exponential = alt.fit(alt.Model(alt.Exponential(), WEIBULL.relations), data)
    assert alt.fit(WEIBULL, data, fixed={"shape": 1}).aic == pytest.approx(exponential.aic)
    for name, ends, end in (("temp_c", (None, 0.7), 0.7), ("intercept", (-10, 0), -10), ("shape", (0, 2), 2)):
        bounded = alt.fit(WEIBULL, data, bounds={name: ends})
        assert (bounded.status, bounded.parameters[name]) == ("at_bound", end)
        assert bounded.log_likelihood == pytest.approx(alt.fit(WEIBULL, data, fixed={name: end}).log_likelihood)
    assert alt.fit(WEIBULL, data, bounds={"temp_c": (0, 2)}).status == "converged"


def test_a_category_gives_each_level_its_own_mean():
    data = table([1, 2, 3, 10, 30, 5], [1, 1, 0, 1, 1, 1], lot=["a", "a", "a", "b", "b", "c"])
    fit = alt.fit(alt.Model(alt.Exponential(), [alt.Categorical("lot")]), data)
    assert [fit.estimate(alt.MeanLife({"lot": lot})) for lot in "abc"] == pytest.approx([3, 20, 5])


class OwnWeibull(alt.Life):
    shapes: ClassVar = {"shape": 1.0}

    def log_survival(self, z, shape):
        return -jnp.exp(shape * z)


class OwnArrhenius(alt.Relation):
    def term(self, stress):
        return 11604.518 / (stress + 273.15)


def test_a_users_own_parts_fit_predict_and_are_saved(motorettes, tmp_path):
    model = alt.Model(OwnWeibull(), [OwnArrhenius("temp_c")])
    fit = alt.fit(model, motorettes.data)
    assert fit.parameters == pytest.approx(motorettes.parameters)
    fit.save(tmp_path / "own.json")
    with pytest.raises(alt.InputError, match="Give the model again"):
        alt.load(tmp_path / "own.json")
    found = alt.load(tmp_path / "own.json", model).interval(MOTOR_B10, "wald")
    assert found.lower == pytest.approx(motorettes.interval(MOTOR_B10, "wald").lower, rel=1e-5)


@pytest.mark.parametrize(
    ("time", "failed", "temperature", "status", "words"),
    [
        ([9, 9, 9], [0, 0, 0], [80, 100, 120], "no_finite_mle", "No unit failed"),
        ([1, 2, 4, 9], [1, 1, 1, 0], [80] * 4, "not_identified", "temp_c is 80 throughout"),
        ([1, 2, 4, 9], [1, 1, 1, 0], [120, 120, 120, 80], "no_finite_mle", "Every failure came at temp_c = 120"),
        ([5, 5, 2, 2], [1, 1, 1, 1], [80, 80, 120, 120], "no_finite_mle", "shape grows without limit"),
    ],
)
def test_data_without_an_estimate_get_a_reason_and_no_number(time, failed, temperature, status, words):
    fit = alt.fit(WEIBULL, table(time, failed, temp_c=temperature))
    assert fit.status == status
    assert words in fit.message
    with pytest.raises(alt.NoEstimateError):
        fit.estimate(B10)
    summary = fit.summary([B10]).to_dict()
    assert (summary["log_likelihood"], summary["parameters"], summary["predictions"]) == (None, {}, [])


def test_no_estimate_is_lower_than_the_best_over_a_grid_of_shapes():
    model = alt.NamedModel("mohie-el-din")
    plan = alt.Plan([alt.Group(15, step(13, 1, 2), alt.ProgressiveII(alt.removals(15, 12, "first")))])
    batch = alt.simulate(model, {"sigma_1": 0.2585, "sigma_2": 0.9455, "gamma": 0.5735}, plan, replicates=500)
    fits = alt.fit_many(model, batch)
    grid = np.array(
        [alt.fit_many(model, batch, fixed={"gamma": g}).log_likelihood for g in np.geomspace(0.01, 1e6, 40)]
    )
    found, unbounded = fits.has_estimate, ~fits.has_estimate & np.isfinite(grid).all(axis=0)
    assert (fits.log_likelihood[found] >= np.nanmax(grid[:, found], axis=0) - 1e-8).all()
    assert unbounded.sum() > 40
    assert (grid[-1, unbounded] >= grid[:, unbounded].max(axis=0) - 1e-6).all()


def test_the_light_bulbs_have_no_finite_mle():
    fit = alt.fit(alt.NamedModel("mohie-el-din"), alt.example("light_bulbs"))
    assert fit.status == "no_finite_mle"
    assert "gamma grows without limit" in fit.message


def test_warnings_for_a_wrong_sign_few_failures_and_cold_kelvin():
    data = table([1, 2, 3, 5, 7, 9], [1] * 6, temp_c=[80, 80, 80, 120, 120, 120])
    assert [each.split()[1] for each in alt.fit(WEIBULL, data).warnings] == ["this", "6"]
    assert "Celsius" in alt.fit(alt.Model(alt.Weibull(), [alt.Arrhenius("temp_c", "K")]), data).warnings[0]


def test_a_batch_agrees_with_single_fits_and_with_scipy():
    batch = alt.simulate(WEIBULL, TRUTH, SMALL, replicates=1500, seed=2)
    fits = alt.fit_many(WEIBULL, batch)
    assert fits.status_counts["no_finite_mle"] > 0
    for index in (*range(20), *np.flatnonzero(~fits.has_estimate)):
        single = alt.fit(WEIBULL, batch[index])
        assert single.status == fits.status[index] == fits[index].status
        if single.has_estimate:
            assert single.parameters == pytest.approx(fits[index].parameters, rel=1e-8)
    rows = batch[0].to_frame()
    x = 11604.518 / (rows.temp_c + 273.15)

    def loss(point):
        law = stats.weibull_min(np.exp(point[2]), scale=np.exp(point[0] + point[1] * (x - 31)))
        return -(rows["count"] * np.where(rows.status == "failed", law.logpdf(rows.time), law.logsf(rows.time))).sum()

    assert fits.log_likelihood[0] == pytest.approx(-optimize.minimize(loss, [7, 0.6, 0.7]).fun, abs=1e-6)


def test_a_bad_data_set_in_a_list_changes_no_other():
    good, bad = table([1, 2, 6], [1, 1, 0]), table([4], [0])
    fits = alt.fit_many(EXPONENTIAL, [good, bad, table([8] * 20, [1] * 20)])
    assert list(fits.status) == ["converged", "no_finite_mle", "converged"]
    np.testing.assert_allclose(fits.estimate(alt.MeanLife()), [4.5, np.nan, 8])


def test_the_pool_of_lanes_agrees_with_one_fit_at_a_time(monkeypatch):
    batch = alt.simulate(WEIBULL, TRUTH, SMALL, replicates=700, seed=2)
    alone = alt.fit_many(WEIBULL, batch)
    monkeypatch.setenv("JAXALT_SINGLE_KERNEL", "off")
    monkeypatch.setattr(Batch, "layout", lambda self: (512, 32))
    pooled = alt.fit_many(WEIBULL, batch)
    np.testing.assert_array_equal(pooled.status, alone.status)
    np.testing.assert_allclose(pooled.parameters["temp_c"], alone.parameters["temp_c"], rtol=1e-9)


def test_a_saved_fit_comes_back_whole(tmp_path):
    fit, path = alt.fit(STEP_MODEL, alt.example("light_bulbs"), bounds={"shape": (0, 1.2)}), tmp_path / "fit.json"
    fit.save(path)
    assert alt.load(path).summary(method="wald").to_dict() == fit.summary(method="wald").to_dict()
    document = json.loads(path.read_text())
    for content, words in (
        (json.dumps(document | {"version": 2}), "Upgrade"),
        (json.dumps(document | {"data": {}}), "damaged"),
        ("{", "not a saved fit"),
    ):
        path.write_text(content)
        with pytest.raises(alt.InputError, match=words):
            alt.load(path)
    assert pickle.loads(pickle.dumps(fit)).parameters == fit.parameters


@pytest.mark.parametrize(("replicate", "intercept"), [(5, 0.2516), (284, 0.7966)])
def test_a_fixed_intercept_gets_the_higher_of_two_peaks_in_the_slope(replicate, intercept):
    model = alt.Model(alt.Weibull(), [alt.Power("voltage")])
    plan = alt.Plan([alt.Group(25, step(0.8, 0.7, 1.5), alt.TypeII(20))])
    data = alt.simulate(model, {"intercept": 0, "voltage": 1, "shape": 1.5}, plan, replicates=300, seed=2)[replicate]
    grid = [alt.fit(model, data, fixed={"intercept": intercept, "voltage": slope}) for slope in np.arange(-3, 9, 0.25)]
    best = max(each.log_likelihood for each in grid)
    assert alt.fit(model, data, fixed={"intercept": intercept}).log_likelihood >= best
