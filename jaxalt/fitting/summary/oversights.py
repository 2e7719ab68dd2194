"""Warnings for what the data say and the fitted model leaves out."""

import re

import numpy as np
from jaxtyping import Int

from jaxalt.dataset.levels import distinct_stresses
from jaxalt.dataset.rows import Conditions, Data, conditions_of, rows_of
from jaxalt.engine.execution.devices import host
from jaxalt.model.contract import BoundModel
from jaxalt.model.observations.base import Fitted
from jaxalt.model.observations.choice import observation_of
from jaxalt.options.cures import cure
from jaxalt.quantities.held_profiles import held_warning
from jaxalt.stress.profiles import looks_like_a_cycle
from jaxalt.support.errors import listed
from jaxalt.support.notices import Blank, notice

_BATCH_NAMES = re.compile(
    r"\b(batch|lot|wafer|heat|melt|spool|reel|board|panel|"
    r"supplier|vendor|manufacturer|run|oven|chamber|date ?code)(e?s)?\b"
)
# Between the words of a name such as "waferLot" or "wafer_lot".
_WORD_BREAKS = re.compile(r"(?<=[a-z])(?=[A-Z])|[\W_]")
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
        words = _WORD_BREAKS.sub(" ", name).casefold()
        if name in used or not _BATCH_NAMES.search(words):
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


@host
def oversights(model: BoundModel, fitted: Fitted) -> list[str]:
    return _batch_warnings(model, fitted) + observation_of(model).fit_warnings(fitted)
