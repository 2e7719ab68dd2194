"""One table across a study's cells, with chosen rows and columns."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxalt.support.display import Table, as_csv, as_markdown, as_text, latex_text
from jaxalt.support.errors import InputError, listed, require_count, unknown

_MARKS = {
    "*": "* A few replicates dominate this figure: trust the median.",
    "†": "† This figure rests on under half of the replicates.",
}
_STYLES = ("text", "markdown", "csv", "latex")


def marks_of(dominated: bool, used: int, replicates: int) -> str:
    return "*" * dominated + "†" * (0 < used < replicates / 2)


def legend_of(entries: Sequence[str]) -> list[str]:
    return [words for mark, words in _MARKS.items() if any(mark in entry[-2:] for entry in entries)]


def _number(value: float | None, digits: int) -> str:
    if value is None or math.isnan(value):
        return ""
    return f"{value:.{digits}f}" if abs(value) < 100 else f"{value:,.0f}" if abs(value) < 1e6 else f"{value:.2e}"


def _booktabs(
    row_keys: Sequence[str], heads: Sequence[tuple[str, ...]], body: list[list[str]], notes: list[str]
) -> str:
    labels, lines = len(row_keys), []
    for depth in range(1, len(heads[0])):
        cells, rules, at = [""] * labels, "", labels + 1
        for head, run in itertools.groupby(head[:depth] for head in heads):
            span = len(list(run))
            cells.append(rf"\multicolumn{{{span}}}{{c}}{{{latex_text(head[-1])}}}")
            rules, at = rules + rf"\cmidrule(lr){{{at}-{at + span - 1}}}", at + span
        lines += [" & ".join(cells) + r" \\", rules]
    lines += [" & ".join(map(latex_text, [*row_keys, *(head[-1] for head in heads)])) + r" \\", r"\midrule"]
    for index, row in enumerate(body):
        if index and labels > 1 and row[0]:
            lines.append(r"\addlinespace")
        numbers = (latex_text(f"\u2212{cell[1:]}" if cell.startswith("-") else cell) for cell in row[labels:])
        lines.append(" & ".join([*map(latex_text, row[:labels]), *numbers]) + r" \\")
    width = labels + len(heads)
    footer = [rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {latex_text(note)}}} \\" for note in notes]
    opening = [r"% \usepackage{booktabs}", rf"\begin{{tabular}}{{{'l' * labels}{'r' * len(heads)}}}", r"\toprule"]
    return "\n".join([*opening, *lines, r"\bottomrule", *footer, r"\end{tabular}"])


def paper_table(
    records: Sequence[Mapping[str, Any]],
    cells: Sequence[Mapping[str, Any]],
    figures: Sequence[str],
    rows: Sequence[str] | None,
    columns: Sequence[str],
    quantities: Sequence[str] | None,
    style: str,
    digits: int,
) -> str:
    keys = [*dict.fromkeys(key for cell in cells for key in cell["labels"]), "quantity", "method"]
    figures, columns = ([own] if isinstance(own, str) else list(own) for own in (figures, columns))
    rows = [key for key in keys if key not in columns] if rows is None else [rows] if isinstance(rows, str) else rows
    known = dict.fromkeys(
        key.removesuffix("_mc_error") for each in records for key in each if key.endswith("_mc_error")
    )
    for kind, given, choices in (
        ("style", [style], _STYLES),
        ("figure", figures or [""], known),
        ("row or column", [*rows, *columns], keys),
        ("quantity", quantities or (), dict.fromkeys(each["quantity"] for each in records)),
    ):
        for name in (each for each in given if each not in choices):
            raise unknown(kind, name, choices)
    # By default, without the parameters that were held at their true values.
    held = {each["quantity"] for each in records if each["method"] == "mle" and each["mse"] == 0}
    quantities = quantities or [each["quantity"] for each in records if each["quantity"] not in held]
    found: dict[tuple[str, ...], dict[tuple[str, ...], tuple[float, str]]] = {}
    for record, figure in itertools.product(records, figures):
        if figure in record and record["quantity"] in quantities:
            labels = {**record, **cells[record["cell"]]["labels"]}
            row, head = (tuple(str(labels.get(key, "")) for key in own) for own in (rows, columns))
            if (*head, figure) in found.setdefault(row, {}):
                spare = listed(key for key in keys if key not in (*rows, *columns)) or "a label for each cell"
                raise InputError(
                    f"Several figures fall in one place of the table. Add to its rows or columns: {spare}."
                )
            marks = marks_of(figure in record.get("dominated", "").split(), record["used"], record["replicates"])
            found[row][*head, figure] = record[figure], marks
    heads = list(dict.fromkeys(head for own in found.values() for head in own))
    if not heads:
        raise InputError(f"No method of this study has {listed(figures)} for these quantities. Choose others.")
    # Columns under one heading stand together, in the order in which they came.
    firsts = {head[:depth]: at for at, head in reversed(list(enumerate(heads))) for depth in range(1, len(head) + 1)}
    heads.sort(key=lambda head: [firsts[head[:depth]] for depth in range(1, len(head) + 1)])
    header, nothing = [*rows, *map(" ".join, heads)], (math.nan, "")
    if style == "csv":
        return as_csv(header, ([*row, *(own.get(head, nothing)[0] for head in heads)] for row, own in found.items()))
    body = []
    for above, (row, own) in zip([(), *found], found.items(), strict=False):
        shown = [label if row[: at + 1] != above[: at + 1] else "" for at, label in enumerate(row)]
        entries = (own.get(head, nothing) for head in heads)
        body.append(
            [*shown, *(_number(value, require_count("digits", digits, 0, 15)) + mark for value, mark in entries)]
        )
    notes = legend_of([cell for row in body for cell in row[len(rows) :]])
    if style == "latex":
        return _booktabs(rows, heads, body, notes) + "\n"
    return (as_text if style == "text" else as_markdown)([Table(header, body, len(rows)), *notes]) + "\n"
