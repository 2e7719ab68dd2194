"""The search for the global maximum, and the verdict on it. It knows the objective only by evaluating it.

1. CLIMB from the start.
2. If the climb ends on flat ground or runs off, PROBE: pin the loosest coordinate at its start and climb again.
   The same height means a ridge of maxima. A lower one means that the height is only approached at infinity.
3. Unless the objective is known to have one peak, WALK outwards along the profile of each doubtful coordinate,
   until it has dropped far or levelled off. Wherever it passes the best height, climb anew.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.engine.execution.driver import Iteration, select
from jaxalt.engine.numerics.algebra import times
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.engine.optimise import newton
from jaxalt.engine.optimise.newton import Box, Climb, Step

STATUSES = ("converged", "at_bound", "no_finite_mle", "not_identified", "not_converged", "local_maximum")
# Stored studies hold these numbers.
CONVERGED, AT_BOUND, NO_FINITE_MLE, NOT_IDENTIFIED, NOT_CONVERGED, LOCAL_MAXIMUM = range(6)
_CLIMB, _PROBE, _WALK = range(3)

# A walk ends once its profile is this far below the best and still falling,
_DEEP = 4.0
# or once the gap is this many times what its slope and bend could still make up.
_LEVELLED = 5.0
# With the intercept held, a deep valley may part two peaks, so a slope is walked at least this far from zero.
_SLOPE_REACH, _SLOPE_STRIDE = 3.0, 0.25
_LONGEST_STRIDE = 1.0
_MOST_EVALUATIONS = 2000


def is_maximum(status: Numbers) -> Numbers:
    return (status <= AT_BOUND) | (status == LOCAL_MAXIMUM)


class Peak(NamedTuple):
    """`inverse` is the inverse curvature in the coordinates not `held`. Without a maximum, `drift` is the way that
    the objective stays level or keeps rising."""

    status: Array
    position: Array
    value: Array
    inverse: Array
    held: Array
    drift: Array


class Walks(NamedTuple):
    """Walk 2i goes up coordinate i and walk 2i + 1 down it, from `anchor`. A first stride of 0 means no such walk."""

    anchor: Array
    anchor_value: Array
    tangents: Array
    strides: Array
    current: Array
    stride: Array


class Search(NamedTuple):
    done: Array
    stage: Array
    climb: Climb
    pinned: Array
    level: Array
    best: Peak
    walks: Walks | None
    evaluations: Array


def _unit(index: Array, size: int) -> Array:
    return jnp.arange(size) == index


def _row(matrix: Array, unit: Array) -> Array:
    return jnp.where(unit[:, None], matrix, 0.0).sum(axis=0)


def _tolerance(best: Peak) -> Array:
    """Heights closer than this are the same."""
    return 1e-7 + 1e-12 * jnp.abs(best.value)


def _loosest(step: Step) -> Array:
    return _unit(jnp.argmax(jnp.where(step.held, -1.0, jnp.diagonal(step.inverse))), len(step.held))


def _tangent(climb: Climb, step: Step, unit: Array) -> Array:
    """How the conditional maximum moves as the pinned coordinate does."""
    return unit - times(step.inverse, jnp.where(step.held, 0.0, _row(climb.point.curvature, unit)))


def _peak(climb: Climb, step: Step, box: Box) -> Peak:
    point, converged = climb.point, step.outcome == newton.CONVERGED
    on_bound = (step.held & (box.lower < box.upper)).any()
    status = jnp.where(step.outcome == newton.STALLED, NOT_CONVERGED, NO_FINITE_MLE)
    status = jnp.where(converged, jnp.where(on_bound, AT_BOUND, CONVERGED), status)
    loosest = _loosest(step)
    drift = _row(step.inverse, loosest)
    drift *= jnp.where((drift * (point.position - box.origin)).sum() < 0, -1, 1) / jnp.abs(drift).max()
    position = jnp.where(converged, climb.trial, point.position)
    value = point.value + jnp.where(converged, step.gain, 0.0)
    return Peak(status.astype(jnp.int32), position, value, step.inverse, step.held, drift)


def _next_walk(search: Search, walks: Walks, box: Box) -> Search:
    size = len(walks.anchor)
    waiting = (walks.strides > 0) & (jnp.arange(2 * size) > walks.current)
    current = jnp.argmax(waiting).astype(jnp.int32)
    unit = _unit(current // 2, size)
    stride = jnp.where(_unit(current, 2 * size), walks.strides, 0.0).sum() * (1 - 2 * (current % 2))
    trial = box.clip(walks.anchor + stride * _row(walks.tangents, unit))
    return search._replace(
        done=~waiting.any(),
        stage=jnp.int32(_WALK),
        climb=newton.begin(trial, walks.anchor, walks.anchor_value - 5 * _DEEP),
        pinned=unit,
        walks=walks._replace(current=current, stride=stride),
    )


def _walks_from_peak(peak: Peak, box: Box, shapes: np.ndarray) -> Walks:
    variance = jnp.diagonal(peak.inverse)
    free = box.lower < box.upper
    # With the shapes pinned the rest is close to concave, so the coefficients are walked only where none is free.
    # A held intercept is the exception: a slope of either sign may then make up for it.
    doubtful = free & (peak.held[0] | jnp.where((free & shapes).any(), shapes, variance > 0.1))
    strides = jnp.where(doubtful, jnp.minimum(jnp.sqrt(3 * _DEEP * variance), _LONGEST_STRIDE), 0.0)
    strides = jnp.where(peak.held[0] & ~shapes, jnp.minimum(strides, _SLOPE_STRIDE), strides)
    room = jnp.stack([peak.position < box.upper, peak.position > box.lower], axis=1)
    strides = (strides[:, None] * room).ravel()
    return Walks(peak.position, peak.value, peak.inverse / variance[:, None], strides, jnp.int32(-1), jnp.zeros(()))


def _walks_from_probe(search: Search, step: Step) -> Walks:
    """One walk, away from the run-off: a peak on the other side of the start may be higher than the limit."""
    point, unit = search.climb.point, search.pinned
    rising = jnp.where(unit, search.best.drift, 0.0).sum() > 0
    usable = (step.outcome == newton.CONVERGED) & (unit.sum() == 1)
    strides = (unit[:, None] * jnp.stack([~rising, rising])[None] * usable * _LONGEST_STRIDE / 2).ravel()
    tangents = unit[:, None] * _tangent(search.climb, step, unit)[None]
    return Walks(point.position, point.value, tangents, strides, jnp.int32(-1), jnp.zeros(()))


def _walk(search: Search, walks: Walks, step: Step, box: Box, shapes: np.ndarray) -> tuple[Search, Array]:
    """Move the pinned coordinate on once its profile is known well enough. Also says if the walk is over."""
    point, unit, heading = search.climb.point, search.pinned, jnp.sign(walks.stride)
    ended = step.outcome != newton.RUNNING
    height = point.value + jnp.where(ended, 0.0, step.gain)
    gap = search.best.value - height
    # Far down a steep side, even twice the predicted gain would leave the profile deep enough.
    known = ended | (step.accepted & step.definite & ((step.gain < 0.15 * gap) | (gap - step.gain > 1.25 * _DEEP)))
    scale = jnp.where(unit, box.scale(point.position), 0.0).sum()
    tangent = _tangent(search.climb, step, unit)
    slope = heading * (point.gradient * tangent).sum()
    bend = -(tangent * times(point.curvature, tangent)).sum()
    potential = jnp.abs(slope) * scale + jnp.abs(bend) * scale**2
    blocked = (unit & jnp.where(heading > 0, point.position >= box.upper, point.position <= box.lower)).any()
    over = ((gap > _DEEP) & (slope < 0)) | ((gap > _LEVELLED * potential) & (bend * slope <= 0)) | (potential < 1e-6)
    sweeping = search.best.held[0] & (unit & ~shapes & (heading * point.position < _SLOPE_REACH)).any()
    far = (jnp.abs(point.position - box.origin) > box.horizon).any()
    lost = (step.outcome > newton.FLAT) | (search.climb.steps > 150)
    stride = jnp.minimum(2 * jnp.abs(walks.stride), _LONGEST_STRIDE * jnp.maximum(1.0, scale / 3))
    # Do not stride over a second peak.
    stride = jnp.where(sweeping, jnp.maximum(_SLOPE_STRIDE, jnp.abs(point.position * unit).sum() / 6), stride)
    stride = jnp.where((slope > 0) & (bend < 0), jnp.clip(-slope / bend, stride / 4, stride), stride)
    trial = box.clip(point.position + jnp.where(ended, 0.0, step.direction) + heading * stride * tangent)
    climb = newton.begin(trial, point.position, point.value - 5 * _DEEP)._replace(steps=search.climb.steps)
    moved = search._replace(climb=climb, walks=walks._replace(stride=heading * stride))
    return select(known, moved, search), lost | (known & ((over & ~sweeping) | blocked | far))


def global_search(
    evaluate: Callable[[Array], newton.Point],
    box: Box,
    start: Array,
    retreat: Array,
    shapes: np.ndarray,
    one_peak: bool,
) -> Iteration:
    """`shapes` marks the coordinates of shape parameters. The iteration's result is (Peak, evaluations)."""
    size = len(start)
    unpinned = jnp.zeros(size, bool)

    def conclude(search: Search, step: Step) -> Search:
        """What follows a climb, a probe or a walk that has ended."""
        climb, outcome = search.climb, step.outcome
        climbed, probed, converged = search.stage == _CLIMB, search.stage == _PROBE, outcome == newton.CONVERGED
        best = select(climbed, _peak(climb, step, box), search.best)
        as_high = probed & search.level & (climb.point.value > best.value - _tolerance(best))
        best = best._replace(status=jnp.where(as_high & converged, NOT_IDENTIFIED, best.status))
        search = search._replace(best=best, level=jnp.where(climbed, outcome == newton.FLAT, search.level))

        following = search._replace(done=jnp.array(True))
        if search.walks is not None:
            walks = select(climbed, _walks_from_peak(best, box, shapes), search.walks)
            walks = select(probed, _walks_from_probe(search, step), walks)
            new_walk = (climbed & converged) | (probed & ~as_high) | (search.stage == _WALK)
            following = select(new_walk, _next_walk(search, walks, box), following)
        probe = search._replace(
            stage=jnp.int32(_PROBE), climb=newton.begin(box.origin, retreat), pinned=search.pinned | _loosest(step)
        )
        loose = (climbed & (best.status == NO_FINITE_MLE)) | (as_high & (outcome == newton.FLAT))
        return select(loose & ~step.held.all(), probe, following)

    def climb_anew(search: Search, _: Step) -> Search:
        position = search.climb.point.position
        return search._replace(stage=jnp.int32(_CLIMB), climb=newton.begin(position, position), pinned=unpinned)

    def advance(search: Search) -> Search:
        climb, step = newton.advance(search.climb, evaluate(search.climb.trial), box, search.pinned)
        search = search._replace(climb=climb, evaluations=search.evaluations + 1)
        higher = (
            (search.stage != _CLIMB) & step.accepted & (climb.point.value > search.best.value + _tolerance(search.best))
        )
        ended = step.outcome != newton.RUNNING
        if (walks := search.walks) is not None:
            walking = (search.stage == _WALK) & ~higher
            search, ended = lax.cond(walking, lambda: _walk(search, walks, step, box, shapes), lambda: (search, ended))
        # Most steps leave nothing to decide, and a branch skips the work.
        search = lax.switch(jnp.where(higher, 2, ended), (lambda same, _: same, conclude, climb_anew), search, step)
        return search._replace(done=search.done | (search.evaluations >= _MOST_EVALUATIONS))

    def finish(search: Search) -> tuple[Peak, Array]:
        cut_short = (search.stage == _CLIMB) & (search.evaluations >= _MOST_EVALUATIONS)
        return search.best._replace(status=jnp.where(cut_short, NOT_CONVERGED, search.best.status)), search.evaluations

    best = Peak(jnp.int32(NOT_CONVERGED), start, jnp.full((), -jnp.inf, float), jnp.eye(size), unpinned, start * 0)
    walks = None if one_peak else _walks_from_peak(best, box, shapes)
    no = jnp.array(False)
    first = Search(no, jnp.int32(_CLIMB), newton.begin(start, retreat), unpinned, no, best, walks, jnp.int32(0))
    return Iteration(first, advance, finish)
