"""A command's flags, made from the declarations of its request."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click

from jaxalt.options.declaring import (
    Declared,
    Ends,
    Named,
    Number,
    NumberOrName,
    Section,
    Several,
    Switch,
    Text,
    Whole,
    filled,
    number_or_name,
    options_in,
)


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


def _click_type(kind: Text | Number | Whole) -> click.ParamType:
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


def _named_values(kind: Named, form: str, _: click.Context, __: click.Parameter, entries: tuple[str, ...]) -> object:
    pairs: list[tuple[str, object]] = []
    for entry in entries:
        split = entry.partition if kind.values_have_equals else entry.rpartition
        name, _equals, text = (part.strip() for part in split("="))
        if not name or not text:
            raise click.BadParameter(f'"{entry}" is not of the form {form}.')
        if not kind.repeats and name in dict(pairs):
            raise click.BadParameter(f'"{name}" is given twice. Give it once.')
        pairs.append((name, _VALUE_READERS[type(kind.of)](text)))
    return tuple(pairs) if kind.repeats else dict(pairs)


def _key(declared: Declared) -> str:
    """The name under which click passes its value. One that is given by position is known by its own."""
    return "__".join(declared.path) if declared.flag.startswith("--") else declared.flag


def _parameter(declared: Declared) -> click.Parameter:
    kind = declared.option.kind
    placeholder = declared.option.placeholder or None
    if not declared.flag.startswith("--"):
        return click.Argument([_key(declared)], metavar=placeholder)

    settings: dict[str, Any] = {"help": declared.option.help, "metavar": placeholder}
    if isinstance(kind, Switch):
        settings["is_flag"] = True
    elif isinstance(kind, Named):
        settings |= {"multiple": True, "callback": partial(_named_values, kind, declared.option.placeholder)}
    elif isinstance(kind, Several):
        settings |= {"multiple": True, "type": _click_type(kind.of)}
    elif declared.required:
        settings |= {"type": _click_type(kind), "required": True}
    else:
        settings |= {
            "type": _click_type(kind),
            "default": declared.default,
            "show_default": bool(declared.default) or isinstance(kind, Whole),
        }
    return click.Option([declared.flag, _key(declared)], **settings)


class RequestCommand(click.Command):
    """Fills a request in from its flags, and hands it to `run`, with `as_json` if the command `prints_json`."""

    def __init__(
        self,
        name: str,
        request: type,
        run: Callable[..., None],
        short_help: str,
        *,
        prints_json: bool = True,
        has_sections: bool = False,
    ) -> None:
        self.request = request
        self.run = run
        self.declared = list(options_in(request))
        self.has_sections = has_sections
        parameters = list(map(_parameter, self.declared))
        if prints_json:
            parameters.append(click.Option(["--json", "as_json"], is_flag=True, help="Print one JSON document."))
        super().__init__(name, params=parameters, callback=self._answer, help=run.__doc__, short_help=short_help)

    def _answer(self, **flags: object) -> None:
        values = {declared.path: flags.pop(_key(declared)) for declared in self.declared}
        self.run(filled(self.request, values), **flags)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        if not self.has_sections:
            super().format_options(ctx, formatter)
            return
        sections = {_key(declared): declared.option.section for declared in self.declared}
        rows: dict[Section, list[tuple[str, str]]] = {section: [] for section in Section}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (row := parameter.get_help_record(ctx)):
                rows[sections.get(str(parameter.name), Section.MOST_USED)].append(row)
        for section in filter(rows.get, Section):
            with formatter.section(section.value):
                formatter.write_dl(rows[section])
