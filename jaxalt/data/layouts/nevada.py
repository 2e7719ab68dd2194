"""A Nevada chart: a row for each period of shipping, and a column for each period of return."""

import calendar
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxalt.data.dates import date_from, full_year, month_number, order_shown, readings
from jaxalt.data.layouts.observations import Instructions, Observations, inspected
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import TIME_UNITS, spoken, tidy
from jaxalt.support.errors import InputError

_LONGER = {("months", 3): "quarters", ("months", 12): "years", ("days", 7): "weeks"}


class _Period(NamedTuple):
    """A month's name without a year has the `unit` "named months"."""

    unit: str
    number: int


def _period(text: str) -> _Period | None:
    """Of a label that is not a whole date."""
    parts = re.findall(r"[a-z]+|[0-9]+", text.casefold())
    numbers, words = [part for part in parts if part.isdecimal()], [part for part in parts if part.isalpha()]
    month = month_number(words[0]) if len(words) == 1 else None
    if month and len(numbers) < 2:
        return _Period("months", 12 * full_year(numbers[0]) + month - 1) if numbers else _Period("named months", month)
    if len(numbers) == 1 and not words and re.fullmatch(r"(19|20)\d\d(0[1-9]|1[0-2])", numbers[0]):
        numbers = [numbers[0][:4], numbers[0][4:]]
    if len(numbers) == 1 and len(words) < 2:
        unit = TIME_UNITS.get(words[0]) if words else "periods"
        unit = "periods" if words and words[0] in ("period", "quarter", "p", "q", "m", "w") else unit
        return _Period(unit, int(numbers[0])) if unit else None
    if len(numbers) == 2 and sorted(map(len, numbers))[1] == 4 and words in ([], ["m"], ["q"]):
        part, year = map(int, sorted(numbers, key=len))
        unit, each_year = ("quarters", 4) if words == ["q"] else ("months", 12)
        return _Period(unit, each_year * year + part - 1) if 1 <= part <= each_year else None
    return None


def is_period(cell: object) -> bool:
    return bool(readings(cell)) or _period(tidy(cell)) is not None


def _periods(labels: Sequence[str], order: str | None, source: str) -> list[_Period | None]:
    order = order or order_shown(labels)
    dates = {label: date_from(label, order, source) for label in labels if readings(label)}
    month_ends = all(date.day == calendar.monthrange(date.year, date.month)[1] for date in dates.values())
    monthly = month_ends or len({date.day for date in dates.values()}) == 1
    dated = {
        label: _Period("months", 12 * date.year + date.month - 1) if monthly else _Period("days", date.toordinal())
        for label, date in dates.items()
    }
    return [dated.get(label) or _period(label) for label in labels]


def _ages(table: Table, period_at: int, columns: list[int], order: str | None) -> tuple[np.ndarray, str]:
    """Periods from each row's shipping to each column's returns, and what a period is."""
    size = len(table.lines)
    labels = [*map(tidy, table.cells[period_at]), *(table.names[at] for at in columns)]
    periods = _periods(labels, order, table.source)
    known = [period for period in periods if period is not None]
    unit = known[-1].unit
    numbered = {unit, "periods"} if max(period.number for period in known) < 1000 else {unit}
    unlike = np.array([period is None or period.unit not in numbered for period in periods])
    message = f'"{{cell}}" is not a period like the column "{labels[-1]}". Write rows and columns alike, as in 2025-02.'
    table.refuse(unlike[:size], period_at, message)
    shipped, returned = np.split(np.array([period.number for period in known]), [size])
    if unit == "named months":
        # Without years, each month is the next one of its name.
        shipped, returned = (
            shipped[0] + np.cumsum(np.diff(each, prepend=shipped[0]) % 12) for each in (shipped, returned)
        )
    step = math.gcd(*(returned - shipped[0]), *(shipped - shipped[0])) or 1
    if unlike.any() or (np.diff(returned) != step).any() or returned[0] > shipped.min() + step:
        raise InputError(
            f"{table.source}: the columns of returns must follow one another, from the period after the first "
            "shipment. Put them in order, and add any that is missing."
        )
    unit = unit.removeprefix("named ")
    return (returned[None] - shipped[:, None]) // step, unit if step == 1 else _LONGER.get((unit, step), "periods")


def return_columns(table: Table) -> list[int]:
    return [at for at, name in enumerate(table.names) if is_period(name)]


def _period_column(table: Table, taken: list[int]) -> int:
    for at in (at for at in range(len(table.names)) if at not in taken):
        if is_period(table.cells[at][0]):
            return at
    raise InputError(f"{table.source}: has no column for the period of shipping. Add one, with periods as in 2025-02.")


def read_nevada(table: Table, told: Instructions) -> Observations:
    units_at, columns = table.require("units", "the number shipped"), return_columns(table)
    if not columns:
        raise InputError(f"{table.source}: has no column of returns. Head each with its period, as in 2025-02.")
    period_at = table.used["period"] = _period_column(table, [units_at, *columns])
    totals = np.array([spoken(tidy(cell)) in ("total", "totals", "sum") for cell in table.cells[period_at]])
    if totals.any():
        table.notes.append(f"Skipped as totals: row {table.lines[totals][0]}.")
        table.keep(~totals)
    ages, unit = _ages(table, period_at, columns, told.date_order)
    shipped = table.counts("units", units_at)
    returns = np.stack([table.counts(f"returns {at}", at, 0.0) for at in columns], axis=1)
    for index, at in enumerate(columns):
        message = (
            "{cell} came back no later than the period of shipping, so they have no age. The columns must be calendar "
            "periods; count returns of the period of shipping with the next one's."
        )
        table.refuse((returns[:, index] > 0) & (ages[:, index] < 1), at, message)
    running = shipped - returns.sum(axis=1)
    table.refuse(running < 0, units_at, "more came back than the {cell} that were shipped. Give each period's own.")
    row, column = np.nonzero((returns > 0) | (np.arange(len(columns)) == len(columns) - 1))
    age = np.maximum(ages[row, column], 0).astype(float)
    rows = inspected(age - 1, age, returns[row, column], np.where(column == len(columns) - 1, running[row], 0.0))
    table.time_unit = told.time_unit if unit == "periods" and told.time_unit else unit
    reading = (
        f'a Nevada chart, shipped in "{table.names[period_at]}": a return k {unit} on failed at an age between k - 1 '
        f'and k (ReliaSoft takes k itself), and the rest are running at "{table.names[columns[-1]]}"'
    )
    return Observations(rows, row, reading, withdrawn=np.zeros(len(row)))
