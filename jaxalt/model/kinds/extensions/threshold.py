"""Ageing starts at a threshold time, which is the same at every stress. The profile keeps its own clock."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxalt.dataset.rows import Rows, rows_of
from jaxalt.engine.numerics.special import log_sum
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.wrappers import OneMore
from jaxalt.model.kinds.units import FreeVector, PerRow, above_zero, once_begun
from jaxalt.model.parameters import POSITIVE, Parameter
from jaxalt.model.samples import Sample
from jaxalt.options.cures import VALUE, cure, without
from jaxalt.stress.delays import delayed
from jaxalt.stress.histories import Schedule
from jaxalt.support.display import show
from jaxalt.support.notices import notice

# The default prior of the log threshold is centred so far below the log of the first failure's time.
_PRIOR_GAP = 0.5
_PRIOR_SD = 1.5
# If no row has begun to age, all get this part of the threshold as a harmless age.
_STAND_IN_AGE = 1e-6


def _first_failure(rows: Rows) -> Float[Array, ""]:
    return jnp.where(rows.failures > 0, rows.time, rows.time.max()).min()


@dataclass(frozen=True)
class Threshold(OneMore):
    # As shares of the first failure's time.
    guesses = (0.15, 0.6, 0.92, 0.993, 0.9997)

    def added_parameter(self) -> Parameter:
        return Parameter(
            "threshold", POSITIVE, meaning="time at which ageing starts", rise="nears the first failure", vanishes=True
        )

    @property
    def traits(self) -> Traits:
        return super().traits._replace(unbounded_in=(self.index,))

    def chances(self, free: FreeVector, times: tuple[Schedule, PerRow]) -> Chances:
        schedule, time = times
        threshold = jnp.exp(free[self.index])
        begun = time > threshold
        # With no age, a row could land in a segment that has no length left.
        age = above_zero(time - threshold, _STAND_IN_AGE * threshold)
        return once_begun(begun, self.inner.chances_at(self.inside(free), delayed(schedule, threshold), age))

    def life_at(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        log_threshold = free[self.index]
        log_age = super().life_at(free, delayed(schedule, jnp.exp(log_threshold)), hazard)
        return log_sum(log_threshold, log_age)

    def mean_life(self, free: FreeVector, schedule: Schedule) -> Float[Array, ""]:
        log_threshold = free[self.index]
        log_mean_age = super().mean_life(free, delayed(schedule, jnp.exp(log_threshold)))
        return log_sum(log_threshold, log_mean_age)

    def scaling(self, sample: Sample) -> Scaling:
        ceiling = jnp.log(_first_failure(sample.rows))
        return self.scaling_with(sample, prior_mean=ceiling - _PRIOR_GAP, prior_sd=_PRIOR_SD, ceiling=ceiling)

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        rows = sample.rows
        threshold = self.guess(attempt) * _first_failure(rows)
        begun = rows.time > threshold
        age = jnp.where(begun, rows.time, rows.time.max()) - threshold
        aged = Rows(time=age, failed=rows.failures, survived=rows.survived * begun)
        return self.start_from(aged, delayed(sample.schedule, threshold), attempt, jnp.log(threshold))

    def explain_added(self, sign: float, run_off: RunOff) -> str:
        if sign < 0:
            return notice(
                "no-threshold",
                "The data show no time that is free of failures. Fit without {threshold}.",
                threshold=without("threshold"),
            )
        rows = rows_of(run_off.data)
        return notice(
            "threshold-at-first-failure",
            "The first failure is at {time}, and there is no local maximum before it, as is usual where the "
            "failure rate does not rise. Fix the threshold ({fix}), fit without it, or use a posterior.",
            time=show(rows.time[rows.failures > 0].min()),
            fix=cure("fix", VALUE, key="threshold"),
        )
