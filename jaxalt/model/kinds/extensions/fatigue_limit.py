"""A fatigue limit: the inner model's power relation acts on the stress above the limit."""

from dataclasses import dataclass

import jax.numpy as jnp
from jax import Array

from jaxalt.engine.numerics.special import log_complement
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.wrappers import OneMore
from jaxalt.model.kinds.units import UnitSample
from jaxalt.model.parameters import POSITIVE, Parameter
from jaxalt.stress.histories import Ramps, Schedule, stress_at_times


def _split_at(limit: Array, row: int, schedule: Schedule) -> Schedule:
    """Each segment as two, which meet where it crosses the limit, or else halfway."""
    start, duration, first, last, numeric = (jnp.asarray(each) for each in schedule[:5])
    crosses = (first[row] - limit) * (last[row] - limit) < 0
    share = jnp.where(crosses, (limit - first[row]) / jnp.where(crosses, last[row] - first[row], 1.0), 0.5)
    middle = first + (last - first) * share[None]
    middle = middle.at[row].set(jnp.where(crosses, limit, middle[row]))
    halves = [
        (start, start + share * duration),
        (share * duration, (1 - share) * duration),
        (first, middle),
        (middle, last),
        (numeric, numeric),
    ]
    arrays = [jnp.stack(pair, axis=-1).reshape(*pair[0].shape[:-1], -1) for pair in halves]
    closed, quadrature = schedule.ramps.closed or schedule.ramps.from_zero, schedule.ramps.quadrature
    ramps = Ramps(closed, closed, quadrature, quadrature)
    return Schedule._make([*arrays, schedule.history, ramps, schedule.room, schedule.cycles])


@dataclass(frozen=True)
class AboveLimit(OneMore):
    """`row` is the stress's place among the relations, and `exponent` that of its coefficient among the parameters."""

    row: int
    exponent: int
    # As shares of the lowest stress at which a unit failed.
    guesses = (0.3, 0.8, 0.98)

    def own(self) -> Parameter:
        rise = "nears the lowest stress at which a unit failed"
        return Parameter(
            f"{self.stresses[self.row].name}.limit", POSITIVE, meaning="fatigue limit", rise=rise, vanishes=True
        )

    @property
    def traits(self) -> Traits:
        return super().traits._replace(always_fails=False)

    def _excess(self, log_limit: Array, schedule: Schedule) -> Schedule:
        limit = jnp.exp(log_limit)
        schedule = schedule if schedule.ramps == Ramps() else _split_at(limit, self.row, schedule)

        def excess(stress: Array) -> Array:
            return (
                jnp.asarray(stress).at[self.row].set(jnp.where(stress[self.row] > limit, stress[self.row] - limit, 0))
            )

        return schedule._replace(first=excess(schedule.first), last=excess(schedule.last))

    def chances(self, free: Array, times: tuple[Schedule, Array]) -> Chances:
        return self.inner.chances_at(self.inside(free), self._excess(free[self.index], times[0]), times[1])

    def life_at(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        return super().life_at(free, self._excess(free[self.index], schedule), hazard)

    def mean_life(self, free: Array, schedule: Schedule) -> Array:
        return super().mean_life(free, self._excess(free[self.index], schedule))

    def log_scale(self, free: Array, schedule: Schedule, span: Array) -> Array:
        return super().log_scale(free, self._excess(free[self.index], schedule), span)

    def _log_failure_stresses(self, sample: UnitSample) -> tuple[Array, Array]:
        """The lowest and the highest. A failure between two times may have come at any stress before."""
        rows, schedule = sample.rows, sample.schedule
        stress = stress_at_times(schedule, rows.time)[self.row]
        if rows.between is not None and not schedule.held:
            stress = jnp.where(rows.failed > 0, stress, jnp.maximum(schedule.first, schedule.last)[self.row].max())
        highest = jnp.where((rows.failures > 0) | ~rows.failures.any(), stress, 0.0).max()
        return jnp.log(jnp.where(rows.failures > 0, stress, highest).min()), jnp.log(highest)

    def scaling(self, sample: UnitSample) -> Scaling:
        lowest, highest = self._log_failure_stresses(sample)
        scaling, middle = self.scaling_with(sample, lowest - 0.5, 1.5, lowest), (lowest + highest) / 2 + 1e-3

        def offset(free: Array) -> Array:
            """Keeps life at mid stress as it is while the limit moves."""
            own = free[self.exponent] * log_complement(jnp.minimum(free[self.index] - middle, -1e-3))
            return jnp.eye(len(free))[0] * own + (0.0 if scaling.offset is None else scaling.offset(free))

        return scaling._replace(offset=offset)

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        log_limit = jnp.log(self.guess(attempt)) + self._log_failure_stresses(sample)[0]
        return self.start_from(sample.rows, self._excess(log_limit, sample.schedule), attempt, log_limit)

    def explain_own(self, way: float, run_off: RunOff) -> str:
        column, name = self.stresses[self.row].column, run_off.names[self.index]
        if way < 0 and run_off.rising:
            return (
                f'Life does not bend towards a limit at low stress. Use the power relation (--stress "{column}=power").'
            )
        return f'A limit needs failures at three levels, some near it. Test more, or fix it (--fix "{name}=VALUE").'
