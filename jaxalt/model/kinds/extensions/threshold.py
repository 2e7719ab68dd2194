"""Ageing starts at a threshold time, which is the same at every stress. The profile keeps its own clock."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxalt.dataset.rows import Rows, rows_of
from jaxalt.engine.numerics.special import log_sum
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.wrappers import OneMore
from jaxalt.model.kinds.units import UnitSample, above_zero, once_begun
from jaxalt.model.parameters import POSITIVE, Parameter
from jaxalt.stress.delays import delayed
from jaxalt.stress.histories import Schedule
from jaxalt.support.display import show


def _first_failure(rows: Rows) -> Array:
    return jnp.where(rows.failures > 0, rows.time, rows.time.max()).min()


@dataclass(frozen=True)
class Threshold(OneMore):
    # As shares of the first failure's time.
    guesses = (0.15, 0.6, 0.92, 0.993, 0.9997)

    def own(self) -> Parameter:
        return Parameter(
            "threshold", POSITIVE, meaning="time at which ageing starts", rise="nears the first failure", vanishes=True
        )

    @property
    def traits(self) -> Traits:
        return super().traits._replace(unbounded_in=(self.index,))

    def chances(self, free: Array, times: tuple[Schedule, Array]) -> Chances:
        (schedule, time), threshold = times, jnp.exp(free[self.index])
        begun = time > threshold
        # With no age, a row could land in a segment that has no length left.
        age = above_zero(time - threshold, 1e-6 * threshold)
        return once_begun(begun, self.inner.chances_at(self.inside(free), delayed(schedule, threshold), age))

    def life_at(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        return log_sum(free[self.index], super().life_at(free, delayed(schedule, jnp.exp(free[self.index])), hazard))

    def mean_life(self, free: Array, schedule: Schedule) -> Array:
        return log_sum(free[self.index], super().mean_life(free, delayed(schedule, jnp.exp(free[self.index]))))

    def scaling(self, sample: UnitSample) -> Scaling:
        ceiling = jnp.log(_first_failure(sample.rows))
        return self.scaling_with(sample, ceiling - 0.5, 1.5, ceiling)

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        rows, threshold = sample.rows, self.guess(attempt) * _first_failure(sample.rows)
        begun = rows.time > threshold
        aged = Rows(jnp.where(begun, rows.time, rows.time.max()) - threshold, rows.failures, rows.survived * begun)
        return self.start_from(aged, delayed(sample.schedule, threshold), attempt, jnp.log(threshold))

    def explain_own(self, way: float, run_off: RunOff) -> str:
        if way < 0:
            return "The data show no time that is free of failures. Fit without --threshold."
        rows = rows_of(run_off.data)
        return (
            f"The first failure is at {show(rows.time[rows.failures > 0].min())}, and there is no local maximum before "
            'it, as is usual where the failure rate does not rise. Fix the threshold (--fix "threshold=VALUE"), fit '
            "without it, or use a posterior."
        )
