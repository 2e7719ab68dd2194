"""The sheets of an Excel workbook, with what a cell's stored value leaves out: merges, formulas and formats."""

import io
import re
import zipfile
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

from jaxalt.data.numbers import Percentage
from jaxalt.support import limits
from jaxalt.support.errors import InputError

if TYPE_CHECKING:
    from openpyxl.cell import Cell
    from xlrd.sheet import Sheet as XlsSheet

_UNPACKED_BYTES = 2 * limits.FILE_BYTES
_STREAMED_BYTES = 4 << 20
_RAISE = str.maketrans("0123456789-", "⁰¹²³⁴⁵⁶⁷⁸⁹⁻")


class Area(NamedTuple):
    """Merged cells, counted from 0. Only the first holds the value."""

    rows: range
    columns: range


class Sheet(NamedTuple):
    rows: Callable[[], Iterable[list[object]]]
    merged: list[Area]


def open_workbook(source: str, content: bytes) -> dict[str, Sheet]:
    return _xlsx_sheets(source, content) if content.startswith(b"PK") else _xls_sheets(content)


def _formatted(number: float, style: str) -> float:
    # A sign in quotation marks, or after a backslash, is only a label.
    return Percentage(number) if "%" in style and "%" in re.sub(r'"[^"]*"|\\.', "", style) else number


def _joined(runs: Iterable[tuple[str, bool]]) -> str:
    """Text from runs of which some are set as superscripts."""
    return "".join(text.translate(_RAISE) if raised else text for text, raised in runs)


def _xlsx_value(cell: "Cell", written: "Cell", calculated: bool) -> object:
    value = cell.value
    # A program that writes formulas leaves their values empty, or 0.
    if written.data_type == "f" and ((value is None and cell.data_type == "n") or (value == 0 and not calculated)):
        return getattr(written.value, "text", None) or str(written.value)
    if isinstance(value, list):
        return _joined((str(run), hasattr(run, "font") and run.font.vertAlign == "superscript") for run in value)
    return _formatted(value, cell.number_format) if type(value) in (int, float) else value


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
    values, formulas = (
        openpyxl.load_workbook(io.BytesIO(content), read_only=streamed, data_only=computed, rich_text=computed)
        for computed in (True, False)
    )

    def rows(name: str) -> Iterator[list[object]]:
        sheet, written = values[name], formulas[name]
        if streamed:
            sheet.reset_dimensions()
            written.reset_dimensions()
        for cells, typed in zip(sheet.iter_rows(), written.iter_rows(), strict=True):
            yield [_xlsx_value(*pair, calculated) for pair in zip(cells, typed, strict=True)]

    def merged(name: str) -> list[Area]:
        areas = () if streamed else values[name].merged_cells.ranges
        return [Area(range(each.min_row - 1, each.max_row), range(each.min_col - 1, each.max_col)) for each in areas]

    return {sheet.title: Sheet(partial(rows, sheet.title), merged(sheet.title)) for sheet in values.worksheets}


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
        if runs := sheet.rich_text_runlist_map.get((row, column)):
            starts = [0, *(start for start, _ in runs), len(cell.value)]
            raised = [False, *(book.font_list[font].escapement == 1 for _, font in runs)]
            return _joined((cell.value[starts[at] : starts[at + 1]], up) for at, up in enumerate(raised))
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    def rows(sheet: "XlsSheet") -> Iterator[list[object]]:
        return ([value(sheet, row, column) for column in range(sheet.ncols)] for row in range(sheet.nrows))

    def merged(sheet: "XlsSheet") -> list[Area]:
        return [Area(range(top, bottom), range(left, right)) for top, bottom, left, right in sheet.merged_cells]

    return {sheet.name: Sheet(partial(rows, sheet), merged(sheet)) for sheet in book.sheets()}
