"""Signs that a table is not what it was read as: another layout, or a column that should have had a role."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from jaxalt.data import vocabulary as words
from jaxalt.data.dates import holds_dates
from jaxalt.data.layouts.counts import read_lots, read_readouts
from jaxalt.data.layouts.nevada import return_columns
from jaxalt.data.layouts.observations import Instructions, Observations
from jaxalt.data.layouts.wide import level_columns, states_a_level
from jaxalt.data.tables import Table
from jaxalt.options.cures import NAME, cure, together
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError
from jaxalt.support.notices import Blank, notice, passed_on

# R's Surv has such an event beside the two ends of an interval.
_INTERVAL_CODES = {0, 1, 2, 3}
_STATUS_CODINGS = ({0, 1}, {1, 2})
_STATUS_HINTS = ("fail", "cens", "surviv", "susp", "runout", "run out", "status")
# Failed, censored, and one more, such as an empty cell.
_MOST_STATUS_LABELS = 3
# Two counts may differ by 1 by chance.
_FEWEST_NUMBERED_ROWS = 3


def _whole_numbers(table: Table, column: int) -> Float[np.ndarray, "filled"]:
    """The numbers in the column's filled cells if they are all counts, and otherwise none."""
    values = table.numbers_if_any(column)
    values = values[~np.isnan(values)]
    if ((values >= 0) & (values == np.round(values))).all():
        return values
    return np.empty(0)


def _holds_interval_codes(table: Table, column: int) -> bool:
    has_ends = bool(table.candidates("time_lower") and table.candidates("time_upper"))
    header, _ = words.heading(table.names[column])
    return has_ends and header == "event" and set(_whole_numbers(table, column)) <= _INTERVAL_CODES


def _count_columns(table: Table, *roles: str) -> list[int]:
    """The columns that hold counts, and are named for one of these roles in a table of counts."""
    as_counts = table.seen_with(words.COUNT_ROLES)
    named = [column for role in roles for column in as_counts.candidates(role)]
    return [column for column in named if _whole_numbers(table, column).size]


def failure_counts(table: Table) -> int | None:
    """A column that could count failures, beside one that could count units."""
    if table.is_ruled_out("count"):
        return None
    failure_columns = _count_columns(table, "failures", "cumulative_failures")
    failure_columns = [column for column in failure_columns if not _holds_interval_codes(table, column)]
    size_columns = _count_columns(table, "units", "survivors")
    counts_several = any(_whole_numbers(table, column).max() > 1 for column in (*failure_columns, *size_columns))
    if failure_columns and size_columns and counts_several:
        return failure_columns[0]
    return None


def _totals_if_read(table: Table, reader: Callable[[Table, Instructions], Observations]) -> str | None:
    """What this reader would make of the table, in brackets. None if it would refuse it."""
    try:
        rows = reader(table.seen_with(words.COUNT_ROLES), Instructions()).rows
    except InputError:
        return None
    failures = counted(int(rows.failures.sum()), "failure")
    units = counted(int(rows.units.sum()), "unit")
    return f" ({failures} among {units})"


def counts_cure(table: Table, column: int) -> str:
    """Advice for a table whose `column` seems to count failures."""
    as_readouts = _totals_if_read(table, read_readouts)
    as_lots = _totals_if_read(table, read_lots)
    advice = notice(
        "unclear-counts",
        "{lots} if each row has units of its own{as_lots}",
        lots=cure("layout", "lots"),
        as_lots=as_lots or "",
    )
    readouts_differ = as_readouts is not None and as_readouts != as_lots
    if as_lots is None or readouts_differ:
        advice = notice(
            "unclear-counts",
            "{readout} if the rows follow the same units{as_readouts}, or {advice}",
            readout=cure("layout", "readout"),
            as_readouts=as_readouts or "",
            advice=advice,
        )
    return passed_on(f'"{table.names[column]}" looks like a number of failures. Give {advice}.', advice)


def _could_be_coded_status(table: Table, column: int) -> bool:
    if column not in table.candidates("status"):
        return False
    codes = set(_whole_numbers(table, column))
    return any(codes <= coding for coding in _STATUS_CODINGS)


def _wide_cure(table: Table) -> str | None:
    """Advice for a table that seems to have a column of times for each level. None for any other."""
    if table.candidates("time") or table.candidates("time_upper"):
        return None
    columns = level_columns(table)
    if len(columns) <= 1 or not all(np.isfinite(table.numbers_if_any(column)).any() for column in columns):
        return None
    advice = notice(
        "wide-table",
        "{wide}, where COLUMN is your name for the stress, as in {example}; or for a column of readings at each "
        "time, {by_time}",
        wide=cure("layout", "wide=COLUMN"),
        # As words alone, since it is no cure for every table.
        example=str(cure("layout", "wide=temp_c")),
        by_time=cure("layout", "by-time"),
    )
    if all(states_a_level(table.names[column]) for column in columns):
        return passed_on(f"looks like a column of times for each level. Give {advice}.", advice)
    if table.candidates("status"):
        return None
    return notice(
        "wide-table",
        'has no column "time". Its columns are: {names}. If one holds the times, name it with {time_column}. If '
        "each holds the times of one level, give {advice}.",
        names=", ".join(table.names),
        time_column=cure("column", NAME, key="time"),
        advice=advice,
    )


def other_layout(table: Table) -> str | None:
    """The cure, if a table that could not be read looks like one in another layout."""
    if table.seen_with(words.NEVADA_ROLES).candidates("units") and len(return_columns(table)) > 1:
        return notice(
            "nevada-chart",
            "looks like a Nevada chart of shipments and returns. Give {nevada}.",
            nevada=cure("layout", "nevada"),
        )
    failures_column = failure_counts(table)
    if failures_column is not None:
        advice = counts_cure(table, failures_column)
        if _could_be_coded_status(table, failures_column):
            advice = notice(
                "unclear-counts",
                "{advice} If it is a status, which holds for all of a row's units, name the value for failed with "
                "{failed}.",
                advice=advice,
                failed=cure("failed"),
            )
        return advice
    if looks_dated(table) and not table.candidates("time"):
        return notice(
            "dated-table",
            "holds dates. Give {dating}, with the date up to which the table is complete.",
            dating=together("dated-table", cure("as_of", Blank("DATE")), cure("time_unit", "days")),
        )
    return _wide_cure(table)


def looks_dated(table: Table) -> bool:
    """Whether a column is named for the date in service, and holds dates."""
    named = table.seen_with(words.DATE_ROLES).candidates("service_date")
    return any(holds_dates(table, column) for column in named)


def unused_column(name: str) -> str:
    """How a warning about such a column begins. It is moot for a model that has the column as a stress."""
    return f'The column "{name}" was not used.'


def _lacks(table: Table, role: str) -> bool:
    """Whether no column was read for the role, and the user did not say that there is none."""
    return role not in table.used and not table.is_ruled_out(role)


def _could_be_count(table: Table, column: int) -> bool:
    as_counts = table.seen_with(words.COUNT_ROLES)
    is_named_so = any(column in as_counts.candidates(role) for role in ("units", "failures"))
    counts = _whole_numbers(table, column)
    numbers_rows = len(counts) >= _FEWEST_NUMBERED_ROWS and (np.diff(counts) == 1).all()
    return bool(is_named_so and (counts > 1).any() and not numbers_rows)


def _could_be_status(table: Table, column: int) -> bool:
    name = words.all_words(table.names[column])
    if any(hint in name for hint in _STATUS_HINTS):
        return 1 < len(set(table.labels(column))) <= _MOST_STATUS_LABELS
    if table.cells[column].dtype != object:
        return False
    labels = {words.spoken(label) for label in set(table.labels(column))}
    return len(labels) <= _MOST_STATUS_LABELS and bool(labels & words.STILL_RUNNING)


def _could_be_entry(table: Table, column: int, time: Float[np.ndarray, "rows"]) -> bool:
    header, _ = words.heading(table.names[column])
    if header not in words.START:
        return False
    ages = table.numbers_if_any(column)
    return bool(ages.any() and (ages < time).all())


def doubts(table: Table, time: Float[np.ndarray, "rows"]) -> list[str]:
    """Warnings on a table that was read with a row for each unit."""
    warnings = []
    failures_column = failure_counts(table)
    if failures_column is not None and failures_column == table.used.get("status"):
        advice = counts_cure(table, failures_column)
        warnings.append(f"The status is taken to hold for all of a row's units, but {advice}")
    for column in table.unused():
        name = table.names[column]
        opening = f"{unused_column(name)} If it"
        if _lacks(table, "count") and _could_be_count(table, column):
            warnings.append(
                notice(
                    "unused-count",
                    "{opening} is the number of units in each row, give {count_column}.",
                    opening=opening,
                    count_column=cure("column", name, key="count", quoted=True),
                )
            )
        elif _lacks(table, "status") and "time" in table.used and _could_be_status(table, column):
            warnings.append(
                notice(
                    "unused-status",
                    "{opening} tells failures from survivors, give {status_column}.",
                    opening=opening,
                    status_column=cure("column", name, key="status", quoted=True),
                )
            )
        elif not table.is_ruled_out("entry") and _could_be_entry(table, column, time):
            warnings.append(
                notice(
                    "unused-entry",
                    "{opening} is the age at which each unit was first seen, give {entry_column}.",
                    opening=opening,
                    entry_column=cure("column", name, key="entry", quoted=True),
                )
            )
    return warnings
