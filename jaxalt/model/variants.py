"""A bound model in another guise: under another estimator, or with a share of its units from another truth."""

from collections.abc import Callable
from dataclasses import replace
from typing import cast

from jax import Array

from jaxalt.model.contract import BoundModel
from jaxalt.model.kinds.extensions.mixture import Mixture
from jaxalt.model.kinds.objectives import Divergence, LeastSquares, Objective, OwnObjective, Spacings
from jaxalt.model.kinds.units import UnitModel
from jaxalt.support.errors import InputError, require_number, unknown
from jaxalt.support.names import ESTIMATORS

Estimator = str | Callable[..., Array]


def _independent(model: BoundModel, user: str) -> UnitModel:
    if model.traits.modes or model.traits.batches is not None or model.traits.readings:
        raise InputError(f"{user} is for the lives of independent units with one mode, and no batches or readings.")
    return cast(UnitModel, model)


def divergence_power(estimator: str) -> float:
    try:
        return require_number("The divergence's alpha", float(estimator.partition("=")[2]), 0, 2)
    except ValueError:
        raise InputError(f'"{estimator}" needs an alpha between 0 and 2, as in divergence=0.5.') from None


def estimated_by(model: BoundModel, estimator: Estimator) -> BoundModel:
    """The model whose log-likelihood is that estimator's objective."""
    if estimator == "mle":
        return model
    inner = _independent(model, "Another estimator than the MLE")
    objective: Objective | None = None
    if callable(estimator):
        objective = OwnObjective(inner, estimator)
    elif str(estimator).partition("=")[0] == "divergence":
        objective = Divergence(inner, divergence_power(estimator))
    named: dict[object, Objective] = {
        each.name: each for each in (Spacings(inner), LeastSquares(inner), LeastSquares(inner, True))
    }
    if objective is None and estimator not in named:
        raise unknown("estimator", estimator, ESTIMATORS)
    return replace(objective or named[estimator], given=model.given)


def contaminated(model: BoundModel, other: BoundModel) -> BoundModel:
    """Its parameters are those of `other`, those of `model`, and the share of the units that follow `other`."""
    parts = (_independent(other, "A share of outliers"), _independent(model, "A share of outliers"))
    return Mixture(parts, labels=("outlying", "usual"), given=model.given)
