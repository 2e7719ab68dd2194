"""The user's priors, checked and completed by defaults to one for each parameter. This runs on the host."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.fitting.solve.coordinates import Bounds, Limits, parameter_limits
from jaxalt.fitting.solve.estimation import linearise_at
from jaxalt.model.contract import BoundModel
from jaxalt.model.parameters import Range
from jaxalt.model.priors import Density, Prior, PriorLike, as_prior, is_proper, prior_density
from jaxalt.quantities.life import Formula, MeanLife, Quantile, Quantity, Target, target_of
from jaxalt.support.errors import InputError, listed

Priors = Mapping[Any, PriorLike]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class QuantityPrior:
    """A prior on a quantity. `ends` are its support on the linked scale, if the quantity is no parameter and has to
    be kept inside it."""

    formula: Formula
    density: Density
    ends: Numbers
    range: Range = jax.tree.static()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class JointPrior:
    """`moving` are the parameters that are not fixed, and `bounded` picks those of them that have bounds. `defaults`
    are the default priors in use: by the index of the centred parameter. `leading` is the
    stated prior, if any, whose quantity is sampled in place of the first parameter. If `ordered`, like parts are kept
    in their order, since the priors or bounds tell them apart."""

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
    def walled(self) -> bool:
        """Whether the density drops to zero somewhere in the sampler's space."""
        kept_in = (each.ends is not None and index != self.leading for index, each in enumerate(self.stated))
        return self.ordered or any(kept_in)


class GivenPrior(NamedTuple):
    quantity: Quantity | str
    target: Target
    prior: Prior


def given_priors(model: BoundModel, priors: Priors | None) -> list[GivenPrior]:
    if priors is not None and not isinstance(priors, Mapping):
        raise InputError(f'priors must be a mapping such as {{"shape": "lognormal(0.7, 0.3)"}}, not {priors!r}.')
    return [GivenPrior(key, target_of(model, key), as_prior(prior)) for key, prior in (priors or {}).items()]


def _linked_support(given: GivenPrior) -> np.ndarray:
    scale, (low, high) = given.target.range, given.prior.support
    if low >= scale.upper or high <= scale.lower:
        raise InputError(f"The prior {given.prior} gives no weight to any value that {given.target.name} can take.")
    inside = [low > scale.lower, high < scale.upper]
    return np.array(
        [
            scale.link(end, np) if cut else far
            for end, cut, far in zip((low, high), inside, (-np.inf, np.inf), strict=True)
        ]
    )


def _rank(rows: list[np.ndarray]) -> int:
    matrix = np.array(rows)
    return int(np.linalg.matrix_rank(matrix / np.maximum(np.linalg.norm(matrix, axis=1, keepdims=True), 1e-300), 1e-9))


def _choose_defaults(
    model: BoundModel, given: list[GivenPrior], moving: np.ndarray, near: np.ndarray
) -> tuple[int, ...]:
    """Those that complete the stated quantities to a one-to-one set. Life at mid stress is the first to give way."""
    size, parameters = len(near), model.parameters
    rows = (
        list(linearise_at(model, [each.target for each in given], near[None]).gradient[0][:, moving]) if given else []
    )
    if rows and (not np.isfinite(rows).all() or len(rows) > len(moving) or _rank(rows) < len(rows)):
        raise InputError(
            f"The priors on {listed(each.target.name for each in given)} cannot all hold: these quantities are fixed, "
            f"or follow from each other. Keep at most {len(moving)} that can vary freely."
        )
    standard = np.eye(size) if parameters.mixing is None else np.array(parameters.mixing)
    # Life at a stress in general position stands for life at mid stress.
    slopes = [each.role == "slope" and parameters.entries[0].role == "level" for each in parameters]
    standard[0] += (np.sqrt(np.arange(1, size + 1)) / np.pi * slopes) @ standard
    chosen = []
    for index in (*range(size - 1, 0, -1), 0):
        if len(rows) < len(moving) and _rank([*rows, standard[index, moving]]) > len(rows):
            rows.append(standard[index, moving])
            chosen.append(index)
    return tuple(sorted(chosen))


def joint_prior_of(
    model: BoundModel, given: list[GivenPrior], fixed: Mapping[str, float], bounds: Bounds, near: np.ndarray
) -> JointPrior:
    """`near` is any plausible free vector."""
    lower, upper = parameter_limits(model, fixed, bounds)
    moving = np.flatnonzero(lower < upper)
    if not len(moving):
        raise InputError("Every parameter is fixed, so there is nothing to sample. Free at least one.")
    stated = []
    for each in given:
        ends = _linked_support(each)
        if isinstance(each.quantity, str):
            if each.quantity in fixed:
                raise InputError(f'"{each.quantity}" is fixed and has a prior. Keep one of the two.')
            index = model.parameters.index(each.quantity)
            lower[index], upper[index] = max(lower[index], ends[0]), min(upper[index], ends[1])
            if lower[index] >= upper[index]:
                raise InputError(f'The prior and the bound on "{each.quantity}" do not overlap. Widen one of them.')
        kept_in = not isinstance(each.quantity, str) and np.isfinite(ends).any()
        stated.append(
            QuantityPrior(each.target.formula, prior_density(each.prior), ends if kept_in else None, each.target.range)
        )
    # At a constant stress, log life moves one for one with the intercept.
    shifting = [
        index
        for index, each in enumerate(given)
        if stated[index].ends is not None
        and isinstance(each.quantity, Quantile | MeanLife)
        and len(each.quantity.at.time) == 1
        and not each.quantity.age
    ]
    alone = np.isinf([lower[0], upper[0]]).all() and model.traits.level_scales_time
    leading = shifting[0] if shifting and alone else None
    return JointPrior(
        tuple(stated),
        Limits(lower, upper),
        moving=tuple(moving.tolist()),
        defaults=_choose_defaults(model, given, moving, near),
        bounded=tuple(
            np.flatnonzero(
                (np.isfinite(lower) | np.isfinite(upper))[moving] | ((moving == 0) & (leading is not None))
            ).tolist()
        ),
        curved=not all(isinstance(each.quantity, str) for each in given),
        leading=leading,
        surely_proper=all(is_proper(each.prior) for each in given),
        ordered=model.traits.spikes and bool(given or fixed or bounds),
    )
