"""From a request's words to its use stresses."""

import itertools
import re
from collections import defaultdict
from collections.abc import Callable, Collection, Sequence

from jaxalt.data.missions import read_mission
from jaxalt.data.reading import read_one_profile
from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.options.cures import VALUE, cure, without
from jaxalt.options.declaring import number_or_name
from jaxalt.options.questions import ProfileSpec, Questions
from jaxalt.stress.profiles import Profile, with_stress
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice


def profile_in(path: str | None, which: str, repeated: Collection[str], decimal: str | None = None) -> Profile:
    """`which` is "use" or "test". Without a file, the profile has no stress."""
    repeat = which in repeated
    if path:
        return read_one_profile(path, decimal, repeat)
    if repeat:
        template = "{repeat} needs a profile. Give one cycle of it with {profile}."
        profile = cure(f"{which}_profile")
        raise InputError(notice("no-cycle", template, repeat=cure("repeat", which), profile=profile))
    return Profile([0], {})


def _mission_in(path: str, stress_named: Callable[[str], str | None], decimal: str | None) -> Profile:
    """Names of the conditions, such as "parked", may stand beside the stresses."""
    mission, faults = read_mission(path, decimal)
    for name, fault in faults.items():
        if stress_named(name):
            raise InputError(fault)
    is_text = {name: values.dtype == object for name, values in mission.stress.items()}
    kept = {name: values for name, values in mission.stress.items() if stress_named(name) or not is_text[name]}
    if extra := [name for name in kept if not stress_named(name)]:
        raise InputError(
            notice(
                "unknown-stress",
                '{path}: has the column "{extra}", which is not a stress of the model. Add it with {stress}, or remove '
                "it from the file.",
                path=path,
                extra=extra[0],
                stress=cure("stress"),
            )
        )
    return with_stress(mission, kept)


def varying_use(spec: ProfileSpec, stress_named: Callable[[str], str | None], decimal: str | None = None) -> Profile:
    """The mission or the use profile. `stress_named` gives the model's name for a column, if it is a stress."""
    if spec.mission is None:
        return profile_in(spec.use_profile, "use", spec.repeat, decimal)
    if spec.use_profile or "use" in spec.repeat:
        template = "A mission's conditions mix evenly through all of life. Give {mission} without {other}."
        other = without("use_profile" if spec.use_profile else "repeat")
        raise InputError(notice("mission-and-profile", template, mission=cure("mission"), other=other))
    return _mission_in(spec.mission, stress_named, decimal)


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


def use_stresses(questions: Questions, data: Data, columns: Sequence[str], decimal: str | None) -> list[Profile]:
    """Each combination of the use values. There is none if the model has stresses and no use stress is given."""
    conditions = conditions_of(data)
    by_stored_name = {conditions.find(column): column for column in columns}

    def stress_named(name: str) -> str | None:
        try:
            return by_stored_name.get(conditions.find(name))
        except InputError:
            return None

    def as_in_model(name: str) -> str:
        return stress_named(name) or name

    profile = varying_use(questions.profiles, stress_named, decimal)
    varying = {as_in_model(name): values for name, values in profile.stress.items()}
    constant: dict[str, list[float | str]] = defaultdict(list)
    for name, text in questions.use:
        column = as_in_model(name)
        levels = set(conditions.values(column)) if "," in text and column in columns else ()
        constant[column] += _use_values(text, levels, decimal)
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
        return []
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
    return [with_stress(profile, varying | dict(zip(constant, point, strict=True))) for point in points]
