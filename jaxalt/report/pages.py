"""One self-contained HTML page: the answer, the warnings, the plots, the tables, and how it was made."""

import base64
import html
import io
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import IO

from jaxalt import __version__
from jaxalt.checks.ratios import check
from jaxalt.dataset.rows import conditions_of
from jaxalt.engine.execution.runtime import meanwhile
from jaxalt.fitting.fits import Fit
from jaxalt.fitting.summary.results import Summary, body_of, joined_summaries
from jaxalt.quantities.contract import Quantity
from jaxalt.quantities.places import as_quantities
from jaxalt.report.canvas import inches_below
from jaxalt.report.curves import Result
from jaxalt.report.drawings import Drawing, drawings_of
from jaxalt.report.sentences import answers_of
from jaxalt.support.display import Block, Caution, as_html, printable
from jaxalt.support.files import PathLike, replacing, write_text

_PLOTS_ACROSS = 2
_PLOT_WIDTH_INCHES = 5.8
_PLOT_HEIGHT_INCHES = 4.1
_DOTS_PER_INCH = 130

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1b1b1b; max-width: 1000px; margin: 2em auto; padding: 0 1em; }
h1 { font-size: 1.5em; margin-bottom: .6em; } h2 { font-size: 1.2em; border-bottom: 1px solid #ccc; margin-top: 1.6em; }
h2, h3 { break-after: avoid; } h3 { font-size: 1em; } p, td, code { overflow-wrap: break-word; }
.answer { font-size: 1.2em; border-left: 4px solid #0072b2; padding: .1em 1em; background: #f3f8fb; }
.warning { border-left: 4px solid #d55e00; padding: .5em 1em; background: #fdf4ee; break-inside: avoid; }
.plots { display: grid; grid-template-columns: 1fr 1fr; gap: .8em; } .plots img { width: 100%; break-inside: avoid; }
table { border-collapse: collapse; margin: 1em 0; font-variant-numeric: tabular-nums; break-inside: avoid; }
th, td { padding: .2em .7em; border-bottom: 1px solid #e2e2e2; } th { border-bottom-color: #777; }
.signatures { display: none; gap: 2em; margin-top: 5em; break-inside: avoid; }
.signatures span { flex: 1; border-top: 1px solid #777; }
@media print { .signatures { display: flex; } }
@media screen and (max-width: 700px) {
  .plots { grid-template-columns: 1fr; } table { display: block; overflow: auto; }
}
@media print { body { font-size: 10pt; margin: 0; max-width: none; } th, td { padding: .15em .4em; } }
@page { margin: 16mm; }
"""


def save_figure(drawings: Sequence[Drawing], stream: IO[bytes], style: str) -> str:
    """Draw side by side, off screen. `style` is a format, such as "png". Returns the first title."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure
    from matplotlib.layout_engine import ConstrainedLayoutEngine

    columns = min(len(drawings), _PLOTS_ACROSS)
    rows = math.ceil(len(drawings) / columns)
    layout = ConstrainedLayoutEngine()
    figure = Figure((_PLOT_WIDTH_INCHES * columns, _PLOT_HEIGHT_INCHES * rows), layout=layout)
    titles = []
    for number, draw in enumerate(drawings, start=1):
        ax = draw(ax=figure.add_subplot(rows, columns, number))
        titles.append(ax.get_title(loc="left"))
    with warnings.catch_warnings():
        # SVG text is drawn by the browser, which has the glyphs that matplotlib's own font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        legend_inches = max(map(inches_below, figure.axes))
        figure.set_figheight(figure.get_figheight() + rows * legend_inches)
        # Left to `savefig`, the layout would cost a second drawing of the whole figure.
        layout.execute(figure)
        figure.set_layout_engine(None)
        # With a fixed salt and no date, the same plot is always the same file.
        metadata = {"Date": None} if style == "svg" else None
        with rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxalt"}):
            figure.savefig(stream, format=style, dpi=_DOTS_PER_INCH, metadata=metadata)
    return str(titles[0])


def write_figure(drawings: Sequence[Drawing], path: PathLike) -> None:
    with replacing(path) as stream:
        save_figure(drawings, stream, Path(path).suffix.lower().lstrip("."))


def image_of(draw: Drawing) -> str:
    """One plot, as HTML."""
    stream = io.BytesIO()
    title = save_figure([draw], stream, "svg")
    content = base64.b64encode(stream.getvalue()).decode()
    return f'<img alt="{html.escape(title)}" src="data:image/svg+xml;base64,{content}">'


def draw_plots(result: Result, quantities: Sequence[Quantity], level: float) -> str:
    """Every plot that suits the result, as HTML."""
    return "".join(map(image_of, drawings_of(result, quantities, level)))


def write_page(
    result: Result,
    summary: Summary,
    quantities: Sequence[Quantity],
    level: float,
    plots: str,
    command: str,
    path: PathLike,
) -> None:
    """`plots` comes from `draw_plots`. `command` is the line that made the page, or is empty."""
    import jax

    document = summary.to_dict()
    file_name = Path(conditions_of(result.data).source).name
    title = html.escape(printable(file_name))
    answers = answers_of(result, summary, quantities, level)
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
        '<p class="signatures"><span>Prepared by</span><span>Approved by</span><span>Date</span></p>',
    ]
    metadata = '<meta charset="utf-8"><meta name="viewport" content="width=device-width">'
    head = f"{metadata}<title>{title}</title><style>{_STYLE}</style>"
    body = "\n".join(sections)
    write_text(path, f'<!doctype html>\n<html lang="en"><head>{head}</head><body>\n{body}\n</body></html>\n')


def write_report(
    result: Result,
    path: PathLike,
    quantities: Sequence[Quantity] = (),
    method: str = "profile",
    *,
    level: float = 0.95,
    side: str = "both",
    resamples: int = 1999,
    seed: int = 0,
) -> None:
    """Write the self-contained HTML page of `--report`: the answers, warnings, plots and tables.

    Args:
        result: A Fit or a Posterior. A fit's page includes its `check`.
        path: The file to write. One that is there already is replaced.
        quantities: What to estimate. The plots are drawn at the first use stress among them.
        method: The interval method of a fit's answers and tables, as in `Fit.interval`.
        level: The confidence or posterior probability of the intervals and bands.
        side: "both", "lower" or "upper"; or "safe" for the conservative side of each quantity.
        resamples: How many tests are simulated for a fit's checks, and for interval methods that resample.
        seed: For a fit's checks, and for interval methods that simulate.
    """
    quantities = as_quantities(quantities)

    def run_checks() -> Summary | None:
        if isinstance(result, Fit) and result.has_estimate:
            return check(result, resamples=resamples, seed=seed)
        return None

    with meanwhile(run_checks) as wait_for_checks:
        if isinstance(result, Fit):
            summary = result.summary(quantities, method, level=level, side=side, resamples=resamples, seed=seed)
        else:
            summary = result.summary(quantities, level=level, side=side)
        plots = draw_plots(result, quantities, level)
        checks = wait_for_checks()
        if checks is not None:
            summary = joined_summaries(summary, "checks", checks)
    write_page(result, summary, quantities, level, plots, command="", path=path)
