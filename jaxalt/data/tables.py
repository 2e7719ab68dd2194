"""A table with named columns, from a file or a DataFrame, that knows which column plays which role."""

import copy
import os
import re
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Shaped

from jaxalt.data.columns import frame_columns, grid_columns
from jaxalt.data.numbers import ParsedColumn, Percentage, decimal_marks, is_number, parse_numbers
from jaxalt.data.sheets import read_grid
from jaxalt.data.vocabulary import (
    MENTIONS_TIME,
    NO_COLUMN,
    NOT_TIMES,
    OTHER_TIMES,
    PROFILE_ROLES,
    STRESS_UNITS,
    TIME_UNITS,
    TIMED_ROLES,
    TIMESTAMP,
    TOTALS,
    all_words,
    heading,
    spoken,
    tidy,
    time_unit_in,
)
from jaxalt.options.cures import NAME, cure
from jaxalt.stress.relations import temperature_unit
from jaxalt.support import limits
from jaxalt.support.errors import InputError, listed, unknown
from jaxalt.support.notices import notice, passed_on

Roles = Mapping[str, Collection[str] | re.Pattern[str]]
_HEADER_ROLES = {*TIMED_ROLES, "units", "service_date"}
# These bound the work of rating a row as a header. Longer text is no name.
_MOST_NAMES = 1000
_NAME_LENGTH = 200
# A row with a usual name for its times always outscores one with a less usual name.
_UNUSUAL_HEADER_SCORE = 1
_CALENDAR = re.compile(r"\d[/-]\d|\d\.\d+\.\d|\b(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)", re.IGNORECASE)
_SAMPLED_ROWS = 200
# From here on, a float cannot hold every whole number.
_COUNT_LIMIT = 2**53
# A "Frequency (Hz)" is a stress. The units left out may also stand beside a count.
_NOT_COUNTS = STRESS_UNITS - {"%", "f", "k"}


class UnclearTableError(InputError):
    """The columns do not say what they hold. The table may be in another layout."""


class Table:
    """`roles` gives the usual names for each role, and `chosen` the names that the user picked.

    A column is known by its position, which the methods take as `at`.

    Attributes:
        source: What messages call the table.
        names: Each column's name.
        cells: Each column's cells, as floats or as objects.
        lines: The number that an editor shows beside each row.
        used: The column of each role that has been read so far.
        time_unit: The unit of the times that have been read so far, or "".
        notes: How the table was read.
        warnings: What may be amiss in it.
    """

    def __init__(
        self,
        source: Any,
        label: str,
        roles: Roles,
        chosen: Mapping[str, str],
        sheet: str | int | None,
        decimal: str | None,
    ) -> None:
        self._roles = roles
        self._chosen = chosen
        self._decimal = decimal
        self._point_is_usual = decimal != ","
        self.source = label
        if isinstance(source, str | os.PathLike):
            grid = read_grid(source, sheet, self._header_score)
            self.source = grid.source
            self._point_is_usual = decimal == "." or (decimal is None and grid.separator in (",", " ", "|"))
            columns = grid_columns(grid, self._header_score, self._timed_columns)
        elif hasattr(source, "items"):
            columns = frame_columns(source, label)
        else:
            raise InputError(f"The {label} must be a file's path or a DataFrame, not {type(source).__name__}.")
        self.names = columns.names
        self.cells = columns.cells
        self.lines = columns.lines
        self._merged = columns.merged
        self.notes = [columns.note] if columns.note else []
        self.warnings: list[str] = []
        self.time_unit = ""
        self.used: dict[str, int] = {}
        if not len(self.lines):
            raise InputError(f"{self.source}: has no rows below its column names. Add the data.")
        if len(self.lines) > limits.ROWS:
            raise InputError(f"{self.source}: has more than the limit of {limits.ROWS:,} rows. Merge like rows.")

    def seen_with(self, roles: Roles, chosen: Mapping[str, str] | None = None) -> "Table":
        """The same cells, unread, under other roles."""
        other = copy.copy(self)
        other._roles = roles
        other._chosen = chosen or {}
        other.used = {}
        other.notes = []
        other.warnings = []
        return other

    def keep(self, rows: np.ndarray) -> None:
        """Drop all but `rows`, which are a mask or positions."""
        self.cells = [cells[rows] for cells in self.cells]
        self.lines = self.lines[rows]
        self._merged = {column: mask[rows] for column, mask in self._merged.items()}

    def skip_totals(self) -> None:
        """A last row that is labelled as the total would count every unit again."""
        if len(self.lines) <= 1:
            return
        last_row = (spoken(tidy(cells[-1])) for cells in self.cells)
        if any(map(TOTALS.fullmatch, last_row)):
            self.notes.append(f"Skipped as totals: row {self.lines[-1]}.")
            self.keep(np.arange(len(self.lines) - 1))

    def _header_score(self, row: Sequence[object]) -> int:
        """A point for each role that the row names, and one for having several names. 0 if it is no header."""
        names = [tidy(cell) for cell in row[:_MOST_NAMES] if isinstance(cell, str) and len(cell) < _NAME_LENGTH]
        if not self._roles:
            labels = sum(map(_is_label, names))
            return labels if labels > 1 else 0
        found = [role for role in self._roles if self._candidates(role, names)]
        if not _HEADER_ROLES.intersection(found):
            return _UNUSUAL_HEADER_SCORE if self._is_unusual_header(names) else 0
        score = _UNUSUAL_HEADER_SCORE + len(found)
        if sum(map(bool, names)) > 1:
            score += 1
        return score

    def _is_unusual_header(self, names: Sequence[str]) -> bool:
        """Whether a row has a less usual name for its times, and is no title such as "Date, 2025-01-01"."""
        filled = [name for name in names if name]
        if len(filled) < 2 or any(name[0].isdecimal() for name in filled):
            return False
        if self._roles is PROFILE_ROLES:
            return any(TIMESTAMP.fullmatch(all_words(name)) for name in filled)
        return bool(self._other_times(names))

    def _timed_columns(self, names: Sequence[str]) -> list[int]:
        roles = [role for role in TIMED_ROLES if role in self._roles]
        usual = [column for role in roles for column in self._candidates(role, names)]
        return usual or self._other_times(names)

    def _unchosen(self, names: Sequence[str]) -> dict[int, str]:
        """The names of the columns to which the user gave no role."""
        taken: set[int] = set()
        for name in self._chosen.values():
            if name.casefold() != NO_COLUMN:
                taken.update(columns_named(name, names))
        return {column: name for column, name in enumerate(names) if column not in taken}

    def _other_times(self, names: Sequence[str]) -> list[int]:
        """Columns such as "Month" or "Pull", where nothing else could be the time."""
        if "time" not in self._roles or "time" in self._chosen or self._roles is PROFILE_ROLES:
            return []
        if any(self._candidates(role, names) for role in ("time_lower", "time_upper")):
            return []
        unchosen = self._unchosen(names)
        found = [column for column, name in unchosen.items() if _is_other_time(name)]
        if not found:
            return []
        others = [name for column, name in unchosen.items() if column not in found]
        if any(MENTIONS_TIME.search(all_words(name)) for name in others):
            return []
        # Beside a "Month", a "Pull" only numbers the pulls.
        with_unit = [column for column in found if time_unit_in(names[column])]
        return with_unit or found

    def _candidates(self, role: str, names: Sequence[str]) -> list[int]:
        if self.is_ruled_out(role):
            return []
        if role in self._chosen:
            return columns_named(self._chosen[role], names)
        found = _with_usual_name(self._unchosen(names), self._roles.get(role, ()))
        if role == "time":
            found = _likely_times({column: names[column] for column in found})
        if role == "count":
            found = [column for column in found if heading(names[column]).unit.casefold() not in _NOT_COUNTS]
        exact = [column for column in found if _spells_role(names[column], role)]
        return exact or found

    def is_ruled_out(self, role: str) -> bool:
        """Whether the user said that no column has this role."""
        return self._chosen.get(role, "").casefold() == NO_COLUMN

    def candidates(self, role: str) -> list[int]:
        """The columns that could play `role`."""
        usual = self._candidates(role, self.names)
        if usual or role != "time":
            return usual
        return [column for column in self._other_times(self.names) if not _is_of_the_calendar(self.cells[column])]

    def find(self, role: str) -> int | None:
        """The position of the column that plays `role`, if there is one."""
        found = self.candidates(role)
        if not found and role in self._chosen and not self.is_ruled_out(role):
            raise InputError(f"{self.source}: {unknown('column', self._chosen[role], filter(None, self.names))}")
        if len(found) > 1:
            rivals = listed(self.names[column] for column in found)
            raise UnclearTableError(
                notice(
                    "unclear-column",
                    "{source}: more than one column could be the {role}: {rivals}. Rename the others, or name the "
                    "right one with {column}.",
                    source=self.source,
                    role=role,
                    rivals=rivals,
                    column=cure("column", NAME, key=role),
                )
            )
        return found[0] if found else None

    def require(self, role: str, what: str) -> int:
        """As `find`, for a column that must be there. `what` says what it holds, for the message."""
        column = self.find(role)
        if column is None:
            raise UnclearTableError(
                notice(
                    "no-column",
                    "{source}: has no column for {what}. Its columns are: {names}. Name the right one with {column}.",
                    source=self.source,
                    what=what,
                    names=listed(filter(None, self.names)),
                    column=cure("column", NAME, key=role),
                )
            )
        return column

    def unused(self) -> list[int]:
        return [column for column, name in enumerate(self.names) if name and column not in self.used.values()]

    def chosen_for(self, role: str) -> str | None:
        """The name that the user gave for a role."""
        return self._chosen.get(role)

    def is_named_for(self, role: str, at: int) -> bool:
        """Whether the column has the role by the user's choice or by jaxalt's own name, and not by another tool's."""
        return role in self._chosen or _spells_role(self.names[at], role)

    def place(self, row: int, at: int) -> str:
        return f'{self.source}, row {self.lines[row]}, column "{self.names[at]}"'

    def refuse(self, wrong: Bool[np.ndarray, "rows"], at: int, message: str) -> None:
        """Raise for the first row where `wrong` holds. {cell} in the message stands for its text."""
        if not wrong.any():
            return
        row = int(wrong.argmax())
        sentence = message.replace("{cell}", tidy(self.cells[at][row]))
        others = int(wrong.sum()) - 1
        if others == 1:
            sentence += " 1 more row has the same fault."
        elif others:
            sentence += f" {others:,} more rows have the same fault."
        raise InputError(passed_on(f"{self.place(row, at)}: {sentence}", message))

    @cached_property
    def _decimal_mark(self) -> str | None:
        """The user's, or the only one that the cells show."""
        if self._decimal:
            return self._decimal
        marks: set[str] = set()
        for name, cells in zip(self.names, self.cells, strict=True):
            if name and cells.dtype == object:
                marks |= decimal_marks(cells)
        return marks.pop() if len(marks) == 1 else None

    def parse(self, at: int, units: Collection[str] = ()) -> ParsedColumn:
        """A column as numbers, which may carry one of `units`."""
        return parse_numbers(
            self.cells[at], lambda row: self.place(row, at), lambda: self._decimal_mark, self._point_is_usual, units
        )

    def number_in_name(self, at: int, digits: str) -> float:
        place = f'{self.source}, column "{self.names[at]}"'
        cells = np.array([digits], object)
        numbers = parse_numbers(cells, lambda _: place, lambda: self._decimal_mark, self._point_is_usual)
        return numbers.values[0]

    def numbers_if_any(self, at: int) -> Float[np.ndarray, "rows"]:
        """For a look at a column that has no role: all NaN unless it holds numbers."""
        try:
            return self.parse(at, TIME_UNITS).values
        except InputError:
            return np.full(len(self.lines), np.nan)

    def refuse_merged(self, at: int) -> None:
        message = "is a merged cell, which could hold for each row or for all together. Unmerge it, and fill each row."
        if at in self._merged:
            self.refuse(self._merged[at], at, message)

    def counts(self, role: str, at: int, empty: float | None = None) -> Float[np.ndarray, "rows"]:
        """Numbers of units. An empty cell is refused, unless it stands for `empty`."""
        values = self.numbers(role, at).values
        wrong = ~((values >= 0) & (values < _COUNT_LIMIT) & (values == np.round(values)))
        if empty is not None:
            wrong &= ~np.isnan(values)
        self.refuse(wrong, at, 'needs a whole number of units, 0 or more, not "{cell}". Correct the cell.')
        if empty is None:
            return values
        return np.where(np.isnan(values), empty, values)

    def numbers(self, role: str, at: int, *, marks: bool = False) -> ParsedColumn:
        """Read a column for `role`. With `marks`, a cell may mark a survivor, as in 140+."""
        self.used[role] = at
        timed = role in TIMED_ROLES
        self.refuse_merged(at)
        numbers = self.parse(at, TIME_UNITS if timed else ())
        if not marks:
            self.refuse(numbers.marked, at, '"{cell}" has a survivor\'s mark, which only a time can have. Remove it.')
        if timed:
            self.take_time_unit(time_unit_in(self.names[at]), at)
            self.take_time_unit(numbers.unit, at)
        return numbers

    def take_time_unit(self, unit: str, at: int) -> None:
        if unit and self.time_unit and unit != self.time_unit:
            raise InputError(
                f'{self.source}, column "{self.names[at]}": has times in {unit}, beside times in {self.time_unit}. '
                "Use one unit."
            )
        self.time_unit = self.time_unit or unit

    def labels(self, at: int) -> Shaped[np.ndarray, "rows"]:
        """A column as text, with 1, 1.0 and "1" all the same."""
        cells = self.cells[at].tolist()
        # NaN, which equals nothing, is left out and becomes "".
        known = {cell: _as_label(cell) for cell in set(cells) if cell == cell}
        return np.array([known.get(cell, "") for cell in cells], object)

    def stresses(self) -> tuple[dict[str, Shaped[np.ndarray, "rows"]], dict[str, str]]:
        """Every column that has no other role, and the faults that matter if a model uses one."""
        stresses = {}
        faults = {}
        for column, name in enumerate(self.names):
            if not self._may_be_stress(column):
                continue
            if name in stresses:
                faults[name] = f'{self.source}: two columns are named "{name}". Rename one.'
            try:
                stresses[name] = self._stress_values(column)
            except InputError as error:
                stresses[name] = self.labels(column)
                # Plain text is no fault, since it may name the levels of a factor.
                if "is not a number" not in str(error):
                    faults[name] = str(error)
        return stresses, faults

    def _may_be_stress(self, column: int) -> bool:
        name = self.names[column]
        if not name or (name == "unit" and self.is_ruled_out("unit")):
            return False
        return column not in self.used.values() or column == self.used.get("group")

    def _stress_values(self, column: int) -> Shaped[np.ndarray, "rows"]:
        numbers = self.parse(column, STRESS_UNITS)
        self._note_percentages(column, numbers)
        self.refuse(numbers.marked, column, '"{cell}" is not a number. Correct the cell.')
        units = {temperature_unit(self.names[column]), temperature_unit(numbers.unit)} - {None}
        if len(units) > 1:
            first_row = np.array([True])
            self.refuse(first_row, column, '"{cell}" is not in the unit that the name gives. Use one.')
        if np.isfinite(numbers.values).any():
            return numbers.values
        return self.labels(column)

    def _note_percentages(self, column: int, numbers: ParsedColumn) -> None:
        if self.cells[column].dtype != object:
            return
        for row, cell in enumerate(self.cells[column]):
            if isinstance(cell, Percentage):
                self.notes.append(
                    f'In "{self.names[column]}", a cell shown as {100 * cell:g}% is read as {numbers.values[row]:g}. '
                    "Give the use stress on that scale."
                )
                return

    def describe_roles(self) -> str:
        phrases = [f'{role} from "{self.names[column]}"' for role, column in self.used.items() if role in self._roles]
        return ", ".join(phrases)


def _is_label(text: str) -> bool:
    """Whether text is words, and neither a number nor a row that was split at the wrong separator."""
    return bool(spoken(text)) and not is_number(text) and not re.search(r"[;|]", text)


def _as_label(cell: object) -> str:
    text = tidy(cell)
    whole, _, fraction = text.replace(",", ".").partition(".")
    if whole.lstrip("-").isdecimal() and fraction in ("0", "00"):
        return whole
    return text


def _spells_role(name: str, role: str) -> bool:
    return heading(name).words == role.replace("_", " ")


def _with_usual_name(names: Mapping[int, str], usual: Collection[str] | re.Pattern[str]) -> list[int]:
    if isinstance(usual, re.Pattern):
        return [column for column, name in names.items() if usual.fullmatch(all_words(name))]
    spellings = {name.replace(" ", "") for name in usual}
    return [column for column, name in names.items() if heading(name).words.replace(" ", "") in spellings]


def _is_of_the_calendar(cells: Shaped[np.ndarray, "rows"]) -> bool:
    """Whether a "Month" or a "Day" holds such as 2025-01 or "Jan 25"."""
    if cells.dtype != object:
        return False
    sample = [tidy(cell) for cell in cells[:_SAMPLED_ROWS]]
    return sum(bool(_CALENDAR.search(text)) for text in sample) > len(sample) / 2


def _is_other_time(name: str) -> bool:
    """A "Pull (N)" or a "Pull (g)" is a force."""
    words, unit = heading(name)
    is_force = words == "pull" and "(n)" in name.casefold()
    return bool(OTHER_TIMES.fullmatch(words)) and (not unit or unit in TIME_UNITS) and not is_force


def _likely_times(names: Mapping[int, str]) -> list[int]:
    """A "T (°C)" is no time. An MTTF is the time only if no other column says that it is."""
    found = {}
    for column, name in names.items():
        parts = heading(name)
        if parts.words != "t" or parts.unit.casefold() not in NOT_TIMES:
            found[column] = parts.words
    if any(words not in ("t", "mttf") for words in found.values()):
        return [column for column, words in found.items() if words != "mttf"]
    return list(found)


def columns_named(wanted: str, names: Sequence[str]) -> list[int]:
    """Letter case, spacing and a unit in brackets need not match."""
    exact = [column for column, name in enumerate(names) if name == wanted]
    if exact:
        return exact
    return [column for column, name in enumerate(names) if spoken(wanted) in (spoken(name), heading(name).words)]
