"""Many quantities as a few stacked formulas, so that compiled code grows with their kinds and not their number."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxalt.engine.interpreter.marks import mapped, traced_once
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.model.contract import BoundModel
from jaxalt.quantities.contract import Formula, Target, target_of
from jaxalt.stress.histories import Schedule

# A padded stack's depth is a multiple of this, which one fit's quantities seldom pass.
_PADDED_DEPTH = 64
# A stack with more numbers than this costs more to pad than to compile again.
_SMALL_STACK = 2000
# An argument of more elements, such as a long log of stresses, is held once if all formulas of its kind have it.
_LARGEST_COPIED = 1024
_ELEMENTS_AT_ONCE = 1 << 21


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
        by_kind = [_values_of_kind(model, free, stack) for stack in self.formulas]
        kind_starts = np.cumsum([0, *map(len, by_kind)])
        all_values = jnp.concatenate(by_kind)
        positions = jnp.asarray(kind_starts)[self.kind] + self.slot
        return all_values[positions]

    def padded(self) -> "QuantityStack":
        """With copies of its last entries, so that other numbers of quantities need no other program."""

        def grown(values: np.ndarray) -> np.ndarray:
            if _is_common(values):
                return values
            depth = math.ceil(len(values) / _PADDED_DEPTH) * _PADDED_DEPTH
            return values[np.minimum(np.arange(depth), len(values) - 1)]

        return jax.tree.map(grown, self)

    def is_cheap_to_pad(self, model: BoundModel) -> bool:
        """Each copy is evaluated too. With random effects, that takes a quadrature for each segment of stress."""
        arguments = jax.tree.leaves(self.formulas, is_leaf=lambda part: isinstance(part, Schedule))
        stress_varies = any(isinstance(argument, Schedule) and not argument.held for argument in arguments)
        if stress_varies and model.traits.row_cost > 1:
            return False
        return sum(np.size(leaf) for leaf in jax.tree.leaves(self)) < _SMALL_STACK

    def sets_at_once(self, most: int) -> int:
        """For how many sets of parameters the values fit in memory together: a power of two, up to `most`."""
        largest = max(np.size(leaf) for leaf in jax.tree.leaves(self))
        fitting = max(_ELEMENTS_AT_ONCE // largest, 1)
        return min(most, 1 << (fitting.bit_length() - 1))

    def at_slot(self, slot: Int[Array, ""]) -> list[Formula]:
        """That entry of each kind, or its last one."""

        def entry(stacked: Array) -> Array:
            return stacked[0] if _is_common(stacked) else stacked[jnp.minimum(slot, len(stacked) - 1)]

        return [jax.tree.map(entry, stack) for stack in self.formulas]


def _is_common(stacked: AnyArray) -> bool:
    return len(stacked) == 1 and stacked.size > _LARGEST_COPIED


def _values_of_kind(model: BoundModel, free: Float[Array, "parameters"], stack: Formula) -> Float[Array, "depth"]:
    leaves, structure = jax.tree.flatten(stack)
    differing = {index: leaf for index, leaf in enumerate(leaves) if not _is_common(leaf)}

    def value_of(entries: dict[int, Array]) -> Float[Array, ""]:
        arguments = [entries[index] if index in entries else leaf[0] for index, leaf in enumerate(leaves)]
        return formula_value(model, free, jax.tree.unflatten(structure, arguments))

    return mapped(value_of, differing, max(map(len, differing.values()), default=1))


def _stacked(formulas: Iterable[Formula]) -> Formula:
    def stack(first: np.ndarray, *others: np.ndarray) -> np.ndarray:
        if np.size(first) > _LARGEST_COPIED and all(np.array_equal(first, other) for other in others):
            return first[None]
        return np.stack([first, *others])

    return jax.tree.map(stack, *formulas)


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
