"""optax's L-BFGS as an iteration for the driver. It finds a high point; Newton then polishes and judges it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array

from jaxalt.engine.execution.driver import Iteration
from jaxalt.engine.optimise.newton import Box

_MOST_STEPS = 300
# Further out the ground may be too flat for Newton to tell a run-off from a ridge.
_FURTHEST = 15.0


class _Ascent(NamedTuple):
    done: Array
    position: Array
    memory: optax.OptState
    steps: Array


def lbfgs_ascent(objective: Callable[[Array], Array], box: Box) -> Iteration:
    solver = optax.lbfgs()

    def loss(position: Array) -> Array:
        inside = jnp.where(box.lower < box.upper, box.clip(position), box.lower)
        value = ((position - inside) ** 2).sum() - objective(inside)
        return jnp.where(jnp.isnan(value), jnp.inf, value)

    def advance(state: _Ascent) -> _Ascent:
        value, gradient = jax.value_and_grad(loss)(state.position)
        update, memory = solver.update(
            gradient, state.memory, state.position, value=value, grad=gradient, value_fn=loss
        )
        moved = state.position + update
        usable = (jnp.abs(moved - box.origin) < _FURTHEST).all()
        done = ~usable | (jnp.abs(update).max() < 1e-8) | (state.steps >= _MOST_STEPS)
        return _Ascent(done, jnp.where(usable, moved, state.position), memory, state.steps + 1)

    first = _Ascent(jnp.array(False), box.origin, solver.init(box.origin), jnp.int32(0))
    return Iteration(first, advance, lambda state: box.clip(state.position))
