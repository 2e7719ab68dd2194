"""Which kinds make up a stated model, and which combinations have no meaning."""

import itertools
from collections.abc import Iterable, Mapping, Sequence

from jaxalt.distributions.base import Life
from jaxalt.distributions.copulas import Copula
from jaxalt.distributions.location_scale import TimeLaw
from jaxalt.model.kinds.extensions.competing_risks import Modes
from jaxalt.model.kinds.extensions.composite import Composite
from jaxalt.model.kinds.extensions.defective import Defective
from jaxalt.model.kinds.extensions.fatigue_limit import AboveLimit
from jaxalt.model.kinds.extensions.mixture import Mixture
from jaxalt.model.kinds.extensions.random_effects import RandomBatches
from jaxalt.model.kinds.extensions.sharing import sharing
from jaxalt.model.kinds.extensions.sized import Sized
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
    names = [relation.name for relation in relations]
    owners = Predictor(tuple(relations)).owners
    products: list[tuple[int, int]] = []
    for pair in pairs:
        if missing := [name for name in pair if name not in names]:
            raise InputError(
                f"{unknown('stress', missing[0], names)} A stress in a product needs its own relation too."
            )
        first_row, second_row = (names.index(name) for name in pair)
        if first_row == second_row and isinstance(relations[first_row], Categorical):
            raise InputError(f'"{pair[0]}" is categorical, so it has no square. Each level has its own life already.')
        first_terms = [term for term, owner in enumerate(owners) if owner == first_row]
        second_terms = [term for term, owner in enumerate(owners) if owner == second_row]
        for i, j in itertools.product(first_terms, second_terms):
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
    predictor = Predictor(tuple(relations), products_of(relations, pairs))
    shape_predictor = Predictor(tuple(shape_relations))
    if isinstance(life, TimeLaw):
        return Location(life, predictor, shape_predictor)
    if acts_on == "hazard":
        return ProportionalHazards(life, predictor, shape_predictor)
    return CumulativeExposure(life, predictor, shape_predictor)


def wrapped(regression: Regression, threshold: bool, defective: bool, size: str | None) -> UnitModel:
    """The regression inside the wrappers that it needs, innermost first."""
    model: UnitModel = regression
    if isinstance(regression, Location) and threshold:
        raise InputError(f"The location of a {regression.life.name} life absorbs a threshold. Leave the threshold out.")
    if isinstance(regression, CumulativeExposure) and regression.shape_predictor.relations:
        model = EqualFractions(model)
    if size:
        _require_positive_times(model, "size")
        model = Sized(model, size)
    for term, row in enumerate(regression.predictor.owners, 1):
        if isinstance(regression.predictor.relations[row], FatigueLimit):
            model = AboveLimit(model, row=row, exponent=term)
    if threshold:
        model = Threshold(model)
    if defective:
        model = Defective(model)
    return model


def _require_positive_times(part: UnitModel, feature: str) -> None:
    if part.traits.time_range != POSITIVE:
        raise InputError(f"The {part.traits.life} life allows times below zero, so it takes no {feature}. Use weibull.")


def mixed(part: UnitModel) -> Composite:
    _require_positive_times(part, "mixture")
    return Mixture((part, part), labels=("early", "late"))


def competing(parts: Mapping[str, UnitModel], copula: Copula | None, hidden: bool) -> Composite:
    for name, part in parts.items():
        _require_positive_times(part, "modes")
        if part.traits.modes or part.traits.batches or part.parameters.mixing:
            raise InputError(f'The mode "{name}" cannot be a published model, or have modes or batches of its own.')
    return Modes(tuple(parts.values()), copula, hidden, labels=tuple(parts))


def with_shared(whole: Composite, names: Sequence[str]) -> UnitModel:
    return sharing(whole, names) if names and len(whole.parts) > 1 else whole


def batched(model: UnitModel, column: str) -> UnitModel:
    _require_positive_times(model, "random batches")
    if any(relation.column == column for relation in model.stresses):
        raise InputError(f'"{column}" is both a stress and the random batch. Keep one of the two.')
    return RandomBatches(model, column)
