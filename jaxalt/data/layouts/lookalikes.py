"""Signs that a table is not what it was read as: another layout, or a column that should have had a role."""

from collections.abc import Callable

import numpy as np

from jaxalt.data import vocabulary as words
from jaxalt.data.dates import holds_dates
from jaxalt.data.layouts.counts import read_lots, read_readouts
from jaxalt.data.layouts.nevada import return_columns
from jaxalt.data.layouts.observations import Instructions, Observations
from jaxalt.data.layouts.wide import level_columns, states_a_level
from jaxalt.data.tables import Table
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError


def _whole_numbers(table: Table, at: int) -> np.ndarray:
    """Empty unless the column holds counts."""
    values = table.numbers_if_any(at)
    values = values[~np.isnan(values)]
    return values if ((values >= 0) & (values == np.round(values))).all() else values[:0]


def _holds_interval_codes(table: Table, at: int) -> bool:
    """R's Surv has an event of 0 to 3 beside the two ends of an interval."""
    has_ends = table.candidates("time_lower") and table.candidates("time_upper")
    is_event = words.heading(table.names[at])[0] == "event"
    return bool(has_ends) and is_event and set(_whole_numbers(table, at)) <= {0, 1, 2, 3}


def failure_counts(table: Table) -> int | None:
    """A column that could count failures, beside one that could count units."""
    counted_table = table.seen_with(words.COUNT_ROLES)

    def counting(*roles: str) -> list[int]:
        return [at for role in roles for at in counted_table.candidates(role) if _whole_numbers(table, at).size]

    if table.is_ruled_out("count"):
        return None
    failures, sizes = counting("failures", "cumulative_failures"), counting("units", "survivors")
    failures = [at for at in failures if not _holds_interval_codes(table, at)]
    several = any(_whole_numbers(table, at).max() > 1 for at in (*failures, *sizes))
    return failures[0] if failures and sizes and several else None


def _outcome(table: Table, reader: Callable[[Table, Instructions], Observations]) -> str | None:
    try:
        rows = reader(table.seen_with(words.COUNT_ROLES), Instructions()).rows
    except InputError:
        return None
    return f" ({counted(int(rows.failures.sum()), 'failure')} among {counted(int(rows.units.sum()), 'unit')})"


def counts_cure(table: Table, at: int) -> str:
    readouts, lots = _outcome(table, read_readouts), _outcome(table, read_lots)
    cures = [f"--layout lots if each row has units of its own{lots or ''}"]
    if lots is None or readouts not in (None, lots):
        cures.insert(0, f"--layout readout if the rows follow the same units{readouts or ''}")
    return f'"{table.names[at]}" looks like a number of failures. Give {", or ".join(cures)}.'


def other_layout(table: Table) -> str | None:
    """The cure, if a table that could not be read looks like one in another layout."""
    timed = any(table.candidates(role) for role in ("time", "time_upper"))
    if table.seen_with(words.NEVADA_ROLES).candidates("units") and len(return_columns(table)) > 1:
        return "looks like a Nevada chart of shipments and returns. Give --layout nevada."
    if (at := failure_counts(table)) is not None:
        coded = at in table.candidates("status") and any(
            set(_whole_numbers(table, at)) <= {low, low + 1} for low in (0, 1)
        )
        status = " If it is a status, which holds for all of a row's units, name the value for failed with --failed."
        return counts_cure(table, at) + status * coded
    if looks_dated(table) and not table.candidates("time"):
        return "holds dates. Give --as-of DATE --time-unit days, with the date up to which the table is complete."
    levels = level_columns(table)
    if not timed and len(levels) > 1 and all(np.isfinite(table.numbers_if_any(at)).any() for at in levels):
        cure = "--layout wide=COLUMN, where COLUMN is your name for the stress, as in --layout wide=temp_c"
        if all(states_a_level(table.names[at]) for at in levels):
            return f"looks like a column of times for each level. Give {cure}."
        if not table.candidates("status"):
            return (
                f'has no column "time". Its columns are: {", ".join(table.names)}. If one holds the times, name it '
                f"with --column time=NAME. If each holds the times of one level, give {cure}."
            )
    return None


def looks_dated(table: Table) -> bool:
    return any(holds_dates(table, at) for at in table.seen_with(words.DATE_ROLES).candidates("service_date"))


def unused_column(name: str) -> str:
    """How a warning about such a column begins. It is moot for a model that has the column as a stress."""
    return f'The column "{name}" was not used.'


def doubts(table: Table, time: np.ndarray) -> list[str]:
    """Warnings on a table that was read with a row for each unit."""
    found, roles = [], table.seen_with(words.COUNT_ROLES)
    if (at := failure_counts(table)) is not None and at == table.used.get("status"):
        found.append(f"The status is taken to hold for all of a row's units, but {counts_cure(table, at)}")
    for at in table.unused():
        name, counts = table.names[at], _whole_numbers(table, at)
        unread = f"{unused_column(name)} If it"
        counting = any(at in roles.candidates(role) for role in ("units", "failures"))
        numbering = len(counts) > 2 and (np.diff(counts) == 1).all()
        if (
            "count" not in table.used
            and not table.is_ruled_out("count")
            and counting
            and (counts > 1).any()
            and not numbering
        ):
            found.append(f'{unread} is the number of units in each row, give --column count="{name}".')
        elif (
            "status" not in table.used
            and not table.is_ruled_out("status")
            and "time" in table.used
            and _could_be_status(table, at)
        ):
            found.append(f'{unread} tells failures from survivors, give --column status="{name}".')
        elif (
            not table.is_ruled_out("entry")
            and words.heading(name)[0] in words.START
            and (ages := table.numbers_if_any(at)).any()
            and (ages < time).all()
        ):
            found.append(f'{unread} is the age at which each unit was first seen, give --column entry="{name}".')
    return found


def _could_be_status(table: Table, at: int) -> bool:
    name = words.all_words(table.names[at])
    if any(part in name for part in ("fail", "cens", "surviv", "susp", "runout", "run out", "status")):
        return 1 < len(set(table.labels(at))) <= 3
    labels = set(map(words.spoken, set(table.labels(at)))) if table.cells[at].dtype == object else set()
    return len(labels) <= 3 and bool(labels & words.STILL_RUNNING)
