"""Time and peak memory at one size and at ten times it, each in a process of its own: python -m benchmarks.scale"""

import os
import resource
import sys
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxalt as alt
from benchmarks.workloads import B, W, lights, lots, print_table

Work = Callable[[], Any]


def rows(size: int, folder: Path) -> Work:
    generator = np.random.default_rng(0)
    temperature = generator.choice([80, 100, 120], size)
    life = np.exp(-12 + 0.62 * 11604.518 / (temperature + 273.15)) * generator.weibull(2, size)
    table = {
        "time": np.minimum(life, 3000),
        "status": np.where(life < 3000, "failed", "censored"),
        "temp_c": temperature,
    }
    pd.DataFrame(table).to_csv(folder / "rows.csv", index=False)
    return lambda: alt.fit(W.model, alt.read(folder / "rows.csv")).interval(W.b10)


def knots(size: int, folder: Path) -> Work:
    times, cycle = np.linspace(0, 3000, size), np.arange(size) % 2
    groups = (alt.Group(50, alt.Profile(times, {"temp_c": low + 20 * cycle}), alt.TypeI(3000)) for low in (75, 100))
    data = alt.simulate(W.model, W.truth, alt.Plan(groups))
    return lambda: alt.fit(W.model, data).interval(W.b10)


def batches(size: int, folder: Path) -> Work:
    generator, workload = np.random.default_rng(0), lots(8, 2)
    lot, temperature = np.repeat(np.arange(size), 6), np.tile([80, 100, 120], 2 * size)
    scale = np.exp(-12 + 0.62 * 11604.518 / (temperature + 273.15) + generator.normal(0, 0.4, size)[lot])
    data = alt.read(
        {"time": scale * generator.weibull(2, 6 * size), "temp_c": temperature, "lot": lot}, all_failed=True
    )
    return lambda: alt.fit(workload.model, data)


def readings(size: int, folder: Path) -> Work:
    workload = lights(size // 24, repeated=True)
    workload.simulate(None).to_frame().to_csv(folder / "readings.csv", index=False)
    return lambda: alt.fit(workload.model, alt.read(folder / "readings.csv"))


def replicates(size: int, folder: Path) -> Work:
    return lambda: alt.study(W.cell(), replicates=size)


def posteriors(size: int, folder: Path) -> Work:
    batch = B.simulate(size)
    return lambda: alt.posterior_many(B.model, batch)


def measure(prepare: Callable[[int, Path], Work], size: int, warm_up: int) -> tuple[float, float]:
    """Seconds, after a run at the `warm_up` size has compiled everything; and the process's peak in MB."""
    with tempfile.TemporaryDirectory() as folder:
        prepare(warm_up, Path(folder))()
        work, start = prepare(size, Path(folder)), time.perf_counter()
        work()
        spent = time.perf_counter() - start
    return spent, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (1e6 if sys.platform == "darwin" else 1e3)


def main() -> None:
    cases = (
        ("rows: read a CSV file, fit, profile interval", rows, 100_000, None),
        ("knots of a temperature cycle: fit, profile interval", knots, 1000, None),
        ("random batches of 6 units: fit", batches, 1000, None),
        ("readings, 8 to a unit: read a CSV file, fit", readings, 100_000, None),
        ("replicates of a study of W", replicates, 1_000_000, 50_000),
        ("posteriors of B", posteriors, 100, 32),
    )
    # The smaller sizes would run on NumPy, which would hide the growth.
    os.environ["JAXALT_NUMPY"] = "off"
    table = []
    with ProcessPoolExecutor(1, get_context("spawn"), max_tasks_per_child=1) as pool:
        for name, prepare, size, warm_up in cases:
            small, large = (pool.submit(measure, prepare, each, warm_up or each).result() for each in (size, 10 * size))
            table.append(
                [
                    name,
                    f"{size:,} → {10 * size:,}",
                    f"{small[0]:.2f} → {large[0]:.2f}",
                    f"{large[0] / small[0]:.1f}",
                    f"{small[1]:,.0f} → {large[1]:,.0f}",
                ]
            )
    print_table(["what grows", "size", "seconds", "growth", "peak memory, MB"], table)


if __name__ == "__main__":
    main()
