"""Life under a stress history, from the contract alone. The quantities are on the link scale."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxalt.engine.numerics.special import LOG_ZERO, log_complement
from jaxalt.model.contract import BoundModel
from jaxalt.stress.histories import Schedule

# A time by which every unit that can fail has.
IN_THE_END = 1e60
# Past this cumulative hazard, the chance of still running is too small for a float.
_MOST_HAZARD = 700.0


def cumulative_hazard(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, time: Float[Array, "rows"]
) -> Float[Array, "rows"]:
    """At each row's time."""
    return -model.chances_at(free, schedule, time).log_survival()


def log_hazards(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, time: Float[Array, "rows"]
) -> Float[Array, "rows"]:
    chances = model.chances_at(free, schedule, time)
    return chances.log_density() - chances.log_survival()


def time_at(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, hazard: Float[Array, "rows"]
) -> Float[Array, "rows"]:
    """When each row reaches a cumulative hazard. Infinite if it never does."""
    return model.traits.time_range.unlink(model.life_at(free, schedule, hazard), jnp)


def quantile(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, share: Float[Array, ""]
) -> Float[Array, ""]:
    return model.life_at(free, schedule, -jnp.log1p(-share)[None])[0]


def reliability_or_hazard(
    model: BoundModel,
    free: Float[Array, "parameters"],
    schedule: Schedule,
    time: Float[Array, ""],
    is_hazard: Float[Array, ""],
) -> Float[Array, ""]:
    """One formula, so that the two share their programs."""
    chances = model.chances_at(free, schedule, time[None])
    log_survival = chances.log_survival()
    log_density = chances.log_density()
    log_hazard = jnp.where(log_density > LOG_ZERO / 2, log_density - log_survival, -jnp.inf)
    logit_reliability = log_survival - chances.log_cdf()
    return jnp.where(is_hazard > 0, log_hazard, logit_reliability)[0]


def mean_life(model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule) -> Float[Array, ""]:
    return model.mean_life(free, schedule)


def _hazard_by(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, age: Float[Array, ""]
) -> Float[Array, "1"]:
    """NaN if no unit lives so long. Callers add 0 times this, to pass the NaN on."""
    hazard = cumulative_hazard(model, free, schedule, age[None])
    return jnp.where(hazard < _MOST_HAZARD, hazard, jnp.nan)


def remaining_quantile(
    model: BoundModel,
    free: Float[Array, "parameters"],
    schedule: Schedule,
    share: Float[Array, ""],
    age: Float[Array, ""],
) -> Float[Array, ""]:
    hazard = _hazard_by(model, free, schedule, age) - jnp.log1p(-share)
    log_remaining = jnp.log(time_at(model, free, schedule, hazard) - age)
    return (log_remaining + 0 * hazard)[0]


def later_reliability_or_hazard(
    model: BoundModel,
    free: Float[Array, "parameters"],
    schedule: Schedule,
    time: Float[Array, ""],
    is_hazard: Float[Array, ""],
    age: Float[Array, ""],
) -> Float[Array, ""]:
    hazard_at_age = _hazard_by(model, free, schedule, age)[0]
    log_survival = hazard_at_age - cumulative_hazard(model, free, schedule, (age + time)[None])[0]
    log_hazard = reliability_or_hazard(model, free, schedule, age + time, is_hazard) + 0 * hazard_at_age
    logit_reliability = log_survival - log_complement(log_survival)
    return jnp.where(is_hazard > 0, log_hazard, logit_reliability)


def mean_remaining_life(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, age: Float[Array, ""]
) -> Float[Array, ""]:
    hazard_at_age = _hazard_by(model, free, schedule, age)
    log_mean = model.mean_life_left(free, schedule, age)
    return jnp.where(model.mean_life(free, schedule) < jnp.inf, log_mean, jnp.inf) + 0 * hazard_at_age[0]


def log_acceleration(
    model: BoundModel,
    free: Float[Array, "parameters"],
    test: tuple[Schedule, Float[Array, ""]],
    use: tuple[Schedule, Float[Array, ""]],
) -> Float[Array, ""]:
    """Each of `test` and `use` is a schedule, and the span of time over which its rate of ageing is averaged."""
    test_schedule, test_span = test
    use_schedule, use_span = use
    log_test_scale = model.log_scale(free, test_schedule, test_span[None])[0]
    log_use_scale = model.log_scale(free, use_schedule, use_span[None])[0]
    return log_use_scale - log_test_scale
