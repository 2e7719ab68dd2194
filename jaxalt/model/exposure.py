"""Log exposure under a stress schedule, and its inverse.

The work is in two halves. `reach` and `whole_segments` depend on the data alone and run once a fit.
`log_exposure` depends on the coefficients and runs at every step of a solver or sampler.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.roots import increasing_root
from jaxalt.engine.special import LOG_ZERO, log1p_ratio, log_complement, log_exprel, log_running_sums, log_sum, safe_log
from jaxalt.model.relations import Power, Relation

Relations = Sequence[Relation]
NEVER = 1e300


@jax.tree_util.register_static
@dataclass(frozen=True)
class Ramps:
    """The kinds of ramp in a schedule. Only their formulas are compiled."""

    closed: bool = False
    from_zero: bool = False
    quadrature: bool = False
    graded: bool = False

    def __or__(self, other: "Ramps") -> "Ramps":
        return Ramps(*(a or b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))


class Schedule(NamedTuple):
    """Stress histories as straight segments. Each ends in a hold, and is padded with segments that NEVER start.

    start, duration, numeric: (histories, segments). first, last: (relations, histories, segments), the stress at
    a segment's ends. `numeric` marks ramps that have no closed form. history: (rows,), the history of each row.
    """

    start: Any
    duration: Any
    first: Any
    last: Any
    numeric: Any
    history: Any
    ramps: Ramps

    @property
    def constant(self) -> bool:
        return self.start.shape[-1] == 1


class Stretch(NamedTuple):
    """Stretches of one segment each. Exposure is duration * rate at the end * a factor for the ramp.

    The fields after `offset` are None without their kind of ramp, and neutral on pieces of other kinds.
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
    """The way to each row's time: the whole segments before `slot`, then `piece`."""

    slot: Array | None
    piece: Stretch


@cache
def _nodes(graded: bool) -> tuple[np.ndarray, np.ndarray]:
    """Gauss-Legendre nodes and log weights on (0, 1), crowded towards both ends where a term is near its pole."""
    nodes, weights = np.polynomial.legendre.leggauss(96 if graded else 32)
    nodes, weights = (nodes + 1) / 2, weights / 2
    if graded:
        weights = weights * 140 * (nodes * (1 - nodes)) ** 3
        nodes = nodes**4 * (35 - 84 * nodes + 70 * nodes**2 - 20 * nodes**3)
    return nodes, np.log(weights)


def _covariates(relations: Relations, stress: Array) -> tuple[list[Array], Array]:
    terms = [term for index, relation in enumerate(relations) for term in relation._terms(stress[index])]
    return terms, sum((r.offset(stress[index]) for index, r in enumerate(relations)), jnp.zeros(stress.shape[1:]))


def _at_zero(relations: Relations, stress: Array) -> Array:
    zeros = (stress[index] <= 0 for index, relation in enumerate(relations) if isinstance(relation, Power))
    return sum(zeros, jnp.zeros(stress.shape[1:], bool))


def _power_coefficients(relations: Relations) -> list[bool]:
    return [isinstance(relation, Power) for relation in relations for _ in relation._names()]


def _piece(relations: Relations, ramps: Ramps, first: Array, last: Array, duration: Array, numeric: Array) -> Stretch:
    starts_at_zero, ends_at_zero = _at_zero(relations, first), _at_zero(relations, last)
    # A ramp down to zero is its own mirror image, which has a rate at its end.
    first, last = jnp.where(ends_at_zero[None], last, first), jnp.where(ends_at_zero[None], first, last)
    terms, offset = _covariates(relations, last)
    idle = _at_zero(relations, (first + last) / 2)
    piece = Stretch(jnp.where(idle, LOG_ZERO, safe_log(duration)), terms, offset)
    through_zero = (starts_at_zero | ends_at_zero) & ~idle
    if ramps.closed:
        closed = ~numeric & ~through_zero & ~idle
        changes = [jnp.where(closed, x - y, 0.0) for x, y in zip(_covariates(relations, first)[0], terms, strict=True)]
        powers = (change for change, power in zip(changes, _power_coefficients(relations), strict=True) if power)
        log_ratio = -sum(powers, jnp.zeros_like(duration))
        piece = piece._replace(
            log_duration=piece.log_duration - log_exprel(log_ratio), term_change=changes, log_stress_change=log_ratio
        )
    if ramps.from_zero:
        marks = [
            through_zero & ~numeric & (first[index] <= 0) if isinstance(relation, Power) else None
            for index, relation in enumerate(relations)
            for _ in relation._names()
        ]
        piece = piece._replace(from_zero=marks)
    if ramps.quadrature:
        nodes, log_weights = (values.reshape(-1, *[1] * duration.ndim) for values in _nodes(ramps.graded))
        begin = jnp.where(numeric[None], first, last)[:, None]
        node_terms, node_offset = _covariates(relations, begin + (last[:, None] - begin) * nodes[None])
        piece = piece._replace(
            node_term_change=[x - y[None] for x, y in zip(node_terms, terms, strict=True)],
            node_log_weight=log_weights - (node_offset - offset[None]),
        )
    return piece


def _combine(coefficients: Array, terms: list[Array], start: Array | float = 0.0) -> Array:
    return jnp.asarray(sum((coefficients[1 + index] * term for index, term in enumerate(terms)), start))


def log_rate(coefficients: Array, piece: Stretch) -> Array:
    """-log scale at the end of each piece. `coefficients` starts with the intercept."""
    return -_combine(coefficients, piece.terms, coefficients[0] + piece.offset)


def _log_piece(coefficients: Array, piece: Stretch) -> Array:
    value = piece.log_duration + log_rate(coefficients, piece)
    if piece.term_change is not None and piece.log_stress_change is not None:
        value += log_exprel(piece.log_stress_change - _combine(coefficients, piece.term_change))
    for index, mark in enumerate(piece.from_zero or ()):
        if mark is not None:
            exponent = coefficients[1 + index]
            # At an exponent of -1 or less, a ramp from zero uses up all life at once.
            log_share = jnp.where(exponent > -1, jnp.log1p(jnp.where(exponent > -1, exponent, 0.0)), -jnp.inf)
            value -= jnp.where(mark, log_share, 0.0)
    if piece.node_term_change is not None and piece.node_log_weight is not None:
        value += jax.nn.logsumexp(piece.node_log_weight - _combine(coefficients, piece.node_term_change), axis=0)
    return value


def whole_segments(relations: Relations, schedule: Schedule) -> Stretch | None:
    """Every segment but the last of each history: (histories, segments - 1)."""
    if schedule.constant:
        return None
    arrays = (schedule.first, schedule.last, schedule.duration, schedule.numeric)
    return _piece(relations, schedule.ramps, *(array[..., :-1] for array in arrays))


def log_exposure_at_knots(coefficients: Array, segments: Stretch) -> Array:
    """Log exposure at the start of every segment: (histories, segments)."""
    totals = log_running_sums(_log_piece(coefficients, segments))
    return jnp.concatenate([jnp.full_like(totals[:, :1], LOG_ZERO), totals], axis=1)


def _last_below(table: Array, history: Array, value: Array) -> Array:
    """For each row, the flat index of the last entry below `value` in its history's sorted row of `table`."""
    width = table.shape[1]
    index = jnp.zeros(value.shape, history.dtype)
    for bit in reversed(range((width - 1).bit_length())):
        trial = jnp.minimum(index + (1 << bit), width - 1)
        index = jnp.where(table.ravel()[history * width + trial] < value, trial, index)
    return history * width + index


def _segment_at(schedule: Schedule, slot: Array) -> tuple[Array, Array, Array, Array, Array]:
    def pick(array: Array) -> Array:
        return array.reshape(*array.shape[:-2], schedule.start.size)[..., slot]

    start, duration, first, last, numeric = (pick(array) for array in schedule[:5])
    return start, duration, first, last, numeric


def _part(relations: Relations, schedule: Schedule, slot: Array, elapsed: Array) -> Stretch:
    _, duration, first, last, numeric = _segment_at(schedule, slot)
    if schedule.ramps == Ramps():
        return _piece(relations, schedule.ramps, first, first, elapsed, numeric)
    share = jnp.where(elapsed <= duration, elapsed / duration, 1.0)
    return _piece(relations, schedule.ramps, first, first + (last - first) * share[None], elapsed, numeric)


def reach(relations: Relations, schedule: Schedule, time: Array) -> Position:
    """Locate each row's time, (rows,), in its history."""
    if schedule.constant:
        return Position(None, _part(relations, schedule, schedule.history, time))
    slot = _last_below(schedule.start, schedule.history, time)
    return Position(slot, _part(relations, schedule, slot, time - schedule.start.ravel()[slot]))


def log_exposure(coefficients: Array, segments: Stretch | None, way: Position) -> Array:
    """log of the integral of 1 / scale up to each row's time: (rows,)."""
    last = _log_piece(coefficients, way.piece)
    if segments is None or way.slot is None:
        return last
    return log_sum(log_exposure_at_knots(coefficients, segments).ravel()[way.slot], last)


def _log_time_within(relations: Relations, coefficients: Array, schedule: Schedule, slot: Array, due: Array) -> Array:
    """Log time from the start of a segment until it has added log exposure `due`."""
    ramps = schedule.ramps
    _, duration, first, last, numeric = _segment_at(schedule, slot)
    terms, offset = _covariates(relations, first)
    from_zero = _at_zero(relations, first)
    held = due + _combine(coefficients, terms, coefficients[0] + offset)
    log_time = jnp.where(from_zero, jnp.inf, held)
    closed = (first != last).any(axis=0) & ~numeric
    if ramps.closed:
        # Along a power ramp stress grows by `stretch`, and along either kind the rate by `growth`, per unit time.
        stretch = growth = jnp.zeros_like(due)
        index = 1
        for row, relation in enumerate(relations):
            slope = jnp.where(closed & ~from_zero, (last[row] - first[row]) / duration, 0.0)
            if isinstance(relation, Power):
                slope /= jnp.where(from_zero, 1.0, first[row])
                stretch += slope
            if relation._names():
                growth += coefficients[index] * slope
            index += len(relation._names())
        hold_time = jnp.exp(jnp.where(closed & ~from_zero, held, 0.0))
        ratio = log1p_ratio(jnp.maximum((growth + stretch) * hold_time, -1 + 1e-16))
        log_time += jnp.log(ratio) + log_exprel(stretch * hold_time * ratio)
    if ramps.from_zero:
        whole = _part(relations, schedule, slot, duration)
        marks = enumerate(whole.from_zero or ())
        power = 1 + sum(jnp.where(mark, coefficients[1 + index], 0.0) for index, mark in marks if mark is not None)
        rising = closed & from_zero & ~_at_zero(relations, last)
        share = jnp.where(rising, due - _log_piece(coefficients, whole), 0.0) / power
        log_time = jnp.where(rising, jnp.log(duration) + share, log_time)
    if ramps.quadrature:

        def excess(log_share: Array) -> Array:
            piece = _part(relations, schedule, slot, duration * jnp.exp(log_share))
            return jnp.where(numeric, _log_piece(coefficients, piece) - due, log_share + 1)

        share = increasing_root(excess, jnp.full_like(due, -1.0), -700.0, 0.0)
        log_time = jnp.where(numeric, jnp.log(duration) + share, log_time)
    return log_time


def log_time_at(relations: Relations, coefficients: Array, schedule: Schedule, wanted: Array) -> Array:
    """The log time at which each row reaches log exposure `wanted`, (rows,). Infinite if it never does."""
    segments = whole_segments(relations, schedule)
    if segments is None:
        return _log_time_within(relations, coefficients, schedule, schedule.history, wanted)
    knots = log_exposure_at_knots(coefficients, segments)
    slot = _last_below(jnp.where(schedule.start < NEVER, knots, jnp.inf), schedule.history, wanted)
    due = wanted + log_complement(knots.ravel()[slot] - wanted)
    within = _log_time_within(relations, coefficients, schedule, slot, due)
    return jnp.logaddexp(safe_log(schedule.start.ravel()[slot]), within)
