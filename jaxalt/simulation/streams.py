"""Random streams. A seed and a path of whole numbers pick a key, so no draw depends on how the work is divided."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int, UInt32

from jaxalt.engine.numerics.threefry import threefry
from jaxalt.support.errors import require_count

# Random bits under the sign and exponent of 1.0 make a double in [1, 2).
_BITS_OF_ONE = np.float64(1).view(np.uint64)
_SIGN_AND_EXPONENT_BITS = 12
# Half the gap between such doubles. Adding it keeps a draw above zero, and still below one.
_HALF_SPACING = 2.0**-53


def stream(seed: int, *path: int) -> UInt32[np.ndarray, "2"]:
    """The key of an independent random stream: two 32-bit words."""
    seed = require_count("The seed", seed, least=0)
    return np.random.SeedSequence(seed, spawn_key=path).generate_state(2)


def key_at(words: UInt32[Array, "2"], *indices: Int[Array, ""]) -> Array:
    """The JAX key that these indices pick from a stream."""
    key = jax.random.wrap_key_data(words, impl="threefry2x32")
    for index in indices:
        key = jax.random.fold_in(key, index)
    return key


def uniform(key: Array, shape: tuple[int, ...]) -> Float[Array, "*shape"]:
    """The numbers of `jax.random.uniform`, kept above zero. On a CPU, JAX's version passes over memory once for each
    round of the hash, which takes as long as all the rest of a simulation."""
    words = jax.random.key_data(key)
    bits = threefry((words[0], words[1]), jnp.arange(math.prod(shape), dtype=np.uint32))
    mantissa = bits >> _SIGN_AND_EXPONENT_BITS
    from_one_to_two = lax.bitcast_convert_type(mantissa | _BITS_OF_ONE, np.float64)
    return (from_one_to_two - 1 + _HALF_SPACING).reshape(shape)
