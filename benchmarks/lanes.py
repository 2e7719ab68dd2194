"""How busy an A100's lanes would be, from the solver's evaluation counts: python -m benchmarks.lanes

This replays the pool's rule for refilling. It says nothing of a GPU's speed.
"""

import itertools

import numpy as np

import jaxalt as alt
from benchmarks.workloads import B, C, W, print_table
from experiments import mahto
from jaxalt.engine.lanes.pool import REFILL_COST
from jaxalt.fitting.many import estimation_of_many
from jaxalt.fitting.solve.batches import accelerator_layout

_MEMORY = 60 << 30
_USUAL_REPLICATES = 1000


def _steps(evaluations: np.ndarray, width: int) -> int:
    """Those of the whole pool, to get through one block."""
    left = np.zeros(width, int)
    taken = 0
    steps = 0
    while taken < len(evaluations):
        idle = np.flatnonzero(left == 0)[: len(evaluations) - taken]
        left[idle] = evaluations[taken : taken + len(idle)]
        taken += len(idle)
        idle_steps = 0
        while left.any() and (idle_steps < REFILL_COST * width or taken == len(evaluations)):
            left = np.maximum(left - 1, 0)
            steps += 1
            idle_steps += int((left == 0).sum())
    return steps


def _row(name: str, model: alt.Model, batches: list[alt.Data]) -> list[str]:
    estimations = [estimation_of_many(alt.fit_many(model, batch)) for batch in batches]
    evaluations = np.concatenate([estimation.solution.evaluations for estimation in estimations])
    rows = max(estimation.batch.rows.time.shape[1] for estimation in estimations)
    capacity, width = accelerator_layout(len(evaluations), rows, _MEMORY)
    steps = sum(_steps(evaluations[start : start + capacity], width) for start in range(0, len(evaluations), capacity))
    return [name, f"{len(evaluations):,}", f"{width:,}", f"{evaluations.sum() / (steps * width):.0%}"]


def main() -> None:
    rows = [_row(name, load.model, [load.simulate(100_000)]) for name, load in {"W": W, "C": C, "B": B}.items()]
    rows.append(_row("B, one cell alone", B.model, [B.simulate(_USUAL_REPLICATES)]))
    plans = [mahto.plan(*key) for key in itertools.product(mahto.RATES, (1, 2, 3), mahto.PATTERNS)]
    cells = [alt.simulate(mahto.MODEL, mahto.TRUTH, plan, replicates=_USUAL_REPLICATES) for plan in plans]
    rows.append(_row("Mahto's 27 cells", mahto.MODEL, cells))
    print_table(["workload", "data sets", "lanes", "lanes busy"], rows)


if __name__ == "__main__":
    main()
