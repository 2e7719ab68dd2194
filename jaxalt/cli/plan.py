from functools import partial
from typing import TYPE_CHECKING, Any

import click

from jaxalt.cli import options, output
from jaxalt.support.errors import InputError

if TYPE_CHECKING:
    from jaxalt import Group, Optimum, Plan

_REPLICATES = 2000


def _with_pattern(plan: "Plan", pattern: str) -> "Plan":
    import jaxalt
    from jaxalt.simulation.plans import group_with
    from jaxalt.simulation.schemes import scheme_with

    def changed(group: "Group") -> "Group":
        scheme = group.censoring
        if isinstance(scheme, jaxalt.TypeII):
            scheme = jaxalt.ProgressiveII([0] * scheme.failures, withdraw=scheme.withdraw, inspect=scheme.inspect)
        if hasattr(scheme, "removals"):
            scheme = scheme_with(scheme, removals=jaxalt.removals(group.n, len(scheme.removals), pattern))
        return group_with(group, censoring=scheme)

    if not any({"removals", "failures"} & set(vars(group.censoring)) for group in plan.groups):
        raise InputError("--removals needs a group whose scheme has failures or removals. Give one such a scheme.")
    return jaxalt.Plan(map(changed, plan.groups), stop=plan.stop)


@click.command("plan", short_help="Evaluate, size or optimise a test plan.")
@options.plan_file
@click.option("--optimize", is_flag=True, help="Find the best plan within the limits in the file's [optimize] table.")
@click.option(
    "--precision",
    type=click.FloatRange(1, min_open=True),
    metavar="FACTOR",
    help="Size the plan, so that the bounds lie within this factor of the estimate.",
)
@click.option("--removals", "patterns", metavar="LIST", help="Compare removal patterns, as in first,middle,even,last.")
@click.option("--out", metavar="FILE.toml", help="Write the resulting plan as a plan file.")
@click.option("--plot", metavar="FILE.png", help="With --optimize, plot precision against each choice.")
@options.as_json
def command(**flags: Any) -> None:
    """Evaluate, size or optimise a test plan, and check it by simulation.

    A file with a grid gives a table that compares its plans.
    """
    if flags["plot"] and not flags["optimize"]:
        raise click.UsageError("--plot needs --optimize.")
    if flags["patterns"] and (flags["optimize"] or flags["precision"] or flags["out"]):
        raise click.UsageError("--removals compares plans. Use it without --optimize, --precision and --out.")
    output.require_writable([flags["out"], flags["plot"]], [flags["source"]])
    output.require_image_name(flags["plot"])
    import jaxalt
    from jaxalt.planning.evaluation import summarise_cells
    from jaxalt.studies.cells import scenario_of
    from jaxalt.studies.plan_files import confidence_level, optimisation_settings, plan_file_text
    from jaxalt.support.files import write_text

    file = jaxalt.read_plan_file(flags["source"])
    checking: dict[str, Any] = {
        "replicates": flags["replicates"] or _REPLICATES,
        "seed": file.seed if flags["seed"] is None else flags["seed"],
    }
    if not any(flags[key] for key in ("optimize", "precision", "patterns", "out")):
        cells = {
            ", ".join(f"{key} = {value}" for key, value in cell.labels.items()): scenario_of(cell)
            for cell in file.cells
        }
        output.show_summary(summarise_cells(cells, **checking), flags["as_json"])
        return
    cell, (quantities, limits) = file.only_cell(), optimisation_settings(file)
    plan, fixed = cell.plan, scenario_of(cell).fixed
    result = None

    def optimised(units: int | None) -> "Optimum":
        settings: dict[str, Any] = limits | checking | {"units": units, "fixed": fixed}
        return jaxalt.optimize_plan(cell.model, cell.truth, cell.plan, quantities, **settings)

    if flags["optimize"]:
        result = optimised(limits["units"])
        plan = result.plan
    if flags["precision"]:
        if not quantities:
            raise InputError(f"{flags['source']}: --precision needs a quantity. Add use and quantiles to the file.")
        sizing = {"factor": flags["precision"], "level": confidence_level(file), "fixed": fixed}
        sized = jaxalt.size_plan(cell.model, cell.truth, plan, quantities[0], **sizing)
        # With fewer units the least failures bind harder, and shift the best plan.
        if flags["optimize"] and limits["least_failures"] and sized.units < plan.units:
            plan = optimised(sized.units).plan
            sized = max(
                plan,
                jaxalt.size_plan(cell.model, cell.truth, plan, quantities[0], **sizing),
                key=lambda each: each.units,
            )
        plan = sized
    plans = (
        {name.strip(): _with_pattern(plan, name.strip()) for name in flags["patterns"].split(",")}
        if flags["patterns"]
        else plan
    )
    summary = (
        result
        if result and not flags["precision"]
        else jaxalt.evaluate_plan(cell.model, cell.truth, plans, quantities, fixed=fixed, **checking)
    )
    if flags["out"]:
        write_text(flags["out"], plan_file_text(file, plan))
    if flags["plot"] and result:
        from jaxalt.report.pages import write_figure

        write_figure([partial(jaxalt.plot_choice, result, name) for name in result.curves], flags["plot"])
    output.show_summary(summary, flags["as_json"])
