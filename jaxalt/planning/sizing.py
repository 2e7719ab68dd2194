"""The number of units that a wanted precision takes."""

import math
from collections.abc import Mapping
from statistics import NormalDist

import numpy as np

from jaxalt.engine.execution.compiler import host
from jaxalt.model.model import Model
from jaxalt.planning.constraints import resized
from jaxalt.planning.evaluation import large_sample
from jaxalt.quantities.life import Quantity
from jaxalt.simulation.plans import Plan, plan_size
from jaxalt.studies.cells import Cell, scenario_of
from jaxalt.support import limits
from jaxalt.support.errors import InputError, require_number


@host
def size_plan(
    model: Model,
    truth: Mapping[str, float],
    plan: Plan,
    quantity: Quantity | str,
    *,
    factor: float | None = None,
    std_error: float | None = None,
    level: float = 0.95,
    fixed: Mapping[str, float] | None = None,
) -> Plan:
    """The plan scaled to the fewest units that give a quantity the wanted large-sample precision.

    Give `std_error`, on the quantity's linked scale (the log, for a life), or the `factor` within which the ends of
    its interval should lie.
    """
    if (factor is None) == (std_error is None):
        raise InputError("Give the wanted precision as a factor or as a std_error, but not both.")
    if factor is not None:
        std_error = math.log(require_number("factor", factor, above=1)) / NormalDist().inv_cdf(
            (1 + require_number("level", level, 0, 1)) / 2
        )
    wanted = require_number("std_error", std_error, above=0)

    def excess(units: int) -> float:
        cell = scenario_of(Cell(model, truth, resized(plan, units), [quantity], fixed=fixed))
        error = large_sample(cell, 0)[1][cell.names.index(getattr(quantity, "name", quantity))]  # type: ignore[arg-type]
        return float(np.nan_to_num(error / wanted, nan=np.inf)) ** 2

    units, least = plan_size(plan), len(plan.groups)
    for _ in range(3):
        if (needed := units * excess(units)) > limits.PLAN_UNITS:
            reason = (
                "cannot measure the quantity at any size"
                if math.isinf(needed)
                else f"would need {needed:,.0f} units, past the limit of {limits.PLAN_UNITS:,}"
            )
            raise InputError(f"This plan {reason}. Ask for less precision, or optimise the plan first.")
        units = max(math.ceil(needed), least, min(plan_size(plan), 2 * least))
    # Rounding to whole units makes the precision a little uneven in the size.
    while excess(units) > 1:
        units += 1 + units // 1000
    while least < units < 1000 and excess(units - 1) <= 1:
        units -= 1
    return resized(plan, units)
