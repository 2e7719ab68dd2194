"""Reading a mission: a row for each condition in use, with its hours or its share."""

import re
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxalt.data.tables import Roles, Table
from jaxalt.data.vocabulary import PROFILE_ROLES, TIME_UNITS
from jaxalt.options.cures import cure
from jaxalt.stress.profiles import Mission
from jaxalt.support.errors import InputError, listed
from jaxalt.support.notices import notice

# The words for how long a condition lasts. A humidity in percent is no share.
_TIME_WORDS = "|".join(spelling for spelling in TIME_UNITS if len(spelling) > 3)
_WEIGHT_WORDS = (
    f"{_TIME_WORDS}|hrs?|day|^h$|time|duration|dwell|share|fraction|proportion|weight|duty|^percent(?:age)?$|^pct$"
)
_STRESS_WORDS = r"temp\w*|rh|humid\w*|volt\w*|start|end"
_ROLES: Roles = {
    "weight": re.compile(rf"(?!.*\b(?:{_STRESS_WORDS})\b).*(?:^|\b)(?:{_WEIGHT_WORDS})(?:\b|$).*"),
    "start": PROFILE_ROLES["start"],
    "end": PROFILE_ROLES["end"],
}


def _weights_in(table: Table, column: int) -> Float[np.ndarray, "rows"]:
    table.used["weight"] = column
    weights = table.parse(column, [*TIME_UNITS, "%"]).values
    wrong = ~(np.isfinite(weights) & (weights >= 0))
    table.refuse(wrong, column, 'needs the hours or the share, 0 or more, not "{cell}". Correct the cell.')
    counts_up_from_zero = len(weights) > 2 and weights[0] == 0 and (np.diff(weights) >= 0).all()
    if counts_up_from_zero:
        raise InputError(
            notice(
                "knots-as-mission",
                '{source}, column "{name}": counts up from 0, like the times of a profile. Give such a table to '
                "{use_profile}. In a mission, leave out the row of no hours.",
                source=table.source,
                name=table.names[column],
                use_profile=cure("use_profile"),
            )
        )
    return weights


def _lengths_of_segments(table: Table, start: int, end: int) -> Float[np.ndarray, "rows"]:
    lengths = table.numbers("end", end).values - table.numbers("start", start).values
    table.refuse(
        ~(np.isfinite(lengths) & (lengths >= 0)), end, 'needs a time after the start, not "{cell}". Correct it.'
    )
    return lengths


def _weights(table: Table) -> Float[np.ndarray, "rows"]:
    candidates = table.candidates("weight")
    start = table.find("start")
    end = table.find("end")
    if start is not None and end is not None and not candidates:
        return _lengths_of_segments(table, start, end)
    if not candidates:
        raise InputError(
            f'{table.source}: has no column "hours" or "share" to say how long each condition lasts. Its columns are: '
            f"{listed(table.names)}. Rename the right one."
        )
    first, *others = (_weights_in(table, column) for column in candidates)
    if not first.any():
        raise InputError(f'{table.source}, column "{table.names[candidates[0]]}": is 0 throughout. Give the hours.')
    # A mission often gives both the hours and their rounded shares.
    if not all(other.any() and np.allclose(other / other.sum(), first / first.sum(), atol=0.01) for other in others):
        rivals = listed(table.names[column] for column in candidates)
        raise InputError(f"{table.source}: {rivals} could each say how long a condition lasts, and differ. Keep one.")
    table.used |= {f"weight {column}": column for column in candidates}
    return first


def read_mission(source: Any, decimal: str | None = None) -> tuple[Mission, dict[str, str]]:
    """With the faults of its columns, which matter only if a model uses one."""
    table = Table(source, label="mission", roles=_ROLES, chosen={}, sheet=None, decimal=decimal)
    weights = _weights(table)
    stresses, faults = table.stresses()
    if not stresses:
        raise InputError(f"{table.source}: has no stress column. Add one, such as temp_c.")
    return Mission(stresses, weights), faults
