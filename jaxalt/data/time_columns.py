"""The times under a less usual header: a stability study's pulls, and years that may be the calendar's."""

import re

import numpy as np

from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import PULL, heading, tidy, time_unit_in
from jaxalt.options.cures import NAME, cure
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice

_FIRST_PULL = re.compile(r"initial|t ?0", re.IGNORECASE)
_MONTHS = re.compile(r"t?(?P<digits>\d[\d.,]*) ?m", re.IGNORECASE)
# No test lasts this many years.
_EARLIEST_YEAR = 1900


def _spelled_pull(cell: object) -> object:
    text = tidy(cell)
    if _FIRST_PULL.fullmatch(text):
        return "0"
    months = _MONTHS.fullmatch(text)
    if months:
        return f"{months['digits']} months"
    return cell


def spell_out_pulls(table: Table) -> None:
    """Under "Pull" or "Month", "Initial" is time 0 and 3M is three months. Elsewhere that could be minutes."""
    for column in table.candidates("time"):
        name = table.names[column]
        holds_pulls = PULL.fullmatch(heading(name).words) or time_unit_in(name) == "months"
        if holds_pulls and table.cells[column].dtype == object:
            table.cells[column] = np.array([_spelled_pull(cell) for cell in table.cells[column]], object)


def refuse_calendar_years(table: Table) -> None:
    if table.chosen_for("time") is not None:
        return
    for column in table.candidates("time"):
        name = table.names[column]
        is_a_year = heading(name).words in ("year", "yr")
        if is_a_year and (table.numbers_if_any(column) >= _EARLIEST_YEAR).all():
            raise InputError(
                notice(
                    "calendar-years",
                    '{source}: "{name}" holds years of the calendar. Give the time since the test began, and name '
                    "its column with {column}.",
                    source=table.source,
                    name=name,
                    column=cure("column", NAME, key="time"),
                )
            )
