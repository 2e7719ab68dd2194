"""The weakest link: the cumulative hazard is in proportion to a unit's size. The inner model is that of size 1."""

from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.engine.numerics.special import log_complement, safe_log
from jaxalt.model.contract import Chances, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.wrappers import Wrapper
from jaxalt.model.kinds.units import FreeVector, PerRow, SegmentStresses, UnitModel
from jaxalt.model.likelihood import or_impossible
from jaxalt.model.samples import Sample
from jaxalt.stress.histories import Ramps, Schedule
from jaxalt.stress.relations import Domain, Relation, Relations
from jaxalt.support.errors import InputError

# Below this log CDF, the CDF and the cumulative hazard are the same double.
_NEGLIGIBLE_LOG_CDF = -36
_FAR_HAZARD = 100.0


class Size(Relation):
    """It lets the size travel with the stresses, and has no coefficient."""

    kind = "size"

    def term(self, stress: Float[Array, "..."]) -> Float[Array, "..."]:
        return -jnp.log(stress)

    def _names(self) -> tuple[str, ...]:
        return ()

    def _refuses(self, stress: Float[np.ndarray, "values"]) -> tuple[Bool[np.ndarray, "values"], str]:
        return stress <= 0, "a size above zero"

    def _domain(self) -> Domain:
        return Domain(lowest=0.0, axis="log")


def _sizes(schedule: Schedule) -> PerRow:
    return jnp.asarray(schedule.first)[-1, schedule.history, 0]


def _without_size(schedule: Schedule) -> Schedule:
    return schedule._replace(first=schedule.first[:-1], last=schedule.last[:-1])


@dataclass(frozen=True)
class Sized(Wrapper):
    column: str = field(default="size", compare=False)

    @property
    def stresses(self) -> Relations:
        return (*self.inner.stresses, Size(self.column))

    @property
    def traits(self) -> Traits:
        traits = self.inner.traits
        # The least of several lives is of the same family only where the hazard is a power of time.
        return traits._replace(
            paper="weibull", scale="63.2% life", one_peak=traits.one_peak and traits.level_scales_hazard
        )

    def ramps(
        self, first: SegmentStresses, last: SegmentStresses
    ) -> tuple[Bool[np.ndarray, "histories segments"], Ramps]:
        if (first[-1] != first[-1, :, :1]).any() or (first[-1] != last[-1]).any():
            raise InputError(f'"{self.column}" is the size of a unit, so it cannot change with time. Give one value.')
        return self.inner.ramps(first[:-1], last[:-1])

    def chances(self, free: FreeVector, times: tuple[Schedule, PerRow]) -> Chances:
        schedule, time = times
        inner = self.inner.chances_at(free, _without_size(schedule), time)
        size = _sizes(schedule)

        def inner_hazard(moment: PerRow) -> PerRow:
            return -self.inner.chances_at(free, _without_size(schedule), moment).log_survival()

        def log_survival() -> PerRow:
            return size * inner.log_survival()

        def log_cdf() -> PerRow:
            inner_log_cdf = inner.log_cdf()
            when_rare = inner_log_cdf + jnp.log(size)
            is_rare = jnp.maximum(inner_log_cdf, when_rare) < _NEGLIGIBLE_LOG_CDF
            return jnp.where(is_rare, when_rare, log_complement(jnp.where(is_rare, -1.0, log_survival())))

        def log_density() -> PerRow:
            # A tiny size leaves the inner model far in its tail, where density over survival has lost its digits.
            hazard, rate = jax.jvp(inner_hazard, (time,), (jnp.ones_like(time),))
            is_far = hazard > _FAR_HAZARD
            log_rate = jnp.where(is_far, or_impossible(safe_log(rate)), inner.log_density() + hazard)
            return jnp.log(size) + log_rate - size * hazard

        return Chances(log_survival=log_survival, log_cdf=log_cdf, log_density=log_density, unreliable=inner.unreliable)

    def life_at(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        return self.inner.life_at(free, _without_size(schedule), hazard / _sizes(schedule))

    def mean_life(self, free: FreeVector, schedule: Schedule) -> Float[Array, ""]:
        return UnitModel.mean_life(self, free, schedule)

    def log_scale(self, free: FreeVector, schedule: Schedule, span: PerRow) -> PerRow:
        return UnitModel.log_scale(self, free, schedule, span)

    def on_paper(self, free: FreeVector, hazard: PerRow) -> tuple[PerRow, PerRow]:
        return jnp.log(hazard), jnp.log(hazard)

    def _inner_sample(self, sample: Sample) -> Sample:
        return self.inner.prepare(sample.rows, _without_size(sample.schedule))

    def _rise(self, free: FreeVector, sample: Sample) -> FreeVector:
        """How far the intercept lies above that of the test's typical size. The other entries are zero."""
        units = sample.rows.units
        log_typical_size = (units * jnp.log(_sizes(sample.schedule))).sum() / units.sum()
        heights, _ = self.inner.on_paper(self.inside(free), jnp.exp(-log_typical_size * np.arange(2)))
        return (heights[0] - heights[1]) * np.eye(len(free))[0]

    def scaling(self, sample: Sample) -> Scaling:
        inner = self.inner.scaling(self._inner_sample(sample))

        def offset(free: FreeVector) -> FreeVector:
            """Keeps life at the typical size as it is while the shapes move."""
            rise = self._rise(free, sample)
            return rise if inner.offset is None else rise + inner.offset(free)

        return inner._replace(offset=offset, log_likelihood=None)

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        """As if all units were of the typical size."""
        inner = self.inner.start(self._inner_sample(sample), attempt)
        return Start(
            free=inner.free + self._rise(inner.free, sample),
            typical=inner.typical + self._rise(inner.typical, sample),
            shift=lambda free: inner.shift(free - self._rise(free, sample)),
            may_tilt=inner.may_tilt,
        )
