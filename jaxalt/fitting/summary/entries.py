"""Predictions as rows of a table, and as entries of a JSON document."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.fitting.intervals.predicting import is_predictable
from jaxalt.fitting.summary.results import (
    Interval,
    interval_table,
    interval_to_dict,
    scaled_interval,
)
from jaxalt.quantities.life import Hazard, Quantity, describe_use
from jaxalt.support.display import Block, Table
from jaxalt.support.files import plain

FIT_NOTE = "A FIT is one failure in 1e9 hours."


def in_hours(data: Data) -> bool:
    return conditions_of(data).time_unit == "hours"


def use_table(data: Data, quantities: Sequence[Quantity], results: Sequence[Interval]) -> Table:
    """With time in hours, each hazard is shown in FIT too."""
    (title, places), rows = describe_use(quantities), []
    for quantity, result, place in zip(quantities, results, places or [""] * len(results), strict=True):
        rows.append((result, place))
        if isinstance(quantity, Hazard) and in_hours(data):
            rows.append((scaled_interval(result, f"{result.quantity} in FIT", 1e9), place))
    return interval_table(title, *zip(*rows, strict=True))


def without_errors(table: Table) -> Table:
    return Table([*table.header[:2], *table.header[3:]], [[*row[:2], *row[3:]] for row in table.rows])


def place_of(quantity: Quantity | str) -> dict[str, Any]:
    """The keys that tell a prediction from others of its name."""
    at, age = getattr(quantity, "at", getattr(quantity, "others", None)), getattr(quantity, "age", 0)
    constant = at is not None and len(at.time) == 1 and at.stress
    use = {"use": {column: values[0] for column, values in at.stress.items()}} if at and constant else {}
    mode, without = getattr(quantity, "mode", None), getattr(quantity, "removed_modes", ())
    of_mode = {"quantity": quantity.name.removesuffix(f" [{mode}]"), "mode": mode} if mode else {}  # type: ignore[union-attr]
    return use | ({"age": age} if age else {}) | of_mode | ({"without": without} if without else {})


def is_entry_of(quantity: Quantity, entry: Mapping[str, Any]) -> bool:
    own = plain({"quantity": quantity.name} | place_of(quantity))
    return all(entry.get(key) == own.get(key) for key in ("quantity", "use", "age", "mode", "without"))


def entry_of(data: Data, quantity: Quantity | str, result: Interval) -> dict[str, Any]:
    entry = {"quantity": result.quantity} | interval_to_dict(result) | place_of(quantity)
    if isinstance(quantity, Hazard) and in_hours(data):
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
    return [without_errors(interval_table("prediction interval", list(found.values()), places))]
