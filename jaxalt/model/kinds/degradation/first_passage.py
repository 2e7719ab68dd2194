"""The life that a degradation model implies: the law of the exposure at which its limit is reached."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.distributions.base import Life
from jaxalt.distributions.families import Lognormal
from jaxalt.engine.numerics.algebra import cholesky, product
from jaxalt.engine.numerics.graded import log_curve, normal_rule
from jaxalt.engine.numerics.special import LOG_ZERO, log_complement, log_normal_cdf, safe_log
from jaxalt.engine.optimise.roots import increasing_root
from jaxalt.model.kinds.degradation.paths import LONGEST, PATHS, Path, Values, log_passage_chances

# mypy: disable-error-code="misc"
Chances = tuple[Array, Array]
Conditional = Callable[[Array], Chances]
# A log exposure, and the value read there.
Reading = tuple[Array, Array]

_ACROSS, _ACROSS_WEIGHTS = np.polynomial.hermite_e.hermegauss(15)
# A life is sought within this much log exposure of the typical unit's. Further off, it is never, or at once.
_FURTHEST = 200.0


class Effects(NamedTuple):
    """The mean and the Cholesky factor of a unit's own effects, in the order of `vary`."""

    mean: Array
    root: Array


class FirstReadings(NamedTuple):
    """A `share` of the units was first read at this `time`, under these stress codes."""

    share: float
    time: float
    stress: tuple[float, ...]


class Origin(NamedTuple):
    """Where a process starts, on the transformed scale: the `mean` and the `sd` of the units' readings at time 0. With
    `firsts`, they are of the first readings, which came later. An origin is `assumed` if nothing gave it."""

    mean: float = 0.0
    sd: float = 0.0
    firsts: tuple[FirstReadings, ...] = ()
    assumed: bool = False


def _averaged(given: Conditional, held: Conditional, dimensions: int) -> Chances:
    """Chances that are `given` one or two normal scores, averaged over them. `held` is the same without derivatives.

    The chances may change suddenly along one direction, which gets a graded rule. Across it they change slowly.
    """

    def log_odds(scores: Array) -> Array:
        crossed, short = held(scores)
        return crossed - short

    def along(direction: Array, offset: Array) -> Array:
        def on_line(steps: Array) -> Array:
            return offset[None] + steps[:, None] * direction[None]

        steps, log_weights = normal_rule(lambda steps: log_curve(jax.vmap(log_odds)(on_line(steps)))[None])
        return jax.nn.logsumexp(jnp.stack(jax.vmap(given)(on_line(steps))) + log_weights[None], axis=1)

    if dimensions == 1:
        crossed, short = along(jnp.ones(1), jnp.zeros(1))
        return crossed, short

    slope = jnp.nan_to_num(jax.jacfwd(log_odds)(jnp.zeros(2)), posinf=0.0, neginf=0.0)
    angle = jnp.arctan2(slope[1], slope[0])
    steepest = jnp.stack([jnp.cos(angle), jnp.sin(angle)])
    across = jnp.stack([-jnp.sin(angle), jnp.cos(angle)])
    lines = jax.vmap(lambda step: along(steepest, step * across))(jnp.asarray(_ACROSS))
    crossed, short = jax.nn.logsumexp(lines + np.log(_ACROSS_WEIGHTS / _ACROSS_WEIGHTS.sum())[:, None], axis=0)
    return crossed, short


class Crossing(Life):
    """`limit` is on the transformed scale. `vary` lists the effects that units have, or with
    `shared`, a batch has a shift that counts as scatter. Its shapes are all the parameters after the
    relations', and then a process's mean start."""

    name = "degradation"

    def __init__(
        self, path: Path, limit: float, process: str | None, vary: tuple[str, ...], shared: bool, origin: Origin
    ) -> None:
        self.path, self.limit, self.process, self.vary, self.shared = path, limit, process, vary, shared
        self.origin, self.signed = origin, ("start", *self.correlations)
        spreads = dict.fromkeys((f"{name}.sd" for name in vary), 0.3) | dict.fromkeys(self.correlations, 0.0)
        self.shapes = ({} if process else {"start": 0.0}) | dict(path.shapes) | spreads | {"sigma": 1.0}

    @property
    def correlations(self) -> list[str]:
        return [f"{first}:{second}.correlation" for first, second in itertools.combinations(self.vary, 2)]

    def values(self, shapes: tuple[Array, ...]) -> dict[str, Array]:
        names = [*self.shapes, "start"] if self.process else list(self.shapes)
        return dict(zip(names, shapes, strict=True))

    def way(self, p: Values) -> Array:
        """1 if the readings rise to the limit, and else -1."""
        return jnp.where((lax.stop_gradient(p["start"]) < self.limit) & (self.path.size != "start"), 1.0, -1.0)

    def effects(self, p: Values) -> Effects:
        """Those of a new unit. With three, the last correlation is the partial one, given the first effect."""
        rows, linked = [], iter([p[name] for name in self.correlations])
        partials = {pair: jnp.tanh(next(linked) / 2) for pair in itertools.combinations(range(len(self.vary)), 2)}
        for row, name in enumerate(self.vary):
            left, entries = p[f"{name}.sd"], []
            for column in range(row):
                entries.append(left * partials[column, row])
                left *= jnp.sqrt(1 - partials[column, row] ** 2)
            rows.append(jnp.stack([*entries, left, *[0 * left] * (len(self.vary) - row - 1)]))
        return Effects(jnp.zeros(len(rows)), jnp.stack(rows) if rows else jnp.zeros((0, 0)))

    @property
    def shifts_in_time(self) -> bool:
        """A unit's own scale moves its path along the time axis, unless that is the same as a change of size."""
        return "scale" in self.vary and self.path is not PATHS["power"]

    def of_unit(self, p: Values, shifts: Sequence[Array] = ()) -> tuple[Array, Array, Array]:
        """A unit's shift of log exposure, its start, and the size of its path. Effects not given are zero."""
        own = dict(zip(self.vary, shifts, strict=False))
        start, size = p["start"] + own.get("start", 0.0), jnp.ones(())
        if self.path.size == "start":
            size = p["start"] if self.shared else start
        elif self.path.size == "span":
            size = p["span"] * jnp.exp(own.get("span", 0.0))
        elif "scale" in own and not self.shifts_in_time:
            size = jnp.exp(-p["power"] * own.pop("scale"))
        return jnp.asarray(own.get("scale", 0.0)), start, size

    def rise(self, z: Array, p: Values, shift: Array) -> Array:
        return jnp.where(z > -LONGEST, self.path.rise(jnp.maximum(z, -LONGEST) - shift, p), 0.0)

    def mean_change(self, z: Array, p: Values, shifts: Sequence[Array] = ()) -> Array:
        """Since time 0. It keeps its digits however large the start is."""
        shift, _, size = self.of_unit(p, shifts)
        return self.way(p) * size * self.rise(z, p, shift)

    def mean(self, z: Array, p: Values, shifts: Sequence[Array] = ()) -> Array:
        return self.of_unit(p, shifts)[1] + self.mean_change(z, p, shifts)

    def _first_effect_needed(self, z: Array, p: Values, others: list[Array]) -> tuple[Array, Array]:
        """The first effect at which a path just reaches the limit at z; and 1 if a larger one has crossed, else -1."""
        (_, start, size), way = self.of_unit(p, [jnp.zeros(()), *others]), self.way(p)
        distance = way * (self.limit - start)
        if self.vary[0] == "scale":
            reached = self.path.reaches(jnp.where(distance > 0, distance / size, 0.5), p)
            return z - jnp.where(distance > 0, reached, -LONGEST), jnp.array(-1.0)
        rise = self.path.rise(z, p)
        if self.vary[0] == "span":
            return jnp.log(distance / size) - safe_log(rise), jnp.array(1.0)
        needed = (
            self.limit / jnp.maximum(1 - rise, 1e-15) if self.path.size == "start" else self.limit - way * size * rise
        )
        return needed - start, way

    def _scatter(self, p: Values, effects: Effects) -> Array:
        """Of a destructive reading from a new batch."""
        return jnp.sqrt(p["sigma"] ** 2 + (effects.root**2).sum())

    def _process_chances(self, z: Array, p: Values, effects: Effects, since: Reading | None, scores: Array) -> Chances:
        """Given the scores of the unit's effects, and after them that of its start, if starts differ."""
        assert self.process is not None
        count = len(self.vary)
        shifts = list(effects.mean + (effects.root * scores[None, :count]).sum(axis=1))
        begin, reading = since or (jnp.array(-LONGEST), p["start"] + self.origin.sd * scores[count:].sum())
        rise = jnp.clip(
            self.way(p) * (self.mean_change(z, p, shifts) - self.mean_change(begin, p, shifts)), 1e-100, 1e100
        )
        distance = self.way(p) * (self.limit - reading)
        crossed, short = log_passage_chances(self.process, jnp.where(distance > 0, distance, 1.0), rise, p["sigma"])
        return jnp.where(distance > 0, crossed, 0.0), jnp.where(distance > 0, short, LOG_ZERO)

    def _path_chances(self, z: Array, p: Values, effects: Effects, since: Reading | None, scores: Array) -> Chances:
        """Given the scores of the other effects, the first is normal, and the chance of crossing is closed."""
        flipped = effects.root[::-1]
        root = cholesky(product(flipped, flipped.T))[::-1, ::-1]
        shifts = effects.mean + (root[:, 1:] * scores[None]).sum(axis=1)
        needed, sign = self._first_effect_needed(z, p, list(shifts[1:]))
        score = jnp.clip(sign * (shifts[0] - needed) / root[0, 0], -1e12, 1e12)
        return log_normal_cdf(score), log_normal_cdf(-score)

    def chances(self, z: Array, p: Values, effects: Effects, since: Reading | None = None) -> Chances:
        """The log chances of having crossed by z, and of not. A process may start `since` a reading."""
        if not self.process and (self.shared or not self.vary):
            score = self.way(p) * (self.mean(z, p) - self.limit) / self._scatter(p, effects)
            return log_normal_cdf(score), log_normal_cdf(-score)

        conditional = self._process_chances if self.process else self._path_chances
        starts_differ = since is None and self.origin.sd > 0
        dimensions = len(self.vary) + starts_differ if self.process else len(self.vary) - 1

        def at(z: Array) -> Chances:
            known = (z, p, effects, since)
            return _averaged(partial(conditional, *known), partial(conditional, *lax.stop_gradient(known)), dimensions)

        if dimensions:
            crossed, short = (each.reshape(z.shape) for each in jax.vmap(at)(z.ravel()))
        else:
            crossed, short = conditional(z, p, effects, since, jnp.zeros(0))
        return crossed, jnp.where(crossed < -1, log_complement(jnp.minimum(crossed, -0.5)), short)

    def log_cdf(self, z: Array, *shapes: Array) -> Array:
        return self.chances(z, p := self.values(shapes), self.effects(p))[0]

    def log_survival(self, z: Array, *shapes: Array) -> Array:
        return self.chances(z, p := self.values(shapes), self.effects(p))[1]

    def exposure_at(self, log_survival: Callable[[Array], Array], hazard: Array, p: Values) -> Array:
        """Infinite if the hazard never comes, and next to nothing if new units have passed it."""
        _, start, size = self.of_unit(p)
        share = jnp.minimum(jnp.abs(self.limit - start) / size, 0.99 if self.path.size else jnp.inf)
        guess = self.path.reaches(share, p)
        guess = lax.stop_gradient(jnp.where(jnp.abs(guess) < LONGEST, guess, 0.0)) + jnp.zeros_like(hazard)
        # The rise itself must not overflow.
        reach = _FURTHEST / jnp.maximum(lax.stop_gradient(p.get("power", jnp.ones(()))), 1.0)
        first, last = -lax.stop_gradient(log_survival(jnp.stack([guess - reach, guess + reach])))
        outside = (first >= hazard) | (last < hazard)

        def excess(z: Array) -> Array:
            return jnp.where(outside, z - guess, safe_log(-log_survival(z)) - jnp.log(hazard))

        root = increasing_root(excess, guess, -LONGEST, LONGEST)
        return jnp.where(first >= hazard, -LONGEST, jnp.where(last < hazard, jnp.inf, root))

    def log_exposure_at(self, cumulative_hazard: Array, *shapes: Array) -> Array:
        p = self.values(shapes)
        if self.process or len(self.vary) > 1:
            return self.exposure_at(lambda z: self.log_survival(z, *shapes), cumulative_hazard, p)
        # With one source of scatter, a quantile of life is the life of the path at that quantile of the scatter.
        score, way = Lognormal().log_exposure_at(cumulative_hazard, jnp.ones(())), self.way(p)
        if self.vary and not self.shared:
            later = -way if self.vary == ("start",) else 1.0 if self.vary == ("scale",) else -1.0
            shift, start, size = self.of_unit(p, [later * score * self.effects(p).root[0, 0]])
        else:
            shift, start, size = self.of_unit(p)
            start -= way * score * self._scatter(p, self.effects(p))
        distance = way * (self.limit - start)
        reached = self.path.reaches(jnp.where(distance > 0, distance / size, 0.5), p)
        return jnp.where(distance > 0, jnp.where(reached == LONGEST, jnp.inf, reached + shift), -LONGEST)
