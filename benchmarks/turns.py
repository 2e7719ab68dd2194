"""One side of `benchmarks.releases`. For each name on its input, it does that work once and prints its rate.

It uses public names alone, since it also runs on an earlier release.
"""

import resource
import sys
import time
from collections.abc import Callable
from functools import cache, partial

import numpy as np

import jaxalt as alt
from benchmarks.workloads import CHEN, PRIORS_OF_B, B, W, Workload, lights, lots, two_modes

# It does the work, and returns how much that was.
Work = Callable[[], float]
_ROWS = 1_000_000


def _fits(workload: Workload, count: int) -> Work:
    data = workload.simulate(count)
    return lambda: len(alt.fit_many(workload.model, data))


def _study(count: int) -> Work:
    return lambda: alt.study(W.cell(), replicates=count).cells[0]["replicates"]


def _profiles(count: int) -> Work:
    fits = alt.fit_many(W.model, W.simulate(count))
    return lambda: len(fits.interval(W.b10, "profile").lower)


def _effective_draws(count: int) -> Work:
    batch = B.simulate(count)

    def work() -> float:
        posteriors = alt.posterior_many(B.model, batch, PRIORS_OF_B)
        return float(np.min([posteriors.marginal(name).ess for name in PRIORS_OF_B], axis=0).sum())

    return work


def _many_rows() -> Work:
    generator = np.random.default_rng(0)
    temperature = generator.choice([80, 100, 120], _ROWS)
    life = np.exp(-12 + 0.62 * 11604.518 / (temperature + 273.15)) * generator.weibull(2, _ROWS)
    data = alt.read({"time": life, "temp_c": temperature}, all_failed=True)
    return lambda: alt.fit(W.model, data).data.units


WORK: dict[str, Callable[[], Work]] = {
    "`fit_many` on W": partial(_fits, W, 200_000),
    "`fit_many` on B": partial(_fits, B, 32_000),
    "a whole study of W": partial(_study, 200_000),
    "profile intervals of W": partial(_profiles, 60_000),
    "two modes": partial(_fits, two_modes(40), 32_000),
    "random batches": partial(_fits, lots(40, 8), 600),
    "repeated readings": partial(_fits, lights(10, repeated=True), 600),
    "refits of Chen's life": partial(_fits, CHEN, 1000),
    "effective posterior draws of B": partial(_effective_draws, 96),
    "one fit of a million rows": _many_rows,
}


def main() -> None:
    prepared = cache(lambda name: WORK[name]())
    for line in sys.stdin:
        work = prepared(line.strip())
        start = time.perf_counter()
        rate = work() / (time.perf_counter() - start)
        peak_megabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)
        print(rate, peak_megabytes, flush=True)


if __name__ == "__main__":
    main()
