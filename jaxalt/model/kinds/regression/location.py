"""Time itself has the life's law, and the linear predictor is its location, as in R's survreg.

Such a law gives some chance to times below zero. A lower end of 0 means "at any time before".
"""

from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.rows import Rows
from jaxalt.distributions.location_scale import TimeLaw
from jaxalt.model.contract import Chances, Scaling, Start, Traits
from jaxalt.model.kinds.regression.base import SHAPE_SD, Regression
from jaxalt.model.kinds.regression.guesses import least_squares
from jaxalt.model.kinds.units import UnitSample, life_chances, once_begun
from jaxalt.model.parameters import REAL, Parameter
from jaxalt.stress.exposure import combine
from jaxalt.stress.histories import Ramps, Schedule
from jaxalt.support.errors import InputError


@dataclass(frozen=True)
class Location(Regression):
    life: TimeLaw

    def listed_parameters(self) -> list[Parameter]:
        level, *others = super().listed_parameters()
        others = [
            each._replace(meaning="shortens life, in units of time") if each.role == "slope" else each
            for each in others
        ]
        return [level._replace(centred=level.centred.replace("scale", "location")), *others]

    @property
    def traits(self) -> Traits:
        return super().traits._replace(scale="location", time_range=REAL)

    def ramps(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, Ramps]:
        if (first != first[..., :1]).any() or (first != last).any():
            raise InputError(
                f"The {self.life.name} life is for constant stress, since stress moves its location and gives no speed "
                "of ageing. For a profile, use lognormal, loglogistic or weibull."
            )
        return np.zeros(first.shape[1:], bool), Ramps()

    def _law(self, free: Array, schedule: Schedule) -> tuple[Array, list[Array]]:
        """Each row's location, which is infinite where nothing ages, and its shapes."""
        stress = jnp.asarray(schedule.first)[:, schedule.history, 0]
        terms, offset = self.predictor.covariates(stress)
        location = jnp.where(self.predictor.at_zero(stress), jnp.inf, combine(free, terms, free[0] + offset))
        return location, self.shapes(free, self.shape_terms(schedule))

    def chances(self, free: Array, times: tuple[Schedule, Array]) -> Chances:
        (location, shapes), time = self._law(free, times[0]), times[1]
        begun = (time != 0) & (location < jnp.inf)
        z = jnp.where(begun, time - location, 0.0)
        return once_begun(begun, life_chances(self.life, z, shapes, lambda log_density: log_density))

    def life_at(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        location, shapes = self._law(free, schedule)
        return location + self.life.log_exposure_at(hazard, *shapes)

    def mean_life(self, free: Array, schedule: Schedule) -> Array:
        location, (sigma,) = self._law(free, schedule)
        return (location + self.life.standard_mean * sigma)[0]

    def log_scale(self, free: Array, schedule: Schedule, span: Array) -> Array:
        return jnp.log(self._law(free, schedule)[0])

    def _mean_and_spread(self, rows: Rows) -> tuple[Array, Array]:
        mean = (rows.units * rows.time).sum() / rows.units.sum()
        spread = jnp.sqrt((rows.units * (rows.time - mean) ** 2).sum() / rows.units.sum())
        return mean, jnp.where(spread > 1e-9 * jnp.abs(mean), spread, jnp.abs(mean))

    def scaling(self, sample: UnitSample) -> Scaling:
        scaling, (mean, spread) = super().scaling(sample), self._mean_and_spread(sample.rows)
        in_time, sigma = ~self.parameters.is_shape, 1 + self.predictor.size
        sd = jnp.where(in_time, 10 * (jnp.abs(mean) + spread) / scaling.spreads, scaling.prior_sd)
        return scaling._replace(
            spreads=jnp.where(in_time, scaling.spreads / spread, scaling.spreads),
            prior_mean=scaling.prior_mean.at[0].set(mean).at[sigma].set(jnp.log(spread)),
            prior_sd=sd.at[sigma].set(2 * SHAPE_SD),
        )

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        rows, spread = sample.rows, self._mean_and_spread(sample.rows)[1]
        coefficients = least_squares(rows, self.path(sample), rows.time, rows.time != 0)[0]
        free, typical = (self.free_from(coefficients, [factor * spread]) for factor in (1, 10))
        return Start(free, typical, lambda _: jnp.zeros(()))
