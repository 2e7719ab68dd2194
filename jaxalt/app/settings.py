"""The user's choices, as the words that would follow each flag."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cache

from jaxalt.app.jobs import Change, RoleChange
from jaxalt.options.declaring import Declared, File, Named, Number, Several, options_in
from jaxalt.options.parsing import name_and_value
from jaxalt.options.requests import FitRequest, PosteriorRequest
from jaxalt.support.errors import InputError

# A field named "use:temp_c" holds the value of temp_c in the option `use`.
KEY_MARK = ":"
# These fields remember the kind of data for which a model was proposed, and the names of their columns.
PROPOSED_FOR = "proposed_for"
HEADER = "header"
_DECIMAL_COMMA = re.compile(r"-?\d+,\d+")
_NO_COLUMN = "none"


@cache
def offered(*records: type) -> Mapping[str, Declared]:
    """By name. The page chooses no place to write to."""
    by_name: dict[str, Declared] = {}
    for record in records:
        for declared in options_in(record):
            kind = declared.option.kind
            if not (isinstance(kind, File) and kind.written):
                by_name.setdefault(declared.name, declared)
    return by_name


def analysis_options() -> Mapping[str, Declared]:
    return offered(FitRequest, PosteriorRequest)


def _entries_in(declared: Declared, text: str) -> list[str]:
    kind = declared.option.kind
    are_numbers = isinstance(kind, Several) and isinstance(kind.of, Number)
    parts = text.replace(", ", " ").split() if are_numbers else text.splitlines()
    return [part.strip() for part in parts if part.strip()]


@dataclass
class Settings:
    """`emptied` has the option and the name of each field for one name's value that the user left empty."""

    options: Mapping[str, Declared]
    typed: dict[str, list[str]] = field(default_factory=dict)
    emptied: set[tuple[str, str]] = field(default_factory=set)
    remembered: dict[str, str] = field(default_factory=dict)

    def _declared(self, option: str) -> Declared:
        if option not in self.options:
            raise InputError(f'This page has no setting "{option}". Load the page again.')
        return self.options[option]

    def take(self, fields: Iterable[tuple[str, str]]) -> None:
        for name, text in fields:
            if name in (PROPOSED_FOR, HEADER):
                self.remembered[name] = text
                continue
            option, _, key = name.partition(KEY_MARK)
            entries = _entries_in(self._declared(option), text)
            if option == "use" and _DECIMAL_COMMA.fullmatch(text.strip()):
                raise InputError(
                    f'"{text}" may be one number. Write that with a point, or put a space after each comma.'
                )
            if key and not entries:
                self.emptied.add((option, key))
            if entries:
                self.typed.setdefault(option, []).extend(f"{key}={entry}" if key else entry for entry in entries)

    def first(self, option: str) -> str:
        return next(iter(self.typed.get(option, ())), "")

    def pairs(self, option: str) -> list[tuple[str, str]]:
        kind = self._declared(option).option.kind
        if not isinstance(kind, Named):
            raise InputError(f'The setting "{option}" takes no names. Load the page again.')
        return [name_and_value(kind, entry) for entry in self.typed.get(option, ())]

    def put(self, option: str, entries: Iterable[str]) -> None:
        self._declared(option)
        self.typed[option] = list(dict.fromkeys(entries))
        if not self.typed[option]:
            del self.typed[option]

    def put_pairs(self, option: str, pairs: Iterable[tuple[str, str]]) -> None:
        self.put(option, [f"{key}={value}" for key, value in pairs])

    def change(self, change: Change) -> None:
        if change.key is not None:
            others = [pair for pair in self.pairs(change.option) if pair[0] != change.key]
            self.put_pairs(change.option, others if change.value is None else [*others, (change.key, change.value)])
        elif change.value is None:
            self.put(change.option, [])
        else:
            kept = self.typed.get(change.option, []) if change.adds else []
            self.put(change.option, [*kept, change.value])

    def change_role(self, change: RoleChange) -> None:
        chosen = self.pairs("column")
        roles = {role: column for role, column in chosen if column != change.column}
        if change.role:
            roles[change.role] = change.column
        elif change.was and (change.was, change.column) not in chosen:
            # The reader gave it that role, and would do so again.
            roles[change.was] = _NO_COLUMN
        self.put_pairs("column", roles.items())
