"""Dates as people write them. Day and month are told apart by the table's own cells, or by the user."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxalt.data.numbers import QUOTED_LENGTH
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import MISSING, STILL_RUNNING, spoken, tidy
from jaxalt.options.cures import cure
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice

_MONTHS = [
    "january",
    "february",
    "march",
    "april",
    "may",
    "june",
    "july",
    "august",
    "september",
    "october",
    "november",
    "december",
]
_CLOCK = re.compile(
    r"[ t,]+(?P<hour>\d{1,2}):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)? ?"
    r"(?:z|utc|gmt)?(?:(?P<zone_sign>[+-])(?P<zone_hours>\d\d)(?::?(?P<zone_minutes>\d\d))?)?$"
)
DAYS_IN = {
    "seconds": 1 / 86400,
    "minutes": 1 / 1440,
    "hours": 1 / 24,
    "days": 1,
    "weeks": 7,
    "months": 365.25 / 12,
    "years": 365.25,
}
_EPOCH = datetime(1970, 1, 1)
_HOURS_A_DAY = 24
_MINUTES_AN_HOUR = 60
# Three letters tell all the months apart.
_SHORTEST_MONTH = 3
# Two-digit years from this one on are in the 1900s, as in POSIX.
_PIVOT_YEAR = 69
# A column of dates shows one within this many rows.
_SAMPLED_ROWS = 200


class _WrittenDate(NamedTuple):
    year: str
    month: str
    day: str


def month_number(word: str) -> int | None:
    if len(word) < _SHORTEST_MONTH:
        return None
    for number, name in enumerate(_MONTHS, 1):
        if name.startswith(word):
            return number
    return None


def full_year(digits: str) -> int:
    year = int(digits)
    if len(digits) > 2:
        return year
    if year < _PIVOT_YEAR:
        return 2000 + year
    return 1900 + year


def _time_of_day(clock: re.Match[str] | None) -> timedelta:
    """In UTC, if the clock has a zone."""
    if clock is None:
        return timedelta()
    hour = int(clock["hour"])
    if clock["half"]:
        hour %= 12
    if clock["half"] == "p":
        hour += 12
    zone_minutes = 0
    if clock["zone_sign"]:
        zone_minutes = 60 * int(clock["zone_hours"]) + int(clock["zone_minutes"] or 0)
    if clock["zone_sign"] == "-":
        zone_minutes = -zone_minutes
    seconds = float((clock["second"] or "0").replace(",", "."))
    return timedelta(hours=hour, minutes=int(clock["minute"]) - zone_minutes, seconds=seconds)


def clock_seconds(text: str) -> float | None:
    """The seconds since midnight of a time such as 13:30 or "1:30 PM". None if it is no time of day."""
    clock = _CLOCK.fullmatch(f" {text.strip().casefold()}")
    if clock is None or int(clock["hour"]) > _HOURS_A_DAY or int(clock["minute"]) >= _MINUTES_AN_HOUR:
        return None
    return _time_of_day(clock).total_seconds()


def _split_date(text: str) -> dict[str, _WrittenDate]:
    """Which part is the year, the month and the day, in each order. Empty if there are no three such parts."""
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text)
    text = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text)
    parts = re.findall(r"[a-z]+|[0-9]+", text)
    words = [part for part in parts if part.isalpha()]
    if len(parts) != 3 or len(words) > 1:
        return {}
    if words and month_number(words[0]) is None:
        return {}
    first, second, third = parts
    if len(first) == 4 and first.isdecimal():
        written = _WrittenDate(year=first, month=second, day=third)
        return {"dmy": written, "mdy": written}
    if words:
        day, year = (part for part in parts if part not in words)
        written = _WrittenDate(year=year, month=words[0], day=day)
        return {"dmy": written, "mdy": written}
    return {
        "dmy": _WrittenDate(day=first, month=second, year=third),
        "mdy": _WrittenDate(month=first, day=second, year=third),
    }


def readings(cell: object) -> dict[str, datetime]:
    """What a cell means if days come first ("dmy") and if months do ("mdy"). Empty if it is no date."""
    text = tidy(cell).casefold().removeprefix("'")
    clock = _CLOCK.search(text)
    if clock:
        text = text[: clock.start()]
    found = {}
    for order, written in _split_date(text).items():
        month = int(written.month) if written.month.isdecimal() else month_number(written.month)
        if month and len(written.year) in (2, 4) and written.year.isdecimal() and written.day.isdecimal():
            with suppress(ValueError, OverflowError):
                found[order] = datetime(full_year(written.year), month, int(written.day)) + _time_of_day(clock)
    return found


def order_shown(cells: Iterable[object]) -> str | None:
    """The order that some cell can only be read in, unless another cell contradicts it."""
    shown: set[str] = set()
    for text in set(map(tidy, cells)):
        orders = readings(text).keys()
        if len(orders) == 1:
            shown.update(orders)
    return shown.pop() if len(shown) == 1 else None


def date_from(cell: object, order: str | None, place: str) -> datetime:
    found = readings(cell)
    if order is None and len(set(found.values())) > 1:
        raise InputError(
            notice(
                "unclear-date",
                '{place}: "{cell}" could be {day_first:%d %B %Y} or {month_first:%d %B %Y}. '
                "Say which, with {dmy} or {mdy}.",
                place=place,
                cell=tidy(cell),
                day_first=found["dmy"],
                month_first=found["mdy"],
                dmy=cure("date_order", "dmy"),
                mdy=cure("date_order", "mdy"),
            )
        )
    if not found or (order is not None and order not in found):
        kind = f"a date in the order {order}" if found else "a date"
        quoted = tidy(cell)[:QUOTED_LENGTH]
        raise InputError(f'{place}: "{quoted}" is not {kind}. Write it as year-month-day, as in 2025-08-23.')
    if order:
        return found[order]
    return next(iter(found.values()))


def day_number(moment: datetime) -> float:
    return (moment - _EPOCH) / timedelta(days=1)


def column_days(table: Table, at: int, order: str | None) -> Float[np.ndarray, "rows"]:
    """Days since 1970. NaN where a cell is empty, or says that the unit is still running."""
    known: dict[str, float] = {}
    texts = [tidy(cell) for cell in table.cells[at]]
    for row, text in enumerate(texts):
        if text in known:
            continue
        if text.casefold() in MISSING or spoken(text) in STILL_RUNNING:
            known[text] = np.nan
        else:
            known[text] = day_number(date_from(text, order, table.place(row, at)))
    return np.array([known[text] for text in texts])


def holds_dates(table: Table, at: int) -> bool:
    cells = table.cells[at]
    return cells.dtype == object and any(map(readings, cells[:_SAMPLED_ROWS]))
