"""A batch of fitted data sets, as arrays. `Fit` and `Fits` are both views of one."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, to_host, window
from jaxalt.engine.interpreter.marks import mapped
from jaxalt.fitting.solve.batches import Batch, batch_of
from jaxalt.fitting.solve.coordinates import Bounds, Limits, parameter_limits
from jaxalt.fitting.solve.estimators import MAXIMUM_LIKELIHOOD, Estimator
from jaxalt.fitting.solve.solving import Solution, solve_by_shortcut
from jaxalt.model.batch_designs import require_measurable_spread
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model, bind, require_model
from jaxalt.quantities.batched import QuantityStack, stack_of
from jaxalt.quantities.contract import Quantity, Target, target_of, trends_of
from jaxalt.support.errors import InputError

# So many fits are enough to vote on a target's safe side.
_ENOUGH_FOR_A_SIGN = 256
# Relative errors from rounding: of a given value that went to the link scale and back, and of an estimate on a bound.
_GIVEN_VALUE_ROUNDING = 1e-13
_BOUND_ROUNDING = 1e-12
# A value below this multiple of its floor is at the floor.
_NEAR_FLOOR = 1.001
_FITS_A_BLOCK = 2048


def zero_at_floor(
    values: Float[np.ndarray, "*shape"], floor: Float[np.ndarray, "..."] | float
) -> Float[np.ndarray, "*shape"]:
    """A floor stands for 0, which the link scale cannot reach."""
    return np.where(values < _NEAR_FLOOR * floor, 0.0, values)


@dataclass(frozen=True, eq=False)
class Estimation:
    """`numbers` counts each data set within the batch that it came from, and picks its random numbers."""

    model: BoundModel
    data: Data | Sequence[Data]
    fixed: Mapping[str, float]
    bounds: Bounds
    solution: Solution
    numbers: Int[np.ndarray, "sets"]
    estimator: Estimator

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
        """That data set alone, as a batch of one."""
        if isinstance(self.data, Data) and self.data.replicates is None:
            return self
        chosen = np.array([index])
        return replace(self, data=self.data[index], solution=self.solution.subset(chosen), numbers=self.numbers[chosen])

    def parameters(self) -> Float[np.ndarray, "sets parameters"]:
        """NaN without an estimate. Values that the user gave come back to the last digit."""
        values = self.model.parameters.natural(self.solution.free)
        given_values: dict[str, Sequence[float | None]] = dict(self.bounds)
        for name, value in self.fixed.items():
            given_values[name] = [value]
        for name, candidates in given_values.items():
            column = values[:, self.model.parameters.index(name)]
            for given in candidates:
                if given is not None and np.isfinite(given):
                    column[np.isclose(column, given, rtol=_GIVEN_VALUE_ROUNDING, atol=0)] = given
        floors = np.array([parameter.floor or np.nan for parameter in self.model.parameters])
        return np.where(self.solution.found[:, None], zero_at_floor(values, floors), np.nan)

    def covariance(self) -> Float[np.ndarray, "sets parameters parameters"]:
        """Of the parameters on their own scales; NaN without an estimate."""
        slopes = np.where(self.solution.found[:, None], self.model.parameters.slopes(self.solution.free), np.nan)
        return self.solution.covariance * slopes[:, :, None] * slopes[:, None]

    def at_first_failure(self) -> Bool[np.ndarray, "sets parameters"]:
        """The thresholds whose estimate is the first failure itself."""
        free = self.solution.free
        is_threshold = np.isin(np.arange(free.shape[1]), self.estimator.climbed(self.model).traits.unbounded_in)
        on_lower_bound = np.isclose(free, self.limits.lower, rtol=_BOUND_ROUNDING)
        on_upper_bound = np.isclose(free, self.limits.upper, rtol=_BOUND_ROUNDING)
        return is_threshold & self.solution.held & self.solution.found[:, None] & ~(on_lower_bound | on_upper_bound)

    def targets(self, quantities: Sequence[Quantity | str]) -> list[Target]:
        """The quantities tied to this model, with the safe sides that these fits give them."""
        usable = self.solution.found
        if not usable.any():
            usable = np.isfinite(self.solution.free).all(axis=1)
        free = self.solution.free[usable]
        return [oriented(self.model, target_of(self.model, quantity), free) for quantity in quantities]


def bound_to(model: Model, data: Data | Sequence[Data]) -> BoundModel:
    """The model, with whatever it takes from the data."""
    require_model(model)
    data_sets: Sequence[Any] = data if isinstance(data, list | tuple) else [data]
    for data_set in data_sets:
        if not isinstance(data_set, Data):
            found = type(data_set).__name__
            raise InputError(f"Expected data from read or simulate, not {found}. Pass it through read.")
    is_list = isinstance(data, list | tuple)
    if is_list and (not data_sets or any(data_set.replicates for data_set in data_sets)):
        raise InputError("Give one batch from simulate, or a list of one or more single data sets.")
    return bind(model, data_sets)


def estimate(
    model: BoundModel,
    data: Data | Sequence[Data],
    fixed: Mapping[str, float] | None = None,
    bounds: Bounds | None = None,
    solver: str = "newton",
    estimator: Estimator = MAXIMUM_LIKELIHOOD,
    solution: Solution | None = None,
) -> Estimation:
    """Fit the model to every data set, unless their `solution` has been found already."""
    fixed = dict(fixed or {})
    bounds = dict(bounds or {})
    limits = parameter_limits(model, fixed, bounds)
    batch = batch_of(model, data)
    data_sets = [data] if isinstance(data, Data) else data
    for data_set in data_sets:
        require_measurable_spread(model, conditions_of(data_set), fixed)
    # Only random batches have a shortcut, and they have no estimator but maximum likelihood.
    quick_model = model.shortcut()
    if solution is None and quick_model is not None:
        model, solution = solve_by_shortcut(model, quick_model, batch, limits, solver)
    elif solution is None:
        solution = estimator.solve(model, batch, limits, solver)
    estimation = Estimation(
        model=model,
        data=data,
        fixed=fixed,
        bounds=bounds,
        solution=solution,
        numbers=np.arange(batch.size),
        estimator=estimator,
    )
    # Fill the cached properties, which a frozen class will not let us assign.
    vars(estimation).update(batch=batch, limits=limits)
    return estimation


class Linear(NamedTuple):
    """Targets on their link scale, to first order: value (sets, targets), gradient (sets, targets, parameters)."""

    value: Float[np.ndarray, "sets targets"]
    gradient: Float[np.ndarray, "sets targets parameters"]

    def std_error(
        self, covariance: Float[np.ndarray, "sets parameters parameters"]
    ) -> Float[np.ndarray, "sets targets"]:
        """By the delta method."""
        with np.errstate(invalid="ignore", over="ignore"):
            return np.sqrt((self.gradient @ covariance * self.gradient).sum(axis=2))


def _linear_block(model: BoundModel, stack: QuantityStack, free: Float[Array, "sets parameters"]) -> Linear:
    def values_twice(point: Array) -> tuple[Array, Array]:
        values = stack.values(model, point)
        return values, values

    # Forward mode, so that one target's infinity stays out of the others' gradients.
    def of_one_set(point: Array) -> Linear:
        gradient, value = jax.jacfwd(values_twice, has_aux=True)(point)
        return Linear(value=value, gradient=gradient)

    return mapped(of_one_set, free, len(free))


_compiled_linear = compiled(_linear_block)


def _tangents(model: BoundModel, targets: Sequence[Target], free: Float[np.ndarray, "sets parameters"]) -> Linear:
    stack = stack_of(model, targets)
    # The parameters are always one kind in the stack. If they are the only one, nothing need be compiled.
    if len(stack.formulas) == 1:
        gradient = np.eye(free.shape[1])[stack.slot]
        return Linear(value=free[:, stack.slot], gradient=np.broadcast_to(gradient, (len(free), *gradient.shape)))

    is_one_fit = len(free) == 1
    if is_one_fit and stack.is_cheap_to_pad(model):
        padded = to_host(_compiled_linear(model, stack.padded(), free))
        return Linear(value=padded.value[:, : len(targets)], gradient=padded.gradient[:, : len(targets)])

    capacity = 1 if is_one_fit else stack.sets_at_once(_FITS_A_BLOCK)

    def work(start: int, count: int) -> Linear:
        return _compiled_linear(model, stack, window(free, start, count, capacity))

    return in_blocks(work, len(free), capacity, least=capacity)


_compiled_values = compiled(QuantityStack.values)


def values_at(
    model: BoundModel, targets: Sequence[Target], free: Float[np.ndarray, "parameters"]
) -> Float[np.ndarray, "targets"]:
    """On the link scale, for one free vector. It spares the tracing of a gradient."""
    return np.asarray(_compiled_values(stack_of(model, targets), model, free))


def linearise_at(model: BoundModel, targets: Sequence[Target], free: Float[np.ndarray, "sets parameters"]) -> Linear:
    """A target that has a trend takes its gradient from that."""
    linear = _tangents(model, targets, free)
    if not any(target.trend for target in targets):
        return linear
    return linear._replace(gradient=_tangents(model, trends_of(targets), free).gradient)


def linearise(model: BoundModel, targets: Sequence[Target], solution: Solution) -> Linear:
    """At the estimates. The value is NaN where there is none."""
    found = solution.found[:, None]
    linear = linearise_at(model, targets, np.where(found, solution.free, 0.0))
    return linear._replace(value=np.where(found, linear.value, np.nan))


def above_trend(
    model: BoundModel, targets: Sequence[Target], free: Float[np.ndarray, "sets parameters"]
) -> Float[np.ndarray, "sets targets"]:
    """How far each target lies above its trend, on the link scale."""
    with np.errstate(invalid="ignore"):
        gap = _tangents(model, targets, free).value - _tangents(model, trends_of(targets), free).value
    return np.where(np.isfinite(gap), gap, 0.0)


def oriented(model: BoundModel, target: Target, free: Float[np.ndarray, "sets parameters"]) -> Target:
    """With the safe side that most of these free vectors give it."""
    if target.mirrored is None or not len(free):
        return target
    stride = math.ceil(len(free) / _ENOUGH_FOR_A_SIGN)
    mirror_test = Target(name=target.name, range=target.range, formula=target.mirrored)
    votes_to_mirror = np.sign(_tangents(model, [mirror_test], free[::stride]).value)
    if np.nansum(votes_to_mirror) <= 0:
        return target
    other_side = {"lower": "upper", "upper": "lower"}[target.safe_side]
    return target._replace(safe_side=other_side, mirrored=None)
