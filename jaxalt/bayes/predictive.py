"""Posterior predictive distributions: of a new unit's life, and of the number of failures in a fleet."""

from bisect import bisect_left
from typing import NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.bayes.sampled import Sampled
from jaxalt.bayes.summaries import tail_probability
from jaxalt.engine.execution.compiler import compiled
from jaxalt.fitting.intervals.resampling import POSTERIOR_STREAM
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import time_at
from jaxalt.model.schedules import use_schedule
from jaxalt.simulation.streams import stream
from jaxalt.stress.histories import Schedule
from jaxalt.stress.profiles import Stress
from jaxalt.support.errors import require_count, require_number

# SciPy's binomial distribution counts in 32 bits.
_MOST_UNITS = 2**31 - 1
# Keeps the new lives' random numbers apart from those of the chains.
_LIVES_SUBSTREAM = 1


class FailureForecast(NamedTuple):
    """The expected number of failures, and a prediction interval for the number itself."""

    mean: float
    lower: int
    upper: int


def _lives(
    model: BoundModel, schedule: Schedule, free: Float[Array, "draws parameters"], hazards: Float[Array, "draws"]
) -> Float[Array, "draws"]:
    def life(draw: Float[Array, "parameters"], hazard: Float[Array, ""]) -> Float[Array, ""]:
        return time_at(model, draw, schedule, hazard[None])[0]

    return jax.vmap(life)(free, hazards)


_compiled_lives = compiled(_lives)


def new_lives(sampled: Sampled, stress: Stress | None, seed: int) -> Float[np.ndarray, "pooled"]:
    """One life for each draw: the time at which the cumulative hazard reaches a unit exponential."""
    generator = np.random.default_rng(stream(seed, POSTERIOR_STREAM, _LIVES_SUBSTREAM))
    hazards = generator.exponential(size=len(sampled.pooled))
    schedule = use_schedule(sampled.model, stress)
    return np.asarray(_compiled_lives(sampled.model, schedule, sampled.pooled, hazards))


def failures_among(
    units: int, reliabilities: Float[np.ndarray, "chains draws"], level: float, side: str
) -> FailureForecast:
    """The count is a mixture of binomials, one for each draw.

    An end that a one-sided bound does not ask for is none of the units, or all.
    """
    from scipy.special import bdtr

    units = require_count("units", units, most=_MOST_UNITS)
    tail = tail_probability(require_number("level", level, 0, 1), side)
    failing = 1 - reliabilities.ravel()

    def cdf(count: int) -> float:
        return bdtr(count, units, failing).mean()

    def quantile(share: float) -> int:
        return bisect_left(range(units), share, key=cdf)

    lower = quantile(tail) if side in ("both", "lower") else 0
    upper = units if side == "lower" else quantile(1 - tail)
    return FailureForecast(mean=float(units * failing.mean()), lower=lower, upper=upper)
