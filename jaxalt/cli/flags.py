"""A command's flags, made from the declarations of its request."""

from collections.abc import Callable
from functools import partial
from typing import Any

import click

from jaxalt.options.declaring import (
    Declared,
    Named,
    Section,
    Several,
    Switch,
    Whole,
    filled,
    options_in,
)
from jaxalt.options.parsing import click_type, named_values


def _named_values(kind: Named, form: str, _: click.Context, __: click.Parameter, entries: tuple[str, ...]) -> object:
    return named_values(kind, form, entries)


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
        settings |= {"multiple": True, "type": click_type(kind.of)}
    elif declared.required:
        settings |= {"type": click_type(kind), "required": True}
    else:
        settings |= {
            "type": click_type(kind),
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
