"""Two populations: F = share * the early one's F + (1 - share) * the late one's."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.special import log_sum, softplus
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.composite import Composite, either_unreliable, failing_only, finite
from jaxalt.model.kinds.units import FreeVector, PerRow, accurate_log_survival
from jaxalt.model.likelihood import or_impossible
from jaxalt.model.parameters import CHANCE, Parameter
from jaxalt.model.samples import Sample, Times
from jaxalt.options.cures import cure, without
from jaxalt.stress.histories import Schedule
from jaxalt.support.notices import notice

# Each start gives the first population the rows whose lateness lies between these two.
_BANDS = np.array(
    [(-99, -0.3), (-99, -2), (-99, -1.4), (-99, -0.8), (-99, 0.1), (-99, 0.5), (-99, 0.9), (-99, 1.3), (-0.6, 0.2),
     (-0.1, 0.6), (0.4, 1.0), (-1.2, -0.4)]
)  # fmt: skip
# A band has soft edges, which are this steep, and no row belongs wholly to one population.
_EDGE_STEEPNESS = 12
_LEAST_MEMBERSHIP = 1e-4
# A first guess of the share stays away from 0 and 1, where the likelihood is flat.
_SHARE_RANGE = (0.02, 0.98)
# With a threshold, a failure of less weight than this is left out of a population's start.
_LEAST_WEIGHT = 0.01


@dataclass(frozen=True)
class Mixture(Composite):
    def added_parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("early.share", CHANCE, meaning="of the units", rise="rises to 1"),)

    @property
    def traits(self) -> Traits:
        traits = super().traits
        return traits._replace(starts=len(_BANDS) * traits.starts, spikes=True)

    def _weighted(self, free: FreeVector, log_values: list[Array]) -> tuple[Array, Array]:
        """The log of each population's value times its share."""
        log_odds = free[self.spans[1].stop]
        early, late = log_values
        return finite(early) - softplus(-log_odds), finite(late) - softplus(log_odds)

    def _log_mean(self, free: FreeVector, log_values: list[Array]) -> Array:
        return log_sum(*self._weighted(free, log_values))

    def chances(self, free: FreeVector, times: Times) -> Chances:
        parts = self.part_chances(free, times)

        def log_cdf() -> PerRow:
            return self._log_mean(free, [part.log_cdf() for part in parts])

        def log_survival() -> PerRow:
            return accurate_log_survival(log_cdf(), self._log_mean(free, [part.log_survival() for part in parts]))

        def log_density() -> PerRow:
            return or_impossible(self._log_mean(free, [part.log_density() for part in parts]))

        return Chances(
            log_survival=log_survival, log_cdf=log_cdf, log_density=log_density, unreliable=either_unreliable(parts)
        )

    def log_life_guess(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        return self.part_lives(free, schedule, hazard).mean(axis=0)

    def mean_life(self, free: FreeVector, schedule: Schedule) -> Float[Array, ""]:
        parts = self.split(free, schedule)
        log_means = [part.mean_life(part_free, part_schedule) for part, part_free, part_schedule in parts]
        return jnp.where(jnp.maximum(*log_means) < jnp.inf, self._log_mean(free, log_means), jnp.inf)

    def part_scalings(self, sample: Sample) -> list[Scaling]:
        scalings = self.scalings_on([sample.rows] * 2, sample.schedule)
        if not any(scaling.ceilings for scaling in scalings):
            return scalings
        # No failure is surely of one population, so none limits its threshold or its fatigue limit.
        unfailed = failing_only(sample.rows, jnp.array(False))
        pairs = zip(scalings, self.scalings_on([unfailed] * 2, sample.schedule), strict=True)
        return [scaling._replace(ceilings=loose.ceilings) for scaling, loose in pairs]

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        rows = sample.rows
        lateness = self.lateness(sample)
        low, high = jnp.asarray(_BANDS)[attempt % len(_BANDS)]
        above_low = jax.nn.sigmoid(_EDGE_STEEPNESS * (lateness - low))
        below_high = jax.nn.sigmoid(_EDGE_STEEPNESS * (high - lateness))
        failures_in_band = jnp.clip(above_low * below_high, _LEAST_MEMBERSHIP, 1 - _LEAST_MEMBERSHIP)
        share = jnp.clip((failures_in_band * rows.failures).sum() / rows.units.sum(), *_SHARE_RANGE)
        # A unit that left before the band's end may be of either population.
        survivors_in_band = jnp.where(lateness < high, share, _LEAST_MEMBERSHIP)

        def population(failure_weight: PerRow, survivor_weight: PerRow) -> Rows:
            if self.traits.unbounded_in:
                # A threshold starts before the first failure that has any weight.
                failure_weight = jnp.where(failure_weight > _LEAST_WEIGHT, failure_weight, 0.0)
            return Rows(time=rows.time, failed=rows.failures * failure_weight, survived=rows.survived * survivor_weight)

        inside = population(failures_in_band, survivors_in_band)
        outside = population(1 - failures_in_band, 1 - survivors_in_band)
        log_odds = jnp.log(share / (1 - share))
        return self.start_from([inside, outside], sample.schedule, attempt // len(_BANDS), log_odds)

    def settled(self, free: FreeVector, sample: Sample) -> tuple[FreeVector, Bool[Array, ""]]:
        rows = sample.rows
        early, late = self.spans
        log_medians = self.part_lives(free, sample.schedule, jnp.full_like(rows.time, np.log(2)))
        median_gap = jnp.nan_to_num(log_medians[0] - log_medians[1])
        out_of_order = jnp.where(rows.units > 0, rows.units * median_gap, 0.0).sum() > 0
        swapped = jnp.concatenate([free[late], free[early], -free[late.stop :]])
        log_densities = self._weighted(free, [part.log_density() for part in self.part_chances(free, sample.time)])
        spike = self.is_spike(free, sample, shares=jax.nn.softmax(jnp.stack(log_densities), axis=0))
        return jnp.where(out_of_order, swapped, free), spike

    def explain(self, run_off: RunOff) -> str:
        thresholds = [name for name in run_off.names if name.endswith(".threshold") and name not in run_off.fixed]
        if thresholds:
            return notice(
                "threshold-or-one-population",
                "No maximum was found but those at which a threshold reaches an end of its range, or one "
                "population vanishes or narrows onto a few failures. Fit without {threshold}, to see if the data "
                "show two populations.",
                threshold=without("threshold"),
            )
        return notice(
            "one-population",
            "No maximum was found but those at which one population vanishes, or narrows onto a few failures. The "
            "data do not show two populations: fit without {mixture}, or with {defective} if some units never "
            "fail.",
            mixture=without("mixture"),
            defective=cure("defective"),
        )
