"""When a test stops, as a small algebra: at a failure, at a time, or at the earlier or the later of several stops."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from jaxalt.support.errors import InputError, require_count, require_number

Stop = Mapping[str, Any]
_FORMS = "{ failure = k }, { time = t }, { earlier = [...] } or { later = [...] }"


class Corner(NamedTuple):
    """The moment when `failure` units have failed and `time` has passed. Either may be 0, which is no condition.

    Every stop is the earliest of some of these.
    """

    failure: int
    time: float


def corners_of(stop: object) -> tuple[Corner, ...]:
    """The stop's corners in order of time, without those that another always comes before."""
    if not isinstance(stop, Mapping) or len(stop) != 1:
        raise InputError(f"A stop is one of {_FORMS}, not {stop!r}.")
    ((kind, value),) = stop.items()
    if kind == "failure":
        return (Corner(failure=require_count("A stop's failure", value), time=0.0),)
    if kind == "time":
        return (Corner(failure=0, time=require_number("A stop's time", value, above=0)),)

    is_list = isinstance(value, Sequence) and not isinstance(value, str)
    if kind not in ("earlier", "later") or not is_list or not value:
        raise InputError(f"A stop is one of {_FORMS}, not {stop!r}.")
    corners = corners_of(value[0])
    for part in value[1:]:
        part_corners = corners_of(part)
        if kind == "earlier":
            candidates = [*corners, *part_corners]
        else:
            candidates = [_later(first, second) for first, second in itertools.product(corners, part_corners)]
        corners = _undominated(candidates)
    return corners


def _later(first: Corner, second: Corner) -> Corner:
    return Corner(failure=max(first.failure, second.failure), time=max(first.time, second.time))


def _undominated(corners: list[Corner]) -> tuple[Corner, ...]:
    """A corner with a later time can come first only if it waits for fewer failures."""
    kept = []
    fewest_failures = math.inf
    for corner in sorted(corners, key=lambda corner: (corner.time, corner.failure)):
        if corner.failure < fewest_failures:
            kept.append(corner)
            fewest_failures = corner.failure
    return tuple(kept)


def stop_words(stop: Stop) -> str:
    ((kind, value),) = stop.items()
    if kind in ("failure", "time"):
        return f"{kind} {value:g}"
    parts = ", ".join(stop_words(part) for part in value)
    return f"{kind} of ({parts})"
