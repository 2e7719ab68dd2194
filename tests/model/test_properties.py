"""What must hold for any input: invariances of each kind of model, idle wrappers, and no traceback."""

import re

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxalt as alt
from tests.designs import PLAN_FILE, SMALL, TRUTH, WEIBULL
from tests.kinds import cases
from tests.test_crossed import B10, KINDS
from tests.wider import CASES, LOAD

SEEDS = st.integers(0, 10_000)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in KINDS if name not in ("custom", "generalised gamma")])
@settings(max_examples=3)
@given(seed=SEEDS, log_unit=st.floats(-8, 8))
def test_the_time_unit_row_order_and_counts_change_nothing(name, seed, log_unit):
    model, rows = KINDS[name].model, alt.simulate(*KINDS[name][:3], seed=seed).to_frame()
    units = rows.loc[rows.index.repeat(rows["count"])].drop(columns="count").sample(frac=1, random_state=seed)
    scaled = units.assign(**{key: units[key] * np.exp(log_unit) for key in ("time", "entry") if key in units})
    plain, changed = alt.fit(model, alt.read(rows)), alt.fit(model, alt.read(scaled))
    assert changed.status == plain.status
    if plain.has_estimate:
        assert changed.estimate(B10) == pytest.approx(plain.estimate(B10) * np.exp(log_unit), rel=1e-4)


ARRHENIUS = [alt.Arrhenius("temp_c")]
PARTS = {f"{part}.{name}": value for part in ("early", "late") for name, value in TRUTH.items()}
IDLE = {
    "every unit defective": ({"defective": True}, TRUTH | {"defective": 1 - 1e-13}),
    "no threshold": ({"threshold": True}, TRUTH | {"threshold": 1e-11}),
    "a shape that stays": ({"shape_relations": ARRHENIUS}, TRUTH | {"shape.temp_c": 0.0}),
    "no curvature": ({"quadratic": "temp_c"}, TRUTH | {"temp_c^2": 0.0}),
    "like populations": ({"mixture": True}, PARTS | {"early.share": 0.3}),
    "one mode": ({"modes": ["a"]}, {f"a.{name}": value for name, value in TRUTH.items()}),
    "like batches": ({"random": "lot"}, TRUTH | {"lot.sd": 1e-7}),
}


@pytest.mark.parametrize("name", cases(IDLE, also_slow=["like batches"]))
@settings(max_examples=3)
@given(seed=SEEDS)
def test_a_wrapper_with_nothing_to_do_equals_what_it_wraps(name, seed):
    (options, truth), rows = IDLE[name], alt.simulate(WEIBULL, TRUTH, SMALL, seed=seed).to_frame()
    data = alt.read(rows.assign(lot=rows.temp_c, mode=np.where(rows.status == "failed", "a", "")))
    with jax.enable_x64(True):
        found = alt.Model(alt.Weibull(), ARRHENIUS, **options).log_likelihood(truth, data)
        assert float(found) == pytest.approx(float(WEIBULL.log_likelihood(TRUTH, data)), abs=1e-6)


TABLES = {
    None: "time,status,count,temp_c,mode\n100,failed,1,80,a\n200,censored,3,100,\n50,failed,2,120,b\n",
    "readout": "hours,units,failures\n100,20,1\n200,19,2\n",
    "lots": "hours,units,failures,temp_c\n100,20,1,80\n200,19,2,90\n",
    "wide=temp_c": "80,100\n10,5\n20+,7\n",
    "readings": "unit,time,value,temp_c\nA,0,20,80\nA,1,<19,80\nB,0,21,90\n",
    "by-unit": "time,A,B\n0,20,21\n1,19,>18\n",
    "by-time": "unit,temp_c,0,500 h\nA,80,20,19\nB,90,21,\n",
}
CELLS = ["", " ", "-1", "0", "1e999", "nan", "abc", '"', ",", "\n", ">", "<5", "#N/A", "1,5", "2024-01-02", "time", "é"]


def damaged(data, text, pattern, replacements):
    """With up to three of the pattern's matches replaced."""
    for _ in range(data.draw(st.integers(1, 3))):
        found = data.draw(st.sampled_from(list(re.finditer(pattern, text))))
        text = text[: found.start()] + data.draw(st.sampled_from(replacements)) + text[found.end() :]
    return text


@settings(max_examples=600)
@given(data=st.data(), layout=st.sampled_from(list(TABLES)))
def test_a_malformed_table_is_read_or_refused(tmp_path_factory, data, layout):
    path = tmp_path_factory.getbasetemp() / "malformed.csv"
    path.write_text(damaged(data, TABLES[layout], r"[^,\n]+|\n", CELLS), "utf-8")
    try:
        assert alt.read(path, layout=layout).to_frame()["count"].min() > 0
    except alt.InputError as error:
        assert "malformed.csv" in str(error)


PLANS = [
    PLAN_FILE,
    """
life = "weibull"
modes = ["a", "b"]
random = "lot"
batches = 2
truth = { a = { intercept = 8.0, shape = 1.8 }, b = { intercept = 7.5, shape = 2.5 }, lot.sd = 0.3 }
groups = [{ n = 6, masked = 0.2, censoring = { scheme = "type-1", time = 3000 } }]
""",
    """
life = "weibull"
truth = { intercept = 8.0, shape = 1.8 }
estimators = ["spacings", "divergence=0.5"]
tests = [{ method = "wald", null = { shape = 1.0 } }]
outliers = { share = 0.1, truth = { intercept = 7.0 } }
[[groups]]
n = 9
together = 2
[groups.censoring]
scheme = "general"
removals = { failures = 6, binomial = 0.3 }
stop = { later = [{ failure = 3 }, { time = 5 }] }
""",
    """
path = "power"
fails_at = 70
vary = ["scale"]
stress = { load = "power" }
truth = { intercept = 1.0, load = 0.5, start = 100, power = 0.6, scale.sd = 0.3, sigma = 0.7 }
use = { load = 1 }
times = [5]
groups = [{ n = 4, stress = { load = 2 }, measure = [0, 1, 2], readable = [0, 99] }]
""",
]
VALUES = ["0", "-1", "1e400", "nan", "inf", "0.5", "true", '""', '"x"', "[]", "[1]", "[[1]]", "{}", "{ x = 1 }", ""]


@settings(max_examples=600)
@given(data=st.data(), text=st.sampled_from(PLANS))
def test_a_malformed_plan_file_is_read_or_refused(tmp_path_factory, data, text):
    path = tmp_path_factory.getbasetemp() / "malformed.toml"
    path.write_text(damaged(data, text, r'"[^"]*"|-?\d[\d.]*|\[[^\[\]]*\]|\{[^{}]*\}', VALUES))
    try:
        assert alt.read_plan_file(path).cells
    except alt.InputError as error:
        assert "malformed.toml" in str(error)


@pytest.mark.parametrize("text", PLANS, ids=["plain", "modes", "methods", "readings"])
def test_the_plans_are_sound_before_they_are_damaged(tmp_path, text):
    (tmp_path / "plan.toml").write_text(text)
    assert len(alt.read_plan_file(tmp_path / "plan.toml").cells) == 1


@pytest.mark.parametrize(
    ("name", "option"),
    [
        ("changing shape", {"shape_relations": LOAD}),
        ("loglogistic hazard", {"acts_on": "hazard"}),
        ("defective", {"defective": True}),
        ("threshold", {"threshold": True}),
        ("fatigue limit", {}),
    ],
)
def test_batches_that_do_not_differ_equal_the_model_inside(name, option):
    model, truth = CASES[name][:2]
    frame = alt.simulate(model, truth, CASES[name].plan(20), seed=1).to_frame()
    data = alt.read(frame.assign(lot=np.arange(len(frame)) % 4))
    batched = alt.fit(
        alt.Model(model.life, model.relations, random="lot", **option), data, fixed=truth | {"lot.sd": 1e-4}
    )
    assert batched.log_likelihood == pytest.approx(alt.fit(model, data, fixed=truth).log_likelihood, abs=1e-3)
