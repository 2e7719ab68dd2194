"""When a test stops, as a small algebra: at a failure, at a time, or at the earlier or the later of several stops."""

import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxalt.support.errors import InputError, require_count, require_number

Stop = Mapping[str, Any]
# The later of failure number k and time t. Every stop is the earliest of some of these.
Corner = tuple[int, float]
_FORMS = "{ failure = k }, { time = t }, { earlier = [...] } or { later = [...] }"


def corners_of(stop: object) -> tuple[Corner, ...]:
    """In order of time, and without those that another always comes before."""
    if not isinstance(stop, Mapping) or len(stop) != 1:
        raise InputError(f"A stop is one of {_FORMS}, not {stop!r}.")
    ((kind, value),) = stop.items()
    if kind == "failure":
        return ((require_count("A stop's failure", value), 0.0),)
    if kind == "time":
        return ((0, require_number("A stop's time", value, above=0)),)
    if kind not in ("earlier", "later") or isinstance(value, str) or not isinstance(value, Sequence) or not value:
        raise InputError(f"A stop is one of {_FORMS}, not {stop!r}.")
    found = corners_of(value[0])
    for part in map(corners_of, value[1:]):
        later = ((max(a[0], b[0]), max(a[1], b[1])) for a, b in itertools.product(found, part))
        found = _needed([*found, *part] if kind == "earlier" else list(later))
    return found


def _needed(corners: list[Corner]) -> tuple[Corner, ...]:
    kept, fewest = [], math.inf
    for failure, time in sorted(corners, key=lambda corner: corner[::-1]):
        if failure < fewest:
            kept.append((failure, time))
            fewest = failure
    return tuple(kept)


def stop_words(stop: Stop) -> str:
    ((kind, value),) = stop.items()
    return f"{kind} {value:g}" if kind in ("failure", "time") else f"{kind} of ({', '.join(map(stop_words, value))})"
