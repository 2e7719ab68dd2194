"""Two populations: F = share * the early one's F + (1 - share) * the late one's."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.special import log_complement, log_sum, softplus
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.composite import Composite, either_unreliable, failing_only, finite
from jaxalt.model.kinds.units import Times, UnitSample
from jaxalt.model.likelihood import or_impossible
from jaxalt.model.parameters import CHANCE, Parameter
from jaxalt.stress.histories import Schedule

# Each start gives the first population the rows whose lateness lies between these two.
_BANDS = np.array(
    [(-99, -0.3), (-99, -2), (-99, -1.4), (-99, -0.8), (-99, 0.1), (-99, 0.5), (-99, 0.9), (-99, 1.3), (-0.6, 0.2),
     (-0.1, 0.6), (0.4, 1.0), (-1.2, -0.4)]
)  # fmt: skip
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class Mixture(Composite):
    def own(self) -> tuple[Parameter, ...]:
        return (Parameter("early.share", CHANCE, meaning="of the units", rise="rises to 1"),)

    @property
    def traits(self) -> Traits:
        traits = super().traits
        return traits._replace(starts=len(_BANDS) * traits.starts, spikes=True)

    def _weighted(self, free: Array, logs: list[Array]) -> tuple[Array, Array]:
        log_odds = free[self.spans[1].stop]
        return finite(logs[0]) - softplus(-log_odds), finite(logs[1]) - softplus(log_odds)

    def chances(self, free: Array, times: Times) -> Chances:
        parts = self.part_chances(free, times)

        def log_cdf() -> Array:
            return log_sum(*self._weighted(free, [each.log_cdf() for each in parts]))

        def log_survival() -> Array:
            failed, running = log_cdf(), log_sum(*self._weighted(free, [each.log_survival() for each in parts]))
            return jnp.where(failed < -1, log_complement(jnp.minimum(failed, -0.5)), running)

        def log_density() -> Array:
            return or_impossible(log_sum(*self._weighted(free, [each.log_density() for each in parts])))

        return Chances(log_survival, log_cdf, log_density, either_unreliable(parts))

    def log_life_guess(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        return self.part_lives(free, schedule, hazard).mean(axis=0)

    def mean_life(self, free: Array, schedule: Schedule) -> Array:
        means = [part.mean_life(own, stress) for part, own, stress in self.each(free, schedule)]
        return jnp.where(jnp.maximum(*means) < jnp.inf, log_sum(*self._weighted(free, means)), jnp.inf)

    def part_scalings(self, sample: UnitSample) -> list[Scaling]:
        scalings = self.scalings_on([sample.rows] * 2, sample.schedule)
        if not any(each.ceilings for each in scalings):
            return scalings
        # No failure is surely of one population, so none limits its threshold or its fatigue limit.
        unfailed = failing_only(sample.rows, jnp.array(False))
        loose = self.scalings_on([unfailed] * 2, sample.schedule)
        return [each._replace(ceilings=other.ceilings) for each, other in zip(scalings, loose, strict=True)]

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        rows, lateness, (low, high) = sample.rows, self.lateness(sample), jnp.asarray(_BANDS)[attempt % len(_BANDS)]
        first = jnp.clip(jax.nn.sigmoid(12 * (lateness - low)) * jax.nn.sigmoid(12 * (high - lateness)), 1e-4, 1 - 1e-4)
        share = jnp.clip((first * rows.failures).sum() / rows.units.sum(), 0.02, 0.98)
        # A unit that left before the band's end may be of either population.
        running = jnp.where(lateness < high, share, 1e-4)
        weights = [first, 1 - first]
        if self.traits.unbounded_in:
            # A threshold starts before the first failure that has any weight.
            weights = [jnp.where(each > _LEAST_WEIGHT, each, 0.0) for each in weights]
        own = [
            Rows(rows.time, rows.failures * failing, rows.survived * surviving)
            for failing, surviving in zip(weights, (running, 1 - running), strict=True)
        ]
        return self.start_from(own, sample.schedule, attempt // len(_BANDS), jnp.log(share / (1 - share)))

    def settled(self, free: Array, sample: UnitSample) -> tuple[Array, Array]:
        rows, (early, late) = sample.rows, self.spans
        medians = self.part_lives(free, sample.schedule, jnp.full_like(rows.time, np.log(2)))
        swapped = jnp.concatenate([free[late], free[early], -free[late.stop :]])
        later = (jnp.where(rows.units > 0, rows.units * jnp.nan_to_num(medians[0] - medians[1]), 0.0)).sum() > 0
        densities = self._weighted(free, [each.log_density() for each in self.part_chances(free, sample.time)])
        spike = self.is_spike(free, sample, jax.nn.softmax(jnp.stack(densities), axis=0))
        return jnp.where(later, swapped, free), spike

    def explain(self, run_off: RunOff) -> str:
        return (
            "No maximum was found but those at which one population vanishes, or narrows onto a few failures. The "
            "data do not show two populations: fit without --mixture, or with --defective if some units never fail."
        )
