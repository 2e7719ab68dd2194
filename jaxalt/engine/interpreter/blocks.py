"""A block is a straight run of NumPy calls. A meter counts what running them has cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jaxalt.engine.interpreter.lanes import width_of

# What a NumPy call costs on a typical core. The meter counts and reads no clock, so that a busy machine makes the same
# choices as an idle one, and prints the same digits.
_SECONDS_A_STEP = 1.5e-6
_SECONDS_AN_ELEMENT = 1e-9


class Unsupported(Exception):
    """The trace has a primitive, a parameter or a type that the tables lack."""


class OverBudget(Exception):
    """Running the trace has cost, or would cost, more than was allowed."""


@dataclass
class Meter:
    """In estimated seconds."""

    allowed: float
    spent: float = 0.0

    def expect(self, seconds: float) -> None:
        if self.spent + seconds > self.allowed:
            raise OverBudget

    def charge(self, seconds: float) -> None:
        self.expect(seconds)
        self.spent += seconds


class Step(NamedTuple):
    function: Callable[..., Any]
    read_inputs: Callable[[list[Any]], Sequence[Any]]
    output: int


class Block(NamedTuple):
    """Its values are kept in a list of slots: the meter, the arguments, and then `other_slots`.

    Attributes:
        other_slots: The constants, and None for each slot that steps write to.
        results: The slots that hold the results at the end.
        elements: How many the steps make for one lane, apart from those of inner blocks.
        largest: The most elements in one lane of an array, here or in an inner block.
        total_steps: With those of inner blocks.
    """

    other_slots: list[np.ndarray | None]
    steps: list[Step]
    results: list[int]
    elements: int
    largest: int
    total_steps: int

    def run(self, meter: Meter, arguments: Sequence[np.ndarray]) -> list[np.ndarray]:
        meter.charge(len(self.steps) * _SECONDS_A_STEP + self.elements * width_of(arguments) * _SECONDS_AN_ELEMENT)
        slots: list[Any] = [meter, *arguments, *self.other_slots]
        for function, read_inputs, output in self.steps:
            slots[output] = function(*read_inputs(slots))
        return [slots[result] for result in self.results]
