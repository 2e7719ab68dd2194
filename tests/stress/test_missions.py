"""Missions, against the closed forms of a mean rate of ageing."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.special import gamma

import jaxalt as alt
from jaxalt.data.missions import read_mission
from tests.kinds import LOAD, part

HEATS = np.array([150.0, 130.0, 100.0])
HOURS = np.array([300.0, 1500.0, 6960.0])
YEAR = alt.Mission({"temp_c": HEATS}, HOURS)
LOADS = np.array([3.0, 0.0, 2.0])
SHARES = np.array([0.1, 0.6, 0.3])
DUTY = alt.Mission({"load": LOADS}, SHARES)
FIT = "fit motorettes.csv --life weibull --stress temp_c=arrhenius"


def rates(parameters):
    return np.exp(-parameters["intercept"] - parameters["temp_c"] * 11604.518 / (HEATS + 273.15))


def test_life_under_a_mission_is_that_at_the_mean_rate(motorettes):
    shape = motorettes.parameters["shape"]
    rate = np.average(rates(motorettes.parameters), weights=HOURS)
    expected = {
        alt.Quantile(0.1, YEAR): (-np.log(0.9)) ** (1 / shape) / rate,
        alt.Reliability(0.3, YEAR): np.exp(-((0.3 * rate) ** shape)),
        alt.Hazard(5e4, YEAR): shape * rate * (5e4 * rate) ** (shape - 1),
        alt.MeanLife(YEAR): gamma(1 + 1 / shape) / rate,
        alt.AccelerationFactor({"temp_c": 150}, YEAR): rates(motorettes.parameters)[0] / rate,
    }
    for quantity, value in expected.items():
        assert motorettes.estimate(quantity) == pytest.approx(value, rel=1e-9)


def test_the_summary_shares_out_the_damage_and_gives_the_constant_stress(motorettes):
    found = motorettes.summary([alt.Quantile(0.1, YEAR)]).to_dict()
    damage = HOURS * rates(motorettes.parameters)
    shares = [entry["share_of_damage"] for entry in found["mission"]["conditions"]]
    np.testing.assert_allclose(shares, damage / damage.sum())
    constant = motorettes.estimate(alt.Quantile(0.1, found["mission"]["equivalent_stress"]))
    assert constant == pytest.approx(found["predictions"][0]["estimate"])


def test_each_mode_ages_at_its_own_mean_rate_after_its_threshold(x64):
    model = alt.Model(alt.Weibull(), LOAD, modes=["a", "b"], threshold=True)
    truth = part("a", intercept=1.0, load=1.0, shape=2.0, threshold=0.25)
    truth |= part("b", intercept=2.0, load=3.0, shape=0.7, threshold=1.5)
    first = (SHARES @ LOADS / np.e * 2.75) ** 2
    second = (SHARES @ LOADS**3 / np.e**2 * 1.5) ** 0.7
    assert alt.Reliability(3.0, DUTY).value(model, truth) == pytest.approx(np.exp(-first - second))
    assert alt.Hazard(3.0, DUTY).value(model, truth) == pytest.approx(2 * first / 2.75 + 0.7 * second / 1.5)


def test_proportional_hazards_take_the_mean_factor(x64):
    model = alt.Model(alt.Weibull(), LOAD, acts_on="hazard")
    truth = {"intercept": 1.0, "load": 2.0, "shape": 3.0}
    factor = SHARES @ LOADS**2 / np.e
    assert alt.Hazard(0.7, DUTY).value(model, truth) == pytest.approx(3 * factor * 0.7**2)
    assert alt.Quantile(0.5, DUTY).value(model, truth) == pytest.approx((np.log(2) / factor) ** (1 / 3))


def test_a_shape_that_changes_has_no_mission(x64):
    model = alt.Model(alt.Weibull(), LOAD, shape_relations=LOAD)
    with pytest.raises(alt.InputError, match="no mean rate"):
        alt.MeanLife(alt.Mission({"load": [1, 2]}, [1, 1])).value(model, np.ones(4))


@pytest.mark.parametrize(
    "text",
    [
        "temp_c,hours\n150,300\n130,1500\n100,6960\n",
        "Hours per year;TEMP_C;Use\n300,0;150;peak\n1500,0;130;driving\n6960,0;100;parked\n",
        "temp_c\tShare (%)\n150\t3.424657534%\n130\t17.123287671%\n100\t79.452054795%\n",
        "temp_c,Time (h),%\n150,300,3\n140,0,0\n130,1500,17\n100,6960,79\n",
        "start,end,temp_c\n0,300,150\n300,1800,130\n1800,8760,100\n",
    ],
)
def test_the_flag_reads_each_form_of_table(run, motorettes, text):
    run("example motorettes")
    Path("year.csv").write_text(text)
    found = json.loads(run(f"{FIT} --mission year.csv --interval wald --json").stdout)
    assert found["predictions"][0]["estimate"] == pytest.approx(motorettes.estimate(alt.Quantile(0.1, YEAR)))


@pytest.mark.parametrize(
    ("text", "flags", "words"),
    [
        ("temp_c,hours\n150,-3\n", "", "row 2"),
        ("temp_c,hours\n150,0\n", "", "0 throughout"),
        ("temp_c,x\n150,1\n", "", 'no column "hours"'),
        ("temp_c,hours,share\n150,1,0.9\n100,1,0.1\n", "", "Keep one"),
        ("time,temp_c\n0,150\n8,150\n24,30\n", "", "--use-profile"),
        ("heat,hours\n150,1\n", "", "no column for a stress"),
        ("temp_c,hours\n150,1\n-300,1\n", "", "condition 2"),
        ("temp_c,hours\n150,1\n", "--use temp_c=40", "given twice"),
        ("temp_c,hours\n150,1\n", "--repeat use", "without --repeat"),
    ],
)
def test_a_bad_mission_is_refused(run, text, flags, words):
    run("example motorettes")
    Path("year.csv").write_text(text)
    assert words in run(f"{FIT} --mission year.csv {flags}", 2).stderr


def test_a_humidity_in_percent_is_no_share():
    mission, notes, _ = read_mission({"RH (%)": [40, 80], "Hours": [3, 1], "wind": [1, 2]}, lambda name: name != "wind")
    assert "no stress of the model: wind" in notes[-1]
    assert mission == alt.Mission({"RH (%)": [40, 80]}, [3, 1])


def test_a_long_mission_is_shown_in_ranges(motorettes):
    heats = np.random.default_rng(0).uniform(60, 140, 500)
    found = motorettes.summary([alt.Quantile(0.1, alt.Mission({"temp_c": heats}, np.ones(500)))], "wald").to_dict()
    lines = found["mission"]["conditions"]
    assert len(lines) == 10 and sum(line["share_of_damage"] for line in lines) == pytest.approx(1)
    low, high = lines[-1]["stress"]["temp_c"]
    rate = np.exp(-motorettes.parameters["temp_c"] * 11604.518 / (heats + 273.15))
    assert lines[-1]["share_of_damage"] == pytest.approx(rate[heats >= low].sum() / rate.sum()) and high == heats.max()


def test_a_long_cycle_has_the_exposure_of_its_steps(motorettes):
    heats = np.random.default_rng(0).uniform(100, 150, 5000)
    cycle = alt.Profile(np.repeat(np.arange(5001.0), 2)[1:-1], {"temp_c": np.repeat(heats, 2)}, repeat=True)
    intercept, energy, shape = motorettes.parameters.values()
    by_hour = np.resize(np.exp(-intercept - energy * 11604.518 / (heats + 273.15)), 30_000).cumsum()
    found = motorettes.summary([alt.Reliability(time, cycle) for time in (3000, 27_345)], "wald").to_dict()
    estimates = [entry["estimate"] for entry in found["predictions"]]
    np.testing.assert_allclose(estimates, np.exp(-(by_hour[[2999, 27_344]] ** shape)), rtol=1e-10)


def test_a_year_of_weather_serves_as_a_mission_and_as_a_cycle(run, motorettes):
    hour = np.arange(8760)
    heat = (120 + 15 * np.sin(2 * np.pi * hour / 8760) + 8 * np.sin(2 * np.pi * hour / 24)).round(1)
    stamps = pd.date_range("2025-01-01", periods=len(hour), freq="h")
    pd.DataFrame({"timestamp": stamps, "temp_c": heat, "wind": 3.0}).to_csv("weather.csv", index=False)
    run("example motorettes")
    expected = motorettes.estimate(alt.MeanLife(alt.Mission({"temp_c": heat}, np.ones(len(hour)))))
    # Within a year, the order of the seasons moves a life of about ten years a little.
    for flags, tolerance in (("--mission", 1e-9), ("--repeat use --use-profile", 0.02)):
        result = run(f"{FIT} {flags} weather.csv --mean-life --interval wald --json")
        assert json.loads(result.stdout)["predictions"][0]["estimate"] == pytest.approx(expected, rel=tolerance)
        assert "no stress of the model: wind" in result.output


def test_a_plan_file_takes_a_mission_and_formulas(run):
    Path("year.csv").write_text("load,hours\n3,10\n0,60\n2,30\n")
    text = """
life = "exponential"
stress = { load = "power" }
truth = { intercept = 2.0, load = 1.5 }
mission = "year.csv"
quantiles = [0.5]
derive = { factor = "3^load" }
groups = [{ n = 20, stress = { load = 2 } }, { n = 20, stress = { load = 4 } }]
optimize = { quantity = "factor", vary = ["allocation"] }
"""
    Path("plan.toml").write_text(text)
    Path("inline.toml").write_text(text.replace('"year.csv"', "{ load = [3, 0, 2], share = [0.1, 0.6, 0.3] }"))
    expected = [np.log(2) * np.e**2 / (SHARES @ LOADS**1.5), 3**1.5]
    for name in ("plan", "inline"):
        found = json.loads(run(f"plan {name}.toml --replicates 20 --json").stdout)
        assert [entry["truth"] for entry in found["predictions"]] == pytest.approx(expected)
        assert found["mission"]["conditions"][1]["share_of_damage"] == 0
    assert "sd of log factor" in run("plan plan.toml --replicates 20 --optimize").stdout
    assert "factor" in run("study plan.toml --replicates 20 --out folder").stdout


def test_a_demonstration_takes_a_log_in_its_unit_of_time(run):
    Path("log.csv").write_text("date,load\n2025-01-01,1\n2025-01-02,3\n")
    line = "demonstrate --life exponential --stress load=power --fix load=1 --test load=4 --time 40 --reliability 0.9"
    for flags in ("--mission log.csv", "--use-profile log.csv --repeat use --time-unit days"):
        found = json.loads(run(f"{line} --units 1 --level 0.1 {flags} --json").stdout)
        assert found["test_time"] == pytest.approx(20)


MOTORS = "fit motorettes.csv --life weibull --stress temp_c=arrhenius --interval wald --json"


@pytest.mark.parametrize(
    ("flag", "table"),
    [
        ("--mission", "temp,hours\n266F,1\n"),
        ("--mission", "temp (K),hours\n403.15,1\n"),
        ("--use-profile", "time,temp\n0,266 °F\n10,266 °F\n"),
    ],
)
def test_a_temperature_in_another_unit_is_converted(run, flag, table):
    run("example motorettes")
    Path("m.csv").write_text(Path("motorettes.csv").read_text().replace("temp_c", "temp"))
    Path("use.csv").write_text(table, encoding="utf-8")
    found = run(f"fit m.csv --life weibull --stress temp=arrhenius:C --interval wald --json {flag} use.csv").stdout
    expected = run(f"{MOTORS} --use temp_c=130").stdout
    estimates = [json.loads(text)["predictions"][0]["estimate"] for text in (found, expected)]
    assert estimates[0] == pytest.approx(estimates[1])


def test_a_test_profile_in_another_unit_than_the_relations_is_refused():
    table = {"time": [5, 12, 14, 20], "status": ["failed"] * 4}
    data = alt.read(table, {"time": [0, 10, 10], "temp": ["200F", "200F", "250F"]})
    with pytest.raises(alt.InputError, match="its cells are in F"):
        alt.fit(alt.Model(alt.Weibull(), [alt.Arrhenius("temp", "C")]), data)


def test_a_mission_takes_cells_with_two_stresses_and_notes_shares_that_fall_short():
    mission, notes, _ = read_mission({"room": ["25C_60RH", "30C_75RH"], "share": [0.2, 0.3]}, lambda _: True)
    assert repr(mission) == "Mission({'room': [25.0, 30.0], 'room.rh': [60.0, 75.0]}, [0.2, 0.3])"
    assert any("adds up to 0.5" in note for note in notes)
