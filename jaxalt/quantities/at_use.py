"""From the questions at a use stress, in a command or a plan file, to quantities."""

from collections.abc import Sequence

from jaxalt.options.questions import UseQuestions
from jaxalt.quantities.contract import Quantity
from jaxalt.quantities.degradation import MeanReading
from jaxalt.quantities.in_service import NextLife
from jaxalt.quantities.life import Hazard, MeanLife, Quantile, Reliability
from jaxalt.stress.profiles import Stress


def quantities_at(use: Stress | None, asked: UseQuestions, has_readings: bool) -> list[Quantity]:
    """What is asked twice is answered once."""
    age = asked.age
    times = dict.fromkeys(asked.times)
    quantities: list[Quantity] = [Quantile(share, use, age=age) for share in dict.fromkeys(asked.quantiles)]
    for time in times:
        quantities += [Reliability(time, use, age=age), Hazard(time, use, age=age)]
    if asked.mean_life:
        quantities.append(MeanLife(use, age=age))
    if has_readings:
        quantities += [MeanReading(age + time, use) for time in times]
    if asked.next_unit:
        quantities.append(NextLife(use, age=age))
    return quantities


def without_modes(quantities: Sequence[Quantity], modes: Sequence[str]) -> list[Quantity]:
    remaining = list(quantities)
    for mode in modes:
        remaining = [quantity.without_mode(mode) for quantity in remaining]
    return remaining
