"""Competing failure modes: each has a life of its own, and the first to fail ends the unit.

A row has the system's likelihood, times the chance that its failure came from one of the modes that it names.
"""

from dataclasses import dataclass, field, replace
from functools import partial, reduce
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Rows
from jaxalt.distributions.copulas import Copula, joint_hazard
from jaxalt.engine.numerics.special import LOG_ZERO, log_complement, log_sum, log_tanh_sinh, safe_log
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.composite import Composite, either_unreliable, failing_only, finite
from jaxalt.model.kinds.units import FreeVector, PerRow
from jaxalt.model.likelihood import or_impossible
from jaxalt.model.samples import Sample, Times
from jaxalt.stress.histories import NEVER, Schedule, last_below

# A tanh-sinh rule on (0, 1), since a hazard may have a pole at time 0.
_LOG_NODES, _LOG_WEIGHTS = log_tanh_sinh(np.arange(-3.4, 3.41, 0.2))
# The time between two inspections is cut at its first changes of stress, into at most so many segments.
_MOST_SEGMENTS = 4
# Cells for the rest, which crowd towards its start. They need no rule, so jumps in the hazard do them no harm.
_CELL_EDGES = np.linspace(0, 1, 65) ** 2
# Where the modes are not told apart, each start gives the failures up to this lateness to the first.
_SPLITS = (0.0, -1.2, 0.7, -0.6, -2.0)
# A mode's claim on a masked failure falls off as a normal curve of this sharpness, but never below the least.
_CLAIM_SHARPNESS = 2
_LEAST_CLAIM = 1e-3
# Moves an inspection at a change of stress into the segment that starts there.
_JUST_AFTER = 1 + 1e-12


class _Intervals(NamedTuple):
    """The nodes of a rule between each row's two times, and its log weights. Where the stress changes too often for
    that rule, the rest of the interval is cut into cells at the `edges`."""

    times: Times
    log_weights: Float[Array, "nodes rows"]
    edges: Times | None = None


class _System(NamedTuple):
    """A unit with all its modes. `log_rates` has the log of each mode's hazard rate within it."""

    cumulative_hazard: PerRow
    log_rates: list[PerRow]
    chances: Chances


def _smooth_segments(schedule: Schedule, lower: PerRow, upper: PerRow) -> tuple[list[PerRow], PerRow | None]:
    """The starts of the first segments of each interval; and their end, unless they are sure to cover all of it."""
    if schedule.cycles is not None:
        return [lower], lower
    width = schedule.start.shape[1]
    knots = jnp.pad(schedule.start, ((0, 0), (0, _MOST_SEGMENTS)), constant_values=NEVER)
    segment = last_below(schedule.start, schedule.history, lower * _JUST_AFTER) - schedule.history * width

    def knot_ahead(steps: int) -> PerRow:
        return jnp.clip(knots[schedule.history, segment + steps], lower, upper)

    starts = [lower] + [knot_ahead(steps) for steps in range(1, min(width, _MOST_SEGMENTS))]
    if width > _MOST_SEGMENTS:
        return starts, knot_ahead(_MOST_SEGMENTS)
    return starts, None


@dataclass(frozen=True)
class Modes(Composite):
    """Some mode is `hidden` if no failure names it alone. Only the `active` ones can fail."""

    copula: Copula | None = None
    hidden: bool = False
    active: Bool[Array, "modes"] | None = field(default=None, compare=False, repr=False)

    @property
    def traits(self) -> Traits:
        traits = super().traits
        return traits._replace(
            modes=self.names,
            starts=len(_SPLITS) * traits.starts if self.hidden else traits.starts,
            spikes=self.hidden or traits.spikes,
            one_peak=all(part.traits.one_peak for part in self.parts) and not (self.copula or self.hidden),
        )

    def with_modes(self, active: Bool[Array, "modes"]) -> "Modes":
        return replace(self, active=active)

    def _system(self, free: FreeVector, times: Times) -> _System:
        parts = self.part_chances(free, times)
        hazards = [-part.log_survival() for part in parts]
        log_rates = [finite(part.log_density() + hazard) for part, hazard in zip(parts, hazards, strict=True)]
        if self.active is not None:
            hazards = [jnp.where(on, hazard, 0.0) for on, hazard in zip(self.active, hazards, strict=True)]
            log_rates = [jnp.where(on, rate, LOG_ZERO) for on, rate in zip(self.active, log_rates, strict=True)]
        if self.copula is None:
            total = reduce(jnp.add, hazards)
        else:
            # By the chain rule, a mode's rate is weighted by the joint hazard's slope in that mode's hazard.
            total, pull_back = jax.vjp(partial(joint_hazard, self.copula), jnp.stack(hazards))
            (slopes,) = pull_back(jnp.ones_like(total))
            log_rates = list(finite(jnp.stack(log_rates) + safe_log(slopes)))
        chances = Chances(
            log_survival=lambda: -total,
            log_cdf=lambda: log_complement(-total),
            log_density=lambda: or_impossible(reduce(log_sum, log_rates)) - total,
            unreliable=either_unreliable(parts),
        )
        return _System(cumulative_hazard=total, log_rates=log_rates, chances=chances)

    def chances(self, free: FreeVector, times: Times) -> Chances:
        return self._system(free, times).chances

    def mode_shares(self, free: FreeVector, schedule: Schedule, time: PerRow) -> Float[Array, "modes rows"]:
        times = self.locate(jax.tree.map(jnp.asarray, schedule), time)
        log_rates = self._system(free, times).log_rates
        return jnp.stack(log_rates) - reduce(log_sum, log_rates)[None]

    def log_life_guess(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> PerRow:
        lives = self.part_lives(free, schedule, hazard)
        if self.active is not None:
            lives = jnp.where(self.active[:, None], lives, jnp.inf)
        return lives.min(axis=0)

    def _named(self, rows: Rows) -> list[Bool[Array, "rows"]]:
        """For each mode, the rows whose failures it may be behind."""
        cause = jnp.asarray(rows.cause).astype(jnp.int32)
        return [((cause >> mode) & 1) > 0 for mode in range(len(self.parts))]

    def _locate_nodes(self, schedule: Schedule, times: Float[Array, "nodes rows"]) -> Times:
        tiled = schedule._replace(history=jnp.tile(schedule.history, len(times)))
        return self.locate(tiled, times.ravel())

    def _intervals(self, rows: Rows, schedule: Schedule) -> _Intervals:
        # A row with no interval gets a harmless one.
        upper = jnp.where(rows.time > 0, rows.time, 1.0)
        lower = jnp.where(rows.between > 0, rows.lower, upper / 2)
        cuts, smooth_until = _smooth_segments(schedule, lower, upper)
        if smooth_until is None:
            smooth_until = upper
            edges = None
        else:
            edge_times = smooth_until[None] + (upper - smooth_until)[None] * _CELL_EDGES[:, None]
            edges = self._locate_nodes(schedule, edge_times)
        starts = jnp.stack(cuts)[:, None]
        lengths = jnp.diff(jnp.stack([*cuts, smooth_until]), axis=0)[:, None]
        times = (starts + lengths * np.exp(_LOG_NODES)[None, :, None]).reshape(-1, len(upper))
        return _Intervals(
            times=self._locate_nodes(schedule, jnp.where(times > 0, times, upper[None])),
            log_weights=(safe_log(lengths) + _LOG_WEIGHTS[None, :, None]).reshape(times.shape),
            edges=edges,
        )

    def _log_masses_in_cells(self, free: FreeVector, edges: Times) -> Float[Array, "modes rows"]:
        """The log chance of failing by each mode. A cell's failures are shared out as its hazard is."""
        hazards = jnp.stack([-part.log_survival() for part in self.part_chances(free, edges)])
        hazards = hazards.reshape(len(self.parts), len(_CELL_EDGES), -1)
        gains = jnp.diff(hazards, axis=1)
        if self.copula is None:
            total = hazards.sum(axis=0)
        else:
            joint = partial(joint_hazard, self.copula)
            total = joint(hazards)
            middles = (hazards[:, 1:] + hazards[:, :-1]) / 2
            gains = gains * jax.grad(lambda point: joint(point).sum())(middles)
        log_shares = jax.nn.log_softmax(safe_log(gains), axis=0)
        log_failing = finite(log_complement(-jnp.diff(total, axis=0)) - total[:-1])
        return jax.nn.logsumexp(log_shares + log_failing[None], axis=1)

    def _log_masses(self, free: FreeVector, intervals: _Intervals) -> list[PerRow]:
        """For each mode, the log chance of failing by it within each row's interval."""
        system = self._system(free, intervals.times)
        log_masses = []
        for log_rate in system.log_rates:
            log_density = (log_rate - system.cumulative_hazard).reshape(intervals.log_weights.shape)
            log_masses.append(jax.nn.logsumexp(log_density + intervals.log_weights, 0))
        if intervals.edges is None:
            return log_masses
        return list(map(log_sum, log_masses, self._log_masses_in_cells(free, intervals.edges)))

    def prepare(self, rows: Rows, schedule: Schedule) -> Sample:
        sample = super().prepare(rows, schedule)
        if rows.between is None or rows.cause is None:
            return sample
        return sample._replace(more=self._intervals(sample.rows, sample.schedule))

    def log_likelihoods(self, free: FreeVector, sample: Sample) -> PerRow:
        rows = sample.rows
        named = self._named(rows)
        system = self._system(free, sample.time)

        def log_sum_of_named(log_values: list[PerRow]) -> PerRow:
            pairs = zip(named, log_values, strict=True)
            if rows.masked is None:
                # With one mode a row, a plain sum leaves no derivative that crosses modes.
                total = reduce(jnp.add, [jnp.where(is_named, value, 0.0) for is_named, value in pairs])
            else:
                total = reduce(log_sum, [jnp.where(is_named, value, LOG_ZERO) for is_named, value in pairs])
            return or_impossible(total)

        def log_density() -> PerRow:
            return log_sum_of_named(system.log_rates) + system.chances.log_survival()

        values = self.rows_given(free, sample, system.chances._replace(log_density=log_density))
        intervals: _Intervals | None = sample.more
        if intervals is None:
            return values
        log_masses = self._log_masses(free, intervals)
        log_named_share = log_sum_of_named(log_masses) - reduce(log_sum, log_masses)
        return values + jnp.where(rows.between > 0, rows.between * log_named_share, 0.0)

    def part_scalings(self, sample: Sample) -> list[Scaling]:
        rows = sample.rows
        if rows.cause is None:
            return self.scalings_on([rows] * len(self.parts), sample.schedule)
        rows_by_mode = [failing_only(rows, rows.cause == (1 << mode)) for mode in range(len(self.parts))]
        return self.scalings_on(rows_by_mode, sample.schedule)

    def start(self, sample: Sample, attempt: Array | int) -> Start:
        rows = sample.rows
        claims = jnp.stack(self._named(rows)) * 1.0
        if self.hidden:
            # Each mode takes the masked failures of one period of life.
            modes = len(self.parts)
            centres = jnp.array(_SPLITS)[attempt % len(_SPLITS)] + np.linspace(-0.5, 0.5, modes) * modes
            distances = self.lateness(sample)[None] - centres[:, None]
            claims *= jax.nn.softmax(-_CLAIM_SHARPNESS * distances**2, axis=0) + _LEAST_CLAIM
            attempt //= len(_SPLITS)
        shares = claims / claims.sum(axis=0, keepdims=True)
        failures_by_mode = rows.failures[None] * shares
        rows_by_mode = [
            Rows(time=rows.time, failed=failed, survived=rows.units - failed) for failed in failures_by_mode
        ]
        return self.start_from(rows_by_mode, sample.schedule, attempt)

    def settled(self, free: FreeVector, sample: Sample) -> tuple[FreeVector, Bool[Array, ""]]:
        vectors = []
        spikes = []
        for part, part_free, part_schedule in self.split(free, sample.schedule):
            vector, part_spike = part.settled(part_free, part.prepare(sample.rows, part_schedule))
            vectors.append(vector)
            spikes.append(part_spike)
        spike = jnp.stack(spikes).any()
        if self.hidden:
            named = jnp.stack(self._named(sample.rows))
            log_rates = jnp.stack(self._system(free, sample.time).log_rates)
            shares = jax.nn.softmax(jnp.where(named, log_rates, LOG_ZERO), axis=0)
            spike |= self.is_spike(free, sample, shares)
        return jnp.concatenate(vectors), spike

    def explain(self, run_off: RunOff) -> str:
        if self.hidden:
            return (
                "A mode that no failure names alone can narrow onto a few of them or vanish, and no other maximum was "
                "found. Find the modes of more failures, fix its shape, or fit fewer modes."
            )
        return super().explain(run_off)
