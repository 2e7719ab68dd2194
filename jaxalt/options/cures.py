"""The options that messages name, spelled from their declarations as a flag, a Python argument and a field."""

import json
from collections.abc import Mapping
from dataclasses import replace
from functools import cache

from jaxalt.options import requests
from jaxalt.options.declaring import Declared, Named, Several, Switch, number_or_name, options_in
from jaxalt.support.notices import Blank, Cure, notice_of

VALUE = Blank("VALUE")
NAME = Blank("NAME")
_REQUESTS = (
    requests.FitRequest,
    requests.PosteriorRequest,
    requests.DemonstrateRequest,
    requests.StudyRequest,
    requests.PlanRequest,
    requests.SimulateRequest,
)


@cache
def _declarations() -> Mapping[str, Declared]:
    by_name: dict[str, Declared] = {}
    for request in _REQUESTS:
        for declared in options_in(request):
            by_name.setdefault(declared.name, declared)
    return by_name


def _as_flag(declared: Declared, key: str | None, value: str | None, quoted: bool | None) -> str:
    if value is None:
        return declared.flag
    words = f'"{value}"' if quoted else value
    if key is not None:
        words = f"{key}={words}"
    if declared.option.quoted and quoted is None:
        words = f'"{words}"'
    return f"{declared.flag} {words}"


def _as_field(declared: Declared, key: str | None, value: str | None) -> str:
    details = [words for words in (key, value) if words is not None and not isinstance(words, Blank)]
    if not details:
        return f"“{declared.label}”"
    return f"“{declared.label}: {' = '.join(details)}”"


def _string(text: str | None) -> str:
    return json.dumps(text, ensure_ascii=False)


def _literal(text: str) -> str:
    if isinstance(text, Blank) or not isinstance(number_or_name(text), str):
        return text
    return _string(text)


def _class_name(name: str) -> str:
    """That of a relation or a life, such as FatigueLimit for fatigue-limit. A unit after a colon is left off."""
    if isinstance(name, Blank):
        return name
    return name.partition(":")[0].title().replace("-", "")


def _as_argument(declared: Declared, key: str | None, value: str | None, quoted: bool | None) -> str:
    kind = declared.option.kind
    if isinstance(kind, Switch):
        return f"{declared.argument}=True"
    if value is None:
        return declared.option.in_python or f"`{declared.argument}`"
    literal = _string(value) if quoted else _literal(value)
    if declared.option.with_value:
        relation = "LogLinear" if value == "exponential" else _class_name(value)
        return declared.option.with_value.format(
            relation=relation, key=_string(key), value=literal, life=_class_name(value)
        )
    if isinstance(kind, Named):
        return f"{declared.argument}={{{_string(key)}: {literal}}}"
    if isinstance(kind, Several):
        return f"{declared.argument}=[{literal}]"
    return f"{declared.argument}={literal}"


def cure(option: str, value: str | None = None, *, key: str | None = None, quoted: bool | None = None) -> Cure:
    """Give this option, or look to it.

    Args:
        option: The name of its declaration.
        value: As it would be typed. Leave it out for a switch, or only to name the option.
        key: For an option that maps names to values, the name.
        quoted: Whether the value alone goes in quotes, as the user's own text does. By default the option decides.
    """
    declared = _declarations()[option]
    return Cure(
        option=option,
        key=key,
        value=value,
        removes=False,
        as_flag=_as_flag(declared, key, value, quoted),
        as_argument=_as_argument(declared, key, value, quoted),
        as_field=_as_field(declared, key, value),
    )


def without(option: str) -> Cure:
    """Leave this option out."""
    return replace(cure(option), removes=True)


def together(code: str, *cures: Cure) -> str:
    """Several settings to give at once. Flags follow each other, but a Python argument takes all its values."""
    arguments: dict[str, str] = {}
    for change in cures:
        earlier = arguments.get(change.option)
        if earlier is None:
            arguments[change.option] = change.as_argument
        else:
            # Each is a list or a dict of one entry, as in failed=[1].
            _, _, container = change.as_argument.partition("=")
            arguments[change.option] = f"{earlier[:-1]}, {container[1:]}"
    flags = " ".join(change.as_flag for change in cures)
    fields = " with ".join(change.as_field for change in cures)
    words = replace(cures[0], as_flag=flags, as_argument=", ".join(arguments.values()), as_field=fields)
    return notice_of(str(words), code, [replace(change, group=flags) for change in cures])
