"""The user's own code, named in a plan file."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import jaxalt as alt

CODE = """
import jax.numpy as jnp
import jaxalt as alt

RATE = alt.CustomModel(lambda time, stress, p: -p["rate"] * time, {"rate": 1.0}, positive=["rate"])

def draw(generator):
    return {"time": generator.exponential(0.5, 10), "status": ["failed"] * 10}

def unbiased(fits):
    return {"rate": 0.9 * fits.estimate("rate")}

def wide(fits, quantity):
    return 0 * fits.estimate(quantity), 100 * fits.estimate(quantity)

def likelihood(law, rows):
    return (rows.failed * jnp.log(law.density(rows.time))).sum()

def broken(generator):
    return 1 / 0
"""
FILE = 'model = "mine.py:RATE"\ntruth = { rate = 2.0 }\nreplicates = 8\ndata = "mine.py:draw"\n'
WITH_GROUPS = FILE.replace('data = "mine.py:draw"', "groups = [{ n = 10 }]")


def test_a_simulator_an_estimator_an_interval_and_a_model(run):
    Path("mine.py").write_text(CODE)
    methods = 'estimators = ["mine.py:unbiased", { objective = "mine.py:likelihood" }]\n'
    Path("plan.toml").write_text(FILE + methods + 'intervals = [{ method = "mine.py:wide", name = "mine" }]\n')
    (rate,) = json.loads(run("study plan.toml --out results --json").stdout)["cells"][0]["results"]
    run("simulate plan.toml --out drawn.csv")
    by_hand = (1 / pd.read_csv("drawn.csv").groupby("replicate").time.mean()).mean()
    means = [rate["mean"], rate["estimators"]["unbiased"]["mean"], rate["estimators"]["likelihood"]["mean"]]
    assert means == pytest.approx(by_hand * np.array([1, 0.9, 1]), rel=1e-5)
    assert rate["intervals"]["mine"]["coverage"] == 1
    assert "8 replicates were read" in run("study plan.toml --out results").stderr
    assert "no plan to evaluate" in run("plan plan.toml", 2).stderr


def test_a_plan_written_elsewhere_finds_the_model(run):
    Path("mine.py").write_text(CODE)
    Path("plan.toml").write_text(WITH_GROUPS)
    Path("other").mkdir()
    planned = json.loads(run("plan plan.toml --out other/plan.toml --json").stdout)
    assert planned["parameters"]["rate"]["linked_std_error"] == pytest.approx(10**-0.5, rel=1e-3)
    assert isinstance(alt.read_plan_file("other/plan.toml").only_cell().model, alt.CustomModel)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FILE.replace(":draw", ":broken"), "mine.py:broken: stopped with ZeroDivisionError"),
        (FILE.replace(":draw", ":drew"), 'data: mine.py: Unknown function "drew". Did you mean "draw"'),
        (FILE.replace("mine.py:draw", "lives.csv"), "names no function"),
        (FILE.replace(":RATE", ":draw"), 'Unknown CustomModel "draw"'),
        (FILE + "defective = true", "is a whole model, with its own stresses. Leave out defective"),
        (FILE + "groups = [{ n = 3 }]", "groups: has no effect"),
    ],
)
def test_faults_are_placed(text, words, tmp_path):
    (tmp_path / "mine.py").write_text(CODE)
    (tmp_path / "plan.toml").write_text(text)
    with pytest.raises(alt.InputError, match=words):
        alt.read_plan_file(tmp_path / "plan.toml")
