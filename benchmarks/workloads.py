"""The tests that the benchmarks simulate."""

import math
from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple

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


def print_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    for row in chain([header, ["---"] * len(header)], rows):
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


RAMP_RATES = (2, 4)
W, C, B = ovens(20, alt.TypeI(3000)), ovens(8, alt.TypeI(1200)), ramps([(20, 16), (30, 25)])
