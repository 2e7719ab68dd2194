"""A Sphinx extension that lets plain Markdown, as a repository shows it, be a site that needs no network."""

import re
import shutil
from collections.abc import Iterable, Iterator
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer
from sphinx.application import Sphinx
from sphinx.writers.html5 import HTML5Translator

from manual.pages import CONTENTS, ROOT, links_in
from manual.python_reference import TOPICS

MATHML = "mathml"
_PYTHON_INDEX = "docs/reference/python"
# The converter leaves no space round these.
_FUNCTION_NAME = re.compile(r"<mi>(log|exp|sinh|cosh)</mi>")
_PART = re.compile(r"^## (.*)\n", re.MULTILINE)


def _toctree(entries: Iterable[str], caption: str = "") -> str:
    options = [":hidden:", f":caption: {caption}"] if caption else [":hidden:"]
    return "\n".join(["```{toctree}", *options, "", *entries, "```"])


def _menu() -> Iterator[str]:
    """A part for each heading of the contents page, with the pages that start its rows."""
    yield _toctree(["docs/README"])
    _, *parts = _PART.split(CONTENTS.read_text("utf-8"))
    for caption, text in zip(parts[::2], parts[1::2], strict=True):
        first_links = [next(links_in(row)) for row in text.splitlines() if row.startswith("| [")]
        paths = [(CONTENTS.parent / link.path).resolve().relative_to(ROOT) for link in first_links]
        entries = [f"{link.title} <{path.as_posix()}>" for link, path in zip(first_links, paths, strict=True)]
        yield _toctree(entries, caption)


def _add_menu(app: Sphinx, page: str, source: list[str]) -> None:
    if page == app.config.root_doc:
        source[0] = "\n\n".join([source[0], *_menu()])
    elif page == _PYTHON_INDEX:
        source[0] += "\n" + _toctree(topic.file for topic in TOPICS)


def _write_index(app: Sphinx, error: Exception | None) -> None:
    if error is None:
        site = Path(app.outdir)
        shutil.copyfile(site / f"{app.config.root_doc}.html", site / "index.html")


def _mathml(node: nodes.Element, display: str) -> str:
    return _FUNCTION_NAME.sub(r'<mo lspace="0.17em" rspace="0.17em">\1</mo>', convert(node.astext(), display=display))


def _inline_formula(translator: HTML5Translator, node: nodes.math) -> None:
    translator.body.append(_mathml(node, "inline"))
    raise nodes.SkipNode


def _displayed_formula(translator: HTML5Translator, node: nodes.math_block) -> None:
    translator.body.append(f'<div class="math">{_mathml(node, "block")}</div>')
    raise nodes.SkipNode


def setup(app: Sphinx) -> None:
    # Browsers draw MathML themselves, where MathJax would be fetched.
    app.add_html_math_renderer(MATHML, (_inline_formula, None), (_displayed_formula, None))
    # Pygments has no lexer for the tables.
    app.add_lexer("csv", TextLexer)
    app.connect("source-read", _add_menu)
    app.connect("build-finished", _write_index)
