"""Which kinds make up a stated model, and which combinations have no meaning."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

from jaxalt.distributions.base import Life
from jaxalt.distributions.copulas import Copula
from jaxalt.distributions.location_scale import TimeLaw
from jaxalt.model.kinds.extensions.competing_risks import Modes
from jaxalt.model.kinds.extensions.defective import Defective
from jaxalt.model.kinds.extensions.fatigue_limit import AboveLimit
from jaxalt.model.kinds.extensions.mixture import Mixture
from jaxalt.model.kinds.extensions.random_effects import RandomBatches
from jaxalt.model.kinds.extensions.steps import EqualFractions
from jaxalt.model.kinds.extensions.threshold import Threshold
from jaxalt.model.kinds.regression.base import Regression
from jaxalt.model.kinds.regression.cumulative_exposure import CumulativeExposure
from jaxalt.model.kinds.regression.location import Location
from jaxalt.model.kinds.regression.proportional_hazards import ProportionalHazards
from jaxalt.model.kinds.units import UnitModel
from jaxalt.model.parameters import POSITIVE
from jaxalt.stress.exposure import Predictor
from jaxalt.stress.relations import Categorical, FatigueLimit, Relations
from jaxalt.support.errors import InputError, unknown


def products_of(relations: Relations, pairs: Iterable[Sequence[str]]) -> tuple[tuple[int, int], ...]:
    """Pairs of stresses as pairs of terms. A category has a term for each level but the first."""
    names, owners = [relation.name for relation in relations], Predictor(tuple(relations)).owners
    products: list[tuple[int, int]] = []
    for pair in pairs:
        if missing := [name for name in pair if name not in names]:
            raise InputError(
                f"{unknown('stress', missing[0], names)} A stress in a product needs its own relation too."
            )
        rows = [names.index(name) for name in pair]
        if rows[0] == rows[1] and isinstance(relations[rows[0]], Categorical):
            raise InputError(f'"{pair[0]}" is categorical, so it has no square. Each level has its own life already.')
        first, second = ([term for term, owner in enumerate(owners) if owner == row] for row in rows)
        for i, j in itertools.product(first, second):
            if (i, j) in products or (j, i) in products:
                raise InputError(f"The product of {pair[0]} and {pair[1]} is given twice. Give it once.")
            products.append((i, j))
    return tuple(products)


def regression_for(
    life: Life, relations: Relations, pairs: Iterable[Sequence[str]], shape_relations: Relations, acts_on: str
) -> Regression:
    if shape_relations and (not life.shapes or next(iter(life.shapes)) in life.signed):
        raise InputError(f"The {life.name} life has no shape for stress to change. Choose another, such as weibull.")
    if any(isinstance(relation, FatigueLimit) for relation in shape_relations):
        raise InputError("A fatigue limit belongs to the scale. Give the shape the power relation.")
    if acts_on == "hazard" and shape_relations:
        raise InputError(
            "Proportional hazards have one baseline, whose shape cannot depend on stress. Keep one of them."
        )
    if acts_on == "hazard" and isinstance(life, TimeLaw):
        raise InputError(
            f"The {life.name} life has no cumulative hazard from time 0 for stress to act on. Use weibull."
        )
    predictors = (Predictor(tuple(relations), products_of(relations, pairs)), Predictor(tuple(shape_relations)))
    if isinstance(life, TimeLaw):
        return Location(life, *predictors)
    return (ProportionalHazards if acts_on == "hazard" else CumulativeExposure)(life, *predictors)


def wrapped(regression: Regression, threshold: bool, defective: bool) -> UnitModel:
    model: UnitModel = regression
    if isinstance(regression, Location) and threshold:
        raise InputError(f"The location of a {regression.life.name} life absorbs a threshold. Leave the threshold out.")
    if isinstance(regression, CumulativeExposure) and regression.shape_predictor.relations:
        model = EqualFractions(model)
    for term, row in enumerate(regression.predictor.owners, 1):
        if isinstance(regression.predictor.relations[row], FatigueLimit):
            model = AboveLimit(model, row, term)
    model = Threshold(model) if threshold else model
    return Defective(model) if defective else model


def _require_logs(part: UnitModel, feature: str) -> None:
    if part.traits.time_range != POSITIVE:
        raise InputError(f"The {part.traits.life} life allows times below zero, so it takes no {feature}. Use weibull.")


def mixed(part: UnitModel) -> UnitModel:
    _require_logs(part, "mixture")
    return Mixture((part, part), labels=("early", "late"))


def competing(parts: Mapping[str, UnitModel], copula: Copula | None, hidden: bool) -> UnitModel:
    for name, part in parts.items():
        _require_logs(part, "modes")
        if part.traits.modes or part.traits.batches or part.parameters.mixing:
            raise InputError(f'The mode "{name}" cannot be a published model, or have modes or batches of its own.')
    return Modes(tuple(parts.values()), copula, hidden, labels=tuple(parts))


def batched(model: UnitModel, column: str) -> UnitModel:
    _require_logs(model, "random batches")
    if any(relation.column == column for relation in model.stresses):
        raise InputError(f'"{column}" is both a stress and the random batch. Keep one of the two.')
    return RandomBatches(model, column)
