"""How models relate to each other, for tests between them and for studies that fit one to another's data."""

import itertools
import math
from collections.abc import Mapping
from typing import Any

from jaxalt.distributions.registry import LIVES
from jaxalt.model.catalogue import own_parts
from jaxalt.model.contract import BoundModel
from jaxalt.model.custom import CustomModel
from jaxalt.model.model import NO_OPTIONS, Model, options_of
from jaxalt.model.path_model import PathModel
from jaxalt.stress.relations import (
    Arrhenius,
    Categorical,
    FatigueLimit,
    LogLinear,
    Power,
    Reciprocal,
    coefficient_names,
)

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
# The life that another becomes with one of its shapes at a value.
_LIVES_AT: Mapping[tuple[str, str, float | None], str] = {
    ("weibull", "shape", 1): "exponential",
    ("weibull", "shape", 2): "rayleigh",
    ("gamma", "shape", 1): "exponential",
    ("nadarajah-haghighi", "shape", 1): "exponential",
    ("generalised-exponential", "shape", 1): "exponential",
    ("burr-x", "shape", 1): "rayleigh",
    ("burr-xii", "exponent", 1): "loglogistic",
    ("exponentiated-weibull", "exponent", 1): "weibull",
    ("generalised-gamma", "lambda", 0): "lognormal",
    ("generalised-gamma", "lambda", 1): "weibull",
}
# With a coefficient of zero, these relations leave life alone.
_WITHOUT_OFFSET = (Arrhenius, Categorical, LogLinear, Power, Reciprocal)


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


def _absorbed(model: Model, fixed: Mapping[str, float]) -> tuple[Model, dict[str, float]]:
    """The simpler model that fixed values make of a plain one, and the values that are still needed."""
    options, left = options_of(model), dict(fixed)
    if type(model) is not Model or own_parts(model) or options.keys() - {"threshold", "defective", "random", "acts_on"}:
        return model, left
    life = model.life
    for name in life.shapes:
        if (simpler := _LIVES_AT.get((life.name, name, left.get(name)))) is not None:
            del left[name]
            life = LIVES[simpler]
            break
    relations = []
    for relation in model.relations:
        names = coefficient_names(relation)
        if type(relation) in _WITHOUT_OFFSET and names and all(left.get(name) == 0 for name in names):
            left = {name: value for name, value in left.items() if name not in names}
        else:
            relations.append(relation)
    return Model(life, relations, **options), left


def is_nested(
    small: BoundModel, small_fixed: Mapping[str, float], large: BoundModel, large_fixed: Mapping[str, float]
) -> bool:
    """Whether every fit of the smaller model, with its fixed values, is one that the larger could be."""
    smaller = [(small.given, small_fixed), _absorbed(small.given, small_fixed)]
    larger = [(large.given, large_fixed), _absorbed(large.given, large_fixed)]

    def holds(name: str, value: float, fixed: Mapping[str, float]) -> bool:
        left_out = name not in small.parameters.names and value == 0
        return left_out or fixed.get(name) == value

    return any(
        is_special_case(one, other) and all(holds(name, value, fixed) for name, value in needed.items())
        for (one, fixed), (other, needed) in itertools.product(smaller, larger)
    )


def edge_parameters(small: BoundModel, small_fixed: Mapping[str, float], large: BoundModel) -> list[str]:
    """The larger model's parameters that must be at an end of their range for it to be the smaller one."""
    return [
        each.name
        for each in large.parameters
        if (each.vanishes or each.floor)
        and (each.name not in small.parameters.names or small_fixed.get(each.name, math.inf) <= each.floor)
    ]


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
