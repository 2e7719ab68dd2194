"""What the kinds share whose units fail independently. A kind gives `chances`; the rest follows from that."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.dataset.rows import OUTCOMES, Rows
from jaxalt.distributions.base import Life
from jaxalt.distributions.registry import is_built_in_life
from jaxalt.engine.numerics.precision import loses_digits
from jaxalt.engine.numerics.special import LOG_ZERO, log_complement, safe_log
from jaxalt.engine.optimise.roots import increasing_root
from jaxalt.model.contract import BoundModel, Chances, Scaling
from jaxalt.model.likelihood import row_log_likelihoods
from jaxalt.model.mean_lives import integrated_log_mean
from jaxalt.stress.histories import Ramps, Schedule, repeated
from jaxalt.support.errors import InputError

Times: TypeAlias = Any
"""Whatever `locate` gives: the part of `chances` that does not depend on the parameters."""

_LONGEST_LOG_TIME = 200.0
NO_FAILURES = "No unit failed, so the data only bound life from below."


class UnitSample(NamedTuple):
    rows: Rows
    schedule: Schedule
    time: Times
    lower: Times | None
    entry: Times | None
    more: Any = None
    """Whatever else a kind prepares."""

    @property
    def room(self) -> int:
        return self.schedule.room.pieces or len(self.rows.time)

    def by_piece(self, values: Array) -> Array:
        """Sums over the rows of each batch, or measured unit."""
        return jnp.zeros((self.room, *values.shape[1:])).at[self.rows.batch.astype(jnp.int32)].add(values)

    def by_row(self, values: Array) -> Array:
        return values[self.rows.batch.astype(jnp.int32)] if values.ndim else values


def once_begun(begun: Array, chances: Chances, hazard: Array | None = None) -> Chances:
    """Where ageing has not `begun`, nothing fails, and the cumulative hazard is `hazard` or else zero. `chances` must
    be finite there too."""
    lost = chances.unreliable
    # Sums and products, since a `where` on each derivative costs a plain fit a third of its speed.
    return Chances(
        lambda: (
            begun.astype(float) * chances.log_survival()
            if hazard is None
            else jnp.where(begun, chances.log_survival(), -hazard)
        ),
        lambda: jnp.where(begun, chances.log_cdf(), LOG_ZERO if hazard is None else log_complement(-hazard)),
        lambda: chances.log_density() + jnp.where(begun, 0.0, -jnp.inf),
        None if lost is None else lambda: lost() & begun,
    )


def life_chances(life: Life, z: Array, shapes: Sequence[Array], in_time: Callable[[Array], Array]) -> Chances:
    """For a life's own variable `z`. `in_time` turns its log density into that of time."""
    return Chances(
        lambda: life.log_survival(z, *shapes),
        lambda: life.log_cdf(z, *shapes),
        lambda: in_time(life.log_density(z, *shapes)),
        None if is_built_in_life(life) else lambda: loses_digits(lambda at: life.log_survival(at, *shapes), z),
    )


def above_zero(time: Array, otherwise: Array | float) -> Array:
    """Times that are not above zero borrow the least that is, where the model should be finite."""
    least = jnp.where(time > 0, time, jnp.inf).min()
    return jnp.where(time > 0, time, lax.stop_gradient(jnp.where(least < jnp.inf, least, otherwise)))


def mean_log_time(rows: Rows, offset: Array | float = 0.0) -> Array:
    weights = jnp.where(rows.time > 0, rows.units, 0.0)
    return (weights * (safe_log(rows.time) - offset)).sum() / weights.sum()


def refuse_ramps(first: np.ndarray, last: np.ndarray, cause: str) -> tuple[np.ndarray, Ramps]:
    if (first != last).any():
        raise InputError(f"A ramp has no meaning for this model, since {cause}. Give the profile as steps.")
    return np.zeros(first.shape[1:], bool), Ramps()


class UnitModel(BoundModel):
    def locate(self, schedule: Schedule, time: Array) -> Times:
        return schedule, time

    @abstractmethod
    def chances(self, free: Array, times: Times) -> Chances:
        """It only indexes and slices `free`, which may therefore be a list of scalars."""

    def chances_at(self, free: Array, schedule: Schedule, time: Array) -> Chances:
        return self.chances(free, self.locate(jax.tree.map(jnp.asarray, schedule), time))

    def prepare(self, rows: Rows, schedule: Schedule) -> UnitSample:
        rows = Rows(*(None if leaf is None else jnp.asarray(leaf, float) for leaf in rows))
        schedule = jax.tree.map(jnp.asarray, schedule)
        lower = None if rows.lower is None else jnp.where(rows.between > 0, rows.lower, 0.0)
        located = (None if time is None else self.locate(schedule, time) for time in (rows.time, lower, rows.entry))
        return UnitSample(rows, schedule, *located)

    def log_likelihoods(self, free: Array, sample: UnitSample) -> Array:
        return self.rows_given(free, sample, self.chances(free, sample.time))

    def rows_given(self, free: Array, sample: UnitSample, at_time: Chances) -> Array:
        lower, entry = (None if times is None else self.chances(free, times) for times in (sample.lower, sample.entry))
        return row_log_likelihoods(sample.rows, at_time, lower, entry)

    def pieces(self, free: Array, sample: UnitSample) -> tuple[Array, Array]:
        """Each row's failures, then its survivors, then its failures between inspections."""
        rows = sample.rows
        counts = {kind: getattr(rows, kind) for kind in OUTCOMES if getattr(rows, kind) is not None}
        alone = (
            rows._replace(**{each: (counts[each] > 0) * float(each == kind) for each in counts}) for kind in counts
        )
        values = [self.log_likelihoods(free, sample._replace(rows=each)) for each in alone]
        return jnp.concatenate(values), jnp.concatenate(list(counts.values()))

    def recentred(self, times: Times, scaling: Scaling) -> Times:
        """For a kind whose scaling has a `log_likelihood`: located times that go with the centred parameters."""
        return times

    def centred_likelihood(self, sample: UnitSample, recentre: Callable[[Times], Times]) -> Callable[[Array], Array]:
        located = (None if times is None else recentre(times) for times in sample[2:5])
        centred = UnitSample._make([sample.rows, sample.schedule, *located, sample.more])
        return lambda free: self.log_likelihood(free, centred)

    def log_life_guess(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        return jnp.zeros_like(hazard)

    def life_at(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        def log_hazard(log_time: Array) -> Array:
            return safe_log(-self.chances_at(free, schedule, jnp.exp(log_time)).log_survival())

        most = -self.chances_at(free, schedule, jnp.full_like(hazard, math.exp(_LONGEST_LOG_TIME))).log_survival()
        never, wanted = most < hazard, jnp.log(hazard)
        ends = (-_LONGEST_LOG_TIME, _LONGEST_LOG_TIME)
        guess = self.log_life_guess(lax.stop_gradient(free), schedule, lax.stop_gradient(hazard))
        guess = lax.stop_gradient(jnp.where(jnp.abs(guess) < _LONGEST_LOG_TIME, guess, 0.0))
        root = increasing_root(lambda at: jnp.where(never, at, log_hazard(at) - wanted), guess, *ends)
        return jnp.where(never, jnp.inf, root)

    def mean_life(self, free: Array, schedule: Schedule) -> Array:
        near, far = self.life_at(free, repeated(schedule, 2), jnp.array([25.0, 30.0]))
        return jnp.where(far - near < 5 * (1 - 1e-6), integrated_log_mean(self, free, schedule), jnp.inf)

    def log_scale(self, free: Array, schedule: Schedule, span: Array) -> Array:
        """Without a scale of its own, a model has the time by which 63.2% fail."""
        return self.life_at(free, schedule, jnp.ones_like(span))
