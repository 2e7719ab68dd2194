"""Whether a table holds readings, and which column has them where none is named "value"."""

import re
from collections.abc import Mapping

from jaxalt.data import vocabulary as words
from jaxalt.data.climates import holds_two_stresses
from jaxalt.data.dates import holds_dates
from jaxalt.data.numbers import mostly_numbers
from jaxalt.data.tables import Table
from jaxalt.options.cures import NAME, cure
from jaxalt.support.errors import InputError, listed
from jaxalt.support.notices import notice

_LIFE_ROLES = ("status", "removed", "time_lower", "time_upper")
_OUTCOME_ROLES = ("failures", "cumulative_failures", "survivors", "removed", "time_lower", "time_upper")
_SURVIVORS_MARK = re.compile(r"^>|[+*]$")
# Failed, censored, and one more, such as an empty cell.
_MOST_STATUSES = 3
_NAMES_A_LIFE = re.compile(r"fail|life|surviv|event|ttf|mtbf|mtf")
_NAMES_A_SCHEDULE = re.compile(rf"{words.PULL.pattern}|time ?point|cycle ?(number|num|no|nr|index|idx)")
_NAMES_AN_ITEM = re.compile(r".*\b(id|no|nr|number|index|serial)|rep|replicate|cell|channel|position|pull|year")
# A column of no other values is more likely a status or a factor.
_CODINGS = ({"0", "1"}, {"1", "2"})


def _is_named_otherwise(name: str) -> bool:
    """Whether the header is that of a stress, a batch, a number for each row, or a time."""
    header, _ = words.heading(name)
    if words.stress_kind(name) or words.OTHER_TIMES.fullmatch(header):
        return True
    return any(names.fullmatch(header) for names in (words.ROW_NAMES, words.BATCH_NAMES, _NAMES_AN_ITEM))


def _units_read_again(table: Table) -> list[str] | None:
    """Each row's unit, if the table names them and most come more than once."""
    columns = table.candidates("unit")
    if len(columns) != 1:
        return None
    units = table.labels(columns[0]).tolist()
    return units if len(set(units)) <= len(units) / 2 else None


def _could_be_readings(table: Table, column: int) -> bool:
    if _is_named_otherwise(table.names[column]) or not mostly_numbers(table.cells[column]):
        return False
    if holds_dates(table, column) or holds_two_stresses(table, column):
        return False
    labels = table.labels(column).tolist()
    values = set(labels) - {""}
    if len(values) < 2 or values in _CODINGS:
        return False
    units = _units_read_again(table)
    # A unit's size or dose is the same at each of its readings.
    return units is None or len(set(zip(units, labels, strict=True))) > len(set(units))


def _tells_of_lives(table: Table) -> bool:
    """Whether some column tells how units fared. A "Result" with many values is no status."""
    as_lives = table.seen_with(words.DATA_ROLES)
    as_counts = table.seen_with(words.COUNT_ROLES)
    if any(len(set(table.labels(column))) <= _MOST_STATUSES for column in as_lives.candidates("status")):
        return True
    if any(as_counts.candidates(role) for role in _OUTCOME_ROLES):
        return True
    for column in table.candidates("time"):
        has_marks = any(_SURVIVORS_MARK.search(str(cell)) for cell in set(table.cells[column]))
        if has_marks or _NAMES_A_LIFE.search(words.heading(table.names[column]).words):
            return True
    return False


def _possible_readings(table: Table) -> list[int]:
    if _tells_of_lives(table):
        return []
    with_roles = {column for role in words.READING_ROLES for column in table.candidates(role)}
    return [column for column in table.unused() if column not in with_roles and _could_be_readings(table, column)]


def _follows_a_schedule(table: Table, time_column: int) -> bool:
    """Whether the times are those of readings. Lives do not end at time 0, nor more than once for a unit."""
    header, _ = words.heading(table.names[time_column])
    if _NAMES_A_SCHEDULE.fullmatch(header) or _units_read_again(table) is not None:
        return True
    return "0" in table.labels(time_column) or 0 in table.numbers_if_any(time_column)


def holds_readings(table: Table, chosen: Mapping[str, str]) -> bool:
    """A time and a value, and nothing that tells a failure from a survivor. `chosen` are the user's columns."""
    if any(table.candidates(role) for role in _LIFE_ROLES):
        return False
    time_columns = table.candidates("time")
    for column in time_columns:
        if any(str(cell).endswith(("+", "*")) for cell in set(table.cells[column])):
            return False
    if "value" in map(words.spoken, table.names):
        return not (chosen and _tells_of_lives(table))

    as_readings = table.seen_with(words.READING_ROLES, chosen)
    time_columns = as_readings.candidates("time")
    if len(time_columns) != 1 or _tells_of_lives(as_readings):
        return False
    if not _follows_a_schedule(as_readings, time_columns[0]):
        return False
    return bool(as_readings.candidates("value") or _possible_readings(as_readings))


def value_column(table: Table) -> int:
    """The column that is named for the readings, or else the only one that could hold them."""
    named = table.find("value")
    if named is not None:
        return named
    possible = [] if table.is_ruled_out("value") else _possible_readings(table)
    if not possible:
        raise InputError(
            notice(
                "no-value-column",
                '{source}: has no column "value". Its columns are: {names}. Name the readings with {value_column}. '
                "For a column of them for each unit, use {by_unit}, and for each time, {by_time}.",
                source=table.source,
                names=listed(filter(None, table.names)),
                value_column=cure("column", NAME, key="value"),
                by_unit=cure("layout", "by-unit"),
                by_time=cure("layout", "by-time"),
            )
        )
    if len(possible) > 1:
        raise InputError(
            notice(
                "unclear-column",
                "{source}: more than one column could hold the readings: {rivals}. Name the right one with "
                "{value_column}. If each is one unit, use {by_unit}.",
                source=table.source,
                rivals=listed(table.names[column] for column in possible),
                value_column=cure("column", NAME, key="value"),
                by_unit=cure("layout", "by-unit"),
            )
        )
    (column,) = possible
    table.notes.append(f'"{table.names[column]}" is taken as the readings, since no other column could hold them.')
    return column
