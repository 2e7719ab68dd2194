"""Dates as people write them. Day and month are told apart by the table's own cells, or by the user."""

import re
from collections.abc import Iterable
from contextlib import suppress
from datetime import datetime, timedelta

import numpy as np

from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import MISSING, STILL_RUNNING, spoken, tidy
from jaxalt.support.errors import InputError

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
_CLOCK = re.compile(r"[ t,]+(\d{1,2}):(\d\d)(?::(\d\d(?:\.\d+)?))? ?([ap]m)? ?(?:z|utc|([+-])(\d\d):?(\d\d))?$")
_EPOCH = datetime(1970, 1, 1)


def month_number(word: str) -> int | None:
    return next((at for at, name in enumerate(_MONTHS, 1) if len(word) >= 3 and name.startswith(word)), None)


def full_year(digits: str) -> int:
    return int(digits) + (0 if len(digits) > 2 else 2000 if int(digits) < 69 else 1900)


def _time_of_day(clock: re.Match[str] | None) -> timedelta:
    if clock is None:
        return timedelta()
    hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
    zone = int(f"{clock[5]}1") * (60 * int(clock[6]) + int(clock[7])) if clock[5] else 0
    return timedelta(hours=hour, minutes=int(clock[2]) - zone, seconds=float(clock[3] or 0))


def readings(cell: object) -> dict[str, datetime]:
    """What a cell means if days come first ("dmy") and if months do ("mdy"). Empty if it is no date."""
    text = tidy(cell).casefold().removeprefix("'")
    clock = _CLOCK.search(text)
    text = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text[: clock.start()] if clock else text)
    parts = re.findall(r"[a-z]+|[0-9]+", re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1-\2-\3", text))
    words = [part for part in parts if part.isalpha()]
    if len(parts) != 3 or len(words) > 1 or (words and month_number(words[0]) is None):
        return {}
    if len(parts[0]) == 4 and parts[0].isdecimal():
        orders = dict.fromkeys(("dmy", "mdy"), parts)
    elif words:
        day, year = (part for part in parts if part not in words)
        orders = {order: [year, words[0], day] for order in ("dmy", "mdy")}
    else:
        orders = {"dmy": parts[::-1], "mdy": [parts[2], parts[0], parts[1]]}
    found = {}
    for order, (year, month, day) in orders.items():
        number = int(month) if month.isdecimal() else month_number(month) or 0
        if len(year) in (2, 4) and year.isdecimal() and day.isdecimal():
            with suppress(ValueError, OverflowError):
                found[order] = datetime(full_year(year), number, int(day)) + _time_of_day(clock)
    return found


def order_shown(cells: Iterable[object]) -> str | None:
    """The order that some cell can only be read in, unless another cell contradicts it."""
    shown = {next(iter(found)) for found in map(readings, set(map(tidy, cells))) if len(found) == 1}
    return shown.pop() if len(shown) == 1 else None


def date_from(cell: object, order: str | None, place: str) -> datetime:
    found = readings(cell)
    if order is None and len(set(found.values())) > 1:
        raise InputError(
            f'{place}: "{tidy(cell)}" could be {found["dmy"]:%d %B %Y} or {found["mdy"]:%d %B %Y}. '
            "Say which, with --date-order dmy or --date-order mdy."
        )
    if not found or (order is not None and order not in found):
        kind = f"a date in the order {order}" if found else "a date"
        raise InputError(f'{place}: "{tidy(cell)[:60]}" is not {kind}. Write it as year-month-day, as in 2025-08-23.')
    return found[order] if order else next(iter(found.values()))


def day_number(moment: datetime) -> float:
    return (moment - _EPOCH) / timedelta(days=1)


def column_days(table: Table, at: int, order: str | None) -> np.ndarray:
    """Days since 1970. NaN where a cell is empty, or says that the unit is still running."""
    known: dict[str, float] = {}
    texts = [tidy(cell) for cell in table.cells[at]]
    for row, text in enumerate(texts):
        if text not in known:
            empty = text.casefold() in MISSING or spoken(text) in STILL_RUNNING
            known[text] = np.nan if empty else day_number(date_from(text, order, table.place(row, at)))
    return np.array([known[text] for text in texts])


def holds_dates(table: Table, at: int) -> bool:
    return table.cells[at].dtype == object and any(map(readings, table.cells[at][:200]))
