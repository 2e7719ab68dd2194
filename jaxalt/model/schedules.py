"""Turning stress columns and profiles into checked arrays for compiled code. This runs on the host."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of, device_rows_of, rows_of
from jaxalt.model.contract import BoundModel
from jaxalt.stress.histories import NEVER, Cycles, Schedule, constant_schedule, exact_cycles
from jaxalt.stress.profiles import Mission, Profile, Stress, as_profile, segment_knots
from jaxalt.stress.relations import Categorical, Power, Relation, Relations, level_name, refused_stresses
from jaxalt.support import limits
from jaxalt.support.errors import InputError, listed

# The padded table of all profiles may be as large as ten of the longest that are allowed.
_MOST_PROFILES_OF_FULL_LENGTH = 10


def _is_number(text: str) -> bool:
    try:
        return bool(np.isfinite(float(text)))
    except ValueError:
        return False


def _level_codes(
    relation: Categorical, values: Shaped[np.ndarray, "values"], place: Callable[[int], str]
) -> Float[np.ndarray, "values"]:
    codes = {level: float(code) for code, level in enumerate(relation.levels)}
    names = [level_name(value) for value in values]
    for index, name in enumerate(names):
        if name in ("", "nan"):
            raise InputError(f"{place(index)}: is empty. Give the level.")
        if name not in codes:
            raise InputError(f'{place(index)}: "{name}" is not a known level. Use one of: {listed(codes)}.')
    return np.array([codes[name] for name in names])


def _finite_numbers(values: Shaped[np.ndarray, "values"], place: Callable[[int], str]) -> Float[np.ndarray, "values"]:
    if values.dtype == object:
        for index, value in enumerate(values):
            if not _is_number(value):
                raise InputError(
                    f'{place(index)}: "{value}" is not a number. Give a number, or use the categorical relation.'
                )
        values = values.astype(float)
    missing = ~np.isfinite(values)
    if missing.any():
        raise InputError(f"{place(int(missing.argmax()))}: has no value. Give the stress as a finite number.")
    return values


def stress_codes(
    relation: Relation, values: Shaped[np.ndarray, "values"], place: Callable[[int], str], *, in_profile: bool = False
) -> Float[np.ndarray, "values"]:
    """One column as the floats that `relation` works on. `place` names where an entry came from."""
    if isinstance(relation, Categorical):
        return _level_codes(relation, values, place)
    values = _finite_numbers(values, place)
    refused, need = refused_stresses(relation, values)
    if in_profile and isinstance(relation, Power) and values.any():
        refused = values < 0  # A profile may pass through zero.
    if refused.any():
        index = int(refused.argmax())
        raise InputError(
            f"{place(index)}: the {relation.kind} relation needs {need}, not {values[index]:g}. "
            "Correct the value, or choose another relation."
        )
    return values


def knot_codes(relations: Relations, profile: Profile, place: str) -> Float[np.ndarray, "relations knots"]:
    """A profile's stress codes."""
    varying = len(profile.time) > 1

    def place_of_knot(column: str, knot: int) -> str:
        if isinstance(profile, Mission):
            return f'{place}, condition {knot // 2 + 1} of the mission, "{column}"'
        if varying:
            return f'{place}, time {profile.time[knot]:g}, "{column}"'
        return f'{place}, "{column}"'

    rows = []
    for relation in relations:
        column = relation.column
        if column not in profile.stress:
            raise InputError(f'{place}: gives no value for the stress "{column}". Add one.')
        where = partial(place_of_knot, column)
        codes = stress_codes(relation, profile.stress[column], where, in_profile=varying)
        if isinstance(relation, Categorical):
            ramps = (np.diff(codes) != 0) & (np.diff(profile.time) > 0)
            if ramps.any():
                raise InputError(
                    f"{where(int(ramps.argmax()))}: a category cannot ramp. Repeat the time to make a step."
                )
        rows.append(codes)
    return np.reshape(rows, (len(relations), len(profile.time)))


class CodedProfile(NamedTuple):
    """A profile's knot times, its stress codes, and the period at which it repeats, or NEVER. A mission is `mixed`."""

    time: Float[np.ndarray, "knots"]
    codes: Float[np.ndarray, "relations knots"]
    period: float
    mixed: bool = False


def coded_profile(model: BoundModel, profile: Profile, place: str) -> CodedProfile:
    codes = knot_codes(model.stresses, profile, place)
    if not profile.repeat or (codes == codes[:, :1]).all():
        return CodedProfile(time=profile.time, codes=codes, period=NEVER)
    if isinstance(profile, Mission):
        if reason := model.traits.why_no_missions:
            raise InputError(
                f"{place}: cannot be a mission in this model, since {reason}, and so its conditions have no mean rate "
                "of ageing. Give a profile of steps, in their order."
            )
        return CodedProfile(time=profile.time, codes=codes, period=1.0, mixed=True)
    if reason := model.traits.why_no_cycles:
        raise InputError(
            f"{place}: cannot repeat in this model, since {reason}, and so one cycle does not age a unit as the next "
            "does. Write the cycles out, as far as they are needed."
        )
    return CodedProfile(time=profile.time, codes=codes, period=float(profile.time[-1]))


def profile_schedule(
    model: BoundModel, knots: Sequence[CodedProfile], history: Shaped[np.ndarray, "rows"], until: float = np.inf
) -> Schedule:
    """From each history's profile. Unless one repeats, segments that start at or after `until` are left out."""
    periods = np.array([profile.period for profile in knots])
    cycles = None
    if (periods < NEVER).any():
        cycles = exact_cycles(periods)
        until = np.inf
    if any(profile.mixed for profile in knots):
        cycles = Cycles(period=periods, averaged_after=None)
    segment_ends = [segment_knots(profile.time, until) for profile in knots]
    width = max(len(begin) for begin, _ in segment_ends)
    most_segments = _MOST_PROFILES_OF_FULL_LENGTH * limits.KNOTS
    if len(knots) * width > most_segments:
        raise InputError(
            f"{len(knots):,} profiles of up to {width:,} segments pass the limit of {most_segments:,} in all. "
            "Use fewer knots."
        )

    shape = (len(knots), width)
    start = np.full(shape, NEVER)
    duration = np.ones(shape)
    first = np.empty((len(model.stresses), *shape))
    last = np.empty_like(first)
    for row, (profile, (begin, end)) in enumerate(zip(knots, segment_ends, strict=True)):
        used = slice(len(begin))
        start[row, used] = profile.time[begin]
        duration[row, used] = np.where(end > begin, profile.time[end] - profile.time[begin], 1.0)
        # The padding holds the final stress.
        final_stress = profile.codes[:, end[-1:]]
        first[:, row] = final_stress
        last[:, row] = final_stress
        first[:, row, used] = profile.codes[:, begin]
        last[:, row, used] = profile.codes[:, end]
    numeric, ramps = model.ramps(first, last)
    return Schedule(
        start=start,
        duration=duration,
        first=first,
        last=last,
        numeric=numeric,
        history=history.astype(np.int32),
        ramps=ramps,
        cycles=cycles,
    )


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
    relations = model.stresses
    varying = conditions.varying
    names = [conditions.find(relation.column) for relation in relations]

    def place_of_cell(name: str, row: int) -> str:
        return f'{conditions.place(row)}, column "{name}"'

    constant = [
        stress_codes(relation, conditions.columns[name], partial(place_of_cell, name))
        for relation, name in zip(relations, names, strict=True)
        if name not in varying
    ]
    if len(constant) == len(relations) or conditions.groups is None:
        return constant_schedule(np.reshape(constant, (len(relations), conditions.size)))
    profiles, history = conditions.histories(model.columns)
    _, first_rows = np.unique(history, return_index=True)
    knots = [
        coded_profile(model, profile, f'{conditions.profile_source}, group "{group}"')
        for profile, group in zip(profiles, conditions.groups[first_rows], strict=True)
    ]
    return profile_schedule(model, knots, history, until)


def _rows_failing_at_zero_stress(
    schedule: Schedule,
    history: int,
    rows: Rows,
    starts_at_zero: Bool[np.ndarray, "powers segments"],
    ends_at_zero: Bool[np.ndarray, "powers segments"],
) -> Int[np.ndarray, "found"]:
    """Among the rows of one history. The marks are for each stress under the power relation."""
    start = np.asarray(schedule.start)[history]
    duration = np.asarray(schedule.duration)[history]
    members = np.flatnonzero(np.asarray(schedule.history) == history)
    period = NEVER if schedule.cycles is None else schedule.cycles.period[history]
    cycle_start = np.maximum(np.ceil(rows.time[members] / period) - 1, 0) * period
    time = rows.time[members] - cycle_start
    segment = np.maximum(np.searchsorted(start, time) - 1, 0)

    idle = (starts_at_zero & ends_at_zero).any(axis=0)
    has_reached_zero = ends_at_zero[:, segment].any(axis=0) & (time - start[segment] >= duration[segment])
    impossible = (rows.failed[members] > 0) & (idle[segment] | has_reached_zero)
    if rows.between is not None:
        active_before = np.concatenate([[0], np.cumsum(~idle)])
        lower = rows.lower[members] - cycle_start
        opening_segment = np.searchsorted(start, lower, side="right") - 1
        idle_throughout = active_before[segment + 1] == active_before[opening_segment]
        impossible |= (rows.between[members] > 0) & (lower >= 0) & idle_throughout
    return members[impossible]


def refuse_failures_without_exposure(relations: Relations, schedule: Schedule, data: Data) -> None:
    """Under the power relation nothing ages at zero stress, so a failure there has no likelihood."""
    if data.replicates is not None or device_rows_of(data).value is not None:
        return
    powers = [index for index, relation in enumerate(relations) if isinstance(relation, Power)]
    starts_at_zero = np.asarray(schedule.first)[powers] == 0
    ends_at_zero = np.asarray(schedule.last)[powers] == 0
    if not ends_at_zero.any():
        return
    rows = rows_of(data)
    for history in np.flatnonzero(ends_at_zero.any(axis=(0, 2))).tolist():
        found = _rows_failing_at_zero_stress(
            schedule, history, rows, starts_at_zero[:, history], ends_at_zero[:, history]
        )
        if len(found):
            raise InputError(
                f"{conditions_of(data).place(int(found[0]))}: a unit fails while its stress is zero, which "
                "the power relation rules out. Check the time and the profile, or use the exponential relation."
            )
