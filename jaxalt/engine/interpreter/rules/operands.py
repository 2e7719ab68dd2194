"""What a rule is told, and what it gives."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxalt.engine.interpreter.lanes import Shape


class Operands(NamedTuple):
    """The operands' shapes and types, and the first result's. They are JAX's shapes, without the lanes."""

    shapes: Sequence[Shape]
    dtypes: Sequence[np.dtype]
    result_shape: Shape
    result_dtype: np.dtype


Function = Callable[..., np.ndarray | Sequence[np.ndarray]]
Rule = Callable[..., Function]


def always(function: Function) -> Rule:
    """The rule of a primitive that has no parameters."""
    return lambda _: function
