"""What the page asks for, and what it is told.

The page's form holds all of the user's choices, and sends them with each job. The server keeps only the files.
"""

from collections.abc import Callable
from typing import Literal, TypedDict

from pydantic import BaseModel, ConfigDict

Step = Literal["data", "model", "answer", "take", "demonstration", "plan"]
Download = Literal["report", "tables", "fit", "script"]


class Change(BaseModel):
    """Sets an option, or one name's value in it. A `value` of None takes that away."""

    model_config = ConfigDict(frozen=True)

    option: str
    key: str | None = None
    value: str | None = None
    adds: bool = False
    """Whether the option keeps the other values that it has."""


class RoleChange(BaseModel):
    """An empty role is none."""

    column: str
    role: str
    was: str


class Action(BaseModel):
    """What a button or a new file asks for, beyond the form."""

    opens: dict[str, str] = {}
    """The files to start again from, by option."""
    changes: list[Change] = []
    role: RoleChange | None = None


class Job(BaseModel):
    tab: str
    number: int = 0
    """It rises with each job of a tab, so that one which arrives late is known."""
    step: Step
    fields: list[tuple[str, str]] = []
    actions: list[Action] = []
    keeps_controls: bool = False
    """A control is being moved, and must not be replaced under the hand."""
    download: Download | None = None
    optimize: bool = False


class Message(TypedDict, total=False):
    """One of these: `html` for a `panel` or its numbered `slot`; a `status`; a `file` with its `content` in base 64."""

    panel: str
    slot: int
    html: str
    status: str
    file: str
    content: str


Send = Callable[[Message], None]
