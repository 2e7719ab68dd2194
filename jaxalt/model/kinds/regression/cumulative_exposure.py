"""Stress sets the speed of ageing: F(t) = the life's F0 at the exposure up to t. This is Nelson's (1980) cumulative
exposure. A shape that depends on stress is for constant stress here, and `steps.py` does the rest."""

from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.distributions.registry import POWER_LAWS
from jaxalt.engine.numerics.special import LOG_ZERO, safe_log
from jaxalt.model.contract import Chances, Scaling, Start, Traits
from jaxalt.model.kinds.regression.base import Regression
from jaxalt.model.kinds.regression.guesses import log_excess_failures, log_time_regression
from jaxalt.model.kinds.units import FreeVector, PerRow, SegmentStresses, life_chances, once_begun, refuse_ramps
from jaxalt.model.mean_lives import integrated_log_mean
from jaxalt.model.samples import Sample
from jaxalt.stress.exposure import StressPath, classify_ramps, log_exposure, log_rate, log_time_at, path_to
from jaxalt.stress.histories import Ramps, Schedule
from jaxalt.stress.relations import Power
from jaxalt.support.errors import InputError

# A first guess matches the life with a Weibull at the cumulative hazards of 1 and of this.
_LATE_HAZARD = 5.0


class _Located(NamedTuple):
    path: StressPath
    shape_terms: list[PerRow]
    mission_time: PerRow | None = None


@dataclass(frozen=True)
class CumulativeExposure(Regression):
    @property
    def traits(self) -> Traits:
        return super().traits._replace(
            scale="scale (eta)" if self.life.name == "weibull" else "scale",
            level_scales_time=True,
            level_scales_hazard=type(self.life) in POWER_LAWS and not self.shape_predictor.relations,
        )

    def ramps(
        self, first: SegmentStresses, last: SegmentStresses
    ) -> tuple[Bool[np.ndarray, "histories segments"], Ramps]:
        if self.shape_predictor.relations:
            self._refuse_shape_at_zero(first)
            return refuse_ramps(first, last, "its shape depends on stress, so no one exposure describes a unit's age")
        squared_rows = [self.predictor.owners[i] for i, j in self.predictor.products if i == j]
        for row in squared_rows:
            ramps_from_zero = (first[row] != last[row]) & (first[row] * last[row] == 0)
            if isinstance(self.predictor.relations[row], Power) and ramps_from_zero.any():
                raise InputError("A ramp from zero may have no finite exposure under a squared term. Start above zero.")
        return classify_ramps(self.predictor, first, last)

    def _refuse_shape_at_zero(self, stresses: Float[np.ndarray, "stresses histories segments"]) -> None:
        """It does no harm where the scale's stress is zero too, since nothing ages there."""
        pairs = zip(self.stresses, stresses, strict=True)
        at_zero = [isinstance(relation, Power) & (stress <= 0) for relation, stress in pairs]
        idle = np.any(at_zero[: len(self.predictor.relations)], axis=0)
        if (np.any(at_zero, axis=0) & ~idle).any():
            raise InputError("The shape's power relation needs a stress above zero. Choose another relation for it.")

    def locate(self, schedule: Schedule, time: PerRow) -> _Located:
        return _Located(
            path=path_to(self.predictor, schedule, time),
            shape_terms=self.shape_terms(schedule),
            mission_time=time if schedule.mixed else None,
        )

    def path(self, sample: Sample) -> StressPath:
        return sample.time.path

    def chances(self, free: FreeVector, times: _Located) -> Chances:
        path = times.path
        coefficients = self.coefficients(free)
        z = jnp.where(path.exposed, log_exposure(coefficients, path), 0.0)
        current_segment = path.position.stretch

        def in_time(log_density: PerRow) -> PerRow:
            if times.mission_time is not None:
                # Exposure is in proportion to time.
                return log_density - safe_log(times.mission_time)
            value = log_density + log_rate(coefficients, current_segment) - z
            if path.segments is None:
                return value
            is_ageing = current_segment.log_duration > LOG_ZERO / 2
            return value + jnp.where(is_ageing, 0.0, -jnp.inf)

        shapes = self.shapes(free, times.shape_terms)
        return once_begun(path.exposed, life_chances(self.life, z, shapes, in_time))

    def life_at(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        shapes = self.shapes(free, self.shape_terms(schedule))
        z = self.life.log_exposure_at(hazard, *shapes)
        return log_time_at(self.predictor, self.coefficients(free), jax.tree.map(jnp.asarray, schedule), z)

    def mean_life(self, free: FreeVector, schedule: Schedule) -> Float[Array, ""]:
        shapes = self.shapes(free, [term[0] for term in self.shape_terms(schedule)])
        closed_form = self.life.log_mean(*shapes) if schedule.constant else None
        if closed_form is None:
            log_mean = integrated_log_mean(self, free, schedule)
        else:
            log_mean = log_time_at(self.predictor, self.coefficients(free), schedule, closed_form[None])[0]
        return jnp.where(self.life.has_mean(*shapes), log_mean, jnp.inf)

    def log_scale(self, free: FreeVector, schedule: Schedule, span: PerRow) -> PerRow:
        path = path_to(self.predictor, jax.tree.map(jnp.asarray, schedule), span)
        z = log_exposure(self.coefficients(free), path)
        return jnp.where(z > LOG_ZERO / 2, jnp.log(span) - z, jnp.inf)

    def scaling(self, sample: Sample) -> Scaling:
        scaling = super().scaling(sample)
        if self.predictor.products or self.shape_predictor.relations:
            return scaling
        centred = self.centred_likelihood(sample, lambda times: self.recentred(times, scaling))
        return scaling._replace(log_likelihood=centred)

    def recentred(self, times: _Located, scaling: Scaling) -> _Located:
        term_centres = scaling.centring[0, 1:]
        return times._replace(path=times.path.centred(term_centres))

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        path = self.path(sample)
        coefficients, spread = log_time_regression(sample.rows, path)

        def shift(free: FreeVector) -> Float[Array, ""]:
            """By the Weibull that has the same upper tail."""
            shapes = self.shapes(free, [term.mean() for term in sample.time.shape_terms])
            typical_z, late_z = self.life.log_exposure_at(jnp.array([1.0, _LATE_HAZARD]), *shapes)
            weibull_shape = np.log(_LATE_HAZARD) / (late_z - typical_z)
            z = log_exposure(self.coefficients(free), path)
            return log_excess_failures(sample.rows, weibull_shape * (z - typical_z)) / weibull_shape

        return Start(
            free=self.free_from(coefficients, self.life.start(spread)),
            typical=self.free_from(coefficients, self.life.shapes.values()),
            shift=shift,
            # A ramp from zero rules out slopes below -1.
            may_tilt=path.position.stretch.from_zero is None,
        )
