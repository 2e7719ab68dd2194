"""The 4:2:1 plan: three levels, equally spaced on the relation's scale, with 4/7, 2/7 and 1/7 of the units.

The harshest level is at its limit and has the fewest units. Only the mildest is chosen.
"""

import numpy as np

from jaxalt.fitting.solve.estimation import linearise_at
from jaxalt.model.contract import BoundModel
from jaxalt.planning.budgets import Budget, best_for_budget
from jaxalt.planning.choices import Choices, Freedom
from jaxalt.planning.constraints import resized, three_levels
from jaxalt.planning.optimisation import Goal, optimise
from jaxalt.quantities.contract import target_of
from jaxalt.quantities.life import Quantile
from jaxalt.simulation.plans import Plan, group_with, is_unaged, plan_size
from jaxalt.simulation.schemes import resized_scheme

NAME = "4:2:1"
_PARTS = (4, 2, 1)
# Stresses are ranked by this quantile of life. It is an early one, which exists where only some units can fail.
_RANKING_SHARE = 0.01


def has_usual_form(model: BoundModel, plan: Plan, freedom: Freedom) -> bool:
    """Whether the plan is of constant stress in one variable, which is free to move in every group."""
    is_constant = all(len(group.stress.time) == 1 for group in plan.groups)
    is_free = "stress" in freedom.vary and not any(group.hold or is_unaged(group) for group in plan.groups)
    has_one_stress = len(model.columns) == 1 and model.columns[0] in freedom.limits
    return is_constant and is_free and has_one_stress and plan_size(plan) >= sum(_PARTS)


def _harshest(model: BoundModel, column: str, ends: tuple[float, float], goal: Goal) -> float:
    lives = [target_of(model, Quantile(_RANKING_SHARE, {column: end})) for end in ends]
    at_low, at_high = linearise_at(model, lives, goal.planning[None]).value[0]
    return ends[0] if at_low < at_high else ends[1]


def usual_plan(model: BoundModel, plan: Plan, freedom: Freedom, goal: Goal, budget: Budget | None, seed: int) -> Plan:
    """The best with the plan's censoring and size; or with a budget, for that money."""
    (column,) = model.columns
    ends = freedom.limits[column]
    harshest = _harshest(model, column, ends, goal)
    # Only a start: the search moves the first, and puts the second halfway.
    levels = (np.mean(ends), np.mean(ends), harshest)
    groups = []
    for group, part, level in zip(three_levels(model, plan).groups, _PARTS, levels, strict=True):
        n = part * (plan_size(plan) // sum(_PARTS))
        scheme = resized_scheme(group.censoring, group.n, n)
        groups.append(group_with(group, n=n, censoring=scheme, stress={column: level}, hold=level == harshest))
    start = Plan(groups)

    only_mildest = freedom._replace(vary=["stress"], middle_share=_PARTS[1] / sum(_PARTS))
    if budget is None:
        best = optimise(Choices(model, resized(start, plan_size(plan)), only_mildest), goal, seed)
    else:
        best = best_for_budget(model, start, only_mildest, goal, budget, seed)
    return Plan(group_with(group, hold=False) for group in best.groups)
