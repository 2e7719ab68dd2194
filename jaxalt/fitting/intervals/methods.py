"""Every interval method, for every target of every fit in a batch."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxalt.dataset.rows import Data
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.engine.numerics.special import LOG_ZERO
from jaxalt.fitting.intervals.adjusting import adjusted_distances
from jaxalt.fitting.intervals.exact import exact_ends
from jaxalt.fitting.intervals.profiling import along_profile
from jaxalt.fitting.intervals.requests import (
    Ends,
    Request,
    Resampling,
    require_resamples,
    slopes,
    unlinked,
    with_range_ends,
)
from jaxalt.fitting.intervals.resampling import (
    INFORMATION_STREAM,
    Replicas,
    over_resamples,
    protocol_for,
    replicas_of,
    required_plan,
    source_of,
)
from jaxalt.fitting.solve.estimation import Estimation, Linear, linearise, require_likelihood
from jaxalt.quantities.life import Target
from jaxalt.simulation.information import allows_quadrature, information_at
from jaxalt.simulation.streams import stream
from jaxalt.support.names import RESAMPLING_METHODS


def quantiles(values: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """Of (sets, resamples, targets) values that are not NaN, at chances that broadcast to (sets, targets, any).

    Chance p is order statistic p * (count + 1), at which a pivot's coverage is exact.
    """
    ordered = np.sort(values.swapaxes(1, 2), axis=2)
    count = (~np.isnan(ordered)).sum(axis=2, keepdims=True)
    place = np.clip(np.nan_to_num(chances) * (count + 1) - 1, 0, np.maximum(count - 1, 0)).round(9)
    below, above = (np.take_along_axis(ordered, index(place).astype(int), axis=2) for index in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        between = below + (above - below) * (place % 1)
    between = np.where(np.isinf(below) | np.isinf(above), np.where(place % 1 < 0.5, below, above), between)
    return np.where(np.isnan(chances), np.nan, between)


def _bca_chances(scores: np.ndarray, value: np.ndarray, replicas: Replicas, weighted: bool) -> np.ndarray:
    from scipy.special import ndtr, ndtri

    count = (~np.isnan(replicas.value)).sum(axis=1)
    below = (replicas.value < value[:, None]).sum(axis=1) + (replicas.value == value[:, None]).sum(axis=1) / 2
    bias = ndtri((below + 0.5) / (count + 1))[:, :, None]
    # Efron's (1987) acceleration is a sixth of the score's skewness, which exponential weights double.
    centred = replicas.score - replicas.score.mean(axis=1, keepdims=True)
    skewness = np.nan_to_num((centred**3).mean(axis=1) / (centred**2).mean(axis=1) ** 1.5)
    shifted = bias + scores
    room = 1 - skewness[:, :, None] / (12 if weighted else 6) * shifted
    return ndtr(bias + shifted / np.maximum(room, 1e-9))


def _from_replicas(
    request: Request, targets: Sequence[Target], value: np.ndarray, replicas: Replicas, weighted: bool
) -> tuple[np.ndarray, np.ndarray]:
    """Linked ends for the percentile methods, and critical values for the others; and the resamples lost and unused."""
    chances, statistic = request.chances(targets), replicas.value
    if request.method == "bca":
        chances = _bca_chances(request.scores(targets), value, replicas, weighted)
    elif request.method == "calibrated":
        # A root is signed from the resample's estimate towards its truth, as an end lies from the estimate.
        statistic = replicas.root
    elif request.method == "bootstrap-t":
        gap, spread = value[:, None] - replicas.value, replicas.std_error
        if request.scale == "plain":
            gap = unlinked(targets, value)[:, None] - unlinked(targets, replicas.value, 2)
            spread = spread * slopes(targets, replicas.value, 2)
        statistic = np.where(gap == 0, 0.0, gap / spread)
    return quantiles(statistic, chances), np.stack([np.isnan(replicas.value), np.isnan(statistic)], axis=-1).sum(axis=1)


def expected_covariance(estimation: Estimation, resampling: Resampling) -> tuple[np.ndarray, str]:
    source = source_of(estimation, resampling.plan)
    plan = required_plan(source, "Expected information")
    model, solution = estimation.model, estimation.solution
    found, covariance = solution.found, np.full(solution.covariance.shape, np.nan)
    if found.any():
        key = stream(resampling.seed, INFORMATION_STREAM)
        information = information_at(model, plan, protocol_for(estimation, plan), solution.free[found], key)
        covariance[found] = covariance_from(information, solution.held[found])
    return covariance, f"{source.words}, by {'quadrature' if allows_quadrature(model, plan) else 'simulation'}"


def covariance_from(information: np.ndarray, held: np.ndarray) -> np.ndarray:
    """Inverses in the parameters that are not held, (sets, parameters, parameters); NaN where there is none."""
    either, identity = held[:, :, None] | held[:, None], np.eye(held.shape[1])
    information = np.where(either, identity, information)
    with np.errstate(all="ignore"):
        scale = np.diagonal(information, axis1=1, axis2=2) ** -0.5
        scales = scale[:, :, None] * scale[:, None]
        usable = np.isfinite(information * scales).all(axis=(1, 2))
        values, vectors = np.linalg.eigh(np.where(usable[:, None, None], information * scales, identity))
        inverse = (vectors / values[:, None]) @ vectors.swapaxes(1, 2) * scales
    return np.where((usable & (values[:, 0] > 1e-13))[:, None, None], np.where(either, 0.0, inverse), np.nan)


def rests_on_first_failure(estimation: Estimation, linear: Linear) -> np.ndarray:
    """(sets, targets). The likelihood has no peak in such a threshold, and no method here holds for what it moves."""
    return ((linear.gradient != 0) & estimation.at_first_failure()[:, None]).any(axis=2)


def _joined(*parts: Numbers) -> str | np.ndarray:
    return "each data set's own plan" if isinstance(parts[0], str) else np.concatenate(parts)


def _resample(
    estimation: Estimation, targets: Sequence[Target], linear: Linear, requests: set[Request], resampling: Resampling
) -> dict[Request, tuple[np.ndarray, np.ndarray, str]]:
    """All the methods share one set of resamples."""
    for request in requests:
        require_resamples(request, resampling)
    source, methods = source_of(estimation, resampling.plan), {request.method for request in requests}
    shape = linear.value.shape
    results = {
        request: (np.full((*shape, 2), np.nan), np.zeros((*shape, 2), int), source.words) for request in requests
    }
    measure = replicas_of(estimation, targets, linear, "calibrated" in methods, "bca" in methods)
    for sets, replicas in over_resamples(estimation, source, resampling.resamples, resampling.seed, measure):
        for request, (values, lost, _) in results.items():
            values[sets], lost[sets] = _from_replicas(
                request, targets, linear.value[sets], replicas, source.plan is None
            )
    return results


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def intervals(
    estimation: Estimation, targets: Sequence[Target], requests: Sequence[Request], resampling: Resampling
) -> list[Ends]:
    """NaN marks a fit without an estimate, and an end that could not be found."""
    for request in requests:
        if request.method not in ("wald", "bootstrap", "bootstrap-t") or request.information == "expected":
            require_likelihood(
                estimation.model, f"A {request}{' from expected information' * (request.method == 'wald')}"
            )
    resampled = {request for request in requests if request.method in RESAMPLING_METHODS}
    planned = resampled or any(r.information == "expected" or r.method in ("adjusted", "exact") for r in requests)
    if planned and not isinstance(estimation.data, Data):
        each = [intervals(estimation.one(index), targets, requests, resampling) for index in range(estimation.size)]
        return [jax.tree.map(_joined, *parts) for parts in zip(*each, strict=True)]
    model, solution = estimation.model, estimation.solution
    linear = linearise(model, targets, solution)
    estimate, slope = unlinked(targets, linear.value), slopes(targets, linear.value)
    replicas = _resample(estimation, targets, linear, resampled, resampling) if resampled else {}

    # Below a fitted limit or threshold nothing moves, but the truth may lie above it.
    unsure = (np.abs(linear.value) > -LOG_ZERO / 2) & (not model.traits.always_fails or bool(model.traits.unbounded_in))
    if model.traits.unbounded_in:
        unsure |= rests_on_first_failure(estimation, linear)

    none_lost = np.zeros((*estimate.shape, 2), int)

    def ends(request: Request) -> Ends:
        critical, lost, source = replicas.get(request, (request.scores(targets), none_lost, ""))
        covariance = solution.covariance
        if request.information == "expected":
            covariance, source = expected_covariance(estimation, resampling)
        spread = linear.std_error(covariance)
        # On a bound, a standard error of zero would claim a precision that is not there.
        on_bound = solution.held & (estimation.limits.lower < estimation.limits.upper)
        if on_bound.any():
            spread[(spread == 0) & ((linear.gradient != 0) & on_bound[:, None]).any(axis=2)] = np.nan
        if request.method == "exact":
            limits, source = exact_ends(estimation, targets, request, resampling.plan)
        elif request.method == "adjusted":
            distances, source = adjusted_distances(estimation, targets, linear, critical, resampling.plan)
            limits = unlinked(targets, linear.value[:, :, None] + distances)
        elif request.method in ("profile", "calibrated"):
            roots = np.broadcast_to(critical, (*estimate.shape, 2))
            # A root that is infinite in many resamples leaves that end open.
            arguments = (model, estimation.batch, estimation.limits, solution, targets, linear)
            distances = along_profile(*arguments, np.clip(roots, -30, 30), by_root=True)
            limits = unlinked(targets, linear.value[:, :, None] + distances)
        elif request.method in ("bootstrap", "bca"):
            limits = unlinked(targets, critical)
        elif request.scale == "plain":
            limits = estimate[:, :, None] + critical * (spread * slope)[:, :, None]
        else:
            limits = unlinked(targets, linear.value[:, :, None] + critical * spread[:, :, None])
        if request.side != "both":
            limits = with_range_ends(limits, request, targets, solution.found | (request.method == "exact"))
        limits, spread = np.where(unsure[:, :, None], np.nan, limits), np.where(unsure, np.nan, spread)
        return Ends(estimate, spread * slope, limits[:, :, 0], limits[:, :, 1], lost[:, :, 0], lost[:, :, 1], source)

    return list(map(ends, requests))
