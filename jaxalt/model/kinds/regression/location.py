"""Time itself has the life's distribution, and the linear predictor is its location, as in R's survreg.

Such a distribution gives some chance to times below zero. A lower end of 0 means "at any time before".
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Rows
from jaxalt.distributions.location_scale import TimeLaw
from jaxalt.model.contract import Chances, Scaling, Start, Traits
from jaxalt.model.kinds.regression.base import SHAPE_SD, Regression
from jaxalt.model.kinds.regression.guesses import least_squares
from jaxalt.model.kinds.units import FreeVector, PerRow, SegmentStresses, life_chances, no_shift, once_begun
from jaxalt.model.parameters import REAL, Parameter
from jaxalt.model.samples import Sample
from jaxalt.stress.exposure import combine
from jaxalt.stress.histories import Ramps, Schedule
from jaxalt.support.errors import InputError

# Times whose spread is less than this part of their mean differ only by rounding.
_LEAST_VARIATION = 1e-9
# The default prior's standard deviation for a coefficient, as a multiple of the size of the times.
_COEFFICIENT_SD = 10
_LOG_SIGMA_SD = 2 * SHAPE_SD
# The fallback start has a sigma so many times the spread of the times, so that no row lies far in a tail.
_FALLBACK_WIDENING = 10


@dataclass(frozen=True)
class Location(Regression):
    life: TimeLaw

    def listed_parameters(self) -> list[Parameter]:
        intercept, *others = super().listed_parameters()
        parameters = [intercept._replace(centred=intercept.centred.replace("scale", "location"))]
        for parameter in others:
            if parameter.role == "slope":
                parameter = parameter._replace(meaning="shortens life, in units of time")
            parameters.append(parameter)
        return parameters

    @property
    def traits(self) -> Traits:
        return super().traits._replace(scale="location", time_range=REAL)

    def ramps(
        self, first: SegmentStresses, last: SegmentStresses
    ) -> tuple[Bool[np.ndarray, "histories segments"], Ramps]:
        if (first != first[..., :1]).any() or (first != last).any():
            raise InputError(
                f"The {self.life.name} life is for constant stress, since stress moves its location and gives no speed "
                "of ageing. For a profile, use lognormal, loglogistic or weibull."
            )
        return np.zeros(first.shape[1:], bool), Ramps()

    def _location_and_shapes(self, free: FreeVector, schedule: Schedule) -> tuple[PerRow, list[Array]]:
        """The location is infinite where nothing ages."""
        stress = jnp.asarray(schedule.first)[:, schedule.history, 0]
        terms, offset = self.predictor.covariates(stress)
        location = jnp.where(self.predictor.at_zero(stress), jnp.inf, combine(free, terms, free[0] + offset))
        return location, self.shapes(free, self.shape_terms(schedule))

    def chances(self, free: FreeVector, times: tuple[Schedule, PerRow]) -> Chances:
        schedule, time = times
        location, shapes = self._location_and_shapes(free, schedule)
        begun = (time != 0) & (location < jnp.inf)
        z = jnp.where(begun, time - location, 0.0)
        return once_begun(begun, life_chances(self.life, z, shapes, in_time=lambda log_density: log_density))

    def life_at(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        location, shapes = self._location_and_shapes(free, schedule)
        return location + self.life.log_exposure_at(hazard, *shapes)

    def mean_life(self, free: FreeVector, schedule: Schedule) -> Float[Array, ""]:
        location, (sigma,) = self._location_and_shapes(free, schedule)
        return (location + self.life.standard_mean * sigma)[0]

    def log_scale(self, free: FreeVector, schedule: Schedule, span: PerRow) -> PerRow:
        location, _ = self._location_and_shapes(free, schedule)
        return jnp.log(location)

    def _mean_and_spread(self, rows: Rows) -> tuple[Float[Array, ""], Float[Array, ""]]:
        mean = (rows.units * rows.time).sum() / rows.units.sum()
        spread = jnp.sqrt((rows.units * (rows.time - mean) ** 2).sum() / rows.units.sum())
        return mean, jnp.where(spread > _LEAST_VARIATION * jnp.abs(mean), spread, jnp.abs(mean))

    def scaling(self, sample: Sample) -> Scaling:
        scaling = super().scaling(sample)
        mean, spread = self._mean_and_spread(sample.rows)
        in_time_units = ~self.parameters.is_shape
        coefficient_sds = _COEFFICIENT_SD * (jnp.abs(mean) + spread) / scaling.spreads
        prior_sd = jnp.where(in_time_units, coefficient_sds, scaling.prior_sd)
        return scaling._replace(
            spreads=jnp.where(in_time_units, scaling.spreads / spread, scaling.spreads),
            prior_mean=scaling.prior_mean.at[0].set(mean).at[self.first_shape].set(jnp.log(spread)),
            prior_sd=prior_sd.at[self.first_shape].set(_LOG_SIGMA_SD),
        )

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        rows = sample.rows
        _, spread = self._mean_and_spread(rows)
        coefficients, _ = least_squares(rows, self.path(sample), rows.time, usable=rows.time != 0)
        return Start(
            free=self.free_from(coefficients, [spread]),
            typical=self.free_from(coefficients, [_FALLBACK_WIDENING * spread]),
            shift=no_shift,
        )
