"""Each prediction as a sentence or two, for the top of the page."""

from typing import Any

from jaxalt.dataset.rows import conditions_of
from jaxalt.fitting.fits import Fit
from jaxalt.quantities.degradation import MeanReading, RemainingLife, ThermalIndex
from jaxalt.quantities.in_service import FailuresWithin, StressFor
from jaxalt.quantities.life import Hazard, MeanLife, Quantile, Quantity, Reliability, describe_place
from jaxalt.report.curves import Result
from jaxalt.support.display import percent, show

# More digits than any life test can give.
_DIGITS = 4
_RELIABILITY_DIGITS = 3
# A FIT is one failure in this many hours.
_FIT_HOURS = 1e9


def _in_words(quantity: Quantity, value: float, unit: str) -> str:
    """A value of the quantity. `unit` is that of time, and may be empty."""
    if isinstance(quantity, Reliability):
        return percent(float(show(value, _RELIABILITY_DIGITS)))
    text = show(float(f"{value:.{_DIGITS}g}"), _DIGITS)
    if isinstance(quantity, Hazard) and unit == "hours":
        return f"{text} an hour ({show(_FIT_HOURS * value, _DIGITS)} FIT)"
    if isinstance(quantity, Quantile | MeanLife | RemainingLife):
        return f"{text} {unit}".rstrip()
    return text


def _claim(quantity: Quantity, estimate: float, unit: str) -> str:
    """What the estimate means, as a clause."""
    value = _in_words(quantity, estimate, unit)
    # Without a unit, a bare number would not read as a time.
    clock = "" if unit else "time "

    def duration(time: float) -> str:
        return f"{show(time)} {unit}".rstrip()

    if isinstance(quantity, Quantile):
        when = f"within a further {value}" if quantity.age else f"by {clock}{value}"
        return f"{percent(quantity.p)} of units are expected to have failed {when}"
    if isinstance(quantity, Reliability | Hazard):
        time = duration(quantity.time)
        when = f"after a further {time}" if quantity.age else f"at {clock}{time}"
        if isinstance(quantity, Reliability):
            return f"{value} of units are expected to be running {when}"
        return f"the failure rate {when} is about {value}"
    if isinstance(quantity, FailuresWithin):
        return f"about {value} of the units still running should fail in their next {duration(quantity.horizon)}"
    if isinstance(quantity, StressFor):
        when = f"by {clock}{duration(quantity.life)}"
        return f"{percent(quantity.p)} of units are expected to fail {when} at {quantity.column} = {value}"
    if isinstance(quantity, MeanReading):
        return f"a typical unit should read {value} at {clock}{duration(quantity.time)}"
    if isinstance(quantity, ThermalIndex):
        kept = "within its limit" if isinstance(quantity.keeps, str) else f"{percent(quantity.keeps)} of its start"
        return f"the mean reading keeps {kept} until {clock}{duration(quantity.time)} at {quantity.column} = {value}"
    if isinstance(quantity, RemainingLife):
        return f"unit {quantity.unit} has a {percent(quantity.p)} chance of failing within a further {value}"
    if isinstance(quantity, MeanLife):
        life = "remaining life" if quantity.age else "life"
        return f"the mean {life} is about {value}"
    return f"{quantity.name} is about {value}"


def _bounds(result: Result, quantity: Quantity, entry: dict[str, Any], level: float, unit: str) -> str:
    subject = "true value"
    if "prediction" in entry:
        subject = "outcome itself"
        entry = entry["prediction"]

    def bound(side: str) -> str | None:
        if side in entry.get("unbounded", ()) or entry[side] is None:
            return None
        return _in_words(quantity, entry[side], unit)

    lower = bound("lower")
    upper = bound("upper")
    assurance = "confidence" if isinstance(result, Fit) else "posterior probability"
    opening = f"With {percent(level)} {assurance}, the {subject}"
    if lower is not None and upper is not None:
        return f"{opening} lies between {lower} and {upper}."
    if lower is not None:
        return f"{opening} is at least {lower}."
    if upper is not None:
        return f"{opening} is at most {upper}."
    return "The data put no bounds on it."


def sentence(result: Result, quantity: Quantity, entry: dict[str, Any], level: float) -> str:
    """`entry` is the quantity's, from the predictions or the bounds of a summary."""
    unit = conditions_of(result.data).time_unit
    estimate = entry.get("estimate", entry.get("median"))
    place = describe_place(quantity)
    opening = f"At {place}, " if place else ""
    if estimate is not None:
        claim = _claim(quantity, estimate, unit)
    elif not result.has_estimate:
        claim = f"the data do not determine {quantity.name}"
    elif isinstance(quantity, Quantile):
        return f"{opening}{percent(quantity.p)} of units are never expected to fail: fewer than that can."
    else:
        return f"{opening}{quantity.name} does not exist: it is infinite."
    if not opening:
        claim = claim[0].upper() + claim[1:]
    return f"{opening}{claim}. {_bounds(result, quantity, entry, level, unit)}"
