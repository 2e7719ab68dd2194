"""Verdicts at a parameter's ceiling, where a likelihood may be unbounded. A threshold's is the first failure."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.engine.lanes.driver import select
from jaxalt.engine.optimise import search
from jaxalt.fitting.solve.coordinates import EDGE, Coordinates
from jaxalt.model.contract import BoundModel
from jaxalt.model.samples import Sample

# The positions, besides the edge itself, at which the likelihood is tried on the way to a ceiling.
_AWAY_FROM_EDGE = EDGE / 3
_NEAR_EDGE = EDGE - 4
# A climb that ends beyond this position has reached the ceiling.
_AT_EDGE = EDGE - 1
# A change in the log-likelihood that counts as none.
_NO_CHANGE = 1e-6


class _Approach(NamedTuple):
    """What the likelihood does as a parameter nears its ceiling."""

    has_limit: Bool[Array, ""]
    rises: Bool[Array, ""]


def _approach_to_ceiling(
    model: BoundModel, sample: Sample, coordinates: Coordinates, position: Float[Array, "parameters"], index: int
) -> _Approach:
    def height(coordinate: Array) -> Array:
        return model.log_likelihood(coordinates.free(position.at[index].set(coordinate)), sample)

    away, near, at_edge = jax.lax.map(height, jnp.array([_AWAY_FROM_EDGE, _NEAR_EDGE, EDGE]))
    return _Approach(has_limit=jnp.abs(at_edge - near) < _NO_CHANGE, rises=at_edge > away)


def pinned_at_ceilings(
    model: BoundModel,
    sample: Sample,
    coordinates: Coordinates,
    start: Float[Array, "parameters"],
    attempt: Int[Array, ""] | int,
) -> Bool[Array, "parameters"]:
    """Which thresholds to hold at the first failure. Where the hazard starts above zero, as an exponential life's does,
    the likelihood may rise all the way there and stay finite. The first attempt holds none."""
    pinned = jnp.zeros(len(start), bool)
    for index in model.traits.unbounded_in:
        approach = _approach_to_ceiling(model, sample, coordinates, start, index)
        may_reach_edge = (coordinates.lower[index] < EDGE) & (coordinates.upper[index] >= EDGE)
        pinned = pinned.at[index].set(approach.has_limit & approach.rises & may_reach_edge & (attempt > 0))
    return pinned


def judged_at_ceilings(
    model: BoundModel, sample: Sample, coordinates: Coordinates, pinned: Bool[Array, "parameters"], peak: search.Peak
) -> search.Peak:
    """A ceiling is no bound of the user's, so a climb that ends there has diverged, unless it was `pinned` there."""
    is_movable = coordinates.lower < coordinates.upper
    for index in coordinates.ceilings:
        at_ceiling = is_movable[index] & (peak.position[index] > _AT_EDGE)
        diverged = peak._replace(status=jnp.int32(search.NO_FINITE_MLE), drift=jnp.eye(len(is_movable))[index])
        if index not in model.traits.unbounded_in:
            peak = select(at_ceiling, diverged, peak)
            continue

        approach = _approach_to_ceiling(model, sample, coordinates, peak.position, index)
        attained = pinned[index] & approach.has_limit & approach.rises
        peak = select(at_ceiling & ~attained, diverged._replace(value=peak.value + jnp.inf), peak)

        # While the edge is within reach, a maximum short of it is only a local one.
        may_reach_edge = (coordinates.upper[index] >= EDGE) & is_movable[index]
        status = jnp.where(may_reach_edge & (peak.status == search.CONVERGED), search.LOCAL_MAXIMUM, peak.status)
        status = jnp.where(attained & search.is_maximum(status), search.AT_BOUND, status)
        peak = peak._replace(status=status)
    return peak
