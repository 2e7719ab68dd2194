"""A bound model in another guise: under another estimator, or with a share of its units from another truth."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

from jax import Array

from jaxalt.model.contract import BoundModel, ReadingModel
from jaxalt.model.kinds.extensions.mixture import Mixture
from jaxalt.model.kinds.objectives import Divergence, LeastSquares, Objective, OwnObjective, Spacings
from jaxalt.model.kinds.units import UnitModel
from jaxalt.model.model import given_model
from jaxalt.support.errors import InputError, require_number, unknown
from jaxalt.support.names import ESTIMATORS

EstimatorChoice = str | Callable[..., Array]
"""An estimator's name, or the user's own objective."""


class ObjectiveModel(NamedTuple):
    """What the solver climbs for another estimator than the MLE."""

    model: BoundModel
    """Its `log_likelihoods` are the objective's terms. It wants its rows in order of group and time."""
    name: str
    needs_sandwich: bool
    """The objective's curvature alone does not give the estimate's covariance."""


def _independent(model: BoundModel, user: str) -> UnitModel:
    if model.traits.modes or model.traits.batches is not None or isinstance(model, ReadingModel):
        raise InputError(f"{user} is for the lives of independent units with one mode, and no batches or readings.")
    return cast(UnitModel, model)


def divergence_power(estimator: str) -> float:
    _, _, alpha = estimator.partition("=")
    try:
        return require_number("The divergence's alpha", float(alpha), 0, 2)
    except ValueError:
        raise InputError(f'"{estimator}" needs an alpha between 0 and 2, as in divergence=0.5.') from None


def _objective(model: UnitModel, estimator: EstimatorChoice) -> Objective:
    if callable(estimator):
        return OwnObjective(model, estimator)
    family, _, _ = str(estimator).partition("=")
    if family == "divergence":
        return Divergence(model, divergence_power(estimator))
    objectives = (Spacings(model), LeastSquares(model), LeastSquares(model, True))
    by_name = {objective.name: objective for objective in objectives}
    if estimator not in by_name:
        raise unknown("estimator", estimator, ESTIMATORS)
    return by_name[estimator]


def objective_for(model: BoundModel, estimator: EstimatorChoice) -> ObjectiveModel:
    inner = _independent(model, "Another estimator than the MLE")
    objective = replace(_objective(inner, estimator), given=given_model(model))
    return ObjectiveModel(model=objective, name=objective.name, needs_sandwich=objective.needs_sandwich)


def contaminated(model: BoundModel, other: BoundModel) -> BoundModel:
    """Its parameters are those of `other`, those of `model`, and the share of the units that follow `other`."""
    parts = (_independent(other, "A share of outliers"), _independent(model, "A share of outliers"))
    return Mixture(parts, labels=("outlying", "usual"), given=given_model(model))
