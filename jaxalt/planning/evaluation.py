"""What a plan will give: in large samples by its information, and at its own size by simulation."""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any

import numpy as np

from jaxalt.dataset.rows import rows_of
from jaxalt.engine.execution.compiler import compiled, host
from jaxalt.engine.optimise.search import STATUSES, is_maximum
from jaxalt.fitting.intervals.methods import covariance_from
from jaxalt.fitting.intervals.requests import slopes
from jaxalt.fitting.intervals.resampling import INFORMATION_STREAM
from jaxalt.fitting.many import count_statuses
from jaxalt.fitting.solve.estimation import estimate, linearise, linearise_at
from jaxalt.fitting.summary.results import Summary
from jaxalt.model.model import Model
from jaxalt.model.parameters import CHANCE, POSITIVE, REAL
from jaxalt.quantities.life import Quantity, target_of
from jaxalt.simulation.information import allows_quadrature, expect, failure_curve_of, information_at
from jaxalt.simulation.plans import Plan, censoring_words, group_names, group_to_dict
from jaxalt.simulation.schemes import settled_rule
from jaxalt.simulation.streams import stream
from jaxalt.stress.histories import NEVER, UNCHANGED
from jaxalt.stress.profiles import describe_stress, time_in_cycle
from jaxalt.studies.cells import Cell, scenario_of
from jaxalt.studies.chunks import cell_data
from jaxalt.studies.scenarios import Scenario
from jaxalt.support import limits
from jaxalt.support.display import Block, Caution, Table, percent, show
from jaxalt.support.errors import listed, require_count

_compiled_expect = compiled(expect)
_QUARTILE = NormalDist().inv_cdf(0.75)


def _information(cell: Scenario, seed: int) -> np.ndarray:
    return information_at(cell.model, cell.plan, cell.protocol, cell.free[None], stream(seed, INFORMATION_STREAM))


@host
def expected_information(model: Model, truth: Mapping[str, float], plan: Plan, *, seed: int = 0) -> np.ndarray:
    """The plan's Fisher information about the parameters, in the order of `parameter_names`. The seed serves only the
    schemes whose information is simulated."""
    cell = scenario_of(Cell(model, truth, plan))
    scales = cell.model.parameters.slopes(cell.free)
    return _information(cell, seed)[0] / np.outer(scales, scales)


def large_sample(cell: Scenario, seed: int) -> tuple[np.ndarray, np.ndarray]:
    """The linked value and standard error of each parameter and quantity."""
    information = _information(cell, seed)
    held = np.isin(cell.model.parameters.names, list(cell.fixed))[None]
    linear = linearise_at(cell.model, [target_of(cell.model, each) for each in cell.wanted], cell.free[None])
    return linear.value[0], linear.std_error(covariance_from(information, held))[0]


def _simulated(cell: Scenario, numbers: np.ndarray, seed: int) -> tuple[np.ndarray, ...]:
    """Each test's status, linked estimates, duration by group, and failures by group and step."""
    data, schedule = cell_data(cell, seed, numbers), cell.protocol.schedule
    estimation, rows, owner = estimate(cell.model, data, cell.fixed), rows_of(data), np.asarray(schedule.history)
    groups, segments = schedule.start.shape
    durations, failures = np.zeros((len(numbers), groups)), np.zeros((len(numbers), groups, segments))
    for group in range(groups):
        time, found = rows.time[:, owner == group], rows.failures[:, owner == group]
        durations[:, group] = np.where(rows.units[:, owner == group] > 0, time, 0.0).max(axis=1)
        in_cycle = time_in_cycle(cell.plan.groups[group].stress, time)
        step = np.maximum(np.searchsorted(schedule.start[group], in_cycle) - 1, 0)
        if cell.plan.groups[group].change:
            step = 1 * (time > rows.change[:, owner == group])
        np.add.at(failures[:, group], (np.arange(len(numbers))[:, None], step), found)
    values = linearise(cell.model, estimation.targets(cell.wanted), estimation.solution).value
    return estimation.solution.status, values, durations, failures


@np.errstate(invalid="ignore", over="ignore")
def _precision(cell: Scenario, seed: int, estimates: np.ndarray) -> list[dict[str, Any]]:
    targets, (values, errors) = [target_of(cell.model, each) for each in cell.wanted], large_sample(cell, seed)
    entries = []
    for index, (target, truth) in enumerate(zip(targets, cell.truths(), strict=True)):
        own = estimates[np.isfinite(estimates[:, index]), index]
        low, high = np.quantile(own, [0.25, 0.75]) if len(own) > 1 else (math.nan, math.nan)
        entries.append({
            "quantity": target.name,
            "truth": truth,
            "std_error": errors[index] * slopes([target], values[None, index : index + 1])[0, 0],
            "scale": {POSITIVE: "log", CHANCE: "logit", REAL: "plain"}.get(target.range, "linked"),
            "linked_std_error": errors[index],
            "simulated_sd": own.std(ddof=1) if len(own) > 1 else math.nan,
            "simulated_robust_sd": (high - low) / (2 * _QUARTILE),
        })  # fmt: skip
        entries[-1]["log_std_error"] = entries[-1]["std_error"] / truth if truth > 0 else math.nan
    return entries


@host
def evaluate_cell(cell: Scenario, replicates: int, seed: int) -> dict[str, Any]:
    count, size = (
        require_count("replicates", replicates, least=2, most=limits.RESAMPLES),
        max((1 << 21) // len(cell.protocol.slots), 2),
    )
    pieces = (_simulated(cell, np.arange(start, min(start + size, count)), seed) for start in range(0, count, size))
    status, estimates, durations, failures = map(np.concatenate, zip(*pieces, strict=True))
    failures, exact = failures.mean(axis=0), allows_quadrature(cell.model, cell.plan)
    if exact:
        expected = _compiled_expect(cell.model, cell.protocol, failure_curve_of(cell.plan), cell.free)
        failures = np.asarray(expected.failures) * cell.protocol.units[:, None]
    stops = [min(settled_rule(group.censoring).stop_time, NEVER) for group in cell.plan.groups]
    if cell.protocol.schedule.cycles is not None:
        stops = np.minimum(stops, cell.protocol.schedule.cycles.period).tolist()
    reached = np.asarray(cell.protocol.schedule.start) < np.array(stops)[:, None]
    reached |= np.asarray(cell.protocol.schedule.start) == UNCHANGED
    entries, count_of_parameters = _precision(cell, seed, estimates), len(cell.model.parameters.names)
    warnings, chance = [], float((~is_maximum(status)).mean())
    if any(math.isnan(entry["linked_std_error"]) for entry in entries[:count_of_parameters]):
        warnings.append("This plan cannot tell all the parameters apart. Add a stress level, or fix a parameter.")
    elif chance > 0.01:
        warnings.append(f"{chance:.1%} of such tests end with no estimate. Plan for more failures at each level.")
    warnings += cell.profile_warnings()
    thresholds = [cell.model.parameters.names[index] for index in cell.model.traits.unbounded_in]
    if free_thresholds := [name for name in thresholds if name not in cell.fixed]:
        warnings.append(
            f"With {listed(free_thresholds)} free, the large-sample sd holds only where the failure "
            "rate rises slowly at first, as for a Weibull shape above 2. Go by the simulated sd."
        )
    return {
        "groups": [group_to_dict(group) for group in cell.plan.groups],
        "units": cell.plan.units,
        "expected_failures": failures.sum(axis=1),
        "expected_failures_by_step": [row[used] for row, used in zip(failures, reached, strict=True)],
        "expected_duration": durations.max(axis=1).mean(),
        "expected_duration_by_group": durations.mean(axis=0),
        "chance_of_no_estimate": chance,
        "status": count_statuses(status, STATUSES),
        "parameters": {entry["quantity"]: entry for entry in entries[:count_of_parameters]},
        "predictions": entries[count_of_parameters:],
        "information": "quadrature" if exact else "simulation",
        "replicates": count,
        "seed": seed,
        "warnings": warnings,
    }


def plan_blocks(plan: Plan, found: dict[str, Any]) -> list[Block]:
    rows = [
        [name, describe_stress(group.stress), censoring_words(group), group.n, _by_step(steps), show(duration, 4)]
        for name, group, steps, duration in zip(
            group_names(plan),
            plan.groups,
            found["expected_failures_by_step"],
            found["expected_duration_by_group"],
            strict=True,
        )
    ]
    keys = ("truth", "linked_std_error", "simulated_sd", "simulated_robust_sd")
    entries = (*found["parameters"].values(), *found["predictions"])
    precision = [[entry["quantity"], entry["scale"], *(show(entry[key], 4) for key in keys)] for entry in entries]
    return [
        Table(
            [
                "group",
                "stress",
                "censoring",
                "units",
                "readings" if plan.groups[0].measure else "expected failures",
                "duration",
            ],
            rows,
            labels=3,
        ),
        Table(["quantity", "scale", "truth", "large-sample sd", "simulated sd", "from quartiles"], precision, labels=2),
        f"Expected duration {show(found['expected_duration'], 4)}. No estimate in "
        f"{percent(round(found['chance_of_no_estimate'], 4))} of {found['replicates']:,} simulated tests (seed "
        f"{found['seed']}). Information by {found['information']}.",
    ]


def _by_step(failures: np.ndarray) -> str:
    return " + ".join(f"{count:.1f}" for count in failures) if len(failures) <= 6 else f"{failures.sum():.1f}"


def comparison_table(plans: Mapping[str, dict[str, Any]], name: str, readings: bool) -> Table:
    rows = []
    for label, found in plans.items():
        entry = next(
            each for each in (*found["predictions"], *found["parameters"].values()) if each["quantity"] == name
        )
        figures = (
            sum(found["expected_failures"]),
            found["expected_duration"],
            entry["linked_std_error"],
            entry["simulated_sd"],
        )
        rows.append(
            [label, found["units"], *(show(each, 4) for each in figures), f"{found['chance_of_no_estimate']:.1%}"]
        )
    scale = "" if entry["scale"] == "plain" else f"{entry['scale']} "
    counted = "readings" if readings else "failures"
    return Table(["plan", "units", counted, "duration", f"sd of {scale}{name}", "simulated", "no estimate"], rows)


def main_name(cell: Scenario) -> str:
    """The first quantity, or else the first coefficient."""
    count = len(cell.model.parameters.names)
    return cell.names[count] if len(cell.names) > count else cell.names[min(1, count - 1)]


def summarise_cells(cells: Mapping[str, Scenario], replicates: int, seed: int) -> Summary:
    found = {label: evaluate_cell(cell, replicates, seed) for label, cell in cells.items()}
    (label, first), *others = cells.items()
    if not others:
        return Summary(
            found[label], [f"{first.model}: {first.plan.units:,} units"], plan_blocks(first.plan, found[label])
        )
    cautions = [Caution(f"{label}: {warning}") for label, each in found.items() for warning in each["warnings"]]
    document = found[label] | {"plans": [{"name": label} | each for label, each in found.items()], "warnings": []}
    return Summary(
        document,
        [str(first.model)],
        [comparison_table(found, main_name(first), first.model.traits.readings), *cautions],
    )


def evaluate_plan(
    model: Model,
    truth: Mapping[str, float],
    plan: Plan | Mapping[str, Plan],
    quantities: Sequence[Quantity] = (),
    *,
    fixed: Mapping[str, float] | None = None,
    replicates: int = 2000,
    seed: int = 0,
) -> Summary:
    """Expected failures, duration and precision at the planning values `truth`, and the chance of no estimate.

    A dict of named plans, such as several removal patterns, gives a table that compares them.
    """
    plans = plan if isinstance(plan, Mapping) and plan else {"": plan}
    cells = {name: scenario_of(Cell(model, truth, each, quantities, fixed=fixed)) for name, each in plans.items()}  # type: ignore[arg-type]
    return summarise_cells(cells, replicates, seed)
