"""Intervals and summaries, as the user gets them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.fitting.intervals.requests import Ends, Request, Resampling
from jaxalt.quantities.life import Target, question_warnings
from jaxalt.support.display import Block, Caution, Displayable, Table, counted, percent, show
from jaxalt.support.files import plain
from jaxalt.support.names import RESAMPLING_METHODS


@dataclass(frozen=True, repr=False, eq=False)
class Interval(Displayable):
    """An estimate with its bounds: floats from one fit, and arrays from many, with NaN where there is no estimate.

    An end that the data leave open, or that a one-sided bound does not ask for, is the end of the quantity's range,
    such as 0 or inf. `lost` counts resamples without an estimate. `notes` say how the interval was made.
    """

    quantity: str
    estimate: Numbers
    std_error: Numbers
    lower: Numbers
    upper: Numbers
    method: str
    level: float
    side: str
    lost: Numbers = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    _open: tuple[str, ...] = field(default=())
    _never: bool = False

    def _end(self, side: str) -> object:
        return "unbounded" if side in self._open else getattr(self, side)

    def _blocks(self) -> list[Block]:
        if np.ndim(self.estimate):
            return [
                f"{Request(self.method, self.level, self.side)}s for {self.quantity} in {len(self.estimate):,} fits"
            ]
        return [interval_table("quantity", [self]), *self.notes, *map(Caution, self.warnings)]


def interval_to_dict(interval: Interval) -> dict[str, Any]:
    ends = {side: getattr(interval, side) if interval.side in ("both", side) else None for side in ("lower", "upper")}
    document = {"estimate": interval.estimate, "std_error": interval.std_error, **ends, "method": interval.method}
    return (
        document
        | {"unbounded": list(interval._open)}
        | ({"never": True} if interval._never else {})
        | ({"lost": interval.lost} if interval.method in RESAMPLING_METHODS else {})
    )


def end_headers(sides: Iterable[str], level: float) -> dict[str, str]:
    """For each end that one of these intervals has, its column's header."""
    wanted = set(sides)
    return {end: f"{end} {percent(level)}" for end in ("lower", "upper") if wanted & {"both", end}}


def interval_cells(interval: Interval, ends: Iterable[str]) -> list[object]:
    cells = [interval._end(end) if interval.side in ("both", end) else "" for end in ends]
    return [interval.quantity, "never" if interval._never else interval.estimate, interval.std_error, *cells]


def interval_table(title: str, intervals: Sequence[Interval], meanings: Sequence[str] = ()) -> Table:
    ends = end_headers((each.side for each in intervals), intervals[0].level)
    rows = [interval_cells(interval, ends) for interval in intervals]
    for row, meaning in zip(rows, meanings, strict=False):
        row[0] = f"{row[0]} ({meaning})" if meaning else row[0]
    return Table([title, "estimate", "std. error", *ends.values()], rows)


def scaled_interval(interval: Interval, name: str, factor: float) -> Interval:
    numbers = {key: factor * getattr(interval, key) for key in ("estimate", "std_error", "lower", "upper")}
    return replace(interval, quantity=name, **numbers)


def hopeful_warnings(target: Target, side: str) -> list[str]:
    if {side, target.safe_side} != {"lower", "upper"}:
        return []
    return [f"The {side} bound on {target.name} is its hopeful side. For the cautious one, use --side safe."]


def interval_notes(request: Request, resampling: Resampling, source: str) -> tuple[str, ...]:
    if request.method in RESAMPLING_METHODS:
        return (f"{request}s from {resampling.resamples:,} resamples, seed {resampling.seed}, following {source}.",)
    if request.method in ("adjusted", "exact"):
        return (
            f"{request}s, {'following' if request.method == 'adjusted' else 'from the chi-square law with'} {source}.",
        )
    if request.information == "expected":
        return (f"{request}s from the expected information of {source}.",)
    return (f"{request}s{' on the plain scale' if request.scale == 'plain' and request.method == 'wald' else ''}.",)


def batch_interval(target: Target, ends: Ends, request: Request, resampling: Resampling) -> Interval:
    """From the ends of one target."""
    estimate, std_error, lower, upper, lost = (array[:, 0] for array in ends[:5])
    settings = (request.method, request.level, request.side_of(target))
    notes = interval_notes(request, resampling, ends.source)
    return Interval(target.name, estimate, std_error, lower, upper, *settings, lost, notes)


def single_interval(target: Target, ends: Ends, column: int, request: Request, resampling: Resampling) -> Interval:
    """From a batch of one, with its troubles put in words."""
    estimate, std_error, lower, upper = (float(array[0, column]) for array in ends[:4])
    lost, notes, warnings = int(ends.lost[0, column]), interval_notes(request, resampling, ends.source), []
    own_side = request.side_of(target)
    wanted = [
        (side, end, limit)
        for side, end, limit in zip(("lower", "upper"), (lower, upper), target.range, strict=True)
        if own_side in ("both", side)
    ]
    open_ends = tuple(side for side, end, limit in wanted if end == limit != estimate)
    never = target.is_time and estimate == math.inf
    if never or (math.isnan(lower) and math.isnan(upper) and estimate in target.range and math.isfinite(estimate)):
        warnings.append(
            f"{target.name} is {'never reached' if never else show(estimate)} at the estimate, which puts it where no "
            "unit fails. It has no bounds here, so see the interval of the share, limit or threshold that decides it."
        )
        std_error, lower, upper, lost, open_ends = math.nan, math.nan, math.nan, 0, ()
    elif math.isinf(estimate):
        warnings.append(f"{target.name} does not exist: at these parameters it is infinite.")
        std_error, lower, upper, lost, open_ends = math.nan, math.nan, math.nan, 0, ()
    elif missing := [side for side, end, _ in wanted if math.isnan(end)]:
        cure = "Use the profile method." if request.method == "wald" else "Try another method."
        warnings.append(f"The {request.method} method gives no {' or '.join(missing)} end for {target.name}. {cure}")
    warnings += [f"The data put no {side} limit on {target.name} at this level." for side in open_ends]
    if (unused := int(ends.unused[0, column]) * math.isfinite(estimate)) or lost:
        count = f"{counted(max(lost, unused), 'resample')} of {resampling.resamples:,} had no estimate"
        # All the unused ones could belong in one tail, and would then move its end.
        if unused > request.tail * resampling.resamples / 5:
            warnings.append(f"{count}. That is enough to move the ends, which hold only for tests that give one.")
        elif lost > unused:
            notes += (f"{count}. They count through the limit that their likelihood rises to.",)
        else:
            notes += (f"{count}: too few to move the ends much.",)
    warnings += hopeful_warnings(target, own_side)
    warnings += question_warnings(target, estimate)
    notes += (target.meaning,) if target.meaning else ()
    numbers = (estimate, std_error, lower, upper)
    return Interval(
        target.name,
        *numbers,
        request.method,
        request.level,
        own_side,
        lost,
        notes,
        tuple(warnings),
        open_ends,
        never,
    )


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Displayable):
    """A result with its intervals. It prints as tables, and `to_dict` gives what `--json` prints."""

    _document: dict[str, Any]
    _opening: list[Block]
    _tables: list[Block]

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(self._document["warnings"])

    def to_dict(self) -> dict[str, Any]:
        return plain(self._document)

    def _blocks(self) -> list[Block]:
        return [*self._opening, *self._tables, *map(Caution, self.warnings)]


def joined_summaries(summary: Summary, key: str, other: Summary) -> Summary:
    document = summary._document | {key: other._document, "warnings": [*summary.warnings, *other.warnings]}
    return Summary(document, summary._opening, [*summary._tables, *other._opening, *other._tables])


def with_warnings(summary: Summary, warnings: Sequence[str]) -> Summary:
    return replace(summary, _document=summary._document | {"warnings": [*summary.warnings, *warnings]})


def body_of(summary: Summary) -> list[Block]:
    """Without the warnings."""
    return [*summary._opening, *summary._tables]


def prediction_interval(target: Target, estimate: np.ndarray, ends: np.ndarray, request: Request) -> Interval:
    note = "A prediction interval holds both chance and the doubt about the parameters."
    settings = (request.method, request.level, request.side_of(target))
    return Interval(target.name, estimate, np.nan * estimate, ends[:, 0], ends[:, 1], *settings, notes=(note,))


def first_of(interval: Interval) -> Interval:
    """From the arrays of a batch of one."""
    numbers = {key: getattr(interval, key).item() for key in ("estimate", "std_error", "lower", "upper")}
    return replace(interval, **numbers)
