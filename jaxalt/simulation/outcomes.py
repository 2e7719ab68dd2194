"""A plan's expected data: the ways in which a unit can leave the test, and how many are expected to.

Weighted by those numbers, the rows' log-likelihood is the expected one. Its derivative in the parameters behind the
numbers is a covariance with the score, under any scheme.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.algebra import sorted_rows
from jaxalt.model.contract import BoundModel, Sample
from jaxalt.simulation.information import FailureCurve, along_curve, as_expected, share_kept
from jaxalt.simulation.protocols import Protocol
from jaxalt.simulation.simulator import causes_in, for_groups, hazard_by_group, time_by_row
from jaxalt.stress.histories import NEVER

# The edges of the cells, as shares of the units that leave before the end. They crowd towards both tails.
_GRID = (1 - np.cos(np.pi * np.arange(1, 24) / 24)) / 2
_MOST_KNOTS, _LAST_SHARE = 16, 1 - 1e-12


class Outcomes(NamedTuple):
    """`counts(free)` has the expected number of each of the sample's pieces."""

    sample: Sample
    counts: Callable[[Array], Array]


def expected_outcomes(model: BoundModel, protocol: Protocol, curve: FailureCurve | None, near: Array) -> Outcomes:
    """With its cells laid out for the parameters `near`. A pure function. Where the expected information is
    simulated, these counts are a large-sample approximation."""
    protocol = as_expected(model, protocol, curve, near)
    inspected, units = protocol.inspected[:, None], protocol.units[:, None]

    def shares_by(free: Array, times: Array) -> Array:
        return -jnp.expm1(-jnp.minimum(hazard_by_group(model, free, protocol, times), 40.0))

    def times_of(shares: Array) -> Array:
        hazard, schedule = -jnp.log1p(-jnp.clip(shares, 1e-100, _LAST_SHARE)), protocol.schedule
        times = time_by_row(model, near, protocol, for_groups(schedule, shares.shape[1]), hazard.ravel())
        return times.reshape(shares.shape)

    def on_curve(shares: Array, given: str, wanted: str) -> Array:
        return shares if curve is None else along_curve(shares, getattr(curve, given), getattr(curve, wanted))

    stop = jnp.where(protocol.event_count > 0, protocol.event_time, 0.0).max(axis=1, keepdims=True)
    grid = on_curve(on_curve(shares_by(near, stop), "unhindered", "gone") * _GRID[None], "gone", "unhindered")
    times = times_of(jnp.concatenate([grid, jnp.ones_like(stop)], axis=1))
    end = jnp.minimum(stop, times[:, -1:])
    events, knots = jnp.minimum(protocol.event_time, end), protocol.schedule.start[:, 1:]
    cuts = [times[:, :-1], *([jnp.where(knots < NEVER, knots, jnp.inf)] if 0 < knots.shape[1] <= _MOST_KNOTS else [])]
    if protocol.inspections is not None:
        cuts = [*(jnp.where(inspected, end, each) for each in cuts), protocol.inspections]
    edges = jnp.minimum(jnp.concatenate([*cuts, events], axis=1), end)
    edges = edges if edges.shape[1] == len(_GRID) + 1 else sorted_rows(edges)
    entry = jnp.zeros_like(end) if protocol.entry is None else protocol.entry[:, None]
    lower, shares = jnp.concatenate([entry, edges[:, :-1]], axis=1), shares_by(near, edges)
    widths = jnp.diff(shares, axis=1, prepend=0.0)
    used = widths > 1e-14 * shares[:, -1:]
    middles = jnp.where(used, times_of(shares - widths / 2), end)
    nodes = jnp.where(used & inspected, edges, middles)

    time = jnp.concatenate([nodes, events], axis=1)
    causes = causes_in(model, protocol)

    def cause_shares(free: Array) -> Array:
        """(causes, groups, cells), at the middle of each cell."""
        schedule = for_groups(protocol.schedule, nodes.shape[1])
        shares = jnp.exp(model.mode_shares(free, schedule, middles.ravel())).reshape(-1, *nodes.shape)
        if protocol.masked is None:
            return shares
        hidden = jnp.broadcast_to(protocol.masked[None, :, None], (1, *nodes.shape))
        return jnp.concatenate([shares * (1 - hidden), hidden])

    def by_outcome(failing: Array, removed: Array, leaving: Array) -> list[Array]:
        """There is a copy of the rows for each cause, and the first has the survivors."""
        failing = jnp.pad(failing, ((0, 0), (0, 0), (0, leaving.shape[1])))
        running = jnp.pad(jnp.concatenate([removed, leaving], axis=1)[None], ((0, len(causes) - 1), (0, 0), (0, 0)))
        counts = [failing * ~inspected[None], running, failing * inspected[None]]
        return [each.ravel() for each in counts[: 2 if protocol.inspections is None else 3]]

    def counts(free: Array) -> Array:
        hazard = hazard_by_group(model, free, protocol, events)
        seen, gone = (on_curve(shares_by(free, edges), "unhindered", each) for each in ("seen", "gone"))
        at_risk = jnp.where(used, units * share_kept(protocol, hazard, lower), 0.0)
        failing, removed = (at_risk * jnp.diff(each, axis=1, prepend=0.0) for each in (seen, gone - seen))
        kept = jnp.maximum(1 - jnp.cumsum(protocol.event_count / units * jnp.exp(jnp.minimum(hazard, 50.0)), axis=1), 0)
        running = units * (1 - on_curve(-jnp.expm1(-hazard), "unhindered", "gone"))
        return jnp.concatenate(
            by_outcome(failing[None] * cause_shares(free), removed, -running * jnp.diff(kept, axis=1, prepend=1.0))
        )

    def copies(values: Array) -> Array:
        return jnp.broadcast_to(values, (len(causes), *time.shape)).ravel()

    failed, survived, *between = by_outcome(
        jnp.ones((len(causes), 1, 1)) * used[None], 1.0 * used, jnp.ones_like(events)
    )
    rows = Rows(copies(time), failed, survived, entry=None if protocol.entry is None else copies(entry))
    if between:
        rows = rows._replace(lower=copies(jnp.concatenate([lower, events], axis=1)), between=between[0])
    if model.traits.modes:
        cause = copies(jnp.array(causes)[:, None, None])
        rows = rows._replace(cause=cause, masked=None if protocol.masked is None else cause == causes[-1])
    history = np.tile(for_groups(protocol.schedule, time.shape[1]).history, len(causes))
    return Outcomes(model.prepare(rows, protocol.schedule._replace(history=history)), counts)
