"""From a grid of cells, or a DataFrame, to named columns: the header, and the rows that are no data."""

from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Shaped
from numpy.typing import ArrayLike

from jaxalt.data.sheets import HEADER_SEARCH_ROWS, Grid, HeaderScore
from jaxalt.data.vocabulary import MISSING, STRESS_UNITS, TIME_UNITS, spoken, tidy
from jaxalt.support.errors import InputError, listed


class Columns(NamedTuple):
    """`lines` has the number that an editor shows beside each row. `merged` marks, by column, the merged cells."""

    names: list[str]
    cells: list[Shaped[np.ndarray, "rows"]]
    lines: Shaped[np.ndarray, "rows"]
    merged: dict[int, Bool[np.ndarray, "rows"]]
    note: str = ""


def _frame_cells(column: ArrayLike) -> Shaped[np.ndarray, "rows"]:
    """Floats if the column is numeric. Otherwise objects, each a number or tidy text."""
    array = np.atleast_1d(np.asarray(column))
    if array.dtype.kind in "iuf":
        return array.astype(float)
    if array.dtype.kind in "mM":  # Durations and dates.
        array = array.astype(str)
    cells: list[object] = []
    for cell in array.tolist():
        if str(cell) in ("<NA>", "NaT"):
            cells.append("")
        elif isinstance(cell, int | float):
            cells.append(cell)
        else:
            cells.append(tidy(cell))
    return np.array(cells, object)


def frame_columns(frame: Mapping[str, ArrayLike], source: str) -> Columns:
    """The columns of a DataFrame or a dict, without its empty rows."""
    items = list(frame.items())
    names = [tidy(name) for name, _ in items]
    columns = [_frame_cells(column) for _, column in items]
    if len({column.shape for column in columns}) > 1:
        raise InputError(f"{source}: its columns differ in length. Give each one value a row.")
    length = len(columns[0]) if columns else 0
    index = np.asarray(getattr(frame, "index", np.arange(length)))  # A dict has no index.
    filled = np.zeros(len(index), bool)
    for column in columns:
        if column.dtype == object:
            not_nan = column == column
            filled |= not_nan & (column != "")
        else:
            filled |= ~np.isnan(column)
    return Columns(names=names, cells=[column[filled] for column in columns], lines=index[filled], merged={})


def _is_filled(row: Sequence[object]) -> bool:
    for cell in row:  # A loop is several times quicker than `any` over a generator.
        has_content = cell.strip() if isinstance(cell, str) else cell is not None
        if has_content:
            return True
    return False


def _is_aside(row: Sequence[object], header: Sequence[object]) -> bool:
    """Whether a row is a comment, or the header again."""
    first = row[0]
    starts_a_comment = isinstance(first, str) and first.startswith(("# ", "```"))
    if starts_a_comment and (len(row) < len(header) or not any(row[1:])):
        return True
    return row == header


def _is_unit(text: str) -> bool:
    return spoken(text) in TIME_UNITS or text.strip("()[]").casefold() in STRESS_UNITS


def _is_unit_or_blank(text: str) -> bool:
    if not spoken(text):
        return True
    # These letters are statuses too.
    return _is_unit(text) and spoken(text) not in ("c", "f", "s")


def _holds_units(row: Sequence[object], time_columns: Sequence[int]) -> bool:
    """Whether the row below the header gives the columns' units of measurement."""
    cells = [tidy(cell) for cell in row]
    if any(char.isdigit() for cell in cells for char in cell):
        return False
    if all(map(_is_unit_or_blank, cells)):
        return True
    return any(column < len(cells) and spoken(cells[column]) in TIME_UNITS for column in time_columns)


def _filled_down(grid: Grid) -> list[Sequence[object]]:
    """The rows, with each merged cell's value copied down its first column."""
    if not grid.merged:
        return grid.rows
    rows = [list(row) for row in grid.rows]
    for area in grid.merged:
        top = area.rows.start
        column = area.columns.start
        for row in rows[top + 1 : area.rows.stop]:
            if column < min(len(row), len(rows[top])):
                row[column] = rows[top][column]
    return [*rows]


def _fullness(row: Sequence[object]) -> int:
    """The filled cells. The corner above the rows' names is often empty, and counts if all the others are filled."""
    is_filled = [bool(tidy(cell)) for cell in row]
    if len(row) > 2 and all(is_filled[1:]):
        return len(row)
    return sum(is_filled)


def _find_header(rows: list[Sequence[object]], candidates: list[int], score: HeaderScore) -> int:
    """The candidate that scores best, or the fullest if none scores."""
    best = max(candidates, key=lambda index: score(rows[index]))
    if score(rows[best]):
        return best
    return max(candidates, key=lambda index: _fullness(rows[index]))


def _header_rows(grid: Grid, top: int) -> range:
    """The rows that the names take up: more than one where a name is merged downwards."""
    spans = [area.rows for area in grid.merged if top in area.rows] or [range(top, top + 1)]
    start = min(span.start for span in spans)
    stop = max(span.stop for span in spans)
    return range(start, min(stop, len(grid.rows)))


def _joined_name(parts: list[str]) -> str:
    """One name from the cells of a column's header, with a unit below the first in brackets."""
    words = parts[:1]
    for part in parts[1:]:
        if _is_unit(part):
            words.append(f"({part.strip('()[]')})")
        else:
            words.append(part)
    return " ".join(words)


def _header_names(grid: Grid, header_rows: range) -> list[str]:
    titles = {(area.rows.start, area.columns.start) for area in grid.merged if len(area.columns) > 1}
    names = []
    for column, cells in enumerate(zip_longest(*(grid.rows[row] for row in header_rows))):
        parts = {row: tidy(cell) for row, cell in zip(header_rows, cells, strict=True) if tidy(cell)}
        # A title over several columns is part of no name, unless there is no other.
        without_titles = [text for row, text in parts.items() if (row, column) not in titles]
        names.append(_joined_name(without_titles or list(parts.values())))
    return names


def _with_units(names: list[str], unit_row: Sequence[object]) -> list[str]:
    units = [tidy(cell).strip("()[]") for cell in unit_row[: len(names)]]
    labelled = []
    for name, unit in zip_longest(names, units, fillvalue=""):
        is_ruled_line = not unit.strip("-=:")
        if unit in MISSING or is_ruled_line:
            labelled.append(name)
        else:
            labelled.append(f"{name} ({unit})")
    return labelled


def _refuse_long_rows(grid: Grid, rows: list[Sequence[object]], body: list[int], width: int) -> None:
    for index in body:
        row = rows[index]
        if len(row) > width and grid.separator and _is_filled(row[width:]):
            raise InputError(
                f"{grid.source}, row {grid.lines[index]}: has {len(row)} cells, but there are {width} "
                f'column names. If a value holds a "{grid.separator}", put it in quotation marks.'
            )


def _column_cells(rows: list[Sequence[object]], column: int) -> Shaped[np.ndarray, "rows"]:
    return np.array([row[column] if column < len(row) else "" for row in rows], object)


def _describe(grid: Grid, top: int, skipped: set[int]) -> str:
    note = f"{grid.source}: {grid.form}, with the column names in row {grid.lines[top]}."
    if skipped:
        lines = [grid.lines[index] for index in sorted(skipped)]
        note += f" Skipped as titles, comments or repeated names: row {listed(lines)}."
    return note


def grid_columns(grid: Grid, score: HeaderScore, timed: Callable[[Sequence[str]], list[int]]) -> Columns:
    """`score` rates a row as a header, and `timed` finds the columns of times among names."""
    rows = _filled_down(grid)
    filled = [index for index, row in enumerate(grid.rows) if _is_filled(row)]
    if not filled:
        raise InputError(f"{grid.source}: is empty. Give a table with a row of column names.")
    candidates = filled[:HEADER_SEARCH_ROWS]
    top = _find_header(rows, candidates, score)
    header_rows = _header_rows(grid, top)
    names = _header_names(grid, header_rows)
    titles = {index for index in candidates if index < header_rows.start}

    body = [index for index in filled if index >= header_rows.stop]
    if body and _holds_units(rows[body[0]], timed(names)):
        unit_row = body.pop(0)
        names = _with_units(names, rows[unit_row])
    asides = {index for index in body if _is_aside(rows[index], rows[top])}
    body = [index for index in body if index not in asides]
    _refuse_long_rows(grid, rows, body, len(names))

    body_rows = [rows[index] for index in body]
    return Columns(
        names=names,
        cells=[_column_cells(body_rows, column) for column in range(len(names))],
        lines=np.array([grid.lines[index] for index in body], np.int64),
        merged={column: mask[body] for column, mask in _merged_cells(grid).items()},
        note=_describe(grid, top, titles | asides),
    )


def _merged_cells(grid: Grid) -> dict[int, Bool[np.ndarray, "grid_rows"]]:
    """By column, the cells that lie in a merged area with a value."""
    masks: dict[int, np.ndarray] = {}
    for area in grid.merged:
        top = area.rows.start
        left = area.columns.start
        if top >= len(grid.rows) or not _is_filled(grid.rows[top][left : left + 1]):
            continue
        for column in area.columns:
            mask = masks.setdefault(column, np.zeros(len(grid.rows), bool))
            mask[top : area.rows.stop] = True
    return masks
