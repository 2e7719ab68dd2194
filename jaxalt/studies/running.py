"""Running a study: its chunks are read from a checkpoint or computed, and each finished cell is summarised."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from contextlib import ExitStack
from dataclasses import replace
from os import PathLike as OsPath
from typing import Any

import numpy as np

from jaxalt.studies.cells import Cell, scenario_of
from jaxalt.studies.checkpoints import Checkpoint, began_without_retries
from jaxalt.studies.chunks import Chunk, column_keys, why_no_estimate
from jaxalt.studies.columns import Columns
from jaxalt.studies.executors import dask_executor, run_locally, run_on
from jaxalt.studies.identity import cell_identity
from jaxalt.studies.metrics import cell_metrics
from jaxalt.studies.progress import progress_of
from jaxalt.studies.results import Study, has_estimates
from jaxalt.studies.scenarios import Scenario
from jaxalt.studies.staleness import verify_stored
from jaxalt.support import limits
from jaxalt.support.errors import InputError, require_count
from jaxalt.support.files import PathLike, write_text

_MOST_REASONS = 5
_RESULT_FILES = {"json": "results.json", "csv": "results.csv", "markdown": "results.md", "latex": "results.tex"}


def _cells(
    source: Cell | Sequence[Cell] | PathLike, replicates: int | None, seed: int | None
) -> tuple[list[Scenario], int, int]:
    if isinstance(source, str | OsPath):
        from jaxalt.studies.plan_files import read_plan_file

        file = read_plan_file(source)
        source, replicates = file.cells, file.replicates if replicates is None else replicates
        seed = file.seed if seed is None else seed
    cells: list[Any] = [source] if not isinstance(source, list | tuple) else list(source)
    if not all(isinstance(cell, Cell) for cell in cells) or not 0 < len(cells) <= limits.STUDY_CELLS:
        raise InputError(f"A study takes a plan file's path, a Cell, or a list of 1 to {limits.STUDY_CELLS:,} of them.")
    stored = [len(own) for cell in cells if isinstance(own := scenario_of(cell).data, list)]
    count = min(stored, default=1000) if replicates is None else replicates
    require_count("replicates", count, most=min(stored, default=limits.REPLICATES))
    return list(map(scenario_of, cells)), count, require_count("The seed", seed or 0, least=0)


def _verify(checkpoint: Checkpoint, cells: list[Scenario], seed: int, count: int) -> list[str]:
    """Before anything is added to the folder, so that it never mixes two versions of the user's code."""
    notes, damaged = [], checkpoint.damaged
    for index, (cell, size) in enumerate(zip(cells, checkpoint.chunk_sizes, strict=True)):
        for start in range(0, count * cell.runs_own_code, size):
            chunk = Chunk(index, start, min(start + size, count))
            if (stored := checkpoint.read(chunk, len(column_keys(cell)))) is not None:
                notes += verify_stored(cell, seed, chunk, stored, checkpoint.folder)
                break
    checkpoint.damaged = damaged
    return list(dict.fromkeys(notes))


def study(
    cells: Cell | Sequence[Cell] | PathLike,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    out: PathLike | None = None,
    executor: Executor | str | None = None,
    chunk_size: int | None = None,
    keep: bool = False,
    progress: bool = False,
) -> Study:
    """Run a Monte Carlo study of some cells, or of those in a plan file.

    `replicates` and `seed` are the file's, or else 1,000 and 0. With the folder `out`, finished chunks and the
    results are stored, and the same call resumes, or adds to them if it asks for more. `executor` is any
    `concurrent.futures` executor, or the address of a Dask scheduler. `keep` holds on to each replicate's results.
    `chunk_size` and `executor` change no result beyond rounding.
    """
    chosen, count, seed = _cells(cells, replicates, seed)
    for cell in (each for each in chosen if each.bayesian):
        cell.joint_prior()
    if kept_as_begun := out is not None and any(cell.retry for cell in chosen) and began_without_retries(out):
        chosen = [replace(cell, retry=False) for cell in chosen]
    sizes = [cell.chunk_size if chunk_size is None else require_count("chunk_size", chunk_size) for cell in chosen]
    checkpoint = None
    if out is not None:
        checkpoint = Checkpoint(
            out, {"seed": seed, "replicates": count, "cells": list(map(cell_identity, chosen))}, sizes
        )
        sizes = checkpoint.chunk_sizes
    columns: dict[int, Columns] = {}
    metrics: dict[int, dict[str, Any]] = {}
    resumed = 0
    notes = _verify(checkpoint, chosen, seed, count) if checkpoint else []

    notes += [
        f"The study in {out} began with no second try at poorly mixed posteriors, and goes on so."
    ] * kept_as_begun
    with ExitStack() as stack:
        executor = stack.enter_context(dask_executor(executor)) if isinstance(executor, str) else executor
        advance = stack.enter_context(progress_of(count * len(chosen), progress))

        def take(chunk: Chunk, values: np.ndarray, stored: bool) -> None:
            if chunk.cell not in columns:
                columns[chunk.cell] = Columns(column_keys(chosen[chunk.cell]), count)
            columns[chunk.cell].put(chunk.start, values)
            advance(values.shape[1], stored)
            if columns[chunk.cell].filled == count:
                metrics[chunk.cell] = cell_metrics(
                    chosen[chunk.cell], columns[chunk.cell] if keep else columns.pop(chunk.cell)
                )

        def missing() -> Iterator[Chunk]:
            nonlocal resumed
            for index, size in enumerate(sizes):
                for start in range(0, count, size):
                    chunk = Chunk(index, start, min(start + size, count))
                    if (
                        checkpoint is None
                        or (values := checkpoint.read(chunk, len(column_keys(chosen[index])))) is None
                    ):
                        yield chunk
                    else:
                        resumed += values.shape[1]
                        take(chunk, values, True)

        # A lone chunk runs on this thread, and spreads its own work over the cores.
        chunks = list(missing()) if len(chosen) == 1 and count <= sizes[0] else missing()
        for chunk, values in (
            run_locally(chosen, seed, chunks) if executor is None else run_on(executor, chosen, seed, chunks)
        ):
            if checkpoint is not None:
                checkpoint.write(chunk, values)
            take(chunk, values, False)

    notes += [f"{resumed:,} replicates were read from {out}."] if resumed else []
    notes += [f"Damaged chunks computed again: {checkpoint.damaged}."] if checkpoint and checkpoint.damaged else []
    order = range(len(chosen))
    notes += dict.fromkeys(warning for cell in chosen for warning in cell.profile_warnings())
    notes += [why_no_estimate(chosen[index], seed) for index in order if not has_estimates(metrics[index])][
        :_MOST_REASONS
    ]
    result = Study(
        seed, [metrics[index] for index in order], [columns[index] for index in order] if keep else None, notes
    )
    if checkpoint is not None:
        for style, name in _RESULT_FILES.items():
            write_text(checkpoint.folder / name, result.format(style))
    return result
