"""A date in service for each unit, and a date of failure for those that failed."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxalt.data.dates import DAYS_IN, column_days, date_from, day_number, holds_dates, order_shown
from jaxalt.data.layouts.observations import Instructions, Observations
from jaxalt.data.layouts.units import read_counts
from jaxalt.data.statuses import State, read_states
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import ENDING, all_words
from jaxalt.dataset.rows import Rows
from jaxalt.options.cures import cure
from jaxalt.support.display import counted
from jaxalt.support.errors import unknown
from jaxalt.support.notices import Blank, notice


class _Dates(NamedTuple):
    """`start` and `end` are day numbers, and `end` is NaN for a unit that still runs. `order` is "dmy" or "mdy"."""

    start: Float[np.ndarray, "rows"]
    end: Float[np.ndarray, "rows"]
    start_column: int
    end_column: int
    order: str | None

    @property
    def has_end(self) -> Bool[np.ndarray, "rows"]:
        return ~np.isnan(self.end)


class _FollowUp(NamedTuple):
    """The last day of each unit, and whether it left before the data end. `words` finish the description."""

    end: Float[np.ndarray, "rows"]
    ended_early: Bool[np.ndarray, "rows"]
    words: str


def _failure_column(table: Table, start_column: int) -> int:
    # A header such as "Failed" does not say that it holds dates, but its cells do.
    likely = [
        column
        for column, name in enumerate(table.names)
        if column != start_column and ENDING.fullmatch(all_words(name)) and holds_dates(table, column)
    ]
    if table.find("failure_date") is None and len(likely) == 1:
        return likely[0]
    return table.require("failure_date", "the date of failure")


def _read_dates(table: Table, stated_order: str | None) -> _Dates:
    start_column = table.require("service_date", "the date in service")
    table.used["service_date"] = start_column
    end_column = _failure_column(table, start_column)
    table.used["failure_date"] = end_column
    table.refuse_merged(end_column)
    order = stated_order or order_shown([*table.cells[start_column], *table.cells[end_column]])
    start = column_days(table, start_column, order)
    end = column_days(table, end_column, order)
    table.refuse(np.isnan(start), start_column, "has no date. Give the date on which the unit went into service.")
    table.refuse(end < start, end_column, "{cell} is before the date in service. Correct one of them.")
    return _Dates(start=start, end=end, start_column=start_column, end_column=end_column, order=order)


def _failed(table: Table, told: Instructions, dates: _Dates) -> Bool[np.ndarray, "rows"]:
    """A unit with an end date failed, unless its status says otherwise."""
    status_column = table.find("status")
    if status_column is None or status_column == dates.end_column:
        return dates.has_end
    state = read_states(table, status_column, told.failed, told.censored)
    failed = np.where(state == State.BLANK, dates.has_end, state != State.CENSORED)
    table.refuse(failed & ~dates.has_end, dates.end_column, "is empty, but the unit failed. Give the date.")
    return failed


def _follow_up(table: Table, dates: _Dates, stated_as_of: object) -> _FollowUp:
    """A unit without an end date is followed to the date of the data."""
    if stated_as_of is None:
        message = notice(
            "no-as-of",
            "is empty, so the unit still runs. Give the date of the data with {as_of}.",
            as_of=cure("as_of", Blank("DATE")),
        )
        table.refuse(~dates.has_end, dates.end_column, message)
        latest_end = np.nanmax(dates.end, initial=-np.inf)
        return _FollowUp(end=dates.end, ended_early=dates.end < latest_end, words="")
    as_of = date_from(stated_as_of, dates.order, str(cure("as_of")))
    last_day = day_number(as_of)
    message = notice(
        "after-as-of",
        "{{cell}} is after {as_of}. Give the date up to which the table is complete.",
        as_of=cure("as_of", f"{as_of:%Y-%m-%d}"),
    )
    table.refuse(np.floor(dates.start) > last_day, dates.start_column, message)
    table.refuse(np.floor(dates.end) > last_day, dates.end_column, message)
    return _FollowUp(
        end=np.where(dates.has_end, dates.end, np.maximum(last_day, dates.start)),
        ended_early=dates.has_end & (np.floor(dates.end) < np.floor(last_day)),
        words=f", or until {as_of:%Y-%m-%d} for a unit with no date of failure",
    )


def read_dated(table: Table, told: Instructions) -> Observations:
    """Each unit's time is its age, in days unless the user names another unit."""
    unit = told.time_unit or "days"
    if unit not in DAYS_IN:
        raise unknown("unit for the time between dates", unit, DAYS_IN)
    dates = _read_dates(table, told.date_order)
    failed = _failed(table, told, dates)
    follow_up = _follow_up(table, dates, told.as_of)
    reading = f"dates: the {unit} from going into service until failure{follow_up.words}"
    if dates.order:
        first_part = "day" if dates.order == "dmy" else "month"
        table.notes.append(f"In dates, the {first_part} comes first.")
    table.time_unit = unit

    count = read_counts(table, "count", 1.0)
    # An age of 0 has no likelihood, so a failure on the day of entering service is left-censored at one day.
    failed_at_once = failed & (follow_up.end == dates.start)
    days = np.where(failed_at_once, 1.0, follow_up.end - dates.start)
    rows = Rows(time=days / DAYS_IN[unit], failed=count * (failed & ~failed_at_once), survived=count * ~failed)
    if failed_at_once.any():
        rows = rows._replace(lower=np.zeros(len(days)), between=count * failed_at_once)
        first_day_failures = int(count[failed_at_once].sum())
        reading += f". {counted(first_day_failures, 'unit')} failed at some time within the first day"
    # A unit that has an end date and did not fail was taken out of service.
    withdrawn = rows.survived * follow_up.ended_early
    return Observations(rows=rows, origin=np.arange(len(days)), reading=reading, withdrawn=withdrawn)
