"""The log posterior of one data set, on all of real space: a pure function.

A point is the solver's unit-free position without the fixed parameters, opened out softly at any bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.bayes.joint_priors import JointPrior, QuantityPrior
from jaxalt.engine.numerics.algebra import guarded_inverse, log_volume, product, times
from jaxalt.engine.numerics.special import safe_log, softplus
from jaxalt.fitting.solve.coordinates import Coordinates, coordinates_of, start_box
from jaxalt.model.contract import BoundModel, Sample
from jaxalt.model.parameters import POSITIVE, REAL

_FAR = 1e30


class Defaults(NamedTuple):
    """Independent normal priors on the centred parameters. `varied` is as in `Scaling`."""

    mean: Array
    sd: Array
    varied: Array


def _squeeze(point: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """Into the bounds, leaving alone what is well inside them; and the log Jacobian."""
    below, above = softplus(lower - point), softplus(point - upper)
    inside = jnp.where(point < lower, lower + softplus(point - lower) - above, point + below - above)
    return jnp.where(point > upper, upper - softplus(upper - point) + below, inside), -(below + above).sum()


def _log_prior(stated: QuantityPrior, linked: Array) -> Array:
    """The density of the linked value."""
    value = stated.range.unlink(linked, jnp)
    two_sided = np.isfinite(stated.range).all()
    log_slope = (
        -softplus(linked) - softplus(-linked) if two_sided else linked * (1 if stated.range.upper == np.inf else -1)
    )
    log_value = linked if stated.range == POSITIVE else safe_log(value)
    return stated.density(value, log_value) + (0.0 if stated.range == REAL else log_slope)


class PosteriorDensity(NamedTuple):
    model: BoundModel
    joint_prior: JointPrior
    sample: Sample
    coordinates: Coordinates

    @property
    def defaults(self) -> Defaults:
        scaling = self.coordinates.scaling
        return Defaults(scaling.prior_mean, scaling.prior_sd, scaling.varied)

    def _ends(self) -> tuple[Array, Array]:
        lower, upper = self.coordinates.lower, self.coordinates.upper
        if self.joint_prior.leading is not None:
            low, high = self.joint_prior.stated[self.joint_prior.leading].ends
            lower, upper = lower.at[0].set(low), upper.at[0].set(high)
        moving = np.array(self.joint_prior.moving)
        return jnp.maximum(lower[moving], -_FAR), jnp.minimum(upper[moving], _FAR)

    def unfold(self, point: Array) -> tuple[Array, Array | float]:
        """The free vector, and the log Jacobian of the way there up to a constant."""
        joint_prior, moving, size = self.joint_prior, self.joint_prior.moving, len(self.coordinates.lower)
        inside, log_jacobian = _squeeze(point, *self._ends()) if joint_prior.bounded else (point, 0.0)
        position = inside if len(inside) == size else jnp.stack(
            [inside[moving.index(i)] if i in moving else self.coordinates.lower[i] for i in range(size)]
        )  # fmt: skip
        if joint_prior.leading is not None:
            formula, first = joint_prior.stated[joint_prior.leading].formula, np.arange(size) == 0
            rest = jnp.where(first, 0.0, position)
            base, slope = jax.jvp(lambda at: formula(self.model, self.coordinates.free(at)), (rest,), (first * 1.0,))
            position = jnp.where(first, (position[0] - base) / slope, position)
        return self.coordinates.free(position), log_jacobian + self.coordinates.log_jacobian(position)

    def log(self, point: Array) -> Array:
        model, joint_prior = self.model, self.joint_prior
        free, total = self.unfold(point)
        chosen = np.array(joint_prior.defaults, int)
        standardised = (self.coordinates.scaling.centred(free) - self.defaults.mean) / self.defaults.sd
        total += model.log_likelihood(free, self.sample) - (standardised[chosen] ** 2).sum() / 2
        for index, stated in enumerate(joint_prior.stated):
            linked = stated.formula(model, free)
            total += _log_prior(stated, linked)
            if stated.ends is not None and index != joint_prior.leading:
                total += jnp.where((linked > stated.ends[0]) & (linked < stated.ends[1]), 0.0, -jnp.inf)
        if joint_prior.ordered:
            in_order = model.settled(jax.lax.stop_gradient(free), self.sample)[0] == free
            total += jnp.where(in_order.all(), 0.0, -jnp.inf)
        if joint_prior.curved:
            gradients = jax.jacfwd(lambda at: jnp.stack([each.formula(model, at) for each in joint_prior.stated]))(free)
            jacobian = jnp.concatenate([gradients, jax.jacfwd(self.coordinates.scaling.centred)(free)[chosen]])[
                :, np.array(joint_prior.moving)
            ]
            total += log_volume(jacobian)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def straightener(self, mode: Array, root: Array) -> Callable[[Array], Array]:
        """A shear, with unit Jacobian, that takes out the bend which a bound puts into a ridge.

        The other coordinates follow a bounded one's true value, which levels off at the bound while its point runs on.
        """
        bounded = np.array(self.joint_prior.bounded, int)
        if not 0 < len(bounded) < len(mode):
            return lambda point: point
        covariance = product(root, root.T)
        regression = product(covariance[:, bounded], guarded_inverse(covariance[bounded][:, bounded])[0])
        regression = jnp.where(np.isin(np.arange(len(mode)), bounded)[:, None], 0.0, regression)
        lower, upper = (end[bounded] for end in self._ends())

        def squeezed(point: Array) -> Array:
            return _squeeze(point, lower, upper)[0]

        at_mode, slope = jax.jvp(squeezed, (mode[bounded],), (jnp.ones(len(bounded)),))
        return lambda point: (
            point
            + times(
                regression, (squeezed(point[bounded]) - at_mode) / jnp.maximum(slope, 1e-8) - (point - mode)[bounded]
            )
        )

    def start(self) -> tuple[Array, Array]:
        """A start from the data, and a point to fall back on."""
        box, retreat = start_box(self.model, self.sample, self.coordinates)

        def point_at(position: Array) -> Array:
            if self.joint_prior.leading is not None:
                value = self.joint_prior.stated[self.joint_prior.leading].formula(
                    self.model, self.coordinates.free(position)
                )
                position = position.at[0].set(value)
            return jnp.clip(position[np.array(self.joint_prior.moving)], *self._ends())

        return point_at(box.origin), point_at(retreat)

    def outside(self, point: Array) -> Array:
        """Minus the squared distance to the supports of walled priors, shrunk a little: zero well inside them."""
        free, total = self.unfold(point)[0], jnp.zeros(())
        for stated in self.joint_prior.stated:
            if stated.ends is not None:
                margin, linked = (
                    jnp.minimum((stated.ends[1] - stated.ends[0]) / 4, 0.1),
                    stated.formula(self.model, free),
                )
                total -= (linked - jnp.clip(linked, stated.ends[0] + margin, stated.ends[1] - margin)) ** 2
        return total


def density_of(model: BoundModel, joint_prior: JointPrior, sample: Sample) -> PosteriorDensity:
    return PosteriorDensity(model, joint_prior, sample, coordinates_of(model, sample, joint_prior.limits))
