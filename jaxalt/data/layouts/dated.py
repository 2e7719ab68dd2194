"""A date in service for each unit, and a date of failure for those that failed."""

import numpy as np

from jaxalt.data.dates import column_days, date_from, day_number, holds_dates, order_shown
from jaxalt.data.layouts.observations import Instructions, Observations
from jaxalt.data.layouts.units import read_counts
from jaxalt.data.statuses import State, read_states
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import ENDING, all_words
from jaxalt.dataset.rows import Rows
from jaxalt.support.display import counted
from jaxalt.support.errors import unknown

_DAYS = {"seconds": 1 / 86400, "minutes": 1 / 1440, "hours": 1 / 24, "days": 1, "weeks": 7}
_DAYS |= {"months": 365.25 / 12, "years": 365.25}


def _failure_column(table: Table, start_at: int) -> int:
    # A header such as "Failed" does not say that it holds dates, but its cells do.
    ending = (at for at, name in enumerate(table.names) if at != start_at and ENDING.fullmatch(all_words(name)))
    others = [at for at in ending if holds_dates(table, at)]
    if table.find("failure_date") is None and len(others) == 1:
        return others[0]
    return table.require("failure_date", "the date of failure")


def read_dated(table: Table, told: Instructions) -> Observations:
    unit = told.time_unit or "days"
    if unit not in _DAYS:
        raise unknown("unit for the time between dates", unit, _DAYS)
    start_at = table.used["service_date"] = table.require("service_date", "the date in service")
    end_at = table.used["failure_date"] = _failure_column(table, start_at)
    table.refuse_merged(end_at)
    order = told.date_order or order_shown([*table.cells[start_at], *table.cells[end_at]])
    start, end = column_days(table, start_at, order), column_days(table, end_at, order)
    table.refuse(np.isnan(start), start_at, "has no date. Give the date on which the unit went into service.")
    table.refuse(end < start, end_at, "{cell} is before the date in service. Correct one of them.")
    failed = dated = ~np.isnan(end)
    if (status_at := table.find("status")) is not None and status_at != end_at:
        state = read_states(table, status_at, told.failed, told.censored)
        failed = np.where(state == State.BLANK, dated, state != State.CENSORED)
        table.refuse(failed & ~dated, end_at, "is empty, but the unit failed. Give the date.")
    reading = f"dates: the {unit} from going into service until failure"
    ended_early = dated & (end < np.nanmax(end, initial=-np.inf))
    if told.as_of is None:
        table.refuse(~dated, end_at, "is empty, so the unit still runs. Give the date of the data with --as-of DATE.")
    else:
        as_of = date_from(told.as_of, order, "--as-of")
        late = f"{{cell}} is after --as-of {as_of:%Y-%m-%d}. Give the date up to which the table is complete."
        for days, at in ((start, start_at), (end, end_at)):
            table.refuse(np.floor(days) > day_number(as_of), at, late)
        ended_early = dated & (np.floor(end) < np.floor(day_number(as_of)))
        end = np.where(dated, end, np.maximum(day_number(as_of), start))
        reading += f", or until {as_of:%Y-%m-%d} for a unit with no date of failure"
    if order:
        table.notes.append(f"In dates, the {'day' if order == 'dmy' else 'month'} comes first.")
    table.time_unit = unit
    count, at_once = read_counts(table, "count", 1.0), failed & (end == start)
    time = np.where(at_once, 1.0, end - start) / _DAYS[unit]
    rows = Rows(time, count * (failed & ~at_once), count * ~failed)
    if at_once.any():
        rows = rows._replace(lower=np.zeros(len(time)), between=count * at_once)
        reading += f". {counted(int(count[at_once].sum()), 'unit')} failed at some time within the first day"
    # A unit that has an end date and did not fail was taken out of service.
    return Observations(rows, np.arange(len(time)), reading, withdrawn=rows.survived * ended_early)
