"""A Nevada chart: a row for each period of shipping, and a column for each period of return."""

import calendar
import math
import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxalt.data.dates import date_from, full_year, month_number, order_shown, readings
from jaxalt.data.layouts.observations import Instructions, Observations, inspected
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import TIME_UNITS, spoken, tidy
from jaxalt.support.errors import InputError

_MONTHS_IN_YEAR = 12
_QUARTERS_IN_YEAR = 4
_YEAR_DIGITS = 4
_JOINED_YEAR_AND_MONTH = re.compile(r"(?P<year>(?:19|20)\d\d)(?P<month>0[1-9]|1[0-2])")
# Words that only count periods, as in "P3" or "M12".
_COUNTING_WORDS = ("period", "quarter", "p", "q", "m", "w")
# A period's number from here up comes from a calendar, so a bare number cannot stand for it.
_CALENDAR_NUMBERS_FROM = 1000
# The name for a step of so many units between columns.
_LONGER_UNITS = {("months", 3): "quarters", ("months", 12): "years", ("days", 7): "weeks"}


class _Period(NamedTuple):
    """Consecutive periods have consecutive numbers. A month's name without a year has the `unit` "named months"."""

    unit: str
    number: int


class _Ages(NamedTuple):
    """The periods from each row's shipping to each column's returns, and what a period is."""

    periods: Int[np.ndarray, "rows columns"]
    unit: str


def _month_of_year(year: int, month: int) -> _Period:
    return _Period(unit="months", number=_MONTHS_IN_YEAR * year + month - 1)


def _counted_period(number: str, words: list[str]) -> _Period | None:
    """Of a label such as "3", "P3" or "week 3"."""
    if not words or words[0] in _COUNTING_WORDS:
        return _Period(unit="periods", number=int(number))
    unit = TIME_UNITS.get(words[0])
    if not unit:
        return None
    return _Period(unit=unit, number=int(number))


def _part_of_year(numbers: list[str], words: list[str]) -> _Period | None:
    """Of a label with two numbers, such as "2025-02", "2025M02" or "Q1 2025"."""
    shorter, longer = sorted(numbers, key=len)
    if len(longer) != _YEAR_DIGITS or words not in ([], ["m"], ["q"]):
        return None
    if words == ["q"]:
        unit = "quarters"
        parts_in_year = _QUARTERS_IN_YEAR
    else:
        unit = "months"
        parts_in_year = _MONTHS_IN_YEAR
    part = int(shorter)
    if not 1 <= part <= parts_in_year:
        return None
    return _Period(unit=unit, number=parts_in_year * int(longer) + part - 1)


def _period(label: str) -> _Period | None:
    """Of a label that is not a whole date."""
    parts = re.findall(r"[a-z]+|[0-9]+", label.casefold())
    numbers = [part for part in parts if part.isdecimal()]
    words = [part for part in parts if part.isalpha()]
    month = month_number(words[0]) if len(words) == 1 else None
    if month and not numbers:
        return _Period(unit="named months", number=month)
    if month and len(numbers) == 1:
        return _month_of_year(full_year(numbers[0]), month)
    if len(numbers) == 1 and not words:
        joined = _JOINED_YEAR_AND_MONTH.fullmatch(numbers[0])
        if joined:
            return _month_of_year(int(joined["year"]), int(joined["month"]))
    if len(numbers) == 1 and len(words) <= 1:
        return _counted_period(numbers[0], words)
    if len(numbers) == 2:
        return _part_of_year(numbers, words)
    return None


def is_period(cell: object) -> bool:
    """Whether a cell or a header is a date, or names a period."""
    return bool(readings(cell)) or _period(tidy(cell)) is not None


def _periods(labels: Sequence[str], order: str | None, source: str) -> list[_Period | None]:
    """Whole dates stand for months if all are on one day of the month, or all on the last. Otherwise they are days."""
    order = order or order_shown(labels)
    dates = {label: date_from(label, order, source) for label in labels if readings(label)}
    on_month_ends = all(date.day == calendar.monthrange(date.year, date.month)[1] for date in dates.values())
    on_one_day = len({date.day for date in dates.values()}) == 1
    periods: list[_Period | None] = []
    for label in labels:
        date = dates.get(label)
        if date is None:
            periods.append(_period(label))
        elif on_month_ends or on_one_day:
            periods.append(_month_of_year(date.year, date.month))
        else:
            periods.append(_Period(unit="days", number=date.toordinal()))
    return periods


def _months_in_sequence(months: Int[np.ndarray, "periods"], first: int) -> Int[np.ndarray, "periods"]:
    """Without years, each month is the next one of its name."""
    steps = np.diff(months, prepend=first) % _MONTHS_IN_YEAR
    return first + np.cumsum(steps)


def _ages(table: Table, period_column: int, columns: list[int], order: str | None) -> _Ages:
    row_count = len(table.lines)
    row_labels = [tidy(cell) for cell in table.cells[period_column]]
    headers = [table.names[column] for column in columns]
    periods = _periods([*row_labels, *headers], order, table.source)
    known = [period for period in periods if period is not None]
    numbers = [period.number for period in known]

    unit = known[-1].unit
    like_units = {unit}
    if max(numbers) < _CALENDAR_NUMBERS_FROM:
        like_units.add("periods")
    unlike = np.array([period is None or period.unit not in like_units for period in periods])
    message = (
        f'"{{cell}}" is not a period like the column "{headers[-1]}". Write rows and columns alike, as in 2025-02.'
    )
    table.refuse(unlike[:row_count], period_column, message)

    shipped, returned = np.split(np.array(numbers), [row_count])
    first = int(shipped[0])
    if unit == "named months":
        shipped = _months_in_sequence(shipped, first)
        returned = _months_in_sequence(returned, first)
        unit = "months"
    step = math.gcd(*(returned - first), *(shipped - first)) or 1
    if unlike.any() or (np.diff(returned) != step).any() or returned[0] > shipped.min() + step:
        raise InputError(
            f"{table.source}: the columns of returns must follow one another, from the period after the first "
            "shipment. Put them in order, and add any that is missing."
        )
    if step != 1:
        unit = _LONGER_UNITS.get((unit, step), "periods")
    return _Ages(periods=(returned[None] - shipped[:, None]) // step, unit=unit)


def return_columns(table: Table) -> list[int]:
    """Those whose header is a period."""
    return [column for column, name in enumerate(table.names) if is_period(name)]


def _period_column(table: Table, taken: list[int]) -> int:
    for column in range(len(table.names)):
        if column not in taken and is_period(table.cells[column][0]):
            return column
    raise InputError(f"{table.source}: has no column for the period of shipping. Add one, with periods as in 2025-02.")


def _skip_totals(table: Table, period_column: int) -> None:
    is_total = np.array([spoken(tidy(cell)) in ("total", "totals", "sum") for cell in table.cells[period_column]])
    if is_total.any():
        table.notes.append(f"Skipped as totals: row {table.lines[is_total][0]}.")
        table.keep(~is_total)


def _read_returns(table: Table, columns: list[int], ages: _Ages) -> Float[np.ndarray, "rows columns"]:
    returns = np.stack([table.counts(f"returns {column}", column, 0.0) for column in columns], axis=1)
    too_early = (returns > 0) & (ages.periods < 1)
    message = (
        "{cell} came back no later than the period of shipping, so they have no age. The columns must be calendar "
        "periods; count returns of the period of shipping with the next one's."
    )
    for index, column in enumerate(columns):
        table.refuse(too_early[:, index], column, message)
    return returns


def read_nevada(table: Table, told: Instructions) -> Observations:
    """Returns are interval-censored within their period, and the other units right-censored at the last one."""
    units_column = table.require("units", "the number shipped")
    columns = return_columns(table)
    if not columns:
        raise InputError(f"{table.source}: has no column of returns. Head each with its period, as in 2025-02.")
    period_column = _period_column(table, [units_column, *columns])
    table.used["period"] = period_column
    _skip_totals(table, period_column)

    ages = _ages(table, period_column, columns, told.date_order)
    shipped = table.counts("units", units_column)
    returns = _read_returns(table, columns, ages)
    running = shipped - returns.sum(axis=1)
    table.refuse(running < 0, units_column, "more came back than the {cell} that were shipped. Give each period's own.")

    # Each cell with returns becomes a row, and so does each in the last period, to hold the survivors.
    is_last_period = np.arange(len(columns)) == len(columns) - 1
    row, period = np.nonzero((returns > 0) | is_last_period)
    age = np.maximum(ages.periods[row, period], 0).astype(float)
    survivors = np.where(is_last_period[period], running[row], 0.0)
    rows = inspected(lower=age - 1, time=age, failures=returns[row, period], survivors=survivors)

    table.time_unit = ages.unit
    if ages.unit == "periods" and told.time_unit:
        table.time_unit = told.time_unit
    reading = (
        f'a Nevada chart, shipped in "{table.names[period_column]}": a return k {ages.unit} on failed at an age '
        f'between k - 1 and k (ReliaSoft takes k itself), and the rest are running at "{table.names[columns[-1]]}"'
    )
    return Observations(rows=rows, origin=row, reading=reading, withdrawn=np.zeros(len(row)))
