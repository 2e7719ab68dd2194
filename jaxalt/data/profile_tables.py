"""Reading stress profiles, as knots (time) or as segments (start, end)."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxalt.data.tables import Table
from jaxalt.stress.profiles import Profile, profile_to_dict
from jaxalt.support import limits
from jaxalt.support.errors import InputError, listed

if TYPE_CHECKING:
    import pandas as pd


class _Times(NamedTuple):
    """Each row's span of time, and its columns. A knot ends where it starts, and has no end column."""

    start: Float[np.ndarray, "rows"]
    end: Float[np.ndarray, "rows"]
    start_column: int
    end_column: int | None

    @property
    def are_segments(self) -> bool:
        return self.end_column is not None


def read_profiles(table: Table) -> tuple[dict[str, Profile], Mapping[str, str]]:
    """The profile of each group (of the group "" where there is no such column), and the faults of columns."""
    if len(table.lines) > limits.KNOTS:
        raise InputError(f"{table.source}: has more than the limit of {limits.KNOTS:,} knots. Use fewer.")
    found = {role: table.find(role) for role in ("time", "start", "end", "group")}
    times = _read_times(table, found)
    group_column = found["group"]
    groups = _read_groups(table, group_column)
    stresses, faults = table.stresses()
    if group_column is not None:
        stresses.pop(table.names[group_column], None)
    if not stresses:
        raise InputError(f"{table.source}: has no stress column. Add one, such as temp_c.")

    # Segments may be listed in any order. Knots keep theirs, since two at one time make a step.
    names, codes = np.unique(groups, return_inverse=True)
    order = np.lexsort((times.start, codes)) if times.are_segments else np.argsort(codes, kind="stable")
    opens_group = np.diff(codes[order], prepend=-1) != 0
    _check_times(table, times, order, opens_group)
    rows_by_group = np.split(order, np.flatnonzero(opens_group)[1:])
    profiles = {name: _profile(times, stresses, rows) for name, rows in zip(names, rows_by_group, strict=True)}
    return profiles, faults


def _read_times(table: Table, found: Mapping[str, int | None]) -> _Times:
    """`found` has the column of each role."""
    end_column = None if found["start"] is None else found["end"]
    role = "time" if end_column is None else "start"
    column = found[role]
    if column is None:
        raise InputError(
            f'{table.source}: has no column "time", nor "start" and "end". '
            f"Its columns are: {listed(table.names)}. Rename the right one."
        )
    start = table.numbers(role, column).values
    wrong = ~np.isfinite(start) | (start < 0)
    table.refuse(wrong, column, 'needs a time of 0 or more, not "{cell}". Correct the cell.')
    end = start if end_column is None else table.numbers("end", end_column).values
    return _Times(start=start, end=end, start_column=column, end_column=end_column)


def _read_groups(table: Table, column: int | None) -> Shaped[np.ndarray, "rows"]:
    if column is None:
        return np.full(len(table.lines), "", object)
    groups = table.labels(column)
    table.used["group"] = column
    table.refuse(groups == "", column, "is empty. Name the group in every row.")
    return groups


def _check_times(
    table: Table, times: _Times, order: Int[np.ndarray, "rows"], opens_group: Bool[np.ndarray, "rows"]
) -> None:
    """`order` sorts the rows by group, and `opens_group` marks the first of each group in that order."""
    rank = np.argsort(order)
    is_first = opens_group[rank]
    is_last = np.roll(opens_group, -1)[rank]
    previous_end = np.roll(times.end[order], 1)[rank]

    message = "the profile starts at {cell}. Add a row for time 0 first."
    table.refuse(is_first & (times.start != 0), times.start_column, message)
    if times.end_column is None:
        message = "goes back in time to {cell}. List each group's knots in time order."
        table.refuse(~is_first & (times.start < previous_end), times.start_column, message)
        return
    ends_well = (times.end > times.start) | (is_last & np.isnan(times.end))
    table.refuse(~ends_well, times.end_column, 'needs a time after the start, not "{cell}". Correct the cell.')
    message = "starts at {cell}, which is not where the segment before it ends. Close the gap or the overlap."
    table.refuse(~is_first & (times.start != previous_end), times.start_column, message)


def _profile(times: _Times, stresses: Mapping[str, np.ndarray], rows: Int[np.ndarray, "group_rows"]) -> Profile:
    knots = times.start[rows]
    if times.are_segments:
        # A segment is two knots of one stress. The last may have no end.
        knots = np.column_stack([knots, times.end[rows]]).ravel()
        finite = np.isfinite(knots)
        knots = knots[finite]
        rows = np.repeat(rows, 2)[finite]
    return Profile(knots, {name: values[rows] for name, values in stresses.items()})


def profiles_frame(profiles: Mapping[str, Profile]) -> "pd.DataFrame":
    """The table that `read_profiles` takes."""
    import pandas as pd

    return pd.concat(pd.DataFrame({"group": name} | profile_to_dict(profile)) for name, profile in profiles.items())
