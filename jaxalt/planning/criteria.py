"""What the best plan minimises: which quantities, under what name, and its value for a plan."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxalt.fitting.solve.estimation import linearise_at
from jaxalt.planning.evaluation import covariances, main_name
from jaxalt.planning.optimisation import Goal
from jaxalt.quantities.contract import Quantity, target_of
from jaxalt.studies.scenarios import Scenario


class Criterion(NamedTuple):
    """One of CRITERIA, for the cell of the given plan."""

    kind: str
    cell: Scenario
    values: Float[np.ndarray, "sets parameters"]
    """The unconstrained parameters over which it is averaged."""

    @property
    def _estimated(self) -> list[str]:
        return [name for name in self.cell.model.parameters.names if name not in self.cell.fixed]

    @property
    def _aims(self) -> Sequence[Quantity | str]:
        """Those whose mean variance it is. The determinant has none."""
        if self.kind == "variance":
            return self.cell.quantities[:1]
        if self.kind == "average":
            return self.cell.quantities
        return self._estimated if self.kind == "trace" else ()

    @property
    def quantity_name(self) -> str:
        """Of the quantity by which plans are set side by side."""
        if self.cell.quantities:
            return target_of(self.cell.model, self.cell.quantities[0]).name
        return main_name(self.cell)

    @property
    def label(self) -> str:
        """Of its value, which is always a standard deviation."""
        if self.kind == "determinant":
            return "generalised sd"
        if self.kind != "variance":
            return "root mean variance"
        target = target_of(self.cell.model, self.cell.quantities[0])
        if target.range.lower == 0:
            return f"large-sample sd of log {target.name}"
        return f"large-sample sd of {target.name}"

    @property
    def words(self) -> str:
        if self.kind == "variance":
            aim = f"the large-sample sd of {self.quantity_name}"
        elif self.kind == "average":
            aim = f"the mean variance of {len(self.cell.quantities)} quantities"
        else:
            aim = f"the {self.kind} of the covariance"
        return aim + (", on average over the priors" if len(self.values) > 1 else "")

    def goal(self, least_failures: float) -> Goal:
        model = self.cell.model
        return Goal(
            formulas=[target_of(model, aim).formula for aim in self._aims],
            planning=self.cell.free,
            values=self.values,
            estimated=np.array([model.parameters.index(name) for name in self._estimated], int),
            least_failures=least_failures,
            given_information=None if self.cell.pilot is None else self.cell.pilot.information,
        )

    @np.errstate(invalid="ignore", divide="ignore")
    def value_for(self, cell: Scenario, seed: int) -> float:
        """NaN for a plan that cannot tell all the parameters apart."""
        covariance = covariances(cell, self.values, seed)
        if self._aims:
            targets = [target_of(cell.model, aim) for aim in self._aims]
            std_errors = linearise_at(cell.model, targets, self.values).std_error(covariance)
            log_variances = np.log((std_errors**2).mean(axis=1))
        else:
            estimated = [cell.model.parameters.index(name) for name in self._estimated]
            _, log_determinants = np.linalg.slogdet(covariance[:, estimated][:, :, estimated])
            log_variances = log_determinants / len(estimated)
        return float(np.exp(log_variances.mean() / 2))
