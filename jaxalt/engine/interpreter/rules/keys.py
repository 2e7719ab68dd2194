"""JAX's Threefry keys. A key is held as one 64-bit word, so that other primitives move it like any number."""

from collections.abc import Sequence
from functools import partial

import jax
import numpy as np
from jaxtyping import UInt32, UInt64

from jaxalt.engine.interpreter.blocks import Unsupported
from jaxalt.engine.interpreter.lanes import Shape
from jaxalt.engine.interpreter.rules.operands import Function, Operands, Rule, always
from jaxalt.engine.numerics.threefry import WORD_BITS, threefry

KEY_DTYPE = np.dtype(np.uint64)
THREEFRY_KEY = "key<fry>"
"""How JAX prints the type of such a key."""


def _high(keys: UInt64[np.ndarray, "..."]) -> UInt32[np.ndarray, "..."]:
    return (keys >> WORD_BITS).astype(np.uint32)


def _low(keys: UInt64[np.ndarray, "..."]) -> UInt32[np.ndarray, "..."]:
    return keys.astype(np.uint32)


def _wrapped(words: np.ndarray) -> np.ndarray:
    return (words[..., 0, :].astype(KEY_DTYPE) << WORD_BITS) | words[..., 1, :]


def _wrap(_: Operands, impl: object) -> Function:
    return _wrapped


def _unwrapped(keys: np.ndarray) -> np.ndarray:
    return np.stack([_high(keys), _low(keys)], axis=-2)


def _folded_in(keys: np.ndarray, numbers: np.ndarray) -> np.ndarray:
    return threefry((_high(keys), _low(keys)), numbers.astype(np.uint32))


def _hashed_counters(shape: Sequence[int], keys: np.ndarray) -> np.ndarray:
    """For each key, an array of this shape."""
    counters = np.arange(np.prod(shape, dtype=int), dtype=np.uint32).reshape((*shape, 1))
    new_axes = tuple(range(keys.ndim - 1, keys.ndim - 1 + len(shape)))
    return _folded_in(np.expand_dims(keys, new_axes), counters)


def _split(_: Operands, shape: Shape) -> Function:
    if not jax.config.values.get("jax_threefry_partitionable", True):
        raise Unsupported("the older form of Threefry")
    return partial(_hashed_counters, shape)


def _bits(operands: Operands, bit_width: int, shape: Shape, num_streams: int = 1) -> Function:
    if operands.result_dtype != KEY_DTYPE or num_streams != 1:
        raise Unsupported("random bits other than one stream of 64")
    return _split(operands, shape)


RULES: dict[str, Rule] = {
    "random_bits": _bits,
    "random_fold_in": always(_folded_in),
    "random_split": _split,
    "random_unwrap": always(_unwrapped),
    "random_wrap": _wrap,
}
