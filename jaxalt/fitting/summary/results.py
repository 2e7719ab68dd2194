"""Intervals and summaries, as the user gets them."""

import math
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from jaxalt.fitting.intervals.requests import Ends, Request, Resampling
from jaxalt.fitting.intervals.table import INTERVAL_METHODS
from jaxalt.options.cures import cure
from jaxalt.quantities.contract import Target
from jaxalt.quantities.held_profiles import question_warnings
from jaxalt.support.display import Block, Caution, Displayable, Table, counted, percent, show
from jaxalt.support.files import plain
from jaxalt.support.notices import notice

# Unused resamples could all belong in one tail. They matter once they are more than one in this many of a tail's.
_TAIL_RESAMPLES_TO_ONE_UNUSED = 5
# The search for a time ends below this only if no time is short enough.
_NO_TIME = 1e-290


@dataclass(frozen=True, repr=False, eq=False)
class Interval(Displayable):
    """An estimate with its bounds: floats from one fit, and arrays from many, with NaN where there is no estimate.

    An end that the data leave open, or that a one-sided bound does not ask for, is the end of the quantity's range,
    such as 0 or inf.

    Attributes:
        quantity: The name of what was estimated.
        estimate: Its estimate.
        std_error: The estimate's standard error.
        lower: The lower bound.
        upper: The upper bound.
        method: The interval method, such as "profile".
        level: The confidence level.
        side: The bounds that were asked for: "both", "lower" or "upper".
        lost: The number of resamples without an estimate.
        notes: How the interval was made.
        warnings: What may make it misleading.
    """

    quantity: str
    estimate: Float[Any, "*sets"]
    std_error: Float[Any, "*sets"]
    lower: Float[Any, "*sets"]
    upper: Float[Any, "*sets"]
    method: str
    level: float
    side: str
    lost: Int[Any, "*sets"] = 0
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    _open: tuple[str, ...] = field(default=())
    """The sides on which the data put no limit."""
    _never: bool = False
    """Whether it is a time that is never reached."""

    def _end(self, side: str) -> Float[Any, "*sets"]:
        return self.lower if side == "lower" else self.upper

    def _asks_for(self, side: str) -> bool:
        return self.side in ("both", side)

    def _blocks(self) -> list[Block]:
        if np.ndim(self.estimate):
            request = Request(method=self.method, level=self.level, side=self.side)
            return [f"{request}s for {self.quantity} in {len(self.estimate):,} fits", *map(Caution, self.warnings)]
        return [interval_table("quantity", [self]), *self.notes, *map(Caution, self.warnings)]


def interval_to_dict(interval: Interval) -> dict[str, Any]:
    document = {
        "estimate": interval.estimate,
        "std_error": interval.std_error,
        "lower": interval.lower if interval._asks_for("lower") else None,
        "upper": interval.upper if interval._asks_for("upper") else None,
        "method": interval.method,
        "unbounded": list(interval._open),
    }
    if interval._never:
        document["never"] = True
    if interval.method in INTERVAL_METHODS and INTERVAL_METHODS[interval.method].resamples:
        document["lost"] = interval.lost
    return document


def end_headers(sides: Iterable[str], level: float) -> dict[str, str]:
    """For each end that one of these intervals has, its column's header."""
    wanted = set(sides)
    return {end: f"{end} {percent(level)}" for end in ("lower", "upper") if wanted & {"both", end}}


def _end_cell(interval: Interval, side: str) -> object:
    if not interval._asks_for(side):
        return ""
    if side in interval._open:
        return "unbounded"
    return interval._end(side)


def interval_cells(interval: Interval, ends: Iterable[str]) -> list[object]:
    """A row of a table: the name, the estimate, its standard error, and these ends."""
    estimate = "never" if interval._never else interval.estimate
    bounds = [_end_cell(interval, end) for end in ends]
    return [interval.quantity, estimate, interval.std_error, *bounds]


def interval_table(title: str, intervals: Sequence[Interval], meanings: Sequence[str] = ()) -> Table:
    ends = end_headers((interval.side for interval in intervals), intervals[0].level)
    rows = [interval_cells(interval, ends) for interval in intervals]
    for row, meaning in zip(rows, meanings, strict=False):
        if meaning:
            row[0] = f"{row[0]} ({meaning})"
    return Table([title, "estimate", "std. error", *ends.values()], rows)


def scaled_interval(interval: Interval, name: str, factor: float) -> Interval:
    return replace(
        interval,
        quantity=name,
        estimate=factor * interval.estimate,
        std_error=factor * interval.std_error,
        lower=factor * interval.lower,
        upper=factor * interval.upper,
    )


def hopeful_warnings(target: Target, side: str) -> list[str]:
    """For a one-sided bound on the optimistic side."""
    if {side, target.safe_side} != {"lower", "upper"}:
        return []
    return [
        notice(
            "optimistic-side",
            "The {side} bound on {name} is its hopeful side. For the cautious one, use {safe}.",
            side=side,
            name=target.name,
            safe=cure("side", "safe"),
        )
    ]


def interval_notes(request: Request, resampling: Resampling, source: str) -> tuple[str, ...]:
    return (INTERVAL_METHODS[request.method].note(request, resampling, source),)


def batch_interval(target: Target, ends: Ends, request: Request, resampling: Resampling) -> Interval:
    """From the ends of one target."""
    interval = Interval(
        quantity=target.name,
        estimate=ends.estimate[:, 0],
        std_error=ends.std_error[:, 0],
        lower=ends.lower[:, 0],
        upper=ends.upper[:, 0],
        method=request.method,
        level=request.level,
        side=request.side_of(target),
        lost=ends.lost[:, 0],
        notes=interval_notes(request, resampling, ends.source),
    )
    warnings = []
    for side in filter(interval._asks_for, ("lower", "upper")):
        if missing := int((np.isfinite(interval.estimate) & np.isnan(interval._end(side))).sum()):
            warnings.append(
                f"The {request.method} method gives no {side} end for {target.name} in {counted(missing, 'data set')} "
                "with an estimate, so that end is NaN. Try another method."
            )
    return replace(interval, warnings=tuple(warnings))


def _without_bounds(interval: Interval, reason: str) -> Interval:
    return replace(interval, std_error=math.nan, lower=math.nan, upper=math.nan, lost=0, warnings=(reason,))


def _with_ends_explained(interval: Interval, target: Target) -> Interval:
    """Says why an end is missing or open."""
    estimate = interval.estimate
    if target.is_time and 0 < estimate < _NO_TIME:
        reason = f"{target.name} is 0: at the estimate, more than that share of units is past the limit from the start."
        return _without_bounds(replace(interval, estimate=0.0), f"{reason} Check the limit.")
    has_no_ends = math.isnan(interval.lower) and math.isnan(interval.upper)
    at_end_of_range = math.isfinite(estimate) and estimate in (target.range.lower, target.range.upper)
    if interval._never or (has_no_ends and at_end_of_range):
        value = "never reached" if interval._never else show(estimate)
        reason = (
            f"{target.name} is {value} at the estimate, which puts it where no unit fails. It has no bounds here, so "
            "see the interval of the share, limit or threshold that decides it."
        )
        return _without_bounds(interval, reason)
    if math.isinf(estimate):
        return _without_bounds(interval, f"{target.name} does not exist: at these parameters it is infinite.")

    missing_sides = []
    open_sides = []
    for side, limit in (("lower", target.range.lower), ("upper", target.range.upper)):
        if not interval._asks_for(side):
            continue
        end = interval._end(side)
        if math.isnan(end):
            missing_sides.append(side)
        elif end == limit and estimate != limit:
            open_sides.append(side)

    warnings = []
    if missing_sides:
        sides = " or ".join(missing_sides)
        cure = "Use the profile method." if interval.method == "wald" else "Try another method."
        warnings.append(f"The {interval.method} method gives no {sides} end for {target.name}. {cure}")
    warnings += [f"The data put no {side} limit on {target.name} at this level." for side in open_sides]
    return replace(interval, warnings=tuple(warnings), _open=tuple(open_sides))


def single_interval(target: Target, ends: Ends, column: int, request: Request, resampling: Resampling) -> Interval:
    """From a batch of one, with its troubles put in words."""
    estimate = float(ends.estimate[0, column])
    interval = Interval(
        quantity=target.name,
        estimate=estimate,
        std_error=float(ends.std_error[0, column]),
        lower=float(ends.lower[0, column]),
        upper=float(ends.upper[0, column]),
        method=request.method,
        level=request.level,
        side=request.side_of(target),
        lost=int(ends.lost[0, column]),
        _never=target.is_time and estimate == math.inf,
    )
    interval = _with_ends_explained(interval, target)
    warnings = list(interval.warnings)
    notes = list(interval_notes(request, resampling, ends.source))

    unused = int(ends.unused[0, column]) if math.isfinite(estimate) else 0
    if unused or interval.lost:
        count = f"{counted(max(interval.lost, unused), 'resample')} of {resampling.resamples:,} had no estimate"
        if unused > request.tail * resampling.resamples / _TAIL_RESAMPLES_TO_ONE_UNUSED:
            warnings.append(f"{count}. That is enough to move the ends, which hold only for tests that give one.")
        elif interval.lost > unused:
            notes.append(f"{count}. They count through the limit that their likelihood rises to.")
        else:
            notes.append(f"{count}: too few to move the ends much.")

    warnings += hopeful_warnings(target, interval.side)
    warnings += question_warnings(target, estimate)
    if target.meaning:
        notes.append(target.meaning)
    return replace(interval, notes=tuple(notes), warnings=tuple(warnings))


@dataclass(frozen=True, repr=False, eq=False)
class Summary(Displayable):
    """A result with its intervals. It prints as tables, and `to_dict` gives what `--json` prints."""

    _document: dict[str, Any]
    _opening: list[Block]
    _tables: list[Block]

    @property
    def warnings(self) -> tuple[str, ...]:
        """What may make the result misleading, each with what to do."""
        return tuple(self._document["warnings"])

    def to_dict(self) -> dict[str, Any]:
        """The result as plain dicts, lists and numbers: what `--json` prints."""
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


def prediction_interval(
    target: Target, estimate: Float[np.ndarray, "sets"], ends: Float[np.ndarray, "sets 2"], request: Request
) -> Interval:
    return Interval(
        quantity=target.name,
        estimate=estimate,
        std_error=np.nan * estimate,
        lower=ends[:, 0],
        upper=ends[:, 1],
        method=request.method,
        level=request.level,
        side=request.side_of(target),
        notes=("A prediction interval holds both chance and the doubt about the parameters.",),
    )


def first_of(interval: Interval) -> Interval:
    """From the arrays of a batch of one."""
    return replace(
        interval,
        estimate=interval.estimate.item(),
        std_error=interval.std_error.item(),
        lower=interval.lower.item(),
        upper=interval.upper.item(),
    )
