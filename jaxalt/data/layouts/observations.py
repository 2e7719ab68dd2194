"""What every layout is given, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxalt.data.filters import Condition
from jaxalt.dataset.rows import Rows


@dataclass(frozen=True)
class Instructions:
    """What the user said about a table. `level` names the stress of a wide one.

    `on_times` are the conditions on the times in the headers of a table by time.
    """

    failed: Sequence[object] = ()
    censored: Sequence[object] = ()
    all_failed: bool = False
    level: str = ""
    as_of: object = None
    time_unit: str = ""
    date_order: str | None = None
    on_times: Sequence[Condition] = ()


@dataclass(frozen=True)
class Observations:
    """A table as weighted rows.

    Attributes:
        rows: The times and counts.
        origin: The table's row behind each of `rows`.
        reading: How the table was understood, in words for the user.
        stresses: Those that are no column of the table, such as the levels in the headers of a wide one.
        faults: Why a column cannot serve as a stress, by its name.
        withdrawn: How many of each row's survivors were taken off test. None if the table does not say.
    """

    rows: Rows
    origin: Int[np.ndarray, "rows"]
    reading: str = ""
    stresses: Mapping[str, Shaped[np.ndarray, "rows"]] = field(default_factory=dict)
    faults: Mapping[str, str] = field(default_factory=dict)
    withdrawn: Float[np.ndarray, "rows"] | None = None


def inspected(
    lower: Float[np.ndarray, "rows"],
    time: Float[np.ndarray, "rows"],
    failures: Float[np.ndarray, "rows"],
    survivors: Float[np.ndarray, "rows"],
) -> Rows:
    """Rows whose failures are interval-censored between `lower` and `time`, and whose survivors leave at `time`."""
    return Rows(
        time=time,
        failed=np.zeros(len(time)),
        survived=survivors,
        lower=np.where(failures > 0, lower, 0.0),
        between=failures,
    )
