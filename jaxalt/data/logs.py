"""The timestamps of a log, such as a year of hourly weather."""

import re
from collections.abc import Callable, Sequence

import numpy as np
from jaxtyping import Float

from jaxalt.data.dates import DAYS_IN, clock_seconds, date_from, day_number, order_shown, readings
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import MISSING, SUMMARIES, TIMESTAMP, TOTALS, all_words, heading, spoken, tidy
from jaxalt.support.errors import InputError, listed

SECONDS_IN = {unit: round(days / DAYS_IN["seconds"]) for unit, days in DAYS_IN.items()}
_CLOCK_START = re.compile(r"[ Tt,_]+(?=\d\d?:\d\d)")
_PLAIN_CLOCK = re.compile(r"([01]\d|2[0-3]):([0-5]\d):([0-5]\d)")
# A zone's name says no more than that the clock is the local one.
_ZONE_NAME = re.compile(r" [A-Z]{1,3}T$")
_TIMESTAMP_NAMES = ("date", "datetime", "date time", "timestamp", "time stamp")
_HOUR_NAMES = ("hour", "hr", "hour of day", "hour ending")
# So many of a column's first filled cells show what it holds.
_SAMPLED_CELLS = 20


def _texts(table: Table, column: int) -> list[str]:
    return [cell if isinstance(cell, str) and cell.isascii() else tidy(cell) for cell in table.cells[column].tolist()]


def _date_and_clock(text: str) -> tuple[str, str]:
    between = _CLOCK_START.search(text)
    if between is None:
        return text, ""
    return text[: between.start()], text[between.end() :]


def _is_blank(text: str) -> bool:
    return text.strip().casefold() in MISSING


def _is_date(text: str) -> bool:
    date, _ = _date_and_clock(text)
    return bool(readings(date))


def _time_of_day(text: str) -> float | None:
    plain = _PLAIN_CLOCK.fullmatch(text)
    if plain:  # The quick way, for a log with a row each second.
        return SECONDS_IN["hours"] * int(plain[1]) + SECONDS_IN["minutes"] * int(plain[2]) + int(plain[3])
    return clock_seconds(_ZONE_NAME.sub("", text.strip()))


def _mostly(table: Table, column: int, is_such: Callable[[str], bool]) -> bool:
    """Whether most of the column's first filled cells pass the test."""
    sample = []
    for cell in table.cells[column]:
        if not _is_blank(tidy(cell)):
            sample.append(tidy(cell))
        if len(sample) == _SAMPLED_CELLS:
            break
    return sum(map(is_such, sample)) > len(sample) / 2


def _date_columns(table: Table) -> list[int]:
    """A meter's count can look like 20250823, so digits alone are dates only under such a header."""
    found = []
    for column, name in enumerate(table.names):
        is_named_so = TIMESTAMP.fullmatch(all_words(name))
        if _mostly(table, column, _is_date) and (is_named_so or not _mostly(table, column, str.isdecimal)):
            found.append(column)
    return found


def _refuse_serial_dates(table: Table) -> None:
    """Programs count days or seconds from various starts, and the number does not say which."""
    if table.candidates("time") or table.candidates("start"):
        return
    for column, name in enumerate(table.names):
        if heading(name).words in _TIMESTAMP_NAMES:
            message = '"{cell}" is not a date. Format the column as dates, as in 2025-08-23 13:30.'
            table.refuse(np.isfinite(table.numbers_if_any(column)), column, message)


def _clock_column(table: Table) -> int | None:
    """The time of day, where it stands apart from the date."""
    for column, name in enumerate(table.names):
        if heading(name).words in _HOUR_NAMES or _mostly(table, column, lambda text: _time_of_day(text) is not None):
            return column
    return None


def _each_once(texts: Sequence[str], convert: Callable[[str], float]) -> Float[np.ndarray, "rows"]:
    """A log has few dates and few times of day, however many rows it has."""
    known = {text: convert(text) for text in dict.fromkeys(texts)}
    return np.array([known[text] for text in texts], float)


def _midnights(table: Table, column: int, dates: list[str], date_order: str | None) -> Float[np.ndarray, "rows"]:
    """In seconds since 1970."""
    order = date_order or order_shown(set(dates))
    first_rows = dict(zip(reversed(dates), reversed(range(len(dates))), strict=True))

    def midnight(text: str) -> float:
        is_summary = SUMMARIES.fullmatch(spoken(text)) or TOTALS.fullmatch(spoken(text))
        if _is_blank(text) or is_summary:
            return np.nan
        date = date_from(text, order, table.place(first_rows[text], column))
        return day_number(date) * SECONDS_IN["days"]

    return _each_once(dates, midnight)


def _times_of_day(table: Table, column: int, clocks: list[str], blank: float) -> Float[np.ndarray, "rows"]:
    """In seconds. `blank` stands for an empty cell."""

    def since_midnight(text: str) -> float:
        if _is_blank(text):
            return blank
        is_an_hour = text.strip().isdecimal()
        seconds = _time_of_day(f"{text.strip()}:00" if is_an_hour else text)
        return np.inf if seconds is None else seconds

    seconds = _each_once(clocks, since_midnight)
    table.refuse(np.isinf(seconds), column, '"{cell}" has no clear time of day. Write it as in 13:30.')
    return seconds


def timestamps_of(table: Table, date_order: str | None = None) -> Float[np.ndarray, "rows"] | None:
    """Each row's seconds since the earliest timestamp, in the table's order. None if the table is no log.

    The timestamps' columns are marked as used. Rows without one are taken out of the table, and its notes say so.
    """
    date_columns = _date_columns(table)
    if not date_columns:
        _refuse_serial_dates(table)
        return None
    timed = [column for role in ("time", "start") for column in table.candidates(role) if column not in date_columns]
    if any(np.isfinite(table.numbers_if_any(column)).any() for column in timed):
        return None  # Beside a column of elapsed times, dates are remarks.
    if set(table.candidates("end")) & set(date_columns):
        raise InputError(f"{table.source}: has dates for a start and an end. Give a log one timestamp for each row.")

    column, *other_dates = date_columns
    table.used["timestamp"] = column
    for other in other_dates:
        table.used[f"unread {other}"] = other
        table.notes.append(f'The timestamps are those of "{table.names[column]}", and not "{table.names[other]}".')
    parts = [_date_and_clock(text) for text in _texts(table, column)]
    seconds = _midnights(table, column, [date for date, _ in parts], date_order)
    clocks = [clock for _, clock in parts]
    clock_column = _clock_column(table)
    # A spreadsheet may give each date a time of midnight.
    has_clocks = any(clock and _time_of_day(clock) != 0 for clock in set(clocks))
    if clock_column is None or has_clocks:
        seconds += _times_of_day(table, column, clocks, blank=0.0)
    else:
        table.used["clock"] = clock_column
        seconds += _times_of_day(table, clock_column, _texts(table, clock_column), blank=np.nan)

    has_time = ~np.isnan(seconds)
    if not has_time.any():
        raise InputError(f"{table.source}: no row has both a date and a time of day. Fill them in.")
    if not has_time.all():
        table.notes.append(f"Left out, for want of a timestamp: row {listed(table.lines[~has_time])}.")
        table.keep(has_time)
    return seconds[has_time] - seconds[has_time].min()
