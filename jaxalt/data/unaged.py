"""Readings at time 0, whose stress may be left empty, since none has acted on their units yet."""

from dataclasses import replace

import numpy as np

from jaxalt.dataset.rows import Conditions, Rows
from jaxalt.stress.relations import level_name

_EMPTY = ("", "nan")


def with_unaged_filled(rows: Rows, conditions: Conditions) -> Conditions:
    """Such a cell borrows the value of the first aged row, as a model needs one for every row."""
    unaged = np.flatnonzero(rows.time == 0)
    aged = np.flatnonzero(rows.time > 0)
    if rows.value is None or not len(aged):
        return conditions
    columns = dict(conditions.columns)
    stated = dict(conditions.stated)
    notes = []
    for name, values in conditions.columns.items():
        empty = [row for row in unaged if level_name(values[row]) in _EMPTY]
        borrowed = values[aged[0]]
        if name != "unit" and empty and level_name(borrowed) not in _EMPTY:
            columns[name] = values.copy()
            columns[name][empty] = borrowed
            if name in stated and not stated[name].fault:
                numbers = stated[name].values.copy()
                numbers[empty] = numbers[aged[0]]
                stated[name] = stated[name]._replace(values=numbers)
            notes.append(f'Readings at time 0 have no "{name}", and are listed under {level_name(borrowed)}.')
    return replace(conditions, columns=columns, stated=stated, notes=(*conditions.notes, *notes))
