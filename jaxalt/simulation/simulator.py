"""The one simulator.

Measured in cumulative hazard, every life is a unit exponential, so the wait for the next failure among k running
units is exponential with mean 1 / k, whatever came before. A test is run event by event on that scale, and its
failures are then mapped to times.
"""

from collections.abc import Mapping, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.dataset.rows import Data, Rows
from jaxalt.engine.execution.compiler import compiled, host, on_cpu
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.model.contract import BoundModel, ReadingModel, reading_model
from jaxalt.model.lifetime import IN_THE_END, cumulative_hazard, time_at
from jaxalt.model.model import Model
from jaxalt.simulation.events import Events, run_test, stopped_together
from jaxalt.simulation.plans import Plan, group_names
from jaxalt.simulation.protocols import Measuring, Protocol, bind_to_plan, is_fixed_in_time, protocol_of, row_conditions
from jaxalt.simulation.schemes import settled_rule
from jaxalt.simulation.stops import corners_of
from jaxalt.simulation.streams import key_at, stream, uniform
from jaxalt.stress.histories import UNCHANGED, Schedule, with_changes
from jaxalt.support import limits
from jaxalt.support.errors import InputError, require_count

_BLOCK_ROWS, _LANE_ROWS, _FEW_STEPS = 1 << 18, 1 << 11, 256


def for_groups(schedule: Schedule, per_group: int) -> Schedule:
    """The schedule for `per_group` rows in each group."""
    return schedule._replace(history=np.repeat(np.arange(len(schedule.start), dtype=np.int32), per_group))


def _hazard_at_entry(model: BoundModel, free: Array, protocol: Protocol) -> Array:
    return cumulative_hazard(model, free, for_groups(protocol.schedule, 1), protocol.entry)


def hazard_by_group(model: BoundModel, free: Array, protocol: Protocol, times: Array) -> Array:
    """The cumulative hazard from entry until `times`, (groups, any), some of which may be infinite."""
    finite, schedule = jnp.isfinite(times), for_groups(protocol.schedule, times.shape[1])
    values = cumulative_hazard(model, free, schedule, jnp.where(finite, times, 1.0).ravel()).reshape(times.shape)
    if protocol.entry is not None:
        values = jnp.maximum(values - _hazard_at_entry(model, free, protocol)[:, None], 0.0)
    return jnp.where(finite, values, jnp.inf)


def time_by_row(model: BoundModel, free: Array, protocol: Protocol, schedule: Schedule, hazard: Array) -> Array:
    """The inverse of `hazard_by_group`, for the rows of a schedule whose histories are the groups."""
    if protocol.entry is not None:
        hazard += _hazard_at_entry(model, free, protocol)[schedule.history]
    return time_at(model, free, schedule, hazard)


_compiled_hazards = compiled(hazard_by_group)


class EndlessTest(InputError):
    """A group waits for failures that may never come."""


def require_endings(model: BoundModel, plan: Plan, free: np.ndarray) -> None:
    waits = np.array([settled_rule(group.censoring).stop_time == np.inf for group in plan.groups])
    waits &= plan.stop is None or corners_of(plan.stop)[-1][0] > 0
    if model.traits.always_fails or model.traits.readings or not waits.any():
        return
    in_the_end = np.asarray(
        _compiled_hazards(model, free, protocol_of(model, plan), np.full((len(waits), 1), IN_THE_END))
    )
    if (endless := waits & (in_the_end[:, 0] < 25)).any():
        raise EndlessTest(
            f"group {group_names(plan)[endless.argmax()]}: some of its units never fail, so the test may never end. "
            "Give it a scheme with a time, such as type-1."
        )


def _failure_rates(model: BoundModel, protocol: Protocol, free: Array) -> Array:
    """The failures to expect in each group if failed units were replaced, (sets, groups). No test has more."""
    counts = protocol.event_count.astype(float)
    at_risk = jnp.maximum(protocol.units[:, None] - (jnp.cumsum(counts, axis=1) - counts), 0.0) * (counts > 0)
    hazards = jax.vmap(lambda point: hazard_by_group(model, point, protocol, protocol.event_time))(free)
    return jnp.where(at_risk[None] > 0, at_risk[None] * jnp.diff(hazards, axis=2, prepend=0.0), 0.0).sum(axis=2)


_compiled_rates = compiled(_failure_rates)


def protocol_near(model: BoundModel, plan: Plan, free: np.ndarray) -> Protocol:
    """For drawing at the rows of `free`. A large group gets a row for each failure that may come, not each unit."""
    whole = protocol_of(model, plan)
    if whole.removals.shape[1] <= _FEW_STEPS or not len(free) or model.traits.batches or not is_fixed_in_time(whole):
        return whole
    outline, capacity = protocol_of(model, plan, 0), 1 if len(free) == 1 else 256
    rates = in_blocks(
        lambda start, count: _compiled_rates(model, outline, window(free, start, count, capacity)), len(free), capacity
    )
    mean = np.where(np.isnan(rates), np.inf, rates).max(axis=0)
    # By Bernstein's inequality, a Poisson count passes this with a chance below 1e-17.
    return protocol_of(model, plan, np.ceil((mean + 9 * np.sqrt(mean) + 40) / 32) * 32)


def _inspect(protocol: Protocol, rows: Rows, at_failure: Array, causes: Sequence[int]) -> Rows:
    """Add a column for each inspection and cause, for the failures and fixed removals of inspected groups."""
    inspections, inspected = protocol.inspections, protocol.inspected[:, None]
    found_at = jax.vmap(jnp.searchsorted)(inspections, rows.time)
    group = jnp.arange(len(inspections))[:, None]

    def gathered(counts: Array) -> Array:
        return jnp.zeros(inspections.shape, jnp.int32).at[group, found_at].add(counts, mode="drop")

    stopped = (protocol.last_failure > 0) & (rows.failed.sum(axis=1) == protocol.last_failure)
    upper = jnp.where(
        stopped[:, None] | jnp.isinf(inspections), jnp.minimum(inspections, rows.time[:, -1:]), inspections
    )
    lower = jnp.concatenate([jnp.zeros_like(inspections[:, :1]), inspections[:, :-1]], axis=1)
    fixed = jnp.where(inspected & ~at_failure, rows.survived, 0)
    parts = [
        rows._replace(
            failed=rows.failed * ~inspected,
            survived=rows.survived - fixed,
            lower=jnp.zeros_like(rows.time),
            between=0 * fixed,
        )
    ]
    for cause in causes:
        between = gathered(rows.failed if rows.cause is None else rows.failed * (rows.cause == cause))
        seen = Rows(
            upper, 0 * between, gathered(fixed) * (cause == causes[0]), jnp.where(between > 0, lower, 0.0), between
        )
        parts.append(seen if rows.cause is None else seen._replace(cause=jnp.full_like(between, cause)))
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=1), *parts)


def causes_in(model: BoundModel, protocol: Protocol) -> list[int]:
    """Each mode's bit, and then all of them if failures may be masked."""
    modes = max(len(model.traits.modes), 1)
    return [*(1 << bit for bit in range(modes)), *[(1 << modes) - 1] * (protocol.masked is not None)]


def _causes(model: BoundModel, protocol: Protocol, free: Array, schedule: Schedule, time: Array, key: Array) -> Array:
    """The mode of a failure at each time, as a bit; or all their bits, where it is masked."""
    picks, hides = uniform(key, (len(time), 2)).T
    shares = jnp.cumsum(jnp.exp(model.mode_shares(free, schedule, time)), axis=0)
    cause = 1 << (shares[:-1] < picks[None]).sum(axis=0, dtype=jnp.int32)
    if protocol.masked is None:
        return cause
    return jnp.where(hides < protocol.masked[schedule.history], (1 << len(shares)) - 1, cause)


def _measured(model: ReadingModel, measuring: Measuring, schedule: Schedule, free: Array, key: Array) -> Rows:
    rows = jax.tree.map(jnp.asarray, measuring.rows)
    value = model.draw_readings(free, model.prepare(rows, schedule), key)
    if measuring.readable is None:
        return rows._replace(value=value)
    shown = jnp.clip(value, *measuring.readable)
    return rows._replace(value=shown, side=jnp.sign(value - shown))


def draw(model: BoundModel, protocol: Protocol, free: Array, key: Array) -> Rows:
    """One data set. A pure function."""
    if protocol.measuring is not None:
        return _measured(reading_model(model, "A measured test"), protocol.measuring, protocol.schedule, free, key)
    schedule, modes = protocol.schedule, len(model.traits.modes)
    if protocol.batch is not None:
        scores = np.sqrt(2) * lax.erf_inv(2 * uniform(jax.random.fold_in(key, 1), protocol.batch.shape) - 1)
        model = model.in_batches(scores[protocol.batch])
    times = jnp.concatenate([protocol.event_time, protocol.removals_until[:, None]], axis=1)

    def run(protocol: Protocol) -> Events:
        hazards = hazard_by_group(model, free, protocol, times)
        return run_test(protocol, hazards[:, :-1], hazards[:, -1], key)

    def at_change(events: Events) -> Array:
        return (events.failed > 0) & (jnp.cumsum(events.failed, axis=1) == protocol.change_at[:, None])

    events = run(protocol)
    if protocol.change_at is not None:
        # Until the change, a test at the first stress throughout has the same events. So run it again from the start.
        hazard = jnp.where(at_change(events), events.hazard, 0.0).sum(axis=1)
        changes = time_by_row(model, free, protocol, for_groups(schedule, 1), jnp.where(hazard > 0, hazard, 1.0))
        changes = jnp.where(hazard > 0, changes, UNCHANGED)
        protocol = protocol._replace(schedule=(schedule := with_changes(schedule, changes)))
        events = run(protocol)
        events = events._replace(clock=jnp.where(at_change(events), changes[:, None], events.clock))

    def timed(events: Events, schedule: Schedule) -> Rows:
        at_failure = jnp.isnan(events.clock)
        life = time_by_row(model, free, protocol, schedule, jnp.where(at_failure, events.hazard, 1.0).ravel())
        time = jnp.where(at_failure, life.reshape(events.clock.shape), events.clock)
        cause = (
            _causes(model, protocol, free, schedule, time.ravel(), jax.random.fold_in(key, 2)).reshape(time.shape)
            if modes
            else None
        )
        return Rows(time, events.failed, events.survived, cause=cause)

    def chosen(leaf: Array) -> Array:
        return leaf.ravel()[protocol.slots]

    if protocol.inspections is None:
        rows = timed(jax.tree.map(chosen, events), schedule)
    else:
        everything = timed(events, for_groups(schedule, events.clock.shape[1]))
        rows = jax.tree.map(chosen, _inspect(protocol, everything, jnp.isnan(events.clock), causes_in(model, protocol)))
    if protocol.masked is not None:
        rows = rows._replace(masked=rows.cause == (1 << modes) - 1)
    if protocol.batch is not None:
        rows = rows._replace(batch=jnp.asarray(protocol.batch)[schedule.history])
    if protocol.entry is not None:
        entry = protocol.entry[schedule.history]
        rows = rows._replace(entry=entry, lower=None if rows.lower is None else jnp.maximum(rows.lower, entry))
    between = None if rows.between is None else rows.between * protocol.live
    rows = rows._replace(failed=rows.failed * protocol.live, survived=rows.survived * protocol.live, between=between)
    if protocol.change_at is not None:
        rows = rows._replace(change=changes[schedule.history])
    return rows if protocol.shared_stop is None else stopped_together(rows, protocol.shared_stop)


def draw_block(model: BoundModel, protocol: Protocol, free: Array, words: Array, indices: Array) -> Rows:
    """A data set for each row of `indices`, (sets, depth), which alone picks its random numbers from the stream.
    `free` is shared, or has a row for each set. A pure function."""

    def one(lane: tuple[Array, Array | None]) -> Rows:
        return draw(model, protocol, free if lane[1] is None else lane[1], key_at(words, *lane[0]))

    lanes = (
        min(len(indices), _power_of_two(_LANE_ROWS // max(protocol.removals.size, len(protocol.slots))))
        if on_cpu()
        else len(indices)
    )
    return lax.map(one, (indices, free if free.ndim == 2 else None), batch_size=lanes)


_draw_block = compiled(draw_block, one_kernel=True, runs_long=True)


def _power_of_two(most: int) -> int:
    return 1 << max(most, 1).bit_length() - 1


@host
def draw_many(model: BoundModel, protocol: Protocol, free: np.ndarray, words: np.ndarray, indices: np.ndarray) -> Rows:
    capacity = min(_power_of_two(_BLOCK_ROWS // max(protocol.removals.size, len(protocol.slots))), 2048)

    def work(start: int, count: int) -> Rows:
        own = free if free.ndim == 1 else window(free, start, count, capacity)
        return _draw_block(model, protocol, own, words, window(indices.astype(np.uint32), start, count, capacity))

    return in_blocks(work, len(indices), capacity, least=capacity, keep_on_device=True)


@host
def simulate(
    model: Model, parameters: Mapping[str, float], plan: Plan, *, replicates: int | None = None, seed: int = 0
) -> Data:
    """Run the plan on units whose true parameters are these.

    Without `replicates` the result is one data set, and with it a batch for `fit_many`. Replicate i depends only on
    the seed and i.
    """
    bound = bind_to_plan(model, plan)
    free = bound.parameters.free_vector(parameters)
    protocol = protocol_near(bound, plan, free[None])
    require_endings(bound, plan, free)
    count = 1 if replicates is None else require_count("replicates", replicates, most=limits.REPLICATES)
    if count * len(protocol.slots) > limits.ROWS_IN_MEMORY:
        raise InputError(
            f"{count:,} replicates of {len(protocol.slots):,} rows pass the limit of {limits.ROWS_IN_MEMORY:,} rows "
            "in memory. Use fewer, or run a study, which works in chunks."
        )
    rows = draw_many(bound, protocol, free, stream(seed, 0), np.arange(count)[:, None])
    if bound.traits.own_function and not np.isfinite(np.where(rows.failed > 0, rows.time, 0.0)).all():
        raise InputError(
            f"Some simulated failures have no finite time, since {bound.traits.own_function} does not fall to minus "
            "infinity at these parameters, or is NaN on the way. Try it with check_model."
        )
    batch = Data(rows, row_conditions(bound, plan, protocol))
    return batch[0] if replicates is None else batch
