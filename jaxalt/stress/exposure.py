"""Log exposure under a stress schedule, and its inverse.

The work is in two halves. `path_to` depends on the data alone and runs once a fit.
`log_exposure` depends on the coefficients and runs at every step of a solver or sampler.
"""

from functools import cache
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.numerics.special import (
    LOG_ZERO,
    log1p_ratio,
    log_complement,
    log_exprel,
    log_running_sums,
    log_sum,
    safe_log,
)
from jaxalt.engine.optimise.roots import increasing_root
from jaxalt.stress.histories import NEVER, Ramps, Schedule, last_below, segment_at, slot_of_cycle_end, split_at_cycles
from jaxalt.stress.relations import LogLinear, Power, Relation, coefficient_names, terms_of

# Past this many cycles, the place within one is lost in rounding.
_MOST_CYCLES = 1e12


class Predictor(NamedTuple):
    """The terms of log scale: those of each relation, and then the products of these pairs of them."""

    relations: tuple[Relation, ...]
    products: tuple[tuple[int, int], ...] = ()

    @property
    def owners(self) -> list[int]:
        """The relation behind each term that is no product."""
        return [row for row, relation in enumerate(self.relations) for _ in coefficient_names(relation)]

    @property
    def size(self) -> int:
        return len(self.owners) + len(self.products)

    def covariates(self, stress: Array) -> tuple[list[Array], Array]:
        """The terms and the offset, from a row of `stress` for each relation."""
        terms = [term for row, relation in enumerate(self.relations) for term in terms_of(relation, stress[row])]
        offsets = (relation.offset(stress[row]) for row, relation in enumerate(self.relations))
        return [*terms, *(terms[i] * terms[j] for i, j in self.products)], sum(offsets, jnp.zeros(stress.shape[1:]))

    def at_zero(self, stress: Array) -> Array:
        """Where a stress under the power relation is zero, so that nothing ages."""
        zeros = (stress[row] <= 0 for row, relation in enumerate(self.relations) if isinstance(relation, Power))
        return sum(zeros, jnp.zeros(stress.shape[1:], bool))


class Stretch(NamedTuple):
    """Stretches of one segment each. Exposure is duration * rate at the end * a factor for the ramp.

    The fields after `offset` are None without their kind of ramp, and neutral on stretches of other kinds.
    """

    log_duration: Array
    terms: list[Array]
    offset: Array
    term_change: list[Array] | None = None
    log_stress_change: Array | None = None
    from_zero: list[Array | None] | None = None
    node_term_change: list[Array] | None = None
    node_log_weight: Array | None = None


class Position(NamedTuple):
    """The way to each row's time: any whole `cycles`, each of which ends at the slot `cycle_end`; then the whole
    segments before `slot`; then `stretch`."""

    slot: Array | None
    stretch: Stretch
    cycles: Array | None = None
    cycle_end: Array | None = None

    @property
    def furthest(self) -> Array | None:
        """The slot before which every segment has been passed."""
        if self.slot is None or self.cycles is None or self.cycle_end is None:
            return self.slot
        return jnp.where(self.cycles > 0, self.cycle_end, self.slot)


class StressPath(NamedTuple):
    """All that log exposure needs: every whole segment, and each row's position among them. `exposed` says which
    rows have aged at all."""

    segments: Stretch | None
    position: Position
    exposed: Array

    @property
    def held(self) -> bool:
        return self.segments is None and all(part is None for part in self.position.stretch[3:])

    def centred(self, centres: Array) -> "StressPath":
        """With `centres` taken off the terms, so that the intercept is log scale there."""

        def shifted(stretch: Stretch) -> Stretch:
            return stretch._replace(terms=[term - centres[index] for index, term in enumerate(stretch.terms)])

        position = self.position._replace(stretch=shifted(self.position.stretch))
        return StressPath(None if self.segments is None else shifted(self.segments), position, self.exposed)


@cache
def _nodes(graded: bool) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and log weights on (0, 1), crowded towards both ends where a term is near its pole."""
    nodes, weights = np.polynomial.legendre.leggauss(96 if graded else 32)
    nodes, weights = (nodes + 1) / 2, weights / 2
    if graded:
        weights = weights * 140 * (nodes * (1 - nodes)) ** 3
        nodes = nodes**4 * (35 - 84 * nodes + 70 * nodes**2 - 20 * nodes**3)
    return nodes, np.log(weights)


def _stretch(predictor: Predictor, ramps: Ramps, first: Array, last: Array, duration: Array, numeric: Array) -> Stretch:
    starts_at_zero, ends_at_zero = predictor.at_zero(first), predictor.at_zero(last)
    # A ramp down to zero is its own mirror image, which has a rate at its end.
    first, last = jnp.where(ends_at_zero[None], last, first), jnp.where(ends_at_zero[None], first, last)
    terms, offset = predictor.covariates(last)
    idle = predictor.at_zero((first + last) / 2)
    stretch = Stretch(jnp.where(idle, LOG_ZERO, safe_log(duration)), terms, offset)
    through_zero = (starts_at_zero | ends_at_zero) & ~idle
    if ramps.closed:
        closed = ~numeric & ~through_zero & ~idle
        changes = [jnp.where(closed, x - y, 0.0) for x, y in zip(predictor.covariates(first)[0], terms, strict=True)]
        owners = (predictor.relations[row] for row in predictor.owners)
        powers = (change for change, owner in zip(changes, owners, strict=False) if isinstance(owner, Power))
        log_ratio = -sum(powers, jnp.zeros_like(duration))
        stretch = stretch._replace(
            log_duration=stretch.log_duration - log_exprel(log_ratio), term_change=changes, log_stress_change=log_ratio
        )
    if ramps.from_zero:
        marks = [
            through_zero & ~numeric & (first[index] <= 0) if isinstance(relation, Power) else None
            for index, relation in enumerate(predictor.relations)
            for _ in coefficient_names(relation)
        ]
        stretch = stretch._replace(from_zero=marks)
    if ramps.quadrature:
        nodes, log_weights = (values.reshape(-1, *[1] * duration.ndim) for values in _nodes(ramps.graded))
        begin = jnp.where(numeric[None], first, last)[:, None]
        node_terms, node_offset = predictor.covariates(begin + (last[:, None] - begin) * nodes[None])
        stretch = stretch._replace(
            node_term_change=[x - y[None] for x, y in zip(node_terms, terms, strict=True)],
            node_log_weight=log_weights - (node_offset - offset[None]),
        )
    return stretch


def combine(coefficients: Array, terms: list[Array], start: Array | float = 0.0) -> Array:
    return jnp.asarray(sum((coefficients[1 + index] * term for index, term in enumerate(terms)), start))


def log_rate(coefficients: Array, stretch: Stretch) -> Array:
    """-log scale at the end of each stretch. `coefficients` starts with the intercept."""
    return -combine(coefficients, stretch.terms, coefficients[0] + stretch.offset)


def _log_stretch(coefficients: Array, stretch: Stretch) -> Array:
    value = stretch.log_duration + log_rate(coefficients, stretch)
    if stretch.term_change is not None and stretch.log_stress_change is not None:
        value += log_exprel(stretch.log_stress_change - combine(coefficients, stretch.term_change))
    for index, mark in enumerate(stretch.from_zero or ()):
        if mark is not None:
            exponent = coefficients[1 + index]
            # At an exponent of -1 or less, a ramp from zero uses up all life at once.
            log_share = jnp.where(exponent > -1, jnp.log1p(jnp.where(exponent > -1, exponent, 0.0)), -jnp.inf)
            value -= jnp.where(mark, log_share, 0.0)
    if stretch.node_term_change is not None and stretch.node_log_weight is not None:
        value += jax.nn.logsumexp(stretch.node_log_weight - combine(coefficients, stretch.node_term_change), axis=0)
    return value


def whole_segments(predictor: Predictor, schedule: Schedule) -> Stretch | None:
    """Every segment but the last of each history: (histories, segments - 1)."""
    if schedule.constant:
        return None
    arrays = (schedule.first, schedule.last, schedule.duration, schedule.numeric)
    return _stretch(predictor, schedule.ramps, *(array[..., :-1] for array in arrays))


def log_exposure_at_knots(coefficients: Array, segments: Stretch) -> Array:
    """Log exposure at the start of every segment: (histories, segments)."""
    totals = log_running_sums(_log_stretch(coefficients, segments))
    return jnp.concatenate([jnp.full_like(totals[:, :1], LOG_ZERO), totals], axis=1)


def _part(predictor: Predictor, schedule: Schedule, slot: Array, elapsed: Array) -> Stretch:
    _, duration, first, last, numeric = segment_at(schedule, slot)
    if schedule.ramps == Ramps():
        return _stretch(predictor, schedule.ramps, first, first, elapsed, numeric)
    share = jnp.where(elapsed <= duration, elapsed / duration, 1.0)
    return _stretch(predictor, schedule.ramps, first, first + (last - first) * share[None], elapsed, numeric)


def position_at(predictor: Predictor, schedule: Schedule, time: Array) -> Position:
    """Locate each row's time, (rows,), in its history."""
    if schedule.constant:
        return Position(None, _part(predictor, schedule, schedule.history, time))
    cycles = cycle_end = None
    if schedule.cycles is not None:
        period = schedule.cycles.period[schedule.history]
        whole, remainder = split_at_cycles(schedule, time)
        averaged = time / period > schedule.cycles.averaged_after[schedule.history]
        cycles = jnp.where(averaged, time / period, whole)
        cycle_end = slot_of_cycle_end(schedule, period)
        time = jnp.where(averaged, 0.0, remainder)
    slot = last_below(schedule.start, schedule.history, time)
    stretch = _part(predictor, schedule, slot, time - schedule.start.ravel()[slot])
    return Position(slot, stretch, cycles, cycle_end)


def path_to(predictor: Predictor, schedule: Schedule, time: Array) -> StressPath:
    segments, position = whole_segments(predictor, schedule), position_at(predictor, schedule, time)
    exposed = position.stretch.log_duration > LOG_ZERO / 2
    if segments is not None and position.furthest is not None:
        width, active = schedule.start.shape[1], segments.log_duration > LOG_ZERO / 2
        first_active = jnp.where(active, np.arange(width - 1)[None], width).min(axis=1)
        exposed |= first_active[schedule.history] < position.furthest - schedule.history * width
    return StressPath(segments, position, exposed)


def log_exposure(coefficients: Array, path: StressPath) -> Array:
    """log of the integral of 1 / scale up to each row's time: (rows,)."""
    segments, position, _ = path
    last = _log_stretch(coefficients, position.stretch)
    if segments is None or position.slot is None:
        return last
    knots = log_exposure_at_knots(coefficients, segments).ravel()
    total = log_sum(knots[position.slot], last)
    if position.cycles is None:
        return total
    return log_sum(safe_log(position.cycles) + knots[position.cycle_end], total)


def _log_time_within(predictor: Predictor, coefficients: Array, schedule: Schedule, slot: Array, due: Array) -> Array:
    """Log time from the start of a segment until it has added log exposure `due`."""
    ramps = schedule.ramps
    _, duration, first, last, numeric = segment_at(schedule, slot)
    terms, offset = predictor.covariates(first)
    from_zero = predictor.at_zero(first)
    held = due + combine(coefficients, terms, coefficients[0] + offset)
    log_time = jnp.where(from_zero, jnp.inf, held)
    closed = (first != last).any(axis=0) & ~numeric
    if ramps.closed:
        # Along a power ramp stress grows by `climb`, and along either kind the rate by `growth`, per unit time.
        climb = growth = jnp.zeros_like(due)
        index = 1
        for row, relation in enumerate(predictor.relations):
            slope = jnp.where(closed & ~from_zero, (last[row] - first[row]) / duration, 0.0)
            if isinstance(relation, Power):
                slope /= jnp.where(from_zero, 1.0, first[row])
                climb += slope
            if coefficient_names(relation):
                growth += coefficients[index] * slope
            index += len(coefficient_names(relation))
        hold_time = jnp.exp(jnp.where(closed & ~from_zero, held, 0.0))
        ratio = log1p_ratio(jnp.maximum((growth + climb) * hold_time, -1 + 1e-16))
        log_time += jnp.log(ratio) + log_exprel(climb * hold_time * ratio)
    if ramps.from_zero:
        whole = _part(predictor, schedule, slot, duration)
        marks = enumerate(whole.from_zero or ())
        power = 1 + sum(jnp.where(mark, coefficients[1 + index], 0.0) for index, mark in marks if mark is not None)
        rising = closed & from_zero & ~predictor.at_zero(last)
        share = jnp.where(rising, due - _log_stretch(coefficients, whole), 0.0) / power
        log_time = jnp.where(rising, jnp.log(duration) + share, log_time)
    if ramps.quadrature:

        def excess(log_share: Array) -> Array:
            stretch = _part(predictor, schedule, slot, duration * jnp.exp(log_share))
            return jnp.where(numeric, _log_stretch(coefficients, stretch) - due, log_share + 1)

        share = increasing_root(excess, jnp.full_like(due, -1.0), -700.0, 0.0)
        log_time = jnp.where(numeric, jnp.log(duration) + share, log_time)
    return log_time


def _log_time_among_knots(
    predictor: Predictor, coefficients: Array, schedule: Schedule, knots: Array, wanted: Array
) -> Array:
    """Within the first cycle, if there are cycles."""
    end = NEVER if schedule.cycles is None else schedule.cycles.period[:, None]
    slot = last_below(jnp.where(schedule.start < end, knots, jnp.inf), schedule.history, wanted)
    due = wanted + log_complement(knots.ravel()[slot] - wanted)
    within = _log_time_within(predictor, coefficients, schedule, slot, due)
    return jnp.logaddexp(safe_log(schedule.start.ravel()[slot]), within)


def log_time_at(predictor: Predictor, coefficients: Array, schedule: Schedule, wanted: Array) -> Array:
    """The log time at which each row reaches log exposure `wanted`, (rows,). Infinite if it never does."""
    segments = whole_segments(predictor, schedule)
    if segments is None:
        return _log_time_within(predictor, coefficients, schedule, schedule.history, wanted)
    knots = log_exposure_at_knots(coefficients, segments)
    if schedule.cycles is None:
        return _log_time_among_knots(predictor, coefficients, schedule, knots, wanted)

    period = schedule.cycles.period[schedule.history]
    per_cycle = knots.ravel()[slot_of_cycle_end(schedule, period)]
    log_count = jnp.where(period < NEVER, wanted - per_cycle, LOG_ZERO)
    exact_count = jnp.minimum(schedule.cycles.averaged_after[schedule.history], _MOST_CYCLES)
    averaged = log_count > jnp.log(exact_count)
    at_mean_rate = jnp.where(per_cycle > LOG_ZERO / 2, jnp.log(period) + log_count, jnp.inf)

    # An averaged row stands in the middle of its second cycle, where all is finite.
    count = jnp.exp(jnp.where(averaged, 0.4, log_count))
    whole = jnp.maximum(jnp.ceil(count) - 1, 0.0)
    left = jnp.where(whole > 0, per_cycle + safe_log(count - whole), wanted)
    within = _log_time_among_knots(predictor, coefficients, schedule, knots, left)
    return jnp.where(averaged, at_mean_rate, jnp.logaddexp(safe_log(whole * period), within))


def classify_ramps(predictor: Predictor, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, Ramps]:
    """Which segments need quadrature, and the kinds of ramp that there are."""
    relations = predictor.relations
    multiplied = sorted({predictor.owners[term] for pair in predictor.products for term in pair})

    def having(kind: type) -> np.ndarray:
        return np.array([isinstance(relation, kind) for relation in relations], bool)[:, None, None]

    power, linear = having(Power), having(LogLinear)
    changes = (first != last) & ~(power & (first == 0) & (last == 0)).any(axis=0)
    lone_power = (changes.sum(axis=0) == 1) & (changes & power).any(axis=0)
    numeric = (changes & ~linear).any(axis=0) & ~lone_power | changes[multiplied].any(axis=0)
    closed = changes.any(axis=0) & ~numeric
    rising, falling = ((power & (end == 0)).any(axis=0) for end in (first, last))
    # Where a term may have its pole at zero stress and the ramp comes near it, the nodes must crowd there.
    near_pole = np.minimum(np.abs(first), np.abs(last)) * 4 < np.maximum(np.abs(first), np.abs(last))
    poles = np.array([getattr(relation, "unit", "K") == "K" for relation in relations], bool)[:, None, None] & ~linear
    found = (closed & ~rising, closed & (rising | falling), numeric, numeric & (changes & poles & near_pole))
    return numeric, Ramps(*(bool(kind.any()) for kind in found))
