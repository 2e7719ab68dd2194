"""Reading test data into weighted rows."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from jaxalt.data.examples import EXAMPLES, example_files
from jaxalt.data.profile_tables import read_profiles
from jaxalt.data.statuses import State, read_states
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import DATA_ROLES, PROFILE_ROLES
from jaxalt.display import counted
from jaxalt.errors import InputError, listed, unknown
from jaxalt.model.profiles import Profile
from jaxalt.model.rows import Conditions, Data, Rows


def read(
    source: Any,
    profiles: Any = None,
    *,
    columns: Mapping[str, str] | None = None,
    failed: Any = None,
    censored: Any = None,
    all_failed: bool = False,
    decimal: str | None = None,
    sheet: str | int | None = None,
    profiles_sheet: str | int | None = None,
) -> Data:
    """Read test data from a CSV, TSV or Excel file, a DataFrame, or a dict of columns.

    `profiles` is such a table too, or one Profile, or a dict from each group to its Profile. `columns` names the
    column for a role, as in `{"time": "Hours run"}`. `failed` and `censored` give the status values (one, or a
    list) that mean so. `all_failed` accepts a table with no status. `decimal` is "." or ",".
    """
    for role in columns or {}:
        if role not in DATA_ROLES:
            raise unknown("column role", role, DATA_ROLES)
    if decimal not in (None, ".", ","):
        raise InputError(f'The decimal mark must be "." or ",", not {decimal!r}.')
    table = Table(source, "data", DATA_ROLES, columns or {}, sheet, decimal)
    rows = _read_rows(table, _as_list(failed), _as_list(censored), all_failed)
    shapes: dict[str, Profile] = {}
    faults: dict[str, str] = {}
    notes, profile_source, groups = list(table.notes), "profiles", None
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
        groups = _match_groups(table, shapes, profile_source)
        shapes = {name: shapes[name] for name in dict.fromkeys(groups)}
    stresses, stress_faults = table.stresses()
    for name in {name for profile in shapes.values() for name in profile.stress} & set(stresses):
        faults[name] = f'"{name}" is a column of both {table.source} and {profile_source}. Keep it in one of them.'
    notes.append(
        f"Columns: {table.describe_roles()}."
        + (f" Other columns: {listed(stresses)}." if stresses else "")
        + (f" Times are in {table.time_unit}." if table.time_unit else "")
    )
    conditions = Conditions(
        len(table.lines),
        stresses,
        groups,
        shapes,
        table.source,
        table.lines,
        profile_source,
        stress_faults | faults,
        tuple(notes),
        table.time_unit,
    )
    return Data(rows, conditions)


def read_one_profile(source: Any, decimal: str | None = None) -> Profile:
    table = Table(source, "profile", PROFILE_ROLES, {}, None, decimal)
    profiles, faults = read_profiles(table)
    if faults:
        raise InputError(next(iter(faults.values())))
    if len(profiles) != 1:
        raise InputError(f"{table.source}: has {len(profiles)} profiles. Keep only the one for the use stress.")
    return next(iter(profiles.values()))


def _as_list(values: Any) -> Sequence[object]:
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


def _counts(table: Table, role: str, default: float) -> np.ndarray:
    at = table.find(role)
    if at is None:
        return np.full(len(table.lines), default)
    values = table.numbers(role, at).values
    if role == "removed":
        values = np.where(np.isnan(values), default, values)
    wrong = ~((values >= 0) & (values < 2**53) & (values == np.round(values)))
    table.refuse(wrong, at, 'needs a whole number of units, 0 or more, not "{cell}". Correct the cell.')
    return values


def _times(table: Table, role: str, at: int | None) -> tuple[np.ndarray, np.ndarray]:
    if at is None:
        return np.full(len(table.lines), np.nan), np.zeros(len(table.lines), bool)
    values, marked, _ = table.numbers(role, at, marks=role == "time")
    table.refuse(values < 0, at, "the time {cell} is negative. Give the time since the test began.")
    if role != "time_upper":
        table.refuse(np.isinf(values), at, "the time is infinite. Give the last time that the unit was seen running.")
    return np.where(np.isinf(values), np.nan, values), marked


def _time_columns(table: Table) -> tuple[int | None, int | None, int | None]:
    time_at, lower_at, upper_at = (table.find(role) for role in ("time", "time_lower", "time_upper"))
    if time_at is not None and lower_at is not None and not table.is_named_for("time_lower", lower_at):
        # Beside a time, "start" and "end" are more likely the test's dates. ReliaSoft's "Last Inspected" is not.
        inspected = "inspect" in table.names[lower_at].casefold()
        lower_at, upper_at = (lower_at if inspected else None), None
    if lower_at is not None and upper_at is None:
        time_at, upper_at = None, time_at
    if time_at is None and (lower_at is None or upper_at is None):
        raise InputError(
            f'{table.source}: has no column "time", nor "time_lower" and "time_upper". Its columns are: '
            f"{listed(filter(None, table.names))}. Rename the right one, or name it with --column time=NAME."
        )
    return time_at, lower_at, (None if lower_at is None else upper_at)


def _read_rows(table: Table, failed: Sequence[object], censored: Sequence[object], all_failed: bool) -> Rows:
    time_at, lower_at, upper_at = _time_columns(table)
    time, marked = _times(table, "time", time_at)
    lower, upper = _times(table, "time_lower", lower_at)[0], _times(table, "time_upper", upper_at)[0]
    main_at = time_at if time_at is not None else lower_at or 0
    timed, spanned = ~np.isnan(time), ~np.isnan(lower) | ~np.isnan(upper)
    table.refuse(~timed & ~spanned, main_at, "has no time. Give one, or delete the row.")
    table.refuse(timed & spanned, main_at, "has both a time and an interval. Keep one of them.")

    status_at = table.find("status")
    if status_at is not None:
        state = read_states(table, status_at, failed, censored)
        table.refuse(timed & ~marked & (state == State.BLANK), status_at, "is empty. Write failed or censored.")
        contradicts = (marked | spanned & np.isnan(upper) & (state == State.INTERVAL)) & (state != State.CENSORED)
        table.refuse(contradicts & (state != State.BLANK), status_at, '"{cell}" contradicts the time. Correct one.')
        table.refuse(timed & (state == State.INTERVAL), status_at, "an interval needs time_lower and time_upper.")
    else:
        if timed.any() and not (marked.any() or all_failed or table.find("removed") is not None):
            raise InputError(
                f'{table.source}: has no column "status" to tell failures from survivors. Add one, or name it with '
                "--column status=NAME, or pass --all-failed if every unit failed."
            )
        state = np.full(len(time), State.BLANK)

    running = marked | (state == State.CENSORED) | (spanned & np.isnan(upper) & (state == State.BLANK))
    lower = np.where(timed, np.where(state == State.LEFT_CENSORED, 0.0, time), np.nan_to_num(lower))
    if spanned.any() and upper_at is not None:
        open_failure = spanned & np.isnan(upper) & ~running
        table.refuse(open_failure, upper_at, "is empty, but the unit failed. Give the time by which it had failed.")
        table.refuse(
            upper < lower, upper_at, "the interval ends at {cell}, before it starts. Swap or correct the ends."
        )
    time = np.where(timed, time, np.where(np.isnan(upper), lower, upper))
    count, removed = _counts(table, "count", 1.0), _counts(table, "removed", 0.0)
    message = "a failure at time 0 has no likelihood. Give it as the interval from 0 to the first inspection."
    table.refuse(~running & (time == 0) & (count > 0), main_at, message)
    if not (count + removed).any():
        raise InputError(f"{table.source}: holds no units, as every count is 0. Correct the counts.")
    # The chance of so narrow an interval is lost in rounding, which is also what such intervals come from.
    between = ~running & (lower < time * (1 - 1e-7))
    if narrow := int((~running & ~between & (lower < time)).sum()):
        table.notes.append(f"Taken as exact, since their ends agree to seven digits: {counted(narrow, 'interval')}.")
    rows = Rows(time, count * (~running & ~between), count * running + removed)
    return rows._replace(lower=np.where(between, lower, 0.0), between=count * between) if between.any() else rows


def example(name: str) -> Data:
    """A bundled data set: "motorettes", "epoxy" or "light_bulbs"."""
    data = read(*example_files(name))
    about = {"source": name, "profile_source": name, "notes": (f"{EXAMPLES[name]}.",)}
    return Data(data._rows, replace(data._conditions, **about))  # type: ignore[arg-type]
