"""A fit's intervals, bounds and predictions as the objects that the user gets."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from jaxalt.engine.execution.devices import host
from jaxalt.fitting.intervals.methods import intervals, rests_on_first_failure
from jaxalt.fitting.intervals.predicting import confidence_of, prediction_ends
from jaxalt.fitting.intervals.requests import Request, Resampling
from jaxalt.fitting.intervals.without_mle import bounds, bounds_request
from jaxalt.fitting.solve.estimation import Estimation, linearise
from jaxalt.fitting.summary.results import Interval, prediction_interval, single_interval
from jaxalt.quantities.contract import Quantity
from jaxalt.simulation.plans import Plan
from jaxalt.support.errors import InputError

_NO_VALID_INTERVAL = (
    "A threshold at the first failure has none of the usual intervals, and nor has a life that it moves, so none is "
    "given. For bounds, use a posterior, or fix the threshold at a value that you can defend."
)


@host
def single_intervals(
    estimation: Estimation, quantities: Sequence[Quantity | str], request: Request, resampling: Resampling
) -> list[Interval]:
    targets = estimation.targets(quantities)
    ends = intervals(estimation, targets, [request], resampling)[0]
    for target, estimate in zip(targets, ends.estimate[0], strict=True):
        if target.refusal and math.isnan(estimate) and estimation.solution.found[0]:
            raise InputError(target.refusal)
    results = [single_interval(target, ends, column, request, resampling) for column, target in enumerate(targets)]
    if not estimation.at_first_failure().any():
        return results
    linear = linearise(estimation.model, targets, estimation.solution)
    irregular = rests_on_first_failure(estimation, linear)[0]
    for column in np.flatnonzero(irregular):
        results[column] = replace(results[column], warnings=(_NO_VALID_INTERVAL,))
    return results


@host
def single_bounds(
    estimation: Estimation, quantities: Sequence[Quantity | str], level: float, side: str, plan: Plan | None
) -> list[Interval]:
    targets = estimation.targets(quantities)
    request = bounds_request(estimation, level, side)
    resampling = Resampling(plan=plan)
    ends = bounds(estimation, targets, request, resampling)
    return [single_interval(target, ends, column, request, resampling) for column, target in enumerate(targets)]


@host
def predictions_of(estimation: Estimation, quantity: Quantity, request: Request, resampling: Resampling) -> Interval:
    """As arrays, for every data set."""
    confidence = confidence_of(estimation, request, resampling)
    ends = prediction_ends(estimation.model, quantity, request, confidence)
    target = estimation.targets([quantity])[0]
    linear = linearise(estimation.model, [target], estimation.solution)
    estimate = target.range.unlink(linear.value[:, 0])
    return prediction_interval(target, estimate, ends, request)
