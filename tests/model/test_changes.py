"""Limits that count from each unit's start, and the kinetic path."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import jaxalt as alt
from tests.kinds import LOAD

TIMES = np.array([0.0, 1, 2, 4, 8])
MEDIAN = alt.Quantile(0.5, {"load": 1.0})


def drifting(sign=1):
    generator = np.random.default_rng(2)
    rows = []
    for unit, load in enumerate(np.repeat([1.5, 3.0], 6)):
        drift = sign * 0.1 * load**1.5 * TIMES * generator.lognormal(0, 0.2) + generator.normal(0, 0.05, 5) * (
            TIMES > 0
        )
        values = generator.choice([100, 4700]) * (1 + drift / 100)
        rows += [{"unit": f"R{unit}", "load": load, "time": t, "value": v} for t, v in zip(TIMES, values, strict=True)]
    return pd.DataFrame(rows)


def by_hand(frame, change):
    start = frame.groupby("unit").value.transform("first")
    return alt.read(frame.assign(value=change(frame.value, start))[frame.time > 0])


@pytest.mark.parametrize(
    ("path", "options", "sign", "change", "limit", "start"),
    [
        ("power", {"fails_after": "+5%"}, 1, lambda value, start: 100 * (value / start - 1), 5, 0),
        ("power", {"fails_after": 250}, 1, lambda value, start: value - start, 250, 0),
        ("kinetic", {"fails_after": "-5 %"}, -1, lambda value, start: 100 * value / start, 95, 100),
        (
            "power",
            {"fails_after": "-5%", "transform": "log"},
            -1,
            lambda value, start: 100 * value / start,
            95,
            np.log(100),
        ),
    ],
    ids=["percent", "absolute", "kinetic", "log"],
)
def test_it_is_the_fit_of_the_changes_with_the_start_held(path, options, sign, change, limit, start):
    frame = drifting(sign)
    result = alt.fit(alt.PathModel(path, LOAD, vary="scale", **options), alt.read(frame.sample(frac=1, random_state=0)))
    plain = alt.PathModel(path, LOAD, vary="scale", fails_at=limit, transform=options.get("transform"))
    expected = alt.fit(plain, by_hand(frame, change), fixed={"start": start})
    assert result.log_likelihood == pytest.approx(expected.log_likelihood, abs=1e-6)
    assert result.estimate(MEDIAN) == pytest.approx(expected.estimate(MEDIAN), rel=1e-6)


def test_a_saved_fit_of_changes_opens_and_answers_for_a_unit(tmp_path):
    data = alt.read(drifting())
    result = alt.fit(alt.PathModel("power", LOAD, vary="scale", fails_after="+5%"), data)
    result.save(tmp_path / "fit.json")
    loaded = alt.load(tmp_path / "fit.json")
    left = alt.RemainingLife("R0", data, p=0.5)
    assert loaded.estimate(left) == result.estimate(left) == pytest.approx(5 / (0.1 * 1.5**1.5) - 8, rel=0.5)
    assert alt.fit(loaded.model, loaded.data).log_likelihood == pytest.approx(result.log_likelihood)


def test_units_read_once_count_from_the_mean_start(run):
    frame = drifting().assign(value=lambda table: table.value / table.groupby("unit").value.transform("first") * 50)
    frame.drop(columns="unit").to_csv("once.csv", index=False)
    found = json.loads(run("fit once.csv --path power --stress load=power --fails-after=+5% --json").stdout)
    assert any("48 units read only once" in warning and "50" in warning for warning in found["warnings"])
    assert found["data"]["units"] == 48 and "start" not in found["parameters"]


@pytest.mark.parametrize(
    ("spoil", "flags", "words"),
    [
        (lambda frame: frame.assign(value=frame.value.where(frame.index != 5, 0)), "=+5%", "row 7: the start is 0"),
        (lambda frame: frame.drop(index=0), "=+5%", "not at the start"),
        (lambda frame: frame[frame.time > 0], "=+5%", "no reading at time 0"),
        (lambda frame: frame, "=-5%", "away from --fails-after"),
        (lambda frame: frame, "=much", "such as +5%"),
        (lambda frame: frame, "=+5% --fails-at 3", "not both"),
        (lambda frame: frame, "=+5 --transform log", "only transform"),
    ],
)
def test_a_change_that_has_no_meaning_is_refused(run, spoil, flags, words):
    spoil(drifting()).to_csv("ohms.csv", index=False)
    assert words in run(f"fit ohms.csv --path power --vary scale --stress load=power --fails-after{flags}", 2).stderr


def remaining(exposure, order):
    if order == 1:
        return np.exp(-exposure)
    return np.maximum(1 + (order - 1) * exposure, 0) ** (1 / (1 - order))


@pytest.mark.parametrize("order", [0, 0.5, 1, 1 + 1e-6, 3])
def test_the_kinetic_path_is_the_reaction_of_that_order(order, x64):
    model = alt.PathModel("kinetic", fails_at=60)
    truth = {"intercept": 0.0, "start": 80.0, "order": order, "sigma": 1.0}
    for time in (0.3, 5.0):
        assert alt.MeanReading(time).value(model, truth) == pytest.approx(80 * remaining(time, order), abs=1e-7)
    median = optimize.brentq(lambda time: 80 * remaining(time, order) - 60, 0, 1, xtol=1e-14)
    assert alt.Quantile(0.5).value(model, truth) == pytest.approx(median)
