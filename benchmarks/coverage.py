"""Tail errors of the interval methods in small tests: python -m benchmarks.coverage [TABLE]..."""

import itertools
import sys
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
from scipy import stats

import jaxalt as alt
from benchmarks.workloads import C, Workload, lights, lots, ovens, print_table, ramps, two_modes
from jaxalt.engine.execution.devices import host
from jaxalt.fitting.intervals.methods import intervals
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.many import estimation_of_many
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
LOAD, BASE = [alt.Power("load")], {"intercept": 2.0, "load": 1.5, "shape": 2.0}


def loads(truth: dict[str, float], units: int, entry: float = 0.0, **options: Any) -> Workload:
    plan = alt.Plan(alt.Group(units, {"load": s}, alt.TypeI(4), entry=entry / s) for s in (1.5, 2.0, 3.0))
    return Workload(alt.Model(alt.Weibull(), LOAD, **options), BASE | truth, plan, alt.Quantile(0.1, {"load": 1}))


WIDER = {
    "a shape that changes": loads({"shape.load": 0.4}, 10, shape_relations=LOAD),
    "a quadratic term": loads({"load^2": 0.3}, 10, quadratic="load"),
    "a defective share": loads({"defective": 0.6}, 20, defective=True),
    "late entry": loads({}, 8, entry=3.0),
    "proportional hazards, step": loads({"intercept": 4.0, "load": 3.0}, 1, acts_on="hazard")._replace(
        plan=alt.Plan([alt.Group(25, step("load", 2.5, 1.5, 3), alt.TypeI(3.5))])
    ),
    "two modes, a fifth masked": two_modes(15, masked=0.2),
    "eight random batches": lots(16, 8),
    "degradation, destructive": lights(8, repeated=False),
    "degradation, 12 units read again": lights(4, repeated=True),
}
PEAKLESS = {
    "a cool and a hot oven": C._replace(
        plan=alt.Plan(alt.Group(12, {"temp_c": t}, alt.TypeI(1000)) for t in (70, 120))
    ),
    "a short test": ovens(8, alt.TypeI(500)),
    "lognormal, Type-I": DESIGNS["lognormal, Type-I"],
    "Nadarajah-Haghighi step": DESIGNS["Nadarajah-Haghighi step (Mohie El-Din)"],
}


def errors(lower: np.ndarray, upper: np.ndarray, truth: float | np.ndarray) -> str:
    return f"{100 * (lower > truth).mean():.1f} / {100 * (upper < truth).mean():.1f}"


@host
def tails(name: str, design: Workload, methods: Sequence[str]) -> list[str]:
    """The methods share one set of resamples, and only B10 is profiled, which the public interface cannot ask for."""
    fits = alt.fit_many(design.model, data := design.simulate(REPLICATES))
    estimation, found = estimation_of_many(fits), fits.has_estimate
    results = intervals(
        estimation, estimation.targets([design.b10]), list(map(Request, methods)), Resampling(RESAMPLES)
    )
    truth = scenario_of(design.cell()).truths()[-1]
    entries = [errors(ends.lower[found], ends.upper[found], truth) for ends in results]
    unfinished = max(int((np.isnan(ends.lower) | np.isnan(ends.upper))[found].sum()) for ends in results)
    return [name, f"{np.mean(data.failures):.0f}", f"{1 - found.mean():.1%}", *entries, str(unfinished)]


def method_table(designs: Mapping[str, Workload], methods: Sequence[str]) -> None:
    header = ["design", "failures", "no estimate", *(f"`{method}`" for method in methods), "no interval"]
    print_table(header, (tails(name, design, methods) for name, design in designs.items()))


def with_every_test(name: str, design: Workload) -> list[str]:
    fits = alt.fit_many(design.model, design.simulate(REPLICATES))
    found, truth = fits.has_estimate, scenario_of(design.cell()).truths()[-1]
    bounds, adjusted = fits.bounds(design.b10), fits.interval(design.b10, "adjusted")
    mixed = (np.where(found, getattr(adjusted, end), getattr(bounds, end)) for end in ("lower", "upper"))
    figures = [errors(bounds.lower, bounds.upper, truth), errors(next(mixed), next(mixed), truth)]
    return [name, f"{1 - found.mean():.1%}", *figures, str(np.isnan(bounds.lower + bounds.upper).sum())]


def predictions(method: str) -> list[str]:
    """On workload C. Given each test's data, the chance of an error is known, and is averaged over 1,000 tests."""
    fits, use, horizon = alt.fit_many(C.model, C.simulate(1000)), {"temp_c": 40}, 600
    life, counts = fits.predict(alt.NextLife(use), method), []

    def law(temp_c: Any) -> Any:
        scale = np.exp(C.truth["intercept"] + C.truth["temp_c"] * 11604.518 / (temp_c + 273.15))
        return stats.weibull_min(C.truth["shape"], scale=scale)

    for fit in (each for each in fits if each.has_estimate):
        found = fit.predict(alt.FailuresWithin(horizon, fit.data), method)
        running, chances = fit.data.to_frame().query("status == 'censored'"), np.ones(1)
        own = law(running.temp_c.to_numpy())
        for chance in np.repeat(1 - own.sf(running.time + horizon) / own.sf(running.time), running["count"]):
            chances = np.convolve(chances, [1 - chance, chance])
        counts.append([chances[: int(found.lower)].sum(), chances[int(found.upper) + 1 :].sum()])
    lives = np.nanmean([law(40).cdf(life.lower), law(40).sf(life.upper)], axis=1)
    return [f"`{method}`", *(f"{100 * low:.1f} / {100 * high:.1f}" for low, high in (lives, np.mean(counts, axis=0)))]


TABLES: dict[str, Callable[[], None]] = {
    "methods": lambda: method_table(DESIGNS, METHODS),
    "wider": lambda: method_table(WIDER, METHODS[:3]),
    "bounds": lambda: print_table(
        ["design", "no estimate", "`bounds`", "`adjusted`, else `bounds`", "no interval"],
        itertools.starmap(with_every_test, PEAKLESS.items()),
    ),
    "prediction": lambda: print_table(
        ["method", "a next unit's life", "failures among the survivors"], map(predictions, METHODS[:3])
    ),
}

if __name__ == "__main__":
    for table in sys.argv[1:] or TABLES:
        TABLES[table]()
