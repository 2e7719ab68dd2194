"""From a file's bytes to a grid of cells: encodings, separators and workbooks."""

import codecs
import csv
import io
import re
import warnings
from collections.abc import Callable, Iterable, Sequence
from itertools import islice
from typing import Any, NamedTuple

from jaxalt import limits
from jaxalt.errors import InputError, listed
from jaxalt.files import PathLike, read_bytes

HeaderScore = Callable[[Sequence[Any]], int]
HEADER_SEARCH_ROWS = 200
_SEPARATORS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars", " ": "spaces"}
_MARKS = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_UNPACKED_BYTES = 2 * limits.FILE_BYTES
_MERGED_CELLS_BYTES = 4 << 20


class Grid(NamedTuple):
    """Rows of text or numbers, with the number that an editor shows beside each."""

    source: str
    form: str
    rows: list[Sequence[Any]]
    lines: Sequence[int]
    separator: str = ""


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

    def rating(separator: str) -> tuple[int, bool]:
        try:
            head = list(islice(reader(text[:200_000], separator, False), HEADER_SEARCH_ROWS))
        except csv.Error:
            return 0, False
        if not any(head):
            return 0, False
        header = max(head, key=score)
        # Spaces also stand inside names, so they separate only where the rows bear it out.
        if separator == " " and len([row for row in head if row][-1]) != len(header):
            return 0, False
        return score(header), separator != " " and len(header) > 1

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
            sheets = _xlsx_sheets(source, content) if content.startswith(b"PK") else _xls_sheets(content)
            name = _choose_sheet(source, sheets, sheet, score)
            rows = list(islice(sheets[name](), limits.ROWS + HEADER_SEARCH_ROWS + 1))
    except InputError:
        raise
    except Exception as error:  # The workbook libraries raise many kinds on a damaged file.
        raise InputError(
            f"{source}: cannot be opened as an Excel workbook ({error}). Save it as .xlsx with no password, or as CSV."
        ) from None
    _within_limit(source, len(rows))
    return Grid(f'{source}, sheet "{name}"', "an Excel workbook", rows, range(1, len(rows) + 1))


Sheets = dict[str, Callable[[], Iterable[Sequence[Any]]]]


def _choose_sheet(source: str, sheets: Sheets, wanted: str | int | None, score: HeaderScore) -> str:
    names = list(sheets)
    if wanted is not None:
        for name in names:
            if name.strip().casefold() == str(wanted).strip().casefold():
                return name
        if str(wanted).isdecimal() and 1 <= int(wanted) <= len(names):
            return names[int(wanted) - 1]
        raise InputError(f'{source}: has no sheet "{wanted}". Choose from: {listed(names)}.')
    scores = {name: max(map(score, islice(sheets[name](), HEADER_SEARCH_ROWS)), default=0) for name in names}
    best = [name for name in names if scores[name] == max(scores.values())]
    if len(best) > 1 and scores[best[0]]:
        raise InputError(
            f"{source}: more than one sheet could hold the table: {listed(best)}. "
            "Name one with --sheet (or --profiles-sheet)."
        )
    return best[0]


def _xlsx_sheets(source: str, content: bytes) -> Sheets:
    import zipfile

    import openpyxl

    if sum(entry.file_size for entry in zipfile.ZipFile(io.BytesIO(content)).infolist()) > _UNPACKED_BYTES:
        raise InputError(f"{source}: unpacks to more than {_UNPACKED_BYTES >> 20:,} MiB. Save the table alone as CSV.")
    streamed = len(content) > _MERGED_CELLS_BYTES
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=streamed, data_only=computed)
        for computed in (True, False)
    )

    def rows(name: str) -> Iterable[Sequence[Any]]:
        sheet, written = values[name], formulas[name]
        if streamed:
            sheet.reset_dimensions()
            written.reset_dimensions()
        merged = {
            (row, area.min_col): sheet.cell(area.min_row, area.min_col).value
            for area in (() if streamed else sheet.merged_cells.ranges)
            for row in range(area.min_row, min(area.max_row, sheet.max_row) + 1)
        }
        for line, (cells, typed) in enumerate(zip(sheet.iter_rows(), written.values, strict=True), 1):
            # A formula that was never calculated must not pass for an empty cell.
            yield [
                merged.get((line, column), formula if cell.value is None and cell.data_type == "n" else cell.value)
                for column, (cell, formula) in enumerate(zip(cells, typed, strict=True), 1)
            ]

    return {sheet.title: lambda name=sheet.title: rows(name) for sheet in values.worksheets}  # type: ignore[misc]


def _xls_sheets(content: bytes) -> Sheets:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: Any) -> Iterable[Sequence[Any]]:
        return ([value(cell) for cell in row] for row in sheet.get_rows())

    return {sheet.name: lambda sheet=sheet: rows(sheet) for sheet in book.sheets()}  # type: ignore[misc]
