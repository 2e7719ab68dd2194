"""Drawing the lives of a test.

Measured in cumulative hazard, every life is a unit exponential, so the wait for the next failure among k running
units is exponential with mean 1 / k, whatever came before. A test is run event by event on that scale, and its
failures are then mapped to times.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxalt.dataset.rows import Rows
from jaxalt.model.causes import any_cause, cause_column, drawn_causes, possible_causes
from jaxalt.model.contract import BoundModel
from jaxalt.simulation.lives.events import Events, run_test, stopped_together
from jaxalt.simulation.lives.hazard_scale import for_groups, hazard_by_group, time_by_row
from jaxalt.simulation.lives.inspections import with_inspections
from jaxalt.simulation.protocols import Protocol
from jaxalt.simulation.streams import uniform
from jaxalt.stress.histories import UNCHANGED, Schedule, with_changes

# These are folded into keys, so they are part of the stored format of a study.
_BATCH_EFFECTS_STREAM = 1
_CAUSES_STREAM = 2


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
        uniforms = uniform(jax.random.fold_in(key, _CAUSES_STREAM), (time.size, 2))
        causes = drawn_causes(model, free, schedule, time.ravel(), protocol.masked, uniforms)
        cause = cause_column(model, causes.reshape(time.shape))
        return Rows(time=time, failed=events.failed, survived=events.survived, cause=cause)

    def in_slots(table: Array) -> Array:
        return table.ravel()[protocol.slots]

    if protocol.inspections is None:
        return timed(jax.tree.map(in_slots, events), protocol.schedule)
    steps = events.clock.shape[1]
    exact_rows = timed(events, for_groups(protocol.schedule, steps))
    table = with_inspections(
        protocol, exact_rows, jnp.isnan(events.clock), possible_causes(model, protocol.masked is not None)
    )
    return jax.tree.map(in_slots, table)


def _with_group_fields(model: BoundModel, protocol: Protocol, rows: Rows) -> Rows:
    """Mark the masked rows, and give each row its group's batch and age at entry."""
    group_of_row = protocol.schedule.history
    if protocol.masked is not None:
        rows = rows._replace(masked=rows.cause == any_cause(model))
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


def draw_lives(model: BoundModel, protocol: Protocol, free: Float[Array, "parameters"], key: Array) -> Rows:
    """One data set. A pure function."""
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
