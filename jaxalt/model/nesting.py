"""How models relate to each other, for tests between them and for studies that fit one to another's data."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

from jaxalt.dataset.rows import Data, rows_of
from jaxalt.distributions.registry import LIVES
from jaxalt.model.catalogue import own_parts
from jaxalt.model.contract import BoundModel
from jaxalt.model.custom import CustomModel
from jaxalt.model.model import NO_OPTIONS, Model, given_model, options_of
from jaxalt.model.path_model import PathModel
from jaxalt.options.cures import VALUE, cure, together
from jaxalt.stress.relations import (
    Arrhenius,
    Categorical,
    FatigueLimit,
    LogLinear,
    Power,
    Reciprocal,
    coefficient_names,
)
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice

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
# A model with only these options is still the same model with a simpler life or fewer relations.
_PLAIN_OPTIONS = frozenset({"threshold", "defective", "random", "acts_on", "size"})


def _settings(model: Model) -> dict[str, Any]:
    return NO_OPTIONS | options_of(model)


def _path_is_within(small: PathModel, large: PathModel) -> bool:
    return (
        small.path == large.path
        and small.transform == large.transform
        and small.process == large.process
        and set(small.vary) <= set(large.vary)
    )


def _life_is_within(small: Model, large: Model) -> bool:
    return small.life == large.life or small.life.name in _SPECIAL_CASES.get(large.life.name, ())


def _terms_are_within(small: Model, large: Model) -> bool:
    # A category has a scale for each level, and so holds any function of its stress.
    categories = {relation.column for relation in large.relations if isinstance(relation, Categorical)}
    available = list(large.relations)
    for relation in large.relations:
        if isinstance(relation, FatigueLimit):
            available.append(Power(relation.column, name=relation.name))
    fewer = _settings(small)
    more = _settings(large)
    return (
        all(relation in available or relation.column in categories for relation in small.relations)
        and set(map(frozenset, fewer["interactions"])) <= set(map(frozenset, more["interactions"]))
        and set(fewer["quadratic"]) <= set(more["quadratic"]) | categories
        and set(fewer["shape_relations"]) <= set(more["shape_relations"])
    )


def _options_are_within(small: Model, large: Model) -> bool:
    fewer = _settings(small)
    more = _settings(large)
    return (
        all(fewer[key] == more[key] for key in ("acts_on", "modes", "mode_models", "copula", "mixture", "size"))
        and set(more["share"]) <= set(fewer["share"])
        and all(more[key] for key in ("defective", "threshold") if fewer[key])
        and fewer["random"] in (None, more["random"])
    )


def is_special_case(small: Model, large: Model) -> bool:
    """True too where the user's own code leaves it unknown."""
    if own_parts(small) or own_parts(large):
        return True
    if isinstance(small, PathModel) and isinstance(large, PathModel) and not _path_is_within(small, large):
        return False
    return _life_is_within(small, large) and _terms_are_within(small, large) and _options_are_within(small, large)


def _absorbed(model: Model, fixed: Mapping[str, float]) -> tuple[Model, dict[str, float]]:
    """The simpler model that fixed values make of a plain one, and the values that are still needed."""
    options = options_of(model)
    still_fixed = dict(fixed)
    if type(model) is not Model or own_parts(model) or options.keys() - _PLAIN_OPTIONS:
        return model, still_fixed
    life = model.life
    for name in life.shapes:
        simpler = _LIVES_AT.get((life.name, name, still_fixed.get(name)))
        if simpler is not None:
            del still_fixed[name]
            life = LIVES[simpler]
            break
    relations = []
    for relation in model.relations:
        names = coefficient_names(relation)
        if type(relation) in _WITHOUT_OFFSET and names and all(still_fixed.get(name) == 0 for name in names):
            still_fixed = {name: value for name, value in still_fixed.items() if name not in names}
        else:
            relations.append(relation)
    return Model(life, relations, **options), still_fixed


def is_nested(
    small: BoundModel, small_fixed: Mapping[str, float], large: BoundModel, large_fixed: Mapping[str, float]
) -> bool:
    """Whether every fit of the smaller model, with its fixed values, is one that the larger could be."""
    smaller = [(given_model(small), small_fixed), _absorbed(given_model(small), small_fixed)]
    larger = [(given_model(large), large_fixed), _absorbed(given_model(large), large_fixed)]

    def holds(name: str, value: float, fixed: Mapping[str, float]) -> bool:
        left_out = name not in small.parameters.names and value == 0
        return left_out or fixed.get(name) == value

    for small_form, fixed in smaller:
        for large_form, needed in larger:
            if not is_special_case(small_form, large_form):
                continue
            if all(holds(name, value, fixed) for name, value in needed.items()):
                return True
    return False


def edge_parameters(small: BoundModel, small_fixed: Mapping[str, float], large: BoundModel) -> list[str]:
    """The larger model's parameters that must be at an end of their range for it to be the smaller one."""
    names = []
    for parameter in large.parameters:
        if not (parameter.vanishes or parameter.floor):
            continue
        is_absent = parameter.name not in small.parameters.names
        if is_absent or small_fixed.get(parameter.name, math.inf) <= parameter.floor:
            names.append(parameter.name)
    return names


def _shared_with_custom_or_path(true: BoundModel, fitted: BoundModel) -> set[str]:
    if given_model(true) == given_model(fitted):
        return set(fitted.parameters.names)
    if not isinstance(given_model(true), PathModel):
        return set()
    common = [relation for relation in true.stresses if relation in fitted.stresses]
    return {name for relation in common for name in coefficient_names(relation)}


def shared_parameters(true: BoundModel, fitted: BoundModel) -> set[str]:
    """The fitted model's parameters that mean the same in the true one."""
    truth = given_model(true)
    assumed = given_model(fitted)
    if isinstance(truth, CustomModel | PathModel) or isinstance(assumed, CustomModel | PathModel):
        return _shared_with_custom_or_path(true, fitted)

    def alike(*keys: str) -> bool:
        return all(_settings(truth)[key] == _settings(assumed)[key] for key in keys)

    shared = {"defective", "threshold"}
    same_terms = alike("interactions", "quadratic", "acts_on") and true.traits.time_range == fitted.traits.time_range
    for relation in assumed.relations:
        if same_terms and relation in truth.relations:
            shared.update(coefficient_names(relation))
            shared.add(f"{relation.name}.limit")
    if truth.life == assumed.life and alike("shape_relations", "mode_models"):
        shared.update(assumed.life.shapes)
        if same_terms and type(truth) is type(assumed) and truth.relations == assumed.relations and alike("size"):
            shared.update(fitted.parameters.names)
    return shared & set(true.parameters.names)


def has_changing_shape(model: Model) -> bool:
    return "shape_relations" in options_of(model)


def with_free_scales(model: Model, column: str | None) -> Model | None:
    """The same distribution with a scale for each level of `column`, or with one scale. None if it has no one scale."""
    if isinstance(model, CustomModel | PathModel) or {"modes", "mixture", "random"} & options_of(model).keys():
        return None
    kept = {key: value for key, value in options_of(model).items() if key not in ("interactions", "quadratic")}
    relations = [] if column is None else [Categorical(column)]
    return Model(model.life, relations, **kept)


def columns_beside_scales(model: Model) -> list[str]:
    """Those that `with_free_scales` still needs."""
    size = options_of(model).get("size")
    return [size] if size else []


def has_one_population(model: Model) -> bool:
    """Whether it is of the lives of like and independent units, with one mode."""
    return not isinstance(model, PathModel) and options_of(model).keys().isdisjoint({"modes", "mixture", "random"})


def require_same_modes(models: Sequence[BoundModel], cure: str) -> None:
    if len({model.modes for model in models}) > 1:
        raise InputError(f"A likelihood with modes is of more data than one without. {cure}")


def require_same_data(models: Sequence[BoundModel], data: Data) -> None:
    """Likelihoods compare only if they take the same part of the data as given."""
    require_same_modes(models, "Give all the models the same modes.")
    all_traits = [model.traits for model in models]
    if len({traits.changes for traits in all_traits}) > 1:
        raise InputError("A likelihood of changes is of other data than one of readings. Give all one kind of limit.")
    if len({traits.increments for traits in all_traits}) > 1 and not rows_of(data).time.all():
        raise InputError(
            notice(
                "not-comparable",
                "A process takes the readings at time 0 as given, and other models fit them, so their AICc do not "
                "compare. Compare processes alone. If every unit starts at one value, you can also leave those "
                "readings out and state it: {settings}.",
                settings=together("not-comparable", cure("where", "time>0"), cure("origin", VALUE)),
            )
        )
    if len({traits.from_first_readings for traits in all_traits}) > 1:
        raise InputError(
            notice(
                "not-comparable",
                "With {first}, a process takes each unit's first reading as given, and other models fit it, so their "
                "AICc do not compare. Compare such processes alone.",
                first=cure("origin", "first"),
            )
        )
