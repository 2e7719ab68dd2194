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

from jaxalt.dataset.rows import Rows
from jaxalt.distributions.copulas import Copula, joint_hazard
from jaxalt.engine.numerics.special import LOG_ZERO, log_complement, log_sum, log_tanh_sinh, safe_log
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.extensions.composite import Composite, either_unreliable, failing_only, finite
from jaxalt.model.kinds.units import Times, UnitSample
from jaxalt.model.likelihood import or_impossible
from jaxalt.stress.histories import NEVER, Schedule, last_below

# A tanh-sinh rule on (0, 1), since a hazard may have a pole at time 0.
_LOG_NODES, _LOG_WEIGHTS = log_tanh_sinh(np.arange(-3.4, 3.41, 0.2))
# The time between two inspections is cut at its first changes of stress, into at most so many stretches.
_MOST_STRETCHES = 4
# Cells for the rest, which crowd towards its start. They need no rule, so jumps in the hazard do them no harm.
_CELL_EDGES = np.linspace(0, 1, 65) ** 2
# Where the modes are not told apart, each start gives the failures up to this lateness to the first.
_SPLITS = (0.0, -1.2, 0.7, -0.6, -2.0)


class _Spans(NamedTuple):
    """The nodes of a rule between each row's two times, and its log weights: (nodes, rows). Where the stress changes
    too often for that rule, the rest of the span is cut into cells at the `edges`."""

    times: Times
    log_weights: Array
    edges: Times | None = None


@dataclass(frozen=True)
class Modes(Composite):
    """Some mode is `hidden` if no failure names it alone. Only the `active` ones can fail."""

    copula: Copula | None = None
    hidden: bool = False
    active: Array | None = field(default=None, compare=False, repr=False)

    @property
    def traits(self) -> Traits:
        traits = super().traits
        return traits._replace(
            modes=self.names,
            starts=len(_SPLITS) * traits.starts if self.hidden else traits.starts,
            spikes=self.hidden or traits.spikes,
            one_peak=all(part.traits.one_peak for part in self.parts) and not (self.copula or self.hidden),
        )

    def with_modes(self, active: Array) -> "Modes":
        return replace(self, active=active)

    def _hazards(self, free: Array, times: Times) -> tuple[Array, list[Array], Chances]:
        """The system's cumulative hazard, each mode's log hazard within it, and the system's chances."""
        parts = self.part_chances(free, times)
        own = [-each.log_survival() for each in parts]
        rates = [finite(each.log_density() + hazard) for each, hazard in zip(parts, own, strict=True)]
        if self.active is not None:
            own = [jnp.where(on, hazard, 0.0) for on, hazard in zip(self.active, own, strict=True)]
            rates = [jnp.where(on, rate, LOG_ZERO) for on, rate in zip(self.active, rates, strict=True)]
        total = reduce(jnp.add, own)
        if self.copula is not None:
            total, pull_back = jax.vjp(lambda hazards: joint_hazard(self.copula, hazards), jnp.stack(own))
            rates = list(finite(jnp.stack(rates) + safe_log(pull_back(jnp.ones_like(total))[0])))
        chances = Chances(
            lambda: -total,
            lambda: log_complement(-total),
            lambda: or_impossible(reduce(log_sum, rates)) - total,
            either_unreliable(parts),
        )
        return total, rates, chances

    def chances(self, free: Array, times: Times) -> Chances:
        return self._hazards(free, times)[2]

    def mode_shares(self, free: Array, schedule: Schedule, time: Array) -> Array:
        rates = self._hazards(free, self.locate(jax.tree.map(jnp.asarray, schedule), time))[1]
        return jnp.stack(rates) - reduce(log_sum, rates)[None]

    def log_life_guess(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        lives = self.part_lives(free, schedule, hazard)
        return (lives if self.active is None else jnp.where(self.active[:, None], lives, jnp.inf)).min(axis=0)

    def _named(self, rows: Rows) -> list[Array]:
        return [jnp.asarray(rows.cause).astype(jnp.int32) >> bit & 1 > 0 for bit in range(len(self.parts))]

    def _spans(self, rows: Rows, schedule: Schedule) -> _Spans:
        width, upper = schedule.start.shape[1], jnp.where(rows.time > 0, rows.time, 1.0)
        lower = jnp.where(rows.between > 0, rows.lower, upper / 2)
        cuts, knots = [lower], jnp.pad(schedule.start, ((0, 0), (0, _MOST_STRETCHES)), constant_values=NEVER)
        segment = last_below(schedule.start, schedule.history, lower * (1 + 1e-12)) - schedule.history * width
        cuts += [
            jnp.clip(knots[schedule.history, segment + at], lower, upper)
            for at in range(1, min(width, _MOST_STRETCHES))
        ]
        smooth_until, edges = upper, None
        if schedule.cycles is not None or width > _MOST_STRETCHES:
            if schedule.cycles is not None:
                cuts, smooth_until = [lower], lower
            else:
                smooth_until = jnp.clip(knots[schedule.history, segment + _MOST_STRETCHES], lower, upper)
            edge_times = smooth_until[None] + (upper - smooth_until)[None] * _CELL_EDGES[:, None]
            edges = self.locate(
                schedule._replace(history=jnp.tile(schedule.history, len(edge_times))), edge_times.ravel()
            )
        starts, lengths = jnp.stack(cuts)[:, None], jnp.diff(jnp.stack([*cuts, smooth_until]), axis=0)[:, None]
        times = (starts + lengths * np.exp(_LOG_NODES)[None, :, None]).reshape(-1, len(upper))
        log_weights = (safe_log(lengths) + _LOG_WEIGHTS[None, :, None]).reshape(times.shape)
        every = schedule._replace(history=jnp.tile(schedule.history, len(times)))
        return _Spans(self.locate(every, jnp.where(times > 0, times, upper[None]).ravel()), log_weights, edges)

    def _masses_in_cells(self, free: Array, edges: Times) -> Array:
        """(modes, rows): the log chance of failing by each mode. A cell's failures are shared out as its hazard is."""
        hazards = jnp.stack([-each.log_survival() for each in self.part_chances(free, edges)])
        hazards = hazards.reshape(len(self.parts), len(_CELL_EDGES), -1)
        gains = jnp.diff(hazards, axis=1)
        total = hazards.sum(axis=0)
        if self.copula is not None:
            joint = partial(joint_hazard, self.copula)
            middles = (hazards[:, 1:] + hazards[:, :-1]) / 2
            total, gains = joint(hazards), gains * jax.grad(lambda own: joint(own).sum())(middles)
        log_gains = safe_log(gains)
        log_failing = finite(log_complement(-jnp.diff(total, axis=0)) - total[:-1])
        return jax.nn.logsumexp(jax.nn.log_softmax(log_gains, axis=0) + log_failing[None], axis=1)

    def prepare(self, rows: Rows, schedule: Schedule) -> UnitSample:
        sample = super().prepare(rows, schedule)
        if rows.between is None or rows.cause is None:
            return sample
        return sample._replace(more=self._spans(sample.rows, sample.schedule))

    def log_likelihoods(self, free: Array, sample: UnitSample) -> Array:
        rows = sample.rows
        named = self._named(rows)
        (_, rates, chances), spans = self._hazards(free, sample.time), sample.more

        def among_named(logs: list[Array]) -> Array:
            # With one mode a row, a plain sum leaves no derivative that crosses modes.
            nothing, join = (0.0, jnp.add) if rows.masked is None else (LOG_ZERO, log_sum)
            kept = [jnp.where(own, each, nothing) for own, each in zip(named, logs, strict=True)]
            return or_impossible(reduce(join, kept))

        values = self.rows_given(
            free, sample, chances._replace(log_density=lambda: among_named(rates) + chances.log_survival())
        )
        if spans is None:
            return values
        total, rates, _ = self._hazards(free, spans.times)
        masses = [
            jax.nn.logsumexp((rate - total).reshape(spans.log_weights.shape) + spans.log_weights, 0) for rate in rates
        ]
        if spans.edges is not None:
            masses = list(map(log_sum, masses, self._masses_in_cells(free, spans.edges)))
        return values + jnp.where(rows.between > 0, rows.between * (among_named(masses) - reduce(log_sum, masses)), 0.0)

    def part_scalings(self, sample: UnitSample) -> list[Scaling]:
        rows = sample.rows
        if rows.cause is None:
            return self.scalings_on([rows] * len(self.parts), sample.schedule)
        own = [failing_only(rows, rows.cause == 1 << bit) for bit in range(len(self.parts))]
        return self.scalings_on(own, sample.schedule)

    def start(self, sample: UnitSample, attempt: Array | int) -> Start:
        rows, named = sample.rows, jnp.stack(self._named(sample.rows)) * 1.0
        if self.hidden:
            # Each mode takes the masked failures of one stretch of life.
            centres = jnp.array(_SPLITS)[attempt % len(_SPLITS)] + np.linspace(-0.5, 0.5, len(self.parts)) * len(
                self.parts
            )
            named *= jax.nn.softmax(-2 * (self.lateness(sample)[None] - centres[:, None]) ** 2, axis=0) + 1e-3
            attempt //= len(_SPLITS)
        shares = named / named.sum(axis=0, keepdims=True)
        own = [Rows(rows.time, failed, rows.units - failed) for failed in rows.failures[None] * shares]
        return self.start_from(own, sample.schedule, attempt)

    def settled(self, free: Array, sample: UnitSample) -> tuple[Array, Array]:
        parts = [part.settled(own, part.prepare(sample.rows, s)) for part, own, s in self.each(free, sample.schedule)]
        spike = jnp.stack([each for _, each in parts]).any()
        if self.hidden:
            rates = jnp.where(
                jnp.stack(self._named(sample.rows)), jnp.stack(self._hazards(free, sample.time)[1]), LOG_ZERO
            )
            spike |= self.is_spike(free, sample, jax.nn.softmax(rates, axis=0))
        return jnp.concatenate([own for own, _ in parts]), spike

    def explain(self, run_off: RunOff) -> str:
        if self.hidden:
            return (
                "A mode that no failure names alone can narrow onto a few of them or vanish, and no other maximum was "
                "found. Find the modes of more failures, fix its shape, or fit fewer modes."
            )
        return super().explain(run_off)
