"""Units of one batch share a normal shift of log scale. A batch's likelihood is integrated over its shift by adaptive
quadrature, and a unit of a new batch has the distribution that is averaged over it."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.engine.numerics.graded import log_curve, normal_rule
from jaxalt.engine.numerics.quadrature import (
    careful_log_integrals,
    doubts_on_a_line,
    log_integrals_on_a_line,
    peaks_of,
    sinh_rule,
)
from jaxalt.engine.numerics.special import LOG_ZERO
from jaxalt.model.contract import RANDOM_EFFECTS_COST, Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.composite import finite
from jaxalt.model.kinds.extensions.wrappers import OneMore
from jaxalt.model.kinds.units import FreeVector, PerRow, UnitModel, accurate_log_survival
from jaxalt.model.likelihood import or_impossible
from jaxalt.model.mean_lives import integrated_log_mean
from jaxalt.model.parameters import POSITIVE, Parameter
from jaxalt.model.samples import Sample
from jaxalt.options.cures import without
from jaxalt.stress.histories import Schedule
from jaxalt.support.notices import notice

Result = TypeVar("Result")
# Of the free vector, a schedule and a value for each of its rows, which lie along the result's last axis.
RowFunction = Callable[[Array, Schedule, Array], Array]

# For a batch's likelihood, in units of its peak's width.
_RULE = sinh_rule(33, 4.8)
# At constant stress, a batch's mean life is a smooth function of its shift, and an even grid of scores serves.
_SCORES = np.linspace(-12, 12, 49)
# Under cycles it has a ripple, which lives that scatter by less than a cycle do not smooth out.
_SCORES_IN_CYCLES = np.linspace(-12, 12, 193)
# Past this cumulative hazard, a batch has too few units left for a float.
_MOST_HAZARD = 600.0
# Bounds the memory that a rule takes.
_ROWS_AT_ONCE = 1024
# The least standard deviation that is fitted. It stands for 0.
_LEAST_SD = 1e-4
# The default prior of the log standard deviation.
_PRIOR_MEAN = -1.0
_PRIOR_SD = 1.2


def _by_row(schedule: Schedule) -> Schedule:
    """A schedule of one history for each row, along a first axis."""

    def per_row(table: Float[Array, "histories ..."]) -> Array:
        return jnp.asarray(table)[schedule.history, None]

    def stress_per_row(table: Float[Array, "stresses histories segments"]) -> Array:
        return jnp.moveaxis(jnp.asarray(table)[:, schedule.history, None], 1, 0)

    return Schedule(
        start=per_row(schedule.start),
        duration=per_row(schedule.duration),
        first=stress_per_row(schedule.first),
        last=stress_per_row(schedule.last),
        numeric=per_row(schedule.numeric),
        history=jnp.zeros((len(schedule.history), 1), jnp.int32),
        ramps=schedule.ramps,
        cycles=jax.tree.map(per_row, schedule.cycles),
    )


def _over_rows(function: Callable[..., Result], schedule: Schedule, *arrays: Array) -> Result:
    """Many rows go a block at a time, since each has all of a rule's nodes."""
    if len(arrays[0]) <= _ROWS_AT_ONCE:
        return jax.vmap(function)(schedule, *arrays)
    return lax.map(lambda row: function(*row), (schedule, *arrays), batch_size=_ROWS_AT_ONCE)


def _in_cycles(schedule: Schedule) -> bool:
    """Means are then taken in each batch, since each of many segments would need a search for a new batch's lives."""
    return schedule.cycles is not None and not schedule.mixed


@dataclass(frozen=True)
class RandomBatches(OneMore):
    """With `scores`, the batch of each history is known. Unless `careful`, the likelihood has only its quick rule."""

    column: str = field(default="", compare=False)
    scores: Float[Array, "histories"] | None = field(default=None, compare=False, repr=False)
    careful: bool = True
    guesses = (0.3,)

    def shortcut(self) -> "RandomBatches":
        return replace(self, careful=False)

    def shortcut_fails(self, free: FreeVector, sample: Sample) -> Bool[Array, ""]:
        conditional = partial(self._log_likelihoods_at, free, sample)
        peaks = peaks_of(conditional, (sample.cluster_count, 1))
        return doubts_on_a_line(conditional, peaks, _RULE).max() > 0

    def added_parameter(self) -> Parameter:
        return Parameter(f"{self.column}.sd", POSITIVE, meaning="of log scale between batches", floor=_LEAST_SD)

    @property
    def traits(self) -> Traits:
        return super().traits._replace(
            batches=self.column,
            row_cost=RANDOM_EFFECTS_COST,
            level_scales_hazard=False,
            scale="63.2% life",
            paper="weibull",
        )

    @cached_property
    def _intercepts(self) -> Float[np.ndarray, "parameters"]:
        """1 for each of the inner model's parameters that a batch shifts, and else 0."""
        return np.array([parameter.role == "level" for parameter in self.inner.parameters], float)

    def _shifted(self, free: FreeVector, score: Float[Array, ""]) -> FreeVector:
        """The inner model's parameters in a batch with this standard normal score."""
        shift = jnp.exp(free[self.index]) * score
        return self.inside(free) + self._intercepts * shift

    def with_modes(self, active: Bool[Array, "modes"]) -> "RandomBatches":
        return replace(self, inner=cast(UnitModel, self.inner.with_modes(active)))

    def in_batches(self, scores: Float[Array, "histories"]) -> "RandomBatches":
        return replace(self, scores=scores)

    def _given_batch(
        self, function: Callable[[Array, Schedule, Array], Result], free: FreeVector, schedule: Schedule, values: PerRow
    ) -> Result:
        """One of the inner model's functions, with each row in its own batch. The rows lie along the last axis."""
        assert self.scores is not None

        def for_row(score: Float[Array, ""], history: Schedule, value: Float[Array, ""]) -> Result:
            result = function(self._shifted(free, score), history, value[None])
            return jax.tree.map(lambda leaf: leaf[..., 0], result)

        return jax.vmap(for_row, out_axes=-1)(self.scores[schedule.history], _by_row(schedule), values)

    def _in_new_batches(self, free: FreeVector, schedule: Schedule, time: PerRow) -> Callable[[RowFunction], Array]:
        """What takes the log of a function in one batch to the log of its mean over new batches."""
        histories = _by_row(schedule)

        def rule(history: Schedule, moment: Array) -> tuple[Array, Array]:
            held = lax.stop_gradient((free, history, moment[None]))
            return normal_rule(partial(self._monitor, *held))

        row_scores, row_log_weights = _over_rows(rule, histories, time)

        def averaged(function: RowFunction) -> Array:
            def for_row(history: Schedule, moment: Array, scores: Array, log_weights: Array) -> Array:
                def weighted(score: Array, log_weight: Array) -> Array:
                    log_value = function(self._shifted(free, score), history, moment[None])[..., 0]
                    return finite(log_value) + log_weight

                return jax.nn.logsumexp(jax.vmap(weighted)(scores, log_weights), axis=0)

            return jnp.moveaxis(_over_rows(for_row, histories, time, row_scores, row_log_weights), 0, -1)

        return averaged

    def _monitor(self, free: FreeVector, schedule: Schedule, time: PerRow, scores: Float[Array, "scores"]) -> Array:
        """Where batches differ more than their units do, a batch's chances change suddenly with its score."""

        def in_batch(score: Float[Array, ""]) -> tuple[Float[Array, ""], Float[Array, ""]]:
            chances = self.inner.chances_at(self._shifted(free, score), schedule, time)
            log_odds = chances.log_cdf() - chances.log_survival()
            return log_odds[0], finite(chances.log_density())[0]

        log_odds, log_density = jax.vmap(in_batch)(scores)
        return log_curve(jnp.stack([log_odds, log_density - log_density.max()]))

    def chances(self, free: FreeVector, times: tuple[Schedule, PerRow]) -> Chances:
        schedule, time = times
        if self.scores is None:
            over_batches = self._in_new_batches(free, schedule, time)
        else:
            over_batches = partial(self._given_batch, free=free, schedule=schedule, values=time)

        def log_cdf() -> PerRow:
            return over_batches(lambda *row: self.inner.chances_at(*row).log_cdf())

        def log_survival() -> PerRow:
            averaged = over_batches(lambda *row: self.inner.chances_at(*row).log_survival())
            return accurate_log_survival(log_cdf(), averaged)

        def log_density() -> PerRow:
            return or_impossible(over_batches(lambda *row: self.inner.chances_at(*row).log_density()))

        return Chances(log_survival=log_survival, log_cdf=log_cdf, log_density=log_density)

    def mode_shares(self, free: FreeVector, schedule: Schedule, time: PerRow) -> Float[Array, "modes rows"]:
        if self.scores is not None:
            return self._given_batch(self.inner.mode_shares, free, schedule, time)

        def log_densities(free: FreeVector, schedule: Schedule, time: PerRow) -> Float[Array, "modes rows"]:
            log_density = finite(self.inner.chances_at(free, schedule, time).log_density())
            return self.inner.mode_shares(free, schedule, time) + log_density[None]

        return jax.nn.log_softmax(self._in_new_batches(free, schedule, time)(log_densities), axis=0)

    def log_life_guess(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        return self.inner.life_at(self.inside(free), schedule, hazard)

    def life_at(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        if self.scores is not None:
            return self._given_batch(self.inner.life_at, free, schedule, hazard)
        return UnitModel.life_at(self, free, schedule, hazard)

    def mean_life(self, free: FreeVector, schedule: Schedule) -> Float[Array, ""]:
        in_cycles = _in_cycles(schedule)
        if not (schedule.held or in_cycles):
            has_mean = self.inner.mean_life(self.inside(free), schedule) < jnp.inf
            return jnp.where(has_mean, integrated_log_mean(self, free, schedule), jnp.inf)

        def mean_in_batch(score: Float[AnyArray, ""]) -> Float[Array, ""]:
            return self.inner.mean_life(self._shifted(free, jnp.asarray(score)), schedule)

        scores = _SCORES_IN_CYCLES if in_cycles else _SCORES
        means = lax.map(jax.checkpoint(mean_in_batch), scores) if in_cycles else jax.vmap(mean_in_batch)(scores)
        log_weights = jax.nn.log_softmax(-(scores**2) / 2)
        return jnp.where(means.max() < jnp.inf, jax.nn.logsumexp(means + log_weights), jnp.inf)

    def mean_life_left(self, free: FreeVector, schedule: Schedule, age: Float[Array, ""]) -> Float[Array, ""]:
        if not _in_cycles(schedule):
            return super().mean_life_left(free, schedule, age)

        def area_under_survival(score: Float[AnyArray, ""]) -> Float[Array, ""]:
            """The log of one batch's, from the age on."""
            in_batch = self._shifted(free, jnp.asarray(score))
            held = lax.stop_gradient(in_batch)
            some_left = self.inner.chances_at(held, schedule, age[None]).log_survival()[0] > -_MOST_HAZARD
            # A batch with no unit left is asked an easy question, so that its derivatives stay finite.
            start = jnp.where(some_left, age, 0.0)
            log_survival = self.inner.chances_at(in_batch, schedule, start[None]).log_survival()[0]
            return jnp.where(some_left, log_survival + self.inner.mean_life_left(in_batch, schedule, start), LOG_ZERO)

        log_areas = lax.map(jax.checkpoint(area_under_survival), _SCORES_IN_CYCLES)
        log_weights = jax.nn.log_softmax(-(_SCORES_IN_CYCLES**2) / 2)
        log_survival = self.chances_at(free, schedule, age[None]).log_survival()[0]
        return jax.nn.logsumexp(log_areas + log_weights) - log_survival

    def log_scale(self, free: FreeVector, schedule: Schedule, span: PerRow) -> PerRow:
        return UnitModel.log_scale(self, free, schedule, span)

    def on_paper(self, free: FreeVector, hazard: PerRow) -> tuple[PerRow, PerRow]:
        return jnp.log(hazard), jnp.log(hazard)

    def prepare(self, rows: Rows, schedule: Schedule) -> Sample:
        rows = jax.tree.map(lambda leaf: jnp.asarray(leaf, float), rows)
        schedule = jax.tree.map(jnp.asarray, schedule)
        # Each row is a sample by itself, since each has the parameters of its batch.
        single_rows = jax.tree.map(lambda leaf: leaf[:, None], rows)
        row_samples = jax.vmap(self.inner.prepare)(single_rows, _by_row(schedule))
        return Sample(rows, schedule, time=None, lower=None, entry=None, more=row_samples)

    def _log_likelihoods_at(
        self, free: FreeVector, sample: Sample, scores: list[Float[Array, "batches ..."]]
    ) -> Float[Array, "batches ..."]:
        """For each batch at its score, or at each of a row of them."""
        shifts = sample.by_row(jnp.exp(free[self.index]) * scores[0])
        # As separate scalars, the parameters that a batch does not move are worked on once, and not for each row.
        scalars = list(self.inside(free))

        def for_row(shift: Float[Array, ""], row_sample: Sample) -> Float[Array, ""]:
            pairs = zip(scalars, self._intercepts, strict=True)
            shifted = [value + shift if is_intercept else value for value, is_intercept in pairs]
            return self.inner.log_likelihood(cast(Array, shifted), row_sample)

        at_shifts = for_row if shifts.ndim == 1 else jax.vmap(for_row, in_axes=(0, None))
        return sample.sum_by_cluster(jax.vmap(at_shifts)(shifts, sample.more))

    def pieces(self, free: FreeVector, sample: Sample) -> tuple[Float[Array, "batches"], Float[Array, "batches"]]:
        held = partial(self._log_likelihoods_at, *lax.stop_gradient((free, sample)))
        peaks = peaks_of(held, (sample.cluster_count, 1))
        conditional = partial(self._log_likelihoods_at, free, sample)
        if self.careful:
            values = careful_log_integrals(conditional, held, peaks, _RULE)
        else:
            values = log_integrals_on_a_line(conditional, peaks, _RULE)
        units = sample.sum_by_cluster(sample.rows.units)
        return jnp.where(units > 0, values, 0.0), 1.0 * (units > 0)

    def log_likelihoods(self, free: FreeVector, sample: Sample) -> Float[Array, "batches"]:
        values, _ = self.pieces(free, sample)
        return values

    def scaling(self, sample: Sample) -> Scaling:
        return self.scaling_with(sample, prior_mean=_PRIOR_MEAN, prior_sd=_PRIOR_SD)

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        return self.start_from(sample.rows, sample.schedule, attempt, jnp.log(self.guess(attempt)))

    def settled(self, free: FreeVector, sample: Sample) -> tuple[FreeVector, Bool[Array, ""]]:
        inner, spike = self.inner.settled(self.inside(free), self.inner.prepare(sample.rows, sample.schedule))
        return jnp.append(inner, free[self.index]), spike

    def explain_added(self, sign: float, run_off: RunOff) -> str:
        return notice(
            "unmeasured-spread",
            "The data cannot tell the scatter between batches from that within them. It takes several batches, "
            "some with more than one failure. Fit without {random}.",
            random=without("random"),
        )
