"""A stress history as it is seen by a clock that starts late."""

import jax.numpy as jnp
from jax import Array
from jaxtyping import Float

from jaxalt.stress.histories import NEVER, Ramps, Schedule


def delayed(schedule: Schedule, delay: Float[Array, "..."]) -> Schedule:
    """The schedule with its clock set to zero at the time `delay`."""
    if schedule.held or schedule.mixed:
        return schedule
    if schedule.cycles is None:
        return _without_beginning(schedule, delay)
    period = jnp.asarray(schedule.cycles.period)[:, None]
    return _rotated(schedule, period, phase=delay - period * jnp.floor(delay / period))


def _without_beginning(schedule: Schedule, delay: Float[Array, "..."]) -> Schedule:
    """Segments that are over by then stay in the table, with no length."""
    start = jnp.asarray(schedule.start)
    duration = jnp.asarray(schedule.duration)
    next_start = jnp.append(start[:, 1:], jnp.full_like(start[:, :1], NEVER), axis=1)
    passed = jnp.clip(delay - start, 0.0, duration)
    # The final hold is never over.
    passed = jnp.where((next_start >= NEVER) & (passed == duration), 0.0, passed)
    return schedule._replace(
        start=jnp.maximum(start - delay, 0.0),
        duration=duration - passed,
        first=_stress_after(schedule, passed),
        ramps=schedule.ramps | Ramps(closed=schedule.ramps.from_zero),
    )


def _stress_after(
    schedule: Schedule, elapsed: Float[Array, "histories segments"]
) -> Float[Array, "relations histories segments"]:
    return schedule.first + (schedule.last - schedule.first) * (elapsed / schedule.duration)[None]


def _rotated(schedule: Schedule, period: Float[Array, "histories 1"], phase: Float[Array, "histories 1"]) -> Schedule:
    """A cycle that begins at `phase` is the rest of one cycle, followed by the beginning of the next."""
    start = jnp.asarray(schedule.start)
    repeats = period < NEVER
    rest = _without_beginning(schedule, phase)
    past_the_cycle = repeats & (start >= period)
    rest_start = jnp.where(past_the_cycle, period - phase, rest.start)
    rest_duration = jnp.where(past_the_cycle, 0.0, rest.duration)

    # Segments after the phase start at the period, where no row reaches them.
    before_phase = repeats & (start < phase)
    next_start = jnp.where(before_phase, start + (period - phase), period)
    next_duration = jnp.where(before_phase, jnp.minimum(phase - start, schedule.duration), schedule.duration)

    return rest._replace(
        start=jnp.concatenate([rest_start, next_start], axis=-1),
        duration=jnp.concatenate([rest_duration, next_duration], axis=-1),
        first=jnp.concatenate([rest.first, schedule.first], axis=-1),
        last=jnp.concatenate([schedule.last, _stress_after(schedule, next_duration)], axis=-1),
        numeric=jnp.concatenate([schedule.numeric, schedule.numeric], axis=-1),
    )
