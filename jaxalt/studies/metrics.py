"""The figures of a study, each with its Monte Carlo standard error."""

import math
from typing import Any

import numpy as np

from jaxalt.bayes.sampling import STATUSES as POSTERIOR_STATUSES
from jaxalt.bayes.summaries import sorted_quantile
from jaxalt.engine.optimise.search import STATUSES, is_maximum
from jaxalt.fitting.intervals.predicting import is_predictable
from jaxalt.fitting.many import count_statuses
from jaxalt.studies.chunks import POSTERIOR_STATUS, STATUS
from jaxalt.studies.columns import Columns
from jaxalt.studies.methods import Method
from jaxalt.studies.scenarios import Scenario

Figure = tuple[float, float]
QUANTILES = {"q025": 0.025, "q25": 0.25, "median": 0.5, "q75": 0.75, "q975": 0.975}
_NOTHING: Figure = (math.nan, math.nan)


def _mean(values: np.ndarray) -> Figure:
    count = len(values)
    if not count:
        return _NOTHING
    mean = values.mean()
    centred = values - mean
    return mean, np.sqrt(np.einsum("i,i", centred, centred) / np.float64(count * (count - 1)))


def _share(hits: np.ndarray) -> Figure:
    share = np.count_nonzero(hits) / len(hits) if len(hits) else math.nan
    return share, math.sqrt(share * (1 - share) / max(len(hits), 1))


def _quantile(ordered: np.ndarray, share: float) -> Figure:
    """Its error is a quarter of the distance between the order statistics two standard errors to either side."""
    if not len(ordered):
        return _NOTHING
    reach = 2 * math.sqrt(share * (1 - share) / len(ordered))
    low, middle, high = (float(sorted_quantile(ordered, min(max(share + way * reach, 0), 1))) for way in (-1, 0, 1))
    return middle, (high - low) / 4


def _root(figure: Figure) -> Figure:
    root = np.sqrt(figure[0])
    return root, figure[1] / (2 * root) if root else 0.0


def _dominated(sizes: np.ndarray, share: float) -> bool:
    """Whether a few of `sizes`, whose largest lie at the two ends, make up `share` of the total."""
    few = min(len(sizes) // 50, max(5, len(sizes) // 1000))
    top = np.sort(np.concatenate([sizes[:few], sizes[len(sizes) - few :]]))[few:].sum()
    return bool(few and (np.isinf(top) or top > share * sizes.sum()))


def _table(used: int, figures: dict[str, Figure]) -> dict[str, Any]:
    errors = {name: float(figure[1]) for name, figure in figures.items()}
    return {"used": used} | {name: float(figure[0]) for name, figure in figures.items()} | {"mc_error": errors}


@np.errstate(all="ignore")
def estimate_metrics(values: np.ndarray, truth: float) -> dict[str, Any]:
    """Over the replicates that have an estimate."""
    ordered = np.sort(values)
    ordered = ordered[: np.searchsorted(ordered, np.nan)]
    count, mean, size = len(ordered), _mean(ordered), np.abs(truth)
    quantiles = {name: _quantile(ordered, share) for name, share in QUANTILES.items()}
    variance, squares = _mean((ordered - mean[0]) ** 2), (ordered - truth) ** 2
    mse = _mean(squares)
    figures = {
        "mean": mean,
        **quantiles,
        "sd": _root((variance[0] * count / (count - 1), variance[1])) if count > 1 else _NOTHING,
        "bias": (mean[0] - truth, mean[1] + 0 * truth),
        "mse": mse,
        "rmse": _root(mse),
        "relative_absolute_bias": (abs(mean[0] - truth) / size, mean[1] / size),
        "relative_absolute_error": tuple(np.divide(_mean(np.sqrt(squares)), size)),
        "relative_error": tuple(np.divide(_root(mse), size)),
    }
    flags = {"mean": _dominated(np.abs(ordered - quantiles["median"][0]), 0.25), "mse": _dominated(squares, 0.5)}
    return _table(count, figures) | {"dominated": [name for name, flag in flags.items() if flag]}


@np.errstate(all="ignore")
def interval_metrics(lower: np.ndarray, upper: np.ndarray, truth: float | np.ndarray) -> dict[str, Any]:
    """Over the replicates that have both ends. An open end counts as the end of the range."""
    if not (used := ~(np.isnan(lower) | np.isnan(upper))).all():
        lower, upper, truth = (np.broadcast_to(each, used.shape)[used] for each in (lower, upper, truth))
    below, above = lower > truth, upper < truth
    tails = {"coverage": ~(below | above), "truth_below": below, "truth_above": above}
    figures = {name: _NOTHING if np.isnan(truth).all() else _share(hits) for name, hits in tails.items()}
    lengths = np.sort(np.where(lower == upper, 0.0, upper - lower))
    figures |= {"mean_length": _mean(lengths), "median_length": _quantile(lengths, 0.5)}
    figures |= {"mean_lower": _mean(lower), "mean_upper": _mean(upper)}
    flags = ["mean_length"] if _dominated(lengths, 0.25) else []
    return _table(len(lower), figures) | {"infinite": int(np.isinf(lengths).sum()), "dominated": flags}


def cell_metrics(cell: Scenario, columns: Columns) -> dict[str, Any]:
    document: dict[str, Any] = {
        "labels": cell.labels,
        "replicates": columns.replicates,
        "status": count_statuses(columns[STATUS], STATUSES),
    }
    if cell.bayesian:
        document["posterior_status"] = count_statuses(columns[POSTERIOR_STATUS], POSTERIOR_STATUSES)

    if objectives := [each.name for each in cell.estimators if each.kind == "objective"]:
        document["estimator_status"] = {
            name: count_statuses(columns["", name, "status"], STATUSES) for name in objectives
        }
    for test in cell.tests:
        values = columns["", f"test {test.name}", "p_value"]
        rejected = values[~np.isnan(values)] < test.settings.size
        figures = _table(len(rejected), {"rejection_rate": _share(rejected)}) | {
            "null": test.settings.null,
            "size": test.settings.size,
        }
        document.setdefault("tests", {})[test.name] = figures

    def lost(key: tuple[str, str, str]) -> dict[str, float]:
        fitted = max(int(is_maximum(columns[STATUS]).sum()), 1) if key in columns.keys else 0
        return {"resamples_lost": columns[key].sum() / (fitted * cell.resamples)} if fitted else {}

    def aim(name: str, method: Method, truth: float) -> float | np.ndarray:
        return columns[name, method.name, "outcome"] if method.kind == "prediction" else truth

    results = []
    for name, truth in zip(cell.names, cell.truths(), strict=True):
        mle, *others = (
            estimate_metrics(columns[name, each.name, "estimate"], truth)
            | lost((name, each.name, "lost_in_correction"))
            for each in cell.estimators
        )
        intervals = {
            each.name: {"level": getattr(each.settings, "level", None), "side": getattr(each.settings, "side", None)}
            | interval_metrics(
                columns[name, each.name, "lower"], columns[name, each.name, "upper"], aim(name, each, truth)
            )
            | lost((name, each.name, "lost"))
            for each in cell.intervals
            if each.kind != "prediction" or is_predictable(cell.wanted[cell.names.index(name)])
        }
        estimators = {each.name: metrics for each, metrics in zip(cell.estimators[1:], others, strict=True)}
        results.append({"quantity": name, "truth": truth, **mle, "estimators": estimators, "intervals": intervals})
    return document | {"results": results}
