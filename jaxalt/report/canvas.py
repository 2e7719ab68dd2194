"""What all plots share: axes, colours, and labels in which a user's text stays text."""

from typing import TYPE_CHECKING, Any

from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.model.contract import BoundModel
from jaxalt.stress.relations import Arrhenius
from jaxalt.support.display import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis

# Okabe and Ito's colours, which the colour-blind can tell apart. Markers differ too.
_COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#777777")
_MARKERS = "os^DvP<X>hp*"
USE_COLOUR = "#000000"


def colour(index: int) -> str:
    return _COLOURS[index % len(_COLOURS)]


def marks(index: int) -> dict[str, Any]:
    return {"color": colour(index), "marker": _MARKERS[index % len(_MARKERS)], "markersize": 5, "linestyle": "none"}


def literal(text: str) -> str:
    """matplotlib reads text between dollar signs as mathematics, and hides a legend entry that starts with _."""
    text = printable(text).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text


def axes(ax: "Axes | None") -> "Axes":
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.subplots(figsize=(7, 4.6), layout="constrained")[1]
    return ax


def plain_log_axis(axis: "Axis") -> None:
    """Ordinary numbers on a log axis, at steps of 1, 2, 5 where there is room."""
    import math

    from matplotlib import ticker

    low, high = axis.get_view_interval()
    decades = math.log10(high / low)
    steps = (1.0,) if decades > 2.6 else (1.0, 2.0, 5.0)
    axis.set_major_locator(ticker.LogLocator(subs=steps, numticks=9) if decades > 0.9 else ticker.MaxNLocator(6))
    if low >= 1e-4 and high < 2e7:
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:,.10g}"))
    else:
        axis.set_major_formatter(ticker.FuncFormatter(lambda value, _: f"{value:.3g}"))
    axis.set_minor_formatter(ticker.NullFormatter())


def finish(ax: "Axes", title: str, x: str, y: str) -> "Axes":
    ax.set_title(literal(title), loc="left", fontsize=11)
    ax.set(xlabel=literal(x), ylabel=literal(y))
    ax.grid(color="#e4e4e4", linewidth=0.6)
    ax.set_axisbelow(True)
    for axis in (ax.xaxis, ax.yaxis):
        if axis.get_scale() == "log":
            plain_log_axis(axis)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize=8, framealpha=0.85)
    return ax


def legend_below(ax: "Axes") -> "Axes":
    """For a plot with no empty corner. Only a figure with a layout engine makes room there."""
    labels = ax.get_legend_handles_labels()[1]
    if labels and ax.figure.figure.get_layout_engine() is not None:
        columns = max(1, 96 // (max(map(len, labels)) + 6))
        ax.legend(
            fontsize=8,
            frameon=False,
            ncols=columns,
            columnspacing=1,
            loc="upper center",
            bbox_to_anchor=(0.5, 0),
            borderaxespad=4.4,
        )
    return ax


def inches_below(ax: "Axes") -> float:
    """The height of a legend that stands below the axes."""
    if (legend := ax.get_legend()) is None or (box := legend.get_window_extent()).y1 > ax.bbox.y0:
        return 0.0
    return box.height / ax.figure.dpi


def time_unit(data: Data) -> str:
    return conditions_of(data).time_unit or "the data's time unit"


def stress_label(model: BoundModel, column: str) -> str:
    units = [each.unit for each in model.stresses if each.column == column and isinstance(each, Arrhenius)]
    return f"{column} ({'K' if units[0] == 'K' else '°' + units[0]})" if units and "(" not in column else column
