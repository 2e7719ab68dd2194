"""Warnings and refusals as records: a code, the sentence, and the options that cure it.

Each front end words an option in its own way. Python's is the default, and another holds within `speaking_to`.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from enum import Enum, auto


class FrontEnd(Enum):
    PYTHON = auto()
    COMMAND_LINE = auto()
    APP = auto()


_FRONT_END = ContextVar("front_end", default=FrontEnd.PYTHON)


@contextmanager
def speaking_to(front_end: FrontEnd) -> Iterator[None]:
    token = _FRONT_END.set(front_end)
    try:
        yield
    finally:
        _FRONT_END.reset(token)


class Blank(str):
    """Stands for what only the user can fill in, such as VALUE."""


@dataclass(frozen=True)
class Cure:
    """A change to one option. It prints as the front end spells it. `options/cures.py` makes them."""

    option: str
    """The name of its declaration."""
    key: str | None
    """For an option that maps names to values, the name."""
    value: str | None
    """None for a switch, and where the message only points at the option."""
    removes: bool
    as_flag: str
    as_argument: str
    as_field: str
    group: str = ""
    """Cures that only work together have the same."""

    def __str__(self) -> str:
        spellings = {
            FrontEnd.PYTHON: self.as_argument,
            FrontEnd.COMMAND_LINE: self.as_flag,
            FrontEnd.APP: self.as_field,
        }
        return spellings[_FRONT_END.get()]


class Notice(str):
    """It is its own sentence, so it serves wherever a message does."""

    code: str
    cures: tuple[Cure, ...]


def cures_of(message: object) -> tuple[Cure, ...]:
    if isinstance(message, Cure):
        return (message,)
    return message.cures if isinstance(message, Notice) else ()


def notice_of(sentence: str, code: str, cures: Iterable[Cure]) -> str:
    record = Notice(sentence)
    record.code = code
    record.cures = tuple(dict.fromkeys(cures))
    return record


def notice(code: str, template: str, /, **fields: object) -> str:
    """The template with its fields filled in. Its cures are those among the fields, and those of any notice there."""
    cures = [cure for field in fields.values() for cure in cures_of(field)]
    return notice_of(template.format(**fields), code, cures)


def passed_on(sentence: str, *sources: object) -> str:
    """A sentence that was made from other messages, with the code of the first notice among them and all their
    cures."""
    notices = [source for source in sources if isinstance(source, Notice)]
    if not notices:
        return sentence
    cures = [cure for source in notices for cure in source.cures]
    return notice_of(sentence, notices[0].code, cures)
