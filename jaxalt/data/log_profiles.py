"""From a log with timestamps to a profile: its order, its repeated times, its blanks and its gaps."""

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxalt.data.logs import SECONDS_IN
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import MISSING, STRESS_UNITS, TIME_UNITS, spoken, stress_kind
from jaxalt.options.cures import cure
from jaxalt.stress.profiles import Profile
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed
from jaxalt.support.notices import Blank, notice

# A step this many times the usual one has lost a row. Less is a logger's jitter, or a longer month.
_GAP_STEPS = 1.5
# Daylight saving repeats a few timestamps. With this many rows to each, they lack their time of day or their site.
_CROWDED_ROWS = 2

Stresses = dict[str, Shaped[np.ndarray, "knots"]]


def _clock_unit(table: Table, time_unit: str) -> str:
    unit = TIME_UNITS.get(spoken(time_unit), time_unit)
    if unit in SECONDS_IN:
        return unit
    raise InputError(
        notice(
            "no-clock-unit",
            "{source}: has timestamps, but {why}. Give the unit of the test's times with {time_unit}: {units}.",
            source=table.source,
            why=f"a clock does not count {unit}" if unit else "the unit of time is not known",
            time_unit=cure("time_unit", Blank("UNIT")),
            units=listed(SECONDS_IN),
        )
    )


def _logged_stresses(table: Table) -> Stresses:
    """The columns that hold anything, row by row."""
    group_column = table.find("group")
    if group_column is not None:
        count = len(set(table.labels(group_column)))
        if count > 1:
            raise InputError(f"{table.source}: has {count} profiles. Keep only the one for the use stress.")
    stresses, faults = table.stresses()
    if faults:
        raise InputError(next(iter(faults.values())))
    logged = {}
    for name, values in stresses.items():
        column = table.names.index(name)
        if values.dtype == object and all(label.casefold() in MISSING for label in set(values)):
            table.notes.append(f'"{name}" is empty, and is not read.')
            continue
        if values.dtype == object and stress_kind(name) in ("temperature", "humidity"):
            table.parse(column, STRESS_UNITS)  # It names the cell that is no number.
        if values.dtype != object:
            table.refuse(np.isinf(values), column, '"{cell}" is no stress. Correct the cell, or empty it.')
        if column != group_column:
            logged[name] = values
    if not logged:
        raise InputError(f"{table.source}: has no stress column. Add one, such as temp_c.")
    return logged


def _numbers_at_knots(
    values: Float[np.ndarray, "rows"], knot_of_row: Int[np.ndarray, "rows"], knots: Float[np.ndarray, "knots"]
) -> Float[np.ndarray, "knots"]:
    """The mean of each knot's rows. A knot with none lies on the line between its neighbours."""
    is_filled = ~np.isnan(values)
    counts = np.bincount(knot_of_row[is_filled], minlength=len(knots))
    totals = np.bincount(knot_of_row[is_filled], values[is_filled], minlength=len(knots))
    known = counts > 0
    return np.interp(knots, knots[known], totals[known] / counts[known])


def _labels_at_knots(
    labels: Shaped[np.ndarray, "rows"], knot_of_row: Int[np.ndarray, "rows"], knots: Float[np.ndarray, "knots"]
) -> Shaped[np.ndarray, "knots"]:
    """The last label that was logged by each knot, or else the first."""
    rows = np.flatnonzero(labels != "")
    rows = rows[np.argsort(knot_of_row[rows], kind="stable")]
    latest = np.searchsorted(knot_of_row[rows], np.arange(len(knots)), side="right") - 1
    return labels[rows[np.maximum(latest, 0)]]


def _at_knots(table: Table, knot_of_row: Int[np.ndarray, "rows"], knots: Float[np.ndarray, "knots"]) -> Stresses:
    stresses = {}
    for name, values in _logged_stresses(table).items():
        if values.dtype == object:
            blanks = int((values == "").sum())
            stresses[name] = _labels_at_knots(values, knot_of_row, knots)
        else:
            blanks = int(np.isnan(values).sum())
            stresses[name] = _numbers_at_knots(values, knot_of_row, knots)
        if blanks:
            table.notes.append(f'Filled in from the rows around: {counted(blanks, "empty cell")} of "{name}".')
    return stresses


def _check_timestamps(table: Table, knots: Float[np.ndarray, "knots"], knot_of_row: Int[np.ndarray, "rows"]) -> None:
    if len(knots) < 2:
        raise InputError(f"{table.source}: has only one timestamp, so it spans no time. Add the other rows.")
    if len(knot_of_row) >= _CROWDED_ROWS * len(knots):
        is_repeated = np.bincount(knot_of_row)[knot_of_row] > 1
        message = "several rows have the timestamp {cell}. Add the time of day, or keep the rows of one place."
        table.refuse(is_repeated, table.used["timestamp"], message)


def _describe(table: Table, knots: Float[np.ndarray, "knots"], usual_step: float, unit: str) -> None:
    rows = counted(len(table.lines), "row")
    table.notes.append(f"Read as a log of {rows} over {knots[-1]:,.6g} {unit}, with a usual step of {usual_step:.6g}.")
    repeated = len(table.lines) - len(knots)
    if repeated:
        table.notes.append(f"Averaged with another of the same timestamp: {counted(repeated, 'row')}.")
    steps = np.diff(knots)
    gaps = steps[steps > _GAP_STEPS * usual_step]
    if len(gaps):
        table.notes.append(
            f"Filled from the rows at either end: {counted(len(gaps), 'gap')}, of up to {gaps.max():,.6g} {unit}."
        )


def _in_steps(knots: Float[np.ndarray, "knots"], stresses: Stresses, repeat: bool) -> Profile:
    """Each row holds for the time that is nearer to it than to any other. Holds cost far less than ramps."""
    middles = (knots[:-1] + knots[1:]) / 2
    edges = np.concatenate([knots[:1], np.repeat(middles, 2), knots[-1:]])
    return Profile(edges, {name: np.repeat(values, 2) for name, values in stresses.items()}, repeat=repeat)


def log_profile(table: Table, seconds: Float[np.ndarray, "rows"], time_unit: str, repeat: bool) -> Profile:
    """`seconds` are from `timestamps_of`. The table's notes say what was made of the log."""
    unit = _clock_unit(table, time_unit)
    distinct_seconds, knot_of_row = np.unique(seconds, return_inverse=True)
    knots = distinct_seconds / SECONDS_IN[unit]
    _check_timestamps(table, knots, knot_of_row)
    stresses = _at_knots(table, knot_of_row, knots)
    usual_seconds = float(np.quantile(np.diff(distinct_seconds), 0.5, method="lower"))
    _describe(table, knots, usual_seconds / SECONDS_IN[unit], unit)
    if repeat:
        # The last row too has its step, which leads back to the first.
        knots = np.append(knots, (distinct_seconds[-1] + usual_seconds) / SECONDS_IN[unit])
        stresses = {name: np.append(values, values[:1]) for name, values in stresses.items()}
    return _in_steps(knots, stresses, repeat)
