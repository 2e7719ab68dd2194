"""The expected Fisher information of a plan: by quadrature where its design allows that, and else simulated."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int, UInt32

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.model.contract import BoundModel
from jaxalt.simulation.design import Expectation, FailureCurve
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.lives.information import failure_curve_of
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.protocols import Protocol, rounded_up
from jaxalt.simulation.streams import key_at
from jaxalt.stress.histories import as_run

# The information is found for so many parameter vectors at a time.
_BLOCK_SETS = 64
# Simulated information takes enough tests for about two million units, or fewer where there are many vectors to do.
_UNITS_FOR_ONE_VECTOR = 2_000_000
_UNITS_FOR_EACH_OF_MANY = 20_000
_LEAST_REPLICATES = 16
_MOST_REPLICATES = 65536
# Hessians are taken for about so many rows side by side, which bounds their memory.
_LANE_ROWS = 8192


def expect(
    model: BoundModel, protocol: Protocol, curve: FailureCurve | None, free: Float[Array, "parameters"]
) -> Expectation:
    """As `Design.expect`, in a form that can be compiled."""
    return design_of(model).expect(protocol, curve, free)


def _by_quadrature(
    model: BoundModel, protocol: Protocol, curve: FailureCurve | None, free: Float[Array, "sets parameters"]
) -> Float[Array, "sets parameters parameters"]:
    per_unit = jax.vmap(lambda point: expect(model, protocol, curve, point).information)(free)
    return (per_unit * protocol.units[None, :, None, None]).sum(axis=1)


def _by_simulation(
    model: BoundModel,
    protocol: Protocol,
    free: Float[Array, "sets parameters"],
    words: UInt32[Array, "2"],
    *,
    replicates: int,
) -> Float[Array, "sets parameters parameters"]:
    """The mean observed information. Every parameter vector meets the same random numbers."""
    tests_that_fit = _LANE_ROWS // len(protocol.slots)
    power_of_two = (1 << tests_that_fit.bit_length()) >> 1
    lanes = int(np.clip(power_of_two, 1, replicates))
    indices = jnp.arange(rounded_up(replicates, lanes))

    def mean_observed(point: Float[Array, "parameters"]) -> Float[Array, "parameters parameters"]:
        def observed(index: Int[Array, ""]) -> Float[Array, "parameters parameters"]:
            rows = design_of(model).draw(protocol, point, key_at(words, index))
            sample = model.prepare(rows, as_run(protocol.schedule, rows.change))
            return -jax.hessian(model.log_likelihood)(point, sample)

        return jax.lax.map(observed, indices, batch_size=lanes).mean(0)

    return jax.lax.map(mean_observed, free)


_compiled_quadrature = compiled(_by_quadrature)
_compiled_simulation = compiled(_by_simulation, runs_long=True)


def _replicates_for(model: BoundModel, plan: Plan, protocol: Protocol, vectors: int) -> int:
    cost = max(plan.units, len(protocol.slots)) * model.traits.row_cost
    budget = _UNITS_FOR_ONE_VECTOR if vectors == 1 else _UNITS_FOR_EACH_OF_MANY
    return int(np.clip(budget // cost, _LEAST_REPLICATES, _MOST_REPLICATES))


def information_at(
    model: BoundModel,
    plan: Plan,
    protocol: Protocol,
    free: Float[np.ndarray, "sets parameters"],
    words: UInt32[np.ndarray, "2"],
) -> Float[np.ndarray, "sets parameters parameters"]:
    """The plan's information at each row of `free`. The random stream `words` serves where it must be simulated."""
    capacity = 1 if len(free) == 1 else _BLOCK_SETS
    replicates = _replicates_for(model, plan, protocol, len(free))
    exact = design_of(model).allows_quadrature(plan)
    curve = failure_curve_of(plan) if exact else None

    def work(start: int, count: int) -> Array:
        block = window(free, start, count, capacity)
        if exact:
            return _compiled_quadrature(model, protocol, curve, block)
        return _compiled_simulation(model, protocol, block, words, replicates=replicates)

    return np.asarray(in_blocks(work, len(free), capacity))
