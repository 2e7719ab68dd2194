"""The usual layout: a row for each unit, or for several like units."""

import numpy as np

from jaxalt.data.layouts.entries import with_entry
from jaxalt.data.layouts.observations import Instructions, Observations
from jaxalt.data.statuses import State, read_states
from jaxalt.data.tables import Table, UnclearTableError
from jaxalt.data.vocabulary import START, STILL_RUNNING, WITHDRAWN, heading, spoken, tidy
from jaxalt.dataset.rows import Rows
from jaxalt.support.display import counted
from jaxalt.support.errors import listed


def read_times(table: Table, role: str, at: int | None) -> tuple[np.ndarray, np.ndarray]:
    """NaN where there is no time, and which times have a survivor's mark."""
    if at is None:
        return np.full(len(table.lines), np.nan), np.zeros(len(table.lines), bool)
    if role == "time_upper" and table.cells[at].dtype == object:
        open_ends = {cell for cell in set(table.cells[at]) if spoken(tidy(cell)) in STILL_RUNNING}
        table.cells[at] = np.array(["" if cell in open_ends else cell for cell in table.cells[at]], object)
    values, marked, _ = table.numbers(role, at, marks=role == "time")
    if role == "time_upper":
        values = np.where(np.isposinf(values) | (values == -1), np.nan, values)
    table.refuse(values < 0, at, "the time {cell} is negative. Give the time since the test began.")
    table.refuse(np.isinf(values), at, "the time is infinite. Give the last time that the unit was seen running.")
    return values, marked


def read_counts(table: Table, role: str, default: float) -> np.ndarray:
    at = table.find(role)
    return np.full(len(table.lines), default) if at is None else table.counts(role, at, None if default else 0.0)


def _time_columns(table: Table) -> tuple[int | None, int | None, int | None]:
    time_at, lower_at, upper_at = (table.find(role) for role in ("time", "time_lower", "time_upper"))
    if time_at is not None and lower_at is not None and not table.is_named_for("time_lower", lower_at):
        # Beside a time, "start" and "end" are more likely the test's dates. ReliaSoft's "Last Inspected" is not.
        inspected = "inspect" in table.names[lower_at].casefold()
        lower_at, upper_at = (lower_at if inspected else None), None
    if lower_at is not None and upper_at is None:
        time_at, upper_at = None, time_at
    if time_at is None and lower_at is None and table.candidates("entry"):
        time_at, upper_at = upper_at, None
    if time_at is None and (lower_at is None or upper_at is None):
        raise UnclearTableError(
            f'{table.source}: has no column "time", nor "time_lower" and "time_upper". Its columns are: '
            f"{listed(filter(None, table.names))}. Rename the right one, or name it with --column time=NAME."
        )
    return time_at, lower_at, (None if lower_at is None else upper_at)


def _states(
    table: Table, told: Instructions, timed: np.ndarray, marked: np.ndarray, open_end: np.ndarray
) -> np.ndarray:
    at = table.find("status")
    if at is None:
        if timed.any() and not (marked.any() or told.all_failed or table.find("removed") is not None):
            raise UnclearTableError(
                f'{table.source}: has no column "status" to tell failures from survivors. Add one, or name it with '
                "--column status=NAME, or pass --all-failed if every unit failed."
            )
        return np.full(len(timed), State.BLANK)
    state = read_states(table, at, told.failed, told.censored)
    if told.all_failed and (state == State.CENSORED).any():
        table.warnings.append(
            f'--all-failed has no effect, since "{table.names[at]}" says which units failed. To ignore that column, '
            "add --column status=none."
        )
    table.refuse(timed & ~marked & (state == State.BLANK), at, "is empty. Write failed or censored.")
    contradicts = (marked | open_end & (state == State.INTERVAL)) & (state != State.CENSORED)
    table.refuse(contradicts & (state != State.BLANK), at, '"{cell}" contradicts the time. Correct one.')
    table.refuse(timed & (state == State.INTERVAL), at, "an interval needs time_lower and time_upper.")
    return state


def _rule_out_late_entry(table: Table, lower_at: int, upper_at: int, watched: np.ndarray, running: np.ndarray) -> None:
    """A start, an end and a status may be each unit's time under watch. `watched` survivors have such a span."""
    start, end = table.names[lower_at], table.names[upper_at]
    if table.is_named_for("time_lower", lower_at) or "inspect" in start.casefold() or "status" not in table.used:
        return
    cure = f'--column entry="{start}" --column time="{end}"'
    message = (
        f'a survivor has both a start and a later end, so "{start}" looks like the age at which each unit was first '
        f"seen (late entry). If so, give it the entry role: {cure}. If the ends are inspections, leave a survivor's "
        "end empty, with its last time as its start."
    )
    table.refuse(watched, upper_at, message)
    if not running.any() and heading(start)[0] in START:
        table.warnings.append(
            f'Each unit is taken to have failed between "{start}" and "{end}". If it was first seen at "{start}" and '
            f'failed at "{end}", that is late entry: give {cure}.'
        )


def read_units(table: Table, told: Instructions) -> Observations:
    time_at, lower_at, upper_at = _time_columns(table)
    time, marked = read_times(table, "time", time_at)
    lower, upper = read_times(table, "time_lower", lower_at)[0], read_times(table, "time_upper", upper_at)[0]
    main_at = time_at if time_at is not None else lower_at or 0
    timed, spanned = ~np.isnan(time), ~np.isnan(lower) | ~np.isnan(upper)
    table.refuse(~timed & ~spanned, main_at, "has no time. Give the time at which it failed or was last seen running.")
    table.refuse(timed & spanned, main_at, "has both a time and an interval. Keep one of them.")

    open_end = spanned & np.isnan(upper)
    state = _states(table, told, timed, marked, open_end)
    running = marked | (state == State.CENSORED) | (open_end & (state == State.BLANK))
    if lower_at is not None and upper_at is not None:
        _rule_out_late_entry(table, lower_at, upper_at, running & (upper > lower), running)
        message = "is empty, but the unit failed. Give the time by which it had failed."
        table.refuse(open_end & ~running, upper_at, message)
        table.refuse(upper < lower, upper_at, "the interval ends at {cell}, before it starts. Correct the ends.")
    lower = np.where(timed, np.where(state == State.LEFT_CENSORED, 0.0, time), np.nan_to_num(lower))
    time = np.where(timed, time, np.where(open_end, lower, upper))
    count, removed = read_counts(table, "count", 1.0), read_counts(table, "removed", 0.0)
    message = "a failure at time 0 has no likelihood. Give it as the interval from 0 to the first inspection."
    table.refuse(~running & (time == 0) & (count > 0), main_at, message)
    if idle := int(count[running & (time == 0)].sum()):
        table.warnings.append(f"{counted(idle, 'unit')} ran for a time of 0, and add nothing. Check these times.")
    # The chance of so narrow an interval is lost in rounding, which is also what such intervals come from.
    between = ~running & (lower < time * (1 - 1e-7))
    if narrow := int((~running & ~between & (lower < time)).sum()):
        table.notes.append(f"Taken as exact, since their ends agree to seven digits: {counted(narrow, 'interval')}.")
    rows = Rows(time, count * (~running & ~between), count * running + removed)
    if between.any():
        rows = rows._replace(lower=np.where(between, lower, 0.0), between=count * between)
    withdrawn = removed + count * running * _said_withdrawn(table)
    return Observations(with_entry(table, rows), np.arange(len(time)), withdrawn=withdrawn if withdrawn.any() else None)


def _said_withdrawn(table: Table) -> np.ndarray | bool:
    if "status" not in table.used:
        return False
    labels = table.labels(table.used["status"])
    words = [label for label in set(labels) if spoken(label) in WITHDRAWN]
    return np.isin(labels, words) if words else False
