"""Readings as changes from each unit's own start, and a limit that is such a change. This runs on the host."""

import math
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxalt.dataset.levels import distinct_stresses
from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of, known_readings, rows_of
from jaxalt.model.kinds.degradation.paths import PERCENT
from jaxalt.model.variance_analysis import equal_means_p_value
from jaxalt.options.cures import NAME, VALUE, cure
from jaxalt.stress.relations import level_name
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice

RELATIVE = "relative"
ABSOLUTE = "absolute"
# With no reading at time 0, first readings within this share of the test's length stand for the start.
_EARLY_ENOUGH = 0.02
# Starts plainly differ if chance would part them so far in fewer tests than this.
_START_SIGNIFICANCE = 0.005


class Change(NamedTuple):
    """`kind` is RELATIVE, for an `amount` in percent, or ABSOLUTE."""

    amount: float
    kind: str

    def __str__(self) -> str:
        return f"{self.amount:+.15g}{'%' if self.kind == RELATIVE else ''}"


def as_change(given: object) -> Change:
    text = str(given).replace("\N{MINUS SIGN}", "-").replace(" ", "")
    kind = RELATIVE if text.endswith("%") else ABSOLUTE
    try:
        amount = float(text.removesuffix("%"))
    except ValueError:
        amount = math.nan
    if not math.isfinite(amount) or amount == 0:
        template = '{option} must be a change other than 0, such as +5%, -20% or +2.5, not "{given}".'
        raise InputError(notice("not-a-change", template, option=cure("fails_after"), given=given))
    return Change(amount, kind)


def are_changes(data: Data, kind: str) -> bool:
    """A model of changes is planned without readings at time 0, and simulates changes."""
    conditions = conditions_of(data)
    if conditions.changes or conditions.plan is None:
        return conditions.changes == kind
    return known_readings(data) is None or bool(rows_of(data).time.all())


def _unit_codes(conditions: Conditions, rows: Rows, stresses: list[str]) -> Int[np.ndarray, "rows"]:
    """A reading with no name is a unit of its own."""
    names = np.array([level_name(name) for name in conditions.columns.get("unit", [""] * conditions.size)])
    _, codes = np.unique(names, return_inverse=True)
    codes = np.where(np.isin(names, ["", "nan"]), len(codes) + np.arange(len(codes)), codes)

    # Where each oven numbers its own units, one name is read after time 0 under two stresses.
    _, history = distinct_stresses(conditions, stresses)
    pairs = np.column_stack([codes, history])
    later_pairs = np.unique(pairs[rows.time > 0], axis=0)
    if len(np.unique(later_pairs[:, 0])) == len(later_pairs):
        pairs = pairs[:, :1]
    _, codes = np.unique(pairs, axis=0, return_inverse=True)
    return codes.ravel()


def _start_time(conditions: Conditions, rows: Rows) -> float:
    first = float(rows.time.min())
    if first == rows.time.max():
        raise InputError(f"{conditions.source}: has readings at one time only, so nothing has changed. Add later ones.")
    if first > _EARLY_ENOUGH * rows.time.max():
        raise InputError(
            notice(
                "no-start",
                "{source}: has no reading at time 0 for {fails_after} to count from. Add those; or if the values are "
                "changes already, give {fails_at} and {start}.",
                source=conditions.source,
                fails_after=cure("fails_after"),
                fails_at=cure("fails_at", VALUE),
                start=cure("fix", "0", key="start", quoted=False),
            )
        )
    return first


def _refuse(conditions: Conditions, wrong: Bool[np.ndarray, "rows"], words: str) -> None:
    if wrong.any():
        raise InputError(
            notice("no-start", "{place}: {words}", place=conditions.place(int(wrong.argmax())), words=words)
        )


def _check_starts(conditions: Conditions, rows: Rows, is_start: Bool[np.ndarray, "rows"], kind: str) -> None:
    if rows.side is not None:
        _refuse(
            conditions,
            is_start & (rows.side != 0),
            "a unit's start is censored, so its changes are unknown. Give its value.",
        )
    if kind == RELATIVE:
        cure_words = "so a percentage of it means nothing. Correct it, or give the limit in the readings' own unit."
        _refuse(conditions, is_start & (rows.value == 0), f"the start is 0, {cure_words}")
        usual_sign = np.sign(np.median(rows.value[is_start]))
        _refuse(
            conditions,
            is_start & (np.sign(rows.value) != usual_sign),
            f"the start has another sign than most, {cure_words}",
        )


def _starts(
    conditions: Conditions, rows: Rows, is_start: Bool[np.ndarray, "rows"], stresses: list[str]
) -> tuple[Float[np.ndarray, "rows"], int]:
    """Each row's start, and how many readings have only the mean of all starts for theirs."""
    units = _unit_codes(conditions, rows, stresses)
    weights = rows.failed * is_start
    own_weight = np.bincount(units, weights)[units]
    has_own = own_weight > 0
    _, first_at_each_time = np.unique(np.column_stack([units, rows.time]), axis=0, return_index=True)
    is_read_again = np.bincount(units[first_at_each_time])[units] > 1
    words = notice(
        "no-start",
        "its unit is read several times, but not at the start. Add that reading, or leave the unit out with {where}.",
        where=cure("where"),
    )
    _refuse(conditions, is_read_again & ~has_own, words)
    own_start = np.bincount(units, weights * rows.value)[units] / np.where(has_own, own_weight, 1.0)
    mean_start = np.average(rows.value, weights=weights)
    return np.where(has_own, own_start, mean_start), int(rows.failed[~has_own].sum())


def _warnings(rows: Rows, start_time: float, without_own: int) -> list[str]:
    warnings = []
    if start_time:
        warnings.append(f"No unit was read at time 0, so the readings at time {start_time:g} stand for the start.")
    if without_own:
        mean_start = np.average(rows.value, weights=rows.failed * (rows.time == start_time))
        warnings.append(
            f"For {counted(without_own, 'unit')} read only once, the change is from the mean start, {mean_start:.6g}. "
            "The bounds take that mean as known."
        )
    return warnings


def _chance_of_such_means(values: Float[np.ndarray, "starts"], labels: Shaped[np.ndarray, "starts"]) -> float:
    """If the labels made no difference."""
    names, groups = np.unique(labels, return_inverse=True)
    if not 1 < len(names) < len(values):
        return 1.0
    with np.errstate(divide="ignore", invalid="ignore"):
        return equal_means_p_value(values, groups, np.ones(len(values)))


def _unlike_start_warnings(conditions: Conditions, rows: Rows, is_start: Bool[np.ndarray, "rows"]) -> list[str]:
    """For units that have only the mean of all starts."""
    return [
        notice(
            "unlike-starts",
            'The starts differ with "{name}" by more than chance, so changes from their mean are biased. For a start '
            "of each value, copy that column, and name the copy with {unit_column}.",
            name=name,
            unit_column=cure("column", NAME, key="unit"),
        )
        for name, labels in conditions.columns.items()
        if name != "unit" and _chance_of_such_means(rows.value[is_start], labels[is_start]) < _START_SIGNIFICANCE
    ]


def _rows_kept(conditions: Conditions, kept: Bool[np.ndarray, "rows"]) -> Conditions:
    lines = np.arange(1, conditions.size + 1) if conditions.lines is None else conditions.lines
    return replace(
        conditions,
        size=int(kept.sum()),
        columns={name: values[kept] for name, values in conditions.columns.items()},
        groups=None if conditions.groups is None else conditions.groups[kept],
        lines=lines[kept],
        withdrawn=None,
        plan=None,
    )


def changes_from_start(data: Data, kind: str, stresses: list[str]) -> Data:
    """The readings after the start, each as its change. What cannot be converted is left for the model to refuse."""
    conditions = conditions_of(data)
    if known_readings(data) is None or data.replicates or conditions.changes or are_changes(data, kind):
        return data
    rows = rows_of(data)
    start_time = _start_time(conditions, rows)
    is_start = rows.time == start_time
    _check_starts(conditions, rows, is_start, kind)
    starts, without_own = _starts(conditions, rows, is_start, stresses)

    scale = starts / PERCENT if kind == RELATIVE else np.ones_like(starts)
    side = None if rows.side is None else rows.side * np.sign(scale)
    changed = rows._replace(value=(rows.value - starts) / scale, side=side, before=None)
    in_percent = " in percent" if kind == RELATIVE else ""
    warnings = _warnings(rows, start_time, without_own)
    if without_own:
        warnings += _unlike_start_warnings(conditions, rows, is_start)
    conditions = replace(
        _rows_kept(conditions, ~is_start),
        changes=kind,
        notes=(*conditions.notes, f"The model is of each later reading's change{in_percent}, with start held at 0."),
        warnings=(*conditions.warnings, *warnings),
    )
    return Data(jax.tree.map(lambda column: column[~is_start], changed), conditions)
