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

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.special import LOG_ZERO, log_complement, log_tanh_sinh, safe_log
from jaxalt.model.contract import Chances, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.wrappers import Wrapper
from jaxalt.model.kinds.units import Times, UnitSample, mean_log_time
from jaxalt.model.life_distribution import Distribution
from jaxalt.model.likelihood import log_chance_between, or_impossible
from jaxalt.stress.histories import NEVER, Schedule

_LOG_NODES, _LOG_WEIGHTS = log_tanh_sinh(np.arange(-3, 3.01, 0.25))
_NODES = np.exp(_LOG_NODES)
_LEAST_WIDTH = 1e-12


class SortedRows(NamedTuple):
    """What a user's objective is given. `failed` units failed at `time`, and `survived` left then."""

    time: Array
    failed: Array
    survived: Array
    group: Array


def _previous(rows: Rows, marked: Array) -> tuple[Array, Array]:
    """For each row, the last marked row before it in its group, and whether there is one."""
    places = jnp.arange(len(marked), dtype=jnp.int32)
    before = jnp.append(jnp.int32(-1), lax.cummax(jnp.where(marked, places, -1))[:-1])
    return jnp.maximum(before, 0), (before >= 0) & (rows.batch[jnp.maximum(before, 0)] == rows.batch)


def _group_ends(rows: Rows) -> tuple[Array, Array]:
    """The first and the last row of each row's group."""
    places, changes = jnp.arange(len(rows.time), dtype=jnp.int32), jnp.diff(rows.batch) != 0
    first = lax.cummax(jnp.where(jnp.append(True, changes), places, 0))
    return first, lax.cummin(jnp.where(jnp.append(changes, True), places, len(places)), reverse=True)


def _sums_within(values: Array, first: Array) -> Array:
    totals = jnp.cumsum(values)
    return totals - (totals - values)[first]


@dataclass(frozen=True)
class Objective(Wrapper):
    _reads_located_times_only = True

    @property
    def traits(self) -> Traits:
        return self.inner.traits._replace(estimator=self.name, sandwich=True, one_peak=False, level_scales_hazard=False)

    @property
    @abstractmethod
    def name(self) -> str: ...

    def locate(self, schedule: Schedule, time: Array) -> Times:
        return self.inner.locate(schedule, time)

    def chances(self, free: Array, times: Times) -> Chances:
        return self.inner.chances(free, times)

    def scaling(self, sample: UnitSample) -> Scaling:
        inner = self.inner.scaling(sample._replace(more=None))
        direct = inner.log_likelihood and self.centred_likelihood(sample, lambda own: self.inner.recentred(own, inner))
        return inner._replace(log_likelihood=direct if self._reads_located_times_only else None)

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        return self.inner.start(sample._replace(more=None), attempt)

    def settled(self, free: Array, sample: UnitSample) -> tuple[Array, Array]:
        return self.inner.settled(free, sample._replace(more=None))


@dataclass(frozen=True)
class Spacings(Objective):
    """The product of spacings of Cheng and Amin (1983) and Ranneby (1984). It is as efficient as the likelihood."""

    name = "spacings"

    @property
    def traits(self) -> Traits:
        # Each term is the likelihood of an interval, so it is concave where that is; and it has no infinite edge.
        return super().traits._replace(sandwich=False, one_peak=self.inner.traits.one_peak, unbounded_in=())

    def prepare(self, rows: Rows, schedule: Schedule) -> UnitSample:
        sample = super().prepare(rows, schedule)
        rows, failed = sample.rows, sample.rows.failed > 0
        before, exists = _previous(rows, failed)
        lower = jnp.where(failed & exists, rows.time[before], 0.0)
        tied, last = lower > rows.time * (1 - 1e-12), _group_ends(rows)[1]
        closes = failed & (lax.cummax(jnp.where(failed, jnp.arange(len(failed)), -1))[last] == jnp.arange(len(failed)))
        lower = self.locate(sample.schedule, jnp.where(tied, 0.0, lower))
        return sample._replace(lower=lower, more=(1.0 * (failed & ~tied), 1.0 * closes))

    def log_likelihoods(self, free: Array, sample: UnitSample) -> Array:
        (spaced, closes), rows = sample.more, sample.rows
        at_time, at_lower = self.chances(free, sample.time), self.chances(free, sample.lower)
        # The upper tail is enough: no spacing at a maximum is so small that its log survival underflows.
        spacing = at_lower.log_survival() + log_complement(at_time.log_survival() - at_lower.log_survival())
        terms = (
            (spaced, or_impossible(spacing)),
            (rows.failed - spaced, at_time.log_density()),
            (rows.survived + closes, at_time.log_survival()),
        )
        return jnp.stack([jnp.where(count > 0, count * term, 0.0) for count, term in terms]).sum(axis=0)


@dataclass(frozen=True)
class LeastSquares(Objective):
    """The distance of F from i / (n + 1), or under censoring from the expected uniform order statistics (Swain,
    Venkatraman and Wilson, 1988). If `weighted`, each square is divided by that statistic's variance."""

    weighted: bool = False

    @property
    def name(self) -> str:
        return "weighted-least-squares" if self.weighted else "least-squares"

    def log_likelihoods(self, free: Array, sample: UnitSample) -> Array:
        rows, (first, last) = sample.rows, _group_ends(sample.rows)
        passed = _sums_within(rows.units, first)
        running = passed[last] - passed + rows.units
        log_step = jnp.log1p(-rows.failed / (running + 1))
        surviving = jnp.exp(_sums_within(log_step, first) - log_step)
        # Tied failures stand at the mean of their positions.
        position = jnp.where(rows.failed > 0, 1 - surviving * (1 - (rows.failed + 1) / 2 / (running + 1)), 0.5)
        weight = (passed[last] + 2) / (position * (1 - position)) / rows.units.sum() if self.weighted else 6.0
        return -rows.failed * weight * (jnp.exp(self.chances(free, sample.time).log_cdf()) - position) ** 2


@dataclass(frozen=True)
class Divergence(Objective):
    """The density power divergence of Basu, Harris, Hjort and Jones (1998). A group's survivors are one cell."""

    alpha: float = 0.5
    _reads_located_times_only = False

    @property
    def name(self) -> str:
        return f"divergence={self.alpha:g}"

    def _power(self, log_chance: Array, exponent: float) -> Array:
        return jnp.exp(exponent * jnp.maximum(log_chance, LOG_ZERO))

    def _density_integrals(self, free: Array, schedule: Schedule, ends: Array, log_unit: Array) -> Array:
        """For each row, the mean of density^alpha over its group's failures up to the group's end, which is 0 if every
        unit failed. The density jumps at a step, so each segment of the history has a rule of its own."""
        count = len(schedule.start)
        end = jnp.zeros(count).at[schedule.history].max(ends)[None]
        law = Distribution(self.inner, free, schedule._replace(history=jnp.arange(count, dtype=jnp.int32)))
        last_share = jnp.where(end > 0, law.cdf(jnp.where(end > 0, end, jnp.exp(log_unit))), 1.0)
        knots = schedule.start.T[1:]
        reached = knots < jnp.where(end > 0, end, NEVER)
        at_knots = (
            jnp.where(reached, law.cdf(jnp.where(reached, knots, jnp.exp(log_unit))), last_share)
            if len(knots)
            else knots
        )
        shares = jnp.concatenate([jnp.zeros_like(end), at_knots, last_share])

        widths = jnp.diff(shares, axis=0)
        used = widths > _LEAST_WIDTH * last_share
        # An empty segment borrows the whole range, where all is finite.
        lowest, spans = jnp.where(used, shares[:-1], 0.0), jnp.where(used, widths, last_share)
        nodes = lowest[None] + spans[None] * _NODES[:, None, None]
        density = law.density(law.quantile(jnp.minimum(nodes, 1 - 1e-15)))
        heights = jnp.exp(self.alpha * (safe_log(density) + log_unit) + _LOG_WEIGHTS[:, None, None]).sum(axis=0)
        return jnp.where(used, widths * heights, 0.0).sum(axis=0)[schedule.history]

    def log_likelihoods(self, free: Array, sample: UnitSample) -> Array:
        rows, alpha, (first, last) = sample.rows, self.alpha, _group_ends(sample.rows)
        at_time, is_last = self.chances(free, sample.time), last == jnp.arange(len(last))
        log_survival, units = at_time.log_survival(), _sums_within(rows.units, first)[last]
        seen, expected = rows.survived * self._power(log_survival, alpha), self._power(log_survival, 1 + alpha)
        if rows.between is None:
            # Densities are in units of a typical time, so that they weigh against chances whatever the unit.
            log_unit = lax.stop_gradient(mean_log_time(rows))
            censored = _sums_within(rows.survived, first)[last] > 0
            ends = jnp.where(is_last & censored, rows.time, 0.0)
            heights = self._density_integrals(free, sample.schedule, ends, log_unit)
            seen += jnp.where(rows.failed > 0, rows.failed * self._power(at_time.log_density() + log_unit, alpha), 0.0)
            return (1 + 1 / alpha) * seen - is_last * units * (censored * expected + heights)
        before, exists = _previous(rows, jnp.ones_like(is_last))
        opens = jnp.where(exists, rows.time[before], 0.0)
        # A row brings its own cell, and an empty one that lies before it.
        lower = jnp.where(rows.between > 0, jnp.maximum(rows.lower, opens), opens)

        def log_cell(begin: Array, end: Array) -> Array:
            real = end > begin
            ends = (jnp.where(real, begin, 0.0), jnp.where(real, end, rows.time))
            chances = (self.chances_at(free, sample.schedule, each) for each in ends)
            return jnp.where(real, log_chance_between(*chances), LOG_ZERO)

        seen += rows.between * self._power(log_cell(rows.lower, rows.time), alpha)
        cells = self._power(log_cell(lower, rows.time), 1 + alpha) + self._power(log_cell(opens, lower), 1 + alpha)
        return (1 + 1 / alpha) * seen - units * (cells + is_last * expected)


@dataclass(frozen=True)
class OwnObjective(Objective):
    function: Callable[[Distribution, SortedRows], Array]
    _reads_located_times_only = False

    @property
    def name(self) -> str:
        return getattr(self.function, "__name__", "objective")

    def log_likelihoods(self, free: Array, sample: UnitSample) -> Array:
        rows = SortedRows(*sample.rows[:3], sample.rows.batch.astype(jnp.int32))
        return jnp.reshape(self.function(Distribution(self.inner, free, sample.schedule), rows), (-1,))
