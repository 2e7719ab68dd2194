"""What modes and mixtures share: several models side by side, each with its own parameters and stresses."""

from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import accumulate, pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.special import LOG_ZERO
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.units import Times, UnitModel, UnitSample
from jaxalt.model.parameters import Parameter, Parameters
from jaxalt.stress.histories import Ramps, Schedule
from jaxalt.stress.relations import Relations

# A part is a spike if it holds next to no failures, or few that lie far closer together than another part's.
_LEAST_FAILURES, _FEW_FAILURES, _NARROW, _NARROWEST = 2.5, 8.0, 15.0, 200.0


def finite(log_value: Array) -> Array:
    """Minus infinity would poison the derivatives of a sum."""
    return jnp.where(log_value > LOG_ZERO, log_value, LOG_ZERO)


def failing_only(rows: Rows, kept: Array) -> Rows:
    """With the failures of all other rows taken as survivors."""
    between = None if rows.between is None else jnp.where(kept, rows.between, 0.0)
    return rows._replace(
        failed=jnp.where(kept, rows.failed, 0.0), survived=jnp.where(kept, rows.survived, rows.units), between=between
    )


def either_unreliable(parts: Sequence[Chances]) -> Callable[[], Array] | None:
    doubts = [each.unreliable for each in parts if each.unreliable is not None]
    return (lambda: reduce(jnp.logical_or, (doubt() for doubt in doubts))) if doubts else None


@dataclass(frozen=True)
class Composite(UnitModel):
    """The parts' parameters come first, in order, and then any of its own."""

    parts: tuple[UnitModel, ...]
    labels: tuple[str, ...] = field(default=(), compare=False, kw_only=True)

    def own(self) -> tuple[Parameter, ...]:
        return ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels or ("",) * len(self.parts)

    @cached_property
    def parameters(self) -> Parameters:
        entries = (
            each._replace(name=f"{label}.{each.name}", centred=each.centred and f"{label}: {each.centred}")
            for label, part in zip(self.names, self.parts, strict=True)
            for each in part.parameters
        )
        return Parameters((*entries, *self.own()))

    @property
    def stresses(self) -> Relations:
        return tuple(relation for part in self.parts for relation in part.stresses)

    @property
    def spans(self) -> list[slice]:
        """Of each part's parameters."""
        return [slice(*ends) for ends in pairwise(accumulate((len(part.parameters) for part in self.parts), initial=0))]

    @property
    def _stress_spans(self) -> list[slice]:
        return [slice(*ends) for ends in pairwise(accumulate((len(part.stresses) for part in self.parts), initial=0))]

    @property
    def traits(self) -> Traits:
        inner = [part.traits for part in self.parts]
        edges = (span.start + at for span, each in zip(self.spans, inner, strict=True) for at in each.unbounded_in)
        return Traits(
            " and ".join(dict.fromkeys(each.life for each in inner)),
            next((each.own_function for each in inner if each.own_function), ""),
            starts=max(each.starts for each in inner),
            unbounded_in=tuple(edges),
            spikes=any(each.spikes for each in inner),
            caution=next((each.caution for each in inner if each.caution), ""),
            why_no_cycles=next((each.why_no_cycles for each in inner if each.why_no_cycles), ""),
            always_fails=all(each.always_fails for each in inner),
        )

    def each(self, free: Array, schedule: Schedule) -> Iterator[tuple[UnitModel, Array, Schedule]]:
        for part, span, rows in zip(self.parts, self.spans, self._stress_spans, strict=True):
            yield part, free[span], schedule._replace(first=schedule.first[rows], last=schedule.last[rows])

    def ramps(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, Ramps]:
        """A ramp that one part integrates numerically, they all do."""
        found = [part.ramps(first[rows], last[rows]) for part, rows in zip(self.parts, self._stress_spans, strict=True)]
        return np.any([numeric for numeric, _ in found], axis=0), reduce(Ramps.__or__, (ramps for _, ramps in found))

    def locate(self, schedule: Schedule, time: Array) -> Times:
        return [part.locate(own, time) for part, _, own in self.each(jnp.zeros(0), schedule)]

    def on_paper(self, free: Array, hazard: Array) -> tuple[Array, Array]:
        return jnp.log(hazard), jnp.log(hazard)

    def part_chances(self, free: Array, times: Times) -> list[Chances]:
        return [part.chances(free[span], own) for part, span, own in zip(self.parts, self.spans, times, strict=True)]

    def part_lives(self, free: Array, schedule: Schedule, hazard: Array) -> Array:
        return jnp.stack([part.life_at(own, stress, hazard) for part, own, stress in self.each(free, schedule)])

    def _samples(self, rows: Sequence[Rows], schedule: Schedule) -> list[UnitSample]:
        parts = self.each(jnp.zeros(0), schedule)
        return [part.prepare(own, stress) for (part, _, stress), own in zip(parts, rows, strict=True)]

    @abstractmethod
    def part_scalings(self, sample: UnitSample) -> list[Scaling]:
        """A part's ceilings must come only from failures that are surely its own."""

    def scalings_on(self, rows: Sequence[Rows], schedule: Schedule) -> list[Scaling]:
        return [part.scaling(own) for part, own in zip(self.parts, self._samples(rows, schedule), strict=True)]

    def scaling(self, sample: UnitSample) -> Scaling:
        inner, extra = self.part_scalings(sample), len(self.own())

        def offset(free: Array) -> Array:
            own = (
                jnp.zeros_like(free[span]) if each.offset is None else each.offset(free[span])
                for each, span in zip(inner, self.spans, strict=True)
            )
            return jnp.pad(joined := jnp.concatenate(list(own)), (0, len(free) - len(joined)))

        def recentre(times: Times) -> Times:
            return [part.recentred(own, each) for part, own, each in zip(self.parts, times, inner, strict=True)]

        direct = sample.more is None and all(each.log_likelihood for each in inner)
        return Scaling(
            block_diag(*(each.centring for each in inner), np.eye(extra)),
            block_diag(*(each.uncentring for each in inner), np.eye(extra)),
            jnp.concatenate([*(each.spreads for each in inner), np.ones(extra)]),
            jnp.concatenate([*(each.prior_mean for each in inner), np.zeros(extra)]),
            jnp.concatenate([*(each.prior_sd for each in inner), np.full(extra, 2.0)]),
            jnp.concatenate([*(each.varied for each in inner), np.ones(extra, bool)]),
            offset if any(each.offset for each in inner) else None,
            {s.start + at: top for each, s in zip(inner, self.spans, strict=True) for at, top in each.ceilings.items()},
            self.centred_likelihood(sample, recentre) if direct else None,
        )

    def start_from(self, rows: Sequence[Rows], schedule: Schedule, attempt: Array | int, *own: Array) -> Start:
        """Each part's start on its own share of the data."""
        starts = [
            part.start(each, attempt) for part, each in zip(self.parts, self._samples(rows, schedule), strict=True)
        ]

        def shifted(pick: Callable[[Start], Array]) -> Array:
            levels = (
                pick(each).at[0].add(jnp.nan_to_num(each.shift(pick(each)), posinf=0, neginf=0)) for each in starts
            )
            return jnp.concatenate([*levels, jnp.array(own, float)])

        free, typical = shifted(lambda each: each.free), shifted(lambda each: each.typical)
        return Start(free, typical, lambda _: jnp.zeros(()), all(each.may_tilt for each in starts))

    def lateness(self, sample: UnitSample) -> Array:
        """How late each row is for its stress, in standard deviations of the failures' pooled residuals."""
        part, _, schedule = next(self.each(jnp.zeros(0), sample.schedule))
        rows = sample.rows
        start = part.start(part.prepare(rows, schedule), 0)
        chances = part.chances_at(start.free.at[0].add(start.shift(start.free)), schedule, rows.time)
        residual = jnp.log(jnp.clip(-chances.log_survival(), 1e-12, 1e12))
        weights = rows.failures / jnp.maximum(rows.failures.sum(), 1e-300)
        residual -= (weights * residual).sum()
        return residual / jnp.sqrt((weights * residual**2).sum() + 1e-12)

    def is_spike(self, free: Array, sample: UnitSample, shares: Array) -> Array:
        """`shares`, (parts, rows), is each part's share of each row's failures."""
        counts, used = (shares * sample.rows.failures[None]).sum(axis=1), sample.rows.failures > 0
        early, late = (self.part_lives(free, sample.schedule, jnp.full(len(used), each)) for each in (0.05, 0.1))
        widths = jnp.where(used[None] & (late < jnp.inf), late - early, 0.0).sum(axis=1)
        narrowness = widths.max() / widths
        few = counts < jnp.maximum(_FEW_FAILURES, counts.sum() / 10)
        return ((counts < _LEAST_FAILURES) | (few & (narrowness > _NARROW)) | (narrowness > _NARROWEST)).any()

    def explain(self, run_off: RunOff) -> str:
        words = []
        for at, (label, part, span) in enumerate(zip(self.names, self.parts, self.spans, strict=True)):
            if run_off.ways[span].any():
                data = run_off.by_mode[at] if run_off.by_mode else run_off.data
                own = run_off._replace(names=run_off.names[span], ways=run_off.ways[span], data=data, by_mode=())
                words.append(f"For {label}: {part.explain(own)}")
        return " ".join(words)
