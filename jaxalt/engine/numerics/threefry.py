"""The hash behind JAX's random numbers, in plain operators that serve NumPy's arrays and JAX's alike."""

from typing import Any

import numpy as np
from jaxtyping import UInt32, UInt64

Words = UInt32[Any, "..."]

WORD_BITS = 32
# The constants of Threefry-2x32, which has five sets of four rounds.
_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = np.uint32(0x1BD11BDA)
_KEY_INJECTIONS = 5


def threefry(key: tuple[Words, Words], counter: Words) -> UInt64[Any, "..."]:
    """64 random bits for each 32-bit counter, from a key of two 32-bit words."""
    keys = (*key, key[0] ^ key[1] ^ _PARITY)
    high = keys[0]
    low = keys[1] + counter
    for injection in range(1, _KEY_INJECTIONS + 1):
        for bits in _ROTATIONS[(injection - 1) % 2]:
            high = high + low
            rotated = (low << bits) | (low >> (WORD_BITS - bits))
            low = high ^ rotated
        high = high + keys[injection % 3]
        low = low + keys[(injection + 1) % 3] + injection
    return (high.astype(np.uint64) << WORD_BITS) | low.astype(np.uint64)
