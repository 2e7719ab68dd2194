"""Lists of quantities, and the use stress and age at which each is taken."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

from jaxalt.quantities.contract import Quantity, alias_of
from jaxalt.stress.profiles import Profile, describe_stress
from jaxalt.support.errors import listed


def use_stress_of(quantity: Quantity | str) -> Profile | None:
    """A quantity that solves for one stress keeps the use values of the rest as `others`."""
    others = getattr(quantity, "others", None)
    return getattr(quantity, "at", others)


def age_of(quantity: Quantity | str) -> float:
    return getattr(quantity, "age", 0)


def describe_place(quantity: Quantity | str, units: Mapping[str, str] | None = None) -> str:
    parts = [describe_stress(use_stress_of(quantity), units)]
    if age := age_of(quantity):
        parts.append(f"age {age:g}")
    if isinstance(quantity, Quantity) and quantity.removed_modes:
        parts.append(f"without {listed(quantity.removed_modes)}")
    return ", ".join(part for part in parts if part)


def describe_use(quantities: Sequence[Quantity | str], units: Mapping[str, str]) -> tuple[str, list[str]]:
    """A title for a table of quantities, and what goes beside each name: any alias, and where it is taken if they are
    not all at one stress."""
    places = [describe_place(quantity, units) for quantity in quantities]
    aliases = list(map(alias_of, quantities))
    if len(set(places)) == 1:
        return f"at {places[0]}" if places[0] else "quantity", aliases
    return "quantity", [", ".join(filter(None, pair)) for pair in zip(aliases, places, strict=True)]


def as_quantities(quantities: Any) -> list[Any]:
    return [quantities] if isinstance(quantities, Quantity | str) else list(quantities)


def named_by_place(quantities: Sequence[Quantity | str]) -> list[Quantity | str]:
    """Where several have one name, each gets its use stress too."""
    names = [quantity.name if isinstance(quantity, Quantity) else quantity for quantity in quantities]
    copies = [copy.copy(quantity) for quantity in quantities]
    for quantity in copies:
        if isinstance(quantity, Quantity) and names.count(quantity.name) > 1:
            quantity.name = f"{quantity.name} at {describe_place(quantity)}"
    return copies


def label_of(quantity: Quantity | str) -> str:
    """Its name, with any alias."""
    if isinstance(quantity, str):
        return quantity
    alias = alias_of(quantity)
    return f"{quantity.name} ({alias})" if alias else quantity.name
