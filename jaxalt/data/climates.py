"""Cells that state a temperature, a humidity or both, such as 25C, "85 % RH" or 40°C/75%RH."""

import re
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import MISSING, STRESS_UNITS, tidy
from jaxalt.dataset.rows import StatedStress
from jaxalt.stress.relations import temperature_unit
from jaxalt.support.errors import InputError

HUMIDITY_UNIT = "%RH"
_DIGITS = r"\d+(?:[.,]\d+)?"
# U+030A is what `tidy` makes of a ring that was typed for a degree sign.
_DEGREES = r"[ _]?(?:°|\u030a|o|deg(?:rees?|\.)?)?[ _]?"
_SCALES = r"celsius|fahrenheit|kelvin|[cfk]"
_RH = r"r\.? ?h\.?"
_TEMPERATURE = rf"(?:t[ =]?)?(?P<temperature>[+-]?{_DIGITS}){_DEGREES}(?P<scale>{_SCALES})"
_HUMIDITY = rf"(?:{_RH}[ =:_]*(?P<after>{_DIGITS}) ?%?|(?P<before>{_DIGITS})[ _]?(?:%? ?{_RH}|%))"
_BETWEEN = r"[ _/,;:|&+@\\(-]*(?:and )?"
_FORMS = [
    re.compile(rf"{_TEMPERATURE}(?:{_BETWEEN}{_HUMIDITY}\)?)?"),
    # A hyphen straight after the humidity is no minus sign.
    re.compile(rf"{_HUMIDITY}(?:(?:-|[ _/,;:|&+@\\]*|\s-\s){_TEMPERATURE})?"),
    re.compile(rf"(?P<temperature>[+-]?{_DIGITS})"),
]
# As in "25°C ± 2°C/60% RH ± 5% RH", or "25 ± 2°C", where the unit serves both numbers.
_TOLERANCE = rf" ?(?:±|\+/-) ?{_DIGITS}"
_TOLERANCES = re.compile(rf"(?<=[a-z%]){_TOLERANCE}(?:{_DEGREES}(?:{_SCALES})| ?%? ?{_RH}| ?%)?|{_TOLERANCE}")
_BRACKETS = re.compile(r"\s*[(\[].*[)\]]")


class _Cell(NamedTuple):
    """The digits of each stress, and the temperature's unit. Each is "" if the cell has none."""

    temperature: str
    unit: str
    humidity: str


class Climate(NamedTuple):
    """`stress` is what a relation on the column takes. `humidity` is the second stress, if the cells have two."""

    stress: StatedStress
    humidity: StatedStress | None = None


class CellStresses(NamedTuple):
    """`stated` is by the name of the table's column, and `humidities` by that of the column that each becomes."""

    stated: dict[str, StatedStress]
    humidities: dict[str, StatedStress]


def humidity_name(name: str) -> str:
    """Without the header's brackets, whose unit is the temperature's."""
    return f"{_BRACKETS.sub('', name)}.rh"


def _parse(label: str) -> _Cell | None:
    text = _TOLERANCES.sub("", label.casefold().removeprefix("'").replace("\u2013", "-"))
    for form in _FORMS:
        match = form.fullmatch(text)
        if match:
            parts = match.groupdict(default="")
            return _Cell(
                temperature=parts["temperature"],
                unit=parts.get("scale", "")[:1].upper(),
                humidity=parts.get("before", "") or parts.get("after", ""),
            )
    return None


def _parsed_labels(labels: Shaped[np.ndarray, "rows"]) -> dict[str, _Cell]:
    """The labels that state a stress. Empty unless half do, since lots too are named 1A, 1B and 1C."""
    filled = [label for label in dict.fromkeys(labels.tolist()) if label.casefold() not in MISSING]
    parsed = {label: cell for label in filled if (cell := _parse(label))}
    has_units = any(cell.unit or cell.humidity for cell in parsed.values())
    return parsed if has_units and len(parsed) >= len(filled) / 2 else {}


def holds_two_stresses(table: Table, column: int) -> bool:
    if table.cells[column].dtype != object:
        return False
    return any(cell.unit and cell.humidity for cell in _parsed_labels(table.labels(column)).values())


def _fault(table: Table, wrong: Bool[np.ndarray, "rows"], column: int, message: str) -> str:
    """The refusal that awaits a model that uses the column, or ""."""
    try:
        table.refuse(wrong, column, message)
    except InputError as error:
        return str(error)
    return ""


def _numbers(
    table: Table, column: int, labels: Shaped[np.ndarray, "rows"], digits: Mapping[str, str]
) -> Float[np.ndarray, "rows"]:
    """`digits` has the number that each label states, or ""."""
    by_label = {label: table.number_in_name(column, text) for label, text in digits.items() if text}
    return np.array([by_label.get(label, np.nan) for label in labels], float)


def _humidities(
    table: Table, column: int, labels: Shaped[np.ndarray, "rows"], digits: Mapping[str, str]
) -> StatedStress:
    values = _numbers(table, column, labels, digits)
    message = '"{cell}" gives no humidity. Add it, as in 25C_60RH, or leave such rows out.'
    return StatedStress(values, HUMIDITY_UNIT, _fault(table, np.isnan(values), column, message))


def _temperatures(
    table: Table, column: int, labels: Shaped[np.ndarray, "rows"], cells: Mapping[str, _Cell]
) -> StatedStress:
    values = _numbers(table, column, labels, {label: cell.temperature for label, cell in cells.items()})
    first_unit = next(cell.unit for cell in cells.values() if cell.unit)
    unit = temperature_unit(table.names[column]) or first_unit
    in_another_unit = np.isin(labels, [label for label, cell in cells.items() if cell.unit not in ("", unit)])
    mixed = f'"{{cell}}" is not in {unit}, as the name or an earlier cell is. Use one unit.'
    missing = '"{cell}" gives no temperature. Write one, as in 25C or 25C_60RH.'
    fault = _fault(table, in_another_unit, column, mixed) or _fault(table, np.isnan(values), column, missing)
    return StatedStress(values, unit, fault)


def climate_in(table: Table, column: int) -> Climate | None:
    """None unless the column's cells state temperatures or humidities."""
    if table.cells[column].dtype != object:
        return None
    labels = table.labels(column)
    cells = _parsed_labels(labels)
    if not cells:
        return None
    try:
        if not any(cell.unit for cell in cells.values()):
            # Among humidities, a bare number is one too.
            digits = {label: cell.humidity or cell.temperature for label, cell in cells.items()}
            return Climate(_humidities(table, column, labels, digits))
        temperatures = _temperatures(table, column, labels, cells)
        if not any(cell.humidity for cell in cells.values()):
            return Climate(temperatures)
        digits = {label: cell.humidity for label, cell in cells.items()}
        return Climate(temperatures, _humidities(table, column, labels, digits))
    except InputError as error:
        # The decimal mark is in doubt, which does not matter to a category.
        return Climate(StatedStress(np.full(len(labels), np.nan), unit="", fault=str(error)))


def _unit_after_numbers(table: Table, column: int) -> str | None:
    """The unit of temperature in the cells of a column that was read as numbers."""
    cells = table.cells[column]
    if cells.dtype != object or not any(tidy(cell)[-1:].isalpha() for cell in set(cells.tolist())):
        return None
    return temperature_unit(table.parse(column, STRESS_UNITS).unit)


def stresses_in_cells(table: Table, stresses: Mapping[str, Shaped[np.ndarray, "rows"]]) -> CellStresses:
    """What the cells of the table's `stresses` state, beyond their bare numbers or their text."""
    found = CellStresses(stated={}, humidities={})
    for column, name in enumerate(table.names):
        if name not in stresses or table.names.count(name) > 1:
            continue
        if stresses[name].dtype != object:
            unit = _unit_after_numbers(table, column)
            if unit:
                found.stated[name] = StatedStress(stresses[name], unit)
            continue
        climate = climate_in(table, column)
        if climate is None:
            continue
        found.stated[name] = climate.stress
        if climate.humidity is None:
            continue
        second = humidity_name(name)
        found.stated[name] = climate.stress._replace(humidity=second)
        if second not in stresses:
            found.humidities[second] = climate.humidity
            table.notes.append(f'"{name}" holds a temperature in {climate.stress.unit}, and the humidity "{second}".')
    return found
