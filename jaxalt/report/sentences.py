"""Each prediction as a sentence or two, for the top of the page."""

from collections.abc import Sequence
from typing import Any

from jaxalt.dataset.rows import conditions_of
from jaxalt.fitting.fits import Fit
from jaxalt.fitting.summary.entries import FIT_HOURS, is_entry_of
from jaxalt.fitting.summary.results import Summary
from jaxalt.model.contract import has_readings
from jaxalt.quantities.contract import Quantity, absence_of, claim_of, dimension_of
from jaxalt.quantities.places import describe_place
from jaxalt.quantities.wording import Dimension, Wording
from jaxalt.report.curves import Result, model_of
from jaxalt.support.display import percent, show

# More digits than any life test can give.
_DIGITS = 4
_RELIABILITY_DIGITS = 3


def _in_words(quantity: Quantity, value: float, unit: str) -> str:
    """A value of the quantity. `unit` is that of time, and may be empty."""
    dimension = dimension_of(quantity)
    if dimension is Dimension.SHARE:
        return percent(float(show(value, _RELIABILITY_DIGITS)))
    text = show(float(f"{value:.{_DIGITS}g}"), _DIGITS)
    if dimension is Dimension.RATE and unit == "hours":
        return f"{text} an hour ({show(FIT_HOURS * value, _DIGITS)} FIT)"
    if dimension is Dimension.TIME:
        return f"{text} {unit}".rstrip()
    return text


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
    model = model_of(result)
    place = describe_place(quantity, model.stress_units)
    opening = f"At {place}, " if place else ""
    if estimate is not None:
        claim = claim_of(
            quantity,
            Wording(
                value=_in_words(quantity, estimate, unit),
                time_unit=unit,
                stress_units=model.stress_units,
                of_readings=has_readings(model),
            ),
        )
    elif not result.has_estimate:
        claim = f"the data do not determine {quantity.name}"
    else:
        return f"{opening}{absence_of(quantity)}."
    if not opening:
        claim = claim[0].upper() + claim[1:]
    return f"{opening}{claim}. {_bounds(result, quantity, entry, level, unit)}"


def answers_of(result: Result, summary: Summary, quantities: Sequence[Quantity], level: float) -> list[str]:
    document = summary.to_dict()
    entries = [*document["predictions"], *document.get("bounds", ())]
    answers = []
    for quantity in quantities:
        matches = [entry for entry in entries if is_entry_of(quantity, entry)]
        if matches:
            answers.append(sentence(result, quantity, matches[0], level))
    if not result.has_estimate:
        answers.append(result.message)
    elif not answers:
        answers.append(f"{result.message} Give a use stress to get life at use.")
    return answers
