"""What a plan will give: in large samples by its information, and at its actual size by simulation."""

import math
from collections.abc import Mapping, Sequence
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxalt.dataset.rows import Data, rows_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.devices import host
from jaxalt.engine.optimise.search import STATUSES, is_maximum
from jaxalt.fitting.intervals.methods import covariance_from
from jaxalt.fitting.intervals.requests import slopes
from jaxalt.fitting.intervals.resampling import INFORMATION_STREAM
from jaxalt.fitting.many import count_statuses
from jaxalt.fitting.solve.estimation import estimate, linearise, linearise_at
from jaxalt.fitting.summary.missions import damage_at_use
from jaxalt.fitting.summary.results import Summary
from jaxalt.model.model import Model
from jaxalt.model.observations.choice import observation_of
from jaxalt.model.parameters import CHANCE, POSITIVE, REAL
from jaxalt.planning.costs import Prices, cost_of, cost_to_dict
from jaxalt.planning.tables import comparison_table, given_notes, plan_blocks
from jaxalt.quantities.contract import Quantity, target_of
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.information import expect, information_at
from jaxalt.simulation.lives.information import failure_curve_of
from jaxalt.simulation.plans import Plan, group_to_dict
from jaxalt.simulation.schemes import settled_rule
from jaxalt.simulation.streams import stream
from jaxalt.stress.histories import NEVER, UNCHANGED
from jaxalt.stress.profiles import time_in_cycle
from jaxalt.studies.cells import Cell, scenario_of
from jaxalt.studies.chunks import cell_data
from jaxalt.studies.pilots import with_pilot
from jaxalt.studies.scenarios import Scenario
from jaxalt.support import limits
from jaxalt.support.display import Caution
from jaxalt.support.errors import listed, require_count

_compiled_expect = compiled(expect)

# The upper quartile of the standard normal, which turns an interquartile range into an sd.
_QUARTILE = NormalDist().inv_cdf(0.75)
_SCALE_NAMES = {POSITIVE: "log", CHANCE: "logit", REAL: "plain"}
# Tests are simulated and fitted about so many rows at a time, which bounds the memory.
_CHUNK_ROWS = 1 << 21
# A greater chance of no estimate than this brings a warning.
_TOLERABLE_CHANCE = 0.01


class LargeSample(NamedTuple):
    """For each parameter and then each quantity, on its link scale."""

    value: Float[np.ndarray, "targets"]
    std_error: Float[np.ndarray, "targets"]
    given_variance: Float[np.ndarray, "targets"]
    """The part of the variance that comes from the chance in a given test."""


class _SimulatedTests(NamedTuple):
    status: Int[np.ndarray, "tests"]
    estimates: Float[np.ndarray, "tests targets"]
    """On the link scale."""
    durations: Float[np.ndarray, "tests groups"]
    failures: Float[np.ndarray, "tests groups segments"]


def _information(
    cell: Scenario, free: Float[np.ndarray, "sets parameters"], seed: int
) -> Float[np.ndarray, "sets parameters parameters"]:
    information = information_at(cell.model, cell.plan, cell.protocol, free, stream(seed, INFORMATION_STREAM))
    return information if cell.pilot is None else information + cell.pilot.information


def covariances(
    cell: Scenario, free: Float[np.ndarray, "sets parameters"], seed: int
) -> Float[np.ndarray, "sets parameters parameters"]:
    """In large samples, on the link scale, at each row of `free`."""
    held = np.isin(cell.model.parameters.names, list(cell.fixed))
    return covariance_from(_information(cell, free, seed), np.broadcast_to(held, free.shape))


@host
def expected_information(model: Model, truth: Mapping[str, float], plan: Plan, *, seed: int = 0) -> np.ndarray:
    """The plan's Fisher information about the parameters.

    Args:
        model: The model that the units follow.
        truth: The planning value of each parameter, by name.
        plan: The groups of units, with their stresses and censoring.
        seed: Serves only the schemes whose information is simulated.

    Returns:
        A square matrix, in the order of `parameter_names`. It is for the parameters as they are reported, and not on
        their link scales.

    Each failure of an exponential life adds 1 to the information about its log mean:

    >>> import jaxalt as alt
    >>> plan = alt.Plan([alt.Group(10)])
    >>> alt.expected_information(alt.Model(alt.Exponential()), {"intercept": 5.0}, plan).round(3).tolist()
    [[10.0]]
    """
    cell = scenario_of(Cell(model, truth, plan))
    scales = cell.model.parameters.slopes(cell.free)
    return _information(cell, cell.free[None], seed)[0] / np.outer(scales, scales)


def large_sample(cell: Scenario, seed: int) -> LargeSample:
    targets = [target_of(cell.model, quantity) for quantity in cell.wanted]
    linear = linearise_at(cell.model, targets, cell.free[None])
    covariance = covariances(cell, cell.free[None], seed)
    given_variance = np.zeros(len(targets))
    if cell.pilot is not None:
        # An estimate moves by the covariance times the score, and a score's variance is its information.
        given_variance = linear.std_error(covariance @ cell.pilot.information @ covariance)[0] ** 2
    return LargeSample(value=linear.value[0], std_error=linear.std_error(covariance)[0], given_variance=given_variance)


def _simulate_chunk(cell: Scenario, numbers: Int[np.ndarray, "tests"], seed: int) -> _SimulatedTests:
    """Simulate and fit the tests with these numbers."""
    data = cell_data(cell, seed, numbers)
    fitted_data = data if cell.pilot is None else with_pilot(cell.model, data, cell.pilot)
    estimation = estimate(cell.model, fitted_data, cell.fixed)
    rows = rows_of(data)
    schedule = cell.protocol.schedule
    groups, segments = schedule.start.shape
    durations = np.zeros((len(numbers), groups))
    failures = np.zeros((len(numbers), groups, segments))
    test = np.arange(len(numbers))[:, None]
    for index, group in enumerate(cell.plan.groups):
        in_group = np.asarray(schedule.history) == index
        time = rows.time[:, in_group]
        durations[:, index] = np.where(rows.units[:, in_group] > 0, time, 0.0).max(axis=1)
        if group.change:
            segment = (time > rows.change[:, in_group]).astype(int)
        else:
            segments_begun = np.searchsorted(schedule.start[index], time_in_cycle(group.stress, time))
            segment = np.maximum(segments_begun - 1, 0)
        np.add.at(failures[:, index], (test, segment), rows.failures[:, in_group])
    estimates = linearise(cell.model, estimation.targets(cell.wanted), estimation.solution).value
    return _SimulatedTests(
        status=estimation.solution.status, estimates=estimates, durations=durations, failures=failures
    )


def _simulate_tests(cell: Scenario, count: int, seed: int) -> _SimulatedTests:
    given_rows = 0 if cell.pilot is None else len(rows_of(cell.pilot.data).time)
    chunk_size = max(_CHUNK_ROWS // (len(cell.protocol.slots) + given_rows), 2)
    chunks = []
    for start in range(0, count, chunk_size):
        numbers = np.arange(start, min(start + chunk_size, count))
        chunks.append(_simulate_chunk(cell, numbers, seed))
    return _SimulatedTests(
        status=np.concatenate([chunk.status for chunk in chunks]),
        estimates=np.concatenate([chunk.estimates for chunk in chunks]),
        durations=np.concatenate([chunk.durations for chunk in chunks]),
        failures=np.concatenate([chunk.failures for chunk in chunks]),
    )


def _spreads(estimates: Float[np.ndarray, "tests"]) -> tuple[float, float]:
    """The sd of the finite estimates, and the sd that their quartiles suggest."""
    finite = estimates[np.isfinite(estimates)]
    if len(finite) < 2:
        return math.nan, math.nan
    lower_quartile, upper_quartile = np.quantile(finite, [0.25, 0.75])
    return finite.std(ddof=1), (upper_quartile - lower_quartile) / (2 * _QUARTILE)


@np.errstate(invalid="ignore", over="ignore")
def _precision(cell: Scenario, seed: int, estimates: Float[np.ndarray, "tests targets"]) -> list[dict[str, Any]]:
    """An entry for each parameter and then each quantity."""
    targets = [target_of(cell.model, quantity) for quantity in cell.wanted]
    linked = large_sample(cell, seed)
    entries = []
    for index, (target, truth) in enumerate(zip(targets, cell.truths(), strict=True)):
        # The given data are the same in every simulated test, so the spread of the estimates lacks their part.
        simulated_sd, robust_sd = np.hypot(_spreads(estimates[:, index]), np.sqrt(linked.given_variance[index]))
        slope = slopes([target], linked.value[None, index : index + 1])[0, 0]
        std_error = linked.std_error[index] * slope
        entry = {
            "quantity": target.name,
            "truth": truth,
            "std_error": std_error,
            "scale": _SCALE_NAMES.get(target.range, "linked"),
            "linked_std_error": linked.std_error[index],
            "simulated_sd": simulated_sd,
            "simulated_robust_sd": robust_sd,
            "log_std_error": std_error / truth if truth > 0 else math.nan,
        }
        entries.append(entry)
    return entries


def _segments_reached(cell: Scenario) -> Bool[np.ndarray, "groups segments"]:
    """Marks the segments of stress that may begin before the test ends."""
    schedule = cell.protocol.schedule
    stops = np.array([min(settled_rule(group.censoring).stop_time, NEVER) for group in cell.plan.groups])
    if schedule.cycles is not None:
        stops = np.minimum(stops, schedule.cycles.period)
    starts = np.asarray(schedule.start)
    return (starts < stops[:, None]) | (starts == UNCHANGED)


def _warnings(cell: Scenario, parameter_entries: list[dict[str, Any]], chance_of_no_estimate: float) -> list[str]:
    warnings = []
    if any(math.isnan(entry["linked_std_error"]) for entry in parameter_entries):
        warnings.append("This plan cannot tell all the parameters apart. Add a stress level, or fix a parameter.")
    elif chance_of_no_estimate > _TOLERABLE_CHANCE:
        warnings.append(
            f"{chance_of_no_estimate:.1%} of such tests end with no estimate. Plan for more failures at each level."
        )
    warnings += cell.profile_warnings()
    if cell.pilot is not None:
        warnings += cell.pilot.warnings
    thresholds = [cell.model.parameters.names[index] for index in cell.model.traits.unbounded_in]
    estimated_thresholds = [name for name in thresholds if name not in cell.fixed]
    if estimated_thresholds:
        warnings.append(
            f"With {listed(estimated_thresholds)} free, the large-sample sd holds only where the failure "
            "rate rises slowly at first, as for a Weibull shape above 2. Go by the simulated sd."
        )
    return warnings


@host
def evaluate_cell(cell: Scenario, replicates: int, seed: int, prices: Prices | None = None) -> dict[str, Any]:
    """The evaluation of one plan, as its JSON has it."""
    count = require_count("replicates", replicates, least=2, most=limits.RESAMPLES)
    tests = _simulate_tests(cell, count, seed)
    exact = design_of(cell.model).allows_quadrature(cell.plan)
    if exact:
        expected = _compiled_expect(cell.model, cell.protocol, failure_curve_of(cell.plan), cell.free)
        failures = np.asarray(expected.failures) * cell.protocol.units[:, None]
    else:
        failures = tests.failures.mean(axis=0)
    failures_by_step = [row[reached] for row, reached in zip(failures, _segments_reached(cell), strict=True)]

    entries = _precision(cell, seed, tests.estimates)
    parameter_count = len(cell.model.parameters.names)
    parameter_entries = entries[:parameter_count]
    chance_of_no_estimate = float((~is_maximum(tests.status)).mean())
    evaluation = {
        "groups": [group_to_dict(group) for group in cell.plan.groups],
        "units": cell.plan.units,
        "expected_failures": failures.sum(axis=1),
        "expected_failures_by_step": failures_by_step,
        "expected_duration": tests.durations.max(axis=1).mean(),
        "expected_duration_by_group": tests.durations.mean(axis=0),
        "chance_of_no_estimate": chance_of_no_estimate,
        "status": count_statuses(tests.status, STATUSES),
        "parameters": {entry["quantity"]: entry for entry in parameter_entries},
        "predictions": entries[parameter_count:],
        **damage_at_use(cell.model, cell.free, cell.quantities).document,
        "information": "quadrature" if exact else "simulation",
        "replicates": count,
        "seed": seed,
        "warnings": _warnings(cell, parameter_entries, chance_of_no_estimate),
    }
    if cell.pilot is not None:
        evaluation["given"] = cell.pilot.description
    if prices is not None:
        evaluation["cost"] = cost_to_dict(cost_of(cell.plan, prices, tests.durations.mean(axis=0)))
    return evaluation


def main_name(cell: Scenario) -> str:
    """The first quantity, or else the first coefficient, or else the only parameter."""
    parameter_count = len(cell.model.parameters.names)
    if len(cell.names) > parameter_count:
        return cell.names[parameter_count]
    return cell.names[min(1, parameter_count - 1)]


def summarise_cells(
    cells: Mapping[str, Scenario], replicates: int, seed: int, prices: Mapping[str, Prices | None] = {}
) -> Summary:
    """One plan in full, or several side by side. `prices` are by the same labels as the cells."""
    evaluations = {label: evaluate_cell(cell, replicates, seed, prices.get(label)) for label, cell in cells.items()}
    (first_label, first), *others = cells.items()
    first_evaluation = evaluations[first_label]
    if not others:
        opening = f"{first.model}: {first.plan.units:,} units"
        return Summary(first_evaluation, [opening], plan_blocks(first, first_evaluation))

    plans = []
    cautions = []
    for label, evaluation in evaluations.items():
        plans.append({"name": label} | evaluation)
        cautions += [Caution(f"{label}: {warning}") for warning in evaluation["warnings"]]
    document = first_evaluation | {"plans": plans, "warnings": []}
    table = comparison_table(evaluations, main_name(first), observation_of(first.model).noun)
    return Summary(document, [str(first.model)], [table, *given_notes(evaluations.values()), *cautions])


def evaluate_plan(
    model: Model,
    truth: Mapping[str, float] | None,
    plan: Plan | Mapping[str, Plan],
    quantities: Sequence[Quantity] = (),
    *,
    fixed: Mapping[str, float] | None = None,
    replicates: int = 2000,
    seed: int = 0,
    given: Data | None = None,
) -> Summary:
    """What a plan will give, if the planning values are true.

    Args:
        model: The model that the units follow, and that will be fitted.
        truth: The planning value of each parameter, by name. None takes the estimates from `given`.
        plan: A plan; or a dict of named plans to compare, such as several removal patterns.
        quantities: What is to be estimated besides the parameters.
        fixed: Parameters that the fit will hold at these values.
        replicates: How many tests to simulate and fit.
        seed: Picks the random numbers.
        given: The data of a test that was already run, and will be fitted together with this one.

    Returns:
        The expected failures, duration and precision, and the chance of no estimate. For several plans, a table
        that compares them.
    """
    # Anything else, an empty dict too, goes to the Cell as one plan, and is checked there.
    plans: Mapping[str, Any] = plan if isinstance(plan, Mapping) and plan else {"": plan}
    cells = {}
    for name, candidate in plans.items():
        cells[name] = scenario_of(Cell(model, truth, candidate, quantities, fixed=fixed, given=given))
    return summarise_cells(cells, replicates, seed)
