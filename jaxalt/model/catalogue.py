"""Built-in models by name: from the command line's words, and to and from stored files."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

from jaxalt.distributions.base import Life
from jaxalt.distributions.registry import LIVES, is_built_in_life
from jaxalt.distributions.user_files import life_from_file, names_a_file
from jaxalt.model.custom import CustomModel
from jaxalt.model.model import NO_OPTIONS, Model, mode_model, option_words, options_of
from jaxalt.model.path_model import PathModel, path_settings, path_words
from jaxalt.model.published import NamedModel
from jaxalt.stress.relations import RELATIONS, Relation, relation_settings, relation_spelling
from jaxalt.support.errors import InputError, listed, unknown
from jaxalt.support.files import plain

_CUSTOM = "custom:"
PATH_KEYS = ("path", "fails_at", "fails_after", "transform", "vary", "process", "origin")
# The options of a Model that a PathModel takes too.
_PATH_OPTIONS = ("interactions", "quadratic", "random")


def life_named(name: str, folder: Path = Path()) -> Life:
    """A user's own file is looked for from `folder`."""
    if names_a_file(name):
        return life_from_file(name, folder)
    key = name.strip().lower().replace("_", "-").replace("generalized", "generalised")
    if key not in LIVES:
        raise unknown("life distribution", name, LIVES)
    return LIVES[key]


def _options_in_use(options: Mapping[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if value and value != NO_OPTIONS[key]}


def _path_model(settings: Mapping[str, Any], relations: list[Relation], options: Mapping[str, Any]) -> Model:
    used = _options_in_use(options)
    if extra := [key for key in used if key not in _PATH_OPTIONS]:
        raise InputError(f"A path takes no {extra[0]}, which is for life times. Leave it out.")
    return PathModel(relations=relations, **settings, **used)


def model_named(
    life: str | None, paper: str | None, relations: list[Relation], options: Mapping[str, Any], folder: Path = Path()
) -> Model:
    """`options` are keyword arguments of `Model`, or of `PathModel`."""
    options = dict(options)
    degradation = {}
    for key in PATH_KEYS:
        value = options.pop(key, None)
        if value not in (None, (), []):
            degradation[key] = value
    chosen = [name for name in (life, paper, degradation.get("path")) if name is not None]
    if len(chosen) != 1:
        raise InputError('Name one life distribution, such as "weibull", or one named model or path, but not several.')
    if "path" in degradation:
        return _path_model(degradation, relations, options)
    if degradation:
        raise InputError(f"{next(iter(degradation))} is for a model of degradation. Name its path in place of a life.")
    if life is not None:
        return Model(life_named(life, folder), relations, **options)
    if len(relations) > 1:
        raise InputError(f"The {paper} model has one stress. Remove the others, or name a life distribution instead.")
    if extra := list(_options_in_use(options)):
        raise InputError(
            f"The {paper} model is as published, and takes no {extra[0]}. Name a life distribution instead."
        )
    return NamedModel(str(paper), *relations)


def own_parts(model: Model) -> list[object]:
    """The classes or the function that make up a model with some of the user's code in it, and else nothing."""
    if isinstance(model, CustomModel):
        return [model.log_survival]
    if isinstance(model, PathModel) and callable(model.path):
        return [model.path]
    relations = (*model.relations, *options_of(model).get("shape_relations", ()))
    is_built_in = (
        is_built_in_life(model.life)
        and all(type(relation) in RELATIONS.values() for relation in relations)
        and type(model) in (Model, NamedModel, PathModel)
    )
    parts: list[object] = []
    if not is_built_in:
        parts += [type(model.life), *map(type, relations)]
    for name in options_of(model).get("mode_models", ()):
        parts += own_parts(mode_model(model, name))
    return parts


def typical_values(model: Model) -> dict[str, float]:
    """Parameters at which to try a model for which none were given."""
    if isinstance(model, CustomModel):
        return model.start
    values = {"intercept": 0.0, **model.life.shapes}
    if set(values) != set(model.parameter_names):
        raise InputError(f"Give a value for each of the model's parameters: {listed(model.parameter_names)}.")
    return values


def model_words(model: Model) -> tuple[dict[str, str], list[str]]:
    """Each relation's spelling by its name, and the model's further parts."""
    if isinstance(model, CustomModel):
        return {}, [str(model)]
    words = path_words(model) if isinstance(model, PathModel) else option_words(model)
    return {relation.name: relation_spelling(relation) for relation in model.relations}, words


def _relation_to_dict(relation: Relation) -> dict[str, Any]:
    if type(relation) not in RELATIONS.values():
        return {"kind": _CUSTOM + relation.kind, "column": relation.column, "name": relation.name}
    return {"kind": relation.kind} | relation_settings(relation)


def _relations_from(entries: Iterable[Mapping[str, Any]]) -> list[Relation]:
    relations = []
    for entry in entries:
        settings = {key: value for key, value in entry.items() if key != "kind"}
        relations.append(RELATIONS[entry["kind"]](**settings))
    return relations


def _stored_life(model: Model) -> str:
    if isinstance(model, PathModel):
        return f"{_CUSTOM}path" if callable(model.path) else f"{model.path} path"
    if model.life in LIVES.values():
        return model.life.name
    return _CUSTOM + model.life.name


def _stored_options(model: Model) -> dict[str, Any]:
    stored: dict[str, Any] = {}
    for key, value in options_of(model).items():
        if key == "shape_relations":
            stored[key] = list(map(_relation_to_dict, value))
        elif key == "mode_models":
            stored[key] = {name: model_to_dict(mode_model(model, name)) for name in value}
        else:
            stored[key] = plain(value)
    return stored


def model_to_dict(model: Model) -> dict[str, Any]:
    """A user's own function, distribution or relation is recorded by name only."""
    if isinstance(model, CustomModel):
        return {
            "life": f"{_CUSTOM}log_survival",
            "relations": [],
            "start": list(model.start),
            "stresses": list(model.stresses),
            "positive": list(model.positive),
            "shares": list(model.shares),
        }
    stored: dict[str, Any] = {"life": _stored_life(model), "relations": list(map(_relation_to_dict, model.relations))}
    if isinstance(model, PathModel):
        stored["degradation"] = path_settings(model)
    elif isinstance(model, NamedModel):
        stored["name"] = model.name
        stored["levels"] = list(model.levels)
    return stored | _stored_options(model)


def model_from_dict(stored: Mapping[str, Any]) -> Model:
    shape_entries = stored.get("shape_relations", ())
    kinds = [stored["life"]]
    kinds += [entry["kind"] for entry in (*stored["relations"], *shape_entries)]
    if custom := [kind.removeprefix(_CUSTOM) for kind in kinds if kind.startswith(_CUSTOM)]:
        raise InputError(f"uses your own {' and '.join(custom)}. Give the model again: load(path, model).")
    relations = _relations_from(stored["relations"])
    options = {key: stored[key] for key in NO_OPTIONS if key in stored}
    if "degradation" in stored:
        return PathModel(stored["life"].removesuffix(" path"), relations, **stored["degradation"], **options)
    if "name" in stored:
        return NamedModel(stored["name"], *relations, levels=stored["levels"])
    options["shape_relations"] = _relations_from(shape_entries)
    options["mode_models"] = {name: model_from_dict(entry) for name, entry in stored.get("mode_models", {}).items()}
    return Model(LIVES[stored["life"]], relations, **options)
