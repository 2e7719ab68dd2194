"""Reading stress profiles, as knots (time) or as segments (start, end)."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from jaxalt.data.tables import Table
from jaxalt.stress.profiles import Profile, profile_to_dict
from jaxalt.support import limits
from jaxalt.support.errors import InputError, listed

if TYPE_CHECKING:
    import pandas as pd


def read_profiles(table: Table) -> tuple[dict[str, Profile], Mapping[str, str]]:
    """The profile of each group (of the group "" where there is no such column), and the faults of columns."""
    if len(table.lines) > limits.KNOTS:
        raise InputError(f"{table.source}: has more than the limit of {limits.KNOTS:,} knots. Use fewer.")
    time_at, start_at, end_at, group_at = (table.find(role) for role in ("time", "start", "end", "group"))
    segments = start_at is not None and end_at is not None
    at = start_at if segments else time_at
    if at is None:
        raise InputError(
            f'{table.source}: has no column "time", nor "start" and "end". '
            f"Its columns are: {listed(table.names)}. Rename the right one."
        )
    time = table.numbers("start" if segments else "time", at).values
    table.refuse(~np.isfinite(time) | (time < 0), at, 'needs a time of 0 or more, not "{cell}". Correct the cell.')
    end = table.numbers("end", end_at).values if segments and end_at is not None else time
    groups = np.full(len(time), "", object)
    if group_at is not None:
        groups, table.used["group"] = table.labels(group_at), group_at
        table.refuse(groups == "", group_at, "is empty. Name the group in every row.")
    columns, faults = table.stresses()
    columns.pop("" if group_at is None else table.names[group_at], None)
    if not columns:
        raise InputError(f"{table.source}: has no stress column. Add one, such as temp_c.")

    names, codes = np.unique(groups, return_inverse=True)
    order = np.lexsort((time, codes)) if segments else np.argsort(codes, kind="stable")
    opens = np.diff(codes[order], prepend=-1) != 0
    closes, rank = np.roll(opens, -1), np.argsort(order)
    table.refuse((opens & (time[order] != 0))[rank], at, "the profile starts at {cell}. Add a row for time 0 first.")
    previous = np.roll(end[order], 1)
    if segments and end_at is not None:
        ends_badly = ~(end > time) & ~(np.isnan(end) & closes[rank])
        table.refuse(ends_badly, end_at, 'needs a time after the start, not "{cell}". Correct the cell.')
        message = "starts at {cell}, which is not where the segment before it ends. Close the gap or the overlap."
        table.refuse((~opens & (time[order] != previous))[rank], at, message)
    else:
        message = "goes back in time to {cell}. List each group's knots in time order."
        table.refuse((~opens & (time[order] < previous))[rank], at, message)

    def profile(rows: np.ndarray) -> Profile:
        knots = time[rows]
        if segments:
            knots = np.column_stack([knots, end[rows]]).ravel()
            # The last segment may have no end.
            closed = np.isfinite(knots)
            knots, rows = knots[closed], np.repeat(rows, 2)[closed]
        return Profile(knots, {name: values[rows] for name, values in columns.items()})

    return dict(zip(names, map(profile, np.split(order, np.flatnonzero(opens)[1:])), strict=True)), faults


def profiles_frame(profiles: Mapping[str, Profile]) -> "pd.DataFrame":
    """The table that `read_profiles` takes."""
    import pandas as pd

    return pd.concat(pd.DataFrame({"group": name} | profile_to_dict(profile)) for name, profile in profiles.items())
