"""Failures as points on probability paper."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from jaxalt.checks.nonparametric import steps_of
from jaxalt.dataset.rows import Rows, rows_of
from jaxalt.fitting.solve.batches import batch_of
from jaxalt.model.observations.choice import lives_of
from jaxalt.model.observations.life_residuals import row_residuals
from jaxalt.report import curves
from jaxalt.report.canvas import colour, marks
from jaxalt.report.curves import Result, StressGroup, model_of
from jaxalt.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PERCENTS = np.array([1e-4, 0.001, 0.01, 0.1, 0.5, 1, 2, 5, 10, 20, 30, 50, 70, 90, 99, 99.9])
# Ticks closer than this part of the axis would overlap.
_MOST_TICKS = 22
# More would only hide each other, and make the file large.
_MOST_POINTS = 400
# A share that is 1 but for rounding lies at infinity on any paper.
_LARGEST_SHARE = 1 - 1e-7


class Positions(NamedTuple):
    """Times of failure, and the nonparametric estimate of the share failed at each."""

    times: Float[np.ndarray, "points"]
    shares: Float[np.ndarray, "points"]


def thinned(*arrays: np.ndarray) -> list[np.ndarray]:
    """Every point near the two ends, and a sample of those between."""
    count = len(arrays[0])
    if count <= _MOST_POINTS:
        return list(arrays)
    from_start = np.geomspace(1, count, _MOST_POINTS // 2).astype(int) - 1
    from_end = count - 1 - from_start
    kept = np.union1d(from_start, from_end)
    return [array[kept] for array in arrays]


def require_lives(result: Result) -> None:
    refusal = InputError("This plot is of life times. For readings, use plot_readings, plot_path and plot_reliability.")
    lives_of(model_of(result), refusal)


def residual_rows(result: Result, from_entry: bool = True) -> Rows:
    """The rows with their times replaced by cumulative hazards, which count from each unit's entry or from new."""
    require_lives(result)
    model = model_of(result)
    rows = rows_of(result.data)
    fitted = batch_of(model, result.data).fitted(result.data, curves.centre(result))
    if not from_entry:
        fitted = fitted._replace(rows=fitted.rows._replace(entry=None))

    def hazard_by(time: Float[np.ndarray, "rows"]) -> Float[np.ndarray, "rows"]:
        return row_residuals(model, fitted, time).hazard

    return rows._replace(
        time=hazard_by(rows.time), lower=None if rows.lower is None else hazard_by(rows.lower), entry=None
    )


def plotting_positions(rows: Rows, chosen: Bool[np.ndarray, "rows"] | slice, before: float = 0.0) -> Positions:
    """`before` is the share that failed before the first unit was seen."""
    steps = steps_of(rows, chosen)
    on_paper = (steps.positions > 0) & (steps.positions < _LARGEST_SHARE)
    times, shares = thinned(steps.time[on_paper], before + (1 - before) * steps.positions[on_paper])
    return Positions(times=times, shares=shares)


def draw_groups(
    ax: "Axes",
    result: Result,
    groups: list[StressGroup],
    points: list[Positions],
    shares: Float[np.ndarray, "points"],
    mode: str | None = None,
) -> None:
    """Each group's failures, and its fitted line through these shares."""
    heights = curves.paper(result, shares)
    for index, (group, failures) in enumerate(zip(groups, points, strict=True)):
        ax.plot(curves.times_at(result, group.profile, shares, mode), heights, color=colour(index), linewidth=1.2)
        label = group.name if len(failures.times) else f"{group.name} (no failures)"
        ax.plot(failures.times, curves.paper(result, failures.shares), label=label, **marks(index))


def percent_ticks(ax: "Axes", result: Result, heights: Float[np.ndarray, "points"]) -> None:
    """Make the vertical axis span these heights, and mark it in percent failed."""
    ticks = curves.paper(result, _PERCENTS / 100)
    visible = (ticks >= heights[0]) & (ticks <= heights[-1])
    least_gap = np.ptp(heights) / _MOST_TICKS
    kept: list[int] = []
    for index in np.flatnonzero(visible).tolist():
        if not kept or ticks[index] - ticks[kept[-1]] > least_gap:
            kept.append(index)
    ax.set_yticks(ticks[kept], [f"{percent:g}" for percent in _PERCENTS[kept]])
    ax.set_ylim(heights[0], heights[-1])
