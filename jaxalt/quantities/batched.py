"""Many quantities as a few stacked formulas, so that compiled code grows with their kinds and not their number."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.model.contract import BoundModel
from jaxalt.quantities.life import Formula, Target, target_of

_PADDED_DEPTH = 64


class QuantityStack(NamedTuple):
    """One formula of each kind, with its arguments stacked. Target i is entry `slot[i]` of kind `kind[i]`."""

    formulas: tuple[Formula, ...]
    kind: Numbers
    slot: Numbers

    def values(self, model: BoundModel, free: Array) -> Array:
        """Every target on its linked scale: (targets,)."""
        stacks = [
            jax.vmap(lambda formula: formula(model, free), axis_size=_depth(stack))(stack) for stack in self.formulas
        ]
        offsets = np.cumsum([0, *map(len, stacks)])
        return jnp.concatenate(stacks)[jnp.asarray(offsets)[self.kind] + self.slot]

    def padded(self) -> "QuantityStack":
        """With copies of its last entries, so that other numbers of quantities need no other program."""

        def grown(values: np.ndarray) -> np.ndarray:
            return values[np.minimum(np.arange(-(-len(values) // _PADDED_DEPTH) * _PADDED_DEPTH), len(values) - 1)]

        return jax.tree.map(grown, self)

    def at_slot(self, slot: Array) -> list[Formula]:
        """That entry of each kind, or its last one."""
        return [jax.tree.map(lambda leaf: leaf[jnp.minimum(slot, len(leaf) - 1)], stack) for stack in self.formulas]


def _depth(stack: Formula) -> int:
    leaves = jax.tree.leaves(stack)
    return len(leaves[0]) if leaves else 1


def stack_of(model: BoundModel, targets: Sequence[Target]) -> QuantityStack:
    """The parameters are always in the stack, so that asking for one more needs no new compilation."""
    kinds: dict[object, dict[object, Formula]] = {}
    places = []
    for target in (*(target_of(model, name) for name in model.parameters.names), *targets):
        leaves, structure = jax.tree.flatten(target.formula)
        kind, entry = (structure, *map(np.shape, leaves)), tuple(np.asarray(leaf).tobytes() for leaf in leaves)
        kinds.setdefault(kind, {}).setdefault(entry, target.formula)
        places.append((list(kinds).index(kind), list(kinds[kind]).index(entry)))
    formulas = tuple(jax.tree.map(lambda *leaves: np.stack(leaves), *each.values()) for each in kinds.values())
    return QuantityStack(formulas, *np.array(places[len(model.parameters) :], np.int32).reshape(-1, 2).T)
