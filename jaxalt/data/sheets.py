"""From a file's bytes to a grid of cells: encodings, separators and workbooks."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Callable, Sequence
from itertools import islice
from typing import Any, NamedTuple

from jaxalt.data.workbooks import Area, Sheet, open_workbook
from jaxalt.support import limits
from jaxalt.support.errors import InputError, listed
from jaxalt.support.files import PathLike, read_bytes

HeaderScore = Callable[[Sequence[object]], int]
HEADER_SEARCH_ROWS = 200
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


class Grid(NamedTuple):
    """Rows of text or numbers, with the number that an editor shows beside each."""

    source: str
    form: str
    rows: list[Sequence[object]]
    lines: Sequence[int]
    separator: str = ""
    merged: Sequence[Area] = ()


def read_grid(path: PathLike, sheet: str | int | None, score: HeaderScore) -> Grid:
    """`score` rates a row as a header, which decides between separators and between sheets."""
    content = read_bytes(path)
    if content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        return _workbook_grid(str(path), content, sheet, score)
    if sheet is not None:
        raise InputError(f"{path}: is a text file, which has no sheets. Leave the sheet out.")
    return _text_grid(str(path), content, score)


def _within_limit(source: str, rows: int) -> None:
    if rows > limits.ROWS + HEADER_SEARCH_ROWS:
        raise InputError(f"{source}: has more than the limit of {limits.ROWS:,} rows. Merge like rows with a count.")


def decode(source: str, content: bytes) -> tuple[str, str]:
    """The text and the name of its encoding."""
    candidates = [encoding for mark, encoding in _MARKS if content.startswith(mark)][:1]
    head = content[:400]
    if not candidates and head.count(0) > len(head) / 4:
        candidates = ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    for encoding in candidates or ["utf-8-sig", "cp1252", "latin-1"]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text[:4000].partition("\n")[0]:
            return text.removeprefix("\ufeff").rstrip("\x1a"), encoding.removesuffix("-sig").upper()
    raise InputError(f"{source}: is not readable text or an Excel workbook. Save it as CSV (UTF-8) or as .xlsx.")


def _text_grid(source: str, content: bytes, score: HeaderScore) -> Grid:
    text, encoding = decode(source, content)
    _within_limit(source, max(text.count("\n"), text.count("\r")))

    def reader(part: str, separator: str, strict: bool) -> Any:
        return csv.reader(io.StringIO(part, newline=""), delimiter=separator, skipinitialspace=True, strict=strict)

    def rating(separator: str) -> tuple[int, bool, bool]:
        try:
            head = list(islice(reader(text[:200_000], separator, False), HEADER_SEARCH_ROWS))
        except csv.Error:
            return 0, False, False
        if not any(head):
            return 0, False, False
        header = max(head, key=score if any(map(score, head)) else len)
        # Spaces also stand inside names, so they separate only where the rows bear it out.
        below = [row for row in head[head.index(header) + 1 :] if row][-3:]
        if separator == " " and any(len(row) != len(header) for row in below):
            return 0, False, False
        splits = separator != " " and len(header) > 1
        # Commas also stand inside numbers, so they yield to another separator that does as well.
        return score(header), splits, splits and separator != ","

    declared = re.match(r'"?sep=(.)"?\s', text)
    separator = declared[1] if declared else max(_SEPARATORS, key=rating)
    rows, lines, line = [], [], 1
    cursor = reader(text, separator, False)
    try:
        for row in cursor:
            # A quote left open would swallow the rows after it.
            if cursor.line_num > line and any(_holds_rows(cell, separator, len(row)) for cell in row):
                raise csv.Error("a quotation mark is not closed")
            rows.append(row)
            lines.append(line)
            line = cursor.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {line}: {error}. Check the quotation marks in this row.") from None
    form = f"{encoding} text, separated by {_SEPARATORS.get(separator, repr(separator))}"
    return Grid(source, form, rows, lines, separator)


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    return any(line.count(separator) >= max(width - 1, 1) and re.search(r"\d", line) for line in cell.splitlines()[1:])


def _workbook_grid(source: str, content: bytes, sheet: str | int | None, score: HeaderScore) -> Grid:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            sheets = open_workbook(source, content)
            name = _choose_sheet(source, sheets, sheet, score)
            rows = list(islice(sheets[name].rows(), limits.ROWS + HEADER_SEARCH_ROWS + 1))
    except InputError:
        raise
    except Exception as error:  # The workbook libraries raise many kinds on a damaged file.
        raise InputError(
            f"{source}: cannot be opened as an Excel workbook ({error}). Save it as .xlsx with no password, or as CSV."
        ) from None
    _within_limit(source, len(rows))
    lines = range(1, len(rows) + 1)
    return Grid(f'{source}, sheet "{name}"', "an Excel workbook", [*rows], lines, merged=sheets[name].merged)


def _choose_sheet(source: str, sheets: dict[str, Sheet], wanted: str | int | None, score: HeaderScore) -> str:
    names = list(sheets)
    if wanted is not None:
        for name in names:
            if name.strip().casefold() == str(wanted).strip().casefold():
                return name
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        raise InputError(f'{source}: has no sheet "{wanted}". Choose from: {listed(names)}.')
    scores = {name: max(map(score, islice(sheets[name].rows(), HEADER_SEARCH_ROWS)), default=0) for name in names}
    best = [name for name in names if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(
            f"{source}: more than one sheet could hold the table: {listed(best)}. "
            "Name one with --sheet (or --profiles-sheet)."
        )
    return best[0]
