"""Between time, cumulative hazard and shares of units, for the groups of a plan. Hazard counts from entry."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import cumulative_hazard, time_at
from jaxalt.simulation.protocols import Protocol
from jaxalt.stress.histories import Schedule

# Past this cumulative hazard the share failed is 1 to the last digit. Capping there keeps gradients finite.
_HAZARD_OF_ALL_FAILED = 40.0
# A share failed is kept above this, so that its time has a finite log.
LEAST_SHARE = 1e-100
# An interval with less than this part of a group's failures is only rounding.
NEGLIGIBLE_WIDTH = 1e-14
# The cap on a cumulative hazard that is exponentiated. No unit is left by then.
GREATEST_EXPONENT = 50.0


def for_groups(schedule: Schedule, per_group: int) -> Schedule:
    """The schedule for `per_group` rows in each group."""
    groups = np.arange(len(schedule.start), dtype=np.int32)
    return schedule._replace(history=np.repeat(groups, per_group))


def _hazard_at_entry(model: BoundModel, free: Float[Array, "parameters"], protocol: Protocol) -> Float[Array, "groups"]:
    return cumulative_hazard(model, free, for_groups(protocol.schedule, 1), protocol.entry)


def hazard_by_group(
    model: BoundModel, free: Float[Array, "parameters"], protocol: Protocol, times: Float[Array, "groups times"]
) -> Float[Array, "groups times"]:
    """The cumulative hazard from entry until `times`, some of which may be infinite."""
    finite = jnp.isfinite(times)
    schedule = for_groups(protocol.schedule, times.shape[1])
    safe_times = jnp.where(finite, times, 1.0)
    hazard = cumulative_hazard(model, free, schedule, safe_times.ravel()).reshape(times.shape)
    if protocol.entry is not None:
        hazard = jnp.maximum(hazard - _hazard_at_entry(model, free, protocol)[:, None], 0.0)
    return jnp.where(finite, hazard, jnp.inf)


def share_failed(
    model: BoundModel, free: Float[Array, "parameters"], protocol: Protocol, times: Float[Array, "groups times"]
) -> Float[Array, "groups times"]:
    """The share of each group that would fail by `times`, with no removals."""
    hazard = hazard_by_group(model, free, protocol, times)
    return -jnp.expm1(-jnp.minimum(hazard, _HAZARD_OF_ALL_FAILED))


def time_by_row(
    model: BoundModel,
    free: Float[Array, "parameters"],
    protocol: Protocol,
    schedule: Schedule,
    hazard: Float[Array, "rows"],
) -> Float[Array, "rows"]:
    """The inverse of `hazard_by_group`, for the rows of a schedule whose histories are the groups."""
    if protocol.entry is not None:
        hazard += _hazard_at_entry(model, free, protocol)[schedule.history]
    return time_at(model, free, schedule, hazard)


def time_by_group(
    model: BoundModel, free: Float[Array, "parameters"], protocol: Protocol, hazard: Float[Array, "groups times"]
) -> Float[Array, "groups times"]:
    """The inverse of `hazard_by_group`."""
    schedule = for_groups(protocol.schedule, hazard.shape[1])
    return time_by_row(model, free, protocol, schedule, hazard.ravel()).reshape(hazard.shape)


def end_of_test(protocol: Protocol) -> Float[Array, "groups 1"]:
    """The time of each group's last fixed event that takes units. It may be infinite."""
    return jnp.where(protocol.event_count > 0, protocol.event_time, 0.0).max(axis=1, keepdims=True)


def share_kept(
    protocol: Protocol, event_hazard: Float[Array, "groups events"], time: Float[Array, "groups times"]
) -> Float[Array, "groups times"]:
    """The share not withdrawn by each `time`, if each withdrawal finds the expected number running."""
    # The last event is the end of the test, and no withdrawal.
    share_of_all = protocol.event_count[:, :-1] / protocol.units[:, None]
    share_of_survivors = share_of_all * jnp.exp(jnp.minimum(event_hazard[:, :-1], GREATEST_EXPONENT))
    is_past = protocol.event_time[:, None, :-1] <= time[:, :, None]
    withdrawn = jnp.where(is_past, share_of_survivors[:, None], 0.0).sum(axis=2)
    return jnp.maximum(1 - withdrawn, 0.0)
