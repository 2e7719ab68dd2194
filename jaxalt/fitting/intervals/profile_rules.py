"""What a Newton step says of the profile: where it is, whether that gives the answer, and where to look next.

The terms are explained in `profile_state`. This is traced code, so each rule is a `where`.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.engine.numerics.algebra import times
from jaxalt.engine.optimise import newton
from jaxalt.engine.optimise.newton import Box, Step
from jaxalt.fitting.intervals.profile_state import TINY, ProfilePoint, Search, Task

# Below this root the ground counts as level, since pull / root is close to 0 / 0.
_LEVEL_ROOT = 1e-3
# A quantity that yields less than this share of a move in the penalty's centre cannot be moved.
_LEAST_YIELD = 1e-8

# A climb may stop when the gain that is left is this share of the squared miss: far from the goal, a rough point will
# do. The gain that is allowed is kept between the other two.
_GAIN_PER_SQUARED_MISS = 0.05
_FINEST_GAIN = 1e-5
_ROUGHEST_GAIN = 0.05

# A miss so large that even a rough point is surely on that side of the goal.
_CLEAR_MISS = 0.1
# A miss so small that a straight line covers the rest.
_CLOSE_MISS = 2e-3

# From one round to the next, the distance grows by at most this factor and a standard error, or shrinks by the other.
_MOST_GROWTH = 3
_MOST_SHRINKAGE = 4
# One round in this many may look past the outer end of the bracket.
_LOOK_PAST_EVERY = 4

# The profile has levelled off if doubling the distance would add less to the root than this share of the miss; or,
# when the root itself is the answer, less than this amount. That is believed only so many standard errors out.
_LEVEL_SHARE_OF_MISS = 1e-4
_LEVEL_RISE = 1e-7
_LEVEL_STD_ERRORS = 3
# A distance of this many times (1 + the standard error) is as good as infinite.
_FARTHEST = 1e9
# A profile that was still short of the goal after so many standard errors, and then meets the horizon, has no end.
_LONG_WAY_STD_ERRORS = 100
# Bisection alone would have closed any bracket in so many rounds.
_MANY_ROUNDS = 40
# A bracket of this relative width that holds no answer lies across a jump in the profile.
_JUMP_WIDTH = 1e-6


class Reading(NamedTuple):
    """The point of the profile that a climb is heading for, as its last Newton step foretells it."""

    point: ProfilePoint
    tangent: Float[Array, "parameters"]
    """d position / d distance."""
    miss: Float[Array, ""]
    """How far the point falls short of the goal, on the scale of the root."""
    blocked: Bool[Array, ""]
    """A bound, or the quantity's own range, lets it go no further."""
    climb_ended: Bool[Array, ""]
    trusted: Bool[Array, ""]
    """The point is known well enough to act on."""

    @property
    def short(self) -> Bool[Array, ""]:
        return self.miss > 0


class Bracket(NamedTuple):
    """Distances on either side of the goal."""

    inner: Float[Array, ""]
    outer: Float[Array, ""]


def read_step(search: Search, step: Step, box: Box, task: Task, std_error: Float[Array, ""]) -> Reading:
    climb_ended = step.outcome != newton.RUNNING
    correction = jnp.where(climb_ended, 0.0, step.direction)
    gain = jnp.where(climb_ended, 0.0, step.gain)
    position = search.climb.point.position + correction
    distance = search.distance + (search.heading * correction).sum()

    pull = search.stiffness * (search.centre - distance)
    penalty = pull**2 / (2 * search.stiffness)
    drop = task.height - search.climb.point.value - gain - penalty
    root = jnp.sqrt(2 * jnp.maximum(drop, 0.0))
    # On level ground, as where there is no maximum, the strides grow with the distance.
    level_rate = 1 / (std_error + jnp.abs(distance))
    rate = jnp.where(root > _LEVEL_ROOT, pull / root, level_rate)

    # How the position, and with it the distance, would respond to one more unit of pull.
    position_response = times(step.inverse, jnp.where(step.held, 0.0, search.heading))
    distance_response = (position_response * search.heading).sum()
    blocked = distance_response * search.stiffness < _LEAST_YIELD
    straight_on = search.heading / (search.heading**2).sum()
    tangent = jnp.where(blocked, straight_on, position_response / distance_response)

    goal = jnp.abs(task.offset)
    miss_in_distance = (goal - distance) * jnp.maximum(rate, 1 / (goal + std_error))
    miss = jnp.where(task.by_root, goal - root, miss_in_distance)

    step_is_sound = step.accepted & step.definite & (position == box.clip(position)).all()
    allowed_gain = jnp.clip(_GAIN_PER_SQUARED_MISS * miss**2, _FINEST_GAIN, _ROUGHEST_GAIN)
    return Reading(
        point=ProfilePoint(position=position, distance=distance, root=root, rate=rate),
        tangent=tangent,
        miss=miss,
        blocked=blocked,
        climb_ended=climb_ended,
        trusted=climb_ended | (step_is_sound & (gain < allowed_gain)),
    )


def narrowed_bracket(search: Search, reading: Reading) -> Bracket:
    distance = reading.point.distance
    short = reading.short

    inner = jnp.where(short & reading.climb_ended, jnp.maximum(search.inner, distance), search.inner)
    inner = jnp.where(short & (reading.miss > _CLEAR_MISS), jnp.maximum(inner, distance), inner)

    surely_past = ~short & (reading.climb_ended | (reading.miss < -_CLEAR_MISS))
    outer = jnp.where(surely_past, jnp.minimum(search.outer, distance), search.outer)
    # A point beyond the outer end that falls short shows that the end was taken on a lower ridge.
    outer = jnp.where(short & (distance > outer), jnp.inf, outer)
    return Bracket(inner=inner, outer=outer)


def next_distance(
    search: Search, reading: Reading, bracket: Bracket, task: Task, std_error: Float[Array, ""]
) -> Float[Array, ""]:
    """Newton's method on the root, with bisection where that would leave the bracket."""
    distance = reading.point.distance
    by_newton = distance + reading.miss / jnp.maximum(reading.point.rate, TINY)
    wanted = jnp.where(task.by_root, by_newton, jnp.abs(task.offset))
    wanted = jnp.minimum(wanted, _MOST_GROWTH * jnp.maximum(distance, 0.0) + std_error)

    beyond_outer = wanted >= bracket.outer
    bisect = (bracket.outer < jnp.inf) & ((wanted <= bracket.inner) | beyond_outer | reading.blocked)
    midpoint = (bracket.inner + bracket.outer) / 2

    # The outer end may have been taken on a lower ridge. So now and then look past it, by at most the bracket's width.
    look_is_due = search.rounds % _LOOK_PAST_EVERY == _LOOK_PAST_EVERY - 1
    look_past = reading.short & look_is_due & beyond_outer & ~reading.blocked
    past_outer = jnp.minimum(wanted, 2 * bracket.outer - bracket.inner)

    safeguarded = jnp.where(look_past, past_outer, midpoint)
    return jnp.where(bisect & task.by_root, safeguarded, jnp.maximum(wanted, distance / _MOST_SHRINKAGE))


def _has_levelled_off(reading: Reading, task: Task, std_error: Float[Array, ""]) -> Bool[Array, ""]:
    point = reading.point
    negligible_rise = jnp.where(task.by_root, _LEVEL_SHARE_OF_MISS * reading.miss, _LEVEL_RISE)
    is_level = jnp.abs(point.rate) * point.distance < negligible_rise
    return is_level & (point.distance > _LEVEL_STD_ERRORS * std_error)


def _is_past_horizon(point: ProfilePoint, box: Box, std_error: Float[Array, ""]) -> Bool[Array, ""]:
    a_parameter_diverges = (jnp.abs(point.position - box.origin) > box.horizon).any()
    return a_parameter_diverges | (point.distance > _FARTHEST * (1 + std_error))


def answer_from(
    search: Search, step: Step, reading: Reading, bracket: Bracket, box: Box, task: Task, std_error: Float[Array, ""]
) -> Float[Array, ""]:
    """The distance at the goal's root, or the root at the goal's distance; NaN if this point does not settle it.

    Each rule overrides those above it.
    """
    point = reading.point
    goal = jnp.abs(task.offset)
    past_horizon = _is_past_horizon(point, box, std_error)

    def answer_is(*, distance: Array | float, root: Array | float) -> Float[Array, ""]:
        return jnp.where(task.by_root, distance, root)

    at_a_jump = task.by_root & (bracket.outer - bracket.inner < _JUMP_WIDTH * bracket.inner)
    answer = jnp.where(at_a_jump, bracket.outer, jnp.nan)

    arrived = (jnp.abs(reading.miss) < _CLOSE_MISS) & ~reading.blocked
    on_tangent = answer_is(
        distance=point.distance + reading.miss / point.rate,
        root=point.root + point.rate * (goal - point.distance),
    )
    answer = jnp.where(arrived, on_tangent, answer)

    never_passed = reading.short & (bracket.outer == jnp.inf)
    endless = never_passed & (_has_levelled_off(reading, task, std_error) | past_horizon)
    answer = jnp.where(endless & ~arrived, answer_is(distance=jnp.inf, root=point.root), answer)

    # A climb that starts past the horizon ends at once, so its height says nothing.
    came_a_long_way = search.inner > _LONG_WAY_STD_ERRORS * std_error
    answer = jnp.where(task.by_root & past_horizon & came_a_long_way, jnp.inf, answer)

    stopped_short = reading.blocked & reading.short & ~past_horizon
    answer = jnp.where(stopped_short, answer_is(distance=point.distance, root=jnp.inf), answer)

    # Where the likelihood loses its digits before the profile has dropped, no limit has been shown.
    still_high = 2 * (task.height - search.log_likelihood) < goal**2
    lost_digits = reading.climb_ended & step.unreliable & still_high
    answer = jnp.where(lost_digits, answer_is(distance=jnp.inf, root=jnp.nan), answer)

    # So far out, rounding can keep a search from settling on a profile that levels off just short of the goal.
    wanders = (search.rounds > _MANY_ROUNDS) & (search.distance > _LONG_WAY_STD_ERRORS * std_error)
    answer = jnp.where(task.by_root & wanders & still_high & jnp.isnan(answer), jnp.inf, answer)

    # A climb that is still fresh has accepted no point at all.
    return jnp.where(search.climb.fresh, jnp.nan, answer)
