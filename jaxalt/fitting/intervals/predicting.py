"""Prediction intervals, for a next unit's life or for the number of failures to come.

A method's bounds at many levels make up a distribution for a quantity: of confidence, or a posterior. The outcome's law
is averaged over it, so the interval holds both chance and the doubt about the parameters.
"""

from collections.abc import Callable, Sequence
from statistics import NormalDist

import numpy as np

from jaxalt.fitting.intervals.methods import intervals
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.solve.estimation import Estimation
from jaxalt.model.contract import BoundModel
from jaxalt.model.parameters import Range
from jaxalt.quantities.in_service import FailuresWithin, NextLife
from jaxalt.quantities.life import Quantity, Target, quantile_like, target_of
from jaxalt.support.errors import InputError

# For targets and one-sided requests, the bounds: (sets, targets, requests).
Doubt = Callable[[Sequence[Target], Sequence[Request]], np.ndarray]

_SCORES, _SHARE_SCORES = np.array([-2.5, -1.7, -0.85, 0.0, 0.85, 1.7, 2.5]), np.linspace(-4, 4, 17)
_FINE = np.linspace(-4, 4, 161)
_WEIGHTS = np.exp(-(_FINE**2) / 2) / np.exp(-(_FINE**2) / 2).sum()
_FAR = 1e12


def is_predictable(quantity: object) -> bool:
    return isinstance(quantity, NextLife | FailuresWithin)


def confidence_of(estimation: Estimation, request: Request, resampling: Resampling) -> Doubt:
    def doubt(targets: Sequence[Target], requests: Sequence[Request]) -> np.ndarray:
        own = [Request(request.method, each.level, each.side, information=request.information) for each in requests]
        found = intervals(estimation, targets, own, resampling)
        return np.stack([getattr(ends, each.side) for ends, each in zip(found, own, strict=True)], axis=2)

    return doubt


def _refined(values: np.ndarray, scores: np.ndarray) -> np.ndarray:
    """From `scores` to the fine grid along the last axis, by a monotone cubic and then straight on."""
    from scipy.interpolate import PchipInterpolator

    inside, curve = np.clip(_FINE, scores[0], scores[-1]), PchipInterpolator(scores, values, axis=-1)
    return curve(inside) + curve(inside, 1) * (_FINE - inside)


def _life_ends(linked: np.ndarray, chances: np.ndarray) -> np.ndarray:
    """From one set's bounds on the quantiles, (shares, scores)."""
    lives = _refined(_refined(linked, _SCORES).T, _SHARE_SCORES).ravel()
    order = np.argsort(lives)
    weights = np.outer(_WEIGHTS, _WEIGHTS).ravel()[order]
    return np.interp(chances, np.cumsum(weights) - weights / 2, lives[order])


def _count_ends(linked: np.ndarray, chances: np.ndarray, units: int) -> np.ndarray:
    """Units with unequal chances scatter less than the binomial does (Hoeffding, 1956), so it is cautious."""
    from bisect import bisect_left

    from scipy.special import bdtr

    failing = Range(0.0, 1.0).unlink(_refined(linked[0], _SCORES))
    return np.array(
        [bisect_left(range(units), each, key=lambda k: bdtr(k, units, failing) @ _WEIGHTS) for each in chances]
    )


@np.errstate(divide="ignore", invalid="ignore")
def prediction_ends(model: BoundModel, quantity: Quantity, request: Request, doubt: Doubt) -> np.ndarray:
    """(sets, 2). An end that is not wanted is that of the range, and both are NaN where the method gave no bound."""
    if not is_predictable(quantity):
        raise InputError("A prediction interval is for a NextLife or a FailuresWithin. For others, use interval.")
    normal, target = NormalDist(), target_of(model, quantity)
    targets, chances = [target], request.chances([target])[0]
    if isinstance(quantity, NextLife):
        targets = [target_of(model, quantile_like(quantity, normal.cdf(z))) for z in _SHARE_SCORES]
    requests = [Request(level=normal.cdf(abs(z)), side="lower" if z < 0 else "upper") for z in _SCORES]
    linked = np.sort(np.clip(target.range.link(doubt(targets, requests), np), -_FAR, _FAR), axis=2)
    ends = np.full((len(linked), 2), np.nan)
    for index in np.flatnonzero(~np.isnan(linked).any(axis=(1, 2))):
        if isinstance(quantity, NextLife):
            found = target.range.unlink(_life_ends(linked[index], np.nan_to_num(chances)))
        else:
            found = _count_ends(linked[index], np.nan_to_num(chances), round(target.range.upper))
        ends[index] = np.where(np.isnan(chances), target.range, found)
    return ends
