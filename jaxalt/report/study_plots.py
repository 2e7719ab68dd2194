"""Plots of a study and of a planned test. Each draws on `ax`, or on a new figure."""

import math
from typing import TYPE_CHECKING, Any

import numpy as np

from jaxalt.planning.demonstration import Demonstration
from jaxalt.planning.optimum import Optimum
from jaxalt.quantities.contract import Quantity
from jaxalt.report.canvas import USE_COLOUR, axes, colour, finish, literal, marks
from jaxalt.studies.results import Study
from jaxalt.support.display import counted, show
from jaxalt.support.errors import InputError, unknown

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# An error bar reaches this many Monte Carlo errors each way.
_ERRORS_SHOWN = 2
# A cell's methods stand side by side, in this share of the space between two cells.
_METHODS_WIDTH = 0.5
# More labels of cells would overlap. So would more characters in all, unless they are slanted.
_MOST_CELL_LABELS = 30
_MOST_UNSLANTED_CHARACTERS = 60
# A numeric label with no more values than this gets a tick at each.
_MOST_TICKS = 12
# The plot of a choice shows the criterion from just below its best value, to at most this multiple of it.
_WORST_SHOWN = 3


def _quantity_names(study: Study) -> list[str]:
    return [result["quantity"] for result in study.cells[0]["results"]]


def _chosen_name(quantity: Quantity | str | None, names: list[str]) -> str:
    name = quantity.name if isinstance(quantity, Quantity) else quantity
    return name or names[-1]


def _intervals_in(cell: dict[str, Any], quantity: str) -> dict[str, Any]:
    """The cell's figures for this quantity, by interval method."""
    for result in cell["results"]:
        if result["quantity"] == quantity:
            return result["intervals"]
    return {}


def _label_cells(ax: "Axes", study: Study) -> None:
    labels = []
    for number, cell in enumerate(study.cells, start=1):
        values = ", ".join(map(str, cell["labels"].values()))
        labels.append(literal(values or str(number)))
    every = math.ceil(len(labels) / _MOST_CELL_LABELS)
    places = range(0, len(labels), every)
    if sum(map(len, labels)) > _MOST_UNSLANTED_CHARACTERS:
        ax.set_xticks(places, labels[::every], rotation=45, ha="right", fontsize=8)
    else:
        ax.set_xticks(places, labels[::every], rotation=0, ha="center", fontsize=8)
    ax.set_xlim(-0.5, len(labels) - 0.5)


def plot_coverage(study: Study, quantity: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Each interval method's coverage in each cell, with two Monte Carlo errors.

    Args:
        study: A Study whose cells have intervals.
        quantity: The name of a quantity or a parameter. By default it is the last.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    names = _quantity_names(study)
    quantity = _chosen_name(quantity, names)
    if quantity not in names:
        raise unknown("quantity", quantity, names)
    cells = [_intervals_in(cell, quantity) for cell in study.cells]
    methods = list(dict.fromkeys(method for cell in cells for method in cell))
    if not methods:
        raise InputError("This study has no intervals to plot. Give its cells some.")

    ax = axes(ax)
    for index, method in enumerate(methods):
        places = [place for place, cell in enumerate(cells) if method in cell]
        entries = [cells[place][method] for place in places]
        coverage = np.array([entry["coverage"] for entry in entries])
        error = np.array([entry["mc_error"]["coverage"] for entry in entries])
        shift = (index - (len(methods) - 1) / 2) * _METHODS_WIDTH / len(methods)
        bar = 100 * _ERRORS_SHOWN * error
        ax.errorbar(np.add(places, shift), 100 * coverage, bar, label=literal(method), elinewidth=1, **marks(index))
    nominal_levels = {entry["level"] for cell in cells for entry in cell.values()} - {None}
    for level in nominal_levels:
        ax.axhline(100 * level, color=USE_COLOUR, linewidth=0.8)
    _label_cells(ax, study)
    cell_label = ", ".join(study.cells[0]["labels"]) or "cell"
    return finish(ax, f"Coverage of {quantity}", cell_label, "coverage (percent)")


def plot_choice(optimum: Optimum, choice: str | None = None, *, ax: "Axes | None" = None) -> "Axes":
    """Precision as one choice of a plan moves from its best value. The line is dotted where too few units fail.

    Args:
        optimum: An optimised plan.
        choice: A key of `optimum.curves`. By default it is the first.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    choice = choice or next(iter(optimum.curves))
    if choice not in optimum.curves:
        raise unknown("choice", choice, optimum.curves)
    ax = axes(ax)
    curve = optimum.curves[choice]
    dotted_label = None if curve.allowed.all() else "too few failures"
    ax.plot(curve.values, curve.criterion, color=colour(0), linestyle=":", label=dotted_label)
    ax.plot(curve.values, np.where(curve.allowed, curve.criterion, np.nan), color=colour(0))
    ax.axvline(curve.chosen, color=colour(1), linestyle="--", linewidth=1, label=f"chosen: {curve.chosen:.4g}")
    best = np.nanmin(curve.criterion)
    worst = np.nanmax(curve.criterion)
    ax.set_ylim(bottom=0.9 * best, top=min(_WORST_SHOWN * best, 1.05 * worst))
    return finish(ax, "What another choice would cost", choice, optimum.criterion)


def plot_demonstration(demonstration: Demonstration, *, ax: "Axes | None" = None) -> "Axes":
    """The chance of passing against the product's true share of failures at use: the operating characteristic.

    Args:
        demonstration: The result of `demonstrate`.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    ax = axes(ax)
    reliability, passing = demonstration.curve
    test = demonstration.to_dict()
    ax.plot(100 * (1 - reliability), 100 * passing, color=colour(0))
    ax.axvline(100 * (1 - test["reliability"]), color=colour(1), linestyle="--", linewidth=1, label="the requirement")
    ax.set(xscale="log", ylim=(0, 100))
    failures = counted(test["failures"], "failure")
    title = f"{test['units']:,} units for {show(test['test_time'])}, with {failures} allowed"
    return finish(ax, title, f"true percent failed at use by time {show(test['time'])}", "chance of passing (percent)")


def _require_known(kind: str, name: str, known: list[str]) -> None:
    if name not in known:
        raise unknown(kind, name, known)


def plot_study(
    study: Study, figure: str = "mse", quantity: str | None = None, *, against: str = "n", ax: "Axes | None" = None
) -> "Axes":
    """One figure of a study against a label of its cells, with two Monte Carlo errors.

    There is a line for each method and each value of the other labels.

    Args:
        study: The Study to plot.
        figure: A column of `study.to_frame()` that has a Monte Carlo error, such as "mse" or "coverage".
        quantity: The name of a quantity or a parameter. By default it is the last. "rejection_rate" needs none.
        against: The label for the horizontal axis.
        ax: The matplotlib axes to draw on. By default a new figure is made.

    Returns:
        The axes.
    """
    frame = study.to_frame()
    labels = list(study.cells[0]["labels"])
    names = _quantity_names(study)
    quantity = "tests" if figure == "rejection_rate" else _chosen_name(quantity, names)
    figures = [key.removesuffix("_mc_error") for key in frame if key.endswith("_mc_error")]
    _require_known("label", against, labels)
    _require_known("figure", figure, figures)
    _require_known("quantity", quantity, [*names, "tests"])

    ax = axes(ax)
    frame = frame[frame.quantity == quantity].dropna(subset=figure)
    other_labels = [label for label in labels if label != against]
    lines = frame.groupby(["method", *other_labels], sort=False)
    for index, (key, line) in enumerate(lines):
        name = literal(", ".join(map(str, key)))
        style: dict[str, Any] = marks(index) | {"linestyle": "-", "linewidth": 1, "label": name}
        ax.errorbar(line[against], line[figure], _ERRORS_SHOWN * line[f"{figure}_mc_error"], **style)

    numeric = frame[against].dtype.kind in "if"
    if numeric and frame[against].nunique() <= _MOST_TICKS:
        ax.set_xticks(frame[against].unique())
    if figure == "coverage":
        for level in frame.level.dropna().unique():
            ax.axhline(level, color=USE_COLOUR, linewidth=0.8)
    elif figure in ("mse", "rmse") and (frame[figure] > 0).all():
        ax.set_yscale("log")
    figure_name = figure.upper() if figure.endswith("mse") else figure.capitalize()
    return finish(ax, f"{figure_name} of {quantity}", against, figure)
