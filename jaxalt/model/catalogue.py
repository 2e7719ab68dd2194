"""Built-in models by name: from the command line's words, and to and from stored files."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

from jaxalt.model.lives import LIVES, Life
from jaxalt.model.model import Model
from jaxalt.model.named import NamedModel
from jaxalt.model.priors import Prior, as_prior
from jaxalt.model.profiles import Stress
from jaxalt.model.quantities import Hazard, MeanLife, Quantile, Quantity, Reliability
from jaxalt.model.relations import RELATIONS, Relation
from jaxalt.support.errors import InputError, unknown

_CUSTOM = "custom:"


def life_named(name: str) -> Life:
    key = name.strip().lower().replace("_", "-").replace("generalized", "generalised")
    if key not in LIVES:
        raise unknown("life distribution", name, LIVES)
    return LIVES[key]


def model_named(life: str | None, paper: str | None, relations: list[Relation]) -> Model:
    if (life is None) == (paper is None):
        raise InputError('Name one life distribution, such as "weibull", or one named model, but not both.')
    if life is not None:
        return Model(life_named(life), relations)
    if len(relations) > 1:
        raise InputError(f"The {paper} model has one stress. Remove the others, or name a life distribution instead.")
    return NamedModel(str(paper), *relations)


def predictions(
    at: Stress | None, quantiles: Iterable[float], times: Iterable[float], mean_life: bool
) -> list[Quantity]:
    at_times = (kind(time, at) for time in dict.fromkeys(times) for kind in (Reliability, Hazard))
    return [*(Quantile(p, at) for p in dict.fromkeys(quantiles)), *at_times, *([MeanLife(at)] if mean_life else [])]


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


def is_built_in(model: Model) -> bool:
    parts = type(model.life) in map(type, LIVES.values()) and all(
        type(r) in RELATIONS.values() for r in model.relations
    )
    return parts and type(model) in (Model, NamedModel)


def model_to_dict(model: Model) -> dict[str, Any]:
    """A user's own distribution or relation is recorded by name only."""

    def entry(relation: Relation) -> dict[str, Any]:
        if type(relation) not in RELATIONS.values():
            return {"kind": _CUSTOM + relation.kind, "column": relation.column, "name": relation.name}
        return {"kind": relation.kind} | {k: list(v) if isinstance(v, tuple) else v for k, v in vars(relation).items()}

    life = model.life.name if model.life in LIVES.values() else _CUSTOM + model.life.name
    named = {"name": model.name, "levels": list(model.levels)} if isinstance(model, NamedModel) else {}
    return {"life": life, "relations": list(map(entry, model.relations))} | named


def model_from_dict(stored: Mapping[str, Any]) -> Model:
    kinds = (stored["life"], *(entry["kind"] for entry in stored["relations"]))
    if own := [kind.removeprefix(_CUSTOM) for kind in kinds if kind.startswith(_CUSTOM)]:
        raise InputError(f"uses your own {' and '.join(own)}. Give the model again: load(path, model).")
    relations = [
        RELATIONS[entry["kind"]](**{key: value for key, value in entry.items() if key != "kind"})
        for entry in stored["relations"]
    ]
    if "name" in stored:
        return NamedModel(stored["name"], *relations, levels=stored["levels"])
    return Model(LIVES[stored["life"]], relations)
