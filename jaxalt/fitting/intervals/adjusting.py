"""Skovgaard's (1996) adjusted root, r + log(u / r) / r, whose error falls faster than that of the signed root r.

With a the maximum, b the maximum with the quantity held, l the log-likelihood and U the score, u needs the covariances
of U(a) with U(a), U(b) and l(a) - l(b). They come from the plan's expected outcomes, or without a plan from the data's
own independent clusters (Severini, 1999).
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.engine.numerics.algebra import log_volume, product
from jaxalt.fitting.intervals.contract import Answer, IntervalMethod, Question
from jaxalt.fitting.intervals.profiling import ProfileEnd, along_profile
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.intervals.resampling import source_of
from jaxalt.fitting.solve.estimation import Estimation
from jaxalt.model.contract import BoundModel
from jaxalt.model.samples import Sample
from jaxalt.simulation.design import FailureCurve
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.lives.information import failure_curve_of
from jaxalt.simulation.lives.outcomes import expected_outcomes
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.protocols import Protocol

# The adjustment is 0 / 0 at the estimate, so between these roots it is taken to be a straight line.
_BRIDGE = 0.5
# An expansion that asks for a larger shift has broken down.
_LARGEST_SHIFT = 1.5
# Each pass follows the profiles again. They stop at a miss in the adjusted root that a straight line can cover.
_MOST_PASSES = 6
_CLOSE = 0.03
# The adjusted root grows about as fast as the plain one, so a secant's slope is kept between these.
_LEAST_RATE = 0.5
_GREATEST_RATE = 2
# A parameter with less than this share of the largest variance is held.
_LEAST_VARIANCE_SHARE = 1e-20


class _Covariances(NamedTuple):
    """Of the score at the maximum, U(a), with each of these."""

    score_at_peak: Float[Array, "parameters parameters"]
    score_at_end: Float[Array, "parameters parameters"]
    drop: Float[Array, "parameters"]


def _score_covariances(
    model: BoundModel, end: ProfileEnd, sample: Sample, expected_counts: Callable[[Array], Array] | None
) -> _Covariances:
    """Without `expected_counts`, the sample's clusters are taken as draws."""
    free = end.coordinates.free

    def log_likelihoods_twice(position: Array) -> tuple[Array, Array]:
        log_likelihoods, _ = model.pieces(free(position), sample)
        return log_likelihoods, log_likelihoods

    scores_and_heights = jax.vmap(jax.jacfwd(log_likelihoods_twice, has_aux=True))
    scores, heights = scores_and_heights(jnp.stack([end.peak, end.position]))
    peak_scores, end_scores = scores
    peak_heights, end_heights = heights
    # Side by side, so that one product gives all three.
    columns = jnp.concatenate([peak_scores, end_scores, (peak_heights - end_heights)[:, None]], axis=1)

    if expected_counts is None:
        _, counts = model.pieces(free(end.peak), sample)
        weights = peak_scores * counts[:, None]
    else:
        # The gradient of an outcome's expected count is that count times its score.
        weights = jax.jacfwd(lambda position: expected_counts(free(position)))(end.peak)
    has_weight = (weights != 0).any(axis=1)
    moments = product(weights.T, jnp.where(has_weight[:, None], columns, 0.0))
    size = len(end.peak)
    return _Covariances(score_at_peak=moments[:, :size], score_at_end=moments[:, size:-1], drop=moments[:, -1])


def _bordered(
    matrix: Float[Array, "n n"], column: Float[Array, "n"], row: Float[Array, "n"]
) -> Float[Array, "n+1 n+1"]:
    return jnp.block([[matrix, column[:, None]], [row[None], jnp.zeros((1, 1))]])


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Adjustment:
    """log(u / r) / r at a point on a profile, away from the estimate. Without a protocol it uses the data alone."""

    protocol: Protocol | None = None
    curve: FailureCurve | None = None

    def _covariances(self, model: BoundModel, end: ProfileEnd) -> _Covariances:
        if self.protocol is None:
            return _score_covariances(model, end, end.sample, None)
        estimate = end.coordinates.free(end.peak)
        outcomes, expected_counts = expected_outcomes(model, self.protocol, self.curve, estimate)
        return _score_covariances(model, end, outcomes, expected_counts)

    def __call__(self, model: BoundModel, end: ProfileEnd) -> Float[Array, ""]:
        covariances = self._covariances(model, end)
        variances = jnp.diagonal(end.covariance)
        varies = variances > _LEAST_VARIANCE_SHARE * variances.max()

        def without_held(matrix: Array) -> Array:
            return jnp.where(varies[:, None] & varies[None], matrix, np.eye(len(varies)))

        likelihood = end.coordinates.likelihood(model, end.sample)(end.position)
        quantity = end.quantity(end.position)
        gradient = jnp.where(varies, quantity.gradient, 0.0)
        # With the quantity's own curvature taken out, the determinant is the same in any coordinates.
        lagrange_multiplier = (likelihood.gradient * gradient).sum() / (gradient**2).sum()
        curvature = likelihood.curvature - lagrange_multiplier * quantity.curvature
        log_u = (
            log_volume(_bordered(without_held(covariances.score_at_end), covariances.drop * varies, gradient))
            - log_volume(without_held(covariances.score_at_peak))
            - log_volume(without_held(end.covariance)) / 2
            - log_volume(_bordered(without_held(curvature), gradient, gradient)) / 2
        )
        root = jnp.sqrt(2 * (end.height - likelihood.value))
        return (log_u - jnp.log(root)) / root


def _adjustment_for(estimation: Estimation, plan: Plan | None) -> tuple[_Adjustment, str]:
    """Also, in words, where its covariances come from."""
    model = estimation.model
    source = source_of(estimation, plan)
    if not design_of(model).has_expected_outcomes:
        return _Adjustment(), "the data's own covariances"
    if source.plan is None:
        return _Adjustment(), f"the data's own covariances, since {source.why_no_plan}"
    if source.plan.stop:
        return _Adjustment(), "the data's own covariances, since the groups stop together"
    adjustment = _Adjustment(protocol=design_of(model).protocol(source.plan, 0), curve=failure_curve_of(source.plan))
    return adjustment, source.words


class _Probe(NamedTuple):
    """Plain signed roots, the distances at which the profiles reach them, and the adjustments there."""

    roots: Float[np.ndarray, "sets targets 2"]
    distances: Float[np.ndarray, "sets targets 2"]
    shifts: Float[np.ndarray, "sets targets 2"]


def _probe(question: Question, adjustment: _Adjustment, roots: Float[np.ndarray, "sets targets 2"]) -> _Probe:
    estimation = question.estimation
    found = along_profile(
        estimation.model,
        estimation.batch,
        estimation.limits,
        estimation.solution,
        question.targets,
        question.linear,
        roots,
        by_root=True,
        measure=adjustment,
    )
    distances, shifts = np.moveaxis(found, -1, 0)
    shifts = np.sign(roots) * np.clip(shifts, -_LARGEST_SHIFT, _LARGEST_SHIFT)
    return _Probe(roots=roots, distances=distances, shifts=np.where(np.isfinite(distances), shifts, np.nan))


def _bridged_probe(question: Question, adjustment: _Adjustment, roots: Float[np.ndarray, "sets targets 2"]) -> _Probe:
    """As `_probe`, with the shifts near the estimate taken from the line between those at the bridge's two ends."""
    probe = _probe(question, adjustment, roots)
    # Where the profile never drops so far, the nearer shift may still bring its end within reach.
    on_bridge = (np.abs(roots) < _BRIDGE) | np.isinf(probe.distances)
    if not on_bridge.any():
        return probe
    below = _probe(question, adjustment, np.where(on_bridge, -_BRIDGE, np.nan)).shifts
    above = _probe(question, adjustment, np.where(on_bridge, _BRIDGE, np.nan)).shifts
    fraction = np.clip((roots + _BRIDGE) / (2 * _BRIDGE), 0, 1)
    line = below + (above - below) * fraction
    nearer = np.where(roots > 0, above, below)
    bridged = np.where(np.isnan(line), nearer, line)
    return probe._replace(shifts=np.where(on_bridge, bridged, probe.shifts))


@np.errstate(invalid="ignore", divide="ignore")
def _adjusted_distances(question: Question, adjustment: _Adjustment) -> Float[np.ndarray, "sets targets 2"]:
    """The signed distances at which the adjusted roots reach the critical values, by the secant method."""
    # An end that is not wanted, or has been found, has a root of NaN.
    roots = np.broadcast_to(question.critical, (*question.linear.value.shape, 2))
    answers = np.full(roots.shape, np.nan)
    zeros = np.zeros(roots.shape)
    previous = _Probe(roots=zeros, distances=zeros, shifts=zeros)
    for number in range(_MOST_PASSES):
        probe = _bridged_probe(question, adjustment, roots)
        miss = np.nan_to_num(question.critical - roots - probe.shifts)
        root_change = roots - previous.roots
        far_enough_apart = np.abs(root_change) > _CLOSE / 2

        # d adjusted root / d root. The first pass has no earlier shift to take a secant through.
        secant = np.nan_to_num(1 + (probe.shifts - previous.shifts) / root_change, nan=1)
        rate = np.where(far_enough_apart & (number > 0), np.clip(secant, _LEAST_RATE, _GREATEST_RATE), 1)
        root_step = miss / rate

        distance_per_root = (probe.distances - previous.distances) / root_change
        distance_per_root = np.nan_to_num(distance_per_root * far_enough_apart, posinf=0, neginf=0)
        extrapolated = probe.distances + distance_per_root * np.clip(root_step, -_CLOSE, _CLOSE)
        answers = np.where(np.isnan(roots), answers, extrapolated)

        previous = probe
        roots = np.where(np.abs(miss) > _CLOSE, roots + root_step, np.nan)
        if np.isnan(roots).all():
            break
    return answers


class Adjusted(IntervalMethod):
    needs_plan = True

    def ends(self, question: Question) -> Answer:
        adjustment, source = _adjustment_for(question.estimation, question.plan)
        distances = _adjusted_distances(question, adjustment)
        return Answer(ends=question.ends_at(distances), source=source)

    def note(self, request: Request, resampling: Resampling, source: str) -> str:
        return f"{request}s, following {source}."
