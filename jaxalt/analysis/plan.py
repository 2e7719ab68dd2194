"""The plan of a plan file: evaluated, optimised, sized, or compared under other patterns of removal."""

from dataclasses import dataclass
from functools import partial

import jaxalt
from jaxalt.analysis.writing import require_image_name, require_writable
from jaxalt.fitting.summary.results import Summary, joined_summaries
from jaxalt.options.cures import cure
from jaxalt.options.requests import PlanRequest
from jaxalt.planning.costs import Prices, checked_prices
from jaxalt.planning.evaluation import summarise_cells
from jaxalt.planning.optimum import Optimum, optimize_plan, summary_of
from jaxalt.planning.sizing import size_plan
from jaxalt.simulation.named_schemes import ProgressiveII, TypeII, removals
from jaxalt.simulation.plans import Group, Plan, group_with
from jaxalt.simulation.schemes import scheme_with
from jaxalt.studies.cells import Cell, scenario_of
from jaxalt.studies.plan_files import (
    PlanFile,
    confidence_level,
    costs_in,
    optimisation_settings,
    plan_file_text,
    read_plan_file,
    truth_notes,
    values_found,
)
from jaxalt.support import limits
from jaxalt.support.errors import InputError
from jaxalt.support.files import write_text
from jaxalt.support.notices import notice

_REPLICATES = 2000
# A spread takes two.
_LEAST_REPLICATES = 2


def _prices_in(file: PlanFile) -> list[Prices | None]:
    return [None if cost is None else checked_prices(cost) for cost in costs_in(file)]


def _with_pattern(plan: Plan, pattern: str) -> Plan:
    def changed(group: Group) -> Group:
        scheme = group.censoring
        if isinstance(scheme, TypeII):
            scheme = ProgressiveII([0] * scheme.failures, withdraw=scheme.withdraw, inspect=scheme.inspect)
        if hasattr(scheme, "removals"):
            scheme = scheme_with(scheme, removals=removals(group.n, len(scheme.removals), pattern))
        return group_with(group, censoring=scheme)

    if not any(isinstance(group.censoring, TypeII) or hasattr(group.censoring, "removals") for group in plan.groups):
        raise InputError(
            notice(
                "no-removals",
                "{removals} needs a group whose scheme has failures or removals. Give one such a scheme.",
                removals=cure("removals"),
            )
        )
    return Plan(map(changed, plan.groups), stop=plan.stop)


@dataclass
class _Planner:
    """For a file of one cell. `replicates` and `seed` are for checking a plan by simulation."""

    file: PlanFile
    replicates: int
    seed: int

    def __post_init__(self) -> None:
        self.cell = self.file.only_cell()
        self.fixed = scenario_of(self.cell).fixed
        self.quantities, self.limits = optimisation_settings(self.file)

    def optimised(self, units: int | None) -> Optimum:
        settings = dict(self.limits)
        settings["units"] = units
        return optimize_plan(
            self.cell.model,
            self.cell.truth,
            self.cell.plan,
            self.quantities,
            fixed=self.fixed,
            replicates=self.replicates,
            seed=self.seed,
            given=self.cell.given,
            **settings,
        )

    def sized(self, plan: Plan, factor: float) -> Plan:
        level = confidence_level(self.file)
        aim = self.quantities[0]
        cell = self.cell
        return size_plan(
            cell.model, cell.truth, plan, aim, factor=factor, level=level, fixed=self.fixed, given=cell.given
        )

    def sized_optimum(self, best: Plan, factor: float) -> Plan:
        sized = self.sized(best, factor)
        if not self.limits["least_failures"] or sized.units >= best.units:
            return sized
        # With fewer units the least failures bind harder, and shift the best plan.
        smaller = self.optimised(sized.units).plan
        resized = self.sized(smaller, factor)
        return resized if resized.units > smaller.units else smaller

    def evaluated(self, plans: dict[str, Plan]) -> Summary:
        cells = {}
        for label, plan in plans.items():
            cell = Cell(
                self.cell.model, self.cell.truth, plan, self.quantities, fixed=self.fixed, given=self.cell.given
            )
            cells[label] = scenario_of(cell)
        (prices,) = _prices_in(self.file)
        return summarise_cells(cells, self.replicates, self.seed, dict.fromkeys(cells, prices))


def _every_cell(file: PlanFile, replicates: int, seed: int) -> Summary:
    cells = {}
    prices = {}
    for cell, cell_prices in zip(map(scenario_of, file.cells), _prices_in(file), strict=True):
        cells[cell.label_words] = cell
        prices[cell.label_words] = cell_prices
    return summarise_cells(cells, replicates, seed, prices)


def _replicates(request: PlanRequest, file: PlanFile) -> int:
    """The file's number also serves `simulate` and `study`, which take fewer and more than a plan's check does."""
    of_file = min(max(file.replicates or _REPLICATES, _LEAST_REPLICATES), limits.RESAMPLES)
    return request.file.replicates or of_file


def _with_values_found(summary: Summary, file: PlanFile) -> Summary:
    notes = truth_notes(file)
    if not notes:
        return summary
    found = Summary({"cells": values_found(file), "warnings": []}, [], [*notes])
    return joined_summaries(summary, "planning_values", found)


def run_plan(request: PlanRequest) -> Summary:
    require_writable([request.out, request.plot], [request.file.source])
    require_image_name(request.plot)
    file = read_plan_file(request.file.source)
    if any(scenario_of(cell).data is not None for cell in file.cells):
        raise InputError(
            f"{request.file.source}: its data come from your own function, so it has no plan to evaluate. Run it as a "
            "study, or give groups in place of data."
        )
    return _with_values_found(_outcome(request, file), file)


def _outcome(request: PlanRequest, file: PlanFile) -> Summary:
    replicates = _replicates(request, file)
    seed = file.seed if request.file.seed is None else request.file.seed
    if not (request.optimize or request.precision or request.removals or request.out):
        return _every_cell(file, replicates, seed)

    planner = _Planner(file, replicates, seed)
    plan = planner.cell.plan
    if request.removals:
        patterns = [name.strip() for name in request.removals.split(",")]
        return planner.evaluated({pattern: _with_pattern(plan, pattern) for pattern in patterns})
    if request.precision and not planner.quantities:
        raise InputError(
            notice(
                "no-quantity",
                "{source}: {precision} needs a quantity. Add use and quantiles to the file.",
                source=request.file.source,
                precision=cure("precision"),
            )
        )

    if request.precision and request.optimize and planner.limits["budget"] is not None:
        raise InputError(
            notice(
                "budget-and-precision",
                "{source}: its budget and {precision} would each set the number of units. Keep one of them.",
                source=request.file.source,
                precision=cure("precision"),
            )
        )

    optimum = None
    if request.optimize:
        optimum = planner.optimised(planner.limits["units"])
        plan = optimum.plan
    if request.precision:
        size = planner.sized_optimum if request.optimize else planner.sized
        plan = size(plan, request.precision)
    outcome = summary_of(optimum) if optimum and not request.precision else planner.evaluated({"": plan})

    if request.out:
        write_text(request.out, plan_file_text(file, plan, request.out))
    if request.plot and optimum and not optimum.curves:
        raise InputError("The budget settles all of this plan, so it has no other choice to plot. Leave out the plot.")
    if request.plot and optimum:
        from jaxalt.report.pages import write_figure

        write_figure([partial(jaxalt.plot_choice, optimum, choice) for choice in optimum.curves], request.plot)
    return outcome
