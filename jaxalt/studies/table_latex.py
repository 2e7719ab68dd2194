"""A study's table for LaTeX's booktabs."""

import itertools
import re
from collections.abc import Collection, Iterable, Sequence

from jaxalt.support.display import latex_text

_MATH = re.compile(r"(\$[^$]+\$)")
_NUMBER = re.compile(r"(?P<number>.*?)(?P<marks>[*†]*)")
_MARKS = {"*": "*", "†": r"\dagger"}


def _row(cells: Iterable[str]) -> str:
    return " & ".join(cells) + r" \\"


def _label(text: str, formulas: Collection[str]) -> str:
    """Escaped, but for the formulas that the author wrote in headings."""
    return "".join(part if part in formulas else latex_text(part) for part in _MATH.split(text))


def _number(text: str) -> str:
    parts = _NUMBER.fullmatch(text)
    assert parts is not None
    number = parts["number"].replace(",", "{,}").replace("inf", r"\infty")
    number = re.sub(r"e([+-]\d+)", lambda power: rf" \times 10^{{{int(power[1])}}}", number)
    cell = f"${number}$" if number else ""
    if parts["marks"]:
        # A mark takes no width, so that the digits stay in line.
        marks = "".join(_MARKS[mark] for mark in parts["marks"])
        cell += rf"\rlap{{$^{{{marks}}}$}}"
    return cell


def _spanning_headings(heads: Sequence[Sequence[str]], depth: int, label_count: int) -> list[str]:
    """The headings of one depth, each over its run of columns; and a line of the rules under them."""
    cells = ["" for _ in range(label_count)]
    rules = ""
    first_column = label_count + 1
    for heading, run in itertools.groupby(head[:depth] for head in heads):
        span = len(list(run))
        cells.append(rf"\multicolumn{{{span}}}{{c}}{{{heading[-1]}}}")
        if heading[-1]:
            rules += rf"\cmidrule(lr){{{first_column}-{first_column + span - 1}}}"
        first_column += span
    return [_row(cells), rules]


def booktabs(
    row_titles: Sequence[str],
    heads: Sequence[Sequence[str]],
    body: Sequence[Sequence[str]],
    notes: Sequence[str],
    headings: Iterable[str],
) -> str:
    """Each of `heads` runs from a column's top heading down to its figure. `headings` are the author's own."""
    formulas = {formula for heading in headings for formula in _MATH.findall(heading)}
    heads = [[_label(heading, formulas) for heading in head] for head in heads]
    label_count = len(row_titles)
    alignment = "l" * label_count + "r" * len(heads)
    lines = [r"% \usepackage{booktabs}", rf"\begin{{tabular}}{{{alignment}}}", r"\toprule"]
    for depth in range(1, len(heads[0])):
        lines += _spanning_headings(heads, depth, label_count)
    titles = [_label(title, formulas) for title in row_titles]
    lines.append(_row(titles + [head[-1] for head in heads]))
    lines.append(r"\midrule")

    for index, row in enumerate(body):
        opens_a_group = label_count > 1 and row[0]
        if index > 0 and opens_a_group:
            lines.append(r"\addlinespace")
        labels = [_label(label, formulas) for label in row[:label_count]]
        numbers = [_number(number) for number in row[label_count:]]
        lines.append(_row(labels + numbers))

    lines.append(r"\bottomrule")
    width = label_count + len(heads)
    for note in notes:
        lines.append(_row([rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {latex_text(note)}}}"]))
    lines.append(r"\end{tabular}")
    return "\n".join(lines)
