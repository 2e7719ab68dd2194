"""One table across a study's cells, with chosen rows and columns."""

import itertools
import math
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from jaxalt.support.display import Table, as_csv, as_markdown, as_text, latex_text
from jaxalt.support.errors import InputError, listed, require_count, unknown

_MARKS = {
    "*": "* A few replicates dominate this figure: trust the median.",
    "†": "† This figure rests on under half of the replicates.",
}
_STYLES = ("text", "markdown", "csv", "latex")
# From the first size on, decimals are noise. From the second, a number is too long to write out.
_WHOLE_FROM = 100
_SCIENTIFIC_FROM = 1e6
# A 64-bit float holds no more.
_MOST_DIGITS = 15

Record = Mapping[str, Any]
Labels = tuple[str, ...]
"""The labels of a row; or those of a column, from its top heading down to its figure."""


class _Entry(NamedTuple):
    value: float
    marks: str


_NO_ENTRY = _Entry(value=math.nan, marks="")
_Grid = dict[Labels, dict[Labels, _Entry]]
"""Entries by row, and then by column."""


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


def _number(value: float | None, digits: int) -> str:
    if value is None or math.isnan(value):
        return ""
    if abs(value) < _WHOLE_FROM:
        return f"{value:.{digits}f}"
    if abs(value) < _SCIENTIFIC_FROM:
        return f"{value:,.0f}"
    return f"{value:.2e}"


def _latex_row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _latex_number(text: str) -> str:
    if text.startswith("-"):
        text = "\N{MINUS SIGN}" + text.removeprefix("-")
    return latex_text(text)


def _spanning_headings(heads: Sequence[Labels], depth: int, label_count: int) -> list[str]:
    """The headings of one depth, each over its run of columns; and a line of the rules under them."""
    cells = ["" for _ in range(label_count)]
    rules = ""
    first_column = label_count + 1
    for heading, run in itertools.groupby(head[:depth] for head in heads):
        span = len(list(run))
        cells.append(rf"\multicolumn{{{span}}}{{c}}{{{latex_text(heading[-1])}}}")
        rules += rf"\cmidrule(lr){{{first_column}-{first_column + span - 1}}}"
        first_column += span
    return [_latex_row(cells), rules]


def _booktabs(row_keys: Sequence[str], heads: Sequence[Labels], body: list[list[str]], notes: list[str]) -> str:
    label_count = len(row_keys)
    alignment = "l" * label_count + "r" * len(heads)
    lines = [r"% \usepackage{booktabs}", rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    for depth in range(1, len(heads[0])):
        lines += _spanning_headings(heads, depth, label_count)
    figures = [head[-1] for head in heads]
    lines.append(_latex_row(latex_text(name) for name in (*row_keys, *figures)))
    lines.append(r"\midrule")

    for index, row in enumerate(body):
        opens_a_group = label_count > 1 and row[0]
        if index > 0 and opens_a_group:
            lines.append(r"\addlinespace")
        labels = [latex_text(label) for label in row[:label_count]]
        numbers = [_latex_number(number) for number in row[label_count:]]
        lines.append(_latex_row(labels + numbers))

    lines.append(r"\bottomrule")
    width = label_count + len(heads)
    for note in notes:
        lines.append(_latex_row([rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {latex_text(note)}}}"]))
    lines.append(r"\end{tabular}")
    return "\n".join(lines)


def _as_list(names: Sequence[str]) -> list[str]:
    return [names] if isinstance(names, str) else list(names)


def _require_known(kind: str, names: Iterable[str], choices: Collection[str]) -> None:
    for name in names:
        if name not in choices:
            raise unknown(kind, name, choices)


def _known_figures(records: Sequence[Record]) -> Collection[str]:
    """The fields that have a Monte Carlo error."""
    errors = (key for record in records for key in record if key.endswith("_mc_error"))
    return dict.fromkeys(key.removesuffix("_mc_error") for key in errors)


def _estimated_quantities(records: Sequence[Record]) -> list[str]:
    """Without the parameters that were held at their true values."""
    held = {record["quantity"] for record in records if record["method"] == "mle" and record["mse"] == 0}
    return [record["quantity"] for record in records if record["quantity"] not in held]


class _Layout(NamedTuple):
    """The keys that tell rows apart, those that tell columns apart, and those that are left over."""

    rows: list[str]
    columns: list[str]
    unused: list[str]


def _grid_of(records: Sequence[Record], cells: Sequence[Record], figures: Sequence[str], layout: _Layout) -> _Grid:
    grid: _Grid = {}
    for record, figure in itertools.product(records, figures):
        if figure not in record:
            continue
        labels = {**record, **cells[record["cell"]]["labels"]}
        row = tuple(str(labels.get(key, "")) for key in layout.rows)
        headings = tuple(str(labels.get(key, "")) for key in layout.columns)
        head = (*headings, figure)
        entries = grid.setdefault(row, {})
        if head in entries:
            spare = listed(layout.unused) or "a label for each cell"
            raise InputError(f"Several figures fall in one place of the table. Add to its rows or columns: {spare}.")
        dominated = figure in record.get("dominated", "").split()
        entries[head] = _Entry(value=record[figure], marks=marks_of(dominated, record["used"], record["replicates"]))
    return grid


def _heads_of(grid: _Grid) -> list[Labels]:
    """The columns. Those under one heading stand together, in the order in which they came."""
    heads = list(dict.fromkeys(head for entries in grid.values() for head in entries))

    def headings_over(head: Labels) -> list[Labels]:
        return [head[:depth] for depth in range(1, len(head) + 1)]

    first_seen: dict[Labels, int] = {}
    for position, head in enumerate(heads):
        for heading in headings_over(head):
            first_seen.setdefault(heading, position)
    return sorted(heads, key=lambda head: [first_seen[heading] for heading in headings_over(head)])


def _body(grid: _Grid, heads: Sequence[Labels], digits: int) -> list[list[str]]:
    """The rows as text. Leading labels that repeat those of the row above are left blank."""
    body = []
    above: Labels = ()
    for row, entries in grid.items():
        texts = []
        for depth, label in enumerate(row, 1):
            repeats = row[:depth] == above[:depth]
            texts.append("" if repeats else label)
        for head in heads:
            entry = entries.get(head, _NO_ENTRY)
            texts.append(_number(entry.value, digits) + entry.marks)
        body.append(texts)
        above = row
    return body


def paper_table(
    records: Sequence[Record],
    cells: Sequence[Record],
    figures: Sequence[str],
    rows: Sequence[str] | None,
    columns: Sequence[str],
    quantities: Sequence[str] | None,
    style: str,
    digits: int,
) -> str:
    """See `Study.table`. `records` has one flat entry for each cell, quantity and method."""
    label_keys = dict.fromkeys(key for cell in cells for key in cell["labels"])
    keys = [*label_keys, "quantity", "method"]
    figures = _as_list(figures)
    columns = _as_list(columns)
    if rows is None:
        rows = [key for key in keys if key not in columns]
    rows = _as_list(rows)
    _require_known("style", [style], _STYLES)
    _require_known("figure", figures or [""], _known_figures(records))
    _require_known("row or column", rows + columns, keys)
    _require_known("quantity", quantities or (), dict.fromkeys(record["quantity"] for record in records))

    quantities = quantities or _estimated_quantities(records)
    shown = [record for record in records if record["quantity"] in quantities]
    unused = [key for key in keys if key not in rows + columns]
    grid = _grid_of(shown, cells, figures, _Layout(rows=rows, columns=columns, unused=unused))
    heads = _heads_of(grid)
    if not heads:
        raise InputError(f"No method of this study has {listed(figures)} for these quantities. Choose others.")

    header = rows + [" ".join(head) for head in heads]
    if style == "csv":
        lines = []
        for row, entries in grid.items():
            values = [entries.get(head, _NO_ENTRY).value for head in heads]
            lines.append([*row, *values])
        return as_csv(header, lines)

    body = _body(grid, heads, require_count("digits", digits, 0, _MOST_DIGITS))
    notes = legend_of([text for row in body for text in row[len(rows) :]])
    if style == "latex":
        return _booktabs(rows, heads, body, notes) + "\n"
    render = as_text if style == "text" else as_markdown
    return render([Table(header, body, labels=len(rows)), *notes]) + "\n"
