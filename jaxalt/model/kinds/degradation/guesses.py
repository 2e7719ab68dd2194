"""What the readings suggest before any fit: where they start, how far they move, and the path's coefficients."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxalt.dataset.rows import Rows
from jaxalt.model.kinds.degradation.first_passage import Crossing
from jaxalt.model.kinds.degradation.paths import LONGEST, Values
from jaxalt.model.kinds.regression.guesses import least_squares
from jaxalt.model.kinds.units import PerRow
from jaxalt.model.samples import Sample
from jaxalt.stress.exposure import StressPath

# A first guess of the span leaves this much headroom over the greatest rise, so that every reading is on the path.
_SPAN_HEADROOM = 1.3
# A rise counts as at least one part in so many of the spread, since it needs a logarithm.
_LEAST_RISE_PARTS = 20
# Nearer the end of a bounded path than this share, a reading says nothing of the exposure.
_HIGHEST_SHARE = 0.97


class Outline(NamedTuple):
    """The first readings' mean, each reading's rise from there towards the limit, and the rises' root mean square."""

    start: Float[Array, ""]
    rises: PerRow
    spread: Float[Array, ""]


def outline_of(life: Crossing, sample: Sample) -> Outline:
    rows = sample.rows
    value = sample.more.value
    if not life.fits_start:
        start = jnp.asarray(life.origin.mean)
    else:
        first_time = jnp.where(rows.failed > 0, rows.time, jnp.inf).min()
        first_counts = rows.failed * (rows.time == first_time)
        start = (first_counts * value).sum() / first_counts.sum()
    rises = life.sign({"start": start}) * (value - start)
    spread = jnp.sqrt((rows.failed * rises**2).sum() / rows.failed.sum())
    return Outline(start=start, rises=rises, spread=jnp.where(spread > 0, spread, 1.0))


def linked_shapes(life: Crossing, values: Values) -> Float[Array, "shapes"]:
    linked = [values[name] if name in life.signed else jnp.log(values[name]) for name in life.shapes]
    return jnp.stack([jnp.asarray(value, float) for value in linked])


def typical_values(life: Crossing, outline: Outline) -> dict[str, Array]:
    """The usual shapes. Those with the readings' units are in proportion to their spread."""
    spread = outline.spread
    # A process's variance is sigma^2 times its rise.
    sigma = jnp.sqrt(spread) / 2 if life.process else spread / 2
    with_units = {"start": outline.start, "sigma": sigma, "start.sd": spread / 4}
    # A user's path may have a shape of this name that is no size.
    if life.path.size == "span":
        with_units["span"] = 4 * spread
    return {name: with_units.get(name, jnp.asarray(usual)) for name, usual in life.shapes.items()}


def first_values(life: Crossing, outline: Outline) -> dict[str, Array]:
    values = typical_values(life, outline)
    values["start"] = outline.start
    if life.path.size == "span":
        values["span"] = _SPAN_HEADROOM * jnp.maximum(outline.rises.max(), outline.spread)
    return values


def first_coefficients(
    life: Crossing, values: Values, outline: Outline, rows: Rows, path: StressPath
) -> Float[Array, "coefficients"]:
    """By a regression of the log scale at which the path would pass through each reading."""
    rises = jnp.maximum(outline.rises, outline.spread / _LEAST_RISE_PARTS)
    if life.path.size:
        shares = jnp.minimum(rises / life.of_unit(values).size, _HIGHEST_SHARE)
        log_exposures = life.path.reaches(shares, values)
    else:
        log_exposures = life.path.reaches(rises, values)
    # Readings that have hardly moved say little of the exposure, so they count for little.
    weighted = rows._replace(failed=rows.failed * (rises / outline.spread) ** 2)
    log_scales = jnp.log(jnp.where(rows.time > 0, rows.time, 1.0)) - log_exposures
    coefficients, _ = least_squares(weighted, path, log_scales, usable=(rows.time > 0) & (log_exposures < LONGEST))
    return coefficients
