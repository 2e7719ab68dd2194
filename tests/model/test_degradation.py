"""Degradation against SciPy, brute-force integrals and simulation; and the tables that hold readings."""

import json
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, special, stats

import jaxalt as alt
from tests.designs import step

LOAD, USE = [alt.Power("load")], {"load": 1.0}
WEAR = {"intercept": 1.0, "load": 1.5, "start": 20.0, "power": 0.7, "sigma": 0.3}
STEPS = {key: value for key, value in WEAR.items() if key != "start"}
DESTRUCTIVE = alt.PathModel("power", LOAD, fails_at=15)
REPEATED = alt.PathModel("power", LOAD, fails_at=15, vary="scale")
FLAGS = "--path power --fails-at 15 --stress load=power"


def measured(n, **settings):
    return alt.Plan(alt.Group(n, {"load": s}, measure=[0, 1, 2, 4, 8], **settings) for s in (1.5, 3.0))


def frame_of(model, truth, plan, seed=1):
    return alt.simulate(model, truth, plan, seed=seed).to_frame().drop(columns=["group", "count"])


def exposure(p, frame):
    return (frame.time * frame.load ** p["load"] / np.exp(p["intercept"])).to_numpy()


@pytest.fixture(scope="module")
def destructive():
    return alt.fit(DESTRUCTIVE, alt.read(frame_of(DESTRUCTIVE, WEAR, measured(30))))


def test_a_destructive_fit_is_least_squares_and_its_quantities_are_closed(destructive):
    frame, p = destructive.data.to_frame(), destructive.parameters

    def misses(x):
        return frame.value - (x[2] - exposure({"intercept": x[0], "load": x[1]}, frame) ** x[3])

    found = optimize.least_squares(misses, [1, 1.5, 20, 0.7], xtol=1e-14, ftol=1e-14)
    assert list(p.values()) == pytest.approx([*found.x, np.sqrt(np.mean(found.fun**2))], rel=1e-6)
    scale = np.exp(p["intercept"])
    b10 = scale * (p["start"] - 15 + p["sigma"] * stats.norm.ppf(0.1)) ** (1 / p["power"])
    assert destructive.estimate(alt.Quantile(0.1, USE)) == pytest.approx(b10)
    assert destructive.estimate(alt.Reliability(b10, USE)) == pytest.approx(0.9)
    assert destructive.estimate(alt.MeanReading(9, USE)) == pytest.approx(p["start"] - (9 / scale) ** p["power"])
    index = destructive.estimate(alt.ThermalIndex(100, "load", keeps=0.8, near=2))
    assert (100 * index ** p["load"] / scale) ** p["power"] == pytest.approx(0.2 * p["start"])


def test_censored_and_transformed_readings_have_scipys_likelihood(x64):
    model, p = alt.PathModel("power", LOAD, fails_at=2, transform="log"), WEAR | {"start": 3.0, "intercept": 3.0}
    frame = frame_of(model, p, measured(20, readable=(5, 22)))
    text, law = frame.value.astype(str), stats.lognorm(0.3, scale=np.exp(3 - exposure(p, frame) ** 0.7))
    value, below, above = text.str.lstrip("<>").astype(float), text.str.startswith("<"), text.str.startswith(">")
    wanted = np.select([below, above], [law.logcdf(value), law.logsf(value)], law.logpdf(value)).sum()
    assert below.any() and above.any() and model.log_likelihood(p, alt.read(frame)) == pytest.approx(wanted)


SPREADS = {"scale.sd": 0.4, "start.sd": 0.5, "span.sd": 0.2}
MEANS = {
    "power": lambda e, start, span: start - e**0.7,
    "sigmoid": lambda e, start, span: start / (1 + e**0.7),
    "saturating": lambda e, start, span: start - span * (1 - np.exp(-e)),
}


def varied(path, vary):
    """A model, its truth, and the covariance of a unit's effects."""
    model = alt.PathModel(path, LOAD, fails_at=15, vary=vary)
    known = WEAR | SPREADS | {"span": 9.0, "intercept": 2.0}
    truth = {name: known.get(name, 0.5) for name in model.parameter_names}
    sd = np.array([SPREADS[f"{name}.sd"] for name in vary])
    return model, truth, np.outer(sd, sd) * (0.5 + 0.5 * np.eye(len(vary)))


def means(path, vary, e, effects):
    own = dict.fromkeys(("scale", "start", "span"), 0.0) | dict(zip(vary, effects.T[:, :, None], strict=True))
    return MEANS[path](e * np.exp(-own["scale"]), 20 + own["start"], 9 * np.exp(own["span"]))


@pytest.mark.parametrize(
    ("path", "vary"),
    [
        ("power", ["scale"]),
        pytest.param("sigmoid", ["start"], marks=pytest.mark.slow),
        pytest.param("saturating", ["span"], marks=pytest.mark.slow),
        pytest.param("power", ["scale", "start"], marks=pytest.mark.slow),
        pytest.param("sigmoid", ["scale", "start"], marks=pytest.mark.slow),
        pytest.param("saturating", ["scale", "span"], marks=pytest.mark.slow),
        pytest.param("saturating", ["start", "span"], marks=pytest.mark.slow),
    ],
)
def test_units_that_differ_match_a_fine_grid_and_their_lives_a_simulation(path, vary, x64):
    model, truth, covariance = varied(path, vary)
    frame, axis = frame_of(model, truth, measured(4)), np.linspace(-6, 6, 601)
    scores = np.stack(np.meshgrid(*[axis] * len(vary)), axis=-1).reshape(-1, len(vary))
    effects, weights = scores @ np.linalg.cholesky(covariance).T, (stats.norm.logpdf(scores) + np.log(0.02)).sum(axis=1)
    wanted = sum(
        special.logsumexp(
            stats.norm.logpdf(own.value, means(path, vary, exposure(truth, own), effects), 0.3).sum(axis=1) + weights
        )
        for _, own in frame.groupby("unit")
    )
    assert model.log_likelihood(truth, alt.read(frame)) == pytest.approx(wanted, abs=1e-3)
    b20 = float(alt.Quantile(0.2, USE).value(model, truth))
    drawn = np.random.default_rng(0).multivariate_normal(np.zeros(len(vary)), covariance, 400_000)
    assert (means(path, vary, b20 / np.exp(2.0), drawn) < 15).mean() == pytest.approx(0.2, abs=0.003)
    assert alt.Reliability(b20, USE).value(model, truth) == pytest.approx(0.8)


@pytest.mark.slow
def test_three_effects_match_a_grid(x64):
    model, truth, covariance = varied("saturating", vary := ["scale", "start", "span"])
    # The last is a partial correlation, and this one makes all three plain ones a half.
    truth["start:span.correlation"] = 1 / 3
    frame, axis = frame_of(model, truth, measured(2)), np.linspace(-5, 5, 101)
    scores = np.stack(np.meshgrid(axis, axis, axis), axis=-1).reshape(-1, 3)
    effects, weights = scores @ np.linalg.cholesky(covariance).T, (stats.norm.logpdf(scores) + np.log(0.1)).sum(axis=1)
    given = (
        stats.norm.logpdf(own.value, means("saturating", vary, exposure(truth, own), effects), 0.3).sum(axis=1)
        for _, own in frame.groupby("unit")
    )
    wanted = sum(special.logsumexp(each + weights) for each in given)
    assert model.log_likelihood(truth, alt.read(frame)) == pytest.approx(wanted, abs=1e-3)


def test_a_process_whose_units_differ_matches_a_grid(x64):
    model, p = alt.PathModel("power", LOAD, fails_at=5, process="gamma", vary="scale"), STEPS | {"scale.sd": 0.4}
    frame, scores, wanted = frame_of(model, p, measured(4)), np.linspace(-6, 6, 601), 0.0
    for _, own in frame.groupby("unit"):
        rises = np.diff((exposure(p, own) * np.exp(-0.4 * scores[:, None])) ** 0.7)
        given = stats.gamma.logpdf(np.diff(own.value), rises / 0.09, scale=0.09).sum(axis=1)
        wanted += special.logsumexp(given + stats.norm.logpdf(scores) + np.log(0.02))
    assert model.log_likelihood(p, alt.read(frame)) == pytest.approx(wanted, abs=1e-3)


def test_a_square_root_brings_its_jacobian(x64):
    model = alt.PathModel("power", LOAD, fails_at=100, transform="sqrt")
    frame = frame_of(model, WEAR, measured(10))
    root = np.sqrt(frame.value)
    wanted = (stats.norm.logpdf(root, 20 - exposure(WEAR, frame) ** 0.7, 0.3) - np.log(2 * root)).sum()
    assert model.log_likelihood(WEAR, alt.read(frame)) == pytest.approx(wanted)


@pytest.mark.slow
def test_a_censored_reading_that_is_sure_adds_nothing_to_a_unit(x64):
    frame = frame_of(REPEATED, truth := WEAR | {"scale.sd": 0.3}, measured(4))
    more = pd.concat([frame, frame.head(1).assign(time=0.5, value=">-1000")])
    assert REPEATED.log_likelihood(truth, alt.read(more)) == pytest.approx(
        REPEATED.log_likelihood(truth, alt.read(frame))
    )


def increments(process, mean):
    return {
        "wiener": stats.norm(mean, 0.3 * np.sqrt(mean)),
        "gamma": stats.gamma(mean / 0.09, scale=0.09),
        "inverse-gaussian": stats.invgauss(0.09 / mean, scale=mean**2 / 0.09),
    }[process]


@pytest.mark.parametrize("process", ["gamma", "wiener", "inverse-gaussian"])
def test_a_process_under_a_step_has_scipys_increments_and_first_passage(process, x64):
    model = alt.PathModel("power", LOAD, fails_at=5, process=process)
    frame = frame_of(model, STEPS, alt.Plan([alt.Group(200, step(3, 1.5, 3, "load"), measure=[0, 1, 2, 4, 8])]))
    times = np.array([0, 1, 2, 4, 8])
    rise = ((np.minimum(times, 3) * 1.5**1.5 + np.maximum(times - 3, 0) * 3**1.5) / np.e) ** 0.7
    law, steps = increments(process, np.diff(rise)), np.diff(frame.value.to_numpy().reshape(200, 5))
    data = alt.read(frame.assign(group="a").sample(frac=1, random_state=0), {"a": step(3, 1.5, 3, "load")})
    assert model.log_likelihood(STEPS, data) == pytest.approx(law.logpdf(steps).sum())
    assert stats.kstest(law.cdf(steps).ravel(), "uniform").pvalue > 0.01
    mean = (25 / np.e) ** 0.7
    short = (
        stats.invgauss(0.09 / 5, scale=25 / 0.09).sf(mean) if process == "wiener" else increments(process, mean).cdf(5)
    )
    assert alt.Reliability(25, USE).value(model, STEPS) == pytest.approx(short)


def test_a_units_remaining_life_follows_its_own_readings(x64):
    model = alt.PathModel("power", LOAD, fails_at=5, process="gamma")
    data = alt.read(frame := frame_of(model, STEPS, measured(3)))
    left, rate = float(alt.RemainingLife(2, data).value(model, STEPS)), 1.5**1.5 / np.e
    rise = ((8 + left) * rate) ** 0.7 - (8 * rate) ** 0.7
    assert increments("gamma", rise).sf(5 - frame.value[9]) == pytest.approx(0.1)
    data = alt.read(frame := frame_of(REPEATED, truth := WEAR | {"scale.sd": 0.3}, measured(3)))
    own, shifts = frame[frame.unit == 2], np.linspace(-2, 2, 40_001)[:, None]
    chances = stats.norm.pdf(own.value, means("power", ["scale"], exposure(truth, own), shifts), 0.3).prod(axis=1)
    chances *= stats.norm.pdf(shifts[:, 0], 0, 0.3)
    lives = 5 ** (1 / 0.7) / rate * np.exp(shifts[:, 0])
    wanted = np.interp(0.1, np.cumsum(chances) / chances.sum(), lives) - 8
    assert alt.RemainingLife(2, data).value(REPEATED, truth) == pytest.approx(wanted, rel=0.03)


def test_a_users_path_is_one_function(destructive, tmp_path):
    def root(e, p):
        return jnp.power(e, p["exponent"])

    model = alt.PathModel(root, LOAD, fails_at=15, shapes={"exponent": 1.0})
    fit, b10 = alt.fit(model, destructive.data), alt.Quantile(0.1, USE)
    assert fit.log_likelihood == pytest.approx(destructive.log_likelihood)
    assert fit.interval(b10).lower == pytest.approx(destructive.interval(b10).lower, rel=1e-4)
    fit.save(tmp_path / "fit.json")
    assert alt.load(tmp_path / "fit.json", model).parameters == fit.parameters


def test_long_and_wide_tables_hold_the_same_readings(tmp_path):
    tables = {
        None: "unit,hours,value,load\nA,0,20,2\nA,10,19,2\nA,20,<15,2\nB,0,21,2\nB,10,,2\nB,20,17.5,2\n",
        "by-time": "unit,load,0 h,10 h (%),20 h\nA,2,20,19,<15\nB,2,21,,17.5\n",
        "by-unit": "hours,A,B,remarks\n0,20,21,new\n10,19,,\n20,<15,17.5,\n",
    }
    for layout, text in tables.items():
        (tmp_path / "t.csv").write_text(text)
        data = alt.read(tmp_path / "t.csv", layout=layout)
        found = data.to_frame().sort_values(["unit", "time"])
        assert found.value.tolist() == ["20.0", "19.0", "<15.0", "21.0", "17.5"]
        assert found.time.tolist() == [0, 10, 20, 0, 20] and "1 reading" in " ".join(data.notes)


@pytest.mark.parametrize(
    ("last", "flags", "words"),
    [
        ("B,2,19.5,3", "--process gamma", "row 7: the reading 19.5 is no nearer the limit"),
        ("B,1,17,3", "--process wiener", "row 7: the reading 17 is its unit's second at that time"),
        ("B,2,-1,3", "--transform log", "row 7: the reading -1 has no log"),
        ("B,2,17,3", "--path sigmoid --fails-at 30", "never reaches --fails-at"),
        ("B,2,low,3", "", "row 7"),
        ("B,2,17,3", "--vary span", "Only the saturating path"),
        ("B,2,17,3", "--modes", "for life times"),
    ],
)
def test_impossible_readings_are_refused_by_row(run, last, flags, words):
    Path("t.csv").write_text(f"unit,time,value,load\nA,0,20,2\nA,1,19.5,2\nA,2,19,2\nB,0,20,3\nB,1,19,3\n{last}\n")
    assert words in run(f"fit t.csv {FLAGS} {flags}", 2).output


def test_one_level_or_no_trend_get_a_verdict_and_bounds(run):
    frame = frame_of(DESTRUCTIVE, WEAR, measured(30))
    frame[frame.load == 3].to_csv("one.csv", index=False)
    found = json.loads(run(f"fit one.csv {FLAGS} --use load=3 --json", 3).stdout)
    entry = next(each for each in found["bounds"] if each["quantity"] == "quantile(0.1)")
    assert "throughout the test" in found["message"]
    alone = alt.fit(alt.PathModel("power", fails_at=15), alt.read("one.csv")).interval(alt.Quantile(0.1))
    assert (entry["lower"], entry["upper"]) == pytest.approx((alone.lower, alone.upper), rel=1e-3)
    frame.assign(value=20 + np.where(frame.time > 0, 0.1, 0) + 0.3 * np.resize([1, -1], 60)).to_csv(
        "flat.csv", index=False
    )
    found = json.loads(run(f"fit flat.csv {FLAGS} --fix power=1 --fix load=1.5 --use load=1 --json", 3).stdout)
    entry = next(each for each in found["bounds"] if each["quantity"] == "quantile(0.1)")
    assert "too little trend" in found["message"] and entry["lower"] > 100 and entry["upper"] is None


def test_life_far_beyond_the_readings_gets_a_warning(destructive):
    far = alt.fit(alt.PathModel("power", LOAD, fails_at=-20), destructive.data)
    assert "of the way to the limit" in " ".join(far.warnings) and not destructive.warnings
