"""One fit's verdict, intervals and criteria, as tables and as a JSON document."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from jaxalt.engine.compiler import host
from jaxalt.engine.search import STATUSES
from jaxalt.fitting import verdicts
from jaxalt.fitting.estimation import Estimation
from jaxalt.fitting.intervals import Request, Resampling, intervals
from jaxalt.fitting.results import Interval, Summary, interval_table, interval_to_dict, single_interval
from jaxalt.fitting.stress_curves import level_scales
from jaxalt.model.contract import BoundModel
from jaxalt.model.profiles import describe_stress
from jaxalt.model.quantities import Quantity, describe_use
from jaxalt.model.rows import Data, conditions_of
from jaxalt.support.display import Block, Table, counted, show

_CRITERIA = {"log_likelihood": "log-likelihood", "aic": "AIC", "aicc": "AICc", "bic": "BIC"}


def title_of(model: BoundModel, data: Data) -> str:
    unit = f", times in {conditions_of(data).time_unit}" if conditions_of(data).time_unit else ""
    return f"{model}: {counted(data.units, 'unit')}, {counted(data.failures, 'failure')}{unit}"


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
    height, count, units = float(estimation.solution.log_likelihood[0]), estimation.free_count, estimation.data.units
    aic = 2 * count - 2 * height
    aicc = aic + 2 * count * (count + 1) / (units - count - 1) if units > count + 1 else math.inf
    return {"log_likelihood": height, "aic": aic, "aicc": aicc, "bic": count * math.log(units) - 2 * height}


@host
def single_intervals(
    estimation: Estimation, quantities: Sequence[Quantity | str], request: Request, resampling: Resampling
) -> list[Interval]:
    targets = estimation.targets(quantities)
    ends = intervals(estimation, targets, [request], resampling)[0]
    return [single_interval(target, ends, column, request, resampling) for column, target in enumerate(targets)]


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
    # A wrong use stress is bad input, whether or not there is an estimate.
    estimation.targets(quantities)
    status, message = STATUSES[estimation.solution.status[0]], verdicts.message_for(estimation, data)
    document: dict[str, Any] = {
        "status": status,
        "message": message,
        "warnings": verdicts.warnings_for(estimation, data, quantities),
    }
    document |= {"log_likelihood": None, "parameters": {}, "predictions": []} | describe_data(model, data)
    opening: list[Block] = [f"{title_of(model, data)}\n{status}: {message}"]
    if not estimation.solution.found[0]:
        return Summary(document, opening, [])

    names, values = model.parameters.names, estimation.parameters()[0].tolist()
    results = single_intervals(estimation, [*names, *quantities], request, resampling)
    parameters = [_as_given(each, value, each.quantity in fixed) for each, value in zip(results, values, strict=False)]
    predictions = results[len(names) :]
    notes = list(dict.fromkeys(note for each in results for note in each.notes))
    document["warnings"] += dict.fromkeys(warning for each in (*parameters, *predictions) for warning in each.warnings)
    document |= criteria(estimation) | {
        "parameters": {
            each.quantity: interval_to_dict(each) | {"fixed": each.quantity in fixed} for each in parameters
        },
        "predictions": [{"quantity": each.quantity} | interval_to_dict(each) for each in predictions],
        "levels": level_scales(model, estimation.solution.free[0], data, quantities),
        "covariance": estimation.covariance()[0],
        "extrapolation": verdicts.extrapolation_notes(model, data, quantities),
        "interval": vars(request) | {"resamples": resampling.resamples, "seed": resampling.seed, "notes": notes},
    }
    meanings = ["fixed" if each.name in fixed else each.meaning for each in model.parameters]
    tables: list[Block] = [interval_table("parameter", parameters, meanings)]
    if predictions:
        title, places = describe_use(quantities)
        tables.append(interval_table(title, predictions, places))
    tables += _level_table(model, document["levels"])
    figures = ", ".join(f"{label} {show(document[key], 7)}" for key, label in _CRITERIA.items())
    return Summary(document, opening, [*tables, "\n".join([*document["extrapolation"], *notes, figures])])
