"""A whole function, traced and ready to run with NumPy."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.tree_util import PyTreeDef

from jaxalt.engine.interpreter.blocks import Block, Meter, Unsupported
from jaxalt.engine.interpreter.lanes import Shape
from jaxalt.engine.interpreter.marks import tracing_for_numpy
from jaxalt.engine.interpreter.translation import translated
from jaxalt.engine.numerics.arrays import AnyArray


class Program(NamedTuple):
    block: Block
    result_structure: PyTreeDef
    result_shapes: list[Shape]

    @np.errstate(all="ignore")
    def run(self, meter: Meter, arguments: Sequence[AnyArray]) -> Any:
        """The function's result, in new NumPy arrays. Raises OverBudget once the meter allows no more."""
        results = self.block.run(meter, [np.asarray(argument)[..., None] for argument in arguments])
        if [result.shape[:-1] for result in results] != self.result_shapes:
            raise Unsupported("results of other shapes than the trace declares")
        return self.result_structure.unflatten([result[..., 0].copy() for result in results])


def program_of(function: Callable[..., Any], arguments: Sequence[AnyArray]) -> Program:
    """For arrays like these. Raises Unsupported if the tables do not cover the function's trace."""
    with tracing_for_numpy():
        trace, result_types = jax.make_jaxpr(function, return_shape=True)(*arguments)
        try:
            block = translated(trace)
        except Exception as error:  # A later release of JAX may record a step in a way that no rule foresees.
            raise Unsupported(str(error)) from error
    results, structure = jax.tree.flatten(result_types)
    return Program(block, structure, [result.shape for result in results])
