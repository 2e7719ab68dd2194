"""What a column is likely to be, going by its name and its cells."""

import re

from jaxalt.data.vocabulary import BATCH_NAMES, stress_kind
from jaxalt.dataset.rows import Conditions
from jaxalt.stress.relations import temperature_unit

# Between the words of a name such as "waferLot" or "wafer_lot".
_WORD_BREAKS = re.compile(r"(?<=[a-z])(?=[A-Z])|[\W_]")
_USUAL_RELATIONS = {"humidity": "exponential", "load": "power"}


def is_named_like_a_batch(name: str) -> bool:
    return bool(BATCH_NAMES.search(_WORD_BREAKS.sub(" ", name).casefold()))


def likely_relation(conditions: Conditions, name: str) -> str | None:
    """The relation to suggest, for a column that is plainly a stress. None for any other."""
    kind = stress_kind(name)
    stated = conditions.stated.get(name)
    if stated is not None and not stated.fault and (kind or stated.humidity):
        return "arrhenius" if temperature_unit(stated.unit) else "exponential"
    if any(name == stress.humidity for stress in conditions.stated.values()):
        kind = "humidity"
    if kind is None:
        return None
    values = conditions.columns[name] if name in conditions.columns else conditions.values(name)
    if kind == "condition" or values.dtype == object:
        return "categorical"
    if kind == "temperature":
        return "arrhenius" if temperature_unit(name) else "arrhenius:C"
    return _USUAL_RELATIONS[kind]
