"""What the data show where the likelihood has no maximum.

If it has a least upper bound, the likelihood-ratio region still exists. The search ends all but at that height, so each
quantity's profile is followed from there, first over level ground and then downhill.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.engine.numerics.algebra import guarded_inverse, sandwich, times
from jaxalt.engine.optimise import search
from jaxalt.fitting.intervals.exact import why_not_exact
from jaxalt.fitting.intervals.methods import intervals
from jaxalt.fitting.intervals.profiling import along_profile
from jaxalt.fitting.intervals.requests import Ends, Request, Resampling, unlinked, with_range_ends
from jaxalt.fitting.intervals.table import INTERVAL_METHODS
from jaxalt.fitting.solve.batches import Batch, without_lone_set
from jaxalt.fitting.solve.coordinates import Limits, coordinates_of
from jaxalt.fitting.solve.estimation import Estimation, linearise
from jaxalt.fitting.solve.solving import Solution
from jaxalt.model.contract import BoundModel
from jaxalt.quantities.contract import Target

# Near the top, the interval of a quantity that is determined shrinks in step with the root. That is tested between
# these two roots, and the narrower interval may be this many times as wide as it should.
_NEAR_ROOT = 0.2
_NEARER_ROOT = 0.02
_WIDTH_ALLOWANCE = 2
# More to gain than this, or a sharper peak, means a likelihood that grows without bound.
_MOST_GAIN = 0.02
_SHARPEST = 1e13
# The data sets of a block are worked on at once, so this caps the memory.
_MOST_SETS_A_BLOCK = 64


def _examine_block(
    model: BoundModel,
    batch: Batch,
    limits: Limits,
    free: Float[Array, "sets parameters"],
    held: Bool[Array, "sets parameters"],
) -> tuple[Float[Array, "sets parameters parameters"], Bool[Array, "sets"]]:
    """A covariance to set out with, which is of unit size where the ground is level; and whether it has a top."""

    def of_one_set(index: Array) -> tuple[Array, Array]:
        sample = batch.sample(model, index)
        coordinates = coordinates_of(model, sample, limits)
        point = coordinates.likelihood(model, sample)(coordinates.position(free[index]))
        either_held = held[index][:, None] | held[index][None]
        curvature = jnp.where(either_held, 0.0, point.curvature)
        inverse, _ = guarded_inverse(curvature + np.eye(free.shape[1]))
        inverse = jnp.where(either_held, 0.0, inverse)
        gain = (point.gradient * times(inverse, point.gradient)).sum() / 2
        has_top = (gain < _MOST_GAIN) & (jnp.abs(curvature).max() < _SHARPEST)
        to_free, _ = coordinates.jacobians(point.position)
        return sandwich(to_free, inverse), has_top

    return jax.vmap(of_one_set)(jnp.arange(len(free)))


_compiled_examine = compiled(_examine_block)


def _at_the_top(model: BoundModel, batch: Batch, limits: Limits, stopped: Solution) -> Solution:
    """Where each search stopped, as if that were a maximum; or with no estimate, if the likelihood has no top."""
    capacity = batch.capacity(_MOST_SETS_A_BLOCK)

    def work(start: int, count: int) -> tuple[Array, Array]:
        free = window(stopped.free, start, count, capacity)
        held = window(stopped.held, start, count, capacity)
        return _compiled_examine(model, batch.block(start, count, capacity), limits, free, held)

    covariance, has_top = in_blocks(work, batch.size, capacity)
    usable = has_top & np.isfinite(stopped.log_likelihood) & (stopped.status != search.NOT_CONVERGED)
    return stopped._replace(status=np.where(usable, search.CONVERGED, search.NOT_CONVERGED), covariance=covariance)


def _from_the_top(
    model: BoundModel, batch: Batch, limits: Limits, top: Solution, targets: Sequence[Target], request: Request
) -> tuple[Float[np.ndarray, "sets targets"], Float[np.ndarray, "sets targets 2"]]:
    """The estimates of the targets that are determined, and the likelihood-ratio ends of them all."""
    linear = linearise(model, targets, top)
    signs = np.array([-1, 1])

    def distances_at(roots: np.ndarray) -> np.ndarray:
        roots = np.broadcast_to(roots, (batch.size, len(targets), 2))
        return along_profile(model, batch, limits, top, targets, linear, roots, by_root=True)

    near = distances_at(signs * _NEAR_ROOT)
    has_both_ends = np.isfinite(near).all(axis=2, keepdims=True)
    nearer = distances_at(np.where(has_both_ends, signs * _NEARER_ROOT, np.nan))
    allowed_width = _WIDTH_ALLOWANCE * _NEARER_ROOT / _NEAR_ROOT * np.ptp(near, axis=2)
    is_determined = np.ptp(nearer, axis=2) <= allowed_width
    estimate = np.where(is_determined, unlinked(targets, linear.value), np.nan)

    roots = request.scores(targets)
    # A profile that never drops a little never drops a lot.
    endless = np.isinf(near) & (roots * signs > _NEAR_ROOT)
    distances = np.where(endless, near, distances_at(np.where(endless, np.nan, roots)))
    ends = unlinked(targets, linear.value[:, :, None] + distances)
    return estimate, with_range_ends(ends, request, targets, top.found)


def bounds_request(estimation: Estimation, level: float, side: str) -> Request:
    method = "profile" if why_not_exact(estimation) else "exact"
    return Request(method=method, level=level, side=side)


@np.errstate(invalid="ignore", over="ignore")
def bounds(estimation: Estimation, targets: Sequence[Target], request: Request, resampling: Resampling) -> Ends:
    """As `intervals`, for a `bounds_request`, whether or not there is a maximum. Without one, an estimate is NaN unless
    it is the same all over the likelihood's top. Every end is NaN if the likelihood grows without bound."""
    ends = intervals(estimation, targets, [request], resampling)[0]
    sets = np.flatnonzero(~estimation.solution.found)
    if not INTERVAL_METHODS[request.method].needs_estimate or not len(sets):
        return ends

    sets = without_lone_set(sets, estimation.size)
    batch = estimation.batch.subset(sets)
    top = _at_the_top(estimation.model, batch, estimation.limits, estimation.solution.subset(sets))
    top_estimate, top_ends = _from_the_top(estimation.model, batch, estimation.limits, top, targets, request)

    def patched(values: np.ndarray, replacements: np.ndarray) -> np.ndarray:
        values = np.array(values)
        values[sets] = replacements
        return values

    return ends._replace(
        estimate=patched(ends.estimate, top_estimate),
        lower=patched(ends.lower, top_ends[:, :, 0]),
        upper=patched(ends.upper, top_ends[:, :, 1]),
    )
