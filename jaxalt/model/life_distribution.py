"""A model's distribution of life at given parameters, as pure functions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from jaxalt.model.contract import BoundModel, Chances
from jaxalt.model.lifetime import time_at
from jaxalt.stress.histories import Schedule, repeated


class Distribution:
    """The distribution of life under a stress, from `Model.distribution`.

    Each function is elementwise over an array of any shape, and works under `jit`, `grad` and `vmap`. In an objective,
    the last axis runs over the data's rows, each at its own stress.
    """

    def __init__(self, model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule) -> None:
        self._model = model
        self._free = free
        self._schedule = schedule

    def _elementwise(self, by_row: Callable[[Schedule, Array], Array], values: ArrayLike) -> Float[Array, "..."]:
        values = jnp.asarray(values, float)
        history = self._schedule.history
        if len(history) == 1:
            schedule = repeated(self._schedule, values.size)
        else:
            values, history = jnp.broadcast_arrays(values, history)
            schedule = self._schedule._replace(history=history.ravel())
        return by_row(schedule, values.ravel()).reshape(values.shape)

    def _from_log(self, log_value: Callable[[Chances], Array], time: ArrayLike) -> Float[Array, "..."]:
        def by_row(schedule: Schedule, times: Float[Array, "rows"]) -> Float[Array, "rows"]:
            return log_value(self._model.chances_at(self._free, schedule, times))

        return jnp.exp(self._elementwise(by_row, time))

    def cdf(self, time: ArrayLike) -> Float[Array, "..."]:
        """The probability that a unit has failed by each `time`."""
        return self._from_log(lambda chances: chances.log_cdf(), time)

    def survival(self, time: ArrayLike) -> Float[Array, "..."]:
        """The probability that a unit is still running at each `time`."""
        return self._from_log(lambda chances: chances.log_survival(), time)

    def density(self, time: ArrayLike) -> Float[Array, "..."]:
        """The probability density of life at each `time`."""
        return self._from_log(lambda chances: chances.log_density(), time)

    def hazard(self, time: ArrayLike) -> Float[Array, "..."]:
        """The failure rate among units that are still running at each `time`."""
        return self._from_log(lambda chances: chances.log_density() - chances.log_survival(), time)

    def quantile(self, share: ArrayLike) -> Float[Array, "..."]:
        """The time by which each `share` of the units, from 0 to 1, has failed. Infinite if so many never do."""

        def by_row(schedule: Schedule, shares: Float[Array, "rows"]) -> Float[Array, "rows"]:
            return time_at(self._model, self._free, schedule, -jnp.log1p(-shares))

        return self._elementwise(by_row, share)
