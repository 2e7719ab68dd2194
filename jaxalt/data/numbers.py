"""ParsedColumn as people write them: decimal commas, thousands separators, units and survivor marks."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np

from jaxalt.data.vocabulary import MISSING, OPEN_END, RAISED, tidy
from jaxalt.support.errors import InputError

_NUMBER = re.compile(
    r"(>\s*)?([+-]?(?:\d[\d.,'\u2019 ]*\d\.?|\d\.?|[.,]\d+)(?:[eE][+-]?\d+)?)\s*([^\d\s+*]*)\s*([+*]?)"
)
_PLAIN = re.compile(r"[0-9.eE+\- ]*")
_POWER_OF_TEN = re.compile(
    r"(?:(?<=\d) ?[xX*\u00b7\u00d7\u2219\u22c5] ?|(?P<alone>^(?:> ?)?))10 ?"
    r"(?:(?:\^|\*\*) ?[({]?(?P<typed>[+-]?\d+)[)}]?|(?P<raised>\u207b?[\u00b2\u00b3\u00b9\u2070\u2074-\u2079]+))"
)
_FOOTNOTE = re.compile(rf"[{RAISED}\u2020\u2021\u00a7]+|(?<=\d) ?(\[\w\]|\(\w\))$")
_MARK_NAMES = {".": "decimal point", ",": "decimal comma"}


def _pattern(point: str, thousands: str) -> re.Pattern[str]:
    grouped = rf"[1-9]\d{{0,2}}(?:[{thousands}'\u2019 ]\d{{3}})+|[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return re.compile(rf"[+-]?(?:{grouped}|\d*)(?:[{point}]\d*)?(?:[eE][+-]?\d+)?")


_READINGS = {".": _pattern(".", ","), ",": _pattern(",", ".")}


class ParsedColumn(NamedTuple):
    """NaN where a cell is empty. `marked` cells were written as 140+, 6200* or >500."""

    values: np.ndarray
    marked: np.ndarray
    unit: str = ""


class Percentage(float):
    """A spreadsheet's cell that holds 0.85 and shows 85%."""


def _spelled_out(cell: object) -> str:
    """A cell's text, with a power of ten as an exponent: 1.5e6."""

    def exponent(power: re.Match[str]) -> str:
        digits = power["typed"] or tidy(unicodedata.normalize("NFKC", power["raised"]))
        return f"e{digits}" if power["alone"] is None else f"{power['alone']}1e{digits}"

    return _POWER_OF_TEN.sub(exponent, tidy(cell).removeprefix("'"))


def is_number(cell: object) -> bool:
    """Whether a cell is written as a bare number, with a survivor's mark or without."""
    match = _NUMBER.fullmatch(_spelled_out(cell))
    return match is not None and not match[3]


def _refusal(cell: object) -> str:
    text = tidy(cell)
    if text.startswith("#"):
        return f'holds a spreadsheet error, "{text}". Mend it in the spreadsheet and save again.'
    if text.startswith("="):
        return (
            f'holds a formula that was never calculated, "{text}". Open the file in a spreadsheet, recalculate it '
            "(Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice), and save it again."
        )
    if (mark := _FOOTNOTE.search(text)) and _NUMBER.fullmatch(text.replace(mark[0], "").strip()):
        return f'"{text[:60]}" has the footnote mark "{mark[0].strip()}". Remove it, and apply what the footnote says.'
    dated = re.search(r"\d[:/-]\d", text)
    cure = "Give the time on test as one number, not a date or clock time." if dated else "Correct the cell."
    return f'"{text[:60]}" is not a number. {cure}'


def _read(digits: str, mark: str) -> float | None:
    if not _READINGS[mark].fullmatch(digits):
        return None
    return float(re.sub(rf"[^\d{mark}eE+-]", "", digits).replace(",", "."))


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    found: set[str] = set()
    for cell in set(cells):
        if isinstance(cell, str) and ("." in cell or "," in cell) and (match := _NUMBER.fullmatch(_spelled_out(cell))):
            possible = [mark for mark, reading in _READINGS.items() if reading.fullmatch(match[2])]
            found.update(possible if len(possible) == 1 else ())
    return found


def parse_numbers(
    cells: np.ndarray,
    place: Callable[[int], str],
    decimal: Callable[[], str | None],
    point_is_usual: bool,
    units: Collection[str] = (),
) -> ParsedColumn:
    """Read one column. `decimal` gives the file's decimal mark if known, and is asked only when a cell needs it."""
    unmarked = np.zeros(len(cells), bool)
    if cells.dtype != object:
        return ParsedColumn(cells.astype(float), unmarked)
    try:
        joined = "".join(cells)
        if _PLAIN.fullmatch(joined) and (point_is_usual or "." not in joined):
            return ParsedColumn(cells.astype(float), unmarked)
    except (TypeError, ValueError):
        pass
    known: dict[object, tuple[float, bool, str]] = {}
    own_marks = decimal_marks(cells)

    def parse(index: int) -> tuple[float, bool, str]:
        cell = cells[index]
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return float(cell), False, ""
        text = _spelled_out(cell)
        if text.casefold() in MISSING | OPEN_END:
            return math.inf if text.casefold() in OPEN_END else math.nan, False, ""
        match = _NUMBER.fullmatch(text)
        readings = {mark: _read(match[2], mark) for mark in _READINGS} if match else {}
        values = {value for value in readings.values() if value is not None}
        if not match or not values or (match[3] and match[3].casefold() not in units):
            raise InputError(f"{place(index)}: {_refusal(cell)}")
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
    numbers = ParsedColumn(np.array(values), np.array(marked), _common_unit(suffixes, place, units))
    shown = np.array([isinstance(cell, Percentage) for cell in cells])
    return _on_one_scale(numbers, shown, np.char.startswith(suffixes, "%"), place)


def _on_one_scale(
    numbers: ParsedColumn, shown: np.ndarray, typed: np.ndarray, place: Callable[[int], str]
) -> ParsedColumn:
    """Percentages are `shown` by a cell's format or `typed` as text. Where the two kinds mix, all count from 100."""
    bare = np.where(shown | typed, np.nan, numbers.values)
    if not (typed.any() or (shown.any() and (bare > 1).any())):
        return numbers
    if (fractions := (bare > 0) & (bare <= 1)).any():
        row = int(fractions.argmax())
        raise InputError(
            f"{place(row)}: {bare[row]:g} stands among percentages, and could mean {bare[row]:g}% or "
            f"{100 * bare[row]:g}%. Write every cell of the column with a % sign."
        )
    return numbers._replace(values=np.where(shown, np.round(100 * numbers.values, 12), numbers.values), unit="%")


def _common_unit(suffixes: Iterable[str], place: Callable[[int], str], units: Collection[str]) -> str:
    common = ""
    for index, suffix in enumerate(suffixes):
        unit = units[suffix.casefold()] if suffix and isinstance(units, dict) else suffix
        if unit and common and unit != common:
            raise InputError(f'{place(index)}: is in "{unit}", but an earlier cell is in "{common}". Use one unit.')
        common = common or unit
    return common
