"""Quadrature whose nodes crowd wherever the integrand changes, however suddenly that is.

A monitor describes the integrand by a few numbers at each point. The range is cut into panels that are equally long
on the monitor's curve, and each panel gets a Gauss-Legendre rule. The nodes are constants, so a derivative is the same
rule applied to the integrand's.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# From points, (points,), to curves, (curves, points). A change of 1 in a curve counts as much as a step of 1.
Monitor = Callable[[Array], Array]

_PANELS = 28
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)
# Each pass narrows the panels at a jump about tenfold.
_PASSES = 7
# A normal score lies further out than this with a chance of 2e-17.
_LARGEST_SCORE = 8.5
# A log chance this far below the others adds nothing to their sum.
_NEGLIGIBLE = 36.0


def log_curve(logs: Array) -> Array:
    """A monitor's curve for log odds, or for logs whose largest is 0. It changes fastest where they matter most."""
    return 2.5 * jnp.arcsinh(jnp.clip(jnp.nan_to_num(logs), -_NEGLIGIBLE, _NEGLIGIBLE) / 2)


def graded_rule(monitor: Monitor, lower: float, upper: float) -> tuple[Array, Array]:
    """Nodes between the ends, and the log of the width that each stands for. The monitor must carry no derivative."""

    def regraded(_: int, edges: Array) -> Array:
        lengths = jnp.diff(edges) + jnp.abs(jnp.diff(monitor(edges), axis=1)).sum(axis=0)
        along = jnp.append(0.0, jnp.cumsum(lengths))
        wanted = along[-1] * np.linspace(0, 1, _PANELS + 1)
        shares = jnp.clip((wanted[:, None] - along[None, :-1]) / lengths[None], 0.0, 1.0)
        return lower + (shares * jnp.diff(edges)[None]).sum(axis=1)

    edges = lax.stop_gradient(lax.fori_loop(0, _PASSES, regraded, jnp.linspace(lower, upper, _PANELS + 1)))
    halves = jnp.diff(edges)[:, None] / 2
    nodes = edges[:-1, None] + halves * (_NODES[None] + 1)
    return nodes.ravel(), jnp.log(halves * _WEIGHTS[None]).ravel()


def normal_rule(monitor: Monitor) -> tuple[Array, Array]:
    """Standard normal scores, and log weights that add up to 1."""
    scores, log_widths = graded_rule(monitor, -_LARGEST_SCORE, _LARGEST_SCORE)
    return scores, jax.nn.log_softmax(log_widths - scores**2 / 2)
