"""What the data show where the likelihood has no maximum.

If it has a least upper bound, the likelihood-ratio region still exists. The search ends all but at that height, so each
quantity's profile is followed from there, first over level ground and then downhill.
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.engine.numerics.algebra import guarded_inverse, sandwich, times
from jaxalt.engine.optimise import search
from jaxalt.fitting.intervals.exact import why_not_exact
from jaxalt.fitting.intervals.methods import intervals
from jaxalt.fitting.intervals.profiling import along_profile
from jaxalt.fitting.intervals.requests import Ends, Request, Resampling, unlinked, with_range_ends
from jaxalt.fitting.solve.batches import Batch
from jaxalt.fitting.solve.coordinates import Limits, coordinates_of
from jaxalt.fitting.solve.estimation import Estimation, linearise
from jaxalt.fitting.solve.solving import Solution
from jaxalt.model.contract import BoundModel
from jaxalt.quantities.life import Target

# Near the top, the interval of a quantity that is determined shrinks in step with the root.
_NEAR_ROOT, _NEARER_ROOT = 0.2, 0.02
# More to gain than this, or a sharper peak, means a likelihood that grows without bound.
_MOST_GAIN, _SHARPEST = 0.02, 1e13


def _ground(model: BoundModel, batch: Batch, limits: Limits, free: Array, held: Array) -> tuple[Array, Array]:
    """A covariance to set out with, which is of unit size where the ground is level; and whether it has a top."""

    def one(index: Array) -> tuple[Array, Array]:
        sample = batch.sample(model, index)
        coordinates = coordinates_of(model, sample, limits)
        point = coordinates.likelihood(model, sample)(coordinates.position(free[index]))
        either, identity = held[index][:, None] | held[index][None], np.eye(free.shape[1])
        curvature = jnp.where(either, 0.0, point.curvature)
        inverse = jnp.where(either, 0.0, guarded_inverse(curvature + identity)[0])
        gain = (point.gradient * times(inverse, point.gradient)).sum() / 2
        has_top = (gain < _MOST_GAIN) & (jnp.abs(curvature).max() < _SHARPEST)
        return sandwich(coordinates.jacobians(point.position)[0], inverse), has_top

    return jax.vmap(one)(jnp.arange(len(free)))


_compiled_ground = compiled(_ground)


def _at_the_top(model: BoundModel, batch: Batch, limits: Limits, ends: Solution) -> Solution:
    """Where each search ended, as if that were a maximum; or with no estimate, if the likelihood has no top."""
    capacity = min(batch.layout()[0], 64)

    def work(start: int, count: int) -> tuple[Array, Array]:
        own = (window(each, start, count, capacity) for each in (ends.free, ends.held))
        return _compiled_ground(model, batch.block(start, count, capacity), limits, *own)

    covariance, has_top = in_blocks(work, batch.size, capacity)
    usable = has_top & np.isfinite(ends.log_likelihood) & (ends.status != search.NOT_CONVERGED)
    return ends._replace(status=np.where(usable, search.CONVERGED, search.NOT_CONVERGED), covariance=covariance)


def bounds_request(estimation: Estimation, level: float, side: str) -> Request:
    return Request("profile" if why_not_exact(estimation) else "exact", level, side)


@np.errstate(invalid="ignore", over="ignore")
def bounds(estimation: Estimation, targets: Sequence[Target], request: Request, resampling: Resampling) -> Ends:
    """As `intervals`, for a `bounds_request`, whether or not there is a maximum. Without one, an estimate is NaN unless
    it is the same all over the likelihood's top. Every end is NaN if the likelihood grows without bound."""
    ends, sets = intervals(estimation, targets, [request], resampling)[0], np.flatnonzero(~estimation.solution.found)
    if request.method == "exact" or not len(sets):
        return ends
    # A batch of one would need other programs.
    sets = np.resize(sets, max(len(sets), min(estimation.size, 2)))
    model, batch = estimation.model, estimation.batch.subset(sets)
    top = _at_the_top(model, batch, estimation.limits, estimation.solution.subset(sets))
    linear = linearise(model, targets, top)

    def reached(roots: np.ndarray) -> np.ndarray:
        return along_profile(model, batch, estimation.limits, top, targets, linear, roots, by_root=True)

    everywhere = np.ones((len(sets), len(targets), 1))
    wide = reached(everywhere * [-_NEAR_ROOT, _NEAR_ROOT])
    narrow = reached(np.where(np.isfinite(wide).all(axis=2, keepdims=True), [-_NEARER_ROOT, _NEARER_ROOT], np.nan))
    determined = np.ptp(narrow, axis=2) <= 2 * _NEARER_ROOT / _NEAR_ROOT * np.ptp(wide, axis=2)
    roots = everywhere * request.scores(targets)
    # A profile that never drops a little never drops a lot.
    endless = np.isinf(wide) & (roots * [-1, 1] > _NEAR_ROOT)
    distances = np.where(endless, wide, reached(np.where(endless, np.nan, roots)))
    limits = with_range_ends(unlinked(targets, linear.value[:, :, None] + distances), request, targets, top.found)
    estimate, lower, upper = (np.array(each) for each in (ends.estimate, ends.lower, ends.upper))
    estimate[sets] = np.where(determined, unlinked(targets, linear.value), np.nan)
    lower[sets], upper[sets] = limits[:, :, 0], limits[:, :, 1]
    return ends._replace(estimate=estimate, lower=lower, upper=upper)
