"""One fit's verdict, intervals and criteria, as tables and as a JSON document."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from jaxalt.engine.compiler import host
from jaxalt.engine.search import NOT_CONVERGED, STATUSES
from jaxalt.fitting import verdicts
from jaxalt.fitting.estimation import Estimation, linearise
from jaxalt.fitting.exact import why_not_exact
from jaxalt.fitting.intervals import intervals
from jaxalt.fitting.peakless import bounds, bounds_request
from jaxalt.fitting.predicting import confidence_of, is_predictable, prediction_ends
from jaxalt.fitting.requests import Request, Resampling
from jaxalt.fitting.results import (
    Interval,
    Summary,
    first_of,
    hopeful_warnings,
    interval_table,
    interval_to_dict,
    prediction_interval,
    scaled_interval,
    single_interval,
)
from jaxalt.fitting.stress_curves import level_scales
from jaxalt.model.contract import BoundModel
from jaxalt.model.profiles import describe_stress
from jaxalt.model.quantities import Hazard, Quantity, describe_use
from jaxalt.model.rows import Data, conditions_of
from jaxalt.simulation.plans import Plan
from jaxalt.support.display import Block, Heading, Table, counted, show
from jaxalt.support.errors import InputError

_CRITERIA = {"log_likelihood": "log-likelihood", "aic": "AIC", "aicc": "AICc", "bic": "BIC"}
FIT_NOTE = "A FIT is one failure in 1e9 hours."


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
    for target, estimate in zip(targets, ends.estimate[0], strict=True):
        if target.refusal and math.isnan(estimate) and estimation.solution.found[0]:
            raise InputError(target.refusal)
    return [single_interval(target, ends, column, request, resampling) for column, target in enumerate(targets)]


@host
def single_bounds(
    estimation: Estimation, quantities: Sequence[Quantity | str], level: float, side: str, plan: Plan | None
) -> list[Interval]:
    targets, request = estimation.targets(quantities), bounds_request(estimation, level, side)
    ends = bounds(estimation, targets, request, resampling := Resampling(plan=plan))
    return [single_interval(target, ends, column, request, resampling) for column, target in enumerate(targets)]


@host
def predictions_of(estimation: Estimation, quantity: Quantity, request: Request, resampling: Resampling) -> Interval:
    """As arrays, for every data set."""
    ends = prediction_ends(estimation.model, quantity, request, confidence_of(estimation, request, resampling))
    target = estimation.targets([quantity])[0]
    estimate = target.range.unlink(linearise(estimation.model, [target], estimation.solution).value[:, 0])
    return prediction_interval(target, estimate, ends, request)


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


def _in_hours(data: Data) -> bool:
    return conditions_of(data).time_unit == "hours"


def _use_table(data: Data, quantities: Sequence[Quantity], results: Sequence[Interval]) -> Table:
    """With time in hours, each hazard is shown in FIT too."""
    (title, places), rows = describe_use(quantities), []
    for quantity, result, place in zip(quantities, results, places or [""] * len(results), strict=True):
        rows.append((result, place))
        if isinstance(quantity, Hazard) and _in_hours(data):
            rows.append((scaled_interval(result, f"{result.quantity} in FIT", 1e9), place))
    return interval_table(title, *zip(*rows, strict=True))


def _without_errors(table: Table) -> Table:
    return Table([*table.header[:2], *table.header[3:]], [[*row[:2], *row[3:]] for row in table.rows])


def place_of(quantity: Quantity | str) -> dict[str, Any]:
    """The keys that tell a prediction from others of its name."""
    at, age = getattr(quantity, "at", getattr(quantity, "others", None)), getattr(quantity, "age", 0)
    constant = at is not None and len(at.time) == 1 and at.stress
    use = {"use": {column: values[0] for column, values in at.stress.items()}} if at and constant else {}
    return use | ({"age": age} if age else {})


def _entry(data: Data, quantity: Quantity | str, result: Interval) -> dict[str, Any]:
    entry = {"quantity": result.quantity} | interval_to_dict(result) | place_of(quantity)
    if isinstance(quantity, Hazard) and _in_hours(data):
        scaled = interval_to_dict(scaled_interval(result, "", 1e9))
        entry["in_fit"] = {key: scaled[key] for key in ("estimate", "lower", "upper")}
    return entry


def prediction_table(
    quantities: Sequence[Quantity], entries: list[dict[str, Any]], predict: Callable[[Quantity], Interval]
) -> list[Block]:
    """Also adds each prediction interval to its quantity's entry."""
    found = {index: predict(each) for index, each in enumerate(quantities) if is_predictable(each)}
    for index, each in found.items():
        entries[index]["prediction"] = {end: interval_to_dict(each)[end] for end in ("lower", "upper")}
    if not found:
        return []
    places = describe_use([quantities[index] for index in found])[1]
    return [_without_errors(interval_table("prediction interval", list(found.values()), places))]


def _bounds_summary(
    estimation: Estimation, quantities: list[Quantity], request: Request, plan: Plan | None, document: dict[str, Any]
) -> list[Block]:
    """What the data show without a maximum. It fills the document's `bounds`."""
    data, moving = estimation.data, [each for each in estimation.model.parameters if each.name not in estimation.fixed]
    assert isinstance(data, Data)
    wanted: list[Quantity | str] = [*(each.name for each in moving), *quantities]
    results = single_bounds(estimation, wanted, request.level, request.side, plan) if wanted else []
    if all(math.isnan(each.lower) and math.isnan(each.upper) for each in results):
        gave_up = estimation.solution.status[0] == NOT_CONVERGED
        return (
            [] if gave_up else ["The likelihood has no highest level to measure from, so there are no bounds either."]
        )
    for quantity, target, each in zip(wanted, estimation.targets(wanted), results, strict=True):
        entry = _entry(data, quantity, each)
        document["bounds"].append(entry | dict.fromkeys(entry["unbounded"]))
        document["warnings"] += hopeful_warnings(target, each.side)
        if missing := [end for end in ("lower", "upper") if math.isnan(getattr(each, end))]:
            document["warnings"].append(f"The search found no {' or '.join(missing)} bound for {each.quantity}.")
    document["extrapolation"] = verdicts.extrapolation_notes(estimation.model, data, quantities)
    document["interval"] = vars(request) | {"method": results[0].method, "notes": list(results[0].notes)}
    tables = [interval_table("parameter", results[: len(moving)], [each.meaning for each in moving])] if moving else []
    tables += [_use_table(data, quantities, results[len(moving) :])] if quantities else []
    shown = [
        table._replace(
            rows=[[row[0], "not determined" if row[1] != row[1] else row[1], *row[2:]] for row in table.rows]
        )
        for table in map(_without_errors, tables)
    ]
    return [Heading("What the data still show"), *shown, "\n".join([*document["extrapolation"], *results[0].notes[:1]])]


def summarise(estimation: Estimation, quantities: list[Quantity], request: Request, resampling: Resampling) -> Summary:
    model, data, fixed = estimation.model, estimation.data, estimation.fixed
    assert isinstance(data, Data)
    # Bad input is bad input, whether or not there is an estimate.
    estimation.targets(quantities)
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
    rates = [FIT_NOTE] if _in_hours(data) and any(isinstance(each, Hazard) for each in quantities) else []
    if not estimation.solution.found[0]:
        shown = _bounds_summary(estimation, quantities, request, resampling.plan, document)
        return Summary(document, opening, [*shown, *(rates if document["bounds"] else [])])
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
        "predictions": [_entry(data, quantity, each) for each, quantity in zip(predictions, quantities, strict=True)],
        "levels": level_scales(model, estimation.solution.free[0], data, quantities),
        "covariance": estimation.covariance()[0],
        "extrapolation": verdicts.extrapolation_notes(model, data, quantities),
        "interval": vars(request) | {"resamples": resampling.resamples, "seed": resampling.seed, "notes": notes},
    }
    meanings = ["fixed" if each.name in fixed else each.meaning for each in model.parameters]
    tables: list[Block] = [interval_table("parameter", parameters, meanings)]
    tables += [_use_table(data, quantities, predictions)] if predictions else []
    tables += prediction_table(
        quantities,
        document["predictions"],
        lambda each: first_of(predictions_of(estimation, each, request, resampling)),
    )
    tables += _level_table(model, document["levels"])
    figures = ", ".join(f"{label} {show(document[key], 7)}" for key, label in _CRITERIA.items())
    return Summary(document, opening, [*tables, "\n".join([*document["extrapolation"], *rates, *notes, figures])])
