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
from jaxtyping import Float

from jaxalt.engine.numerics.algebra import along_last_axis

# From points, (..., points), to curves, (curves, ..., points). A change of 1 in a curve counts as much as a step of 1.
Monitor = Callable[[Array], Array]

_PANELS = 28
_NODES_PER_PANEL = 6
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(_NODES_PER_PANEL)
# Each pass narrows the panels at a jump about tenfold.
_PASSES = 7
# A normal score lies further out than this with a chance of 2e-17.
LARGEST_SCORE = 8.5
# A log chance this far below the others adds nothing to their sum.
_NEGLIGIBLE = 36.0
# `log_curve` is nearly straight for logs within this width of 0, and rises by this height for each e-fold beyond.
_CURVE_WIDTH = 2
_CURVE_HEIGHT = 2.5


def log_curve(logs: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """A monitor's curve for log odds, or for logs whose largest is 0. It changes fastest where they matter most."""
    bounded = jnp.clip(jnp.nan_to_num(logs), -_NEGLIGIBLE, _NEGLIGIBLE)
    return _CURVE_HEIGHT * jnp.arcsinh(bounded / _CURVE_WIDTH)


def graded_rule(
    monitor: Monitor, lower: Float[Array, "*shape"] | float, upper: Float[Array, "*shape"] | float
) -> tuple[Float[Array, "*shape nodes"], Float[Array, "*shape nodes"]]:
    """Nodes between the ends, and the log of the width that each stands for, along a last axis that is added to the
    ends'. The monitor must carry no derivative."""
    first_edge = jnp.asarray(lower)[..., None]
    last_edge = jnp.asarray(upper)[..., None]
    even_shares = along_last_axis(np.linspace(0, 1, _PANELS + 1), first_edge.ndim)

    def regraded(_: int, edges: Array) -> Array:
        """Edges at even distances along the monitor's curve, which is taken as straight within each old panel."""
        widths = jnp.diff(edges)
        lengths = widths + jnp.abs(jnp.diff(monitor(edges))).sum(axis=0)
        ends = jnp.cumsum(lengths, axis=-1)
        starts = ends - lengths
        wanted = ends[..., -1:] * even_shares
        share_passed = (wanted[..., None] - starts[..., None, :]) / lengths[..., None, :]
        return first_edge + (jnp.clip(share_passed, 0.0, 1.0) * widths[..., None, :]).sum(axis=-1)

    even_edges = first_edge + (last_edge - first_edge) * even_shares
    edges = lax.stop_gradient(lax.fori_loop(0, _PASSES, regraded, even_edges))
    half_widths = jnp.diff(edges)[..., None] / 2
    nodes = edges[..., :-1, None] + half_widths * (along_last_axis(_NODES, half_widths.ndim) + 1)
    log_widths = jnp.log(half_widths * along_last_axis(_WEIGHTS, half_widths.ndim))
    panels_joined = (*edges.shape[:-1], -1)
    return nodes.reshape(panels_joined), log_widths.reshape(panels_joined)


def normal_rule(monitor: Monitor) -> tuple[Float[Array, "nodes"], Float[Array, "nodes"]]:
    """Standard normal scores, and log weights that add up to 1."""
    scores, log_widths = graded_rule(monitor, -LARGEST_SCORE, LARGEST_SCORE)
    return scores, jax.nn.log_softmax(log_widths - scores**2 / 2)
