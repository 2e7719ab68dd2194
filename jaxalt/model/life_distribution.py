"""A model's law of life at given parameters, as pure functions."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxalt.model.contract import BoundModel, Chances
from jaxalt.model.lifetime import time_at
from jaxalt.stress.histories import Schedule, repeated


class Distribution:
    """From `Model.distribution`. Each function is elementwise over an array of any shape, and works under `jit`, `grad`
    and `vmap`. In an objective, the last axis runs over the data's rows, each at its own stress."""

    def __init__(self, model: BoundModel, free: Array, schedule: Schedule) -> None:
        self._model, self._free, self._schedule = model, free, schedule

    def _over(self, function: Callable[[Schedule, Array], Array], values: ArrayLike) -> Array:
        values, history = jnp.asarray(values, float), self._schedule.history
        if len(history) == 1:
            return function(repeated(self._schedule, values.size), values.ravel()).reshape(values.shape)
        values, history = jnp.broadcast_arrays(values, history)
        return function(self._schedule._replace(history=history.ravel()), values.ravel()).reshape(values.shape)

    def _at(self, part: Callable[[Chances], Array], time: ArrayLike) -> Array:
        return jnp.exp(self._over(lambda schedule, own: part(self._model.chances_at(self._free, schedule, own)), time))

    def cdf(self, time: ArrayLike) -> Array:
        return self._at(lambda chances: chances.log_cdf(), time)

    def survival(self, time: ArrayLike) -> Array:
        return self._at(lambda chances: chances.log_survival(), time)

    def density(self, time: ArrayLike) -> Array:
        return self._at(lambda chances: chances.log_density(), time)

    def hazard(self, time: ArrayLike) -> Array:
        return self._at(lambda chances: chances.log_density() - chances.log_survival(), time)

    def quantile(self, share: ArrayLike) -> Array:
        return self._over(lambda schedule, own: time_at(self._model, self._free, schedule, -jnp.log1p(-own)), share)
