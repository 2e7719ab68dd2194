"""From a command's flags to data, a model and quantities. Commands import this only once they have work to do."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from jaxalt.data.reading import read, read_one_profile
from jaxalt.model.catalogue import model_named, predictions
from jaxalt.model.model import Model
from jaxalt.model.profiles import Profile, Stress
from jaxalt.model.quantities import Quantity
from jaxalt.model.relations import Arrhenius, Eyring, Relation, parse_relation, temperature_unit
from jaxalt.model.rows import Data
from jaxalt.support.errors import InputError

_READING = ("columns", "failed", "censored", "all_failed", "decimal", "sheet", "profiles_sheet")
_LAYOUT = ("layout", "as_of", "time_unit", "date_order", "where")


def data_from(flags: Mapping[str, Any]) -> Data:
    profiles = flags["profiles"] or (flags["source"] if flags["profiles_sheet"] else None)
    return read(flags["source"], profiles, **{key: flags[key] for key in (*_READING, *_LAYOUT)})


def relation_from(data: Data, column: str, spec: str) -> Relation:
    """A temperature's unit may stand in the file's header and not in the name that the user typed."""
    stated = temperature_unit(data._conditions.find(column))
    if stated and spec.strip().lower() in (Arrhenius.kind, Eyring.kind):
        spec = f"{spec}:{stated}"
    try:
        return parse_relation(column, spec)
    except InputError as error:
        raise InputError(f"{data._conditions.source}: {error}") from None


def relations_from(data: Data, stress: Iterable[tuple[str, str]]) -> list[Relation]:
    """A column's second relation is named after both."""
    relations: list[Relation] = []
    for column, spec in stress:
        relation = relation_from(data, column, spec)
        if earlier := [
            each for each in relations if data._conditions.find(each.column) == data._conditions.find(column)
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
    stored = {data._conditions.find(column): column for column in columns}

    def typed(name: str) -> str:
        try:
            return stored.get(data._conditions.find(name), name)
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


def problem_from(flags: Mapping[str, Any]) -> tuple[Data, Model, Stress | None]:
    data = data_from(flags)
    model = model_named(flags["life"], flags["paper"], relations_from(data, flags["stress"]))
    return data, model, use_from(flags, data, model._columns)


def quantities_from(flags: Mapping[str, Any], use: Stress | None, columns: Sequence[str]) -> list[Quantity]:
    asked = flags["quantiles"] or flags["times"] or flags["mean_life"]
    if use is None:
        if asked:
            raise InputError(f'A prediction needs the use stress. Add --use "{columns[0]}=VALUE".')
        return []
    return predictions(use, flags["quantiles"] if asked else [0.1], flags["times"], flags["mean_life"])


def by_parameter(model: Model, data: Data, values: Mapping[str, Any]) -> dict[str, Any]:
    """Letter case need not match, where it makes no difference."""
    names = model._bound([data._conditions]).parameter_names
    folded = {name.casefold(): name for name in names}
    return {key if key in names else folded.get(key.casefold(), key): value for key, value in values.items()}
