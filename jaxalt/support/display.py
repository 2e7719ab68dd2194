"""Results as a few kinds of block, and those blocks as text, Markdown, HTML, LaTeX or CSV.

Every renderer escapes what it is given, so text from a user's file stays text.
"""

import csv
import html
import io
import math
import re
import textwrap
import unicodedata
from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")
_LATEX = {char: "\\" + char for char in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "±": r"$\pm$",
    "†": r"$^\dagger$",
    "°": r"$^\circ$",
    "*": "{*}",
    "\u00b5": r"$\mu$",
    "\u00b2": "$^2$",
    "\u00b3": "$^3$",
    "\u00b7": r"$\cdot$",
    "\u00d7": r"$\times$",
    "\u2212": "$-$",
    "≤": r"$\le$",
    "≥": r"$\ge$",
    "≠": r"$\ne$",
    "≈": r"$\approx$",
    "∞": r"$\infty$",
    "→": r"$\to$",
    "℃": r"$^\circ$C",
}
_LATEX_LETTERS = {"lamda": "lambda", "omicron": "mathrm{o}"}
_LATEX_CAPITALS = ("gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "upsilon", "phi", "psi", "omega")


class Heading(NamedTuple):
    text: str


class Caution(NamedTuple):
    text: str


class Table(NamedTuple):
    """Cells are text or numbers. The first `labels` columns are aligned left, the others right."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    labels: int = 1

    def cells(self) -> list[list[str]]:
        return [[show(cell) for cell in row] for row in (self.header, *self.rows)]


Block = str | Heading | Caution | Table


def printable(text: str) -> str:
    """Without control characters, which a terminal would obey."""
    return _CONTROL.sub(" ", text)


def show(value: Any, digits: int = 5) -> str:
    if isinstance(value, str):
        return printable(value)
    if value is None or math.isnan(value):
        return "-"
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if isinstance(value, int) or 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value:,.0f}"
    if 0.99 < value < 1:
        digits = min(15, max(digits, 2 - math.floor(math.log10(1 - value))))
    return f"{value:,.{digits}g}"


def with_error(value: float, error: float) -> str:
    """A figure to the place of its standard error's second digit."""
    if not (math.isfinite(value) and math.isfinite(error)) or error <= 1e-12 * abs(value):
        return show(value, 4)
    places = 1 - math.floor(math.log10(error))
    if -3 <= places <= 6 and abs(value) < 1e7:
        return f"{round(value, places):,.{max(places, 0)}f} ± {round(error, places):,.{max(places, 0)}f}"
    return f"{value:.3g} ± {error:.1g}"


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def _text_table(table: Table) -> str:
    rows = table.cells()
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join(
            cell.ljust(widths[at]) if at < table.labels else cell.rjust(widths[at]) for at, cell in enumerate(row)
        ).rstrip()
        for row in rows
    )


def as_text(blocks: Iterable[Block]) -> str:
    def render(block: Block) -> str:
        if isinstance(block, Table):
            return _text_table(block)
        text = (
            f"Warning: {block.text}" if isinstance(block, Caution) else block if isinstance(block, str) else block.text
        )
        wrap = textwrap.TextWrapper(100, break_long_words=False, break_on_hyphens=False)
        return "\n".join(map(wrap.fill, printable(text).splitlines()))

    return "\n\n".join(map(render, blocks))


def as_markdown(blocks: Iterable[Block]) -> str:
    def escape(text: str) -> str:
        return re.sub(r"([\\`*\[\]<>|&]|(?<!\w)_|_(?!\w))", r"\\\1", printable(text)).replace("\n", " ")

    def render(block: Block) -> str:
        if isinstance(block, Table):
            rows = [[escape(cell) for cell in row] for row in block.cells()]
            rows.insert(1, ["---" if at < block.labels else "--:" for at in range(len(block.header))])
            return "\n".join(f"| {' | '.join(row)} |" for row in rows)
        if isinstance(block, Heading):
            return f"### {escape(block.text)}"
        return f"**Warning:** {escape(block.text)}" if isinstance(block, Caution) else escape(block)

    return "\n\n".join(map(render, blocks))


def as_html(blocks: Iterable[Block]) -> str:
    def escape(text: str) -> str:
        return html.escape(printable(text)).replace("\n", "<br>")

    def render(block: Block) -> str:
        if isinstance(block, Table):

            def line(row: list[str], tag: str) -> str:
                sides = ("left" if at < block.labels else "right" for at in range(len(row)))
                cells = (f'<{tag} style="text-align:{s}">{escape(c)}</{tag}>' for c, s in zip(row, sides, strict=True))
                return f"<tr>{''.join(cells)}</tr>"

            header, *rows = block.cells()
            body = "".join(line(row, "td") for row in rows)
            return f"<table><thead>{line(header, 'th')}</thead><tbody>{body}</tbody></table>"
        if isinstance(block, Heading):
            return f"<h3>{escape(block.text)}</h3>"
        if isinstance(block, Caution):
            return f'<p class="warning"><strong>Warning:</strong> {escape(block.text)}</p>'
        return f"<p>{escape(block)}</p>"

    return "\n".join(map(render, blocks))


def _latex_character(char: str) -> str:
    """Latin letters stay, since LaTeX reads them. Any other sign that it would stop at is given by its code."""
    if char in _LATEX or char < "\u0180" or char in "\u2013\u2014\u2018\u2019\u201c\u201d":
        return _LATEX.get(char, char)
    plain = unicodedata.normalize("NFKC", char)
    if plain != char:
        raised = unicodedata.decomposition(char).startswith("<super>")
        return (r"\textsuperscript{%s}" if raised else "%s") % "".join(map(_latex_character, plain))
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(char, "")):
        name = _LATEX_LETTERS.get(greek[2].lower(), greek[2].lower())
        if "\u03b1" <= char <= "\u03c9" or name in _LATEX_CAPITALS:
            return f"$\\{name if greek[1] == 'SMALL' else name.capitalize()}$"
    return f"U+{ord(char):04X}"


def latex_text(text: str) -> str:
    return "".join(map(_latex_character, printable(text)))


def as_latex(blocks: Iterable[Block]) -> str:
    escape = latex_text

    def render(block: Block) -> str:
        if isinstance(block, Table):
            header, *rows = (" & ".join(map(escape, row)) + r" \\" for row in block.cells())
            columns = "l" * block.labels + "r" * (len(block.header) - block.labels)
            return "\n".join(
                [rf"\begin{{tabular}}{{{columns}}}", r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
            )
        if isinstance(block, Heading):
            return rf"\subsection*{{{escape(block.text)}}}"
        return rf"\textbf{{Warning:}} {escape(block.text)}" if isinstance(block, Caution) else escape(block)

    return "\n\n".join(map(render, blocks))


def inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(cell, str):
        return cell
    # A spreadsheet may be set to split at any of these, and then sees a cell start after it.
    return re.sub(r"""(^|[;,|\t\r\n])(?=[ "]*[=+\-@])(?![+-][\d.]+(?:$|[;,|]))""", r"\1'", cell)


def as_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Numbers keep all their digits. NaN is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(inert, header))
    writer.writerows(["" if cell != cell else inert(cell) for cell in row] for row in rows)
    return text.getvalue()


class Displayable(ABC):
    """Prints as text, and shows as HTML in a notebook."""

    @abstractmethod
    def _blocks(self) -> list[Block]: ...

    def __repr__(self) -> str:
        return as_text(self._blocks())

    def _repr_html_(self) -> str:
        return as_html(self._blocks())


def blocks_of(result: Displayable) -> list[Block]:
    return result._blocks()
