"""Speed as a ratio to a peer in the same run: python -m benchmarks.speed

The machine's speed drifts, so jaxalt and its peer take turns, and each ratio is the median over the turns.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from pathlib import Path
from statistics import median
from typing import Any
from unittest.mock import patch

import jax
import numpy as np
import pandas as pd

import jaxalt as alt
from benchmarks import peers
from benchmarks.workloads import (
    CHEN,
    PRIORS_OF_B,
    B,
    W,
    Workload,
    lights,
    lots,
    ovens,
    print_table,
    two_modes,
)
from jaxalt.bayes.diagnostics import diagnose

TURNS = 5
Rate = Callable[[], float]
Row = list[str]


def seconds(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    work()
    return time.perf_counter() - start


def ratio_text(ratio: float) -> str:
    return f"{ratio:,.{int(ratio < 20) + int(ratio < 1)}f}"


def race(work: str, ours: Rate, peer: str, theirs: Rate, needs: str = "") -> Row:
    """jaxalt's first turn includes compiling, and is shown apart."""
    first = seconds(ours)
    if needs and not peers.installed(needs):
        return [work, f"{ours():,.0f}", f"{peer}: not installed", "", "", ""]
    again = seconds(ours)
    turns = [(ours(), theirs()) for _ in range(TURNS)]
    rates, ratios = [median(side) for side in zip(*turns, strict=True)], sorted(a / b for a, b in turns)
    ratio = f"**{ratio_text(median(ratios))}** ({ratio_text(ratios[0])} to {ratio_text(ratios[-1])})"
    return [
        work,
        f"{rates[0]:,.{int(rates[0] < 100)}f}",
        peer,
        f"{rates[1]:,.{int(rates[1] < 100)}f}",
        ratio,
        f"{max(first - again, 0):.1f}",
    ]


def rate_of(run: Callable[[], peers.Timing]) -> Rate:
    def rate() -> float:
        spent, heights = run()
        return len(heights) / spent

    return rate


def posterior_rates() -> tuple[Rate, Rate]:
    """Effective draws a second, of the parameter that has fewest."""
    batch = B.simulate(128)
    fits, likelihoods = alt.fit_many(B.model, batch[:3]), peers.burr_ramp_likelihoods(batch[:3])

    def ours() -> float:
        start = time.perf_counter()
        posteriors = alt.posterior_many(B.model, batch, PRIORS_OF_B)
        spent = time.perf_counter() - start
        return float(np.min([posteriors.marginal(name).ess for name in PRIORS_OF_B], axis=0).sum() / spent)

    def theirs() -> float:
        effective = spent = 0.0
        for fit, likelihood in zip(fits, likelihoods, strict=True):

            def density(x: np.ndarray, likelihood: Any = likelihood) -> float:
                return float(likelihood(x) - x[0] ** 2 / 2 - 2 * (x[1] - 0.5) ** 2 + 5 * x[2] - 5.263158 * np.exp(x[2]))

            *coefficients, shape = fit.parameters.values()
            scale, start = np.array([1, 1, 1 / shape]), time.perf_counter()
            path = peers.metropolis(
                density, np.array([*coefficients, np.log(shape)]), fit.covariance * np.outer(scale, scale), 10_000
            ).T
            spent += time.perf_counter() - start
            effective += diagnose(path[:, None], np.sort(path)).ess.min()
        return effective / spent

    return ours, theirs


def throughput() -> Iterator[Row]:
    many_w, many_b = W.simulate(200_000), B.simulate(20_000)
    units, likelihoods = peers.unit_rows(many_w[:1500]), peers.burr_ramp_likelihoods(many_b[:100])
    survreg, few = rate_of(lambda: peers.survreg(units, "survreg.fit")), units[units.replicate < 12]

    def fit_w() -> float:
        return 200_000 / seconds(lambda: alt.fit_many(W.model, many_w))

    yield race("`fit_many`, W", fit_w, "R `survreg.fit`", survreg, "survreg")
    yield race("`fit_many`, W", fit_w, "lifelines", rate_of(lambda: peers.lifelines(few)), "lifelines")
    yield race(
        "a whole study of W",
        lambda: 250_000 / seconds(lambda: alt.study(W.cell(), replicates=250_000)),
        "R `survreg.fit`",
        survreg,
        "survreg",
    )
    yield race(
        "`fit_many`, B",
        lambda: 20_000 / seconds(lambda: alt.fit_many(B.model, many_b)),
        "SciPy loop",
        rate_of(lambda: peers.scipy_loop(likelihoods)),
    )
    many_chen = CHEN.simulate(1000)
    yield race(
        "refits of a user's Chen life",
        lambda: 1000 / seconds(lambda: alt.fit_many(CHEN.model, many_chen)),
        "SciPy loop",
        rate_of(lambda: peers.chen_loop(many_chen[:50])),
    )
    ours, theirs = posterior_rates()
    yield race("posteriors of B, effective draws", ours, "NumPy Metropolis", theirs)


def small_jobs(label: str = "") -> Iterator[Row]:
    fresh = [alt.read(ovens(n, alt.TypeI(3000)).simulate(None, seed=n).to_frame()) for n in range(12, 28)]
    rows = pd.concat(peers.unit_rows(data).assign(replicate=index) for index, data in enumerate(fresh))
    one_by_one = rate_of(lambda: peers.surpyval(rows))
    yield race(
        f"one `fit`, each at a new row count{label}",
        lambda: len(fresh) / seconds(lambda: [alt.fit(W.model, data) for data in fresh]),
        "surpyval",
        one_by_one,
        "surpyval",
    )

    fit, b10 = alt.fit(W.model, alt.example("motorettes")), alt.Quantile(0.1, {"temp_c": 130})
    copies = pd.concat(peers.unit_rows(fit.data).assign(replicate=index) for index in range(200))
    yield race(
        f"a `calibrated` interval, 2,000 resamples{label}",
        lambda: 1 / seconds(lambda: fit.interval(b10, "calibrated", resamples=2000)),
        "200 calls of R `survreg`",
        lambda: 1 / peers.survreg(copies, "survreg")[0],
        "survreg",
    )


def compiled_small_jobs() -> Iterator[Row]:
    """A small job starts on NumPy, and a few turns may end before it is compiled."""
    with patch.dict(os.environ, JAXALT_NUMPY="off"):
        yield from small_jobs(", compiled")


def fits_of(workload: Workload, count: int) -> Rate:
    data = workload.simulate(count)
    return lambda: count / seconds(lambda: alt.fit_many(workload.model, data))


def wider_throughput() -> Iterator[Row]:
    named, masked, batched = two_modes(40), two_modes(40, 0.2), lots(40, 8)
    apart = [peers.unit_rows(named.simulate(500), mode) for mode in ("bond", "oxide")]
    yield race(
        "two modes, 120 units",
        fits_of(named, 20_000),
        "R `survreg.fit` for each",
        lambda: 500 / sum(peers.survreg(units, "survreg.fit")[0] for units in apart),
        "survreg",
    )
    for name, workload, loop, count in (
        ("the same, a fifth masked", masked, peers.masked_loop, 5000),
        ("120 units in 8 random batches", batched, peers.batch_loop, 500),
    ):
        theirs = rate_of(partial(loop, workload.simulate(20), workload.truth))
        yield race(name, fits_of(workload, count), "SciPy loop", theirs)
    with_spacings, without = W.cell(estimators=["spacings"]), W.cell()
    yield race(
        "a study of W by spacings and the MLE",
        lambda: 100_000 / seconds(lambda: alt.study(with_spacings, replicates=100_000)),
        "the same by the MLE alone",
        lambda: 100_000 / seconds(lambda: alt.study(without, replicates=100_000)),
    )
    yield from degradation()


def degradation() -> Iterator[Row]:
    destroyed, again = lights(32, repeated=False), lights(10, repeated=True)
    theirs = rate_of(partial(peers.destructive_loop, destroyed.simulate(50)))
    yield race("96 destructive readings", fits_of(destroyed, 5000), "SciPy loop", theirs)
    theirs = rate_of(partial(peers.nlme, again.simulate(20)))
    yield race("30 units read 8 times", fits_of(again, 1000), "R `nlme`", theirs, "nlme")


def agreement() -> Iterator[Row]:
    """How often each tool comes within 1e-4 of the best log-likelihood that any found."""
    batch_w, batch_b = W.simulate(100), B.simulate(500)
    units, likelihoods = peers.unit_rows(batch_w), peers.burr_ramp_likelihoods(batch_b)
    runs: dict[tuple[str, str], Callable[[], peers.Timing]] = {
        ("W", "survreg.fit"): lambda: peers.survreg(units, "survreg.fit"),
        ("W", "lifelines"): lambda: peers.lifelines(units),
        ("W", "surpyval"): lambda: peers.surpyval(units),
        ("B", "SciPy"): lambda: peers.scipy_loop(likelihoods),
    }
    for name, workload, batch in (("W", W, batch_w), ("B", B, batch_b)):
        fits = alt.fit_many(workload.model, batch)
        heights = {"jaxalt": fits.log_likelihood} | {
            tool: run()[1] for (own, tool), run in runs.items() if own == name and peers.installed(tool)
        }
        best, found = np.fmax.reduce(list(heights.values())), fits.has_estimate
        if (heights["jaxalt"] < best - 1e-6).any():
            sys.exit(f"A peer found a higher likelihood than jaxalt on workload {name}.")
        for tool, values in heights.items():
            yield [
                name,
                tool,
                f"{(values > best - 1e-4)[found].mean():.1%} of {found.sum()}",
                f"{np.nanmedian((best - values)[found]):.1e}",
            ]


def stolen_seconds() -> float:
    """Processor time that a virtual machine has lost to its neighbours, where the system tells."""
    counters = Path("/proc/stat")
    return int(counters.read_text().split()[8]) / os.sysconf("SC_CLK_TCK") if counters.exists() else float("nan")


def main() -> None:
    os.environ["JAXALT_CACHE"] = "off"
    start, stolen = time.perf_counter(), stolen_seconds()
    print(
        f"jaxalt {alt.__version__}, JAX {jax.__version__}, Python {sys.version.split()[0]}; {os.cpu_count()} cores; "
        f"devices: {jax.devices()}\n"
    )
    print_table(
        ["work", "jaxalt, a second", "peer", "peer, a second", "ratio (range)", "compiling, s"],
        chain(throughput(), small_jobs(), compiled_small_jobs(), wider_throughput()),
    )
    print_table(["workload", "tool", "reaches the best log-likelihood", "median shortfall"], agreement())
    share = (stolen_seconds() - stolen) / (time.perf_counter() - start) / (os.cpu_count() or 1)
    print(f"Other virtual machines took {share:.0%} of the cores' time.")


if __name__ == "__main__":
    main()
