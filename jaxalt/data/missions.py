"""Reading a mission: a row for each condition in use, with its hours or its share."""

import re
from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxalt.data.log_profiles import log_profile
from jaxalt.data.logs import timestamps_of
from jaxalt.data.tables import Roles, Table
from jaxalt.data.temperatures import ProfileRead, temperature_units, with_climates_split
from jaxalt.data.vocabulary import PROFILE_ROLES, TIME_UNITS
from jaxalt.options.cures import cure
from jaxalt.stress.profiles import Mission, Profile, mission_conditions, mission_weights, with_stress
from jaxalt.support.errors import InputError, listed
from jaxalt.support.notices import notice

# The words for how long a condition lasts. A humidity in percent is no share.
_TIME_WORDS = "|".join(spelling for spelling in TIME_UNITS if len(spelling) > 3)
_WEIGHT_WORDS = (
    f"{_TIME_WORDS}|hrs?|day|^h$|time|duration|dwell|share|fraction|proportion|weight|duty|^percent(?:age)?$|^pct$"
)
_STRESS_WORDS = r"temp\w*|rh|humid\w*|volt\w*|start|end"
_SHARE_WORDS = re.compile(r"share|fraction|proportion|duty|percent|pct|%", re.IGNORECASE)
_ROUNDING = 0.01
_ROLES: Roles = {
    "weight": re.compile(rf"(?!.*\b(?:{_STRESS_WORDS})\b).*(?:^|\b)(?:{_WEIGHT_WORDS})(?:\b|$).*"),
    **PROFILE_ROLES,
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


def _note_missing_shares(table: Table, name: str, total: float) -> None:
    is_whole = np.isclose(total, [1, 100], rtol=_ROUNDING).any()
    if _SHARE_WORDS.search(name) and not is_whole:
        table.notes.append(
            f'"{name}" adds up to {total:g}, and was scaled to make a whole. Check that no row is missing.'
        )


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
    _note_missing_shares(table, table.names[candidates[0]], first.sum())
    return first


def _mission_of_log(cycle: Profile) -> Mission:
    """Each of its holds has two knots."""
    return Mission(mission_conditions(cycle), np.diff(cycle.time)[::2])


def _merged(mission: Mission) -> Mission:
    """With each condition once, in the order in which they first came. A log has most of them many times."""
    conditions = mission_conditions(mission)
    codes = [np.unique(values, return_inverse=True)[1] for values in conditions.values()]
    _, firsts, line = np.unique(np.column_stack(codes), axis=0, return_index=True, return_inverse=True)
    weights = np.bincount(line.ravel(), mission_weights(mission))
    order = np.argsort(firsts)
    return Mission({column: values[firsts[order]] for column, values in conditions.items()}, weights[order])


def of_model(read: ProfileRead, source: str, is_stress: Callable[[str], bool]) -> ProfileRead:
    """Without the columns that are no stress of the model, and with a note of those."""
    stresses = read.profile.stress
    kept = {name: values for name, values in stresses.items() if is_stress(name)}
    if not kept:
        raise InputError(
            notice(
                "unknown-stress",
                "{source}: has no column for a stress of the model. It has: {columns}. Name them as {stress} does.",
                source=source,
                columns=listed(stresses) or "none",
                stress=cure("stress"),
            )
        )
    notes = list(read.notes)
    if unused := [name for name in stresses if name not in kept]:
        notes.append(f"Left out, as no stress of the model: {listed(unused)}.")
    notes = [note if note.startswith(source) else f"{source}: {note}" for note in notes]
    return ProfileRead(with_stress(read.profile, kept), tuple(notes), read.units)


def read_mission(
    source: Any, is_stress: Callable[[str], bool], decimal: str | None = None, date_order: str | None = None
) -> ProfileRead:
    """From a row for each condition, or a log with timestamps. `is_stress` picks the columns that a model needs."""
    table = Table(source, label="mission", roles=_ROLES, chosen={}, sheet=None, decimal=decimal)
    seconds = timestamps_of(table, date_order)
    if seconds is None:
        weights = _weights(table)
        stresses, faults = table.stresses()
        for name in filter(is_stress, faults):
            raise InputError(faults[name])
        whole = Mission(with_climates_split(table, stresses, is_stress), weights)
    else:
        whole = _mission_of_log(log_profile(table, seconds, "hours", repeat=True))
    mission, notes, units = of_model(
        ProfileRead(whole, tuple(table.notes), temperature_units(table)), table.source, is_stress
    )
    assert isinstance(mission, Mission)
    return ProfileRead(mission if seconds is None else _merged(mission), notes, units)
