"""Late entry: the age at which each unit was first seen running."""

import numpy as np

from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import NO_COLUMN, heading
from jaxalt.dataset.rows import Rows
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError


def entry_column(table: Table, time: np.ndarray) -> int | None:
    """People also number their rows under the header "Entry"."""
    if (at := table.find("entry")) is None:
        return None
    name = table.names[at]
    if table.chosen_for("entry") is not None or heading(name) != ("entry", ""):
        return at
    values = table.numbers_if_any(at)
    steps = np.diff(np.sort(values))
    numbering = len(values) > 1 and (values == np.round(values)).all() and steps.min() >= 1 and np.median(steps) == 1
    if np.isnan(values).all() or (numbering and (values > time).any()):
        table.notes.append(f'"{name}" is taken to name the rows, since it cannot be the age at entry.')
        return None
    if numbering:
        raise InputError(
            f'{table.source}: "{name}" could number the rows, or be the age at which each unit was first seen. Give '
            f'--column entry={NO_COLUMN} for the first, or --column entry="{name}" for the second.'
        )
    return at


def with_entry(table: Table, rows: Rows) -> Rows:
    if (at := entry_column(table, rows.time)) is None:
        return rows
    entry = table.numbers("entry", at).values
    blank, entry = np.isnan(entry), np.nan_to_num(entry, posinf=np.inf)
    table.refuse(entry < 0, at, "the age at entry, {cell}, is negative. Give 0 for a unit that was watched from new.")
    message = "the unit enters at {cell}, but its time is over by then. Give both as ages, counted from new."
    table.refuse(entry > rows.time, at, message)
    if rows.between is not None:
        table.refuse((entry == rows.time) & (rows.between > 0), at, message)
        rows = rows._replace(lower=np.where(rows.between > 0, np.maximum(rows.lower, entry), 0.0))
    late = int(rows.units[entry > 0].sum())
    table.notes.append(
        f'Late entry, from "{table.names[at]}": {counted(late, "unit")} first seen after age 0, and counted only from '
        f"then on.{' An empty cell is taken as 0.' * bool(blank.any())}"
    )
    return rows._replace(entry=entry) if late else rows
