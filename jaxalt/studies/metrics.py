"""The figures of a study, each with its Monte Carlo standard error."""

import math
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxalt.bayes.sampling import STATUSES as POSTERIOR_STATUSES
from jaxalt.bayes.summaries import sorted_quantile
from jaxalt.engine.optimise.search import STATUSES, is_maximum
from jaxalt.fitting.intervals.predicting import is_predictable
from jaxalt.fitting.many import count_statuses
from jaxalt.studies.chunks import POSTERIOR_STATUS, STATUS, Key, p_value_key, status_key
from jaxalt.studies.columns import Columns
from jaxalt.studies.methods import Method
from jaxalt.studies.scenarios import Scenario

Values = Float[np.ndarray, "replicates"]

QUANTILES = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}

# "A few" replicates are five, or one in a thousand if that is more, but never over one in fifty.
_FEW = 5
_FEW_AT_LEAST_ONE_IN = 1000
_FEW_AT_MOST_ONE_IN = 50
# They dominate a figure if they make up this share of its sum. Squares are uneven even when all is well.
_DOMINANT_SHARE = 0.25
_DOMINANT_SHARE_OF_SQUARES = 0.5


class Figure(NamedTuple):
    value: float
    error: float


_NOTHING = Figure(value=math.nan, error=math.nan)


def _mean(values: Values) -> Figure:
    count = len(values)
    if not count:
        return _NOTHING
    mean = values.mean()
    centred = values - mean
    sum_of_squares = np.einsum("i,i", centred, centred)
    return Figure(value=mean, error=np.sqrt(sum_of_squares / np.float64(count * (count - 1))))


def _share(hits: Bool[np.ndarray, "replicates"]) -> Figure:
    count = len(hits)
    if not count:
        return _NOTHING
    share = np.count_nonzero(hits) / count
    return Figure(value=share, error=math.sqrt(share * (1 - share) / count))


def _quantile(ordered: Values, share: float) -> Figure:
    """Its error is a quarter of the distance between the order statistics two standard errors to either side."""
    if not len(ordered):
        return _NOTHING
    two_errors = 2 * math.sqrt(share * (1 - share) / len(ordered))
    low = float(sorted_quantile(ordered, max(share - two_errors, 0)))
    high = float(sorted_quantile(ordered, min(share + two_errors, 1)))
    return Figure(value=float(sorted_quantile(ordered, share)), error=(high - low) / 4)


def _root(figure: Figure) -> Figure:
    """The square root, with its error by the delta method."""
    root = np.sqrt(figure.value)
    error = figure.error / (2 * root) if root else 0.0
    return Figure(value=root, error=error)


def _standard_deviation(values: Values, mean: float) -> Figure:
    count = len(values)
    if count < 2:
        return _NOTHING
    variance = _mean((values - mean) ** 2)
    return _root(Figure(value=variance.value * count / (count - 1), error=variance.error))


def _relative(figure: Figure, truth: float) -> Figure:
    # NumPy's division, since the truth may be zero.
    size = np.abs(truth)
    return Figure(value=np.divide(figure.value, size), error=np.divide(figure.error, size))


def _dominated(sizes: Values, share: float) -> bool:
    """Whether a few of `sizes`, whose largest lie at the two ends, make up `share` of the total."""
    count = len(sizes)
    few = min(count // _FEW_AT_MOST_ONE_IN, max(_FEW, count // _FEW_AT_LEAST_ONE_IN))
    if not few:
        return False
    both_ends = np.sort(np.concatenate([sizes[:few], sizes[-few:]]))
    largest = both_ends[few:].sum()
    return bool(np.isinf(largest) or largest > share * sizes.sum())


def _table(used: int, figures: dict[str, Figure]) -> dict[str, Any]:
    values = {name: float(figure.value) for name, figure in figures.items()}
    errors = {name: float(figure.error) for name, figure in figures.items()}
    return {"used": used, **values, "mc_error": errors}


@np.errstate(all="ignore")
def estimate_metrics(values: Values, truth: float) -> dict[str, Any]:
    """Over the replicates that have an estimate."""
    ordered = np.sort(values)
    ordered = ordered[: np.searchsorted(ordered, np.nan)]  # NaN sorts last.
    mean = _mean(ordered)
    quantiles = {name: _quantile(ordered, share) for name, share in QUANTILES.items()}
    # Without a finite truth, the bias has no error either.
    bias = Figure(value=mean.value - truth, error=mean.error + 0 * truth)
    squared_errors = (ordered - truth) ** 2
    mse = _mean(squared_errors)
    rmse = _root(mse)
    figures = {
        "mean": mean,
        **quantiles,
        "sd": _standard_deviation(ordered, mean.value),
        "bias": bias,
        "mse": mse,
        "rmse": rmse,
        "relative_absolute_bias": _relative(Figure(value=abs(bias.value), error=mean.error), truth),
        "relative_absolute_error": _relative(_mean(np.sqrt(squared_errors)), truth),
        "relative_error": _relative(rmse, truth),
    }
    dominated = []
    if _dominated(np.abs(ordered - quantiles["median"].value), _DOMINANT_SHARE):
        dominated.append("mean")
    if _dominated(squared_errors, _DOMINANT_SHARE_OF_SQUARES):
        dominated.append("mse")
    return _table(len(ordered), figures) | {"dominated": dominated}


@np.errstate(all="ignore")
def interval_metrics(lower: Values, upper: Values, truth: float | Values) -> dict[str, Any]:
    """Over the replicates that have both ends. An open end counts as the end of the range."""
    used = ~(np.isnan(lower) | np.isnan(upper))
    if not used.all():
        lower = lower[used]
        upper = upper[used]
        truth = np.broadcast_to(truth, used.shape)[used]
    truth_below = lower > truth
    truth_above = upper < truth
    events = {"coverage": ~(truth_below | truth_above), "truth_below": truth_below, "truth_above": truth_above}
    if np.isnan(truth).all():
        figures = dict.fromkeys(events, _NOTHING)
    else:
        figures = {name: _share(hits) for name, hits in events.items()}

    # Two ends at the same infinity have no length.
    lengths = np.sort(np.where(lower == upper, 0.0, upper - lower))
    figures["mean_length"] = _mean(lengths)
    figures["median_length"] = _quantile(lengths, 0.5)
    figures["mean_lower"] = _mean(lower)
    figures["mean_upper"] = _mean(upper)
    dominated = ["mean_length"] if _dominated(lengths, _DOMINANT_SHARE) else []
    return _table(len(lower), figures) | {"infinite": int(np.isinf(lengths).sum()), "dominated": dominated}


def _test_metrics(test: Method, columns: Columns) -> dict[str, Any]:
    hypothesis = test.settings
    p_values = columns[p_value_key(test)]
    rejected = p_values[~np.isnan(p_values)] < hypothesis.size
    figures = _table(len(rejected), {"rejection_rate": _share(rejected)})
    return figures | {"null": hypothesis.null, "size": hypothesis.size}


def _lost_resamples(cell: Scenario, columns: Columns, key: Key) -> dict[str, float]:
    """The share of resamples that had no estimate. Empty for a method that takes none."""
    if key not in columns.keys:
        return {}
    fitted = max(int(is_maximum(columns[STATUS]).sum()), 1)
    return {"resamples_lost": columns[key].sum() / (fitted * cell.resamples)}


def _estimator_entry(cell: Scenario, columns: Columns, name: str, method: Method, truth: float) -> dict[str, Any]:
    figures = estimate_metrics(columns[Key(name, method.name, "estimate")], truth)
    return figures | _lost_resamples(cell, columns, Key(name, method.name, "lost_in_correction"))


def _interval_entry(cell: Scenario, columns: Columns, name: str, method: Method, truth: float) -> dict[str, Any]:
    request = method.settings  # The user's function in its place may have no level and no side.
    entry: dict[str, Any] = {"level": getattr(request, "level", None), "side": getattr(request, "side", None)}
    to_cover = columns[Key(name, method.name, "outcome")] if method.kind == "prediction" else truth
    lower = columns[Key(name, method.name, "lower")]
    upper = columns[Key(name, method.name, "upper")]
    entry |= interval_metrics(lower, upper, to_cover)
    return entry | _lost_resamples(cell, columns, Key(name, method.name, "lost"))


def _quantity_metrics(cell: Scenario, columns: Columns, name: str, truth: float) -> dict[str, Any]:
    """The MLE's figures stand at the top, and the other methods' under their names."""
    mle, *others = cell.estimators
    estimators = {method.name: _estimator_entry(cell, columns, name, method, truth) for method in others}
    predictable = is_predictable(cell.wanted[cell.names.index(name)])
    intervals = {
        method.name: _interval_entry(cell, columns, name, method, truth)
        for method in cell.intervals
        if method.kind != "prediction" or predictable
    }
    return {
        "quantity": name,
        "truth": truth,
        **_estimator_entry(cell, columns, name, mle, truth),
        "estimators": estimators,
        "intervals": intervals,
    }


def cell_metrics(cell: Scenario, columns: Columns) -> dict[str, Any]:
    """A cell's part of the study's JSON."""
    document: dict[str, Any] = {
        "labels": cell.labels,
        "replicates": columns.replicates,
        "status": count_statuses(columns[STATUS], STATUSES),
    }
    if cell.fixed:
        document["fixed"] = cell.fixed
    if cell.bayesian:
        document["posterior_status"] = count_statuses(columns[POSTERIOR_STATUS], POSTERIOR_STATUSES)
    objectives = [method for method in cell.estimators if method.kind == "objective"]
    if objectives:
        document["estimator_status"] = {
            method.name: count_statuses(columns[status_key(method)], STATUSES) for method in objectives
        }
    if cell.tests:
        document["tests"] = {test.name: _test_metrics(test, columns) for test in cell.tests}
    document["results"] = [
        _quantity_metrics(cell, columns, name, truth) for name, truth in zip(cell.names, cell.truths(), strict=True)
    ]
    return document
