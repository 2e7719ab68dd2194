"""Stress multiplies the hazard: H(t) = the integral of exp(-linear predictor) dH0(u / time_scale).

These are proportional hazards, and under steps the tampered failure rate (Bhattacharyya and Soejoeti, 1989).
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.distributions.families import Exponential
from jaxalt.distributions.registry import POWER_LAWS
from jaxalt.engine.numerics.special import LOG_ZERO, log_complement, log_running_sums, log_sum, log_tanh_sinh, safe_log
from jaxalt.model.contract import Chances, Scaling, Start, Traits
from jaxalt.model.kinds.regression.base import LIFE_SD, Regression
from jaxalt.model.kinds.regression.guesses import log_excess_failures, log_time_regression
from jaxalt.model.kinds.units import UnitSample, life_chances, mean_log_time, once_begun
from jaxalt.model.likelihood import or_impossible
from jaxalt.model.parameters import POSITIVE, Parameter
from jaxalt.stress.exposure import combine
from jaxalt.stress.histories import NEVER, Ramps, Schedule, last_below, segment_at, stress_at_times

# A tanh-sinh rule on (0, 1), since a baseline hazard may have a pole at time 0.
_LOG_NODES, _LOG_WEIGHTS = log_tanh_sinh(np.arange(-4, 4.01, 1 / 8))
_PAST_THE_END = 500.0


@dataclass(frozen=True)
class ProportionalHazards(Regression):
    @property
    def _scaled(self) -> bool:
        return type(self.life) not in POWER_LAWS

    def listed_parameters(self) -> list[Parameter]:
        level, *others = super().listed_parameters()
        level = level._replace(centred="1 / cumulative hazard at a typical time and stress")
        others = [each._replace(meaning="raises the log hazard") if each.meaning else each for each in others]
        return [level, *others, *[Parameter("time_scale", POSITIVE)] * self._scaled]

    @property
    def traits(self) -> Traits:
        return super().traits._replace(
            paper="weibull",
            one_peak=not self._scaled,
            level_scales_hazard=True,
            why_no_cycles="stress multiplies a hazard that changes with age",
        )

    def ramps(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, Ramps]:
        ramped = (first != last).any(axis=0)
        return ramped, Ramps(quadrature=bool(ramped.any()))

    def _log_baseline(self, free: Array, log_time: Array) -> Array:
        """log H0."""
        shapes = self.shapes(free)
        if not self._scaled:
            return POWER_LAWS[type(self.life)](log_time, *shapes)
        z = log_time - free[len(self.parameters) - 1]
        early = self.life.log_cdf(z, *shapes)
        hazard = -self.life.log_survival(z, *shapes)
        value = jnp.where(early < -36, early, jnp.log(jnp.where(early < -36, 1.0, hazard)))
        # A law on a bounded range has no number past its end, where every unit has failed.
        return jnp.where((hazard < jnp.inf) | (z < -36), value, _PAST_THE_END)

    def _log_baseline_rate(self, free: Array, log_time: Array) -> Array:
        value, slope = jax.jvp(lambda at: self._log_baseline(free, at), (log_time,), (jnp.ones_like(log_time),))
        return value + safe_log(slope) - log_time

    def _log_factor(self, free: Array, stress: Array) -> Array:
        terms, offset = self.predictor.covariates(stress)
        return jnp.where(self.predictor.at_zero(stress), LOG_ZERO, -combine(free, terms, free[0] + offset))

    def _log_added(self, free: Array, ramps: Ramps, segment: Sequence[Array], elapsed: Array) -> Array:
        """The log of the cumulative hazard that each segment adds in its first `elapsed`."""
        start, duration, first, last = segment[:4]
        real = (elapsed > 0) & (start < NEVER)
        start, elapsed = jnp.where(real, start, 0.0), jnp.where(real, elapsed, 1.0)
        end = self._log_baseline(free, jnp.log(start + elapsed))
        before = self._log_baseline(free, jnp.log(jnp.where(start > 0, start, elapsed)))
        rise = end + log_complement(jnp.where(start > 0, before - end, LOG_ZERO))
        if ramps == Ramps():
            return jnp.where(real, rise + self._log_factor(free, first), LOG_ZERO)
        nodes, weights = (each.reshape(-1, *[1] * start.ndim) for each in (np.exp(_LOG_NODES), _LOG_WEIGHTS))
        share = jnp.minimum(nodes * (elapsed / jnp.where(real, duration, 1.0))[None], 1.0)
        stress = first[:, None] + (last - first)[:, None] * share[None]
        log_weights = weights + self._log_baseline_rate(free, jnp.log(start[None] + nodes * elapsed[None]))
        mean = jax.nn.logsumexp(jax.nn.log_softmax(log_weights, axis=0) + self._log_factor(free, stress), axis=0)
        return jnp.where(real, rise + mean, LOG_ZERO)

    def _log_hazard(self, free: Array, schedule: Schedule, time: Array) -> Array:
        """The log of the cumulative hazard."""
        slot = last_below(schedule.start, schedule.history, time)
        segment = segment_at(schedule, slot)
        total = self._log_added(free, schedule.ramps, segment, time - segment[0])
        if schedule.constant:
            return total
        whole = [each[..., :-1] for each in schedule[:4]]
        knots = log_running_sums(self._log_added(free, schedule.ramps, whole, whole[1]))
        return log_sum(jnp.pad(knots, ((0, 0), (1, 0)), constant_values=LOG_ZERO).ravel()[slot], total)

    def chances(self, free: Array, times: tuple[Schedule, Array]) -> Chances:
        schedule, time = times
        log_hazard = self._log_hazard(free, schedule, time)
        begun, log_time = log_hazard > LOG_ZERO / 2, jnp.log(jnp.where(time > 0, time, 1.0))
        log_hazard = jnp.where(begun, log_hazard, 0.0)

        def in_time(log_density: Array) -> Array:
            factor = self._log_factor(free, stress_at_times(schedule, time))
            return log_density + or_impossible(factor) + self._log_baseline_rate(free, log_time) - log_hazard

        chances = life_chances(Exponential(), log_hazard, (), in_time)
        if self._scaled:
            z = log_time - free[len(self.parameters) - 1]
            chances = chances._replace(unreliable=life_chances(self.life, z, self.shapes(free), in_time).unreliable)
        return once_begun(begun, chances)

    def on_paper(self, free: Array, hazard: Array) -> tuple[Array, Array]:
        """Proportional hazards are parallel on this scale."""
        return jnp.log(hazard), jnp.log(hazard)

    def scaling(self, sample: UnitSample) -> Scaling:
        scaling, log_time = super().scaling(sample), mean_log_time(sample.rows)
        mean, sd = scaling.prior_mean.at[0].add(-log_time), scaling.prior_sd
        if self._scaled:
            mean, sd = jnp.append(mean, log_time), sd.at[-1].set(LIFE_SD / 2)
        return scaling._replace(
            prior_mean=mean, prior_sd=sd, offset=lambda free: np.eye(len(free))[0] * self._log_baseline(free, log_time)
        )

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        rows, log_time = sample.rows, mean_log_time(sample.rows)
        coefficients, spread = log_time_regression(rows, self.path(sample))

        def shift(free: Array) -> Array:
            return log_excess_failures(rows, self._log_hazard(free, sample.schedule, rows.time))

        def guess(shapes: Iterable[Array | float], weibull_shape: Array | float) -> Array:
            free = self.free_from(coefficients * weibull_shape, shapes)
            free = jnp.append(free, log_time) if self._scaled else free
            return free.at[0].add(shift(free))

        return Start(guess(self.life.start(spread), 1.28 / spread), guess(self.life.shapes.values(), 1.0), shift)
