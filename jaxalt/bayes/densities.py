"""The log posterior of one data set, on all of real space: a pure function.

A parameter vector is written in three ways here. `free` is the model's unconstrained vector. A `position` is the same
in the solver's unit-free coordinates. A `point` is what the sampler moves: the position without the fixed parameters,
and opened out softly at any bounds.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.bayes.joint_priors import JointPrior, QuantityPrior
from jaxalt.engine.numerics.algebra import guarded_inverse, log_volume, product, times
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.engine.numerics.special import safe_log, softplus
from jaxalt.fitting.solve.coordinates import Coordinates, coordinates_of, start_box
from jaxalt.model.contract import BoundModel
from jaxalt.model.parameters import POSITIVE, REAL
from jaxalt.model.samples import Sample

Point = Float[Array, "moving"]
LogDensity = Callable[[Point], Float[Array, ""]]

# Stands for an infinite bound, which would give NaN in the squeeze.
_FAR = 1e30
# The squeeze is level at a mode that lies on a bound, and its slope is a divisor.
_LEAST_SLOPE = 1e-8
# How far inside a prior's support, on the link scale, a start is put. A narrow support gives a quarter of its width.
_START_MARGIN = 0.1


class Defaults(NamedTuple):
    """Independent normal priors on the centred parameters. `varied` is as in `Scaling`."""

    mean: Float[AnyArray, "*sets parameters"]
    sd: Float[AnyArray, "*sets parameters"]
    varied: Bool[AnyArray, "*sets parameters"]


def _squeeze(point: Point, lower: Point, upper: Point) -> tuple[Point, Float[Array, ""]]:
    """Into the bounds, leaving alone what is well inside them; and the log Jacobian."""
    push_up = softplus(lower - point)
    push_down = softplus(point - upper)
    # The three branches are one function, each written so that it loses no digits on its side.
    inside = jnp.where(point < lower, lower + softplus(point - lower) - push_down, point + push_up - push_down)
    inside = jnp.where(point > upper, upper - softplus(upper - point) + push_up, inside)
    log_jacobian = -(push_up + push_down).sum()
    return inside, log_jacobian


def _log_prior(stated: QuantityPrior, linked: Float[Array, ""]) -> Float[Array, ""]:
    """The log density of the quantity on the link scale, up to a constant."""
    value = stated.range.unlink(linked, jnp)
    if np.isfinite(stated.range).all():
        log_slope = -softplus(linked) - softplus(-linked)
    else:
        sign = 1 if stated.range.upper == np.inf else -1
        log_slope = linked * sign
    log_value = linked if stated.range == POSITIVE else safe_log(value)
    log_jacobian = 0.0 if stated.range == REAL else log_slope
    return stated.density(value, log_value) + log_jacobian


class PosteriorDensity(NamedTuple):
    """The posterior of one sample, as a function of the sampler's point."""

    model: BoundModel
    joint_prior: JointPrior
    sample: Sample
    coordinates: Coordinates

    @property
    def defaults(self) -> Defaults:
        scaling = self.coordinates.scaling
        return Defaults(mean=scaling.prior_mean, sd=scaling.prior_sd, varied=scaling.varied)

    def _bounds(self) -> tuple[Point, Point]:
        """The lower and upper bounds that a point is squeezed into."""
        lower = self.coordinates.lower
        upper = self.coordinates.upper
        leading = self.joint_prior.leading_prior
        if leading is not None:
            assert leading.ends is not None
            low, high = leading.ends
            lower = lower.at[0].set(low)
            upper = upper.at[0].set(high)
        moving = np.array(self.joint_prior.moving)
        return jnp.maximum(lower[moving], -_FAR), jnp.minimum(upper[moving], _FAR)

    def _with_fixed(self, values: Point) -> Float[Array, "parameters"]:
        """Puts the fixed parameters back among the moving ones."""
        size = len(self.coordinates.lower)
        if len(values) == size:
            return values
        moving = self.joint_prior.moving
        entries = []
        for index in range(size):
            if index in moving:
                entries.append(values[moving.index(index)])
            else:
                entries.append(self.coordinates.lower[index])
        return jnp.stack(entries)

    def _with_intercept(
        self, leading: QuantityPrior, position: Float[Array, "parameters"]
    ) -> Float[Array, "parameters"]:
        """The first entry holds the leading quantity. That is linear in the intercept, so one step solves for it."""

        def quantity(trial: Float[Array, "parameters"]) -> Float[Array, ""]:
            return leading.formula(self.model, self.coordinates.free(trial))

        is_intercept = np.arange(len(position)) == 0
        without_intercept = jnp.where(is_intercept, 0.0, position)
        base, slope = jax.jvp(quantity, (without_intercept,), (is_intercept * 1.0,))
        return jnp.where(is_intercept, (position[0] - base) / slope, position)

    def unfold(self, point: Point) -> tuple[Float[Array, "parameters"], Float[Array, ""] | float]:
        """The unconstrained vector, and the log Jacobian of the map to it, up to a constant."""
        inside = point
        log_jacobian: Float[Array, ""] | float = 0.0
        if self.joint_prior.bounded:
            inside, log_jacobian = _squeeze(point, *self._bounds())
        position = self._with_fixed(inside)
        leading = self.joint_prior.leading_prior
        if leading is not None:
            position = self._with_intercept(leading, position)
        free = self.coordinates.free(position)
        return free, log_jacobian + self.coordinates.log_jacobian(position)

    def _log_volume_of_priors(self, free: Float[Array, "parameters"]) -> Float[Array, ""]:
        """The log Jacobian from the parameters to the quantities that the priors, stated and default, are on."""

        def stated_quantities(trial: Float[Array, "parameters"]) -> Float[Array, "priors"]:
            return jnp.stack([stated.formula(self.model, trial) for stated in self.joint_prior.stated])

        by_default = np.array(self.joint_prior.defaults, int)
        stated_rows = jax.jacfwd(stated_quantities)(free)
        default_rows = jax.jacfwd(self.coordinates.scaling.centred)(free)[by_default]
        jacobian = jnp.concatenate([stated_rows, default_rows])
        return log_volume(jacobian[:, np.array(self.joint_prior.moving)])

    def log(self, point: Point) -> Float[Array, ""]:
        """The log posterior up to a constant. It is minus infinity where it cannot be computed."""
        model = self.model
        joint_prior = self.joint_prior
        free, total = self.unfold(point)

        by_default = np.array(joint_prior.defaults, int)
        standardised = (self.coordinates.scaling.centred(free) - self.defaults.mean) / self.defaults.sd
        total += model.log_likelihood(free, self.sample) - (standardised[by_default] ** 2).sum() / 2

        for index, stated in enumerate(joint_prior.stated):
            linked = stated.formula(model, free)
            total += _log_prior(stated, linked)
            if stated.ends is not None and index != joint_prior.leading:
                in_support = (linked > stated.ends[0]) & (linked < stated.ends[1])
                total += jnp.where(in_support, 0.0, -jnp.inf)
        if joint_prior.ordered:
            reordered, _ = model.settled(jax.lax.stop_gradient(free), self.sample)
            total += jnp.where((reordered == free).all(), 0.0, -jnp.inf)
        if joint_prior.curved:
            total += self._log_volume_of_priors(free)
        return jnp.where(jnp.isnan(total), -jnp.inf, total)

    def straightener(self, mode: Point, root: Float[Array, "moving moving"]) -> Callable[[Point], Point]:
        """A shear, with unit Jacobian, that takes out the bend which a bound puts into a ridge.

        The other coordinates follow a bounded one's true value, which levels off at the bound while its point runs on.
        """
        bounded = np.array(self.joint_prior.bounded, int)
        if not 0 < len(bounded) < len(mode):
            return lambda point: point

        # The regression of the other coordinates on the bounded ones.
        covariance = product(root, root.T)
        cross_covariance = covariance[:, bounded]
        bounded_precision = guarded_inverse(covariance[bounded][:, bounded])[0]
        regression = product(cross_covariance, bounded_precision)
        is_bounded = np.isin(np.arange(len(mode)), bounded)
        regression = jnp.where(is_bounded[:, None], 0.0, regression)

        all_lower, all_upper = self._bounds()
        lower = all_lower[bounded]
        upper = all_upper[bounded]

        def squeezed(values: Float[Array, "bounded"]) -> Float[Array, "bounded"]:
            inside, _ = _squeeze(values, lower, upper)
            return inside

        squeezed_mode, slope = jax.jvp(squeezed, (mode[bounded],), (jnp.ones(len(bounded)),))

        def straighten(point: Point) -> Point:
            true_offset = (squeezed(point[bounded]) - squeezed_mode) / jnp.maximum(slope, _LEAST_SLOPE)
            bend = true_offset - (point - mode)[bounded]
            return point + times(regression, bend)

        return straighten

    def start(self) -> tuple[Point, Point]:
        """A start from the data, and a point to fall back on."""
        box, retreat = start_box(self.model, self.sample, self.coordinates)
        leading = self.joint_prior.leading_prior

        def point_of(position: Float[Array, "parameters"]) -> Point:
            if leading is not None:
                value = leading.formula(self.model, self.coordinates.free(position))
                position = position.at[0].set(value)
            return jnp.clip(position[np.array(self.joint_prior.moving)], *self._bounds())

        return point_of(box.origin), point_of(retreat)

    def outside(self, point: Point) -> Float[Array, ""]:
        """Minus the squared distance to the priors' bounded supports, shrunk a little: zero well inside them."""
        free, _ = self.unfold(point)
        total = jnp.zeros(())
        for stated in self.joint_prior.stated:
            if stated.ends is None:
                continue
            width = stated.ends[1] - stated.ends[0]
            margin = jnp.minimum(width / 4, _START_MARGIN)
            linked = stated.formula(self.model, free)
            nearest = jnp.clip(linked, stated.ends[0] + margin, stated.ends[1] - margin)
            total -= (linked - nearest) ** 2
        return total


def density_of(model: BoundModel, joint_prior: JointPrior, sample: Sample) -> PosteriorDensity:
    coordinates = coordinates_of(model, sample, joint_prior.limits)
    return PosteriorDensity(model=model, joint_prior=joint_prior, sample=sample, coordinates=coordinates)
