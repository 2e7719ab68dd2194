"""Several models of the same data, ranked by AICc, with what each says of life at use."""

import math
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any, NamedTuple

from jaxalt.dataset.rows import Data, data_size
from jaxalt.engine.execution.runtime import in_parallel
from jaxalt.fitting.fits import estimation_of, fit
from jaxalt.fitting.intervals.predicting import is_predictable
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.solve.estimation import bound_to
from jaxalt.fitting.summary.answers import predictions_of, single_intervals
from jaxalt.fitting.summary.entries import place_of, prediction_entry
from jaxalt.fitting.summary.results import Interval, Summary, end_headers, first_of, interval_cells, interval_to_dict
from jaxalt.fitting.summary.summaries import criteria, describe_data
from jaxalt.model.catalogue import model_words
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model, observed
from jaxalt.model.nesting import require_same_data
from jaxalt.quantities.contract import Quantity, quantity_within, target_of
from jaxalt.quantities.places import as_quantities, describe_use, label_of
from jaxalt.support.display import Block, Table, show
from jaxalt.support.errors import InputError

# By the usual rule of thumb, models within this much AICc of the best have some support.
_PLAUSIBLE = 4.0


class _Candidate(NamedTuple):
    """One fitted model: its entry in the JSON document, and its interval for each quantity."""

    entry: dict[str, Any]
    intervals: list[Interval]
    has_estimate: bool


def _require_comparable(models: Sequence[Model], data: Data) -> None:
    if isinstance(models, Model) or not models:
        raise InputError("Give a list of one or more models to compare.")
    require_same_data([bound_to(model, observed(model, data)) for model in models], data)


def _candidate(
    model: Model, data: Data, quantities: Sequence[Quantity], request: Request, resampling: Resampling
) -> _Candidate:
    result = fit(model, data)
    estimation = estimation_of(result)
    stress_words, part_words = model_words(result.model)
    narrowed = [quantity_within(quantity, estimation.model) for quantity in quantities]
    # A bad quantity is refused, whether or not there is an estimate.
    estimation.targets(narrowed)
    intervals = []
    if narrowed and result.has_estimate:
        intervals = single_intervals(estimation, narrowed, request, resampling)

    warnings = list(result.warnings)
    predictions = []
    for interval, quantity in zip(intervals, narrowed, strict=False):
        warnings += interval.warnings
        predictions.append({"quantity": interval.quantity} | interval_to_dict(interval) | place_of(quantity))

    # The table shows a next unit's prediction interval, and the entry has that beside the confidence interval.
    for index, quantity in enumerate(narrowed[: len(intervals)]):
        if is_predictable(quantity):
            intervals[index] = first_of(predictions_of(estimation, quantity, request, resampling))
            predictions[index]["prediction"] = prediction_entry(intervals[index])

    entry: dict[str, Any] = {
        "model": str(result.model),
        "life": estimation.model.traits.life,
        "stress": stress_words,
        "parts": part_words,
        "status": result.status,
        "message": result.message,
        "warnings": list(dict.fromkeys(warnings)),
    }
    if result.has_estimate:
        entry |= criteria(estimation)
    else:
        entry |= {"log_likelihood": None, "aic": None, "aicc": None, "bic": None}
    entry["predictions"] = predictions
    return _Candidate(entry=entry, intervals=intervals, has_estimate=result.has_estimate)


def _rank(candidate: _Candidate) -> tuple[bool, float | None, float | None]:
    return not candidate.has_estimate, candidate.entry["aicc"], candidate.entry["aic"]


def _add_akaike_weights(entries: list[dict[str, Any]]) -> None:
    """The entries are in ranked order. With too few units for any AICc, the AIC serves."""
    if not entries:
        return
    best = entries[0]
    criterion = "aicc" if math.isfinite(best["aicc"]) else "aic"
    for entry in entries:
        entry["delta_aicc"] = entry[criterion] - best[criterion]
    likelihoods = [math.exp(-entry["delta_aicc"] / 2) for entry in entries]
    for entry, likelihood in zip(entries, likelihoods, strict=True):
        entry["weight"] = likelihood / sum(likelihoods)


def _ranking_row(candidate: _Candidate, ends_by_quantity: list[dict[str, str]]) -> list[object]:
    entry = candidate.entry
    relation = ", ".join([*entry["stress"].values(), *entry["parts"]]) or "none"
    row = [entry["life"], relation, entry["status"]]
    if candidate.has_estimate:
        row += [f"{entry['aicc']:.2f}", f"{entry['delta_aicc']:.2f}"]
    for interval, ends in zip(candidate.intervals, ends_by_quantity, strict=False):
        _name, estimate, _std_error, *bounds = interval_cells(interval, ends)
        row += [estimate, *bounds]
    return row


def _ranking_table(
    ranked: list[_Candidate], first_model: BoundModel, quantities: Sequence[Quantity], request: Request
) -> Table:
    header = ["life", "relation", "verdict", "AICc", "above best"]
    ends_by_quantity = []
    for index, quantity in enumerate(quantities):
        sides = [candidate.intervals[index].side for candidate in ranked if candidate.intervals]
        if not sides:
            target = target_of(first_model, quantity_within(quantity, first_model))
            sides = [request.side_of(target)]
        ends = end_headers(sides, request.level)
        ends_by_quantity.append(ends)
        header += [label_of(quantity), *ends.values()]

    rows = []
    for candidate in ranked:
        row = _ranking_row(candidate, ends_by_quantity)
        blanks = [None] * (len(header) - len(row))
        rows.append([*row, *blanks])
    return Table(header, rows, labels=3)


def _disagreement_notes(entries: list[dict[str, Any]], quantities: Sequence[Quantity]) -> list[str]:
    """How far the plausible models differ on the first quantity."""
    if not quantities:
        return []
    estimates = [entry["predictions"][0]["estimate"] for entry in entries if entry["delta_aicc"] <= _PLAUSIBLE]
    if len(estimates) < 2:
        return []
    lowest = min(estimates)
    highest = max(estimates)
    if not (lowest > 0 and highest < math.inf):
        return []
    return [
        f"The {len(estimates)} models within {_PLAUSIBLE:g} of the best AICc put {quantities[0].name} between "
        f"{show(lowest)} and {show(highest)}, a factor of {highest / lowest:.3g}. "
        "The data cannot choose among them, and no one interval shows this doubt."
    ]


def compare(
    models: Sequence[Model],
    data: Data,
    quantities: Sequence[Quantity] = (),
    method: str = "profile",
    *,
    level: float = 0.95,
    side: str = "both",
    resamples: int = 1999,
    seed: int = 0,
) -> Summary:
    """Fit each model to the same data, and rank them by AICc.

    Args:
        models: The models. Their likelihoods must be of the same data, so all have the same modes.
        data: One data set.
        quantities: What to estimate under each model. A model ignores the use stresses that it does not have.
        method: The interval method, as in `Fit.interval`.
        level: The confidence level.
        side: "both", "lower", "upper", or "safe" for each quantity's conservative bound.
        resamples: How many resamples a resampling method takes.
        seed: Seeds the resamples.

    Returns:
        A summary with a row for each model, the best first. A model without an estimate comes last, with its verdict.
    """
    request = Request(method=method, level=level, side=side)
    resampling = Resampling(resamples=resamples, seed=seed)
    quantities = as_quantities(quantities)
    _require_comparable(models, data)

    candidates = in_parallel(lambda model: _candidate(model, data, quantities, request, resampling), list(models))
    ranked = sorted(candidates, key=_rank)
    estimated = [candidate.entry for candidate in ranked if candidate.has_estimate]
    _add_akaike_weights(estimated)

    data = observed(models[0], data)
    first_model = bound_to(models[0], data)
    blocks: list[Block] = [_ranking_table(ranked, first_model, quantities, request)]
    blocks += _disagreement_notes(estimated, quantities)
    for candidate in ranked:
        if not candidate.has_estimate:
            blocks.append(f"{candidate.entry['model']}: {candidate.entry['message']}")

    document = {
        "models": [candidate.entry for candidate in ranked],
        "warnings": list(estimated[0]["warnings"]) if estimated else [],
        "interval": asdict(request),
        "data": describe_data(first_model, data)["data"],
    }
    opening = data_size(data)
    if quantities:
        title, _ = describe_use(quantities, first_model.stress_units)
        opening += f"; {request}s {title.removeprefix('quantity')}"
    return Summary(document, [opening], blocks)
