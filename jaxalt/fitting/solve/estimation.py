"""A batch of fitted data sets, as arrays. `Fit` and `Fits` are both views of one."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, to_host, window
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.fitting.solve.batches import Batch, batch_of
from jaxalt.fitting.solve.coordinates import Bounds, Limits, parameter_limits
from jaxalt.fitting.solve.solving import Solution, solve_by_shortcut
from jaxalt.model.batch_designs import require_measurable_spread
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model, bind, require_model
from jaxalt.quantities.batched import QuantityStack, stack_of
from jaxalt.quantities.life import Quantity, Target, target_of, trends_of
from jaxalt.support.errors import InputError

_ENOUGH_FOR_A_SIGN = 256


@dataclass(frozen=True, eq=False)
class Estimation:
    """`numbers` counts each data set within the batch that it came from, and picks its random numbers."""

    model: BoundModel
    data: Data | Sequence[Data]
    fixed: Mapping[str, float]
    bounds: Bounds
    solution: Solution
    numbers: np.ndarray

    @cached_property
    def batch(self) -> Batch:
        return batch_of(self.model, self.data)

    @cached_property
    def limits(self) -> Limits:
        return parameter_limits(self.model, self.fixed, self.bounds)

    @property
    def size(self) -> int:
        return len(self.numbers)

    @property
    def free_count(self) -> int:
        return len(self.model.parameters.names) - len(self.fixed)

    def one(self, index: int) -> "Estimation":
        if isinstance(self.data, Data) and self.data.replicates is None:
            return self
        chosen = np.array([index])
        return replace(self, data=self.data[index], solution=self.solution.subset(chosen), numbers=self.numbers[chosen])

    def parameters(self) -> np.ndarray:
        """(sets, parameters), NaN without an estimate. Values that the user gave come back to the last digit."""
        values = self.model.parameters.natural(self.solution.free)
        for name, ends in {**self.bounds, **{name: (value,) for name, value in self.fixed.items()}}.items():
            column = values[:, self.model.parameters.index(name)]
            for end in (end for end in ends if end is not None and np.isfinite(end)):
                column[np.isclose(column, end, rtol=1e-13, atol=0)] = end
        floors = np.array([each.floor or np.nan for each in self.model.parameters])
        return np.where(self.solution.found[:, None], np.where(values < 1.001 * floors, 0.0, values), np.nan)

    def covariance(self) -> np.ndarray:
        """Of the parameters themselves: (sets, parameters, parameters), NaN without an estimate."""
        slopes = np.where(self.solution.found[:, None], self.model.parameters.slopes(self.solution.free), np.nan)
        return self.solution.covariance * slopes[:, :, None] * slopes[:, None]

    def at_first_failure(self) -> np.ndarray:
        """(sets, parameters): the thresholds whose estimate is the first failure itself."""
        free, (lower, upper) = self.solution.free, self.limits
        is_threshold = np.isin(np.arange(free.shape[1]), self.model.traits.unbounded_in)
        on_given_bound = np.isclose(free, lower, rtol=1e-12) | np.isclose(free, upper, rtol=1e-12)
        return is_threshold & self.solution.held & self.solution.found[:, None] & ~on_given_bound

    def targets(self, quantities: Sequence[Quantity | str]) -> list[Target]:
        usable = self.solution.found if self.solution.found.any() else np.isfinite(self.solution.free).all(axis=1)
        return [oriented(self.model, target_of(self.model, each), self.solution.free[usable]) for each in quantities]


def require_likelihood(model: BoundModel, user: str) -> None:
    if model.traits.estimator:
        raise InputError(
            f"{user} needs maximum likelihood, not the {model.traits.estimator} estimator. That has wald, bootstrap "
            "and bootstrap-t intervals."
        )


def bound_to(model: Model, data: Data | Sequence[Data]) -> BoundModel:
    """The model, with whatever it takes from the data."""
    require_model(model)
    sets: Sequence[Any] = data if isinstance(data, list | tuple) else [data]
    if wrong := [each for each in sets if not isinstance(each, Data)]:
        raise InputError(f"Expected data from read or simulate, not {type(wrong[0]).__name__}. Pass it through read.")
    if sets is data and (not sets or any(each.replicates for each in sets)):
        raise InputError("Give one batch from simulate, or a list of one or more single data sets.")
    return bind(model, sets)


def estimate(
    model: BoundModel,
    data: Data | Sequence[Data],
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    solver: str = "newton",
) -> Estimation:
    fixed, bounds = dict(fixed or {}), dict(bounds or {})
    limits, batch = parameter_limits(model, fixed, bounds), batch_of(model, data)
    for each in [data] if isinstance(data, Data) else data:
        require_measurable_spread(model, conditions_of(each), fixed)
    model, solution = solve_by_shortcut(model, batch, limits, solver)
    result = Estimation(model, data, fixed, bounds, solution, np.arange(batch.size))
    vars(result).update(batch=batch, limits=limits)
    return result


class Linear(NamedTuple):
    """Targets on their linked scale, to first order: value (sets, targets), gradient (sets, targets, parameters)."""

    value: Numbers
    gradient: Numbers

    def std_error(self, covariance: np.ndarray) -> np.ndarray:
        with np.errstate(invalid="ignore", over="ignore"):
            return np.sqrt((self.gradient @ covariance * self.gradient).sum(axis=2))


def _linear(model: BoundModel, stack: QuantityStack, free: Array) -> Linear:
    # Forward mode, so that one target's infinity stays out of the others' gradients.
    def one(point: Array) -> Linear:
        gradient, value = jax.jacfwd(lambda at: (stack.values(model, at),) * 2, has_aux=True)(point)
        return Linear(value, gradient)

    return jax.vmap(one)(free)


_compiled_linear = compiled(_linear)


def linearise_at(model: BoundModel, targets: Sequence[Target], free: np.ndarray) -> Linear:
    linear = _tangents(model, targets, free)
    if not any(target.trend for target in targets):
        return linear
    return linear._replace(gradient=_tangents(model, trends_of(targets), free).gradient)


def above_trend(model: BoundModel, targets: Sequence[Target], free: np.ndarray) -> np.ndarray:
    """How far each linked target lies above its trend: (sets, targets)."""
    with np.errstate(invalid="ignore"):
        gap = _tangents(model, targets, free).value - _tangents(model, trends_of(targets), free).value
    return np.where(np.isfinite(gap), gap, 0.0)


def _tangents(model: BoundModel, targets: Sequence[Target], free: np.ndarray) -> Linear:
    stack = stack_of(model, targets)
    if len(stack.formulas) == 1:
        gradient = np.eye(free.shape[1])[stack.slot]
        return Linear(free[:, stack.slot], np.broadcast_to(gradient, (len(free), *gradient.shape)))
    if len(free) == 1 and sum(np.size(leaf) for leaf in jax.tree.leaves(stack)) < 2000:
        value, gradient = to_host(_compiled_linear(model, stack.padded(), free))
        return Linear(value[:, : len(targets)], gradient[:, : len(targets)])
    capacity = 1 if len(free) == 1 else 2048

    def work(start: int, count: int) -> Linear:
        return _compiled_linear(model, stack, window(free, start, count, capacity))

    return in_blocks(work, len(free), capacity, least=capacity)


def oriented(model: BoundModel, target: Target, free: np.ndarray) -> Target:
    """With the cautious side that most of these free vectors give it."""
    if target.mirrored is None or not len(free):
        return target
    chosen = free[:: -(-len(free) // _ENOUGH_FOR_A_SIGN)]
    signs = np.sign(_tangents(model, [Target(target.name, target.range, target.mirrored)], chosen).value)
    if np.nansum(signs) <= 0:
        return target
    return target._replace(safe_side={"lower": "upper", "upper": "lower"}[target.safe_side], mirrored=None)


def linearise(model: BoundModel, targets: Sequence[Target], solution: Solution) -> Linear:
    """NaN where there is no estimate."""
    found = solution.found[:, None]
    value, gradient = linearise_at(model, targets, np.where(found, solution.free, 0.0))
    return Linear(np.where(found, value, np.nan), gradient)
