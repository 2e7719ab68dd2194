"""What every layout is given, and what it gives back."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from jaxalt.dataset.rows import Rows


@dataclass(frozen=True)
class Instructions:
    """What the user said about a table. `level` names the stress of a wide one."""

    failed: Sequence[object] = ()
    censored: Sequence[object] = ()
    all_failed: bool = False
    level: str = ""
    as_of: object = None
    time_unit: str = ""
    date_order: str | None = None


@dataclass(frozen=True)
class Observations:
    """`origin` is the table's row behind each of `rows`. `stresses` are those that are no column of the table, and
    `faults` says why a column cannot serve as a stress. `withdrawn` counts each row's survivors that were taken off
    test, and is None if the table does not say."""

    rows: Rows
    origin: np.ndarray
    reading: str = ""
    stresses: Mapping[str, np.ndarray] = field(default_factory=dict)
    faults: Mapping[str, str] = field(default_factory=dict)
    withdrawn: np.ndarray | None = None


def inspected(lower: np.ndarray, time: np.ndarray, failures: np.ndarray, survivors: np.ndarray) -> Rows:
    return Rows(time, np.zeros(len(time)), survivors, np.where(failures > 0, lower, 0.0), failures)
