"""Where a process starts, from the readings that its units start with. This runs on the host."""

from collections.abc import Sequence

import numpy as np

from jaxalt.dataset.rows import Data, conditions_of, rows_of
from jaxalt.model.kinds.degradation.first_passage import FirstReadings, Origin
from jaxalt.model.kinds.degradation.paths import on_scale
from jaxalt.model.labels import batch_codes, rows_before
from jaxalt.model.schedules import stress_codes
from jaxalt.stress.relations import Relations

# A spread of starts that is a smaller share of the way to the limit changes no life.
_LEAST_SPREAD = 1e-3


def _material(sd: float, mean: float, limit: float) -> float:
    return sd if sd > _LEAST_SPREAD * abs(limit - mean) else 0.0


def spread_of_starts(starts: np.ndarray, limit: float) -> float:
    """Both are on the transformed scale."""
    return _material(float(starts.std(ddof=1)), float(starts.mean()), limit) if len(starts) > 1 else 0.0


def _first_readings(data: Data, relations: Relations) -> tuple[np.ndarray, np.ndarray]:
    """Each unit's first value; and a row for each, of its time and its stress codes."""
    conditions, rows = conditions_of(data), rows_of(data)
    time = np.atleast_2d(rows.time)[0]
    first = rows_before(batch_codes(conditions, "unit"), time) < 0
    codes = [
        stress_codes(each, conditions.stress_at(each.column, time), conditions.place, in_profile=True)
        for each in relations
    ]
    values = np.atleast_2d(rows.value)[:, first]
    return values.ravel(), np.tile(np.column_stack([time, *codes])[first], (len(values), 1))


def origin_from_firsts(sets: Sequence[Data], relations: Relations, transform: str | None, limit: float) -> Origin:
    found = [_first_readings(data, relations) for data in sets]
    values = on_scale(transform, np.concatenate([values for values, _ in found]))
    places, group, counts = np.unique(
        np.concatenate([places for _, places in found]), axis=0, return_inverse=True, return_counts=True
    )
    # Units that were first read later, or under more stress, had worn more. That is no difference in their starts.
    if freedom := len(values) - len(places):
        residuals = values - (np.bincount(group.ravel(), values) / counts)[group.ravel()]
        sd = _material(float(np.sqrt(residuals @ residuals / freedom)), float(values.mean()), limit)
    else:
        sd = spread_of_starts(values, limit)
    firsts = (
        FirstReadings(count / len(values), time, tuple(stress))
        for count, (time, *stress) in zip(counts.tolist(), places.tolist(), strict=True)
    )
    return Origin(float(values.mean()), sd, tuple(firsts))
