"""The one likelihood of independent units: for times (not log times), without the combinatorial constant."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.special import LOG_ZERO, UNRELIABLE, log_complement
from jaxalt.model.contract import Chances


def log_chance_between(lower: Chances, upper: Chances) -> Float[Array, "rows"]:
    """The log chance of failing between two times, taken from whichever tail keeps its digits."""
    by_upper = upper.log_cdf()
    past_lower = lower.log_survival()
    early = by_upper < past_lower
    larger = jnp.where(early, by_upper, past_lower)
    smaller = jnp.where(early, lower.log_cdf(), upper.log_survival())
    return larger + log_complement(smaller - larger)


def _weighted(units: Float[Array, "rows"], log_chance: Float[Array, "rows"]) -> Float[Array, "rows"]:
    return jnp.where(units > 0, units * log_chance, 0.0)


def or_impossible(log_chance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The solver backs away from minus infinity, but would take a stand-in for log(0) as a height."""
    return jnp.where(log_chance > LOG_ZERO / 2, log_chance, -jnp.inf)


def row_log_likelihoods(
    rows: Rows, at_time: Chances, at_lower: Chances | None, at_entry: Chances | None
) -> Float[Array, "rows"]:
    """Each row's share of the log-likelihood."""
    total = _weighted(rows.failed, at_time.log_density())
    total += _weighted(rows.survived, at_time.log_survival())
    if at_lower is not None:
        total += _weighted(rows.between, or_impossible(log_chance_between(at_lower, at_time)))
    if at_entry is not None:
        # A unit that had failed before its entry would never have been seen.
        total -= _weighted(rows.units, at_entry.log_survival())
    if at_time.unreliable is not None:
        total = jnp.where(at_time.unreliable() & (rows.units > 0), UNRELIABLE, total)
    return total
