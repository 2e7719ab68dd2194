"""One table across a study's cells, with chosen rows and columns."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxalt.studies.table_digits import column_format, written
from jaxalt.studies.table_latex import booktabs
from jaxalt.support.display import Table, as_csv, as_markdown, as_text
from jaxalt.support.errors import InputError, listed, require_count, unknown

_MARKS = {
    "*": "* A few replicates dominate this figure: trust the median.",
    "†": "† This figure rests on under half of the replicates.",
}
_STYLES = ("text", "markdown", "csv", "latex")
# A 64-bit float holds no more.
_MOST_DIGITS = 15
_TRUTH = "truth"
# A record has each figure's Monte Carlo error under the figure's name with this ending.
_ERROR_ENDING = "_mc_error"
_ERROR = "mc_error"
_ERROR_NOTE = "Monte Carlo standard errors are in parentheses."

Record = Mapping[str, Any]
Labels = tuple[str, ...]
"""The labels of a row; or those of a column, from its top heading down to its figure."""


class TableRequest(NamedTuple):
    """The arguments of `Study.table`."""

    figures: Sequence[str]
    rows: Sequence[str] | None
    columns: Sequence[str]
    quantities: Sequence[str] | None
    style: str
    digits: int
    headings: Mapping[str, str]
    mc_errors: bool


class _Entry(NamedTuple):
    value: float
    marks: str = ""


_NO_ENTRY = _Entry(value=math.nan)
_Grid = dict[Labels, dict[Labels, _Entry]]
"""Entries by row, and then by column."""


class _Layout(NamedTuple):
    """The keys that tell rows apart, those that tell columns apart, and those that are left over."""

    rows: list[str]
    columns: list[str]
    unused: list[str]


class _Placed(NamedTuple):
    """A record, with its row and the headings over its figures."""

    record: Record
    row: Labels
    headings: Labels


def marks_of(dominated: bool, used: int, replicates: int) -> str:
    marks = ""
    if dominated:
        marks += "*"
    if 0 < used < replicates / 2:
        marks += "†"
    return marks


def legend_of(entries: Sequence[str]) -> list[str]:
    """What the marks at the ends of these entries mean."""
    endings = "".join(entry[-len(_MARKS) :] for entry in entries)
    return [meaning for mark, meaning in _MARKS.items() if mark in endings]


def _as_list(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _require_known(kind: str, names: Iterable[str], choices: Collection[str]) -> None:
    for name in names:
        if name not in choices:
            raise unknown(kind, name, choices)


def _known_figures(records: Sequence[Record]) -> Collection[str]:
    """The fields that have a Monte Carlo error."""
    errors = (key for record in records for key in record if key.endswith(_ERROR_ENDING))
    return dict.fromkeys(key.removesuffix(_ERROR_ENDING) for key in errors)


def _keys(cells: Sequence[Record]) -> list[str]:
    """What can tell rows or columns apart."""
    label_keys = dict.fromkeys(key for cell in cells for key in cell["labels"])
    return [*label_keys, "quantity", "method"]


def names_in(records: Sequence[Record], cells: Sequence[Record]) -> Collection[str]:
    """All that a heading can stand for."""
    names = _keys(cells)
    names += [record[key] for record in records for key in ("quantity", "method")]
    names += [str(value) for cell in cells for value in cell["labels"].values()]
    return dict.fromkeys([*names, _TRUTH, _ERROR, *_known_figures(records)])


def _estimated(records: Sequence[Record], cells: Sequence[Record]) -> list[Record]:
    """Without each cell's fixed parameters, and what they alone settle at its true value."""
    held = {(index, name) for index, cell in enumerate(cells) for name in cell.get("fixed", ())}
    for record in records:
        if record["method"] == "mle" and record.get("mse") == 0:
            held.add((record["cell"], record["quantity"]))
    return [record for record in records if (record["cell"], record["quantity"]) not in held]


def _placed(record: Record, cells: Sequence[Record], layout: _Layout) -> _Placed:
    labels = {**record, **cells[record["cell"]]["labels"]}
    row = tuple(str(labels.get(key, "")) for key in layout.rows)
    return _Placed(record=record, row=row, headings=tuple(str(labels.get(key, "")) for key in layout.columns))


def _truth_grid(places: Sequence[_Placed], depths: int) -> _Grid:
    """The true values, in as few columns as hold them: one, or one under each heading on which they depend."""
    truths = [place for place in places if place.record[_TRUTH] is not None and not math.isnan(place.record[_TRUTH])]
    for depth in range(depths + 1):
        grid: _Grid = {place.row: {} for place in places}
        blanks = ("",) * (depths - depth)
        agree = True
        for record, row, headings in truths:
            entry = _Entry(record[_TRUTH])
            agree &= grid[row].setdefault((*headings[:depth], *blanks, _TRUTH), entry) == entry
        if agree:
            return grid
    return {}


def _add_figures(grid: _Grid, places: Sequence[_Placed], figures: Sequence[str], errors: bool, layout: _Layout) -> None:
    for (record, row, headings), figure in itertools.product(places, figures):
        if figure not in record:
            continue
        head = (*headings, figure)
        entries = grid.setdefault(row, {})
        if head in entries:
            spare = listed(layout.unused) or "a label for each cell"
            raise InputError(f"Several figures fall in one place of the table. Add to its rows or columns: {spare}.")
        dominated = figure in record.get("dominated", "").split()
        entries[head] = _Entry(value=record[figure], marks=marks_of(dominated, record["used"], record["replicates"]))
        if errors:
            entries[*headings, figure + _ERROR_ENDING] = _Entry(record[figure + _ERROR_ENDING])


def _grouped(items: Iterable[Labels]) -> list[Labels]:
    """Those that begin alike stand together, in the order in which they came."""
    distinct = list(dict.fromkeys(items))

    def beginnings(labels: Labels) -> list[Labels]:
        return [labels[:depth] for depth in range(1, len(labels) + 1)]

    first_seen: dict[Labels, int] = {}
    for position, labels in enumerate(distinct):
        for beginning in beginnings(labels):
            first_seen.setdefault(beginning, position)
    return sorted(distinct, key=lambda labels: [first_seen[beginning] for beginning in beginnings(labels)])


def _column_texts(grid: _Grid, rows: Sequence[Labels], head: Labels, digits: int) -> list[str]:
    """An error has the digits of its figure."""
    figure_head = (*head[:-1], head[-1].removesuffix(_ERROR_ENDING))
    specification = column_format([grid[row].get(figure_head, _NO_ENTRY).value for row in rows], digits)
    texts = []
    for row in rows:
        entry = grid[row].get(head, _NO_ENTRY)
        text = written(entry.value, specification)
        if text and head != figure_head:
            text = f"({text})"
        texts.append(text + entry.marks)
    return texts


def _body(grid: _Grid, heads: Sequence[Labels], request: TableRequest) -> list[list[str]]:
    """The rows as text. Leading labels that repeat those of the row above are left blank."""
    rows = _grouped(grid)
    digits = require_count("digits", request.digits, 0, _MOST_DIGITS)
    columns = [_column_texts(grid, rows, head, digits) for head in heads]
    body = []
    above: Labels = ()
    for row, numbers in zip(rows, zip(*columns, strict=True), strict=True):
        labels = []
        for depth, label in enumerate(row, 1):
            repeats = row[:depth] == above[:depth]
            labels.append("" if repeats else request.headings.get(label, label))
        body.append([*labels, *numbers])
        above = row
    return body


def _head_words(head: Labels, layout: _Layout, headings: Mapping[str, str]) -> list[str]:
    """A value of the grid says whose it is, as in "n = 20"."""
    *values, figure = head
    words = []
    for key, value in zip(layout.columns, values, strict=True):
        speaks_for_itself = not value or value in headings or key in ("name", "quantity", "method")
        words.append(headings.get(value, value) if speaks_for_itself else f"{headings.get(key, key)} = {value}")
    if figure.endswith(_ERROR_ENDING):
        return [*words, headings.get(_ERROR, "(s.e.)")]
    return [*words, headings.get(figure, figure)]


def _as_csv(grid: _Grid, heads: Sequence[Labels], layout: _Layout, headings: Mapping[str, str]) -> str:
    def named(labels: Iterable[str]) -> list[str]:
        return [headings.get(label, label) for label in labels]

    header = named(layout.rows) + [" ".join(filter(None, named(head))) for head in heads]
    lines = []
    for row, entries in grid.items():
        values = [entries.get(head, _NO_ENTRY).value for head in heads]
        lines.append([*named(row), *values])
    return as_csv(header, lines)


def _with_marks_in_line(body: list[list[str]], label_count: int) -> list[list[str]]:
    """Numbers are aligned right in plain text, so those without a mark leave room for one."""

    def mark_count(text: str) -> int:
        return len(text) - len(text.rstrip("".join(_MARKS)))

    columns = [list(column) for column in zip(*body, strict=True)]
    for column in columns[label_count:]:
        room = max(map(mark_count, column))
        column[:] = [text + " " * (room - mark_count(text)) for text in column]
    return [list(row) for row in zip(*columns, strict=True)]


def _as_printed(grid: _Grid, heads: Sequence[Labels], layout: _Layout, request: TableRequest) -> str:
    titles = [request.headings.get(key, key) for key in layout.rows]
    head_words = [_head_words(head, layout, request.headings) for head in heads]
    body = _body(grid, heads, request)
    notes = legend_of([text for row in body for text in row[len(titles) :]])
    if request.mc_errors:
        notes.insert(0, _ERROR_NOTE)
    if request.style == "latex":
        return booktabs(titles, head_words, body, notes, request.headings.values())
    header = titles + [" ".join(filter(None, words)) for words in head_words]
    if request.style == "markdown":
        return as_markdown([Table(header, body, labels=len(titles)), *notes])
    return as_text([Table(header, _with_marks_in_line(body, len(titles)), labels=len(titles)), *notes])


def _layout(cells: Sequence[Record], request: TableRequest) -> _Layout:
    keys = _keys(cells)
    columns = _as_list(request.columns)
    rows = [key for key in keys if key not in columns] if request.rows is None else _as_list(request.rows)
    _require_known("row or column", rows + columns, keys)
    return _Layout(rows=rows, columns=columns, unused=[key for key in keys if key not in rows + columns])


def paper_table(records: Sequence[Record], cells: Sequence[Record], request: TableRequest) -> str:
    """See `Study.table`. `records` has one flat entry for each cell, quantity and method."""
    asked = _as_list(request.figures)
    figures = [figure for figure in asked if figure != _TRUTH]
    _require_known("style", [request.style], _STYLES)
    _require_known("figure", figures or [""], _known_figures(records))
    layout = _layout(cells, request)
    if request.quantities:
        quantities = _as_list(request.quantities)
        _require_known("quantity", quantities, dict.fromkeys(record["quantity"] for record in records))
        shown = [record for record in records if record["quantity"] in quantities]
    else:
        shown = _estimated(records, cells)
    places = [_placed(record, cells, layout) for record in shown if any(figure in record for figure in figures)]
    if not places:
        raise InputError(f"No method of this study has {listed(figures)} for these quantities. Choose others.")

    # A program that reads the CSV gets just the columns that it asked for.
    shows_truth = request.style != "csv" or _TRUTH in asked
    grid = _truth_grid(places, len(layout.columns)) if shows_truth else {}
    truth_heads = [head for entries in grid.values() for head in entries]
    _add_figures(grid, places, figures, request.mc_errors, layout)
    heads = _grouped([*truth_heads, *(head for entries in grid.values() for head in entries)])
    if request.style == "csv":
        return _as_csv(grid, heads, layout, request.headings)
    return _as_printed(grid, heads, layout, request) + "\n"
