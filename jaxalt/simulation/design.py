"""The contract of a test's design: how one kind of observation is planned, drawn and weighed."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, NamedTuple

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.dataset.rows import Conditions, Data, Rows
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.model.observations.base import ModelType
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.protocols import Protocol
from jaxalt.stress.profiles import Stress
from jaxalt.support.errors import InputError

NO_INFORMATION_OF_BATCHES = (
    "A plan with random batches has no information to descend through. Compare a few plans instead."
)


class NoPlan(InputError):
    """The data follow no plan that can be simulated. The message says why."""


class FailureCurve(NamedTuple):
    """How removals at failures thin out a group, as a table of expected shares."""

    unhindered: Float[AnyArray, "*groups points"]
    """The share that would have failed with no removals."""
    seen: Float[AnyArray, "*groups points"]
    """The share seen to fail by then."""
    gone: Float[AnyArray, "*groups points"]
    """The share that has failed or been removed by then."""


class Expectation(NamedTuple):
    """For one unit of each group."""

    information: Float[Array, "groups parameters parameters"]
    failures: Float[Array, "groups segments"]


@dataclass(frozen=True)
class Design(ABC, Generic[ModelType]):
    """The tests of one model. `design_of` gives a model's own."""

    model: ModelType

    @abstractmethod
    def protocol(self, plan: Plan, most_failures: float = np.inf) -> Protocol:
        """The plan as arrays, with rows for `most_failures` in each group. Refuses a plan for another kind."""

    def protocol_near(self, plan: Plan, free: Float[np.ndarray, "sets parameters"]) -> Protocol:
        """For drawing at the rows of `free`, with no more rows than they need. Their number changes no draw."""
        return self.protocol(plan)

    @abstractmethod
    def require_ending(self, plan: Plan, free: Float[np.ndarray, "parameters"]) -> None:
        """Refuses a plan that may never end at these parameters."""

    @abstractmethod
    def conditions(self, plan: Plan, protocol: Protocol) -> Conditions:
        """Those of the rows that `draw` gives."""

    @abstractmethod
    def draw(self, protocol: Protocol, free: Float[Array, "parameters"], key: Array) -> Rows:
        """One data set. A pure function."""

    @abstractmethod
    def expect(self, protocol: Protocol, curve: FailureCurve | None, free: Float[Array, "parameters"]) -> Expectation:
        """The information and failures to expect. A pure function, differentiable in the plan."""

    def allows_quadrature(self, plan: Plan) -> bool:
        """Whether `expect` is exact, and no large-sample approximation."""
        return False

    @property
    def has_expected_outcomes(self) -> bool:
        """Whether a test's outcomes can be listed, each with its expected count."""
        return False

    @abstractmethod
    def require_optimisable(self) -> None:
        """Refuses a model whose information `expect` does not come near."""

    @abstractmethod
    def read_plan(self, data: Data, strict: bool = True) -> Plan:
        """The plan that the data followed. Unless `strict`, scattered losses of units count as planned."""

    @abstractmethod
    def require_plan_of(self, data: Data, plan: Plan) -> None:
        """Refuses a plan that these data cannot have followed."""

    @abstractmethod
    def trial_plan(self, units: int, stress: Stress, end: float) -> Plan:
        """The plainest test of so many units, up to the time `end`."""
