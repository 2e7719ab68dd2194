"""Late entry (left truncation): the age at which each unit was first seen running."""

import numpy as np
from jaxtyping import Float

from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import NO_COLUMN, heading
from jaxalt.dataset.rows import Rows
from jaxalt.options.cures import cure
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice


def _could_number_rows(values: Float[np.ndarray, "rows"]) -> bool:
    """Whether these are distinct whole numbers, most of them consecutive."""
    steps = np.diff(np.sort(values))
    are_whole = (values == np.round(values)).all()
    return bool(len(values) > 1 and are_whole and steps.min() >= 1 and np.median(steps) == 1)


def entry_column(table: Table, time: Float[np.ndarray, "rows"]) -> int | None:
    """The column of ages at entry, if there is one. People also number their rows under the header "Entry"."""
    column = table.find("entry")
    if column is None:
        return None
    name = table.names[column]
    if table.chosen_for("entry") is not None or heading(name) != ("entry", ""):
        return column
    values = table.numbers_if_any(column)
    could_number_rows = _could_number_rows(values)
    if np.isnan(values).all() or (could_number_rows and (values > time).any()):
        table.notes.append(f'"{name}" is taken to name the rows, since it cannot be the age at entry.')
        return None
    if could_number_rows:
        raise InputError(
            notice(
                "unclear-entry",
                '{source}: "{name}" could number the rows, or be the age at which each unit was first seen. Give '
                "{no_entry_column} for the first, or {entry_column} for the second.",
                source=table.source,
                name=name,
                no_entry_column=cure("column", NO_COLUMN, key="entry"),
                entry_column=cure("column", name, key="entry", quoted=True),
            )
        )
    return column


def with_entry(table: Table, rows: Rows) -> Rows:
    """The rows with their ages at entry, if the table has any above 0."""
    column = entry_column(table, rows.time)
    if column is None:
        return rows
    given = table.numbers("entry", column).values
    entry = np.nan_to_num(given, posinf=np.inf)
    negative = "the age at entry, {cell}, is negative. Give 0 for a unit that was watched from new."
    table.refuse(entry < 0, column, negative)
    too_late = "the unit enters at {cell}, but its time is over by then. Give both as ages, counted from new."
    table.refuse(entry > rows.time, column, too_late)
    if rows.between is not None:
        has_interval = rows.between > 0
        table.refuse((entry == rows.time) & has_interval, column, too_late)
        # A unit that was running at entry failed after it.
        rows = rows._replace(lower=np.where(has_interval, np.maximum(rows.lower, entry), 0.0))

    late_units = int(rows.units[entry > 0].sum())
    note = (
        f'Late entry, from "{table.names[column]}": {counted(late_units, "unit")} first seen after age 0, and counted '
        "only from then on."
    )
    if np.isnan(given).any():
        note += " An empty cell is taken as 0."
    table.notes.append(note)
    if not late_units:
        return rows
    return rows._replace(entry=entry)
