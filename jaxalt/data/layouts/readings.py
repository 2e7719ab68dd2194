"""The readings of a degradation test: a row for each, a column for each unit, or a column for each time."""

import re

import numpy as np

from jaxalt.data.layouts.observations import Instructions, Observations
from jaxalt.data.layouts.units import read_counts, read_times
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import READING_UNITS, STRESS_UNITS, SUMMARIES, TIME_UNITS, heading, spoken, tidy
from jaxalt.dataset.rows import Rows
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed

_SIDES = {">": 1.0, "\u2265": 1.0, "<": -1.0, "\u2264": -1.0}
# Columns whose values lie further apart than so many of the others' ranges are not on one scale.
_FAR_APART = 2.0
_SAME_UNIT = {"percent": "%", "pct": "%", "lumen": "lm", "lumens": "lm", "lx": "lux", "ohms": "ohm"}
_TIMED_HEADER = re.compile(
    r"(?:t|time|at|after)?[\s_=]*(\d[\d.,]*)[\s_]*\(?([^\d\s()]*)\)?(?:\s*\(.*\))?", re.IGNORECASE
)


def _values(table: Table, role: str, at: int) -> tuple[np.ndarray, np.ndarray]:
    """NaN where a reading is missing. The second array is 1 for ">50", and -1 for "<0.1"."""
    sides, cells = np.zeros(len(table.lines)), table.cells[at]
    if cells.dtype == object:
        sides = np.array([_SIDES.get(tidy(cell)[:1], 0.0) for cell in cells])
        bare = (tidy(cell)[1:].removeprefix("=") if side else cell for cell, side in zip(cells, sides, strict=True))
        table.cells[at] = np.array(list(bare), object)
    table.used[role] = at
    table.refuse_merged(at)
    numbers = table.parse(at, STRESS_UNITS)
    table.refuse(
        numbers.marked | np.isinf(numbers.values), at, '"{cell}" is no reading. For a limit, write >50 or <0.1.'
    )
    table.refuse((sides != 0) & np.isnan(numbers.values), at, "has a sign but no limit. Write it as >50.")
    return numbers.values, sides


def _times(table: Table) -> np.ndarray:
    time = read_times(table, "time", at := table.require("time", "the time of each reading"))[0]
    table.refuse(np.isnan(time), at, "has no time. Give the time since the test began.")
    return time


def _observed(
    table: Table, origin: np.ndarray, time: np.ndarray, values: np.ndarray, sides: np.ndarray, units: np.ndarray | None
) -> Observations:
    kept, counts = ~np.isnan(values), read_counts(table, "count", 1.0)[origin]
    if not kept.all():
        table.notes.append(f"Missing, and left out: {counted(int((~kept).sum()), 'reading')}.")
    if not kept.any():
        raise InputError(f"{table.source}: holds no reading. Fill in the values.")
    rows = Rows(
        time[kept], counts[kept], 0 * counts[kept], value=values[kept], side=sides[kept] if sides.any() else None
    )
    return Observations(rows, origin[kept], stresses={} if units is None else {"unit": units[kept]})


def _units(table: Table) -> np.ndarray | None:
    if (at := table.find("unit")) is None:
        return None
    table.used["unit"] = at
    return table.labels(at)


def read_readings(table: Table, told: Instructions) -> Observations:
    if table.find("value") is None:
        raise InputError(
            f'{table.source}: has no column "value". Its columns are: {listed(filter(None, table.names))}. Name the '
            "readings with --column value=NAME. For a column of them for each unit, use --layout by-unit, and for each "
            "time, --layout by-time."
        )
    time, (values, sides) = _times(table), _values(table, "value", table.require("value", "the readings"))
    return _observed(table, np.arange(len(time)), time, values, sides, _units(table))


def _unit_of_readings(table: Table, at: int) -> str:
    """From the cells, or from the last brackets of the header unless they hold a unit of time."""
    brackets = [text.strip() for text in re.findall(r"[(\[]([^)\]]*)[)\]]", table.names[at])]
    stated = [text for text in brackets if spoken(text) not in TIME_UNITS]
    return (table.parse(at, STRESS_UNITS).unit or "".join(stated[-1:])).casefold()


def _refuse_mixed_units(table: Table, columns: list[int], values: np.ndarray) -> None:
    """A report often has the first reading in lumens, and the later ones as percentages of it."""
    units = np.array([_unit_of_readings(table, at) for at in columns])
    by_column = values.reshape(len(columns), -1)
    known = [unit for unit in dict.fromkeys(units.tolist()) if unit in READING_UNITS]
    for unit in known:
        own, others = by_column[units == unit], by_column[units != unit]
        own, others = own[~np.isnan(own)], others[~np.isnan(others)]
        if not (len(own) and len(others)):
            continue
        # Where the other columns state no unit, the values must show that theirs is another.
        apart = abs(np.median(own) - np.median(others)) > _FAR_APART * np.ptp(np.quantile(others, [0.05, 0.95]))
        if apart or len({_SAME_UNIT.get(each, each) for each in known}) > 1:
            stated, other = (table.names[columns[int(np.argmax(each))]] for each in (units == unit, units != unit))
            raise InputError(
                f'{table.source}: "{stated}" has readings near {np.median(own):.4g}, and "{other}" seems to be in '
                "another unit. Give them all in one. For percentages of the first reading, put 100 in its place."
            )


def _is_text(cells: np.ndarray) -> bool:
    return cells.dtype == object and not any(re.search(r"\d", tidy(cell)) for cell in cells)


def read_by_unit(table: Table, told: Instructions) -> Observations:
    """Every column is a unit's but the time, the group, a temperature, and text such as remarks."""
    time = _times(table)
    columns = [
        at for at in table.unused() if at != table.find("group") and not table.names[at].lower().startswith("temp")
    ]
    columns = [at for at in columns if not table.is_named_for("count", at) and not _is_text(table.cells[at])]
    summaries = [at for at in columns if SUMMARIES.fullmatch(heading(table.names[at])[0])]
    if 0 < len(summaries) < len(columns):
        table.notes.append(f"Skipped as summaries of the units: {listed(table.names[at] for at in summaries)}.")
        table.used |= {f"unread {at}": at for at in summaries}
        columns = [at for at in columns if at not in summaries]
    if not columns:
        raise InputError(f"{table.source}: has no column of readings beside the time. Add one for each unit.")
    values, sides = map(np.concatenate, zip(*(_values(table, f"unit {at}", at) for at in columns), strict=True))
    _refuse_mixed_units(table, columns, values)
    origin = np.tile(np.arange(len(time)), len(columns))
    units = np.repeat(np.array([table.names[at] for at in columns], object), len(time))
    table.notes.append(f"Each of these columns is one unit: {listed(table.names[at] for at in columns)}.")
    return _observed(table, origin, time[origin], values, sides, units)


def read_by_time(table: Table, told: Instructions) -> Observations:
    """A header such as 500, t500 or "500 h" is a time. The readings' own unit may follow in brackets."""
    headers = {at: found for at, name in enumerate(table.names) if (found := _TIMED_HEADER.fullmatch(name))}
    headers = {at: found for at, found in headers.items() if not found[2] or spoken(found[2]) in TIME_UNITS}
    if not headers:
        raise InputError(f'{table.source}: has no column named for a time, such as 500 or "500 h". Rename them.')
    for at, found in headers.items():
        table.take_time_unit(TIME_UNITS.get(spoken(found[2]), ""), at)
    values, sides = map(np.concatenate, zip(*(_values(table, f"time {at}", at) for at in headers), strict=True))
    _refuse_mixed_units(table, list(headers), values)
    origin = np.tile(np.arange(len(table.lines)), len(headers))
    time = np.repeat([table.number_in_name(at, found[1]) for at, found in headers.items()], len(table.lines))
    units = table.lines.astype(str).astype(object) if (named := _units(table)) is None else named
    return _observed(table, origin, time, values, sides, units[origin])
