"""Bringing data sets to one shape, so that they can be stacked, and share a compiled program."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np

from jaxalt.dataset.rows import OUTCOMES, Rows
from jaxalt.stress.histories import NEVER, Ramps, Schedule, exact_cycles

# A single data set is padded to the first of these sizes that holds it. A larger one is padded to a multiple of a
# step, which is a power of two: at least this, and otherwise at most a quarter of its rows.
_SMALL_SIZES = (256, 1024)
_LEAST_STEP = 2048
_SIGNIFICANT_BITS = 3
# In a list, every set would pay for the padding, so there is little.
_STEP_IN_A_LIST = 8


class _Shape(NamedTuple):
    rows: int
    histories: int
    segments: int


def _rounded_up(count: int, step: int) -> int:
    return -(-count // step) * step


def _padded_length(rows: int) -> int:
    """One of a few sizes, so that a new row count seldom needs a new compilation."""
    for size in _SMALL_SIZES:
        if rows <= size:
            return _rounded_up(rows, size)
    step = 1 << (rows.bit_length() - _SIGNIFICANT_BITS)
    return _rounded_up(rows, max(_LEAST_STEP, step))


def _common_shape(schedules: Sequence[Schedule]) -> _Shape:
    rows = max(len(schedule.history) for schedule in schedules)
    histories = max(schedule.start.shape[0] for schedule in schedules)
    segments = max(schedule.start.shape[1] for schedule in schedules)
    rows = _padded_length(rows) if len(schedules) == 1 else _rounded_up(rows, _STEP_IN_A_LIST)
    if segments == 1:
        histories = rows
    return _Shape(rows=rows, histories=histories, segments=segments)


def _padded(array: np.ndarray, shape: Sequence[int], fill: float | None = None) -> np.ndarray:
    """Grown to `shape` along its last axes, with `fill` or else with copies of the edge."""
    array = np.asarray(array)
    for axis, size in enumerate(shape, start=array.ndim - len(shape)):
        old_size = array.shape[axis]
        if old_size < size:
            array = np.take(array, np.minimum(np.arange(size), old_size - 1), axis)
            if fill is not None:
                np.moveaxis(array, axis, 0)[old_size:] = fill
    return array


def _optional_fields(sets: Sequence[Rows]) -> set[str]:
    """The fields that some of these have, and that the others can take as zeros."""
    names = set()
    for rows in sets:
        if rows.entry is not None:
            names.add("entry")
        if rows.lower is not None:
            names.update(("lower", "between"))
        if rows.masked is not None:
            names.add("masked")
        if rows.side is not None:
            names.add("side")
    return names


def _padded_rows(rows: Rows, length: int, optional_fields: set[str]) -> Rows:
    """Added rows copy the last one's time and stress and weigh nothing, so they are as finite as it is."""
    columns = {}
    for name, column in rows._asdict().items():
        if column is None and name in optional_fields:
            column = np.zeros(len(rows.time))
        if column is not None:
            fill = 0 if name in OUTCOMES else None
            columns[name] = _padded(np.asarray(column, float), [length], fill)
    return rows._replace(**columns)


def _padded_schedule(schedule: Schedule, shape: _Shape) -> Schedule:
    """Added histories copy the last one, and added segments never start."""
    table = (shape.histories, shape.segments)
    start = _padded(schedule.start, (shape.histories, schedule.start.shape[1]))
    return schedule._replace(
        start=_padded(start, table, NEVER),
        duration=_padded(schedule.duration, table),
        first=_padded(schedule.first, table),
        last=_padded(schedule.last, table),
        numeric=_padded(schedule.numeric, table),
        history=_padded(schedule.history, [shape.rows]),
        cycles=jax.tree.map(lambda leaf: _padded(leaf, [shape.histories]), schedule.cycles),
    )


def _with_cycles(schedule: Schedule) -> Schedule:
    never_repeating = exact_cycles(np.full(len(schedule.start), NEVER))
    return schedule._replace(cycles=schedule.cycles or never_repeating)


def _of_one_form(schedules: Sequence[Schedule]) -> list[Schedule]:
    """Each allows for whatever any of them needs."""
    room = max(schedule.room for schedule in schedules)
    ramps = Ramps()
    for schedule in schedules:
        ramps |= schedule.ramps
    if any(schedule.cycles is not None for schedule in schedules):
        schedules = [_with_cycles(schedule) for schedule in schedules]
    return [schedule._replace(ramps=ramps, room=room) for schedule in schedules]


def padded_alike(sets: Sequence[Rows], schedules: Sequence[Schedule]) -> tuple[list[Rows], list[Schedule]]:
    """The rows and the schedules of these data sets, all with the same fields and shapes."""
    shape = _common_shape(schedules)
    optional_fields = _optional_fields(sets)
    padded_sets = [_padded_rows(rows, shape.rows, optional_fields) for rows in sets]
    padded_schedules = [_padded_schedule(schedule, shape) for schedule in _of_one_form(schedules)]
    return padded_sets, padded_schedules
