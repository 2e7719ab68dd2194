"""Log exposure under a stress schedule, and its inverse.

The work is in two halves. `path_to` depends on the data alone and runs once a fit.
`log_exposure` depends on the coefficients and runs at every step of a solver or sampler.
"""

from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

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
from jaxalt.stress.histories import (
    NEVER,
    Ramps,
    Schedule,
    Segment,
    last_below,
    segment_at,
    slot_of_cycle_end,
    split_at_cycles,
)
from jaxalt.stress.ramp_nodes import comes_near_pole, ramp_nodes
from jaxalt.stress.relations import LogLinear, Power, Relation, coefficient_names, terms_of

# Past this many cycles, the place within one is lost in rounding.
_MOST_CYCLES = 1e12
# A row that ages at the mean rate stands in the middle of its second cycle, where all is finite.
_LOG_STAND_IN_CYCLES = 0.4
# log1p is finite from here up.
_JUST_ABOVE_MINUS_ONE = -1 + 1e-16
# The log of the share of a ramp that has passed is sought from here, and no lower than where it would underflow.
_FIRST_LOG_SHARE = -1.0
_LEAST_LOG_SHARE = -700.0

Coefficients: TypeAlias = Float[Array, "coefficients"]
"""The intercept, and then one for each term."""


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

    def covariates(
        self, stress: Float[Array, "relations ..."]
    ) -> tuple[list[Float[Array, "..."]], Float[Array, "..."]]:
        """The terms and the offset, from a row of `stress` for each relation."""
        terms = [term for row, relation in enumerate(self.relations) for term in terms_of(relation, stress[row])]
        products = [terms[left] * terms[right] for left, right in self.products]
        offset = jnp.zeros(stress.shape[1:])
        for row, relation in enumerate(self.relations):
            offset = offset + relation.offset(stress[row])
        return terms + products, offset

    def at_zero(self, stress: Float[Array, "relations ..."]) -> Bool[Array, "..."]:
        """Where a stress under the power relation is zero, so that nothing ages."""
        zeros = (stress[row] <= 0 for row, relation in enumerate(self.relations) if isinstance(relation, Power))
        return sum(zeros, jnp.zeros(stress.shape[1:], bool))


class Stretch(NamedTuple):
    """Segments, whole or in part. Exposure is duration * rate at the end * a factor for the ramp.

    The fields after `offset` are None without their kind of ramp, and neutral on segments of other kinds.
    """

    log_duration: Float[Array, "..."]
    terms: list[Float[Array, "..."]]
    offset: Float[Array, "..."]
    term_change: list[Float[Array, "..."]] | None = None
    """For ramps in closed form: each term at the start, less that at the end."""
    log_stress_change: Float[Array, "..."] | None = None
    """Likewise, of the log of a stress under the power relation."""
    from_zero: list[Bool[Array, "..."] | None] | None = None
    """For each term of the power relation, which ramps start or end at zero stress."""
    node_term_change: list[Float[Array, "nodes ..."]] | None = None
    """For ramps by quadrature: each term at the nodes, less that at the end."""
    node_log_weight: Float[Array, "nodes ..."] | None = None


class Position(NamedTuple):
    """The way to each row's time: any whole `cycles`, each of which ends at the slot `cycle_end`; then the whole
    segments before `slot`; then `stretch`. In a mission, `cycles` is the time itself, and nothing follows."""

    slot: Int[Array, "rows"] | None
    stretch: Stretch
    cycles: Float[Array, "rows"] | None = None
    cycle_end: Int[Array, "rows"] | None = None

    @property
    def furthest(self) -> Int[Array, "rows"] | None:
        """The slot before which every segment has been passed."""
        if self.slot is None or self.cycles is None or self.cycle_end is None:
            return self.slot
        return jnp.where(self.cycles > 0, self.cycle_end, self.slot)


class StressPath(NamedTuple):
    """All that log exposure needs: every whole segment, and each row's position among them. `exposed` says which
    rows have aged at all."""

    segments: Stretch | None
    position: Position
    exposed: Bool[Array, "rows"]

    @property
    def held(self) -> bool:
        """Whether every row is at constant stress."""
        stretch = self.position.stretch
        has_ramps = (
            stretch.term_change is not None or stretch.from_zero is not None or stretch.node_term_change is not None
        )
        return self.segments is None and not has_ramps

    def centred(self, centres: Float[Array, "terms"]) -> "StressPath":
        """With `centres` taken off the terms, so that the intercept is log scale there."""

        def shifted(stretch: Stretch) -> Stretch:
            return stretch._replace(terms=[term - centres[index] for index, term in enumerate(stretch.terms)])

        position = self.position._replace(stretch=shifted(self.position.stretch))
        segments = None if self.segments is None else shifted(self.segments)
        return self._replace(segments=segments, position=position)


def _with_closed_ramps(
    predictor: Predictor, stretch: Stretch, first: Float[Array, "relations ..."], closed: Bool[Array, "..."]
) -> Stretch:
    first_terms, _ = predictor.covariates(first)
    changes = [jnp.where(closed, start - end, 0.0) for start, end in zip(first_terms, stretch.terms, strict=True)]
    of_powers = [
        changes[term] for term, row in enumerate(predictor.owners) if isinstance(predictor.relations[row], Power)
    ]
    log_ratio = -sum(of_powers, jnp.zeros_like(stretch.log_duration))
    log_duration = stretch.log_duration - log_exprel(log_ratio)
    return stretch._replace(log_duration=log_duration, term_change=changes, log_stress_change=log_ratio)


def _with_quadrature(
    predictor: Predictor,
    stretch: Stretch,
    first: Float[Array, "relations ..."],
    last: Float[Array, "relations ..."],
    graded: bool,
) -> Stretch:
    nodes, log_weights = ramp_nodes(graded)
    along_first_axis = (-1,) + (1,) * stretch.log_duration.ndim
    begin = first[:, None]
    node_stress = begin + (last[:, None] - begin) * nodes.reshape(along_first_axis)[None]
    node_terms, node_offset = predictor.covariates(node_stress)
    return stretch._replace(
        node_term_change=[node - end[None] for node, end in zip(node_terms, stretch.terms, strict=True)],
        node_log_weight=log_weights.reshape(along_first_axis) - (node_offset - stretch.offset[None]),
    )


class _Span(NamedTuple):
    """A segment, or its beginning. The exposure that it adds does not depend on when it starts."""

    first: Float[Array, "relations ..."]
    last: Float[Array, "relations ..."]
    duration: Float[Array, "..."]
    numeric: Bool[Array, "..."]


def _stretch(predictor: Predictor, ramps: Ramps, segment: _Span) -> Stretch:
    starts_at_zero = predictor.at_zero(segment.first)
    ends_at_zero = predictor.at_zero(segment.last)
    # A ramp down to zero is its own mirror image, which has a rate at its end.
    first = jnp.where(ends_at_zero[None], segment.last, segment.first)
    last = jnp.where(ends_at_zero[None], segment.first, segment.last)
    terms, offset = predictor.covariates(last)
    idle = predictor.at_zero((first + last) / 2)
    stretch = Stretch(log_duration=jnp.where(idle, LOG_ZERO, safe_log(segment.duration)), terms=terms, offset=offset)
    through_zero = (starts_at_zero | ends_at_zero) & ~idle
    if ramps.closed:
        stretch = _with_closed_ramps(predictor, stretch, first, closed=~segment.numeric & ~through_zero & ~idle)
    if ramps.from_zero:
        marks: list[Array | None] = []
        for row in predictor.owners:
            if isinstance(predictor.relations[row], Power):
                marks.append(through_zero & ~segment.numeric & (first[row] <= 0))
            else:
                marks.append(None)
        stretch = stretch._replace(from_zero=marks)
    if ramps.quadrature:
        # To the quadrature, the other segments are holds.
        numeric_first = jnp.where(segment.numeric[None], first, last)
        stretch = _with_quadrature(predictor, stretch, numeric_first, last, ramps.graded)
    return stretch


def combine(
    coefficients: Coefficients, terms: list[Float[Array, "..."]], start: Float[Array, "..."] | float = 0.0
) -> Float[Array, "..."]:
    """`start`, plus each term times its coefficient. The intercept is left out."""
    return jnp.asarray(sum((coefficients[1 + index] * term for index, term in enumerate(terms)), start))


def log_rate(coefficients: Coefficients, stretch: Stretch) -> Float[Array, "..."]:
    """-log scale at the end of each segment."""
    return -combine(coefficients, stretch.terms, coefficients[0] + stretch.offset)


def _log_stretch(coefficients: Coefficients, stretch: Stretch) -> Float[Array, "..."]:
    """The log of the exposure that each segment adds."""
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
    segments = _Span(
        first=schedule.first[..., :-1],
        last=schedule.last[..., :-1],
        duration=schedule.duration[..., :-1],
        numeric=schedule.numeric[..., :-1],
    )
    return _stretch(predictor, schedule.ramps, segments)


def log_exposure_at_knots(coefficients: Coefficients, segments: Stretch) -> Float[Array, "histories segments"]:
    """Log exposure at the start of every segment."""
    totals = log_running_sums(_log_stretch(coefficients, segments))
    return jnp.concatenate([jnp.full_like(totals[:, :1], LOG_ZERO), totals], axis=1)


def _part(predictor: Predictor, schedule: Schedule, slot: Int[Array, "rows"], elapsed: Float[Array, "rows"]) -> Stretch:
    """The beginning of each row's segment, until the time `elapsed` within it."""
    segment = segment_at(schedule, slot)
    stress = segment.first
    if schedule.ramps != Ramps():
        share = jnp.where(elapsed <= segment.duration, elapsed / segment.duration, 1.0)
        stress = segment.first + (segment.last - segment.first) * share[None]
    span = _Span(first=segment.first, last=stress, duration=elapsed, numeric=segment.numeric)
    return _stretch(predictor, schedule.ramps, span)


def position_at(predictor: Predictor, schedule: Schedule, time: Float[Array, "rows"]) -> Position:
    """Locate each row's time in its history."""
    if schedule.constant:
        return Position(slot=None, stretch=_part(predictor, schedule, schedule.history, time))
    cycles = None
    cycle_end = None
    if schedule.cycles is not None:
        period = schedule.cycles.period[schedule.history]
        whole, remainder = split_at_cycles(schedule, time)
        averaged = time / period > schedule.cycles.exact_for(schedule.history)
        cycles = jnp.where(averaged, time / period, whole)
        cycle_end = slot_of_cycle_end(schedule, period)
        time = jnp.where(averaged, 0.0, remainder)
    slot = last_below(schedule.start, schedule.history, time)
    stretch = _part(predictor, schedule, slot, time - schedule.start.ravel()[slot])
    return Position(slot=slot, stretch=stretch, cycles=cycles, cycle_end=cycle_end)


def path_to(predictor: Predictor, schedule: Schedule, time: Float[Array, "rows"]) -> StressPath:
    segments = whole_segments(predictor, schedule)
    position = position_at(predictor, schedule, time)
    exposed = position.stretch.log_duration > LOG_ZERO / 2
    if segments is not None and position.furthest is not None:
        width = schedule.start.shape[1]
        active = segments.log_duration > LOG_ZERO / 2
        first_active = jnp.where(active, np.arange(width - 1)[None], width).min(axis=1)
        exposed |= first_active[schedule.history] < position.furthest - schedule.history * width
    return StressPath(segments=segments, position=position, exposed=exposed)


def log_exposure(coefficients: Coefficients, path: StressPath) -> Float[Array, "rows"]:
    """log of the integral of 1 / scale up to each row's time."""
    position = path.position
    last = _log_stretch(coefficients, position.stretch)
    if path.segments is None or position.slot is None:
        return last
    knots = log_exposure_at_knots(coefficients, path.segments).ravel()
    total = log_sum(knots[position.slot], last)
    if position.cycles is None:
        return total
    return log_sum(safe_log(position.cycles) + knots[position.cycle_end], total)


def _log_ramp_factor(
    predictor: Predictor,
    coefficients: Coefficients,
    segment: Segment,
    log_hold_time: Float[Array, "rows"],
    closed: Bool[Array, "rows"],
) -> Float[Array, "rows"]:
    """The log of the time that a ramp takes, over the time that a hold at its first stress would."""
    from_zero = predictor.at_zero(segment.first)
    # Along a power ramp stress grows by `climb`, and along either kind the rate by `growth`, per unit time.
    climb = jnp.zeros_like(log_hold_time)
    growth = jnp.zeros_like(log_hold_time)
    index = 1
    for row, relation in enumerate(predictor.relations):
        slope = jnp.where(closed & ~from_zero, (segment.last[row] - segment.first[row]) / segment.duration, 0.0)
        if isinstance(relation, Power):
            slope /= jnp.where(from_zero, 1.0, segment.first[row])
            climb += slope
        if coefficient_names(relation):
            growth += coefficients[index] * slope
        index += len(coefficient_names(relation))
    hold_time = jnp.exp(jnp.where(closed & ~from_zero, log_hold_time, 0.0))
    ratio = log1p_ratio(jnp.maximum((growth + climb) * hold_time, _JUST_ABOVE_MINUS_ONE))
    return jnp.log(ratio) + log_exprel(climb * hold_time * ratio)


def _log_time_within(
    predictor: Predictor,
    coefficients: Coefficients,
    schedule: Schedule,
    slot: Int[Array, "rows"],
    due: Float[Array, "rows"],
) -> Float[Array, "rows"]:
    """Log time from the start of a segment until it has added log exposure `due`."""
    segment = segment_at(schedule, slot)
    terms, offset = predictor.covariates(segment.first)
    from_zero = predictor.at_zero(segment.first)
    log_hold_time = due + combine(coefficients, terms, coefficients[0] + offset)
    log_time = jnp.where(from_zero, jnp.inf, log_hold_time)
    closed = (segment.first != segment.last).any(axis=0) & ~segment.numeric
    if schedule.ramps.closed:
        log_time += _log_ramp_factor(predictor, coefficients, segment, log_hold_time, closed)
    if schedule.ramps.from_zero:
        # From zero stress, exposure is a power of time.
        whole = _part(predictor, schedule, slot, segment.duration)
        marks = enumerate(whole.from_zero or ())
        exponent = sum(jnp.where(mark, coefficients[1 + index], 0.0) for index, mark in marks if mark is not None)
        rising = closed & from_zero & ~predictor.at_zero(segment.last)
        log_share = jnp.where(rising, due - _log_stretch(coefficients, whole), 0.0) / (1 + exponent)
        log_time = jnp.where(rising, jnp.log(segment.duration) + log_share, log_time)
    if schedule.ramps.quadrature:

        def excess(trial: Float[Array, "rows"]) -> Float[Array, "rows"]:
            stretch = _part(predictor, schedule, slot, segment.duration * jnp.exp(trial))
            # Rows on other segments get a root at the first guess.
            return jnp.where(segment.numeric, _log_stretch(coefficients, stretch) - due, trial + abs(_FIRST_LOG_SHARE))

        log_share = increasing_root(excess, jnp.full_like(due, _FIRST_LOG_SHARE), _LEAST_LOG_SHARE, 0.0)
        log_time = jnp.where(segment.numeric, jnp.log(segment.duration) + log_share, log_time)
    return log_time


def _log_time_among_knots(
    predictor: Predictor,
    coefficients: Coefficients,
    schedule: Schedule,
    knots: Float[Array, "histories segments"],
    wanted: Float[Array, "rows"],
) -> Float[Array, "rows"]:
    """Within the first cycle, if there are cycles."""
    end = NEVER if schedule.cycles is None else schedule.cycles.period[:, None]
    slot = last_below(jnp.where(schedule.start < end, knots, jnp.inf), schedule.history, wanted)
    due = wanted + log_complement(knots.ravel()[slot] - wanted)
    within = _log_time_within(predictor, coefficients, schedule, slot, due)
    return jnp.logaddexp(safe_log(schedule.start.ravel()[slot]), within)


def log_time_at(
    predictor: Predictor, coefficients: Coefficients, schedule: Schedule, wanted: Float[Array, "rows"]
) -> Float[Array, "rows"]:
    """The log time at which each row reaches log exposure `wanted`. Infinite if it never does."""
    segments = whole_segments(predictor, schedule)
    if segments is None:
        return _log_time_within(predictor, coefficients, schedule, schedule.history, wanted)
    knots = log_exposure_at_knots(coefficients, segments)
    if schedule.cycles is None:
        return _log_time_among_knots(predictor, coefficients, schedule, knots, wanted)

    period = schedule.cycles.period[schedule.history]
    per_cycle = knots.ravel()[slot_of_cycle_end(schedule, period)]
    log_count = jnp.where(period < NEVER, wanted - per_cycle, LOG_ZERO)
    exact_count = jnp.minimum(schedule.cycles.exact_for(schedule.history), _MOST_CYCLES)
    averaged = log_count > jnp.log(exact_count)
    at_mean_rate = jnp.where(per_cycle > LOG_ZERO / 2, jnp.log(period) + log_count, jnp.inf)

    count = jnp.exp(jnp.where(averaged, _LOG_STAND_IN_CYCLES, log_count))
    whole = jnp.maximum(jnp.ceil(count) - 1, 0.0)
    left = jnp.where(whole > 0, per_cycle + safe_log(count - whole), wanted)
    within = _log_time_among_knots(predictor, coefficients, schedule, knots, left)
    return jnp.where(averaged, at_mean_rate, jnp.logaddexp(safe_log(whole * period), within))


def classify_ramps(
    predictor: Predictor,
    first: Float[np.ndarray, "relations histories segments"],
    last: Float[np.ndarray, "relations histories segments"],
) -> tuple[Bool[np.ndarray, "histories segments"], Ramps]:
    """Which segments need quadrature, and the kinds of ramp that there are."""
    relations = predictor.relations
    multiplied = sorted({predictor.owners[term] for pair in predictor.products for term in pair})
    is_power = np.array([isinstance(relation, Power) for relation in relations], bool)[:, None, None]
    is_linear = np.array([isinstance(relation, LogLinear) for relation in relations], bool)[:, None, None]

    idle = (is_power & (first == 0) & (last == 0)).any(axis=0)
    changes = (first != last) & ~idle
    # There is a closed form if only log-linear stresses change, or one power stress alone, and none is in a product.
    lone_power = (changes.sum(axis=0) == 1) & (changes & is_power).any(axis=0)
    nonlinear = (changes & ~is_linear).any(axis=0)
    numeric = (nonlinear & ~lone_power) | changes[multiplied].any(axis=0)
    closed = changes.any(axis=0) & ~numeric

    rises_from_zero = (is_power & (first == 0)).any(axis=0)
    falls_to_zero = (is_power & (last == 0)).any(axis=0)
    return numeric, Ramps(
        closed=bool((closed & ~rises_from_zero).any()),
        from_zero=bool((closed & (rises_from_zero | falls_to_zero)).any()),
        quadrature=bool(numeric.any()),
        graded=bool((numeric & changes & comes_near_pole(relations, first, last)).any()),
    )
