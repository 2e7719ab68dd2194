"""The tests that the benchmarks simulate."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd

import jaxalt as alt


class Workload(NamedTuple):
    model: alt.Model
    truth: dict[str, float]
    plan: alt.Plan
    b10: alt.Quantile

    def simulate(self, replicates: int | None, seed: int = 1) -> alt.Data:
        return alt.simulate(self.model, self.truth, self.plan, replicates=replicates, seed=seed)

    def cell(self, **settings: Any) -> alt.Cell:
        return alt.Cell(self.model, self.truth, self.plan, [self.b10], **settings)


def ovens(units: int, censoring: alt.Scheme, lognormal: bool = False) -> Workload:
    life, shape = (alt.Lognormal(), {"sigma": 0.6}) if lognormal else (alt.Weibull(), {"shape": 2.0})
    plan = alt.Plan(alt.Group(units, {"temp_c": temperature}, censoring) for temperature in (80, 100, 120))
    truth = {"intercept": -12.0, "temp_c": 0.62} | shape
    return Workload(alt.Model(life, [alt.Arrhenius("temp_c")]), truth, plan, alt.Quantile(0.1, {"temp_c": 40}))


def ramps(sizes: Sequence[tuple[int, int]]) -> Workload:
    plan = alt.Plan(
        alt.Group(
            n, alt.Profile([0, 100], {"voltage": [0, 100 * rate]}), alt.ProgressiveII(alt.removals(n, m, "early"))
        )
        for rate, (n, m) in zip(RAMP_RATES, sizes, strict=True)
    )
    truth = {"intercept": -math.log(0.75), "voltage": 0.5, "shape": 0.95}
    return Workload(alt.Model(alt.BurrX(), [alt.Power("voltage")]), truth, plan, alt.Quantile(0.1, {"voltage": 1}))


class Chen(alt.Life):
    """A user's own life with two shapes, whose likelihood has a long, curved ridge."""

    shapes: ClassVar = {"lam": 1.0, "beta": 1.0}

    def log_survival(self, z: Any, lam: Any, beta: Any) -> Any:  # type: ignore[override]
        return -lam * jnp.expm1(jnp.exp(beta * z))


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


RAMP_RATES = (2, 4)
W, C, B = ovens(20, alt.TypeI(3000)), ovens(8, alt.TypeI(1200)), ramps([(20, 16), (30, 25)])
PRIORS_OF_B = {"intercept": "normal(0, 1)", "voltage": "normal(0.5, 0.5)", "shape": "gamma(shape=5, rate=5.263158)"}
CHEN = Workload(
    alt.Model(Chen(), [alt.LogLinear("load")]),
    {"intercept": 1.0, "load": 0.8, "lam": 0.5, "beta": 0.8},
    alt.Plan([alt.Group(40, alt.Profile([0, 1, 1], {"load": [1, 1, 2]}), alt.TypeII(30))]),
    alt.Quantile(0.1, {"load": 0}),
)
RAMP_PLAN = """
life = "weibull"
stress = { temp_c = "arrhenius" }
truth = { intercept = -12.0, temp_c = 0.62, shape = 2.0 }
use = { temp_c = 40 }
quantiles = [0.1]
groups = [
    { n = 30, profile = { time = [0, 3000], temp_c = [60, 100] }, censoring = { scheme = "type-1", time = 3000 } },
    { n = 30, profile = { time = [0, 1000], temp_c = [60, 130] }, censoring = { scheme = "type-1", time = 3000 } },
]
"""


def fleet(units: int) -> pd.DataFrame:
    """30 failures, and survivors of 30 ages."""
    failures, ages = 800 * np.random.default_rng(0).uniform(size=30) ** 0.6, 30.0 * np.arange(1, 31)
    status, count = np.repeat(["failed", "censored"], 30), np.repeat([1, units // 30], 30)
    return pd.DataFrame({"time": [*failures, *ages], "status": status, "count": count})


def two_modes(units: int, masked: float = 0.0) -> Workload:
    model = alt.Model(alt.Weibull(), [alt.Arrhenius("temp_c")], modes=["bond", "oxide"])
    truth = {"bond.intercept": -2.6, "bond.temp_c": 0.35, "bond.shape": 1.8}
    truth |= {"oxide.intercept": -19.3, "oxide.temp_c": 0.9, "oxide.shape": 2.5}
    plan = alt.Plan(alt.Group(units, {"temp_c": t}, alt.TypeI(3000), masked=masked) for t in (105, 125, 150))
    return Workload(model, truth, plan, alt.Quantile(0.1, {"temp_c": 55}))


def lots(units: int, batches: int) -> Workload:
    model = alt.Model(alt.Weibull(), [alt.Arrhenius("temp_c")], random="lot")
    plan = ovens(units, alt.TypeI(3000)).plan.in_batches("lot", batches)
    return Workload(model, W.truth | {"lot.sd": 0.4}, plan, W.b10)


def lights(units: int, repeated: bool) -> Workload:
    """At each of three temperatures, `units` are read eight times, or are shared among those times and destroyed."""
    model = alt.PathModel("power", [alt.Arrhenius("temp_c")], fails_at=70, vary=["scale"] * repeated)
    truth = {"intercept": -13.9, "temp_c": 0.55, "start": 100.0, "power": 0.6}
    truth |= {"scale.sd": 0.3, "sigma": 0.7} if repeated else {"sigma": 3.0}
    times = [0, 250, 500, 1000, 1500, 2000, 3000, 4000]
    plan = alt.Plan(alt.Group(units, {"temp_c": t}, measure=times) for t in (85, 105, 125))
    return Workload(model, truth, plan, alt.Quantile(0.1, {"temp_c": 55}))


def wide(parameters: int) -> Workload:
    """A Weibull life for each of many suppliers, with one shape."""
    suppliers = [f"s{number:02}" for number in range(parameters - 1)]
    model = alt.Model(alt.Weibull(), [alt.Categorical("supplier", suppliers)])
    truth = dict.fromkeys(model.parameter_names, 0.1) | {"shape": 2.0}
    plan = alt.Plan(alt.Group(6, {"supplier": supplier}) for supplier in suppliers)
    return Workload(model, truth, plan, alt.Quantile(0.1, {"supplier": suppliers[0]}))
