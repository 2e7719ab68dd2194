"""Fitting the chunks of many cells at once. One chunk has too few data sets to keep an accelerator's lanes busy."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxalt.dataset.rows import Data
from jaxalt.engine.execution.devices import device_memory
from jaxalt.engine.execution.small_jobs import always_compiled
from jaxalt.fitting.solve.batches import Batch, batch_of, pooled
from jaxalt.fitting.solve.coordinates import parameter_limits
from jaxalt.fitting.solve.solving import solve
from jaxalt.studies.chunks import Chunk, ChunkValues, HeadStart, cell_data, run_chunk
from jaxalt.studies.scenarios import Scenario

# A group has a row for each so many bytes of the device's memory.
_BYTES_A_ROW = 1 << 12
# Nothing of a group is stored before all of it is done, so it has no more chunks than this.
_MOST_CHUNKS = 64
# Padding at most multiplies a data set's rows by this.
_WIDEST_RANGE = 4


class _Drawn(NamedTuple):
    chunk: Chunk
    data: Data
    batch: Batch


def groups_of(cells: Sequence[Scenario], chunks: Iterable[Chunk]) -> Iterator[list[Chunk]]:
    """The chunks in order, as many at a time as the device has room for."""
    most_rows = device_memory() // _BYTES_A_ROW
    group: list[Chunk] = []
    rows = 0
    for chunk in chunks:
        group.append(chunk)
        rows += (chunk.stop - chunk.start) * len(cells[chunk.cell].protocol.slots)
        if rows >= most_rows or len(group) == _MOST_CHUNKS:
            yield group
            group = []
            rows = 0
    if group:
        yield group


def _likeness(cell: Scenario, batch: Batch) -> Hashable:
    """Equal for batches that one program can fit."""
    limits = parameter_limits(cell.fitted, cell.fixed, cell.bounds)
    return jax.tree.structure((cell.fitted, batch)), limits.lower.tobytes(), limits.upper.tobytes()


def _of_like_length(alike: list[_Drawn]) -> Iterator[list[_Drawn]]:
    def length(drawn: _Drawn) -> int:
        return drawn.batch.rows.time.shape[1]

    while alike:
        longest = _WIDEST_RANGE * min(map(length, alike))
        yield [drawn for drawn in alike if length(drawn) <= longest]
        alike = [drawn for drawn in alike if length(drawn) > longest]


def _fitted_together(cell: Scenario, members: list[_Drawn]) -> Iterator[tuple[Chunk, HeadStart]]:
    batch = members[0].batch if len(members) == 1 else pooled([member.batch for member in members])
    solution = solve(cell.fitted, batch, parameter_limits(cell.fitted, cell.fixed, cell.bounds))
    first = 0
    for member in members:
        sets = first + np.arange(member.batch.size)
        yield member.chunk, HeadStart(data=member.data, solution=solution.subset(sets))
        first += member.batch.size


@always_compiled()
def run_group(cells: Sequence[Scenario], seed: int, group: list[Chunk]) -> list[tuple[Chunk, ChunkValues]]:
    """As `run_chunk` for each. Like cells share one search for their maximum-likelihood estimates."""
    by_likeness = defaultdict(list)
    for chunk in group:
        cell = cells[chunk.cell]
        # A user's data sets, and those with clusters, have shapes of their own.
        if cell.data is None and cell.fitted.columns_read == cell.fitted.columns:
            data = cell_data(cell, seed, np.arange(chunk.start, chunk.stop))
            batch = batch_of(cell.fitted, data)
            by_likeness[_likeness(cell, batch)].append(_Drawn(chunk=chunk, data=data, batch=batch))

    head_starts: dict[Chunk, HeadStart] = {}
    for alike in by_likeness.values():
        for members in _of_like_length(alike):
            head_starts.update(_fitted_together(cells[members[0].chunk.cell], members))
    return [
        (chunk, run_chunk(cells[chunk.cell], seed, chunk.start, chunk.stop, head_starts.get(chunk))) for chunk in group
    ]
