"""Reading test data into weighted rows."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any, NamedTuple

import numpy as np

from jaxalt.data.examples import EXAMPLES, example_files
from jaxalt.data.filters import Condition, apply_condition, describe_kept, parse_condition
from jaxalt.data.layouts import lookalikes
from jaxalt.data.layouts.counts import read_lots, read_readouts
from jaxalt.data.layouts.dated import read_dated
from jaxalt.data.layouts.nevada import read_nevada
from jaxalt.data.layouts.observations import Instructions, Observations
from jaxalt.data.layouts.readings import read_by_time, read_by_unit, read_readings
from jaxalt.data.layouts.units import read_units
from jaxalt.data.layouts.value_columns import holds_readings
from jaxalt.data.layouts.wide import read_wide
from jaxalt.data.log_profiles import log_profile
from jaxalt.data.logs import timestamps_of
from jaxalt.data.profile_tables import read_profiles
from jaxalt.data.row_conditions import conditions_for, with_cycles
from jaxalt.data.summary_rows import skip_summary_rows
from jaxalt.data.tables import Roles, Table, UnclearTableError, columns_named
from jaxalt.data.temperatures import ProfileRead, temperature_units
from jaxalt.data.time_columns import refuse_calendar_years, spell_out_pulls
from jaxalt.data.unaged import with_unaged_filled
from jaxalt.data.vocabulary import (
    COUNT_ROLES,
    DATA_ROLES,
    DATE_ROLES,
    NEVADA_ROLES,
    OTHER_TIMES,
    PROFILE_ROLES,
    READING_ROLES,
    TIME_UNITS,
    heading,
    spoken,
)
from jaxalt.dataset.rows import Data, Rows, conditions_of, device_rows_of
from jaxalt.options.cures import NAME, cure
from jaxalt.stress.profiles import repeating
from jaxalt.support.errors import InputError, unknown
from jaxalt.support.names import DATE_ORDERS
from jaxalt.support.notices import notice, passed_on

Reader = Callable[[Table, Instructions], Observations]


class _Layout(NamedTuple):
    """The roles that a table's columns may have, and its reader. `level` names the stress of a wide table."""

    roles: Roles
    reader: Reader
    level: str = ""


_LAYOUTS = {
    "readout": _Layout(COUNT_ROLES, read_readouts),
    "lots": _Layout(COUNT_ROLES, read_lots),
    "wide": _Layout({}, read_wide),
    "nevada": _Layout(NEVADA_ROLES, read_nevada),
    "readings": _Layout(READING_ROLES, read_readings),
    "by-unit": _Layout({role: READING_ROLES[role] for role in ("time", "group")}, read_by_unit),
    "by-time": _Layout({role: READING_ROLES[role] for role in ("unit", "group")}, read_by_time),
}
_OUTCOME_ROLES = ("time", "time_lower", "time_upper", "status", "failures", "cumulative_failures", "failure_date")
_TIME_UNIT_COLUMN = re.compile(r"((time|life|duration) )?(units?|uom)( of time)?")


def _read_usual(table: Table, told: Instructions) -> Observations:
    """A row for each unit, unless the table looks like something else."""
    try:
        if lookalikes.looks_dated(table) and not table.candidates("time"):
            raise UnclearTableError
        observed = read_units(table, told)
        times_alone = "time" in table.used and "status" not in table.used
        if times_alone and lookalikes.failure_counts(table) is not None:
            raise UnclearTableError
    except UnclearTableError as error:
        advice = lookalikes.other_layout(table)
        if advice:
            raise InputError(passed_on(f"{table.source}: {advice}", advice)) from None
        raise InputError(str(error)) from None
    table.warnings += lookalikes.doubts(table, observed.rows.time)
    return observed


def _choose_layout(layout: str | None, as_of: object) -> _Layout:
    if layout is None:
        if as_of is None:
            return _Layout(DATA_ROLES, _read_usual)
        return _Layout(DATE_ROLES, read_dated)
    name, _, level = str(layout).partition("=")
    name = name.strip()
    level = level.strip()
    if name.casefold() not in _LAYOUTS:
        raise unknown("layout", name, _LAYOUTS)
    is_wide = name.casefold() == "wide"
    if is_wide != bool(level):
        raise InputError(
            notice(
                "wide-needs-stress",
                "The wide layout, and no other, takes the name of its stress: {example}.",
                example=cure("layout", "wide=temp_c"),
            )
        )
    if as_of is not None:
        raise InputError(
            notice(
                "as-of-with-layout",
                "{as_of} is for a table with a date for each unit. Leave out either it or {layout}.",
                as_of=cure("as_of"),
                layout=cure("layout"),
            )
        )
    return _LAYOUTS[name.casefold()]._replace(level=level)


def roles_in(layout: str | None, as_of: object) -> Roles:
    """Those that the columns of such a table may have."""
    return _choose_layout(layout, as_of).roles


def _take_unit_column(table: Table) -> None:
    """Some tables give each row's unit of time in a column."""
    for column in table.unused():
        if not _TIME_UNIT_COLUMN.fullmatch(spoken(table.names[column])):
            continue
        units = np.array([TIME_UNITS.get(spoken(label), "") for label in table.labels(column)])
        if (units == "").any():
            continue
        message = f'is in "{{cell}}", but the first row is in {units[0]}. Give every time in one unit.'
        table.refuse(units != units[0], column, message)
        table.take_time_unit(str(units[0]), column)


def _filter_levels(table: Table, observed: Observations, condition: Condition) -> Observations:
    """Apply a condition on a wide table's stress."""
    ((name, levels),) = observed.stresses.items()
    kept = condition.holds(levels, table.source)
    table.notes.append(describe_kept(condition, kept, "unit", table.source))
    fields = {field: values[kept] for field, values in observed.rows._asdict().items() if values is not None}
    return replace(observed, rows=Rows(**fields), origin=observed.origin[kept], stresses={name: levels[kept]})


def _warn_of_selection_bias(table: Table, observed: Observations, filters: Mapping[int, Condition]) -> None:
    """`filters` has the condition on each column that has one."""
    for role, column in table.used.items():
        if column not in filters:
            continue
        condition = filters[column]
        if observed.rows.value is not None:
            if role == "value" or role.startswith(("unit ", "time ")):
                table.warnings.append(
                    notice(
                        "selection-bias",
                        "{where} picks readings by their value, which biases the fit. Keep them, and write one past "
                        "an instrument's limit as in >50.",
                        where=cure("where", str(condition)),
                    )
                )
        elif role in _OUTCOME_ROLES or role.startswith(("level", "returns")):
            table.warnings.append(
                notice(
                    "selection-bias",
                    "{where} picks units by how they fared, which biases the fit. Keep them, as censored.",
                    where=cure("where", str(condition)),
                )
            )


def _is_on_times(table: Table, condition: Condition) -> bool:
    """Whether it names the time, and no column of the table."""
    if columns_named(condition.column, table.names):
        return False
    words, _ = heading(condition.column)
    return words in READING_ROLES["time"] or bool(OTHER_TIMES.fullmatch(words))


def _read_filtered(table: Table, reader: Reader, told: Instructions, conditions: list[Condition]) -> Observations:
    # A wide table's stress is in its header, so a condition on it must wait until the table is read.
    on_level = []
    on_times = []
    filters = {}
    for condition in conditions:
        if told.level and columns_named(condition.column, [told.level]):
            on_level.append(condition)
        elif reader is read_by_time and _is_on_times(table, condition):
            on_times.append(condition)
        else:
            column = apply_condition(table, condition, told.date_order)
            filters[column] = condition
    observed = reader(table, replace(told, on_times=on_times))
    for condition in on_level:
        observed = _filter_levels(table, observed, condition)
    _warn_of_selection_bias(table, observed, filters)
    return observed


def _observe(table: Table, reader: Reader, told: Instructions, conditions: list[Condition]) -> Observations:
    observed = _read_filtered(table, reader, told, conditions)
    if (told.failed or told.censored) and "status" not in table.used:
        table.warnings.append(
            notice(
                "idle-option",
                "{failed} and {censored} have no effect, since no column was read as the status. If the table has "
                "one, name it with {status_column}.",
                failed=cure("failed"),
                censored=cure("censored"),
                status_column=cure("column", NAME, key="status"),
            )
        )
    _take_unit_column(table)
    if not observed.rows.units.any():
        raise InputError(f"{table.source}: holds no units, as every count is 0. Correct the counts.")
    if told.time_unit and table.time_unit and told.time_unit != table.time_unit:
        table.warnings.append(
            notice(
                "other-time-unit",
                "{time_unit} says {stated}, but the table's times are in {found}. They are kept so.",
                time_unit=cure("time_unit"),
                stated=told.time_unit,
                found=table.time_unit,
            )
        )
    table.time_unit = table.time_unit or told.time_unit
    return observed


def read(
    source: Any,
    profiles: Any = None,
    *,
    columns: Mapping[str, str] | None = None,
    failed: object = None,
    censored: object = None,
    all_failed: bool = False,
    decimal: str | None = None,
    sheet: str | int | None = None,
    profiles_sheet: str | int | None = None,
    layout: str | None = None,
    as_of: str | date | None = None,
    time_unit: str | None = None,
    date_order: str | None = None,
    where: str | Sequence[str] = (),
    repeat: bool = False,
) -> Data:
    """Read test data from a CSV, TSV or Excel file, a DataFrame, or a dict of columns.

    Args:
        source: The file's path, or the table itself.
        profiles: The stresses that change with time: another such table, one Profile, or a dict from each group
            to its Profile.
        columns: The column for a role, as in `{"time": "Hours run"}`, or "none" if no column has it.
        failed: The status value that means failed, or a list of them.
        censored: The status value that means censored, or a list of them.
        all_failed: Accept a table with no status, and take every time as a failure.
        decimal: The decimal mark, "." or ",", where the cells leave it in doubt.
        sheet: A workbook's sheet, by its name or by its number from 1.
        profiles_sheet: The same, for `profiles`.
        layout: For a table that has no row for each unit: "readout", "lots", "nevada", or "wide=" and the name of
            the stress. A degradation test is "readings", with a column "value", or has a column of them "by-unit"
            or "by-time".
        as_of: For a table of dates, the date up to which it is complete.
        time_unit: The unit in which a table of dates gives ages. It also labels times that name no unit.
        date_order: "dmy" or "mdy", where the dates leave it in doubt.
        where: A condition such as "voltage<300", or several. Only the rows that meet them all are kept.
        repeat: Start each profile again at its last knot.

    Returns:
        The data. Its `notes` say how the table was read, and its `warnings` what may be amiss.

    >>> import jaxalt as alt
    >>> table = {"time": [410, 650, 1000], "status": ["failed", "failed", "censored"], "temp_c": [180, 150, 150]}
    >>> alt.read(table).notes[0]
    'Read as 3 units: 2 failures, and 1 unfailed.'
    """
    names_readings = not {"value", "unit"}.isdisjoint(columns or {})
    if layout is None and as_of is None and names_readings:
        layout = "readings"
    chosen = _choose_layout(layout, as_of)
    for role in columns or {}:
        if role not in chosen.roles:
            raise unknown("column role", role, chosen.roles)
    if decimal not in (None, ".", ","):
        raise InputError(f'The decimal mark must be "." or ",", not {decimal!r}.')
    if date_order not in (None, *DATE_ORDERS):
        raise unknown("date order", date_order, DATE_ORDERS)
    time_unit = time_unit or ""
    told = Instructions(
        failed=_as_list(failed),
        censored=_as_list(censored),
        all_failed=all_failed,
        level=chosen.level,
        as_of=as_of,
        time_unit=TIME_UNITS.get(spoken(time_unit), time_unit),
        date_order=date_order,
    )
    filters = [parse_condition(text) for text in _as_list(where)]

    table = Table(source, label="data", roles=chosen.roles, chosen=columns or {}, sheet=sheet, decimal=decimal)
    reader = chosen.reader
    if layout is not None:
        table.skip_totals()
    spell_out_pulls(table)
    may_be_readings = layout is None and as_of is None and not all_failed and set(columns or {}) <= {"time"}
    if may_be_readings and holds_readings(table, columns or {}):
        notes = table.notes
        table = table.seen_with(READING_ROLES, columns)
        table.notes = notes
        reader = read_readings
    refuse_calendar_years(table)
    skip_summary_rows(table)
    observed = _observe(table, reader, told, filters)

    conditions = conditions_for(table, observed, profiles, profiles_sheet, decimal)
    if repeat:
        conditions = with_cycles(conditions)
    return Data(observed.rows, with_unaged_filled(observed.rows, conditions))


def read_noted_profile(
    source: Any, decimal: str | None = None, repeat: bool = False, time_unit: str = "", date_order: str | None = None
) -> ProfileRead:
    """One profile, from knots, holds or a log with timestamps. A log's times count in `time_unit`. Only a log has
    notes."""
    table = Table(source, label="profile", roles=PROFILE_ROLES, chosen={}, sheet=None, decimal=decimal)
    seconds = timestamps_of(table, date_order)
    if seconds is not None:
        logged = log_profile(table, seconds, time_unit, repeat)
        return ProfileRead(logged, tuple(table.notes), temperature_units(table))
    profiles, faults = read_profiles(table)
    if faults:
        raise InputError(next(iter(faults.values())))
    if len(profiles) != 1:
        raise InputError(f"{table.source}: has {len(profiles)} profiles. Keep only the one for the use stress.")
    (profile,) = profiles.values()
    if not repeat:
        return ProfileRead(profile, units=temperature_units(table))
    try:
        return ProfileRead(repeating(profile), units=temperature_units(table))
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None


def _as_list(values: object) -> Sequence[object]:
    if values is None:
        return []
    if isinstance(values, list | tuple | set):
        return list(values)
    return [values]


def example(name: str) -> Data:
    """A bundled data set.

    Args:
        name: "motorettes", "epoxy", "light_bulbs", "sim_chips" or "sim_leds".

    Returns:
        The data, with a note of what they are.

    >>> import jaxalt as alt
    >>> int(alt.example("motorettes").units)
    40
    """
    data = read(*example_files(name))
    conditions = replace(conditions_of(data), source=name, profile_source=name, notes=(f"{EXAMPLES[name]}.",))
    return Data(device_rows_of(data), conditions)
