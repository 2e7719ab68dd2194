"""Quantities at use, from the words of a command or a plan file."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from jaxalt.model.priors import Prior, as_prior
from jaxalt.quantities.life import Hazard, MeanLife, Quantile, Quantity, Reliability
from jaxalt.stress.profiles import Stress


def predictions(
    at: Stress | None, quantiles: Iterable[float], times: Iterable[float], mean_life: bool, age: float = 0.0
) -> list[Quantity]:
    at_times = (kind(time, at, age=age) for time in dict.fromkeys(times) for kind in (Reliability, Hazard))
    return [
        *(Quantile(p, at, age=age) for p in dict.fromkeys(quantiles)),
        *at_times,
        *([MeanLife(at, age=age)] if mean_life else []),
    ]


def quantity_named(name: str, at: Stress | None) -> Quantity | str:
    """A quantity at use from its name, such as "quantile(0.1)" or "B10". Any other name is a parameter's."""
    kinds = {"quantile": Quantile, "reliability": Reliability, "hazard": Hazard}
    if match := re.fullmatch(r"(quantile|reliability|hazard)\((\d*\.?\d+(?:e[+-]?\d+)?)\)", name):
        return kinds[match[1]](float(match[2]), at)
    if match := re.fullmatch(r"B(\d*\.?\d+)", name):
        return Quantile(float(match[1]) / 100, at)
    return MeanLife(at) if name == "mean_life" else name


def priors_named(priors: Mapping[str, str], at: Stress | None) -> dict[Any, Prior]:
    return {quantity_named(name, at): as_prior(text) for name, text in priors.items()}
