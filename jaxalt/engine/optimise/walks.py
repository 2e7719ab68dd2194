"""Walks outwards along the profile of one coordinate, to look for a higher peak than the best that is known.

A walk pins its coordinate, lets Newton's method maximise over the others, and then moves the pin on by a stride.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.engine.numerics.algebra import diagonal, times
from jaxalt.engine.optimise import newton
from jaxalt.engine.optimise.newton import Box, Climb, Step

# A coefficient with a smaller variance is well determined, and is not walked.
_DOUBTFUL_VARIANCE = 0.1

# A walk ends once its profile is this far below the best and still falling,
_DEEP = 4.0
# or once the gap is this many times what its slope and bend could still make up,
_LEVELLED = 5.0
# or once they could make up next to nothing.
_LEAST_POTENTIAL = 1e-6
# It is given up after this many evaluations.
_MOST_STEPS = 150

# The profile's height is known well enough once the gain still predicted is this share of the gap to the best.
_KNOWN_SHARE = 0.15
# Far down a steep side, it will do that even twice the predicted gain would leave the profile this deep.
_SURELY_DEEP = 1.25 * _DEEP

# A quadratic profile falls by half of this in the first stride, so that one stride usually ends the walk.
_FIRST_STRIDE_DEVIANCE = 3 * _DEEP
# A stride that loses more height than this is taken back by halves.
_LARGEST_DROP = 5 * _DEEP
_STRIDE_GROWTH = 2
_LONGEST_STRIDE = 1.0
# Where `Box.scale` is larger than this, the longest stride grows with it.
_FAR_SCALE = 3
# A stride towards a peak is cut by at most this factor.
_MOST_SHORTENING = 4

# With the intercept held, a deep valley may part two peaks, so a slope is swept at least this far from zero,
_SWEEP_REACH = 3.0
# in strides of this length,
_SWEEP_STRIDE = 0.25
# or of its distance from zero over this, if that is longer.
_SWEEP_DIVISIONS = 6


class Roles(NamedTuple):
    """Which coordinates are shapes, and which is the intercept. The others are slopes."""

    shapes: Bool[np.ndarray, "coordinates"]
    intercept: int


class Walks(NamedTuple):
    """The walks from one point. Walk 2i goes up coordinate i, and walk 2i + 1 goes down it.

    Attributes:
        anchor: Where every walk starts.
        anchor_value: The objective there.
        tangents: Row i is how the conditional maximum moves with coordinate i, at the anchor.
        strides: The length of each walk's first stride. 0 means no such walk.
        current: The walk that is under way, or -1 before the first.
        stride: Its latest stride, with the sign of its heading.
    """

    anchor: Float[Array, "coordinates"]
    anchor_value: Float[Array, ""]
    tangents: Float[Array, "coordinates coordinates"]
    strides: Float[Array, "walks"]
    current: Int[Array, ""]
    stride: Float[Array, ""]


class Departure(NamedTuple):
    """The start of the next walk, if there is any left."""

    any_left: Bool[Array, ""]
    climb: Climb
    pinned: Bool[Array, "coordinates"]
    walks: Walks


class Stride(NamedTuple):
    """A walk after its next stride. That is `due` once the profile is known well enough where the walk stands."""

    due: Bool[Array, ""]
    climb: Climb
    walks: Walks
    walk_is_over: Bool[Array, ""]


class _Profile(NamedTuple):
    """The profile where a walk stands.

    Attributes:
        gap: How far it is below the best height.
        slope: Its derivative along the walk's heading.
        bend: Its second derivative.
        scale: The size of a unit step in the walked coordinate.
    """

    gap: Float[Array, ""]
    slope: Float[Array, ""]
    bend: Float[Array, ""]
    scale: Float[Array, ""]


def one_hot(index: Int[Array, ""], size: int) -> Bool[Array, "size"]:
    return jnp.arange(size) == index


def marked_row(matrix: Float[Array, "rows columns"], mark: Bool[Array, "rows"]) -> Float[Array, "columns"]:
    return jnp.where(mark[:, None], matrix, 0.0).sum(axis=0)


def _tangent(climb: Climb, step: Step, pinned: Bool[Array, "coordinates"]) -> Float[Array, "coordinates"]:
    """How the conditional maximum moves as the pinned coordinate does."""
    cross_curvature = jnp.where(step.held, 0.0, marked_row(climb.point.curvature, pinned))
    return pinned - times(step.inverse, cross_curvature)


def walks_from_peak(
    position: Float[Array, "coordinates"],
    value: Float[Array, ""],
    covariance: Float[Array, "coordinates coordinates"],
    held: Bool[Array, "coordinates"],
    box: Box,
    roles: Roles,
) -> Walks:
    """Both ways along every coordinate in which there might be another peak."""
    variance = diagonal(covariance)
    movable = box.lower < box.upper
    # With the shapes pinned the rest is close to concave, so the coefficients are walked only where no shape can move.
    suspect = jnp.where((movable & roles.shapes).any(), roles.shapes, variance > _DOUBTFUL_VARIANCE)
    # A held intercept is the exception: a slope of either sign may then make up for it.
    intercept_held = held[roles.intercept]
    doubtful = movable & (intercept_held | suspect)

    lengths = jnp.minimum(jnp.sqrt(_FIRST_STRIDE_DEVIANCE * variance), _LONGEST_STRIDE)
    lengths = jnp.where(doubtful, lengths, 0.0)
    lengths = jnp.where(intercept_held & ~roles.shapes, jnp.minimum(lengths, _SWEEP_STRIDE), lengths)
    open_up_and_down = jnp.stack([position < box.upper, position > box.lower], axis=1)
    return Walks(
        anchor=position,
        anchor_value=value,
        tangents=covariance / variance[:, None],
        strides=(lengths[:, None] * open_up_and_down).ravel(),
        current=jnp.int32(-1),
        stride=jnp.zeros(()),
    )


def walks_from_probe(
    climb: Climb, step: Step, pinned: Bool[Array, "coordinates"], drift: Float[Array, "coordinates"]
) -> Walks:
    """One walk, against the `drift` of a diverging estimate: a peak on the other side of the start may be higher
    than the limit."""
    drifts_up = jnp.where(pinned, drift, 0.0).sum() > 0
    usable = (step.outcome == newton.CONVERGED) & (pinned.sum() == 1)
    wanted = pinned[:, None] * jnp.stack([~drifts_up, drifts_up])[None] * usable
    return Walks(
        anchor=climb.point.position,
        anchor_value=climb.point.value,
        tangents=pinned[:, None] * _tangent(climb, step, pinned)[None],
        strides=(wanted * _LONGEST_STRIDE / 2).ravel(),
        current=jnp.int32(-1),
        stride=jnp.zeros(()),
    )


def next_walk(walks: Walks, box: Box) -> Departure:
    size = len(walks.anchor)
    waiting = (walks.strides > 0) & (jnp.arange(2 * size) > walks.current)
    current = jnp.argmax(waiting).astype(jnp.int32)
    pinned = one_hot(current // 2, size)
    length = jnp.where(one_hot(current, 2 * size), walks.strides, 0.0).sum()
    heading = 1 - 2 * (current % 2)
    stride = length * heading
    trial = box.clip(walks.anchor + stride * marked_row(walks.tangents, pinned))
    return Departure(
        any_left=waiting.any(),
        climb=newton.begin(trial, walks.anchor, walks.anchor_value - _LARGEST_DROP),
        pinned=pinned,
        walks=walks._replace(current=current, stride=stride),
    )


def _is_known(step: Step, gap: Float[Array, ""]) -> Bool[Array, ""]:
    """Whether an ascent that is still running has told enough of the profile's height."""
    little_to_gain = step.gain < _KNOWN_SHARE * gap
    surely_deep = gap - step.gain > _SURELY_DEEP
    return step.accepted & step.definite & (little_to_gain | surely_deep)


def _cannot_recover(profile: _Profile) -> Bool[Array, ""]:
    """Whether the profile shows no sign of rising to the best height further on."""
    potential = jnp.abs(profile.slope) * profile.scale + jnp.abs(profile.bend) * profile.scale**2
    deep_and_falling = (profile.gap > _DEEP) & (profile.slope < 0)
    levelling_off = (profile.gap > _LEVELLED * potential) & (profile.bend * profile.slope <= 0)
    return deep_and_falling | levelling_off | (potential < _LEAST_POTENTIAL)


def _stride_length(
    last_stride: Float[Array, ""], profile: _Profile, sweeping: Bool[Array, ""], distance_from_zero: Float[Array, ""]
) -> Float[Array, ""]:
    longest = _LONGEST_STRIDE * jnp.maximum(1.0, profile.scale / _FAR_SCALE)
    length = jnp.minimum(_STRIDE_GROWTH * jnp.abs(last_stride), longest)
    # Do not stride over a second peak.
    length = jnp.where(sweeping, jnp.maximum(_SWEEP_STRIDE, distance_from_zero / _SWEEP_DIVISIONS), length)
    peak_ahead = (profile.slope > 0) & (profile.bend < 0)
    distance_to_peak = -profile.slope / profile.bend
    return jnp.where(peak_ahead, jnp.clip(distance_to_peak, length / _MOST_SHORTENING, length), length)


def next_stride(
    walks: Walks,
    climb: Climb,
    step: Step,
    pinned: Bool[Array, "coordinates"],
    *,
    best_value: Float[Array, ""],
    held_at_best: Bool[Array, "coordinates"],
    box: Box,
    roles: Roles,
) -> Stride:
    point = climb.point
    heading = jnp.sign(walks.stride)
    ended = step.outcome != newton.RUNNING
    height = point.value + jnp.where(ended, 0.0, step.gain)
    tangent = _tangent(climb, step, pinned)
    profile = _Profile(
        gap=best_value - height,
        slope=heading * (point.gradient * tangent).sum(),
        bend=-(tangent * times(point.curvature, tangent)).sum(),
        scale=jnp.where(pinned, box.scale(point.position), 0.0).sum(),
    )
    due = ended | _is_known(step, profile.gap)

    slope_within_reach = (pinned & ~roles.shapes & (heading * point.position < _SWEEP_REACH)).any()
    sweeping = held_at_best[roles.intercept] & slope_within_reach
    on_bound_ahead = jnp.where(heading > 0, point.position >= box.upper, point.position <= box.lower)
    blocked = (pinned & on_bound_ahead).any()
    past_horizon = (jnp.abs(point.position - box.origin) > box.horizon).any()
    far_enough = (_cannot_recover(profile) & ~sweeping) | blocked | past_horizon
    lost = (step.outcome > newton.FLAT) | (climb.steps > _MOST_STEPS)

    distance_from_zero = jnp.abs(point.position * pinned).sum()
    stride = heading * _stride_length(walks.stride, profile, sweeping, distance_from_zero)
    conditional_maximum = point.position + jnp.where(ended, 0.0, step.direction)
    trial = box.clip(conditional_maximum + stride * tangent)
    onward = newton.begin(trial, point.position, point.value - _LARGEST_DROP)
    return Stride(
        due=due,
        climb=onward._replace(steps=climb.steps),
        walks=walks._replace(stride=stride),
        walk_is_over=lost | (due & far_enough),
    )
