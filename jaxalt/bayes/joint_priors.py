"""The user's priors, checked and completed by defaults to one for each parameter. This runs on the host."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxalt.fitting.solve.coordinates import Bounds, Limits, parameter_limits
from jaxalt.fitting.solve.estimation import linearise_at
from jaxalt.model.contract import BoundModel
from jaxalt.model.parameters import Range
from jaxalt.model.priors import Density, Prior, PriorLike, as_prior, is_proper, prior_density
from jaxalt.quantities.contract import Formula, Quantity, Target, target_of
from jaxalt.quantities.life import MeanLife, Quantile
from jaxalt.support.errors import InputError, listed

Priors = Mapping[Any, PriorLike]

# Added to a plausible vector to take it off round values, at which a gradient may vanish by accident.
NUDGE = 0.01
# Gradients of unit length count as dependent below this singular value, which is well above their rounding.
_RANK_TOLERANCE = 1e-9
# Keeps a gradient of zero from being divided by zero.
_LEAST_NORM = 1e-300


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuantityPrior:
    """A prior on a quantity.

    `ends` are its support on the link scale, if the quantity is no parameter and has to be kept inside it; else None.
    """

    formula: Formula
    density: Density
    ends: Float[np.ndarray, "2"] | None
    range: Range = jax.tree.static()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointPrior:
    """The prior of all the parameters, as compiled code takes it.

    Attributes:
        stated: The user's priors.
        limits: The bounds on the unconstrained vector, narrowed to the supports of the priors on parameters.
        moving: The indices of the parameters that are not fixed.
        defaults: The indices of the centred parameters whose default priors are in use.
        bounded: Which of the moving parameters have bounds, as indices into `moving`.
        curved: Whether some prior is on a quantity that is no parameter, and so needs a Jacobian.
        leading: The index of the stated prior, if any, whose quantity is sampled in place of the intercept.
        surely_proper: Whether every prior is proper, so that the posterior's tails need no test.
        ordered: Whether like parts are kept in their order, since the priors or bounds tell them apart.
    """

    stated: tuple[QuantityPrior, ...]
    limits: Limits
    moving: tuple[int, ...] = jax.tree.static()
    defaults: tuple[int, ...] = jax.tree.static()
    bounded: tuple[int, ...] = jax.tree.static()
    curved: bool = jax.tree.static()
    leading: int | None = jax.tree.static()
    surely_proper: bool = jax.tree.static()
    ordered: bool = jax.tree.static()

    @property
    def leading_prior(self) -> QuantityPrior | None:
        return None if self.leading is None else self.stated[self.leading]

    @property
    def walled(self) -> bool:
        """Whether the density drops to zero somewhere in the sampler's space."""
        if self.ordered:
            return True
        return any(prior.ends is not None and index != self.leading for index, prior in enumerate(self.stated))


class GivenPrior(NamedTuple):
    """A prior as the user gave it. `quantity` is a string if it is a parameter."""

    quantity: Quantity | str
    target: Target
    prior: Prior


def given_priors(model: BoundModel, priors: Priors | None) -> list[GivenPrior]:
    if priors is None:
        return []
    if not isinstance(priors, Mapping):
        raise InputError(f'priors must be a mapping such as {{"shape": "lognormal(0.7, 0.3)"}}, not {priors!r}.')
    return [
        GivenPrior(quantity=quantity, target=target_of(model, quantity), prior=as_prior(prior))
        for quantity, prior in priors.items()
    ]


def all_on_parameters(given: list[GivenPrior]) -> bool:
    return all(isinstance(prior.quantity, str) for prior in given)


def _linked_support(given: GivenPrior) -> Float[np.ndarray, "2"]:
    """The prior's support on the link scale. An end that does not cut into the quantity's range is infinite."""
    possible = given.target.range
    low, high = given.prior.support
    if low >= possible.upper or high <= possible.lower:
        raise InputError(f"The prior {given.prior} gives no weight to any value that {given.target.name} can take.")
    linked_low = possible.link(low, np) if low > possible.lower else -np.inf
    linked_high = possible.link(high, np) if high < possible.upper else np.inf
    return np.array([linked_low, linked_high])


def _rank(rows: list[Float[np.ndarray, "moving"]]) -> int:
    matrix = np.array(rows)
    norms = np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), _LEAST_NORM)
    return int(np.linalg.matrix_rank(matrix / norms, _RANK_TOLERANCE))


def _stated_gradients(
    model: BoundModel, given: list[GivenPrior], moving: Int[np.ndarray, "moving"], near: Float[np.ndarray, "parameters"]
) -> list[Float[np.ndarray, "moving"]]:
    """The gradient of each quantity that has a prior. Refuses quantities that cannot vary independently."""
    if not given:
        return []
    targets = [prior.target for prior in given]
    rows = list(linearise_at(model, targets, near[None]).gradient[0][:, moving])
    if not np.isfinite(rows).all() or len(rows) > len(moving) or _rank(rows) < len(rows):
        raise InputError(
            f"The priors on {listed(target.name for target in targets)} cannot all hold: these quantities are fixed, "
            f"or follow from each other. Keep at most {len(moving)} that can vary freely."
        )
    return rows


def _centred_gradients(model: BoundModel) -> Float[np.ndarray, "parameters parameters"]:
    """The gradient of each centred parameter, as far as it is known without the data."""
    parameters = model.parameters
    size = len(parameters)
    gradients = np.eye(size) if parameters.mixing is None else np.array(parameters.mixing)
    has_intercept = parameters.entries[0].role == "level"
    is_slope = [has_intercept and parameter.role == "slope" for parameter in parameters]
    # Life at a stress in general position stands for life at mid stress.
    general_stress = np.sqrt(np.arange(1, size + 1)) / np.pi * is_slope
    gradients[0] += general_stress @ gradients
    return gradients


def _choose_defaults(
    model: BoundModel, given: list[GivenPrior], moving: Int[np.ndarray, "moving"], near: Float[np.ndarray, "parameters"]
) -> tuple[int, ...]:
    """Those that complete the stated quantities to a one-to-one set. Life at mid stress is the first to give way."""
    rows = _stated_gradients(model, given, moving, near)
    centred = _centred_gradients(model)
    chosen = []
    for index in reversed(range(len(near))):
        candidate = centred[index, moving]
        if len(rows) < len(moving) and _rank([*rows, candidate]) > len(rows):
            rows.append(candidate)
            chosen.append(index)
    return tuple(sorted(chosen))


def _narrow(limits: Limits, index: int, name: str, support: Float[np.ndarray, "2"]) -> None:
    """Narrows a parameter's limits, in place, to its prior's support."""
    low, high = support
    limits.lower[index] = max(limits.lower[index], low)
    limits.upper[index] = min(limits.upper[index], high)
    if limits.lower[index] >= limits.upper[index]:
        raise InputError(f'The prior and the bound on "{name}" do not overlap. Widen one of them.')


def _leading_index(
    model: BoundModel, given: list[GivenPrior], stated: list[QuantityPrior], limits: Limits
) -> int | None:
    """The first prior of bounded support whose quantity can be sampled in place of the intercept."""
    intercept_is_unbounded = np.isinf([limits.lower[0], limits.upper[0]]).all()
    if not (intercept_is_unbounded and model.traits.level_scales_time):
        return None
    for index, prior in enumerate(given):
        quantity = prior.quantity
        if stated[index].ends is None or not isinstance(quantity, Quantile | MeanLife):
            continue
        # At a constant stress, a new unit's log life moves one for one with the intercept.
        if len(quantity.at.time) == 1 and not quantity.age:
            return index
    return None


def joint_prior_of(
    model: BoundModel,
    given: list[GivenPrior],
    fixed: Mapping[str, float],
    bounds: Bounds,
    near: Float[np.ndarray, "parameters"],
) -> JointPrior:
    """`near` is any plausible unconstrained vector."""
    limits = parameter_limits(model, fixed, bounds)
    moving = np.flatnonzero(limits.lower < limits.upper)
    if not len(moving):
        raise InputError("Every parameter is fixed, so there is nothing to sample. Free at least one.")

    stated = []
    for entry in given:
        support = _linked_support(entry)
        ends = None
        if isinstance(entry.quantity, str):
            if entry.quantity in fixed:
                raise InputError(f'"{entry.quantity}" is fixed and has a prior. Keep one of the two.')
            _narrow(limits, model.parameters.index(entry.quantity), entry.quantity, support)
        elif np.isfinite(support).any():
            ends = support
        density = prior_density(entry.prior)
        stated.append(QuantityPrior(formula=entry.target.formula, density=density, ends=ends, range=entry.target.range))

    leading = _leading_index(model, given, stated, limits)
    is_bounded = np.isfinite(limits.lower) | np.isfinite(limits.upper)
    if leading is not None:
        is_bounded[0] = True
    return JointPrior(
        stated=tuple(stated),
        limits=limits,
        moving=tuple(moving.tolist()),
        defaults=_choose_defaults(model, given, moving, near),
        bounded=tuple(np.flatnonzero(is_bounded[moving]).tolist()),
        curved=not all_on_parameters(given),
        leading=leading,
        surely_proper=all(is_proper(entry.prior) for entry in given),
        ordered=model.traits.spikes and bool(given or fixed or bounds),
    )
