"""How an option is declared: as a field of a frozen record, with the kind of value that it takes and its help."""

from collections.abc import Collection, Iterator
from dataclasses import MISSING, dataclass, field, fields
from enum import Enum
from typing import Any


class Section(Enum):
    """The headings under which options are listed, in order."""

    MOST_USED = "Most used"
    PREDICTING = "More to predict"
    INTERVALS = "Intervals and checks"
    SAMPLING = "Priors and sampling"
    WIDER_MODELS = "Wider models"
    MODES_AND_BATCHES = "Failure modes and batches"
    DEGRADATION = "Degradation"
    READING = "Reading the file"
    MORE = "More"


@dataclass(frozen=True)
class Switch:
    """On or off."""


@dataclass(frozen=True)
class Text:
    """Any text, or one of the `choices`. A form offers the `usual` values of one that takes others too."""

    choices: tuple[str, ...] = ()
    usual: tuple[str, ...] = ()


@dataclass(frozen=True)
class File(Text):
    """The path of a file that is read, or else `written`."""

    written: bool = False


@dataclass(frozen=True)
class Number:
    """A number between the ends, which are `open` unless said otherwise; or else this one `word`."""

    lowest: float | None = None
    highest: float | None = None
    open: bool = True
    word: str = ""


@dataclass(frozen=True)
class NumberOrName:
    """A stress: a number, or the name of a level."""


@dataclass(frozen=True)
class Whole:
    least: int = 1


@dataclass(frozen=True)
class Ends:
    """A low and a high end, either of which may be open."""


@dataclass(frozen=True)
class Several:
    """A tuple of values, from an option that may be repeated."""

    of: Text | Number


@dataclass(frozen=True)
class Named:
    """A dict from names to values; or where a name `repeats`, a tuple of pairs. An "=" belongs to the name, unless the
    values have their own."""

    of: Text | Number | NumberOrName | Ends = Text()
    repeats: bool = False
    values_have_equals: bool = False


ValueKind = Switch | Text | Number | Whole | Several | Named
SHARE = Number(0, 1)
POSITIVE = Number(0)
_DECLARATION = "option"
_LEFT_OUT = "left out"


@dataclass(frozen=True)
class Option:
    """What is known of one option. Its name is that of its field, which is also its key in a plan file."""

    kind: ValueKind
    help: str
    section: Section
    placeholder: str
    """What stands for its value in the help."""
    label: str
    """What a form calls it. Empty if that is the name in words."""
    flag: str
    """Empty if it is the name with "-" for "_". One without dashes is given by position."""
    argument: str
    """The library's argument, if that is not the name."""
    quoted: bool
    """Its value holds the user's own names, so messages put it in quotes."""
    in_python: str
    """What messages call it in Python, if it is no plain argument there."""
    with_value: str
    """The same with a value: a template of its `key` and `value`, or of the `relation` or `life` that is named."""


def option(
    kind: ValueKind,
    help: str,
    section: Section = Section.MORE,
    placeholder: str = "",
    *,
    default: object = None,
    required: bool = False,
    label: str = "",
    flag: str = "",
    argument: str = "",
    quoted: bool = False,
    in_python: str = "",
    with_value: str = "",
) -> Any:
    """Declare a field. Without a `default`, it is off, empty or None. The field's annotation gives its type."""
    declaration = Option(
        kind=kind,
        help=help,
        section=section,
        placeholder=placeholder,
        label=label,
        flag=flag,
        argument=argument,
        quoted=quoted,
        in_python=in_python,
        with_value=with_value,
    )
    metadata = {_DECLARATION: declaration}
    if required:
        return field(metadata=metadata)
    if isinstance(kind, Named) and not kind.repeats:
        return field(default_factory=dict, metadata=metadata)
    if isinstance(kind, Named | Several):
        default = ()
    elif isinstance(kind, Switch):
        default = False
    return field(default=default, metadata=metadata)


def part(record: type, *, without: Collection[str | Section] = ()) -> Any:
    """Declare a field that is a record of further options. Those named, or in those sections, are not offered."""
    has_required = any(each.default is MISSING and each.default_factory is MISSING for each in fields(record))
    metadata = {_DECLARATION: record, _LEFT_OUT: tuple(without)}
    if has_required:
        return field(metadata=metadata)
    return field(default_factory=record, metadata=metadata)


@dataclass(frozen=True)
class Declared:
    """An option in its place. `path` names the fields that lead to it, its own last."""

    path: tuple[str, ...]
    option: Option
    default: object
    required: bool

    @property
    def name(self) -> str:
        return self.path[-1]

    @property
    def flag(self) -> str:
        return self.option.flag or "--" + self.name.replace("_", "-")

    @property
    def label(self) -> str:
        return self.option.label or self.name.replace("_", " ").capitalize()

    @property
    def argument(self) -> str:
        return self.option.argument or self.name


def options_in(record: type, path: tuple[str, ...] = ()) -> Iterator[Declared]:
    """Those of a record and of its parts, in the order of their declarations."""
    for member in fields(record):
        declaration = member.metadata[_DECLARATION]
        place = (*path, member.name)
        if isinstance(declaration, Option):
            default = member.default if member.default_factory is MISSING else member.default_factory()
            yield Declared(place, declaration, default, required=default is MISSING)
            continue
        left_out = member.metadata[_LEFT_OUT]
        for declared in options_in(declaration, place):
            if declared.name not in left_out and declared.option.section not in left_out:
                yield declared


def filled(record: type, values: dict[tuple[str, ...], object]) -> Any:
    """A record from the value at each of its options' paths. The others keep their defaults."""
    arguments = {}
    for member in fields(record):
        declaration = member.metadata[_DECLARATION]
        if not isinstance(declaration, Option):
            inner = {path[1:]: value for path, value in values.items() if path[0] == member.name}
            arguments[member.name] = filled(declaration, inner)
        elif (member.name,) in values:
            arguments[member.name] = values[(member.name,)]
    return record(**arguments)


def arguments_of(spec: object, without: Collection[str] = ()) -> dict[str, Any]:
    """A flat record's values, under the names of the library's arguments."""
    return {
        declared.argument: getattr(spec, declared.name)
        for declared in options_in(type(spec))
        if declared.name not in without
    }


def number_or_name(text: str) -> float | str:
    try:
        return float(text)
    except ValueError:
        return text
