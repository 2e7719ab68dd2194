"""The files that an analysis writes."""

import os
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from jaxalt.fitting.summary.results import Summary, body_of, joined_summaries, with_warnings
from jaxalt.quantities.contract import Quantity
from jaxalt.support.display import inert
from jaxalt.support.errors import InputError
from jaxalt.support.files import replacing
from jaxalt.support.progress import Progress

if TYPE_CHECKING:
    import pandas as pd

    from jaxalt.report.curves import Result

_IMAGE_SUFFIXES = (".png", ".svg", ".pdf")


def require_writable(outputs: Iterable[str | None], inputs: Iterable[str | None]) -> None:
    """Before any work: each output has a folder to go in, and would destroy no input."""
    sources = [Path(name) for name in inputs if name and os.path.exists(name)]
    targets = [Path(name) for name in outputs if name]
    for path in targets:
        if path.is_dir() or not path.absolute().parent.is_dir():
            raise InputError(f"{path}: cannot be written. Give the name of a file in a folder that exists.")
        if path.exists() and any(path.samefile(source) for source in sources):
            raise InputError(f"{path}: is an input of this command, and would be overwritten. Choose another name.")
    if len({path.resolve() for path in targets}) < len(targets):
        raise InputError("Two outputs have the same name. Give each its own.")


def require_image_name(path: str | None) -> None:
    if path and Path(path).suffix.lower() not in _IMAGE_SUFFIXES:
        raise InputError(f"{path}: a plot's name must end in .png, .svg or .pdf.")


def write_frames(frames: "Iterable[pd.DataFrame]", path: str) -> None:
    """DataFrames of the same columns as one CSV file, in which a spreadsheet finds no formula."""
    with replacing(path) as stream:
        for index, frame in enumerate(frames):
            for name in frame.select_dtypes(exclude=["number", "category"]):
                frame[name] = frame[name].astype("category").cat.rename_categories(inert)
            text = frame.rename(columns=inert).to_csv(index=False, header=index == 0, lineterminator="\n")
            stream.write(text.encode())


def finished(
    result: "Result",
    summary: Summary,
    quantities: Sequence[Quantity],
    level: float,
    checks: Callable[[], Summary] | None,
    report: str | None,
    progress: Progress,
) -> Summary:
    """The summary with the `checks`, once any `report` is written. The plots are drawn while the checks run."""
    if checks or report:
        progress.first_answer(body_of(summary))
    if report:
        progress.say("Drawing the plots and checking the model..." if checks else "Drawing the plots...")
        from jaxalt.report.pages import draw_plots, write_page

        plots = draw_plots(result, quantities, level)
    if checks:
        summary = joined_summaries(summary, "checks", checks())
    if report:
        write_page(
            result, with_warnings(summary, progress.cautions), quantities, level, plots, progress.command, report
        )
    return summary
