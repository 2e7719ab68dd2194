"""Tail errors of every interval method for B10 life at use, in small tests: python -m benchmarks.coverage"""

import numpy as np

import jaxalt as alt
from benchmarks.workloads import C, Workload, ovens, print_table, ramps
from jaxalt.engine.compiler import host
from jaxalt.fitting.intervals import intervals
from jaxalt.fitting.many import estimation_of_many
from jaxalt.fitting.requests import Request, Resampling
from jaxalt.studies.cells import scenario_of

REPLICATES, RESAMPLES = 4000, 399
METHODS = ["wald", "profile", "adjusted", "calibrated", "bootstrap", "bootstrap-t", "bca"]


def paper(name: str, truth: dict[str, float], groups: list[alt.Group], use: dict[str, float]) -> Workload:
    return Workload(alt.NamedModel(name), truth, alt.Plan(groups), alt.Quantile(0.1, use))


def step(column: str, time: float, before: float, after: float) -> alt.Profile:
    return alt.Profile([0, time, time], {column: [before, before, after]})


DESIGNS = {
    "C: Weibull, Type-I": C,
    "lognormal, Type-I": ovens(8, alt.TypeI(1200), lognormal=True),
    "Weibull, inspected": ovens(10, alt.TypeI(2000, inspect=[125, 250, 500, 1000, 1500])),
    "Weibull, Type-II": ovens(8, alt.TypeII(4)),
    "Burr X ramps (Mahto)": ramps([(15, 10), (20, 15)]),
    "Nadarajah-Haghighi step (Mohie El-Din)": paper(
        "mohie-el-din",
        {"sigma_1": 0.2585, "sigma_2": 0.9455, "gamma": 0.5735},
        [alt.Group(30, step("voltage", 13, 1, 2), alt.ProgressiveII(alt.removals(30, 22, "first")))],
        {"voltage": 0.8},
    ),
    "Burr X levels (Rahman)": paper(
        "rahman",
        {"lambda": 2.9, "omega": 1.5, "alpha": 2.0},
        [alt.Group(6, {"level": level}, alt.TypeI(1.5)) for level in (1, 2, 3, 4)],
        {"level": 0},
    ),
    "exponential ramp and hold (Qin)": paper(
        "qin",
        {"d": 1.0, "c": 1.0},
        [alt.Group(20, alt.Profile([0, 1], {"voltage": [0, 1]}), alt.ProgressiveII(alt.removals(20, 15, "even")))],
        {"voltage": 0.4},
    ),
    "Rayleigh partial step (Lone)": paper(
        "lone",
        {"theta": 1.5, "beta": 1.2},
        [
            alt.Group(
                20, step("accelerated", 1.5, 0, 1), alt.AdaptiveI(alt.removals(20, 12, "early"), 3, withdraw=[(1.5, 1)])
            )
        ],
        {"accelerated": 0},
    ),
}


def tails(name: str) -> list[str]:
    """The methods share one set of resamples, and only B10 is profiled, which the public interface cannot ask for."""
    design = DESIGNS[name]
    fits = alt.fit_many(design.model, design.simulate(REPLICATES))
    estimation, found = estimation_of_many(fits), fits.has_estimate
    results = intervals(
        estimation, estimation.targets([design.b10]), list(map(Request, METHODS)), Resampling(RESAMPLES)
    )
    truth, entries = scenario_of(design.cell()).truths()[-1], []
    for ends in results:
        entries.append(
            f"{100 * (ends.lower[found] > truth).mean():.1f} / {100 * (ends.upper[found] < truth).mean():.1f}"
        )
    unfinished = max(int((np.isnan(ends.lower) | np.isnan(ends.upper))[found].sum()) for ends in results)
    return [
        name,
        f"{np.mean(design.simulate(REPLICATES).failures):.0f}",
        f"{1 - found.mean():.1%}",
        *entries,
        str(unfinished),
    ]


def main() -> None:
    header = ["design", "failures", "no estimate", *(f"`{method}`" for method in METHODS), "no interval"]
    print_table(header, map(host(tails), DESIGNS))


if __name__ == "__main__":
    main()
