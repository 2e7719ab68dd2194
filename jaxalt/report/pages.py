"""One self-contained HTML page: the answer, the warnings, the plots, the tables, and how it was made."""

import base64
import html
import io
import math
import warnings
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import IO, Any

from jaxalt import __version__
from jaxalt.bayes.posteriors import Posterior, sampled_in
from jaxalt.checks.ratios import check
from jaxalt.dataset.rows import conditions_of
from jaxalt.engine.execution.runtime import meanwhile
from jaxalt.fitting.fits import Fit, estimation_of
from jaxalt.fitting.solve.estimation import linearise_at
from jaxalt.fitting.summary.entries import is_entry_of
from jaxalt.fitting.summary.results import Summary, body_of, joined_summaries
from jaxalt.quantities.contract import Quantity, target_of
from jaxalt.quantities.life import MeanLife
from jaxalt.quantities.places import as_quantities
from jaxalt.report import data_plots, estimate_plots, mode_plots, reading_plots
from jaxalt.report.canvas import inches_below
from jaxalt.report.curves import Result, centre, model_of, stress_groups
from jaxalt.report.sentences import sentence
from jaxalt.stress.profiles import Stress
from jaxalt.stress.relations import domain_of
from jaxalt.support.display import Block, Caution, as_html, printable
from jaxalt.support.files import PathLike, replacing, write_text

# It draws one plot on the axes `ax`, and returns them.
Drawing = Callable[..., Any]

_PLOTS_ACROSS = 2
_PLOT_WIDTH_INCHES = 5.8
_PLOT_HEIGHT_INCHES = 4.1
_DOTS_PER_INCH = 130
# A linked value this large stands for an end of the quantity's range.
_END_OF_RANGE = 1e29
# Each gets two plots on a posterior's page.
_MOST_PARAMETERS_DRAWN = 8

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
    """Draw side by side, off screen. `style` is a format, such as "png". Returns the first title."""
    from matplotlib import rc_context
    from matplotlib.figure import Figure

    columns = min(len(drawings), _PLOTS_ACROSS)
    rows = math.ceil(len(drawings) / columns)
    figure = Figure((_PLOT_WIDTH_INCHES * columns, _PLOT_HEIGHT_INCHES * rows), layout="constrained")
    titles = []
    for number, draw in enumerate(drawings, start=1):
        ax = draw(ax=figure.add_subplot(rows, columns, number))
        titles.append(ax.get_title(loc="left"))
    with warnings.catch_warnings():
        # SVG text is drawn by the browser, which has the glyphs that matplotlib's own font lacks.
        warnings.filterwarnings("ignore", "Glyph .* missing")
        legend_inches = max(map(inches_below, figure.axes))
        figure.set_figheight(figure.get_figheight() + rows * legend_inches)
        # With a fixed salt and no date, the same plot is always the same file.
        metadata = {"Date": None} if style == "svg" else None
        with rc_context({"svg.fonttype": "none", "svg.hashsalt": "jaxalt"}):
            figure.savefig(stream, format=style, dpi=_DOTS_PER_INCH, metadata=metadata)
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
    model = model_of(result)
    linear = linearise_at(model, [target_of(model, quantity)], centre(result)[None])
    return bool(abs(linear.value[0, 0]) < _END_OF_RANGE)


def _use_stress(quantities: Sequence[Quantity]) -> Stress | None:
    """That of the first quantity which has one."""
    for quantity in quantities:
        if hasattr(quantity, "at"):
            return quantity.at
    return None


def _fixed(result: Result) -> Mapping[str, float]:
    if isinstance(result, Fit):
        return estimation_of(result).fixed
    return sampled_in(result).fixed


def _mode_drawings(result: Result, use: Stress | None) -> Iterable[Drawing]:
    model = model_of(result)
    if len(model.traits.modes) < 2:
        return
    numeric_columns = [relation.column for relation in model.stresses if not domain_of(relation).has_levels]
    for column in dict.fromkeys(numeric_columns):
        yield partial(mode_plots.plot_mode_lives, result, use, column=column)
    if stress_groups(result):
        yield partial(mode_plots.plot_incidence, result)
        for mode in model.traits.modes:
            yield partial(mode_plots.plot_mode_probability, result, mode, use)


def _life_drawings(result: Result, use: Stress | None, level: float) -> Iterable[Drawing]:
    """The fitted life, under test and at use. Without an estimate, the bounds that still hold."""
    model = model_of(result)
    use_is_known = use is not None or not model.columns
    if not result.has_estimate:
        if isinstance(result, Fit) and estimation_of(result).estimator.has_likelihood and use_is_known:
            yield from estimate_plots.bounds_drawings(result, use, level)
        return

    use_in_model = use if model.columns else None
    if not model.traits.readings:
        yield partial(data_plots.plot_probability, result, use_in_model, level=level)
        for column in model.columns:
            yield partial(data_plots.plot_life_stress, result, use, column=column)
    elif use_is_known:
        yield partial(reading_plots.plot_path, result, use, level=level)
    yield from _mode_drawings(result, use)
    if use_is_known:
        yield partial(estimate_plots.plot_reliability, result, use_in_model, level=level)
        yield partial(estimate_plots.plot_hazard, result, use_in_model, level=level)


def _uncertainty_drawings(result: Result, quantities: Sequence[Quantity], level: float) -> Iterable[Drawing]:
    """Profiles or posterior draws, of the first quantity that has a curve and of some parameters."""
    model = model_of(result)
    drawable = [
        quantity for quantity in quantities if not isinstance(quantity, MeanLife) and _is_inside(result, quantity)
    ]
    estimated = [name for name in model.parameters.names if name not in _fixed(result)]
    subjects: list[Quantity | str] = [*drawable[:1]]
    if isinstance(result, Posterior):
        subjects += estimated[:_MOST_PARAMETERS_DRAWN]
        for subject in subjects:
            yield partial(estimate_plots.plot_density, result, subject, level=level)
            yield partial(estimate_plots.plot_trace, result, subject)
    elif estimation_of(result).estimator.has_likelihood:
        # The first parameter is usually the intercept, which says little alone.
        subjects += estimated[1:2]
        for subject in subjects:
            yield partial(estimate_plots.plot_profile, result, subject, level=level)


def _drawings(result: Result, quantities: Sequence[Quantity], level: float) -> Iterable[Drawing]:
    model = model_of(result)
    if model.traits.readings:
        yield partial(reading_plots.plot_readings, result)
    yield from _life_drawings(result, _use_stress(quantities), level)
    if not model.traits.readings:
        for column in model.columns:
            yield partial(data_plots.plot_stress, result, column=column)
    if result.has_estimate:
        yield partial(data_plots.plot_residuals, result)
        yield from _uncertainty_drawings(result, quantities, level)


def draw_plots(result: Result, quantities: Sequence[Quantity], level: float) -> str:
    """Every plot that suits the result, as HTML."""
    return "".join(map(_image, _drawings(result, quantities, level)))


def _answers(result: Result, document: dict[str, Any], quantities: Sequence[Quantity], level: float) -> list[str]:
    entries = [*document["predictions"], *document.get("bounds", ())]
    answers = []
    for quantity in quantities:
        matches = [entry for entry in entries if is_entry_of(quantity, entry)]
        if matches:
            answers.append(sentence(result, quantity, matches[0], level))
    if not result.has_estimate:
        answers.append(result.message)
    elif not answers:
        answers.append(f"{result.message} Give a use stress to get life at use.")
    return answers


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
    answers = _answers(result, document, quantities, level)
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
