"""Plots of a degradation test. Each takes a Fit or a Posterior, and draws on `ax` or a new figure."""

from typing import TYPE_CHECKING, Any

import numpy as np
from jax import Array

from jaxalt.checks.residuals import reading_residuals
from jaxalt.dataset.rows import conditions_of, rows_of
from jaxalt.engine.execution.compiler import compiled, host
from jaxalt.fitting.solve.batches import batch_of
from jaxalt.model.contract import ReadingModel, reading_model
from jaxalt.model.schedules import use_schedule
from jaxalt.quantities.degradation import MeanReading
from jaxalt.report import curves
from jaxalt.report.canvas import USE_COLOUR, axes, colour, finish, legend_below, marks, time_unit
from jaxalt.report.curves import BAND_POINTS, Result, model_of
from jaxalt.stress.histories import Schedule, repeated
from jaxalt.stress.profiles import Stress, as_profile, describe_stress

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS, _MOST_UNITS = 1500, 60


def _means(model: ReadingModel, free: Array, schedule: Schedule, time: Array) -> Array:
    return model.mean_reading(free, repeated(schedule, len(time)), time)


_compiled_means = compiled(_means)


def _levels(result: Result) -> list[tuple[str, Stress | None, np.ndarray]]:
    """Each stress, with some of its rows."""
    groups = curves.stress_groups(result) or [("readings", None, np.ones(len(rows_of(result.data).time), bool))]  # type: ignore[list-item]
    return [(name, own, np.flatnonzero(rows)[:: 1 + rows.sum() // _MOST_POINTS]) for name, own, rows in groups]


def _dots(index: int) -> dict[str, Any]:
    return marks(index) | {"markersize": 3}


def _with_limit(ax: "Axes", result: Result) -> None:
    ax.axhline(vars(result.model)["fails_at"], color="#777777", linestyle="--", linewidth=1, label="the limit")


@host
def plot_readings(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """The readings, with the fitted mean path at each stress. A triangle is a reading at an instrument's limit."""
    model, free = (
        reading_model(model_of(result), "A plot of readings"),
        curves.centre(result) if result.has_estimate else None,
    )
    ax, rows, units = axes(ax), rows_of(result.data), conditions_of(result.data).columns.get("unit")
    sides = np.zeros(len(rows.time)) if rows.side is None else rows.side
    for index, (name, stress, own) in enumerate(_levels(result)):
        exact = own[sides[own] == 0]
        ax.plot(rows.time[exact], rows.value[exact], label=name, alpha=0.7, **_dots(index))
        for side, marker in ((1, "^"), (-1, "v")):
            ax.plot(
                *(each[own[sides[own] == side]] for each in (rows.time, rows.value)),
                marker,
                color=colour(index),
                fillstyle="none",
            )
        for unit in () if units is None else np.unique(units[own])[:_MOST_UNITS]:
            line = sorted(own[units[own] == unit], key=lambda row: rows.time[row])  # type: ignore[index]
            ax.plot(rows.time[line], rows.value[line], color=colour(index), linewidth=0.4, alpha=0.5)
        if free is not None and stress is not None:
            times = np.linspace(0, 1, 128) ** 2 * rows.time[own].max()
            ax.plot(
                times,
                _compiled_means(model, free, use_schedule(model, stress), times),
                color=colour(index),
                linewidth=2,
            )
    _with_limit(ax, result)
    return legend_below(finish(ax, "Readings and fitted paths", f"time ({time_unit(result.data)})", "reading"))


@host
def plot_path(
    result: Result, at: Stress | None = None, *, method: str = "profile", level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The mean path at a use stress or profile, with pointwise bounds and the limit."""
    lives = curves.times_at(result, at, np.array([0.01, 0.1, 0.5, 0.8]))
    end = 1.2 * lives[np.isfinite(lives)].max(initial=rows_of(result.data).time.max())
    ax, times = axes(ax), np.linspace(0, 1, BAND_POINTS) ** 2 * end
    middle, lower, upper, name = curves.band(result, [MeanReading(time, at) for time in times], method, level)
    ax.plot(times, middle, color=USE_COLOUR, label="mean path")
    _with_limit(ax, result)
    low, high = ax.get_ylim()
    ax.fill_between(times, lower, upper, color=colour(0), alpha=0.2, linewidth=0, label=name)
    ax.set_ylim(*np.clip(ax.get_ylim(), 1.5 * low - high / 2, 1.5 * high - low / 2))
    title = f"The path at {describe_stress(at)}" if as_profile(at).stress else "The path"
    return finish(ax, title, f"time ({time_unit(result.data)})", "reading")


@host
def plot_reading_residuals(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    ax, rows = axes(ax), rows_of(result.data)
    residuals = reading_residuals(model_of(result), batch_of(model_of(result), result.data), curves.centre(result))
    for index, (name, _, own) in enumerate(_levels(result)):
        ax.plot(rows.time[own], residuals[own], label=name, alpha=0.7, **_dots(index))
    ax.axhline(0, color=USE_COLOUR, linewidth=0.8)
    return legend_below(finish(ax, "Residuals", f"time ({time_unit(result.data)})", "standardised residual (no unit)"))
