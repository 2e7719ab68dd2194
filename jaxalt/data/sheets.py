"""From a file's bytes to a grid of cells: encodings, separators and workbooks."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

from jaxalt.data.workbooks import Area, Sheet, open_workbook
from jaxalt.options.cures import cure
from jaxalt.support import limits
from jaxalt.support.errors import InputError, listed
from jaxalt.support.files import PathLike, read_bytes
from jaxalt.support.notices import notice

HeaderScore = Callable[[Sequence[object]], int]
HEADER_SEARCH_ROWS = 200
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_BYTE_ORDER_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
# The first bytes of an .xlsx file, and of an .xls file.
_WORKBOOK_SIGNATURES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")
# Only the start of a file is searched: for the zero bytes of UTF-16, for signs of a binary file, and for a separator.
_ENCODING_SAMPLE = 400
_BINARY_SAMPLE = 4000
_SEPARATOR_SAMPLE = 200_000
# Half the bytes of Latin text are zero in UTF-16, and none are in the other encodings.
_UTF16_ZERO_SHARE = 1 / 4
# Spaces are the separator only if this many rows, the last in the sample, are as long as the header.
_CONFIRMING_ROWS = 3


class Grid(NamedTuple):
    """Rows of text or numbers, with the number that an editor shows beside each."""

    source: str
    form: str
    rows: list[Sequence[object]]
    lines: Sequence[int]
    separator: str = ""
    merged: Sequence[Area] = ()


class _Rating(NamedTuple):
    """How well a separator suits a text. Ratings are compared field by field, in this order."""

    header_score: int = 0
    splits_header: bool = False
    beats_comma: bool = False


def read_grid(path: PathLike, sheet: str | int | None, score: HeaderScore) -> Grid:
    """`score` rates a row as a header, which decides between separators and between sheets."""
    content = read_bytes(path)
    if content.startswith(_WORKBOOK_SIGNATURES):
        return _workbook_grid(str(path), content, sheet, score)
    if sheet is not None:
        raise InputError(f"{path}: is a text file, which has no sheets. Leave the sheet out.")
    return _text_grid(str(path), content, score)


def _within_limit(source: str, rows: int) -> None:
    if rows > limits.ROWS + HEADER_SEARCH_ROWS:
        raise InputError(f"{source}: has more than the limit of {limits.ROWS:,} rows. Merge like rows with a count.")


def _likely_encodings(content: bytes) -> list[str]:
    for mark, encoding in _BYTE_ORDER_MARKS:
        if content.startswith(mark):
            return [encoding]
    head = content[:_ENCODING_SAMPLE]
    if head.count(0) > len(head) * _UTF16_ZERO_SHARE:
        zeros_come_second = head[1::2].count(0) > head[::2].count(0)
        return ["utf-16-le" if zeros_come_second else "utf-16-be"]
    return ["utf-8-sig", "cp1252", "latin-1"]


def decode(source: str, content: bytes) -> tuple[str, str]:
    """The text and the name of its encoding."""
    for encoding in _likely_encodings(content):
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        first_line, _, _ = text[:_BINARY_SAMPLE].partition("\n")
        if "\0" not in first_line:
            # DOS programs end a file with Ctrl+Z.
            text = text.removeprefix("\ufeff").rstrip("\x1a")
            return text, encoding.removesuffix("-sig").upper()
    raise InputError(f"{source}: is not readable text or an Excel workbook. Save it as CSV (UTF-8) or as .xlsx.")


def _csv_reader(text: str, separator: str) -> Any:
    return csv.reader(io.StringIO(text, newline=""), delimiter=separator, skipinitialspace=True, strict=False)


def _has_another_separator(rows: list[list[str]]) -> bool:
    """Whether one stands within a word of each row, as in "Time stamp,temp" above "2025-01-01 00:00,5"."""
    others = [separator for separator in _SEPARATORS if separator != " "]
    return any(all(any(other in cell.strip(other) for cell in row) for row in rows) for other in others)


def _rate_separator(text: str, score: HeaderScore, separator: str) -> _Rating:
    try:
        head = list(islice(_csv_reader(text[:_SEPARATOR_SAMPLE], separator), HEADER_SEARCH_ROWS))
    except csv.Error:
        return _Rating()
    if not any(head):
        return _Rating()
    some_row_scores = any(map(score, head))
    header = max(head, key=score if some_row_scores else len)
    if separator == " ":
        # Spaces also stand inside names, so they separate only where the rows bear it out.
        below = [row for row in head[head.index(header) + 1 :] if row]
        if any(len(row) != len(header) for row in below[-_CONFIRMING_ROWS:]):
            return _Rating()
        if _has_another_separator([header, *below[-_CONFIRMING_ROWS:]]):
            return _Rating()
        return _Rating(header_score=score(header))
    splits = len(header) > 1
    # Commas also stand inside numbers, so they yield to another separator that does as well.
    return _Rating(header_score=score(header), splits_header=splits, beats_comma=splits and separator != ",")


def _choose_separator(text: str, score: HeaderScore) -> str:
    declared = re.match(r'"?sep=(.)"?\s', text)
    if declared:
        return declared[1]
    return max(_SEPARATORS, key=partial(_rate_separator, text, score))


def _text_grid(source: str, content: bytes, score: HeaderScore) -> Grid:
    text, encoding = decode(source, content)
    _within_limit(source, max(text.count("\n"), text.count("\r")))
    separator = _choose_separator(text, score)
    rows = []
    lines = []
    line = 1
    cursor = _csv_reader(text, separator)
    try:
        for row in cursor:
            # A quote left open would swallow the rows after it.
            spans_lines = cursor.line_num > line
            if spans_lines and any(_holds_rows(cell, separator, len(row)) for cell in row):
                raise csv.Error("a quotation mark is not closed")
            rows.append(row)
            lines.append(line)
            line = cursor.line_num + 1
    except csv.Error as error:
        raise InputError(f"{source}, row {line}: {error}. Check the quotation marks in this row.") from None
    form = f"{encoding} text, separated by {_SEPARATORS.get(separator, repr(separator))}"
    return Grid(source=source, form=form, rows=rows, lines=lines, separator=separator)


def _holds_rows(cell: str, separator: str, width: int) -> bool:
    """Whether a cell's later lines look like rows of data."""
    separators = max(width - 1, 1)
    later_lines = cell.splitlines()[1:]
    return any(line.count(separator) >= separators and re.search(r"\d", line) for line in later_lines)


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
    return Grid(
        source=f'{source}, sheet "{name}"',
        form="an Excel workbook",
        rows=[*rows],
        lines=range(1, len(rows) + 1),
        merged=sheets[name].merged,
    )


def _sheet_named(source: str, names: list[str], wanted: str | int) -> str:
    """By its name, or failing that by its number from 1."""
    for name in names:
        if name.strip().casefold() == str(wanted).strip().casefold():
            return name
    if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
        return names[int(wanted) - 1]
    raise InputError(f'{source}: has no sheet "{wanted}". Choose from: {listed(names)}.')


def _choose_sheet(source: str, sheets: dict[str, Sheet], wanted: str | int | None, score: HeaderScore) -> str:
    if wanted is not None:
        return _sheet_named(source, list(sheets), wanted)
    scores = {}
    for name, sheet in sheets.items():
        head = islice(sheet.rows(), HEADER_SEARCH_ROWS)
        scores[name] = max(map(score, head), default=0)
    best = [name for name in sheets if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(
            notice(
                "unclear-sheet",
                "{source}: more than one sheet could hold the table: {best}. Name one with {sheet} (or "
                "{profiles_sheet}).",
                source=source,
                best=listed(best),
                sheet=cure("sheet"),
                profiles_sheet=cure("profiles_sheet"),
            )
        )
    return best[0]
