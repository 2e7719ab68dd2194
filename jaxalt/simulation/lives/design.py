"""The design of a life test."""

import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import cluster_codes
from jaxalt.simulation.design import NO_INFORMATION_OF_BATCHES, Design, Expectation, FailureCurve
from jaxalt.simulation.lives.drawing import draw_lives
from jaxalt.simulation.lives.failure_counts import require_failures, trimmed
from jaxalt.simulation.lives.inferred import read_plan
from jaxalt.simulation.lives.information import expected_of_lives, group_allows_quadrature
from jaxalt.simulation.named_schemes import TypeI
from jaxalt.simulation.plans import Group, Plan, group_names, plan_conditions, stand_in_data
from jaxalt.simulation.protocols import Protocol, laid_out
from jaxalt.stress.histories import planned_room
from jaxalt.stress.profiles import Stress
from jaxalt.support.errors import InputError


class LifeTest(Design[BoundModel]):
    """Independent units are watched until they fail or leave."""

    def protocol(self, plan: Plan, most_failures: float = np.inf) -> Protocol:
        for name, group in zip(group_names(plan), plan.groups, strict=True):
            if group.measure:
                raise InputError(f"group {name}: has times to measure, which need a path in place of the life.")
        return laid_out(self.model, plan, most_failures)

    def protocol_near(self, plan: Plan, free: Float[np.ndarray, "sets parameters"]) -> Protocol:
        return trimmed(self.model, plan, self.protocol(plan), free)

    def require_ending(self, plan: Plan, free: Float[np.ndarray, "parameters"]) -> None:
        require_failures(self.model, plan, free)

    def conditions(self, plan: Plan, protocol: Protocol) -> Conditions:
        return plan_conditions(plan, np.asarray(protocol.schedule.history), self.model.modes)

    def draw(self, protocol: Protocol, free: Float[Array, "parameters"], key: Array) -> Rows:
        return draw_lives(self.model, protocol, free, key)

    def expect(self, protocol: Protocol, curve: FailureCurve | None, free: Float[Array, "parameters"]) -> Expectation:
        return expected_of_lives(self.model, protocol, curve, free)

    def allows_quadrature(self, plan: Plan) -> bool:
        return plan.stop is None and all(group_allows_quadrature(self.model, group) for group in plan.groups)

    @property
    def has_expected_outcomes(self) -> bool:
        return True

    def require_optimisable(self) -> None:
        """`expect` is right for any large test of independent units."""

    def read_plan(self, data: Data, strict: bool = True) -> Plan:
        return read_plan(self.model, data, strict)

    def require_plan_of(self, data: Data, plan: Plan) -> None:
        if data.replicates is None and plan.units != data.units:
            raise InputError(
                f"The plan has {plan.units:,} units but the data have {data.units:,}. Give the test's own plan."
            )

    def trial_plan(self, units: int, stress: Stress, end: float) -> Plan:
        return Plan([Group(units, stress, TypeI(end))])


class BatchedLifeTest(LifeTest):
    """The units of a batch share a random effect, so nothing holds that rests on their independence."""

    def protocol(self, plan: Plan, most_failures: float = np.inf) -> Protocol:
        protocol = super().protocol(plan, most_failures)
        batch = cluster_codes(self.model, conditions_of(stand_in_data(plan)))
        assert batch is not None
        room = planned_room(batch[protocol.schedule.history])
        return protocol._replace(batch=batch, schedule=protocol.schedule._replace(room=room))

    def protocol_near(self, plan: Plan, free: Float[np.ndarray, "sets parameters"]) -> Protocol:
        return self.protocol(plan)

    def allows_quadrature(self, plan: Plan) -> bool:
        return False

    @property
    def has_expected_outcomes(self) -> bool:
        return False

    def require_optimisable(self) -> None:
        raise InputError(NO_INFORMATION_OF_BATCHES)

    def read_plan(self, data: Data, strict: bool = True) -> Plan:
        # The alternative to a plan is random weights on the units, which would break up the batches.
        return super().read_plan(data, strict=False)
