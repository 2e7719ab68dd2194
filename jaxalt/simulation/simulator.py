"""The one simulator: data sets from a plan, each with its own random numbers, in blocks of one size."""

from collections.abc import Mapping

import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxalt.dataset.rows import Data, Rows
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.devices import device_memory, host, on_cpu
from jaxalt.engine.execution.runtime import in_blocks, window
from jaxalt.engine.execution.small_jobs import always_compiled
from jaxalt.engine.interpreter.marks import traced_for_numpy
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.protocols import Protocol, bind_to_plan
from jaxalt.simulation.streams import key_at, stream
from jaxalt.support import limits
from jaxalt.support.errors import InputError, require_count

# On an accelerator, a call draws a row for each so many bytes of memory.
_BYTES_A_ROW = 1 << 12
# On a CPU it draws at most so many rows and data sets, which bounds its memory.
_BLOCK_ROWS = 1 << 18
_BLOCK_SETS = 2048
# A CPU draws so many rows side by side, which is few enough to stay in its cache.
_LANE_ROWS = 1 << 11


def _sets_within(protocol: Protocol, most_rows: int) -> int:
    """The largest power of two of data sets that fit in so many rows, and at least 1."""
    rows_per_set = max(protocol.removals.size, len(protocol.slots))
    sets = max(most_rows // rows_per_set, 1)
    return 1 << (sets.bit_length() - 1)


def draw_block(
    model: BoundModel,
    protocol: Protocol,
    free: Float[Array, "*sets parameters"],
    words: UInt32[Array, "2"],
    indices: UInt32[Array, "sets depth"],
    *,
    width: int,
) -> Rows:
    """A data set for each row of `indices`, which alone picks its random numbers from the stream.
    `free` is shared, or has a row for each set. So many as `width` are drawn side by side. A pure function."""

    def draw_one(inputs: tuple[Array, Array | None]) -> Rows:
        path, free_of_set = inputs
        point = free if free_of_set is None else free_of_set
        return design_of(model).draw(protocol, point, key_at(words, *path))

    free_by_set = free if free.ndim == 2 else None
    return lax.map(draw_one, (indices, free_by_set), batch_size=None if traced_for_numpy() else width)


_draw_block = compiled(draw_block, one_kernel=True)


def _layout(protocol: Protocol, sets: int) -> tuple[int, int]:
    """How many data sets a call draws, and how many of them side by side."""
    if on_cpu():
        capacity = min(_sets_within(protocol, _BLOCK_ROWS), _BLOCK_SETS)
        return capacity, min(capacity, _sets_within(protocol, _LANE_ROWS))
    enough = 1 << (sets - 1).bit_length()
    capacity = min(_sets_within(protocol, device_memory() // _BYTES_A_ROW), enough)
    return capacity, capacity


@host
def draw_many(
    model: BoundModel,
    protocol: Protocol,
    free: Float[np.ndarray, "*sets parameters"],
    words: UInt32[np.ndarray, "2"],
    indices: Int[np.ndarray, "sets depth"],
) -> Rows:
    """As `draw_block`, for any number of data sets, in blocks of one size."""
    capacity, width = _layout(protocol, len(indices))

    def work(start: int, count: int) -> Rows:
        block_free = free if free.ndim == 1 else window(free, start, count, capacity)
        block_indices = window(indices.astype(np.uint32), start, count, capacity)
        return _draw_block(model, protocol, block_free, words, block_indices, width=width)

    return in_blocks(work, len(indices), capacity, least=capacity, keep_on_device=True)


@host
@always_compiled()
def simulate(
    model: Model, parameters: Mapping[str, float], plan: Plan, *, replicates: int | None = None, seed: int = 0
) -> Data:
    """Run the plan on units whose true parameters are these.

    Args:
        model: The model that the units follow.
        parameters: The true value of each of its parameters, by name.
        plan: The groups of units, with their stresses and censoring.
        replicates: How many times to run the test.
        seed: Picks the random numbers. Replicate i depends only on the seed and i.

    Returns:
        One data set; or with `replicates`, a stack of them for `fit_many`.

    >>> import jaxalt as alt
    >>> plan = alt.Plan([alt.Group(10, censoring=alt.TypeII(4))])
    >>> data = alt.simulate(alt.Model(alt.Exponential()), {"intercept": 5.0}, plan)
    >>> int(data.failures)
    4
    """
    bound = bind_to_plan(model, plan)
    design = design_of(bound)
    free = bound.parameters.free_vector(parameters)
    protocol = design.protocol_near(plan, free[None])
    design.require_ending(plan, free)
    count = 1
    if replicates is not None:
        count = require_count("replicates", replicates, most=limits.REPLICATES)
    if count * len(protocol.slots) > limits.ROWS_IN_MEMORY:
        raise InputError(
            f"{count:,} replicates of {len(protocol.slots):,} rows pass the limit of {limits.ROWS_IN_MEMORY:,} rows "
            "in memory. Use fewer, or run a study, which works in chunks."
        )
    rows = draw_many(bound, protocol, free, stream(seed, 0), np.arange(count)[:, None])
    if bound.traits.own_function:
        failure_times = np.where(rows.failed > 0, rows.time, 0.0)
        if not np.isfinite(failure_times).all():
            raise InputError(
                f"Some simulated failures have no finite time, since {bound.traits.own_function} does not fall to "
                "minus infinity at these parameters, or is NaN on the way. Try it with check_model."
            )
    data_sets = Data(rows, design.conditions(plan, protocol))
    return data_sets[0] if replicates is None else data_sets
