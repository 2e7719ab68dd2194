"""From a request's words to its use stresses."""

import itertools
import re
from collections import defaultdict
from collections.abc import Collection, Sequence

from jaxalt.data.reading import read_one_profile
from jaxalt.dataset.rows import Data, conditions_of
from jaxalt.options.cures import VALUE, cure
from jaxalt.options.declaring import number_or_name
from jaxalt.options.questions import Questions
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
    profile = profile_in(questions.profiles.use_profile, "use", questions.profiles.repeat, decimal)
    conditions = conditions_of(data)
    by_stored_name = {conditions.find(column): column for column in columns}

    def as_in_model(name: str) -> str:
        try:
            return by_stored_name.get(conditions.find(name), name)
        except InputError:
            return name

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
                use_profile=cure("use_profile"),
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
