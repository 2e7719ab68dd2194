"""Elementwise root finding, differentiable through the implicit function theorem."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array, lax

_Search = tuple[Array, Array, Array, Array, Array]


def increasing_root(function: Callable[[Array], Array], guess: Array, lower: float, upper: float) -> Array:
    """Where an elementwise increasing function crosses zero: Newton steps, kept inside a shrinking bracket."""

    def moving(x: Array, last_step: Array) -> Array:
        return jnp.abs(last_step) > 1e-13 * (1 + jnp.abs(x))

    def solve(f: Callable[[Array], Array], start: Array) -> Array:
        def refine(search: _Search) -> _Search:
            x, low, high, last_step, count = search
            value, slope = jax.jvp(f, (x,), (jnp.ones_like(x),))
            # A NaN comes from overflow or underflow, so the root lies back towards the guess.
            above = jnp.where(jnp.isnan(value), x > start, value > 0)
            low, high = jnp.where(above, low, x), jnp.where(above, x, high)
            newton = x - value / slope
            closed = (low > lower) & (high < upper)
            slow = closed & (2 * jnp.abs(newton - x) > jnp.abs(last_step)) & moving(x, (newton - x) / 100)
            useful = (newton >= low) & (newton <= high) & jnp.isfinite(slope) & ~slow
            reach = 4 + 2 * jnp.abs(x)
            step = jnp.clip(jnp.where(useful, newton, (low + high) / 2) - x, -reach, reach)
            step = jnp.where(moving(x, last_step), step, 0.0)
            return x + step, low, high, step, count + 1

        filled = [jnp.full_like(start, value) for value in (lower, upper, jnp.inf)]
        first = (start, filled[0], filled[1], filled[2], jnp.array(0))
        return lax.while_loop(lambda s: moving(s[0], s[3]).any() & (s[4] < 200), refine, first)[0]

    return lax.custom_root(function, guess, solve, lambda linear, y: y / linear(jnp.ones_like(y)))


def monotone_root(function: Callable[[Array], Array], guess: Array, reach: float) -> Array:
    """For a function that rises or falls, as it does at the guess. NaN if it has no root within `reach` of zero."""
    falls = lax.stop_gradient(jax.jvp(function, (guess,), (jnp.ones_like(guess),))[1]) < 0
    root = increasing_root(lambda x: jnp.where(falls, -1, 1) * function(x), guess, -reach, reach)
    return root + jnp.where(lax.stop_gradient(jnp.abs(function(root))) < 1e-6, 0.0, jnp.nan)
