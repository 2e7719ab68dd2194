"""Stress histories as arrays, for compiled code."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.engine.numerics.arrays import Numbers

NEVER = 1e300
# The time of a step that waits for a failure, until that comes.
UNCHANGED = 1e50
_ROUNDING = 1e-15


@jax.tree_util.register_static
@dataclass(frozen=True)
class Ramps:
    """The kinds of ramp in a schedule. Only their formulas are compiled."""

    closed: bool = False
    from_zero: bool = False
    quadrature: bool = False
    graded: bool = False

    def __or__(self, other: "Ramps") -> "Ramps":
        return Ramps(*(a or b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


@jax.tree_util.register_static
@dataclass(frozen=True, order=True)
class Room:
    """For how many batches, or measured units, the sums over rows have room. 0 is as many as there are rows."""

    pieces: int = 0


def room_for(batch: np.ndarray | None) -> Room:
    """One of a few sizes, so that a new count seldom needs a new compilation."""
    return Room() if batch is None else Room(max(8, 1 << int(np.max(batch)).bit_length()))


class Cycles(NamedTuple):
    """For each history: the `period` at which it starts again, or NEVER; and the number of cycles after which it ages
    at its mean rate, which is infinite unless only the trend is wanted."""

    period: Numbers
    averaged_after: Numbers


def exact_cycles(period: np.ndarray) -> Cycles:
    return Cycles(period, np.full_like(period, np.inf))


class Schedule(NamedTuple):
    """Stress histories as straight segments. Each ends in a hold, and is padded with segments that NEVER start.

    start, duration, numeric: (histories, segments). first, last: (relations, histories, segments), the stress at
    a segment's ends. `numeric` marks ramps that have no closed form. history: (rows,), the history of each row.
    `cycles` is None unless some history repeats. Such a one never reaches its hold, which starts at its period.
    """

    start: Numbers
    duration: Numbers
    first: Numbers
    last: Numbers
    numeric: Numbers
    history: Numbers
    ramps: Ramps
    room: Room = Room()
    cycles: Cycles | None = None

    @property
    def constant(self) -> bool:
        """Whether each history is one segment. That is a hold unless `ramps` says otherwise."""
        return self.start.shape[-1] == 1

    @property
    def held(self) -> bool:
        return self.constant and self.ramps == Ramps()


def constant_schedule(stress: Numbers) -> Schedule:
    """One history a row, from stress codes of shape (relations, rows)."""
    rows = stress.shape[1]
    start, history = np.zeros((rows, 1)), np.arange(rows, dtype=np.int32)
    return Schedule(start, start + 1, stress[..., None], stress[..., None], start > 0, history, Ramps())


def last_below(table: Numbers, history: Numbers, value: Array) -> Array:
    """For each row, the flat index of the last entry below `value` in its history's sorted row of `table`."""
    width = table.shape[1]
    index = jnp.zeros(value.shape, history.dtype)
    for bit in reversed(range((width - 1).bit_length())):
        trial = jnp.minimum(index + (1 << bit), width - 1)
        index = jnp.where(table.ravel()[history * width + trial] < value, trial, index)
    return history * width + index


def segment_at(schedule: Schedule, slot: Array) -> tuple[Array, Array, Array, Array, Array]:
    """The start, duration, first and last stress and `numeric` mark of each row's segment."""

    def pick(array: Array) -> Array:
        return array.reshape(*array.shape[:-2], schedule.start.size)[..., slot]

    start, duration, first, last, numeric = (pick(array) for array in schedule[:5])
    return start, duration, first, last, numeric


def split_at_cycles(schedule: Schedule, time: Array) -> tuple[Array, Array]:
    """Each row's time as whole cycles and a remainder. The end of a cycle belongs to that cycle."""
    if schedule.cycles is None:
        return jnp.zeros_like(time), time
    period = jnp.asarray(schedule.cycles.period)[schedule.history]
    begun = jnp.ceil(lax.stop_gradient(time) / period * (1 - _ROUNDING))
    whole = jnp.maximum(begun - 1, 0.0)
    remainder = time - whole * period
    # After very many cycles, the remainder is lost in rounding.
    outside = (whole > 0) & (remainder <= 0) | (remainder > period)
    return whole, jnp.where(outside, period, remainder)


def slot_of_cycle_end(schedule: Schedule, period: Array) -> Array:
    """For each row, the flat index of the first segment past its history's `period`."""
    width = schedule.start.shape[1]
    last_of_cycle = last_below(schedule.start, schedule.history, period)
    return jnp.minimum(last_of_cycle + 1, (schedule.history + 1) * width - 1)


def averaged_after(schedule: Schedule, cycles: Array | float) -> Schedule:
    """The trend of a schedule that repeats: after so many cycles, it ages at its mean rate."""
    if schedule.cycles is None:
        return schedule
    after = np.zeros(schedule.cycles.period.shape) + cycles
    return schedule._replace(cycles=schedule.cycles._replace(averaged_after=after))


def only_history(schedule: Schedule, index: int) -> Schedule:
    """The table cut down to one of its histories."""
    kept = slice(index, index + 1)
    return schedule._replace(
        start=schedule.start[kept],
        duration=schedule.duration[kept],
        first=schedule.first[:, kept],
        last=schedule.last[:, kept],
        numeric=schedule.numeric[kept],
        cycles=jax.tree.map(lambda leaf: leaf[kept], schedule.cycles),
    )


def stress_at_times(schedule: Schedule, time: Array) -> Array:
    """(relations, rows). At a step it is the stress before."""
    _, time = split_at_cycles(schedule, time)
    start, duration, first, last, _ = segment_at(schedule, last_below(schedule.start, schedule.history, time))
    return first + (last - first) * jnp.clip((time - start) / duration, 0.0, 1.0)[None]


def repeated(schedule: Schedule, rows: int) -> Schedule:
    """The first history for each of so many rows."""
    return schedule._replace(history=np.zeros(rows, np.int32))


def with_changes(schedule: Schedule, changes: Numbers) -> Schedule:
    """With each step that waits for a failure moved to its history's entry of `changes`."""
    start, duration = jnp.asarray(schedule.start), jnp.asarray(schedule.duration)
    waits = start[:, 1] == UNCHANGED
    return schedule._replace(
        start=start.at[:, 1].set(jnp.where(waits, changes, start[:, 1])),
        duration=duration.at[:, 0].set(jnp.where(waits, changes, duration[:, 0])),
    )


def as_run(schedule: Schedule, change: Numbers) -> Schedule:
    """The schedule of one replicate, from the time at which each row's stress changed, if that varies."""
    if change is None:
        return schedule
    return with_changes(schedule, jnp.full(len(schedule.start), UNCHANGED).at[schedule.history].min(change))
