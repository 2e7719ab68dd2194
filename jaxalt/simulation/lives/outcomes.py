"""A plan's expected data: the ways in which a unit can leave the test, and how many are expected to.

Weighted by those numbers, the rows' log-likelihood is the expected one. Its derivative in the parameters behind the
numbers is a covariance with the score, under any scheme.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.algebra import sorted_rows
from jaxalt.model.causes import any_cause, cause_column, possible_causes
from jaxalt.model.contract import BoundModel
from jaxalt.model.samples import Sample
from jaxalt.simulation.design import FailureCurve
from jaxalt.simulation.lives.hazard_scale import (
    GREATEST_EXPONENT,
    LEAST_SHARE,
    NEGLIGIBLE_WIDTH,
    end_of_test,
    for_groups,
    hazard_by_group,
    share_failed,
    share_kept,
    time_by_group,
)
from jaxalt.simulation.lives.information import along_curve, as_expected
from jaxalt.simulation.protocols import Protocol
from jaxalt.stress.histories import NEVER

# The edges of the cells, as shares of the units that leave before the end. They crowd towards both tails.
_CELLS = 24
_GRID = (1 - np.cos(np.pi * np.arange(1, _CELLS) / _CELLS)) / 2
# Changes of stress are edges too, unless there are more than this, since each adds a row.
_MOST_KNOTS = 16
# A test with no end is followed until this share has failed.
_LAST_SHARE = 1 - 1e-12


class Outcomes(NamedTuple):
    """`counts(free)` has the expected number for each term of the sample's likelihood."""

    sample: Sample
    counts: Callable[[Float[Array, "parameters"]], Float[Array, "outcomes"]]


class _Cells(NamedTuple):
    """Each group's time on test, cut into intervals."""

    entry: Float[Array, "groups 1"]
    lower: Float[Array, "groups cells"]
    upper: Float[Array, "groups cells"]
    middle: Float[Array, "groups cells"]
    """Half of the cell's failures come before this time."""
    used: Bool[Array, "groups cells"]
    event_time: Float[Array, "groups events"]
    """The protocol's, but all finite."""


class _Counts(NamedTuple):
    """The fields of `Rows` that count units. `between` is None if no group is inspected."""

    failed: Float[Array, "rows"]
    survived: Float[Array, "rows"]
    between: Float[Array, "rows"] | None


def _share_seen(curve: FailureCurve | None, unhindered: Float[Array, "groups times"]) -> Float[Array, "groups times"]:
    if curve is None:
        return unhindered
    return along_curve(unhindered, curve.unhindered, curve.seen)


def _share_gone(curve: FailureCurve | None, unhindered: Float[Array, "groups times"]) -> Float[Array, "groups times"]:
    if curve is None:
        return unhindered
    return along_curve(unhindered, curve.unhindered, curve.gone)


def _cells(
    model: BoundModel, protocol: Protocol, curve: FailureCurve | None, near: Float[Array, "parameters"]
) -> _Cells:
    def times_of(shares: Float[Array, "groups times"]) -> Float[Array, "groups times"]:
        hazard = -jnp.log1p(-jnp.clip(shares, LEAST_SHARE, _LAST_SHARE))
        return time_by_group(model, near, protocol, hazard)

    stop = end_of_test(protocol)
    gone_by_stop = _share_gone(curve, share_failed(model, near, protocol, stop))
    grid = gone_by_stop * _GRID[None]
    if curve is not None:
        grid = along_curve(grid, curve.gone, curve.unhindered)
    # The last column is when all have failed.
    grid_times = times_of(jnp.concatenate([grid, jnp.ones_like(stop)], axis=1))
    end = jnp.minimum(stop, grid_times[:, -1:])
    event_time = jnp.minimum(protocol.event_time, end)

    cuts = [grid_times[:, :-1]]
    knots = protocol.schedule.start[:, 1:]
    if 0 < knots.shape[1] <= _MOST_KNOTS:
        cuts.append(jnp.where(knots < NEVER, knots, jnp.inf))
    if protocol.inspections is not None:
        # An inspected group is cut at its inspections alone.
        inspected = protocol.inspected[:, None]
        cuts = [jnp.where(inspected, end, times) for times in cuts]
        cuts.append(protocol.inspections)
    upper = jnp.minimum(jnp.concatenate([*cuts, event_time], axis=1), end)
    # The grid and the end alone are in order already.
    if upper.shape[1] != _CELLS:
        upper = sorted_rows(upper)

    entry = jnp.zeros_like(end) if protocol.entry is None else protocol.entry[:, None]
    lower = jnp.concatenate([entry, upper[:, :-1]], axis=1)
    shares = share_failed(model, near, protocol, upper)
    widths = jnp.diff(shares, axis=1, prepend=0.0)
    used = widths > NEGLIGIBLE_WIDTH * shares[:, -1:]
    middle = jnp.where(used, times_of(shares - widths / 2), end)
    return _Cells(entry=entry, lower=lower, upper=upper, middle=middle, used=used, event_time=event_time)


def _cause_shares(
    model: BoundModel, protocol: Protocol, cells: _Cells, free: Float[Array, "parameters"]
) -> Float[Array, "causes groups cells"]:
    """At the middle of each cell."""
    shape = cells.middle.shape
    schedule = for_groups(protocol.schedule, shape[1])
    shares = jnp.exp(model.mode_shares(free, schedule, cells.middle.ravel())).reshape(-1, *shape)
    if protocol.masked is None:
        return shares
    masked = jnp.broadcast_to(protocol.masked[None, :, None], (1, *shape))
    return jnp.concatenate([shares * (1 - masked), masked])


def _by_outcome(
    protocol: Protocol,
    causes: int,
    failing: Float[Array, "causes groups cells"],
    removed: Float[Array, "groups cells"],
    withdrawn: Float[Array, "groups events"],
) -> _Counts:
    """A group has a row for each cell and then for each event. There is a copy of the rows for each cause, and the
    first has the survivors."""
    inspected = protocol.inspected[:, None]
    unpadded = (0, 0)
    events = withdrawn.shape[1]
    failing = jnp.pad(failing, (unpadded, unpadded, (0, events)))
    survived = jnp.concatenate([removed, withdrawn], axis=1)
    survived = jnp.pad(survived[None], ((0, causes - 1), unpadded, unpadded))
    failed = failing * ~inspected[None]
    between = None
    if protocol.inspections is not None:
        between = (failing * inspected[None]).ravel()
    return _Counts(failed=failed.ravel(), survived=survived.ravel(), between=between)


def _expected_counts(
    model: BoundModel, protocol: Protocol, curve: FailureCurve | None, cells: _Cells, free: Float[Array, "parameters"]
) -> Float[Array, "outcomes"]:
    units = protocol.units[:, None]
    event_hazard = hazard_by_group(model, free, protocol, cells.event_time)

    # In each cell, units fail and others are removed at those failures.
    seen = _share_seen(curve, share_failed(model, free, protocol, cells.upper))
    gone = _share_gone(curve, share_failed(model, free, protocol, cells.upper))
    at_risk = jnp.where(cells.used, units * share_kept(protocol, event_hazard, cells.lower), 0.0)
    failing = at_risk * jnp.diff(seen, axis=1, prepend=0.0)
    removed = at_risk * jnp.diff(gone - seen, axis=1, prepend=0.0)

    # At each fixed event, survivors are withdrawn.
    share_of_survivors = protocol.event_count / units * jnp.exp(jnp.minimum(event_hazard, GREATEST_EXPONENT))
    kept = jnp.maximum(1 - jnp.cumsum(share_of_survivors, axis=1), 0)
    running = units * (1 - _share_gone(curve, -jnp.expm1(-event_hazard)))
    withdrawn = -running * jnp.diff(kept, axis=1, prepend=1.0)

    failing_by_cause = failing[None] * _cause_shares(model, protocol, cells, free)
    counts = _by_outcome(
        protocol, len(possible_causes(model, protocol.masked is not None)), failing_by_cause, removed, withdrawn
    )
    if counts.between is None:
        return jnp.concatenate([counts.failed, counts.survived])
    return jnp.concatenate([counts.failed, counts.survived, counts.between])


def _sample_of_outcomes(model: BoundModel, protocol: Protocol, cells: _Cells) -> Sample:
    """Data with one unit for each way of leaving the test."""
    causes = possible_causes(model, protocol.masked is not None)
    # An inspection finds a failure at the end of its cell.
    cell_time = jnp.where(cells.used & protocol.inspected[:, None], cells.upper, cells.middle)
    time = jnp.concatenate([cell_time, cells.event_time], axis=1)

    def for_every_cause(values: Array) -> Array:
        return jnp.broadcast_to(values, (len(causes), *time.shape)).ravel()

    counts = _by_outcome(
        protocol,
        len(causes),
        failing=jnp.ones((len(causes), 1, 1)) * cells.used[None],
        removed=1.0 * cells.used,
        withdrawn=jnp.ones_like(cells.event_time),
    )
    rows = Rows(time=for_every_cause(time), failed=counts.failed, survived=counts.survived)
    if protocol.entry is not None:
        rows = rows._replace(entry=for_every_cause(cells.entry))
    if counts.between is not None:
        lower = jnp.concatenate([cells.lower, cells.event_time], axis=1)
        rows = rows._replace(lower=for_every_cause(lower), between=counts.between)
    rows = rows._replace(cause=cause_column(model, for_every_cause(jnp.array(causes)[:, None, None])))
    if protocol.masked is not None:
        rows = rows._replace(masked=rows.cause == any_cause(model))
    history = np.tile(for_groups(protocol.schedule, time.shape[1]).history, len(causes))
    return model.prepare(rows, protocol.schedule._replace(history=history))


def expected_outcomes(
    model: BoundModel, protocol: Protocol, curve: FailureCurve | None, near: Float[Array, "parameters"]
) -> Outcomes:
    """With its cells laid out for the parameters `near`. A pure function. Where the expected information is
    simulated, these counts are a large-sample approximation."""
    protocol = as_expected(model, protocol, curve, near)
    cells = _cells(model, protocol, curve, near)

    def counts(free: Float[Array, "parameters"]) -> Float[Array, "outcomes"]:
        return _expected_counts(model, protocol, curve, cells, free)

    return Outcomes(sample=_sample_of_outcomes(model, protocol, cells), counts=counts)
