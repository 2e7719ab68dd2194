"""A column of times for each stress level."""

import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Shaped

from jaxalt.data.layouts.observations import Instructions, Observations
from jaxalt.data.layouts.units import Times
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import DATA_ROLES, REMARKS, ROW_NAMES, STRESS_UNITS, TIME_UNITS, heading, spoken, tidy
from jaxalt.dataset.rows import Rows
from jaxalt.stress.relations import temperature_unit
from jaxalt.support.errors import InputError, listed

# A number and its unit, as in "-40 °C" or "2,5 (kV)". A hyphen that follows a word is no minus sign.
_LEVEL = re.compile(
    r"(?P<digits>(?:(?<![\w.])-)?\d+(?:[.,]\d+)*(?:[eE][+-]?\d+)?)"
    r" ?[(\[]?"
    r"(?P<unit>° ?[A-Za-z]|[A-Za-z%]*)"
)


class _Stress(NamedTuple):
    """Its name, with any unit of temperature that the headers give, and each column's level: a number or a label."""

    name: str
    levels: Shaped[np.ndarray, "columns"]


def _level_name(table: Table, column: int) -> str:
    name = table.names[column]
    # pandas tells a repeated header from the first by a suffix.
    stem = re.sub(r"(?<=\D)\.\d+$", "", name)
    return stem if stem in table.names else name


def level_columns(table: Table) -> list[int]:
    """Those that do not merely name the rows or remark on them."""
    return [
        column
        for column, name in enumerate(table.names)
        if not ROW_NAMES.fullmatch(spoken(name)) and not _is_remark(table, column)
    ]


def _is_remark(table: Table, column: int) -> bool:
    if not REMARKS.fullmatch(spoken(table.names[column])):
        return False
    return bool(np.isnan(table.numbers_if_any(column)).all())


def states_a_level(name: str) -> bool:
    """Whether a header holds exactly one number."""
    return len(_LEVEL.findall(name)) == 1


def _has_a_role(name: str) -> bool:
    header, _ = heading(name)
    return any(header in usual_names for usual_names in DATA_ROLES.values())


def _refuse_roles_among_levels(table: Table, names: list[str]) -> None:
    """A header such as "Status" beside numbered ones would otherwise become a level."""
    unnumbered = [name for name in names if not re.search(r"\d", name)]
    if len(unnumbered) == len(names):
        return
    for name in unnumbered:
        if _has_a_role(name):
            raise InputError(f'{table.source}: "{name}" is no level. In a wide table, mark a survivor as in 3000+.')


def _name_with_unit(table: Table, stress: str, suffixes: list[str]) -> str:
    """The stress's name, with the unit of temperature from what follows the headers' numbers if it states none."""
    compact = {suffix.replace(" ", "") for suffix in suffixes}
    units = {suffix for suffix in compact if suffix.casefold() in STRESS_UNITS}
    if len({unit.strip("°").casefold() for unit in units}) > 1:
        raise InputError(f"{table.source}: the levels are in {listed(sorted(units))}. Give them all in one unit.")
    unit = max(units, key=len, default="")
    in_headers = temperature_unit(f"temp ({unit})")
    in_name = temperature_unit(stress)
    if in_headers and in_name and in_headers != in_name:
        raise InputError(
            f'{table.source}: the levels are in {unit}, but the name "{stress}" says {in_name}. Change it.'
        )
    if in_headers and not in_name:
        return f"{stress} ({unit})"
    return stress


def _stress_in_headers(table: Table, columns: list[int], stress: str) -> _Stress:
    names = [_level_name(table, column) for column in columns]
    _refuse_roles_among_levels(table, names)
    if not all(map(states_a_level, names)):
        return _Stress(name=stress, levels=np.array(names, object))
    matches = [next(_LEVEL.finditer(name)) for name in names]
    full_name = _name_with_unit(table, stress, [match["unit"] for match in matches])
    levels = [table.number_in_name(column, match["digits"]) for column, match in zip(columns, matches, strict=True)]
    return _Stress(name=full_name, levels=np.array(levels))


def _skip_row_names(table: Table, time_columns: list[int]) -> None:
    for column, name in enumerate(table.names):
        if column in time_columns:
            continue
        table.used[f"unread {column}"] = column
        values = table.numbers_if_any(column)
        values = values[~np.isnan(values)]
        numbers_rows = (np.diff(values) == 1).all()
        has_no_header = not name or name.startswith("Unnamed")
        if has_no_header and not numbers_rows:
            raise InputError(f"{table.source}: column {column + 1} has times and no header. Give it its level.")
        if name:
            table.notes.append(f'"{name}" is taken to name the rows, and is not read.')


def _read_level(table: Table, column: int) -> Times:
    """One level's times. Their unit may be in the cells, or anywhere in the header."""
    table.used[f"level {column}"] = column
    table.refuse_merged(column)
    parsed = table.parse(column, TIME_UNITS)
    message = 'needs a time above 0, not "{cell}". Mark a survivor\'s time as in 3000+.'
    table.refuse((parsed.values <= 0) | np.isinf(parsed.values), column, message)
    name = table.names[column]
    # A single letter in a header is too ambiguous to be a unit of time.
    units_in_words = [TIME_UNITS[word] for word in spoken(name).split() if word in TIME_UNITS and len(word) > 1]
    _, unit_in_heading = heading(name)
    for unit in (parsed.unit, *units_in_words, unit_in_heading):
        if unit in TIME_UNITS:
            table.take_time_unit(unit, column)
    return Times(values=parsed.values, marked=parsed.marked)


def read_wide(table: Table, told: Instructions) -> Observations:
    """Each filled cell is one unit's time, at the level in its header."""
    columns = level_columns(table)
    if not columns:
        raise InputError(f"{table.source}: has no column of times. Head each with its level, as in 150 °C.")
    _skip_row_names(table, columns)
    stress = _stress_in_headers(table, columns, told.level)
    by_level = [_read_level(table, column) for column in columns]
    times = np.array([level.values for level in by_level])
    marked = np.array([level.marked for level in by_level])
    level_index, row = np.nonzero(~np.isnan(times))
    running = marked[level_index, row]

    descriptions = []
    for index, column in enumerate(columns):
        failed = ~running[level_index == index]
        level = tidy(stress.levels[index])
        descriptions.append(f'"{table.names[column]}" is {level} ({len(failed):,} units, {failed.sum():,} failed)')
    return Observations(
        rows=Rows(time=times[level_index, row], failed=(~running).astype(float), survived=running.astype(float)),
        origin=row,
        reading=f"a column for each level of {stress.name}: {listed(descriptions)}",
        stresses={stress.name: stress.levels[level_index]},
    )
