"""The usual layout: a row for each unit, or for several like units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxalt.data.layouts.entries import with_entry
from jaxalt.data.layouts.observations import Instructions, Observations
from jaxalt.data.statuses import State, read_states
from jaxalt.data.tables import Table, UnclearTableError
from jaxalt.data.vocabulary import MEAN_LIFE, START, STILL_RUNNING, WITHDRAWN, heading, spoken, tidy
from jaxalt.dataset.rows import Rows
from jaxalt.options.cures import NAME, cure, together
from jaxalt.support.display import counted
from jaxalt.support.errors import listed
from jaxalt.support.notices import notice, passed_on

# The probability of an interval narrower than this share of its end is lost in rounding, which is also what such
# intervals come from.
_NARROWEST_INTERVAL = 1e-7
# Some tools write this for the upper end of a survivor's interval.
_NO_UPPER_END = -1


class Times(NamedTuple):
    """`values` is NaN where there is no time. `marked` says which times have a survivor's mark, as in 3000+."""

    values: Float[np.ndarray, "rows"]
    marked: Bool[np.ndarray, "rows"]


class _TimeColumns(NamedTuple):
    """A table has a `time`, or both ends of an interval, or all three."""

    time: int | None
    lower: int | None
    upper: int | None

    @property
    def main(self) -> int:
        """The one that a message about a row's time points to."""
        if self.time is not None:
            return self.time
        return self.lower or 0


def _blank_open_ends(table: Table, column: int) -> None:
    """Empty the upper ends that say in words that the unit still runs."""
    cells = table.cells[column]
    open_ends = {cell for cell in set(cells) if spoken(tidy(cell)) in STILL_RUNNING}
    table.cells[column] = np.array(["" if cell in open_ends else cell for cell in cells], object)


def read_times(table: Table, role: str, column: int | None) -> Times:
    """The times in a column. Without a column, all are missing."""
    if column is None:
        row_count = len(table.lines)
        return Times(values=np.full(row_count, np.nan), marked=np.zeros(row_count, bool))
    if role == "time_upper" and table.cells[column].dtype == object:
        _blank_open_ends(table, column)
    parsed = table.numbers(role, column, marks=role == "time")
    values = parsed.values
    if role == "time_upper":
        values = np.where(np.isposinf(values) | (values == _NO_UPPER_END), np.nan, values)
    table.refuse(values < 0, column, "the time {cell} is negative. Give the time since the test began.")
    table.refuse(np.isinf(values), column, "the time is infinite. Give the last time that the unit was seen running.")
    return Times(values=values, marked=parsed.marked)


def read_counts(table: Table, role: str, default: float) -> Float[np.ndarray, "rows"]:
    """The counts for a role, or `default` if it has no column. Only a default of 0 also fills empty cells."""
    column = table.find(role)
    if column is None:
        return np.full(len(table.lines), default)
    if default:
        return table.counts(role, column)
    return table.counts(role, column, 0.0)


def _time_columns(table: Table) -> _TimeColumns:
    time = table.find("time")
    lower = table.find("time_lower")
    upper = table.find("time_upper")
    if time is not None and lower is not None and not table.is_named_for("time_lower", lower):
        # Beside a time, "start" and "end" are more likely the test's dates. ReliaSoft's "Last Inspected" is not.
        upper = None
        if "inspect" not in table.names[lower].casefold():
            lower = None
    if lower is not None and upper is None:
        # With a lower end and no upper, the time ends the interval.
        upper = time
        time = None
    if time is None and lower is None and table.candidates("entry"):
        # Beside an age at entry, the end is the unit's time.
        time = upper
    if lower is None:
        upper = None
    if time is None and upper is None:
        raise UnclearTableError(
            notice(
                "no-time-column",
                '{source}: has no column "time", nor "time_lower" and "time_upper". Its columns are: {names}. Rename '
                "the right one, or name it with {time_column}.",
                source=table.source,
                names=listed(filter(None, table.names)),
                time_column=cure("column", NAME, key="time"),
            )
        )
    return _TimeColumns(time=time, lower=lower, upper=upper)


def _states(
    table: Table,
    told: Instructions,
    has_time: Bool[np.ndarray, "rows"],
    marked: Bool[np.ndarray, "rows"],
    open_ended: Bool[np.ndarray, "rows"],
) -> Int[np.ndarray, "rows"]:
    """Each row's State, checked against its times."""
    column = table.find("status")
    if column is None:
        unexplained = has_time.any() and not (marked.any() or told.all_failed or table.find("removed") is not None)
        time_name = table.names[table.used["time"]] if unexplained else ""
        if MEAN_LIFE.fullmatch(heading(time_name).words):
            table.notes.append(f'Each "{time_name}" is taken as the time of one failure.')
        elif unexplained:
            raise UnclearTableError(
                notice(
                    "no-status-column",
                    '{source}: has no column "status" to tell failures from survivors. Add one, or name it with '
                    "{status_column}, or pass {all_failed} if every unit failed.",
                    source=table.source,
                    status_column=cure("column", NAME, key="status"),
                    all_failed=cure("all_failed"),
                )
            )
        return np.full(len(has_time), State.BLANK)
    state = read_states(table, column, told.failed, told.censored)
    if told.all_failed and (state == State.CENSORED).any():
        table.warnings.append(
            notice(
                "idle-option",
                '{all_failed} has no effect, since "{name}" says which units failed. To ignore that column, add '
                "{no_status_column}.",
                all_failed=cure("all_failed"),
                name=table.names[column],
                no_status_column=cure("column", "none", key="status"),
            )
        )
    table.refuse(has_time & ~marked & (state == State.BLANK), column, "is empty. Write failed or censored.")
    survived_by_time = marked | (open_ended & (state == State.INTERVAL))
    failed_by_status = (state != State.CENSORED) & (state != State.BLANK)
    table.refuse(survived_by_time & failed_by_status, column, '"{cell}" contradicts the time. Correct one.')
    table.refuse(has_time & (state == State.INTERVAL), column, "an interval needs time_lower and time_upper.")
    return state


def _rule_out_late_entry(
    table: Table,
    lower_column: int,
    upper_column: int,
    ends_later: Bool[np.ndarray, "rows"],
    running: Bool[np.ndarray, "rows"],
) -> None:
    """A start, an end and a status may be each unit's time under observation, and no interval of failure."""
    start = table.names[lower_column]
    end = table.names[upper_column]
    named_as_interval = table.is_named_for("time_lower", lower_column) or "inspect" in start.casefold()
    if named_as_interval or "status" not in table.used:
        return
    advice = together(
        "late-entry", cure("column", start, key="entry", quoted=True), cure("column", end, key="time", quoted=True)
    )
    message = passed_on(
        f'a survivor has both a start and a later end, so "{start}" looks like the age at which each unit was first '
        f"seen (late entry). If so, give it the entry role: {advice}. If the ends are inspections, leave a survivor's "
        "end empty, with its last time as its start.",
        advice,
    )
    table.refuse(running & ends_later, upper_column, message)
    start_words, _ = heading(start)
    if not running.any() and start_words in START:
        table.warnings.append(
            passed_on(
                f'Each unit is taken to have failed between "{start}" and "{end}". If it was first seen at "{start}" '
                f'and failed at "{end}", that is late entry: give {advice}.',
                advice,
            )
        )


def _interval_censored(
    table: Table, lower: Float[np.ndarray, "rows"], time: Float[np.ndarray, "rows"], failed: Bool[np.ndarray, "rows"]
) -> Bool[np.ndarray, "rows"]:
    """Which rows failed within an interval that is too wide to take as exact."""
    in_interval = failed & (lower < time * (1 - _NARROWEST_INTERVAL))
    too_narrow = int((failed & ~in_interval & (lower < time)).sum())
    if too_narrow:
        table.notes.append(
            f"Taken as exact, since their ends agree to seven digits: {counted(too_narrow, 'interval')}."
        )
    return in_interval


def _said_withdrawn(table: Table) -> Bool[np.ndarray, "rows"]:
    """Which rows have a status that says that the unit was taken off test."""
    no_rows = np.zeros(len(table.lines), bool)
    if "status" not in table.used:
        return no_rows
    labels = table.labels(table.used["status"])
    withdrawals = [label for label in set(labels) if spoken(label) in WITHDRAWN]
    if not withdrawals:
        return no_rows
    return np.isin(labels, withdrawals)


def _observations(
    table: Table,
    time_column: int,
    lower: Float[np.ndarray, "rows"],
    time: Float[np.ndarray, "rows"],
    running: Bool[np.ndarray, "rows"],
) -> Observations:
    """Weight each row by its counts. It is still `running` at `time`, or else failed between `lower` and `time`."""
    count = read_counts(table, "count", 1.0)
    removed = read_counts(table, "removed", 0.0)
    failed = ~running
    message = "a failure at time 0 has no likelihood. Give it as the interval from 0 to the first inspection."
    table.refuse(failed & (time == 0) & (count > 0), time_column, message)
    never_ran = int(count[running & (time == 0)].sum())
    if never_ran:
        table.warnings.append(f"{counted(never_ran, 'unit')} ran for a time of 0, and add nothing. Check these times.")

    in_interval = _interval_censored(table, lower, time, failed)
    rows = Rows(time=time, failed=count * (failed & ~in_interval), survived=count * running + removed)
    if in_interval.any():
        rows = rows._replace(lower=np.where(in_interval, lower, 0.0), between=count * in_interval)
    withdrawn = removed + count * running * _said_withdrawn(table)
    return Observations(
        rows=with_entry(table, rows), origin=np.arange(len(time)), withdrawn=withdrawn if withdrawn.any() else None
    )


def read_units(table: Table, told: Instructions) -> Observations:
    """Each row has a time and a status, or the two ends of an interval."""
    columns = _time_columns(table)
    times = read_times(table, "time", columns.time)
    lower = read_times(table, "time_lower", columns.lower).values
    upper = read_times(table, "time_upper", columns.upper).values
    has_time = ~np.isnan(times.values)
    has_interval = ~np.isnan(lower) | ~np.isnan(upper)
    message = "has no time. Give the time at which it failed or was last seen running."
    table.refuse(~has_time & ~has_interval, columns.main, message)
    table.refuse(has_time & has_interval, columns.main, "has both a time and an interval. Keep one of them.")

    open_ended = has_interval & np.isnan(upper)
    state = _states(table, told, has_time, times.marked, open_ended)
    running = times.marked | (state == State.CENSORED) | (open_ended & (state == State.BLANK))
    if columns.lower is not None and columns.upper is not None:
        _rule_out_late_entry(table, columns.lower, columns.upper, ends_later=upper > lower, running=running)
        message = "is empty, but the unit failed. Give the time by which it had failed."
        table.refuse(open_ended & ~running, columns.upper, message)
        table.refuse(upper < lower, columns.upper, "the interval ends at {cell}, before it starts. Correct the ends.")

    # A single time is an interval too: from 0 if it is left-censored, and otherwise of no width.
    start_if_timed = np.where(state == State.LEFT_CENSORED, 0.0, times.values)
    start = np.where(has_time, start_if_timed, np.nan_to_num(lower))
    end_if_interval = np.where(open_ended, start, upper)
    end = np.where(has_time, times.values, end_if_interval)
    return _observations(table, columns.main, lower=start, time=end, running=running)
