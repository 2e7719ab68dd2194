"""Intervals by any method in the table, for every target of every fit in a batch."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxalt.dataset.rows import Data
from jaxalt.engine.numerics.special import LOG_ZERO
from jaxalt.fitting.intervals.contract import Question, ResamplingMethod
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
    over_resamples,
    protocol_for,
    replicas_of,
    required_plan,
    source_of,
)
from jaxalt.fitting.intervals.table import INTERVAL_METHODS
from jaxalt.fitting.solve.estimation import Estimation, Linear, linearise
from jaxalt.quantities.contract import Target
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.information import information_at
from jaxalt.simulation.streams import stream

# A rank is rounded to so many decimals, so that one that should be whole takes nothing from its neighbour.
_RANK_DECIMALS = 9
# Scaled to a unit diagonal, information with a smaller eigenvalue than this is singular but for rounding.
_LEAST_EIGENVALUE = 1e-13


class _Critical(NamedTuple):
    """A request's critical values. `lost`, `unused` and `source` are as in `Ends`."""

    values: Float[np.ndarray, "*sets targets 2"]
    lost: Int[np.ndarray, "sets targets"]
    unused: Int[np.ndarray, "sets targets"]
    source: str


def quantiles(
    values: Float[np.ndarray, "sets resamples targets"], chances: Float[np.ndarray, "*sets targets chances"]
) -> Float[np.ndarray, "sets targets chances"]:
    """Of the values that are not NaN.

    Chance p is order statistic p * (count + 1), at which a pivot's coverage is exact.
    """
    ordered = np.sort(values.swapaxes(1, 2), axis=2)
    count = (~np.isnan(ordered)).sum(axis=2, keepdims=True)
    rank = np.nan_to_num(chances) * (count + 1) - 1
    rank = np.clip(rank, 0, np.maximum(count - 1, 0)).round(_RANK_DECIMALS)
    below = np.take_along_axis(ordered, np.floor(rank).astype(int), axis=2)
    above = np.take_along_axis(ordered, np.ceil(rank).astype(int), axis=2)
    fraction = rank % 1
    with np.errstate(invalid="ignore"):
        interpolated = below + (above - below) * fraction
    nearer = np.where(fraction < 0.5, below, above)
    found = np.where(np.isinf(below) | np.isinf(above), nearer, interpolated)
    return np.where(np.isnan(chances), np.nan, found)


def expected_covariance(
    estimation: Estimation, resampling: Resampling
) -> tuple[Float[np.ndarray, "sets parameters parameters"], str]:
    """The inverse of the expected information at each estimate; and in words, where that came from."""
    source = source_of(estimation, resampling.plan)
    plan = required_plan(source, "Expected information")
    model = estimation.model
    solution = estimation.solution
    found = solution.found
    covariance = np.full(solution.covariance.shape, np.nan)
    if found.any():
        key = stream(resampling.seed, INFORMATION_STREAM)
        information = information_at(model, plan, protocol_for(estimation, plan), solution.free[found], key)
        covariance[found] = covariance_from(information, solution.held[found])
    technique = "quadrature" if design_of(model).allows_quadrature(plan) else "simulation"
    return covariance, f"{source.words}, by {technique}"


def covariance_from(
    information: Float[np.ndarray, "sets parameters parameters"], held: Bool[np.ndarray, "sets parameters"]
) -> Float[np.ndarray, "sets parameters parameters"]:
    """Inverses in the parameters that are not held; NaN where there is none."""
    either_held = held[:, :, None] | held[:, None]
    identity = np.eye(held.shape[1])
    information = np.where(either_held, identity, information)
    with np.errstate(all="ignore"):
        scale = np.diagonal(information, axis1=1, axis2=2) ** -0.5
        scales = scale[:, :, None] * scale[:, None]
        scaled = information * scales
        is_finite = np.isfinite(scaled).all(axis=(1, 2))
        eigenvalues, vectors = np.linalg.eigh(np.where(is_finite[:, None, None], scaled, identity))
        inverse = (vectors / eigenvalues[:, None]) @ vectors.swapaxes(1, 2) * scales
    is_invertible = is_finite & (eigenvalues[:, 0] > _LEAST_EIGENVALUE)
    covariance = np.where(either_held, 0.0, inverse)
    return np.where(is_invertible[:, None, None], covariance, np.nan)


def _depends_on(linear: Linear, marked: Bool[np.ndarray, "sets parameters"]) -> Bool[np.ndarray, "sets targets"]:
    return ((linear.gradient != 0) & marked[:, None]).any(axis=2)


def rests_on_first_failure(estimation: Estimation, linear: Linear) -> Bool[np.ndarray, "sets targets"]:
    """The likelihood has no peak in such a threshold, and no method here holds for what it moves."""
    return _depends_on(linear, estimation.at_first_failure())


def _beyond_every_method(estimation: Estimation, linear: Linear) -> Bool[np.ndarray, "sets targets"]:
    traits = estimation.model.traits
    # Below a fitted limit or threshold nothing moves, but the truth may lie above it.
    has_limit_or_threshold = not traits.always_fails or bool(traits.unbounded_in)
    at_end_of_range = np.abs(linear.value) > -LOG_ZERO / 2
    beyond = at_end_of_range & has_limit_or_threshold
    if traits.unbounded_in:
        beyond |= rests_on_first_failure(estimation, linear)
    return beyond


def _linked_std_error(
    estimation: Estimation, linear: Linear, covariance: Float[np.ndarray, "sets parameters parameters"]
) -> Float[np.ndarray, "sets targets"]:
    std_error = linear.std_error(covariance)
    # On a bound, a standard error of zero would claim a precision that is not there.
    on_bound = estimation.solution.held & (estimation.limits.lower < estimation.limits.upper)
    if on_bound.any():
        std_error[(std_error == 0) & _depends_on(linear, on_bound)] = np.nan
    return std_error


def _critical_from_resamples(
    estimation: Estimation,
    targets: Sequence[Target],
    linear: Linear,
    requests: Sequence[Request],
    resampling: Resampling,
) -> dict[Request, _Critical]:
    """For those of the requests whose methods resample. They all share one set of resamples."""
    methods: dict[Request, ResamplingMethod] = {}
    for request in requests:
        method = INTERVAL_METHODS[request.method]
        if isinstance(method, ResamplingMethod):
            require_resamples(request, resampling)
            methods[request] = method
    if not methods:
        return {}

    source = source_of(estimation, resampling.plan)
    shape = linear.value.shape
    results = {
        request: _Critical(
            values=np.full((*shape, 2), np.nan),
            lost=np.zeros(shape, int),
            unused=np.zeros(shape, int),
            source=source.words,
        )
        for request in methods
    }
    measure = replicas_of(
        estimation,
        targets,
        linear,
        roots=any(method.needs_roots for method in methods.values()),
        scores=any(method.needs_scores for method in methods.values()),
    )
    for sets, replicas in over_resamples(estimation, source, resampling.resamples, resampling.seed, measure):
        linked = linear.value[sets]
        for request, method in methods.items():
            statistic = method.statistic(request, targets, linked, replicas)
            chances = method.chances(request, targets, linked, replicas, weighted=source.plan is None)
            critical = results[request]
            critical.values[sets] = quantiles(statistic, chances)
            critical.lost[sets] = np.isnan(replicas.value).sum(axis=1)
            critical.unused[sets] = np.isnan(statistic).sum(axis=1)
    return results


def _require_suitable_estimator(estimation: Estimation, request: Request) -> None:
    if request.information == "expected":
        estimation.estimator.require_likelihood(f"A {request} from expected information")
    elif INTERVAL_METHODS[request.method].needs_likelihood:
        estimation.estimator.require_likelihood(f"A {request}")


def _needs_plan(request: Request) -> bool:
    return request.information == "expected" or INTERVAL_METHODS[request.method].needs_plan


def _one_set_at_a_time(
    estimation: Estimation, targets: Sequence[Target], requests: Sequence[Request], resampling: Resampling
) -> list[Ends]:
    def joined(*fields: Any) -> str | np.ndarray:
        if isinstance(fields[0], str):
            return "each data set's own plan"
        return np.concatenate(fields)

    by_set = [intervals(estimation.one(index), targets, requests, resampling) for index in range(estimation.size)]
    by_request = zip(*by_set, strict=True)
    return [jax.tree.map(joined, *parts) for parts in by_request]


@np.errstate(invalid="ignore", divide="ignore", over="ignore")
def intervals(
    estimation: Estimation, targets: Sequence[Target], requests: Sequence[Request], resampling: Resampling
) -> list[Ends]:
    """The ends for each request. NaN marks a fit without an estimate, and an end that could not be found."""
    for request in requests:
        _require_suitable_estimator(estimation, request)
    if any(map(_needs_plan, requests)) and not isinstance(estimation.data, Data):
        return _one_set_at_a_time(estimation, targets, requests, resampling)

    solution = estimation.solution
    linear = linearise(estimation.model, targets, solution)
    estimate = unlinked(targets, linear.value)
    slope = slopes(targets, linear.value)
    resampled = _critical_from_resamples(estimation, targets, linear, requests, resampling)
    withheld = _beyond_every_method(estimation, linear)

    def critical_for(request: Request) -> _Critical:
        if INTERVAL_METHODS[request.method].resamples:
            return resampled[request]
        none = np.zeros(estimate.shape, int)
        return _Critical(values=request.scores(targets), lost=none, unused=none.copy(), source="")

    def ends_for(request: Request) -> Ends:
        method = INTERVAL_METHODS[request.method]
        critical = critical_for(request)
        if request.information == "expected":
            covariance, source = expected_covariance(estimation, resampling)
        else:
            covariance = solution.covariance
            source = critical.source
        question = Question(
            estimation=estimation,
            targets=targets,
            request=request,
            plan=resampling.plan,
            linear=linear,
            std_error=_linked_std_error(estimation, linear, covariance),
            critical=critical.values,
            source=source,
        )
        answer = method.ends(question)

        ends = answer.ends
        if request.side != "both":
            answered = solution.found | (not method.needs_estimate)
            ends = with_range_ends(ends, request, targets, answered)
        ends = np.where(withheld[:, :, None], np.nan, ends)
        return Ends(
            estimate=estimate,
            std_error=np.where(withheld, np.nan, question.std_error) * slope,
            lower=ends[:, :, 0],
            upper=ends[:, :, 1],
            lost=critical.lost,
            unused=critical.unused,
            source=answer.source,
        )

    return [ends_for(request) for request in requests]
