"""A table with named columns, from a file or a DataFrame, that knows which column plays which role."""

import os
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np

from jaxalt import limits
from jaxalt.data.numbers import Numbers, decimal_marks, parse_numbers
from jaxalt.data.sheets import HEADER_SEARCH_ROWS, Grid, read_grid
from jaxalt.data.vocabulary import MISSING, STRESS_UNITS, TIME_UNITS, TIMED_ROLES, heading, spoken, tidy
from jaxalt.errors import InputError, listed, unknown
from jaxalt.model.relations import temperature_unit

Roles = Mapping[str, Collection[str]]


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
        self.notes: list[str] = []
        self.time_unit = ""
        self.used: dict[str, int] = {}
        self.source, self._point_is_usual = label, decimal != ","
        if isinstance(source, str | os.PathLike):
            self._take_grid(read_grid(source, sheet, self._header_score))
        elif hasattr(source, "items"):
            self._take_frame(source)
        else:
            raise InputError(f"The {label} must be a file's path or a DataFrame, not {type(source).__name__}.")
        if not len(self.lines):
            raise InputError(f"{self.source}: has no rows below its column names. Add the data.")
        if len(self.lines) > limits.ROWS:
            raise InputError(f"{self.source}: has more than the limit of {limits.ROWS:,} rows. Merge like rows.")

    def _take_frame(self, frame: Any) -> None:
        def cells(column: Any) -> np.ndarray:
            array = np.atleast_1d(np.asarray(column))
            if array.dtype.kind in "iuf":
                return array.astype(float)
            if array.dtype.kind in "mM":
                return array.astype(str).astype(object)
            listing = [None if str(cell) in ("<NA>", "NaT") else cell for cell in array.tolist()]
            return np.array([cell if isinstance(cell, int | float) else tidy(cell) for cell in listing], object)

        items = list(frame.items())
        self.names, self.cells = [tidy(name) for name, _ in items], [cells(column) for _, column in items]
        if len({column.shape for column in self.cells}) > 1:
            raise InputError(f"{self.source}: its columns differ in length. Give each one value a row.")
        index = np.asarray(getattr(frame, "index", np.arange(len(self.cells[0]) if items else 0)))
        filled = np.zeros(len(index), bool)
        for column in self.cells:
            filled |= (column == column) & (column != "") if column.dtype == object else ~np.isnan(column)
        self.cells, self.lines = [column[filled] for column in self.cells], index[filled]

    def _header_score(self, row: Sequence[Any]) -> int:
        names = [tidy(cell) for cell in row[:1000] if isinstance(cell, str) and len(cell) < 200]
        found = [role for role in self._roles if self._candidates(role, names)]
        return len(found) + (sum(map(bool, names)) > 1) if set(found) & set(TIMED_ROLES) else 0

    def _take_grid(self, grid: Grid) -> None:
        self.source = grid.source
        self._point_is_usual = self._decimal == "." or (self._decimal is None and grid.separator in (",", " ", "|"))
        filled = [
            index
            for index, row in enumerate(grid.rows)
            if any(cell.strip() if isinstance(cell, str) else cell is not None for cell in row)
        ]
        if not filled:
            raise InputError(f"{self.source}: is empty. Give a table with a row of column names.")
        head = filled[:HEADER_SEARCH_ROWS]
        top = max(head, key=lambda index: self._header_score(grid.rows[index]))
        if not self._header_score(grid.rows[top]):
            top = max(head, key=lambda index: sum(bool(tidy(cell)) for cell in grid.rows[index]))
        self.names = [tidy(cell) for cell in grid.rows[top]]
        body = [index for index in filled if index > top]
        if body and self._holds_units(grid.rows[body[0]]):
            units = [tidy(cell).strip("()[]") for cell in grid.rows[body.pop(0)]]
            pairs = zip_longest(self.names, units[: len(self.names)], fillvalue="")
            self.names = [
                name if unit in MISSING or not unit.strip("-=:") else f"{name} ({unit})" for name, unit in pairs
            ]
        asides = {index for index in body if self._is_aside(grid.rows[index], grid.rows[top])}
        body = [index for index in body if index not in asides]
        self.lines = np.array([grid.lines[index] for index in body], np.int64)
        self._take_columns([grid.rows[index] for index in body], grid.separator)
        skipped = [grid.lines[index] for index in sorted({*filled[: filled.index(top)], *asides})]
        self.notes.append(
            f"{self.source}: {grid.form}, with the column names in row {grid.lines[top]}."
            + (f" Skipped as titles, comments or repeated names: row {listed(skipped)}." if skipped else "")
        )

    def _take_columns(self, rows: list[Sequence[Any]], separator: str) -> None:
        width = len(self.names)
        for index, row in enumerate(rows):
            if len(row) > width and separator and any(tidy(cell) for cell in row[width:]):
                raise InputError(
                    f"{self.source}, row {self.lines[index]}: has {len(row)} cells, but there are {width} column "
                    f'names. If a value holds a "{separator}", put it in quotation marks.'
                )
        self.cells = [np.array([row[at] if at < len(row) else "" for row in rows], object) for at in range(width)]

    def _holds_units(self, row: Sequence[Any]) -> bool:
        cells = [tidy(cell) for cell in row]
        timed = [at for role in TIMED_ROLES if role in self._roles for at in self._candidates(role, self.names)]
        if any(char.isdigit() for cell in cells for char in cell):
            return False
        only_units = all(
            not spoken(cell) or cell.strip("()[]").casefold() in STRESS_UNITS - {"c", "f"} for cell in cells
        )
        return only_units or any(at < len(cells) and spoken(cells[at]) in TIME_UNITS for at in timed)

    @staticmethod
    def _is_aside(row: Sequence[Any], header: Sequence[Any]) -> bool:
        first = row[0]
        if isinstance(first, str) and first.startswith(("# ", "```")) and (len(row) < len(header) or not any(row[1:])):
            return True
        return row == header

    def _candidates(self, role: str, names: Sequence[str]) -> list[int]:
        if role in self._chosen:
            wanted = spoken(self._chosen[role])
            exact = [at for at, name in enumerate(names) if name == self._chosen[role]]
            return exact or [at for at, name in enumerate(names) if wanted in (spoken(name), heading(name)[0])]
        taken = {spoken(name) for name in self._chosen.values()}
        words = ["" if spoken(name) in taken else heading(name)[0] for name in names]
        own = [at for at, word in enumerate(words) if word == role.replace("_", " ")]
        usual = {name.replace(" ", "") for name in self._roles[role]}
        return own or [at for at, word in enumerate(words) if word.replace(" ", "") in usual]

    def find(self, role: str) -> int | None:
        """The position of the column that plays `role`, if there is one."""
        found = self._candidates(role, self.names)
        if not found and role in self._chosen:
            raise InputError(f"{self.source}: {unknown('column', self._chosen[role], filter(None, self.names))}")
        if len(found) > 1:
            raise InputError(
                f"{self.source}: more than one column could be the {role}: {listed(self.names[at] for at in found)}. "
                f"Rename the others, or name the right one with --column {role}=NAME."
            )
        return found[0] if found else None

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

    def _parse(self, at: int, units: Collection[str]) -> Numbers:
        return parse_numbers(
            self.cells[at], lambda row: self.place(row, at), lambda: self._decimal_mark, self._point_is_usual, units
        )

    def numbers(self, role: str, at: int, *, marks: bool = False) -> Numbers:
        self.used[role] = at
        timed = role in TIMED_ROLES
        numbers = self._parse(at, TIME_UNITS if timed else ())
        if not marks:
            self.refuse(numbers.marked, at, '"{cell}" has a survivor\'s mark, which only a time can have. Remove it.')
        for unit in (heading(self.names[at])[1], numbers.unit) if timed else ():
            if unit and self.time_unit and unit != self.time_unit:
                raise InputError(
                    f'{self.source}, column "{self.names[at]}": has times in {unit}, beside times in {self.time_unit}. '
                    "Use one unit."
                )
            self.time_unit = self.time_unit or unit
        return numbers

    def labels(self, at: int) -> np.ndarray:
        """A column as text, with 1, 1.0 and "1" all the same."""

        def label(cell: Any) -> str:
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
            if not name or (at in self.used.values() and at != self.used.get("group")):
                continue
            if name in columns:
                faults[name] = f'{self.source}: two columns are named "{name}". Rename one.'
            try:
                numbers = self._parse(at, STRESS_UNITS)
                self.refuse(numbers.marked, at, '"{cell}" is not a number. Correct the cell.')
                units = {temperature_unit(name), temperature_unit(numbers.unit)} - {None}
                self.refuse(np.full(1, len(units) > 1), at, '"{cell}" is not in the unit that the name gives. Use one.')
                columns[name] = numbers.values if np.isfinite(numbers.values).any() else self.labels(at)
            except InputError as error:
                columns[name] = self.labels(at)
                if "is not a number" not in str(error):
                    faults[name] = str(error)
        return columns, faults

    def describe_roles(self) -> str:
        return ", ".join(f'{role} from "{self.names[at]}"' for role, at in self.used.items())
