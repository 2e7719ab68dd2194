"""Optimising a plan, and checking the result by simulation beside the plan that it came from."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.dataset.rows import Data, rows_of
from jaxalt.engine.execution.devices import host
from jaxalt.engine.execution.runtime import meanwhile
from jaxalt.fitting.summary.results import Summary
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model
from jaxalt.model.observations.choice import observation_of
from jaxalt.model.priors import PriorLike, as_prior, prior_quantiles
from jaxalt.planning import usual_plan as usual
from jaxalt.planning.budgets import Budget, best_for_budget, checked_budget
from jaxalt.planning.choices import VARIABLES, Choices, Freedom
from jaxalt.planning.constraints import StressLimits, resized, stress_limits, three_levels, within_time
from jaxalt.planning.costs import booked_time, checked_prices
from jaxalt.planning.criteria import Criterion
from jaxalt.planning.evaluation import evaluate_cell, large_sample
from jaxalt.planning.optimisation import Curve, curves_about, optimise
from jaxalt.planning.tables import comparison_table, criterion_note, plan_blocks
from jaxalt.quantities.contract import Quantity
from jaxalt.quantities.places import as_quantities, named_by_place
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.plans import Plan, plan_outline, plan_size
from jaxalt.simulation.schemes import JUST_BELOW_ZERO
from jaxalt.stress.histories import constant_schedule
from jaxalt.stress.profiles import Profile, describe_stress
from jaxalt.studies.cells import Cell, scenario_of
from jaxalt.studies.chunks import cell_data
from jaxalt.studies.scenarios import Scenario
from jaxalt.support.display import Block, Displayable, blocks_of, counted
from jaxalt.support.errors import InputError, require_count, require_number, unknown
from jaxalt.support.names import CRITERIA

# A robust plan is averaged over so many draws from the priors. Each adds the cost of one more plan.
_PRIOR_DRAWS = 16
# The usual share of the units at the middle level of a compromise plan.
_MIDDLE_SHARE = 0.2
# The gradient is taken in forward mode, so its cost grows with the number of choices.
_MOST_CHOICES = 60
# So many simulated tests give a typical time on test, which need only be rough.
_TRIAL_TESTS = 64
# With less slope than this, the intercept has no hold on the life.
_LEAST_SLOPE = 1e-9


class Optimum(Displayable):
    """The result of `optimize_plan`.

    Attributes:
        plan: The best plan.
        curves: For each choice, by name, the criterion as that choice moves and the others stay.
        criterion: What was minimised, in words.
    """

    def __init__(self, plan: Plan, curves: dict[str, Curve], criterion: str, summary: Summary) -> None:
        self.plan = plan
        self.curves = curves
        self.criterion = criterion
        self._summary = summary

    def to_dict(self) -> dict[str, Any]:
        """The result as plain values, for JSON.

        Returns:
            The evaluation of the best plan, with that of the given one under "original", and that of any 4:2:1
            plan under "usual". Each has its "criterion_value".
        """
        return self._summary.to_dict()

    def _blocks(self) -> list[Block]:
        return blocks_of(self._summary)


def summary_of(optimum: Optimum) -> Summary:
    return optimum._summary


def _intercept_shifts(cell: Scenario, values: Float[np.ndarray, "draws parameters"]) -> Float[np.ndarray, "draws"]:
    """What to take from each draw's intercept, so that life at the highest stress is as planned."""
    model = cell.model
    planning = jnp.asarray(cell.free)
    stresses = constant_schedule(np.asarray(cell.protocol.schedule.last).reshape(len(model.stresses), -1))

    def log_scales(free: Float[Array, "parameters"]) -> Float[Array, "stresses"]:
        return model.log_scale(free, stresses, jnp.ones(len(stresses.history)))

    harshest = jnp.nanargmin(log_scales(planning))
    at_harshest = jax.value_and_grad(lambda free: log_scales(free)[harshest])
    planned, gradient = at_harshest(planning)
    intercept_slope = gradient[0]
    if abs(intercept_slope) > _LEAST_SLOPE:
        drawn, _ = jax.vmap(at_harshest)(values)
        return np.asarray((drawn - planned) / intercept_slope)
    return np.zeros(len(values))


def _prior_values(cell: Scenario, priors: Mapping[str, PriorLike], seed: int) -> Float[np.ndarray, "draws parameters"]:
    """A Latin hypercube of unconstrained parameters. Unless it has a prior too, life at the highest stress stays as
    planned, which is what planners know best."""
    parameters = cell.model.parameters
    generator = np.random.default_rng(seed)
    values = np.repeat(cell.free[None], _PRIOR_DRAWS, axis=0)
    for name, prior in priors.items():
        chances = (generator.permutation(_PRIOR_DRAWS) + 0.5) / _PRIOR_DRAWS
        draws = prior_quantiles(as_prior(prior), chances)
        values[:, parameters.index(name)] = [parameters.free_value(name, draw) for draw in draws]
    has_intercept = parameters.entries[0].role == "level"
    if has_intercept and parameters.names[0] not in priors and cell.model.stresses:
        values[:, 0] -= _intercept_shifts(cell, values)
    return values


def _check_request(model: BoundModel, criterion: str, vary: Sequence[str], quantities: Sequence[object]) -> None:
    if criterion not in CRITERIA:
        raise unknown("criterion", criterion, CRITERIA)
    for variable in vary:
        if variable not in VARIABLES:
            raise unknown("thing to vary", variable, VARIABLES)
    design_of(model).require_optimisable()
    if criterion in ("variance", "average") and not quantities:
        raise InputError(
            f'The {criterion} criterion needs a quantity, such as a quantile at use. Give one, or use "determinant".'
        )


def _middle_share(compromise: bool | float) -> float:
    """0 unless it is a compromise plan."""
    if compromise is True:
        return _MIDDLE_SHARE
    if not compromise:
        return 0.0
    return require_number("compromise", compromise, 0, 1)


def _use_stress_as_limit(start: Plan, quantities: Sequence[Quantity | str], budget: Budget | None) -> Profile | None:
    """The use stress, if the test may go that far. With all the time in the world, the best test would be there."""
    timed = all(booked_time(group) < np.inf for group in start.groups)
    pays_for_time = budget is not None and (budget.prices.chamber_hour or budget.prices.unit_hour)
    if not (timed or pays_for_time):
        return None
    return next((quantity.at for quantity in quantities if hasattr(quantity, "at")), None)


def _typical_time(cell: Scenario, seed: int) -> float:
    rows = rows_of(cell_data(cell, seed, np.arange(_TRIAL_TESTS)))
    return float(np.median(rows.time[rows.units > 0]))


def _check_choices(choices: Choices, budget: Budget | None) -> None:
    if not choices.entries and budget is None:
        vary = choices.freedom.vary
        raise InputError(
            f"Nothing in this plan can vary among: {', '.join(vary)}. "
            "Give limits on stress, or more groups that are not held."
        )
    if len(choices.entries) > _MOST_CHOICES:
        raise InputError(
            f"This plan has {len(choices.entries)} choices; the limit is {_MOST_CHOICES}. Vary fewer things."
        )


def _checked_least_failures(choices: Choices, least_failures: float, budget: Budget | None) -> float:
    least = require_number("least_failures", least_failures, above=JUST_BELOW_ZERO)
    levels = choices.levels.sum()
    units = plan_size(choices.plan)
    size_is_open = budget is not None and budget.most_units is None
    if least * levels > units and not size_is_open:
        raise InputError(
            f"least_failures = {least:g} at {levels} levels conflicts with {units:,} units. Lower it, or allow more."
        )
    return least


def _limits_note(limits: StressLimits) -> str:
    ranges = "; ".join(f"{column} from {low:g} to {high:g}" for column, (low, high) in limits.items())
    return f"Limits: {ranges}."


def _dropped_notes(plan: Plan, best: Plan) -> list[str]:
    dropped = sum(group.hold for group in plan.groups) - sum(group.hold for group in best.groups)
    if dropped <= 0:
        return []
    return [f"The best plan has no units for {counted(dropped, 'held group')}. To keep some, raise least_failures."]


def _usual_plan_note(plan: Plan, units: Mapping[str, str]) -> str:
    groups = "; ".join(f"{group.n:,} at {describe_stress(group.stress, units)}" for group in plan.groups)
    return f"The {usual.NAME} plan, whose third level can reveal a wrong relation: {groups}."


def _require_identified(cell: Scenario, seed: int) -> None:
    if np.isnan(large_sample(cell, seed).std_error).any():
        raise InputError(
            f"The most precise plan within these limits ({plan_outline(cell.plan)}) cannot tell all the parameters "
            "apart. Limit the time, keep the stress further from the use stress, or fix a parameter."
        )


def _summary(
    criterion: Criterion, best: Scenario, evaluations: dict[str, dict[str, Any]], freedom: Freedom, notes: list[str]
) -> Summary:
    model = criterion.cell.model
    blocks = plan_blocks(best, evaluations["optimised"])
    blocks.append(comparison_table(evaluations, criterion.quantity_name, observation_of(model).noun))
    blocks.append(criterion_note(evaluations, criterion.label))
    blocks += notes
    if freedom.limits and "stress" in freedom.vary:
        blocks.append(_limits_note(freedom.limits))
    document = evaluations["optimised"] | {
        "criterion": criterion.kind,
        "criterion_name": criterion.label,
        "stress_limits": freedom.limits,
        "original": evaluations["original"],
    }
    if usual.NAME in evaluations:
        document["usual"] = evaluations[usual.NAME]
    return Summary(document, [f"{model}: the plan that minimises {criterion.words}"], blocks)


@host
def optimize_plan(
    model: Model,
    truth: Mapping[str, float] | None,
    plan: Plan,
    quantities: Sequence[Quantity | str] | Quantity | str = (),
    *,
    criterion: str = "variance",
    vary: Sequence[str] = VARIABLES,
    stress: StressLimits | None = None,
    time: float | None = None,
    units: int | None = None,
    least_failures: float = 1.0,
    compromise: bool | float = False,
    priors: Mapping[str, PriorLike] | None = None,
    fixed: Mapping[str, float] | None = None,
    replicates: int = 2000,
    seed: int = 0,
    given: Data | None = None,
    budget: float | None = None,
    cost: Mapping[str, float] | None = None,
) -> Optimum:
    """Find the best plan of this one's form.

    Args:
        model: The model that the units follow, and that will be fitted.
        truth: The planning value of each parameter, by name. None takes the estimates from `given`.
        plan: The plan to start from.
        quantities: What is to be estimated: quantities, or names of parameters.
        criterion: What to minimise: the "variance" of the first quantity, the "average" variance of them all, or the
            "determinant" or "trace" of the parameters' covariance. Each is on its link scale.
        vary: Any of "stress", "times" (of steps, ramps and measurements) and "allocation".
        stress: (low, high) for each stress that may move. By default each stays within what the plan spans, and in
            a timed test may go as far as the use stress.
        time: The longest that the test may run. By default it is the plan's.
        units: The number of units in all. By default it is the plan's.
        least_failures: The failures that each level of stress must expect.
        compromise: True asks for three levels, with 20% of the units halfway. A number gives another share.
        priors: Priors on parameters, by name. They give a robust plan, which is best on average over them.
        fixed: Parameters that the fit will hold at these values.
        replicates: How many simulated tests check the best plan, and the given one.
        seed: Picks the starts of the search, the draws from the priors and the simulated tests.
        given: The data of a test that was already run, and will be fitted together with this one.
        budget: The most that the test may cost. The units and the duration are then chosen too, and `units` and
            `time` are only upper limits.
        cost: Any of the prices of a "unit", a "chamber_hour" and a "unit_hour". Each group books a chamber, and a
            place for each of its units, until its test ends.

    Returns:
        The best plan, with its evaluation beside that of the first, and of the 4:2:1 plan where there is one.
    """
    quantities = named_by_place(as_quantities(quantities))

    def cell_of(candidate: Plan) -> Scenario:
        return scenario_of(Cell(model, truth, candidate, quantities, fixed=fixed, given=given))

    original = cell_of(plan)
    bound = original.model
    if isinstance(vary, str):
        vary = [vary]
    _check_request(bound, criterion, vary, quantities)
    middle_share = _middle_share(compromise)
    prices = None if cost is None else checked_prices(cost)
    money = checked_budget(budget, cost, time, units)

    start = within_time(plan, time, moves_knots="times" in vary)
    as_given = within_time(plan, time=None, moves_knots=False)
    limits = stress_limits(bound, as_given, stress, _use_stress_as_limit(start, quantities, money))
    if middle_share:
        start = three_levels(bound, start)
    total = plan_size(plan) if units is None else require_count("units", units)
    start = resized(start, total)

    freedom = Freedom(vary=vary, limits=limits, middle_share=middle_share, typical=_typical_time(original, seed))
    choices = Choices(bound, start, freedom)
    _check_choices(choices, money)
    values = _prior_values(original, priors, seed) if priors else original.free[None]
    aim = Criterion(kind=criterion, cell=original, values=values)
    goal = aim.goal(_checked_least_failures(choices, least_failures, money))

    def evaluated(cell: Scenario) -> dict[str, Any]:
        return evaluate_cell(cell, replicates, seed, prices) | {"criterion_value": aim.value_for(cell, seed)}

    # This compiles most of what the best plan's evaluation needs too.
    with meanwhile(lambda: evaluated(original)) as original_evaluation:
        if money is None:
            best = optimise(choices, goal, seed)
        else:
            best = best_for_budget(bound, start, freedom, goal, money, seed)
    chosen = cell_of(best)
    _require_identified(chosen, seed)

    notes = _dropped_notes(start, best)
    usual_plan = None
    with meanwhile(lambda: evaluated(chosen)) as best_evaluation:
        curves = curves_about(Choices(bound, best, freedom), goal)
        if usual.has_usual_form(bound, start, freedom):
            try:
                usual_plan = usual.usual_plan(bound, start, freedom, goal, money, seed)
                notes.append(_usual_plan_note(usual_plan, bound.stress_units))
            except InputError:
                notes.append(
                    f"No {usual.NAME} plan keeps to these limits, and expects the least failures at each level."
                )
    evaluations = {"optimised": best_evaluation(), "original": original_evaluation()}
    if usual_plan is not None:
        evaluations[usual.NAME] = evaluated(cell_of(usual_plan))
    summary = _summary(aim, chosen, evaluations, freedom, notes)
    return Optimum(plan=best, curves=curves, criterion=aim.label, summary=summary)
