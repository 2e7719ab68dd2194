"""Prediction intervals, for a next unit's life or for the number of failures to come.

A method's bounds at many levels make up a distribution for a quantity: of confidence, or a posterior. The outcome's
distribution is averaged over it, so the interval holds both chance and the uncertainty about the parameters.
"""

from bisect import bisect_left
from collections.abc import Callable, Sequence
from statistics import NormalDist

import numpy as np
from jaxtyping import Float, Int

from jaxalt.fitting.intervals.methods import intervals
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.solve.estimation import Estimation
from jaxalt.model.contract import BoundModel
from jaxalt.model.parameters import Range
from jaxalt.quantities.contract import Quantity, Target, target_of
from jaxalt.quantities.in_service import FailuresWithin, NextLife
from jaxalt.quantities.life import quantile_like
from jaxalt.support.errors import InputError

# For targets and one-sided requests, the bounds.
Uncertainty = Callable[[Sequence[Target], Sequence[Request]], Float[np.ndarray, "sets targets requests"]]

_NORMAL = NormalDist()
# Bounds are costly, so they are found at few normal scores: these for the level, and these for the share that fails.
_LEVEL_SCORES = np.array([-2.5, -1.7, -0.85, 0.0, 0.85, 1.7, 2.5])
_SHARE_SCORES = np.linspace(-4, 4, 17)
# They are interpolated to this grid, and averaged there with normal weights.
_FINE_SCORES = np.linspace(-4, 4, 161)
_FINE_DENSITIES = np.exp(-(_FINE_SCORES**2) / 2)
_FINE_WEIGHTS = _FINE_DENSITIES / _FINE_DENSITIES.sum()
# Stands in for an infinite bound on the link scale, which could not be interpolated.
_FAR = 1e12


def is_predictable(quantity: object) -> bool:
    return isinstance(quantity, NextLife | FailuresWithin)


def confidence_of(estimation: Estimation, request: Request, resampling: Resampling) -> Uncertainty:
    """Confidence bounds, by the request's method."""

    def confidence_bounds(targets: Sequence[Target], requests: Sequence[Request]) -> np.ndarray:
        by_method = [
            Request(method=request.method, level=bound.level, side=bound.side, information=request.information)
            for bound in requests
        ]
        found = intervals(estimation, targets, by_method, resampling)
        bounds = []
        for bound, ends in zip(by_method, found, strict=True):
            bounds.append(ends.lower if bound.side == "lower" else ends.upper)
        return np.stack(bounds, axis=2)

    return confidence_bounds


def _refined(
    values: Float[np.ndarray, "*rest scores"], scores: Float[np.ndarray, "scores"]
) -> Float[np.ndarray, "*rest fine"]:
    """From `scores` to the fine grid, by a monotone cubic and then straight on."""
    from scipy.interpolate import PchipInterpolator

    curve = PchipInterpolator(scores, values, axis=-1)
    inside = np.clip(_FINE_SCORES, scores[0], scores[-1])
    return curve(inside) + curve(inside, nu=1) * (_FINE_SCORES - inside)


def _life_ends(linked: Float[np.ndarray, "shares levels"], chances: Float[np.ndarray, "2"]) -> Float[np.ndarray, "2"]:
    """From one set's bounds on the quantiles of life. Both are on the link scale."""
    at_fine_levels = _refined(linked, _LEVEL_SCORES)
    lives = _refined(at_fine_levels.T, _SHARE_SCORES).ravel()
    order = np.argsort(lives)
    weights = np.outer(_FINE_WEIGHTS, _FINE_WEIGHTS).ravel()[order]
    cumulative = np.cumsum(weights) - weights / 2
    return np.interp(chances, cumulative, lives[order])


def _count_ends(
    linked: Float[np.ndarray, "1 levels"], chances: Float[np.ndarray, "2"], units: int
) -> Int[np.ndarray, "2"]:
    """Units with unequal chances scatter less than the binomial does, so it is conservative."""
    from scipy.special import bdtr

    share_failing = Range(0.0, 1.0).unlink(_refined(linked[0], _LEVEL_SCORES))

    def chance_of_at_most(failures: int) -> float:
        return bdtr(failures, units, share_failing) @ _FINE_WEIGHTS

    return np.array([bisect_left(range(units), chance, key=chance_of_at_most) for chance in chances])


def _bound_at(score: float) -> Request:
    return Request(level=_NORMAL.cdf(abs(score)), side="lower" if score < 0 else "upper")


@np.errstate(divide="ignore", invalid="ignore")
def prediction_ends(
    model: BoundModel, quantity: Quantity, request: Request, doubt: Uncertainty
) -> Float[np.ndarray, "sets 2"]:
    """An end that is not wanted is that of the range, and both are NaN where the method gave no bound."""
    if not is_predictable(quantity):
        raise InputError("A prediction interval is for a NextLife or a FailuresWithin. For others, use interval.")
    target = target_of(model, quantity)
    chances = request.chances([target])[0]
    if isinstance(quantity, NextLife):
        targets = [target_of(model, quantile_like(quantity, _NORMAL.cdf(score))) for score in _SHARE_SCORES]
    else:
        targets = [target]
    bounds = doubt(targets, [_bound_at(score) for score in _LEVEL_SCORES])
    linked = np.clip(target.range.link(bounds, np), -_FAR, _FAR)
    linked = np.sort(linked, axis=2)

    ends = np.full((len(linked), 2), np.nan)
    has_every_bound = ~np.isnan(linked).any(axis=(1, 2))
    for index in np.flatnonzero(has_every_bound):
        if isinstance(quantity, NextLife):
            found = target.range.unlink(_life_ends(linked[index], np.nan_to_num(chances)))
        else:
            found = _count_ends(linked[index], np.nan_to_num(chances), units=round(target.range.upper))
        ends[index] = np.where(np.isnan(chances), target.range, found)
    return ends
