"""Units of one batch share a normal shift of log scale. A batch's likelihood is integrated over its shift by adaptive
quadrature, and a unit of a new batch has the law that is averaged over it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.engine.quadrature import log_integrals_on_a_line, peaks_of, sinh_rule
from jaxalt.engine.special import log_complement
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.histories import Schedule
from jaxalt.model.kinds.composite import finite
from jaxalt.model.kinds.units import UnitModel, UnitSample
from jaxalt.model.kinds.wrappers import OneMore
from jaxalt.model.likelihood import or_impossible
from jaxalt.model.parameters import POSITIVE, Parameter
from jaxalt.model.rows import Rows

Result = TypeVar("Result")

_RULE = sinh_rule(33, 4.8)
# An even grid of normal scores for a new batch. It is fine enough for a spread of five times the units' own.
_SCORES = np.linspace(-8, 8, 97)
_LOG_SHARES = -(_SCORES**2) / 2 - np.log(np.exp(-(_SCORES**2) / 2).sum())
_LEAST_SD = 1e-4


def _by_row(schedule: Schedule) -> Schedule:
    """A schedule of one history for each row, along a first axis."""
    start, duration, numeric = (jnp.asarray(each)[schedule.history, None] for each in (*schedule[:2], schedule.numeric))
    first, last = (jnp.moveaxis(jnp.asarray(each)[:, schedule.history, None], 1, 0) for each in schedule[2:4])
    return Schedule(start, duration, first, last, numeric, jnp.zeros((len(start), 1), jnp.int32), schedule.ramps)


@dataclass(frozen=True)
class RandomBatches(OneMore):
    """With `scores`, the batch of each history is known."""

    column: str = field(default="", compare=False)
    scores: Array | None = field(default=None, compare=False, repr=False)
    guesses = (0.3,)

    def own(self) -> Parameter:
        return Parameter(f"{self.column}.sd", POSITIVE, meaning="of log scale between batches", floor=_LEAST_SD)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(
            batches=self.column, level_scales_hazard=False, scale="63.2% life", paper="weibull"
        )

    @cached_property
    def _levels(self) -> np.ndarray:
        return np.array([each.role == "level" for each in self.inner.parameters], float)

    def _shifted(self, free: Array, score: Array) -> Array:
        return self.inside(free) + self._levels * (jnp.exp(free[self.index]) * score)

    def with_modes(self, active: Array) -> "RandomBatches":
        return replace(self, inner=cast(UnitModel, self.inner.with_modes(active)))

    def in_batches(self, scores: Array) -> "RandomBatches":
        return replace(self, scores=scores)

    def _given_batch(
        self, function: Callable[[Array, Schedule, Array], Result], free: Array, schedule: Schedule, values: Array
    ) -> Result:
        """One of the inner model's functions, with each row in its own batch. The rows lie along the last axis."""
        assert self.scores is not None

        def one(score: Array, own: Schedule, value: Array) -> Result:
            return jax.tree.map(lambda leaf: leaf[..., 0], function(self._shifted(free, score), own, value[None]))

        return jax.vmap(one, out_axes=-1)(self.scores[schedule.history], _by_row(schedule), values)

    def chances(self, free: Array, times: tuple[Schedule, Array]) -> Chances:
        located = self.inner.locate(*times)

        def part(name: str) -> Array:
            if self.scores is not None:
                return self._given_batch(lambda *own: getattr(self.inner.chances_at(*own), name)(), free, *times)
            each = jax.vmap(lambda score: getattr(self.inner.chances(self._shifted(free, score), located), name)())
            return jax.nn.logsumexp(finite(each(_SCORES)) + _LOG_SHARES[:, None], axis=0)

        def log_survival() -> Array:
            failed = part("log_cdf")
            return jnp.where(failed < -1, log_complement(jnp.minimum(failed, -0.5)), part("log_survival"))

        return Chances(log_survival, lambda: part("log_cdf"), lambda: or_impossible(part("log_density")))

    def mode_shares(self, free: Array, schedule: Schedule, time: Array) -> Array:
        if self.scores is not None:
            return self._given_batch(self.inner.mode_shares, free, schedule, time)

        def densities(score: Array) -> Array:
            own = (self._shifted(free, score), schedule, time)
            return self.inner.mode_shares(*own) + finite(self.inner.chances_at(*own).log_density())[None]

        return jax.nn.log_softmax(
            jax.nn.logsumexp(jax.vmap(densities)(jnp.asarray(_SCORES)) + _LOG_SHARES[:, None, None], 0), 0
        )

    def log_life_guess(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        return self.inner.life_at(self.inside(free), schedule, hazard)

    def life_at(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        if self.scores is not None:
            return self._given_batch(self.inner.life_at, free, schedule, hazard)
        return UnitModel.life_at(self, free, schedule, hazard)

    def mean_life(self, free: Array, schedule: Schedule) -> Array:
        means = jax.vmap(lambda score: self.inner.mean_life(self._shifted(free, score), schedule))(_SCORES[::3])
        return jnp.where(means.max() < jnp.inf, jax.nn.logsumexp(means + jax.nn.log_softmax(_LOG_SHARES[::3])), jnp.inf)

    def log_scale(self, free: Array, schedule: Schedule, span: Array) -> Array:
        return UnitModel.log_scale(self, free, schedule, span)

    def on_paper(self, free: Array, hazard: Array) -> tuple[Array, Array]:
        return jnp.log(hazard), jnp.log(hazard)

    def prepare(self, rows: Rows, schedule: Schedule) -> UnitSample:
        rows, schedule = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), rows), jax.tree.map(jnp.asarray, schedule)
        alone = jax.vmap(self.inner.prepare)(jax.tree.map(lambda leaf: leaf[:, None], rows), _by_row(schedule))
        return UnitSample(rows, schedule, None, None, None, alone)

    def _log_likelihoods_at(self, free: Array, sample: UnitSample, scores: list[Array]) -> Array:
        """For each batch at its score, or at each of a row of them."""
        shifts, inside = sample.by_row(jnp.exp(free[self.index]) * scores[0]), list(self.inside(free))

        def row(shift: Array, own: UnitSample) -> Array:
            # As separate scalars, the parameters that a batch does not move are worked on once, and not for each row.
            moved = [each + shift if level else each for each, level in zip(inside, self._levels, strict=True)]
            return self.inner.log_likelihood(cast(Array, moved), own)

        return sample.by_piece(jax.vmap(row if shifts.ndim == 1 else jax.vmap(row, (0, None)))(shifts, sample.more))

    def pieces(self, free: Array, sample: UnitSample) -> tuple[Array, Array]:
        held = lax.stop_gradient((free, sample))
        peaks = peaks_of(partial(self._log_likelihoods_at, *held), (sample.room, 1))
        values = log_integrals_on_a_line(partial(self._log_likelihoods_at, free, sample), peaks, _RULE)
        units = sample.by_piece(sample.rows.units)
        return jnp.where(units > 0, values, 0.0), 1.0 * (units > 0)

    def log_likelihoods(self, free: Array, sample: UnitSample) -> Array:
        return self.pieces(free, sample)[0]

    def scaling(self, sample: UnitSample) -> Scaling:
        return self.scaling_with(sample, -1.0, 1.2)

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        return self.start_from(sample.rows, sample.schedule, attempt, jnp.log(self.guess(attempt)))

    def settled(self, free: Array, sample: UnitSample) -> tuple[Array, Array]:
        inner, spike = self.inner.settled(self.inside(free), self.inner.prepare(sample.rows, sample.schedule))
        return jnp.append(inner, free[self.index]), spike

    def explain_own(self, way: float, run_off: RunOff) -> str:
        return (
            "The data cannot tell the scatter between batches from that within them. It takes several batches, some "
            "with more than one failure. Fit without --random."
        )
