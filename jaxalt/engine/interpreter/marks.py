"""What traced code can tell the interpreter, and ask of it. Under XLA, none of it changes a trace."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar, cast

import jax
import numpy as np
from jax import Array
from jax.core import ShapedArray
from jax.extend.core import Jaxpr, Primitive
from jaxtyping import Int

Arguments = ParamSpec("Arguments")
Item = TypeVar("Item")
Tree = TypeVar("Tree")

# JAX keeps apart the traces that it caches under each value of such a context.
_for_numpy = jax.make_user_context(default_value=False)

EXACT_ZEROS = "exact_zeros"
"""The name of a call within which zero times anything is zero."""

FIRST_ITEMS = Primitive("first_items")
FIRST_ITEMS.multiple_results = True


@FIRST_ITEMS.def_abstract_eval
def _items_shapes(*_: object, jaxpr: Jaxpr, capacity: int) -> list[ShapedArray]:
    items = [cast(ShapedArray, variable.aval) for variable in jaxpr.outvars]
    return [ShapedArray((capacity, *item.shape), item.dtype) for item in items]


@contextmanager
def tracing_for_numpy() -> Iterator[None]:
    with _for_numpy(True):
        yield


def traced_for_numpy() -> bool:
    return bool(_for_numpy.value)


def traced_once(function: Callable[Arguments, Tree]) -> Callable[Arguments, Tree]:
    """For a function of pytrees that several programs call. Tracing is most of a small job's time, so they share it."""
    shared = jax.jit(function)

    @wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Tree:
        return shared(*args, **kwargs) if traced_for_numpy() else function(*args, **kwargs)

    return call


def with_exact_zeros(function: Callable[[], Tree]) -> Tree:
    """What `function` gives if a constant zero times anything is zero, even infinity or NaN. That drops much of a
    Hessian's work, since each tangent is zero in all coordinates but one."""

    def marked() -> Tree:
        return function()

    marked.__name__ = EXACT_ZEROS
    return jax.jit(marked)()


def first_items(function: Callable[[Array], Tree], count: Int[Array, ""] | int, capacity: int) -> Tree:
    """The results of `function(0)` to `function(count - 1)`, worked out as lanes, in arrays of length `capacity`."""
    trace, shapes = jax.make_jaxpr(function, return_shape=True)(np.int32(0))
    results = FIRST_ITEMS.bind(count, *trace.consts, jaxpr=trace.jaxpr, capacity=capacity)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


def mapped(function: Callable[[Item], Tree], items: Item, length: int) -> Tree:
    """`vmap` over the first axis of the items. On NumPy the lanes do that, and the function's trace stays as it is."""
    if traced_for_numpy():
        _, results = jax.lax.scan(lambda _, item: (None, function(item)), None, items, length)
        return results
    return jax.vmap(function, axis_size=length)(items)
