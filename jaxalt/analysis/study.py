"""A Monte Carlo study of a plan file, with its table and files."""

from functools import partial
from typing import Any

import jaxalt
from jaxalt.analysis.writing import require_image_name, require_writable, write_frames
from jaxalt.options.requests import StudyRequest
from jaxalt.studies.results import Study
from jaxalt.studies.running import study


def run_study(request: StudyRequest, show_progress: bool) -> Study:
    require_writable([request.save_replicates, request.plot], [request.file.source])
    require_image_name(request.plot)
    return study(
        request.file.source,
        replicates=request.file.replicates,
        seed=request.file.seed,
        out=request.out,
        executor=request.scheduler,
        chunk_size=request.chunk_size,
        keep=bool(request.save_replicates),
        progress=show_progress,
    )


def study_text(result: Study, request: StudyRequest) -> str:
    if not request.wants_one_table:
        return result.format(request.format)
    listings = {"figures": request.figures, "rows": request.rows, "columns": request.columns}
    layout: dict[str, Any] = {}
    for key, listing in listings.items():
        if listing:
            layout[key] = [name.strip() for name in listing.split(",")]
    if request.digits is not None:
        layout["digits"] = request.digits
    return result.table(
        **layout,
        quantities=request.quantity or None,
        style=request.format,
        headings=request.heading,
        mc_errors=request.mc_errors,
    )


def _write_replicates(result: Study, path: str) -> None:
    import pandas as pd

    cells = range(len(result.cells))
    table = pd.concat(map(result.replicates, cells), keys=cells, names=["cell"])
    write_frames([table.reset_index(level=0)], path)


def _write_plot(result: Study, request: StudyRequest, path: str) -> None:
    from jaxalt.report.pages import write_figure

    quantity = request.quantity[0] if request.quantity else None
    if not request.against:
        write_figure([partial(jaxalt.plot_coverage, result, quantity)], path)
        return
    has_intervals = result.cells[0]["results"][0]["intervals"]
    figures = ["mse", "coverage"] if has_intervals else ["mse"]
    write_figure(
        [partial(jaxalt.plot_study, result, name, quantity, against=request.against) for name in figures], path
    )


def write_study_files(result: Study, request: StudyRequest) -> None:
    if request.save_replicates:
        _write_replicates(result, request.save_replicates)
    if request.plot:
        _write_plot(result, request, request.plot)
