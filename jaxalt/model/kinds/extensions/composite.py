"""What modes and mixtures share: several models side by side, each with its own parameters and stresses."""

from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, reduce
from itertools import accumulate, pairwise

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import block_diag
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.special import LOG_ZERO
from jaxalt.model.contract import Chances, RunOff, Scaling, Start, Traits
from jaxalt.model.kinds.units import FreeVector, PerRow, SegmentStresses, UnitModel, no_shift
from jaxalt.model.parameters import Parameter, Parameters
from jaxalt.model.samples import Sample, Times
from jaxalt.stress.histories import Ramps, Schedule
from jaxalt.stress.relations import Relations
from jaxalt.support.notices import passed_on

# A part is a spike if it holds next to no failures;
_LEAST_FAILURES = 2.5
# or few (under this count, or one in so many of all) that lie so many times closer together than another part's;
_FEW_FAILURES = 8.0
_FEW_IS_ONE_IN = 10
_NARROW = 15.0
# or any number that lie this many times closer.
_NARROWEST = 200.0
# A part's width is the log time between these cumulative hazards, which even a defective part usually reaches.
_EARLY_HAZARD = 0.05
_LATE_HAZARD = 0.1
# Of the default prior on an added parameter, such as the log odds of a share.
_ADDED_PRIOR_SD = 2.0
# These keep the standardised residuals finite, where a row has not aged, none failed, or all failures are alike.
_HAZARD_RANGE = (1e-12, 1e12)
_LEAST_TOTAL = 1e-300
_LEAST_VARIANCE = 1e-12


def finite(log_value: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """Minus infinity would poison the derivatives of a sum."""
    return jnp.where(log_value > LOG_ZERO, log_value, LOG_ZERO)


def failing_only(rows: Rows, kept: Bool[Array, "..."]) -> Rows:
    """With the failures of all other rows taken as survivors."""
    between = None if rows.between is None else jnp.where(kept, rows.between, 0.0)
    return rows._replace(
        failed=jnp.where(kept, rows.failed, 0.0), survived=jnp.where(kept, rows.survived, rows.units), between=between
    )


def either_unreliable(parts: Sequence[Chances]) -> Callable[[], Array] | None:
    checks = [part.unreliable for part in parts if part.unreliable is not None]
    if not checks:
        return None
    return lambda: reduce(jnp.logical_or, (check() for check in checks))


def _consecutive_slices(lengths: Iterable[int]) -> list[slice]:
    return [slice(begin, end) for begin, end in pairwise(accumulate(lengths, initial=0))]


def _first_given(texts: Iterable[str]) -> str:
    return next(filter(None, texts), "")


def _with_intercept_shifted(start: Start, free: FreeVector) -> FreeVector:
    return free.at[0].add(jnp.nan_to_num(start.shift(free), posinf=0, neginf=0))


@dataclass(frozen=True)
class Composite(UnitModel):
    """The parts' parameters come first, in order, and then any that it adds."""

    parts: tuple[UnitModel, ...]
    labels: tuple[str, ...] = field(default=(), compare=False, kw_only=True)

    def added_parameters(self) -> tuple[Parameter, ...]:
        return ()

    @property
    def names(self) -> tuple[str, ...]:
        return self.labels or ("",) * len(self.parts)

    @cached_property
    def parameters(self) -> Parameters:
        entries = []
        for label, part in zip(self.names, self.parts, strict=True):
            for parameter in part.parameters:
                centred = f"{label}: {parameter.centred}" if parameter.centred else ""
                entries.append(parameter._replace(name=f"{label}.{parameter.name}", centred=centred))
        return Parameters((*entries, *self.added_parameters()))

    @property
    def stresses(self) -> Relations:
        return tuple(relation for part in self.parts for relation in part.stresses)

    @property
    def spans(self) -> list[slice]:
        """Of each part's parameters."""
        return _consecutive_slices(len(part.parameters) for part in self.parts)

    @property
    def _stress_spans(self) -> list[slice]:
        return _consecutive_slices(len(part.stresses) for part in self.parts)

    @property
    def traits(self) -> Traits:
        inner = [part.traits for part in self.parts]
        unbounded_in: list[int] = []
        for span, traits in zip(self.spans, inner, strict=True):
            unbounded_in += [span.start + index for index in traits.unbounded_in]
        return Traits(
            life=" and ".join(dict.fromkeys(traits.life for traits in inner)),
            own_function=_first_given(traits.own_function for traits in inner),
            starts=max(traits.starts for traits in inner),
            unbounded_in=tuple(unbounded_in),
            spikes=any(traits.spikes for traits in inner),
            caution=_first_given(traits.caution for traits in inner),
            why_no_cycles=_first_given(traits.why_no_cycles for traits in inner),
            why_no_missions=_first_given(traits.why_no_missions for traits in inner),
            always_fails=all(traits.always_fails for traits in inner),
        )

    def part_schedules(self, schedule: Schedule) -> list[Schedule]:
        """Each has only that part's stresses."""
        return [schedule._replace(first=schedule.first[rows], last=schedule.last[rows]) for rows in self._stress_spans]

    def split(self, free: FreeVector, schedule: Schedule) -> list[tuple[UnitModel, FreeVector, Schedule]]:
        """Each part, with its parameters and its schedule."""
        part_vectors = [free[span] for span in self.spans]
        return list(zip(self.parts, part_vectors, self.part_schedules(schedule), strict=True))

    def ramps(
        self, first: SegmentStresses, last: SegmentStresses
    ) -> tuple[Bool[np.ndarray, "histories segments"], Ramps]:
        """A ramp that one part integrates numerically, they all do."""
        found = [part.ramps(first[rows], last[rows]) for part, rows in zip(self.parts, self._stress_spans, strict=True)]
        any_numeric = np.any([numeric for numeric, _ in found], axis=0)
        all_ramps = reduce(Ramps.__or__, (ramps for _, ramps in found))
        return any_numeric, all_ramps

    def locate(self, schedule: Schedule, time: PerRow) -> Times:
        pairs = zip(self.parts, self.part_schedules(schedule), strict=True)
        return [part.locate(part_schedule, time) for part, part_schedule in pairs]

    def on_paper(self, free: FreeVector, hazard: PerRow) -> tuple[PerRow, PerRow]:
        return jnp.log(hazard), jnp.log(hazard)

    def part_chances(self, free: FreeVector, times: Times) -> list[Chances]:
        triples = zip(self.parts, self.spans, times, strict=True)
        return [part.chances(free[span], part_times) for part, span, part_times in triples]

    def part_lives(self, free: FreeVector, schedule: Schedule, hazard: PerRow) -> Float[Array, "parts rows"]:
        parts = self.split(free, schedule)
        return jnp.stack([part.life_at(part_free, part_schedule, hazard) for part, part_free, part_schedule in parts])

    def _part_samples(self, rows_by_part: Sequence[Rows], schedule: Schedule) -> list[tuple[UnitModel, Sample]]:
        triples = zip(self.parts, rows_by_part, self.part_schedules(schedule), strict=True)
        return [(part, part.prepare(rows, part_schedule)) for part, rows, part_schedule in triples]

    @abstractmethod
    def part_scalings(self, sample: Sample) -> list[Scaling]:
        """A part's ceilings must come only from failures that surely belong to it."""

    def scalings_on(self, rows_by_part: Sequence[Rows], schedule: Schedule) -> list[Scaling]:
        return [part.scaling(sample) for part, sample in self._part_samples(rows_by_part, schedule)]

    def scaling(self, sample: Sample) -> Scaling:
        inner = self.part_scalings(sample)
        added = len(self.added_parameters())

        def offset(free: FreeVector) -> FreeVector:
            offsets = []
            for scaling, span in zip(inner, self.spans, strict=True):
                offsets.append(jnp.zeros_like(free[span]) if scaling.offset is None else scaling.offset(free[span]))
            joined = jnp.concatenate(offsets)
            return jnp.pad(joined, (0, len(free) - len(joined)))

        def recentre(times: Times) -> Times:
            triples = zip(self.parts, times, inner, strict=True)
            return [part.recentred(part_times, scaling) for part, part_times, scaling in triples]

        ceilings = {}
        for scaling, span in zip(inner, self.spans, strict=True):
            for index, ceiling in scaling.ceilings.items():
                ceilings[span.start + index] = ceiling
        centred_likelihood = None
        if sample.more is None and all(scaling.log_likelihood for scaling in inner):
            centred_likelihood = self.centred_likelihood(sample, recentre)
        return Scaling(
            centring=block_diag(*(scaling.centring for scaling in inner), np.eye(added)),
            uncentring=block_diag(*(scaling.uncentring for scaling in inner), np.eye(added)),
            spreads=jnp.concatenate([*(scaling.spreads for scaling in inner), np.ones(added)]),
            prior_mean=jnp.concatenate([*(scaling.prior_mean for scaling in inner), np.zeros(added)]),
            prior_sd=jnp.concatenate([*(scaling.prior_sd for scaling in inner), np.full(added, _ADDED_PRIOR_SD)]),
            varied=jnp.concatenate([*(scaling.varied for scaling in inner), np.ones(added, bool)]),
            offset=offset if any(scaling.offset for scaling in inner) else None,
            ceilings=ceilings,
            log_likelihood=centred_likelihood,
        )

    def start_from(
        self, rows_by_part: Sequence[Rows], schedule: Schedule, attempt: Array | int, *added: Float[Array, ""]
    ) -> Start:
        """Each part's start on its share of the data, followed by the `added` parameters."""
        starts = [part.start(sample, attempt) for part, sample in self._part_samples(rows_by_part, schedule)]
        guesses = [_with_intercept_shifted(start, start.free) for start in starts]
        fallbacks = [_with_intercept_shifted(start, start.typical) for start in starts]
        return Start(
            free=jnp.concatenate([*guesses, jnp.array(added, float)]),
            typical=jnp.concatenate([*fallbacks, jnp.array(added, float)]),
            shift=no_shift,
            may_tilt=all(start.may_tilt for start in starts),
        )

    def lateness(self, sample: Sample) -> PerRow:
        """How late each row is for its stress, in standard deviations of the failures' pooled residuals."""
        rows = sample.rows
        part = self.parts[0]
        schedule = self.part_schedules(sample.schedule)[0]
        start = part.start(part.prepare(rows, schedule), 0)
        pooled_guess = start.free.at[0].add(start.shift(start.free))
        hazard = -part.chances_at(pooled_guess, schedule, rows.time).log_survival()
        residual = jnp.log(jnp.clip(hazard, *_HAZARD_RANGE))
        weights = rows.failures / jnp.maximum(rows.failures.sum(), _LEAST_TOTAL)
        residual -= (weights * residual).sum()
        return residual / jnp.sqrt((weights * residual**2).sum() + _LEAST_VARIANCE)

    def is_spike(self, free: FreeVector, sample: Sample, shares: Float[Array, "parts rows"]) -> Bool[Array, ""]:
        """`shares` is each part's share of each row's failures."""
        counts = (shares * sample.rows.failures[None]).sum(axis=1)
        used = sample.rows.failures > 0
        early = self.part_lives(free, sample.schedule, jnp.full(len(used), _EARLY_HAZARD))
        late = self.part_lives(free, sample.schedule, jnp.full(len(used), _LATE_HAZARD))
        widths = jnp.where(used[None] & (late < jnp.inf), late - early, 0.0).sum(axis=1)
        narrowness = widths.max() / widths
        few = counts < jnp.maximum(_FEW_FAILURES, counts.sum() / _FEW_IS_ONE_IN)
        return ((counts < _LEAST_FAILURES) | (few & (narrowness > _NARROW)) | (narrowness > _NARROWEST)).any()

    def explain(self, run_off: RunOff) -> str:
        sentences = []
        for index, (label, part, span) in enumerate(zip(self.names, self.parts, self.spans, strict=True)):
            if not run_off.ways[span].any():
                continue
            data = run_off.by_mode[index] if run_off.by_mode else run_off.data
            in_part = run_off._replace(names=run_off.names[span], ways=run_off.ways[span], data=data, by_mode=())
            reason = part.explain(in_part)
            sentences.append(passed_on(f"For {label}: {reason}", reason))
        return passed_on(" ".join(sentences), *sentences)
