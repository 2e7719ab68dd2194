"""The stress levels of a test: its constant stresses, the steps of its step profiles, and its other profiles."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxalt.dataset.rows import Conditions
from jaxalt.stress.profiles import Profile, describe_stress, segment_knots, varies

# More than this cannot be told apart in a plot or a table.
MOST_LEVELS = 12
# A longer name crowds a legend.
_LONGEST_NAME = 40


class Level(NamedTuple):
    """The units under `profile`, from just after `start` until `end`."""

    name: str
    profile: Profile
    start: float = 0.0
    end: float = np.inf


def distinct_stresses(conditions: Conditions, columns: list[str]) -> tuple[list[Profile], Int[np.ndarray, "rows"]]:
    """As `histories`, with equal profiles merged, and those that never change as constant stresses."""
    profiles, history = conditions.histories(columns)
    for index, profile in enumerate(profiles):
        if not varies(profile):
            profiles[index] = Profile([0.0], {column: values[0] for column, values in profile.stress.items()})
    numbers = {profile: number for number, profile in enumerate(dict.fromkeys(profiles))}
    return list(numbers), np.array([numbers[profile] for profile in profiles])[history]


def names_of(
    conditions: Conditions,
    profiles: list[Profile],
    history: Int[np.ndarray, "rows"],
    units: Mapping[str, str] | None = None,
) -> list[str]:
    """By their stresses, or by their groups where that would be long or ambiguous."""
    names = [describe_stress(profile, units) or "all units" for profile in profiles]
    if conditions.groups is None or len(names) <= 1:
        return names
    are_distinct = len(set(names)) == len(names)
    if are_distinct and max(map(len, names)) <= _LONGEST_NAME:
        return names
    _, first_rows = np.unique(history, return_index=True)
    return [f"group {conditions.groups[row]}" for row in first_rows]


def is_stepped(profile: Profile) -> bool:
    begin, end = segment_knots(profile.time)
    return all((values[begin] == values[end]).all() for values in profile.stress.values())


def _knots_of_new_stress(profile: Profile) -> Int[np.ndarray, "steps"]:
    """The knots that begin a segment at another stress than the last segment began at."""
    begin, _ = segment_knots(profile.time)
    if len(begin) == 1:
        return begin
    changes = np.any([values[begin[1:]] != values[begin[:-1]] for values in profile.stress.values()], axis=0)
    return begin[np.append(True, changes)]


def _steps_of(level: Level, prefix: str) -> list[Level]:
    """A level for each step of a step profile. Any other profile stays whole."""
    profile = level.profile
    knots = _knots_of_new_stress(profile)
    if len(knots) == 1 or profile.repeat or not is_stepped(profile) or len(knots) > MOST_LEVELS:
        return [level]
    starts = profile.time[knots]
    ends = [*starts[1:], np.inf]
    steps = []
    for knot, start, end in zip(knots, starts, ends, strict=True):
        stress = describe_stress({column: values[knot] for column, values in profile.stress.items()})
        steps.append(Level(name=f"{prefix}{stress} from time {start:g}", profile=profile, start=start, end=end))
    return steps


def levels_of(conditions: Conditions, columns: list[str]) -> list[Level]:
    """Empty where there are too many to show."""
    profiles, history = distinct_stresses(conditions, columns)
    if len(profiles) > MOST_LEVELS:
        return []
    whole = list(map(Level, names_of(conditions, profiles, history), profiles))
    steps = []
    for level in whole:
        prefix = f"{level.name}, " if len(whole) > 1 else ""
        steps += _steps_of(level, prefix)
    return steps if len(steps) <= MOST_LEVELS else whole
