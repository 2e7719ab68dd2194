"""optax's L-BFGS as an iteration for the driver. It finds a high point; Newton then polishes and judges it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.engine.lanes.stages import Iteration
from jaxalt.engine.optimise.newton import Box

# Newton's method takes over after this many steps, or after one this short.
_MOST_STEPS = 300
_SHORTEST_STEP = 1e-8
# Further out the ground may be too flat for Newton to tell divergence from a ridge.
_FURTHEST = 15.0


class _Ascent(NamedTuple):
    done: Bool[Array, ""]
    position: Float[Array, "coordinates"]
    memory: optax.OptState
    steps: Int[Array, ""]


def lbfgs_ascent(objective: Callable[[Array], Array], box: Box) -> Iteration:
    """An ascent from the box's origin. Its result is the last position."""
    solver = optax.lbfgs()

    def loss(position: Float[Array, "coordinates"]) -> Float[Array, ""]:
        # This L-BFGS knows no bounds, so a penalty draws it back into the box.
        inside = jnp.where(box.lower < box.upper, box.clip(position), box.lower)
        penalty = ((position - inside) ** 2).sum()
        value = penalty - objective(inside)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def advance(state: _Ascent) -> _Ascent:
        value, gradient = jax.value_and_grad(loss)(state.position)
        update, memory = solver.update(
            gradient, state.memory, state.position, value=value, grad=gradient, value_fn=loss
        )
        moved = state.position + update
        usable = (jnp.abs(moved - box.origin) < _FURTHEST).all()
        settled = jnp.abs(update).max() < _SHORTEST_STEP
        return _Ascent(
            done=~usable | settled | (state.steps >= _MOST_STEPS),
            position=jnp.where(usable, moved, state.position),
            memory=memory,
            steps=state.steps + 1,
        )

    first = _Ascent(done=jnp.array(False), position=box.origin, memory=solver.init(box.origin), steps=jnp.int32(0))
    return Iteration(state=first, advance=advance, finish=lambda state: box.clip(state.position))
