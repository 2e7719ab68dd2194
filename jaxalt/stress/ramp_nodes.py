"""The quadrature rule for ramps whose exposure has no closed form."""

from functools import cache

import numpy as np
from jaxtyping import Bool, Float

from jaxalt.stress.relations import LogLinear, Relations

_PLAIN_NODES = 32
# Crowding the nodes towards the ends thins them in the middle, so there must be more.
_GRADED_NODES = 96
# A ramp comes near zero if one end is more than this many times the other.
_NEAR_ZERO_RATIO = 4


@cache
def ramp_nodes(graded: bool) -> tuple[Float[np.ndarray, "nodes"], Float[np.ndarray, "nodes"]]:
    """Gauss-Legendre nodes and log weights on (0, 1). If `graded`, they crowd towards both ends."""
    nodes, weights = np.polynomial.legendre.leggauss(_GRADED_NODES if graded else _PLAIN_NODES)
    nodes = (nodes + 1) / 2
    weights = weights / 2
    if graded:
        # A change of variable by the CDF of a beta(4, 4) distribution, whose density is flat at both ends.
        weights = weights * 140 * (nodes * (1 - nodes)) ** 3
        nodes = nodes**4 * (35 - 84 * nodes + 70 * nodes**2 - 20 * nodes**3)
    return nodes, np.log(weights)


def comes_near_pole(
    relations: Relations,
    first: Float[np.ndarray, "relations histories segments"],
    last: Float[np.ndarray, "relations histories segments"],
) -> Bool[np.ndarray, "relations histories segments"]:
    """Where a term may have its pole at zero stress and the ramp comes near it, so that the nodes must be graded."""
    # Zero is an ordinary temperature in Celsius or Fahrenheit.
    may_have_pole = [
        getattr(relation, "unit", "K") == "K" and not isinstance(relation, LogLinear) for relation in relations
    ]
    nearer = np.minimum(np.abs(first), np.abs(last))
    further = np.maximum(np.abs(first), np.abs(last))
    return np.array(may_have_pole, bool)[:, None, None] & (nearer * _NEAR_ZERO_RATIO < further)
