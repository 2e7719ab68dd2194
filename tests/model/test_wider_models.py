"""The models beyond a single scale, against their definitions."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxalt as alt
from jaxalt.engine.execution import compiler
from tests.designs import MOTOR_FLAGS, step, table
from tests.wider import BASE, CASES, LOAD, lindley, log_likelihood, scale

RAMP = alt.Profile([0, 1, 1, 4, 5], {"load": [2, 2, 0, 3, 0.9]})


def values(model, truth, quantities):
    return np.asarray(jax.jit(lambda p: jnp.stack([each.value(model, p) for each in quantities]))(truth))


@pytest.mark.parametrize("name", [name for name in CASES if name != "generalised gamma"])
def test_draws_likelihood_and_quantile_follow_the_definition(name, x64):
    case = CASES[name]
    data = alt.simulate(case.model, case.truth, case.plan(4000), seed=1)
    frame = data.to_frame()
    found = jax.jit(case.model.log_likelihood)(case.truth, data)
    assert found == pytest.approx(log_likelihood(case, case.truth, frame), rel=1e-7)
    median = values(case.model, case.truth, [alt.Quantile(0.5, {"load": 2.0})])[0]
    assert case.survival(case.truth, median, 2.0) == pytest.approx(0.5)
    share = 1 - 0.5 / (case.survival(case.truth, case.entry / 2, 2.0) if case.entry else 1)
    early = frame.query("load == 2 and time <= @median")["count"].sum()
    assert stats.binomtest(int(early), 4000, share).pvalue > 1e-3


def rate(p, time, limit=0.0):
    load = np.interp(time, RAMP.time, RAMP.stress["load"])
    return 1 / scale(p, load - limit) if load > limit else 0.0


def integral(function, start, end):
    cuts = [each for each in (1, 2.1, 4, 4 + 19 / 21, 5) if start < each < end]
    return integrate.quad(function, start, end, points=cuts or None, epsabs=0, epsrel=1e-10)[0] if end > start else 0.0


UNDER_RAMP = {
    "hazard": lambda p, t: integral(lambda u: rate(p, u) * p["shape"] * u ** (p["shape"] - 1), 0, t),
    "threshold": lambda p, t: integral(lambda u: rate(p, u), p["threshold"], t) ** p["shape"],
    "fatigue limit": lambda p, t: -stats.norm.logsf(np.log(integral(lambda u: rate(p, u, 1.1), 0, t)) / p["sigma"]),
}


@pytest.mark.parametrize("name", UNDER_RAMP)
def test_a_profile_of_steps_and_ramps(name, x64):
    case, times = CASES[name], [2.5, 3.7, 4.6]
    truth = case.truth | ({"threshold": 1.6} if name == "threshold" else {})
    wanted = np.array([UNDER_RAMP[name](truth, time) for time in times])
    found = values(case.model, truth, [alt.Reliability(4.6, RAMP), alt.Quantile(-np.expm1(-wanted[0]), RAMP)])
    np.testing.assert_allclose([-np.log(found[0]), found[1]], [wanted[2], 2.5], rtol=1e-7)
    data = alt.read({"time": times[1:], "status": ["failed", "censored"]}, RAMP)
    hazard = (UNDER_RAMP[name](truth, 3.7 + 1e-4) - UNDER_RAMP[name](truth, 3.7 - 1e-4)) / 2e-4
    assert jax.jit(case.model.log_likelihood)(truth, data) == pytest.approx(np.log(hazard) - wanted[1:].sum(), rel=1e-5)


@pytest.mark.parametrize("name", ["changing shape", "custom"])
def test_steps_join_at_equal_fractions_and_a_ramp_is_refused(name, x64):
    case, steps = CASES[name], step(2.0, 1.5, 3.0, "load")
    age = optimize.brentq(lambda t: case.survival(case.truth, t, 3.0) - case.survival(case.truth, 2.0, 1.5), 1e-6, 9)
    wanted = case.survival(case.truth, age + 0.5, 3.0)
    mean = sum(
        integrate.quad(lambda t, s=s: case.survival(case.truth, t, s), *ends)[0]
        for s, ends in ((1.5, (0, 2)), (3.0, (age, 99)))
    )
    found = values(
        case.model, case.truth, [alt.Reliability(2.5, steps), alt.Quantile(1 - wanted, steps), alt.MeanLife(steps)]
    )
    np.testing.assert_allclose(found, [wanted, 2.5, mean], rtol=1e-7)
    with pytest.raises(alt.InputError, match="ramp has no meaning"):
        alt.Reliability(2, alt.Profile([0, 1], {"load": [1, 2]})).value(case.model, case.truth)


def test_an_interaction_under_a_ramp_and_with_a_category(x64):
    model = alt.Model(alt.Exponential(), [*LOAD, alt.Categorical("lot", "ab")], interactions=["load:lot"])
    truth = {"intercept": 2.0, "load": 1.5, "lot[b]": 0.3, "load:lot[b]": -0.5}
    profile = alt.Profile([0, 2], {"load": [1, 3], "lot": "b"})
    exposure = np.exp(0.3 - 2) * (3**3 - 1) / 3
    assert values(model, truth, [alt.Reliability(2, profile)])[0] == pytest.approx(np.exp(-exposure))


def test_late_entry_has_the_exponentials_closed_form_and_its_own_risk_sets():
    data = table([5, 6, 9, 8], [1, 1, 0, 1], entry=[0, 4, 5.5, 7])
    assert alt.fit(alt.Model(alt.Exponential()), data).parameters["intercept"] == pytest.approx(np.log(11.5 / 3))
    assert alt.nonparametric(data)["failed"].tolist() == pytest.approx([1 / 2, 3 / 4, 7 / 8])
    assert 'Late entry, from "entry": 3 units' in " ".join(data.notes)
    narrow = {"time_lower": [4.99, 5.99, 9, 7.99], "time_upper": [5, 6, None, 8], "entry": [0, 4, 5.5, 7]}
    assert alt.nonparametric(alt.read(narrow))["failed"].tolist() == pytest.approx([1 / 2, 3 / 4, 7 / 8], abs=1e-5)


def test_an_entry_column_that_could_number_the_rows_is_asked_about():
    rows = {"Entry": [1, 2, 3], "time": [50, 60, 70]}
    with pytest.raises(alt.InputError, match='"entry": "none"'):
        alt.read(rows, all_failed=True)
    assert "Entry" in alt.read(rows, all_failed=True, columns={"entry": "none"}).to_frame()
    assert "entry" in alt.read(rows, all_failed=True, columns={"entry": "Entry"}).to_frame()
    with pytest.raises(alt.InputError, match=r"row 1.*enters at 9"):
        alt.read({"entry": [0, 9], "time": [5, 6]}, all_failed=True)


@pytest.mark.parametrize(
    ("life", "options", "words"),
    [
        (alt.Exponential(), {"shape_relations": LOAD}, "no shape"),
        (alt.Weibull(), {"shape_relations": LOAD, "acts_on": "hazard"}, "one baseline"),
        (alt.Normal(), {"threshold": True}, "absorbs"),
        (alt.Normal(), {"acts_on": "hazard"}, "cumulative hazard"),
        (alt.Weibull(), {"interactions": ["load:heat"]}, "heat"),
        (alt.Weibull(), {"quadratic": ["load", "load"]}, "twice"),
    ],
)
def test_a_combination_without_meaning_is_refused(life, options, words):
    with pytest.raises(alt.InputError, match=words):
        alt.Model(life, LOAD, **options)


def test_other_refusals():
    with pytest.raises(alt.InputError, match="constant stress"):
        alt.fit(CASES["normal"].model, alt.read({"time": [1, 3]}, step(2, 1, 2, "load"), all_failed=True))
    with pytest.raises(alt.InputError, match="may never end"):
        alt.simulate(CASES["defective"].model, CASES["defective"].truth, alt.Plan([alt.Group(5, {"load": 2})]))
    with pytest.raises(alt.InputError, match="asks for 'b'"):
        alt.CustomModel(lindley, {"a": 0.0}, ["load"])


def test_a_share_that_is_never_reached_and_a_saved_fit(tmp_path):
    case = CASES["defective"]
    fit = alt.fit(case.model, alt.simulate(case.model, case.truth, case.plan(60), seed=1))
    fit.save(tmp_path / "fit.json")
    summary = alt.load(tmp_path / "fit.json").summary([alt.Quantile(0.9, {"load": 1.0})], "wald")
    assert "never" in repr(summary) and summary.to_dict()["predictions"][0]["never"]
    use, *_, hottest = summary.to_dict()["levels"]
    assert use["scale"] == pytest.approx(np.exp(fit.parameters["intercept"]))
    assert hottest["acceleration_factor"] == pytest.approx(3 ** fit.parameters["load"])


def test_below_a_fitted_threshold_reliability_claims_no_certainty():
    case = CASES["threshold"]
    fit = alt.fit(case.model, alt.simulate(case.model, case.truth, case.plan(60), seed=1))
    found = fit.interval(alt.Reliability(0.9 * fit.parameters["threshold"], {"load": 2}), "wald")
    assert fit.status == "local_maximum" and found.estimate == 1 and np.isnan(found.lower) and found.warnings


def test_a_curve_that_turns_round_before_the_use_stress_gets_a_warning():
    case = CASES["quadratic"]
    truth = BASE | {"load": 0.0, "load^2": -1.5}
    fit = alt.fit(case.model, alt.simulate(case.model, truth, case.plan(80), seed=1))
    assert not fit.warnings
    assert "more stress lengthens life" in fit.summary([alt.Quantile(0.1, {"load": 0.4})], "wald").warnings[0]


def test_the_common_shape_warning_names_a_flag_that_works(run):
    run("example motorettes")
    assert '--shape-stress "temp_c=arrhenius:C"' in " ".join(
        run(f"fit {MOTOR_FLAGS} --check --resamples 39").stderr.split()
    )
    found = json.loads(run(f"fit {MOTOR_FLAGS} --shape-stress temp_c=arrhenius --interval wald --json").stdout)
    assert found["log_likelihood"] > -146.25 and "shape.temp_c" in found["parameters"]


def test_a_plan_file_takes_the_flags_as_keys(tmp_path):
    (tmp_path / "plan.toml").write_text("""
        life = "weibull"
        stress = { load = "power" }
        shape_stress = { load = "power" }
        quadratic = ["load"]
        defective = true
        truth = { intercept = 2, load = 1.5, "load^2" = 0.1, shape = 2, "shape.load" = 0.2, defective = 0.6 }
        fit = { quadratic = [] }
        groups = [{ n = 9, entry = 1, stress = { load = 2 }, censoring = { scheme = "type-1", time = 6 } }]
    """)
    cell = alt.read_plan_file(tmp_path / "plan.toml").only_cell()
    assert cell.fitted == alt.Model(alt.Weibull(), LOAD, shape_relations=LOAD, defective=True)
    assert "load^2" in cell.model.parameter_names and cell.plan.groups[0].entry == 1


def test_other_names_need_no_other_program(monkeypatch):
    def summary(column, lots):
        data = table([1, 2, 4, 3, 9, 7], [1] * 6, **{column: [3, 3, 2, 2, 1, 1], f"{column} lot": lots * 3})
        model = alt.Model(alt.Exponential(), [alt.Power(column), alt.Categorical(f"{column} lot")])
        return alt.fit(model, data).summary([alt.Quantile(0.1, {column: 1, f"{column} lot": lots[0]})], "wald")

    first = summary("volts", ["a", "b"])
    monkeypatch.setattr(compiler, "_compile", pytest.fail)
    monkeypatch.setenv("JAXALT_CACHE", "off")
    (before,), (after,) = (each.to_dict()["predictions"] for each in (first, summary("load", ["x", "y"])))
    assert after == before | {"use": {"load": 1, "load lot": "x"}}


def test_a_users_subclass_keeps_its_own_names(motorettes):
    class Insulation(alt.Model):
        threshold = "a note of the user's"
        parameter_names = ("a", "energy", "beta")

    fit = alt.fit(Insulation(alt.Weibull(), [alt.Arrhenius("temp_c")]), motorettes.data)
    assert fit.parameters["energy"] == pytest.approx(motorettes.parameters["temp_c"])
