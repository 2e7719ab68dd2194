"""Fitted life against constant stress: the scale at each level, and where more stress lengthens life."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxalt.dataset.levels import MOST_LEVELS, is_stepped
from jaxalt.dataset.rows import Conditions, Data, conditions_of, rows_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import to_host
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import time_at
from jaxalt.model.schedules import rows_schedule
from jaxalt.quantities.contract import Quantity
from jaxalt.quantities.life import UseQuantity, first_quantile_share
from jaxalt.stress.histories import Schedule
from jaxalt.stress.profiles import Profile, stress_array
from jaxalt.stress.relations import domain_of

HeldStress = Mapping[str, float | str]

# Rows are padded to a power of two, and to this many at least, so that most calls share a compiled program.
_LEAST_PADDED_SIZE = 256
# Life is followed along each stress on this many points, with the others held as at the first few use stresses.
_GRID_POINTS = 41
_MOST_USES = 2
# A smaller relative rise in life is rounding.
_LEAST_RISE = 1e-10


def _lives(
    model: BoundModel, free: Float[Array, "parameters"], schedule: Schedule, hazard: Float[Array, "rows"]
) -> tuple[Float[Array, "rows"], Float[Array, "rows"]]:
    log_scale = model.log_scale(free, schedule, jnp.ones_like(hazard))
    life = time_at(model, free, schedule, hazard)
    return log_scale, life


_compiled_lives = compiled(_lives)


def lives_at(
    model: BoundModel,
    free: Float[np.ndarray, "parameters"],
    stress: Mapping[str, Sequence[object] | np.ndarray],
    hazard: Float[np.ndarray, "rows"],
) -> tuple[Float[np.ndarray, "rows"], Float[np.ndarray, "rows"]]:
    """For each row of constant stress: the scale, and the time of that row's cumulative hazard."""
    row_count = len(hazard)
    padded_size = 1 << (max(row_count, _LEAST_PADDED_SIZE) - 1).bit_length()
    columns = {column: np.resize(stress_array(values), padded_size) for column, values in stress.items()}
    schedule = rows_schedule(model, Conditions(size=padded_size, columns=columns))
    log_scale, life = to_host(_compiled_lives(model, free, schedule, np.resize(hazard, padded_size)))
    with np.errstate(over="ignore"):
        return np.exp(log_scale[:row_count]), life[:row_count]


def numeric_columns(model: BoundModel) -> list[str]:
    """The stresses that are not categorical, each once."""
    columns = (relation.column for relation in model.stresses if not domain_of(relation).has_levels)
    return list(dict.fromkeys(columns))


def _by_column(model: BoundModel, settings: Sequence[HeldStress]) -> dict[str, list[float | str]]:
    return {column: [setting[column] for setting in settings] for column in model.columns}


def _is_switched_off(model: BoundModel, setting: HeldStress) -> bool:
    """Under a power relation, a unit does not age at a stress of 0."""
    return any(
        domain_of(relation).idles_at_zero and float(setting[relation.column]) <= 0 for relation in model.stresses
    )


def _settings_in(model: BoundModel, profiles: Iterable[Profile]) -> list[HeldStress]:
    """The distinct stresses at their knots, other than those that are switched off."""
    knots: list[tuple[float | str, ...]] = []
    for profile in profiles:
        columns = [profile.stress[column].tolist() for column in model.columns]
        knots += zip(*columns, strict=True)
    settings = (dict(zip(model.columns, knot, strict=True)) for knot in dict.fromkeys(knots))
    return [setting for setting in settings if not _is_switched_off(model, setting)]


def _use_profiles(quantities: Sequence[Quantity | str]) -> list[Profile]:
    return list(dict.fromkeys(quantity.at for quantity in quantities if isinstance(quantity, UseQuantity)))


def _at_extremes(profile: Profile) -> Profile:
    """Of a long profile, only the first knots and those at which a stress is least or greatest."""
    if len(profile.time) <= _GRID_POINTS:
        return profile
    extremes = [knot for values in profile.stress.values() for knot in (values.argmin(), values.argmax())]
    knots = [*range(_MOST_USES), *extremes]
    return Profile(np.zeros(len(knots)), {column: values[knots] for column, values in profile.stress.items()})


def _test_levels(model: BoundModel, conditions: Conditions) -> list[HeldStress]:
    """The stresses that the test held. Empty where a stress takes too many values."""
    if not model.columns:
        return []
    if any(len(np.unique(conditions.values(column))) > MOST_LEVELS for column in model.columns):
        return []
    profiles, _ = conditions.histories(model.columns)
    return _settings_in(model, filter(is_stepped, profiles))


def _first_constant_use(model: BoundModel, quantities: Sequence[Quantity | str]) -> HeldStress | None:
    if not model.columns:
        return {}
    constant = [profile for profile in _use_profiles(quantities) if len(profile.time) == 1]
    settings = _settings_in(model, constant)
    return settings[0] if settings else None


def level_scales(
    model: BoundModel, free: Float[np.ndarray, "parameters"], data: Data, quantities: Sequence[Quantity | str]
) -> list[dict[str, Any]]:
    """At the first constant use stress and at each held level of the test, with the acceleration over use."""
    levels = _test_levels(model, conditions_of(data))
    use = _first_constant_use(model, quantities)
    settings = [level for level in levels if level != use]
    if len(settings) > MOST_LEVELS:
        settings = []
    if use is not None:
        settings.insert(0, use)
    if not settings:
        return []

    scales, _ = lives_at(model, free, _by_column(model, settings), np.ones(len(settings)))
    use_scale = scales[0] if use else np.nan
    with np.errstate(invalid="ignore", divide="ignore"):
        factors = use_scale / scales
    return [
        {"stress": setting, "use": setting is use, "scale": scale, "acceleration_factor": factor}
        for setting, scale, factor in zip(settings, scales.tolist(), factors.tolist(), strict=True)
    ]


def _settings_of_failures(model: BoundModel, data: Data) -> list[HeldStress]:
    """The stresses on the first and the last row that failed."""
    if not model.columns or not data.failures:
        return []
    rows = rows_of(data)
    stress = {}
    for column in model.columns:
        at_failures = conditions_of(data).stress_at(column, rows.time)[rows.failures > 0]
        stress[column] = at_failures[[0, -1]]
    return _settings_in(model, [Profile([0, 0], stress)])


def _steps_that_lengthen(
    model: BoundModel, free: Float[np.ndarray, "parameters"], settings: Sequence[HeldStress], share: float
) -> Int[np.ndarray, "steps"]:
    """The settings are several grids, end to end. A step counts if the scale or the quantile rises in any of them."""
    hazard = np.full(len(settings), -np.log1p(-share))
    scales_and_quantiles = lives_at(model, free, _by_column(model, settings), hazard)
    curves = np.reshape(scales_and_quantiles, (-1, _GRID_POINTS))
    before = curves[:, :-1]
    after = curves[:, 1:]
    rises = after > before * (1 + _LEAST_RISE * np.sign(before))
    return np.flatnonzero(rises.any(axis=0))


def lengthening_warnings(
    model: BoundModel, free: Float[np.ndarray, "parameters"], data: Data, quantities: Sequence[Quantity | str]
) -> list[str]:
    """Follows the scale and the first quantile along each stress, over the test and out to use. The other stresses
    are held as at use, and as on the first and the last row that failed."""
    uses = _settings_in(model, map(_at_extremes, _use_profiles(quantities)))
    anchors = [*uses[:_MOST_USES], *_settings_of_failures(model, data)]
    if not anchors:
        return []
    share = first_quantile_share(quantities)
    warnings = []
    for column in numeric_columns(model):
        tested = np.unique(conditions_of(data).values(column))
        values = np.array([*tested, *(use[column] for use in uses)], float)
        if _is_switched_off(model, {**anchors[0], column: 0.0}):
            values = values[values > 0]
        grid = np.linspace(values.min(), values.max(), _GRID_POINTS)
        settings = [{**anchor, column: value} for anchor in anchors for value in grid.tolist()]
        rising = _steps_that_lengthen(model, free, settings, share)
        if rising.size:
            warnings.append(
                f'In this fit more stress lengthens life, for "{column}" from {grid[rising[0]]:.4g} to '
                f"{grid[rising[-1] + 1]:.4g}. Check the column and the relation before you extrapolate."
            )
    return warnings
