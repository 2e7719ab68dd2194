"""The data of simulated tests, written to a file as a study of the same plan draws them."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from jaxalt.analysis.writing import require_writable, write_frames
from jaxalt.data.profile_tables import profiles_frame
from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.engine.execution.small_jobs import always_compiled
from jaxalt.options.cures import cure
from jaxalt.options.requests import SimulateRequest
from jaxalt.simulation.plans import plan_conditions
from jaxalt.stress.profiles import Profile
from jaxalt.studies.cells import scenario_of
from jaxalt.studies.chunks import data_of
from jaxalt.studies.plan_files import read_plan_file, truth_notes
from jaxalt.studies.scenarios import Scenario
from jaxalt.support import limits
from jaxalt.support.display import counted
from jaxalt.support.errors import require_count
from jaxalt.support.progress import Progress

if TYPE_CHECKING:
    import pandas as pd

_ROWS_AT_ONCE = 1 << 19


def _frame(cell: Scenario, tests: Data) -> "pd.DataFrame":
    """Units that are read only at time 0 never meet a stress, so theirs is left empty."""
    frame = tests.to_frame()
    if "value" not in frame:
        return frame
    last_reading = frame.groupby("unit")["time"].transform("max") if "unit" in frame else frame["time"]
    for column in frame.columns.intersection(cell.model.columns):
        frame[column] = frame[column].mask(last_reading == 0)
    return frame


def _frames(cell: Scenario, seed: int, replicates: int) -> "Iterator[pd.DataFrame]":
    at_once = max(_ROWS_AT_ONCE // len(cell.protocol.slots), 1)
    for start in range(0, replicates, at_once):
        numbers = np.arange(start, min(start + at_once, replicates))
        tests = data_of(cell, seed, numbers)
        if isinstance(tests, Data):
            frame = _frame(cell, tests)
            yield frame.assign(replicate=frame["replicate"] + start)
            continue
        for number, test in zip(numbers, tests, strict=True):
            frame = test.to_frame()
            frame.insert(0, "replicate", number)
            yield frame


def _profiles(cell: Scenario, seed: int) -> Mapping[str, Profile]:
    """The plan's, or those of the first test that the user's simulator makes."""
    if cell.data is None:
        return plan_conditions(cell.plan, np.zeros(1, int)).profiles
    return conditions_of(data_of(cell, seed, np.zeros(1, int))[0]).profiles


@always_compiled()
def run_simulate(request: SimulateRequest, progress: Progress) -> None:
    require_writable([request.out], [request.file.source])
    file = read_plan_file(request.file.source)
    if request.cell is None:
        chosen = file.only_cell()
    else:
        chosen = file.cells[require_count(str(cure("cell")), request.cell, most=len(file.cells)) - 1]
    cell = scenario_of(chosen)
    replicates = require_count("replicates", request.file.replicates or file.replicates or 1, most=limits.REPLICATES)
    seed = file.seed if request.file.seed is None else request.file.seed

    write_frames(_frames(cell, seed, replicates), request.out)
    size = counted(replicates, "test")
    if cell.data is None:
        size += f" of {counted(cell.plan.units, 'unit')}"
    progress.say(f"Wrote {size} to {request.out}, with seed {seed}.")
    for note in (*truth_notes(file, chosen), *cell.pilot_notes()):
        progress.say(note)

    if any(group.change for group in cell.plan.groups):
        progress.say("Each test's stress changed at its own time, which is in the column change_time.")
    elif profiles := _profiles(cell, seed):
        out = Path(request.out)
        beside = str(out.with_name(f"{out.stem}.profiles.csv"))
        write_frames([profiles_frame(profiles)], beside)
        progress.say(f"Wrote their stress profiles to {beside}.")
