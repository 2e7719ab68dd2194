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

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.graded import log_curve, normal_rule
from jaxalt.engine.numerics.quadrature import (
    careful_log_integrals,
    doubts_on_a_line,
    log_integrals_on_a_line,
    peaks_of,
    sinh_rule,
)
from jaxalt.engine.numerics.special import log_complement
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.composite import finite
from jaxalt.model.kinds.extensions.wrappers import OneMore
from jaxalt.model.kinds.units import UnitModel, UnitSample
from jaxalt.model.likelihood import or_impossible
from jaxalt.model.mean_lives import integrated_log_mean
from jaxalt.model.parameters import POSITIVE, Parameter
from jaxalt.stress.histories import Schedule

Result = TypeVar("Result")
# Of the free vector, a schedule and a value for each of its rows, which lie along the result's last axis.
RowFunction = Callable[[Array, Schedule, Array], Array]

_RULE = sinh_rule(33, 4.8)
# At constant stress, a batch's mean life is a smooth function of its shift, and an even grid of scores serves.
_SCORES = np.linspace(-12, 12, 49)
_ROWS_AT_ONCE = 1024
_LEAST_SD = 1e-4


def _by_row(schedule: Schedule) -> Schedule:
    """A schedule of one history for each row, along a first axis."""
    start, duration, numeric = (jnp.asarray(each)[schedule.history, None] for each in (*schedule[:2], schedule.numeric))
    first, last = (jnp.moveaxis(jnp.asarray(each)[:, schedule.history, None], 1, 0) for each in schedule[2:4])
    cycles = jax.tree.map(lambda leaf: jnp.asarray(leaf)[schedule.history, None], schedule.cycles)
    history = jnp.zeros((len(start), 1), jnp.int32)
    return Schedule(start, duration, first, last, numeric, history, schedule.ramps, cycles=cycles)


def _over_rows(function: Callable[..., Result], schedule: Schedule, *arrays: Array) -> Result:
    """Many rows go a block at a time, since each has all of a rule's nodes."""
    if len(arrays[0]) <= _ROWS_AT_ONCE:
        return jax.vmap(function)(schedule, *arrays)
    return lax.map(lambda row: function(*row), (schedule, *arrays), batch_size=_ROWS_AT_ONCE)


@dataclass(frozen=True)
class RandomBatches(OneMore):
    """With `scores`, the batch of each history is known. Unless `careful`, the likelihood has only its quick rule."""

    column: str = field(default="", compare=False)
    scores: Array | None = field(default=None, compare=False, repr=False)
    careful: bool = True
    guesses = (0.3,)

    def shortcut(self) -> "RandomBatches":
        return replace(self, careful=False)

    def shortcut_fails(self, free: Array, sample: UnitSample) -> Array:
        conditional = partial(self._log_likelihoods_at, free, sample)
        return doubts_on_a_line(conditional, peaks_of(conditional, (sample.room, 1)), _RULE).max() > 0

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

    def _in_new_batches(self, free: Array, schedule: Schedule, time: Array) -> Callable[[RowFunction], Array]:
        """What takes the log of a function in one batch to the log of its mean over new batches."""
        histories = _by_row(schedule)

        def rule(history: Schedule, moment: Array) -> tuple[Array, Array]:
            return normal_rule(partial(self._monitor, *lax.stop_gradient((free, history, moment[None]))))

        rules = _over_rows(rule, histories, time)

        def averaged(function: RowFunction) -> Array:
            def for_row(history: Schedule, moment: Array, scores: Array, log_weights: Array) -> Array:
                def weighted(score: Array, log_weight: Array) -> Array:
                    return finite(function(self._shifted(free, score), history, moment[None])[..., 0]) + log_weight

                return jax.nn.logsumexp(jax.vmap(weighted)(scores, log_weights), axis=0)

            return jnp.moveaxis(_over_rows(for_row, histories, time, *rules), 0, -1)

        return averaged

    def _monitor(self, free: Array, schedule: Schedule, time: Array, scores: Array) -> Array:
        """Where batches differ more than their units do, a batch's chances change suddenly with its score."""

        def at(score: Array) -> tuple[Array, Array]:
            chances = self.inner.chances_at(self._shifted(free, score), schedule, time)
            return (chances.log_cdf() - chances.log_survival())[0], finite(chances.log_density())[0]

        log_odds, log_density = jax.vmap(at)(scores)
        return log_curve(jnp.stack([log_odds, log_density - log_density.max()]))

    def chances(self, free: Array, times: tuple[Schedule, Array]) -> Chances:
        if self.scores is None:
            over_batches = self._in_new_batches(free, *times)
        else:
            over_batches = partial(self._given_batch, free=free, schedule=times[0], values=times[1])

        def log_cdf() -> Array:
            return over_batches(lambda *row: self.inner.chances_at(*row).log_cdf())

        def log_survival() -> Array:
            running = over_batches(lambda *row: self.inner.chances_at(*row).log_survival())
            failed = log_cdf()
            return jnp.where(failed < -1, log_complement(jnp.minimum(failed, -0.5)), running)

        def log_density() -> Array:
            return or_impossible(over_batches(lambda *row: self.inner.chances_at(*row).log_density()))

        return Chances(log_survival, log_cdf, log_density)

    def mode_shares(self, free: Array, schedule: Schedule, time: Array) -> Array:
        if self.scores is not None:
            return self._given_batch(self.inner.mode_shares, free, schedule, time)

        def densities(free: Array, schedule: Schedule, time: Array) -> Array:
            log_density = finite(self.inner.chances_at(free, schedule, time).log_density())
            return self.inner.mode_shares(free, schedule, time) + log_density[None]

        return jax.nn.log_softmax(self._in_new_batches(free, schedule, time)(densities), axis=0)

    def log_life_guess(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        return self.inner.life_at(self.inside(free), schedule, hazard)

    def life_at(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        if self.scores is not None:
            return self._given_batch(self.inner.life_at, free, schedule, hazard)
        return UnitModel.life_at(self, free, schedule, hazard)

    def mean_life(self, free: Array, schedule: Schedule) -> Array:
        if not schedule.held:
            has_mean = self.inner.mean_life(self.inside(free), schedule) < jnp.inf
            return jnp.where(has_mean, integrated_log_mean(self, free, schedule), jnp.inf)
        means = jax.vmap(lambda score: self.inner.mean_life(self._shifted(free, score), schedule))(_SCORES)
        log_weights = jax.nn.log_softmax(-(_SCORES**2) / 2)
        return jnp.where(means.max() < jnp.inf, jax.nn.logsumexp(means + log_weights), jnp.inf)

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
        held = partial(self._log_likelihoods_at, *lax.stop_gradient((free, sample)))
        peaks = peaks_of(held, (sample.room, 1))
        conditional = partial(self._log_likelihoods_at, free, sample)
        if self.careful:
            values = careful_log_integrals(conditional, held, peaks, _RULE)
        else:
            values = log_integrals_on_a_line(conditional, peaks, _RULE)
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
