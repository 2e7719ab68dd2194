"""What all plots share: axes, colours, and labels in which a user's text stays text."""

import math
from typing import TYPE_CHECKING, Any

from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.model.contract import BoundModel
from jaxalt.stress.relations import domain_of
from jaxalt.support.display import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Okabe and Ito's colours, which the colour-blind can tell apart. Markers differ too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
_MARKERS = "os^DvP<X>hp*"
_LINE_STYLES = ("-", "--", ":", "-.")
USE_COLOUR = "#000000"
GUIDE_COLOUR = "#777777"
_GRID_COLOUR = "#e4e4e4"
_FIGURE_INCHES = (7, 4.6)

# A log axis that spans more decades than this has no room for ticks at 2 and 5,
_MANY_DECADES = 2.6
# and one that spans no more than this would have too few, so its ticks are evenly spaced numbers.
_FEW_DECADES = 0.9
# Between these, a number is short enough to be written in full.
_SMALLEST_IN_FULL = 1e-4
_LARGEST_IN_FULL = 2e7

# In characters: the width of a legend below the axes, and of an entry's marker and margins.
_LEGEND_WIDTH = 96
_LEGEND_MARKER_WIDTH = 6
# In font sizes, to clear the tick labels and the axis label.
_LEGEND_DROP = 4.4


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def line_style(index: int) -> str:
    return _LINE_STYLES[index % len(_LINE_STYLES)]


def marks(index: int) -> dict[str, Any]:
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)], "markersize": 5, "linestyle": "none"}


def literal(text: str) -> str:
    """matplotlib reads text between dollar signs as mathematics, and hides a legend entry that starts with _."""
    text = printable(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        _, ax = pyplot.subplots(figsize=_FIGURE_INCHES, layout="constrained")
    return ax


def plain_log_axis(axis: "Axis") -> None:
    """Ordinary numbers on a log axis, at steps of 1, 2, 5 where there is room."""
    from matplotlib import ticker

    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    if decades > _MANY_DECADES:
        axis.set_major_locator(ticker.LogLocator(subs=(1.0,), numticks=9))
    elif decades > _FEW_DECADES:
        axis.set_major_locator(ticker.LogLocator(subs=(1.0, 2.0, 5.0), numticks=9))
    else:
        axis.set_major_locator(ticker.MaxNLocator(nbins=6))
    if low >= _SMALLEST_IN_FULL and high < _LARGEST_IN_FULL:
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.10g}"))
    else:
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:.3g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def finish(ax: "Axes", title: str, x: str, y: str) -> "Axes":
    """Add the title, the labels of the two axes, a grid and a legend."""
    ax.set_title(literal(title), loc="left", fontsize=11)
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.grid(color=_GRID_COLOUR, linewidth=0.6)
    ax.set_axisbelow(True)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log":
            plain_log_axis(axis)
    handles, _ = ax.get_legend_handles_labels()
    if handles:
        ax.legend(fontsize=8, framealpha=0.85)
    return ax


def legend_below(ax: "Axes") -> "Axes":
    """For a plot with no empty corner. Only a figure with a layout engine makes room there."""
    _, labels = ax.get_legend_handles_labels()
    if labels and ax.figure.figure.get_layout_engine() is not None:
        entry_width = max(map(len, labels)) + _LEGEND_MARKER_WIDTH
        columns = max(1, _LEGEND_WIDTH // entry_width)
        ax.legend(
            fontsize=8,
            frameon=False,
            ncols=columns,
            columnspacing=1,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=_LEGEND_DROP,
        )
    return ax


def inches_below(ax: "Axes") -> float:
    """The height of a legend that stands below the axes."""
    legend = ax.get_legend()
    if legend is None:
        return 0.0
    box = legend.get_window_extent()
    if box.y1 > ax.bbox.y0:
        return 0.0
    return box.height / ax.figure.dpi


def time_unit(data: Data) -> str:
    return conditions_of(data).time_unit or "the data's time unit"


def time_label(data: Data) -> str:
    return f"time ({time_unit(data)})"


def stress_label(model: BoundModel, column: str) -> str:
    """The column's name, with its relation's unit unless the name seems to have one."""
    if "(" in column:
        return column
    for relation in model.stresses:
        unit = domain_of(relation).unit
        if relation.column == column and unit:
            return f"{column} ({unit})"
    return column
