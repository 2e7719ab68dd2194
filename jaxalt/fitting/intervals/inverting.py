"""Profile bounds on a quantile under a use stress that varies, from those of the reliability.

Such a quantile jumps across an idle stretch and bends at each step, and a profile cannot be followed over that. But a
time is a bound on the quantile p just where 1 - p is a bound on the reliability then, and the reliability is smooth.
"""

import math
from collections.abc import Callable
from contextlib import suppress

import numpy as np
from jaxtyping import Float

from jaxalt.quantities.contract import Inverse, Target

# From a target and a linked value of it, to the signed root there, followed by any measure of that place.
Probe = Callable[[Target, float], Float[np.ndarray, "answers"]]

# Distances in log time: the first that is tried, the furthest, and how closely an end is found.
_FIRST_STRIDE = 0.25
_FURTHEST = 64.0
_TOLERANCE = 1e-6
# A root beyond this is as good as infinite.
_LARGEST_ROOT = 1e3


class _NoRoot(Exception):
    """The reliability has no profile at some time, as before a threshold."""


def inverted_end(
    inverse: Inverse, log_estimate: float, root: float, probe: Probe
) -> Float[np.ndarray, "answers"] | None:
    """The signed distance in log time at which the profile reaches this `root`, followed by any measure of that
    place. None if it cannot be found so."""
    from scipy.optimize import brentq

    way = math.copysign(1.0, root)

    def probed(distance: float) -> Float[np.ndarray, "answers"]:
        found = probe(inverse.reliability_at(math.exp(log_estimate + way * distance)), inverse.log_odds)
        if np.isnan(found[0]):
            raise _NoRoot
        return found

    def excess(distance: float) -> float:
        if distance == 0:
            return -abs(root)
        return float(np.clip(way * probed(distance)[0], -_LARGEST_ROOT, _LARGEST_ROOT)) - abs(root)

    with suppress(_NoRoot):
        inside = 0.0
        outside = _FIRST_STRIDE
        while excess(outside) < 0:
            if outside >= _FURTHEST:
                return np.append(way * math.inf, probed(outside)[1:])
            inside = outside
            outside *= 2
        distance = brentq(excess, inside, outside, xtol=_TOLERANCE)
        return np.append(way * distance, probed(max(distance, _TOLERANCE))[1:])
    return None
