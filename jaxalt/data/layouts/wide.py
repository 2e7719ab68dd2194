"""A column of times for each stress level."""

import re

import numpy as np

from jaxalt.data.layouts.observations import Instructions, Observations
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import DATA_ROLES, REMARKS, ROW_NAMES, STRESS_UNITS, TIME_UNITS, heading, spoken, tidy
from jaxalt.dataset.rows import Rows
from jaxalt.stress.relations import temperature_unit
from jaxalt.support.errors import InputError, listed

_LEVEL = re.compile(r"((?:(?<![\w.])-)?\d+(?:[.,]\d+)*(?:[eE][+-]?\d+)?) ?[(\[]?(° ?[A-Za-z]|[A-Za-z%]*)")


def _level_name(table: Table, at: int) -> str:
    # pandas tells a repeated header from the first by a suffix.
    stem = re.sub(r"(?<=\D)\.\d+$", "", table.names[at])
    return stem if stem in table.names else table.names[at]


def level_columns(table: Table) -> list[int]:
    """Those that do not merely name the rows or remark on them."""
    return [
        at for at, name in enumerate(table.names) if not (ROW_NAMES.fullmatch(spoken(name)) or _is_remark(table, at))
    ]


def _is_remark(table: Table, at: int) -> bool:
    return bool(REMARKS.fullmatch(spoken(table.names[at]))) and np.isnan(table.numbers_if_any(at)).all()


def states_a_level(name: str) -> bool:
    return len(_LEVEL.findall(name)) == 1


def _levels(table: Table, columns: list[int], stress: str) -> tuple[str, np.ndarray]:
    """The stress's name, with the unit that the headers give it, and each column's level."""
    names = [_level_name(table, at) for at in columns]
    plain = [name for name in names if not re.search(r"\d", name)]
    if plain and len(plain) < len(names) and (roles := [name for name in plain if _has_a_role(name)]):
        raise InputError(f'{table.source}: "{roles[0]}" is no level. In a wide table, mark a survivor as in 3000+.')
    if not all(map(states_a_level, names)):
        return stress, np.array(names, object)
    found = [_LEVEL.findall(name)[0] for name in names]
    units = {unit.replace(" ", "") for _, unit in found if unit.replace(" ", "").casefold() in STRESS_UNITS}
    if len({unit.strip("°").casefold() for unit in units}) > 1:
        raise InputError(f"{table.source}: the levels are in {listed(sorted(units))}. Give them all in one unit.")
    unit = max(units, key=len, default="")
    stated, named = temperature_unit(f"temp ({unit})"), temperature_unit(stress)
    if stated and named and stated != named:
        raise InputError(f'{table.source}: the levels are in {unit}, but the name "{stress}" says {named}. Change it.')
    levels = np.array([table.number_in_name(at, digits) for at, (digits, _) in zip(columns, found, strict=True)])
    return f"{stress} ({unit})" if stated and not named else stress, levels


def _has_a_role(name: str) -> bool:
    return any(heading(name)[0] in usual for usual in DATA_ROLES.values())


def _skip_row_names(table: Table, columns: list[int]) -> None:
    for at in (at for at in range(len(table.names)) if at not in columns):
        table.used[f"unread {at}"] = at
        values, name = table.numbers_if_any(at), table.names[at]
        values = values[~np.isnan(values)]
        if (np.diff(values) != 1).any() and (not name or name.startswith("Unnamed")):
            raise InputError(f"{table.source}: column {at + 1} has times and no header. Give it its level.")
        if name:
            table.notes.append(f'"{name}" is taken to name the rows, and is not read.')


def read_wide(table: Table, told: Instructions) -> Observations:
    columns = level_columns(table)
    if not columns:
        raise InputError(f"{table.source}: has no column of times. Head each with its level, as in 150 °C.")
    _skip_row_names(table, columns)
    stress, levels = _levels(table, columns, told.level)
    times, marks = [], []
    for at in columns:
        table.used[f"level {at}"] = at
        table.refuse_merged(at)
        values, marked, unit = table.parse(at, TIME_UNITS)
        message = 'needs a time above 0, not "{cell}". Mark a survivor\'s time as in 3000+.'
        table.refuse((values <= 0) | np.isinf(values), at, message)
        words = [TIME_UNITS[word] for word in spoken(table.names[at]).split() if word in TIME_UNITS and len(word) > 1]
        for each in (unit, *words, heading(table.names[at])[1]):
            table.take_time_unit(each if each in TIME_UNITS else "", at)
        times.append(values)
        marks.append(marked)
    column, row = np.nonzero(~np.isnan(times))
    running = np.array(marks)[column, row]
    each_level = listed(
        f'"{table.names[at]}" is {tidy(levels[index])} ({(column == index).sum():,} units, '
        f"{(~running[column == index]).sum():,} failed)"
        for index, at in enumerate(columns)
    )
    rows = Rows(np.array(times)[column, row], 1.0 * ~running, 1.0 * running)
    return Observations(rows, row, f"a column for each level of {stress}: {each_level}", {stress: levels[column]})
