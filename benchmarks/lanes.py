"""How busy an accelerator's lanes would be, from the solver's evaluation counts: python -m benchmarks.lanes

This replays the driver's rule for refilling. It says nothing of a GPU's speed.
"""

import numpy as np

import jaxalt as alt
from benchmarks.workloads import B, C, W, print_table
from jaxalt.engine.lanes.pool import REFILL_COST
from jaxalt.fitting.many import estimation_of_many
from jaxalt.fitting.solve.batches import accelerator_layout


def busy_share(evaluations: np.ndarray, width: int) -> float:
    """The share of the lanes' steps that advance a fit."""
    left, queued, steps = np.zeros(width, int), 0, 0
    while queued < len(evaluations) or left.any():
        idle = np.flatnonzero(left == 0)[: len(evaluations) - queued]
        left[idle], queued, wasted = evaluations[queued : queued + len(idle)], queued + len(idle), 0
        while left.any() and (wasted < REFILL_COST * width or queued == len(evaluations)):
            left, steps = np.maximum(left - 1, 0), steps + 1
            wasted += int((left == 0).sum())
    return float(evaluations.sum() / (steps * width))


def main() -> None:
    rows = []
    for name, workload in (("W", W), ("C", C), ("B", B)):
        estimation = estimation_of_many(alt.fit_many(workload.model, workload.simulate(40_000)))
        batch = estimation.batch
        capacity, width = accelerator_layout(10**6, batch.rows.time.shape[1], 8 << 30)
        counts = np.random.default_rng(0).choice(estimation.solution.evaluations, capacity)
        rows.append([name, f"{width:,}", f"{capacity:,}", f"{busy_share(counts, width):.0%}"])
    print_table(["workload", "lanes", "data sets in a block", "lanes busy"], rows)


if __name__ == "__main__":
    main()
