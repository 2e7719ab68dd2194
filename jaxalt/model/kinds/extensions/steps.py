"""Step stress for a model that is known only at constant stress, by Nelson's (1980) rule in its general form: after
a step, a unit carries on from the age at which the new stress would have failed the same fraction."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxalt.model.contract import Chances, Traits
from jaxalt.model.kinds.extensions.wrappers import Wrapper
from jaxalt.model.kinds.units import UnitModel, once_begun
from jaxalt.model.mean_lives import integrated_log_mean
from jaxalt.stress.histories import NEVER, Schedule, constant_schedule, last_below, segment_at

# Past these cumulative hazards, the equivalent age has no digits left.
_LEAST_HAZARD, _MOST_HAZARD = 1e-100, 200.0


@dataclass(frozen=True)
class EqualFractions(Wrapper):
    @property
    def traits(self) -> Traits:
        return self.inner.traits._replace(why_no_cycles="stress changes more than the scale of life")

    def _at_knots(self, free: Array, schedule: Schedule) -> tuple[Array, Array]:
        """The cumulative hazard and the equivalent age as each segment starts, (histories, segments). The age is
        infinite where that stress never fails so many."""

        def step(hazard: Array, segment: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            held, aged = constant_schedule(segment[0]), hazard > _LEAST_HAZARD
            log_age = self.inner.life_at(free, held, jnp.where(aged, hazard, 1e-3))
            stuck = aged & (log_age == jnp.inf)
            age = jnp.where(aged & ~stuck, jnp.exp(jnp.where(aged & ~stuck, log_age, 0.0)), 0.0)
            end = -self.inner.chances_at(free, held, age + segment[1]).log_survival()
            return jnp.where(stuck, hazard, jnp.minimum(end, _MOST_HAZARD)), (hazard, jnp.where(stuck, jnp.inf, age))

        segments = (jnp.moveaxis(schedule.first, -1, 0), jnp.asarray(schedule.duration).T)
        hazards, ages = lax.scan(step, jnp.zeros(len(schedule.start)), segments)[1]
        return hazards.T, ages.T

    def chances(self, free: Array, times: tuple[Schedule, Array]) -> Chances:
        schedule, time = times
        if schedule.constant:
            return self.inner.chances_at(free, schedule, time)
        slot = last_below(schedule.start, schedule.history, time)
        hazard, age = (each.ravel()[slot] for each in self._at_knots(free, schedule))
        start, _, stress, _, _ = segment_at(schedule, slot)
        inner = self.inner.chances_at(
            free, constant_schedule(stress), jnp.where(age < jnp.inf, age, 0) + (time - start)
        )
        return once_begun(age < jnp.inf, inner, hazard)

    def life_at(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        if schedule.constant:
            return self.inner.life_at(free, schedule, hazard)
        schedule = jax.tree.map(jnp.asarray, schedule)
        hazards, ages = self._at_knots(free, schedule)
        slot = last_below(jnp.where(schedule.start < NEVER, hazards, jnp.inf), schedule.history, hazard)
        start, _, stress, _, _ = segment_at(schedule, slot)
        log_age = self.inner.life_at(free, constant_schedule(stress), hazard)
        return jnp.where(log_age < jnp.inf, jnp.log(start + (jnp.exp(log_age) - ages.ravel()[slot])), jnp.inf)

    def mean_life(self, free: Array, schedule: Schedule) -> Array:
        last = self.inner.mean_life(free, constant_schedule(schedule.last[:, :, -1]))
        return last if schedule.constant else jnp.where(last < jnp.inf, integrated_log_mean(self, free, schedule), last)

    def log_scale(self, free: Array, schedule: Schedule, span: Array) -> Array:
        if schedule.constant:
            return self.inner.log_scale(free, schedule, span)
        return UnitModel.log_scale(self, free, schedule, span)
