"""The parts of a posterior's summary: its tables, its notes, and its warnings about quantities."""

import math
from collections.abc import Sequence

from jaxalt.bayes.sampled import Sampled
from jaxalt.bayes.summaries import Marginal
from jaxalt.model.contract import BoundModel
from jaxalt.quantities.contract import Quantity, target_of
from jaxalt.quantities.places import describe_use
from jaxalt.support.display import Table, percent, show

_DIGITS = 4
# A few draws dominate a positive quantity's mean if that is under so many Monte Carlo errors, and the standard
# deviation is over so many means.
_LEAST_MEAN_IN_ERRORS = 5
_MOST_SD_IN_MEANS = 3


def mean_warnings(name: str, result: Marginal) -> list[str]:
    """Where the posterior mean is no guide."""
    if math.isinf(result.mean):
        return [f"{name} is infinite at some draws, so it has no posterior mean. Use the median."]
    imprecise = result.mcse > abs(result.mean) / _LEAST_MEAN_IN_ERRORS
    long_tailed = result.sd > _MOST_SD_IN_MEANS * abs(result.mean)
    if imprecise and long_tailed and result.lower > 0:
        return [f"A few draws dominate the posterior mean of {name}. Use the median."]
    return []


def marginal_table(title: str, labels: Sequence[str], results: Sequence[Marginal], level: float) -> Table:
    ends = [f"lower {percent(level)}", f"upper {percent(level)}"]
    header = [title, "mean", "median", "sd", *ends, "HPD lower", "HPD upper", "R-hat", "ESS"]
    rows = []
    for label, result in zip(labels, results, strict=True):
        figures = (
            result.mean,
            result.median,
            result.sd,
            result.lower,
            result.upper,
            result.hpd_lower,
            result.hpd_upper,
        )
        rhat = "-" if math.isnan(result.rhat) else f"{result.rhat:.3f}"
        rows.append([label, *(show(figure, _DIGITS) for figure in figures), rhat, show(result.ess, 1)])
    return Table(header, rows)


def quantity_table(
    model: BoundModel, quantities: Sequence[Quantity], names: Sequence[str], results: Sequence[Marginal], level: float
) -> Table:
    """The use stress is in the title if all share one, and otherwise beside each name."""
    title, places = describe_use(quantities, model.stress_units)
    labels = list(names)
    for index, place in enumerate(places):
        if place:
            labels[index] = f"{names[index]} ({place})"
    return marginal_table(title, labels, results, level)


def closing_notes(sampled: Sampled, quantities: Sequence[Quantity], extrapolation: Sequence[str]) -> str:
    meanings = [target_of(sampled.model, quantity).meaning for quantity in quantities]
    origin = f"Sampled by {sampled.sampling}, seed {sampled.seed}."
    return "\n".join([*extrapolation, *filter(None, meanings), origin])
