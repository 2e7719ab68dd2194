"""A block in the making.

It takes no step twice, works out constants at once, moves what a loop does not change out of that loop, and drops what
no result needs.
"""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from jaxalt.engine.interpreter.blocks import Block, Step
from jaxalt.engine.interpreter.lanes import Shape, filled

# A larger constant is worked out when the block runs, so that stored programs stay small.
_LARGEST_FOLDED = 1 << 12


@dataclass(eq=False, slots=True)
class Value:
    """An array in a block.

    Attributes:
        held: Its shape in memory, without the lanes. That has 1 along each axis that is only broadcast, or is () if
            all elements are the same.
        depth: How many loops and branches enclose the step that makes it.
        constant: The array, if it is known beforehand.
    """

    held: Shape
    depth: int = 0
    constant: np.ndarray | None = None

    def is_always(self, number: int) -> bool:
        return self.constant is not None and self.held == () and bool(self.constant[0] == number)


METER = Value(held=())
"""The first input of a step that runs inner blocks."""


class _Call(NamedTuple):
    function: Callable[..., Any]
    inputs: Sequence[Value]
    output: Value
    inner_blocks: Sequence[Block]


class Constants:
    """Those of a whole program. Equal ones are one value, so that steps on them are seen to be the same."""

    def __init__(self) -> None:
        self._values: dict[Hashable, Value] = {}

    def of(self, array: np.ndarray) -> Value:
        """The array has its axis of lanes."""
        content = array.tobytes()
        first_element = content[: array.itemsize]
        if array.size and content == first_element * array.size:
            content = first_element
            array = np.frombuffer(content, array.dtype)
        key = (array.dtype, array.shape, content)
        if key not in self._values:
            self._values[key] = Value(held=array.shape[:-1], constant=array)
        return self._values[key]


def _deepest(values: Sequence[Value]) -> int:
    return max([value.depth for value in values], default=0)


def _can_fold(inputs: Sequence[Value], shapes: Sequence[Shape]) -> bool:
    is_constant = all(value.constant is not None for value in inputs)
    return is_constant and all(math.prod(shape) <= _LARGEST_FOLDED for shape in shapes)


def _reader(slots: Sequence[int]) -> Callable[[list[Any]], Sequence[Any]]:
    if len(slots) > 1:
        return itemgetter(*slots)
    # With a single index, itemgetter would give no sequence.
    return itemgetter(slice(slots[0], slots[0] + 1) if slots else slice(0))


class Draft:
    """One inside an `outer` draft is a branch, or is a loop's body if it `repeats`. It may read the outer's values."""

    def __init__(self, outer: "Draft | None" = None, repeats: bool = False) -> None:
        self.constants: Constants = outer.constants if outer else Constants()
        # This draft and those that enclose it, by depth.
        self._nest: list[Draft] = [*outer._nest, self] if outer else [self]
        self._depth = len(self._nest) - 1
        self._repeats = repeats
        self._calls: list[_Call] = []
        self._known: dict[Hashable, list[Value]] = {}

    def argument(self, shape: Shape) -> Value:
        return Value(held=shape, depth=self._depth)

    def known(self, key: Hashable, inputs: Sequence[Value]) -> list[Value] | None:
        """The outputs of the same operation, if there has been one here or in an enclosing draft."""
        for draft in self._nest[_deepest(inputs) :]:
            if outputs := draft._known.get(key):
                return outputs
        return None

    def remember(self, key: Hashable, inputs: Sequence[Value], outputs: list[Value]) -> list[Value]:
        self._nest[_deepest([*inputs, *outputs])]._known[key] = outputs
        return outputs

    def _added(
        self, function: Callable[..., Any], inputs: Sequence[Value], held: Shape, inner_blocks: Sequence[Block] = ()
    ) -> Value:
        """An inner loop stays where it is, since it might never end outside a body that never runs."""
        depth = self._depth
        deepest_input = _deepest(inputs)
        while depth > deepest_input and self._nest[depth]._repeats and not inner_blocks:
            depth -= 1
        output = Value(held=held, depth=depth)
        self._nest[depth]._calls.append(_Call(function, inputs, output, inner_blocks))
        return output

    def call(self, function: Callable[..., Any], inputs: Sequence[Value], held: Shape) -> Value:
        if _can_fold(inputs, [held]):
            return self.constants.of(function(*(value.constant for value in inputs)))
        return self._added(function, inputs, held)

    def call_for_several(
        self,
        function: Callable[..., Any],
        inputs: Sequence[Value],
        shapes: Sequence[Shape],
        inner_blocks: Sequence[Block] = (),
    ) -> list[Value]:
        """The function gives a list of arrays, of these shapes."""
        if _can_fold(inputs, shapes):
            return [self.constants.of(array) for array in function(*(value.constant for value in inputs))]
        together = self._added(function, inputs, (), inner_blocks)
        return [self._added(itemgetter(index), [together], shape) for index, shape in enumerate(shapes)]

    def whole(self, value: Value, shape: Shape) -> Value:
        """With every element in memory."""
        if value.held == shape:
            return value
        key = (value, shape)
        if known := self.known(key, [value]):
            return known[0]
        if value.constant is not None and _can_fold([value], [shape]):
            whole = Value(held=shape, constant=filled(shape, value.constant))
        else:
            whole = self._added(partial(filled, shape), [value], shape)
        self.remember(key, [value], [whole])
        return whole

    def captured_for(self, results: Sequence[Value]) -> list[Value]:
        """The values of enclosing drafts that these results need."""
        _, last_readers = self._needed_for(results)
        outside = (value for value in last_readers if value.depth < self._depth)
        return [value for value in outside if value.constant is None and value is not METER]

    def _needed_for(self, results: Sequence[Value]) -> tuple[list[_Call], dict[Value, _Call | None]]:
        """The calls, and for each value that is read, the last of them to read it. That is None for a result."""
        last_readers: dict[Value, _Call | None] = dict.fromkeys(results)
        needed = []
        for call in reversed(self._calls):
            if call.output in last_readers:
                needed.append(call)
                for value in call.inputs:
                    last_readers.setdefault(value, call)
        return needed[::-1], last_readers

    def finished(self, arguments: Sequence[Value], results: Sequence[Value]) -> Block:
        calls, last_readers = self._needed_for(results)
        constants = [value for value in last_readers if value.constant is not None]
        slot_of = {value: slot for slot, value in enumerate([METER, *arguments, *constants])}
        other_slots = [value.constant for value in constants]

        # A slot is used again once its value is dead, which frees that array while it is still in the cache.
        free_slots: list[int] = []
        steps = []
        for call in calls:
            read_inputs = _reader([slot_of[value] for value in call.inputs])
            free_slots += {slot_of[value] for value in call.inputs if last_readers[value] is call}
            if not free_slots:
                free_slots.append(1 + len(arguments) + len(other_slots))
                other_slots.append(None)
            slot_of[call.output] = free_slots.pop()
            steps.append(Step(call.function, read_inputs, slot_of[call.output]))

        sizes = [math.prod(call.output.held) for call in calls]
        inner_blocks = [block for call in calls for block in call.inner_blocks]
        return Block(
            other_slots=other_slots,
            steps=steps,
            results=[slot_of[value] for value in results],
            elements=sum(sizes),
            largest=max([1, *sizes, *(block.largest for block in inner_blocks)]),
            total_steps=len(steps) + sum(block.total_steps for block in inner_blocks),
        )
