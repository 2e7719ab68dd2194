"""A warning or a refusal, with a button for each of its cures."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from jaxalt.app.controls import without_flags
from jaxalt.app.jobs import Action, Change
from jaxalt.app.settings import KEY_MARK
from jaxalt.options.declaring import Declared, Several, Switch, Text
from jaxalt.support.notices import Blank, Cure, cures_of

_MOST_CHOICES = 12
_STATUS_WORDS = {"failed": "failed", "censored": "still running"}


class Button(NamedTuple):
    """It has an `action`, or else it leads to the first of the `fields` that the page has."""

    text: str
    action: Mapping[str, object] | None = None
    fields: Sequence[str] = ()


class Remedy(NamedTuple):
    """`question` is what the buttons answer, if they answer one."""

    message: str
    question: str
    buttons: list[Button]


def _button(text: str, *changes: Change) -> Button:
    return Button(text, Action(changes=list(changes)).model_dump(exclude_defaults=True))


def _change_for(cure: Cure, declared: Declared) -> Change | None:
    """None where only the user can give the value."""
    kind = declared.option.kind
    if cure.removes:
        return Change(option=cure.option)
    if isinstance(kind, Switch):
        return Change(option=cure.option, value="on")
    if cure.value is None or isinstance(cure.value, Blank) or cure.value.endswith("=COLUMN"):
        return None
    return Change(option=cure.option, key=cure.key, value=cure.value, adds=isinstance(kind, Several))


def _words(cure: Cure) -> str:
    if cure.option in _STATUS_WORDS and cure.value:
        return f"{cure.value} means {_STATUS_WORDS[cure.option]}"
    words = cure.as_field.strip("“”")
    return f"Leave out: {words}" if cure.removes else words


def _open_buttons(cure: Cure, declared: Declared, columns: Sequence[str]) -> Iterator[Button]:
    """For a cure that lacks its value: a button for each that it could have, or else one that leads to its field."""
    kind = declared.option.kind
    if cure.option == "column" and cure.key and 0 < len(columns) <= _MOST_CHOICES:
        for column in columns:
            yield _button(f"“{column}” is the {cure.key}", Change(option="column", key=cure.key, value=column))
    elif isinstance(kind, Text) and 0 < len(kind.choices) <= _MOST_CHOICES:
        for choice in kind.choices:
            yield _button(f"{declared.label}: {choice}", Change(option=cure.option, value=choice))
    else:
        fields = [f"{cure.option}{KEY_MARK}{cure.key}", cure.option]
        yield Button(f"Set “{declared.label}{f': {cure.key}' if cure.key else ''}”…", fields=fields)


def _question(cures: Sequence[Cure]) -> str:
    first = cures[0] if cures else None
    if first and first.option == "failed" and first.value and not first.group:
        return f"Does {first.value} mean failed?"
    return ""


def remedy_for(message: str, options: Mapping[str, Declared], columns: Sequence[str]) -> Remedy:
    """`options` are those that the page has, and `columns` the names in the file's header."""
    cures = [cure for cure in cures_of(message) if cure.option in options]
    groups: dict[object, list[Cure]] = defaultdict(list)
    for cure in cures:
        groups[cure.group or cure].append(cure)

    buttons = []
    for group in groups.values():
        changes = {cure: _change_for(cure, options[cure.option]) for cure in group}
        if all(changes.values()):
            buttons.append(_button(", ".join(map(_words, group)), *filter(None, changes.values())))
            continue
        for cure in group:
            buttons += _open_buttons(cure, options[cure.option], columns)

    question = _question(cures)
    if question:
        buttons = [
            button._replace(text=f"{'No' if index else 'Yes'}, {button.text}") for index, button in enumerate(buttons)
        ]
    return Remedy(without_flags(message), question, list({button.text: button for button in buttons}.values()))
