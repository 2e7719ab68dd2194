"""One fit's verdict, intervals and criteria, as tables and as a JSON document."""

import math
from dataclasses import asdict, replace
from typing import Any

from jaxalt.dataset.rows import Data, conditions_of, data_size
from jaxalt.engine.optimise.search import STATUSES
from jaxalt.fitting.intervals.exact import why_not_exact
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.solve.estimation import Estimation
from jaxalt.fitting.summary import verdicts
from jaxalt.fitting.summary.answers import predictions_of, single_intervals
from jaxalt.fitting.summary.by_mode import mode_verdicts, mode_weights, with_each_mode
from jaxalt.fitting.summary.entries import FIT_NOTE, entry_of, in_hours, prediction_table, use_table
from jaxalt.fitting.summary.missions import damage_at_use
from jaxalt.fitting.summary.results import Interval, Summary, first_of, interval_table, interval_to_dict
from jaxalt.fitting.summary.stress_curves import level_scales
from jaxalt.fitting.summary.without_mle import bounds_summary
from jaxalt.model.contract import BoundModel
from jaxalt.quantities.contract import Quantity, dimension_of
from jaxalt.quantities.wording import Dimension
from jaxalt.stress.profiles import describe_stress
from jaxalt.support.display import Block, Table, show
from jaxalt.support.errors import InputError

_CRITERIA = {"log_likelihood": "log-likelihood", "aic": "AIC", "aicc": "AICc", "bic": "BIC"}


def title_of(model: BoundModel, data: Data, byline: str = "") -> str:
    time_unit = conditions_of(data).time_unit
    unit = f", times in {time_unit}" if time_unit else ""
    return f"{model}{byline}: {data_size(data)}{unit}"


def describe_data(model: BoundModel, data: Data) -> dict[str, Any]:
    about = {
        "units": data.units,
        "failures": data.failures,
        "time_unit": conditions_of(data).time_unit,
        "notes": data.notes,
    }
    return {"model": str(model), "data": about}


def criteria(estimation: Estimation) -> dict[str, float]:
    assert isinstance(estimation.data, Data)
    estimation.estimator.require_likelihood("A log-likelihood or AIC")
    log_likelihood = float(estimation.solution.log_likelihood[0])
    free_count = estimation.free_count
    units = estimation.data.units
    aic = 2 * free_count - 2 * log_likelihood
    aicc = math.inf
    if units > free_count + 1:
        aicc = aic + 2 * free_count * (free_count + 1) / (units - free_count - 1)
    bic = free_count * math.log(units) - 2 * log_likelihood
    return {"log_likelihood": log_likelihood, "aic": aic, "aicc": aicc, "bic": bic}


def _as_given(interval: Interval, value: float, fixed: bool) -> Interval:
    """With the parameter's value to the last digit."""
    if fixed:
        return replace(interval, estimate=value, lower=value, upper=value, warnings=())
    return replace(interval, estimate=value)


def _level_name(model: BoundModel, level: dict[str, Any]) -> str:
    stress = describe_stress(level["stress"], model.stress_units)
    if level["use"] and level["stress"]:
        return f"{stress} (use)"
    return stress or "all units"


def _level_table(model: BoundModel, levels: list[dict[str, Any]]) -> list[Block]:
    if not levels:
        return []
    first = levels[0]
    has_factors = first["use"] and model.columns and first["scale"] < math.inf
    header = ["level", model.traits.scale]
    if has_factors:
        header.append("acceleration factor")
    rows = []
    for level in levels:
        scale = "never" if level["scale"] == math.inf else level["scale"]
        row = [_level_name(model, level), scale]
        if has_factors:
            row.append(level["acceleration_factor"])
        rows.append(row)
    return [Table(header, rows)]


def _rate_notes(data: Data, quantities: list[Quantity]) -> list[str]:
    if in_hours(data) and any(dimension_of(quantity) is Dimension.RATE for quantity in quantities):
        return [FIT_NOTE]
    return []


def _criteria_line(estimation: Estimation, document: dict[str, Any]) -> str:
    criteria_words = [
        f"{label} {show(document[key], 7)}" for key, label in _CRITERIA.items() if document.get(key) is not None
    ]
    return ", ".join(criteria_words) + estimation.estimator.covariance_note


def _report_bounds(
    estimation: Estimation,
    quantities: list[Quantity],
    request: Request,
    resampling: Resampling,
    document: dict[str, Any],
) -> list[Block]:
    """The tables of a fit without an estimate. It fills the document too."""
    assert isinstance(estimation.data, Data)
    model = estimation.model
    if not estimation.estimator.has_likelihood:
        return []  # The bounds come from a likelihood.
    blocks = bounds_summary(estimation, quantities, request, resampling.plan, document)
    if model.modes and not model.traits.spikes:
        document["modes"], mode_tables = mode_verdicts(estimation)
        blocks = [*mode_tables, *blocks]
    if document["bounds"]:
        blocks += _rate_notes(estimation.data, quantities)
    return blocks


def _report_estimates(
    estimation: Estimation,
    quantities: list[Quantity],
    request: Request,
    resampling: Resampling,
    document: dict[str, Any],
) -> list[Block]:
    """The tables of a fit with an estimate. It fills the document too."""
    model = estimation.model
    data = estimation.data
    assert isinstance(data, Data)
    fixed = estimation.fixed
    free = estimation.solution.free[0]
    names = model.parameters.names
    values = estimation.parameters()[0].tolist()

    intervals = single_intervals(estimation, [*names, *quantities], request, resampling)
    parameters = [
        _as_given(interval, value, interval.quantity in fixed)
        for interval, value in zip(intervals[: len(names)], values, strict=True)
    ]
    predictions = intervals[len(names) :]
    notes = list(dict.fromkeys(note for interval in intervals for note in interval.notes))
    warnings = [warning for interval in (*parameters, *predictions) for warning in interval.warnings]

    document["warnings"] += dict.fromkeys(warnings)
    if estimation.estimator.has_likelihood:
        document.update(criteria(estimation))
    for interval in parameters:
        document["parameters"][interval.quantity] = interval_to_dict(interval) | {"fixed": interval.quantity in fixed}
    for quantity, interval in zip(quantities, predictions, strict=True):
        document["predictions"].append(entry_of(data, quantity, interval))
    document["levels"] = level_scales(model, free, data, quantities)
    document["covariance"] = estimation.covariance()[0]
    document["extrapolation"] = verdicts.extrapolation_notes(model, data, quantities)
    document["interval"] = asdict(request) | {
        "resamples": resampling.resamples,
        "seed": resampling.seed,
        "notes": notes,
    }

    def predict(quantity: Quantity) -> Interval:
        return first_of(predictions_of(estimation, quantity, request, resampling))

    blocks: list[Block] = []
    if predictions:
        blocks.append(use_table(model, data, quantities, predictions))
    blocks += prediction_table(model, quantities, document["predictions"], predict)
    meanings = ["fixed" if parameter.name in fixed else parameter.meaning for parameter in model.parameters]
    blocks.append(interval_table("parameter", parameters, meanings))
    if model.modes:
        document["modes"], mode_tables, mode_warnings = mode_weights(model, free, data, quantities)
        document["warnings"] += mode_warnings
        blocks += mode_tables
    damage = damage_at_use(model, free, quantities)
    document |= damage.document
    blocks += damage.blocks
    blocks += _level_table(model, document["levels"])
    footnotes = [
        *document["extrapolation"],
        *_rate_notes(data, quantities),
        *notes,
        _criteria_line(estimation, document),
    ]
    blocks.append("\n".join(footnotes).strip())
    return blocks


def summarise(estimation: Estimation, quantities: list[Quantity], request: Request, resampling: Resampling) -> Summary:
    model = estimation.model
    estimator = estimation.estimator
    data = estimation.data
    assert isinstance(data, Data)
    quantities = with_each_mode(model.modes, quantities)
    # Bad input is bad input, whether or not there is an estimate.
    estimation.targets(quantities)
    if request.method == "exact" and (reason := why_not_exact(estimation)):
        raise InputError(reason)

    status = STATUSES[estimation.solution.status[0]]
    message = verdicts.message_for(estimation, data)
    document: dict[str, Any] = {
        "status": status,
        "message": message,
        "warnings": verdicts.warnings_for(estimation, data, quantities, request.method),
        "log_likelihood": None,
        "parameters": {},
        "predictions": [],
        "bounds": [],
        **describe_data(model, data),
        **estimator.summary_keys(),
    }
    request = replace(request, method=estimator.allowed_method(request.method))

    opening: list[Block] = [f"{title_of(model, data, estimator.byline)}\n{status}: {message}"]
    if estimation.solution.found[0]:
        tables = _report_estimates(estimation, quantities, request, resampling, document)
    else:
        tables = _report_bounds(estimation, quantities, request, resampling, document)
    return Summary(document, opening, tables)
