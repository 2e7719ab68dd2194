"""Telling when a user's function has lost its digits, as log(1 - F) does in either tail.

Its derivative, by autodiff, usually keeps them. A likelihood made of a sound density and a survival that has been
rounded to 1 can then rise without limit, where the true one does not.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_PROBE, _TOLERANCE = 1e-7, 1e-8


def loses_digits(log_survival: Callable[[Array], Array], z: Array) -> Array:
    """Elementwise: whether tiny steps in z change the value by other than its slope says. At a kink, the slope lies
    anywhere between those of the two sides."""
    z = lax.stop_gradient(z)
    value, slope = lax.stop_gradient(jax.jvp(log_survival, (z,), (jnp.ones_like(z),)))
    step = _PROBE / jnp.maximum(jnp.abs(slope), 1e-2)
    before = value - lax.stop_gradient(log_survival(z - step))
    after = lax.stop_gradient(log_survival(z + step)) - value
    expected = slope * step
    error = jnp.maximum(jnp.minimum(before, after) - expected, expected - jnp.maximum(before, after))
    return error > _TOLERANCE + 1e-12 * (jnp.abs(value) + jnp.abs(slope) * (1 + jnp.abs(z)))
