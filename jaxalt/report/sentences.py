"""Each prediction as a sentence or two, for the top of the page."""

from typing import Any

from jaxalt.dataset.rows import conditions_of
from jaxalt.fitting.fits import Fit
from jaxalt.quantities.degradation import MeanReading, RemainingLife, ThermalIndex
from jaxalt.quantities.in_service import FailuresWithin, StressFor
from jaxalt.quantities.life import Hazard, MeanLife, Quantile, Quantity, Reliability, describe_place
from jaxalt.report.curves import Result
from jaxalt.support.display import percent, show


def sentence(result: Result, quantity: Quantity, entry: dict[str, Any], level: float) -> str:
    unit = conditions_of(result.data).time_unit

    def words(value: float) -> str:
        """To four digits, which is more than any life test can give."""
        if isinstance(quantity, Reliability):
            return percent(float(show(value, 3)))
        text = show(float(f"{value:.4g}"), 4)
        if isinstance(quantity, Hazard) and unit == "hours":
            return f"{text} an hour ({show(1e9 * value, 4)} FIT)"
        return f"{text} {unit}".rstrip() if isinstance(quantity, Quantile | MeanLife | RemainingLife) else text

    middle, place = entry.get("estimate", entry.get("median")), describe_place(quantity)
    opening, clock = f"At {place}, " if place else "", "" if unit else "time "
    if middle is None and not result.has_estimate:
        claim = f"the data do not determine {quantity.name}"
    elif middle is None and isinstance(quantity, Quantile):
        return f"{opening}{percent(quantity.p)} of units are never expected to fail: fewer than that can."
    elif middle is None:
        return f"{opening}{quantity.name} does not exist: it is infinite."
    elif isinstance(quantity, Quantile):
        when = f"within a further {words(middle)}" if quantity.age else f"by {clock}{words(middle)}"
        claim = f"{percent(quantity.p)} of units are expected to have failed {when}"
    elif isinstance(quantity, Reliability | Hazard):
        when = f"{'after a further ' if quantity.age else f'at {clock}'}{show(quantity.time)} {unit}".rstrip()
        claim = f"{words(middle)} of units are expected to be running {when}"
        claim = claim if isinstance(quantity, Reliability) else f"the failure rate {when} is about {words(middle)}"
    elif isinstance(quantity, FailuresWithin):
        when = f"in their next {show(quantity.horizon)} {unit}".rstrip()
        claim = f"about {words(middle)} of the units still running should fail {when}"
    elif isinstance(quantity, StressFor):
        when = f"by {clock}{show(quantity.life)} {unit}".rstrip()
        claim = f"{percent(quantity.p)} of units are expected to fail {when} at {quantity.column} = {words(middle)}"
    elif isinstance(quantity, MeanReading):
        claim = f"a typical unit should read {words(middle)} at {clock}{show(quantity.time)} {unit}".rstrip()
    elif isinstance(quantity, ThermalIndex):
        when = f"until {clock}{show(quantity.time)} {unit}".rstrip()
        kept = "within its limit" if isinstance(quantity.keeps, str) else f"{percent(quantity.keeps)} of its start"
        claim = f"the mean reading keeps {kept} {when} at {quantity.column} = "
        claim += words(middle)
    elif isinstance(quantity, RemainingLife):
        claim = f"unit {quantity.unit} has a {percent(quantity.p)} chance of failing within a further {words(middle)}"
    elif isinstance(quantity, MeanLife):
        claim = f"the mean {'remaining ' if quantity.age else ''}life is about {words(middle)}"
    else:
        claim = f"{quantity.name} is about {words(middle)}"
    subject, entry = ("outcome itself", entry["prediction"]) if "prediction" in entry else ("true value", entry)
    lower, upper = (None if side in entry.get("unbounded", ()) else entry[side] for side in ("lower", "upper"))
    sure = (
        f"With {percent(level)} {'confidence' if isinstance(result, Fit) else 'posterior probability'}, the {subject}"
    )
    if lower is not None and upper is not None:
        bounds = f"{sure} lies between {words(lower)} and {words(upper)}."
    elif lower is not None:
        bounds = f"{sure} is at least {words(lower)}."
    else:
        bounds = "The data put no bounds on it." if upper is None else f"{sure} is at most {words(upper)}."
    return f"{opening}{claim if opening else claim[0].upper() + claim[1:]}. {bounds}"
