"""Telling when a user's function has lost its digits, as log(1 - F) does in either tail.

Its derivative, by autodiff, usually keeps them. A likelihood made of a sound density and a survival that has been
rounded to 1 can then rise without limit, where the true one does not.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float

# The test takes a step in z that should change the value by this much,
_PROBE = 1e-7
# but counts the slope as at least this, so that the step stays short where the function is level.
_LEAST_SLOPE = 1e-2
# The change may be out by a tenth, and by the rounding of the value and of z.
_TOLERANCE = 1e-8
_ROUNDING = 1e-12


def loses_digits(log_survival: Callable[[Array], Array], z: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    """Elementwise: whether tiny steps in z change the value by other than its slope says. At a kink, the slope lies
    anywhere between those of the two sides."""
    z = lax.stop_gradient(z)
    value, slope = lax.stop_gradient(jax.jvp(log_survival, (z,), (jnp.ones_like(z),)))
    step = _PROBE / jnp.maximum(jnp.abs(slope), _LEAST_SLOPE)
    change_before = value - lax.stop_gradient(log_survival(z - step))
    change_after = lax.stop_gradient(log_survival(z + step)) - value
    expected = slope * step
    both_above_by = jnp.minimum(change_before, change_after) - expected
    both_below_by = expected - jnp.maximum(change_before, change_after)
    error = jnp.maximum(both_above_by, both_below_by)
    magnitude = jnp.abs(value) + jnp.abs(slope) * (1 + jnp.abs(z))
    return error > _TOLERANCE + _ROUNDING * magnitude
