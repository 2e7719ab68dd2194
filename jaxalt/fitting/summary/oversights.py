"""Warnings for what the data say and the fitted model leaves out."""

import numpy as np
from jaxtyping import Int

from jaxalt.data.likely import is_named_like_a_batch, likely_relation
from jaxalt.dataset.levels import distinct_stresses
from jaxalt.dataset.rows import Conditions, Data, conditions_of, rows_of
from jaxalt.engine.execution.devices import host
from jaxalt.model.contract import BoundModel
from jaxalt.model.observations.base import Fitted
from jaxalt.model.observations.choice import observation_of
from jaxalt.options.cures import cure
from jaxalt.quantities.held_profiles import held_warning
from jaxalt.stress.profiles import looks_like_a_cycle
from jaxalt.stress.relations import level_name
from jaxalt.support.errors import listed
from jaxalt.support.notices import Blank, notice

# Batches plainly differ if chance would part them so far in fewer tests than this.
_BATCH_SIGNIFICANCE = 0.005


def _used_columns(model: BoundModel, conditions: Conditions) -> set[str]:
    """The model's stresses, as the data spell them."""
    return {conditions.find(column) for column in model.columns}


def _changing_columns(conditions: Conditions) -> set[str]:
    changing = set()
    for profile in conditions.profiles.values():
        for column, values in profile.stress.items():
            if (values != values[0]).any():
                changing.add(column)
    return changing


def profile_warnings(model: BoundModel, data: Data) -> list[str]:
    conditions = conditions_of(data)
    if not conditions.profiles or conditions.plan is not None:
        return []
    warnings = []
    unused = sorted(_changing_columns(conditions) - _used_columns(model, conditions))
    if unused:
        warnings.append(
            notice(
                "ignored-profile",
                "{profile_source} changes {unused} during the test, which this model ignores. If that wears the "
                "units, add {stress}.",
                profile_source=conditions.profile_source,
                unused=listed(unused),
                stress=cure("stress", Blank("RELATION"), key=unused[0]),
            )
        )
    profiles, history = distinct_stresses(conditions, model.columns)
    last_times = np.zeros(len(profiles))
    np.maximum.at(last_times, history, rows_of(data).time)
    for profile, last_time in zip(profiles, last_times, strict=True):
        if looks_like_a_cycle(profile, last_time):
            warnings.append(held_warning("test", profile))
            break
    return warnings


def _possible_batches(model: BoundModel, data: Data) -> dict[str, Int[np.ndarray, "rows"]]:
    """The unused columns that are named like batches, with each row's batch by number."""
    conditions = conditions_of(data)
    used = _used_columns(model, conditions)
    candidates = {}
    for name, values in conditions.columns.items():
        if name in used or not is_named_like_a_batch(name):
            continue
        _, codes = np.unique(values, return_inverse=True)
        # There must be several batches, of about two units or more.
        if 0 < codes.max() < data.units / 2:
            candidates[name] = codes
    return candidates


@np.errstate(invalid="ignore", divide="ignore")
def _batch_warnings(model: BoundModel, fitted: Fitted) -> list[str]:
    if model.traits.batches is not None:
        return []
    observation = observation_of(model)
    candidates = _possible_batches(model, fitted.data)
    p_values = {name: observation.batch_p_value(fitted, batches) for name, batches in candidates.items()}
    return [
        notice(
            "pooled-batches",
            'The values of "{name}" differ by more than chance (p = {p_value:.1g}), but the fit pools them, so its '
            "bounds are too narrow for a new one. Add {random}, or for a life of each, {stress}.",
            name=name,
            p_value=p_value,
            random=cure("random", name),
            stress=cure("stress", "categorical", key=name),
        )
        for name, p_value in p_values.items()
        if p_value < _BATCH_SIGNIFICANCE
    ]


def _pooled_values(model: BoundModel, data: Data, name: str) -> list[str]:
    """A column's values, if units that the model takes as alike differ in it."""
    conditions = conditions_of(data)
    rows = rows_of(data)
    values, codes = np.unique(conditions.columns[name], return_inverse=True)
    names = np.array([level_name(value) for value in values], object)
    # No stress has yet acted on a unit that is read at time 0.
    exposed = (rows.time > 0) & (rows.units > 0) & ~np.isin(names, ("", "nan"))[codes]
    levels = np.unique(codes[exposed])
    if model.columns and len(levels) > rows.units[exposed].sum() / 2:
        return []  # Beside a stress, a value for each unit is a measurement, and no condition of the test.
    _, history = conditions.histories(model.columns_read)
    pairs = np.unique(history[exposed] * len(values) + codes[exposed])
    if len(pairs) == len(np.unique(history[exposed])):
        return []
    return names[levels].tolist()


def _pooled_stress_warnings(model: BoundModel, data: Data) -> list[str]:
    conditions = conditions_of(data)
    if conditions.plan is not None:
        return []
    accounted_for = _used_columns(model, conditions)
    warnings = []
    for name in conditions.columns:
        relation = likely_relation(conditions, name)
        if relation is None or name in accounted_for:
            continue
        values = _pooled_values(model, data, name)
        if not values:
            continue
        if name in conditions.stated:
            # Its warning covers the humidity within its cells.
            accounted_for.add(conditions.stated[name].humidity)
        warnings.append(
            notice(
                "pooled-stress",
                '"{name}" has several values ({values}), but the fit pools them as one condition. If it acts on the '
                "units, add {stress}, or keep one value with {where}.",
                name=name,
                values=listed(values),
                stress=cure("stress", relation, key=name),
                where=cure("where"),
            )
        )
    return warnings


@host
def oversights(model: BoundModel, fitted: Fitted) -> list[str]:
    warnings = _pooled_stress_warnings(model, fitted.data)
    warnings += _batch_warnings(model, fitted)
    return warnings + observation_of(model).fit_warnings(fitted)
