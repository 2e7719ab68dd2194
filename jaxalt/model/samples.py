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

    @property
    def _turns(self) -> int:
        """How often the rows go through all the clusters."""
        return len(self.rows.time) // (self.schedule.room.run * self.cluster_count)

    def sum_by_cluster(self, values: Float[Array, "rows ..."]) -> Float[Array, "clusters ..."]:
        run = self.schedule.room.run
        each_row = values.shape[1:]
        if not run:
            cluster = self.rows.batch.astype(jnp.int32)
            return jnp.zeros((self.cluster_count, *each_row)).at[cluster].add(values)
        in_turns = self._turns * self.cluster_count * run
        sums = values[:in_turns].reshape(self._turns, self.cluster_count, run, *each_row).sum(axis=(0, 2))
        if in_turns == len(values):
            return sums
        left_over = values[in_turns:].sum(axis=0, keepdims=True)
        return sums + jnp.concatenate([jnp.zeros_like(sums[1:]), left_over])

    def by_row(self, values: Float[Array, "..."]) -> Float[Array, "..."]:
        """For each row, its cluster's value. A scalar serves them all."""
        if values.ndim == 0:
            return values
        run = self.schedule.room.run
        if not run:
            return values[self.rows.batch.astype(jnp.int32)]
        values = values[: self.cluster_count]
        each_row = values.shape[1:]
        in_turns = jnp.broadcast_to(values[None, :, None], (self._turns, self.cluster_count, run, *each_row))
        in_turns = in_turns.reshape(-1, *each_row)
        left_over = jnp.broadcast_to(values[-1:], (len(self.rows.time) - len(in_turns), *each_row))
        return jnp.concatenate([in_turns, left_over])
