"""A test run event by event, on the scale of cumulative hazard."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, Shaped

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.special import vector_log
from jaxalt.simulation.protocols import Protocol
from jaxalt.simulation.streams import uniform

# These are folded into keys, so they are part of the stored format of a study.
_REMOVALS_STREAM = 3
_BINOMIAL_STREAM = 1


class Events(NamedTuple):
    """What happened at each step. Steps after the end repeat the last one, with no units."""

    hazard: Float[Array, "groups steps"]
    clock: Float[Array, "groups steps"]
    """The time of a fixed event, and NaN at a failure."""
    failed: Int[Array, "groups steps"]
    survived: Int[Array, "groups steps"]


class _State(NamedTuple):
    """How far each group's test has come."""

    hazard: Float[Array, "groups"]
    clock: Float[Array, "groups"]
    running: Int[Array, "groups"]
    failures: Int[Array, "groups"]
    next_event: Int[Array, "groups"]
    last_failure: Int[Array, "groups"]
    """The failure that ends the test, or 0."""


def _pick(table: Shaped[Array, "groups columns"], column: Int[Array, "groups"]) -> Shaped[Array, "groups"]:
    if table.shape[1] == 1:
        return table[:, 0]
    return jnp.take_along_axis(table, column[:, None], axis=1, mode="clip")[:, 0]


def _random_removals(protocol: Protocol, key: Array) -> Int[Array, "groups steps"]:
    """Each is drawn from the spare units that are left. Those left at the last listed failure stay until the stop."""
    chance = protocol.removal_chance
    listed_failures = protocol.random_steps
    set_size = 1 if protocol.together is None else protocol.together
    spare = protocol.units // set_size - listed_failures

    def step(left: Int[Array, "groups"], inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        share, binomial_key = inputs
        safe_chance = jnp.clip(jnp.nan_to_num(chance), 0, 1)
        binomial_count = jax.random.binomial(binomial_key, left, safe_chance)
        is_uniform = chance < 0
        uniform_count = jnp.floor(share * (left + 1))
        count = jnp.where(is_uniform, uniform_count, jnp.nan_to_num(binomial_count)).astype(jnp.int32)
        return left - count, count

    groups, steps = protocol.removals.shape
    shares = uniform(key, (steps, groups))
    binomial_keys = jax.random.split(jax.random.fold_in(key, _BINOMIAL_STREAM), steps)
    _, counts = lax.scan(step, spare, (shares, binomial_keys))
    is_random = ~jnp.isnan(chance)[:, None]
    before_last_failure = np.arange(steps)[None] < listed_failures[:, None] - 1
    return jnp.where(is_random & before_last_failure, counts.T, protocol.removals)


def run_test(
    protocol: Protocol,
    event_hazard: Float[Array, "groups events"],
    last_removal_hazard: Float[Array, "groups"],
    key: Array,
) -> Events:
    """Run every group once. Each step is the next failure or the next fixed event, whichever comes first.

    The two hazards are the cumulative ones at the protocol's `event_time` and `removals_until`.
    """
    groups, steps = protocol.removals.shape
    if protocol.removal_chance is not None:
        removals_key = jax.random.fold_in(key, _REMOVALS_STREAM)
        protocol = protocol._replace(removals=_random_removals(protocol, removals_key))
    only_event_is_the_stop = protocol.event_time.shape[1] == 1

    def step(state: _State, inputs: tuple[Array, Array]) -> tuple[_State, Events]:
        wait, removal_at_step = inputs
        active = state.running > 0
        event_due = _pick(event_hazard, state.next_event)
        failure_due = state.hazard + wait / jnp.maximum(state.running, 1)
        fails = active & (failure_due <= event_due)

        # Without withdrawals, step i is failure i.
        removal = removal_at_step if only_event_is_the_stop else _pick(protocol.removals, state.failures)
        removal = jnp.where(failure_due <= last_removal_hazard, removal, 0)
        if protocol.together is not None:
            # Whole sets are removed, and so is the rest of the set that failed.
            removal = (removal + 1) * protocol.together - 1
        removal = jnp.where(state.failures + 1 == state.last_failure, state.running, removal)

        withdrawal = _pick(protocol.event_count, state.next_event)
        last_failure = state.last_failure
        if protocol.event_needs is not None:
            # A stop that comes too soon is put off until its failure.
            failures_needed = _pick(protocol.event_needs, state.next_event)
            postponed = ~fails & (state.failures < failures_needed)
            withdrawal = jnp.where(postponed, 0, withdrawal)
            last_failure = jnp.where(postponed, failures_needed, last_failure)

        survived = jnp.minimum(jnp.where(fails, removal, withdrawal), state.running - fails)
        hazard = jnp.where(active, jnp.minimum(failure_due, event_due), state.hazard)
        clock = jnp.where(fails, jnp.nan, _pick(protocol.event_time, state.next_event))
        clock = jnp.where(active, clock, state.clock)
        next_state = _State(
            hazard=hazard,
            clock=clock,
            running=state.running - fails - survived,
            failures=state.failures + fails,
            next_event=state.next_event + (active & ~fails),
            last_failure=last_failure,
        )
        return next_state, Events(hazard=hazard, clock=clock, failed=fails.astype(jnp.int32), survived=survived)

    exponential_waits = -vector_log(uniform(key, (steps, groups)))
    zeros = jnp.zeros(groups, jnp.int32)
    start = _State(
        hazard=jnp.zeros(groups),
        clock=jnp.zeros(groups),
        running=jnp.asarray(protocol.units),
        failures=zeros,
        next_event=zeros,
        last_failure=zeros + protocol.last_failure,
    )
    _, events_by_step = lax.scan(step, start, (exponential_waits, protocol.removals.T))
    return jax.tree.map(jnp.transpose, events_by_step)


def stopped_together(rows: Rows, corners: Float[Array, "corners 2"]) -> Rows:
    """The groups run independently until the shared stop, so whatever came after it is censored there."""
    ordered_failures = jnp.sort(jnp.where(rows.failed > 0, rows.time, jnp.inf))
    # Failure number 0 comes at time 0.
    failure_times = jnp.concatenate([jnp.zeros(1), ordered_failures])
    awaited_failure = corners[:, 0].astype(int)
    awaited_time = corners[:, 1]
    failure_time = failure_times.at[awaited_failure].get(mode="fill", fill_value=jnp.inf)
    stop = jnp.maximum(failure_time, awaited_time).min()
    after_stop = rows.time > stop
    return rows._replace(
        time=jnp.minimum(rows.time, stop),
        failed=rows.failed * ~after_stop,
        survived=rows.survived + rows.failed * after_stop,
    )
