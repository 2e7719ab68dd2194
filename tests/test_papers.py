"""Each paper's likelihood, written out from its own density, against its named model."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxalt as alt
from experiments import epoxy, light_bulbs
from jaxalt.model.published import PAPERS
from jaxalt.support.names import PAPER_NAMES
from tests.designs import step


def mahto(t, rate, a, b, alpha):
    square = (a * rate**b * t ** (b + 1) / (b + 1)) ** 2
    density = (
        2
        * alpha
        * (a * rate**b) ** 2
        * t ** (2 * b + 1)
        / (b + 1)
        * np.exp(-square)
        * (1 - np.exp(-square)) ** (alpha - 1)
    )
    return density, 1 - (1 - np.exp(-square)) ** alpha


def mohie_el_din(t, _, sigma_1, sigma_2, gamma):
    sigma, age = np.where(t < 0.8, sigma_1, sigma_2), np.where(t < 0.8, t, t - 0.8 + 0.8 * sigma_1 / sigma_2)
    survival = np.exp(1 - (1 + sigma * age) ** gamma)
    return gamma * sigma * (1 + sigma * age) ** (gamma - 1) * survival, survival


def rahman(t, level, scale, omega, alpha):
    base = np.exp(-((omega**level * t / scale) ** 2))
    return (omega**level / scale) ** 2 * 2 * alpha * t * base * (1 - base) ** (alpha - 1), 1 - (1 - base) ** alpha


def qin(t, rate, d, c):
    hazard = np.where(t <= 1, d * rate**c * t ** (c + 1) / (c + 1), d * rate**c * (t - c / (c + 1)))
    return d * (rate * np.minimum(t, 1)) ** c * np.exp(-hazard), np.exp(-hazard)


def lone(t, _, theta, beta):
    age = np.where(t <= 0.8, t, 0.8 + beta * (t - 0.8))
    survival = np.exp(-(age**2) / (2 * theta**2))
    return np.where(t <= 0.8, 1, beta) * age / theta**2 * survival, survival


CASES = {
    "mahto": (mahto, [0.75, 0.5, 0.95], lambda k: alt.Profile([0, 9], {"voltage": [0, 9 * k]})),
    "mohie-el-din": (mohie_el_din, [0.3, 0.9, 0.6], lambda k: step(0.8, 2.25, 2.44)),
    "rahman": (rahman, [2.9, 1.5, 2.0], lambda k: alt.Profile([0], {"level": k})),
    "qin": (qin, [0.8, 1.3], lambda k: alt.Profile([0, 1], {"voltage": [0, k]})),
    "lone": (lone, [1.5, 1.2], lambda k: step(0.8, 0, 1, "accelerated")),
}


@pytest.mark.parametrize("name", PAPERS)
def test_the_named_model_has_the_papers_likelihood(name, x64):
    assert name in PAPER_NAMES
    direct, values, profile = CASES[name]
    time, group, removed = np.array([0.2, 0.7, 1.1, 0.4, 0.9, 1.6]), np.repeat([1, 2], 3), np.array([2, 0, 1, 0, 0, 3])
    data = alt.read({"time": time, "group": group, "removed": removed}, {str(k): profile(k) for k in (1, 2)})
    density, survival = direct(time, group, *values)
    found = jax.jit(alt.NamedModel(name).log_likelihood)(np.array(values), data)
    assert found == pytest.approx(np.log(density * survival**removed).sum(), rel=1e-12)


def test_the_epoxy_data_read_as_ramps():
    data = epoxy.as_ramps()
    best, bounded = alt.fit(epoxy.MODEL, data), alt.fit(epoxy.MODEL, data, bounds={"b": (0, None)})
    assert best.parameters == pytest.approx({"a": 9.2507, "b": -0.8017, "alpha": 9.2721}, rel=1e-4)
    heights = [
        alt.fit(epoxy.MODEL, data, fixed=epoxy.PRINTED).log_likelihood,
        best.log_likelihood,
        bounded.log_likelihood,
    ]
    assert (heights, bounded.status) == (pytest.approx([-52.95, -38.61, -50.48], abs=0.005), "at_bound")
    # From a Hessian by finite differences in 40-digit arithmetic.
    life = best.interval(epoxy.AT_USE[0], "wald")
    assert (life.lower, life.upper) == pytest.approx((1.3342912, 7.0270119), rel=1e-5)


def test_the_light_bulbs_likelihood_rises_to_its_limit():
    data, held = alt.example("light_bulbs"), (light_bulbs.PRINTED, {"gamma": 5.0125}, {"gamma": 1e7})
    heights = [alt.fit(light_bulbs.MODEL, data, fixed=fixed).log_likelihood for fixed in held]
    assert heights == pytest.approx([-303.71, -290.88, -290.8052], abs=0.005)


@pytest.mark.parametrize(
    "name",
    ["qin", *(pytest.param(name, marks=pytest.mark.slow) for name in ("mahto", "mohie_el_din", "rahman", "lone"))],
)
def test_a_quick_experiment_writes_its_report(name, tmp_path):
    command = [sys.executable, "-m", f"experiments.{name}", "--quick", "--out", str(tmp_path)]
    subprocess.run(command, cwd=Path(__file__).parents[1], check=True)
    report = (tmp_path / "README.md").read_text(encoding="utf-8")
    assert report.index("## The claims") < report.index("## Settings")
    assert list(tmp_path.glob("*.csv")) and (tmp_path / "summary.png").exists()
