"""A plan file's mission: the name of a table, or that table's columns."""

from collections.abc import Collection, Mapping
from pathlib import Path

from jaxalt.data.missions import read_mission
from jaxalt.data.temperatures import ProfileRead, in_units
from jaxalt.stress.profiles import with_stress
from jaxalt.studies.plan_schema import CellTable
from jaxalt.support.errors import InputError


def stated_mission(
    table: CellTable, columns: Collection[str] | None, units: Mapping[str, str], folder: Path
) -> ProfileRead:
    """With the constant stresses of `use`. `columns` are the models' stresses, or None if a model has a fault.

    `units` are those of their temperatures.
    """
    if table.use_profile is not None:
        raise InputError("a mission's conditions mix evenly through all of life. Give it without use_profile.")
    source = folder / table.mission if isinstance(table.mission, str) else table.mission
    read = read_mission(source, lambda name: columns is None or name in columns)
    mission, notes, _ = in_units(read, units.get)
    for column in mission.stress.keys() & table.use.keys():
        raise InputError(f'"{column}" is both a constant stress and in the mission. Keep one of the two.')
    return ProfileRead(with_stress(mission, mission.stress | table.use), notes)
