"""Where a process starts, from the readings that its units start with. This runs on the host."""

from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxalt.dataset.rows import Data, conditions_of, rows_before, rows_of
from jaxalt.model.kinds.degradation.first_passage import FirstReadings, Origin
from jaxalt.model.kinds.degradation.paths import on_scale
from jaxalt.model.labels import batch_codes
from jaxalt.model.schedules import stress_codes
from jaxalt.stress.relations import Relations

# A spread of starts that is a smaller share of the distance to the limit changes no life.
_LEAST_SPREAD = 1e-3


def _sd_if_material(sd: float, mean: float, limit: float) -> float:
    return sd if sd > _LEAST_SPREAD * abs(limit - mean) else 0.0


def spread_of_starts(starts: Float[np.ndarray, "units"], limit: float) -> float:
    """Both are on the transformed scale."""
    if len(starts) < 2:
        return 0.0
    return _sd_if_material(float(starts.std(ddof=1)), float(starts.mean()), limit)


def _first_readings(
    data: Data, relations: Relations
) -> tuple[Float[np.ndarray, "units"], Float[np.ndarray, "units columns"]]:
    """Each unit's first value; and its setting, which is the time and then the stress codes."""
    conditions = conditions_of(data)
    rows = rows_of(data)
    time = np.atleast_2d(rows.time)[0]
    is_first = rows_before(batch_codes(conditions, "unit"), time) < 0
    codes = [
        stress_codes(relation, conditions.stress_at(relation.column, time), conditions.place, in_profile=True)
        for relation in relations
    ]
    values_by_replicate = np.atleast_2d(rows.value)[:, is_first]
    settings = np.column_stack([time, *codes])[is_first]
    return values_by_replicate.ravel(), np.tile(settings, (len(values_by_replicate), 1))


def origin_from_firsts(sets: Sequence[Data], relations: Relations, transform: str | None, limit: float) -> Origin:
    found = [_first_readings(data, relations) for data in sets]
    values = on_scale(transform, np.concatenate([values for values, _ in found]))
    all_settings = np.concatenate([settings for _, settings in found])
    settings, group, counts = np.unique(all_settings, axis=0, return_inverse=True, return_counts=True)
    group = group.ravel()
    mean = float(values.mean())

    # Units that were first read later, or under more stress, had worn more. That is no difference in their starts.
    degrees_of_freedom = len(values) - len(settings)
    if degrees_of_freedom:
        group_means = np.bincount(group, values) / counts
        residuals = values - group_means[group]
        pooled_sd = float(np.sqrt(residuals @ residuals / degrees_of_freedom))
        sd = _sd_if_material(pooled_sd, mean, limit)
    else:
        sd = spread_of_starts(values, limit)
    firsts = tuple(
        FirstReadings(share=count / len(values), time=time, stress=tuple(stress))
        for count, (time, *stress) in zip(counts.tolist(), settings.tolist(), strict=True)
    )
    return Origin(mean=mean, sd=sd, firsts=firsts)
