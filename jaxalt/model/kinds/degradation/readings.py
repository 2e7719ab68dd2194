"""Readings along a degradation path. The exposure is that of ageing, so every relation and profile serves, and life is
the time to reach a limit."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Data, Rows, known_readings
from jaxalt.model.contract import RANDOM_EFFECTS_COST, ReadingModel, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.degradation.first_passage import LEAST_RISE, Crossing, Reading
from jaxalt.model.kinds.degradation.guesses import (
    first_coefficients,
    first_values,
    linked_shapes,
    outline_of,
    typical_values,
)
from jaxalt.model.kinds.degradation.likelihood import (
    effects_given_readings,
    likeliest_scores,
    log_densities,
    prepared_readings,
    row_means,
    row_shifts,
    standardised_residuals,
    unit_log_likelihoods,
)
from jaxalt.model.kinds.degradation.paths import (
    LONGEST,
    PATHS,
    draw_increments,
    off_scale,
    on_scale,
    untransformed,
)
from jaxalt.model.kinds.degradation.reading_checks import (
    ScaledReadings,
    explain_readings,
    refuse_impossible,
    warnings_about,
)
from jaxalt.model.kinds.regression.base import Regression
from jaxalt.model.kinds.regression.cumulative_exposure import CumulativeExposure
from jaxalt.model.kinds.units import FreeVector, PerRow, no_shift
from jaxalt.model.parameters import Parameter, Range
from jaxalt.model.samples import Sample
from jaxalt.stress.exposure import StressPath, log_exposure, log_time_at, path_to
from jaxalt.stress.histories import Schedule, constant_schedule, repeated

# A spread below these floors changes no life, and stands for 0.
_LEAST_LOG_SD = 1e-4
_LEAST_SHARE_OF_CHANGE = 1e-5
# A reading keeps no smaller share of itself.
_ROUNDING = 1e-15
# A simulated step is at least this share of the distance to the limit.
_LEAST_STEP_SHARE = 1e-11
# Default priors' standard deviations: of the log power, of any other linked shape, and of the start as a multiple of
# the readings' spread.
_POWER_SD = 1.0
_SHAPE_SD = 2.0
_START_SD = 10
# The residuals of a first guess may correct its sigma by a factor within these.
_SIGMA_CORRECTIONS = (1e-3, 1e3)


def _running_totals(steps: PerRow, before: PerRow) -> PerRow:
    """They start again at each unit's first row, where `before` is below 0."""

    def add(total: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        step, row_before = row
        total = jnp.where(row_before < 0, 0.0, total) + step
        return total, total

    _, totals = lax.scan(add, jnp.zeros(()), (steps, before))
    return totals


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
        known = [known_readings(data) for data in sets]
        ranges = [np.ptp(on_scale(self.transform, readings)) for readings in known if readings is not None]
        start = 0.0 if self.life.origin.changes else values.get("start")
        if ranges:
            change = float(np.median(ranges))
        elif isinstance(start, Real):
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
        parameters = super().listed_parameters()
        coefficients = parameters[: self.first_shape]
        return [*coefficients, *map(self._described, parameters[self.first_shape :])]

    def _described(self, shape: Parameter) -> Parameter:
        if shape.name.endswith(".correlation"):
            return shape._replace(range=Range(-1.0, 1.0), rise="rises to 1")
        if shape.name.endswith(".sd"):
            name = f"{self.column}.sd" if self.life.shared else shape.name
            floor = self._least_start_sd if shape.name == "start.sd" else _LEAST_LOG_SD
            return shape._replace(name=name, floor=floor)
        if shape.name == "start":
            reading = f"{self.transform} of the reading" if self.transform else "reading"
            return shape._replace(role="slope", meaning=f"mean {reading} at time 0")
        if shape.name == "order" and self.life.path is PATHS["kinetic"]:
            return shape._replace(meaning="of the reaction")
        return shape

    @property
    def traits(self) -> Traits:
        grouped = bool(self.life.vary or self.life.process)
        return Traits(
            life=f"{self.life.path.name} path",
            scale="scale of exposure",
            batches=self.column if grouped else None,
            always_fails=not self.life.path.size,
            level_scales_time=True,
            row_cost=RANDOM_EFFECTS_COST if grouped else 1,
            measured_again=grouped and not self.life.shared,
            increments=bool(self.life.process),
            from_first_readings=bool(self.life.origin.firsts),
            changes=self.life.origin.changes,
        )

    def on_paper(self, free: FreeVector, hazard: PerRow) -> tuple[PerRow, PerRow]:
        return jnp.log(hazard), jnp.log(hazard)

    def check_readings(self, data: Data) -> None:
        refuse_impossible(self._scaled(data))

    def reading_warnings(self, data: Data, fixed: Mapping[str, float]) -> list[str]:
        return warnings_about(self._scaled(data), fixed)

    def _scaled(self, data: Data) -> ScaledReadings:
        return ScaledReadings(self.life, self.transform, self.column, self.columns, data)

    @property
    def limit(self) -> float:
        return float(off_scale(self.transform, np.array(self.life.limit)))

    @property
    def baseline(self) -> float:
        return self.life.origin.baseline

    def past_limit(self, data: Data) -> Bool[np.ndarray, "rows"]:
        readings = self._scaled(data)
        return readings.sign * (readings.values - self.life.limit) >= 0

    def shapes(self, free: FreeVector, terms: Sequence[Array] = ()) -> list[Array]:
        shapes = super().shapes(free, terms)
        return shapes if self.life.fits_start else [*shapes, self._known_start(free, shapes)]

    def _known_start(self, free: FreeVector, shapes: list[Array]) -> Float[Array, ""]:
        """The mean reading at time 0. First readings that came later are taken back along the mean path."""
        origin = self.life.origin
        start = jnp.asarray(origin.mean)
        if not origin.firsts:
            return start
        shares = np.array([first.share for first in origin.firsts])
        times = np.array([first.time for first in origin.firsts])
        stresses = np.array([first.stress for first in origin.firsts])
        z = self._log_exposures_at(free, constant_schedule(stresses.T), jnp.asarray(times))
        changes = self.life.mean_change(z, self.life.values((*shapes, start)))
        return start - (shares * changes).sum()

    def _values(self, free: FreeVector) -> dict[str, Array]:
        return self.life.values(tuple(self.shapes(free)))

    def _log_exposures(self, free: FreeVector, path: StressPath) -> PerRow:
        return jnp.where(path.exposed, log_exposure(self.coefficients(free), path), -LONGEST)

    def _log_exposures_at(self, free: FreeVector, schedule: Schedule, time: PerRow) -> PerRow:
        return self._log_exposures(free, path_to(self.predictor, jax.tree.map(jnp.asarray, schedule), time))

    def prepare(self, rows: Rows, schedule: Schedule) -> Sample:
        sample = super().prepare(rows, schedule)
        return sample._replace(more=prepared_readings(self.life, self.transform, sample.rows))

    def pieces(self, free: FreeVector, sample: Sample) -> tuple[Float[Array, "terms"], Float[Array, "terms"]]:
        values = self._values(free)
        z = self._log_exposures(free, self.path(sample))
        if sample.rows.batch is None:
            return log_densities(self.life, values, z, sample, shifts=[]), sample.more.weight
        by_unit = unit_log_likelihoods(self.life, values, z, sample)
        present = sample.sum_by_cluster(sample.more.weight) > 0
        return jnp.where(present, by_unit, 0.0), 1.0 * present

    def log_likelihoods(self, free: FreeVector, sample: Sample) -> Float[Array, "terms"]:
        if self.life.vary:
            by_unit, _ = self.pieces(free, sample)
            return by_unit
        values = self._values(free)
        z = self._log_exposures(free, self.path(sample))
        return sample.more.weight * log_densities(self.life, values, z, sample, shifts=[])

    def scaling(self, sample: Sample) -> Scaling:
        scaling = Regression.scaling(self, sample)
        outline = outline_of(self.life, sample)
        is_start = np.array([False] * self.first_shape + [name == "start" for name in self.life.shapes])
        typical_shapes = linked_shapes(self.life, typical_values(self.life, outline))
        shape_sds = np.array([_POWER_SD if name == "power" else _SHAPE_SD for name in self.life.shapes])
        prior_sd = scaling.prior_sd.at[self.first_shape :].set(shape_sds)

        def offset(free: FreeVector) -> FreeVector:
            """A power path's intercept is the time to a typical rise, whatever the power and the readings' unit."""
            return -jnp.eye(len(free))[0] * jnp.log(outline.spread) / self._values(free)["power"]

        return scaling._replace(
            spreads=jnp.where(is_start, 1 / outline.spread, scaling.spreads),
            prior_mean=scaling.prior_mean.at[self.first_shape :].set(typical_shapes),
            prior_sd=jnp.where(is_start, _START_SD * outline.spread, prior_sd),
            offset=offset if self.life.path is PATHS["power"] else None,
        )

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        path = self.path(sample)
        outline = outline_of(self.life, sample)
        values = first_values(self.life, outline)
        coefficients = first_coefficients(self.life, values, outline, sample.rows, path)
        typical = jnp.concatenate([coefficients, linked_shapes(self.life, values)])

        # Sigma, which is the last parameter, is then matched to the scatter about that path.
        z = self._log_exposures(typical, path)
        residuals = standardised_residuals(self.life, self._values(typical), z, sample, shifts=[])
        weight = sample.more.weight
        scatter = jnp.sqrt((weight * residuals**2).sum() / weight.sum())
        correction = jnp.clip(jnp.nan_to_num(scatter, nan=1), *_SIGMA_CORRECTIONS)
        return Start(free=typical.at[-1].add(jnp.log(correction)), typical=typical, shift=no_shift, may_tilt=False)

    def reading_residuals(self, free: FreeVector, sample: Sample) -> PerRow:
        values = self._values(free)
        z = self._log_exposures(free, self.path(sample))
        shifts = row_shifts(self.life, values, sample, likeliest_scores(self.life, values, z, sample))
        residuals = standardised_residuals(self.life, values, z, sample, shifts)
        return jnp.where(sample.more.weight > 0, residuals, jnp.nan)

    def mean_reading(self, free: FreeVector, schedule: Schedule, time: PerRow) -> PerRow:
        z = self._log_exposures_at(free, schedule, time)
        return untransformed(self.transform, self.life.mean(z, self._values(free)))

    def draw_readings(self, free: FreeVector, sample: Sample, key: Array) -> PerRow:
        """A process's rows must come unit by unit, in order of time."""
        life = self.life
        rows = sample.rows
        values = self._values(free)
        z = self._log_exposures(free, self.path(sample))
        effects_key, noise_key = jax.random.split(key)
        scores = list(jax.random.normal(effects_key, (len(life.vary), len(z))))
        mean = row_means(life, values, z, rows, row_shifts(life, values, sample, scores))
        if not life.process:
            return untransformed(self.transform, mean + values["sigma"] * jax.random.normal(noise_key, z.shape))
        steps = draw_increments(life.process, mean, values["sigma"], noise_key)
        if life.process != "wiener":
            # A step that is lost in the rounding of the reading would read as none at all.
            least_step = max(_LEAST_STEP_SHARE * abs(life.limit - life.origin.mean), _ROUNDING * abs(life.limit))
            steps = jnp.maximum(steps, least_step)
        totals = _running_totals(jnp.where(rows.time > 0, steps, 0.0), rows.before)
        return untransformed(self.transform, values["start"] + life.sign(values) * totals)

    def _moments(
        self, free: FreeVector, schedule: Schedule, times: Float[Array, "times"]
    ) -> tuple[Float[Array, "times"], Float[Array, "times times"]]:
        """The mean and covariance of one unit's readings, or a process's steps, with its effects taken as linear."""
        life = self.life
        values = self._values(free)
        z = self._log_exposures_at(free, repeated(schedule, len(times)), times)

        def means(shifts: Float[Array, "effects"]) -> Float[Array, "times"]:
            mean = life.mean(z, values, list(shifts))
            if life.process:
                return life.sign(values) * jnp.diff(mean, prepend=values["start"])
            return mean

        no_shifts = jnp.zeros(len(life.vary))
        mean = means(no_shifts)
        loadings = jnp.zeros((len(times), 0))
        if life.vary:
            loadings = jax.jacfwd(means)(no_shifts) @ life.effects(values).root
        if life.process:
            # A step over no time has nothing to tell.
            noise = jnp.where(mean > LEAST_RISE, values["sigma"] ** 2 * mean, 1.0)
        else:
            noise = values["sigma"] ** 2 + 0 * mean
        return mean, jnp.diag(noise) + loadings @ loadings.T

    def reading_information(
        self, free: FreeVector, schedule: Schedule, times: Float[Array, "times"]
    ) -> Float[Array, "parameters parameters"]:
        """That of a normal vector with the readings' mean and covariance."""
        mean_slopes, covariance_slopes = jax.jacfwd(self._moments)(free, schedule, times)
        _, covariance = self._moments(free, schedule, times)
        precision = jnp.linalg.inv(covariance)
        relative_slopes = jnp.einsum("ij,jkp->ikp", precision, covariance_slopes)
        from_mean = mean_slopes.T @ precision @ mean_slopes
        from_covariance = jnp.einsum("ikp,kiq->pq", relative_slopes, relative_slopes) / 2
        information = from_mean + from_covariance
        if self.traits.batches:
            return information
        # A destructive reading uses up a unit, so each time gets its share of one.
        return information / len(times)

    def remaining_life(self, free: FreeVector, sample: Sample, hazard: Float[Array, ""]) -> Float[Array, ""]:
        values = self._values(free)
        z = self._log_exposures(free, self.path(sample))
        effects = effects_given_readings(self.life, values, z, sample)

        def log_survival(later_z: Array) -> Array:
            last_reading = Reading(log_exposure=z[-1], value=sample.more.value[-1])
            return self.life.chances(later_z, values, effects, since=last_reading).short

        # A process starts afresh from its last reading.
        hazard_so_far = 0.0 if self.life.process else -log_survival(z[-1:])
        z_at_failure = self.life.exposure_at(log_survival, hazard_so_far + hazard[None], values)
        last_row = sample.schedule._replace(history=sample.schedule.history[-1:])
        log_life = log_time_at(self.predictor, self.coefficients(free), last_row, z_at_failure)
        return jnp.log(jnp.exp(log_life)[0] - sample.rows.time[-1])

    def explain(self, run_off: RunOff) -> str:
        return explain_readings(self.predictor, run_off)
