"""From a command's flags to data, a model and quantities. Commands import this only once they have work to do."""

import itertools
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jaxalt.data.reading import read, read_one_profile
from jaxalt.fitting.batches import batch_of
from jaxalt.fitting.coordinates import parameter_limits
from jaxalt.fitting.estimation import bound_to
from jaxalt.fitting.profiling import compile_profiles
from jaxalt.model.catalogue import model_named, predictions
from jaxalt.model.life import Life
from jaxalt.model.model import Model, bind, stress_columns
from jaxalt.model.profiles import Profile, Stress
from jaxalt.model.quantities import Quantity, target_of
from jaxalt.model.relations import Arrhenius, Eyring, Relation, parse_relation, temperature_unit
from jaxalt.model.rows import Data, conditions_of
from jaxalt.support.errors import InputError

_READING = ("columns", "failed", "censored", "all_failed", "decimal", "sheet", "profiles_sheet")
_LAYOUT = ("layout", "as_of", "time_unit", "date_order", "where")


def data_from(flags: Mapping[str, Any]) -> Data:
    profiles = flags["profiles"] or (flags["source"] if flags["profiles_sheet"] else None)
    return read(flags["source"], profiles, **{key: flags[key] for key in (*_READING, *_LAYOUT)})


def relation_from(data: Data, column: str, spec: str) -> Relation:
    """A temperature's unit may stand in the file's header and not in the name that the user typed."""
    stated = temperature_unit(conditions_of(data).find(column))
    if stated and spec.strip().lower() in (Arrhenius.kind, Eyring.kind):
        spec = f"{spec}:{stated}"
    try:
        return parse_relation(column, spec)
    except InputError as error:
        raise InputError(f"{conditions_of(data).source}: {error}") from None


def relations_from(data: Data, stress: Iterable[tuple[str, str]]) -> list[Relation]:
    """A column's second relation is named after both."""
    relations: list[Relation] = []
    for column, spec in stress:
        relation = relation_from(data, column, spec)
        if earlier := [
            each for each in relations if conditions_of(data).find(each.column) == conditions_of(data).find(column)
        ]:
            if any(each.kind == relation.kind for each in earlier):
                raise InputError(f'--stress gives "{column}" the {relation.kind} relation twice. Give it once.')
            relation.column, relation.name = earlier[0].column, f"{column}:{relation.kind}"
        relations.append(relation)
    return relations


def use_from(flags: Mapping[str, Any], data: Data, columns: Sequence[str]) -> Stress | None:
    """None if the model has stresses and no use stress is given."""
    profile = read_one_profile(flags["use_profile"], flags["decimal"]) if flags["use_profile"] else Profile([0], {})
    if not (flags["use"] or profile.stress):
        return None if columns else {}
    stored = {conditions_of(data).find(column): column for column in columns}

    def typed(name: str) -> str:
        try:
            return stored.get(conditions_of(data).find(name), name)
        except InputError:
            return name

    stress = {typed(name): values for name, values in (*profile.stress.items(), *flags["use"].items())}
    if len(stress) < len(profile.stress) + len(flags["use"]):
        raise InputError("A use stress is given twice, by --use or --use-profile. Give each once.")
    if missing := [column for column in columns if column not in stress]:
        raise InputError(f'The use stress has no value for "{missing[0]}". Add --use "{missing[0]}=VALUE".')
    if extra := [name for name in stress if name not in columns]:
        raise InputError(
            f'--use names "{extra[0]}", which is not a stress of the model. Add it with --stress, or remove it.'
        )
    return Profile(profile.time, stress)


def options_from(flags: Mapping[str, Any], data: Data, relations: Sequence[Relation]) -> dict[str, Any]:
    """The keyword arguments of `Model`. A column may be typed otherwise here than after --stress."""
    conditions = conditions_of(data)
    first = {conditions.find(relation.column): relation for relation in reversed(relations)}

    def known(name: str) -> Relation | None:
        try:
            return first.get(conditions.find(name))
        except InputError:
            return None

    def typed(name: str) -> str:
        return name if (relation := known(name.strip())) is None else relation.name

    def for_shape(column: str, spec: str) -> tuple[str, str]:
        if (relation := known(column)) is None:
            return column, spec
        bare = spec.strip().lower() in (Arrhenius.kind, Eyring.kind)
        return relation.column, f"{spec}:{relation.unit}" if bare and isinstance(relation, Arrhenius) else spec

    return {
        "interactions": [":".join(map(typed, pair.split(":"))) for pair in flags["interactions"]],
        "quadratic": list(map(typed, flags["quadratic"])),
        "shape_relations": relations_from(data, [for_shape(*pair) for pair in flags["shape_stress"]]),
    } | {key: flags[key] for key in ("acts_on", "defective", "threshold")}


def problem_from(flags: Mapping[str, Any]) -> tuple[Data, Model, Stress | None]:
    data = data_from(flags)
    relations = relations_from(data, flags["stress"])
    model = model_named(flags["life"], flags["paper"], relations, options_from(flags, data, relations))
    return data, model, use_from(flags, data, stress_columns(model))


def candidates_from(
    flags: Mapping[str, Any], data: Data, lives: Iterable[Life], choices: Iterable[Iterable[Relation]], named: bool
) -> tuple[list[Model], list[str]]:
    """Each life with each choice of relations, and notes. Unless `named`, a life that cannot serve is left out."""
    models, refusals = [], {}
    for life, relations in itertools.product(lives, itertools.product(*choices)):
        try:
            model = Model(life, relations, **options_from(flags, data, relations))
            batch_of(bound_to(model, data), data)
            models.append(model)
        except InputError as error:
            refusals[life.name] = error
    if refusals and (named or not models or any(model.life.name in refusals for model in models)):
        raise next(iter(refusals.values()))
    return models, [f"Left out {name}: {error}" for name, error in refusals.items()]


def quantities_from(flags: Mapping[str, Any], use: Stress | None, model: Model) -> list[Quantity]:
    asked = flags["quantiles"] or flags["times"] or flags["mean_life"]
    if use is None:
        if asked:
            raise InputError(f'A prediction needs the use stress. Add --use "{stress_columns(model)[0]}=VALUE".')
        return []
    return predictions(use, flags["quantiles"] if asked else [0.1], flags["times"], flags["mean_life"])


def by_parameter(model: Model, data: Data, values: Mapping[str, Any]) -> dict[str, Any]:
    """Letter case need not match, where it makes no difference."""
    names = bind(model, [conditions_of(data)]).parameters.names
    folded = {name.casefold(): name for name in names}
    return {key if key in names else folded.get(key.casefold(), key): value for key, value in values.items()}


def prepare_profiles(model: Model, data: Data, quantities: Sequence[Quantity]) -> None:
    bound = bound_to(model, data)
    wanted: list[Quantity | str] = [*bound.parameters.names, *quantities]
    compile_profiles(
        bound, batch_of(bound, data), parameter_limits(bound, {}, {}), [target_of(bound, each) for each in wanted]
    )
