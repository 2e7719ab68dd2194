"""Plots of a study and of a planned test. Each draws on `ax`, or on a new figure."""

from typing import TYPE_CHECKING, Any

import numpy as np

from jaxalt.planning.demonstration import Demonstration
from jaxalt.planning.optimum import Optimum
from jaxalt.report.canvas import USE_COLOUR, axes, colour, finish, literal, marks
from jaxalt.studies.results import Study
from jaxalt.support.display import counted, show
from jaxalt.support.errors import InputError, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def plot_coverage(study: Study, quantity: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Each interval method's coverage in each cell, with two Monte Carlo errors. `quantity` is a name, and by
    default the last."""
    names = [result["quantity"] for result in study.cells[0]["results"]]
    if (quantity := getattr(quantity, "name", quantity) or names[-1]) not in names:
        raise unknown("quantity", quantity, names)
    cells: list[dict[str, Any]] = [
        next((r["intervals"] for r in cell["results"] if r["quantity"] == quantity), {}) for cell in study.cells
    ]
    if not (methods := list(dict.fromkeys(name for cell in cells for name in cell))):
        raise InputError("This study has no intervals to plot. Give its cells some.")
    ax = axes(ax)
    for index, method in enumerate(methods):
        places, entries = zip(*((at, cell[method]) for at, cell in enumerate(cells) if method in cell), strict=True)
        shift = (index - (len(methods) - 1) / 2) * 0.5 / len(methods)
        coverage, error = np.array([(entry["coverage"], entry["mc_error"]["coverage"]) for entry in entries]).T
        ax.errorbar(
            np.add(places, shift), 100 * coverage, 200 * error, label=literal(method), elinewidth=1, **marks(index)
        )
    for level in {entry["level"] for cell in cells for entry in cell.values()} - {None}:
        ax.axhline(100 * level, color=USE_COLOUR, linewidth=0.8)
    labels = [
        literal(", ".join(map(str, cell["labels"].values())) or str(at + 1)) for at, cell in enumerate(study.cells)
    ]
    every, long = -(-len(labels) // 30), sum(map(len, labels)) > 60
    ax.set_xticks(
        range(len(labels))[::every], labels[::every], rotation=45 * long, ha="right" if long else "center", fontsize=8
    )
    ax.set_xlim(-0.5, len(labels) - 0.5)
    return finish(ax, f"Coverage of {quantity}", ", ".join(study.cells[0]["labels"]) or "cell", "coverage (percent)")


def plot_choice(optimum: Optimum, choice: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Precision as one choice moves from its best value. `choice` is a key of `curves`, by default the first."""
    if (choice := choice or next(iter(optimum.curves))) not in optimum.curves:
        raise unknown("choice", choice, optimum.curves)
    ax, curve = axes(ax), optimum.curves[choice]
    ax.plot(
        curve.values,
        curve.criterion,
        color=colour(0),
        linestyle=":",
        label=None if curve.allowed.all() else "too few failures",
    )
    ax.plot(curve.values, np.where(curve.allowed, curve.criterion, np.nan), color=colour(0))
    ax.axvline(curve.chosen, color=colour(1), linestyle="--", linewidth=1, label=f"chosen: {curve.chosen:.4g}")
    best = np.nanmin(curve.criterion)
    ax.set_ylim(0.9 * best, min(3 * best, 1.05 * np.nanmax(curve.criterion)))
    return finish(ax, "What another choice would cost", choice, optimum.criterion)


def plot_demonstration(demonstration: Demonstration, *, ax: "Axes | None" = None) -> "Axes":
    """The chance of passing against the product's true share of failures at use."""
    ax, (reliability, passing), found = axes(ax), demonstration.curve, demonstration.to_dict()
    ax.plot(100 * (1 - reliability), 100 * passing, color=colour(0))
    ax.axvline(100 * (1 - found["reliability"]), color=colour(1), linestyle="--", linewidth=1, label="the requirement")
    ax.set(xscale="log", ylim=(0, 100))
    title = (
        f"{found['units']:,} units for {show(found['test_time'])}, with {counted(found['failures'], 'failure')} allowed"
    )
    return finish(ax, title, f"true percent failed at use by time {show(found['time'])}", "chance of passing (percent)")


def plot_study(
    study: Study, figure: str = "mse", quantity: str | None = None, *, against: str = "n", ax: "Axes | None" = None
) -> "Axes":
    """One figure, such as "mse" or "coverage", against a label of the cells, with two Monte Carlo errors. There is a
    line for each method and each value of the other labels. `quantity` is by default the last."""
    frame, labels = study.to_frame(), list(study.cells[0]["labels"])
    names = [result["quantity"] for result in study.cells[0]["results"]]
    quantity = "tests" if figure == "rejection_rate" else getattr(quantity, "name", quantity) or names[-1]
    figures = [key.removesuffix("_mc_error") for key in frame if key.endswith("_mc_error")]
    for kind, name, known in (
        ("label", against, labels),
        ("figure", figure, figures),
        ("quantity", quantity, [*names, "tests"]),
    ):
        if name not in known:
            raise unknown(kind, name, known)
    ax, frame = axes(ax), frame[frame.quantity == quantity].dropna(subset=figure)
    lines = frame.groupby(["method", *(label for label in labels if label != against)], sort=False)
    for index, (name, own) in enumerate(lines):
        style: dict[str, Any] = marks(index) | {
            "linestyle": "-",
            "linewidth": 1,
            "label": literal(", ".join(map(str, name))),
        }
        ax.errorbar(own[against], own[figure], 2 * own[f"{figure}_mc_error"], **style)
    if frame[against].dtype.kind in "if" and frame[against].nunique() <= 12:
        ax.set_xticks(frame[against].unique())
    if figure == "coverage":
        for level in frame.level.dropna().unique():
            ax.axhline(level, color=USE_COLOUR, linewidth=0.8)
    elif figure in ("mse", "rmse") and (frame[figure] > 0).all():
        ax.set_yscale("log")
    return finish(
        ax, f"{figure.upper() if figure.endswith('mse') else figure.capitalize()} of {quantity}", against, figure
    )
