"""Predictions as rows of a table, and as entries of a JSON document."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.fitting.intervals.predicting import is_predictable
from jaxalt.fitting.summary.results import Interval, interval_table, interval_to_dict, scaled_interval
from jaxalt.model.contract import BoundModel
from jaxalt.quantities.contract import Quantity, dimension_of
from jaxalt.quantities.places import age_of, describe_use, use_stress_of
from jaxalt.quantities.wording import Dimension
from jaxalt.support.display import Block, Table
from jaxalt.support.files import plain

FIT_NOTE = "A FIT is one failure in 1e9 hours."
FIT_HOURS = 1e9


def in_hours(data: Data) -> bool:
    return conditions_of(data).time_unit == "hours"


def use_table(model: BoundModel, data: Data, quantities: Sequence[Quantity], results: Sequence[Interval]) -> Table:
    """With time in hours, each hazard is shown in FIT too."""
    title, places = describe_use(quantities, model.stress_units)
    intervals = []
    row_places = []
    for quantity, result, place in zip(quantities, results, places, strict=True):
        intervals.append(result)
        row_places.append(place)
        if dimension_of(quantity) is Dimension.RATE and in_hours(data):
            intervals.append(scaled_interval(result, f"{result.quantity} in FIT", FIT_HOURS))
            row_places.append(place)
    return interval_table(title, intervals, row_places)


def _without_error(cells: Sequence[Any]) -> list[Any]:
    name, estimate, _std_error, *bounds = cells
    return [name, estimate, *bounds]


def without_errors(table: Table) -> Table:
    """A table of intervals, less its column of standard errors."""
    return Table(_without_error(table.header), [_without_error(row) for row in table.rows])


def place_of(quantity: Quantity | str) -> dict[str, Any]:
    """The keys that tell a prediction from others of its name."""
    if isinstance(quantity, str):
        return {}
    keys: dict[str, Any] = {}
    use = use_stress_of(quantity)
    if use is not None and len(use.time) == 1 and use.stress:
        keys["use"] = {column: values[0] for column, values in use.stress.items()}
    if age := age_of(quantity):
        keys["age"] = age
    if quantity.mode:
        keys["quantity"] = quantity.name.removesuffix(f" [{quantity.mode}]")
        keys["mode"] = quantity.mode
    if quantity.removed_modes:
        keys["without"] = quantity.removed_modes
    return keys


def is_entry_of(quantity: Quantity, entry: Mapping[str, Any]) -> bool:
    wanted = plain({"quantity": quantity.name} | place_of(quantity))
    return all(entry.get(key) == wanted.get(key) for key in ("quantity", "use", "age", "mode", "without"))


def entry_of(data: Data, quantity: Quantity | str, result: Interval) -> dict[str, Any]:
    entry = {"quantity": result.quantity} | interval_to_dict(result) | place_of(quantity)
    if dimension_of(quantity) is Dimension.RATE and in_hours(data):
        scaled = interval_to_dict(scaled_interval(result, "", FIT_HOURS))
        entry["in_fit"] = {key: scaled[key] for key in ("estimate", "lower", "upper")}
    return entry


def prediction_entry(interval: Interval) -> dict[str, float | None]:
    stored = interval_to_dict(interval)
    return {"lower": stored["lower"], "upper": stored["upper"]}


def prediction_table(
    model: BoundModel,
    quantities: Sequence[Quantity],
    entries: list[dict[str, Any]],
    predict: Callable[[Quantity], Interval],
) -> list[Block]:
    """Also adds each prediction interval to its quantity's entry."""
    predicted = []
    intervals = []
    for index, quantity in enumerate(quantities):
        if not is_predictable(quantity):
            continue
        interval = predict(quantity)
        entries[index]["prediction"] = prediction_entry(interval)
        predicted.append(quantity)
        intervals.append(interval)
    if not intervals:
        return []
    _, places = describe_use(predicted, model.stress_units)
    return [without_errors(interval_table("prediction interval", intervals, places))]
