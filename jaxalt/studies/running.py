"""Running a study: its chunks are read from a checkpoint or computed, and each finished cell is summarised."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from os import PathLike as OsPath
from typing import TYPE_CHECKING, Any, NamedTuple, TypeGuard

from jaxalt.engine.execution.small_jobs import always_compiled
from jaxalt.studies.cells import Cell, scenario_of
from jaxalt.studies.checkpoints import Checkpoint, began_without_retries
from jaxalt.studies.chunks import Chunk, ChunkValues, chunks_of, column_keys, why_no_estimate
from jaxalt.studies.clusters import dask_executor
from jaxalt.studies.columns import Columns
from jaxalt.studies.executors import run_locally, run_on
from jaxalt.studies.identity import cell_identity
from jaxalt.studies.metrics import cell_metrics
from jaxalt.studies.progress import Advance, progress_of
from jaxalt.studies.results import Study, has_estimates
from jaxalt.studies.scenarios import Scenario
from jaxalt.studies.staleness import verify_stored
from jaxalt.support import limits
from jaxalt.support.errors import InputError, require_count
from jaxalt.support.files import PathLike, write_text

if TYPE_CHECKING:
    from distributed import Client
    from distributed.deploy import Cluster

_DEFAULT_REPLICATES = 1000
# Of cells without any estimate, only so many are explained, since the rest mostly repeat them.
_MOST_REASONS = 5
_RESULT_FILES = {"json": "results.json", "csv": "results.csv", "markdown": "results.md", "latex": "results.tex"}


class _Design(NamedTuple):
    """What a study's results depend on; and what a plan file adds for their reader."""

    cells: list[Scenario]
    replicates: int
    seed: int
    headings: Mapping[str, str]
    notes: list[str]


def _design_of(source: Cell | Sequence[Cell] | PathLike, replicates: int | None, seed: int | None) -> _Design:
    headings = {}
    notes = []
    if isinstance(source, str | OsPath):
        from jaxalt.studies.plan_files import headings_of, read_plan_file, truth_notes

        file = read_plan_file(source)
        source = file.cells
        headings = headings_of(file)
        notes = truth_notes(file)
        if replicates is None:
            replicates = file.replicates
        if seed is None:
            seed = file.seed
    cells: list[Any] = list(source) if isinstance(source, list | tuple) else [source]
    if not all(isinstance(cell, Cell) for cell in cells) or not 0 < len(cells) <= limits.STUDY_CELLS:
        raise InputError(f"A study takes a plan file's path, a Cell, or a list of 1 to {limits.STUDY_CELLS:,} of them.")
    scenarios = [scenario_of(cell) for cell in cells]

    # A cell with a list of data sets has no more replicates than that.
    list_lengths = [len(scenario.data) for scenario in scenarios if isinstance(scenario.data, list)]
    if replicates is None:
        replicates = min(list_lengths, default=_DEFAULT_REPLICATES)
    require_count("replicates", replicates, most=min(list_lengths, default=limits.REPLICATES))
    seed = require_count("The seed", seed or 0, least=0)
    return _Design(cells=scenarios, replicates=replicates, seed=seed, headings=headings, notes=notes)


def _verify(checkpoint: Checkpoint, design: _Design) -> list[str]:
    """Checks the first stored chunk of each cell that runs the user's code, and returns any notes.

    This comes before anything is added to the folder, so that it never mixes two versions of that code.
    """
    notes = []
    damaged_before = checkpoint.damaged
    for index, (cell, size) in enumerate(zip(design.cells, checkpoint.chunk_sizes, strict=True)):
        if not cell.runs_user_code:
            continue
        for chunk in chunks_of(index, design.replicates, size):
            stored = checkpoint.read(chunk, len(column_keys(cell)))
            if stored is not None:
                notes += verify_stored(cell, design.seed, chunk, stored, checkpoint.folder)
                break
    # Damaged chunks are counted when the study comes to them.
    checkpoint.damaged = damaged_before
    return list(dict.fromkeys(notes))


class _Tally:
    """Gathers chunks in any order, and summarises each cell once it is whole.

    `columns` and `metrics` are by the cell's index. `resumed` counts the replicates that were read and not computed.
    """

    def __init__(self, design: _Design, keep: bool, advance: Advance) -> None:
        self.columns: dict[int, Columns] = {}
        self.metrics: dict[int, dict[str, Any]] = {}
        self.resumed = 0
        self._design = design
        self._keep = keep
        self._advance = advance

    def add(self, chunk: Chunk, values: ChunkValues, *, stored: bool) -> None:
        cell = self._design.cells[chunk.cell]
        if chunk.cell not in self.columns:
            self.columns[chunk.cell] = Columns(column_keys(cell), self._design.replicates)
        columns = self.columns[chunk.cell]
        columns.put(chunk.start, values)
        count = values.shape[1]
        if stored:
            self.resumed += count
        self._advance(count, stored)
        if columns.filled == self._design.replicates:
            self.metrics[chunk.cell] = cell_metrics(cell, columns)
            if not self._keep:
                del self.columns[chunk.cell]


def _missing_chunks(design: _Design, sizes: list[int], checkpoint: Checkpoint | None, tally: _Tally) -> Iterator[Chunk]:
    """The chunks to compute. Stored ones go into the tally as they are passed, so that few are in memory at once."""
    for index, size in enumerate(sizes):
        for chunk in chunks_of(index, design.replicates, size):
            stored = None
            if checkpoint is not None:
                stored = checkpoint.read(chunk, len(column_keys(design.cells[index])))
            if stored is None:
                yield chunk
            else:
                tally.add(chunk, stored, stored=True)


def _compute(
    design: _Design, sizes: list[int], checkpoint: Checkpoint | None, executor: Executor | None, tally: _Tally
) -> None:
    chunks: Iterable[Chunk] = _missing_chunks(design, sizes, checkpoint, tally)
    if len(design.cells) == 1 and design.replicates <= sizes[0]:
        # Given as a list, a lone chunk runs on this thread, and spreads its own work over the cores.
        chunks = list(chunks)
    run = run_locally if executor is None else partial(run_on, executor)
    # The iterator gets no name, so that an error here closes it at once, which stops the work in flight.
    for chunk, values in run(design.cells, design.seed, chunks):
        if checkpoint is not None:
            checkpoint.write(chunk, values)
        tally.add(chunk, values, stored=False)


def _is_executor(executor: object) -> TypeGuard[Executor]:
    """Any object that has `submit` serves. A Dask client has one too, whose futures are of another kind."""
    return hasattr(executor, "submit") and not hasattr(executor, "scheduler_info")


def _cell_notes(design: _Design, metrics: list[dict[str, Any]]) -> list[str]:
    warnings = dict.fromkeys(warning for cell in design.cells for warning in cell.profile_warnings())
    about_pilots = dict.fromkeys(note for cell in design.cells for note in cell.pilot_notes())
    barren = [cell for cell, figures in zip(design.cells, metrics, strict=True) if not has_estimates(figures)]
    reasons = [why_no_estimate(cell, design.seed) for cell in barren[:_MOST_REASONS]]
    return [*design.notes, *about_pilots, *warnings, *reasons]


@always_compiled()
def study(
    cells: Cell | Sequence[Cell] | PathLike,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    executor: "Executor | Client | Cluster | str | None" = None,
    chunk_size: int | None = None,
    keep: bool = False,
    progress: bool = False,
) -> Study:
    """Run a Monte Carlo study.

    `chunk_size` and `executor` change no result beyond rounding.

    Args:
        cells: A `Cell`, a list of them, or the path of a plan file.
        replicates: The data sets for each cell. By default the file's number, or all in a cell's list, or else 1,000.
        seed: Picks the random numbers. By default the file's, or else 0.
        out: A folder in which finished chunks and the results are stored. The same call then resumes, or adds to them
            if it asks for more replicates.
        executor: A Dask `Client` or cluster, the address of a Dask scheduler, or any `concurrent.futures` executor. By
            default, this machine's threads and devices do the work.
        chunk_size: The replicates in one piece of work. By default, enough for about a second.
        keep: Whether to hold on to each replicate's results, for `Study.replicates`.
        progress: Whether to show progress on standard error.

    Returns:
        Each cell's bias, mean squared error, coverage and other figures, with their Monte Carlo errors.

    >>> import jaxalt as alt
    >>> plan = alt.Plan([alt.Group(10)])
    >>> cell = alt.Cell(alt.Model(alt.Exponential()), {"intercept": 1.0}, plan)
    >>> alt.study(cell, replicates=100).cells[0]["status"]
    {'converged': 100}
    """
    design = _design_of(cells, replicates, seed)
    for cell in design.cells:
        if cell.bayesian:
            cell.joint_prior()  # Refuses priors that cannot hold, before any work.
    wants_retries = any(cell.retry for cell in design.cells)
    retries_dropped = out is not None and wants_retries and began_without_retries(out)
    if retries_dropped:
        design = design._replace(cells=[replace(cell, retry=False) for cell in design.cells])
    if chunk_size is None:
        sizes = [cell.chunk_size for cell in design.cells]
    else:
        sizes = [require_count("chunk_size", chunk_size) for _ in design.cells]

    notes = []
    checkpoint = None
    if out is not None:
        identities = [cell_identity(cell) for cell in design.cells]
        checkpoint = Checkpoint(out, {"seed": design.seed, "replicates": design.replicates, "cells": identities}, sizes)
        sizes = checkpoint.chunk_sizes
        notes += _verify(checkpoint, design)
    if retries_dropped:
        notes.append(f"The study in {out} began with no second try at poorly mixed posteriors, and goes on so.")

    with ExitStack() as stack:
        workers = (
            executor if executor is None or _is_executor(executor) else stack.enter_context(dask_executor(executor))
        )
        advance = stack.enter_context(progress_of(design.replicates * len(design.cells), progress))
        tally = _Tally(design, keep, advance)
        _compute(design, sizes, checkpoint, workers, tally)

    indices = range(len(design.cells))
    metrics = [tally.metrics[index] for index in indices]
    columns = [tally.columns[index] for index in indices] if keep else None
    if tally.resumed:
        notes.append(f"{tally.resumed:,} replicates were read from {out}.")
    if checkpoint is not None and checkpoint.damaged:
        notes.append(f"Damaged chunks computed again: {checkpoint.damaged}.")
    notes += _cell_notes(design, metrics)

    result = Study(design.seed, metrics, columns, notes, design.headings)
    if checkpoint is not None:
        for style, name in _RESULT_FILES.items():
            write_text(checkpoint.folder / name, result.format(style))
    return result
