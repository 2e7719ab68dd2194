"""The one simulator.

Measured in cumulative hazard, every life is a unit exponential, so the wait for the next failure among k running
units is exponential with mean 1 / k, whatever came before. A test is run event by event on that scale, and its
failures are then mapped to times.
"""

from collections.abc import Mapping

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int, UInt32

from jaxalt.dataset.rows import Data, Rows
from jaxalt.engine.execution.compiler import compiled, host, on_cpu
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.model.contract import BoundModel, ReadingModel, reading_model
from jaxalt.model.lifetime import IN_THE_END
from jaxalt.model.model import Model
from jaxalt.simulation.lives.events import Events, run_test, stopped_together
from jaxalt.simulation.lives.hazard_scale import for_groups, hazard_by_group, time_by_row
from jaxalt.simulation.lives.inspections import with_inspections
from jaxalt.simulation.plans import Plan, group_names
from jaxalt.simulation.protocols import Measuring, Protocol, bind_to_plan, is_fixed_in_time, protocol_of, row_conditions
from jaxalt.simulation.schemes import settled_rule
from jaxalt.simulation.stops import corners_of
from jaxalt.simulation.streams import key_at, stream, uniform
from jaxalt.stress.histories import UNCHANGED, Schedule, with_changes
from jaxalt.support import limits
from jaxalt.support.errors import InputError, require_count

# These are folded into keys, so they are part of the stored format of a study.
_BATCH_EFFECTS_STREAM = 1
_CAUSES_STREAM = 2

# One compiled call draws at most so many rows and data sets, which bounds its memory.
_BLOCK_ROWS = 1 << 18
_BLOCK_SETS = 2048
# A CPU draws so many rows side by side, which is few enough to stay in its cache.
_LANE_ROWS = 1 << 11
# Up to so many steps, a row for each unit costs too little to be worth trimming.
_FEW_STEPS = 256
# Failure rates are found for so many parameter vectors at a time.
_RATES_BLOCK_SETS = 256
# By Bernstein's inequality, a Poisson count passes mean + 9 sd + 40 with a chance below 1e-17.
_TAIL_SDS = 9
_TAIL_MARGIN = 40
# That bound is rounded up, so that nearby parameters share a compilation.
_FAILURES_MULTIPLE = 32
# A unit outlives this cumulative hazard with a chance of about 1e-11.
_HAZARD_OF_SURE_FAILURE = 25

_compiled_hazards = compiled(hazard_by_group)


class EndlessTest(InputError):
    """A group waits for failures that may never come."""


def require_endings(model: BoundModel, plan: Plan, free: Float[np.ndarray, "parameters"]) -> None:
    """Refuse a plan that waits for failures, if at these parameters some of its units never fail."""
    waits = np.array([settled_rule(group.censoring).stop_time == np.inf for group in plan.groups])
    stops_by_the_clock = plan.stop is not None and corners_of(plan.stop)[-1].failure == 0
    if model.traits.always_fails or model.traits.readings or stops_by_the_clock or not waits.any():
        return
    far_future = np.full((len(waits), 1), IN_THE_END)
    final_hazard = np.asarray(_compiled_hazards(model, free, protocol_of(model, plan), far_future))[:, 0]
    endless = waits & (final_hazard < _HAZARD_OF_SURE_FAILURE)
    if endless.any():
        raise EndlessTest(
            f"group {group_names(plan)[endless.argmax()]}: some of its units never fail, so the test may never end. "
            "Give it a scheme with a time, such as type-1."
        )


def _failure_rates(
    model: BoundModel, protocol: Protocol, free: Float[Array, "sets parameters"]
) -> Float[Array, "sets groups"]:
    """The failures to expect in each group if failed units were replaced. No test has more."""
    withdrawn = protocol.event_count.astype(float)
    withdrawn_before = jnp.cumsum(withdrawn, axis=1) - withdrawn
    at_risk = jnp.maximum(protocol.units[:, None] - withdrawn_before, 0.0) * (withdrawn > 0)
    hazards = jax.vmap(lambda point: hazard_by_group(model, point, protocol, protocol.event_time))(free)
    added_hazard = jnp.diff(hazards, axis=2, prepend=0.0)
    return jnp.where(at_risk[None] > 0, at_risk[None] * added_hazard, 0.0).sum(axis=2)


_compiled_rates = compiled(_failure_rates)


def protocol_near(model: BoundModel, plan: Plan, free: Float[np.ndarray, "sets parameters"]) -> Protocol:
    """For drawing at the rows of `free`. A large group gets a row for each failure that may come, not each unit."""
    full = protocol_of(model, plan)
    steps = full.removals.shape[1]
    if steps <= _FEW_STEPS or not len(free) or model.traits.batches or not is_fixed_in_time(full):
        return full
    outline = protocol_of(model, plan, most_failures=0)
    capacity = 1 if len(free) == 1 else _RATES_BLOCK_SETS

    def block_rates(start: int, count: int) -> Float[Array, "sets groups"]:
        return _compiled_rates(model, outline, window(free, start, count, capacity))

    rates = in_blocks(block_rates, len(free), capacity)
    mean = np.where(np.isnan(rates), np.inf, rates).max(axis=0)
    bound = mean + _TAIL_SDS * np.sqrt(mean) + _TAIL_MARGIN
    most_failures = np.ceil(bound / _FAILURES_MULTIPLE) * _FAILURES_MULTIPLE
    return protocol_of(model, plan, most_failures)


def _any_mode(modes: int) -> int:
    """The cause of a masked failure, which has the bit of every mode."""
    return (1 << modes) - 1


def causes_in(model: BoundModel, protocol: Protocol) -> list[int]:
    """Each mode's bit, and then all of them if failures may be masked."""
    modes = max(len(model.traits.modes), 1)
    causes = [1 << mode for mode in range(modes)]
    if protocol.masked is not None:
        causes.append(_any_mode(modes))
    return causes


def _draw_causes(
    model: BoundModel,
    protocol: Protocol,
    free: Float[Array, "parameters"],
    schedule: Schedule,
    time: Float[Array, "rows"],
    key: Array,
) -> Int[Array, "rows"]:
    """The mode of a failure at each time, as a bit; or all their bits, where it is masked."""
    mode_draw, masking_draw = uniform(key, (len(time), 2)).T
    cumulative_shares = jnp.cumsum(jnp.exp(model.mode_shares(free, schedule, time)), axis=0)
    mode = (cumulative_shares[:-1] < mode_draw[None]).sum(axis=0, dtype=jnp.int32)
    cause = 1 << mode
    if protocol.masked is None:
        return cause
    is_masked = masking_draw < protocol.masked[schedule.history]
    return jnp.where(is_masked, _any_mode(len(cumulative_shares)), cause)


def _draw_readings(
    model: ReadingModel, measuring: Measuring, schedule: Schedule, free: Float[Array, "parameters"], key: Array
) -> Rows:
    rows = jax.tree.map(jnp.asarray, measuring.rows)
    value = model.draw_readings(free, model.prepare(rows, schedule), key)
    if measuring.readable is None:
        return rows._replace(value=value)
    lowest, highest = measuring.readable
    shown = jnp.clip(value, lowest, highest)
    return rows._replace(value=shown, side=jnp.sign(value - shown))


def _with_random_effects(model: BoundModel, batch: Int[Array, "groups"], key: Array) -> BoundModel:
    """The model given a standard normal score for each batch."""
    chances = uniform(jax.random.fold_in(key, _BATCH_EFFECTS_STREAM), batch.shape)
    scores = np.sqrt(2) * lax.erf_inv(2 * chances - 1)
    return model.in_batches(scores[batch])


def _is_change(protocol: Protocol, events: Events) -> Bool[Array, "groups steps"]:
    """Marks the failure at which a group's stress changes."""
    return (events.failed > 0) & (jnp.cumsum(events.failed, axis=1) == protocol.change_at[:, None])


def _change_times(
    model: BoundModel, protocol: Protocol, free: Float[Array, "parameters"], events: Events
) -> Float[Array, "groups"]:
    """When each group's stress changes, or UNCHANGED if that failure never comes."""
    hazard = jnp.where(_is_change(protocol, events), events.hazard, 0.0).sum(axis=1)
    safe_hazard = jnp.where(hazard > 0, hazard, 1.0)
    times = time_by_row(model, free, protocol, for_groups(protocol.schedule, 1), safe_hazard)
    return jnp.where(hazard > 0, times, UNCHANGED)


def _rows_of_events(
    model: BoundModel, protocol: Protocol, free: Float[Array, "parameters"], events: Events, key: Array
) -> Rows:
    """Map the failures to times, give them causes, and lay them out as the protocol's rows."""

    def timed(events: Events, schedule: Schedule) -> Rows:
        at_failure = jnp.isnan(events.clock)
        safe_hazard = jnp.where(at_failure, events.hazard, 1.0)
        life = time_by_row(model, free, protocol, schedule, safe_hazard.ravel())
        time = jnp.where(at_failure, life.reshape(events.clock.shape), events.clock)
        cause = None
        if model.traits.modes:
            causes_key = jax.random.fold_in(key, _CAUSES_STREAM)
            cause = _draw_causes(model, protocol, free, schedule, time.ravel(), causes_key).reshape(time.shape)
        return Rows(time=time, failed=events.failed, survived=events.survived, cause=cause)

    def in_slots(table: Array) -> Array:
        return table.ravel()[protocol.slots]

    if protocol.inspections is None:
        return timed(jax.tree.map(in_slots, events), protocol.schedule)
    steps = events.clock.shape[1]
    exact_rows = timed(events, for_groups(protocol.schedule, steps))
    table = with_inspections(protocol, exact_rows, jnp.isnan(events.clock), causes_in(model, protocol))
    return jax.tree.map(in_slots, table)


def _with_group_fields(model: BoundModel, protocol: Protocol, rows: Rows) -> Rows:
    """Mark the masked rows, and give each row its group's batch and age at entry."""
    group_of_row = protocol.schedule.history
    if protocol.masked is not None:
        rows = rows._replace(masked=rows.cause == _any_mode(len(model.traits.modes)))
    if protocol.batch is not None:
        rows = rows._replace(batch=jnp.asarray(protocol.batch)[group_of_row])
    if protocol.entry is not None:
        rows = rows._replace(entry=protocol.entry[group_of_row])
        if rows.lower is not None:
            rows = rows._replace(lower=jnp.maximum(rows.lower, rows.entry))
    return rows


def _with_empty_padding(rows: Rows, live: Bool[Array, "rows"]) -> Rows:
    if rows.between is not None:
        rows = rows._replace(between=rows.between * live)
    return rows._replace(failed=rows.failed * live, survived=rows.survived * live)


def draw(model: BoundModel, protocol: Protocol, free: Float[Array, "parameters"], key: Array) -> Rows:
    """One data set. A pure function."""
    if protocol.measuring is not None:
        path_model = reading_model(model, "A measured test")
        return _draw_readings(path_model, protocol.measuring, protocol.schedule, free, key)
    if protocol.batch is not None:
        model = _with_random_effects(model, protocol.batch, key)
    # The end of the removals rides along as a last column, so that one pass finds all the hazards.
    fixed_times = jnp.concatenate([protocol.event_time, protocol.removals_until[:, None]], axis=1)

    def run(protocol: Protocol) -> Events:
        hazards = hazard_by_group(model, free, protocol, fixed_times)
        return run_test(protocol, event_hazard=hazards[:, :-1], last_removal_hazard=hazards[:, -1], key=key)

    events = run(protocol)
    if protocol.change_at is not None:
        # Until the change, a test at the first stress throughout has the same events. So run it again from the start.
        change_times = _change_times(model, protocol, free, events)
        protocol = protocol._replace(schedule=with_changes(protocol.schedule, change_times))
        events = run(protocol)
        events = events._replace(clock=jnp.where(_is_change(protocol, events), change_times[:, None], events.clock))

    rows = _rows_of_events(model, protocol, free, events, key)
    rows = _with_group_fields(model, protocol, rows)
    rows = _with_empty_padding(rows, protocol.live)
    if protocol.change_at is not None:
        rows = rows._replace(change=change_times[protocol.schedule.history])
    if protocol.shared_stop is not None:
        rows = stopped_together(rows, protocol.shared_stop)
    return rows


def _sets_within(protocol: Protocol, most_rows: int) -> int:
    """The largest power of two of data sets that fit in so many rows, and at least 1."""
    rows_per_set = max(protocol.removals.size, len(protocol.slots))
    sets = max(most_rows // rows_per_set, 1)
    return 1 << (sets.bit_length() - 1)


def draw_block(
    model: BoundModel,
    protocol: Protocol,
    free: Float[Array, "*sets parameters"],
    words: UInt32[Array, "2"],
    indices: UInt32[Array, "sets depth"],
) -> Rows:
    """A data set for each row of `indices`, which alone picks its random numbers from the stream.
    `free` is shared, or has a row for each set. A pure function."""

    def draw_one(inputs: tuple[Array, Array | None]) -> Rows:
        path, free_of_set = inputs
        point = free if free_of_set is None else free_of_set
        return draw(model, protocol, point, key_at(words, *path))

    lanes = len(indices)
    if on_cpu():
        lanes = min(lanes, _sets_within(protocol, _LANE_ROWS))
    free_by_set = free if free.ndim == 2 else None
    return lax.map(draw_one, (indices, free_by_set), batch_size=lanes)


_draw_block = compiled(draw_block, one_kernel=True, runs_long=True)


@host
def draw_many(
    model: BoundModel,
    protocol: Protocol,
    free: Float[np.ndarray, "*sets parameters"],
    words: UInt32[np.ndarray, "2"],
    indices: Int[np.ndarray, "sets depth"],
) -> Rows:
    """As `draw_block`, for any number of data sets, in blocks of one size."""
    capacity = min(_sets_within(protocol, _BLOCK_ROWS), _BLOCK_SETS)

    def work(start: int, count: int) -> Rows:
        block_free = free if free.ndim == 1 else window(free, start, count, capacity)
        block_indices = window(indices.astype(np.uint32), start, count, capacity)
        return _draw_block(model, protocol, block_free, words, block_indices)

    return in_blocks(work, len(indices), capacity, least=capacity, keep_on_device=True)


@host
def simulate(
    model: Model, parameters: Mapping[str, float], plan: Plan, *, replicates: int | None = None, seed: int = 0
) -> Data:
    """Run the plan on units whose true parameters are these.

    Args:
        model: The model that the units follow.
        parameters: The true value of each of its parameters, by name.
        plan: The groups of units, with their stresses and censoring.
        replicates: How many times to run the test.
        seed: Picks the random numbers. Replicate i depends only on the seed and i.

    Returns:
        One data set; or with `replicates`, a stack of them for `fit_many`.

    >>> import jaxalt as alt
    >>> plan = alt.Plan([alt.Group(10, censoring=alt.TypeII(4))])
    >>> data = alt.simulate(alt.Model(alt.Exponential()), {"intercept": 5.0}, plan)
    >>> int(data.failures)
    4
    """
    bound = bind_to_plan(model, plan)
    free = bound.parameters.free_vector(parameters)
    protocol = protocol_near(bound, plan, free[None])
    require_endings(bound, plan, free)
    count = 1
    if replicates is not None:
        count = require_count("replicates", replicates, most=limits.REPLICATES)
    if count * len(protocol.slots) > limits.ROWS_IN_MEMORY:
        raise InputError(
            f"{count:,} replicates of {len(protocol.slots):,} rows pass the limit of {limits.ROWS_IN_MEMORY:,} rows "
            "in memory. Use fewer, or run a study, which works in chunks."
        )
    rows = draw_many(bound, protocol, free, stream(seed, 0), np.arange(count)[:, None])
    if bound.traits.own_function:
        failure_times = np.where(rows.failed > 0, rows.time, 0.0)
        if not np.isfinite(failure_times).all():
            raise InputError(
                f"Some simulated failures have no finite time, since {bound.traits.own_function} does not fall to "
                "minus infinity at these parameters, or is NaN on the way. Try it with check_model."
            )
    data_sets = Data(rows, row_conditions(bound, plan, protocol))
    return data_sets[0] if replicates is None else data_sets
