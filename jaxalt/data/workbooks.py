"""The sheets of an Excel workbook, with what a cell's stored value leaves out: merges, formulas and formats."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

from jaxalt.data.numbers import Percentage
from jaxalt.support import limits
from jaxalt.support.errors import InputError

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from xlrd.book import Book as XlsBook
    from xlrd.sheet import Sheet as XlsSheet

# A small archive can unpack to more than memory holds.
_UNPACKED_BYTES = 2 * limits.FILE_BYTES
# A larger workbook is read row by row, to save memory.
_STREAMED_BYTES = 4 * 2**20
# The "escapement" of a superscript font in an .xls file.
_XLS_SUPERSCRIPT = 1
_RAISE = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")


class Area(NamedTuple):
    """Merged cells, counted from 0. Only the first holds the value."""

    rows: range
    columns: range


class Sheet(NamedTuple):
    rows: Callable[[], Iterable[list[object]]]
    merged: list[Area]


class _Run(NamedTuple):
    """A part of a cell's text that is set in one font."""

    text: str
    superscript: bool


def open_workbook(source: str, content: bytes) -> dict[str, Sheet]:
    if content.startswith(b"PK"):
        return _xlsx_sheets(source, content)
    return _xls_sheets(content)


def _formatted(number: float, style: str) -> float:
    # A sign in quotation marks, or after a backslash, is only a label.
    if "%" in style and "%" in re.sub(r'"[^"]*"|\\.', "", style):
        return Percentage(number)
    return number


def _joined(runs: Iterable[_Run]) -> str:
    return "".join(run.text.translate(_RAISE) if run.superscript else run.text for run in runs)


def _xlsx_run(part: object) -> _Run:
    font = getattr(part, "font", None)  # Plain text has none.
    return _Run(str(part), superscript=font is not None and font.vertAlign == "superscript")


def _xlsx_value(cell: "Cell", written: "Cell", calculated: bool) -> object:
    """`cell` has the stored value, and `written` is the same cell with its formula."""
    value = cell.value
    if written.data_type == "f":
        # A program that writes formulas leaves their values empty, or 0.
        left_empty = value is None and cell.data_type == "n"
        left_zero = value == 0 and not calculated
        if left_empty or left_zero:
            # An array formula is an object with a text.
            return getattr(written.value, "text", None) or str(written.value)
    if isinstance(value, list):
        return _joined(map(_xlsx_run, value))
    if type(value) in (int, float):
        return _formatted(value, cell.number_format)
    return value


def _xlsx_sheets(source: str, content: bytes) -> dict[str, Sheet]:
    import openpyxl

    archive = zipfile.ZipFile(io.BytesIO(content))
    if sum(entry.file_size for entry in archive.infolist()) > _UNPACKED_BYTES:
        raise InputError(f"{source}: unpacks to more than {_UNPACKED_BYTES >> 20:,} MiB. Save the table alone as CSV.")

    def holds(folder: str, pattern: bytes) -> bool:
        return any(re.search(pattern, archive.read(name)) for name in archive.namelist() if folder in name)

    calculated = not holds("workbook.xml", rb'fullCalcOnLoad="(1|true)"')
    # A streamed sheet does not know its merged cells.
    streamed = len(content) > _STREAMED_BYTES and not holds("worksheets/", rb"mergeCell ")
    values = openpyxl.load_workbook(io.BytesIO(content), read_only=streamed, data_only=True, rich_text=True)
    formulas = openpyxl.load_workbook(io.BytesIO(content), read_only=streamed, data_only=False, rich_text=False)

    def rows(name: str) -> Iterator[list[object]]:
        value_sheet = values[name]
        formula_sheet = formulas[name]
        if streamed:
            value_sheet.reset_dimensions()
            formula_sheet.reset_dimensions()
        for value_row, formula_row in zip(value_sheet.iter_rows(), formula_sheet.iter_rows(), strict=True):
            yield [_xlsx_value(cell, written, calculated) for cell, written in zip(value_row, formula_row, strict=True)]

    def merged(name: str) -> list[Area]:
        if streamed:
            return []
        return [
            Area(rows=range(span.min_row - 1, span.max_row), columns=range(span.min_col - 1, span.max_col))
            for span in values[name].merged_cells.ranges
        ]

    return {
        sheet.title: Sheet(rows=partial(rows, sheet.title), merged=merged(sheet.title)) for sheet in values.worksheets
    }


def _xls_runs(book: "XlsBook", text: str, font_changes: list[tuple[int, int]]) -> Iterator[_Run]:
    """Each of `font_changes` is a position in the text, and the font from there on."""
    bounds = [0, *(start for start, _ in font_changes), len(text)]
    superscripts = [False, *(book.font_list[font].escapement == _XLS_SUPERSCRIPT for _, font in font_changes)]
    for (start, stop), superscript in zip(pairwise(bounds), superscripts, strict=True):
        yield _Run(text[start:stop], superscript)


def _xls_sheets(content: bytes) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), formatting_info=True)

    def value(sheet: "XlsSheet", row: int, column: int) -> object:
        cell = sheet.cell(row, column)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_NUMBER:
            style = book.format_map.get(book.xf_list[cell.xf_index].format_key)
            return _formatted(cell.value, style.format_str if style else "")
        font_changes = sheet.rich_text_runlist_map.get((row, column))
        if font_changes:
            return _joined(_xls_runs(book, cell.value, font_changes))
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return bool(cell.value)
        return cell.value

    def rows(sheet: "XlsSheet") -> Iterator[list[object]]:
        return ([value(sheet, row, column) for column in range(sheet.ncols)] for row in range(sheet.nrows))

    def merged(sheet: "XlsSheet") -> list[Area]:
        return [
            Area(rows=range(top, bottom), columns=range(left, right)) for top, bottom, left, right in sheet.merged_cells
        ]

    return {sheet.name: Sheet(rows=partial(rows, sheet), merged=merged(sheet)) for sheet in book.sheets()}
