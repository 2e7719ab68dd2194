"""How a model is estimated. An estimator owns its objective, its covariance and the intervals that it allows."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from jaxalt.fitting.solve.batches import Batch
from jaxalt.fitting.solve.coordinates import Limits
from jaxalt.fitting.solve.ordering import in_order
from jaxalt.fitting.solve.sandwich import with_sandwich
from jaxalt.fitting.solve.solving import Solution, solve
from jaxalt.model.contract import BoundModel
from jaxalt.model.variants import EstimatorChoice, ObjectiveModel, objective_for
from jaxalt.support.errors import InputError
from jaxalt.support.names import ESTIMATORS
from jaxalt.support.notices import passed_on


class Estimator(ABC):
    has_likelihood: ClassVar[bool]
    """The height of a solution is a log-likelihood, on which profiles, ratio tests and the AIC can rest."""

    @abstractmethod
    def climbed(self, model: BoundModel) -> BoundModel:
        """What the solver sees of the model."""

    @abstractmethod
    def solve(self, model: BoundModel, batch: Batch, limits: Limits, solver: str = "newton") -> Solution: ...

    @abstractmethod
    def require_likelihood(self, user: str) -> None:
        """`user` names what needs one."""

    @abstractmethod
    def allowed_method(self, method: str) -> str:
        """For a summary or a plot, where the interval method may be only the default."""

    @abstractmethod
    def reworded(self, verdict: str) -> str:
        """A verdict that speaks of the likelihood, in this estimator's terms."""

    @abstractmethod
    def summary_keys(self) -> dict[str, str]:
        """Its entries in a summary."""

    def stored_keys(self) -> dict[str, str]:
        """Its entries in a saved fit."""
        return self.summary_keys()

    @property
    def byline(self) -> str:
        """What follows the model in a title."""
        return ""

    @property
    def covariance_note(self) -> str:
        return ""


class _MaximumLikelihood(Estimator):
    has_likelihood = True

    def climbed(self, model: BoundModel) -> BoundModel:
        return model

    def solve(self, model: BoundModel, batch: Batch, limits: Limits, solver: str = "newton") -> Solution:
        return solve(model, batch, limits, solver)

    def require_likelihood(self, user: str) -> None:
        return

    def allowed_method(self, method: str) -> str:
        return method

    def reworded(self, verdict: str) -> str:
        return verdict

    def summary_keys(self) -> dict[str, str]:
        return {}


@dataclass(frozen=True)
class _OtherObjective(Estimator):
    """It belongs to the one model that its objective was made for."""

    has_likelihood = False
    objective: ObjectiveModel

    def climbed(self, model: BoundModel) -> BoundModel:
        return self.objective.model

    def solve(self, model: BoundModel, batch: Batch, limits: Limits, solver: str = "newton") -> Solution:
        batch = in_order(batch, self.objective.name)
        solution = solve(self.objective.model, batch, limits, solver)
        if self.objective.needs_sandwich:
            return with_sandwich(self.objective.model, batch, solution)
        return solution

    def require_likelihood(self, user: str) -> None:
        raise InputError(
            f"{user} needs maximum likelihood, not the {self.objective.name} estimator. That has wald, bootstrap "
            "and bootstrap-t intervals."
        )

    def allowed_method(self, method: str) -> str:
        return "wald" if method == "profile" else method

    def reworded(self, verdict: str) -> str:
        # Without the first letter, this matches both "The" and "the".
        return passed_on(verdict.replace("he likelihood", "he objective"), verdict)

    def summary_keys(self) -> dict[str, str]:
        return {"estimator": self.objective.name}

    def stored_keys(self) -> dict[str, str]:
        family, _, _ = self.objective.name.partition("=")
        if family not in ESTIMATORS:
            raise InputError("A fit by your own objective cannot be saved, as a saved fit never holds code. Refit it.")
        return self.summary_keys()

    @property
    def byline(self) -> str:
        return f", by {self.objective.name}"

    @property
    def covariance_note(self) -> str:
        return "Standard errors are from the sandwich covariance." if self.objective.needs_sandwich else ""


MAXIMUM_LIKELIHOOD: Estimator = _MaximumLikelihood()


def estimator_for(model: BoundModel, choice: EstimatorChoice) -> Estimator:
    if choice == "mle":
        return MAXIMUM_LIKELIHOOD
    return _OtherObjective(objective_for(model, choice))
