"""Data sets as fixed-shape arrays, cut into blocks that share one compilation."""

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxalt.dataset.rows import OUTCOMES, Data, Rows, conditions_of, device_rows_of
from jaxalt.engine.execution.compiler import makes_single_kernels
from jaxalt.engine.execution.devices import device_memory, on_cpu
from jaxalt.engine.execution.runtime import window
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.fitting.solve.padding import padded_alike
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import cluster_codes, rows_for
from jaxalt.model.observations.base import Fitted
from jaxalt.model.observations.choice import observation_of
from jaxalt.model.samples import Sample
from jaxalt.model.schedules import refuse_failures_without_exposure, rows_schedule
from jaxalt.stress.histories import Schedule, as_run, planned_room, room_for

Tree = TypeVar("Tree")

# The rows in a block on a CPU, and the most data sets in one.
_BLOCK_ROWS = 1 << 18
_MOST_SETS = 8192
# A CPU's pool has so many lanes. Its program takes three times as long to compile, so fewer data sets go one at a time.
_CPU_LANES = 64
_LEAST_SETS_IN_LANES = 2048
# Without single kernels a CPU always has a pool, of no more rows than stay in its cache.
_POOL_ROWS = 1 << 14
# A row whose ramps are integrated numerically counts as this many.
_QUADRATURE_COST = 8
# An accelerator's pool has a row for each so many bytes of its memory, unless the compiler then needs too much.
_BYTES_A_ROW = 1 << 14
# Its lanes idle while the last fits end, unless each has had so many. But fewer lanes than this leave it idle anyway.
_SETS_A_BUSY_LANE = 32
_FEWEST_LANES = 512
# The lengths that its block may have, in pools.
_SETS_A_LANE = (2, 8, 64)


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

    def _map(self, function: Callable[[AnyArray], AnyArray]) -> "Batch":
        """Apply it to every array that has an axis of sets."""
        schedule = self.schedule if self.shared else jax.tree.map(function, self.schedule)
        return Batch(rows=jax.tree.map(function, self.rows), schedule=schedule)

    def at(self, index: Int[Array, ""]) -> "Batch":
        """One data set, in compiled code."""
        data_set = self._map(lambda leaf: jnp.asarray(leaf)[index])
        return data_set._replace(schedule=as_run(data_set.schedule, data_set.rows.change))

    def sample(self, model: BoundModel, index: Int[Array, ""]) -> Sample:
        """One data set, made ready for the model's likelihood."""
        data_set = self.at(index)
        return model.prepare(data_set.rows, data_set.schedule)

    def subset(self, indices: int | Int[np.ndarray, "chosen"]) -> "Batch":
        if on_cpu():
            return self._map(lambda leaf: np.asarray(leaf)[indices])
        return self._map(lambda leaf: leaf[indices])

    def fitted(self, data: Data, free: Float[np.ndarray, "parameters"]) -> Fitted:
        """For a batch of these data alone."""
        data_set = self.subset(0)
        return Fitted(data=data, rows=data_set.rows, schedule=data_set.schedule, free=free)

    def block(self, start: int, count: int, capacity: int) -> "Batch":
        """`count` data sets from `start`, padded to `capacity`."""
        return self._map(lambda leaf: window(leaf, start, count, capacity))

    def layout(self) -> tuple[int, int]:
        """How many data sets a block holds, and how many lanes work on it at once. They take few values,
        however many sets there are."""
        if self.size == 1:
            return 1, 1
        histories, segments = self.schedule.start.shape[-2:]
        # Each segment that has an end takes about as much work as a row.
        rows = self.rows.time.shape[1] + histories * (segments - 1)
        cost = rows * _QUADRATURE_COST if self.schedule.ramps.quadrature else rows
        if on_cpu():
            return _cpu_layout(self.size, rows, cost)
        return accelerator_layout(self.size, cost, device_memory())

    def capacity(self, most: int) -> int:
        """How many data sets a block holds, for work that can take no more than `most` at once."""
        capacity, _ = self.layout()
        return min(capacity, most)


def _power_of_two_within(count: int) -> int:
    return 1 << (max(count, 1).bit_length() - 1)


def _cpu_layout(sets: int, rows: int, cost: int) -> tuple[int, int]:
    capacity = _power_of_two_within(min(_BLOCK_ROWS // rows, _MOST_SETS))
    lanes = _power_of_two_within(min(_POOL_ROWS // cost, capacity))
    if not makes_single_kernels():
        return capacity, lanes
    has_a_pool = sets >= _LEAST_SETS_IN_LANES and lanes >= _CPU_LANES
    return capacity, _CPU_LANES if has_a_pool else 1


def most_lanes(cost: int, memory: int) -> int:
    """In an accelerator's pool, for data sets that each `cost` so many rows."""
    return max(memory // _BYTES_A_ROW // cost, 1)


def accelerator_layout(sets: int, cost: int, memory: int) -> tuple[int, int]:
    """For data sets that each `cost` so many rows. The pool is never wider than the batch, and a block is several
    times as long, so that finished lanes have new work to take."""
    kept_busy = max(sets // _SETS_A_BUSY_LANE, min(sets, _FEWEST_LANES))
    lanes = _power_of_two_within(min(most_lanes(cost, memory), kept_busy))
    for sets_a_lane in _SETS_A_LANE:
        if lanes * sets_a_lane >= sets:
            return lanes * sets_a_lane, lanes
    return lanes * _SETS_A_LANE[-1], lanes


def without_lone_set(sets: Int[np.ndarray, "chosen"], batch_size: int) -> Int[np.ndarray, "padded"]:
    """A lone data set out of a larger batch is taken twice, since a batch of one would need other programs."""
    if len(sets) == 1 and batch_size > 1:
        return np.repeat(sets, 2)
    return sets


def outcome_counts(rows: Rows) -> dict[str, Float[AnyArray, "*sets rows"]]:
    """The number of units in each row, for each kind of outcome that these rows have."""
    columns = rows._asdict()
    return {name: columns[name] for name in OUTCOMES if columns[name] is not None}


def stacked(trees: Sequence[Tree]) -> Tree:
    """Like records as one, with a leading axis of sets."""
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def _schedule_end(data: Data) -> float:
    """How far the stress profiles must be followed."""
    rows = device_rows_of(data)
    if not conditions_of(data).profiles or rows.change is not None:
        return np.inf
    if on_cpu():
        return float(np.fmax.reduce(np.asarray(rows.time), axis=None))
    return float(jnp.nanmax(rows.time))


def _checked_schedule(model: BoundModel, data: Data) -> Schedule:
    conditions = conditions_of(data)
    schedule = rows_schedule(model, conditions, _schedule_end(data))
    observation = observation_of(model)
    observation.require_own(data)
    clusters = cluster_codes(model, conditions)
    schedule = schedule._replace(room=room_for(clusters) if data.replicates is None else planned_room(clusters))
    from_a_table = conditions.plan is None and not conditions.saved
    if data.replicates is None and from_a_table:
        observation.refuse_impossible(data)
    refuse_failures_without_exposure(model.stresses, schedule, data)
    return schedule


def pooled(batches: Sequence[Batch]) -> Batch:
    """Batches with the same fields and a schedule each, as one in which every data set has its own."""
    rows, schedules = padded_alike([batch.rows for batch in batches], [batch.schedule for batch in batches])
    batch_of_set = np.repeat(np.arange(len(batches)), [batch.size for batch in batches])
    schedule = jax.tree.map(lambda leaf: leaf[batch_of_set], stacked(schedules))
    return Batch(rows=jax.tree.map(lambda *columns: np.concatenate(columns), *rows), schedule=schedule)


def batch_of(model: BoundModel, data: Data | Sequence[Data]) -> Batch:
    """From one data set, a list of them, or simulated replicates, which have one shape already."""
    if isinstance(data, Data) and data.replicates is not None:
        return Batch(rows=rows_for(model, data), schedule=_checked_schedule(model, data))
    data_sets = [data] if isinstance(data, Data) else data
    schedules = [_checked_schedule(model, data_set) for data_set in data_sets]
    rows = [rows_for(model, data_set) for data_set in data_sets]
    rows, schedules = padded_alike(rows, schedules)
    schedule = schedules[0] if len(data_sets) == 1 else stacked(schedules)
    return Batch(rows=stacked(rows), schedule=schedule)
