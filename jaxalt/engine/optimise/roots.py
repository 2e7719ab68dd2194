"""Elementwise root finding, differentiable through the implicit function theorem."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

Elementwise = Callable[[Array], Array]

# A shorter step, relative to x, is rounding.
_TOLERANCE = 1e-13
# Within this many tolerances of the root, Newton's steps need not keep shrinking.
_NOISE_MARGIN = 100
# Enough to halve the widest bracket down to the tolerance.
_MOST_STEPS = 200
# The longest step is this reach, and this multiple of |x|, so that a far root is approached geometrically.
_BASE_REACH = 4
_RELATIVE_REACH = 2
# A search that ends with the function further from zero has found no root.
_LARGEST_RESIDUAL = 1e-6


class _Bracket(NamedTuple):
    """The root lies between `low` and `high`, and `x` is tried next."""

    x: Float[Array, "*shape"]
    low: Float[Array, "*shape"]
    high: Float[Array, "*shape"]
    last_step: Float[Array, "*shape"]
    steps: Int[Array, ""]


def _is_moving(x: Float[Array, "*shape"], step: Float[Array, "*shape"]) -> Bool[Array, "*shape"]:
    return jnp.abs(step) > _TOLERANCE * (1 + jnp.abs(x))


def _bracketed_newton(
    function: Elementwise, start: Float[Array, "*shape"], lower: float, upper: float
) -> Float[Array, "*shape"]:
    def refine(bracket: _Bracket) -> _Bracket:
        x = bracket.x
        value, slope = jax.jvp(function, (x,), (jnp.ones_like(x),))
        # A NaN comes from overflow or underflow, so the root lies back towards the guess.
        above_root = jnp.where(jnp.isnan(value), x > start, value > 0)
        low = jnp.where(above_root, bracket.low, x)
        high = jnp.where(above_root, x, bracket.high)

        newton = x - value / slope
        both_ends_found = (low > lower) & (high < upper)
        not_halved = 2 * jnp.abs(newton - x) > jnp.abs(bracket.last_step)
        slower_than_bisection = both_ends_found & not_halved & _is_moving(x, (newton - x) / _NOISE_MARGIN)
        use_newton = (newton >= low) & (newton <= high) & jnp.isfinite(slope) & ~slower_than_bisection

        reach = _BASE_REACH + _RELATIVE_REACH * jnp.abs(x)
        target = jnp.where(use_newton, newton, (low + high) / 2)
        step = jnp.clip(target - x, -reach, reach)
        step = jnp.where(_is_moving(x, bracket.last_step), step, 0.0)
        return _Bracket(x=x + step, low=low, high=high, last_step=step, steps=bracket.steps + 1)

    def unsettled(bracket: _Bracket) -> Bool[Array, ""]:
        return _is_moving(bracket.x, bracket.last_step).any() & (bracket.steps < _MOST_STEPS)

    first = _Bracket(
        x=start,
        low=jnp.full_like(start, lower),
        high=jnp.full_like(start, upper),
        last_step=jnp.full_like(start, jnp.inf),
        steps=jnp.array(0),
    )
    return lax.while_loop(unsettled, refine, first).x


def increasing_root(
    function: Elementwise, guess: Float[Array, "*shape"], lower: float, upper: float
) -> Float[Array, "*shape"]:
    """Where an elementwise increasing function crosses zero: Newton steps, kept inside a shrinking bracket."""

    def solve(traced_function: Elementwise, start: Array) -> Array:
        return _bracketed_newton(traced_function, start, lower, upper)

    def solve_linear(linear: Elementwise, value: Array) -> Array:
        return value / linear(jnp.ones_like(value))

    return lax.custom_root(function, guess, solve, solve_linear)


def monotone_root(function: Elementwise, guess: Float[Array, "*shape"], reach: float) -> Float[Array, "*shape"]:
    """For a function that rises or falls, as it does at the guess. NaN if it has no root within `reach` of zero."""
    _, slope = jax.jvp(function, (guess,), (jnp.ones_like(guess),))
    falls = lax.stop_gradient(slope) < 0
    root = increasing_root(lambda x: jnp.where(falls, -1, 1) * function(x), guess, -reach, reach)
    residual = lax.stop_gradient(jnp.abs(function(root)))
    return root + jnp.where(residual < _LARGEST_RESIDUAL, 0.0, jnp.nan)
