"""Estimators other than maximum likelihood. Each puts its own objective in the log-likelihood's place, so the one
solver finds it and gives the verdict.

The rows come in order of group and time, failures first, and `batch` numbers the groups. An objective must be smooth
in the rows' counts, since the sandwich covariance comes from that derivative.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.special import LOG_ZERO, log_complement, log_tanh_sinh, safe_log
from jaxalt.model.contract import Chances, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.wrappers import Wrapper
from jaxalt.model.kinds.units import FreeVector, PerRow, mean_log_time
from jaxalt.model.life_distribution import Distribution
from jaxalt.model.likelihood import log_chance_between, or_impossible
from jaxalt.model.samples import Sample, Times
from jaxalt.stress.histories import NEVER, Schedule

# A tanh-sinh rule on (0, 1), since a density may have a pole at time 0.
_LOG_NODES, _LOG_WEIGHTS = log_tanh_sinh(np.arange(-3, 3.01, 0.25))
_NODES = np.exp(_LOG_NODES)
# A segment with less than this part of its group's failures counts as empty.
_LEAST_WIDTH = 1e-12
# The quantile of 1 is infinite.
_HIGHEST_SHARE = 1 - 1e-15
# Times whose relative difference is less than this are tied.
_TIE_TOLERANCE = 1e-12
# The inverse of the mean of p (1 - p). It gives plain squares about the curvature of a log-likelihood.
_PLAIN_WEIGHT = 6.0


class SortedRows(NamedTuple):
    """What a user's objective is given. `failed` units failed at `time`, and `survived` left then."""

    time: PerRow
    failed: PerRow
    survived: PerRow
    group: Int[Array, "rows"]


class _SpacingCounts(NamedTuple):
    """Each is 1 or 0. A row is `spaced` if it has a failure that is not tied with the one before. It `closes` its group
    if it has the last failure, which brings the spacing from there to infinity."""

    spaced: PerRow
    closes: PerRow


def _previous(rows: Rows, marked: Bool[Array, "rows"]) -> tuple[Int[Array, "rows"], Bool[Array, "rows"]]:
    """For each row, the last marked row before it in its group, and whether there is one."""
    places = jnp.arange(len(marked), dtype=jnp.int32)
    last_marked = lax.cummax(jnp.where(marked, places, -1))
    before = jnp.append(jnp.int32(-1), last_marked[:-1])
    safe_before = jnp.maximum(before, 0)
    return safe_before, (before >= 0) & (rows.batch[safe_before] == rows.batch)


def _group_ends(rows: Rows) -> tuple[Int[Array, "rows"], Int[Array, "rows"]]:
    """The first and the last row of each row's group."""
    places = jnp.arange(len(rows.time), dtype=jnp.int32)
    changes = jnp.diff(rows.batch) != 0
    first = lax.cummax(jnp.where(jnp.append(True, changes), places, 0))
    last = lax.cummin(jnp.where(jnp.append(changes, True), places, len(places)), reverse=True)
    return first, last


def _sums_within(values: PerRow, first: Int[Array, "rows"]) -> PerRow:
    """Running sums that start again at the `first` row of each group."""
    totals = jnp.cumsum(values)
    return totals - (totals - values)[first]


def _power(log_chance: PerRow, exponent: float) -> PerRow:
    return jnp.exp(exponent * jnp.maximum(log_chance, LOG_ZERO))


@dataclass(frozen=True)
class Objective(Wrapper):
    needs_sandwich = True
    _reads_located_times_only = True

    @property
    def traits(self) -> Traits:
        return self.inner.traits._replace(one_peak=False, level_scales_hazard=False)

    @property
    @abstractmethod
    def name(self) -> str: ...

    def locate(self, schedule: Schedule, time: PerRow) -> Times:
        return self.inner.locate(schedule, time)

    def chances(self, free: FreeVector, times: Times) -> Chances:
        return self.inner.chances(free, times)

    def scaling(self, sample: Sample) -> Scaling:
        inner = self.inner.scaling(sample._replace(more=None))
        if inner.log_likelihood is None or not self._reads_located_times_only:
            return inner._replace(log_likelihood=None)
        centred = self.centred_likelihood(sample, lambda times: self.inner.recentred(times, inner))
        return inner._replace(log_likelihood=centred)

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        return self.inner.start(sample._replace(more=None), attempt)

    def settled(self, free: FreeVector, sample: Sample) -> tuple[FreeVector, Bool[Array, ""]]:
        return self.inner.settled(free, sample._replace(more=None))


@dataclass(frozen=True)
class Spacings(Objective):
    """The product of spacings. It is as efficient as the likelihood."""

    name = "spacings"
    needs_sandwich = False

    @property
    def traits(self) -> Traits:
        # Each term is the likelihood of an interval, so it is concave where that is; and it has no infinite edge.
        return super().traits._replace(one_peak=self.inner.traits.one_peak, unbounded_in=())

    def prepare(self, rows: Rows, schedule: Schedule) -> Sample:
        sample = super().prepare(rows, schedule)
        rows = sample.rows
        failed = rows.failed > 0
        before, exists = _previous(rows, failed)
        previous_time = jnp.where(failed & exists, rows.time[before], 0.0)
        tied = previous_time > rows.time * (1 - _TIE_TOLERANCE)

        _, last = _group_ends(rows)
        places = jnp.arange(len(failed))
        last_failure = lax.cummax(jnp.where(failed, places, -1))[last]
        closes = failed & (last_failure == places)

        lower = self.locate(sample.schedule, jnp.where(tied, 0.0, previous_time))
        return sample._replace(lower=lower, more=_SpacingCounts(spaced=1.0 * (failed & ~tied), closes=1.0 * closes))

    def log_likelihoods(self, free: FreeVector, sample: Sample) -> PerRow:
        rows = sample.rows
        counts: _SpacingCounts = sample.more
        at_time = self.chances(free, sample.time)
        at_lower = self.chances(free, sample.lower)
        # The upper tail is enough: no spacing at a maximum is so small that its log survival underflows.
        spacing = at_lower.log_survival() + log_complement(at_time.log_survival() - at_lower.log_survival())
        terms = (
            (counts.spaced, or_impossible(spacing)),
            (rows.failed - counts.spaced, at_time.log_density()),
            (rows.survived + counts.closes, at_time.log_survival()),
        )
        return jnp.stack([jnp.where(count > 0, count * term, 0.0) for count, term in terms]).sum(axis=0)


@dataclass(frozen=True)
class LeastSquares(Objective):
    """The distance of F from i / (n + 1), or under censoring from the expected uniform order statistics.
    If `weighted`, each square is divided by that statistic's variance."""

    weighted: bool = False

    @property
    def name(self) -> str:
        return "weighted-least-squares" if self.weighted else "least-squares"

    def log_likelihoods(self, free: FreeVector, sample: Sample) -> Array:
        rows = sample.rows
        first, last = _group_ends(rows)
        units_so_far = _sums_within(rows.units, first)
        group_size = units_so_far[last]
        at_risk = group_size - units_so_far + rows.units
        log_step = jnp.log1p(-rows.failed / (at_risk + 1))
        survival_before = jnp.exp(_sums_within(log_step, first) - log_step)
        # Tied failures stand at the mean of their positions.
        mean_rank = (rows.failed + 1) / 2
        position = jnp.where(rows.failed > 0, 1 - survival_before * (1 - mean_rank / (at_risk + 1)), 0.5)
        weight: PerRow | float = _PLAIN_WEIGHT
        if self.weighted:
            weight = (group_size + 2) / (position * (1 - position)) / rows.units.sum()
        cdf = jnp.exp(self.chances(free, sample.time).log_cdf())
        return -rows.failed * weight * (cdf - position) ** 2


@dataclass(frozen=True)
class Divergence(Objective):
    """The density power divergence. A group's survivors are one cell."""

    alpha: float = 0.5
    _reads_located_times_only = False

    @property
    def name(self) -> str:
        return f"divergence={self.alpha:g}"

    def _density_integrals(
        self, free: FreeVector, schedule: Schedule, ends: PerRow, log_unit: Float[Array, ""]
    ) -> PerRow:
        """For each row, the mean of density^alpha over its group's failures up to the group's end, which is 0 if every
        unit failed. The density jumps at a step, so each segment of the history has its own rule."""
        histories = len(schedule.start)
        end = jnp.zeros(histories).at[schedule.history].max(ends)[None]
        one_row_a_history = schedule._replace(history=jnp.arange(histories, dtype=jnp.int32))
        distribution = Distribution(self.inner, free, one_row_a_history)

        # The share that has failed at each end of each segment.
        safe_time = jnp.exp(log_unit)
        last_share = jnp.where(end > 0, distribution.cdf(jnp.where(end > 0, end, safe_time)), 1.0)
        knots = schedule.start.T[1:]
        knot_shares = knots
        if len(knots):
            reached = knots < jnp.where(end > 0, end, NEVER)
            knot_shares = jnp.where(reached, distribution.cdf(jnp.where(reached, knots, safe_time)), last_share)
        shares = jnp.concatenate([jnp.zeros_like(end), knot_shares, last_share])

        widths = jnp.diff(shares, axis=0)
        used = widths > _LEAST_WIDTH * last_share
        # An empty segment borrows the whole range, where all is finite.
        lowest = jnp.where(used, shares[:-1], 0.0)
        spans = jnp.where(used, widths, last_share)
        nodes = lowest[None] + spans[None] * _NODES[:, None, None]
        density = distribution.density(distribution.quantile(jnp.minimum(nodes, _HIGHEST_SHARE)))
        heights = jnp.exp(self.alpha * (safe_log(density) + log_unit) + _LOG_WEIGHTS[:, None, None]).sum(axis=0)
        return jnp.where(used, widths * heights, 0.0).sum(axis=0)[schedule.history]

    def _inspection_cells(self, free: FreeVector, sample: Sample) -> tuple[PerRow, PerRow]:
        """For each row: its failures times its cell's chance^alpha, and the sum of chance^(1 + alpha) over its cells.
        A row brings the cell of its failures, and an empty one that lies before it."""
        rows = sample.rows
        before, exists = _previous(rows, jnp.ones(len(rows.time), bool))
        previous_time = jnp.where(exists, rows.time[before], 0.0)
        lower = jnp.where(rows.between > 0, jnp.maximum(rows.lower, previous_time), previous_time)

        def log_cell(begin: PerRow, end: PerRow) -> PerRow:
            real = end > begin
            at_begin = self.chances_at(free, sample.schedule, jnp.where(real, begin, 0.0))
            at_end = self.chances_at(free, sample.schedule, jnp.where(real, end, rows.time))
            return jnp.where(real, log_chance_between(at_begin, at_end), LOG_ZERO)

        observed = rows.between * _power(log_cell(rows.lower, rows.time), self.alpha)
        failure_cell = _power(log_cell(lower, rows.time), 1 + self.alpha)
        empty_cell = _power(log_cell(previous_time, lower), 1 + self.alpha)
        return observed, failure_cell + empty_cell

    def log_likelihoods(self, free: FreeVector, sample: Sample) -> PerRow:
        rows = sample.rows
        alpha = self.alpha
        first, last = _group_ends(rows)
        at_time = self.chances(free, sample.time)
        is_last = last == jnp.arange(len(last))
        log_survival = at_time.log_survival()
        group_size = _sums_within(rows.units, first)[last]
        observed = rows.survived * _power(log_survival, alpha)
        survivors_cell = _power(log_survival, 1 + alpha)

        if rows.between is not None:
            observed_failures, cells = self._inspection_cells(free, sample)
            observed += observed_failures
            return (1 + 1 / alpha) * observed - group_size * (cells + is_last * survivors_cell)

        # Densities are in units of a typical time, so that they weigh against chances whatever the unit.
        log_unit = lax.stop_gradient(mean_log_time(rows))
        censored = _sums_within(rows.survived, first)[last] > 0
        ends = jnp.where(is_last & censored, rows.time, 0.0)
        integrals = self._density_integrals(free, sample.schedule, ends, log_unit)
        observed += jnp.where(rows.failed > 0, rows.failed * _power(at_time.log_density() + log_unit, alpha), 0.0)
        return (1 + 1 / alpha) * observed - is_last * group_size * (censored * survivors_cell + integrals)


@dataclass(frozen=True)
class OwnObjective(Objective):
    """The user's function of the distribution and the rows, whose terms add up to what is maximised."""

    function: Callable[[Distribution, SortedRows], Array]
    _reads_located_times_only = False

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "objective")

    def log_likelihoods(self, free: FreeVector, sample: Sample) -> Array:
        rows = sample.rows
        sorted_rows = SortedRows(
            time=rows.time, failed=rows.failed, survived=rows.survived, group=rows.batch.astype(jnp.int32)
        )
        distribution = Distribution(self.inner, free, sample.schedule)
        return jnp.reshape(self.function(distribution, sorted_rows), (-1,))
