"""Stress profiles: stress as a piecewise-linear function of time."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxalt.support import limits
from jaxalt.support.errors import InputError
from jaxalt.support.record import Record

# A test has outrun its profile once it lasts this many times as long.
_LONG_HOLD = 2.0
_VERY_LONG_HOLD = 20.0
# A stress with more changes is summed up, so that its description fits on a line.
_MOST_CHANGES_TOLD = 3


def stress_array(values: object) -> Shaped[np.ndarray, "..."]:
    """Numbers as floats, and anything else as the names of categories."""
    array = np.asarray(values)
    if array.dtype.kind in "biuf":
        return array.astype(float)
    return array.astype(str).astype(object)


class Profile(Record):
    """Stress against time.

    Stress is linear between knots, a repeated time is a step, and the last value holds. A failure exactly at a step
    belongs to the stress before it.

    Args:
        time: The times of the knots, in order, starting at 0.
        stress: For each stress column, a value at each knot, or one value if it is constant.
        repeat: The profile starts again at its last knot, for ever.

    >>> import jaxalt as alt
    >>> step = alt.Profile([0, 500, 500], {"temp_c": [80, 80, 120]})
    >>> day = alt.Profile([0, 8, 8, 24], {"temp_c": [85, 85, 30, 30]}, repeat=True)
    """

    repeat = False

    def __init__(
        self, time: Sequence[float] | Float[np.ndarray, "knots"], stress: Mapping[str, Any], *, repeat: bool = False
    ) -> None:
        self.time = stress_array(time)
        if self.time.dtype == object or self.time.ndim != 1 or not np.isfinite(self.time).all():
            raise InputError(f"A profile's times must be a list of finite numbers, not {time!r}.")
        if len(self.time) > limits.KNOTS:
            raise InputError(f"A profile has {len(self.time):,} knots; the limit is {limits.KNOTS:,}. Use fewer.")
        if not len(self.time) or self.time[0] != 0:
            raise InputError("A profile must start at time 0. Add a first knot with the stress at time 0.")
        reversals = np.flatnonzero(np.diff(self.time) < 0)
        if len(reversals):
            earlier = self.time[reversals[0]]
            later = self.time[reversals[0] + 1]
            raise InputError(f"A profile's time goes back from {earlier:g} to {later:g}. List the knots in time order.")
        self.stress = {}
        for column, given in stress.items():
            values = stress_array(given)
            if values.shape not in ((), self.time.shape):
                raise InputError(
                    f'A profile has {len(self.time)} times but {values.size} values of "{column}". Give one for each.'
                )
            self.stress[column] = np.broadcast_to(values, self.time.shape)
        if repeat:
            self._check_cycle()
            self.repeat = True

    def _check_cycle(self) -> None:
        period = self.time[-1]
        if period == 0:
            raise InputError("A profile that repeats needs a length. Add a knot at the end of one cycle.")
        if self.time[-2] < period:
            return
        for column, values in self.stress.items():
            if values[-1] not in (values[0], values[-2]):
                raise InputError(
                    f'The profile repeats at time {period:g}, so its last step in "{column}" would last no time. '
                    "Add a knot at the end of the cycle, or give the last segment its end."
                )

    def __repr__(self) -> str:
        stress = {column: values.tolist() for column, values in self.stress.items()}
        repeat = ", repeat=True" if self.repeat else ""
        return f"Profile({self.time.tolist()}, {stress}{repeat})"


class Mission(Profile):
    """Conditions of use that mix evenly through life, so that the rate of ageing is their weighted mean.

    It serves wherever a use stress does.

    Args:
        conditions: For each stress column, a value for each condition, or one value for them all.
        weights: The hours at each condition, or its share. Only their proportions count.

    >>> import jaxalt as alt
    >>> year = alt.Mission({"temp_c": [115, 90, 25]}, [300, 3000, 5460])
    """

    def __init__(self, conditions: Mapping[str, Any], weights: Sequence[float] | Float[np.ndarray, "rows"]) -> None:
        hours = stress_array(weights)
        are_numbers = hours.dtype != object and hours.ndim == 1 and np.isfinite(hours).all()
        if not are_numbers or (hours < 0).any() or not hours.any():
            raise InputError("A mission's weights must be a list of hours or shares: none below 0, and some above.")
        is_met = hours > 0
        at_knots = {}
        for column, given in conditions.items():
            values = stress_array(given)
            if values.shape not in ((), hours.shape):
                raise InputError(
                    f'A mission has {len(hours)} weights but {values.size} values of "{column}". Give one for each.'
                )
            at_knots[column] = np.repeat(np.broadcast_to(values, hours.shape)[is_met], 2)
        self._weights = hours[is_met]
        # As a profile, it is a cycle of length 1 with a step for each condition.
        ends = np.cumsum(self._weights)
        edges = np.append(0.0, ends / ends[-1])
        super().__init__(np.repeat(edges, 2)[1:-1], at_knots)
        self.repeat = True

    def __repr__(self) -> str:
        conditions = {column: values.tolist() for column, values in mission_conditions(self).items()}
        return f"Mission({conditions}, {self._weights.tolist()})"


def as_cycle(stress: "Stress | None", length: float = 1.0) -> Profile:
    """A mission as a profile that runs through its conditions in each `length` of time. Any other stress stays."""
    profile = as_profile(stress)
    return Profile(length * profile.time, profile.stress, repeat=True) if isinstance(profile, Mission) else profile


def mission_conditions(mission: Profile) -> dict[str, Shaped[np.ndarray, "rows"]]:
    return {column: values[::2] for column, values in mission.stress.items()}


def mission_weights(mission: Mission) -> Float[np.ndarray, "rows"]:
    return mission._weights


def with_stress(profile: Profile, stress: Mapping[str, Any]) -> Profile:
    """The same knots and cycle, with these stresses in place of its own."""
    changed = Profile(profile.time, stress)
    if isinstance(profile, Mission):
        return Mission(mission_conditions(changed), profile._weights)
    return repeating(changed) if profile.repeat else changed


def repeating(profile: Profile) -> Profile:
    return Profile(profile.time, profile.stress, repeat=True)


def varies(profile: Profile) -> bool:
    return any((values != values[0]).any() for values in profile.stress.values())


def looks_like_a_cycle(profile: Profile, end: float) -> bool:
    """Whether a test that ran until `end` under a profile that does not repeat was probably meant to. A step test holds
    its last stress as a matter of course, but it does not state an end to that hold, nor turn back."""
    if profile.repeat or not varies(profile) or end <= profile.time[-1]:
        return False
    ends_in_a_hold = all(values[-1] == values[-2] for values in profile.stress.values())
    changes = [np.diff(values) for values in profile.stress.values() if values.dtype != object]
    turns_back = any((change > 0).any() and (change < 0).any() for change in changes)
    longest_hold = _LONG_HOLD if ends_in_a_hold or turns_back else _VERY_LONG_HOLD
    return bool(end > profile.time[-1] * longest_hold)


def profile_to_dict(profile: Profile) -> dict[str, Any]:
    if isinstance(profile, Mission):
        conditions = {column: values.tolist() for column, values in mission_conditions(profile).items()}
        return {"conditions": conditions, "weights": profile._weights.tolist()}
    knots: dict[str, Any] = {"time": profile.time.tolist()}
    knots |= {column: values.tolist() for column, values in profile.stress.items()}
    if profile.repeat:
        knots["repeat"] = True
    return knots


def segment_knots(
    time: Float[np.ndarray, "knots"], until: float = np.inf
) -> tuple[Int[np.ndarray, "segments"], Int[np.ndarray, "segments"]]:
    """The knots at both ends of each segment that starts before `until`. The final hold has the last knot twice."""
    has_length = np.diff(time, append=np.inf) > 0
    is_reached = (time < until) | (time == 0)
    begin = np.flatnonzero(has_length & is_reached)
    end = np.minimum(begin + 1, len(time) - 1)
    return begin, end


def time_in_cycle(profile: Profile, time: Float[np.ndarray, "times"]) -> Float[np.ndarray, "times"]:
    """Where each time lies among the knots. The end of a cycle belongs to that cycle."""
    if not profile.repeat:
        return time
    period = profile.time[-1]
    remainder = np.mod(time, period)
    return np.where((remainder == 0) & (time > 0), period, remainder)


def knots_until(profile: Profile, end: float, most: int) -> Profile:
    """With its cycles written out to reach `end`, but in no more than about `most` knots."""
    if not profile.repeat:
        return profile
    period = profile.time[-1]
    most_cycles = max(most // len(profile.time), 1)
    cycles = int(np.clip(np.ceil(end / period), 1, most_cycles))
    # Rounding must not put a cycle's start before the last one's end.
    time = np.maximum.accumulate((period * np.arange(cycles)[:, None] + profile.time).ravel())
    return Profile(time, {column: np.tile(values, cycles) for column, values in profile.stress.items()})


def stress_along(profile: Profile, column: str, time: Float[np.ndarray, "times"]) -> Shaped[np.ndarray, "times"]:
    """One stress at these times. At a step it is the one before."""
    time = time_in_cycle(profile, time)
    values = profile.stress[column]
    last_knot = len(profile.time) - 1
    before = np.clip(np.searchsorted(profile.time, time) - 1, 0, last_knot)
    if values.dtype == object:
        return values[before]
    after = np.minimum(before + 1, last_knot)
    span = profile.time[after] - profile.time[before]
    span = np.where(span > 0, span, np.inf)
    elapsed = time - profile.time[before]
    return values[before] + (values[after] - values[before]) * elapsed / span


Stress = Mapping[str, Any] | Profile


def as_profile(stress: Stress | None) -> Profile:
    """A constant stress is a profile of one knot."""
    if isinstance(stress, Profile):
        return stress
    if stress is not None and not isinstance(stress, Mapping):
        raise InputError(f'A stress is a Profile or a mapping such as {{"temp_c": 40}}, not {stress!r}.')
    return Profile([0.0], stress or {})


def profile_from_dict(knots: Mapping[str, Any]) -> Profile:
    """A "repeat" that is no boolean is a stress of that name."""
    stress = dict(knots)
    time = stress.pop("time")
    repeat = stress.pop("repeat") if isinstance(stress.get("repeat"), bool) else False
    return Profile(time, stress, repeat=repeat)


def _value_words(value: object, unit: str) -> str:
    return f"{value:g} {unit}".rstrip() if isinstance(value, float) else str(value)


def _timing_words(start: float, end: float) -> str:
    if start == end:
        return f"at time {end:g}"
    if start:
        return f"by ramp from time {start:g} until {end:g}"
    return f"by ramp until {end:g}"


def range_words(values: Shaped[np.ndarray, "values"], unit: str) -> str:
    """The lowest and the highest; or of levels, the first and the last by name."""
    lowest = _value_words(values.min(), "")
    highest = _value_words(values.max(), unit)
    return highest if values.min() == values.max() else f"{lowest} to {highest}"


def _course_words(time: Float[np.ndarray, "knots"], values: Shaped[np.ndarray, "knots"], unit: str) -> str:
    changes = np.flatnonzero(values[1:] != values[:-1]) + 1
    if len(changes) > _MOST_CHANGES_TOLD:
        return f"{range_words(values, unit)} in {len(changes):,} changes"
    words = [_value_words(values[0], unit)]
    for knot in changes:
        words.append(f"{_value_words(values[knot], unit)} {_timing_words(time[knot - 1], time[knot])}")
    return " then ".join(words)


def describe_stress(stress: Stress | None, units: Mapping[str, str] | None = None) -> str:
    """`units` has those of the columns whose unit is known."""
    profile = as_profile(stress)
    words = []
    for column, values in profile.stress.items():
        unit = (units or {}).get(column, "")
        course = (
            range_words(values, unit) if isinstance(profile, Mission) else _course_words(profile.time, values, unit)
        )
        words.append(f"{column} = {course}")
    if isinstance(profile, Mission) and varies(profile):
        return f"{', '.join(words)} in a mission"
    if profile.repeat and varies(profile):
        words.append(f"repeated every {profile.time[-1]:g}")
    return ", ".join(words)
