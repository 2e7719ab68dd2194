"""From a request's words to a model of its data, whose columns may be spelled otherwise."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import TypeVar

from jaxalt.dataset.rows import Data, conditions_of, rows_of
from jaxalt.model.model import Model, bind
from jaxalt.model.stated import stated_model
from jaxalt.options.cures import cure
from jaxalt.options.models import ModelSpec
from jaxalt.options.questions import Questions
from jaxalt.stress.relations import Arrhenius, Eyring, Relation, parse_relation, temperature_unit
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice

Value = TypeVar("Value")


def _lacks_a_unit(spelling: str) -> bool:
    return spelling.strip().lower() in (Arrhenius.kind, Eyring.kind)


def relation_for(data: Data, column: str, spelling: str) -> Relation:
    """A temperature's unit may stand in the file's header or cells, and not in the name that the user typed."""
    conditions = conditions_of(data)
    name = conditions.find(column)
    unit = temperature_unit(name)
    if name in conditions.stated:
        unit = temperature_unit(conditions.stated[name].unit)
    if unit and _lacks_a_unit(spelling):
        spelling = f"{spelling}:{unit}"
    try:
        return parse_relation(column, spelling)
    except InputError as error:
        raise InputError(f"{conditions.source}: {error}") from None


def relations_for(data: Data, stresses: Iterable[tuple[str, str]]) -> list[Relation]:
    """A column's second relation is named after both."""
    find = conditions_of(data).find
    relations: list[Relation] = []
    for column, spelling in stresses:
        relation = relation_for(data, column, spelling)
        earlier = [other for other in relations if find(other.column) == find(column)]
        if any(other.kind == relation.kind for other in earlier):
            raise InputError(
                notice(
                    "relation-twice",
                    '{stress} gives "{column}" the {kind} relation twice. Give it once.',
                    stress=cure("stress"),
                    column=column,
                    kind=relation.kind,
                )
            )
        if earlier:
            relation.column = earlier[0].column
            relation.name = f"{column}:{relation.kind}"
        relations.append(relation)
    return relations


def model_for(data: Data, spec: ModelSpec, relations: Sequence[Relation]) -> Model:
    """A column may be typed otherwise in a product, or for the shape, than in its relation."""
    conditions = conditions_of(data)
    first_relations = {conditions.find(relation.column): relation for relation in reversed(relations)}

    def relation_of(name: str) -> Relation | None:
        try:
            return first_relations.get(conditions.find(name.strip()))
        except InputError:
            return None

    def term_name(name: str) -> str:
        relation = relation_of(name)
        return name if relation is None else relation.name

    def for_shape(column: str, spelling: str) -> tuple[str, str]:
        relation = relation_of(column)
        if relation is None:
            return column, spelling
        if isinstance(relation, Arrhenius) and _lacks_a_unit(spelling):
            spelling = f"{spelling}:{relation.unit}"
        return relation.column, spelling

    spelled_alike = replace(
        spec,
        interaction=tuple(":".join(map(term_name, pair.split(":"))) for pair in spec.interaction),
        quadratic=tuple(map(term_name, spec.quadratic)),
    )
    shape_relations = relations_for(data, [for_shape(column, spelling) for column, spelling in spec.shape_stress])
    return stated_model(spelled_alike, relations, shape_relations)


def with_limit_for_index(spec: ModelSpec, questions: Questions, data: Data) -> ModelSpec:
    """A thermal index at a share of the start needs no other limit, since that share is one."""
    share = questions.share_kept
    if not (spec.path and questions.thermal_index) or spec.has_limit or isinstance(share, str):
        return spec
    rows = rows_of(data)
    start = rows.value[rows.time == rows.time.min()].mean()
    return replace(spec, fails_at=float(f"{share * start:.6g}"))


def by_parameter(model: Model, data: Data, values: Mapping[str, Value]) -> dict[str, Value]:
    """Letter case need not match, where it makes no difference."""
    names = bind(model, [data]).parameters.names
    by_folded_name = {name.casefold(): name for name in names}

    def spelled(name: str) -> str:
        return name if name in names else by_folded_name.get(name.casefold(), name)

    return {spelled(name): value for name, value in values.items()}
