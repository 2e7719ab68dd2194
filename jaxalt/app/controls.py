"""A form's controls, made from the declarations of the options."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from typing import Literal, NamedTuple

from jaxalt.app.settings import Settings, analysis_options
from jaxalt.options.declaring import Declared, File, Named, Number, Several, Switch, Text

Widget = Literal["switch", "select", "checks", "lines", "file", "text"]
_FLAG = re.compile(r"--[a-z][a-z-]*")
# The form shows a default in its control, and runs no file.
_NOT_FOR_A_FORM = re.compile(r"\s*\[default: [^\]]*\]|\s*Or FILE\.py[^.]*\.")


class Slider(NamedTuple):
    low: float
    high: float
    step: float = 0
    """0 for a log scale."""


@dataclass(frozen=True)
class Control:
    """`name` is that of its field. `empty` says what holds while it has no value."""

    name: str
    label: str
    widget: Widget = "text"
    values: Sequence[str] = ()
    choices: Sequence[str] = ()
    help: str = ""
    empty: str = ""
    slider: Slider | None = None
    always_chosen: bool = False


@cache
def _labels_by_flag() -> Mapping[str, str]:
    return {declared.flag: f"“{declared.label}”" for declared in analysis_options().values()}


def without_flags(text: str) -> str:
    """Text that was written for the command line, with each flag's label in its place."""
    return _FLAG.sub(lambda flag: _labels_by_flag().get(flag[0], flag[0]), _NOT_FOR_A_FORM.sub("", text))


def _widget_and_choices(declared: Declared) -> tuple[Widget, Sequence[str]]:
    kind = declared.option.kind
    if isinstance(kind, Switch):
        return "switch", ()
    if isinstance(kind, File):
        return "file", ()
    if isinstance(kind, Text) and (kind.choices or kind.usual):
        return "select", kind.choices or kind.usual
    if isinstance(kind, Several) and isinstance(kind.of, Text):
        choices = kind.of.choices or kind.of.usual
        return ("checks" if choices else "lines"), choices
    return ("lines" if isinstance(kind, Named) else "text"), ()


def _when_empty(declared: Declared, widget: Widget) -> str:
    if widget == "lines":
        return f"{declared.option.placeholder.lower()}, one on each line"
    if isinstance(declared.default, str | int | float) and widget != "switch":
        return f"{declared.default} (default)" if widget == "select" else str(declared.default)
    return ""


def control_for(declared: Declared, settings: Settings) -> Control:
    widget, choices = _widget_and_choices(declared)
    kind = declared.option.kind
    help = without_flags(declared.option.help)
    if isinstance(kind, Several) and isinstance(kind.of, Number) and not declared.required:
        help += " Put spaces between several."
    return Control(
        name=declared.name,
        label=declared.label,
        widget=widget,
        values=settings.typed.get(declared.name, ()),
        choices=choices,
        help=help,
        empty=_when_empty(declared, widget),
        always_chosen=declared.required,
    )
