"""Giving a model the numbers in cells such as 25C_60RH, which otherwise name the levels of a category."""

from dataclasses import replace

from jaxalt.dataset.rows import Conditions, Data, StatedStress, conditions_of, device_rows_of
from jaxalt.options.cures import cure
from jaxalt.stress.relations import Arrhenius, Relation, Relations, domain_of, temperature_unit
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice


def _check(relation: Relation, stress: StatedStress, conditions: Conditions) -> None:
    if stress.fault:
        raise InputError(stress.fault)
    place = f'{conditions.source}, column "{relation.column}"'
    if not isinstance(relation, Arrhenius):
        if stress.humidity:
            raise InputError(
                notice(
                    "two-stresses",
                    "{place}: holds two stresses, and the {kind} relation does not say which it takes. Give "
                    "{temperature} for the temperature, and {humidity} for the humidity.",
                    place=place,
                    kind=relation.kind,
                    temperature=cure("stress", Arrhenius.kind, key=relation.column),
                    humidity=cure("stress", relation.kind, key=stress.humidity),
                )
            )
    elif temperature_unit(stress.unit) != relation.unit:
        raise InputError(
            f"{place}: its cells are in {stress.unit}, but the {relation.kind} relation was told {relation.unit}. "
            "Give it a temperature, in the unit of the cells."
        )


def with_stated_numbers(data: Data, relations: Relations) -> Data:
    """The data with numbers in each such column on which a relation needs them."""
    conditions = conditions_of(data)
    if not conditions.stated:
        return data
    numbers = {}
    for relation in relations:
        name = conditions.find(relation.column)
        if name not in conditions.stated or domain_of(relation).has_levels:
            continue
        _check(relation, conditions.stated[name], conditions)
        if name in conditions.columns and conditions.columns[name].dtype == object:
            numbers[name] = conditions.stated[name].values
    if not numbers:
        return data
    return Data(device_rows_of(data), replace(conditions, columns={**conditions.columns, **numbers}))
