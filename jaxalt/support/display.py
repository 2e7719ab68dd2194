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
# LaTeX reads the Latin letters, which end before this character, and these dashes and quotation marks.
_END_OF_LATIN = "\u0180"
_LATEX_PUNCTUATION = "\u2013\u2014\u2018\u2019\u201c\u201d"

_TEXT_WIDTH = 100
# From here on, a number is easier to read with an exponent.
_LARGEST_IN_FULL = 1e9
# A probability above this gets more digits, so that it does not round to 1, up to all that a float has.
_NEAR_ONE = 0.99
_FLOAT_DIGITS = 15
# A standard error below this share of its figure is only rounding error.
_NEGLIGIBLE_ERROR = 1e-12
# Beyond these, a figure with its error has too many zeros, and takes an exponent.
_FEWEST_PLACES = -3
_MOST_PLACES = 6
_LARGEST_WITH_ERROR = 1e7

_FORMULA_START = re.compile(
    r"(^|[;,|\t\r\n])"  # A spreadsheet may be set to split at any of these, and then sees a cell start after it.
    r"""(?=[ "]*[=+\-@])"""
    r"(?![+-][\d.]+(?:$|[;,|]))"  # A number with a sign is no formula.
)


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
    """A cell as text. A number gets `digits` significant digits, or all those before its point."""
    if isinstance(value, str):
        return printable(value)
    if value is None or math.isnan(value):
        return "-"
    if math.isinf(value):
        return "inf" if value > 0 else "-inf"
    if isinstance(value, int) or 10 ** (digits - 1) <= abs(value) < _LARGEST_IN_FULL:
        return f"{value:,.0f}"
    if _NEAR_ONE < value < 1:
        digits_for_gap = 2 - math.floor(math.log10(1 - value))
        digits = min(_FLOAT_DIGITS, max(digits, digits_for_gap))
    return f"{value:,.{digits}g}"


def with_error(value: float, error: float) -> str:
    """A figure to the place of its standard error's second digit."""
    both_finite = math.isfinite(value) and math.isfinite(error)
    if not both_finite or error <= _NEGLIGIBLE_ERROR * abs(value):
        return show(value, digits=4)
    places = 1 - math.floor(math.log10(error))
    if _FEWEST_PLACES <= places <= _MOST_PLACES and abs(value) < _LARGEST_WITH_ERROR:
        decimals = max(places, 0)
        return f"{round(value, places):,.{decimals}f} ± {round(error, places):,.{decimals}f}"
    return f"{value:.3g} ± {error:.1g}"


def percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def counted(number: int, noun: str) -> str:
    ending = "" if number == 1 else "s"
    return f"{number:,} {noun}{ending}"


def _text_row(row: list[str], widths: list[int], labels: int) -> str:
    padded = []
    for column, cell in enumerate(row):
        pad = cell.ljust if column < labels else cell.rjust
        padded.append(pad(widths[column]))
    return "  ".join(padded).rstrip()


def _text_table(table: Table) -> str:
    rows = table.cells()
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(_text_row(row, widths, table.labels) for row in rows)


def _wrapped(text: str) -> str:
    wrapper = textwrap.TextWrapper(_TEXT_WIDTH, break_long_words=False, break_on_hyphens=False)
    return "\n".join(map(wrapper.fill, printable(text).splitlines()))


def _text_block(block: Block) -> str:
    if isinstance(block, Table):
        return _text_table(block)
    if isinstance(block, Caution):
        return _wrapped(f"Warning: {block.text}")
    if isinstance(block, str):
        return _wrapped(block)
    return _wrapped(block.text)


def as_text(blocks: Iterable[Block]) -> str:
    return "\n\n".join(map(_text_block, blocks))


def _markdown_text(text: str) -> str:
    # An underscore inside a word starts no emphasis.
    escaped = re.sub(r"([\\`*\[\]<>|&]|(?<!\w)_|_(?!\w))", r"\\\1", printable(text))
    return escaped.replace("\n", " ")


def _markdown_table(table: Table) -> str:
    rows = [[_markdown_text(cell) for cell in row] for row in table.cells()]
    alignments = ["---" if column < table.labels else "--:" for column in range(len(table.header))]
    rows.insert(1, alignments)
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _markdown_block(block: Block) -> str:
    if isinstance(block, Table):
        return _markdown_table(block)
    if isinstance(block, Heading):
        return f"### {_markdown_text(block.text)}"
    if isinstance(block, Caution):
        return f"**Warning:** {_markdown_text(block.text)}"
    return _markdown_text(block)


def as_markdown(blocks: Iterable[Block]) -> str:
    return "\n\n".join(map(_markdown_block, blocks))


def _html_text(text: str) -> str:
    return html.escape(printable(text)).replace("\n", "<br>")


def _html_row(row: list[str], tag: str, labels: int) -> str:
    cells = []
    for column, cell in enumerate(row):
        side = "left" if column < labels else "right"
        cells.append(f'<{tag} style="text-align:{side}">{_html_text(cell)}</{tag}>')
    return f"<tr>{''.join(cells)}</tr>"


def _html_table(table: Table) -> str:
    header, *rows = table.cells()
    head = _html_row(header, "th", table.labels)
    body = "".join(_html_row(row, "td", table.labels) for row in rows)
    return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"


def _html_block(block: Block) -> str:
    if isinstance(block, Table):
        return _html_table(block)
    if isinstance(block, Heading):
        return f"<h3>{_html_text(block.text)}</h3>"
    if isinstance(block, Caution):
        return f'<p class="warning"><strong>Warning:</strong> {_html_text(block.text)}</p>'
    return f"<p>{_html_text(block)}</p>"


def as_html(blocks: Iterable[Block]) -> str:
    return "\n".join(map(_html_block, blocks))


def _latex_greek(char: str) -> str | None:
    """The command for a Greek letter, if LaTeX has one."""
    greek = re.fullmatch(r"GREEK (?P<case>SMALL|CAPITAL) LETTER (?P<name>\w+)", unicodedata.name(char, ""))
    if greek is None:
        return None
    name = greek["name"].lower()
    name = _LATEX_LETTERS.get(name, name)
    is_alpha_to_omega = "\u03b1" <= char <= "\u03c9"
    if not is_alpha_to_omega and name not in _LATEX_CAPITALS:
        return None
    if greek["case"] == "CAPITAL":
        name = name.capitalize()
    return f"$\\{name}$"


def _latex_character(char: str) -> str:
    """Latin letters stay, since LaTeX reads them. Any other sign that it would stop at is given by its code."""
    if char in _LATEX:
        return _LATEX[char]
    if char < _END_OF_LATIN or char in _LATEX_PUNCTUATION:
        return char
    plain = unicodedata.normalize("NFKC", char)
    if plain == char:
        return _latex_greek(char) or f"U+{ord(char):04X}"
    text = "".join(map(_latex_character, plain))
    if unicodedata.decomposition(char).startswith("<super>"):
        return rf"\textsuperscript{{{text}}}"
    return text


def latex_text(text: str) -> str:
    return "".join(map(_latex_character, printable(text)))


def _latex_table(table: Table) -> str:
    header, *rows = (" & ".join(map(latex_text, row)) + r" \\" for row in table.cells())
    alignments = "l" * table.labels + "r" * (len(table.header) - table.labels)
    lines = [rf"\begin{{tabular}}{{{alignments}}}", r"\hline", header, r"\hline", *rows, r"\hline", r"\end{tabular}"]
    return "\n".join(lines)


def _latex_block(block: Block) -> str:
    if isinstance(block, Table):
        return _latex_table(block)
    if isinstance(block, Heading):
        return rf"\subsection*{{{latex_text(block.text)}}}"
    if isinstance(block, Caution):
        return rf"\textbf{{Warning:}} {latex_text(block.text)}"
    return latex_text(block)


def as_latex(blocks: Iterable[Block]) -> str:
    return "\n\n".join(map(_latex_block, blocks))


def inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe."""
    if not isinstance(cell, str):
        return cell
    return _FORMULA_START.sub(r"\1'", cell)


def _csv_cell(cell: object) -> object:
    is_nan = cell != cell
    return "" if is_nan else inert(cell)


def as_csv(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """Numbers keep all their digits. NaN is an empty cell."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(map(inert, header))
    writer.writerows(map(_csv_cell, row) for row in rows)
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
