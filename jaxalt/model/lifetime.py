"""Life under a stress history, from the contract alone. The quantities are on their linked scales."""

import jax.numpy as jnp
from jax import Array

from jaxalt.engine.numerics.special import LOG_ZERO, log_complement
from jaxalt.model.contract import BoundModel
from jaxalt.model.mean_lives import integrated_log_mean
from jaxalt.stress.histories import Schedule

# A time by which every unit that can fail has.
IN_THE_END = 1e60
# Past this cumulative hazard, the chance of still running is too small for a float.
_MOST_HAZARD = 700.0


def cumulative_hazard(model: BoundModel, free: Array, schedule: Schedule, time: Array) -> Array:
    """At each row's time, (rows,)."""
    return -model.chances_at(free, schedule, time).log_survival()


def log_hazards(model: BoundModel, free: Array, schedule: Schedule, time: Array) -> Array:
    chances = model.chances_at(free, schedule, time)
    return chances.log_density() - chances.log_survival()


def time_at(model: BoundModel, free: Array, schedule: Schedule, hazard: Array) -> Array:
    """When each row reaches a cumulative hazard, (rows,). Infinite if it never does."""
    return model.traits.time_range.unlink(model.life_at(free, schedule, hazard), jnp)


def quantile(model: BoundModel, free: Array, schedule: Schedule, share: Array) -> Array:
    return model.life_at(free, schedule, -jnp.log1p(-share)[None])[0]


def reliability_or_hazard(model: BoundModel, free: Array, schedule: Schedule, time: Array, is_hazard: Array) -> Array:
    """One formula, so that the two share their programs."""
    chances = model.chances_at(free, schedule, time[None])
    log_survival, log_density = chances.log_survival(), chances.log_density()
    log_hazard = jnp.where(log_density > LOG_ZERO / 2, log_density - log_survival, -jnp.inf)
    return jnp.where(is_hazard > 0, log_hazard, log_survival - chances.log_cdf())[0]


def mean_life(model: BoundModel, free: Array, schedule: Schedule) -> Array:
    return model.mean_life(free, schedule)


def _hazard_by(model: BoundModel, free: Array, schedule: Schedule, age: Array) -> Array:
    """NaN if no unit lives so long."""
    hazard = cumulative_hazard(model, free, schedule, age[None])
    return jnp.where(hazard < _MOST_HAZARD, hazard, jnp.nan)


def remaining_quantile(model: BoundModel, free: Array, schedule: Schedule, share: Array, age: Array) -> Array:
    hazard = _hazard_by(model, free, schedule, age) - jnp.log1p(-share)
    return (jnp.log(time_at(model, free, schedule, hazard) - age) + 0 * hazard)[0]


def later_reliability_or_hazard(
    model: BoundModel, free: Array, schedule: Schedule, time: Array, is_hazard: Array, age: Array
) -> Array:
    before = _hazard_by(model, free, schedule, age)[0]
    log_survival = before - cumulative_hazard(model, free, schedule, (age + time)[None])[0]
    log_hazard = reliability_or_hazard(model, free, schedule, age + time, is_hazard) + 0 * before
    return jnp.where(is_hazard > 0, log_hazard, log_survival - log_complement(log_survival))


def mean_remaining_life(model: BoundModel, free: Array, schedule: Schedule, age: Array) -> Array:
    before = _hazard_by(model, free, schedule, age)
    log_mean = integrated_log_mean(model, free, schedule, age)
    return jnp.where(model.mean_life(free, schedule) < jnp.inf, log_mean, jnp.inf) + 0 * before[0]


def log_acceleration(
    model: BoundModel, free: Array, test: tuple[Schedule, Array], use: tuple[Schedule, Array]
) -> Array:
    short, long = (model.log_scale(free, schedule, span[None])[0] for schedule, span in (test, use))
    return long - short
