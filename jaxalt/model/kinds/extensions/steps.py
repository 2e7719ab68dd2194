"""Step stress for a model that is known only at constant stress, by Nelson's (1980) rule in its general form: after
a step, a unit carries on from the age at which the new stress would have failed the same fraction."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float, Int

from jaxalt.model.contract import Chances, Traits
from jaxalt.model.kinds.extensions.wrappers import Wrapper
from jaxalt.model.kinds.units import (
    FreeVector,
    PerRow,
    UnitModel,
    once_begun,
)
from jaxalt.model.mean_lives import integrated_log_mean
from jaxalt.stress.histories import NEVER, Schedule, constant_schedule, last_below, segment_at

# Past these cumulative hazards, the equivalent age has no digits left.
_LEAST_HAZARD = 1e-100
_MOST_HAZARD = 200.0
# For a unit that has not aged, so that the branch that is not taken stays finite.
_STAND_IN_HAZARD = 1e-3


def _start_and_stress(schedule: Schedule, slot: Int[Array, "rows"]) -> tuple[PerRow, Float[Array, "stresses rows"]]:
    start, _, stress, _, _ = segment_at(schedule, slot)
    return start, stress


@dataclass(frozen=True)
class EqualFractions(Wrapper):
    @property
    def traits(self) -> Traits:
        reason = "stress changes more than the scale of life"
        return self.inner.traits._replace(why_no_cycles=reason, why_no_missions=reason)

    def _at_knots(
        self, free: FreeVector, schedule: Schedule
    ) -> tuple[Float[Array, "histories segments"], Float[Array, "histories segments"]]:
        """The cumulative hazard and the equivalent age as each segment starts. The age is infinite where that stress
        never fails so many."""

        def step(hazard: Float[Array, "histories"], segment: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            stress, duration = segment
            held = constant_schedule(stress)
            aged = hazard > _LEAST_HAZARD
            log_age = self.inner.life_at(free, held, jnp.where(aged, hazard, _STAND_IN_HAZARD))
            stuck = aged & (log_age == jnp.inf)
            has_age = aged & ~stuck
            age = jnp.where(has_age, jnp.exp(jnp.where(has_age, log_age, 0.0)), 0.0)
            hazard_at_end = -self.inner.chances_at(free, held, age + duration).log_survival()
            next_hazard = jnp.where(stuck, hazard, jnp.minimum(hazard_at_end, _MOST_HAZARD))
            return next_hazard, (hazard, jnp.where(stuck, jnp.inf, age))

        stresses = jnp.moveaxis(schedule.first, -1, 0)
        durations = jnp.asarray(schedule.duration).T
        _, at_starts = lax.scan(step, jnp.zeros(len(schedule.start)), (stresses, durations))
        hazards, ages = at_starts
        return hazards.T, ages.T

    def chances(self, free: FreeVector, times: tuple[Schedule, PerRow]) -> Chances:
        schedule, time = times
        if schedule.constant:
            return self.inner.chances_at(free, schedule, time)
        slot = last_below(schedule.start, schedule.history, time)
        hazards, ages = self._at_knots(free, schedule)
        hazard_at_start = hazards.ravel()[slot]
        age_at_start = ages.ravel()[slot]
        start, stress = _start_and_stress(schedule, slot)
        is_ageing = age_at_start < jnp.inf
        age = jnp.where(is_ageing, age_at_start, 0) + (time - start)
        return once_begun(is_ageing, self.inner.chances_at(free, constant_schedule(stress), age), hazard_at_start)

    def life_at(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        if schedule.constant:
            return self.inner.life_at(free, schedule, hazard)
        schedule = jax.tree.map(jnp.asarray, schedule)
        hazards, ages = self._at_knots(free, schedule)
        slot = last_below(jnp.where(schedule.start < NEVER, hazards, jnp.inf), schedule.history, hazard)
        start, stress = _start_and_stress(schedule, slot)
        log_age = self.inner.life_at(free, constant_schedule(stress), hazard)
        time_in_segment = jnp.exp(log_age) - ages.ravel()[slot]
        return jnp.where(log_age < jnp.inf, jnp.log(start + time_in_segment), jnp.inf)

    def mean_life(self, free: FreeVector, schedule: Schedule) -> Float[Array, ""]:
        at_last_stress = self.inner.mean_life(free, constant_schedule(schedule.last[:, :, -1]))
        if schedule.constant:
            return at_last_stress
        return jnp.where(at_last_stress < jnp.inf, integrated_log_mean(self, free, schedule), at_last_stress)

    def log_scale(self, free: FreeVector, schedule: Schedule, span: PerRow) -> PerRow:
        if schedule.constant:
            return self.inner.log_scale(free, schedule, span)
        return UnitModel.log_scale(self, free, schedule, span)
