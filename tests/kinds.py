"""Every kind of model, and wrappers inside modes and mixtures, each at mild parameters and at extreme ones."""

from typing import ClassVar, NamedTuple

import jax.numpy as jnp
import pytest

import jaxalt as alt
from jaxalt.model.model import stress_columns
from tests.wider import BASE, CASES, LOAD

CONSTANT = {"load": 2.0}
STEP = alt.Profile([0, 1.5, 1.5], {"load": [1.5, 1.5, 3.0]})
RAMP = alt.Profile([0, 2, 2, 4], {"load": [1.0, 2.5, 1.5, 3.0]})
CYCLE = alt.Profile([0, 0.1, 0.1, 0.25, 0.4], {"load": [3.0, 3.0, 1.0, 1.0, 2.0]}, repeat=True)
MISSION = alt.Mission({"load": [3.0, 1.0, 2.0]}, [1, 6, 3])
WEAR = {"intercept": 1.0, "load": 1.5, "start": 20.0, "power": 0.7, "sigma": 0.3}
STEPS = {key: value for key, value in WEAR.items() if key != "start"}
LIMITED = [alt.FatigueLimit("load")]


class Kumaraswamy(alt.Life):
    """A law on (0, 1), written as a paper prints it."""

    shapes: ClassVar = {"a": 2.0, "b": 2.0}

    def log_survival(self, z, a, b):
        return b * jnp.log1p(-jnp.exp(a * z))


class Kind(NamedTuple):
    """`extreme` changes some of the `truth`. The law is checked `at` a stress."""

    model: alt.Model
    truth: dict
    extreme: dict
    at: object = STEP

    def plan(self, n=40):
        loads = (1.5, 2.0, 2.4, 3.0)
        if isinstance(self.model, alt.PathModel):
            size = n if "lot.sd" in self.truth or not (self.model.vary or self.model.process) else n // 5
            times = [0, 1, 2, 4, 8] if "start" in self.truth or self.model.process else [1, 2, 4, 8]
            plan = alt.Plan(alt.Group(size, {"load": s}, measure=times) for s in loads)
        elif "area" in stress_columns(self.model):
            areas = (10.0, 1000.0, 1000.0, 10.0)
            plan = alt.Plan(
                alt.Group(n, {"load": s, "area": a}, alt.TypeI(8)) for s, a in zip(loads, areas, strict=True)
            )
        else:
            plan = alt.Plan(alt.Group(n, {"load": s}, alt.TypeI(8)) for s in loads)
        return plan.in_batches("lot", 8) if "lot.sd" in self.truth else plan

    def use(self, load):
        return {"load": load, "area": 400.0} if "area" in stress_columns(self.model) else {"load": load}


def part(name, base=BASE, **changes):
    return {f"{name}.{key}": value for key, value in (base | changes).items()}


def wider(name, extreme, at=STEP):
    return Kind(CASES[name].model, CASES[name].truth, extreme, at)


def weibull(relations=LOAD, **options):
    return alt.Model(alt.Weibull(), relations, **options)


def path(name="power", **options):
    return alt.PathModel(name, LOAD, **{"fails_at": 15} | options)


TWO_MODES = part("a", load=1.0) | part("b", shape=4.0)
BASE_OF_TWO = {key: value for key, value in BASE.items() if key != "intercept"}
TWO_POPULATIONS = part("early", intercept=0.0) | part("late", shape=5.0) | {"early.share": 0.4}
TWO_EFFECTS = WEAR | {"scale.sd": 0.3, "start.sd": 0.5, "scale:start.correlation": 0.2}
SATURATING = {"intercept": 2.0, "load": 1.5, "start": 20.0, "span": 9.0, "sigma": 0.2}
THREE_EFFECTS = SATURATING | {"scale.sd": 0.3, "start.sd": 0.4, "span.sd": 0.1}
THREE_EFFECTS |= {f"{pair}.correlation": 0.1 for pair in ("scale:start", "scale:span", "start:span")}

KINDS = {
    "plain": Kind(weibull(), BASE, {"shape": 40.0}, RAMP),
    "plain, in cycles": Kind(weibull(), BASE, {"intercept": 5.5, "shape": 0.6}, CYCLE),
    "quadratic": wider("quadratic", {"load^2": -3.0, "shape": 0.3}, RAMP),
    "changing shape": wider("changing shape", {"shape.load": -2.0}),
    "hazard": wider("hazard", {"load": 9.0, "shape": 0.4}, RAMP),
    "loglogistic hazard": wider("loglogistic hazard", {"shape": 25.0}),
    "hazard on (0, 1)": Kind(
        alt.Model(Kumaraswamy(), LOAD, acts_on="hazard"),
        {"intercept": 0.0, "load": 1.0, "a": 2.0, "b": 1.5, "time_scale": 0.5},
        {"time_scale": 300.0},
        CONSTANT,
    ),
    "defective": wider("defective", {"defective": 0.05, "shape": 12.0}),
    "threshold": wider("threshold", {"threshold": 50.0, "shape": 1.5}, CYCLE),
    "fatigue limit": wider("fatigue limit", {"load.limit": 2.9}, CYCLE),
    "normal": wider("normal", {"sigma": 0.001}, CONSTANT),
    "custom": wider("custom", {"a": -14.0}),
    "generalised gamma": wider("generalised gamma", {"lambda": -0.01, "sigma": 0.05}, CONSTANT),
    "modes": Kind(weibull(modes=["a", "b"]), TWO_MODES, {"a.shape": 0.4, "b.shape": 30.0}),
    "dependent modes": Kind(weibull(modes=["a", "b"], copula=("clayton", 2.0)), TWO_MODES, {"b.shape": 15.0}),
    "modes with thresholds": Kind(
        weibull(modes=["a", "b"], threshold=True),
        part("a", load=1.0, intercept=1.5, shape=2.5, threshold=0.8)
        | part("b", intercept=0.9, shape=3.0, threshold=1.7),
        {"b.threshold": 4.0},
    ),
    "modes with limits": Kind(
        weibull(LIMITED, modes=["a", "b"]),
        part("a", intercept=1.3, load=0.7, shape=4.0)
        | part("b", intercept=0.3, load=0.8, shape=5.0)
        | {"a.load.limit": 1.0, "b.load.limit": 1.7},
        {"b.load.limit": 2.95},
    ),
    "defective modes": Kind(
        weibull(modes=["a", "b"], defective=True),
        TWO_MODES | {"a.defective": 0.5, "b.defective": 0.6},
        {"a.defective": 0.01},
    ),
    "modes that share": Kind(
        weibull(modes=["a", "b"], share=["shape", "load"]),
        BASE_OF_TWO | {"a.intercept": 2.0, "b.intercept": 2.2},
        {"shape": 25.0},
        MISSION,
    ),
    "size": Kind(
        alt.Model(alt.Lognormal(), LOAD, size="area"),
        {"intercept": 3.0, "load": 1.5, "sigma": 0.6},
        {"sigma": 0.02},
        alt.Profile([0, 1.5, 1.5], {"load": [1.5, 1.5, 3.0], "area": 400.0}),
    ),
    "mixture": Kind(weibull(mixture=True), TWO_POPULATIONS, {"early.share": 0.02, "early.intercept": -4.0}),
    "mixture with thresholds": Kind(
        weibull(mixture=True, threshold=True),
        TWO_POPULATIONS | {"early.threshold": 0.6, "late.threshold": 5.0, "late.shape": 2.5, "late.intercept": 1.6},
        {"late.threshold": 30.0},
    ),
    "batches": Kind(weibull(random="lot"), BASE | {"lot.sd": 0.4}, {"lot.sd": 1.5, "shape": 60.0}),
    "batches of modes": Kind(
        weibull(modes=["a", "b"], random="lot"), TWO_MODES | {"lot.sd": 0.4}, {"lot.sd": 1.0, "b.shape": 40.0}, CONSTANT
    ),
    "defective batches": Kind(
        weibull(defective=True, random="lot"),
        BASE | {"defective": 0.7, "lot.sd": 0.3},
        {"lot.sd": 1.0, "shape": 50.0},
        CONSTANT,
    ),
    "destructive readings": Kind(path(), WEAR, {"sigma": 0.001, "power": 0.1}, CYCLE),
    "readings in batches": Kind(
        path("sigmoid", fails_at=10, random="lot"), WEAR | {"intercept": 2.5, "lot.sd": 0.5}, {"sigma": 0.005}
    ),
    "kinetic changes": Kind(
        alt.PathModel("kinetic", LOAD, fails_after="-30%", vary="scale"),
        {"intercept": 3.0, "load": 1.5, "order": 2.0, "scale.sd": 0.3, "sigma": 0.5},
        {"order": 0.3, "scale.sd": 0.7},
        MISSION,
    ),
    "one effect": Kind(path(vary="scale"), WEAR | {"scale.sd": 0.3}, {"scale.sd": 2.0}),
    "two effects": Kind(path(vary=["scale", "start"]), TWO_EFFECTS, {"scale.sd": 0.002}, CONSTANT),
    "three effects": Kind(
        path("saturating", vary=["scale", "start", "span"]),
        THREE_EFFECTS,
        {"scale.sd": 0.003, "start.sd": 0.01},
        CONSTANT,
    ),
    "gamma process": Kind(path(fails_at=5, process="gamma"), STEPS, {"sigma": 0.02}),
    "inverse Gaussian process": Kind(path(fails_at=5, process="inverse-gaussian"), STEPS, {"sigma": 2.0}, CONSTANT),
    "Wiener process of units": Kind(
        path(fails_at=5, process="wiener", vary="scale"),
        STEPS | {"scale.sd": 0.3},
        {"scale.sd": 1.0, "sigma": 0.01},
        CONSTANT,
    ),
}

# These cross two kinds that are each tested alone, or take long to compile.
SLOW = (
    "quadratic",
    "loglogistic hazard",
    "dependent modes",
    "defective modes",
    "modes with limits",
    "mixture with thresholds",
    "batches of modes",
    "defective batches",
    "two effects",
    "three effects",
    "inverse Gaussian process",
    "Wiener process of units",
)


def cases(names, also_slow=()):
    return [pytest.param(name, marks=pytest.mark.slow) if name in (*SLOW, *also_slow) else name for name in names]
