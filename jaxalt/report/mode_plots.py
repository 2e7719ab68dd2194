"""Plots of a model with failure modes. Each takes a Fit or a Posterior, and draws on `ax` or a new figure."""

from itertools import combinations
from typing import TYPE_CHECKING

import jax
import numpy as np

from jaxalt.checks.nonparametric import incidence_of
from jaxalt.dataset.rows import conditions_of, rows_of
from jaxalt.engine.execution.compiler import host
from jaxalt.model.labels import data_of_mode, rows_for
from jaxalt.quantities.life import active_modes
from jaxalt.report import curves
from jaxalt.report.canvas import USE_COLOUR, axes, colour, finish, legend_below, literal, marks, stress_label, time_unit
from jaxalt.report.curves import Result, model_of, stress_groups
from jaxalt.report.data_plots import percent_ticks, pick_column, plotting_positions, stress_axis
from jaxalt.stress.profiles import Stress, as_profile, describe_stress
from jaxalt.stress.relations import Categorical, lowest_stress
from jaxalt.support.display import percent
from jaxalt.support.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LINES = ("-", "--", ":", "-.")


def _modes(result: Result) -> tuple[str, ...]:
    curves.centre(result)
    if not (modes := model_of(result).traits.modes):
        raise InputError("This model has no failure modes to plot. Fit it with modes=True.")
    return modes


@host
def plot_mode_probability(result: Result, mode: str, at: Stress | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """One mode alone on Weibull paper, at each stress level and at use. Other and masked failures count as censored."""
    model, _ = model_of(result), _modes(result)
    ax, groups = axes(ax), stress_groups(result)
    rows = rows_of(data_of_mode(model, result.data, int(active_modes(model, mode).argmax())))
    points = [plotting_positions(rows, chosen) for _, _, chosen in groups]
    seen = np.concatenate([[0.05, 0.8], *(shares for _, shares in points)])
    shares = -np.expm1(-np.geomspace(seen.min() / 2, -np.log((1 - seen.max()) / 2), 100))
    heights = curves.paper(result, shares)
    for index, ((name, profile, _), (times, own)) in enumerate(zip(groups, points, strict=True)):
        ax.plot(curves.times_at(result, profile, shares, mode), heights, color=colour(index), linewidth=1.2)
        ax.plot(times, curves.paper(result, own), label=name + " (no failures)" * (not len(times)), **marks(index))
    if at is not None and model.columns:
        label = literal(f"use: {describe_stress(at)}")
        ax.plot(curves.times_at(result, at, shares, mode), heights, color=USE_COLOUR, linewidth=1.6, label=label)
    ax.set_xscale("log")
    percent_ticks(ax, result, heights)
    return legend_below(finish(ax, f"The mode {mode} alone", f"time ({time_unit(result.data)})", "percent failed"))


@host
def plot_mode_lives(
    result: Result, at: Stress | None = None, *, column: str | None = None, p: float = 0.1, ax: "Axes | None" = None
) -> "Axes":
    """Each mode's quantile `p` against one stress, and where two cross. The other stresses are held as in `at`, or
    else as in the first row."""
    modes, relation, conditions = _modes(result), pick_column(result, column), conditions_of(result.data)
    if isinstance(relation, Categorical):
        raise InputError(f'"{relation.column}" is categorical, so the modes have no lines along it. Name another.')
    ax, column = axes(ax), relation.column
    held = {name: conditions.stress_at(name, rows_of(result.data).time)[0] for name in model_of(result).columns}
    held |= {name: values[-1] for name, values in as_profile(at).stress.items()}
    values = np.append(conditions.values(column), held[column]).astype(float)
    values = values[values > lowest_stress(relation)]
    spare = 0.05 * (np.ptp(values) or abs(values[0]) or 1)
    line = np.linspace(
        max(values.min() - spare, (values.min() + lowest_stress(relation)) / 2), values.max() + spare, 40
    )
    lives = {
        mode: np.array([curves.times_at(result, held | {column: value}, np.array([p]), mode)[0] for value in line])
        for mode in (*modes, None)
    }
    for index, mode in enumerate(modes):
        ax.plot(line, lives[mode], _LINES[index % 4], color=colour(index), linewidth=1.6, label=literal(mode))
    ax.plot(line, lives[None], color=USE_COLOUR, linewidth=0.8, label="any mode")
    for first, second in combinations(modes, 2):
        with np.errstate(invalid="ignore"):
            gap = np.log(lives[first] / lives[second])
        for at_step in np.flatnonzero(gap[:-1] * gap[1:] < 0):
            cross = line[at_step] + (line[1] - line[0]) * gap[at_step] / (gap[at_step] - gap[at_step + 1])
            life = np.exp(np.interp(cross, line, np.log(lives[first])))
            ax.plot(cross, life, "o", color=USE_COLOUR, label=literal(f"{first} and {second} cross at {cross:.4g}"))
    if at is not None:
        ax.axvline(held[column], color="#777777", linewidth=0.8, label="use stress")
    ax.set_yscale("log")
    stress_axis(ax, relation, line)
    label = f"time to {percent(p)} failed ({time_unit(result.data)})"
    return finish(ax, "Each mode's life against stress", stress_label(model_of(result), column), label)


@host
def plot_incidence(result: Result, *, ax: "Axes | None" = None) -> "Axes":
    """The share of all units failed of each mode: in the data as steps, and in the model as lines. With several stress
    levels it shows the one with the most failures."""
    modes, rows = _modes(result), jax.tree.map(np.asarray, rows_for(model_of(result), result.data))
    if not (groups := stress_groups(result)):
        raise InputError("This test has too many stress levels for a plot of one. Use cumulative_incidence.")
    ax, (name, profile, chosen) = axes(ax), max(groups, key=lambda group: rows.failures[group[2]].sum())
    time, found = incidence_of(rows, modes, chosen)
    edges = np.linspace(0, min(curves.share_by(result, profile, rows.time[chosen].max()), 0.9999), 201)
    shares = curves.mode_shares_at(result, profile, curves.times_at(result, profile, (edges[1:] + edges[:-1]) / 2))
    known = 1 - sum(own[-1] for label, own in found.items() if label not in modes) / sum(
        own[-1] for own in found.values()
    )
    for index, label in enumerate(dict.fromkeys([*modes, *found])):
        if label in modes:
            fitted = 100 * known * np.cumsum(shares[index]) * edges[1]
            ax.plot(curves.times_at(result, profile, edges[1:]), fitted, color=colour(index), linewidth=0.9)
        own = np.append(0, found.get(label, 0 * time))
        ax.step(np.append(0, time), 100 * own, where="post", color=colour(index), linewidth=1.8, label=literal(label))
    title = "Cumulative incidence" + (f" at {name}" if len(groups) > 1 else "")
    return finish(ax, title, f"time ({time_unit(result.data)})", "percent of units failed")
