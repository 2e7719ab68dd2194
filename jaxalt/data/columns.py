"""From a grid of cells, or a DataFrame, to named columns: the header, and the rows that are no data."""

from collections.abc import Callable, Mapping, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxalt.data.sheets import HEADER_SEARCH_ROWS, Grid, HeaderScore
from jaxalt.data.vocabulary import MISSING, STRESS_UNITS, TIME_UNITS, spoken, tidy
from jaxalt.support.errors import InputError, listed


class Columns(NamedTuple):
    """`lines` has the number that an editor shows beside each row. `merged` marks, by column, the merged cells."""

    names: list[str]
    cells: list[np.ndarray]
    lines: np.ndarray
    merged: dict[int, np.ndarray]
    note: str = ""


def frame_columns(frame: Mapping[str, ArrayLike], source: str) -> Columns:
    def cells(column: ArrayLike) -> np.ndarray:
        array = np.atleast_1d(np.asarray(column))
        if array.dtype.kind in "iuf":
            return array.astype(float)
        if array.dtype.kind in "mM":
            array = array.astype(str)
        listing = [None if str(cell) in ("<NA>", "NaT") else cell for cell in array.tolist()]
        return np.array([cell if isinstance(cell, int | float) else tidy(cell) for cell in listing], object)

    items = list(frame.items())
    names, columns = [tidy(name) for name, _ in items], [cells(column) for _, column in items]
    if len({column.shape for column in columns}) > 1:
        raise InputError(f"{source}: its columns differ in length. Give each one value a row.")
    index = np.asarray(getattr(frame, "index", np.arange(len(columns[0]) if items else 0)))
    filled = np.zeros(len(index), bool)
    for column in columns:
        filled |= (column == column) & (column != "") if column.dtype == object else ~np.isnan(column)
    return Columns(names, [column[filled] for column in columns], index[filled], {})


def _is_filled(row: Sequence[object]) -> bool:
    return any(cell.strip() if isinstance(cell, str) else cell is not None for cell in row)


def _is_aside(row: Sequence[object], header: Sequence[object]) -> bool:
    first = row[0]
    if isinstance(first, str) and first.startswith(("# ", "```")) and (len(row) < len(header) or not any(row[1:])):
        return True
    return row == header


def _is_unit(text: str) -> bool:
    return spoken(text) in TIME_UNITS or text.strip("()[]").casefold() in STRESS_UNITS


def _holds_units(row: Sequence[object], timed: Sequence[int]) -> bool:
    cells = [tidy(cell) for cell in row]
    if any(char.isdigit() for cell in cells for char in cell):
        return False
    only_units = all(not spoken(cell) or (_is_unit(cell) and spoken(cell) not in ("c", "f", "s")) for cell in cells)
    return only_units or any(at < len(cells) and spoken(cells[at]) in TIME_UNITS for at in timed)


def _filled_down(grid: Grid) -> list[Sequence[object]]:
    rows = [list(row) for row in grid.rows] if grid.merged else []
    for area in grid.merged:
        top, column = area.rows.start, area.columns.start
        for row in rows[top + 1 : area.rows.stop]:
            if column < min(len(row), len(rows[top])):
                row[column] = rows[top][column]
    return [*rows] if grid.merged else grid.rows


def _header(grid: Grid, top: int) -> tuple[list[str], range]:
    """The names, and the rows that they take up: more than one where a name is merged downwards."""
    spans = [area.rows for area in grid.merged if top in area.rows] or [range(top, top + 1)]
    rows = range(min(span.start for span in spans), min(max(span.stop for span in spans), len(grid.rows)))
    titles = {(area.rows.start, area.columns.start) for area in grid.merged if len(area.columns) > 1}
    names = []
    for at, stack in enumerate(zip_longest(*(grid.rows[row] for row in rows))):
        parts = {row: tidy(cell) for row, cell in zip(rows, stack, strict=True) if tidy(cell)}
        # A title over several columns is part of no name, unless there is no other.
        own = [text for row, text in parts.items() if (row, at) not in titles] or list(parts.values())
        names.append(" ".join(own[:1] + [f"({text.strip('()[]')})" if _is_unit(text) else text for text in own[1:]]))
    return names, rows


def grid_columns(grid: Grid, score: HeaderScore, timed: Callable[[Sequence[str]], list[int]]) -> Columns:
    """`score` rates a row as a header, and `timed` finds the columns of times among names."""
    rows = _filled_down(grid)
    filled = [index for index, row in enumerate(grid.rows) if _is_filled(row)]
    if not filled:
        raise InputError(f"{grid.source}: is empty. Give a table with a row of column names.")
    head = filled[:HEADER_SEARCH_ROWS]
    top = max(head, key=lambda index: score(rows[index]))
    if not score(rows[top]):
        top = max(head, key=lambda index: sum(bool(tidy(cell)) for cell in rows[index]))
    names, header_rows = _header(grid, top)
    body = [index for index in filled if index >= header_rows.stop]
    if body and _holds_units(rows[body[0]], timed(names)):
        units = [tidy(cell).strip("()[]") for cell in rows[body.pop(0)]]
        pairs = zip_longest(names, units[: len(names)], fillvalue="")
        names = [name if unit in MISSING or not unit.strip("-=:") else f"{name} ({unit})" for name, unit in pairs]
    asides = {index for index in body if _is_aside(rows[index], rows[top])}
    body = [index for index in body if index not in asides]
    for index in body:
        if len(rows[index]) > len(names) and grid.separator and _is_filled(rows[index][len(names) :]):
            raise InputError(
                f"{grid.source}, row {grid.lines[index]}: has {len(rows[index])} cells, but there are {len(names)} "
                f'column names. If a value holds a "{grid.separator}", put it in quotation marks.'
            )
    kept = [rows[index] for index in body]
    cells = [np.array([row[at] if at < len(row) else "" for row in kept], object) for at in range(len(names))]
    skipped = [
        grid.lines[index] for index in sorted({*(index for index in head if index < header_rows.start), *asides})
    ]
    note = f"{grid.source}: {grid.form}, with the column names in row {grid.lines[top]}." + (
        f" Skipped as titles, comments or repeated names: row {listed(skipped)}." if skipped else ""
    )
    lines = np.array([grid.lines[index] for index in body], np.int64)
    return Columns(names, cells, lines, {at: mask[body] for at, mask in _merged_cells(grid).items()}, note)


def _merged_cells(grid: Grid) -> dict[int, np.ndarray]:
    masks: dict[int, np.ndarray] = {}
    for rows, columns in grid.merged:
        first = grid.rows[rows.start][columns.start : columns.start + 1] if rows.start < len(grid.rows) else []
        if _is_filled(first):
            for at in columns:
                masks.setdefault(at, np.zeros(len(grid.rows), bool))[rows.start : rows.stop] = True
    return masks
