"""From a request's words to its use stresses."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import NamedTuple

from jaxalt.data.missions import of_model, read_mission
from jaxalt.data.reading import read_noted_profile
from jaxalt.data.temperatures import ProfileRead, in_units
from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.model.model import Model, stress_columns, temperature_units_of
from jaxalt.options.cures import VALUE, cure, without
from jaxalt.options.data import DataSpec
from jaxalt.options.declaring import number_or_name
from jaxalt.options.questions import ProfileSpec, Questions
from jaxalt.stress.profiles import Profile, with_stress
from jaxalt.stress.relations import temperature_unit
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice


class TableSettings(NamedTuple):
    """How a file of stresses is read. A log's times count in `time_unit`."""

    decimal: str | None = None
    time_unit: str = ""
    date_order: str | None = None


def profile_in(path: str | None, which: str, repeated: Collection[str], settings: TableSettings) -> ProfileRead:
    """`which` is "use" or "test". Without a file, the profile has no stress."""
    repeat = which in repeated
    if path:
        return read_noted_profile(path, settings.decimal, repeat, settings.time_unit, settings.date_order)
    if repeat:
        template = "{repeat} needs a profile. Give one cycle of it with {profile}."
        profile = cure(f"{which}_profile")
        raise InputError(notice("no-cycle", template, repeat=cure("repeat", which), profile=profile))
    return ProfileRead(Profile([0], {}))


def varying_use(spec: ProfileSpec, is_stress: Callable[[str], bool], settings: TableSettings) -> ProfileRead:
    """The mission or the use profile. `is_stress` says whether the model has a column of that name."""
    if spec.mission is None:
        read = profile_in(spec.use_profile, "use", spec.repeat, settings)
        # Only a log has notes, and it records more than any one model needs.
        return of_model(read, str(spec.use_profile), is_stress) if read.notes else read
    if spec.use_profile or "use" in spec.repeat:
        template = "A mission's conditions mix evenly through all of life. Give {mission} without {other}."
        other = without("use_profile" if spec.use_profile else "repeat")
        raise InputError(notice("mission-and-profile", template, mission=cure("mission"), other=other))
    return read_mission(spec.mission, is_stress, settings.decimal, settings.date_order)


def _use_values(text: str, levels: Collection[str], decimal: str | None) -> list[float | str]:
    """A comma parts the values, unless it may belong to a name or a number."""
    parts = [part.strip() for part in text.split(",")]
    if text in levels or len(parts) == 1:
        return [number_or_name(text)]
    has_thousands = any(re.fullmatch(r"0\d+", part) for part in parts)
    is_fraction = parts[:-1] == ["0"]
    if decimal == "," or "" in parts or has_thousands or is_fraction:
        raise InputError(
            notice(
                "unclear-number",
                '{use}: "{text}" may be one number. Write that with a point, or repeat {use} for each value.',
                use=cure("use"),
                text=text,
            )
        )
    return list(map(number_or_name, parts))


def use_stresses(
    questions: Questions, data: Data, model: Model, reading: DataSpec
) -> tuple[list[Profile], tuple[str, ...]]:
    """Each combination of the use values, and notes on how any file of them was read. There is no combination if the
    model has stresses and no use stress is given."""
    conditions = conditions_of(data)
    columns = stress_columns(model)
    units = temperature_units_of(model)
    by_stored_name = {conditions.find(column): column for column in columns}

    def stress_named(name: str) -> str | None:
        # A temperature's own unit may follow its name, since it is converted.
        without_unit = re.sub(r"\s*[(\[].*", "", name) if temperature_unit(name) else name
        for spelling in (name, without_unit):
            with suppress(InputError):
                column = by_stored_name.get(conditions.find(spelling))
                return column if spelling == name or column in units else None
        return None

    def as_in_model(name: str) -> str:
        return stress_named(name) or name

    settings = TableSettings(reading.decimal, conditions.time_unit or reading.time_unit or "", reading.date_order)
    read = varying_use(questions.profiles, lambda name: stress_named(name) is not None, settings)
    profile, notes, _ = in_units(read, lambda name: units.get(as_in_model(name)))
    varying = {as_in_model(name): values for name, values in profile.stress.items()}
    constant: dict[str, list[float | str]] = defaultdict(list)
    for name, text in questions.use:
        column = as_in_model(name)
        if column in units and temperature_unit(name) not in (None, units[column]) and name != column:
            raise InputError(f'The model has "{column}" in {units[column]}. Give "{name}" in that unit.')
        levels = set(conditions.values(column)) if "," in text and column in columns else ()
        constant[column] += _use_values(text, levels, reading.decimal)
    if len(varying) < len(profile.stress) or varying.keys() & constant.keys():
        raise InputError(
            notice(
                "use-twice",
                "A use stress is given twice, by {use} and {use_profile}. Give each once.",
                use=cure("use"),
                use_profile=cure("mission" if questions.profiles.mission else "use_profile"),
            )
        )

    given = [*varying, *constant]
    missing = [column for column in columns if column not in given]
    if missing and not given and not questions.solves_for_a_stress:
        return [], notes
    if questions.solves_for_a_stress:
        missing = missing[1:]  # The first stress without a value is the unknown.
    if missing:
        raise InputError(
            notice(
                "missing-stress",
                'The use stress has no value for "{missing}". Add {use}.',
                missing=missing[0],
                use=cure("use", VALUE, key=missing[0]),
            )
        )
    if extra := [name for name in given if name not in columns]:
        raise InputError(
            notice(
                "unknown-stress",
                '{use} names "{extra}", which is not a stress of the model. Add it with {stress}, or remove it.',
                use=cure("use"),
                extra=extra[0],
                stress=cure("stress"),
            )
        )
    points = itertools.product(*map(dict.fromkeys, constant.values()))
    return [with_stress(profile, varying | dict(zip(constant, point, strict=True))) for point in points], notes
