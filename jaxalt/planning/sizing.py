"""The number of units that a wanted precision takes."""

import math
from collections.abc import Callable, Mapping
from statistics import NormalDist

import numpy as np

from jaxalt.dataset.rows import Data
from jaxalt.engine.execution.devices import host
from jaxalt.model.model import Model
from jaxalt.planning.constraints import resized
from jaxalt.planning.evaluation import large_sample
from jaxalt.quantities.contract import Quantity
from jaxalt.simulation.plans import Plan, plan_size
from jaxalt.studies.cells import Cell, scenario_of
from jaxalt.support import limits
from jaxalt.support.errors import InputError, require_number

# Variance is all but inversely proportional to size, so a few rescalings come close.
_RESCALINGS = 3
# A rescaling leaves so many units in a group, so that rounding does not distort the plan.
_UNITS_PER_GROUP = 2
# The size is found to the unit up to this, and beyond it to one part in so many.
_RESOLUTION = 1000


def _wanted_std_error(factor: float | None, std_error: float | None, level: float) -> float:
    if (factor is None) == (std_error is None):
        raise InputError("Give the wanted precision as a factor or as a std_error, but not both.")
    if factor is not None:
        half_width = math.log(require_number("factor", factor, above=1))
        upper_tail = (1 + require_number("level", level, 0, 1)) / 2
        std_error = half_width / NormalDist().inv_cdf(upper_tail)
    return require_number("std_error", std_error, above=0)


def _too_large(needed: float) -> InputError:
    if math.isinf(needed):
        reason = "cannot measure the quantity at any size"
    else:
        reason = f"would need {needed:,.0f} units, past the limit of {limits.PLAN_UNITS:,}"
    return InputError(f"This plan {reason}. Ask for less precision, or optimise the plan first.")


def _size_by_scaling(variance_ratio: Callable[[int], float], plan: Plan) -> int:
    units = plan_size(plan)
    groups = len(plan.groups)
    smallest_trial = max(groups, min(plan_size(plan), _UNITS_PER_GROUP * groups))
    for _ in range(_RESCALINGS):
        needed = units * variance_ratio(units)
        if needed > limits.PLAN_UNITS:
            raise _too_large(needed)
        units = max(math.ceil(needed), smallest_trial)
    # Rounding to whole units makes the precision a little uneven in the size.
    while variance_ratio(units) > 1:
        units += 1 + units // _RESOLUTION
    while groups < units < _RESOLUTION and variance_ratio(units - 1) <= 1:
        units -= 1
    return units


def _size_by_bisection(variance_ratio: Callable[[int], float], plan: Plan) -> int:
    """Beside a given test, the variance is not inversely proportional to the size."""
    too_few = len(plan.groups)
    if variance_ratio(too_few) <= 1:
        return too_few
    enough = max(plan_size(plan), too_few + 1)
    most = limits.PLAN_UNITS // max(group.together for group in plan.groups)
    while variance_ratio(enough) > 1:
        if enough >= most:
            raise InputError(
                f"With the given test, this plan falls short of that precision even at the limit of {most:,} units. "
                "Ask for less precision, or optimise the plan first."
            )
        too_few = enough
        enough = min(2 * enough, most)
    while enough - too_few > 1 + enough // _RESOLUTION:
        middle = (too_few + enough) // 2
        if variance_ratio(middle) > 1:
            too_few = middle
        else:
            enough = middle
    return enough


@host
def size_plan(
    model: Model,
    truth: Mapping[str, float] | None,
    plan: Plan,
    quantity: Quantity | str,
    *,
    factor: float | None = None,
    std_error: float | None = None,
    level: float = 0.95,
    fixed: Mapping[str, float] | None = None,
    given: Data | None = None,
) -> Plan:
    """Scale a plan to the fewest units that give a quantity the wanted large-sample precision.

    Args:
        model: The model that the units follow, and that will be fitted.
        truth: The planning value of each parameter, by name. None takes the estimates from `given`.
        plan: The plan to scale. Its groups keep their proportions.
        quantity: What is to be estimated: a quantity, or the name of a parameter.
        factor: The ends of the interval should lie within this factor of the estimate. Give this or `std_error`.
        std_error: The wanted standard error, on the quantity's link scale (the log, for a life).
        level: The confidence level of the interval that `factor` speaks of.
        fixed: Parameters that the fit will hold at these values.
        given: The data of a test that was already run, and will be fitted together with this one.

    Returns:
        The scaled plan.
    """
    wanted = _wanted_std_error(factor, std_error, level)

    def variance_ratio(units: int) -> float:
        """The variance with so many units, over the wanted one."""
        cell = scenario_of(Cell(model, truth, resized(plan, units), [quantity], fixed=fixed, given=given))
        name = quantity if isinstance(quantity, str) else quantity.name
        error = large_sample(cell, seed=0).std_error[cell.names.index(name)]
        return float(np.nan_to_num(error / wanted, nan=np.inf)) ** 2

    find_size = _size_by_scaling if given is None else _size_by_bisection
    return resized(plan, find_size(variance_ratio, plan))
