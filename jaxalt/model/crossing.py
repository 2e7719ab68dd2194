"""The life that a degradation model implies: the law of the exposure at which its limit is reached."""

import itertools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.engine.algebra import cholesky, product
from jaxalt.engine.roots import increasing_root
from jaxalt.engine.special import log_complement, log_normal_cdf, safe_log
from jaxalt.model.life import Life
from jaxalt.model.lives import Lognormal
from jaxalt.model.paths import LONGEST, PATHS, Path, Values, log_passage_chances

# mypy: disable-error-code="misc"
Chances = tuple[Array, Array]


class Effects(NamedTuple):
    """The mean and the Cholesky factor of a unit's own effects, in the order of `vary`."""

    mean: Array
    root: Array


def _grid(dimensions: int) -> tuple[np.ndarray, np.ndarray]:
    """Even normal scores, (points, dimensions), with their log weights."""
    axis = np.linspace(-6, 6, 73 if dimensions == 1 else 25)
    scores = np.array(list(itertools.product(axis, repeat=dimensions))).reshape(len(axis) ** dimensions, dimensions)
    log_weights = -(scores**2).sum(axis=1) / 2
    return scores, log_weights - np.log(np.exp(log_weights).sum())


class Crossing(Life):
    """`limit` and a process's `origin` are on the transformed scale. `vary` lists the effects that units have, or with
    `shared`, a batch has a shift that counts as scatter. Its shapes are all the parameters after the relations'."""

    name = "degradation"

    def __init__(
        self, path: Path, limit: float, process: str | None, vary: tuple[str, ...], shared: bool, origin: float
    ) -> None:
        self.path, self.limit, self.process, self.vary, self.shared = path, limit, process, vary, shared
        self.origin, self.signed = origin, ("start", *self.correlations)
        spreads = dict.fromkeys((f"{name}.sd" for name in vary), 0.3) | dict.fromkeys(self.correlations, 0.0)
        self.shapes = ({} if process else {"start": 0.0}) | dict(path.shapes) | spreads | {"sigma": 1.0}

    @property
    def correlations(self) -> list[str]:
        return [f"{first}:{second}.correlation" for first, second in itertools.combinations(self.vary, 2)]

    def values(self, shapes: tuple[Array, ...]) -> dict[str, Array]:
        return {"start": jnp.asarray(self.origin)} | dict(zip(self.shapes, shapes, strict=True))

    def way(self, p: Values) -> Array:
        """1 if the readings rise to the limit, and else -1."""
        return jnp.where((lax.stop_gradient(p["start"]) < self.limit) & (self.path.size != "start"), 1.0, -1.0)

    def effects(self, p: Values) -> Effects:
        """Those of a new unit. With three, the last correlation is the partial one, given the first effect."""
        rows, linked = [], iter([p[name] for name in self.correlations])
        partial = {pair: jnp.tanh(next(linked) / 2) for pair in itertools.combinations(range(len(self.vary)), 2)}
        for row, name in enumerate(self.vary):
            left, entries = p[f"{name}.sd"], []
            for column in range(row):
                entries.append(left * partial[column, row])
                left *= jnp.sqrt(1 - partial[column, row] ** 2)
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

    def mean(self, z: Array, p: Values, shifts: Sequence[Array] = ()) -> Array:
        shift, start, size = self.of_unit(p, shifts)
        return start + self.way(p) * size * self.rise(z, p, shift)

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

    def chances(self, z: Array, p: Values, effects: Effects, since: tuple[Array, Array] | None = None) -> Chances:
        """The log chances of having crossed by z, and of not. A process may start `since` a (z, reading)."""
        if not self.process and (self.shared or not self.vary):
            score = self.way(p) * (self.mean(z, p) - self.limit) / self._scatter(p, effects)
            return log_normal_cdf(score), log_normal_cdf(-score)

        def of_process(scores: Array) -> Chances:
            assert self.process is not None
            shifts = list(effects.mean + (effects.root * scores[None]).sum(axis=1))
            begin, reading = (jnp.array(-LONGEST), p["start"]) if since is None else since
            rise = jnp.clip(self.way(p) * (self.mean(z, p, shifts) - self.mean(begin, p, shifts)), 1e-100, 1e100)
            return log_passage_chances(self.process, self.way(p) * (self.limit - reading), rise, p["sigma"])

        def of_path(scores: Array) -> Chances:
            # Given the other effects, the first is normal, and the chance of crossing is closed.
            flipped = effects.root[::-1]
            root = cholesky(product(flipped, flipped.T))[::-1, ::-1]
            shifts = effects.mean + (root[:, 1:] * scores[None]).sum(axis=1)
            needed, sign = self._first_effect_needed(z, p, list(shifts[1:]))
            score = jnp.clip(sign * (shifts[0] - needed) / root[0, 0], -1e6, 1e6)
            return log_normal_cdf(score), log_normal_cdf(-score)

        scores, log_weights = _grid(len(self.vary) - (not self.process))
        each = jax.vmap(of_process if self.process else of_path, out_axes=-1)(jnp.asarray(scores))
        crossed, short = (jax.nn.logsumexp(own + log_weights.reshape(*[1] * z.ndim, -1), axis=-1) for own in each)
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
        first, last = -lax.stop_gradient(log_survival(jnp.stack([guess - 60, guess + 30])))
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
