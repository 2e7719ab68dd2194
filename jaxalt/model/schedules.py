"""Turning stress columns and profiles into checked arrays for compiled code. This runs on the host."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from jaxalt.dataset.rows import Conditions, Data, conditions_of, device_rows_of, rows_of
from jaxalt.model.contract import BoundModel
from jaxalt.stress.histories import NEVER, Schedule, constant_schedule, exact_cycles
from jaxalt.stress.profiles import Profile, Stress, as_profile, segment_knots
from jaxalt.stress.relations import Categorical, Power, Relation, Relations, level_name, refused_stresses
from jaxalt.support import limits
from jaxalt.support.errors import InputError, listed


def _is_number(text: str) -> bool:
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
    refused, need = refused_stresses(relation, values)
    if in_profile and isinstance(relation, Power) and values.any():
        refused = values < 0
    if refused.any():
        index = int(refused.argmax())
        raise InputError(
            f"{place(index)}: the {relation.kind} relation needs {need}, not {values[index]:g}. "
            "Correct the value, or choose another relation."
        )
    return values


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


class CodedProfile(NamedTuple):
    """A profile's knot times, its stress codes (relations, knots), and the period at which it repeats, or NEVER."""

    time: np.ndarray
    codes: np.ndarray
    period: float


def coded_profile(model: BoundModel, profile: Profile, place: str) -> CodedProfile:
    codes = knot_codes(model.stresses, profile, place)
    if not profile.repeat or (codes == codes[:, :1]).all():
        return CodedProfile(profile.time, codes, NEVER)
    if reason := model.traits.why_no_cycles:
        raise InputError(
            f"{place}: cannot repeat in this model, since {reason}, and so one cycle does not age a unit as the next "
            "does. Write the cycles out, as far as they are needed."
        )
    return CodedProfile(profile.time, codes, float(profile.time[-1]))


def profile_schedule(
    model: BoundModel, knots: Sequence[CodedProfile], history: np.ndarray, until: float = np.inf
) -> Schedule:
    """From each history's profile. Unless one repeats, segments that start at or after `until` are left out."""
    periods = np.array([each.period for each in knots])
    cycles = exact_cycles(periods) if (periods < NEVER).any() else None
    spans = [segment_knots(each.time, until if cycles is None else np.inf) for each in knots]
    shape = (len(knots), max(len(begin) for begin, _ in spans))
    if shape[0] * shape[1] > 10 * limits.KNOTS:
        raise InputError(
            f"{shape[0]:,} profiles of up to {shape[1]:,} segments pass the limit of {10 * limits.KNOTS:,} in all. "
            "Use fewer knots."
        )
    start, duration = np.full(shape, NEVER), np.ones(shape)
    first, last = np.empty((2, len(model.stresses), *shape))
    for row, ((time, codes, _), (begin, end)) in enumerate(zip(knots, spans, strict=True)):
        used = slice(len(begin))
        start[row, used] = time[begin]
        duration[row, used] = np.where(end > begin, time[end] - time[begin], 1.0)
        first[:, row] = last[:, row] = codes[:, end[-1:]]
        first[:, row, used], last[:, row, used] = codes[:, begin], codes[:, end]
    numeric, ramps = model.ramps(first, last)
    return Schedule(start, duration, first, last, numeric, history.astype(np.int32), ramps, cycles=cycles)


def use_schedule(model: BoundModel, stress: Stress | None, place: str = "The use stress") -> Schedule:
    """The schedule of one use stress or use profile."""
    profile = as_profile(stress)
    columns = model.columns
    if extra := [column for column in profile.stress if column not in columns]:
        raise InputError(
            f'{place}: "{extra[0]}" is not a stress of the model, which has {listed(columns) or "none"}. '
            "Remove it, or give it a relation."
        )
    return profile_schedule(model, [coded_profile(model, profile, place)], np.zeros(1))


def rows_schedule(model: BoundModel, conditions: Conditions, until: float = np.inf) -> Schedule:
    """The stress on each row of a data set."""
    relations, varying = model.stresses, conditions.varying
    names = [conditions.find(relation.column) for relation in relations]
    constant = [
        stress_codes(relation, conditions.columns[name], lambda row: f'{conditions.place(row)}, column "{name}"')  # noqa: B023
        for relation, name in zip(relations, names, strict=True)
        if name not in varying
    ]
    if len(constant) == len(relations) or conditions.groups is None:
        return constant_schedule(np.reshape(constant, (len(relations), conditions.size)))
    profiles, history = conditions.histories(model.columns)
    groups = conditions.groups[np.unique(history, return_index=True)[1]]
    knots = [
        coded_profile(model, profile, f'{conditions.profile_source}, group "{group}"')
        for profile, group in zip(profiles, groups, strict=True)
    ]
    return profile_schedule(model, knots, history, until)


def refuse_failures_without_exposure(relations: Relations, schedule: Schedule, data: Data) -> None:
    """Under the power relation nothing ages at zero stress, so a failure there has no likelihood."""
    powers = [index for index, relation in enumerate(relations) if isinstance(relation, Power)]
    first, last = np.asarray(schedule.first)[powers], np.asarray(schedule.last)[powers]
    if data.replicates is not None or device_rows_of(data).value is not None or not ((first == 0) | (last == 0)).any():
        return
    rows = rows_of(data)
    for history in np.flatnonzero((last == 0).any(axis=(0, 2))):
        start, duration = np.asarray(schedule.start)[history], np.asarray(schedule.duration)[history]
        mine = np.flatnonzero(np.asarray(schedule.history) == history)
        period = NEVER if schedule.cycles is None else schedule.cycles.period[history]
        cycle_start = np.maximum(np.ceil(rows.time[mine] / period) - 1, 0) * period
        time = rows.time[mine] - cycle_start
        segment = np.maximum(np.searchsorted(start, time) - 1, 0)
        idle = ((first[:, history] == 0) & (last[:, history] == 0)).any(axis=0)
        runs_out = (last[:, history, segment] == 0).any(axis=0) & (time - start[segment] >= duration[segment])
        wrong = (rows.failed[mine] > 0) & (idle[segment] | runs_out)
        if rows.between is not None:
            active = np.concatenate([[0], np.cumsum(~idle)])
            lower = rows.lower[mine] - cycle_start
            opening = np.searchsorted(start, lower, side="right") - 1
            wrong |= (rows.between[mine] > 0) & (lower >= 0) & (active[segment + 1] == active[opening])
        if wrong.any():
            raise InputError(
                f"{conditions_of(data).place(int(mine[wrong.argmax()]))}: a unit fails while its stress is zero, which "
                "the power relation rules out. Check the time and the profile, or use the exponential relation."
            )
