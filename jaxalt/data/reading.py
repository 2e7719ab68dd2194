"""Reading test data into weighted rows."""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from datetime import date
from typing import Any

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
from jaxalt.data.layouts.wide import read_wide
from jaxalt.data.profile_tables import read_profiles
from jaxalt.data.summary_rows import skip_summary_rows
from jaxalt.data.tables import Roles, Table, UnclearTableError, columns_named
from jaxalt.data.vocabulary import (
    COUNT_ROLES,
    DATA_ROLES,
    DATE_ROLES,
    NEVADA_ROLES,
    PROFILE_ROLES,
    READING_ROLES,
    TIME_UNITS,
    spoken,
)
from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of, device_rows_of
from jaxalt.stress.profiles import Profile, repeating, varies
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed, unknown
from jaxalt.support.names import DATE_ORDERS

Reader = Callable[[Table, Instructions], Observations]
_LAYOUTS: Mapping[str, tuple[Roles, Reader]] = {
    "readout": (COUNT_ROLES, read_readouts),
    "lots": (COUNT_ROLES, read_lots),
    "wide": ({}, read_wide),
    "nevada": (NEVADA_ROLES, read_nevada),
    "readings": (READING_ROLES, read_readings),
    "by-unit": ({role: READING_ROLES[role] for role in ("time", "group")}, read_by_unit),
    "by-time": ({role: READING_ROLES[role] for role in ("unit", "group")}, read_by_time),
}
_OUTCOME_ROLES = ("time", "time_lower", "time_upper", "status", "failures", "cumulative_failures", "failure_date")


def _read_usual(table: Table, told: Instructions) -> Observations:
    """A row for each unit, unless the table looks like something else."""
    try:
        if lookalikes.looks_dated(table) and not table.candidates("time"):
            raise UnclearTableError
        observed = read_units(table, told)
        if "status" not in table.used and "time" in table.used and lookalikes.failure_counts(table) is not None:
            raise UnclearTableError
    except UnclearTableError as error:
        cure = lookalikes.other_layout(table)
        raise InputError(f"{table.source}: {cure}" if cure else str(error)) from None
    table.warnings += lookalikes.doubts(table, observed.rows.time)
    return observed


def _holds_readings(table: Table) -> bool:
    """A time and a value, and nothing that tells a failure from a survivor."""
    outcomes = ("status", "removed", "time_lower", "time_upper")
    if "value" not in map(spoken, table.names) or any(map(table.candidates, outcomes)):
        return False
    return not any(str(cell).endswith(("+", "*")) for at in table.candidates("time") for cell in set(table.cells[at]))


def _layout(layout: str | None, as_of: object) -> tuple[Roles, Reader, str]:
    """Also the name of a wide table's stress."""
    if layout is None:
        return (DATA_ROLES, _read_usual, "") if as_of is None else (DATE_ROLES, read_dated, "")
    name, _, level = (part.strip() for part in str(layout).partition("="))
    if name.casefold() not in _LAYOUTS:
        raise unknown("layout", name, _LAYOUTS)
    if (name.casefold() == "wide") != bool(level):
        raise InputError("The wide layout, and no other, takes the name of its stress: --layout wide=temp_c.")
    if as_of is not None:
        raise InputError("--as-of is for a table with a date for each unit. Leave out either it or --layout.")
    return (*_LAYOUTS[name.casefold()], level)


def _take_unit_column(table: Table) -> None:
    """Some tables give each row's unit of time in a column."""
    for at in table.unused():
        if not re.fullmatch(r"((time|life|duration) )?(units?|uom)( of time)?", spoken(table.names[at])):
            continue
        units = np.array([TIME_UNITS.get(spoken(label), "") for label in table.labels(at)])
        if (units == "").any():
            continue
        message = f'is in "{{cell}}", but the first row is in {units[0]}. Give every time in one unit.'
        table.refuse(units != units[0], at, message)
        table.take_time_unit(str(units[0]), at)


def _observe(table: Table, reader: Reader, told: Instructions, conditions: list[Condition]) -> Observations:
    on_level = [each for each in conditions if told.level and columns_named(each.column, [told.level])]
    filtered = {apply_condition(table, each, told.date_order): each for each in conditions if each not in on_level}
    observed = reader(table, told)
    for condition in on_level:
        ((name, levels),) = observed.stresses.items()
        kept = condition.holds(levels, table.source)
        table.notes.append(describe_kept(condition, kept, "unit", table.source))
        rows = Rows(*(leaf if leaf is None else leaf[kept] for leaf in observed.rows))
        observed = replace(observed, rows=rows, origin=observed.origin[kept], stresses={name: levels[kept]})
    for role, at in table.used.items():
        if at not in filtered:
            continue
        if observed.rows.value is not None:
            if role == "value" or role.startswith(("unit ", "time ")):
                table.warnings.append(
                    f'--where "{filtered[at]}" picks readings by their value, which biases the fit. Keep them, and '
                    "write one past an instrument's limit as in >50."
                )
        elif role in _OUTCOME_ROLES or role.startswith(("level", "returns")):
            table.warnings.append(
                f'--where "{filtered[at]}" picks units by how they fared, which biases the fit. Keep them, as censored.'
            )
    if (told.failed or told.censored) and "status" not in table.used:
        table.warnings.append(
            "--failed and --censored have no effect, since no column was read as the status. If the table has one, "
            "name it with --column status=NAME."
        )
    _take_unit_column(table)
    if not observed.rows.units.any():
        raise InputError(f"{table.source}: holds no units, as every count is 0. Correct the counts.")
    if told.time_unit and table.time_unit and told.time_unit != table.time_unit:
        table.warnings.append(
            f"--time-unit says {told.time_unit}, but the table's times are in {table.time_unit}. They are kept so."
        )
    table.time_unit = table.time_unit or told.time_unit
    return observed


def _describe(observed: Observations) -> str:
    rows = observed.rows
    if rows.value is not None:
        owners = f" of {counted(len(set(observed.stresses['unit'])), 'unit')}" if observed.stresses else ""
        limited = "" if rows.side is None else f", {np.count_nonzero(rows.side):,} of them at an instrument's limit"
        return f"Read as {counted(int(rows.units.sum()), 'reading')}{owners}{limited}."
    units, failures = int(rows.units.sum()), int(rows.failures.sum())
    between = f" ({rows.between.sum():,.0f} of them between two times)" if rows.between is not None else ""
    totals = f"{counted(units, 'unit')}: {counted(failures, 'failure')}{between}, and {units - failures:,} unfailed."
    return f"Read as {observed.reading}. In all, {totals}" if observed.reading else f"Read as {totals}"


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

    `profiles` is such a table too, or one Profile, or a dict from each group to its Profile. `columns` names the
    column for a role, as in `{"time": "Hours run"}`, or "none" if no column has it. With `repeat`, each profile starts
    again at its last knot. `failed` and `censored` give the status values (one, or a
    list) that mean so. `all_failed` accepts a table with no status. `decimal` is "." or ",".

    `layout` is "readout", "lots", "nevada", or "wide=" and the name of the stress. A degradation test is
    "readings", with a column "value", or has a column of them "by-unit" or "by-time". A table of dates takes `as_of`,
    the date up to which it is complete, and gives ages in `time_unit`; `date_order` is "dmy" or "mdy". `where` keeps
    the rows that meet conditions such as "voltage<300".
    """
    roles, reader, level = _layout(layout, as_of)
    for role in columns or {}:
        if role not in roles:
            raise unknown("column role", role, roles)
    if decimal not in (None, ".", ","):
        raise InputError(f'The decimal mark must be "." or ",", not {decimal!r}.')
    if date_order not in (None, *DATE_ORDERS):
        raise unknown("date order", date_order, DATE_ORDERS)
    unit = TIME_UNITS.get(spoken(time_unit or ""), time_unit or "")
    told = Instructions(_as_list(failed), _as_list(censored), all_failed, level, as_of, unit, date_order)
    conditions = [parse_condition(text) for text in _as_list(where)]
    table = Table(source, "data", roles, columns or {}, sheet, decimal)
    if layout is not None:
        table.skip_totals()
    elif as_of is None and not (all_failed or columns) and _holds_readings(table):
        notes, table, reader = table.notes, table.seen_with(READING_ROLES), read_readings
        table.notes = notes
    skip_summary_rows(table)
    observed = _observe(table, reader, told, conditions)
    found = _conditions(table, observed, profiles, profiles_sheet, decimal)
    return Data(observed.rows, _with_cycles(found) if repeat else found)


def _with_cycles(conditions: Conditions) -> Conditions:
    if not conditions.profiles:
        raise InputError("--repeat test needs the test's profiles. Give one cycle of each with --profiles.")
    try:
        profiles = {name: repeating(each) if varies(each) else each for name, each in conditions.profiles.items()}
    except InputError as error:
        raise InputError(f"{conditions.profile_source}: {error}") from None
    return replace(conditions, profiles=profiles)


def _conditions(
    table: Table, observed: Observations, profiles: Any, profiles_sheet: str | int | None, decimal: str | None
) -> Conditions:
    shapes: dict[str, Profile] = {}
    faults: dict[str, str] = {}
    notes, profile_source, groups = table.notes, "profiles", None
    if isinstance(profiles, Profile):
        shapes = {"": profiles}
    elif isinstance(profiles, Mapping) and profiles and all(isinstance(each, Profile) for each in profiles.values()):
        shapes = {str(name): profile for name, profile in profiles.items()}
        if len({frozenset(profile.stress) for profile in shapes.values()}) > 1:
            raise InputError("The profiles do not all have the same stresses. Give every stress in each of them.")
    elif profiles is not None:
        knots = Table(profiles, "profiles", PROFILE_ROLES, {}, profiles_sheet, decimal)
        shapes, profile_faults = read_profiles(knots)
        faults, profile_source = dict(profile_faults), knots.source
        if knots.time_unit and table.time_unit and knots.time_unit != table.time_unit:
            raise InputError(
                f"{knots.source}: has times in {knots.time_unit}, but {table.source} has them in {table.time_unit}. "
                "Use one unit in both."
            )
        notes += [*knots.notes, f"{len(shapes):,} stress profile{'s' * (len(shapes) > 1)}: {knots.describe_roles()}."]
    if shapes:
        groups = _match_groups(table, shapes, profile_source)[observed.origin]
        shapes = {name: shapes[name] for name in dict.fromkeys(groups)}
    stresses, stress_faults = table.stresses()
    stresses = {name: values[observed.origin] for name, values in stresses.items()} | dict(observed.stresses)
    for name in {name for profile in shapes.values() for name in profile.stress} & set(stresses):
        faults[name] = f'"{name}" is a column of both {table.source} and {profile_source}. Keep it in one of them.'
    about = [
        f"Columns: {table.describe_roles()}." if table.describe_roles() else "",
        f"Other columns: {listed(stresses)}." if stresses and not observed.stresses else "",
        f"Times are in {table.time_unit}." if table.time_unit else "",
    ]
    notes += filter(None, [_describe(observed), " ".join(filter(None, about))])
    return Conditions(
        len(observed.origin),
        stresses,
        groups,
        shapes,
        table.source,
        table.lines[observed.origin],
        profile_source,
        stress_faults | dict(observed.faults) | faults,
        tuple(notes),
        table.time_unit,
        warnings=tuple(table.warnings),
        withdrawn=observed.withdrawn,
    )


def read_one_profile(source: Any, decimal: str | None = None, repeat: bool = False) -> Profile:
    table = Table(source, "profile", PROFILE_ROLES, {}, None, decimal)
    profiles, faults = read_profiles(table)
    if faults:
        raise InputError(next(iter(faults.values())))
    if len(profiles) != 1:
        raise InputError(f"{table.source}: has {len(profiles)} profiles. Keep only the one for the use stress.")
    (profile,) = profiles.values()
    try:
        return repeating(profile) if repeat else profile
    except InputError as error:
        raise InputError(f"{table.source}: {error}") from None


def _as_list(values: object) -> Sequence[object]:
    return [] if values is None else list(values) if isinstance(values, list | tuple | set) else [values]


def _match_groups(table: Table, profiles: Mapping[str, Profile], profile_source: str) -> np.ndarray:
    at = table.find("group")
    if list(profiles) == [""] or (at is None and len(profiles) == 1):
        return np.full(len(table.lines), next(iter(profiles)), object)
    if at is None:
        raise InputError(
            f'{table.source}: has no column "group" to say which of the {len(profiles)} profiles each row had. '
            "Add one, or name it with --column group=NAME."
        )
    table.used["group"] = at
    folded = {name.casefold(): name for name in profiles}
    lookup = (folded if len(folded) == len(profiles) else {}).get
    groups = np.array([name if name in profiles else lookup(name.casefold(), "") for name in table.labels(at)], object)
    message = f'the group "{{cell}}" has no profile in {profile_source}, which has {listed(profiles)}. Add it there.'
    table.refuse(groups == "", at, message)
    return groups


def example(name: str) -> Data:
    """A bundled data set: "motorettes", "epoxy", "light_bulbs", "sim_chips" or "sim_leds"."""
    data = read(*example_files(name))
    about = {"source": name, "profile_source": name, "notes": (f"{EXAMPLES[name]}.",)}
    return Data(device_rows_of(data), replace(conditions_of(data), **about))  # type: ignore[arg-type]
