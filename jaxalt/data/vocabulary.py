"""What other tools and people call the columns, statuses and units of a life test."""

import re
import unicodedata
from collections.abc import Mapping
from typing import Any


def _words(text: str) -> frozenset[str]:
    return frozenset(word.strip() for word in text.split(","))


TIME_UNITS = {
    spelling: unit
    for unit, spellings in {
        "seconds": "s, sec, secs, second",
        "minutes": "min, mins, minute",
        "hours": "h, hr, hrs, hour",
        "days": "d, day",
        "weeks": "wk, wks, week",
        "months": "mo, month",
        "years": "y, yr, yrs, year",
        "cycles": "cycle, cyc",
        "kilocycles": "kcycles",
        "km": "kilometres, kilometers",
        "miles": "mi",
    }.items()
    for spelling in _words(spellings) | {unit}
}
STRESS_UNITS = _words("°c, °f, °k, c, f, k, degc, degf, v, kv, mv, ma, %, %rh, hz, khz, kpa, mpa, psi, bar, kn, rpm")

_START, _END = _words("start, start time, time start, from"), _words("end, end time, time end, to")
_TIME = _words(
    "time, times, t, life, lifetime, duration, age, ttf, futime, time to failure, time to fail, failure time, "
    "failure times, fail time, time to state, state end time, time to f or s, time to f s, time failed, "
    "time to event, event time, survival time, test time, run time, runtime, elapsed time, elapsed, "
    "hours to failure, cycles to failure"
) | frozenset(TIME_UNITS.values())
_GROUP = _words("group, profile, profile name, stress profile, group id, profile id")

DATA_ROLES: Mapping[str, frozenset[str]] = {
    "time": _TIME | {"hrs"},
    "status": _words(
        "status, state, state f s, state f or s, f s, f or s, censor, censored, censoring, cens, censor code, "
        "censoring indicator, censor indicator, event, failed, failure, fail, delta, outcome, result"
    ),
    "time_lower": _START
    | _words("time lower, lower, lower time, left, time left, left time, last inspected, last inspection, time1"),
    "time_upper": _END | _words("time upper, upper, upper time, right, time right, right time, time2"),
    "count": _words(
        "count, counts, freq, frequency, number in group, number in state, number of units, n, qty, quantity, "
        "weights, case weight, case weights"
    ),
    "removed": _words("removed, removals, withdrawn, withdrawals"),
    "group": _GROUP,
}
PROFILE_ROLES: Mapping[str, frozenset[str]] = {
    "time": _words("time, t, elapsed time, elapsed") | frozenset(TIME_UNITS.values()),
    "start": _START | {"segment start"},
    "end": _END | {"segment end", "stop"},
    "group": _GROUP,
}
TIMED_ROLES = ("time", "time_lower", "time_upper", "start", "end")

FAILED = _words("failed, fail, fails, failure, f, dead, died, event, exact, broken, uncensored, observed, complete")
CENSORED = _words(
    "censored, censor, cens, c, s, suspended, suspension, susp, survived, survivor, surviving, running, "
    "still running, alive, right, right censored, removed, withdrawn, unfailed, not failed, pass, passed, runout"
)
LEFT_CENSORED = _words("left, left censored")
INTERVAL = _words("interval, interval censored")
YES, NO = _words("yes, y, true, t"), _words("no, n, false, f")
ASKS_IF_FAILED, ASKS_IF_CENSORED = _words("failed, fail, failure, event"), _words("censored")
MISSING = _words(", *, na, n/a, nan, null, none, ., -, \u2013, \u2014")
OPEN_END = _words("inf, +inf, infinity, \u221e")


def tidy(cell: Any) -> str:
    """A cell as text, without invisible characters or stray spaces."""
    if isinstance(cell, float):
        return "" if cell != cell else f"{cell:.15g}"
    text = "" if cell is None else str(cell)
    if not text.isascii():
        text = unicodedata.normalize("NFKC", text.replace("º", "°")).replace("\u2212", "-")
        text = "".join(char for char in text if unicodedata.category(char) != "Cf")
    return " ".join(text.split())


def spoken(text: str) -> str:
    """Lower-case words with single spaces between them."""
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


def heading(name: str) -> tuple[str, str]:
    """A column's name in plain words, and the unit of time in it, as in "Time (h)" or "time_hours"."""
    bracket = re.search(r"[(\[](.*)[)\]]", name)
    words = spoken(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name.replace(bracket[0], " ") if bracket else name))
    if bracket:
        return words, TIME_UNITS.get(spoken(bracket[1]), bracket[1].strip())
    stem, _, last = words.rpartition(" ")
    stem = stem.removesuffix(" in")
    if last in TIME_UNITS and any(stem in DATA_ROLES[role] for role in TIMED_ROLES[:3]):
        return stem, TIME_UNITS[last]
    first = words.partition(" ")[0]
    return words, TIME_UNITS[first] if len(first) > 2 and first in TIME_UNITS else ""
