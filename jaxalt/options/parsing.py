"""From options as they are typed, after a flag or into a form, to their values; and from there back to flags."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import click

from jaxalt.options.declaring import (
    Declared,
    Ends,
    Named,
    Number,
    NumberOrName,
    Several,
    Switch,
    Text,
    Whole,
    filled,
    number_or_name,
    options_in,
)
from jaxalt.support.errors import InputError

# By the option's name, what is typed after its flag each time. Any entry turns a switch on.
Typed = Mapping[str, Sequence[str]]


class _NumberOrWord(click.ParamType):
    name = "number"

    def __init__(self, number: click.ParamType, word: str) -> None:
        self.number = number
        self.word = word

    def convert(self, value: object, param: click.Parameter | None, ctx: click.Context | None) -> object:
        if str(value).strip().casefold() == self.word:
            return self.word
        if isinstance(number_or_name(str(value)), str):
            self.fail(f'"{value}" is neither a number nor {self.word}.', param, ctx)
        return self.number.convert(value, param, ctx)


def click_type(kind: Text | Number | Whole) -> click.ParamType:
    if isinstance(kind, Text):
        return click.Choice(kind.choices) if kind.choices else click.STRING
    if isinstance(kind, Whole):
        return click.IntRange(min=kind.least)
    number: click.ParamType = click.FLOAT
    if kind.lowest is not None:
        number = click.FloatRange(kind.lowest, kind.highest, min_open=kind.open, max_open=kind.open)
    return _NumberOrWord(number, kind.word) if kind.word else number


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise click.BadParameter(f'"{text}" is not a number. Write it with a decimal point, as in 0.5.') from None


def _ends(text: str) -> tuple[float | None, float | None]:
    if text.count(":") != 1:
        raise click.BadParameter(f'"{text}" is not LOW:HIGH. Leave an open end empty, as in 0: or :5.')
    low, high = (_number(end) if end.strip() else None for end in text.split(":"))
    return low, high


_VALUE_READERS: dict[type, Callable[[str], object]] = {
    Text: str,
    Number: _number,
    NumberOrName: number_or_name,
    Ends: _ends,
}


def name_and_value(kind: Named, entry: str) -> tuple[str, str]:
    split = entry.partition if kind.values_have_equals else entry.rpartition
    name, _equals, text = split("=")
    return name.strip(), text.strip()


def named_values(kind: Named, form: str, entries: Iterable[str]) -> object:
    pairs: list[tuple[str, object]] = []
    for entry in entries:
        name, text = name_and_value(kind, entry)
        if not name or not text:
            raise click.BadParameter(f'"{entry}" is not of the form {form}.')
        if not kind.repeats and name in dict(pairs):
            raise click.BadParameter(f'"{name}" is given twice. Give it once.')
        pairs.append((name, _VALUE_READERS[type(kind.of)](text)))
    return tuple(pairs) if kind.repeats else dict(pairs)


def _in_words(kind: Number | Whole) -> str:
    if isinstance(kind, Whole):
        return f"a whole number of at least {kind.least}"
    words = "a number"
    if kind.lowest is not None:
        words += f" above {kind.lowest:g}" if kind.open else f" of at least {kind.lowest:g}"
    if kind.highest is not None:
        words += f" and below {kind.highest:g}"
    return f"{words}, or {kind.word}" if kind.word else words


def _converted(kind: Text | Number | Whole, entry: str, comma_hint: str = "Write it with a decimal point") -> object:
    try:
        return click_type(kind).convert(entry, None, None)
    except click.BadParameter:
        if isinstance(kind, Text):
            raise
        hint = f" {comma_hint}, and no commas." if "," in entry else ""
        raise click.BadParameter(f'needs {_in_words(kind)}, not "{entry}".{hint}') from None


def _value(declared: Declared, entries: Sequence[str]) -> object:
    kind = declared.option.kind
    if isinstance(kind, Switch):
        return True
    if isinstance(kind, Named):
        return named_values(kind, declared.option.placeholder, entries)
    if isinstance(kind, Several):
        return tuple(_converted(kind.of, entry, "Put spaces between numbers, with decimal points") for entry in entries)
    return _converted(kind, entries[-1])


def record_from(record: type, typed: Typed) -> Any:
    """The record with those of the options that it has. A refusal names an option by its label."""
    values = {}
    for declared in options_in(record):
        entries = typed.get(declared.name)
        if not entries and declared.required:
            raise InputError(f"“{declared.label}” is empty. Fill it in.")
        if not entries:
            continue
        try:
            values[declared.path] = _value(declared, entries)
        except click.BadParameter as error:
            raise InputError(f"“{declared.label}”: {error.message}") from None
    return filled(record, values)


def flags_from(record: type, typed: Typed) -> list[str]:
    """The words of the command line that give the same record."""
    positional: list[str] = []
    flags: list[str] = []
    for declared in options_in(record):
        entries = typed.get(declared.name, ())
        if not declared.flag.startswith("--"):
            positional += entries
        elif isinstance(declared.option.kind, Switch):
            flags += [declared.flag] if entries else []
        else:
            flags += [word for entry in entries for word in (declared.flag, entry)]
    return [*positional, *flags]
