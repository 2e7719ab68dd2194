"""One self-contained HTML page: the answer, the warnings, the plots, the tables, and how it was made."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

from jaxalt import __version__
from jaxalt.bayes.posteriors import sampled_in
from jaxalt.checks.ratios import check
from jaxalt.dataset.rows import conditions_of
from jaxalt.engine.execution.runtime import meanwhile
from jaxalt.fitting.fits import Fit, estimation_of
from jaxalt.fitting.solve.estimation import linearise_at
from jaxalt.fitting.summary.entries import is_entry_of
from jaxalt.fitting.summary.results import Summary, body_of, joined_summaries
from jaxalt.quantities.life import (
    MeanLife,
    Quantity,
    as_quantities,
    target_of,
)
from jaxalt.report import data_plots, estimate_plots, mode_plots, reading_plots
from jaxalt.report.canvas import inches_below
from jaxalt.report.curves import Result, centre, model_of, stress_groups
from jaxalt.report.sentences import sentence
from jaxalt.stress.profiles import Stress
from jaxalt.stress.relations import Categorical
from jaxalt.support.display import Block, Caution, as_html, printable
from jaxalt.support.files import PathLike, replacing, write_text

Drawing = Callable[..., Any]
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; max-width: 1000px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.5em; margin-bottom: .6em; } h2 { font-size: 1.2em; border-bottom: 1px solid #ccc; margin-top: 1.6em; }
h2, h3 { break-after: avoid; } h3 { font-size: 1em; } p, td, code { overflow-wrap: break-word; }
.answer { font-size: 1.2em; border-left: 4px solid #0072b2; padding: .1em 1em; background: #f3f8fb; }
.warning { border-left: 4px solid #d55e00; padding: .5em 1em; background: #fdf4ee; break-inside: avoid; }
.plots { display: grid; grid-template-columns: 1fr 1fr; gap: .8em; } .plots img { width: 100%; break-inside: avoid; }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums; break-inside: avoid; }
th, td { padding: .2em .7em; border-bottom: 1px solid #e2e2e2; } th { border-bottom-color: #777; }
@media screen and (max-width: 700px) {
  .plots { grid-template-columns: 1fr; } table { display: block; overflow: auto; }
}
@media print { body { font-size: 10pt; margin: 0; max-width: none; } th, td { padding: .15em .4em; } }
@page { margin: 16mm; }
"""


def save_figure(drawings: Sequence[Drawing], stream: IO[bytes], style: str) -> str:
    """Draw side by side, off screen. Returns the first title."""
    from matplotlib.figure import Figure

    columns = min(len(drawings), 2)
    rows = -(-len(drawings) // columns)
    figure = Figure((5.8 * columns, 4.1 * rows), layout="constrained")
    titles = [
        draw(ax=figure.add_subplot(rows, columns, index)).get_title(loc="left")
        for index, draw in enumerate(drawings, 1)
    ]
    with warnings.catch_warnings():
        # SVG text is drawn by the browser, which has the glyphs that matplotlib's own font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        from matplotlib import rc_context

        figure.set_figheight(figure.get_figheight() + rows * max(map(inches_below, figure.axes)))
        with rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxalt"}):
            figure.savefig(stream, format=style, dpi=130, metadata={"Date": None} if style == "svg" else None)
    return str(titles[0])


def write_figure(drawings: Sequence[Drawing], path: PathLike) -> None:
    with replacing(path) as stream:
        save_figure(drawings, stream, Path(path).suffix.lower().lstrip("."))


def _image(draw: Drawing) -> str:
    stream = io.BytesIO()
    title = save_figure([draw], stream, "svg")
    content = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{html.escape(title)}" src="data:image/svg+xml;base64,{content}">'


def _is_inside(result: Result, quantity: Quantity) -> bool:
    """Whether it has a curve to draw, and is not stuck at an end of its range."""
    linear = linearise_at(model_of(result), [target_of(model_of(result), quantity)], centre(result)[None])
    return bool(abs(linear.value[0, 0]) < 1e29)


def _mode_drawings(result: Result, at: Stress | None) -> Iterable[Drawing]:
    model = model_of(result)
    if len(model.traits.modes) < 2:
        return
    columns = dict.fromkeys(each.column for each in model.stresses if not isinstance(each, Categorical))
    yield from (partial(mode_plots.plot_mode_lives, result, at, column=column) for column in columns)
    if stress_groups(result):
        yield partial(mode_plots.plot_incidence, result)
        yield from (partial(mode_plots.plot_mode_probability, result, mode, at) for mode in model.traits.modes)


def _drawings(result: Result, quantities: Sequence[Quantity], level: float) -> Iterable[Drawing]:
    at = next((each.at for each in quantities if hasattr(each, "at")), None)
    columns, moving = (
        model_of(result).columns,
        [name for name in model_of(result).parameters.names if name not in _fixed(result)],
    )
    if readings := model_of(result).traits.readings:
        yield partial(reading_plots.plot_readings, result)
    if result.has_estimate:
        if not readings:
            yield partial(data_plots.plot_probability, result, at if columns else None, level=level)
            yield from (partial(data_plots.plot_life_stress, result, at, column=column) for column in columns)
        elif at is not None or not columns:
            yield partial(reading_plots.plot_path, result, at, level=level)
        yield from _mode_drawings(result, at)
        if at is not None or not columns:
            yield from (
                partial(plot, result, at if columns else None, level=level)
                for plot in (estimate_plots.plot_reliability, estimate_plots.plot_hazard)
            )
    elif isinstance(result, Fit) and not model_of(result).traits.estimator and (at is not None or not columns):
        yield from estimate_plots.bounds_drawings(result, at, level)
    yield from (partial(data_plots.plot_stress, result, column=column) for column in columns if not readings)
    if not result.has_estimate:
        return
    yield partial(data_plots.plot_residuals, result)
    lives: Sequence[Quantity | str] = [
        each for each in quantities if not isinstance(each, MeanLife) and _is_inside(result, each)
    ][:1]
    if isinstance(result, Fit):
        profiled = [] if model_of(result).traits.estimator else [*lives, *moving[1:2]]
        yield from (partial(estimate_plots.plot_profile, result, each, level=level) for each in profiled)
    else:
        for each in (*lives, *moving[:8]):
            yield from (
                partial(estimate_plots.plot_density, result, each, level=level),
                partial(estimate_plots.plot_trace, result, each),
            )


def _fixed(result: Result) -> Mapping[str, float]:
    return estimation_of(result).fixed if isinstance(result, Fit) else sampled_in(result).fixed


def draw_plots(result: Result, quantities: Sequence[Quantity], level: float) -> str:
    return "".join(map(_image, _drawings(result, quantities, level)))


def write_page(
    result: Result,
    summary: Summary,
    quantities: Sequence[Quantity],
    level: float,
    plots: str,
    command: str,
    path: PathLike,
) -> None:
    import jax

    document, title = summary.to_dict(), html.escape(printable(Path(conditions_of(result.data).source).name))
    entries = [*document["predictions"], *document.get("bounds", ())]
    answers = [
        sentence(result, quantity, entry, level)
        for quantity in quantities
        for entry in [each for each in entries if is_entry_of(quantity, each)][:1]
    ]
    if not result.has_estimate:
        answers = [*answers, result.message]
    elif not answers:
        answers = [f"{result.message} Give a use stress to get life at use."]
    cautions: list[Block] = [*map(Caution, summary.warnings), *document.get("extrapolation", ())]
    sections = [
        f"<h1>Accelerated life test: {title}</h1>",
        f'<div class="answer">{as_html(answers)}</div>',
        as_html(cautions),
        f'<h2>Plots</h2><div class="plots">{plots}</div>',
        f"<h2>Results</h2>{as_html(body_of(summary))}",
        f"<h2>How this page was made</h2>{as_html(result.data.notes)}",
        f"<p><code>{html.escape(printable(command))}</code></p>" if command else "",
        f"<p>jaxalt {__version__}, JAX {jax.__version__}.</p>",
    ]
    head = f'<meta charset="utf-8"><meta name="viewport" content="width=device-width"><title>{title}</title>'
    write_text(
        path,
        f'<!doctype html>\n<html lang="en"><head>{head}<style>{_STYLE}</style></head><body>\n'
        + "\n".join(sections)
        + "\n</body></html>\n",
    )


def write_report(
    result: Result,
    path: PathLike,
    quantities: Sequence[Quantity] = (),
    method: str = "profile",
    *,
    level: float = 0.95,
    side: str = "both",
    seed: int = 0,
) -> None:
    """Write the page of `--report` for a fit or a posterior. A fit's page includes its `check`."""
    quantities = as_quantities(quantities)
    with meanwhile(
        lambda: check(result, seed=seed) if isinstance(result, Fit) and result.has_estimate else None
    ) as checks:
        if isinstance(result, Fit):
            summary = result.summary(quantities, method, level=level, side=side, seed=seed)
        else:
            summary = result.summary(quantities, level=level, side=side)
        plots = draw_plots(result, quantities, level)
        summary = summary if (tests := checks()) is None else joined_summaries(summary, "checks", tests)
    write_page(result, summary, quantities, level, plots, "", path)
