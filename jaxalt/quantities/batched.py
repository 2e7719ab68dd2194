"""Many quantities as a few stacked formulas, so that compiled code grows with their kinds and not their number."""

import math
from collections.abc import Iterable, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxalt.engine.interpreter.marks import mapped, traced_once
from jaxalt.model.contract import BoundModel
from jaxalt.quantities.contract import Formula, Target, target_of

# A padded stack's depth is a multiple of this, which one fit's quantities seldom pass.
_PADDED_DEPTH = 64


@traced_once
def formula_value(model: BoundModel, free: Float[Array, "parameters"], formula: Formula) -> Float[Array, ""]:
    return formula(model, free)


class QuantityStack(NamedTuple):
    """One formula of each kind, with its arguments stacked. Target i is entry `slot[i]` of kind `kind[i]`."""

    formulas: tuple[Formula, ...]
    kind: Int[Any, "targets"]
    slot: Int[Any, "targets"]

    def values(self, model: BoundModel, free: Float[Array, "parameters"]) -> Float[Array, "targets"]:
        """Every target on its link scale."""
        by_kind = [mapped(partial(formula_value, model, free), stack, _depth(stack)) for stack in self.formulas]
        kind_starts = np.cumsum([0, *map(len, by_kind)])
        all_values = jnp.concatenate(by_kind)
        positions = jnp.asarray(kind_starts)[self.kind] + self.slot
        return all_values[positions]

    def padded(self) -> "QuantityStack":
        """With copies of its last entries, so that other numbers of quantities need no other program."""

        def grown(values: np.ndarray) -> np.ndarray:
            depth = math.ceil(len(values) / _PADDED_DEPTH) * _PADDED_DEPTH
            return values[np.minimum(np.arange(depth), len(values) - 1)]

        return jax.tree.map(grown, self)

    def at_slot(self, slot: Int[Array, ""]) -> list[Formula]:
        """That entry of each kind, or its last one."""

        def entry(stacked: Array) -> Array:
            return stacked[jnp.minimum(slot, len(stacked) - 1)]

        return [jax.tree.map(entry, stack) for stack in self.formulas]


def _depth(stack: Formula) -> int:
    leaves = jax.tree.leaves(stack)
    return len(leaves[0]) if leaves else 1


def _stacked(formulas: Iterable[Formula]) -> Formula:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *formulas)


def stack_of(model: BoundModel, targets: Sequence[Target]) -> QuantityStack:
    """The parameters are always in the stack, so that asking for one more needs no new compilation."""
    # Formulas of one kind differ only in the values of their arguments. Equal ones share a slot.
    by_kind: dict[object, dict[object, Formula]] = {}

    def add(formula: Formula) -> tuple[int, int]:
        """Returns its kind and its slot."""
        leaves, structure = jax.tree.flatten(formula)
        kind_key = (structure, *map(np.shape, leaves))
        slot_key = tuple(np.asarray(leaf).tobytes() for leaf in leaves)
        slots = by_kind.setdefault(kind_key, {})
        slots.setdefault(slot_key, formula)
        return list(by_kind).index(kind_key), list(slots).index(slot_key)

    for name in model.parameters.names:
        add(target_of(model, name).formula)
    places = [add(target.formula) for target in targets]
    kind, slot = np.array(places, np.int32).reshape(-1, 2).T
    formulas = tuple(_stacked(slots.values()) for slots in by_kind.values())
    return QuantityStack(formulas=formulas, kind=kind, slot=slot)
