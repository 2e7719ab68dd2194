"""Formulas in the parameters, and the thermal index with its halving interval."""

import json
import math

import jax.numpy as jnp
import numpy as np
import pytest

import jaxalt as alt

FIT = "fit motorettes.csv --life weibull --stress temp_c=arrhenius"


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("1 - 2 - shape / 2 / 4", lambda shape: -1 - shape / 8),
        ("-shape^2", lambda shape: -(shape**2)),
        ("2^-shape^.5", lambda shape: 2 ** -(shape**0.5)),
        ("(1 - `shape`)**3 * 1e-2", lambda shape: (1 - shape) ** 3 / 100),
        ("sqrt(LOG(Shape)) + exp(-shape)", lambda shape: math.sqrt(math.log(shape)) + math.exp(-shape)),
    ],
)
def test_a_formula_follows_the_rules_of_arithmetic(motorettes, formula, expected):
    assert motorettes.estimate(alt.Derived("x", formula)) == pytest.approx(expected(motorettes.parameters["shape"]))


@pytest.mark.parametrize("method", ["wald", "profile"])
def test_a_positive_formula_has_the_interval_of_the_same_function(motorettes, method):
    derived = motorettes.interval(alt.Derived("x", "exp(3 * temp_c) / shape"), method)
    function = alt.Function("x", lambda p: jnp.exp(3 * p["temp_c"]) / p["shape"], range=(0, math.inf))
    expected = motorettes.interval(function, method)
    assert (derived.lower, derived.upper) == pytest.approx((expected.lower, expected.upper))


@pytest.mark.parametrize(
    ("formula", "words"),
    [
        ("__import__('os')", 'calls "__import__"'),
        ("shape; 1", 'has ";"'),
        ("shape[0]", r'has "\["'),
        ("2 shape", 'has "shape"'),
        ("(shape", "ends too soon"),
        ("", "ends too soon"),
        ("(" * 5000 + "shape" + ")" * 5000, "nested"),
        ("-" * 5000 + "shape", "nested"),
        ("+".join(["shape"] * 5000), "more than 500"),
        ("1e999 * shape", "too large"),
        ("shap", 'Did you mean "shape"'),
        ("9^9^9^9", "names no parameter"),
        ("log(intercept)", "no value at the estimate"),
    ],
    ids=lambda text: text[:16],
)
def test_what_is_not_arithmetic_is_refused(motorettes, formula, words):
    with pytest.raises(alt.InputError, match=words):
        motorettes.interval(alt.Derived("x", formula), "wald")


def test_the_flag_takes_earlier_formulas(run, motorettes):
    run("example motorettes")
    found = json.loads(run(f'{FIT} --derive "sigma=1/shape" --derive "b=temp_c/sigma" --interval wald --json').stdout)
    expected = motorettes.parameters["temp_c"] * motorettes.parameters["shape"]
    assert [entry["quantity"] for entry in found["predictions"]] == ["sigma", "b"]
    assert found["predictions"][1]["estimate"] == pytest.approx(expected)


def test_life_times_have_a_thermal_index_and_a_halving_interval(run, motorettes):
    intercept, energy, shape = motorettes.parameters.values()

    def heat_for(median):
        return energy * 11604.518 / (np.log(median) - intercept - np.log(np.log(2)) / shape) - 273.15

    run("example motorettes")
    index, halving = json.loads(run(f"{FIT} --thermal-index 20000 --json").stdout)["predictions"]
    assert index["estimate"] == pytest.approx(heat_for(20000))
    assert halving["estimate"] == pytest.approx(heat_for(10000) - heat_for(20000))
    assert halving["lower"] < halving["estimate"] < halving["upper"]


def test_a_share_kept_counts_from_the_start_of_changes(x64):
    model = alt.PathModel("power", [alt.Power("load")], fails_after="-20%")
    truth = {"intercept": 0.0, "load": 2.0, "power": 1.0, "sigma": 1.0}
    assert alt.ThermalIndex(4, "load", keeps=0.64, near=1).value(model, truth) == pytest.approx(3)
    assert alt.HalvingInterval(5, "load", keeps="limit", near=1).value(model, truth) == pytest.approx(8**0.5 - 2)
