"""The temperatures in a table of stresses, which may be in another unit than the model's."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from jaxalt.data.climates import stresses_in_cells
from jaxalt.data.tables import Table
from jaxalt.stress.profiles import Profile, with_stress
from jaxalt.stress.relations import temperature_unit
from jaxalt.support.errors import InputError


class _Scale(NamedTuple):
    freezing: float
    degrees_per_kelvin: float


_SCALES = {"C": _Scale(0.0, 1.0), "K": _Scale(273.15, 1.0), "F": _Scale(32.0, 1.8)}
# Rounding to so many places takes off the error of the arithmetic, and nothing that a thermometer shows.
_PLACES = 9


class ProfileRead(NamedTuple):
    """`notes` say how the table was read. `units` has that of each temperature whose name or cells give one."""

    profile: Profile
    notes: tuple[str, ...] = ()
    units: Mapping[str, str] = {}


def units_in_cells(table: Table) -> dict[str, str]:
    stresses, _ = table.stresses()
    stated = stresses_in_cells(table.seen_with({}), stresses).stated
    return {name: stress.unit for name, stress in stated.items() if stress.unit in _SCALES}


def temperature_units(table: Table) -> dict[str, str]:
    in_names = {name: unit for name in table.names if (unit := temperature_unit(name))}
    return in_names | units_in_cells(table)


def with_climates_split(
    table: Table, stresses: Mapping[str, Shaped[np.ndarray, "rows"]], is_stress: Callable[[str], bool]
) -> dict[str, Shaped[np.ndarray, "rows"]]:
    """Cells such as 25C_60RH become two numbers, for a model that has the humidity. Else they may name levels."""
    split = dict(stresses)
    in_cells = stresses_in_cells(table.seen_with({}), stresses)
    for name, temperature in in_cells.stated.items():
        if temperature.humidity in in_cells.humidities and is_stress(temperature.humidity):
            humidity = in_cells.humidities[temperature.humidity]
            if fault := temperature.fault or humidity.fault:
                raise InputError(fault)
            split |= {name: temperature.values, temperature.humidity: humidity.values}
    return split


def _converted(values: Float[np.ndarray, "knots"], given: _Scale, wanted: _Scale) -> Float[np.ndarray, "knots"]:
    celsius = (values - given.freezing) / given.degrees_per_kelvin
    return np.round(celsius * wanted.degrees_per_kelvin + wanted.freezing, _PLACES)


def in_units(read: ProfileRead, unit_of: Callable[[str], str | None]) -> ProfileRead:
    """`unit_of` gives the model's unit for a column, if it is a temperature there."""
    stresses = dict(read.profile.stress)
    notes = []
    for name, values in read.profile.stress.items():
        given = read.units.get(name)
        wanted = unit_of(name)
        if given and wanted and given != wanted and values.dtype != object:
            stresses[name] = _converted(values, _SCALES[given], _SCALES[wanted])
            notes.append(f'The table gives "{name}" in {given}, which was converted to the model\'s {wanted}.')
    if not notes:
        return ProfileRead(read.profile, read.notes)
    return ProfileRead(with_stress(read.profile, stresses), (*read.notes, *notes))
