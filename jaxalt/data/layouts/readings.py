"""The readings of a degradation test: a row for each, a column for each unit, or a column for each time."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxalt.data.climates import holds_two_stresses
from jaxalt.data.filters import Condition, describe_kept
from jaxalt.data.layouts.observations import Instructions, Observations
from jaxalt.data.layouts.units import read_counts, read_times
from jaxalt.data.layouts.value_columns import value_column
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import (
    READING_UNITS,
    STRESS_UNITS,
    SUMMARIES,
    TIME_UNITS,
    heading,
    spoken,
    stress_kind,
    tidy,
    time_unit_in,
)
from jaxalt.dataset.rows import Rows
from jaxalt.options.cures import cure
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed
from jaxalt.support.notices import notice

_SIDES = {">": 1.0, "\u2265": 1.0, "<": -1.0, "\u2264": -1.0}
# Columns whose values lie further apart than so many of the others' ranges are not on one scale.
_FAR_APART = 2.0
# That range is between these quantiles, so that a stray reading does not widen it.
_RANGE_QUANTILES = (0.05, 0.95)
_SAME_UNIT = {"percent": "%", "pct": "%", "lumen": "lm", "lumens": "lm", "lx": "lux", "ohms": "ohm"}
_TIMED_HEADER = re.compile(
    r"(?:t|time|at|after)?[\s_=]*"
    r"(?P<digits>\d[\d.,]*(?:[ '\u2019]\d{3})*(?:e[+-]?\d+)?)[\s_]*"
    r"\(?(?P<time_unit>[^\d\s()]*)\)?"
    r"(?:\s*\(.*\))?",  # The unit of the readings.
    re.IGNORECASE,
)


class _Readings(NamedTuple):
    """`values` is NaN where a reading is missing. `sides` is 1 for ">50", -1 for "<0.1", and 0 for an exact one."""

    values: Float[np.ndarray, "readings"]
    sides: Float[np.ndarray, "readings"]


def _take_off_signs(table: Table, column: int) -> Float[np.ndarray, "rows"]:
    """The side on which each reading is censored. The cells are left with the bare limits."""
    cells = table.cells[column]
    if cells.dtype != object:
        return np.zeros(len(table.lines))
    sides = np.array([_SIDES.get(tidy(cell)[:1], 0.0) for cell in cells])
    bare_cells = list(cells)
    for row in np.flatnonzero(sides):
        bare_cells[row] = tidy(cells[row])[1:].removeprefix("=")
    table.cells[column] = np.array(bare_cells, object)
    return sides


def _read_column(table: Table, role: str, column: int) -> _Readings:
    sides = _take_off_signs(table, column)
    table.used[role] = column
    table.refuse_merged(column)
    parsed = table.parse(column, STRESS_UNITS)
    table.refuse(
        parsed.marked | np.isinf(parsed.values), column, '"{cell}" is no reading. For a limit, write >50 or <0.1.'
    )
    table.refuse((sides != 0) & np.isnan(parsed.values), column, "has a sign but no limit. Write it as >50.")
    return _Readings(values=parsed.values, sides=sides)


def _read_columns(table: Table, role: str, columns: list[int]) -> _Readings:
    """The readings of one column after another."""
    by_column = [_read_column(table, f"{role} {column}", column) for column in columns]
    values = np.concatenate([readings.values for readings in by_column])
    sides = np.concatenate([readings.sides for readings in by_column])
    _refuse_mixed_units(table, columns, values.reshape(len(columns), -1))
    return _Readings(values=values, sides=sides)


def _times(table: Table) -> Float[np.ndarray, "rows"]:
    column = table.require("time", "the time of each reading")
    time = read_times(table, "time", column).values
    table.refuse(np.isnan(time), column, "has no time. Give the time since the test began.")
    return time


def _observations(
    table: Table,
    origin: Int[np.ndarray, "readings"],
    time: Float[np.ndarray, "readings"],
    readings: _Readings,
    unit_labels: Shaped[np.ndarray, "readings"] | None,
) -> Observations:
    """A row for each reading that is not missing."""
    kept = ~np.isnan(readings.values)
    counts = read_counts(table, "count", 1.0)[origin]
    missing = int((~kept).sum())
    if missing:
        table.notes.append(f"Missing, and left out: {counted(missing, 'reading')}.")
    if not kept.any():
        raise InputError(f"{table.source}: holds no reading. Fill in the values.")
    rows = Rows(time=time[kept], failed=counts[kept], survived=0 * counts[kept], value=readings.values[kept])
    if readings.sides.any():
        rows = rows._replace(side=readings.sides[kept])
    stresses = {}
    if unit_labels is not None:
        stresses["unit"] = unit_labels[kept]
    return Observations(rows=rows, origin=origin[kept], stresses=stresses)


def _unit_labels(table: Table) -> Shaped[np.ndarray, "rows"] | None:
    """Which test unit each row belongs to, if a column says so."""
    column = table.find("unit")
    if column is None:
        return None
    table.used["unit"] = column
    return table.labels(column)


def read_readings(table: Table, told: Instructions) -> Observations:
    """Each row has one reading and its time."""
    column = value_column(table)
    time = _times(table)
    readings = _read_column(table, "value", column)
    return _observations(table, np.arange(len(time)), time, readings, _unit_labels(table))


def _unit_of_readings(table: Table, column: int) -> str:
    """From the cells, or from the last brackets of the header that hold no unit of time."""
    in_cells = table.parse(column, STRESS_UNITS).unit
    if in_cells:
        return in_cells.casefold()
    brackets = [text.strip() for text in re.findall(r"[(\[]([^)\]]*)[)\]]", table.names[column])]
    in_header = [text for text in brackets if spoken(text) not in TIME_UNITS]
    if in_header:
        return in_header[-1].casefold()
    return ""


def _refuse_mixed_units(table: Table, columns: list[int], values: Float[np.ndarray, "columns rows"]) -> None:
    """A report often has the first reading in lumens, and the later ones as percentages of it."""
    units = np.array([_unit_of_readings(table, column) for column in columns])
    known_units = [unit for unit in dict.fromkeys(units.tolist()) if unit in READING_UNITS]
    stated_units_differ = len({_SAME_UNIT.get(unit, unit) for unit in known_units}) > 1
    for unit in known_units:
        has_unit = units == unit
        in_unit = values[has_unit]
        in_unit = in_unit[~np.isnan(in_unit)]
        others = values[~has_unit]
        others = others[~np.isnan(others)]
        if not (len(in_unit) and len(others)):
            continue
        # Where the other columns state no unit, the values must show that theirs is another.
        distance = abs(np.median(in_unit) - np.median(others))
        range_of_others = np.ptp(np.quantile(others, _RANGE_QUANTILES))
        if distance > _FAR_APART * range_of_others or stated_units_differ:
            name = table.names[columns[int(np.argmax(has_unit))]]
            other_name = table.names[columns[int(np.argmax(~has_unit))]]
            raise InputError(
                f'{table.source}: "{name}" has readings near {np.median(in_unit):.4g}, and "{other_name}" seems to be '
                "in another unit. Give them all in one. For percentages of the first reading, put 100 in its place."
            )


def _is_text(cells: Shaped[np.ndarray, "rows"]) -> bool:
    return cells.dtype == object and not any(re.search(r"\d", tidy(cell)) for cell in cells)


def _could_be_a_unit(table: Table, column: int) -> bool:
    if column == table.find("group") or table.names[column].lower().startswith("temp"):
        return False
    if stress_kind(table.names[column]) == "condition" or holds_two_stresses(table, column):
        return False
    return not table.is_named_for("count", column) and not _is_text(table.cells[column])


def _is_summary(name: str) -> bool:
    header, _ = heading(name)
    return bool(SUMMARIES.fullmatch(header))


def _without_summaries(table: Table, columns: list[int]) -> list[int]:
    """Set aside columns such as the mean of the units, unless there are no others."""
    summaries = [column for column in columns if _is_summary(table.names[column])]
    if not 0 < len(summaries) < len(columns):
        return columns
    table.notes.append(f"Skipped as summaries of the units: {listed(table.names[column] for column in summaries)}.")
    for column in summaries:
        table.used[f"unread {column}"] = column
    return [column for column in columns if column not in summaries]


def read_by_unit(table: Table, told: Instructions) -> Observations:
    """Every column is a unit's but the time, the group, a temperature or condition, and text such as remarks."""
    time = _times(table)
    columns = [column for column in table.unused() if _could_be_a_unit(table, column)]
    columns = _without_summaries(table, columns)
    if not columns:
        raise InputError(f"{table.source}: has no column of readings beside the time. Add one for each unit.")
    readings = _read_columns(table, "unit", columns)
    names = [table.names[column] for column in columns]
    origin = np.tile(np.arange(len(time)), len(columns))
    unit_labels = np.repeat(np.array(names, object), len(time))
    table.notes.append(f"Each of these columns is one unit: {listed(names)}.")
    return _observations(table, origin, time[origin], readings, unit_labels)


def _timed_headers(table: Table) -> dict[int, re.Match[str]]:
    """The headers that are times, by their columns."""
    headers = {}
    for column, name in enumerate(table.names):
        header = _TIMED_HEADER.fullmatch(name)
        if header is None:
            continue
        if not header["time_unit"] or spoken(header["time_unit"]) in TIME_UNITS:
            headers[column] = header
    return headers


def _warn_of_doubtful_headers(table: Table, times: dict[int, float]) -> None:
    """A spoilt header would cost a column of readings, or make a row of them pass for the header."""
    for column in range(min(times), max(times)):
        is_a_stress = stress_kind(table.names[column]) is not None
        if column not in times and not is_a_stress and np.isfinite(table.numbers_if_any(column)).any():
            table.warnings.append(
                f'"{table.names[column]}" stands among the times, but names none. If it holds readings, rename it.'
            )
    if (np.diff(list(times.values())) < 0).any():
        table.warnings.append(
            f"The times in the header are out of order: {listed(map(tidy, times.values()))}. If these are readings, "
            "give every column a name in the row above."
        )


def _times_kept(table: Table, times: dict[int, float], condition: Condition) -> dict[int, float]:
    """Those columns' times that meet the condition. The other columns are never read."""
    unit = time_unit_in(condition.column)
    if unit and table.time_unit and unit != table.time_unit:
        raise InputError(
            notice(
                "other-time-unit",
                "{source}: {where} is in {unit}, but the table's times are in {found}. Give it in {found}.",
                source=table.source,
                where=cure("where", str(condition)),
                unit=unit,
                found=table.time_unit,
            )
        )
    kept = condition.holds(np.array(list(times.values())), table.source)
    table.notes.append(describe_kept(condition, kept, "time", table.source))
    remaining = {}
    for column, is_kept in zip(times, kept, strict=True):
        if is_kept:
            remaining[column] = times[column]
        else:
            table.used[f"unread {column}"] = column
    return remaining


def read_by_time(table: Table, told: Instructions) -> Observations:
    """A header such as 500, t500 or "500 h" is a time. The readings' unit may follow in brackets."""
    headers = _timed_headers(table)
    if not headers:
        raise InputError(f'{table.source}: has no column named for a time, such as 500 or "500 h". Rename them.')
    for column, header in headers.items():
        table.take_time_unit(TIME_UNITS.get(spoken(header["time_unit"]), ""), column)
    times = {column: table.number_in_name(column, header["digits"]) for column, header in headers.items()}
    _warn_of_doubtful_headers(table, times)
    for condition in told.on_times:
        times = _times_kept(table, times, condition)
    readings = _read_columns(table, "time", list(times))
    row_count = len(table.lines)
    origin = np.tile(np.arange(row_count), len(times))
    time = np.repeat(list(times.values()), row_count)
    unit_labels = _unit_labels(table)
    if unit_labels is None:
        # Each row is a unit, which is known by its line.
        unit_labels = table.lines.astype(str).astype(object)
    return _observations(table, origin, time, readings, unit_labels[origin])
