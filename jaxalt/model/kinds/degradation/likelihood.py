"""The likelihood of readings, with each unit's random effects integrated out. `z` is each row's log exposure, and
`shifts` holds the effects of each row's unit."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Float

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.algebra import cholesky, product
from jaxalt.engine.numerics.quadrature import (
    Conditional,
    hermite_rule,
    log_integrals,
    moments_given,
    peaks_of,
    sinh_rule,
)
from jaxalt.engine.numerics.special import LOG_SQRT_2PI, log_normal_cdf, vector_log
from jaxalt.model.kinds.degradation.first_passage import LEAST_RISE, Crossing, Effects
from jaxalt.model.kinds.degradation.paths import LONGEST, Values, log_increment_density, transformed
from jaxalt.model.kinds.units import PerRow
from jaxalt.model.samples import Sample

# Where the readings pin a unit down, the quick rule agrees with a rougher one, and serves.
_ROUGH_RULE = hermite_rule(5)
_QUICK_RULE = hermite_rule(7)
# They agree if their log-likelihoods differ by less than this, summed over the units.
_AGREEMENT = 3e-4
# Many units' errors add up, so more than this get the thorough rule.
_MOST_QUICK_UNITS = 512
# By the number of effects that need a rule.
_THOROUGH_RULES = {1: sinh_rule(21, 4.6), 2: sinh_rule(17, 4.6), 3: sinh_rule(13, 4.2)}


class Readings(NamedTuple):
    """On the transformed scale, with the log of the transform's slope. `earlier` is the reading that a process steps
    from, and `weight` is 0 at its origin."""

    value: PerRow
    log_slope: PerRow
    earlier: PerRow
    weight: PerRow


def prepared_readings(life: Crossing, transform: str | None, rows: Rows) -> Readings:
    value, log_slope = transformed(transform, rows.value)
    if rows.before is None:
        return Readings(value=value, log_slope=log_slope, earlier=value, weight=rows.failed)
    earlier = jnp.where(rows.before < 0, life.origin.mean, value[rows.before.astype(jnp.int32)])
    is_step = rows.before >= 0 if life.origin.firsts else rows.time > 0
    return Readings(value=value, log_slope=log_slope, earlier=earlier, weight=rows.failed * is_step)


def row_means(life: Crossing, values: Values, z: PerRow, rows: Rows, shifts: list[PerRow]) -> PerRow:
    """For a process, the mean of each row's step towards the limit."""
    if rows.before is None:
        return life.mean(z, values, shifts)
    earlier_z = jnp.where(rows.before < 0, -LONGEST, z[rows.before.astype(jnp.int32)])
    step = life.mean_change(z, values, shifts) - life.mean_change(earlier_z, values, shifts)
    return jnp.where(rows.time > 0, jnp.maximum(life.sign(values) * step, LEAST_RISE), 1.0)


def _unit_shifts(life: Crossing, values: Values, scores: Sequence[Array]) -> list[Array]:
    """Correlated effects, from independent standard normal scores."""
    root = life.effects(values).root
    shifts = []
    for i in range(len(root)):
        shift = root[i, 0] * scores[0]
        for j in range(1, i + 1):
            shift += root[i, j] * scores[j]
        shifts.append(shift)
    return shifts


def row_shifts(life: Crossing, values: Values, sample: Sample, scores: Sequence[Array]) -> list[PerRow]:
    """The effects of each row's unit, from the units' scores."""
    return [sample.by_row(shift) for shift in _unit_shifts(life, values, scores)]


def _steps(life: Crossing, values: Values, readings: Readings) -> PerRow:
    """Of a process, towards the limit."""
    return life.sign(values) * (readings.value - readings.earlier)


def log_densities(life: Crossing, values: Values, z: PerRow, sample: Sample, shifts: list[PerRow]) -> PerRow:
    """Of one reading of each row. A censored one has its log chance."""
    rows = sample.rows
    readings: Readings = sample.more
    sigma = values["sigma"]
    mean = row_means(life, values, z, rows, shifts)
    if life.process:
        is_step = readings.weight > 0
        step = jnp.where(is_step, _steps(life, values, readings), 1.0)
        return log_increment_density(life.process, step, mean, sigma) + jnp.where(is_step, readings.log_slope, 0.0)
    score = (readings.value - mean) / sigma
    exact = readings.log_slope - score**2 / 2 - jnp.log(sigma) - LOG_SQRT_2PI
    if rows.side is None:
        return exact
    return jnp.where(rows.side == 0, exact, log_normal_cdf(-rows.side * score))


def standardised_residuals(life: Crossing, values: Values, z: PerRow, sample: Sample, shifts: list[PerRow]) -> PerRow:
    readings: Readings = sample.more
    mean = row_means(life, values, z, sample.rows, shifts)
    if life.process:
        return (_steps(life, values, readings) - mean) / (values["sigma"] * jnp.sqrt(mean))
    return (readings.value - mean) / values["sigma"]


class _Misfit(NamedTuple):
    """Sums over each unit's readings, given its effects. A reading's loading is how far it moves with the start."""

    squares: Float[Array, "units"]
    """Of the residuals."""
    products: Float[Array, "units"]
    """Of the residuals and the loadings."""
    loading_squares: Float[Array, "units"]


def _misfits(
    life: Crossing, values: Values, z: PerRow, sample: Sample
) -> tuple[Float[Array, "units"], Callable[[list[Array]], _Misfit]]:
    """Each unit's log-likelihood but for its residuals, and their sums as a function of its shifts.

    Normal readings are linear in a unit's start and size, so five sums for each unit stand for its rows.
    """
    readings: Readings = sample.more
    sign = life.sign(values)
    typical = life.of_unit(values)

    def weighted_sums(columns: list[PerRow]) -> Float[Array, "units columns"]:
        return sample.sum_by_cluster(readings.weight[:, None] * jnp.stack(columns, 1))

    count, log_slopes = weighted_sums([1 + 0 * z, readings.log_slope]).T
    constant = log_slopes - count * (jnp.log(values["sigma"]) + LOG_SQRT_2PI)

    def sums_at(shift: Array) -> Float[Array, "units 5"]:
        rise = sign * life.rise(z, values, sample.by_row(shift))
        residual = readings.value - typical.start - typical.size * rise
        return weighted_sums([residual**2, residual, residual * rise, rise, rise**2])

    unshifted_sums = None if life.shifts_in_time else sums_at(jnp.zeros(()))

    def misfit(shifts: list[Array]) -> _Misfit:
        unit = life.of_unit(values, shifts)
        sums = sums_at(unit.shift) if unshifted_sums is None else unshifted_sums
        squares, residuals, products, rises, rise_squares = sums.T
        # The sums of residual - extra_start - extra_size * rise, multiplied out.
        extra_start = unit.start - typical.start
        extra_size = unit.size - typical.size
        from_start = extra_start * (extra_start * count - 2 * residuals)
        from_size = extra_size * (extra_size * rise_squares - 2 * products + 2 * extra_start * rises)
        squares += from_start + from_size
        total = residuals - extra_start * count - extra_size * rises
        if life.path.size != "start" or life.shared:
            return _Misfit(squares=squares, products=total, loading_squares=count)
        # The path's size is its start, so a loading is 1 + rise.
        with_rises = products - extra_start * rises - extra_size * rise_squares
        return _Misfit(squares=squares, products=total + with_rises, loading_squares=count + 2 * rises + rise_squares)

    return constant, misfit


def _conditional_from_sums(life: Crossing, values: Values, z: PerRow, sample: Sample) -> Conditional:
    constant, misfit = _misfits(life, values, z, sample)

    def conditional(scores: list[Array]) -> Float[Array, "units"]:
        squares = misfit(_unit_shifts(life, values, scores)).squares
        return constant - squares / (2 * values["sigma"] ** 2)

    return conditional


def _start_apart(life: Crossing, values: Values) -> tuple[Float[Array, "effects others"], Float[Array, ""]]:
    """How the effects follow from one score for each but the start, and the sd of the start that this leaves."""
    root = life.effects(values).root
    start = life.vary.index("start")
    if start == len(root) - 1:
        return root[:, :start], root[start, start]
    # The span comes after the start. So turn their two scores, until the span rests on one alone.
    span = start + 1
    length = jnp.sqrt(root[span, start] ** 2 + root[span, span] ** 2)
    turned = (root[:, start] * root[span, start] + root[:, span] * root[span, span]) / length
    return jnp.concatenate([root[:, :start], turned[:, None]], axis=1), root[start, start] * root[span, span] / length


def _conditional_without_start(life: Crossing, values: Values, z: PerRow, sample: Sample) -> Conditional:
    """Given the scores of the other effects. Normal readings are linear in the start, so it has a closed integral."""
    constant, misfit = _misfits(life, values, z, sample)
    loadings, start_sd = _start_apart(life, values)
    noise = values["sigma"] ** 2
    ratio = start_sd**2 / noise

    def conditional(scores: list[Array]) -> Float[Array, "units"]:
        shifts = [sum((row[axis] * score for axis, score in enumerate(scores)), jnp.zeros(())) for row in loadings]
        if life.shifts_in_time:
            # The scale rests on the first score alone, so its rows are worked out once for each node of that.
            shifts[0] = loadings[0, 0] * scores[0]
        sums = misfit(shifts)
        widening = 1 + ratio * sums.loading_squares
        unexplained = sums.squares - ratio * sums.products**2 / widening
        return constant - unexplained / (2 * noise) - vector_log(widening) / 2

    return conditional


def _conditional(life: Crossing, values: Values, z: PerRow, sample: Sample) -> Conditional:
    """Each unit's log-likelihood, given the normal scores of its effects."""
    if not life.process and sample.rows.side is None:
        return _conditional_from_sums(life, values, z, sample)

    def conditional(scores: list[Array]) -> Float[Array, "units"]:
        shifts = row_shifts(life, values, sample, scores)
        return sample.sum_by_cluster(sample.more.weight * log_densities(life, values, z, sample, shifts))

    return conditional


def _peaks(life: Crossing, values: Values, z: PerRow, sample: Sample) -> tuple[Array, Array]:
    held = _conditional(life, *lax.stop_gradient((values, z, sample)))
    return peaks_of(held, (sample.cluster_count, len(life.vary)))


def likeliest_scores(life: Crossing, values: Values, z: PerRow, sample: Sample) -> list[Float[Array, "units"]]:
    """For each effect, each unit's score at the mode, given its readings."""
    if not life.vary:
        return []
    modes, _ = _peaks(life, values, z, sample)
    return list(modes.T)


def unit_log_likelihoods(life: Crossing, values: Values, z: PerRow, sample: Sample) -> Float[Array, "units"]:
    conditional_of = _conditional
    dimensions = len(life.vary)
    if "start" in life.vary and sample.rows.side is None:
        conditional_of = _conditional_without_start
        dimensions -= 1
    conditional = conditional_of(life, values, z, sample)
    if not dimensions:
        return conditional([])
    held = conditional_of(life, *lax.stop_gradient((values, z, sample)))
    peaks = peaks_of(held, (sample.cluster_count, dimensions))
    thorough_rule = _THOROUGH_RULES[dimensions]
    if sample.cluster_count > _MOST_QUICK_UNITS:
        return log_integrals(conditional, peaks, thorough_rule)

    quick = log_integrals(conditional, peaks, _QUICK_RULE)
    rough = log_integrals(held, peaks, _ROUGH_RULE)
    disagreement = jnp.abs(lax.stop_gradient(quick) - rough).sum()
    # One rule fades into the other, since a jump between them could stall the solver.
    share = jnp.minimum(disagreement / _AGREEMENT - 1, 1.0)

    def correction() -> Float[Array, "units"]:
        return share * (log_integrals(conditional, peaks, thorough_rule) - quick)

    return quick + lax.cond(share <= 0, lambda: jnp.zeros_like(quick), correction)


def effects_given_readings(life: Crossing, values: Values, z: PerRow, sample: Sample) -> Effects:
    """For a sample of one unit. Its effects are taken as normal, with their true mean and covariance."""
    prior = life.effects(values)
    if not life.vary:
        return prior
    conditional = _conditional(life, values, z, sample)
    peaks = _peaks(life, values, z, sample)
    (mean,), (covariance,) = moments_given(conditional, peaks, _THOROUGH_RULES[len(life.vary)])
    return Effects(mean=(prior.root * mean[None]).sum(axis=1), root=product(prior.root, cholesky(covariance)))
