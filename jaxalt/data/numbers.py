"""Numbers as people write them: decimal commas, thousands separators, units and survivor marks."""

import math
import re
import unicodedata
from collections.abc import Callable, Collection, Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxalt.data.vocabulary import MISSING, OPEN_END, RAISED, plain_unit, tidy
from jaxalt.options.cures import cure
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice

_NUMBER = re.compile(
    r"(?P<above>>\s*)?"
    r"(?P<digits>[+-]?(?:\d[\d.,'\u2019 ]*\d\.?|\d\.?|[.,]\d+)(?:[eE][+-]?\d+)?)\s*"
    r"(?P<unit>[^\d\s+*]*)\s*"
    r"(?P<survivor>[+*]?)"
)
_PLAIN = re.compile(r"[0-9.,eE+\- \n]*")
# A mark that groups thousands has three digits after it.
_SURELY_DECIMAL = re.compile(r"[.,](\d\d?|\d{4,})(?!\d)")
_STARTS_AS_NUMBER = re.compile(r"'?[<>\u2264\u2265]?=? ?[+-]?[.,]?\d")
_BLANKS = {spelled for word in MISSING for spelled in (word, word.upper())} | {"NaN"}
_POWER_OF_TEN = re.compile(
    r"(?:(?<=\d) ?[xX*\u00b7\u00d7\u2219\u22c5] ?|(?P<alone>^(?:> ?)?))10 ?"
    r"(?:(?:\^|\*\*) ?[({]?(?P<typed>[+-]?\d+)[)}]?|(?P<raised>\u207b?[\u00b2\u00b3\u00b9\u2070\u2074-\u2079]+))"
)
_FOOTNOTE = re.compile(rf"[{RAISED}\u2020\u2021\u00a7]+|(?<=\d) ?(\[\w\]|\(\w\))$")
# Rounding to this many places takes the binary error out of 100 * 0.07.
_PERCENT_PLACES = 12
QUOTED_LENGTH = 60
"""A message quotes no more of a cell than this."""


def _pattern(point: str, thousands: str) -> re.Pattern[str]:
    in_threes = rf"[1-9]\d{{0,2}}(?:[{thousands}'\u2019 ]\d{{3}})+"
    in_lakhs = rf"[1-9]\d?(?:[{thousands}]\d\d)+[{thousands}]\d{{3}}"
    return re.compile(rf"[+-]?(?:{in_threes}|{in_lakhs}|\d*)(?:[{point}]\d*)?(?:[eE][+-]?\d+)?")


_PATTERN_BY_MARK = {".": _pattern(point=".", thousands=","), ",": _pattern(point=",", thousands=".")}


class ParsedColumn(NamedTuple):
    """NaN where a cell is empty. `marked` cells were written as 140+, 6200* or >500."""

    values: Float[np.ndarray, "rows"]
    marked: Bool[np.ndarray, "rows"]
    unit: str = ""


class _ParsedCell(NamedTuple):
    value: float
    marked: bool = False
    unit: str = ""


class Percentage(float):
    """A spreadsheet's cell that holds 0.85 and shows 85%."""


def _spelled_out(cell: object) -> str:
    """A cell's text, with a power of ten as an exponent: 1.5e6."""

    def exponent(power: re.Match[str]) -> str:
        digits = power["typed"] or tidy(unicodedata.normalize("NFKC", power["raised"]))
        if power["alone"] is None:
            return f"e{digits}"
        return f"{power['alone']}1e{digits}"

    return _POWER_OF_TEN.sub(exponent, tidy(cell).removeprefix("'"))


def is_number(cell: object) -> bool:
    """Whether a cell is written as a bare number, with a survivor's mark or without."""
    match = _NUMBER.fullmatch(_spelled_out(cell))
    return match is not None and not match["unit"]


def mostly_numbers(cells: Shaped[np.ndarray, "rows"]) -> bool:
    """Whether a column is meant to hold numbers, though some cells may be wrong."""
    texts = map(tidy, set(cells.tolist()))
    filled = [text for text in texts if text.casefold() not in MISSING]
    numbers = [text for text in filled if _STARTS_AS_NUMBER.match(text)]
    return len(numbers) > len(filled) / 2


def _refusal(cell: object) -> str:
    text = tidy(cell)
    if text.startswith("#"):
        return f'holds a spreadsheet error, "{text}". Mend it in the spreadsheet and save again.'
    if text.startswith("="):
        return (
            f'holds a formula that was never calculated, "{text}". Open the file in a spreadsheet, recalculate it '
            "(Ctrl+Alt+F9 in Excel, Ctrl+Shift+F9 in LibreOffice), and save it again."
        )
    quoted = text[:QUOTED_LENGTH]
    mark = _FOOTNOTE.search(text)
    if mark and _NUMBER.fullmatch(text.replace(mark[0], "").strip()):
        return f'"{quoted}" has the footnote mark "{mark[0].strip()}". Remove it, and apply what the footnote says.'
    if re.search(r"\d[:/-]\d", text):
        return f'"{quoted}" is not a number. Give the time on test as one number, not a date or clock time.'
    return f'"{quoted}" is not a number. Correct the cell.'


def _read(digits: str, mark: str) -> float | None:
    if not _PATTERN_BY_MARK[mark].fullmatch(digits):
        return None
    ungrouped = re.sub(rf"[^\d{mark}eE+-]", "", digits)
    return float(ungrouped.replace(",", "."))


def decimal_marks(cells: Iterable[object]) -> set[str]:
    """The decimal marks that some cell can only be read with."""
    found: set[str] = set()
    for cell in set(cells):
        if not isinstance(cell, str) or ("." not in cell and "," not in cell):
            continue
        match = _NUMBER.fullmatch(_spelled_out(cell))
        if match is None:
            continue
        possible = [mark for mark, pattern in _PATTERN_BY_MARK.items() if pattern.fullmatch(match["digits"])]
        if len(possible) == 1:
            found.update(possible)
    return found


class _CellParser(NamedTuple):
    """`column_marks` are the decimal marks that the column's cells show. The rest is as `parse_numbers` takes it."""

    column_marks: set[str]
    place: Callable[[int], str]
    decimal: Callable[[], str | None]
    point_is_usual: bool
    units: Collection[str]

    def parse(self, cell: object, row: int) -> _ParsedCell:
        if isinstance(cell, int | float) and not isinstance(cell, bool):
            return _ParsedCell(float(cell))
        text = _spelled_out(cell)
        if text.casefold() in OPEN_END:
            return _ParsedCell(math.inf)
        if text.casefold() in MISSING:
            return _ParsedCell(math.nan)

        match = _NUMBER.fullmatch(text)
        if match is None:
            raise InputError(f"{self.place(row)}: {_refusal(cell)}")
        unit = match["unit"]
        value_by_mark = {mark: _read(match["digits"], mark) for mark in _PATTERN_BY_MARK}
        values = {value for value in value_by_mark.values() if value is not None}
        if not values or (unit and unit.casefold() not in self.units):
            raise InputError(f"{self.place(row)}: {_refusal(cell)}")

        if len(values) > 1:
            mark = self._likely_mark(text)
            if mark is None:
                raise InputError(
                    notice(
                        "unclear-decimal",
                        '{place}: "{text}" could be {smaller:g} or {larger:g}. Say which is the decimal mark, with '
                        "{point} or {comma}",
                        place=self.place(row),
                        text=text,
                        smaller=min(values),
                        larger=max(values),
                        point=cure("decimal", "."),
                        comma=cure("decimal", ","),
                    )
                )
            value = value_by_mark[mark] or 0.0
        elif len(self.column_marks) > 1 and value_by_mark["."] is None:
            raise InputError(
                f'{self.place(row)}: "{text}" has a decimal comma, but other cells of the column have a '
                "decimal point. Write them all one way."
            )
        else:
            value = values.pop()
        return _ParsedCell(value, marked=bool(match["above"] or match["survivor"]), unit=unit)

    def _likely_mark(self, text: str) -> str | None:
        """For text such as 1,500, which reads both ways. The column decides, or else the whole file."""
        if len(self.column_marks) == 1:
            return next(iter(self.column_marks))
        file_mark = self.decimal()
        if file_mark:
            return file_mark
        if self.point_is_usual and "," not in text:
            return "."
        return None


def _plain_numbers(cells: Shaped[np.ndarray, "rows"], point_is_usual: bool) -> Float[np.ndarray, "rows"] | None:
    """The quick way, for text with no units, no thousands separators and no doubt of the mark. Otherwise None."""
    try:
        is_filled = np.array([cell not in _BLANKS for cell in cells.tolist()], bool)
        joined = "\n".join(cells[is_filled].tolist())
    except TypeError:
        return None
    marks = {mark for mark in _PATTERN_BY_MARK if mark in joined}
    if len(marks) > 1 or not _PLAIN.fullmatch(joined):
        return None
    is_usual = not marks or (marks == {"."} and point_is_usual)
    if not is_usual and not _SURELY_DECIMAL.search(joined):
        return None
    values = np.full(len(cells), np.nan)
    try:
        values[is_filled] = [float(cell.replace(",", ".")) for cell in cells[is_filled].tolist()]
    except ValueError:
        return None
    return values


def parse_numbers(
    cells: Shaped[np.ndarray, "rows"],
    place: Callable[[int], str],
    decimal: Callable[[], str | None],
    point_is_usual: bool,
    units: Collection[str] = (),
) -> ParsedColumn:
    """Read one column.

    Args:
        cells: Text or numbers.
        place: Says where a row's cell is, for messages.
        decimal: Gives the file's decimal mark if known. It is asked only when a cell needs it.
        point_is_usual: Whether 1.500 has a decimal point, where nothing shows otherwise.
        units: Those that may follow a number. A dict also gives each one's standard name.
    """
    unmarked = np.zeros(len(cells), bool)
    if cells.dtype != object:
        return ParsedColumn(cells.astype(float), unmarked)
    plain = _plain_numbers(cells, point_is_usual)
    if plain is not None:
        return ParsedColumn(plain, unmarked)

    parser = _CellParser(
        column_marks=decimal_marks(cells), place=place, decimal=decimal, point_is_usual=point_is_usual, units=units
    )
    known: dict[object, _ParsedCell] = {}
    parsed = []
    for row, cell in enumerate(cells):
        key = (type(cell), cell)  # True equals 1, but is no number.
        if key not in known:
            known[key] = parser.parse(cell, row)
        parsed.append(known[key])
    suffixes = [cell.unit for cell in parsed]
    numbers = ParsedColumn(
        values=np.array([cell.value for cell in parsed]),
        marked=np.array([cell.marked for cell in parsed]),
        unit=_common_unit(suffixes, place, units),
    )
    shown = np.array([isinstance(cell, Percentage) for cell in cells])
    typed = np.char.startswith(suffixes, "%")
    return _on_one_scale(numbers, shown, typed, place)


def _on_one_scale(
    numbers: ParsedColumn, shown: Bool[np.ndarray, "rows"], typed: Bool[np.ndarray, "rows"], place: Callable[[int], str]
) -> ParsedColumn:
    """Percentages are `shown` by a cell's format or `typed` as text. Where the two kinds mix, all count from 100."""
    bare = np.where(shown | typed, np.nan, numbers.values)
    out_of_100 = typed.any() or (shown.any() and (bare > 1).any())
    if not out_of_100:
        return numbers
    fractions = (bare > 0) & (bare <= 1)
    if fractions.any():
        row = int(fractions.argmax())
        raise InputError(
            f"{place(row)}: {bare[row]:g} stands among percentages, and could mean {bare[row]:g}% or "
            f"{100 * bare[row]:g}%. Write every cell of the column with a % sign."
        )
    scaled = np.round(100 * numbers.values, _PERCENT_PLACES)
    return numbers._replace(values=np.where(shown, scaled, numbers.values), unit="%")


def _common_unit(suffixes: Iterable[str], place: Callable[[int], str], units: Collection[str]) -> str:
    common = ""
    for row, unit in enumerate(suffixes):
        if unit and isinstance(units, dict):
            unit = units[unit.casefold()]
        if unit and common and plain_unit(unit) != plain_unit(common):
            raise InputError(f'{place(row)}: is in "{unit}", but an earlier cell is in "{common}". Use one unit.')
        common = common or unit
    return common
