"""What the data or the question say must be used, warned of, or refused."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxalt as alt
from tests.designs import EXPONENTIAL, PLAN_FILE, table
from tests.wider import LOAD

STRAIGHT = {"power": 1}
MEDIAN = alt.Quantile(0.5)


def readings(starts, times=(0, 10, 20, 30, 40), rate=0.1, noise=0.03, walk=False, seed=0):
    generator, times = np.random.default_rng(seed), np.array(times, float)
    errors = noise * generator.normal(size=(len(starts), len(times)))
    if walk:
        errors = np.cumsum(errors * np.sqrt(np.diff(times, prepend=0)), axis=1)
    value = np.array(starts, float)[:, None] + np.reshape(rate, (-1, 1)) * times + errors
    units = np.repeat([f"U{each}" for each in range(len(starts))], len(times))
    return pd.DataFrame({"unit": units, "time": np.tile(times, len(starts)), "value": value.ravel()})


def straight(frame, limit=10, relations=(), **options):
    return alt.fit(alt.PathModel("power", relations, fails_at=limit, **options), alt.read(frame), fixed=STRAIGHT)


def warned(fit):
    return " ".join(fit.warnings)


def test_units_that_are_read_again_get_a_warning():
    frame = readings([0] * 6)
    assert "vary=" in warned(straight(frame))
    assert "vary=" not in warned(straight(frame.drop(columns="unit")))
    specimens = alt.read(frame, layout="readings", columns={"unit": "none"})
    assert "vary=" not in warned(alt.fit(alt.PathModel("power", fails_at=10), specimens, fixed=STRAIGHT))


@pytest.mark.parametrize("apart", [0.0, 1.0])
def test_batches_that_plainly_differ_get_a_warning(apart):
    frame = readings(apart * np.array([0, 0.2, -0.2])).rename(columns={"unit": "Lot no."})
    assert ("random=" in warned(straight(frame))) == bool(apart)
    lot = np.repeat([1, 2, 3], 20)
    time = np.random.default_rng(1).exponential(size=60) * np.exp(apart * lot)
    assert ("random=" in warned(alt.fit(EXPONENTIAL, table(time, time > 0, batch=lot)))) == bool(apart)


@pytest.mark.parametrize("options", [{}, {"vary": "scale"}, {"process": "wiener"}], ids=str)
def test_a_stress_that_changes_between_readings_is_refused(options):
    frame = readings([0] * 6)
    with pytest.raises(alt.InputError, match=r"unit U0 is read at load = 1, and also at load = 2.*`profiles`"):
        straight(frame.assign(load=np.where(frame.time > 20, 2, 1)), relations=LOAD, **options)


def test_ovens_may_number_their_specimens_alike_and_be_read_at_different_times():
    cool, hot = readings([100] * 4, np.arange(1, 9) * 1000, -2e-4), readings([100] * 4, np.arange(1, 9) * 50, -0.03)
    frame = pd.concat([cool.assign(load=1), hot.assign(load=2)]).drop(columns="unit")
    assert straight(frame, 80, LOAD).parameters["load"] == pytest.approx(np.log2(150), abs=0.05)
    with pytest.raises(alt.InputError, match="fall with time, away from `fails_at`"):
        straight(frame, 120, LOAD)
    alike = pd.concat([readings([0] * 3).assign(load=1), readings([0] * 3, rate=0.2).assign(load=2)])
    assert straight(alike, relations=LOAD).parameters["load"] == pytest.approx(1, abs=0.05)
    with pytest.raises(alt.InputError, match="a name of its own"):
        straight(alike, relations=LOAD, vary="scale")


def test_a_process_starts_where_it_is_told_to(run):
    frame = readings([100] * 8, (20, 30, 40, 50), walk=True, noise=0.01)
    frame.to_csv("drift.csv", index=False)
    line = "fit drift.csv --path power --fix power=1 --process wiener --fails-at 110 --quantile 0.5 --interval wald"
    assert "--origin first" in run(line, 2).output
    by_unit = frame.groupby("unit").value
    rates = {"first": (by_unit.last() - by_unit.first()).mean() / 30, "100": (by_unit.last().mean() - 100) / 50}
    lives = {"first": 20 + (110 - by_unit.first().mean()) / rates["first"], "100": 10 / rates["100"]}
    for origin, life in lives.items():
        found = json.loads(run(f"{line} --origin {origin} --json --save fit.json").stdout)
        assert found["predictions"][0]["estimate"] == pytest.approx(life, rel=1e-4)
        assert alt.load("fit.json").estimate(MEDIAN) == pytest.approx(life, rel=1e-4)
    assert "origin=" in warned(straight(frame.assign(value=frame.value - 100), process="wiener"))


def test_first_readings_under_acceleration_go_back_to_one_start():
    times = (20, 30, 40, 50)
    ovens = [readings([100] * 4, times, 0.1 * load, 1e-3, walk=True, seed=load).assign(load=load) for load in (1, 3)]
    frame = pd.concat(each.assign(unit=each.unit + each.load.astype(str)) for each in ovens)
    fit = straight(frame, 130, LOAD, process="wiener", origin="first")
    assert fit.estimate(alt.Quantile(0.5, {"load": 0.5})) == pytest.approx(30 / 0.05, rel=0.01)


def test_a_saved_fit_opens_though_its_data_would_be_refused_today(tmp_path):
    straight(readings([100] * 8, (20, 30, 40, 50), walk=True), 110, process="wiener", origin=0).save(
        tmp_path / "f.json"
    )
    stored = json.loads((tmp_path / "f.json").read_text())
    stored["model"]["degradation"]["origin"] = None
    (tmp_path / "f.json").write_text(json.dumps(stored))
    fit = alt.load(tmp_path / "f.json")
    assert "not to be relied on" in warned(fit) and np.isfinite(fit.interval(MEDIAN, "wald").lower)


def test_the_spread_of_a_process_at_its_start_is_part_of_life(tmp_path):
    starts = stats.norm.ppf(np.linspace(0.05, 0.95, 10))
    fit = straight(readings(starts, walk=True, noise=0.02), process="wiener")
    pace, sigma = np.exp(fit.parameters["intercept"]), fit.parameters["sigma"]
    distance = 10 - starts.std(ddof=1) * stats.norm.ppf((np.arange(20_000) + 0.5) / 20_000)
    passage = stats.invgauss(sigma**2 / distance, scale=pace * distance**2 / sigma**2)
    wanted = optimize.brentq(lambda time: passage.cdf(time).mean() - 0.1, 1, 200)
    fit.save(tmp_path / "fit.json")
    for each in (fit, alt.load(tmp_path / "fit.json")):
        assert each.estimate(alt.Quantile(0.1)) == pytest.approx(wanted, rel=1e-4)


def test_a_process_on_logs_starts_from_the_mean_log(tmp_path):
    frame = readings([-1, 0, 0.5, 1, 2], walk=True)
    logged = frame.assign(value=np.exp(frame.value))
    fit = straight(logged, np.exp(10), process="wiener", transform="log")
    assert fit.estimate(MEDIAN) == pytest.approx(straight(frame, process="wiener").estimate(MEDIAN), rel=1e-6)
    fit.save(tmp_path / "fit.json")
    stored = json.loads((tmp_path / "fit.json").read_text())
    stored["model"]["degradation"]["origin"] = 2.5
    (tmp_path / "fit.json").write_text(json.dumps(stored))
    model = alt.PathModel("power", fails_at=np.exp(10), process="wiener", transform="log")
    assert alt.load(tmp_path / "fit.json", model).model.origin == 2.5


def test_a_spread_stored_as_zero_on_another_floor_opens_as_zero(tmp_path):
    frame = readings([0] * 6)
    level = frame.assign(value=frame.value - frame.groupby("unit").value.transform("mean") + 1e4)
    straight(level, 1e4 + 10, vary="start").save(tmp_path / "fit.json")
    stored = json.loads((tmp_path / "fit.json").read_text())
    stored["solution"]["free"][list(stored["parameters"]).index("start.sd")] = np.log(1e-2)
    (tmp_path / "fit.json").write_text(json.dumps(stored))
    assert alt.load(tmp_path / "fit.json").parameters["start.sd"] == 0


def test_a_thermal_index_says_what_it_keeps(run):
    ovens = (readings([50] * 3, rate=-0.1 * 2**heat, seed=heat).assign(temp_c=100 + 20 * heat) for heat in range(3))
    pd.concat(ovens).drop(columns="unit").to_csv("oven.csv", index=False)
    line = "fit oven.csv --path power --fix power=1 --stress temp_c=arrhenius --interval wald --thermal-index 250"
    assert "comes to 50% of its start" in run(line).output
    assert "--keeps limit" in run(f"{line} --fails-at 37.5").output
    for flags in ("--fails-at 37.5 --keeps limit", "--keeps 0.75"):
        found = json.loads(run(f"{line} {flags} --json").stdout)
        slope, level = found["parameters"]["temp_c"]["estimate"], found["parameters"]["intercept"]["estimate"]
        wanted = 11604.518 * slope / (np.log(250 / 12.5) - level) - 273.15
        assert found["predictions"][0]["estimate"] == pytest.approx(wanted, abs=0.1)
        assert "--keeps" not in " ".join(found["warnings"])


def test_a_start_on_the_log_scale_is_labelled_so():
    data = alt.read(readings([1] * 4, rate=-0.005, noise=0.001).drop(columns="unit"))
    model = alt.PathModel("power", fails_at=0.7, transform="log")
    assert "mean log of the reading" in str(alt.fit(model, data, fixed=STRAIGHT))
    assert 'fixed={"start": 0}' in warned(alt.fit(model, data, fixed=STRAIGHT | {"start": 1}))


def test_the_way_to_the_limit_is_not_made_of_noise():
    assert "went only" in warned(straight(readings([0] * 40, rate=0.05, noise=2.5).drop(columns="unit")))


def test_a_unit_past_its_limit_has_no_remaining_life(run):
    frame = readings([0] * 6, rate=[0.1, 0.12, 0.09, 0.11, 0.14, 0.3])
    pd.concat([frame, frame.head(3)]).to_csv("wear.csv", index=False)
    line = "fit wear.csv --path power --fix power=1 --vary scale --fails-at 10 --interval wald --quantile 0.5 --json"
    assert "unit U5 passed the limit" in run(f"{line} --remaining U5", 2).output
    assert json.loads(run(f"{line} --remaining U0").stdout)["predictions"][-1]["estimate"] == pytest.approx(
        60, rel=0.03
    )


def test_one_lot_at_each_level_says_nothing_of_their_spread():
    load = np.repeat([1, 2], 10)
    data = table(np.random.default_rng(0).weibull(3, 20) / load, load > 0, load=load, lot=load)
    model = alt.Model(alt.Weibull(), LOAD, random="lot")
    with pytest.raises(alt.InputError, match=r"say nothing of lot\.sd"):
        alt.fit(model, data)
    assert "1 degree of freedom" in warned(alt.fit(model, data, fixed={"load": 1}))


@pytest.mark.parametrize(
    ("text", "flags"),
    [
        ("time,status,count\n10,failed,4\n10,withdrawn,50\n20,running,10\n", ""),
        ("time,count,removed\n10,4,50\n20,0,10\n", ""),
        ("hours,units,failures\n10,64,4\n20,10,0\n", "--layout readout"),
    ],
)
def test_a_forecast_leaves_out_withdrawn_units(text, flags, run):
    Path("test.csv").write_text(text)
    found = json.loads(run(f"fit test.csv {flags} --life exponential --forecast 1e6 --interval wald --json").stdout)
    assert found["predictions"][-1]["estimate"] == pytest.approx(10)


def test_a_forecast_warns_where_survivors_may_have_been_withdrawn():
    data = table([10, 10, 20], [True, False, False], count=[4, 50, 10])
    found = alt.fit(EXPONENTIAL, data).interval(alt.FailuresWithin(100, data), "wald")
    assert "50 survivors" in found.warnings[0]


def test_failures_among_units_follow_their_age(run):
    pd.DataFrame({"time": stats.weibull_min(3).ppf(np.linspace(0.02, 0.98, 30))}).to_csv("lives.csv", index=False)
    line = (
        "posterior lives.csv --all-failed --life weibull --units 100 --time 0.2 --age 1 --sampler independence --json"
    )
    found = json.loads(run(line).stdout)
    assert found["forecast"]["failures"][0]["mean"] == pytest.approx(100 * (1 - found["predictions"][0]["mean"]))


@pytest.mark.parametrize("flag", ["--keeps 0.7", "--resamples 99", "--seed 4", "--date-order dmy", "--failed x"])
def test_a_flag_that_changes_nothing_gets_a_warning(flag, run):
    Path("lives.csv").write_text("time\n3\n5\n9\n")
    found = json.loads(run(f"fit lives.csv --all-failed --life exponential --interval wald --json {flag}").stdout)
    assert any(each.startswith(flag.split()[0]) and "no effect" in each for each in found["warnings"])


def test_a_study_without_any_estimate_says_why(run):
    Path("plan.toml").write_text(PLAN_FILE.replace("time = 1200", "time = 0.001"))
    assert "No replicate had an estimate. For the first: No estimate" in run("study plan.toml", 3).output


@pytest.mark.parametrize(
    ("text", "settings", "units"),
    [
        ("T (°C),Life (h)\n130,40\n150,9\n", {"all_failed": True}, 2),
        ("T [K],MTTF\n400,40\n420,9\n", {"all_failed": True}, 2),
        ("hours,n\n40,4.7\n9,5.1\n", {"all_failed": True, "columns": {"count": "none"}}, 2),
        ("Sample,hours\n1,40\n2,9\nMean,24.5\nStd. dev.,21.9\n", {"all_failed": True}, 2),
        ("load,hours\nmin,40\nmin,44\nmax,9\nmax,8\n", {"all_failed": True}, 4),
        ("load,hours\nmin,40\nusual,22\nusual,25\nmax,9\n", {"all_failed": True}, 4),
        ("Sample,hours\n1,40\n2,9\n3,11\nMean life (n=3),20\nGrand Total,60\n", {"all_failed": True}, 3),
        ("site,hours\nCA,40\nNY,9\nTX,11\nSD,30\n", {"all_failed": True}, 4),
        ("operator,hours,status\nAl,40,F\nBo,9,F\nCy,11,S\nMax,40,F\nMin,9,F\n", {}, 5),
        ("hours,Frequency (Hz),time unit\n40,30,h\n9,50,hours\n", {"all_failed": True}, 2),
        ("Sample,0 h,500 h\nA,1,0.9\nB,1,0.8\nAverage,1,0.85\nMIN,1,0.8\n", {"layout": "by-time"}, 4),
        ("hours,A,B,Avg\n0,1,1,1\n500,0.9,0.8,0.85\n", {"layout": "by-unit"}, 4),
        ("Sample,0 h (%),500 h,900 h\nA,100,97,95\nB,100,98,96\n", {"layout": "by-time"}, 6),
    ],
)
def test_a_lab_table_holds_the_units_that_it_should(text, settings, units, tmp_path):
    (tmp_path / "table.csv").write_text(text, encoding="utf-8")
    data = alt.read(tmp_path / "table.csv", **settings)
    assert (data.units, data.warnings) == (units, ())
    assert "all_failed" not in settings or data.to_frame().time.max() < 50


@pytest.mark.parametrize("header", ["0 h (lm),500 h,900 h", "0 h (lm),500 h (%),900 h (%)"])
def test_lumens_beside_percentages_are_refused(header, tmp_path):
    (tmp_path / "flux.csv").write_text(f"Sample,{header}\nA,139,97,95\nB,135,98,96\n")
    with pytest.raises(alt.InputError, match=r"0 h \(lm\).*another unit"):
        alt.read(tmp_path / "flux.csv", layout="by-time")


def test_a_column_of_mixed_units_of_time_is_refused():
    with pytest.raises(alt.InputError, match="every time in one unit"):
        alt.read({"time": [20, 30], "time unit": ["hours", "days"]}, all_failed=True)


def test_sodium_is_a_mode_and_na_is_none():
    data = table([1, 2, 3, 4], [True] * 4, mode=["Na", "K", "NA", "Na"])
    assert alt.fit(alt.Model(alt.Exponential(), modes=True), data).parameters == pytest.approx(
        {"K.intercept": np.log(10 / (4 / 3)), "Na.intercept": np.log(10 / (8 / 3))}
    )


def test_picking_readings_gets_advice_for_readings():
    frame = readings([0] * 2)
    assert alt.read(frame, where="time>0").warnings == ()
    assert "picks readings by their value" in alt.read(frame, where="value<3").warnings[0]
