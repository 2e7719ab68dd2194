"""The parts of a plot of life against one stress."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import Float, Real

from jaxalt.dataset.rows import Rows, conditions_of, rows_of
from jaxalt.fitting.summary.stress_curves import lives_at
from jaxalt.report import curves
from jaxalt.report.canvas import GUIDE_COLOUR, USE_COLOUR, colour, line_style, marks
from jaxalt.report.curves import Result, model_of
from jaxalt.report.paper import thinned
from jaxalt.stress.profiles import Stress, as_profile
from jaxalt.stress.relations import (
    Categorical,
    Relation,
    domain_of,
    is_idle,
    level_name,
    refused_stresses,
)
from jaxalt.support.errors import InputError, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

LINE_POINTS = 40
# The lines run past the stresses by this share of their range,
_MARGIN = 0.06
# but no lower than this share of a positive one.
_LEAST_SHARE_OF_LOWEST = 0.9
# These keep a reciprocal and a logarithm finite.
_TINY_STRESS = 1e-12
_TINY_HAZARD = 1e-300
# A log axis cannot show an interval from time zero, so it is drawn from its end over this.
_FIRST_INTERVAL_RATIO = 3


class Layout(NamedTuple):
    """Where things stand along the stress axis.

    Attributes:
        relation: Of the stress that is plotted.
        held: The value of every stress, while another varies.
        grid: The stresses at which the lines are worked out.
        grid_places: Their places on the axis. The levels of a categorical stress stand at 0, 1, and so on.
        row_stresses: Each row's last stress, or a stand-in if the axis cannot show it.
        row_places: Each row's place, or NaN in that case.
    """

    relation: Relation
    held: dict[str, Any]
    grid: list[Any]
    grid_places: Real[np.ndarray, "points"]
    row_stresses: np.ndarray
    row_places: Real[np.ndarray, "rows"]


def pick_column(result: Result, column: str | None) -> Relation:
    """The relation of this column. By default it is the first, with numeric stresses before categorical ones."""
    model = model_of(result)
    relations = sorted(model.stresses, key=lambda relation: domain_of(relation).has_levels)
    if not relations:
        raise InputError("This model has no stress to plot against. Give it a relation.")
    if column is not None and column not in model.columns:
        raise unknown("stress", column, model.columns)
    return next(relation for relation in relations if column in (None, relation.column))


def held_stresses(result: Result, use: Stress | None, row: int) -> dict[str, Any]:
    """Each stress's lowest value at use that is not idle, or else its value in this row of the data."""
    conditions = conditions_of(result.data)
    time = rows_of(result.data).time
    in_row = {name: conditions.stress_at(name, time)[row] for name in model_of(result).columns}
    at_use = dict(as_profile(use).stress)
    for relation in model_of(result).stresses:
        if relation.column in at_use:
            values = at_use[relation.column]
            at_use[relation.column] = values[~is_idle(relation, values)]
    return in_row | {name: values.min() for name, values in at_use.items() if len(values)}


def stress_axis(ax: "Axes", relation: Relation, values: Float[np.ndarray, "points"]) -> None:
    """The scale on which the relation is a straight line."""
    from matplotlib import ticker

    domain = domain_of(relation)
    if domain.axis == "log":
        ax.set_xscale("log")
    elif domain.axis == "reciprocal":
        zero = domain.lowest

        def forward(stress: np.ndarray) -> np.ndarray:
            return -1 / np.maximum(stress - zero, _TINY_STRESS)

        def back(place: np.ndarray) -> np.ndarray:
            return zero - 1 / np.minimum(place, -_TINY_STRESS)

        ax.set_xscale("function", functions=(forward, back))
        ax.xaxis.set_major_locator(ticker.MaxNLocator(nbins=7))
    ax.set_xlim(values[0], values[-1])


def mark_use_stress(ax: "Axes", lowest: float, use: Stress, column: str) -> None:
    highest = np.max(as_profile(use).stress.get(column, lowest))
    if highest > lowest:
        ax.axvspan(lowest, highest, color=GUIDE_COLOUR, alpha=0.12, linewidth=0, label="range in use")
    else:
        ax.axvline(lowest, color=GUIDE_COLOUR, linewidth=0.8, label="use stress")


def ends_within(relation: Relation, wide: tuple[float, float], narrow: tuple[float, float]) -> Float[np.ndarray, "2"]:
    """An axis's ends with their margins, or without one that passes the stresses which the relation takes."""
    refused, _ = refused_stresses(relation, np.array(wide, float))
    return np.where(refused, narrow, wide)


def _grid_around(relation: Relation, stresses: list[float]) -> Float[np.ndarray, "points"]:
    low = np.nanmin(stresses)
    high = np.nanmax(stresses)
    margin = _MARGIN * (high - low or abs(high) or 1.0)
    first = low - margin
    if low > 0:
        first = max(first, _LEAST_SHARE_OF_LOWEST * low)
    first, last = ends_within(relation, wide=(first, high + margin), narrow=(low, high))
    if domain_of(relation).axis == "log":
        return np.geomspace(first, last, LINE_POINTS)
    return np.linspace(first, last, LINE_POINTS)


def lay_out(result: Result, relation: Relation, use: Stress | None) -> Layout:
    rows = rows_of(result.data)
    held = held_stresses(result, use, row=int(rows.failures.argmax()))
    stresses = conditions_of(result.data).stress_at(relation.column, rows.time)
    grid_places: np.ndarray
    if isinstance(relation, Categorical):
        grid = list(relation.levels)
        grid_places = np.arange(len(grid))
        row_places = np.array([relation.levels.index(level_name(stress)) for stress in stresses])
        row_stresses = stresses
    else:
        row_places = stresses.astype(float)
        if domain_of(relation).axis == "log":
            row_places = np.where(row_places > 0, row_places, np.nan)
        grid_places = _grid_around(relation, [*row_places, held[relation.column]])
        grid = list(grid_places)
        row_stresses = np.where(np.isnan(row_places), grid[0], stresses)
    return Layout(
        relation=relation,
        held=held,
        grid=grid,
        grid_places=grid_places,
        row_stresses=row_stresses,
        row_places=row_places,
    )


def _lives(
    result: Result, layout: Layout, values: Sequence[object] | np.ndarray, hazard: Float[np.ndarray, "points"]
) -> Float[np.ndarray, "points"]:
    """The time of each cumulative hazard, at the matching value of the plotted stress."""
    stresses = {name: [value] * len(hazard) for name, value in layout.held.items()}
    stresses[layout.relation.column] = list(values)
    _, life = lives_at(model_of(result), curves.centre(result), stresses, np.maximum(hazard, _TINY_HAZARD))
    return np.where(hazard > 0, life, 0.0)


def draw_quantile_lines(ax: "Axes", result: Result, layout: Layout, quantiles: tuple[float, ...]) -> None:
    ends = [layout.held | {layout.relation.column: value} for value in (layout.grid[0], layout.grid[-1])]
    can_fail = max(curves.share_that_fails(result, stress) for stress in ends)
    # Where few units can fail, lines for the usual shares would all be at infinity.
    if can_fail <= min(quantiles, default=0):
        quantiles = tuple(float(f"{can_fail * share:.2g}") for share in quantiles)
    reached = [share for share in quantiles if share < can_fail]
    for index, share in enumerate(reached):
        style: dict[str, Any]
        if domain_of(layout.relation).has_levels:
            # The first two colours are those of the data.
            style = {"color": colour(index + 2), "marker": "_", "markersize": 30, "linestyle": "none"}
        else:
            style = {"color": USE_COLOUR, "linestyle": line_style(index)}
        hazard = np.full(len(layout.grid), -np.log1p(-share))
        lives = _lives(result, layout, layout.grid, hazard)
        ax.plot(
            layout.grid_places, lives, linewidth=1.2, label=f"{100 * share:g}% failed (B{100 * share:g} life)", **style
        )


def draw_units(ax: "Axes", result: Result, layout: Layout, residuals: Rows) -> None:
    """Each unit at its last stress, with the time at which it would have reached its cumulative hazard there."""
    rows = rows_of(result.data)
    places = layout.row_places
    life = _lives(result, layout, layout.row_stresses, residuals.time)

    failed = rows.failed > 0
    ax.plot(*thinned(places[failed], life[failed]), label="failed" if failed.any() else None, alpha=0.8, **marks(0))

    if rows.between is not None:
        inspected = rows.between > 0
        last_seen_running = _lives(result, layout, layout.row_stresses, residuals.lower)
        x, top, bottom = thinned(places[inspected], life[inspected], last_seen_running[inspected])
        bottom = np.where(bottom > 0, bottom, top / _FIRST_INTERVAL_RATIO)
        ax.vlines(x, bottom, top, color=colour(0), linewidth=4, alpha=0.5, label="failed between inspections")

    running = (rows.survived > 0) & (life > 0)
    if running.any():
        ax.plot(*thinned(places[running], life[running]), "^", color=colour(1), fillstyle="none", label="still running")
