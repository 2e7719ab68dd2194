"""Random streams. A seed and a path of whole numbers pick a key, so no draw depends on how the work is divided."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.support.errors import require_count

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY, _BITS_OF_ONE = np.uint32(0x1BD11BDA), np.float64(1).view(np.uint64)


def stream(seed: int, *path: int) -> np.ndarray:
    """The key of an independent random stream: two 32-bit words."""
    return np.random.SeedSequence(require_count("The seed", seed, least=0), spawn_key=path).generate_state(2)


def key_at(words: Array, *indices: Array) -> Array:
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    for index in indices:
        key = jax.random.fold_in(key, index)
    return key


def _threefry(words: Array, counter: Array) -> Array:
    """64 random bits for each 32-bit counter (Salmon et al., 2011)."""
    keys = (words[0], words[1], words[0] ^ words[1] ^ _PARITY)
    high, low = keys[0], keys[1] + counter
    for turn in range(1, 6):
        for bits in _ROTATIONS[(turn - 1) % 2]:
            high += low
            low = high ^ (low << bits | low >> 32 - bits)
        high, low = high + keys[turn % 3], low + keys[(turn + 1) % 3] + turn
    return high.astype(np.uint64) << 32 | low.astype(np.uint64)


def uniform(key: Array, shape: tuple[int, ...]) -> Array:
    """The numbers of `jax.random.uniform`, kept above zero. On a CPU, JAX's own passes over memory once for each
    round of the hash, which takes as long as all the rest of a simulation."""
    bits = _threefry(jax.random.key_data(key), jnp.arange(math.prod(shape), dtype=np.uint32))
    return (lax.bitcast_convert_type(bits >> 12 | _BITS_OF_ONE, np.float64) - 1 + 2.0**-53).reshape(shape)
