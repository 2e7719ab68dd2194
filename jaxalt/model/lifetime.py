"""The distribution of life under one stress history. Each function gives a quantity on its linked scale."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.special import LOG_ZERO
from jaxalt.model.exposure import (
    NEVER,
    Schedule,
    log_exposure,
    log_exposure_at_knots,
    log_rate,
    log_time_at,
    reach,
    whole_segments,
)
from jaxalt.model.model import Model

# A tanh-sinh rule on (0, 1), which copes with the poles of a quantile function at both ends.
_STEPS = np.arange(-6, 6.01, 1 / 16)
_LOG_NODES, _LOG_COMPLEMENTS = (-np.logaddexp(0, sign * np.pi * np.sinh(_STEPS)) for sign in (-1, 1))
_LOG_WEIGHTS = _LOG_NODES + _LOG_COMPLEMENTS + np.log(np.pi * np.cosh(_STEPS) / 16)


def log_exposure_and_rate(model: Model, free: Array, schedule: Schedule, time: Array) -> tuple[Array, Array]:
    """At each row's time, (rows,)."""
    coefficients, _ = model._split(free)
    way = reach(model.relations, schedule, time)
    rate = jnp.where(way.piece.log_duration > LOG_ZERO / 2, log_rate(coefficients, way.piece), -jnp.inf)
    return log_exposure(coefficients, whole_segments(model.relations, schedule), way), rate


def cumulative_hazard(model: Model, free: Array, schedule: Schedule, time: Array) -> Array:
    z = log_exposure_and_rate(model, free, schedule, time)[0]
    exposed = z > LOG_ZERO / 2
    return jnp.where(exposed, -model.life.log_survival(jnp.where(exposed, z, 0.0), *model._split(free)[1]), 0.0)


def log_life_at(model: Model, free: Array, schedule: Schedule, hazard: Array) -> Array:
    """The log time at which each row reaches a cumulative hazard, (rows,)."""
    coefficients, shapes = model._split(free)
    return log_time_at(model.relations, coefficients, schedule, model.life.log_exposure_at(hazard, *shapes))


def log_quantile(model: Model, free: Array, schedule: Schedule, share: Array) -> Array:
    return log_life_at(model, free, schedule, -jnp.log1p(-share)[None])[0]


def logit_reliability(model: Model, free: Array, schedule: Schedule, time: Array) -> Array:
    z, shapes = log_exposure_and_rate(model, free, schedule, time[None])[0], model._split(free)[1]
    return (model.life.log_survival(z, *shapes) - model.life.log_cdf(z, *shapes))[0]


def log_hazard(model: Model, free: Array, schedule: Schedule, time: Array) -> Array:
    (z, rate), shapes = log_exposure_and_rate(model, free, schedule, time[None]), model._split(free)[1]
    return (model.life.log_density(z, *shapes) - model.life.log_survival(z, *shapes) + rate - z)[0]


def log_acceleration(model: Model, free: Array, test: tuple[Schedule, Array], use: tuple[Schedule, Array]) -> Array:
    fast, slow = (log_exposure_and_rate(model, free, s, span[None])[0][0] - jnp.log(span) for s, span in (test, use))
    return fast - slow


def log_mean_life(model: Model, free: Array, schedule: Schedule) -> Array:
    coefficients, shapes = model._split(free)
    closed = model.life.log_mean(*shapes) if schedule.constant else None
    if closed is not None:
        value = log_time_at(model.relations, coefficients, schedule, closed[None])[0]
    else:
        value = _integrated_log_mean(model, free, schedule)
    return jnp.where(model.life.has_mean(*shapes), value, jnp.inf)


def _integrated_log_mean(model: Model, free: Array, schedule: Schedule) -> Array:
    """The integral of life over reliability, one segment at a time so that no kink falls inside a rule."""
    coefficients, shapes = model._split(free)
    entry = jnp.zeros(1)
    if (segments := whole_segments(model.relations, schedule)) is not None:
        z = log_exposure_at_knots(coefficients, segments)[0]
        # Segments that hardly any unit lives to see are capped, and then have no width.
        z = jnp.minimum(z, model.life.log_exposure_at(jnp.array(100.0), *shapes))
        started = z > LOG_ZERO / 2
        entry = jnp.where(started, -model.life.log_survival(jnp.where(started, z, 0.0), *shapes), 0.0)
    width = jnp.append(jnp.diff(entry), NEVER)[:, None]
    used = width > 1e-100
    width = jnp.where(used, width, 1.0)
    log_failing = jnp.log(-jnp.expm1(-width))
    within = -jnp.logaddexp(-width, log_failing + _LOG_NODES[None])
    hazard = jnp.clip(entry[:, None] + within, 1e-30, 680.0)
    repeated = schedule._replace(history=jnp.zeros(hazard.size, jnp.int32))
    log_life = log_life_at(model, free, repeated, hazard.ravel()).reshape(hazard.shape)
    return jax.nn.logsumexp(jnp.where(used, log_life + log_failing - entry[:, None] + _LOG_WEIGHTS[None], LOG_ZERO))
