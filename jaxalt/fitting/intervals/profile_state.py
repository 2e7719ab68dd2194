"""The records of a search along a profile likelihood, and the terms that it uses.

The maximum of log-likelihood - stiffness / 2 * (quantity - centre)^2 lies on the profile, whatever the centre, and
the pull of the penalty there is the profile's slope. So each climb gives a point and a tangent, and the centre is
moved until the point is the one wanted. A round is one such climb.

`distance` is how far the quantity is from its estimate, on the link scale. `root` is sqrt(2 * the drop in
log-likelihood). Both are positive in the direction of travel.
"""

from typing import NamedTuple

from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.engine.optimise.newton import Climb

# A floor for divisors that may be zero.
TINY = 1e-300


class Task(NamedTuple):
    """One point to find on one quantity's profile; or, with a leading axis, a block of them."""

    free: Float[AnyArray, "*tasks parameters"]
    """The maximum, unless `displaced`."""
    height: Float[AnyArray, "*tasks"]
    """The greatest log-likelihood."""
    covariance: Float[AnyArray, "*tasks parameters parameters"]
    gradient: Float[AnyArray, "*tasks parameters"]
    """Of the quantity, at `free`."""
    kind: Int[AnyArray, "*tasks"]
    slot: Int[AnyArray, "*tasks"]
    """With `kind`, the quantity's place in its `QuantityStack`."""
    value: Float[AnyArray, "*tasks"]
    """The quantity's value at distance zero."""
    offset: Float[AnyArray, "*tasks"]
    """The goal: a signed root if `by_root`, and else a signed distance. The answer is the other of the two."""
    by_root: Bool[AnyArray, "*tasks"]
    displaced: Bool[AnyArray, "*tasks"]
    """If so, `free` is no maximum, but a point that lies at the goal's distance already."""


class ProfilePoint(NamedTuple):
    position: Float[Array, "parameters"]
    distance: Float[Array, ""]
    root: Float[Array, ""]
    rate: Float[Array, ""]
    """d root / d distance."""


class Search(NamedTuple):
    """The state that is carried from one evaluation of the likelihood to the next."""

    done: Bool[Array, ""]
    climb: Climb
    """Of the penalised log-likelihood."""
    centre: Float[Array, ""]
    stiffness: Float[Array, ""]
    distance: Float[Array, ""]
    """At the climb's best point."""
    heading: Float[Array, "parameters"]
    """The gradient of the distance there."""
    inner: Float[Array, ""]
    """The greatest distance that is known to fall short of the goal."""
    outer: Float[Array, ""]
    """The least distance that is known to pass the goal, or infinity."""
    answer: Float[Array, ""]
    """NaN until there is one."""
    to_beat: Float[Array, ""]
    """While an answer is being challenged, the penalised height at which it was found. Otherwise NaN."""
    rounds: Int[Array, ""]
    evaluations: Int[Array, ""]
    answer_position: Float[Array, "parameters"]

    @property
    def log_likelihood(self) -> Float[Array, ""]:
        """At the climb's best point, without the penalty."""
        return self.climb.point.value + self.stiffness / 2 * (self.distance - self.centre) ** 2
