"""What commands print, and the checks on where they write."""

import os
import shlex
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from jaxalt.cli.idle import idle_flags
from jaxalt.support.display import Caution, as_text, blocks_of, inert
from jaxalt.support.errors import InputError
from jaxalt.support.files import replacing, to_json

if TYPE_CHECKING:
    import pandas as pd

    from jaxalt import Demonstration, Fit, Optimum, Posterior, Summary
    from jaxalt.quantities.life import Quantity

_PATIENCE = 20.0


def require_writable(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Before any work: each output has a folder to go in, and would destroy no input."""
    sources = [Path(each) for each in inputs if each and os.path.exists(each)]
    targets = [Path(each) for each in outputs if each]
    for path in targets:
        if path.is_dir() or not path.absolute().parent.is_dir():
            raise InputError(f"{path}: cannot be written. Give the name of a file in a folder that exists.")
        if path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(f"{path}: is an input of this command, and would be overwritten. Choose another name.")
    if len({path.resolve() for path in targets}) < len(targets):
        raise InputError("Two outputs have the same name. Give each its own.")


def tell(text: str) -> None:
    click.echo(as_text([text]), err=True)


@contextmanager
def heartbeat(wanted: Callable[[], bool]) -> Iterator[None]:
    """Say now and then that a long command is alive, in plain lines that suit a log file too."""
    ended, start = threading.Event(), time.monotonic()

    def beat() -> None:
        while not ended.wait(max(_PATIENCE, (time.monotonic() - start) / 2)) and wanted():
            tell(f"Still working after {time.monotonic() - start:.0f} seconds. A model's first use compiles it.")

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


def show_summary(
    summary: "Summary | Optimum | Demonstration", as_json: bool, notes: Iterable[str] = (), shown: int = 0
) -> None:
    """Without the first blocks, if they were `shown` already."""
    blocks = [block for block in blocks_of(summary) if not isinstance(block, Caution)][shown:]
    read = "\n".join(notes)
    click.echo(to_json(summary.to_dict()) if as_json else as_text([*blocks, *([read] if read else [])]))
    for block in blocks_of(summary):
        if isinstance(block, Caution):
            click.echo(as_text([block]), err=True)


def require_image_name(path: str | None) -> None:
    if path and Path(path).suffix.lower() not in (".png", ".svg", ".pdf"):
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf.")


def write_frames(frames: "Iterable[pd.DataFrame]", path: str) -> None:
    """DataFrames of the same columns as one CSV file, in which a spreadsheet finds no formula."""
    with replacing(path) as stream:
        for index, frame in enumerate(frames):
            for name in frame.select_dtypes(exclude=["number", "category"]):
                frame[name] = frame[name].astype("category").cat.rename_categories(inert)
            stream.write(
                frame.rename(columns=inert).to_csv(index=False, header=not index, lineterminator="\n").encode()
            )


def finish(
    result: "Fit | Posterior",
    summary: "Summary",
    quantities: "list[Quantity]",
    flags: dict[str, Any],
    checks: "Callable[[], Summary] | None" = None,
) -> None:
    """As text, the answer is printed before the checks and the page are ready."""
    from jaxalt.fitting.summary.results import body_of, joined_summaries, with_warnings

    summary = with_warnings(summary, idle_flags(flags))
    shown = body_of(summary) if (checks or flags["report"]) and not flags["as_json"] else []
    if shown:
        click.echo(as_text(shown) + "\n")
    if flags["report"]:
        tell("Drawing the plots and checking the model..." if checks else "Drawing the plots...")
        from jaxalt.report.pages import draw_plots, write_page

        plots = draw_plots(result, quantities, flags["level"])
    summary = joined_summaries(summary, "checks", checks()) if checks else summary
    if flags["report"]:
        command = shlex.join(["jaxalt", *sys.argv[1:]])
        write_page(result, summary, quantities, flags["level"], plots, command, flags["report"])
    show_summary(summary, flags["as_json"], result.data.notes, len(shown))
    if flags["report"]:
        tell(f"Wrote {flags['report']}.")
