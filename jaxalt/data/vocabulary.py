"""What other tools and people call the columns, statuses and units of a life test."""

import re
import unicodedata
from collections.abc import Mapping
from functools import lru_cache
from typing import NamedTuple

# The search for a header asks about each cell once for every role.
_CACHED_HEADINGS = 256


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
_SAME_STRESS_UNIT = {"°c": "c", "degc": "c", "°f": "f", "degf": "f", "°k": "k", "%rh": "%"}

START = _words("start, start time, time start, from")
_END = _words("end, end time, time end, to, stop, stop time, exit, exit time, exit age")
_TIME = _words(
    "time, times, t, life, lifetime, duration, age, ttf, futime, time to failure, time to fail, failure time, "
    "failure times, fail time, time to state, state end time, time to f or s, time to f s, time failed, "
    "time to event, event time, survival time, test time, run time, runtime, elapsed time, elapsed, "
    "hours to failure, cycles to failure, cycles n, cycles nf, number of cycles, mttf"
) | frozenset(TIME_UNITS.values())
_GROUP = _words("group, profile, profile name, stress profile, group id, profile id")

DATA_ROLES: Mapping[str, frozenset[str]] = {
    "time": _TIME | {"hrs"},
    "status": _words(
        "status, state, state f s, state f or s, f s, f or s, censor, censored, censoring, cens, censor code, "
        "censoring indicator, censor indicator, event, failed, failure, fail, delta, outcome, result"
    ),
    "time_lower": START
    | _words("time lower, lower, lower time, left, time left, left time, last inspected, last inspection, time1")
    | _words("interval start, start of interval, lower bound, lower limit"),
    "time_upper": _END
    | _words("time upper, upper, upper time, right, time right, right time, time2")
    | _words("interval end, end of interval, upper bound, upper limit"),
    "count": _words(
        "count, counts, freq, frequency, number in group, number in state, number of units, n, qty, quantity, "
        "weights, case weight, case weights"
    ),
    "entry": _words(
        "entry, entry time, entry age, time entry, age at entry, time of entry, late entry, truncation, "
        "truncation time, truncation age, left truncation, left truncation time"
    ),
    "removed": _words("removed, removals, withdrawn, withdrawals"),
    "group": _GROUP,
}
PROFILE_ROLES: Mapping[str, frozenset[str]] = {
    "time": _words("time, t, elapsed time, elapsed") | frozenset(TIME_UNITS.values()),
    "start": START | {"segment start"},
    "end": _END | {"segment end"},
    "group": _GROUP,
}
READING_ROLES: Mapping[str, frozenset[str]] = {
    "time": _words("time, times, t, age, elapsed time, elapsed, test time, ageing time, aging time, hrs")
    | frozenset(TIME_UNITS.values()),
    "value": _words("value, values, reading, readings, measurement, response"),
    "unit": _words("unit, unit id, unit no, unit number, serial, serial number, specimen, sample, device, part, id"),
    "count": _words("count"),
    "group": _GROUP,
}
_SPELLED_TIME_UNIT = "|".join(sorted(spelling for spelling in TIME_UNITS if len(spelling) > 1))
MEAN_LIFE = re.compile(r"mttf|mtbf|mtf|(mean|median|average) ?(time ?to ?fail(ure)?|life(time)?)")
PULL = re.compile(r"pull( ?(time|point|age|interval))?")
# These name the time only in a table that has no usual name for it, since a "Month" may also be the calendar's.
OTHER_TIMES = re.compile(
    rf"(test|storage|age?ing|exposure|elapsed|pull)? ?(?P<unit>{_SPELLED_TIME_UNIT})"
    r"( ?(number|num|no|nr|index|idx|count))?|"
    rf"time ?point|(storage|exposure|sampling) ?time|{PULL.pattern}|{MEAN_LIFE.pattern}"
)
TIMESTAMP = re.compile(r".*\b(date|time|datetime|timestamp|utc)\b.*")
_TIMED_DATA_ROLES = ("time", "time_lower", "time_upper", "entry")
TIMED_ROLES = (*_TIMED_DATA_ROLES, "start", "end")


def _wording(*needed: str, without: str) -> re.Pattern[str]:
    """Matches a header that has a word of each `needed` pattern, and none of `without`."""
    required = "".join(rf"(?=.*\b(?:{words})\b)" for words in needed)
    forbidden = rf"(?!.*\b(?:{without})\b)"
    return re.compile(f"{required}{forbidden}.*")


_TIMELY = r"times?|age|duration|hours?|hrs?|h|days?|weeks?|months?|years?|cycles?|minutes?|mins?|km|miles"
MENTIONS_TIME = re.compile(rf"\b({_TIMELY}|life|lifetime|ttf|mileage)\b")
_NO_COUNT = rf"{_TIMELY}|date|period|quarter|percent|pct|rate|fraction|ratio|ppm|mode|id|serial|code|type|cause"
_FAILING = r"n?fail\w*|rej\w*|dead|deaths?|died|defect\w*|broken|events?|returns|returned|bad|duds?|ng"
_SURVIVING = r"surviv\w*|pass\w*|good|ok|working|alive|unfailed|success\w*|susp\w*|censored"
_LEAVING = r"remov\w*|withdr\w*|pulled"
_SO_FAR = r"cum\w*|accumulated|running total|so far"
_UNITS = (
    r"units|qty|quantity|^n|^number$|size|ss|tested|on test|in test|at risk|devices|duts|parts|pieces|pcs|samples|"
    r"specimens|items|total|count|trials|inspected|entering|population|shipped|shipments?|sold|sales|volume|installed"
)
# Tables of counts and of dates have no fixed names, so their headers are known by the words in them.
COUNT_ROLES: Mapping[str, frozenset[str] | re.Pattern[str]] = {
    "time": _wording(
        rf"{_TIMELY}|^t|read ?outs?$|read ?points?$|inspection$",
        without="date|device|unit|total|acceleration|equivalent|start|from|end|to|stop|lower|upper|left|right",
    ),
    "time_lower": DATA_ROLES["time_lower"],
    "time_upper": DATA_ROLES["time_upper"],
    "units": _wording(_UNITS, without=f"{_NO_COUNT}|{_FAILING}|{_SURVIVING}|{_LEAVING}|{_SO_FAR}"),
    "failures": _wording(
        f"{_FAILING}|^f$|^r$", without=f"{_NO_COUNT}|{_SO_FAR}|not|no fail$|no failures? (?:seen|found)"
    ),
    "cumulative_failures": _wording(_FAILING, _SO_FAR, without=_NO_COUNT),
    "survivors": _wording(f"{_SURVIVING}|not failed", without=f"{_NO_COUNT}|{_SO_FAR}"),
    "removed": _wording(_LEAVING, without=f"{_NO_COUNT}|{_SO_FAR}"),
    "group": _GROUP,
}
_ENDING = r"fail\w*|return\w*|repair\w*|claim\w*|remov\w*|replac\w*|end\w*|stop\w*|out"
DATE_ROLES: Mapping[str, frozenset[str] | re.Pattern[str]] = {
    "service_date": _wording(
        r"service|inservice|install\w*|commission\w*|start\w*|deploy\w*|ship\w*|sale|sold|purchase\w*|deliver\w*|"
        r"activat\w*|date in|in date",
        without=f"{_ENDING}|{_TIMELY.removeprefix('times?|')}|site|by|type|id",
    ),
    "failure_date": _wording(_ENDING, r"date|time|on|at|day", without="mode|cause|code|type"),
    **{role: DATA_ROLES[role] for role in ("status", "count", "group")},
}
ENDING = _wording(_ENDING, without="mode")
NEVADA_ROLES = {role: COUNT_ROLES[role] for role in ("units", "group")}
ROW_NAMES = re.compile(
    r"|(unit|specimen|sample|item|device|part|serial|obs|observation|row)?( ?(no|nr|number|id))?|"
    r"rank|order|index|[in]|unnamed \d+"
)
BATCH_NAMES = re.compile(
    r"\b(batch|lot|wafer|heat|melt|spool|reel|board|panel|"
    r"supplier|vendor|manufacturer|run|oven|chamber|date ?code)(e?s)?\b"
)
_STRESS_PREFIX = r"((test|stress|storage|age?ing|applied|bias|oven|chamber|ambient|junction|set|nominal) ?)?"
_STRESS_SUFFIX = r"( level| set ?point)?( (in )?(deg ?)?([cfkva]|celsius|kelvin|kv|mv|ma|mpa|kpa|kn|rh|pct|percent))?"
_STRESS_NAMES = {
    kind: re.compile(rf"{_STRESS_PREFIX}({names}){_STRESS_SUFFIX}")
    for kind, names in {
        "temperature": r"temp(erature)?[cfk]?|tj|celsius|kelvin|deg ?[cf]|t [cfk]",
        "humidity": r"rh|r h|(rel |relative ?)?humidity",
        "load": r"v|kv|volts?|voltage|current|stress|load|pressure",
        "condition": r"conditions?|cond|storage|environment",
    }.items()
}
NO_COLUMN = "none"
SUMMARIES = re.compile(
    r"(overall |grand |group )?(averages?|avg|ave|means?|medians?|med|min|minimum|max|maximum|range|sd|std|st ?dev|"
    r"std ?dev(iation)?|standard deviation|variance|cv|rsd|sem|std err(or)?|standard error)( values?| of \w+)?"
)
# What a "T" or "t" is in, when it is a temperature or a thickness.
NOT_TIMES = STRESS_UNITS | _words("deg c, deg f, celsius, kelvin, fahrenheit, mm, nm, um, \u03bcm, mil")
READING_UNITS = STRESS_UNITS | _words("lm, lumen, lumens, lux, lx, cd, w, mw, ohm, ohms, ah, mah, percent, pct")
TOTALS = re.compile(r"(grand |sub ?)?totals?|sum|all lots|overall")
REMARKS = re.compile(r".*\b(notes?|comments?|remarks?|cum\w*|percent|pct|rate|fraction|total)\b.*")

FAILED = _words("failed, fail, fails, failure, f, dead, died, event, exact, broken, uncensored, observed, complete")
CENSORED = _words(
    "censored, censor, cens, c, s, suspended, suspension, susp, survived, survivor, surviving, running, "
    "still running, alive, right, right censored, removed, withdrawn, unfailed, not failed, pass, passed, runout"
)
WITHDRAWN = _words("removed, withdrawn, pulled")
LEFT_CENSORED = _words("left, left censored")
INTERVAL = _words("interval, interval censored")
YES = _words("yes, y, true, t")
NO = _words("no, n, false, f")
ASKS_IF_FAILED = _words("failed, fail, failure, event")
ASKS_IF_CENSORED = _words("censored")
MISSING = _words(", *, na, n/a, nan, null, none, ., -, \u2013, \u2014")
OPEN_END = _words("inf, +inf, infinity, \u221e")
STILL_RUNNING = (CENSORED - {"c", "s", "right"}) | _words("run out, no failure, in service, working, ok, active")

# Superscripts, subscripts and circled digits. Beside a digit they must not be folded into plain ones.
RAISED = "\u00aa\u00b2\u00b3\u00b9\u02b0-\u02b8\u02e1-\u02e3\u1d2c-\u1dbf\u2070-\u2079\u207b-\u209c\u2460-\u24ff"
_RAISED_BY_DIGIT = re.compile(rf"((?<=[0-9.,]) ?[{RAISED}]+|[{RAISED}]+(?= ?[0-9]))")


def _normalised(text: str) -> str:
    """With the plain form of each character that has one."""
    visible = "".join(char for char in text if unicodedata.category(char) != "Cf")
    visible = visible.replace("º", "°")
    # The split leaves the raised characters at the odd positions.
    parts = _RAISED_BY_DIGIT.split(" ".join(visible.split()))
    parts[::2] = (unicodedata.normalize("NFKC", part) for part in parts[::2])
    return "".join(parts).replace("\u2212", "-")


def tidy(cell: object) -> str:
    """A cell as text, without invisible characters or stray spaces."""
    if isinstance(cell, float):
        is_nan = cell != cell
        return "" if is_nan else f"{cell:.15g}"
    text = "" if cell is None else str(cell)
    if not text.isascii():
        text = _normalised(text)
    return " ".join(text.split())


def spoken(text: str) -> str:
    """Lower-case words with single spaces between them."""
    return " ".join(re.findall(r"[^\W_]+", text.casefold()))


def _split_camel_case(name: str) -> str:
    return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)


def all_words(name: str) -> str:
    """A header in plain words, with those in its brackets."""
    return spoken(_split_camel_case(name).replace("%", " percent "))


class ColumnHeading(NamedTuple):
    """A column's name in plain words, and its unit or ""."""

    words: str
    unit: str


@lru_cache(maxsize=_CACHED_HEADINGS)
def heading(name: str) -> ColumnHeading:
    """Take the unit out of a column's name, as in "Time (h)" or "time_hours"."""
    bracket = re.search(r"[(\[](.*)[)\]]", name)
    in_brackets = ""
    if bracket:
        in_brackets = bracket[1]
        name = name.replace(bracket[0], " ")
    words = spoken(_split_camel_case(name))
    if spoken(in_brackets) not in ("", "1", "n"):
        return ColumnHeading(words, unit=TIME_UNITS.get(spoken(in_brackets), in_brackets.strip()))

    stem, _, last = words.rpartition(" ")
    stem = stem.removesuffix(" in")
    is_usual_time = any(stem in DATA_ROLES[role] for role in _TIMED_DATA_ROLES)
    if last in TIME_UNITS and (is_usual_time or PULL.fullmatch(stem) or MEAN_LIFE.fullmatch(stem)):
        return ColumnHeading(stem, unit=TIME_UNITS[last])

    # As in "Hours to failure". A letter or two could mean anything.
    first, _, _ = words.partition(" ")
    if len(first) > 2 and first in TIME_UNITS:
        return ColumnHeading(words, unit=TIME_UNITS[first])
    return ColumnHeading(words, unit="")


def time_unit_in(name: str) -> str:
    """The unit of a column that holds times. It may stand anywhere in a name such as "Storage days"."""
    words, unit = heading(name)
    other_time = OTHER_TIMES.fullmatch(words)
    if unit or other_time is None or other_time["unit"] is None:
        return unit
    return TIME_UNITS[other_time["unit"]]


def stress_kind(name: str) -> str | None:
    """What a header plainly names: a "temperature", a "humidity", a "load" such as a voltage, or a "condition"."""
    words, unit = heading(name)
    if words == "t" and unit.casefold() in STRESS_UNITS:
        return "temperature"
    for kind, names in _STRESS_NAMES.items():
        if names.fullmatch(words):
            return kind
    return None


def plain_unit(unit: str) -> str:
    """One spelling for such as "C", "c" and "°C"."""
    if unit.startswith("M"):
        return unit  # Mega is not milli.
    return _SAME_STRESS_UNIT.get(unit.casefold(), unit.casefold())
