"""Only a share of the units can fail: F = defective * the inner model's F."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxalt.engine.numerics.special import log_complement, log_sum, softplus
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.wrappers import OneMore
from jaxalt.model.kinds.units import Times, UnitSample
from jaxalt.model.parameters import CHANCE, Parameter
from jaxalt.stress.histories import Schedule


@dataclass(frozen=True)
class Defective(OneMore):
    # How far the survivors count as defective: hardly, or nearly all.
    guesses = (0.02, 0.9)

    def own(self) -> Parameter:
        return Parameter("defective", CHANCE, meaning="share that can fail", rise="rises to 1", vanishes=True)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(always_fails=False, level_scales_hazard=False)

    def locate(self, schedule: Schedule, time: Array) -> Times:
        return self.inner.locate(schedule, time)

    def chances(self, free: Array, times: Times) -> Chances:
        inner = self.inner.chances(self.inside(free), times)
        log_share, log_rest = -softplus(-free[self.index]), -softplus(free[self.index])

        def log_survival() -> Array:
            failed = log_share + inner.log_cdf()
            return jnp.where(failed < -1, log_complement(failed), log_sum(log_rest, log_share + inner.log_survival()))

        return Chances(
            log_survival, lambda: log_share + inner.log_cdf(), lambda: log_share + inner.log_density(), inner.unreliable
        )

    def life_at(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        among_defective = -jnp.expm1(-hazard) * (1 + jnp.exp(-free[self.index]))
        never = among_defective >= 1
        life = super().life_at(free, schedule, -jnp.log1p(-jnp.where(never, 0.5, among_defective)))
        return jnp.where(never, jnp.inf, life)

    def mean_life(self, free: Array, schedule: Schedule) -> Array:
        return jnp.array(jnp.inf)

    def scaling(self, sample: UnitSample) -> Scaling:
        return self.scaling_with(sample, 0.0, 3.0)

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        rows, guess = sample.rows, self.guess(attempt)
        failures, survivors = rows.failures.sum() + 0.5, rows.survived.sum() + 0.5
        counted = jnp.where(guess < 0.5, guess * jnp.minimum(1, 9 * failures / survivors), guess)
        log_odds = jnp.log((failures + counted * survivors) / ((1 - counted) * survivors))
        return self.start_from(rows._replace(survived=counted * rows.survived), sample.schedule, attempt, log_odds)

    def explain_own(self, way: float, run_off: RunOff) -> str:
        if way > 0 and run_off.rising:
            return (
                "The failures do not level off, so nothing shows that some units are immune. Fit without --defective."
            )
        return 'The test is too short to tell a small share from a long life. Fix the share (--fix "defective=VALUE").'
