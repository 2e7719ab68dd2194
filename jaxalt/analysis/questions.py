"""From a request's questions to quantities."""

import itertools
from collections.abc import Sequence
from dataclasses import replace

from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.options.cures import VALUE, cure, without
from jaxalt.options.questions import USUAL_QUANTILE, Questions
from jaxalt.quantities.at_use import quantities_at, without_modes
from jaxalt.quantities.contract import Quantity
from jaxalt.quantities.degradation import RemainingLife
from jaxalt.quantities.derived import derived_quantities
from jaxalt.quantities.in_service import FailuresWithin, StressFor
from jaxalt.quantities.thermal import HalvingInterval, ThermalIndex
from jaxalt.stress.profiles import Profile, with_stress
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice


def _require_use_stress(
    questions: Questions, uses: Sequence[Profile], columns: Sequence[str], has_readings: bool
) -> None:
    """For a request in which some stress has no use value."""
    asked = questions.at_use
    quantile_is_borrowed = bool(
        questions.stress_for or questions.remaining or (questions.thermal_index and not has_readings)
    )
    if asked.asks_more_than_quantiles or asked.age or (asked.quantiles and not quantile_is_borrowed):
        missing = next(column for column in columns if not uses or column not in uses[0].stress)
        raise InputError(
            notice(
                "missing-stress", "A prediction needs the use stress. Add {use}.", use=cure("use", VALUE, key=missing)
            )
        )


def _sought_stresses(
    questions: Questions, data: Data, uses: Sequence[Profile], columns: Sequence[str], has_readings: bool
) -> list[Quantity]:
    unknowns = [column for column in columns if len(columns) == 1 or column not in uses[0].stress]
    if not unknowns:
        raise InputError(
            notice(
                "no-stress-to-find",
                "{stress_for} and {thermal_index} find the one stress that {use} does not give. Leave one out.",
                stress_for=cure("stress_for"),
                thermal_index=cure("thermal_index"),
                use=cure("use"),
            )
        )
    sought = unknowns[0]
    tested = conditions_of(data).values(sought)
    near = None if tested.dtype == object else float(tested.min() + tested.max()) / 2

    def without_sought(use: Profile) -> Profile:
        return with_stress(use, {column: values for column, values in use.stress.items() if column != sought})

    # A thermal index of life times is for the median, unless a quantile is asked for.
    share_failed = questions.first_quantile if questions.at_use.quantiles and not has_readings else 0.5
    quantities: list[Quantity] = []
    for others in dict.fromkeys(map(without_sought, uses)):
        for life in dict.fromkeys(questions.stress_for):
            quantities.append(StressFor(life, sought, others, p=questions.first_quantile, near=near))
        for time, kind in itertools.product(questions.thermal_index, (ThermalIndex, HalvingInterval)):
            quantities.append(kind(time, sought, others, keeps=questions.share_kept, p=share_failed, near=near))
    return quantities


def quantities_for(
    questions: Questions, data: Data, uses: Sequence[Profile], columns: Sequence[str], has_readings: bool
) -> list[Quantity]:
    """`columns` are the model's stresses."""
    asked = questions.at_use
    complete_uses = [use for use in uses if len(use.stress) == len(columns)]
    if not complete_uses:
        _require_use_stress(questions, uses, columns, has_readings)
    if asked.age and questions.stress_for:
        raise InputError(
            notice(
                "age-with-stress-for",
                "{stress_for} is for new units. Use it without {age}.",
                stress_for=cure("stress_for"),
                age=without("age"),
            )
        )
    if not (asked.quantiles or asked.asks_more_than_quantiles):
        asked = replace(asked, quantiles=(USUAL_QUANTILE,))

    quantities = [quantity for use in complete_uses for quantity in quantities_at(use, asked, has_readings)]
    if questions.solves_for_a_stress:
        quantities += _sought_stresses(questions, data, uses, columns, has_readings)
    quantities += [RemainingLife(unit, data, p=questions.first_quantile) for unit in questions.remaining]
    quantities += [FailuresWithin(horizon, data) for horizon in dict.fromkeys(questions.forecast)]
    return [*without_modes(quantities, asked.without_mode), *derived_quantities(asked.derive)]
