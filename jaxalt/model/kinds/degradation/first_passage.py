"""The life that a degradation model implies: the distribution of the exposure at which its limit is reached."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxalt.distributions.base import Life
from jaxalt.distributions.families import Lognormal
from jaxalt.engine.numerics.algebra import cholesky, product
from jaxalt.engine.numerics.graded import log_curve, normal_rule
from jaxalt.engine.numerics.special import LOG_ZERO, log_normal_cdf, safe_log
from jaxalt.engine.optimise.roots import increasing_root
from jaxalt.model.kinds.degradation.changes import RELATIVE
from jaxalt.model.kinds.degradation.paths import (
    LONGEST,
    PATHS,
    PERCENT,
    Passage,
    Path,
    Points,
    Values,
    log_passage_chances,
)
from jaxalt.model.kinds.units import accurate_log_survival

# mypy: disable-error-code="misc"
GivenScores = Callable[[Float[Array, "scores"]], Passage]

# A plain rule for the direction in which the chances change slowly.
_ACROSS_NODES, _ACROSS_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
# A life is sought within this much log exposure of the typical unit's. Further off, it is never, or at once.
_FURTHEST = 200.0
# The search for a life on a bounded path starts no nearer its end than this share of it.
_HIGHEST_GUESSED_SHARE = 0.99
_TYPICAL_EFFECT_SD = 0.3
# A process's chances are finite only for a mean rise between these.
LEAST_RISE = 1e-100
_GREATEST_RISE = 1e100
# Keeps a normal score's square, and so its log chance, finite.
_GREATEST_SCORE = 1e12
# The share of its start that a falling path has left is never taken as less, since it is a divisor.
_LEAST_SHARE_LEFT = 1e-15


class Reading(NamedTuple):
    log_exposure: Float[Array, ""]
    value: Float[Array, ""]


class Effects(NamedTuple):
    """The mean and the Cholesky factor of a unit's random effects, in the order of `vary`."""

    mean: Float[Array, "effects"]
    root: Float[Array, "effects effects"]


class UnitPath(NamedTuple):
    """One unit's mean is start + sign * size * rise(log exposure - shift)."""

    shift: Points
    start: Points
    size: Points


class FirstReadings(NamedTuple):
    """A `share` of the units was first read at this `time`, under these stress codes."""

    share: float
    time: float
    stress: tuple[float, ...]


class Origin(NamedTuple):
    """Where a process starts, on the transformed scale: the `mean` and the `sd` of the units' readings at time 0. With
    `firsts`, they are of the first readings, which came later. An origin is `assumed` if nothing gave it. Readings
    that are "relative" or "absolute" `changes` start at 0, with or without a process."""

    mean: float = 0.0
    sd: float = 0.0
    firsts: tuple[FirstReadings, ...] = ()
    assumed: bool = False
    changes: str = ""

    @property
    def baseline(self) -> float:
        """What to add to a reading, to make it proportional to the property that was measured."""
        return PERCENT if self.changes == RELATIVE else 0.0


def _averaged(given: GivenScores, held: GivenScores, dimensions: int) -> Passage:
    """Chances that are `given` one or two normal scores, averaged over them. `held` is the same without derivatives.

    The chances may change suddenly along one direction, which gets a graded rule. Across it they change slowly.
    """

    def log_odds(scores: Float[Array, "scores"]) -> Float[Array, ""]:
        passage = held(scores)
        return passage.crossed - passage.short

    def along(direction: Float[Array, "scores"], offset: Float[Array, "scores"]) -> Float[Array, "2"]:
        def on_line(steps: Float[Array, "steps"]) -> Float[Array, "steps scores"]:
            return offset[None] + steps[:, None] * direction[None]

        def monitor(steps: Float[Array, "steps"]) -> Array:
            return log_curve(jax.vmap(log_odds)(on_line(steps)))[None]

        steps, log_weights = normal_rule(monitor)
        passages = jax.vmap(given)(on_line(steps))
        return jax.nn.logsumexp(jnp.stack([passages.crossed, passages.short]) + log_weights[None], axis=1)

    if dimensions == 1:
        crossed, short = along(jnp.ones(1), jnp.zeros(1))
        return Passage(crossed=crossed, short=short)

    slope = jnp.nan_to_num(jax.jacfwd(log_odds)(jnp.zeros(2)), posinf=0.0, neginf=0.0)
    angle = jnp.arctan2(slope[1], slope[0])
    steepest = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    across = jnp.stack([-jnp.sin(angle), jnp.cos(angle)])
    lines = jax.vmap(lambda step: along(steepest, step * across))(jnp.asarray(_ACROSS_NODES))
    line_log_weights = np.log(_ACROSS_WEIGHTS / _ACROSS_WEIGHTS.sum())
    crossed, short = jax.nn.logsumexp(lines + line_log_weights[:, None], axis=0)
    return Passage(crossed=crossed, short=short)


def _normal_passage(score: Points) -> Passage:
    return Passage(crossed=log_normal_cdf(score), short=log_normal_cdf(-score))


class Crossing(Life):
    """The distribution of the first passage of a `limit`, which is on the transformed scale. `z` is a log exposure.

    `vary` lists the random effects that units have; or with `shared`, a batch has a shift that counts as scatter. Its
    shapes are all the parameters after the relations', and then any start that is no parameter.
    """

    name = "degradation"

    def __init__(
        self, path: Path, limit: float, process: str | None, vary: tuple[str, ...], shared: bool, origin: Origin
    ) -> None:
        self.path = path
        self.limit = limit
        self.process = process
        self.vary = vary
        self.shared = shared
        self.origin = origin
        self.signed = ("start", *path.signed, *self.correlations)
        shapes = {"start": 0.0} if self.fits_start else {}
        shapes |= dict(path.shapes)
        shapes |= {f"{name}.sd": _TYPICAL_EFFECT_SD for name in vary}
        shapes |= dict.fromkeys(self.correlations, 0.0)
        shapes["sigma"] = 1.0
        self.shapes = shapes

    @property
    def fits_start(self) -> bool:
        return not (self.process or self.origin.changes)

    @property
    def correlations(self) -> list[str]:
        return [f"{first}:{second}.correlation" for first, second in itertools.combinations(self.vary, 2)]

    def values(self, shapes: tuple[Array, ...]) -> dict[str, Array]:
        names = list(self.shapes) if self.fits_start else [*self.shapes, "start"]
        return dict(zip(names, shapes, strict=True))

    def sign(self, values: Values) -> Float[Array, ""]:
        """1 if the readings rise to the limit, and else -1."""
        starts_below = lax.stop_gradient(values["start"]) < self.limit
        # A path whose size is its start can only fall.
        return jnp.where(starts_below & (self.path.size != "start"), 1.0, -1.0)

    def effects(self, values: Values) -> Effects:
        """Those of a new unit. With three, the last correlation is the partial one, given the first effect."""
        count = len(self.vary)
        if not count:
            return Effects(mean=jnp.zeros(0), root=jnp.zeros((0, 0)))
        pairs = zip(itertools.combinations(range(count), 2), self.correlations, strict=True)
        partials = {pair: jnp.tanh(values[name] / 2) for pair, name in pairs}
        rows = []
        for row, name in enumerate(self.vary):
            unexplained_sd = values[f"{name}.sd"]
            below_diagonal = []
            for column in range(row):
                below_diagonal.append(unexplained_sd * partials[column, row])
                unexplained_sd *= jnp.sqrt(1 - partials[column, row] ** 2)
            zeros = [0 * unexplained_sd] * (count - row - 1)
            rows.append(jnp.stack([*below_diagonal, unexplained_sd, *zeros]))
        return Effects(mean=jnp.zeros(count), root=jnp.stack(rows))

    @property
    def shifts_in_time(self) -> bool:
        """A unit's scale moves its path along the time axis, unless that is the same as a change of size."""
        return "scale" in self.vary and self.path is not PATHS["power"]

    def of_unit(self, values: Values, shifts: Sequence[Array] = ()) -> UnitPath:
        """The path of a unit whose random effects are these `shifts`. Those not given are zero."""
        effects = dict(zip(self.vary, shifts, strict=False))
        start = values["start"] + effects.get("start", 0.0)
        shift = effects.get("scale", 0.0)
        size = jnp.ones(())
        if self.path.size == "start":
            size = self.origin.baseline + (values["start"] if self.shared else start)
        elif self.path.size == "span":
            size = values["span"] * jnp.exp(effects.get("span", 0.0))
        elif "scale" in effects and not self.shifts_in_time:
            size = jnp.exp(-values["power"] * shift)
            shift = 0.0
        return UnitPath(shift=jnp.asarray(shift), start=start, size=size)

    def rise(self, z: Points, values: Values, shift: Points) -> Points:
        return jnp.where(z > -LONGEST, self.path.rise(jnp.maximum(z, -LONGEST) - shift, values), 0.0)

    def mean_change(self, z: Points, values: Values, shifts: Sequence[Array] = ()) -> Points:
        """Since time 0. It keeps its digits however large the start is."""
        unit = self.of_unit(values, shifts)
        return self.sign(values) * unit.size * self.rise(z, values, unit.shift)

    def mean(self, z: Points, values: Values, shifts: Sequence[Array] = ()) -> Points:
        return self.of_unit(values, shifts).start + self.mean_change(z, values, shifts)

    def _log_exposure_to_cover(self, distance: Points, size: Points, values: Values) -> Points:
        """It has no meaning where the distance is not above 0, but is finite there."""
        return self.path.reaches(jnp.where(distance > 0, distance / size, 0.5), values)

    def _first_effect_needed(self, z: Points, values: Values, others: list[Array]) -> tuple[Points, Float[Array, ""]]:
        """The first effect at which a path just reaches the limit at z; and 1 if a larger one has crossed, else -1."""
        unit = self.of_unit(values, [jnp.zeros(()), *others])
        sign = self.sign(values)
        distance = sign * (self.limit - unit.start)
        if self.vary[0] == "scale":
            reached = self._log_exposure_to_cover(distance, unit.size, values)
            return z - jnp.where(distance > 0, reached, -LONGEST), jnp.array(-1.0)
        rise = self.path.rise(z, values)
        if self.vary[0] == "span":
            return jnp.log(distance / unit.size) - safe_log(rise), jnp.array(1.0)
        if self.path.size == "start":
            baseline = self.origin.baseline
            start_needed = (baseline + self.limit) / jnp.maximum(1 - rise, _LEAST_SHARE_LEFT) - baseline
        else:
            start_needed = self.limit - sign * unit.size * rise
        return start_needed - unit.start, sign

    def _scatter(self, values: Values, effects: Effects) -> Float[Array, ""]:
        """Of a destructive reading from a new batch."""
        return jnp.sqrt(values["sigma"] ** 2 + (effects.root**2).sum())

    def _process_chances(
        self, z: Points, values: Values, effects: Effects, since: Reading | None, scores: Float[Array, "scores"]
    ) -> Passage:
        """Given the scores of the unit's effects, and after them that of its start, if starts differ."""
        assert self.process is not None
        count = len(self.vary)
        shifts = list(effects.mean + (effects.root * scores[None, :count]).sum(axis=1))
        if since is None:
            start = values["start"] + self.origin.sd * scores[count:].sum()
            since = Reading(log_exposure=jnp.array(-LONGEST), value=start)
        sign = self.sign(values)
        change = self.mean_change(z, values, shifts) - self.mean_change(since.log_exposure, values, shifts)
        rise = jnp.clip(sign * change, LEAST_RISE, _GREATEST_RISE)
        distance = sign * (self.limit - since.value)
        starts_short = distance > 0
        passage = log_passage_chances(self.process, jnp.where(starts_short, distance, 1.0), rise, values["sigma"])
        return Passage(
            crossed=jnp.where(starts_short, passage.crossed, 0.0),
            short=jnp.where(starts_short, passage.short, LOG_ZERO),
        )

    def _path_chances(
        self, z: Points, values: Values, effects: Effects, since: Reading | None, scores: Float[Array, "scores"]
    ) -> Passage:
        """Given the scores of the other effects, the first is normal, and the chance of crossing is closed."""
        # An upper triangular root, so that the other effects do not depend on the first one's score.
        flipped = effects.root[::-1]
        root = cholesky(product(flipped, flipped.T))[::-1, ::-1]
        shifts = effects.mean + (root[:, 1:] * scores[None]).sum(axis=1)
        needed, sign = self._first_effect_needed(z, values, list(shifts[1:]))
        score = sign * (shifts[0] - needed) / root[0, 0]
        return _normal_passage(jnp.clip(score, -_GREATEST_SCORE, _GREATEST_SCORE))

    def chances(self, z: Points, values: Values, effects: Effects, since: Reading | None = None) -> Passage:
        """By the log exposure z. A process may start `since` a reading."""
        if not self.process and (self.shared or not self.vary):
            past_limit = self.sign(values) * (self.mean(z, values) - self.limit)
            return _normal_passage(past_limit / self._scatter(values, effects))

        if self.process:
            conditional = self._process_chances
            dimensions = len(self.vary)
            if since is None and self.origin.sd > 0:
                dimensions += 1  # For the unit's start.
        else:
            conditional = self._path_chances
            dimensions = len(self.vary) - 1

        def averaged(z: Float[Array, ""]) -> Passage:
            known = (z, values, effects, since)
            given = partial(conditional, *known)
            held = partial(conditional, *lax.stop_gradient(known))
            return _averaged(given, held, dimensions)

        if dimensions:
            flat = jax.vmap(averaged)(z.ravel())
            passage = Passage(crossed=flat.crossed.reshape(z.shape), short=flat.short.reshape(z.shape))
        else:
            passage = conditional(z, values, effects, since, jnp.zeros(0))
        return passage._replace(short=accurate_log_survival(passage.crossed, passage.short))

    def log_cdf(self, z: Points, *shapes: Array) -> Points:
        values = self.values(shapes)
        return self.chances(z, values, self.effects(values)).crossed

    def log_survival(self, z: Points, *shapes: Array) -> Points:
        values = self.values(shapes)
        return self.chances(z, values, self.effects(values)).short

    def exposure_at(self, log_survival: Callable[[Array], Array], hazard: Points, values: Values) -> Points:
        """Infinite if the hazard never comes, and next to nothing if new units have passed it."""
        typical = self.of_unit(values)
        highest_share = _HIGHEST_GUESSED_SHARE if self.path.size else jnp.inf
        share = jnp.minimum(jnp.abs(self.limit - typical.start) / typical.size, highest_share)
        guess = self.path.reaches(share, values)
        guess = lax.stop_gradient(jnp.where(jnp.abs(guess) < LONGEST, guess, 0.0)) + jnp.zeros_like(hazard)
        # The rise itself must not overflow.
        power = lax.stop_gradient(values.get("power", jnp.ones(())))
        reach = _FURTHEST / jnp.maximum(power, 1.0)
        least_hazard, most_hazard = -lax.stop_gradient(log_survival(jnp.stack([guess - reach, guess + reach])))
        at_once = least_hazard >= hazard
        never = most_hazard < hazard
        has_no_root = at_once | never

        def excess(z: Points) -> Points:
            return jnp.where(has_no_root, z - guess, safe_log(-log_survival(z)) - jnp.log(hazard))

        root = increasing_root(excess, guess, -LONGEST, LONGEST)
        return jnp.where(at_once, -LONGEST, jnp.where(never, jnp.inf, root))

    def _lengthens_life(self, values: Values) -> Array | float:
        """For a single effect: 1 if a larger one gives a longer life, and else -1."""
        if self.vary == ("start",):
            return -self.sign(values)
        return 1.0 if self.vary == ("scale",) else -1.0

    def log_exposure_at(self, cumulative_hazard: Points, *shapes: Array) -> Points:
        values = self.values(shapes)
        if self.process or len(self.vary) > 1:
            return self.exposure_at(lambda z: self.log_survival(z, *shapes), cumulative_hazard, values)
        # With one source of scatter, a quantile of life is the life of the path at that quantile of the scatter.
        score = Lognormal().log_exposure_at(cumulative_hazard, jnp.ones(()))
        sign = self.sign(values)
        effects = self.effects(values)
        if self.vary and not self.shared:
            unit = self.of_unit(values, [self._lengthens_life(values) * score * effects.root[0, 0]])
        else:
            unit = self.of_unit(values)
            unit = unit._replace(start=unit.start - sign * score * self._scatter(values, effects))
        distance = sign * (self.limit - unit.start)
        reached = self._log_exposure_to_cover(distance, unit.size, values)
        shifted = jnp.where(reached == LONGEST, jnp.inf, reached + unit.shift)
        return jnp.where(distance > 0, shifted, -LONGEST)
