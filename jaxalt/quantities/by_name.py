"""Quantities at use, from the words of a command or a plan file."""

import re
from collections.abc import Mapping
from typing import Any

from jaxalt.model.priors import Prior, as_prior
from jaxalt.quantities.contract import Quantity
from jaxalt.quantities.derived import derived_quantities
from jaxalt.quantities.life import Hazard, MeanLife, Quantile, Reliability
from jaxalt.stress.profiles import Stress

_KIND_AND_NUMBER = re.compile(r"(?P<kind>quantile|reliability|hazard)\((?P<number>\d*\.?\d+(?:e[+-]?\d+)?)\)")
_B_LIFE = re.compile(r"B(?P<percent>\d*\.?\d+)")


def quantity_named(name: str, at: Stress | None, formulas: Mapping[str, str] | None = None) -> Quantity | str:
    """A quantity from its name, such as "quantile(0.1)", "B10" or that of a formula. Any other is a parameter's."""
    for derived in derived_quantities(formulas or {}):
        if derived.name == name:
            return derived
    kinds = {"quantile": Quantile, "reliability": Reliability, "hazard": Hazard}
    if match := _KIND_AND_NUMBER.fullmatch(name):
        kind = kinds[match["kind"]]
        return kind(float(match["number"]), at)
    if match := _B_LIFE.fullmatch(name):
        return Quantile(float(match["percent"]) / 100, at)
    if name == "mean_life":
        return MeanLife(at)
    return name


def priors_named(priors: Mapping[str, str], at: Stress | None, formulas: Mapping[str, str]) -> dict[Any, Prior]:
    return {quantity_named(name, at, formulas): as_prior(text) for name, text in priors.items()}
