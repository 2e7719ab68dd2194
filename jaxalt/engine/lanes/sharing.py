"""Values that a CPU should work out once and store.

XLA fuses each output with all the cheap arithmetic that leads to it, so outputs that share their arithmetic each repeat
it. A Newton step then does five times the work that it needs.
"""

import math
from collections import Counter
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.engine.lanes.graph import Operation, Value
from jaxalt.engine.lanes.layout import is_short_reduction

# Repeating up to so many operations takes no longer than a store and a load.
_MOST_REPEATED = 2
# These only change how an array is indexed.
_FREE = frozenset(["broadcast_in_dim", "reshape", "slice", "squeeze", "transpose", "stop_gradient", "copy"])
# Before this release, XLA takes barriers out before it fuses.
_FIRST_WITH_BARRIERS = (0, 12)


def worth_storing(operations: Sequence[Operation]) -> set[Value]:
    """The values that several operations read, and that cost too much to repeat for each."""
    readers = Counter(value for operation in operations for value in set(operation.inputs))
    costs: dict[Value, int] = {}
    chosen = set()
    for operation in operations:
        cost = sum(costs.get(value, 0) for value in set(operation.inputs))
        if operation.name not in _FREE:
            cost += 1
        if is_short_reduction(operation):
            cost *= math.prod(operation.inputs[0].shape[axis] for axis in operation.settings["axes"])
        for value in operation.outputs:
            if readers[value] > 1 and cost > _MOST_REPEATED:
                chosen.add(value)
            else:
                costs[value] = cost
    return chosen


def stored(array: Array) -> Array:
    """The same array, which XLA will not fuse into its readers."""
    if jax.__version_info__ >= _FIRST_WITH_BARRIERS:
        return lax.optimization_barrier(array)
    # XLA never repeats a reduction. This one keeps the last of two copies, and LLVM sees through it.
    copies = jnp.broadcast_to(array, (2, *array.shape))
    return lax.reduce(copies, np.zeros((), array.dtype), lambda _, latest: latest, (0,))
