"""The data alone, before any model."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from jaxtyping import Int

from jaxalt.dataset.levels import MOST_LEVELS, distinct_stresses, names_of
from jaxalt.dataset.rows import Data, Rows, conditions_of, rows_of
from jaxalt.report.canvas import GUIDE_COLOUR, axes, colour, finish, legend_below, literal, marks, time_label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# At each level. More would only hide each other.
_MOST_POINTS = 1000
# Times that span more than this factor get a log axis.
_WIDE_SPAN = 30
# Survivors stand this far above their level's failures.
_LIFT = 0.18
_LONGEST_NAME = 36
Levels = list[tuple[str, Int[np.ndarray, "level_rows"]]]


def _levels(data: Data, columns: Sequence[str]) -> Levels:
    conditions = conditions_of(data)
    profiles, history = distinct_stresses(conditions, list(columns))
    if len(profiles) > MOST_LEVELS:
        return [("all units", np.arange(conditions.size))]
    names = names_of(conditions, profiles, history)
    return [(literal(name[:_LONGEST_NAME]), np.flatnonzero(history == index)) for index, name in enumerate(names)]


def _thinned(rows: Int[np.ndarray, "rows"]) -> Int[np.ndarray, "drawn"]:
    return rows[:: 1 + len(rows) // _MOST_POINTS]


def _draw_lives(ax: "Axes", rows: Rows, levels: Levels) -> None:
    labels = []
    for height, (name, in_level) in enumerate(levels):
        drawn = _thinned(in_level)
        failed = drawn[rows.failures[drawn] > 0]
        running = drawn[rows.survived[drawn] > 0]
        ax.plot(rows.time[failed], np.full(len(failed), height), "x", color=colour(height))
        ax.plot(rows.time[running], np.full(len(running), height + _LIFT), ">", color=colour(height), fillstyle="none")
        if rows.between is not None:
            found = drawn[rows.between[drawn] > 0]
            ax.hlines(np.full(len(found), height), rows.lower[found], rows.time[found], colour(height), linewidth=0.8)
        labels.append(f"{name}\n{rows.failures[in_level].sum():,.0f} of {rows.units[in_level].sum():,.0f} failed")
    ax.set_yticks(range(len(levels)), labels, fontsize=8)
    ax.set_ylim(-0.5, len(levels) - 0.3)
    ax.plot([], [], "x", color=GUIDE_COLOUR, label="failed" if rows.between is None else "failed, or found failed")
    ax.plot([], [], ">", color=GUIDE_COLOUR, fillstyle="none", label="still running")
    if 0 < _WIDE_SPAN * rows.time.min() < rows.time.max():
        ax.set_xscale("log")


def plot_data(data: Data, columns: Sequence[str], *, ax: "Axes | None" = None) -> "Axes":
    """The times, or the readings, at each level of the stresses in `columns`."""
    ax = axes(ax)
    rows = rows_of(data)
    levels = _levels(data, columns)
    if rows.value is None:
        _draw_lives(ax, rows, levels)
        return legend_below(finish(ax, "The failures and the survivors", time_label(data), ""))
    for index, (name, in_level) in enumerate(levels):
        drawn = _thinned(in_level)
        ax.plot(rows.time[drawn], rows.value[drawn], label=name, alpha=0.7, **marks(index))
    return legend_below(finish(ax, "The readings", time_label(data), "reading"))
