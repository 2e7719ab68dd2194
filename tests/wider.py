"""The models beyond a single scale, each with its survival at constant stress written out for SciPy."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from scipy import special, stats

import jaxalt as alt

LOAD = [alt.Power("load")]


class Case(NamedTuple):
    """`survival(p, time, load)`. A test runs until `end`."""

    model: alt.Model
    truth: dict
    survival: object
    end: float = 6.0
    entry: float = 0.0

    def plan(self, n):
        loads = (1.5, 2.0, 3.0)
        return alt.Plan(alt.Group(n, {"load": s}, alt.TypeI(self.end), entry=self.entry / s) for s in loads)


def weibull(time, scale, shape):
    return np.exp(-((np.maximum(time, 0) / scale) ** shape))


def scale(p, load):
    return np.exp(p["intercept"]) * load ** -p["load"]


def lindley(time, stress, p):
    theta = jnp.exp(p["a"] + p["b"] * stress["load"])
    return jnp.log1p(theta * time / (1 + theta)) - theta * time


def lindley_survival(p, time, load):
    theta = np.exp(p["a"] + p["b"] * load)
    return (1 + theta * time / (1 + theta)) * np.exp(-theta * time)


def above_limit(p, time, load):
    excess = np.maximum(load - p["load.limit"], 1e-300)
    return stats.norm.sf((np.log(time) - p["intercept"] + p["load"] * np.log(excess)) / p["sigma"])


def prentice(p, time, load):
    """In logs, since the argument underflows as lambda runs off."""
    q, a = p["lambda"], p["lambda"] ** -2
    log_x = q * np.log(time / scale(p, load)) / p["sigma"] + np.log(a)
    below = np.where(log_x < -40, np.exp(a * log_x - special.gammaln(a + 1)), special.gammainc(a, np.exp(log_x)))
    return 1 - below if q > 0 else below


BASE = {"intercept": 2.0, "load": 1.5, "shape": 2.0}
CASES = {
    "quadratic": Case(
        alt.Model(alt.Weibull(), LOAD, quadratic="load"),
        BASE | {"load^2": 0.3},
        lambda p, t, s: weibull(t, scale(p, s) * np.exp(p["load^2"] * np.log(s) ** 2), p["shape"]),
    ),
    "changing shape": Case(
        alt.Model(alt.Weibull(), LOAD, shape_relations=LOAD),
        BASE | {"shape.load": 0.4},
        lambda p, t, s: weibull(t, scale(p, s), p["shape"] * s ** -p["shape.load"]),
    ),
    "hazard": Case(
        alt.Model(alt.Weibull(), LOAD, acts_on="hazard"),
        BASE | {"intercept": 4.0, "load": 3.0},
        lambda p, t, s: np.exp(-(t ** p["shape"]) / scale(p, s)),
    ),
    "loglogistic hazard": Case(
        alt.Model(alt.Loglogistic(), LOAD, acts_on="hazard"),
        BASE | {"shape": 4.0, "time_scale": 1.0},
        lambda p, t, s: np.exp(-np.logaddexp(0, p["shape"] * np.log(t / p["time_scale"])) / scale(p, s)),
    ),
    "defective": Case(
        alt.Model(alt.Weibull(), LOAD, defective=True),
        BASE | {"defective": 0.6},
        lambda p, t, s: 1 - p["defective"] * (1 - weibull(t, scale(p, s), p["shape"])),
    ),
    "threshold": Case(
        alt.Model(alt.Weibull(), LOAD, threshold=True),
        BASE | {"threshold": 1.0},
        lambda p, t, s: weibull(t - p["threshold"], scale(p, s), p["shape"]),
    ),
    "fatigue limit": Case(
        alt.Model(alt.Lognormal(), [alt.FatigueLimit("load")]),
        {"intercept": 0.5, "load": 1.0, "sigma": 0.2, "load.limit": 1.1},
        above_limit,
    ),
    "normal": Case(
        alt.Model(alt.Normal(), LOAD),
        {"intercept": 7.0, "load": 3.0, "sigma": 0.6},
        lambda p, t, s: stats.norm.sf(t, p["intercept"] - p["load"] * np.log(s), p["sigma"]),
    ),
    "late entry": Case(alt.Model(alt.Weibull(), LOAD), BASE, lambda p, t, s: weibull(t, scale(p, s), p["shape"]), 6, 3),
    "custom": Case(alt.CustomModel(lindley, {"a": 0.0, "b": 0.0}, ["load"]), {"a": -2.0, "b": 0.7}, lindley_survival),
    "generalised gamma": Case(
        alt.Model(alt.GeneralisedGamma(), LOAD),
        {"intercept": 2.0, "load": 1.5, "sigma": 0.5, "lambda": 0.5},
        prentice,
    ),
}


@np.errstate(all="ignore")
def log_likelihood(case, p, frame):
    """Of exact and censored times. The density is a central difference."""
    time, load, count = (frame[name].to_numpy(float) for name in ("time", "load", "count"))
    step = 1e-6 * (time - p.get("threshold", 0))
    density = (case.survival(p, time - step, load) - case.survival(p, time + step, load)) / (2 * step)
    chance = np.where(frame["status"] == "failed", density * (step > 0), case.survival(p, time, load))
    seen = case.survival(p, frame["entry"].to_numpy(), load) if "entry" in frame else 1.0
    return float((count * np.log(chance / seen)).sum())
