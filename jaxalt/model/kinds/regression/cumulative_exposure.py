"""Stress sets the speed of ageing: F(t) = the life's F0 at the exposure up to t. This is Nelson's (1980) cumulative
exposure. A shape that depends on stress is for constant stress here, and `steps.py` does the rest."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.distributions.registry import POWER_LAWS
from jaxalt.engine.numerics.special import LOG_ZERO
from jaxalt.model.contract import Chances, Scaling, Start, Traits
from jaxalt.model.kinds.regression.base import Regression
from jaxalt.model.kinds.regression.guesses import log_excess_failures, log_time_regression
from jaxalt.model.kinds.units import UnitSample, life_chances, once_begun, refuse_ramps
from jaxalt.model.mean_lives import integrated_log_mean
from jaxalt.stress.exposure import StressPath, classify_ramps, log_exposure, log_rate, log_time_at, path_to
from jaxalt.stress.histories import Ramps, Schedule
from jaxalt.stress.relations import Power
from jaxalt.support.errors import InputError


@dataclass(frozen=True)
class CumulativeExposure(Regression):
    @property
    def traits(self) -> Traits:
        return super().traits._replace(
            scale="scale (eta)" if self.life.name == "weibull" else "scale",
            level_scales_time=True,
            level_scales_hazard=type(self.life) in POWER_LAWS and not self.shape_predictor.relations,
        )

    def ramps(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, Ramps]:
        if self.shape_predictor.relations:
            at_zero = [isinstance(each, Power) & (row <= 0) for each, row in zip(self.stresses, first, strict=True)]
            if (np.any(at_zero, axis=0) & ~np.any(at_zero[: len(self.predictor.relations)], axis=0)).any():
                raise InputError(
                    "The shape's power relation needs a stress above zero. Choose another relation for it."
                )
            return refuse_ramps(first, last, "its shape depends on stress, so no one exposure describes a unit's age")
        squared = [self.predictor.owners[i] for i, j in self.predictor.products if i == j]
        for row in (row for row in squared if isinstance(self.predictor.relations[row], Power)):
            if ((first[row] != last[row]) & (first[row] * last[row] == 0)).any():
                raise InputError("A ramp from zero may have no finite exposure under a squared term. Start above zero.")
        return classify_ramps(self.predictor, first, last)

    def locate(self, schedule: Schedule, time: Array) -> tuple[StressPath, list[Array]]:
        return path_to(self.predictor, schedule, time), self.shape_terms(schedule)

    def path(self, sample: UnitSample) -> StressPath:
        return sample.time[0]

    def chances(self, free: Array, times: tuple[StressPath, list[Array]]) -> Chances:
        (path, shape_terms), coefficients = times, self.coefficients(free)
        z, now = jnp.where(path.exposed, log_exposure(coefficients, path), 0.0), path.position.stretch

        def in_time(log_density: Array) -> Array:
            value = log_density + log_rate(coefficients, now) - z
            return value if path.segments is None else value + jnp.where(now.log_duration > LOG_ZERO / 2, 0.0, -jnp.inf)

        return once_begun(path.exposed, life_chances(self.life, z, self.shapes(free, shape_terms), in_time))

    def life_at(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        z = self.life.log_exposure_at(hazard, *self.shapes(free, self.shape_terms(schedule)))
        return log_time_at(self.predictor, self.coefficients(free), jax.tree.map(jnp.asarray, schedule), z)

    def mean_life(self, free: Array, schedule: Schedule) -> Array:
        shapes = self.shapes(free, [term[0] for term in self.shape_terms(schedule)])
        if (closed := self.life.log_mean(*shapes) if schedule.constant else None) is not None:
            value = log_time_at(self.predictor, self.coefficients(free), schedule, closed[None])[0]
        else:
            value = integrated_log_mean(self, free, schedule)
        return jnp.where(self.life.has_mean(*shapes), value, jnp.inf)

    def log_scale(self, free: Array, schedule: Schedule, span: Array) -> Array:
        z = log_exposure(self.coefficients(free), path_to(self.predictor, jax.tree.map(jnp.asarray, schedule), span))
        return jnp.where(z > LOG_ZERO / 2, jnp.log(span) - z, jnp.inf)

    def scaling(self, sample: UnitSample) -> Scaling:
        scaling = super().scaling(sample)
        if self.predictor.products or self.shape_predictor.relations:
            return scaling
        return scaling._replace(
            log_likelihood=self.centred_likelihood(sample, lambda own: self.recentred(own, scaling))
        )

    def recentred(self, times: tuple[StressPath, list[Array]], scaling: Scaling) -> tuple[StressPath, list[Array]]:
        return times[0].centred(scaling.centring[0, 1:]), times[1]

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        path = self.path(sample)
        coefficients, spread = log_time_regression(sample.rows, path)

        def shift(free: Array) -> Array:
            """By the Weibull that has the same upper tail."""
            shapes = self.shapes(free, [term.mean() for term in sample.time[1]])
            typical, late = self.life.log_exposure_at(jnp.array([1.0, 5.0]), *shapes)
            slope, z = np.log(5.0) / (late - typical), log_exposure(self.coefficients(free), path)
            return log_excess_failures(sample.rows, slope * (z - typical)) / slope

        free, typical = (self.free_from(coefficients, s) for s in (self.life.start(spread), self.life.shapes.values()))
        # A ramp from zero rules out slopes below -1.
        return Start(free, typical, shift, may_tilt=path.position.stretch.from_zero is None)
