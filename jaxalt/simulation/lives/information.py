"""The expected Fisher information of a plan, about the unconstrained parameters.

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
from jaxtyping import Bool, Float, Int

from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import log_hazards
from jaxalt.simulation.design import Expectation, FailureCurve
from jaxalt.simulation.lives.hazard_scale import (
    LEAST_SHARE,
    NEGLIGIBLE_WIDTH,
    end_of_test,
    for_groups,
    hazard_by_group,
    share_failed,
    share_kept,
    time_by_group,
    time_by_row,
)
from jaxalt.simulation.plans import Group, Plan
from jaxalt.simulation.protocols import Protocol, removes_at_failures
from jaxalt.simulation.schemes import mean_removals, removal_chance
from jaxalt.stress.histories import NEVER, with_changes

# The points of a failure curve, which is interpolated linearly between them.
_TABLE_SIZE = 4097
# With more failures than this, each comes all but exactly when it is expected.
_LONGEST_CHAIN = 3000
# The table runs past the last failure's mean hazard by so many of its sds, and so many of the last mean waits.
_TAIL_SDS = 6
_TAIL_WAITS = 12
# It stops here at the latest, since soon after the share failed rounds to 1.
_LONGEST_HAZARD = 30.0
# The solver's error is kept well below that of the interpolation.
_RELATIVE_TOLERANCE = 1e-9
_ABSOLUTE_TOLERANCE = 1e-12
_CACHED_CURVES = 256
# The share failed at an awaited failure stays this far from 0 and 1, so that its time is positive and finite.
_SHARE_MARGIN = 1e-9

# Tanh-sinh quadrature on (0, 1). Its nodes crowd towards both ends, where the score may be unbounded.
_NODES_PER_UNIT = 6
_STEPS = np.arange(-3, 3.01, 1 / _NODES_PER_UNIT)
_NODES = 1 / (1 + np.exp(-np.pi * np.sinh(_STEPS)))
_WEIGHTS = _NODES * _NODES[::-1] * np.pi * np.cosh(_STEPS) / _NODES_PER_UNIT
# A node stays below a share of 1, where the hazard is infinite.
_GREATEST_SHARE = 1 - 1e-15

# An inspection adds nothing if next to no hazard came since the last one, or if next to no unit lives to see it.
_LEAST_ADDED_HAZARD = 1e-200
_GREATEST_TOTAL_HAZARD = 500


class _Quadrature(NamedTuple):
    """Where the score is evaluated. The intervals lie between one change of stress or fixed event and the next."""

    time: Float[Array, "groups intervals nodes"]
    width: Float[Array, "groups intervals"]
    """The share of the group that is seen to fail in the interval, but for withdrawals."""
    used: Bool[Array, "groups intervals"]


def group_allows_quadrature(model: BoundModel, group: Group) -> bool:
    """Whether its number at risk has a distribution that is free of the parameters, up to the end of the test."""
    scheme = group.censoring
    rule = scheme.rule()
    if any(count for _, count in scheme.withdraw) or rule.removals_until < np.inf or rule.later:
        return False
    if group.change or group.stress.repeat or removal_chance(scheme) is not None:
        return False
    if scheme.inspect:
        return not (removes_at_failures(group) or model.modes)
    return True


def _running_before_failures(
    units: int, removals: tuple[int, ...], last_failure: int | None
) -> Float[np.ndarray, "failures"]:
    leaving = np.ones(last_failure or units)
    leaving[: len(removals)] += removals[: len(leaving)]
    left_before = np.concatenate([[0], np.cumsum(leaving)[:-1]])
    running = units - left_before
    return running[running > 0]


def _chances_of_failures(
    running: Float[np.ndarray, "failures"], hazard: Float[np.ndarray, "points"], longest: float
) -> Float[np.ndarray, "failures points"]:
    """The chance that each failure has come by each cumulative hazard: the forward equations of a death process."""
    from scipy.integrate import solve_ivp

    def flow(_: float, has_come: Float[np.ndarray, "failures"]) -> Float[np.ndarray, "failures"]:
        is_next = -np.diff(has_come, prepend=1.0)
        return running * is_next

    solution = solve_ivp(
        flow,
        t_span=(0, longest),
        y0=0 * running,
        method="LSODA",
        t_eval=hazard,
        rtol=_RELATIVE_TOLERANCE,
        atol=_ABSOLUTE_TOLERANCE,
        lband=min(1, len(running) - 1),
        uband=0,
    )
    return solution.y


@lru_cache(_CACHED_CURVES)
def _failure_curve(units: int, removals: tuple[int, ...], last_failure: int | None) -> FailureCurve:
    running = _running_before_failures(units, removals, last_failure)
    mean_hazards = np.cumsum(1 / running)
    share_leaving = -np.diff(running, append=0) / units
    last_sd = np.sqrt((running**-2.0).sum())
    longest = min(mean_hazards[-1] + _TAIL_SDS * last_sd + _TAIL_WAITS / running[-1], _LONGEST_HAZARD)
    unhindered = np.linspace(0, -np.expm1(-longest), _TABLE_SIZE)
    hazard = np.minimum(-np.log1p(-unhindered), longest)

    if len(running) > _LONGEST_CHAIN:
        knots = [0, *mean_hazards]
        seen = np.interp(hazard, knots, np.arange(len(running) + 1) / units)
        gone = np.interp(hazard, knots, np.append(0, np.cumsum(share_leaving)))
    else:
        has_come = _chances_of_failures(running, hazard, longest)
        # The solver's error must not make a curve fall, since curves are inverted.
        seen = np.maximum.accumulate(has_come.sum(axis=0) / units)
        gone = np.maximum.accumulate(share_leaving @ has_come)
    return FailureCurve(unhindered=unhindered, seen=seen, gone=gone)


def _group_curve(group: Group) -> FailureCurve:
    if not removes_at_failures(group):
        shares = np.linspace(0, 1, _TABLE_SIZE)
        return FailureCurve(unhindered=shares, seen=shares, gone=shares)
    rule = group.censoring.rule()
    removals = mean_removals(group.censoring, group.n)
    if group.together > 1:
        # Whole sets are removed, and so is the rest of the set that failed.
        sets_removed = [*removals] + [0] * (group.n - len(removals))
        removals = tuple((sets + 1) * group.together - 1 for sets in sets_removed)
    return _failure_curve(group.n * group.together, removals, rule.last_failure)


def failure_curve_of(plan: Plan) -> FailureCurve | None:
    """The curves of all the groups. None if nothing is removed at failures."""
    if not any(removes_at_failures(group) for group in plan.groups):
        return None
    curves = [_group_curve(group) for group in plan.groups]
    return FailureCurve(
        unhindered=np.stack([curve.unhindered for curve in curves]),
        seen=np.stack([curve.seen for curve in curves]),
        gone=np.stack([curve.gone for curve in curves]),
    )


def along_curve(
    shares: Float[Array, "groups *shape"],
    given: Float[AnyArray, "groups points"],
    wanted: Float[AnyArray, "groups points"],
) -> Float[Array, "groups *shape"]:
    """Convert shares from one field of a failure curve to another."""
    by_group = shares.reshape(len(shares), -1)
    return jax.vmap(jnp.interp)(by_group, given, wanted).reshape(shares.shape)


def as_expected(
    model: BoundModel, protocol: Protocol, curve: FailureCurve | None, free: Float[Array, "parameters"]
) -> Protocol:
    """With whatever waits for a failure set at the time when that is expected, as in a large sample."""
    protocol = jax.tree.map(jnp.asarray, protocol)

    def time_of(failure: Int[Array, "groups failures"]) -> Float[Array, "groups failures"]:
        shares = jnp.clip(failure / (protocol.units[:, None] + 1), _SHARE_MARGIN, None)
        if curve is not None:
            shares = along_curve(shares, curve.seen, curve.unhindered)
        hazard = -jnp.log1p(-jnp.minimum(shares, 1 - _SHARE_MARGIN))
        return time_by_group(model, free, protocol, hazard)

    if protocol.change_at is not None:
        change_times = time_of(protocol.change_at[:, None])[:, 0]
        protocol = protocol._replace(schedule=with_changes(protocol.schedule, change_times))
    if protocol.event_needs is None:
        return protocol
    waits = protocol.event_needs > 0
    postponed_times = jnp.maximum(protocol.event_time, time_of(protocol.event_needs))
    stop = jnp.where(waits, postponed_times, jnp.inf).min(axis=1, keepdims=True)
    return protocol._replace(
        event_time=jnp.minimum(protocol.event_time, stop), event_count=protocol.event_count * ~waits
    )


def _quadrature(
    model: BoundModel,
    protocol: Protocol,
    curve: FailureCurve | None,
    free: Float[Array, "parameters"],
    cuts: Float[Array, "groups cuts"],
) -> _Quadrature:
    """Spread the nodes over the share seen to fail in each interval, and map them to times."""
    ends = cuts[:, 1:]
    seen = share_failed(model, free, protocol, jnp.where(ends > 0, ends, 1.0))
    seen = jnp.concatenate([0 * seen[:, :1], jnp.where(ends > 0, seen, 0.0)], axis=1)
    if curve is not None:
        seen = along_curve(seen, curve.unhindered, curve.seen)
    width = jnp.diff(seen, axis=1)
    used = width > NEGLIGIBLE_WIDTH * seen[:, -1:]

    # An empty interval borrows the nodes of the widest, where all is finite.
    widest = width.argmax(axis=1, keepdims=True)
    safe_start = jnp.where(used, seen[:, :-1], jnp.take_along_axis(seen, widest, axis=1))
    safe_width = jnp.where(used, width, width.max(axis=1, keepdims=True))
    shares = safe_start[..., None] + safe_width[..., None] * _NODES[None, None]
    if curve is not None:
        shares = along_curve(shares, curve.seen, curve.unhindered)

    hazard = -jnp.log1p(-jnp.clip(shares, LEAST_SHARE, _GREATEST_SHARE))
    schedule = for_groups(protocol.schedule, hazard[0].size)
    time = time_by_row(model, free, protocol, schedule, hazard.ravel())
    # A group that never fails has no weight.
    time = jnp.where(time < jnp.inf, time, 1.0).reshape(hazard.shape)
    return _Quadrature(time=time, width=width, used=used)


def _from_failure_times(
    model: BoundModel,
    free: Float[Array, "parameters"],
    protocol: Protocol,
    time: Float[Array, "groups intervals nodes"],
    failures: Float[Array, "groups intervals"],
) -> Float[Array, "groups parameters parameters"]:
    def log_hazard(point: Array) -> Array:
        schedule = for_groups(protocol.schedule, time[0].size)
        return log_hazards(model, point, schedule, time.ravel()).reshape(time.shape)

    score = jax.jacfwd(log_hazard)(free)
    return jnp.einsum("gc,n,gcnp,gcnq->gpq", failures, _WEIGHTS, score, score)


def _from_modes(
    model: BoundModel,
    free: Float[Array, "parameters"],
    protocol: Protocol,
    time: Float[Array, "groups intervals nodes"],
    failures: Float[Array, "groups intervals"],
) -> Float[Array, "groups parameters parameters"]:
    """Learning a failure's mode adds the information of one draw among the modes."""

    def log_shares(point: Array) -> Float[Array, "modes groups intervals nodes"]:
        schedule = for_groups(protocol.schedule, time[0].size)
        return model.mode_shares(point, schedule, time.ravel()).reshape(-1, *time.shape)

    score = jax.jacfwd(log_shares)(free)
    known = 1 if protocol.masked is None else 1 - protocol.masked[:, None]
    known_failures = failures * known
    shares = jnp.exp(log_shares(free))
    return jnp.einsum("gc,n,mgcn,mgcnp,mgcnq->gpq", known_failures, _WEIGHTS, shares, score, score)


def _from_inspections(
    model: BoundModel, free: Float[Array, "parameters"], protocol: Protocol, event_hazard: Float[Array, "groups events"]
) -> Float[Array, "groups parameters parameters"]:
    """Each inspection is a binomial trial on the units that ran at the one before."""
    finite = jnp.isfinite(protocol.inspections)
    inspections = jnp.where(finite, protocol.inspections, 1.0)

    def added_hazard(point: Array) -> Float[Array, "groups inspections"]:
        return jnp.diff(hazard_by_group(model, point, protocol, inspections), prepend=0.0)

    added = added_hazard(free)
    gradient = jax.jacfwd(added_hazard)(free)
    total = jnp.cumsum(added, axis=1)
    used = finite & (added > _LEAST_ADDED_HAZARD) & (total < _GREATEST_TOTAL_HAZARD)
    previous = jnp.concatenate([0 * inspections[:, :1], inspections[:, :-1]], axis=1)
    kept = share_kept(protocol, event_hazard, previous)
    still_running = kept * jnp.exp(-jnp.where(used, total, 0.0))
    chance_of_failing = -jnp.expm1(-jnp.where(used, added, 1.0))
    weight = jnp.where(used, still_running / chance_of_failing, 0.0)
    gradient = jnp.where(used[..., None], gradient, 0.0)
    return jnp.einsum("gl,glp,glq->gpq", weight, gradient, gradient)


def _cuts(protocol: Protocol) -> Float[Array, "groups cuts"]:
    """The times at which a segment of stress starts or a fixed event comes, in order, and none past the end."""
    end = end_of_test(protocol)
    starts = jnp.where(protocol.schedule.start < NEVER, protocol.schedule.start, jnp.inf)
    times = jnp.concatenate([starts, protocol.event_time], axis=1)
    return jnp.sort(jnp.minimum(times, end), axis=1)


def expected_of_lives(
    model: BoundModel, protocol: Protocol, curve: FailureCurve | None, free: Float[Array, "parameters"]
) -> Expectation:
    """The information and failures to expect. A pure function, differentiable in the plan.

    It is exact if the plan allows quadrature, and a large-sample approximation otherwise.
    """
    protocol = as_expected(model, protocol, curve, free)
    cuts = _cuts(protocol)
    event_hazard = hazard_by_group(model, free, protocol, protocol.event_time)
    quadrature = _quadrature(model, protocol, curve, free, cuts)
    kept = share_kept(protocol, event_hazard, cuts[:, :-1])
    failures = jnp.where(quadrature.used, quadrature.width, 0.0) * kept

    information = _from_failure_times(model, free, protocol, quadrature.time, failures)
    if protocol.inspections is not None:
        inspected = _from_inspections(model, free, protocol, event_hazard)
        information = jnp.where(protocol.inspected[:, None, None], inspected, information)
    information += _from_modes(model, free, protocol, quadrature.time, failures)

    starts = protocol.schedule.start
    segment_of_interval = (starts[:, None] <= cuts[:, :-1, None]).sum(axis=2) - 1
    in_segment = jax.nn.one_hot(segment_of_interval, starts.shape[1])
    return Expectation(information=information, failures=jnp.einsum("gc,gcs->gs", failures, in_segment))
