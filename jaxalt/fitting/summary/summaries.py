"""One fit's verdict, intervals and criteria, as tables and as a JSON document."""

import math
from dataclasses import replace
from typing import Any

from jaxalt.dataset.rows import Data, conditions_of, data_size
from jaxalt.engine.optimise.search import STATUSES
from jaxalt.fitting.intervals.exact import why_not_exact
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.solve.estimation import Estimation, require_likelihood
from jaxalt.fitting.summary import verdicts
from jaxalt.fitting.summary.answers import predictions_of, single_intervals
from jaxalt.fitting.summary.by_mode import mode_verdicts, mode_weights, with_each_mode
from jaxalt.fitting.summary.entries import FIT_NOTE, entry_of, in_hours, prediction_table, use_table
from jaxalt.fitting.summary.results import (
    Interval,
    Summary,
    first_of,
    interval_table,
    interval_to_dict,
)
from jaxalt.fitting.summary.stress_curves import level_scales
from jaxalt.fitting.summary.without_mle import bounds_summary
from jaxalt.model.contract import BoundModel
from jaxalt.quantities.life import Hazard, Quantity
from jaxalt.stress.profiles import describe_stress
from jaxalt.support.display import Block, Table, show
from jaxalt.support.errors import InputError

_CRITERIA = {"log_likelihood": "log-likelihood", "aic": "AIC", "aicc": "AICc", "bic": "BIC"}


def title_of(model: BoundModel, data: Data) -> str:
    unit = f", times in {conditions_of(data).time_unit}" if conditions_of(data).time_unit else ""
    by = f", by {model.traits.estimator}" if model.traits.estimator else ""
    return f"{model}{by}: {data_size(data)}{unit}"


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
    require_likelihood(estimation.model, "A log-likelihood or AIC")
    height, count, units = float(estimation.solution.log_likelihood[0]), estimation.free_count, estimation.data.units
    aic = 2 * count - 2 * height
    aicc = aic + 2 * count * (count + 1) / (units - count - 1) if units > count + 1 else math.inf
    return {"log_likelihood": height, "aic": aic, "aicc": aicc, "bic": count * math.log(units) - 2 * height}


def _as_given(interval: Interval, value: float, fixed: bool) -> Interval:
    """With the parameter's value to the last digit."""
    return (
        replace(interval, estimate=value, lower=value, upper=value, warnings=())
        if fixed
        else replace(interval, estimate=value)
    )


def _level_table(model: BoundModel, levels: list[dict[str, Any]]) -> list[Block]:
    rows = [
        [
            f"{describe_stress(each['stress'])} (use)"
            if each["use"] and each["stress"]
            else describe_stress(each["stress"]) or "all units",
            "never" if each["scale"] == math.inf else each["scale"],
            each["acceleration_factor"],
        ]
        for each in levels
    ]
    header = ["level", model.traits.scale, "acceleration factor"]
    width = 3 if levels and levels[0]["use"] and model.columns and levels[0]["scale"] < math.inf else 2
    return [Table(header[:width], [row[:width] for row in rows])] if rows else []


def summarise(estimation: Estimation, quantities: list[Quantity], request: Request, resampling: Resampling) -> Summary:
    model, data, fixed = estimation.model, estimation.data, estimation.fixed
    assert isinstance(data, Data)
    # Bad input is bad input, whether or not there is an estimate.
    estimation.targets(quantities := with_each_mode(model.traits.modes, quantities))
    if request.method == "exact" and (reason := why_not_exact(estimation)):
        raise InputError(reason)
    status, message = STATUSES[estimation.solution.status[0]], verdicts.message_for(estimation, data)
    document: dict[str, Any] = {
        "status": status,
        "message": message,
        "warnings": verdicts.warnings_for(estimation, data, quantities, request.method),
    }
    document |= {"log_likelihood": None, "parameters": {}, "predictions": [], "bounds": []} | describe_data(model, data)
    opening: list[Block] = [f"{title_of(model, data)}\n{status}: {message}"]
    rates = [FIT_NOTE] if in_hours(data) and any(isinstance(each, Hazard) for each in quantities) else []
    if other := model.traits.estimator:
        document["estimator"] = other
        request = replace(request, method="wald") if request.method == "profile" else request
        if not estimation.solution.found[0]:
            return Summary(document, opening, [])
    if not estimation.solution.found[0]:
        shown = bounds_summary(estimation, quantities, request, resampling.plan, document)
        if model.traits.modes and not model.traits.spikes:
            document["modes"], table = mode_verdicts(estimation)
            shown = [*table, *shown]
        return Summary(document, opening, [*shown, *(rates if document["bounds"] else [])])
    names, values = model.parameters.names, estimation.parameters()[0].tolist()
    results = single_intervals(estimation, [*names, *quantities], request, resampling)
    parameters = [_as_given(each, value, each.quantity in fixed) for each, value in zip(results, values, strict=False)]
    predictions = results[len(names) :]
    notes = list(dict.fromkeys(note for each in results for note in each.notes))
    document["warnings"] += dict.fromkeys(warning for each in (*parameters, *predictions) for warning in each.warnings)
    document |= ({} if other else criteria(estimation)) | {
        "parameters": {
            each.quantity: interval_to_dict(each) | {"fixed": each.quantity in fixed} for each in parameters
        },
        "predictions": [entry_of(data, quantity, each) for each, quantity in zip(predictions, quantities, strict=True)],
        "levels": level_scales(model, estimation.solution.free[0], data, quantities),
        "covariance": estimation.covariance()[0],
        "extrapolation": verdicts.extrapolation_notes(model, data, quantities),
        "interval": vars(request) | {"resamples": resampling.resamples, "seed": resampling.seed, "notes": notes},
    }
    meanings = ["fixed" if each.name in fixed else each.meaning for each in model.parameters]
    tables: list[Block] = [use_table(data, quantities, predictions)] if predictions else []
    tables += prediction_table(
        quantities,
        document["predictions"],
        lambda each: first_of(predictions_of(estimation, each, request, resampling)),
    )
    tables.append(interval_table("parameter", parameters, meanings))
    if model.traits.modes:
        document["modes"], table, cautions = mode_weights(model, estimation.solution.free[0], data, quantities)
        tables, document["warnings"] = [*tables, *table], [*document["warnings"], *cautions]
    tables += _level_table(model, document["levels"])
    figures = ", ".join(f"{label} {show(document[key], 7)}" for key, label in _CRITERIA.items() if not other)
    figures += "Standard errors are from the sandwich covariance." * model.traits.sandwich
    return Summary(
        document, opening, [*tables, "\n".join([*document["extrapolation"], *rates, *notes, figures]).strip()]
    )
