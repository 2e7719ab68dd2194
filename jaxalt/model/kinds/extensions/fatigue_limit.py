"""A fatigue limit: the inner model's power relation acts on the stress above the limit."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxalt.engine.numerics.special import log_complement
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.wrappers import OneMore
from jaxalt.model.kinds.units import FreeVector, PerRow
from jaxalt.model.parameters import POSITIVE, Parameter
from jaxalt.model.samples import Sample
from jaxalt.options.cures import VALUE, cure
from jaxalt.stress.histories import Ramps, Schedule, stress_at_times
from jaxalt.support.notices import notice

# The default prior of the log limit is centred so far below the log of the lowest stress at a failure.
_PRIOR_GAP = 0.5
_PRIOR_SD = 1.5
# In log stress: keeps mid stress above the limit, even if all failures came at one level.
_CLEARANCE = 1e-3


def _interleaved(early: Array, late: Array) -> Array:
    return jnp.stack((early, late), axis=-1).reshape(*early.shape[:-1], -1)


def _split_at(limit: Float[Array, ""], row: int, schedule: Schedule) -> Schedule:
    """Each segment as two, which meet where it crosses the limit, or else halfway."""
    start = jnp.asarray(schedule.start)
    duration = jnp.asarray(schedule.duration)
    first = jnp.asarray(schedule.first)
    last = jnp.asarray(schedule.last)
    numeric = jnp.asarray(schedule.numeric)
    crosses = (first[row] - limit) * (last[row] - limit) < 0
    share = jnp.where(crosses, (limit - first[row]) / jnp.where(crosses, last[row] - first[row], 1.0), 0.5)
    middle = first + (last - first) * share[None]
    middle = middle.at[row].set(jnp.where(crosses, limit, middle[row]))
    # Any ramp may now start from zero, which is the limit.
    closed = schedule.ramps.closed or schedule.ramps.from_zero
    quadrature = schedule.ramps.quadrature
    return schedule._replace(
        start=_interleaved(start, start + share * duration),
        duration=_interleaved(share * duration, (1 - share) * duration),
        first=_interleaved(first, middle),
        last=_interleaved(middle, last),
        numeric=_interleaved(numeric, numeric),
        ramps=Ramps(closed=closed, from_zero=closed, quadrature=quadrature, graded=quadrature),
    )


@dataclass(frozen=True)
class AboveLimit(OneMore):
    """`row` is the stress's place among the relations, and `exponent` that of its coefficient among the parameters."""

    row: int
    exponent: int
    # As shares of the lowest stress at which a unit failed.
    guesses = (0.3, 0.8, 0.98)

    def added_parameter(self) -> Parameter:
        rise = "nears the lowest stress at which a unit failed"
        return Parameter(
            f"{self.stresses[self.row].name}.limit", POSITIVE, meaning="fatigue limit", rise=rise, vanishes=True
        )

    @property
    def traits(self) -> Traits:
        return super().traits._replace(always_fails=False)

    def _excess(self, log_limit: Float[Array, ""], schedule: Schedule) -> Schedule:
        """The schedule of the stress above the limit."""
        limit = jnp.exp(log_limit)
        if schedule.ramps != Ramps():
            schedule = _split_at(limit, self.row, schedule)

        def excess(stresses: Float[Array, "stresses histories segments"]) -> Array:
            stress = stresses[self.row]
            return jnp.asarray(stresses).at[self.row].set(jnp.where(stress > limit, stress - limit, 0))

        return schedule._replace(first=excess(schedule.first), last=excess(schedule.last))

    def chances(self, free: FreeVector, times: tuple[Schedule, PerRow]) -> Chances:
        schedule, time = times
        return self.inner.chances_at(self.inside(free), self._excess(free[self.index], schedule), time)

    def life_at(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        return super().life_at(free, self._excess(free[self.index], schedule), hazard)

    def mean_life(self, free: FreeVector, schedule: Schedule) -> Float[Array, ""]:
        return super().mean_life(free, self._excess(free[self.index], schedule))

    def log_scale(self, free: FreeVector, schedule: Schedule, span: PerRow) -> PerRow:
        return super().log_scale(free, self._excess(free[self.index], schedule), span)

    def _log_failure_stresses(self, sample: Sample) -> tuple[Float[Array, ""], Float[Array, ""]]:
        """The lowest and the highest. A failure between two times may have come at any stress before."""
        rows = sample.rows
        schedule = sample.schedule
        stress = stress_at_times(schedule, rows.time)[self.row]
        if rows.between is not None and not schedule.held:
            peak_stress = jnp.maximum(schedule.first, schedule.last)[self.row].max()
            stress = jnp.where(rows.failed > 0, stress, peak_stress)
        has_failures = rows.failures > 0
        highest = jnp.where(has_failures | ~rows.failures.any(), stress, 0.0).max()
        lowest = jnp.where(has_failures, stress, highest).min()
        return jnp.log(lowest), jnp.log(highest)

    def scaling(self, sample: Sample) -> Scaling:
        log_lowest, log_highest = self._log_failure_stresses(sample)
        scaling = self.scaling_with(sample, prior_mean=log_lowest - _PRIOR_GAP, prior_sd=_PRIOR_SD, ceiling=log_lowest)
        log_middle = (log_lowest + log_highest) / 2 + _CLEARANCE

        def offset(free: FreeVector) -> FreeVector:
            """Keeps life at mid stress as it is while the limit moves."""
            log_excess_share = log_complement(jnp.minimum(free[self.index] - log_middle, -_CLEARANCE))
            intercept_offset = free[self.exponent] * log_excess_share
            inner_offset = 0.0 if scaling.offset is None else scaling.offset(free)
            return jnp.eye(len(free))[0] * intercept_offset + inner_offset

        return scaling._replace(offset=offset)

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        log_lowest, _ = self._log_failure_stresses(sample)
        log_limit = jnp.log(self.guess(attempt)) + log_lowest
        return self.start_from(sample.rows, self._excess(log_limit, sample.schedule), attempt, log_limit)

    def explain_added(self, sign: float, run_off: RunOff) -> str:
        column = self.stresses[self.row].column
        name = run_off.names[self.index]
        if sign < 0 and run_off.rising:
            return notice(
                "no-fatigue-limit",
                "Life does not bend towards a limit at low stress. Use the power relation ({stress}).",
                stress=cure("stress", "power", key=column),
            )
        return notice(
            "unmeasured-fatigue-limit",
            "A limit needs failures at three levels, some near it. Test more, or fix it ({fix}).",
            fix=cure("fix", VALUE, key=name),
        )
