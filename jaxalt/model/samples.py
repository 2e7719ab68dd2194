"""A data set as a model reads it: the arrays that do not depend on the parameters."""

from typing import NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float, PyTree

from jaxalt.dataset.rows import Rows
from jaxalt.stress.histories import Schedule

Times: TypeAlias = PyTree[Array]
"""What a kind's `locate` makes of some times. Each kind has its own record."""


class Sample(NamedTuple):
    """The rows, with their `time`, `lower` and `entry` as `locate` gives them."""

    rows: Rows
    schedule: Schedule
    time: Times
    lower: Times | None
    entry: Times | None
    more: PyTree[Array] = None
    """Whatever else a kind prepares."""

    @property
    def cluster_count(self) -> int:
        """The padded number of clusters: batches, or units measured repeatedly."""
        return self.schedule.room.pieces or len(self.rows.time)

    def sum_by_cluster(self, values: Float[Array, "rows ..."]) -> Float[Array, "clusters ..."]:
        cluster = self.rows.batch.astype(jnp.int32)
        return jnp.zeros((self.cluster_count, *values.shape[1:])).at[cluster].add(values)

    def by_row(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        """For each row, its cluster's value. A scalar serves them all."""
        if values.ndim == 0:
            return values
        return values[self.rows.batch.astype(jnp.int32)]
