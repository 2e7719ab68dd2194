"""How models relate to each other, for tests between them and for studies that fit one to another's data."""

from typing import Any

from jaxalt.model.catalogue import own_parts
from jaxalt.model.contract import BoundModel
from jaxalt.model.custom import CustomModel
from jaxalt.model.model import NO_OPTIONS, Model, options_of
from jaxalt.model.path_model import PathModel
from jaxalt.model.relations import Categorical, FatigueLimit, Power, coefficient_names

_SPECIAL_CASES = {
    "weibull": ("exponential", "rayleigh"),
    "gamma": ("exponential",),
    "nadarajah-haghighi": ("exponential",),
    "generalised-exponential": ("exponential",),
    "generalised-gamma": ("exponential", "rayleigh", "weibull", "lognormal", "gamma", "frechet"),
    "burr-x": ("rayleigh",),
    "burr-xii": ("loglogistic",),
    "exponentiated-weibull": ("exponential", "rayleigh", "weibull", "burr-x", "generalised-exponential"),
}


def _settings(model: Model) -> dict[str, Any]:
    return NO_OPTIONS | options_of(model)


def is_special_case(small: Model, large: Model) -> bool:
    """True too where the user's own code leaves it unknown."""
    if own_parts(small) or own_parts(large):
        return True
    if isinstance(small, PathModel) and isinstance(large, PathModel):
        alike = all(vars(small)[key] == vars(large)[key] for key in ("path", "transform", "process"))
        if not alike or not {*small.vary} <= {*large.vary}:
            return False
    fewer, more = _settings(small), _settings(large)
    categories = {relation.column for relation in large.relations if isinstance(relation, Categorical)}
    limited = {Power(each.column, name=each.name) for each in large.relations if isinstance(each, FatigueLimit)}
    return (
        (small.life == large.life or small.life.name in _SPECIAL_CASES.get(large.life.name, ()))
        and all(each in (*large.relations, *limited) or each.column in categories for each in small.relations)
        and {*map(frozenset, fewer["interactions"])} <= {*map(frozenset, more["interactions"])}
        and {*fewer["quadratic"]} <= {*more["quadratic"], *categories}
        and {*fewer["shape_relations"]} <= {*more["shape_relations"]}
        and all(fewer[key] == more[key] for key in ("acts_on", "modes", "mode_models", "copula", "mixture"))
        and all(fewer[key] <= more[key] for key in ("defective", "threshold"))
        and fewer["random"] in (None, more["random"])
    )


def edge_parameters(small: BoundModel, large: BoundModel) -> list[str]:
    """The larger model's parameters that must be at an end of their range for it to be the smaller one."""
    edges = {
        "defective",
        "threshold",
        *(f"{each.name}.limit" for each in large.stresses),
        *(each.name for each in large.parameters if each.floor),
    }
    return [name for name in large.parameters.names if name in edges and name not in small.parameters.names]


def shared_parameters(true: BoundModel, fitted: BoundModel) -> set[str]:
    """The fitted model's parameters that mean the same in the true one."""
    one, other = true.given, fitted.given
    if isinstance(one, CustomModel | PathModel) or isinstance(other, CustomModel | PathModel):
        common = {name for each in true.stresses if each in fitted.stresses for name in coefficient_names(each)}
        return {*fitted.parameters.names} if one == other else common if isinstance(one, PathModel) else set()
    first, second = _settings(one), _settings(other)

    def alike(*keys: str) -> bool:
        return all(first[key] == second[key] for key in keys)

    shared = {"defective", "threshold"}
    same_terms = alike("interactions", "quadratic", "acts_on") and true.traits.time_range == fitted.traits.time_range
    for relation in (each for each in other.relations if same_terms and each in one.relations):
        shared |= {*coefficient_names(relation), f"{relation.name}.limit"}
    if one.life == other.life and alike("shape_relations", "mode_models"):
        shared |= {*other.life.shapes}
        if same_terms and (type(one), one.relations) == (type(other), other.relations):
            shared |= {*fitted.parameters.names}
    return shared & {*true.parameters.names}


def has_changing_shape(model: Model) -> bool:
    return "shape_relations" in options_of(model)


def with_free_scales(model: Model, column: str | None) -> Model | None:
    """The same law with a scale for each level of `column`, or with one scale. None if it has no one scale."""
    if isinstance(model, CustomModel | PathModel) or {"modes", "mixture", "random"} & options_of(model).keys():
        return None
    kept = {key: value for key, value in options_of(model).items() if key not in ("interactions", "quadratic")}
    return Model(model.life, [] if column is None else [Categorical(column)], **kept)
