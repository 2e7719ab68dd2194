"""Runs the examples of each page in order. A `text` block must be part of what the page has printed so far."""

import re
from pathlib import Path

import pytest
from matplotlib import pyplot

import jaxalt as alt

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def squeezed(text):
    return " ".join(text.split())


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_examples_run_and_the_links_lead_somewhere(page, run, capsys):
    text, names, printed = page.read_text(encoding="utf-8"), {"__name__": "example"}, ""
    for block in re.finditer(r"^```(\w+)\n(.*?)^```", text, re.MULTILINE | re.DOTALL):
        kind, body = block.groups()
        if kind == "python":
            if named := re.match(r"# (\w+\.py)\n", body):
                Path(named[1]).write_text(body)
            exec(body, names)
            printed += capsys.readouterr().out
        elif kind == "sh":
            printed += "".join(run(line.removeprefix("jaxalt ")).output for line in body.splitlines())
        elif kind == "toml":
            Path(body.splitlines()[0].removeprefix("# ")).write_text(body)
        elif kind == "csv":
            Path(re.search(r"`(\S+\.csv)`", text[block.end() :])[1]).write_text(body)
        elif kind == "text":
            for line in body.splitlines():
                assert squeezed(line) in squeezed(printed), printed
    pyplot.close("all")
    for path, anchor in re.findall(r"\]\(([^)#]*)(?:#([^)]*))?\)", text):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            assert f"# {anchor.replace('-', ' ')}\n" in target.read_text("utf-8").lower().replace("-", " "), anchor


def test_the_reference_names_all_that_is_public():
    text = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert not [name for name in alt.__all__ if not re.search(rf"`{name}\b", text)]
