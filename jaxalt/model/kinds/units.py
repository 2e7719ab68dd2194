"""What the kinds share whose units fail independently. A kind gives `chances`; the rest follows from that."""

import math
from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Rows
from jaxalt.distributions.base import Life
from jaxalt.distributions.registry import is_built_in_life
from jaxalt.engine.numerics.precision import loses_digits
from jaxalt.engine.numerics.special import LOG_ZERO, log_complement, safe_log
from jaxalt.engine.optimise.roots import increasing_root
from jaxalt.model.contract import BoundModel, Chances, Scaling
from jaxalt.model.likelihood import row_log_likelihoods
from jaxalt.model.mean_lives import integrated_log_mean
from jaxalt.model.samples import Sample, Times
from jaxalt.stress.histories import Ramps, Schedule, repeated
from jaxalt.support.errors import InputError

FreeVector: TypeAlias = Float[Array, "parameters"]
"""The parameters, each on its link scale."""

PerRow: TypeAlias = Float[Array, "rows"]

SegmentStresses: TypeAlias = Float[np.ndarray, "stresses histories segments"]
"""The stress at one end of each segment."""

NO_FAILURES = "No unit failed, so the data only bound life from below."

# Quantiles are sought within this distance of log time 0. A longer life counts as infinite.
_LONGEST_LOG_TIME = 200.0
# The mean is finite only if, far in the tail, the cumulative hazard grows faster than log time.
_TAIL_HAZARD = 25.0
_TAIL_HAZARD_STEP = 5.0
# So that rounding cannot give a mean to a tail on the boundary.
_TAIL_MARGIN = 1e-6
# A Hessian has a user's function's third derivative. Past this, a power of the exposure in that underflows unseen.
_GREATEST_USER_LOG_EXPOSURE = 200.0
# Below this log CDF, 1 - F gives the survival with more digits than a sum over parts does.
EARLY_LOG_CDF = -1
# Keeps the complement finite in the branch that is not taken.
_SAFE_LOG_CDF = -0.5


def once_begun(begun: Bool[Array, "rows"], chances: Chances, hazard: PerRow | None = None) -> Chances:
    """Where ageing has not `begun`, nothing fails, and the cumulative hazard is `hazard` or else zero. `chances` must
    be finite there too."""
    unreliable = chances.unreliable

    # Sums and products, since a `where` on each derivative costs a plain fit a third of its speed.
    def log_survival() -> PerRow:
        if hazard is None:
            return begun.astype(float) * chances.log_survival()
        return jnp.where(begun, chances.log_survival(), -hazard)

    def log_cdf() -> PerRow:
        if hazard is None:
            return jnp.where(begun, chances.log_cdf(), LOG_ZERO)
        return jnp.where(begun, chances.log_cdf(), log_complement(-hazard))

    def log_density() -> PerRow:
        return chances.log_density() + jnp.where(begun, 0.0, -jnp.inf)

    if unreliable is None:
        return Chances(log_survival=log_survival, log_cdf=log_cdf, log_density=log_density)
    return Chances(
        log_survival=log_survival, log_cdf=log_cdf, log_density=log_density, unreliable=lambda: unreliable() & begun
    )


def life_chances(life: Life, z: PerRow, shapes: Sequence[Array], in_time: Callable[[PerRow], PerRow]) -> Chances:
    """For `z`, the variable that the life is written in. `in_time` turns its log density into that of time."""

    def unreliable() -> Bool[Array, "rows"]:
        return loses_digits(lambda point: life.log_survival(point, *shapes), z) | (z > _GREATEST_USER_LOG_EXPOSURE)

    return Chances(
        log_survival=lambda: life.log_survival(z, *shapes),
        log_cdf=lambda: life.log_cdf(z, *shapes),
        log_density=lambda: in_time(life.log_density(z, *shapes)),
        unreliable=None if is_built_in_life(life) else unreliable,
    )


def accurate_log_survival(log_cdf: PerRow, log_survival: PerRow) -> PerRow:
    """From both tails of an average of distributions, whichever keeps more digits."""
    is_early = log_cdf < EARLY_LOG_CDF
    return jnp.where(is_early, log_complement(jnp.minimum(log_cdf, _SAFE_LOG_CDF)), log_survival)


def above_zero(time: PerRow, otherwise: Array | float) -> PerRow:
    """Times that are not above zero borrow the least that is, where the model should be finite."""
    least = jnp.where(time > 0, time, jnp.inf).min()
    stand_in = lax.stop_gradient(jnp.where(least < jnp.inf, least, otherwise))
    return jnp.where(time > 0, time, stand_in)


def mean_log_time(rows: Rows, offset: PerRow | float = 0.0) -> Float[Array, ""]:
    weights = jnp.where(rows.time > 0, rows.units, 0.0)
    return (weights * (safe_log(rows.time) - offset)).sum() / weights.sum()


def no_shift(free: FreeVector) -> Float[Array, ""]:
    """The `Start.shift` of a model whose first guess needs no correction."""
    return jnp.zeros(())


def refuse_ramps(
    first: SegmentStresses,
    last: SegmentStresses,
    cause: str,
) -> tuple[Bool[np.ndarray, "histories segments"], Ramps]:
    if (first != last).any():
        raise InputError(f"A ramp has no meaning for this model, since {cause}. Give the profile as steps.")
    return np.zeros(first.shape[1:], bool), Ramps()


class UnitModel(BoundModel):
    def locate(self, schedule: Schedule, time: PerRow) -> Times:
        return schedule, time

    @abstractmethod
    def chances(self, free: FreeVector, times: Times) -> Chances:
        """It only indexes and slices `free`, which may therefore be a list of scalars."""

    def chances_at(self, free: FreeVector, schedule: Schedule, time: PerRow) -> Chances:
        schedule = jax.tree.map(jnp.asarray, schedule)
        return self.chances(free, self.locate(schedule, time))

    def prepare(self, rows: Rows, schedule: Schedule) -> Sample:
        rows = Rows._make(None if column is None else jnp.asarray(column, float) for column in rows)
        schedule = jax.tree.map(jnp.asarray, schedule)
        lower = None
        if rows.lower is not None:
            lower = jnp.where(rows.between > 0, rows.lower, 0.0)

        def located(time: PerRow | None) -> Times | None:
            return None if time is None else self.locate(schedule, time)

        return Sample(rows, schedule, time=located(rows.time), lower=located(lower), entry=located(rows.entry))

    def log_likelihoods(self, free: FreeVector, sample: Sample) -> PerRow:
        return self.rows_given(free, sample, self.chances(free, sample.time))

    def rows_given(self, free: FreeVector, sample: Sample, at_time: Chances) -> PerRow:
        """Each row's log-likelihood, given the chances at its time."""
        at_lower = None if sample.lower is None else self.chances(free, sample.lower)
        at_entry = None if sample.entry is None else self.chances(free, sample.entry)
        return row_log_likelihoods(sample.rows, at_time, at_lower, at_entry)

    def pieces(self, free: FreeVector, sample: Sample) -> tuple[Float[Array, "terms"], Float[Array, "terms"]]:
        """Each row's failures, then its survivors, then its failures between inspections."""
        rows = sample.rows
        counts = {"failed": rows.failed, "survived": rows.survived}
        if rows.between is not None:
            counts["between"] = rows.between
        log_likelihoods = []
        for outcome in counts:
            # One unit with this outcome in each row that has any, and none with another.
            one_unit = {name: (count > 0) * float(name == outcome) for name, count in counts.items()}
            log_likelihoods.append(self.log_likelihoods(free, sample._replace(rows=rows._replace(**one_unit))))
        return jnp.concatenate(log_likelihoods), jnp.concatenate(list(counts.values()))

    def recentred(self, times: Times, scaling: Scaling) -> Times:
        """For a kind whose scaling has a `log_likelihood`: located times that go with the centred parameters."""
        return times

    def centred_likelihood(
        self, sample: Sample, recentre: Callable[[Times], Times]
    ) -> Callable[[FreeVector], Float[Array, ""]]:
        def recentred(times: Times | None) -> Times | None:
            return None if times is None else recentre(times)

        centred = sample._replace(
            time=recentred(sample.time), lower=recentred(sample.lower), entry=recentred(sample.entry)
        )
        return lambda free: self.log_likelihood(free, centred)

    def log_life_guess(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        """Where `life_at` starts its search."""
        return jnp.zeros_like(hazard)

    def life_at(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        longest_time = jnp.full_like(hazard, math.exp(_LONGEST_LOG_TIME))
        most_hazard = -self.chances_at(free, schedule, longest_time).log_survival()
        never = most_hazard < hazard
        wanted = jnp.log(hazard)

        def excess(log_time: PerRow) -> PerRow:
            log_hazard = safe_log(-self.chances_at(free, schedule, jnp.exp(log_time)).log_survival())
            # A row with no root gets an easy one, so that it does not hold up the search.
            return jnp.where(never, log_time, log_hazard - wanted)

        guess = self.log_life_guess(lax.stop_gradient(free), schedule, lax.stop_gradient(hazard))
        guess = lax.stop_gradient(jnp.where(jnp.abs(guess) < _LONGEST_LOG_TIME, guess, 0.0))
        root = increasing_root(excess, guess, -_LONGEST_LOG_TIME, _LONGEST_LOG_TIME)
        return jnp.where(never, jnp.inf, root)

    def mean_life(self, free: FreeVector, schedule: Schedule) -> Float[Array, ""]:
        tail_hazards = jnp.array([_TAIL_HAZARD, _TAIL_HAZARD + _TAIL_HAZARD_STEP])
        near, far = self.life_at(free, repeated(schedule, 2), tail_hazards)
        has_mean = far - near < _TAIL_HAZARD_STEP * (1 - _TAIL_MARGIN)
        return jnp.where(has_mean, integrated_log_mean(self, free, schedule), jnp.inf)

    def mean_life_left(self, free: FreeVector, schedule: Schedule, age: Float[Array, ""]) -> Float[Array, ""]:
        return integrated_log_mean(self, free, schedule, age)

    def log_scale(self, free: FreeVector, schedule: Schedule, span: PerRow) -> PerRow:
        """A model with no scale parameter has the time by which 63.2% fail."""
        return self.life_at(free, schedule, jnp.ones_like(span))
