"""What the inspections of a simulated test find: its exact failure times, turned into intervals."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Int

from jaxalt.dataset.rows import Rows
from jaxalt.simulation.protocols import Protocol


def with_inspections(
    protocol: Protocol, rows: Rows, at_failure: Bool[Array, "groups steps"], causes: Sequence[int]
) -> Rows:
    """Add a column for each inspection and cause, for the failures and fixed removals of inspected groups.

    Each field of `rows` is (groups, steps).
    """
    inspections = protocol.inspections
    inspected = protocol.inspected[:, None]
    next_inspection = jax.vmap(jnp.searchsorted)(inspections, rows.time)
    group = jnp.arange(len(inspections))[:, None]

    def by_inspection(counts: Int[Array, "groups steps"]) -> Int[Array, "groups inspections"]:
        totals = jnp.zeros(inspections.shape, jnp.int32)
        return totals.at[group, next_inspection].add(counts, mode="drop")

    # A test that does not end by the clock has its last interval cut short at its last event.
    stopped_at_failure = (protocol.last_failure > 0) & (rows.failed.sum(axis=1) == protocol.last_failure)
    cut_short = stopped_at_failure[:, None] | jnp.isinf(inspections)
    upper = jnp.where(cut_short, jnp.minimum(inspections, rows.time[:, -1:]), inspections)
    lower = jnp.concatenate([jnp.zeros_like(inspections[:, :1]), inspections[:, :-1]], axis=1)

    withdrawn = jnp.where(inspected & ~at_failure, rows.survived, 0)
    exact_part = rows._replace(
        failed=rows.failed * ~inspected,
        survived=rows.survived - withdrawn,
        lower=jnp.zeros_like(rows.time),
        between=0 * withdrawn,
    )
    parts = [exact_part]
    for cause in causes:
        failed = rows.failed
        if rows.cause is not None:
            failed = failed * (rows.cause == cause)
        between = by_inspection(failed)
        holds_the_survivors = cause == causes[0]
        found = Rows(
            time=upper,
            failed=0 * between,
            survived=by_inspection(withdrawn) * holds_the_survivors,
            lower=jnp.where(between > 0, lower, 0.0),
            between=between,
        )
        if rows.cause is not None:
            found = found._replace(cause=jnp.full_like(between, cause))
        parts.append(found)
    return jax.tree.map(lambda *leaves: jnp.concatenate(leaves, axis=1), *parts)
