"""Only a share of the units can fail: F = defective * the inner model's F."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxalt.engine.numerics.special import log_complement, log_sum, softplus
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.wrappers import OneMore
from jaxalt.model.kinds.units import EARLY_LOG_CDF, FreeVector, PerRow
from jaxalt.model.parameters import CHANCE, Parameter
from jaxalt.model.samples import Sample, Times
from jaxalt.options.cures import VALUE, cure, without
from jaxalt.stress.histories import Schedule
from jaxalt.support.notices import notice

# Of the default prior on the share's log odds.
_PRIOR_SD = 3.0
# Added to the failures and to the survivors, so that a first guess has finite log odds.
_PSEUDO_COUNT = 0.5
# The low guess shrinks once there are more survivors than this for each failure.
_SURVIVORS_PER_FAILURE = 9


@dataclass(frozen=True)
class Defective(OneMore):
    # How far the survivors count as defective: hardly, or nearly all.
    guesses = (0.02, 0.9)

    def added_parameter(self) -> Parameter:
        return Parameter("defective", CHANCE, meaning="share that can fail", rise="rises to 1", vanishes=True)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(always_fails=False, level_scales_hazard=False)

    def locate(self, schedule: Schedule, time: PerRow) -> Times:
        return self.inner.locate(schedule, time)

    def chances(self, free: FreeVector, times: Times) -> Chances:
        inner = self.inner.chances(self.inside(free), times)
        log_odds = free[self.index]
        log_share = -softplus(-log_odds)
        log_immune = -softplus(log_odds)

        def log_cdf() -> PerRow:
            return log_share + inner.log_cdf()

        def log_survival() -> PerRow:
            log_failed = log_cdf()
            early = log_complement(log_failed)
            late = log_sum(log_immune, log_share + inner.log_survival())
            return jnp.where(log_failed < EARLY_LOG_CDF, early, late)

        return Chances(
            log_survival=log_survival,
            log_cdf=log_cdf,
            log_density=lambda: log_share + inner.log_density(),
            unreliable=inner.unreliable,
        )

    def life_at(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        inner_cdf = -jnp.expm1(-hazard) * (1 + jnp.exp(-free[self.index]))
        never = inner_cdf >= 1
        inner_hazard = -jnp.log1p(-jnp.where(never, 0.5, inner_cdf))
        return jnp.where(never, jnp.inf, super().life_at(free, schedule, inner_hazard))

    def mean_life(self, free: FreeVector, schedule: Schedule) -> Float[Array, ""]:
        return jnp.array(jnp.inf)

    def scaling(self, sample: Sample) -> Scaling:
        return self.scaling_with(sample, prior_mean=0.0, prior_sd=_PRIOR_SD)

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        rows = sample.rows
        guess = self.guess(attempt)
        failures = rows.failures.sum() + _PSEUDO_COUNT
        survivors = rows.survived.sum() + _PSEUDO_COUNT
        shrunk = guess * jnp.minimum(1, _SURVIVORS_PER_FAILURE * failures / survivors)
        # The part of the survivors that count as defective.
        counted = jnp.where(guess < 0.5, shrunk, guess)
        log_odds = jnp.log((failures + counted * survivors) / ((1 - counted) * survivors))
        return self.start_from(rows._replace(survived=counted * rows.survived), sample.schedule, attempt, log_odds)

    def explain_added(self, sign: float, run_off: RunOff) -> str:
        if sign > 0 and run_off.rising:
            return notice(
                "no-immune-units",
                "The failures do not level off, so nothing shows that some units are immune. Fit without {defective}.",
                defective=without("defective"),
            )
        return notice(
            "test-too-short",
            "The test is too short to tell a small share from a long life. Fix the share ({fix}).",
            fix=cure("fix", VALUE, key="defective"),
        )
