"""How many units of a planned test will fail: enough for it to end, and no more than it has rows for."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float

from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import IN_THE_END
from jaxalt.simulation.lives.hazard_scale import hazard_by_group
from jaxalt.simulation.plans import Plan, group_names
from jaxalt.simulation.protocols import Protocol, is_fixed_in_time, laid_out
from jaxalt.simulation.schemes import settled_rule
from jaxalt.simulation.stops import corners_of
from jaxalt.support.errors import InputError

# Up to so many steps, a row for each unit costs too little to be worth trimming.
_FEW_STEPS = 256
# Failure rates are found for so many parameter vectors at a time.
_RATES_BLOCK_SETS = 256
# By Bernstein's inequality, a Poisson count passes mean + 9 sd + 40 with a chance below 1e-17.
_TAIL_SDS = 9
_TAIL_MARGIN = 40
# That bound is rounded up, so that nearby parameters share a compilation.
_FAILURES_MULTIPLE = 32
# A unit outlives this cumulative hazard with a chance of about 1e-11.
_HAZARD_OF_SURE_FAILURE = 25
_compiled_hazards = compiled(hazard_by_group)


class EndlessTest(InputError):
    """A group waits for failures that may never come."""


def require_failures(model: BoundModel, plan: Plan, free: Float[np.ndarray, "parameters"]) -> None:
    """Refuse a plan that waits for failures, if at these parameters some of its units never fail."""
    waits = np.array([settled_rule(group.censoring).stop_time == np.inf for group in plan.groups])
    stops_by_the_clock = plan.stop is not None and corners_of(plan.stop)[-1].failure == 0
    if model.traits.always_fails or stops_by_the_clock or not waits.any():
        return
    far_future = np.full((len(waits), 1), IN_THE_END)
    final_hazard = np.asarray(_compiled_hazards(model, free, laid_out(model, plan), far_future))[:, 0]
    endless = waits & (final_hazard < _HAZARD_OF_SURE_FAILURE)
    if endless.any():
        raise EndlessTest(
            f"group {group_names(plan)[endless.argmax()]}: some of its units never fail, so the test may never end. "
            "Give it a scheme with a time, such as type-1."
        )


def _failure_rates(
    model: BoundModel, protocol: Protocol, free: Float[Array, "sets parameters"]
) -> Float[Array, "sets groups"]:
    """The failures to expect in each group if failed units were replaced. No test has more."""
    withdrawn = protocol.event_count.astype(float)
    withdrawn_before = jnp.cumsum(withdrawn, axis=1) - withdrawn
    at_risk = jnp.maximum(protocol.units[:, None] - withdrawn_before, 0.0) * (withdrawn > 0)
    hazards = jax.vmap(lambda point: hazard_by_group(model, point, protocol, protocol.event_time))(free)
    added_hazard = jnp.diff(hazards, axis=2, prepend=0.0)
    return jnp.where(at_risk[None] > 0, at_risk[None] * added_hazard, 0.0).sum(axis=2)


_compiled_rates = compiled(_failure_rates)


def trimmed(model: BoundModel, plan: Plan, full: Protocol, free: Float[np.ndarray, "sets parameters"]) -> Protocol:
    """For independent units at the rows of `free`. A large group gets a row for each failure that may come."""
    steps = full.removals.shape[1]
    if steps <= _FEW_STEPS or not len(free) or not is_fixed_in_time(full):
        return full
    outline = laid_out(model, plan, most_failures=0)
    capacity = 1 if len(free) == 1 else _RATES_BLOCK_SETS

    def block_rates(start: int, count: int) -> Float[Array, "sets groups"]:
        return _compiled_rates(model, outline, window(free, start, count, capacity))

    rates = np.asarray(in_blocks(block_rates, len(free), capacity))
    mean = np.where(np.isnan(rates), np.inf, rates).max(axis=0)
    bound = mean + _TAIL_SDS * np.sqrt(mean) + _TAIL_MARGIN
    most_failures = np.ceil(bound / _FAILURES_MULTIPLE) * _FAILURES_MULTIPLE
    return laid_out(model, plan, most_failures)
