"""Readings along a degradation path. The exposure is that of ageing, so every relation and profile serves, and life is
the time to reach a limit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from numbers import Real
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxalt.dataset.rows import Data, Rows, known_readings
from jaxalt.engine.numerics.algebra import cholesky, product
from jaxalt.engine.numerics.quadrature import (
    Conditional,
    hermite_rule,
    log_integrals,
    moments_given,
    peaks_of,
    sinh_rule,
)
from jaxalt.engine.numerics.special import LOG_SQRT_2PI, log_normal_cdf
from jaxalt.model.contract import ReadingModel, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.degradation.first_passage import Crossing, Effects
from jaxalt.model.kinds.degradation.paths import (
    LONGEST,
    PATHS,
    Values,
    draw_increments,
    log_increment_density,
    off_scale,
    on_scale,
    transformed,
    untransformed,
)
from jaxalt.model.kinds.degradation.reading_checks import (
    ScaledReadings,
    doubts_about,
    explain_readings,
    refuse_impossible,
)
from jaxalt.model.kinds.regression.base import Regression
from jaxalt.model.kinds.regression.cumulative_exposure import CumulativeExposure
from jaxalt.model.kinds.regression.guesses import least_squares
from jaxalt.model.kinds.units import UnitSample
from jaxalt.model.parameters import Parameter, Range
from jaxalt.stress.exposure import log_exposure, log_time_at, path_to
from jaxalt.stress.histories import Schedule, constant_schedule, repeated

# For one, two and three effects. Where the readings pin a unit down, the quick rule agrees with a rougher one, and
# serves. Both are exact for a start, which is linear. Many units' errors add up, so they get the thorough rule.
_ROUGH, _QUICK, _AGREED, _MOST_QUICK = hermite_rule(5), hermite_rule(7), 3e-4, 512
_THOROUGH = (sinh_rule(21, 4.6), sinh_rule(17, 4.6), sinh_rule(13, 4.2))

# A spread below these floors changes no life, and stands for 0.
_LEAST_LOG_SD = 1e-4
_LEAST_SHARE_OF_CHANGE = 1e-5
# A reading keeps no smaller share of itself.
_ROUNDING = 1e-15


class _Readings(NamedTuple):
    """On the transformed scale. `earlier` is the reading that a process steps from, and `weight` is 0 at its origin."""

    value: Array
    log_slope: Array
    earlier: Array
    weight: Array


@dataclass(frozen=True)
class Degradation(CumulativeExposure, ReadingModel):
    """`column` names the units, or the batches. A change of `typical_change` in the readings is an ordinary one. It is
    None until data or planning values show that."""

    life: Crossing
    transform: str | None
    column: str = field(default="", compare=False)
    typical_change: float | None = None

    def sized_to(self, sets: Sequence[Data], values: Mapping[str, float]) -> "Degradation":
        if "start" not in self.life.vary:
            return self
        readings = [on_scale(self.transform, each) for each in map(known_readings, sets) if each is not None]
        if readings:
            change = float(np.median([np.ptp(each) for each in readings]))
        elif isinstance(start := values.get("start"), Real):
            change = abs(self.life.limit - float(start))
        else:
            return self
        if not 0 < change < np.inf:
            return self
        # A power of ten, so that like data share their programs.
        return replace(self, typical_change=10.0 ** math.floor(math.log10(change)))

    @property
    def _least_start_sd(self) -> float:
        if self.typical_change is None:
            return _ROUNDING * (abs(self.life.limit) or _ROUNDING)
        return _LEAST_SHARE_OF_CHANGE * self.typical_change

    def listed_parameters(self) -> list[Parameter]:
        reading = f"{self.transform} of the reading" if self.transform else "reading"

        def described(each: Parameter) -> Parameter:
            if each.name.endswith(".correlation"):
                return each._replace(range=Range(-1.0, 1.0), rise="rises to 1")
            if each.name.endswith(".sd"):
                floor = self._least_start_sd if each.name == "start.sd" else _LEAST_LOG_SD
                return each._replace(name=f"{self.column}.sd" if self.life.shared else each.name, floor=floor)
            return each._replace(role="slope", meaning=f"mean {reading} at time 0") if each.name == "start" else each

        entries, count = super().listed_parameters(), 1 + self.predictor.size
        return [*entries[:count], *map(described, entries[count:])]

    @property
    def traits(self) -> Traits:
        grouped = bool(self.life.vary or self.life.process)
        return Traits(
            f"{self.life.path.name} path",
            scale="scale of exposure",
            batches=self.column if grouped else None,
            always_fails=not self.life.path.size,
            level_scales_time=True,
            readings=True,
            measured_again=grouped and not self.life.shared,
            increments=bool(self.life.process),
            from_first_readings=bool(self.life.origin.firsts),
        )

    def on_paper(self, free: Array, hazard: Array) -> tuple[Array, Array]:
        return jnp.log(hazard), jnp.log(hazard)

    def check_readings(self, data: Data) -> None:
        refuse_impossible(self._scaled(data))

    def reading_warnings(self, data: Data, fixed: Mapping[str, float]) -> list[str]:
        return doubts_about(self._scaled(data), fixed)

    def _scaled(self, data: Data) -> ScaledReadings:
        return ScaledReadings(self.life, self.transform, self.column, self.columns, data)

    @property
    def limit(self) -> float:
        return float(off_scale(self.transform, np.array(self.life.limit)))

    def past_limit(self, data: Data) -> np.ndarray:
        readings = self._scaled(data)
        return readings.way * (readings.values - self.life.limit) >= 0

    def shapes(self, free: Array, terms: Sequence[Array] = ()) -> list[Array]:
        shapes = super().shapes(free, terms)
        return [*shapes, self._process_start(free, shapes)] if self.life.process else shapes

    def _process_start(self, free: Array, shapes: list[Array]) -> Array:
        """The mean reading at time 0. First readings that came later are taken back along the mean path."""
        origin = self.life.origin
        start = jnp.asarray(origin.mean)
        if not origin.firsts:
            return start
        shares, times, stresses = map(np.array, zip(*origin.firsts, strict=True))
        z = self._log_exposures(free, constant_schedule(stresses.T), jnp.asarray(times))
        return start - (shares * self.life.mean_change(z, self.life.values((*shapes, start)))).sum()

    def _log_exposures(self, free: Array, schedule: Schedule, time: Array) -> Array:
        path = path_to(self.predictor, jax.tree.map(jnp.asarray, schedule), time)
        return jnp.where(path.exposed, log_exposure(self.coefficients(free), path), -LONGEST)

    def _values(self, free: Array) -> dict[str, Array]:
        return self.life.values(tuple(self.shapes(free)))

    def _exposures(self, free: Array, sample: UnitSample) -> Array:
        path = self.path(sample)
        return jnp.where(path.exposed, log_exposure(self.coefficients(free), path), -LONGEST)

    def prepare(self, rows: Rows, schedule: Schedule) -> UnitSample:
        sample = super().prepare(rows, schedule)
        rows, (value, log_slope) = sample.rows, transformed(self.transform, sample.rows.value)
        if rows.before is None:
            return sample._replace(more=_Readings(value, log_slope, value, rows.failed))
        earlier = jnp.where(rows.before < 0, self.life.origin.mean, value[rows.before.astype(jnp.int32)])
        steps = rows.before >= 0 if self.life.origin.firsts else rows.time > 0
        return sample._replace(more=_Readings(value, log_slope, earlier, rows.failed * steps))

    def _means(self, p: Values, z: Array, rows: Rows, shifts: list[Array]) -> Array:
        """Each row's mean; for a process, the mean of its step towards the limit."""
        if rows.before is None:
            return self.life.mean(z, p, shifts)
        earlier = jnp.where(rows.before < 0, -LONGEST, z[rows.before.astype(jnp.int32)])
        step = self.life.mean_change(z, p, shifts) - self.life.mean_change(earlier, p, shifts)
        return jnp.where(rows.time > 0, jnp.maximum(self.life.way(p) * step, 1e-100), 1.0)

    def _shifts(self, p: Values, scores: Sequence[Array]) -> list[Array]:
        root = self.life.effects(p).root
        return [
            sum((root[i, j] * scores[j] for j in range(1, i + 1)), root[i, 0] * scores[0]) for i in range(len(root))
        ]

    def _row_terms(self, p: Values, z: Array, sample: UnitSample, shifts: list[Array]) -> Array:
        """For one reading of each row."""
        rows, readings, mean = sample.rows, sample.more, self._means(p, z, sample.rows, shifts)
        if self.life.process:
            step = jnp.where(readings.weight > 0, self.life.way(p) * (readings.value - readings.earlier), 1.0)
            return log_increment_density(self.life.process, step, mean, p["sigma"]) + jnp.where(
                readings.weight > 0, readings.log_slope, 0.0
            )
        score = (readings.value - mean) / p["sigma"]
        exact = readings.log_slope - score**2 / 2 - jnp.log(p["sigma"]) - LOG_SQRT_2PI
        return exact if rows.side is None else jnp.where(rows.side == 0, exact, log_normal_cdf(-rows.side * score))

    def _from_sums(self, p: Values, z: Array, sample: UnitSample) -> Conditional:
        """Normal readings are linear in a unit's start and size, so five sums for each unit stand for its rows."""
        life, readings, way = self.life, sample.more, self.life.way(p)
        _, start, size = life.of_unit(p)
        count, slopes = sample.by_piece(readings.weight[:, None] * jnp.stack([1 + 0 * z, readings.log_slope], 1)).T
        constant = slopes - count * (jnp.log(p["sigma"]) + LOG_SQRT_2PI)

        def sums_at(shift: Array) -> Array:
            rise = way * life.rise(z, p, sample.by_row(shift))
            left = readings.value - start - size * rise
            return sample.by_piece(readings.weight[:, None] * jnp.stack([left**2, left, left * rise, rise, rise**2], 1))

        unshifted = None if life.shifts_in_time else sums_at(jnp.zeros(()))

        def conditional(scores: list[Array]) -> Array:
            shift, own_start, own_size = life.of_unit(p, self._shifts(p, scores))
            squares, lefts, products, rises, rise_squares = (sums_at(shift) if unshifted is None else unshifted).T
            a, b = own_start - start, own_size - size
            squares += a * (a * count - 2 * lefts) + b * (b * rise_squares - 2 * products + 2 * a * rises)
            return constant - squares / (2 * p["sigma"] ** 2)

        return conditional

    def _conditional(self, p: Values, z: Array, sample: UnitSample) -> Conditional:
        """Each unit's log-likelihood, given the normal scores of its effects."""
        if not self.life.process and sample.rows.side is None:
            return self._from_sums(p, z, sample)

        def conditional(scores: list[Array]) -> Array:
            shifts = list(map(sample.by_row, self._shifts(p, scores)))
            return sample.by_piece(sample.more.weight * self._row_terms(p, z, sample, shifts))

        return conditional

    def _peaks(self, p: Values, z: Array, sample: UnitSample) -> tuple[Array, Array]:
        return peaks_of(self._conditional(*lax.stop_gradient((p, z, sample))), (sample.room, len(self.life.vary)))

    def _integrated(self, p: Values, z: Array, sample: UnitSample) -> Array:
        peaks, conditional = self._peaks(p, z, sample), self._conditional(p, z, sample)
        thoroughly = partial(log_integrals, conditional, peaks, _THOROUGH[len(self.life.vary) - 1])
        if self.life.vary == ("start",) and sample.rows.side is None:
            return log_integrals(conditional, peaks, _ROUGH)
        if sample.room > _MOST_QUICK:
            return thoroughly()
        quick, held = log_integrals(conditional, peaks, _QUICK), self._conditional(*lax.stop_gradient((p, z, sample)))
        doubt = jnp.abs(lax.stop_gradient(quick) - log_integrals(held, peaks, _ROUGH)).sum()
        # One rule fades into the other, since a jump between them could stall the solver.
        share = jnp.minimum(doubt / _AGREED - 1, 1.0)
        return quick + lax.cond(share <= 0, lambda: jnp.zeros_like(quick), lambda: share * (thoroughly() - quick))

    def pieces(self, free: Array, sample: UnitSample) -> tuple[Array, Array]:
        p, z, rows, vary = self._values(free), self._exposures(free, sample), sample.rows, self.life.vary
        if rows.batch is None:
            return self._row_terms(p, z, sample, []), sample.more.weight
        values = self._integrated(p, z, sample) if vary else self._conditional(p, z, sample)([])
        present = sample.by_piece(sample.more.weight) > 0
        return jnp.where(present, values, 0.0), 1.0 * present

    def log_likelihoods(self, free: Array, sample: UnitSample) -> Array:
        if not self.life.vary:
            return sample.more.weight * self._row_terms(self._values(free), self._exposures(free, sample), sample, [])
        return self.pieces(free, sample)[0]

    def _outline(self, sample: UnitSample) -> tuple[Array, Array, Array]:
        """From the data alone: the first readings' mean, each one's way from there to the limit, and their spread."""
        rows, value = sample.rows, sample.more.value
        first = rows.failed * (rows.time == jnp.where(rows.failed > 0, rows.time, jnp.inf).min())
        start = jnp.asarray(self.life.origin.mean) if self.life.process else (first * value).sum() / first.sum()
        rises = self.life.way({"start": start}) * (value - start)
        spread = jnp.sqrt((rows.failed * rises**2).sum() / rows.failed.sum())
        return start, rises, jnp.where(spread > 0, spread, 1.0)

    def _linked(self, values: Values) -> Array:
        return jnp.stack(
            [jnp.asarray(values[k] if k in self.life.signed else jnp.log(values[k]), float) for k in self.life.shapes]
        )

    def _typical(self, start: Array, spread: Array) -> dict[str, Array]:
        sigma = jnp.sqrt(spread) / 2 if self.life.process else spread / 2
        in_units = {"start": start, "sigma": sigma, "start.sd": spread / 4, "span": 4 * spread}
        own = {"span"} if self.life.path.size != "span" else set()
        return {
            name: in_units[name] if name in in_units.keys() - own else jnp.asarray(value)
            for name, value in self.life.shapes.items()
        }

    def scaling(self, sample: UnitSample) -> Scaling:
        scaling, count, (start, _, spread) = (
            Regression.scaling(self, sample),
            1 + self.predictor.size,
            self._outline(sample),
        )
        is_start = np.array([False] * count + [name == "start" for name in self.life.shapes])
        shapes = np.array([2.0 if name != "power" else 1.0 for name in self.life.shapes])

        def offset(free: Array) -> Array:
            """A power path's level is the time to a typical rise, whatever the power and the unit of the readings."""
            return -jnp.eye(len(free))[0] * jnp.log(spread) / self._values(free)["power"]

        return scaling._replace(
            spreads=jnp.where(is_start, 1 / spread, scaling.spreads),
            prior_mean=scaling.prior_mean.at[count:].set(self._linked(self._typical(start, spread))),
            prior_sd=jnp.where(is_start, 10 * spread, scaling.prior_sd.at[count:].set(shapes)),
            offset=offset if self.life.path is PATHS["power"] else None,
        )

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        rows, (start, rises, spread) = sample.rows, self._outline(sample)
        p = self._typical(start, spread) | {"start": start}
        p |= {"span": 1.3 * jnp.maximum(rises.max(), spread)} if self.life.path.size == "span" else {}
        size = self.life.of_unit(p)[2]
        # Readings that have hardly moved say little of the exposure, so they count for little.
        shown = jnp.maximum(rises, spread / 20)
        needed = self.life.path.reaches(jnp.minimum(shown / size, 0.97) if self.life.path.size else shown, p)
        weighted = rows._replace(failed=rows.failed * (shown / spread) ** 2)
        response = jnp.log(jnp.where(rows.time > 0, rows.time, 1.0)) - needed
        coefficients = least_squares(weighted, self.path(sample), response, (rows.time > 0) & (needed < LONGEST))[0]
        typical = jnp.concatenate([coefficients, self._linked(p)])
        residuals = self._residuals(self._values(typical), self._exposures(typical, sample), sample, [])
        scatter = jnp.sqrt((sample.more.weight * residuals**2).sum() / sample.more.weight.sum())
        free = typical.at[-1].add(jnp.log(jnp.clip(jnp.nan_to_num(scatter, nan=1), 1e-3, 1e3)))
        return Start(free, typical, lambda _: jnp.zeros(()), may_tilt=False)

    def _residuals(self, p: Values, z: Array, sample: UnitSample, shifts: list[Array]) -> Array:
        readings = sample.more
        mean = self._means(p, z, sample.rows, shifts)
        if not self.life.process:
            return (readings.value - mean) / p["sigma"]
        return (self.life.way(p) * (readings.value - readings.earlier) - mean) / (p["sigma"] * jnp.sqrt(mean))

    def reading_residuals(self, free: Array, sample: UnitSample) -> Array:
        p, z = self._values(free), self._exposures(free, sample)
        scores = list(self._peaks(p, z, sample)[0].T) if self.life.vary else []
        shifts = list(map(sample.by_row, self._shifts(p, scores)))
        return jnp.where(sample.more.weight > 0, self._residuals(p, z, sample, shifts), jnp.nan)

    def mean_reading(self, free: Array, schedule: Schedule, time: Array) -> Array:
        z = self._log_exposures(free, schedule, time)
        return untransformed(self.transform, self.life.mean(z, self._values(free)))

    def draw_readings(self, free: Array, sample: UnitSample, key: Array) -> Array:
        """A process's rows must come unit by unit, in order of time."""
        p, z, rows, (own, noise) = self._values(free), self._exposures(free, sample), sample.rows, jax.random.split(key)
        scores = list(jax.random.normal(own, (len(self.life.vary), len(z))))
        mean = self._means(p, z, rows, list(map(sample.by_row, self._shifts(p, scores))))
        if not self.life.process:
            return untransformed(self.transform, mean + p["sigma"] * jax.random.normal(noise, z.shape))
        steps = draw_increments(self.life.process, mean, p["sigma"], noise)
        # A step that is lost in the rounding of the reading would read as none at all.
        if self.life.process != "wiener":
            limit, origin = self.life.limit, self.life.origin.mean
            steps = jnp.maximum(steps, max(1e-11 * abs(limit - origin), _ROUNDING * abs(limit)))
        steps = jnp.where(rows.time > 0, steps, 0.0)

        def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
            total = jnp.where(row[1] < 0, 0.0, total) + row[0]
            return total, total

        totals = lax.scan(add, jnp.zeros(()), (steps, rows.before))[1]
        return untransformed(self.transform, p["start"] + self.life.way(p) * totals)

    def reading_information(self, free: Array, schedule: Schedule, times: Array) -> Array:
        def moments(at: Array) -> tuple[Array, Array]:
            """Of normal readings, with the unit's effects taken as linear."""
            p, z = self._values(at), self._log_exposures(at, repeated(schedule, len(times)), times)

            def means(shifts: Array) -> Array:
                mean = self.life.mean(z, p, list(shifts))
                return self.life.way(p) * jnp.diff(mean, prepend=p["start"]) if self.life.process else mean

            mean, root = means(none := jnp.zeros(len(self.life.vary))), self.life.effects(p).root
            loads = jax.jacfwd(means)(none) @ root if self.life.vary else jnp.zeros((len(times), 0))
            # A step over no time has nothing to tell.
            noise = (
                jnp.where(mean > 1e-100, p["sigma"] ** 2 * mean, 1.0)
                if self.life.process
                else p["sigma"] ** 2 + 0 * mean
            )
            return mean, jnp.diag(noise) + loads @ loads.T

        (slopes, changes), inverse = jax.jacfwd(moments)(free), jnp.linalg.inv(moments(free)[1])
        scaled = jnp.einsum("ij,jkp->ikp", inverse, changes)
        information = slopes.T @ inverse @ slopes + jnp.einsum("ikp,kiq->pq", scaled, scaled) / 2
        return information if self.traits.batches else information / len(times)

    def remaining_life(self, free: Array, sample: UnitSample, hazard: Array) -> Array:
        p, z, rows = self._values(free), self._exposures(free, sample), sample.rows
        effects = self.life.effects(p)
        if self.life.vary:
            # Given its readings, its effects are taken as normal, with their true mean and covariance.
            rule = _THOROUGH[len(self.life.vary) - 1]
            (mean,), (covariance,) = moments_given(self._conditional(p, z, sample), self._peaks(p, z, sample), rule)
            effects = Effects((effects.root * mean[None]).sum(axis=1), product(effects.root, cholesky(covariance)))

        def log_survival(at: Array) -> Array:
            return self.life.chances(at, p, effects, (z[-1], sample.more.value[-1]))[1]

        already = 0.0 if self.life.process else -log_survival(z[-1:])
        reached = self.life.exposure_at(log_survival, already + hazard[None], p)
        own = sample.schedule._replace(history=sample.schedule.history[-1:])
        return jnp.log(jnp.exp(log_time_at(self.predictor, self.coefficients(free), own, reached))[0] - rows.time[-1])

    def explain(self, run_off: RunOff) -> str:
        return explain_readings(self.predictor, run_off)
