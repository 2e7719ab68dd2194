"""The search for the global maximum, and the verdict on it. It knows the objective only by evaluating it.

1. CLIMB from the start.
2. If the climb ends on flat ground or diverges, PROBE: pin the loosest coordinate at its start and climb again.
   The same height means a ridge of maxima. A lower one means that the height is only approached at infinity.
3. Unless the objective is known to have one peak, WALK outwards along the profile of each doubtful coordinate,
   until it has dropped far or levelled off. Wherever it passes the best height, climb anew.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jaxalt.engine.interpreter.marks import traced_once
from jaxalt.engine.lanes.driver import select
from jaxalt.engine.lanes.stages import Iteration
from jaxalt.engine.numerics.algebra import diagonal
from jaxalt.engine.optimise import newton
from jaxalt.engine.optimise.newton import Box, Climb, Step
from jaxalt.engine.optimise.walks import (
    Roles,
    Walks,
    marked_row,
    next_stride,
    next_walk,
    one_hot,
    walks_from_peak,
    walks_from_probe,
)

STATUSES = ("converged", "at_bound", "no_finite_mle", "not_identified", "not_converged", "local_maximum")
# Stored studies hold these numbers.
CONVERGED = 0
AT_BOUND = 1
NO_FINITE_MLE = 2
NOT_IDENTIFIED = 3
NOT_CONVERGED = 4
LOCAL_MAXIMUM = 5

# The stages of a search.
_CLIMB = 0
_PROBE = 1
_WALK = 2

# Two heights are the same if they differ by no more than the solver's precision and rounding.
_ABSOLUTE_TOLERANCE = 1e-7
_RELATIVE_TOLERANCE = 1e-12
# Over all stages, so that every search ends.
_MOST_EVALUATIONS = 2000


def is_maximum(status: Int[Any, "*sets"]) -> Bool[Any, "*sets"]:
    return (status <= AT_BOUND) | (status == LOCAL_MAXIMUM)


class Peak(NamedTuple):
    """Where a climb ended.

    Attributes:
        status: An index into STATUSES.
        position: The highest point.
        value: The objective there.
        inverse: The inverse curvature in the coordinates that are not held.
        held: The coordinates that are fixed, or on a bound.
        drift: Without a maximum, the direction in which the objective stays level or keeps rising.
    """

    status: Int[Array, ""]
    position: Float[Array, "coordinates"]
    value: Float[Array, ""]
    inverse: Float[Array, "coordinates coordinates"]
    held: Bool[Array, "coordinates"]
    drift: Float[Array, "coordinates"]


class Search(NamedTuple):
    """The state of a search.

    Attributes:
        done: Nothing is left to try.
        stage: Whether it is climbing, probing or walking.
        climb: The Newton ascent that is under way, in any stage.
        pinned: The coordinates that a probe or a walk keeps that ascent from moving.
        ended_flat: The last climb ended on flat ground.
        best: Where the last climb ended. Each starts above the one before.
        walks: None if the objective is known to have one peak.
        evaluations: Of the objective, so far.
    """

    done: Bool[Array, ""]
    stage: Int[Array, ""]
    climb: Climb
    pinned: Bool[Array, "coordinates"]
    ended_flat: Bool[Array, ""]
    best: Peak
    walks: Walks | None
    evaluations: Int[Array, ""]


def _tolerance(best: Peak) -> Float[Array, ""]:
    """Heights closer than this are the same."""
    return _ABSOLUTE_TOLERANCE + _RELATIVE_TOLERANCE * jnp.abs(best.value)


def _loosest(step: Step) -> Bool[Array, "coordinates"]:
    """Marks the coordinate with the largest variance, of those that are not held."""
    variance = jnp.where(step.held, -1.0, diagonal(step.inverse))
    return one_hot(jnp.argmax(variance), len(step.held))


def _drift(climb: Climb, step: Step, box: Box) -> Float[Array, "coordinates"]:
    """How all coordinates move with the loosest, away from the origin. The largest entry has size 1."""
    direction = marked_row(step.inverse, _loosest(step))
    points_inwards = (direction * (climb.point.position - box.origin)).sum() < 0
    return direction * (jnp.where(points_inwards, -1, 1) / jnp.abs(direction).max())


def _peak(climb: Climb, step: Step, box: Box) -> Peak:
    converged = step.outcome == newton.CONVERGED
    on_bound = (step.held & (box.lower < box.upper)).any()
    status_if_converged = jnp.where(on_bound, AT_BOUND, CONVERGED)
    status_otherwise = jnp.where(step.outcome == newton.STALLED, NOT_CONVERGED, NO_FINITE_MLE)
    # At a maximum, the last Newton step is taken without another evaluation.
    return Peak(
        status=jnp.where(converged, status_if_converged, status_otherwise).astype(jnp.int32),
        position=jnp.where(converged, climb.trial, climb.point.position),
        value=climb.point.value + jnp.where(converged, step.gain, 0.0),
        inverse=step.inverse,
        held=step.held,
        drift=_drift(climb, step, box),
    )


def _walks_around(peak: Peak, box: Box, roles: Roles) -> Walks:
    return walks_from_peak(peak.position, peak.value, peak.inverse, peak.held, box, roles)


def _start_walk(search: Search, walks: Walks, box: Box) -> Search:
    departure = next_walk(walks, box)
    return search._replace(
        done=~departure.any_left,
        stage=jnp.int32(_WALK),
        climb=departure.climb,
        pinned=departure.pinned,
        walks=departure.walks,
    )


@traced_once
def _continue_walk(search: Search, walks: Walks, step: Step, box: Box, roles: Roles) -> tuple[Search, Bool[Array, ""]]:
    """Move the pinned coordinate on once its profile is known well enough. Also says if the walk is over."""
    stride = next_stride(
        walks,
        search.climb,
        step,
        search.pinned,
        best_value=search.best.value,
        held_at_best=search.best.held,
        box=box,
        roles=roles,
    )
    moved = search._replace(climb=stride.climb, walks=stride.walks)
    return select(stride.due, moved, search), stride.walk_is_over


@traced_once
def _next_stage(search: Search, step: Step, box: Box, retreat: Float[Array, "coordinates"], roles: Roles) -> Search:
    """What follows a climb, a probe or a walk that has ended."""
    climbed = search.stage == _CLIMB
    probed = search.stage == _PROBE
    converged = step.outcome == newton.CONVERGED
    flat = step.outcome == newton.FLAT

    best = select(climbed, _peak(search.climb, step, box), search.best)
    on_ridge = probed & search.ended_flat & (search.climb.point.value > best.value - _tolerance(best))
    best = best._replace(status=jnp.where(on_ridge & converged, NOT_IDENTIFIED, best.status))
    search = search._replace(best=best, ended_flat=jnp.where(climbed, flat, search.ended_flat))

    following = search._replace(done=jnp.array(True))
    if search.walks is not None:
        walks = select(climbed, _walks_around(best, box, roles), search.walks)
        walks = select(probed, walks_from_probe(search.climb, step, search.pinned, best.drift), walks)
        needs_walk = (climbed & converged) | (probed & ~on_ridge) | (search.stage == _WALK)
        following = select(needs_walk, _start_walk(search, walks, box), following)

    probe = search._replace(
        stage=jnp.int32(_PROBE), climb=newton.begin(box.origin, retreat), pinned=search.pinned | _loosest(step)
    )
    # A probe that ends on flat ground has met a ridge of more dimensions, so the next pins one more coordinate.
    needs_probe = (climbed & (best.status == NO_FINITE_MLE)) | (on_ridge & flat)
    return select(needs_probe & ~step.held.all(), probe, following)


def _result(search: Search) -> tuple[Peak, Int[Array, ""]]:
    cut_short = (search.stage == _CLIMB) & (search.evaluations >= _MOST_EVALUATIONS)
    status = jnp.where(cut_short, NOT_CONVERGED, search.best.status)
    return search.best._replace(status=status), search.evaluations


def global_search(
    evaluate: Callable[[Array], newton.Point],
    box: Box,
    start: Float[Array, "coordinates"],
    retreat: Float[Array, "coordinates"],
    roles: Roles,
    one_peak: bool,
) -> Iteration:
    """The search, as an iteration for the driver. Its result is the Peak and the number of evaluations.

    Args:
        evaluate: Gives the objective and its derivatives at a position.
        box: The bounds.
        start: The first position to try.
        retreat: Where to back off towards, if the objective is not finite at the start.
        roles: What each coordinate is, which decides where walks are needed.
        one_peak: The objective is known to have no second peak, so there are no walks.
    """
    size = len(start)
    unpinned = jnp.zeros(size, bool)

    def carry_on(search: Search, _: Step) -> Search:
        return search

    def conclude(search: Search, step: Step) -> Search:
        return _next_stage(search, step, box, retreat, roles)

    def climb_anew(search: Search, _: Step) -> Search:
        position = search.climb.point.position
        return search._replace(stage=jnp.int32(_CLIMB), climb=newton.begin(position, position), pinned=unpinned)

    def advance(search: Search) -> Search:
        climb, step = newton.advance(search.climb, evaluate(search.climb.trial), box, search.pinned)
        search = search._replace(climb=climb, evaluations=search.evaluations + 1)
        above_best = climb.point.value > search.best.value + _tolerance(search.best)
        found_higher = (search.stage != _CLIMB) & step.accepted & above_best
        ended = step.outcome != newton.RUNNING
        walks = search.walks
        if walks is not None:
            walking = (search.stage == _WALK) & ~found_higher
            search, ended = lax.cond(
                walking, lambda: _continue_walk(search, walks, step, box, roles), lambda: (search, ended)
            )
        # Most steps leave nothing to decide, and a branch skips the work. `ended` picks one of the first two.
        branches = (carry_on, conclude, climb_anew)
        branch = jnp.where(found_higher, branches.index(climb_anew), ended)
        search = lax.switch(branch, branches, search, step)
        return search._replace(done=search.done | (search.evaluations >= _MOST_EVALUATIONS))

    no_peak_yet = Peak(
        status=jnp.int32(NOT_CONVERGED),
        position=start,
        value=jnp.full((), -jnp.inf, float),
        inverse=jnp.eye(size),
        held=unpinned,
        drift=start * 0,
    )
    false = jnp.array(False)
    first = Search(
        done=false,
        stage=jnp.int32(_CLIMB),
        climb=newton.begin(start, retreat),
        pinned=unpinned,
        ended_flat=false,
        best=no_peak_yet,
        walks=None if one_peak else _walks_around(no_peak_yet, box, roles),
        evaluations=jnp.int32(0),
    )
    return Iteration(state=first, advance=advance, finish=_result)


class _Ascent(NamedTuple):
    done: Bool[Array, ""]
    converged: Bool[Array, ""]
    climb: Climb


def first_climb(
    evaluate: Callable[[Array], newton.Point],
    box: Box,
    start: Float[Array, "coordinates"],
    retreat: Float[Array, "coordinates"],
) -> Iteration:
    """The first stage of `global_search` alone, whose steps have nothing to decide.

    Where the objective has one peak and this converges, its result is the search's. Any other has the status
    NOT_CONVERGED, and needs the whole search.
    """
    unpinned = jnp.zeros(len(start), bool)

    def advance(ascent: _Ascent) -> _Ascent:
        climb, step = newton.advance(ascent.climb, evaluate(ascent.climb.trial), box, unpinned)
        return _Ascent(done=step.outcome != newton.RUNNING, converged=step.outcome == newton.CONVERGED, climb=climb)

    def finish(ascent: _Ascent) -> tuple[Peak, Int[Array, ""]]:
        # At a maximum the origin plays no part, and a pool would have to find it again.
        around_peak = box._replace(origin=ascent.climb.point.position)
        peak = _peak(ascent.climb, newton.step_at_maximum(ascent.climb, around_peak), around_peak)
        return peak._replace(status=jnp.where(ascent.converged, peak.status, NOT_CONVERGED)), ascent.climb.steps

    false = jnp.array(False)
    first = _Ascent(done=false, converged=false, climb=newton.begin(start, retreat))
    return Iteration(state=first, advance=advance, finish=finish)
