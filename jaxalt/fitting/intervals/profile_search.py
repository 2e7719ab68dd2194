"""Following one profile outwards from the estimate, by Newton steps on a penalised log-likelihood.

The terms are explained in `profile_state`, and `profile_rules` judges each step. This is traced code, so both sides
of a choice are worked out, and `select` keeps one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.engine.interpreter.marks import traced_once
from jaxalt.engine.lanes.driver import select
from jaxalt.engine.lanes.stages import Iteration
from jaxalt.engine.numerics.algebra import times
from jaxalt.engine.optimise import newton
from jaxalt.engine.optimise.newton import Box, Point, Step
from jaxalt.fitting.intervals.profile_rules import answer_from, narrowed_bracket, next_distance, read_step
from jaxalt.fitting.intervals.profile_state import TINY, ProfilePoint, Search, Task

# The penalty's curvature over the profile's own.
_STIFFNESS = 30.0
# The tangent is trusted for this many of the box's unit steps.
_LONGEST_MOVE = 2
# After so many rounds the penalty is narrowed to the bracket; and after more, to a few times the move.
_ROUNDS_BEFORE_BRACKET_WIDTH = 4
_ROUNDS_BEFORE_MOVE_WIDTH = 8
_WIDTH_IN_MOVES = 4
# A new climb must start no lower than the last one's point, but for this allowance for rounding.
_HEIGHT_SLACK = 1e-6

# The first round trusts the normal approximation for this many standard errors.
_FIRST_STD_ERRORS = 4
# Below this variance, for a gradient of unit length, the quantity rests on parameters that are held. The search then
# sets out as if those had the precision that follows.
_LEAST_VARIANCE = 1e-20
_ASSUMED_PRECISION = 100

# An answer is challenged only after this drop in log-likelihood, since near the maximum there is one ridge.
_DROP_WORTH_A_CHALLENGE = 0.5
# A challenge starts at most this far from the straight way, in each coordinate.
_WIDEST_MIRROR = 2
# It wins if it climbs higher by this margin, and loses once it has less than this gain left.
_WINNING_MARGIN = 0.01
_EXHAUSTED_GAIN = 0.05
_MOST_CHALLENGE_STEPS = 25

# Caps, so that a search ends on any surface.
_MOST_ROUNDS = 80
_MOST_EVALUATIONS = 1500


class _Outset(NamedTuple):
    """What the normal approximation at the start says of the way ahead."""

    sign: Float[Array, ""]
    """1 if the quantity is to rise, and -1 if it is to fall."""
    heading: Float[Array, "parameters"]
    """The gradient of the distance."""
    squared_length: Float[Array, ""]
    """Of the heading."""
    std_error: Float[Array, ""]
    tangent: Float[Array, "parameters"]
    """d position / d distance along the profile."""

    @property
    def straight(self) -> Float[Array, "parameters"]:
        """d position / d distance along the shortest way."""
        return self.heading / self.squared_length


@traced_once
def _outset_of(task: Task) -> _Outset:
    sign = jnp.where(task.offset < 0, -1.0, 1.0)
    heading = sign * task.gradient
    squared_length = (heading**2).sum()
    covariances = times(jnp.asarray(task.covariance), heading)
    variance = (covariances * heading).sum()
    varies = variance > _LEAST_VARIANCE * squared_length
    return _Outset(
        sign=sign,
        heading=heading,
        squared_length=squared_length,
        std_error=jnp.sqrt(jnp.where(varies, variance, squared_length / _ASSUMED_PRECISION)),
        tangent=jnp.where(varies, covariances / variance, heading / squared_length),
    )


def _penalty_width(search: Search, start: ProfilePoint, move: Float[Array, ""]) -> Float[Array, ""]:
    """The distance over which the root grows by one, or less where a search is slow to close in."""
    width = jnp.minimum(1 / jnp.maximum(start.rate, TINY), jnp.maximum(start.distance, jnp.abs(move)))

    is_slow = search.rounds > _ROUNDS_BEFORE_BRACKET_WIDTH
    width = jnp.where(is_slow, jnp.minimum(width, search.outer - search.inner), width)

    # Near a kink, a soft penalty lets the climb slide back onto the other ridge.
    is_very_slow = (search.rounds > _ROUNDS_BEFORE_MOVE_WIDTH) & (move != 0)
    width = jnp.where(is_very_slow, jnp.minimum(width, _WIDTH_IN_MOVES * jnp.abs(move)), width)
    return jnp.where(search.rounds > 0, width, 1 / start.rate)


def _next_round(
    search: Search, box: Box, start: ProfilePoint, tangent: Float[Array, "parameters"], wanted: Float[Array, ""]
) -> Search:
    """Set a penalty and begin a climb, to get from `start` towards the distance `wanted`."""
    steps_per_distance = jnp.max(jnp.abs(tangent) / box.scale(start.position))
    reach = _LONGEST_MOVE / jnp.maximum(steps_per_distance, TINY)
    move = jnp.clip(wanted - start.distance, -reach, reach)

    # The centre lies past the point that is aimed at, by as much as makes its pull balance the profile's slope.
    stiffness = _STIFFNESS / _penalty_width(search, start, move) ** 2
    expected_slope = (start.root + start.rate * move) * start.rate
    centre = start.distance + move + expected_slope / stiffness

    new_penalty = stiffness / 2 * (search.distance - centre) ** 2
    climb = newton.begin(
        trial=box.clip(start.position + move * tangent),
        retreat=search.climb.point.position,
        least=search.log_likelihood - new_penalty - _HEIGHT_SLACK,
    )
    return search._replace(climb=climb, centre=centre, stiffness=stiffness, rounds=search.rounds + 1)


@traced_once
def _first_round(box: Box, task: Task, outset: _Outset) -> Search:
    zero = jnp.zeros(())
    # A goal of zero is met already. A constant quantity goes no distance, and any other distance is out of reach.
    is_trivial = (task.offset == 0) | (outset.squared_length == 0)
    trivial_answer = jnp.where(task.by_root | (task.offset == 0), 0.0, jnp.inf)
    is_hopeless = ~jnp.isfinite(task.offset + task.value + outset.squared_length)
    distance = jnp.where(task.displaced, jnp.abs(task.offset), 0.0)
    least_height = jnp.where(task.displaced, -jnp.inf, task.height)
    search = Search(
        done=is_hopeless | is_trivial,
        climb=newton.begin(trial=box.origin, retreat=box.origin, least=least_height),
        centre=distance,
        stiffness=zero,
        distance=distance,
        heading=outset.heading,
        inner=zero,
        outer=zero + jnp.inf,
        answer=jnp.where(is_trivial, trivial_answer, jnp.nan),
        to_beat=zero + jnp.nan,
        rounds=jnp.int32(0),
        evaluations=jnp.int32(0),
        answer_position=box.origin,
    )

    wald_distance = jnp.abs(task.offset) * jnp.where(task.by_root, outset.std_error, 1.0)
    wanted = jnp.minimum(wald_distance, distance + _FIRST_STD_ERRORS * outset.std_error)
    start = ProfilePoint(position=box.origin, distance=distance, root=zero, rate=1 / outset.std_error)
    return _next_round(search, box, start, outset.tangent, wanted)


def _newton_step(
    search: Search, likelihood: Point, quantity: Point, box: Box, task: Task, sign: Float[Array, ""]
) -> tuple[Search, Step]:
    """Take in the log-likelihood and the quantity at the climb's trial position."""
    distance = sign * (quantity.value - task.value)
    heading = sign * quantity.gradient
    excess = distance - search.centre
    penalty_curvature = heading[:, None] * heading[None] - excess * sign * quantity.curvature
    penalised = Point(
        position=likelihood.position,
        value=likelihood.value - search.stiffness / 2 * excess**2,
        gradient=likelihood.gradient - search.stiffness * excess * heading,
        curvature=likelihood.curvature + search.stiffness * penalty_curvature,
    )
    none_pinned = jnp.zeros(len(heading), bool)
    climb, step = newton.advance(search.climb, penalised, box, none_pinned)
    search = search._replace(
        climb=climb,
        distance=select(step.accepted, distance, search.distance),
        heading=select(step.accepted, heading, search.heading),
        evaluations=search.evaluations + 1,
    )
    return search, step


@traced_once
def _follow(search: Search, step: Step, box: Box, task: Task, std_error: Float[Array, ""]) -> Search:
    """Once the climb pins down a point of the profile, answer from it or aim at the next."""
    reading = read_step(search, step, box, task, std_error)
    bracket = narrowed_bracket(search, reading)
    wanted = next_distance(search, reading, bracket, task, std_error)
    answer = answer_from(search, step, reading, bracket, box, task, std_error)
    informed = search._replace(
        inner=bracket.inner,
        outer=bracket.outer,
        answer=answer,
        done=~jnp.isnan(answer) | search.climb.fresh | (search.rounds >= _MOST_ROUNDS),
        answer_position=reading.point.position,
    )
    return select(reading.trusted, _next_round(informed, box, reading.point, reading.tangent, wanted), search)


def _begin_challenge(search: Search, box: Box, straight: Float[Array, "parameters"]) -> Search:
    """The ridge that was followed may have a higher twin. So climb once more, from the other side of the `straight`
    way to this distance."""
    best = search.climb.point
    middle = box.clip(box.origin + search.distance * straight)
    aside = best.position - middle
    shrinkage = jnp.maximum(1.0, jnp.abs(aside).max() / _WIDEST_MIRROR)
    mirrored = box.clip(middle - aside / shrinkage)
    climb = newton.begin(trial=mirrored, retreat=middle)
    return search._replace(done=jnp.array(False), climb=climb, to_beat=best.value)


def _judge_challenge(search: Search, step: Step) -> Search:
    """On a higher ridge, drop the answer and go on from there. At a top that is no higher, the answer stands."""
    beaten = step.accepted & (search.climb.point.value > search.to_beat + _WINNING_MARGIN)
    zero = jnp.zeros(())
    resumed = search._replace(answer=zero + jnp.nan, to_beat=zero + jnp.nan, outer=zero + jnp.inf)

    nearly_at_top = step.accepted & step.definite & (step.gain < _EXHAUSTED_GAIN)
    upheld = (step.outcome != newton.RUNNING) | nearly_at_top
    unbeaten = search._replace(done=upheld | (search.climb.steps > _MOST_CHALLENGE_STEPS))
    return select(beaten, resumed, unbeaten)


def _deserves_challenge(search: Search, followed: Search, task: Task) -> Bool[Array, ""]:
    has_answer = followed.done & jnp.isfinite(followed.answer)
    has_dropped = task.height - search.climb.point.value > _DROP_WORTH_A_CHALLENGE
    return has_answer & ~task.displaced & has_dropped


@traced_once
def _with_challenges(search: Search, followed: Search, step: Step, box: Box, task: Task, outset: _Outset) -> Search:
    """The next state where there may be several ridges. `followed` is what it would be with one."""
    under_challenge = ~jnp.isnan(search.to_beat)
    judged = _judge_challenge(search, step)
    answered = search._replace(answer=followed.answer, answer_position=followed.answer_position)
    challenged = _begin_challenge(answered, box, outset.straight)
    onward = select(_deserves_challenge(search, followed, task), challenged, followed)
    return select(under_challenge, judged, onward)


def profile_search(
    log_likelihood: Callable[[Array], Point], quantity: Callable[[Array], Point], box: Box, task: Task, one_ridge: bool
) -> Iteration:
    """The search for one task, whose covariance and gradient are in the solver's coordinates.

    It finishes with the signed answer, and the position that gave it.
    """
    outset = _outset_of(task)

    def advance(search: Search) -> Search:
        trial = search.climb.trial
        search, step = _newton_step(search, log_likelihood(trial), quantity(trial), box, task, outset.sign)
        onward = _follow(search, step, box, task, outset.std_error)
        if not one_ridge:
            onward = _with_challenges(search, onward, step, box, task, outset)
        return onward._replace(done=onward.done | (onward.evaluations >= _MOST_EVALUATIONS))

    def finish(search: Search) -> tuple[Float[Array, ""], Float[Array, "parameters"]]:
        return outset.sign * search.answer, search.answer_position

    return Iteration(state=_first_round(box, task, outset), advance=advance, finish=finish)
