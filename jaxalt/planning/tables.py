"""Evaluations of plans, as blocks to display."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxalt.fitting.summary.missions import damage_at_use
from jaxalt.planning.costs import cost_words
from jaxalt.quantities.contract import Quantity
from jaxalt.quantities.places import label_of
from jaxalt.simulation.plans import Plan, censoring_words, group_names, stress_words
from jaxalt.studies.scenarios import Scenario
from jaxalt.support.display import Block, Table, percent, show
from jaxalt.support.errors import listed

_DIGITS = 4
# With more steps than this, only their total fits in a table.
_STEPS_SHOWN = 6


def _by_step(failures: Float[np.ndarray, "steps"]) -> str:
    if len(failures) > _STEPS_SHOWN:
        return f"{failures.sum():.1f}"
    return " + ".join(f"{count:.1f}" for count in failures)


def _group_table(plan: Plan, evaluation: dict[str, Any], units: Mapping[str, str]) -> Table:
    rows = []
    for index, (name, group) in enumerate(zip(group_names(plan), plan.groups, strict=True)):
        failures = _by_step(evaluation["expected_failures_by_step"][index])
        duration = show(evaluation["expected_duration_by_group"][index], _DIGITS)
        rows.append([name, stress_words(group, units), censoring_words(group), group.n, failures, duration])
    counted = "readings" if plan.groups[0].measure else "expected failures"
    return Table(["group", "stress", "censoring", "units", counted, "duration"], rows, labels=3)


def _precision_table(evaluation: dict[str, Any], quantities: Sequence[Quantity | str]) -> Table:
    keys = ("truth", "linked_std_error", "simulated_sd", "simulated_robust_sd")
    rows = []
    entries = (*evaluation["parameters"].values(), *evaluation["predictions"])
    for entry, quantity in zip(entries, quantities, strict=True):
        figures = [show(entry[key], _DIGITS) for key in keys]
        rows.append([label_of(quantity), entry["scale"], *figures])
    return Table(["quantity", "scale", "truth", "large-sample sd", "simulated sd", "from quartiles"], rows, labels=2)


def given_notes(evaluations: Iterable[dict[str, Any]]) -> list[Block]:
    """How a test that was already run is counted, if any of these has one."""
    tests = dict.fromkeys(evaluation["given"] for evaluation in evaluations if "given" in evaluation)
    if not tests:
        return []
    return [
        f"The precision counts the given test, {listed(tests)}, and each simulated test is fitted together with it. "
        "Its data never vary, so their own share of the variance is added to the simulated sd from the large-sample "
        "formula. Units, failures and durations are of the new test alone."
    ]


def plan_blocks(cell: Scenario, evaluation: dict[str, Any]) -> list[Block]:
    """One plan in full: its groups, the precision of each estimate, and how those were found."""
    duration = show(evaluation["expected_duration"], _DIGITS)
    no_estimate = percent(round(evaluation["chance_of_no_estimate"], _DIGITS))
    note = (
        f"Expected duration {duration}. No estimate in {no_estimate} of {evaluation['replicates']:,} simulated tests "
        f"(seed {evaluation['seed']}). Information by {evaluation['information']}."
    )
    blocks: list[Block] = [
        _group_table(cell.plan, evaluation, cell.model.stress_units),
        _precision_table(evaluation, cell.wanted),
        *damage_at_use(cell.model, cell.free, cell.quantities).blocks,
        note,
    ]
    if "cost" in evaluation:
        blocks.append(cost_words(evaluation["cost"]))
    return blocks + given_notes([evaluation])


def comparison_table(evaluations: Mapping[str, dict[str, Any]], name: str, noun: str) -> Table:
    """A row for each plan, with the precision of the quantity or parameter `name`. `noun` is what it observes."""
    rows = []
    for label, evaluation in evaluations.items():
        entries = (*evaluation["predictions"], *evaluation["parameters"].values())
        precision = next(entry for entry in entries if entry["quantity"] == name)
        figures = (
            sum(evaluation["expected_failures"]),
            evaluation["expected_duration"],
            precision["linked_std_error"],
            precision["simulated_sd"],
        )
        shown = [show(figure, _DIGITS) for figure in figures]
        rows.append([label, evaluation["units"], *shown, f"{evaluation['chance_of_no_estimate']:.1%}"])
    scale = "" if precision["scale"] == "plain" else f"{precision['scale']} "
    header = ["plan", "units", f"{noun}s", "duration", f"sd of {scale}{name}", "simulated", "no estimate"]
    if any("cost" in evaluation for evaluation in evaluations.values()):
        header.append("cost")
        for row, evaluation in zip(rows, evaluations.values(), strict=True):
            row.append(evaluation.get("cost", {}).get("total"))
    return Table(header, rows)


def criterion_note(evaluations: Mapping[str, dict[str, Any]], label: str) -> str:
    """The value that was minimised, for the original plan first."""
    values = {name: show(evaluation["criterion_value"], _DIGITS) for name, evaluation in evaluations.items()}
    before = values.pop("original")
    if np.isnan(evaluations["original"]["criterion_value"]):
        before = "without a value"
    others = "".join(f", and {value} for the {name} plan" for name, value in values.items() if name != "optimised")
    return f"Criterion ({label}): {before} before, {values['optimised']} after{others}."
