"""Stress profiles: stress as a piecewise-linear function of time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from jaxalt.support import limits
from jaxalt.support.errors import InputError
from jaxalt.support.record import Record


def stress_array(values: object) -> np.ndarray:
    """Numbers as floats, and anything else as the names of categories."""
    array = np.asarray(values)
    return array.astype(float) if array.dtype.kind in "biuf" else array.astype(str).astype(object)


class Profile(Record):
    """Stress against time, as knots that start at time 0.

    Stress is linear between knots, a repeated time is a step, and the last value holds. A failure exactly at a
    step belongs to the stress before it. A stress given as one value is constant.

    >>> step = Profile([0, 500, 500], {"temp_c": [80, 80, 120]})
    """

    def __init__(self, time: Sequence[float] | np.ndarray, stress: Mapping[str, Any]) -> None:
        self.time = stress_array(time)
        if self.time.dtype == object or self.time.ndim != 1 or not np.isfinite(self.time).all():
            raise InputError(f"A profile's times must be a list of finite numbers, not {time!r}.")
        if len(self.time) > limits.KNOTS:
            raise InputError(f"A profile has {len(self.time):,} knots; the limit is {limits.KNOTS:,}. Use fewer.")
        if not len(self.time) or self.time[0] != 0:
            raise InputError("A profile must start at time 0. Add a first knot with the stress at time 0.")
        if len(back := np.flatnonzero(np.diff(self.time) < 0)):
            earlier, later = self.time[back[0] : back[0] + 2]
            raise InputError(f"A profile's time goes back from {earlier:g} to {later:g}. List the knots in time order.")
        self.stress = {}
        for column, given in stress.items():
            values = stress_array(given)
            if values.shape not in ((), self.time.shape):
                raise InputError(
                    f'A profile has {len(self.time)} times but {values.size} values of "{column}". Give one for each.'
                )
            self.stress[column] = np.broadcast_to(values, self.time.shape)

    def __repr__(self) -> str:
        stress = {column: values.tolist() for column, values in self.stress.items()}
        return f"Profile({self.time.tolist()}, {stress})"


def profile_to_dict(profile: Profile) -> dict[str, list[float | str]]:
    return {"time": profile.time.tolist(), **{column: values.tolist() for column, values in profile.stress.items()}}


def stress_along(profile: Profile, column: str, time: np.ndarray) -> np.ndarray:
    values, last = profile.stress[column], len(profile.time) - 1
    before = np.clip(np.searchsorted(profile.time, time) - 1, 0, last)
    if values.dtype == object:
        return values[before]
    after = np.minimum(before + 1, last)
    span = profile.time[after] - profile.time[before]
    return values[before] + (values[after] - values[before]) * (time - profile.time[before]) / np.where(
        span > 0, span, np.inf
    )


Stress = Mapping[str, Any] | Profile


def as_profile(stress: Stress | None) -> Profile:
    """A constant stress is a profile of one knot."""
    if isinstance(stress, Profile):
        return stress
    if stress is not None and not isinstance(stress, Mapping):
        raise InputError(f'A stress is a Profile or a mapping such as {{"temp_c": 40}}, not {stress!r}.')
    return Profile([0.0], stress or {})


def profile_from_dict(knots: Mapping[str, Any]) -> Profile:
    return Profile(knots["time"], {column: values for column, values in knots.items() if column != "time"})


def describe_stress(stress: Stress | None) -> str:
    profile = as_profile(stress)

    def path(values: np.ndarray) -> str:
        def word(knot: int) -> str:
            return f"{values[knot]:g}" if isinstance(values[knot], float) else str(values[knot])

        def change(knot: int) -> str:
            start, end = profile.time[knot - 1 : knot + 1]
            way = (
                f"at time {end:g}"
                if start == end
                else f"by ramp {f'from time {start:g} ' if start else ''}until {end:g}"
            )
            return f"{word(knot)} {way}"

        changes = np.flatnonzero(values[1:] != values[:-1]) + 1
        if len(changes) > 3:
            return f"{word(0)} to {word(-1)} in {len(changes)} changes"
        return " then ".join([word(0), *map(change, changes.tolist())])

    return ", ".join(f"{column} = {path(values)}" for column, values in profile.stress.items())
