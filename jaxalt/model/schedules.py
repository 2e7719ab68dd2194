"""Turning stress columns and profiles into checked arrays for compiled code. This runs on the host."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxalt.model.exposure import NEVER, Ramps, Relations, Schedule
from jaxalt.model.profiles import Profile, Stress, as_profile
from jaxalt.model.relations import Categorical, LogLinear, Power, Relation, level_name
from jaxalt.support import limits
from jaxalt.support.errors import InputError, listed


def _is_number(text: Any) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def stress_codes(
    relation: Relation, values: np.ndarray, place: Callable[[int], str], *, in_profile: bool = False
) -> np.ndarray:
    """One column as the floats that `relation` works on. `place` names where an entry came from."""
    if isinstance(relation, Categorical):
        codes = {level: float(code) for code, level in enumerate(relation.levels)}
        names = [level_name(value) for value in values]
        for index, name in enumerate(names):
            if name in ("", "nan"):
                raise InputError(f"{place(index)}: is empty. Give the level.")
            if name not in codes:
                raise InputError(f'{place(index)}: "{name}" is not a known level. Use one of: {listed(codes)}.')
        return np.array([codes[name] for name in names])
    if values.dtype == object:
        for index, value in enumerate(values):
            if not _is_number(value):
                raise InputError(
                    f'{place(index)}: "{value}" is not a number. Give a number, or use the categorical relation.'
                )
        values = values.astype(float)
    if (missing := ~np.isfinite(values)).any():
        raise InputError(f"{place(int(missing.argmax()))}: has no value. Give the stress as a finite number.")
    refused, need = relation._refuses(values)
    if in_profile and isinstance(relation, Power) and values.any():
        refused = values < 0
    if refused.any():
        index = int(refused.argmax())
        raise InputError(
            f"{place(index)}: the {relation.kind} relation needs {need}, not {values[index]:g}. "
            "Correct the value, or choose another relation."
        )
    return values


def constant_schedule(stress: np.ndarray) -> Schedule:
    """One history a row, from stress codes of shape (relations, rows)."""
    rows = stress.shape[1]
    start, history = np.zeros((rows, 1)), np.arange(rows, dtype=np.int32)
    return Schedule(start, start + 1, stress[..., None], stress[..., None], start > 0, history, Ramps())


def knot_codes(relations: Relations, profile: Profile, place: str) -> np.ndarray:
    """A profile's stress codes: (relations, knots)."""
    varying = len(profile.time) > 1
    rows = []
    for relation in relations:
        column = relation.column
        if column not in profile.stress:
            raise InputError(f'{place}: gives no value for the stress "{column}". Add one.')

        def where(knot: int, column: str = column) -> str:
            return f'{place}, {f"time {profile.time[knot]:g}, " if varying else ""}"{column}"'

        codes = stress_codes(relation, profile.stress[column], where, in_profile=varying)
        if isinstance(relation, Categorical) and (ramp := (np.diff(codes) != 0) & (np.diff(profile.time) > 0)).any():
            raise InputError(f"{where(int(ramp.argmax()))}: a category cannot ramp. Repeat the time to make a step.")
        rows.append(codes)
    return np.reshape(rows, (len(relations), len(profile.time)))


def _classify(relations: Relations, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, Ramps]:
    def having(kind: type) -> np.ndarray:
        return np.array([isinstance(relation, kind) for relation in relations], bool)[:, None, None]

    power, linear = having(Power), having(LogLinear)
    changes = (first != last) & ~(power & (first == 0) & (last == 0)).any(axis=0)
    lone_power = (changes.sum(axis=0) == 1) & (changes & power).any(axis=0)
    numeric = (changes & ~linear).any(axis=0) & ~lone_power
    closed = changes.any(axis=0) & ~numeric
    rising, falling = ((power & (end == 0)).any(axis=0) for end in (first, last))
    # Where a term may have its pole at zero stress and the ramp comes near it, the nodes must crowd there.
    near_pole = np.minimum(np.abs(first), np.abs(last)) * 4 < np.maximum(np.abs(first), np.abs(last))
    poles = np.array([getattr(relation, "unit", "K") == "K" for relation in relations], bool)[:, None, None] & ~linear
    found = (closed & ~rising, closed & (rising | falling), numeric, numeric & (changes & poles & near_pole))
    return numeric, Ramps(*(bool(kind.any()) for kind in found))


def segment_knots(time: np.ndarray, until: float = np.inf) -> tuple[np.ndarray, np.ndarray]:
    """The knots at both ends of each segment that starts before `until`. The final hold has the last knot twice."""
    begin = np.flatnonzero((np.diff(time, append=np.inf) > 0) & ((time < until) | (time == 0)))
    return begin, np.minimum(begin + 1, len(time) - 1)


def profile_schedule(
    relations: Relations, knots: Sequence[tuple[np.ndarray, np.ndarray]], history: np.ndarray, until: float = np.inf
) -> Schedule:
    """From each history's knot times and stress codes. Segments that start at or after `until` are left out."""
    spans = [segment_knots(time, until) for time, _ in knots]
    shape = (len(knots), max(len(begin) for begin, _ in spans))
    if shape[0] * shape[1] > 10 * limits.KNOTS:
        raise InputError(
            f"{shape[0]:,} profiles of up to {shape[1]:,} segments pass the limit of {10 * limits.KNOTS:,} in all. "
            "Use fewer knots."
        )
    start, duration = np.full(shape, NEVER), np.ones(shape)
    first, last = np.empty((2, len(relations), *shape))
    for row, ((time, codes), (begin, end)) in enumerate(zip(knots, spans, strict=True)):
        used = slice(len(begin))
        start[row, used] = time[begin]
        duration[row, used] = np.where(end > begin, time[end] - time[begin], 1.0)
        first[:, row] = last[:, row] = codes[:, end[-1:]]
        first[:, row, used], last[:, row, used] = codes[:, begin], codes[:, end]
    numeric, ramps = _classify(relations, first, last)
    return Schedule(start, duration, first, last, numeric, history.astype(np.int32), ramps)


def use_schedule(relations: Relations, stress: Stress | None, place: str = "The use stress") -> Schedule:
    """The schedule of one use stress or use profile."""
    profile = as_profile(stress)
    columns = [relation.column for relation in relations]
    if extra := [column for column in profile.stress if column not in columns]:
        raise InputError(
            f'{place}: "{extra[0]}" is not a stress of the model, which has {listed(columns) or "none"}. '
            "Remove it, or give it a relation."
        )
    return profile_schedule(relations, [(profile.time, knot_codes(relations, profile, place))], np.zeros(1))
