"""Stress histories as arrays, for compiled code."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, Shaped

from jaxalt.engine.numerics.arrays import AnyArray

# A time that never comes. Unlike infinity, it makes no NaN in arithmetic.
NEVER = 1e300
# The time of a step that waits for a failure, until that comes.
UNCHANGED = 1e50
# A time that is past the end of a cycle by no more than this share is at that end.
_ROUNDING = 1e-15
# All small numbers of clusters share one padded size.
_LEAST_PADDED_SIZE = 8


@jax.tree_util.register_static
@dataclass(frozen=True)
class Ramps:
    """The kinds of ramp in a schedule. Only their formulas are compiled.

    Attributes:
        closed: Some ramp's exposure has a closed form.
        from_zero: Some such ramp starts or ends at zero stress under the power relation.
        quadrature: Some ramp has no closed form.
        graded: Some such ramp comes near a term's pole, so that the nodes must crowd towards its ends.
    """

    closed: bool = False
    from_zero: bool = False
    quadrature: bool = False
    graded: bool = False

    def __or__(self, other: "Ramps") -> "Ramps":
        return Ramps(
            closed=self.closed or other.closed,
            from_zero=self.from_zero or other.from_zero,
            quadrature=self.quadrature or other.quadrature,
            graded=self.graded or other.graded,
        )


@jax.tree_util.register_static
@dataclass(frozen=True, order=True)
class Room:
    """The number of clusters (batches, or units measured repeatedly), rounded up so that data sets of like size share a
    compiled program. 0 means one cluster for each row.

    A planned test's rows often take the clusters in turn, `run` rows at a time, with any that are left over in the last
    cluster. The number of clusters is then exact, and their sums need no index. Otherwise `run` is 0.
    """

    pieces: int = 0
    run: int = 0


def room_for(batch: Int[np.ndarray, "..."] | None) -> Room:
    """One of a few sizes, so that a new count seldom needs a new compilation."""
    if batch is None:
        return Room()
    next_power_of_two = 1 << int(np.max(batch)).bit_length()
    return Room(max(_LEAST_PADDED_SIZE, next_power_of_two))


def planned_room(batch: Int[np.ndarray, "rows"] | None) -> Room:
    """For many data sets with these same clusters, which are worth a program of their own."""
    if batch is None or not batch.any():
        return room_for(batch)
    clusters = int(batch.max()) + 1
    run = int((batch != 0).argmax())
    if not 0 < run * clusters <= len(batch):
        return room_for(batch)
    rows = np.arange(len(batch))
    in_whole_turns = rows < len(batch) - len(batch) % (run * clusters)
    in_turn = np.where(in_whole_turns, rows // run % clusters, clusters - 1)
    return Room(clusters, run) if np.array_equal(batch, in_turn) else room_for(batch)


class Cycles(NamedTuple):
    """For each history: the `period` at which it starts again, or NEVER; and the number of cycles after which it ages
    at its mean rate, which is infinite unless only the trend is wanted, and None for a mission."""

    period: Float[Any, "histories"]
    averaged_after: Float[Any, "histories"] | None

    def exact_for(self, history: Int[Any, "rows"]) -> Float[Array, "rows"] | float:
        """How many of each row's cycles are followed step by step."""
        return 0.0 if self.averaged_after is None else self.averaged_after[history]


def exact_cycles(period: Float[np.ndarray, "histories"]) -> Cycles:
    return Cycles(period=period, averaged_after=np.full_like(period, np.inf))


class Schedule(NamedTuple):
    """Stress histories as straight segments. Each ends in a hold, and is padded with segments that NEVER start.

    Attributes:
        start: When each segment starts.
        duration: How long it lasts. It is 1 for a final hold.
        first: The stress at its start.
        last: The stress at its end.
        numeric: Marks the ramps that have no closed form.
        history: The history of each row.
        ramps: The kinds of ramp that there are.
        room: The padded number of clusters.
        cycles: None unless some history repeats. Such a one never reaches its hold, which starts at its period.
    """

    start: Float[Any, "histories segments"]
    duration: Float[Any, "histories segments"]
    first: Float[Any, "relations histories segments"]
    last: Float[Any, "relations histories segments"]
    numeric: Bool[Any, "histories segments"]
    history: Int[Any, "rows"]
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

    @property
    def mixed(self) -> bool:
        """Whether it is a mission, whose segments act all the time, each for its share."""
        return self.cycles is not None and self.cycles.averaged_after is None


class Segment(NamedTuple):
    """The segment of a schedule that each row is in."""

    start: Float[Array, "rows"]
    duration: Float[Array, "rows"]
    first: Float[Array, "relations rows"]
    last: Float[Array, "relations rows"]
    numeric: Bool[Array, "rows"]


def constant_schedule(stress: Float[AnyArray, "relations rows"]) -> Schedule:
    """One history a row, from stress codes."""
    rows = stress.shape[1]
    return Schedule(
        start=np.zeros((rows, 1)),
        duration=np.ones((rows, 1)),
        first=stress[..., None],
        last=stress[..., None],
        numeric=np.zeros((rows, 1), bool),
        history=np.arange(rows, dtype=np.int32),
        ramps=Ramps(),
    )


def last_below(
    table: Float[Any, "histories segments"], history: Int[Any, "rows"], value: Float[Array, "rows"]
) -> Int[Array, "rows"]:
    """For each row, the flat index of the last entry below `value` in its history's sorted row of `table`."""
    width = table.shape[1]
    index = jnp.zeros(value.shape, history.dtype)
    # A binary search, which settles one bit of the index at each step.
    for bit in reversed(range((width - 1).bit_length())):
        trial = jnp.minimum(index + (1 << bit), width - 1)
        index = jnp.where(table.ravel()[history * width + trial] < value, trial, index)
    return history * width + index


def segment_at(schedule: Schedule, slot: Int[Array, "rows"]) -> Segment:
    """A slot is a flat index into (histories, segments)."""

    def pick(table: Shaped[Array, "... histories segments"]) -> Shaped[Array, "... rows"]:
        return table.reshape(*table.shape[:-2], schedule.start.size)[..., slot]

    return Segment(
        start=pick(schedule.start),
        duration=pick(schedule.duration),
        first=pick(schedule.first),
        last=pick(schedule.last),
        numeric=pick(schedule.numeric),
    )


def split_at_cycles(
    schedule: Schedule, time: Float[Array, "rows"]
) -> tuple[Float[Array, "rows"], Float[Array, "rows"]]:
    """Each row's time as whole cycles and a remainder. The end of a cycle belongs to that cycle."""
    if schedule.cycles is None:
        return jnp.zeros_like(time), time
    period = jnp.asarray(schedule.cycles.period)[schedule.history]
    begun = jnp.ceil(lax.stop_gradient(time) / period * (1 - _ROUNDING))
    whole = jnp.maximum(begun - 1, 0.0)
    remainder = time - whole * period
    # After very many cycles, the remainder is lost in rounding.
    outside = ((whole > 0) & (remainder <= 0)) | (remainder > period)
    return whole, jnp.where(outside, period, remainder)


def slot_of_cycle_end(schedule: Schedule, period: Float[Array, "rows"]) -> Int[Array, "rows"]:
    """For each row, the flat index of the first segment past its history's `period`."""
    width = schedule.start.shape[1]
    last_of_cycle = last_below(schedule.start, schedule.history, period)
    return jnp.minimum(last_of_cycle + 1, (schedule.history + 1) * width - 1)


def averaged_after(schedule: Schedule, cycles: Float[Array, ""] | float) -> Schedule:
    """The trend of a schedule that repeats: after so many cycles, it ages at its mean rate."""
    if schedule.cycles is None or schedule.mixed:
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


def stress_at_times(schedule: Schedule, time: Float[Array, "rows"]) -> Float[Array, "relations rows"]:
    """At a step it is the stress before."""
    _, time = split_at_cycles(schedule, time)
    segment = segment_at(schedule, last_below(schedule.start, schedule.history, time))
    share_passed = jnp.clip((time - segment.start) / segment.duration, 0.0, 1.0)
    return segment.first + (segment.last - segment.first) * share_passed[None]


def repeated(schedule: Schedule, rows: int) -> Schedule:
    """The first history for each of so many rows."""
    return schedule._replace(history=np.zeros(rows, np.int32))


def with_changes(schedule: Schedule, changes: Float[AnyArray, "histories"]) -> Schedule:
    """With each step that waits for a failure moved to its history's entry of `changes`."""
    start = jnp.asarray(schedule.start)
    duration = jnp.asarray(schedule.duration)
    waits = start[:, 1] == UNCHANGED
    return schedule._replace(
        start=start.at[:, 1].set(jnp.where(waits, changes, start[:, 1])),
        duration=duration.at[:, 0].set(jnp.where(waits, changes, duration[:, 0])),
    )


def as_run(schedule: Schedule, change: Float[AnyArray, "rows"] | None) -> Schedule:
    """The schedule of one replicate, from the time at which each row's stress changed, if that varies."""
    if change is None:
        return schedule
    by_history = jnp.full(len(schedule.start), UNCHANGED).at[schedule.history].min(change)
    return with_changes(schedule, by_history)
