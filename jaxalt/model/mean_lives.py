"""The mean of life by quadrature, from the contract alone.

It is the integral of life over the share that outlives it. That is taken one segment of the stress history at a time,
so that no kink falls inside a rule.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxalt.engine.numerics.special import LOG_ZERO, log_tanh_sinh, safe_log
from jaxalt.model.contract import BoundModel
from jaxalt.stress.histories import NEVER, Schedule, averaged_after, repeated

# A tanh-sinh rule on (0, 1), which copes with the poles of a quantile function at both ends.
_LOG_NODES, _LOG_WEIGHTS = log_tanh_sinh(np.arange(-6, 6.01, 1 / 16))
# So few units live to this cumulative hazard that later segments are given no width.
_LAST_HAZARD_SEEN = 100.0
# Past this cumulative hazard, the chance of still running is too small for a float.
_MOST_HAZARD = 680.0
# A profile that repeats is followed exactly for this many segments, within these numbers of cycles.
_EXACT_SEGMENTS = 512
_FEWEST_EXACT_CYCLES = 2
_MOST_EXACT_CYCLES = 64
# Each kink of a longer log is slight, so its rules run across many of them.
_MOST_KNOTS = 2048
_THINNED_KNOTS = 256
# A segment that adds less hazard than this has no failures to speak of.
_NARROWEST_SEGMENT = 1e-100
# No life is sought at a lower hazard, so that its log stays finite.
_LEAST_HAZARD = 1e-30
# The lag is of no account beside so many cycles, where it would also be lost in rounding.
_LAST_CYCLE_FOR_LAG = 1e8
# The lag is smooth within a segment, so a few Gauss-Legendre nodes serve.
_LAG_NODES = 3
# A lower hazard is too near underflow to be turned back into a time.
_LEAST_HAZARD_FOR_LAG = 1e-200


def _hazards(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, time: Float[Array, "times"]
) -> Float[Array, "times"]:
    return -model.chances_at(free, repeated(schedule, len(time)), time).log_survival()


def _log_lives(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, hazard: Float[Array, "*shape"]
) -> Float[Array, "*shape"]:
    return model.life_at(free, repeated(schedule, hazard.size), hazard.ravel()).reshape(hazard.shape)


def integrated_log_mean(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, age: Float[Array, ""] | None = None
) -> Float[Array, ""]:
    """The log of the mean life under one history, or of the mean life that is left at an `age`."""
    schedule = jax.tree.map(jnp.asarray, schedule)
    if schedule.cycles is not None and not schedule.mixed:
        return _log_mean_over_cycles(model, free, schedule, schedule.cycles.period[0], age)
    knots = jnp.zeros(1) if schedule.mixed else _thinned(schedule.start[0])
    log_mean, _ = _log_mean_between(model, free, schedule, knots, age)
    return log_mean


def _thinned(knots: Float[Array, "knots"]) -> Float[Array, "fewer"]:
    """Evenly chosen, with the first and the last."""
    if len(knots) <= _MOST_KNOTS:
        return knots
    return knots[np.linspace(0, len(knots) - 1, _THINNED_KNOTS).astype(int)]


def _log_mean_between(
    model: BoundModel,
    free: Float[Array, "parameters"],
    schedule: Schedule,
    knots: Float[Array, "knots"],
    age: Float[Array, ""] | None,
) -> tuple[Float[Array, ""], Float[Array, ""]]:
    """With a rule between each pair of `knots`, and after the last. Also the hazard gained by that last knot."""
    hazard_at_age = jnp.zeros(1)
    if age is not None:
        hazard_at_age = _hazards(model, free, schedule, age[None])
        knots = jnp.maximum(knots, age)
    gained = jnp.zeros(1)
    if len(knots) > 1:
        without_gradient = lax.stop_gradient((free, schedule, knots))
        seen = _hazards(model, *without_gradient) - hazard_at_age < _LAST_HAZARD_SEEN
        gained = _hazards(model, free, schedule, jnp.where(seen, knots, knots[0])) - hazard_at_age
        gained = jnp.where(seen, gained, _LAST_HAZARD_SEEN)

    width = jnp.append(jnp.diff(gained), NEVER)[:, None]
    used = width > _NARROWEST_SEGMENT
    width = jnp.where(used, width, 1.0)
    log_failing = jnp.log(-jnp.expm1(-width))
    within = -jnp.logaddexp(-width, log_failing + _LOG_NODES[None])
    hazard = hazard_at_age + jnp.clip(gained[:, None] + within, _LEAST_HAZARD, _MOST_HAZARD)

    if age is None:
        log_life = _log_lives(model, free, schedule, hazard)
    else:
        life = model.traits.time_range.unlink(_log_lives(model, free, schedule, hazard), jnp)
        log_life = safe_log(life - age)
    log_weights = log_failing - gained[:, None] + _LOG_WEIGHTS[None]
    return jax.nn.logsumexp(jnp.where(used, log_life + log_weights, LOG_ZERO)), gained[-1]


def _log_mean_over_cycles(
    model: BoundModel,
    free: Float[Array, "parameters"],
    schedule: Schedule,
    period: Float[Array, ""],
    age: Float[Array, ""] | None,
) -> Float[Array, ""]:
    """The first cycles exactly. Later ones age at the mean rate, and are corrected by their mean lag behind it."""
    count = int(np.clip(_EXACT_SEGMENTS // schedule.start.shape[1], _FEWEST_EXACT_CYCLES, _MOST_EXACT_CYCLES))
    first = 0.0 if age is None else jnp.floor(age / period)
    cycle_starts = period * (first + np.arange(count))
    knots = cycle_starts[:, None] + jnp.minimum(_thinned(schedule.start[0]), period)[None]

    trend = averaged_after(schedule, first + count)
    log_mean, gained = _log_mean_between(model, free, trend, knots.ravel(), age)
    lag = _mean_lag(model, free, schedule, period, earliest=first + count)
    return log_mean + jnp.log1p(lag * jnp.exp(-gained - log_mean))


def _mean_lag(
    model: BoundModel,
    free: Float[Array, "parameters"],
    schedule: Schedule,
    period: Float[Array, ""],
    earliest: Float[Array, ""] | float,
) -> Float[Array, ""]:
    """How much later than at the mean rate a hazard is reached, on average over a cycle in the middle of life."""
    trend = averaged_after(schedule, 0.0)
    median_hazard = jnp.log(jnp.array([2.0]))
    median = jnp.exp(_log_lives(model, lax.stop_gradient(free), trend, median_hazard))[0]
    cycle = jnp.clip(jnp.floor(median / period), earliest, earliest + _LAST_CYCLE_FOR_LAG)

    nodes, weights = np.polynomial.legendre.leggauss(_LAG_NODES)
    start = jnp.minimum(_thinned(schedule.start[0]), period)
    length = jnp.diff(start, append=period[None])
    time = (cycle * period + start[:, None] + length[:, None] * (nodes[None] + 1) / 2).ravel()
    shares = (length[:, None] * weights[None] / 2).ravel() / period

    hazard = _hazards(model, free, schedule, time)
    usable = (hazard > _LEAST_HAZARD_FOR_LAG) & (hazard < _MOST_HAZARD)
    at_mean_rate = jnp.exp(_log_lives(model, free, trend, jnp.where(usable, hazard, 1.0)))
    return (shares * jnp.where(usable, time - at_mean_rate, 0.0)).sum()
