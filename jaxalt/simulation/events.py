"""A test run event by event, on the scale of cumulative hazard."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.special import vector_log
from jaxalt.simulation.protocols import Protocol
from jaxalt.simulation.streams import uniform


class Events(NamedTuple):
    """(groups, steps). `clock` is the time of a fixed event, and NaN at a failure. Steps after the end repeat the
    last one, with no units."""

    hazard: Array
    clock: Array
    failed: Array
    survived: Array


def _pick(table: Array, index: Array) -> Array:
    if table.shape[1] == 1:
        return table[:, 0]
    return jnp.take_along_axis(table, index[:, None], axis=1, mode="clip")[:, 0]


def _random_removals(protocol: Protocol, key: Array) -> Array:
    """Each is drawn from the spare units that are left. Those left at the last listed failure stay until the stop."""
    chance, listed = protocol.removal_chance, protocol.random_steps
    spare = protocol.units // (1 if protocol.together is None else protocol.together) - listed

    def step(left: Array, inputs: tuple[Array, Array]) -> tuple[Array, Array]:
        share, binomial_key = inputs
        binomial = jax.random.binomial(binomial_key, left, jnp.clip(jnp.nan_to_num(chance), 0, 1))
        count = jnp.where(chance < 0, jnp.floor(share * (left + 1)), jnp.nan_to_num(binomial)).astype(jnp.int32)
        return left - count, count

    groups, steps = protocol.removals.shape
    counts = lax.scan(
        step, spare, (uniform(key, (steps, groups)), jax.random.split(jax.random.fold_in(key, 1), steps))
    )[1]
    random = ~jnp.isnan(chance)[:, None] & (np.arange(steps)[None] < listed[:, None] - 1)
    return jnp.where(random, counts.T, protocol.removals)


def run_test(protocol: Protocol, event_hazard: Array, last_removal_hazard: Array, key: Array) -> Events:
    groups, steps = protocol.removals.shape
    if protocol.removal_chance is not None:
        protocol = protocol._replace(removals=_random_removals(protocol, jax.random.fold_in(key, 3)))
    only_stops = protocol.event_time.shape[1] == 1

    def step(state: tuple[Array, ...], inputs: tuple[Array, Array]) -> tuple[tuple[Array, ...], Events]:
        hazard, clock, running, failures, event, last_failure = state
        wait, removal = inputs
        active, due = running > 0, _pick(event_hazard, event)
        failure_at = hazard + wait / jnp.maximum(running, 1)
        fails = active & (failure_at <= due)
        # Without withdrawals, step i is failure i.
        removal = removal if only_stops else _pick(protocol.removals, failures)
        removal = jnp.where(failure_at <= last_removal_hazard, removal, 0)
        if protocol.together is not None:
            removal = (removal + 1) * protocol.together - 1
        removal, taken = jnp.where(failures + 1 == last_failure, running, removal), _pick(protocol.event_count, event)
        if protocol.event_needs is not None:
            # A stop that comes too soon is put off until its failure.
            waits = ~fails & (failures < (needs := _pick(protocol.event_needs, event)))
            taken, last_failure = jnp.where(waits, 0, taken), jnp.where(waits, needs, last_failure)
        survived = jnp.minimum(jnp.where(fails, removal, taken), running - fails)
        hazard = jnp.where(active, jnp.minimum(failure_at, due), hazard)
        clock = jnp.where(active, jnp.where(fails, jnp.nan, _pick(protocol.event_time, event)), clock)
        state = (hazard, clock, running - fails - survived, failures + fails, event + (active & ~fails), last_failure)
        return state, Events(hazard, clock, fails.astype(jnp.int32), survived)

    waits = -vector_log(uniform(key, (steps, groups)))
    zeros = jnp.zeros(groups, jnp.int32)
    start: tuple[Array, ...] = (
        jnp.zeros(groups),
        jnp.zeros(groups),
        jnp.asarray(protocol.units),
        zeros,
        zeros,
        zeros + protocol.last_failure,
    )
    return Events(*(leaf.T for leaf in lax.scan(step, start, (waits, protocol.removals.T))[1]))


def stopped_together(rows: Rows, corners: Array) -> Rows:
    """The groups run independently until the shared stop, so whatever came after it is censored there."""
    failures = jnp.concatenate([jnp.zeros(1), jnp.sort(jnp.where(rows.failed > 0, rows.time, jnp.inf))])
    stop = jnp.maximum(failures.at[corners[:, 0].astype(int)].get(mode="fill", fill_value=jnp.inf), corners[:, 1]).min()
    after = rows.time > stop
    return rows._replace(
        time=jnp.minimum(rows.time, stop), failed=rows.failed * ~after, survived=rows.survived + rows.failed * after
    )
