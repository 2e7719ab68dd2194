"""Plots of estimates and their uncertainty. Each draws on `ax`, or on a new figure."""

from collections.abc import Callable
from statistics import NormalDist
from typing import TYPE_CHECKING

import numpy as np

from jaxalt.bayes.posteriors import Posterior
from jaxalt.dataset.rows import rows_of
from jaxalt.fitting.fits import Fit, estimation_of
from jaxalt.fitting.summary.answers import single_bounds
from jaxalt.model.parameters import POSITIVE
from jaxalt.quantities.life import Hazard, MeanLife, Quantile, Quantity, Reliability, target_of
from jaxalt.report import curves
from jaxalt.report.canvas import USE_COLOUR, axes, colour, finish, time_unit
from jaxalt.report.curves import BAND_POINTS, Result, model_of
from jaxalt.stress.profiles import Stress, describe_stress
from jaxalt.support.display import percent
from jaxalt.support.errors import require_number

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _against_time(
    result: Result, kind: type, at: Stress | None, method: str, level: float, ax: "Axes | None"
) -> tuple["Axes", str]:
    ends = curves.times_at(result, at, np.geomspace(0.002, 0.98, 50) * max(curves.share_that_fails(result, at), 1e-12))
    ends = ends[np.isfinite(ends) & (ends > 0)]
    # Where nothing fails at this stress, the test's own span has to do.
    ends = ends if len(ends) else rows_of(result.data).time.max() * np.array([0.1, 10])
    spread_out = ends[-1] > 300 * ends[0] and curves.life_axis(result) == "log"
    times = (
        np.geomspace(ends[0], ends[-1], 2 * BAND_POINTS)
        if spread_out
        else np.linspace(ends[0] / 2, ends[-1], 2 * BAND_POINTS)
    )
    middle, lower, upper, name = curves.band(result, [kind(time, at) for time in times], method, level)
    ax = axes(ax)
    ax.plot(times, middle, color=colour(0), label="estimate" if isinstance(result, Fit) else "posterior median")
    shown = middle[middle > 0] if (middle > 0).any() else np.zeros(1)
    ax.fill_between(
        times,
        np.maximum(lower, shown.min() / 1e6),
        np.minimum(upper, shown.max() * 1e6),
        color=colour(0),
        alpha=0.2,
        linewidth=0,
        label=name,
    )
    ax.set_xscale("log" if spread_out else "linear")
    return ax, f"{kind.__name__} at {describe_stress(at)}" if at else kind.__name__


def plot_reliability(
    result: Result, at: Stress | None = None, *, method: str = "profile", level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The share still running against time, at a use stress or profile, with pointwise bounds."""
    ax, title = _against_time(result, Reliability, at, method, level, ax)
    most = curves.share_that_fails(result, at)
    ax.set_ylim(*((1 - 2 * most, 1 + 0.04 * most) if 0 < most < 0.25 else (0, 1.02)))
    return finish(ax, title, f"time ({time_unit(result.data)})", "share still running")


def plot_hazard(
    result: Result, at: Stress | None = None, *, method: str = "profile", level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """The failure rate against time, at a use stress or profile, with pointwise bounds."""
    ax, title = _against_time(result, Hazard, at, method, level, ax)
    if ((rates := np.asarray(ax.lines[-1].get_ydata())) > 0).any():
        ax.set_yscale("log")
        bottom, top = ax.get_ylim()
        ax.set_ylim(max(bottom, rates[rates > 0].min() / 100), min(top, rates.max() * 100))
    unit = time_unit(result.data)
    return finish(ax, title, f"time ({unit})", f"failure rate (1 / {unit})")


def bounds_drawings(fit: Fit, at: Stress | None, level: float) -> list[Callable[..., "Axes"]]:
    """Without an estimate: the least time by which each share fails, if the data bound it."""
    shares = np.geomspace(0.001, 0.9, BAND_POINTS)
    found = single_bounds(estimation_of(fit), [Quantile(share, at) for share in shares], level, "lower", None)
    times = np.array([each.lower if 0 < each.lower < np.inf else np.nan for each in found])

    def draw(ax: "Axes") -> "Axes":
        ax.loglog(times, 100 * shares, color=colour(0), label=f"{percent(level)} upper bound")
        ax.fill_between(times, 100 * shares, 100, color=colour(1), alpha=0.15, linewidth=0, label="ruled out")
        title = f"The most that can have failed{f' at {describe_stress(at)}' if describe_stress(at) else ''}"
        return finish(ax, title, f"time ({time_unit(fit.data)})", "percent failed")

    return [draw] if np.isfinite(times).sum() > 1 else []


def _label(result: Result, quantity: Quantity | str) -> str:
    name = target_of(model_of(result), quantity).name
    if isinstance(quantity, str):
        unit = model_of(result).parameters[quantity].meaning
    else:
        unit = time_unit(result.data) if isinstance(quantity, Quantile | MeanLife) else ""
        unit = f"1 / {time_unit(result.data)}" if isinstance(quantity, Hazard) else unit
    place = describe_stress(getattr(quantity, "at", None))
    return name + (f" at {place}" if place else "") + (f" ({unit})" if unit else "")


def plot_profile(fit: Fit, quantity: Quantity | str, *, level: float = 0.95, ax: "Axes | None" = None) -> "Axes":
    """The profile likelihood relative to its maximum. The interval is where it lies above the line."""
    values, heights = fit.profile(quantity)
    ax, score = axes(ax), NormalDist().inv_cdf((1 + require_number("level", level, 0, 1)) / 2)
    ax.plot(values, np.exp(heights - fit.log_likelihood), color=colour(0))
    ax.axhline(
        np.exp(-(score**2) / 2), color=colour(1), linestyle="--", linewidth=1, label=f"{percent(level)} interval"
    )
    ax.set(
        xscale="log" if target_of(model_of(fit), quantity).range == POSITIVE and values[0] > 0 else "linear",
        ylim=(0, 1.05),
    )
    return finish(ax, "Profile likelihood", _label(fit, quantity), "relative likelihood")


def _skewed(draws: np.ndarray) -> bool:
    low, high = np.quantile(draws, [0.01, 0.99])
    return bool(draws.min() > 0 and high > 8 * low)


def plot_density(
    posterior: Posterior, quantity: Quantity | str, *, level: float = 0.95, ax: "Axes | None" = None
) -> "Axes":
    """A histogram of the draws, with the median and the equal-tailed interval."""
    draws, summary = posterior.draws(quantity).ravel(), posterior.marginal(quantity, level=level)
    ax, draws = axes(ax), draws[np.isfinite(draws)]
    logged = _skewed(draws)
    values = np.log(draws) if logged else draws
    heights, edges = np.histogram(values, 60, tuple(np.quantile(values, [0.0005, 0.9995])), density=True)
    ax.stairs(heights, np.exp(edges) if logged else edges, fill=True, color=colour(0), alpha=0.55)
    ax.axvline(summary.median, color=USE_COLOUR, linewidth=1.2, label="median")
    for end, label in ((summary.lower, f"{percent(level)} credible interval"), (summary.upper, None)):
        ax.axvline(end, color=colour(1), linestyle="--", linewidth=1, label=label)
    ax.set_xscale("log" if logged else "linear")
    return finish(ax, "Posterior density", _label(posterior, quantity), "density of the log" if logged else "density")


def plot_trace(posterior: Posterior, quantity: Quantity | str, *, ax: "Axes | None" = None) -> "Axes":
    """Each chain's draws in order. Chains that have mixed overlap like noise."""
    draws, ax = posterior.draws(quantity), axes(ax)
    every = -(-draws.shape[1] // 500)
    for index, chain in enumerate(draws[:7]):
        ax.plot(
            np.arange(len(chain))[::every],
            chain[::every],
            color=colour(index),
            linewidth=0.5,
            alpha=0.8,
            label=f"chain {index + 1}",
        )
    ax.set_yscale("log" if _skewed(draws[np.isfinite(draws)]) else "linear")
    return finish(ax, "Trace", "draw", _label(posterior, quantity))
