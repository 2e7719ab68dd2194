"""Numbers as people write them: decimal commas, thousands separators, units and survivor marks."""

import math
import re
from collections.abc import Callable, Collection, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxalt.data.vocabulary import MISSING, OPEN_END, tidy
from jaxalt.errors import InputError

_NUMBER = re.compile(
    r"(>\s*)?([+-]?(?:\d[\d.,'\u2019 ]*\d\.?|\d\.?|[.,]\d+)(?:[eE][+-]?\d+)?)\s*([^\d\s+*]*)\s*([+*]?)"
)
_PLAIN = re.compile(r"[0-9.eE+\- ]*")
_MARK_NAMES = {".": "decimal point", ",": "decimal comma"}


def _pattern(point: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}'\u2019 ]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return re.compile(rf"[+-]?(?:{grouped}|\d*)(?:[{point}]\d*)?(?:[eE][+-]?\d+)?")


_READINGS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class Numbers(NamedTuple):
    """NaN where a cell is empty. `marked` cells were written as 140+, 6200* or >500."""

    values: np.ndarray
    marked: np.ndarray
    unit: str = ""


def _read(digits: str, mark: str) -> float | None:
    if not _READINGS[mark].fullmatch(digits):
        return None
    return float(re.sub(rf"[^\d{mark}eE+-]", "", digits).replace(",", "."))


def decimal_marks(cells: Iterable[Any]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    found: set[str] = set()
    for cell in set(cells):
        if isinstance(cell, str) and ("." in cell or "," in cell) and (match := _NUMBER.fullmatch(tidy(cell))):
            possible = [mark for mark, reading in _READINGS.items() if reading.fullmatch(match[2])]
            found.update(possible if len(possible) == 1 else ())
    return found


def parse_numbers(
    cells: np.ndarray,
    place: Callable[[int], str],
    decimal: Callable[[], str | None],
    point_is_usual: bool,
    units: Collection[str] = (),
) -> Numbers:
    """Read one column. `decimal` gives the file's decimal mark if known, and is asked only when a cell needs it."""
    unmarked = np.zeros(len(cells), bool)
    if cells.dtype != object:
        return Numbers(cells.astype(float), unmarked)
    try:
        joined = "".join(cells)
        if _PLAIN.fullmatch(joined) and (point_is_usual or "." not in joined):
            return Numbers(cells.astype(float), unmarked)
    except (TypeError, ValueError):
        pass
    known: dict[Any, tuple[float, bool, str]] = {}
    own_marks = decimal_marks(cells)

    def parse(index: int) -> tuple[float, bool, str]:
        cell = cells[index]
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell), False, ""
        text = tidy(cell).removeprefix("'")
        if text.casefold() in MISSING | OPEN_END:
            return math.inf if text.casefold() in OPEN_END else math.nan, False, ""
        if text.startswith(("#", "=")):
            kind = "a spreadsheet error" if text[0] == "#" else "a formula that was never calculated"
            raise InputError(f'{place(index)}: holds {kind}, "{text}". Mend it in the spreadsheet and save again.')
        match = _NUMBER.fullmatch(text)
        readings = {mark: _read(match[2], mark) for mark in _READINGS} if match else {}
        values = {value for value in readings.values() if value is not None}
        if not match or not values or (match[3] and match[3].casefold() not in units):
            dated = re.search(r"\d[:/-]\d", text)
            cure = "Give the time on test as one number, not a date or clock time." if dated else "Correct the cell."
            raise InputError(f'{place(index)}: "{text[:60]}" is not a number. {cure}')
        if len(values) > 1:
            mark = next(iter(own_marks)) if len(own_marks) == 1 else decimal()
            mark = mark or ("." if point_is_usual and "," not in text else None)
            if mark is None:
                raise InputError(
                    f'{place(index)}: "{text}" could be {min(values):g} or {max(values):g}. '
                    "Say which is the decimal mark, with --decimal . or --decimal ,"
                )
            values = {readings[mark] or 0.0}
        elif len(own_marks) > 1 and readings["."] is None:
            raise InputError(
                f'{place(index)}: "{text}" has a {_MARK_NAMES[","]}, but other cells of the column have a '
                f"{_MARK_NAMES['.']}. Write them all one way."
            )
        return values.pop(), bool(match[1] or match[4]), match[3]

    parsed = []
    for index, cell in enumerate(cells):
        key = (type(cell), cell)
        if key not in known:
            known[key] = parse(index)
        parsed.append(known[key])
    values, marked, suffixes = zip(*parsed, strict=True)
    return Numbers(np.array(values), np.array(marked), _common_unit(suffixes, place, units))


def _common_unit(suffixes: Iterable[str], place: Callable[[int], str], units: Collection[str]) -> str:
    common = ""
    for index, suffix in enumerate(suffixes):
        unit = units[suffix.casefold()] if suffix and isinstance(units, dict) else suffix
        if unit and common and unit != common:
            raise InputError(f'{place(index)}: is in "{unit}", but an earlier cell is in "{common}". Use one unit.')
        common = common or unit
    return common
