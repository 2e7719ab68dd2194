"""Skovgaard's (1996) adjusted root, r + log(u / r) / r, whose error falls faster than that of the signed root r.

With a the maximum, b the maximum with the quantity held, l the log-likelihood and U the score, u needs the covariances
of U(a) with U(a), U(b) and l(a) - l(b). They come from the plan's expected outcomes, or without a plan from the data's
own independent pieces (Severini, 1999).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.numerics.algebra import log_volume, product
from jaxalt.fitting.intervals.profiling import ProfileEnd, along_profile
from jaxalt.fitting.intervals.resampling import source_of
from jaxalt.fitting.solve.estimation import Estimation, Linear
from jaxalt.model.contract import BoundModel, Sample
from jaxalt.quantities.life import Target
from jaxalt.simulation.information import FailureCurve, failure_curve_of
from jaxalt.simulation.outcomes import expected_outcomes
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.protocols import Protocol, protocol_of

# The adjustment is 0 / 0 at the estimate, so between these roots it is taken to be a straight line.
_BRIDGE = 0.5
# An expansion that asks for a larger shift has broken down.
_LARGEST_SHIFT = 1.5
_MOST_PASSES, _CLOSE = 6, 0.03


def _bordered(matrix: Array, column: Array, row: Array) -> Array:
    return jnp.block([[matrix, column[:, None]], [row[None], jnp.zeros((1, 1))]])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Shift:
    """The adjustment of the root at a place on a profile, away from the estimate."""

    protocol: Protocol | None
    curve: FailureCurve | None

    def _moments(
        self, model: BoundModel, end: ProfileEnd, sample: Sample, counts: Callable[[Array], Array] | None
    ) -> Array:
        """The three covariances side by side. Without expected `counts`, the sample's pieces are taken as draws."""
        free = end.coordinates.free

        def pieces(position: Array) -> tuple[Array, Array]:
            return jax.jacfwd(lambda at: (model.pieces(free(at), sample)[0],) * 2, has_aux=True)(position)

        (own, other), (heights, lower) = jax.vmap(pieces)(jnp.stack([end.peak, end.place]))
        columns = jnp.concatenate([own, other, (heights - lower)[:, None]], axis=1)
        if counts is None:
            weights = own * model.pieces(free(end.peak), sample)[1][:, None]
        else:
            weights = jax.jacfwd(lambda position: counts(free(position)))(end.peak)
        return product(weights.T, jnp.where((weights != 0).any(axis=1)[:, None], columns, 0.0))

    def __call__(self, model: BoundModel, end: ProfileEnd) -> Array:
        peak, protocol = end.coordinates.free(end.peak), self.protocol
        if protocol is None:
            moments = self._moments(model, end, end.sample, None)
        else:
            moments = self._moments(model, end, *expected_outcomes(model, protocol, self.curve, peak))
        variances, size = jnp.diagonal(end.covariance), len(end.peak)
        moves = variances > 1e-20 * variances.max()

        def moving(matrix: Array) -> Array:
            return jnp.where(moves[:, None] & moves[None], matrix, np.eye(size))

        point, quantity = end.coordinates.likelihood(model, end.sample)(end.place), end.quantity(end.place)
        gradient = jnp.where(moves, quantity.gradient, 0.0)
        # With the quantity's own curvature taken out, the determinant is the same in any coordinates.
        curvature = point.curvature - (point.gradient * gradient).sum() / (gradient**2).sum() * quantity.curvature
        log_u = (
            log_volume(_bordered(moving(moments[:, size:-1]), moments[:, -1] * moves, gradient))
            - log_volume(moving(moments[:, :size]))
            - log_volume(moving(end.covariance)) / 2
            - log_volume(_bordered(moving(curvature), gradient, gradient)) / 2
        )
        root = jnp.sqrt(2 * (end.height - point.value))
        return (log_u - jnp.log(root)) / root


@np.errstate(invalid="ignore", divide="ignore")
def adjusted_distances(
    estimation: Estimation, targets: Sequence[Target], linear: Linear, scores: np.ndarray, plan: Plan | None
) -> tuple[np.ndarray, str]:
    """The signed distances, (sets, targets, 2), at which the adjusted roots reach these normal scores; and in words,
    where the covariances came from."""
    model, source = estimation.model, source_of(estimation, plan)
    if model.traits.batches or model.traits.readings:
        measure, words = _Shift(None, None), "the data's own covariances"
    elif source.plan is not None and source.plan.stop:
        measure, words = _Shift(None, None), "the data's own covariances, since the groups stop together"
    elif source.plan is None:
        measure, words = _Shift(None, None), f"the data's own covariances, since {source.words.partition('since ')[2]}"
    else:
        measure, words = _Shift(protocol_of(model, source.plan, 0), failure_curve_of(source.plan)), source.words
    arguments = (model, estimation.batch, estimation.limits, estimation.solution, targets, linear)

    def probe(roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances, shifts = np.moveaxis(along_profile(*arguments, roots, by_root=True, measure=measure), -1, 0)
        shifts = np.sign(roots) * np.clip(shifts, -_LARGEST_SHIFT, _LARGEST_SHIFT)
        return distances, np.where(np.isfinite(distances), shifts, np.nan)

    def bridged(roots: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        distances, shifts = probe(roots)
        # Where the profile never drops so far, the nearer shift may still bring its end within reach.
        if (near := (np.abs(roots) < _BRIDGE) | np.isinf(distances)).any():
            below, above = (probe(np.where(near, edge, np.nan))[1] for edge in (-_BRIDGE, _BRIDGE))
            line = below + (above - below) * np.clip((roots + _BRIDGE) / (2 * _BRIDGE), 0, 1)
            shifts = np.where(near, np.where(np.isnan(line), np.where(roots > 0, above, below), line), shifts)
        return distances, shifts

    roots = np.broadcast_to(scores, (*linear.value.shape, 2))
    answers, before = np.full(roots.shape, np.nan), (np.zeros(roots.shape),) * 3
    for turn in range(_MOST_PASSES):
        distances, shifts = bridged(roots)
        miss = np.nan_to_num(scores - roots - shifts)
        # From the second pass on, by the secant through the last two points.
        apart = np.abs(roots - before[0]) > _CLOSE / 2
        rate = np.where(
            apart & (turn > 0), np.clip(np.nan_to_num(1 + (shifts - before[2]) / (roots - before[0]), nan=1), 0.5, 2), 1
        )
        pace = np.nan_to_num((distances - before[1]) / (roots - before[0]) * apart, posinf=0, neginf=0)
        answers = np.where(np.isnan(roots), answers, distances + pace * np.clip(miss / rate, -_CLOSE, _CLOSE))
        before, roots = (roots, distances, shifts), np.where(np.abs(miss) > _CLOSE, roots + miss / rate, np.nan)
        if np.isnan(roots).all():
            break
    return answers, words
