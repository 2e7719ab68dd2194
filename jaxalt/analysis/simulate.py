"""The data of simulated tests, written to a file as a study of the same plan draws them."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxalt.analysis.writing import require_writable, write_frames
from jaxalt.data.profile_tables import profiles_frame
from jaxalt.engine.execution.small_jobs import always_compiled
from jaxalt.options.cures import cure
from jaxalt.options.requests import SimulateRequest
from jaxalt.simulation.plans import plan_conditions
from jaxalt.studies.cells import scenario_of
from jaxalt.studies.chunks import cell_data
from jaxalt.studies.plan_files import read_plan_file
from jaxalt.studies.scenarios import Scenario
from jaxalt.support import limits
from jaxalt.support.display import counted
from jaxalt.support.errors import require_count
from jaxalt.support.progress import Progress

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 1 << 19


def _frames(cell: Scenario, seed: int, replicates: int) -> "Iterator[pd.DataFrame]":
    at_once = max(_ROWS_AT_ONCE // len(cell.protocol.slots), 1)
    for start in range(0, replicates, at_once):
        numbers = np.arange(start, min(start + at_once, replicates))
        frame = cell_data(cell, seed, numbers).to_frame()
        yield frame.assign(replicate=frame["replicate"] + start)


@always_compiled()
def run_simulate(request: SimulateRequest, progress: Progress) -> None:
    require_writable([request.out], [request.file.source])
    file = read_plan_file(request.file.source)
    if request.cell is None:
        cell = scenario_of(file.only_cell())
    else:
        cell = scenario_of(file.cells[require_count(str(cure("cell")), request.cell, most=len(file.cells)) - 1])
    replicates = require_count("replicates", request.file.replicates or file.replicates or 1, most=limits.REPLICATES)
    seed = file.seed if request.file.seed is None else request.file.seed

    write_frames(_frames(cell, seed, replicates), request.out)
    size = f"{counted(replicates, 'test')} of {counted(cell.plan.units, 'unit')}"
    progress.say(f"Wrote {size} to {request.out}, with seed {seed}.")

    if any(group.change for group in cell.plan.groups):
        progress.say("Each test's stress changed at its own time, which is in the column change_time.")
    elif profiles := plan_conditions(cell.plan, np.zeros(1, int)).profiles:
        out = Path(request.out)
        beside = str(out.with_name(f"{out.stem}.profiles.csv"))
        write_frames([profiles_frame(profiles)], beside)
        progress.say(f"Wrote their stress profiles to {beside}.")
