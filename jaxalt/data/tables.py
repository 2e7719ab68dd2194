"""A table with named columns, from a file or a DataFrame, that knows which column plays which role."""

import copy
import os
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from jaxalt.data.columns import frame_columns, grid_columns
from jaxalt.data.numbers import ParsedColumn, Percentage, decimal_marks, is_number, parse_numbers
from jaxalt.data.sheets import read_grid
from jaxalt.data.vocabulary import (
    NO_COLUMN,
    NOT_TIMES,
    STRESS_UNITS,
    TIME_UNITS,
    TIMED_ROLES,
    TOTALS,
    all_words,
    heading,
    spoken,
    tidy,
)
from jaxalt.stress.relations import temperature_unit
from jaxalt.support import limits
from jaxalt.support.errors import InputError, listed, unknown

Roles = Mapping[str, Collection[str] | re.Pattern[str]]
_HEADER_ROLES = {*TIMED_ROLES, "units", "service_date"}


class UnclearTableError(InputError):
    """The columns do not say what they hold. The table may be in another layout."""


class Table:
    """`roles` gives the usual names for each role, and `chosen` the names that the user picked."""

    def __init__(
        self,
        source: Any,
        label: str,
        roles: Roles,
        chosen: Mapping[str, str],
        sheet: str | int | None,
        decimal: str | None,
    ) -> None:
        self._roles, self._chosen, self._decimal = roles, chosen, decimal
        self.source, self._point_is_usual = label, decimal != ","
        if isinstance(source, str | os.PathLike):
            grid = read_grid(source, sheet, self._header_score)
            self.source = grid.source
            self._point_is_usual = decimal == "." or (decimal is None and grid.separator in (",", " ", "|"))
            columns = grid_columns(grid, self._header_score, self._timed_columns)
        elif hasattr(source, "items"):
            columns = frame_columns(source, label)
        else:
            raise InputError(f"The {label} must be a file's path or a DataFrame, not {type(source).__name__}.")
        self.names, self.cells, self.lines, self._merged, note = columns
        self.notes = [note] if note else []
        self.warnings: list[str] = []
        self.time_unit = ""
        self.used: dict[str, int] = {}
        if not len(self.lines):
            raise InputError(f"{self.source}: has no rows below its column names. Add the data.")
        if len(self.lines) > limits.ROWS:
            raise InputError(f"{self.source}: has more than the limit of {limits.ROWS:,} rows. Merge like rows.")

    def seen_with(self, roles: Roles) -> "Table":
        """The same cells, unread, under other roles."""
        other = copy.copy(self)
        other._roles, other._chosen, other.used, other.notes, other.warnings = roles, {}, {}, [], []
        return other

    def keep(self, rows: np.ndarray) -> None:
        self.cells, self.lines = [column[rows] for column in self.cells], self.lines[rows]
        self._merged = {at: mask[rows] for at, mask in self._merged.items()}

    def skip_totals(self) -> None:
        """A last row that is labelled as the total would count every unit again."""
        if len(self.lines) > 1 and any(TOTALS.fullmatch(spoken(tidy(column[-1]))) for column in self.cells):
            self.notes.append(f"Skipped as totals: row {self.lines[-1]}.")
            self.keep(np.arange(len(self.lines) - 1))

    def _header_score(self, row: Sequence[object]) -> int:
        names = [tidy(cell) for cell in row[:1000] if isinstance(cell, str) and len(cell) < 200]
        if not self._roles:
            labels = sum(bool(spoken(name)) and not is_number(name) and not re.search(r"[;|]", name) for name in names)
            return labels if labels > 1 else 0
        found = [role for role in self._roles if self._candidates(role, names)]
        return len(found) + (sum(map(bool, names)) > 1) if _HEADER_ROLES.intersection(found) else 0

    def _timed_columns(self, names: Sequence[str]) -> list[int]:
        return [at for role in TIMED_ROLES if role in self._roles for at in self._candidates(role, names)]

    def _candidates(self, role: str, names: Sequence[str]) -> list[int]:
        if self.is_ruled_out(role):
            return []
        if role in self._chosen:
            return columns_named(self._chosen[role], names)
        chosen = (name for name in self._chosen.values() if name.casefold() != NO_COLUMN)
        taken = {at for name in chosen for at in columns_named(name, names)}
        free = {at: name for at, name in enumerate(names) if at not in taken}
        usual = self._roles.get(role, ())
        if isinstance(usual, re.Pattern):
            found = [at for at, name in free.items() if usual.fullmatch(all_words(name))]
        else:
            spellings = {name.replace(" ", "") for name in usual}
            found = [at for at, name in free.items() if heading(name)[0].replace(" ", "") in spellings]
        if role == "time":
            found = _likely_times({at: names[at] for at in found})
        if role == "count":
            # A "Frequency (Hz)" is a stress.
            found = [at for at in found if heading(names[at])[1].casefold() not in STRESS_UNITS - {"%", "f", "k"}]
        return [at for at in found if heading(names[at])[0] == role.replace("_", " ")] or found

    def is_ruled_out(self, role: str) -> bool:
        """Whether the user said that no column has this role."""
        return self._chosen.get(role, "").casefold() == NO_COLUMN

    def candidates(self, role: str) -> list[int]:
        return self._candidates(role, self.names)

    def find(self, role: str) -> int | None:
        """The position of the column that plays `role`, if there is one."""
        found = self.candidates(role)
        if not found and role in self._chosen and not self.is_ruled_out(role):
            raise InputError(f"{self.source}: {unknown('column', self._chosen[role], filter(None, self.names))}")
        if len(found) > 1:
            raise UnclearTableError(
                f"{self.source}: more than one column could be the {role}: {listed(self.names[at] for at in found)}. "
                f"Rename the others, or name the right one with --column {role}=NAME."
            )
        return found[0] if found else None

    def require(self, role: str, what: str) -> int:
        if (at := self.find(role)) is None:
            raise UnclearTableError(
                f"{self.source}: has no column for {what}. Its columns are: {listed(filter(None, self.names))}. "
                f"Name the right one with --column {role}=NAME."
            )
        return at

    def unused(self) -> list[int]:
        return [at for at, name in enumerate(self.names) if name and at not in self.used.values()]

    def chosen_for(self, role: str) -> str | None:
        """The name that the user gave for a role."""
        return self._chosen.get(role)

    def is_named_for(self, role: str, at: int) -> bool:
        """Whether the column has the role by the user's choice or by jaxalt's own name, and not by another tool's."""
        return role in self._chosen or heading(self.names[at])[0] == role.replace("_", " ")

    def place(self, row: int, at: int) -> str:
        return f'{self.source}, row {self.lines[row]}, column "{self.names[at]}"'

    def refuse(self, wrong: np.ndarray, at: int, message: str) -> None:
        """Raise for the first row where `wrong` holds. {cell} in the message stands for its text."""
        if wrong.any():
            row, others = int(wrong.argmax()), int(wrong.sum()) - 1
            more = f" {others:,} more {'row has' if others == 1 else 'rows have'} the same fault." if others else ""
            raise InputError(f"{self.place(row, at)}: {message.replace('{cell}', tidy(self.cells[at][row]))}{more}")

    @cached_property
    def _decimal_mark(self) -> str | None:
        if self._decimal:
            return self._decimal
        timed_or_named = (column for name, column in zip(self.names, self.cells, strict=True) if name)
        marks = set().union(*(decimal_marks(column) for column in timed_or_named if column.dtype == object))
        return marks.pop() if len(marks) == 1 else None

    def parse(self, at: int, units: Collection[str] = ()) -> ParsedColumn:
        """A column as numbers, which may carry one of `units`."""
        return parse_numbers(
            self.cells[at], lambda row: self.place(row, at), lambda: self._decimal_mark, self._point_is_usual, units
        )

    def number_in_name(self, at: int, digits: str) -> float:
        place = f'{self.source}, column "{self.names[at]}"'
        cells = np.array([digits], object)
        return parse_numbers(cells, lambda _: place, lambda: self._decimal_mark, self._point_is_usual).values[0]

    def numbers_if_any(self, at: int) -> np.ndarray:
        """For a look at a column that has no role: all NaN unless it holds numbers."""
        try:
            return self.parse(at, TIME_UNITS).values
        except InputError:
            return np.full(len(self.lines), np.nan)

    def refuse_merged(self, at: int) -> None:
        message = "is a merged cell, which could hold for each row or for all together. Unmerge it, and fill each row."
        self.refuse(self._merged.get(at, np.zeros(0, bool)), at, message)

    def counts(self, role: str, at: int, empty: float | None = None) -> np.ndarray:
        """Numbers of units. An empty cell is refused, unless it stands for `empty`."""
        values = self.numbers(role, at).values
        wrong = ~((values >= 0) & (values < 2**53) & (values == np.round(values)))
        wrong &= empty is None or ~np.isnan(values)
        self.refuse(wrong, at, 'needs a whole number of units, 0 or more, not "{cell}". Correct the cell.')
        return values if empty is None else np.where(np.isnan(values), empty, values)

    def numbers(self, role: str, at: int, *, marks: bool = False) -> ParsedColumn:
        self.used[role] = at
        timed = role in TIMED_ROLES
        self.refuse_merged(at)
        numbers = self.parse(at, TIME_UNITS if timed else ())
        if not marks:
            self.refuse(numbers.marked, at, '"{cell}" has a survivor\'s mark, which only a time can have. Remove it.')
        for unit in (heading(self.names[at])[1], numbers.unit) if timed else ():
            self.take_time_unit(unit, at)
        return numbers

    def take_time_unit(self, unit: str, at: int) -> None:
        if unit and self.time_unit and unit != self.time_unit:
            raise InputError(
                f'{self.source}, column "{self.names[at]}": has times in {unit}, beside times in {self.time_unit}. '
                "Use one unit."
            )
        self.time_unit = self.time_unit or unit

    def labels(self, at: int) -> np.ndarray:
        """A column as text, with 1, 1.0 and "1" all the same."""

        def label(cell: object) -> str:
            text = tidy(cell)
            whole, _, fraction = text.replace(",", ".").partition(".")
            return whole if whole.lstrip("-").isdecimal() and fraction in ("0", "00") else text

        cells = self.cells[at].tolist()
        known = {cell: label(cell) for cell in set(cells) if cell == cell}
        return np.array([known.get(cell, "") for cell in cells], object)

    def stresses(self) -> tuple[dict[str, np.ndarray], dict[str, str]]:
        """Every column that has no other role, and the faults that matter if a model uses one."""
        columns, faults = {}, {}
        for at, name in enumerate(self.names):
            if (
                not name
                or (name == "unit" and self.is_ruled_out("unit"))
                or (at in self.used.values() and at != self.used.get("group"))
            ):
                continue
            if name in columns:
                faults[name] = f'{self.source}: two columns are named "{name}". Rename one.'
            try:
                numbers = self.parse(at, STRESS_UNITS)
                self._note_percentages(at, numbers)
                self.refuse(numbers.marked, at, '"{cell}" is not a number. Correct the cell.')
                units = {temperature_unit(name), temperature_unit(numbers.unit)} - {None}
                self.refuse(np.full(1, len(units) > 1), at, '"{cell}" is not in the unit that the name gives. Use one.')
                columns[name] = numbers.values if np.isfinite(numbers.values).any() else self.labels(at)
            except InputError as error:
                columns[name] = self.labels(at)
                if "is not a number" not in str(error):
                    faults[name] = str(error)
        return columns, faults

    def _note_percentages(self, at: int, numbers: ParsedColumn) -> None:
        cells = self.cells[at] if self.cells[at].dtype == object else ()
        if (row := next((row for row, cell in enumerate(cells) if isinstance(cell, Percentage)), None)) is not None:
            self.notes.append(
                f'In "{self.names[at]}", a cell shown as {100 * cells[row]:g}% is read as {numbers.values[row]:g}. '
                "Give the use stress on that scale."
            )

    def describe_roles(self) -> str:
        return ", ".join(f'{role} from "{self.names[at]}"' for role, at in self.used.items() if role in self._roles)


def _likely_times(names: Mapping[int, str]) -> list[int]:
    """A "T (°C)" is no time. An MTTF is the time only if no other column says that it is."""
    headings = {at: heading(name) for at, name in names.items()}
    found = [at for at, (words, unit) in headings.items() if not (words == "t" and unit.casefold() in NOT_TIMES)]
    if any(headings[at][0] not in ("t", "mttf") for at in found):
        return [at for at in found if headings[at][0] != "mttf"]
    return found


def columns_named(wanted: str, names: Sequence[str]) -> list[int]:
    """Letter case, spacing and a unit in brackets need not match."""
    exact = [at for at, name in enumerate(names) if name == wanted]
    return exact or [at for at, name in enumerate(names) if spoken(wanted) in (spoken(name), heading(name)[0])]
