"""Plots that set the data against the model. Each takes a Fit or a Posterior, and draws on `ax` or a new figure."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxalt.checks.nonparametric import steps_of
from jaxalt.checks.residuals import row_residuals
from jaxalt.dataset.levels import MOST_LEVELS, distinct_stresses, names_of
from jaxalt.dataset.rows import Rows, conditions_of, rows_of
from jaxalt.engine.execution.compiler import host
from jaxalt.fitting.solve.batches import batch_of
from jaxalt.fitting.summary.stress_curves import lives_at
from jaxalt.quantities.life import Quantile
from jaxalt.report import curves
from jaxalt.report.canvas import USE_COLOUR, axes, colour, finish, legend_below, literal, marks, stress_label, time_unit
from jaxalt.report.curves import BAND_POINTS, Result, model_of, stress_groups
from jaxalt.report.reading_plots import plot_reading_residuals
from jaxalt.stress.profiles import Stress, as_profile, describe_stress, knots_until, stress_along
from jaxalt.stress.relations import Arrhenius, Categorical, Power, Reciprocal, Relation, level_name, lowest_stress
from jaxalt.support.errors import InputError, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_PERCENTS = np.array([1e-4, 0.001, 0.01, 0.1, 0.5, 1, 2, 5, 10, 20, 30, 50, 70, 90, 99, 99.9])
_MOST_POINTS = 400

_MOST_KNOTS_DRAWN = 4000


def thinned(*arrays: np.ndarray) -> list[np.ndarray]:
    """Every point near the two ends, and a sample of those between."""
    count = len(arrays[0])
    early = np.geomspace(1, max(count, 1), _MOST_POINTS // 2).astype(int) - 1
    return [each[np.union1d(early, count - 1 - early)] if count > _MOST_POINTS else each for each in arrays]


def _require_lives(result: Result) -> None:
    if model_of(result).traits.readings:
        raise InputError("This plot is of life times. For readings, use plot_readings, plot_path and plot_reliability.")


def _residual_rows(result: Result, from_entry: bool = True) -> Rows:
    """The rows with their times replaced by cumulative hazards."""
    _require_lives(result)
    rows, batch = rows_of(result.data), batch_of(model_of(result), result.data)
    batch = batch if from_entry else batch._replace(rows=batch.rows._replace(entry=None))
    time, lower = (
        each if each is None else row_residuals(model_of(result), batch, curves.centre(result), each).hazard
        for each in (rows.time, rows.lower)
    )
    return rows._replace(time=time, lower=lower, entry=None)


def plotting_positions(rows: Rows, chosen: np.ndarray | slice, before: float = 0.0) -> list[np.ndarray]:
    """`before` is the share that failed before the first unit was seen."""
    steps = steps_of(rows, chosen)
    inside = (steps.positions > 0) & (steps.positions < 1 - 1e-7)
    return thinned(steps.time[inside], before + (1 - before) * steps.positions[inside])


def percent_ticks(ax: "Axes", result: Result, heights: np.ndarray) -> None:
    ticks = curves.paper(result, _PERCENTS / 100)
    kept: list[int] = []
    for index in np.flatnonzero((ticks >= heights[0]) & (ticks <= heights[-1])).tolist():
        kept += [index] if not kept or ticks[index] - ticks[kept[-1]] > np.ptp(heights) / 22 else []
    ax.set_yticks(ticks[kept], [f"{percent:g}" for percent in _PERCENTS[kept]])
    ax.set_ylim(heights[0], heights[-1])


@host
def plot_probability(
    result: Result, at: Stress | None = None, *, method: str = "profile", level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """Each stress level's failures and fitted line on the distribution's own paper, and the line and band at the use
    stress `at`. Under a profile the line is curved. With many levels, all units are moved to one stress."""
    curves.centre(result)
    _require_lives(result)
    ax, groups, rows = axes(ax), stress_groups(result), rows_of(result.data)
    points = [
        plotting_positions(
            rows, chosen, 0.0 if rows.entry is None else curves.share_by(result, own, rows.entry[chosen].min())
        )
        for _, own, chosen in groups
    ]
    if not groups:
        stress = (
            as_profile(at)
            if at is not None
            else distinct_stresses(conditions_of(result.data), model_of(result).columns)[0][0]
        )
        hazard, shares = plotting_positions(_residual_rows(result), slice(None))
        groups = [(literal(f"all units, moved to {describe_stress(stress)}"), stress, np.ones(len(rows.time), bool))]
        points = [[curves.times_at(result, stress, -np.expm1(-hazard)), shares]]
    most = max(curves.share_that_fails(result, profile) for _, profile, _ in groups)
    seen = np.concatenate([[0.02 * most, 0.9 * most], *(shares for _, shares in points)])
    low, high = seen.min() / 2, min(1 - (1 - seen.max()) / 2, 2 * seen.max())
    shares = 1 / (
        1 + np.exp(-np.linspace(np.log(low / (1 - low)), np.log(high / (1 - high)), 8 * (BAND_POINTS - 1) + 1))
    )
    heights = curves.paper(result, shares)
    for index, ((name, profile, _), (times, own)) in enumerate(zip(groups, points, strict=True)):
        ax.plot(curves.times_at(result, profile, shares), heights, color=colour(index), linewidth=1.2)
        ax.plot(
            times, curves.paper(result, own), label=name + (" (no failures)" if not len(times) else ""), **marks(index)
        )
    ax.set_xscale(curves.life_axis(result))
    if at is not None or not model_of(result).stresses:
        middle, lower, upper, name = curves.band(result, [Quantile(share, at) for share in shares[::8]], method, level)
        ax.plot(
            middle,
            heights[::8],
            color=USE_COLOUR,
            linewidth=1.6,
            label=literal(f"use: {describe_stress(at)}") if at else None,
        )
        left, right = ax.get_xlim()
        on_logs = curves.life_axis(result) == "log"
        left, right = (left / 10, right * 100) if on_logs else (2 * left - right, 2 * right - left)
        lower, upper = np.maximum(lower, left), np.minimum(upper, right)
        ax.fill_betweenx(heights[::8], lower, upper, color=USE_COLOUR, alpha=0.13, linewidth=0, label=name)
        # A band cut short must run off the plot, or the cut would read as a bound.
        ax.set_xlim(*np.clip(ax.get_xlim(), left, right))
    percent_ticks(ax, result, heights)
    title = f"Probability plot on {model_of(result).traits.paper.title()} paper"
    return legend_below(finish(ax, title, f"time ({time_unit(result.data)})", "percent failed"))


def stress_axis(ax: "Axes", relation: Relation, values: np.ndarray) -> None:
    """The scale on which the relation is a straight line."""
    from matplotlib import ticker

    if isinstance(relation, Power):
        ax.set_xscale("log")
    elif isinstance(relation, Arrhenius | Reciprocal):
        zero = lowest_stress(relation)
        forward, back = (lambda x: -1 / np.maximum(x - zero, 1e-12)), (lambda y: zero - 1 / np.minimum(y, -1e-12))
        ax.set_xscale("function", functions=(forward, back))
        ax.xaxis.set_major_locator(ticker.MaxNLocator(7))
    ax.set_xlim(values[0], values[-1])


def pick_column(result: Result, column: str | None) -> Relation:
    relations = sorted(model_of(result).stresses, key=lambda each: isinstance(each, Categorical))
    if not relations:
        raise InputError("This model has no stress to plot against. Give it a relation.")
    if column is not None and column not in model_of(result).columns:
        raise unknown("stress", column, model_of(result).columns)
    return next(each for each in relations if column in (None, each.column))


@host
def plot_life_stress(
    result: Result,
    at: Stress | None = None,
    *,
    column: str | None = None,
    quantiles: tuple[float, ...] = (0.1, 0.5, 0.9),
    ax: "Axes | None" = None,
) -> "Axes":
    """Life against one stress, with a line for each quantile. The other stresses are held as in `at`, or else as in
    the first row. Each unit is shown at its last stress, with the time by which as many would fail there."""
    curves.centre(result)
    ax, relation, data = axes(ax), pick_column(result, column), result.data
    rows, column, hazards = rows_of(data), relation.column, _residual_rows(result, from_entry=False)
    held = {
        name: conditions_of(data).stress_at(name, rows.time)[rows.failures.argmax()]
        for name in model_of(result).columns
    }
    held |= {name: values[-1] for name, values in as_profile(at).stress.items()}
    stress = conditions_of(data).stress_at(column, rows.time)
    line: np.ndarray
    categorical = isinstance(relation, Categorical)
    if isinstance(relation, Categorical):
        line, grid = np.arange(len(relation.levels)), list(relation.levels)
        place = np.array([relation.levels.index(level_name(each)) for each in stress])
    else:
        place = stress.astype(float)
        place = np.where(place > 0, place, np.nan) if isinstance(relation, Power) else place
        low, high = np.nanmin([*place, held[column]]), np.nanmax([*place, held[column]])
        spare = 0.06 * (high - low or abs(high) or 1.0)
        line = np.linspace(max(low - spare, 0.9 * low) if low > 0 else low - spare, high + spare, 40)
        line = np.geomspace(line[0], line[-1], 40) if isinstance(relation, Power) else line
        grid = list(line)

    def lives(values: Sequence[object] | np.ndarray, hazard: np.ndarray) -> np.ndarray:
        stresses = {name: [value] * len(hazard) for name, value in held.items()} | {column: list(values)}
        life = lives_at(model_of(result), curves.centre(result), stresses, np.maximum(hazard, 1e-300))[1]
        return np.where(hazard > 0, life, 0.0)

    most = max(curves.share_that_fails(result, held | {column: value}) for value in (grid[0], grid[-1]))
    # Where few units can fail, lines for the usual shares would all be at infinity.
    quantiles = quantiles if most > min(quantiles, default=0) else tuple(float(f"{most * q:.2g}") for q in quantiles)
    for index, share in enumerate(share for share in quantiles if share < most):
        style = (
            {"marker": "_", "markersize": 30, "linestyle": "none"}
            if categorical
            else {"linestyle": ("-", "--", ":", "-.")[index % 4]}
        )
        ax.plot(
            line,
            lives(grid, np.full(len(grid), -np.log1p(-share))),
            color=USE_COLOUR if not categorical else colour(index + 2),
            linewidth=1.2,
            label=f"{100 * share:g}% failed",
            **style,
        )
    stress = np.where(np.isnan(place), grid[0], stress)
    life = lives(stress, hazards.time)
    ax.plot(
        *thinned(place[rows.failed > 0], life[rows.failed > 0]),
        label="failed" if rows.failed.any() else None,
        alpha=0.8,
        **marks(0),
    )
    if rows.between is not None:
        found = rows.between > 0
        x, top, bottom = thinned(place[found], life[found], lives(stress, hazards.lower)[found])
        ax.vlines(
            x,
            np.where(bottom > 0, bottom, top / 3),
            top,
            color=colour(0),
            linewidth=4,
            alpha=0.5,
            label="failed between inspections",
        )
    if (running := (rows.survived > 0) & (life > 0)).any():
        ax.plot(*thinned(place[running], life[running]), "^", color=colour(1), fillstyle="none", label="still running")
    ax.set_yscale(curves.life_axis(result))
    if categorical:
        ax.set_xticks(line, list(map(literal, grid)))
        ax.margins(x=0.2)
    else:
        stress_axis(ax, relation, line)
        if at is not None:
            ax.axvline(held[column], color="#777777", linewidth=0.8, label="use stress")
    others = describe_stress({name: value for name, value in held.items() if name != column})
    moved = "equivalent " if others or conditions_of(data).varying else ""
    title = "Life against stress" + (f", at {others}" if others else "")
    return finish(ax, title, stress_label(model_of(result), column), f"{moved}life ({time_unit(data)})")


@host
def plot_stress(result: Result, *, column: str | None = None, ax: "Axes | None" = None) -> "Axes":
    """One stress against time for each group, with its failures marked. It needs no estimate."""
    ax, column, data = axes(ax), pick_column(result, column).column, result.data
    rows: Rows = rows_of(data)
    profiles, history = distinct_stresses(conditions_of(data), [column])
    stress, names = conditions_of(data).stress_at(column, rows.time), names_of(conditions_of(data), profiles, history)
    as_plotted = (
        (lambda values: np.array([literal(str(each)) for each in values])) if stress.dtype == object else np.asarray
    )
    for index, profile in enumerate(profiles[:200]):
        end = rows.time[history == index].max()
        profile = knots_until(profile, end, _MOST_KNOTS_DRAWN)
        if profiles[index].repeat:
            end = min(end, profile.time[-1])
        time = np.append(profile.time[profile.time < end], end)
        values = np.append(profile.stress[column][profile.time < end], stress_along(profile, column, time[-1:]))
        named = 1 < len(profiles) <= MOST_LEVELS and len(profile.time) > 1
        ax.plot(
            time, as_plotted(values), color=colour(index), linewidth=1.3, label=literal(names[index]) if named else None
        )
    kinds: tuple[tuple[Any, str, dict[str, Any]], ...] = (
        (rows.failed, "failed", {"marker": "x"}),
        (rows.between, "found failed at an inspection", {"marker": "<"}),
        (rows.survived, "removed or still running", {"marker": "o", "fillstyle": "none"}),
    )
    for counts, label, style in kinds:
        if counts is not None and counts.any():
            time, values = thinned(rows.time[counts > 0], stress[counts > 0])
            ax.plot(time, as_plotted(values), linestyle="none", color=USE_COLOUR, markersize=6, label=label, **style)
    ax.margins(y=0.12)
    return finish(ax, "Stress and failures", f"time ({time_unit(data)})", stress_label(model_of(result), column))


@host
def plot_residuals(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """Cox-Snell residuals against their own estimated cumulative hazard. Under the model they follow the diagonal."""
    if model_of(result).traits.readings:
        return plot_reading_residuals(result, ax=ax)
    rows = _residual_rows(result)
    ax, groups = axes(ax), stress_groups(result) or [("all units", as_profile(None), np.arange(len(rows.time)))]
    extent = [1.0]
    for index, (name, _, chosen) in enumerate(groups):
        hazard, shares = plotting_positions(rows, chosen)
        if len(hazard):
            ax.plot(hazard, -np.log1p(-shares), label=name, **marks(index))
            extent += [*hazard[hazard > 0], *-np.log1p(-shares)]
    ends = [min(extent) / 1.5, max(extent) * 1.5]
    ax.plot(ends, ends, color=USE_COLOUR, linewidth=1, label="the model")
    ax.set(xscale="log", yscale="log")
    return finish(ax, "Residuals", "Cox-Snell residual (no unit)", "estimated cumulative hazard (no unit)")
