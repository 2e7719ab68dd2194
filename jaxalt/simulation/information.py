"""The expected Fisher information of a plan, about the free vector.

With s the gradient of log hazard, the information is the expected sum of s s' over the failures. Measured in
cumulative hazard, the pace of failures depends on the scheme alone. So it is tabulated once, and s s' is integrated
over the expected share of units failed, between one change of stress or removal and the next.
"""

from functools import lru_cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.model.contract import BoundModel, ReadingModel, reading_model
from jaxalt.model.lifetime import log_hazards
from jaxalt.simulation.plans import Group, Plan
from jaxalt.simulation.protocols import Protocol, removes_at_failures
from jaxalt.simulation.schemes import mean_removals, removal_chance
from jaxalt.simulation.simulator import draw, for_groups, hazard_by_group, time_by_row
from jaxalt.simulation.streams import key_at
from jaxalt.stress.histories import NEVER, as_run, only_history, with_changes

_TABLE_SIZE, _LONGEST_CHAIN = 4097, 3000
_STEPS = np.arange(-3, 3.01, 1 / 6)
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = _NODES * _NODES[::-1] * np.pi * np.cosh(_STEPS) / 6


class FailureCurve(NamedTuple):
    """(groups, points): the expected share of a group seen to fail, and the share that has failed or been removed,
    against the share that would fail with no removals."""

    unhindered: Numbers
    seen: Numbers
    gone: Numbers


class Expectation(NamedTuple):
    """For one unit of each group: information (groups, parameters, parameters) and failures (groups, segments)."""

    information: Numbers
    failures: Numbers


def allows_quadrature(model: BoundModel, plan: Plan) -> bool:
    """Whether the number at risk has a law that is free of the parameters, up to the end of the test."""
    return (
        model.traits.batches is None
        and not model.traits.readings
        and plan.stop is None
        and not any(
            any(count for _, count in group.censoring.withdraw)
            or group.censoring.rule().removals_until < np.inf
            or group.censoring.rule().later
            or group.change
            or group.stress.repeat
            or removal_chance(group.censoring) is not None
            or (group.censoring.inspect and (removes_at_failures(group) or model.traits.modes))
            for group in plan.groups
        )
    )


@lru_cache(256)
def _failure_curve(units: int, removals: tuple[int, ...], last_failure: int | None) -> FailureCurve:
    from scipy.integrate import solve_ivp

    taken = np.ones(last_failure or units)
    taken[: len(removals)] += removals[: len(taken)]
    running = units - np.concatenate([[0], np.cumsum(taken)[:-1]])
    running = running[running > 0]
    means, leaving = np.cumsum(1 / running), -np.diff(running, append=0) / units
    longest = min(means[-1] + 6 * np.sqrt((running**-2.0).sum()) + 12 / running[-1], 30.0)
    unhindered = np.linspace(0, -np.expm1(-longest), _TABLE_SIZE)
    hazard = np.minimum(-np.log1p(-unhindered), longest)
    if len(running) > _LONGEST_CHAIN:
        # With so many failures, each comes all but exactly when it is expected.
        totals = (np.arange(len(running) + 1) / units, np.append(0, np.cumsum(leaving)))
        return FailureCurve(unhindered, *(np.interp(hazard, [0, *means], each) for each in totals))

    def flow(_: float, passed: np.ndarray) -> np.ndarray:
        """passed[i] is the chance that failure i + 1 has come."""
        return running * -np.diff(passed, prepend=1.0)

    bands = {"lband": min(1, len(running) - 1), "uband": 0}
    chain = solve_ivp(flow, (0, longest), 0 * running, "LSODA", hazard, rtol=1e-9, atol=1e-12, **bands)
    return FailureCurve(unhindered, *np.maximum.accumulate([chain.y.sum(axis=0) / units, leaving @ chain.y], axis=1))


def failure_curve_of(plan: Plan) -> FailureCurve | None:
    """None if nothing is removed at failures."""

    def table(group: Group) -> FailureCurve:
        if not removes_at_failures(group):
            return FailureCurve(*[np.linspace(0, 1, _TABLE_SIZE)] * 3)
        rule, removals, size = group.censoring.rule(), mean_removals(group.censoring, group.n), group.together
        if size > 1:
            removals = tuple((count + 1) * size - 1 for count in (*removals, *[0] * (group.n - len(removals))))
        return _failure_curve(group.n * size, removals, rule.last_failure)

    return (
        FailureCurve(*np.stack(list(map(table, plan.groups)), axis=1))
        if any(map(removes_at_failures, plan.groups))
        else None
    )


def along_curve(shares: Array, given: Array, wanted: Array) -> Array:
    return jax.vmap(jnp.interp)(shares.reshape(len(shares), -1), given, wanted).reshape(shares.shape)


def share_kept(protocol: Protocol, event_hazard: Array, time: Array) -> Array:
    """The share not withdrawn by each `time`, (groups, any), if each withdrawal finds the expected number running."""
    taken = protocol.event_count[:, :-1] / protocol.units[:, None] * jnp.exp(jnp.minimum(event_hazard[:, :-1], 50.0))
    past = protocol.event_time[:, None, :-1] <= time[:, :, None]
    return jnp.maximum(1 - jnp.where(past, taken[:, None], 0.0).sum(axis=2), 0.0)


def as_expected(model: BoundModel, protocol: Protocol, curve: FailureCurve | None, free: Array) -> Protocol:
    """With whatever waits for a failure set at the time when that is expected, as in a large sample."""
    protocol = jax.tree.map(jnp.asarray, protocol)

    def time_of(failures: Array) -> Array:
        shares = jnp.clip(failures / (protocol.units[:, None] + 1), 1e-9, None)
        shares = shares if curve is None else along_curve(shares, curve.seen, curve.unhindered)
        hazard, schedule = -jnp.log1p(-jnp.minimum(shares, 1 - 1e-9)), for_groups(protocol.schedule, shares.shape[1])
        return time_by_row(model, free, protocol, schedule, hazard.ravel()).reshape(shares.shape)

    if protocol.change_at is not None:
        protocol = protocol._replace(
            schedule=with_changes(protocol.schedule, time_of(protocol.change_at[:, None])[:, 0])
        )
    if protocol.event_needs is None:
        return protocol
    waits, times = protocol.event_needs > 0, protocol.event_time
    stop = jnp.where(waits, jnp.maximum(times, time_of(protocol.event_needs)), jnp.inf).min(axis=1, keepdims=True)
    return protocol._replace(event_time=jnp.minimum(times, stop), event_count=protocol.event_count * ~waits)


def _log_hazard(model: BoundModel, free: Array, protocol: Protocol, time: Array) -> Array:
    schedule = for_groups(protocol.schedule, time[0].size)
    return log_hazards(model, free, schedule, time.ravel()).reshape(time.shape)


def _from_inspections(model: BoundModel, free: Array, protocol: Protocol, event_hazard: Array) -> Array:
    """Each inspection is a binomial trial on the units that ran at the one before."""
    finite = jnp.isfinite(protocol.inspections)
    inspections = jnp.where(finite, protocol.inspections, 1.0)

    def added_hazard(at: Array) -> Array:
        return jnp.diff(hazard_by_group(model, at, protocol, inspections), prepend=0.0)

    added, gradient = added_hazard(free), jax.jacfwd(added_hazard)(free)
    total = jnp.cumsum(added, axis=1)
    used = finite & (added > 1e-200) & (total < 500)
    kept = share_kept(protocol, event_hazard, jnp.concatenate([0 * inspections[:, :1], inspections[:, :-1]], axis=1))
    weight = jnp.where(
        used, kept * jnp.exp(-jnp.where(used, total, 0.0)) / -jnp.expm1(-jnp.where(used, added, 1.0)), 0.0
    )
    gradient = jnp.where(used[..., None], gradient, 0.0)
    return jnp.einsum("gl,glp,glq->gpq", weight, gradient, gradient)


def _from_readings(model: ReadingModel, protocol: Protocol, times: list[Array], free: Array) -> Expectation:
    """Each unit counts as one failure, so that a least number of failures is one of units."""
    whole, each = jax.tree.map(jnp.asarray, protocol.schedule), []
    for at, own in enumerate(times):
        alone = only_history(whole, at)
        each.append(model.reading_information(free, alone, jnp.asarray(own)))
    return Expectation(jnp.stack(each), jnp.ones(whole.start.shape) / whole.start.shape[1])


def expect(model: BoundModel, protocol: Protocol, curve: FailureCurve | None, free: Array) -> Expectation:
    """A pure function, differentiable in the plan. It is exact if the plan `allows_quadrature`, and a large-sample
    approximation otherwise."""
    if protocol.measuring is not None:
        return _from_readings(reading_model(model, "A measured test"), protocol, protocol.measuring.times, free)
    protocol = as_expected(model, protocol, curve, free)
    start, events = protocol.schedule.start, protocol.event_time
    end = jnp.where(protocol.event_count > 0, events, 0.0).max(axis=1, keepdims=True)
    cuts = jnp.sort(
        jnp.minimum(jnp.concatenate([jnp.where(start < NEVER, start, jnp.inf), events], axis=1), end), axis=1
    )
    event_hazard = hazard_by_group(model, free, protocol, events)
    later = cuts[:, 1:]
    seen = -jnp.expm1(-jnp.minimum(hazard_by_group(model, free, protocol, jnp.where(later > 0, later, 1.0)), 40.0))
    seen = jnp.concatenate([0 * seen[:, :1], jnp.where(later > 0, seen, 0.0)], axis=1)
    if curve is not None:
        seen = along_curve(seen, curve.unhindered, curve.seen)
    widths = jnp.diff(seen, axis=1)
    used = widths > 1e-14 * seen[:, -1:]
    # An empty stretch borrows the nodes of the widest, where all is finite.
    lowest = jnp.where(used, seen[:, :-1], jnp.take_along_axis(seen, widths.argmax(axis=1, keepdims=True), axis=1))
    shares = (
        lowest[..., None] + jnp.where(used, widths, widths.max(axis=1, keepdims=True))[..., None] * _NODES[None, None]
    )
    if curve is not None:
        shares = along_curve(shares, curve.seen, curve.unhindered)
    hazard = -jnp.log1p(-jnp.clip(shares, 1e-100, 1 - 1e-15))
    time = time_by_row(model, free, protocol, for_groups(protocol.schedule, hazard[0].size), hazard.ravel())
    # A group that never fails has no weight.
    time = jnp.where(time < jnp.inf, time, 1.0).reshape(hazard.shape)
    score = jax.jacfwd(lambda at: _log_hazard(model, at, protocol, time))(free)
    failures = jnp.where(used, widths, 0.0) * share_kept(protocol, event_hazard, cuts[:, :-1])
    information = jnp.einsum("gc,n,gcnp,gcnq->gpq", failures, _WEIGHTS, score, score)
    if model.traits.modes:
        # Learning a failure's mode adds the information of one draw among the modes.
        def log_shares(at: Array) -> Array:
            return model.mode_shares(at, for_groups(protocol.schedule, time[0].size), time.ravel()).reshape(
                -1, *time.shape
            )

        slopes, known = jax.jacfwd(log_shares)(free), 1 if protocol.masked is None else 1 - protocol.masked[:, None]
        added = jnp.einsum(
            "gc,n,mgcn,mgcnp,mgcnq->gpq", failures * known, _WEIGHTS, jnp.exp(log_shares(free)), slopes, slopes
        )
    if protocol.inspections is not None:
        inspected = _from_inspections(model, free, protocol, event_hazard)
        information = jnp.where(protocol.inspected[:, None, None], inspected, information)
    information += added if model.traits.modes else 0.0
    segment = (start[:, None] <= cuts[:, :-1, None]).sum(axis=2) - 1
    return Expectation(information, jnp.einsum("gc,gcs->gs", failures, jax.nn.one_hot(segment, start.shape[1])))


def _by_quadrature(model: BoundModel, protocol: Protocol, curve: FailureCurve | None, free: Array) -> Array:
    each = jax.vmap(lambda point: expect(model, protocol, curve, point).information)(free)
    return (each * protocol.units[None, :, None, None]).sum(axis=1)


def _by_simulation(model: BoundModel, protocol: Protocol, free: Array, words: Array, *, replicates: int) -> Array:
    """The mean observed information. Every parameter vector meets the same random numbers."""

    def observed(point: Array, index: Array) -> Array:
        rows = draw(model, protocol, point, key_at(words, index))
        sample = model.prepare(rows, as_run(protocol.schedule, rows.change))
        return -jax.hessian(model.log_likelihood)(point, sample)

    lanes = int(np.clip(1 << (8192 // len(protocol.slots)).bit_length() >> 1, 1, replicates))
    indices = jnp.arange(-(-replicates // lanes) * lanes)
    return jax.lax.map(lambda point: jax.lax.map(lambda i: observed(point, i), indices, batch_size=lanes).mean(0), free)


_compiled_quadrature, _compiled_simulation = compiled(_by_quadrature), compiled(_by_simulation, runs_long=True)


def information_at(
    model: BoundModel, plan: Plan, protocol: Protocol, free: np.ndarray, words: np.ndarray
) -> np.ndarray:
    """The plan's information at each row of `free`: (sets, parameters, parameters)."""
    capacity = 1 if len(free) == 1 else 64
    # Enough tests for about two million units, or fewer where there are many vectors to do.
    cost = max(plan.units, len(protocol.slots)) * (10 if model.traits.batches else 1)
    replicates = int(np.clip((2_000_000 if len(free) == 1 else 20_000) // cost, 16, 65536))
    exact = allows_quadrature(model, plan)
    curve = failure_curve_of(plan) if exact else None

    def work(start: int, count: int) -> Array:
        block = window(free, start, count, capacity)
        if exact:
            return _compiled_quadrature(model, protocol, curve, block)
        return _compiled_simulation(model, protocol, block, words, replicates=replicates)

    return np.asarray(in_blocks(work, len(free), capacity))
