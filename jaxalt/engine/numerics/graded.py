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

# From points, (..., points), to curves, (curves, ..., points). A change of 1 in a curve counts as much as a step of 1.
Monitor = Callable[[Array], Array]

_PANELS = 28
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(6)
# Each pass narrows the panels at a jump about tenfold.
_PASSES = 7
# A normal score lies further out than this with a chance of 2e-17.
LARGEST_SCORE = 8.5
# A log chance this far below the others adds nothing to their sum.
_NEGLIGIBLE = 36.0


def log_curve(logs: Array) -> Array:
    """A monitor's curve for log odds, or for logs whose largest is 0. It changes fastest where they matter most."""
    return 2.5 * jnp.arcsinh(jnp.clip(jnp.nan_to_num(logs), -_NEGLIGIBLE, _NEGLIGIBLE) / 2)


def graded_rule(monitor: Monitor, lower: Array | float, upper: Array | float) -> tuple[Array, Array]:
    """Nodes between the ends, and the log of the width that each stands for, along a last axis that is added to the
    ends'. The monitor must carry no derivative."""
    lower, upper = jnp.asarray(lower)[..., None], jnp.asarray(upper)[..., None]
    evenly = np.linspace(0, 1, _PANELS + 1).reshape(*[1] * (lower.ndim - 1), -1)

    def regraded(_: int, edges: Array) -> Array:
        widths = jnp.diff(edges)
        lengths = widths + jnp.abs(jnp.diff(monitor(edges))).sum(axis=0)
        ends = jnp.cumsum(lengths, axis=-1)
        wanted = ends[..., -1:] * evenly
        passed = (wanted[..., None] - (ends - lengths)[..., None, :]) / lengths[..., None, :]
        return lower + (jnp.clip(passed, 0.0, 1.0) * widths[..., None, :]).sum(axis=-1)

    edges = lax.stop_gradient(lax.fori_loop(0, _PASSES, regraded, lower + (upper - lower) * evenly))
    halves = jnp.diff(edges)[..., None] / 2
    nodes = edges[..., :-1, None] + halves * (_NODES.reshape(*[1] * edges.ndim, -1) + 1)
    log_widths = jnp.log(halves * _WEIGHTS.reshape(*[1] * edges.ndim, -1))
    return nodes.reshape(*edges.shape[:-1], -1), log_widths.reshape(*edges.shape[:-1], -1)


def normal_rule(monitor: Monitor) -> tuple[Array, Array]:
    """Standard normal scores, and log weights that add up to 1."""
    scores, log_widths = graded_rule(monitor, -LARGEST_SCORE, LARGEST_SCORE)
    return scores, jax.nn.log_softmax(log_widths - scores**2 / 2)
