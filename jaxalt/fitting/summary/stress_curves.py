"""Fitted life against constant stress: the scale at each level, and where more stress lengthens life."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.dataset.levels import MOST_LEVELS, is_stepped
from jaxalt.dataset.rows import Conditions, Data, conditions_of, rows_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.engine.execution.runtime import to_host
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import time_at
from jaxalt.model.schedules import rows_schedule
from jaxalt.quantities.life import Quantile, Quantity, UseQuantity
from jaxalt.stress.histories import Schedule
from jaxalt.stress.profiles import Profile, stress_array
from jaxalt.stress.relations import Categorical, Power

HeldStress = Mapping[str, float | str]
_GRID_POINTS = 41


def _lives(model: BoundModel, free: Array, schedule: Schedule, hazard: Array) -> tuple[Array, Array]:
    return model.log_scale(free, schedule, jnp.ones_like(hazard)), time_at(model, free, schedule, hazard)


_compiled_lives = compiled(_lives)


def lives_at(
    model: BoundModel, free: np.ndarray, stress: Mapping[str, Sequence[object] | np.ndarray], hazard: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each row of constant stress: the scale, and the time of that row's cumulative hazard."""
    size = 1 << max(len(hazard) - 1, 255).bit_length()
    columns = {column: np.resize(stress_array(values), size) for column, values in stress.items()}
    schedule = rows_schedule(model, Conditions(size, columns))
    log_scale, life = to_host(_compiled_lives(model, free, schedule, np.resize(hazard, size)))
    with np.errstate(over="ignore"):
        return np.exp(log_scale[: len(hazard)]), life[: len(hazard)]


def _by_column(model: BoundModel, settings: Sequence[HeldStress]) -> dict[str, list[float | str]]:
    return {column: [setting[column] for setting in settings] for column in model.columns}


def _ages(model: BoundModel, setting: HeldStress) -> bool:
    return not any(isinstance(each, Power) and float(setting[each.column]) <= 0 for each in model.stresses)


def _settings_in(model: BoundModel, profiles: Iterable[Profile]) -> list[HeldStress]:
    """The distinct stresses at their knots, other than those that are switched off."""
    knots = (zip(*(each.stress[column].tolist() for column in model.columns), strict=True) for each in profiles)
    settings = (dict(zip(model.columns, knot, strict=True)) for knot in dict.fromkeys(itertools.chain(*knots)))
    return [setting for setting in settings if _ages(model, setting)]


def _uses(quantities: Sequence[Quantity | str]) -> list[Profile]:
    return list(dict.fromkeys(each.at for each in quantities if isinstance(each, UseQuantity)))


def level_scales(
    model: BoundModel, free: np.ndarray, data: Data, quantities: Sequence[Quantity | str]
) -> list[dict[str, Any]]:
    """At the first constant use stress and at each held level of the test, with the acceleration over use."""
    conditions, levels = conditions_of(data), []
    if model.columns and all(len(np.unique(conditions.values(column))) <= MOST_LEVELS for column in model.columns):
        levels = _settings_in(model, filter(is_stepped, conditions.histories(model.columns)[0]))
    uses = _settings_in(model, (use for use in _uses(quantities) if len(use.time) == 1))[:1] if model.columns else [{}]
    levels = [level for level in levels if level not in uses]
    if not (settings := [*uses, *(levels if len(levels) <= MOST_LEVELS else [])]):
        return []
    scales = lives_at(model, free, _by_column(model, settings), np.ones(len(settings)))[0]
    with np.errstate(invalid="ignore", divide="ignore"):
        factors = (scales[0] if uses and model.columns else np.nan) / scales
    return [
        {"stress": setting, "use": index < len(uses), "scale": scale, "acceleration_factor": factor}
        for index, (setting, scale, factor) in enumerate(zip(settings, scales.tolist(), factors.tolist(), strict=True))
    ]


def lengthening_warnings(
    model: BoundModel, free: np.ndarray, data: Data, quantities: Sequence[Quantity | str]
) -> list[str]:
    """Follows the scale and the first quantile along each stress, over the test and out to use. The other stresses
    are held as at use, and as on the first and the last row that failed."""
    conditions, rows, warnings = conditions_of(data), rows_of(data), []
    share = next((each.p for each in quantities if isinstance(each, Quantile)), 0.1)
    on_rows = {
        column: conditions.stress_at(column, rows.time)[rows.failures > 0][[0, -1]]
        for column in model.columns
        if data.failures
    }
    uses = _settings_in(model, _uses(quantities))
    anchors = [*uses[:2], *_settings_in(model, [Profile([0, 0], on_rows)] if on_rows else [])]
    for column in dict.fromkeys(
        each.column for each in model.stresses if anchors and not isinstance(each, Categorical)
    ):
        values = np.array([*np.unique(conditions.values(column)), *(use[column] for use in uses)], float)
        values = values[values > 0] if not _ages(model, {**anchors[0], column: 0.0}) else values
        grid = np.linspace(values.min(), values.max(), _GRID_POINTS)
        settings = [{**anchor, column: value} for anchor in anchors for value in grid.tolist()]
        curves = lives_at(model, free, _by_column(model, settings), np.full(len(settings), -np.log1p(-share)))
        lives = np.reshape(curves, (-1, _GRID_POINTS))
        if (
            rising := np.flatnonzero((lives[:, 1:] > lives[:, :-1] * (1 + 1e-10 * np.sign(lives[:, :-1]))).any(axis=0))
        ).size:
            warnings.append(
                f'In this fit more stress lengthens life, for "{column}" from {grid[rising[0]]:.4g} to '
                f"{grid[rising[-1] + 1]:.4g}. Check the column and the relation before you extrapolate."
            )
    return warnings
