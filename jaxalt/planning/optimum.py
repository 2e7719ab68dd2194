"""Optimising a plan, and checking the result by simulation beside the plan that it came from."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxalt.dataset.rows import rows_of
from jaxalt.engine.execution.compiler import host
from jaxalt.engine.execution.runtime import meanwhile
from jaxalt.fitting.summary.results import Summary
from jaxalt.model.model import Model
from jaxalt.model.priors import PriorLike, as_prior, prior_quantiles
from jaxalt.planning.choices import VARIABLES, Choices
from jaxalt.planning.constraints import StressLimits, resized, stress_limits, three_levels, within_time
from jaxalt.planning.evaluation import comparison_table, evaluate_cell, large_sample, main_name, plan_blocks
from jaxalt.planning.optimisation import Curve, Goal, curves_about, optimise
from jaxalt.quantities.life import Quantity, as_quantities, named_by_place, target_of
from jaxalt.simulation.plans import Plan, plan_outline, plan_size
from jaxalt.simulation.schemes import settled_rule
from jaxalt.stress.histories import constant_schedule
from jaxalt.studies.cells import Cell, scenario_of
from jaxalt.studies.chunks import cell_data
from jaxalt.studies.scenarios import Scenario
from jaxalt.support.display import Block, Displayable, blocks_of
from jaxalt.support.errors import InputError, require_count, require_number, unknown
from jaxalt.support.names import CRITERIA

_PRIOR_DRAWS, _MIDDLE_SHARE, _MOST_CHOICES = 16, 0.2, 60


class Optimum(Displayable):
    """The result of `optimize_plan`: the `plan`, and for each choice a curve of the criterion against it."""

    def __init__(self, plan: Plan, curves: dict[str, Curve], criterion: str, summary: Summary) -> None:
        self.plan, self.curves, self.criterion, self._summary = plan, curves, criterion, summary

    def to_dict(self) -> dict[str, Any]:
        """The evaluation of the best plan, with that of the given one under "original"."""
        return self._summary.to_dict()

    def _blocks(self) -> list[Block]:
        return blocks_of(self._summary)


def _prior_values(cell: Scenario, priors: Mapping[str, PriorLike], seed: int) -> np.ndarray:
    """A Latin hypercube of free vectors. Unless it has a prior too, life at the highest stress stays as planned,
    which is what planners know best."""
    model, generator = cell.model, np.random.default_rng(seed)
    values = np.repeat(cell.free[None], _PRIOR_DRAWS, axis=0)
    for name, prior in priors.items():
        draws = prior_quantiles(as_prior(prior), (generator.permutation(_PRIOR_DRAWS) + 0.5) / _PRIOR_DRAWS)
        values[:, model.parameters.index(name)] = [model.parameters.free_value(name, draw) for draw in draws]
    if model.parameters.entries[0].role == "level" and model.parameters.names[0] not in priors and model.stresses:
        ends = constant_schedule(np.asarray(cell.protocol.schedule.last).reshape(len(model.stresses), -1))
        harshest = jnp.nanargmin(model.log_scale(jnp.asarray(cell.free), ends, jnp.ones(len(ends.history))))
        log_scale = jax.value_and_grad(lambda free: model.log_scale(free, ends, jnp.ones(len(ends.history)))[harshest])
        planned, slope = log_scale(jnp.asarray(cell.free))
        if abs(slope[0]) > 1e-9:
            values[:, 0] -= np.asarray((jax.vmap(log_scale)(values)[0] - planned) / slope[0])
    return values


@host
def optimize_plan(
    model: Model,
    truth: Mapping[str, float],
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
) -> Optimum:
    """The best plan of this one's form, at the planning values `truth`.

    The `criterion` is the "variance" of the first quantity, the "average" variance of them all, or the "determinant" or
    "trace" of the parameters' covariance, each on its linked scale. `vary` picks from
    "stress", "times" (of steps and ramps) and "allocation". `stress` gives (low, high) for each stress that may move;
    by default each stays within what the plan spans, and in a timed test may go as far as the use stress.
    `time` and `units` are by default the plan's.
    Each level must expect `least_failures`. `compromise` asks for three levels, with 20% of the units (or the share
    given) halfway. `priors` on parameters give a robust plan, which is best on average over them.
    """
    quantities = named_by_place(as_quantities(quantities))
    original = scenario_of(Cell(model, truth, plan, quantities, fixed=fixed))
    bound, vary = original.model, [vary] if isinstance(vary, str) else vary
    for kind, value, known in (
        ("criterion", criterion, CRITERIA),
        *(("thing to vary", each, VARIABLES) for each in vary),
    ):
        if value not in known:
            raise unknown(kind, value, known)
    if bound.traits.batches and not bound.traits.measured_again:
        raise InputError(
            "A plan with random batches has no information to descend through. Compare a few plans instead."
        )
    if criterion in ("variance", "average") and not quantities:
        raise InputError(
            f'The {criterion} criterion needs a quantity, such as a quantile at use. Give one, or use "determinant".'
        )
    middle = _MIDDLE_SHARE if compromise is True else compromise and require_number("compromise", compromise, 0, 1)
    use = next((each.at for each in quantities if hasattr(each, "at")), None)
    start = within_time(plan, time, "times" in vary)
    # With all the time in the world, the best test is at the use stress itself.
    timed = all(settled_rule(group.censoring).stop_time < np.inf or group.measure for group in start.groups)
    limits = stress_limits(bound, within_time(plan, None, False), stress, use if timed else None)
    start = resized(
        three_levels(bound, start) if middle else start,
        plan_size(plan) if units is None else require_count("units", units),
    )
    trial = rows_of(cell_data(original, seed, np.arange(64)))
    choices = Choices(bound, start, vary, limits, middle, float(np.median(trial.time[trial.units > 0])))
    if not choices.entries:
        raise InputError(
            f"Nothing in this plan can vary among: {', '.join(vary)}. Give limits on stress, or more groups."
        )
    if len(choices.entries) > _MOST_CHOICES:
        raise InputError(
            f"This plan has {len(choices.entries)} choices; the limit is {_MOST_CHOICES}. Vary fewer things."
        )
    if (least := require_number("least_failures", least_failures, above=-1e-300)) * choices.levels.sum() > plan_size(
        start
    ):
        raise InputError(
            f"least_failures = {least:g} at {choices.levels.sum()} levels conflicts with {plan_size(start):,} units. "
            "Lower it, or allow more."
        )
    values = _prior_values(original, priors, seed) if priors else original.free[None]
    moving = np.flatnonzero(~np.isin(bound.parameters.names, list(fixed or {})))
    aims: dict[str, Sequence[Quantity | str]] = {
        "variance": quantities[:1],
        "average": quantities,
        "trace": [bound.parameters.names[at] for at in moving],
    }
    goal = Goal(
        [target_of(bound, each).formula for each in aims.get(criterion, ())], original.free, values, moving, least
    )
    # This compiles most of what the best plan's evaluation needs too.
    with meanwhile(lambda: evaluate_cell(original, replicates, seed)) as before:
        best = optimise(choices, goal, seed)
    chosen = scenario_of(Cell(model, truth, best, quantities, fixed=fixed))
    if np.isnan(large_sample(chosen, seed)[1]).any():
        raise InputError(
            f"The most precise plan within these limits ({plan_outline(best)}) cannot tell all the parameters apart. "
            "Limit the time, keep the stress further from the use stress, or fix a parameter."
        )
    with meanwhile(lambda: evaluate_cell(chosen, replicates, seed)) as after:
        curves = curves_about(Choices(bound, best, vary, limits, middle, choices.typical), goal)
    found = {"optimised": after(), "original": before()}
    name = target_of(bound, quantities[0]).name if quantities else main_name(original)
    aim = {
        "variance": f"the large-sample sd of {name}",
        "average": f"the mean variance of {len(quantities)} quantities",
    }.get(criterion, f"the {criterion} of the covariance")
    opening: list[Block] = [f"{bound}: the plan that minimises {aim}{', on average over the priors' if priors else ''}"]
    ranges = "; ".join(
        f"{column} from {low:g} to {high:g}" for column, (low, high) in limits.items() if "stress" in vary
    )
    tables = [
        *plan_blocks(best, found["optimised"]),
        comparison_table(found, name, any(group.measure for group in plan.groups)),
        *([f"Limits: {ranges}."] if ranges else []),
    ]
    document = found["optimised"] | {"criterion": criterion, "stress_limits": limits, "original": found["original"]}
    label = (
        f"large-sample sd of {'log ' if target_of(bound, quantities[0]).range.lower == 0 else ''}{name}"
        if criterion == "variance"
        else "generalised sd"
        if criterion == "determinant"
        else "root mean variance"
    )
    return Optimum(best, curves, label, Summary(document, opening, tables))
