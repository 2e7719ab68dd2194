"""The one likelihood: for times (not log times), without the combinatorial constant."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxalt.engine.precision import loses_digits
from jaxalt.engine.special import LOG_ZERO, UNRELIABLE, log_complement
from jaxalt.model.exposure import Position, Relations, Schedule, Stretch, log_exposure, log_rate, reach, whole_segments
from jaxalt.model.lives import LIVES, Life
from jaxalt.model.rows import Rows


class Sample(NamedTuple):
    """One data set, with everything that does not depend on the parameters worked out."""

    rows: Rows
    segments: Stretch | None
    upper: Position
    lower: Position | None

    def centred(self, centres: Array) -> "Sample":
        """With `centres` taken off the terms, so that the intercept is log scale there."""

        def shifted(piece: Stretch) -> Stretch:
            return piece._replace(terms=[term - centres[index] for index, term in enumerate(piece.terms)])

        upper, lower = (way and way._replace(piece=shifted(way.piece)) for way in (self.upper, self.lower))
        return Sample(self.rows, self.segments and shifted(self.segments), upper, lower)  # type: ignore[arg-type]


def prepare(relations: Relations, rows: Rows, schedule: Schedule) -> Sample:
    rows = Rows(*(None if leaf is None else jnp.asarray(leaf, float) for leaf in rows))
    schedule = jax.tree.map(jnp.asarray, schedule)
    lower = None if rows.lower is None else reach(relations, schedule, rows.lower)
    return Sample(rows, whole_segments(relations, schedule), reach(relations, schedule, rows.time), lower)


def log_chance_between(life: Life, shapes: tuple[Array, ...], lower: Array, upper: Array) -> Array:
    """log P(lower < z <= upper), taken from whichever tail keeps its digits."""
    from_start = lower < LOG_ZERO / 2
    lower = jnp.where(from_start, upper, lower)
    by_upper, past_lower = life.log_cdf(upper, *shapes), life.log_survival(lower, *shapes)
    early = from_start | (by_upper < past_lower)
    larger = jnp.where(early, by_upper, past_lower)
    smaller = jnp.where(early, life.log_cdf(lower, *shapes), life.log_survival(upper, *shapes))
    return larger + jnp.where(from_start, 0.0, log_complement(jnp.where(from_start, -1.0, smaller - larger)))


def _weighted(weight: Array, value: Array) -> Array:
    return jnp.where(weight > 0, weight * value, 0.0)


def row_log_likelihoods(life: Life, coefficients: Array, shapes: tuple[Array, ...], sample: Sample) -> Array:
    """Each row's weighted share of the log-likelihood: (rows,)."""
    rows = sample.rows
    z = log_exposure(coefficients, sample.segments, sample.upper)
    # A row with no exposure yet holds only survivors, and adds nothing.
    exposed = sample.upper.piece.log_duration > LOG_ZERO / 2 if sample.segments is None else z > LOG_ZERO / 2
    z = jnp.where(exposed, z, 0.0)
    density = life.log_density(z, *shapes) + log_rate(coefficients, sample.upper.piece) - z
    total = _weighted(rows.failed, density)
    total += _weighted(jnp.where(exposed, rows.survived, 0.0), life.log_survival(z, *shapes))
    if sample.lower is not None:
        lower = jnp.where(rows.between > 0, log_exposure(coefficients, sample.segments, sample.lower), LOG_ZERO)
        total += _weighted(rows.between, log_chance_between(life, shapes, lower, z))
    if type(life) not in map(type, LIVES.values()):
        lost = loses_digits(lambda at: life.log_survival(at, *shapes), z)
        total = jnp.where(lost & exposed & (rows.units > 0), UNRELIABLE, total)
    return total
