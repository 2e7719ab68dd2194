"""Data sets as fixed-shape arrays, cut into blocks that share one compilation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.rows import OUTCOMES, Data, Rows, conditions_of, device_rows_of
from jaxalt.engine.execution.compiler import makes_single_kernels, on_cpu
from jaxalt.engine.execution.runtime import device_memory, window
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.model.contract import BoundModel, ReadingModel, Sample
from jaxalt.model.labels import rows_for
from jaxalt.model.schedules import refuse_failures_without_exposure, rows_schedule
from jaxalt.stress.histories import NEVER, Ramps, Schedule, as_run, exact_cycles, room_for

_BLOCK_ROWS, _POOL_ROWS = 1 << 18, 1 << 13
# A row in the pool needs room for its derivatives, and for the rows that wait behind it on two threads.
_SETS_A_LANE, _BYTES_A_ROW = (1, 8, 64), 1 << 14


class Batch(NamedTuple):
    """Rows of shape (sets, rows). The schedule is shared, or has a leading axis of sets too."""

    rows: Rows
    schedule: Schedule

    @property
    def size(self) -> int:
        return len(self.rows.time)

    @property
    def shared(self) -> bool:
        return self.schedule.history.ndim == 1

    def _map(self, function: Callable[[Numbers], Numbers]) -> "Batch":
        schedule = self.schedule if self.shared else jax.tree.map(function, self.schedule)
        return Batch(jax.tree.map(function, self.rows), schedule)

    def at(self, index: Array) -> "Batch":
        """One data set, in compiled code."""
        rows, schedule = self._map(lambda leaf: jnp.asarray(leaf)[index])
        return Batch(rows, as_run(schedule, rows.change))

    def sample(self, model: BoundModel, index: Array) -> Sample:
        return model.prepare(*self.at(index))

    def subset(self, indices: int | np.ndarray) -> "Batch":
        return self._map(lambda leaf: (np.asarray(leaf) if on_cpu() else leaf)[indices])

    def block(self, start: int, count: int, capacity: int) -> "Batch":
        return self._map(lambda leaf: window(leaf, start, count, capacity))

    def layout(self) -> tuple[int, int]:
        """How many data sets a block holds, and how many lanes work on it at once. They take few values,
        however many sets there are."""
        segments = self.schedule.start.shape[-2] * (self.schedule.start.shape[-1] - 1)
        rows = self.rows.time.shape[1] + segments
        if not on_cpu():
            return (
                (1, 1)
                if self.size == 1
                else accelerator_layout(self.size, rows, self.schedule.ramps.quadrature, device_memory())
            )
        capacity = 1 if self.size == 1 else 1 << int(np.clip(_BLOCK_ROWS // rows, 1, 8192)).bit_length() - 1
        lanes = _POOL_ROWS // (rows * (8 if self.schedule.ramps.quadrature else 1))
        return capacity, 1 if makes_single_kernels() else int(np.clip(lanes, 1, capacity))


def accelerator_layout(sets: int, rows: int, quadrature: bool, memory: int) -> tuple[int, int]:
    """A block is many times as long as its pool is wide, so that finished lanes have new work to take."""
    room = memory // _BYTES_A_ROW // rows
    lanes = int(np.clip(min(_BLOCK_ROWS // rows, room) // (8 if quadrature else 1), 1, 8192))
    return lanes * next((each for each in _SETS_A_LANE if each * lanes >= sets), _SETS_A_LANE[-1]), lanes


def _padded(array: np.ndarray, shape: Sequence[int], fill: float | None = None) -> np.ndarray:
    """Grown to `shape` along its last axes, with `fill` or else with copies of the edge."""
    for axis, size in enumerate(shape, array.ndim - len(shape)):
        if (have := array.shape[axis]) < size:
            array = np.take(array, np.minimum(np.arange(size), have - 1), axis)
            if fill is not None:
                np.moveaxis(array, axis, 0)[have:] = fill
    return array


def _pad(
    rows: Rows, schedule: Schedule, length: int, table: Sequence[int], like: Sequence[Rows]
) -> tuple[Rows, Schedule]:
    """Added rows copy the last one's time and stress and weigh nothing, so they are as finite as it is. The rows
    get every field that one of `like` has."""
    if rows.entry is None and any(each.entry is not None for each in like):
        rows = rows._replace(entry=np.zeros_like(rows.time))
    if rows.lower is None and any(each.lower is not None for each in like):
        rows = rows._replace(lower=np.zeros_like(rows.time), between=np.zeros_like(rows.time))
    for name in ("masked", "side"):
        if getattr(rows, name) is None and any(getattr(each, name) is not None for each in like):
            rows = rows._replace(**{name: np.zeros_like(rows.time)})
    fills = (0 if name in OUTCOMES else None for name in Rows._fields)
    rows = Rows(*(x if x is None else _padded(x, [length], fill) for x, fill in zip(rows, fills, strict=True)))
    start, duration, first, last, numeric, history = (np.asarray(leaf) for leaf in schedule[:6])
    start = _padded(_padded(start, [table[0], start.shape[1]]), table, NEVER)
    arrays = (start, *(_padded(leaf, table) for leaf in (duration, first, last, numeric)), _padded(history, [length]))
    cycles = jax.tree.map(lambda leaf: _padded(leaf, table[:1]), schedule.cycles)
    return rows, Schedule(*arrays, schedule.ramps, schedule.room, cycles)  # type: ignore[call-arg, arg-type]


def _with_cycles(schedule: Schedule) -> Schedule:
    never = exact_cycles(np.full(len(schedule.start), NEVER))
    return schedule._replace(cycles=schedule.cycles or never)


def _padded_length(rows: int) -> int:
    """One of a few sizes, so that a new row count seldom needs a new compilation."""
    step = 256 if rows <= 256 else 1024 if rows <= 1024 else max(2048, 1 << rows.bit_length() - 3)
    return -(-rows // step) * step


def _encode(model: BoundModel, data: Data) -> Schedule:
    time = device_rows_of(data).time
    varying = bool(conditions_of(data).profiles) and device_rows_of(data).change is None
    until = float(np.fmax.reduce(np.asarray(time), None) if on_cpu() else jnp.nanmax(time)) if varying else np.inf
    schedule = rows_schedule(model, conditions_of(data), until)
    if model.traits.batches or model.traits.readings:
        batch = rows_for(model, data).batch
        schedule = schedule._replace(room=room_for(batch if batch is None or batch.ndim == 1 else batch[0]))
    from_a_table = conditions_of(data).plan is None and not conditions_of(data).saved
    if isinstance(model, ReadingModel) and data.replicates is None and from_a_table:
        model.check_readings(data)
    refuse_failures_without_exposure(model.stresses, schedule, data)
    return schedule


def batch_of(model: BoundModel, data: Data | Sequence[Data]) -> Batch:
    if isinstance(data, Data) and data.replicates is not None:
        return Batch(rows_for(model, data), _encode(model, data))
    sets = [data] if isinstance(data, Data) else data
    schedules, coded = [_encode(model, each) for each in sets], [rows_for(model, each) for each in sets]
    length = max(len(schedule.history) for schedule in schedules)
    table = [max(schedule.start.shape[axis] for schedule in schedules) for axis in (0, 1)]
    length = _padded_length(length) if len(sets) == 1 else -(-length // 8) * 8
    table[0] = length if table[1] == 1 else table[0]
    ramps, room = Ramps(), max(schedule.room for schedule in schedules)
    for schedule in schedules:
        ramps |= schedule.ramps
    if any(schedule.cycles is not None for schedule in schedules):
        schedules = list(map(_with_cycles, schedules))
    # One set of each form, so that the work grows in line with their number.
    like = list({tuple(x is None for x in rows): rows for rows in coded}.values())
    padded = [
        _pad(
            jax.tree.map(lambda x: np.asarray(x, float), each),
            s._replace(ramps=ramps, room=room),
            length,
            table,
            like,
        )
        for each, s in zip(coded, schedules, strict=True)
    ]
    rows, stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *padded)
    return Batch(rows, padded[0][1] if len(sets) == 1 else stacked)
