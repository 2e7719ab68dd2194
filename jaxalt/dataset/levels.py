"""The stress levels of a test: its constant stresses, the steps of its step profiles, and its other profiles."""

from typing import NamedTuple

import numpy as np

from jaxalt.dataset.rows import Conditions
from jaxalt.stress.profiles import Profile, describe_stress, segment_knots, varies

MOST_LEVELS = 12


class Level(NamedTuple):
    """The units under `profile`, from just after `start` until `end`."""

    name: str
    profile: Profile
    start: float = 0.0
    end: float = np.inf


def distinct_stresses(conditions: Conditions, columns: list[str]) -> tuple[list[Profile], np.ndarray]:
    """As `histories`, with equal profiles merged, and those that never change as constant stresses."""
    profiles, history = conditions.histories(columns)
    for index, profile in enumerate(profiles):
        if not varies(profile):
            profiles[index] = Profile([0.0], {column: values[0] for column, values in profile.stress.items()})
    numbers = {profile: number for number, profile in enumerate(dict.fromkeys(profiles))}
    return list(numbers), np.array([numbers[profile] for profile in profiles])[history]


def names_of(conditions: Conditions, profiles: list[Profile], history: np.ndarray) -> list[str]:
    """By their stresses, or by their groups where that would be long or ambiguous."""
    names = [describe_stress(profile) or "all units" for profile in profiles]
    if conditions.groups is not None and len(names) > 1 and (len(set(names)) < len(names) or max(map(len, names)) > 40):
        return [f"group {conditions.groups[row]}" for row in np.unique(history, return_index=True)[1]]
    return names


def is_stepped(profile: Profile) -> bool:
    begin, end = segment_knots(profile.time)
    return all((values[begin] == values[end]).all() for values in profile.stress.values())


def levels_of(conditions: Conditions, columns: list[str]) -> list[Level]:
    """Empty where there are too many to show."""
    profiles, history = distinct_stresses(conditions, columns)
    if len(profiles) > MOST_LEVELS:
        return []
    whole = list(map(Level, names_of(conditions, profiles, history), profiles))
    steps = []
    for level in whole:
        profile, begin = level.profile, segment_knots(level.profile.time)[0]
        changes = np.any([values[begin[1:]] != values[begin[:-1]] for values in profile.stress.values()], axis=0)
        begin = begin[np.append(True, changes)] if len(begin) > 1 else begin
        if len(begin) == 1 or profile.repeat or not is_stepped(profile) or len(begin) > MOST_LEVELS:
            steps.append(level)
            continue
        for knot, end in zip(begin, [*profile.time[begin[1:]], np.inf], strict=True):
            name = describe_stress({column: values[knot] for column, values in profile.stress.items()})
            prefix = f"{level.name}, " if len(whole) > 1 else ""
            steps.append(Level(f"{prefix}{name} from time {profile.time[knot]:g}", profile, profile.time[knot], end))
    return steps if len(steps) <= MOST_LEVELS else whole
