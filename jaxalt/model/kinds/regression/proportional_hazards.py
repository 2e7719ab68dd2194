"""Stress multiplies the hazard: H(t) = the integral of exp(-linear predictor) dH0(u / time_scale).

These are proportional hazards, and under steps the tampered failure rate.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.distributions.families import Exponential
from jaxalt.distributions.registry import POWER_LAWS
from jaxalt.engine.numerics.special import LOG_ZERO, log_complement, log_running_sums, log_sum, log_tanh_sinh, safe_log
from jaxalt.model.contract import Chances, Scaling, Start, Traits
from jaxalt.model.kinds.regression.base import LIFE_SD, Regression
from jaxalt.model.kinds.regression.guesses import log_excess_failures, log_time_regression
from jaxalt.model.kinds.units import FreeVector, PerRow, SegmentStresses, life_chances, mean_log_time, once_begun
from jaxalt.model.likelihood import or_impossible
from jaxalt.model.parameters import POSITIVE, Parameter
from jaxalt.model.samples import Sample
from jaxalt.stress.exposure import combine
from jaxalt.stress.histories import NEVER, Ramps, Schedule, last_below, segment_at, stress_at_times

# A tanh-sinh rule on (0, 1), since a baseline hazard may have a pole at time 0.
_LOG_NODES, _LOG_WEIGHTS = log_tanh_sinh(np.arange(-4, 4.01, 1 / 8))
# The log cumulative hazard past the end of a bounded range, where every unit has failed.
_PAST_THE_END = 500.0
# Below this log CDF, the CDF and the cumulative hazard are the same double.
_NEGLIGIBLE_LOG_CDF = -36
_TIME_SCALE_SD = LIFE_SD / 2
# pi / sqrt(6): a Weibull's shape times the standard deviation of its log life.
_SHAPE_TIMES_SPREAD = 1.28


class _Segments(NamedTuple):
    """Either each row's current segment, or all of a schedule's."""

    start: Float[Array, "*segments"]
    duration: Float[Array, "*segments"]
    first_stress: Float[Array, "stresses *segments"]
    last_stress: Float[Array, "stresses *segments"]


@dataclass(frozen=True)
class ProportionalHazards(Regression):
    @property
    def _has_time_scale(self) -> bool:
        """If the baseline is a power of time, the intercept absorbs its scale."""
        return type(self.life) not in POWER_LAWS

    def _log_time_scale(self, free: FreeVector) -> Float[Array, ""]:
        return free[len(self.parameters) - 1]

    def listed_parameters(self) -> list[Parameter]:
        intercept, *others = super().listed_parameters()
        parameters = [intercept._replace(centred="1 / cumulative hazard at a typical time and stress")]
        for parameter in others:
            if parameter.meaning:
                parameter = parameter._replace(meaning="raises the log hazard")
            parameters.append(parameter)
        if self._has_time_scale:
            parameters.append(Parameter("time_scale", POSITIVE))
        return parameters

    @property
    def traits(self) -> Traits:
        return super().traits._replace(
            paper="weibull",
            one_peak=not self._has_time_scale,
            level_scales_hazard=True,
            why_no_cycles="stress multiplies a hazard that changes with age",
        )

    def ramps(
        self, first: SegmentStresses, last: SegmentStresses
    ) -> tuple[Bool[np.ndarray, "histories segments"], Ramps]:
        ramped = (first != last).any(axis=0)
        return ramped, Ramps(quadrature=bool(ramped.any()))

    def _log_baseline(self, free: FreeVector, log_time: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """log H0."""
        shapes = self.shapes(free)
        if not self._has_time_scale:
            return POWER_LAWS[type(self.life)](log_time, *shapes)
        z = log_time - self._log_time_scale(free)
        log_cdf = self.life.log_cdf(z, *shapes)
        hazard = -self.life.log_survival(z, *shapes)
        is_early = log_cdf < _NEGLIGIBLE_LOG_CDF
        log_hazard = jnp.where(is_early, log_cdf, jnp.log(jnp.where(is_early, 1.0, hazard)))
        # A distribution on a bounded range has no number past its end.
        within_range = (hazard < jnp.inf) | (z < _NEGLIGIBLE_LOG_CDF)
        return jnp.where(within_range, log_hazard, _PAST_THE_END)

    def _log_baseline_rate(self, free: FreeVector, log_time: Float[Array, "*times"]) -> Float[Array, "*times"]:
        """The log of dH0 / dt."""
        value, slope = jax.jvp(lambda point: self._log_baseline(free, point), (log_time,), (jnp.ones_like(log_time),))
        return value + safe_log(slope) - log_time

    def _log_factor(self, free: FreeVector, stress: Float[Array, "stresses *times"]) -> Float[Array, "*times"]:
        """The log of what the stress multiplies the hazard by."""
        terms, offset = self.predictor.covariates(stress)
        return jnp.where(self.predictor.at_zero(stress), LOG_ZERO, -combine(free, terms, free[0] + offset))

    def _log_factor_at(self, free: FreeVector, schedule: Schedule, time: PerRow) -> PerRow:
        """A mission's is the same at all times: the mean over its conditions."""
        if not schedule.mixed:
            return self._log_factor(free, stress_at_times(schedule, time))
        log_factors = self._log_factor(free, schedule.first[..., :-1])
        return jax.nn.logsumexp(log_factors + safe_log(schedule.duration[:, :-1]), axis=1)[schedule.history]

    def _log_added(
        self, free: FreeVector, ramps: Ramps, segments: _Segments, elapsed: Float[Array, "*segments"]
    ) -> Float[Array, "*segments"]:
        """The log of the cumulative hazard that each segment adds in its first `elapsed`."""
        real = (elapsed > 0) & (segments.start < NEVER)
        start = jnp.where(real, segments.start, 0.0)
        elapsed = jnp.where(real, elapsed, 1.0)
        log_at_end = self._log_baseline(free, jnp.log(start + elapsed))
        log_at_start = self._log_baseline(free, jnp.log(jnp.where(start > 0, start, elapsed)))
        log_baseline_rise = log_at_end + log_complement(jnp.where(start > 0, log_at_start - log_at_end, LOG_ZERO))
        if ramps == Ramps():
            return jnp.where(real, log_baseline_rise + self._log_factor(free, segments.first_stress), LOG_ZERO)

        # Along a ramp the factor is averaged, with the baseline hazard as its weight.
        along_first_axis = (-1,) + (1,) * start.ndim
        nodes = np.exp(_LOG_NODES).reshape(along_first_axis)
        share = jnp.minimum(nodes * (elapsed / jnp.where(real, segments.duration, 1.0))[None], 1.0)
        stress_change = segments.last_stress - segments.first_stress
        stress = segments.first_stress[:, None] + stress_change[:, None] * share[None]
        log_rates = self._log_baseline_rate(free, jnp.log(start[None] + nodes * elapsed[None]))
        log_weights = jax.nn.log_softmax(_LOG_WEIGHTS.reshape(along_first_axis) + log_rates, axis=0)
        log_mean_factor = jax.nn.logsumexp(log_weights + self._log_factor(free, stress), axis=0)
        return jnp.where(real, log_baseline_rise + log_mean_factor, LOG_ZERO)

    def _log_hazard(self, free: FreeVector, schedule: Schedule, time: PerRow) -> PerRow:
        """The log of the cumulative hazard."""
        if schedule.mixed:
            log_baseline = self._log_baseline(free, jnp.log(jnp.where(time > 0, time, 1.0)))
            return jnp.where(time > 0, log_baseline + self._log_factor_at(free, schedule, time), LOG_ZERO)
        slot = last_below(schedule.start, schedule.history, time)
        start, duration, first_stress, last_stress, _ = segment_at(schedule, slot)
        current = _Segments(start=start, duration=duration, first_stress=first_stress, last_stress=last_stress)
        in_current = self._log_added(free, schedule.ramps, current, time - start)
        if schedule.constant:
            return in_current
        # The final hold is never over.
        whole = _Segments(
            start=schedule.start[..., :-1],
            duration=schedule.duration[..., :-1],
            first_stress=schedule.first[..., :-1],
            last_stress=schedule.last[..., :-1],
        )
        by_ends = log_running_sums(self._log_added(free, schedule.ramps, whole, whole.duration))
        by_starts = jnp.pad(by_ends, ((0, 0), (1, 0)), constant_values=LOG_ZERO)
        return log_sum(by_starts.ravel()[slot], in_current)

    def chances(self, free: FreeVector, times: tuple[Schedule, PerRow]) -> Chances:
        schedule, time = times
        log_hazard = self._log_hazard(free, schedule, time)
        begun = log_hazard > LOG_ZERO / 2
        log_time = jnp.log(jnp.where(time > 0, time, 1.0))
        log_hazard = jnp.where(begun, log_hazard, 0.0)

        def in_time(log_density: PerRow) -> PerRow:
            log_factor = self._log_factor_at(free, schedule, time)
            return log_density + or_impossible(log_factor) + self._log_baseline_rate(free, log_time) - log_hazard

        # The cumulative hazard at failure is a unit exponential.
        chances = life_chances(Exponential(), log_hazard, (), in_time)
        if self._has_time_scale:
            baseline = life_chances(self.life, log_time - self._log_time_scale(free), self.shapes(free), in_time)
            chances = chances._replace(unreliable=baseline.unreliable)
        return once_begun(begun, chances)

    def on_paper(self, free: FreeVector, hazard: PerRow) -> tuple[PerRow, PerRow]:
        """Proportional hazards are parallel on this scale."""
        return jnp.log(hazard), jnp.log(hazard)

    def scaling(self, sample: Sample) -> Scaling:
        scaling = super().scaling(sample)
        typical_log_time = mean_log_time(sample.rows)
        prior_mean = scaling.prior_mean.at[0].add(-typical_log_time)
        prior_sd = scaling.prior_sd
        if self._has_time_scale:
            prior_mean = jnp.append(prior_mean, typical_log_time)
            prior_sd = prior_sd.at[-1].set(_TIME_SCALE_SD)

        def offset(free: FreeVector) -> FreeVector:
            """Keeps the cumulative hazard at a typical time as it is while the baseline moves."""
            return self._log_baseline(free, typical_log_time) * np.eye(len(free))[0]

        return scaling._replace(prior_mean=prior_mean, prior_sd=prior_sd, offset=offset)

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        rows = sample.rows
        typical_log_time = mean_log_time(rows)
        coefficients, spread = log_time_regression(rows, self.path(sample))

        def shift(free: FreeVector) -> Float[Array, ""]:
            return log_excess_failures(rows, self._log_hazard(free, sample.schedule, rows.time))

        def guess(shapes: Iterable[Array | float], weibull_shape: Array | float) -> FreeVector:
            free = self.free_from(coefficients * weibull_shape, shapes)
            if self._has_time_scale:
                free = jnp.append(free, typical_log_time)
            return free.at[0].add(shift(free))

        return Start(
            free=guess(self.life.start(spread), weibull_shape=_SHAPE_TIMES_SPREAD / spread),
            typical=guess(self.life.shapes.values(), weibull_shape=1.0),
            shift=shift,
        )
