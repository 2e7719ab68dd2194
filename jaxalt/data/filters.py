"""Leaving rows out by conditions such as "voltage<300"."""

import operator
import re
from typing import NamedTuple

import numpy as np

from jaxalt.data.dates import column_days, date_from, day_number, order_shown, readings
from jaxalt.data.tables import Table, columns_named
from jaxalt.data.vocabulary import STRESS_UNITS, TIME_UNITS, tidy
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed, unknown

_COMPARISONS = {
    **dict.fromkeys(("<=", "≤"), operator.le),
    **dict.fromkeys((">=", "≥"), operator.ge),
    **dict.fromkeys(("!=", "≠", "<>"), operator.ne),
    **dict.fromkeys(("==", "="), operator.eq),
    "<": operator.lt,
    ">": operator.gt,
}
_FORM = re.compile(rf"(.+?)({'|'.join(_COMPARISONS)})([^<>=]+)")


class Condition(NamedTuple):
    column: str
    sign: str
    value: str

    def __str__(self) -> str:
        return f"{self.column}{self.sign}{self.value}"

    @property
    def number(self) -> float | None:
        try:
            return float(self.value)
        except ValueError:
            return None

    def holds(self, values: np.ndarray, source: str) -> np.ndarray:
        """For a column of numbers or of labels."""
        compare, numeric = _COMPARISONS[self.sign], values.dtype != object
        if compare not in (operator.eq, operator.ne):
            if not numeric or self.number is None:
                raise InputError(f'{source}: --where "{self}" needs numbers on both sides. Compare text by = or !=.')
            return compare(values, self.number)
        same = values == self.number if numeric else np.char.lower(values.astype(str)) == self.value.lower()
        if not same.any():
            found = listed(dict.fromkeys(map(tidy, values.tolist())))
            raise InputError(f'{source}: "{self.column}" is never {self.value}. Give --where one of: {found}.')
        return compare(same, True)


def parse_condition(text: object) -> Condition:
    if not isinstance(text, str) or not (parts := _FORM.fullmatch(text.strip())):
        raise InputError(
            f'--where "{text}" is not a condition. Write one comparison, as in "voltage<300" or "lot!=B", and '
            "repeat the flag for more."
        )
    return Condition(tidy(parts[1]), parts[2], tidy(parts[3]).strip("'\""))


def apply_condition(table: Table, condition: Condition, date_order: str | None) -> int:
    """Keep the rows for which it holds. Returns its column."""
    found = columns_named(condition.column, table.names)
    if len(found) != 1:
        raise InputError(f"{table.source}, --where: {unknown('column', condition.column, filter(None, table.names))}")
    at, test = found[0], condition
    if condition.number is None and readings(condition.value):
        order = date_order or order_shown(table.cells[at])
        values = column_days(table, at, order)
        test = condition._replace(value=str(day_number(date_from(condition.value, order, "--where"))))
    elif condition.number is None:
        values = table.labels(at)
    else:
        try:
            values = table.parse(at, {*STRESS_UNITS, *TIME_UNITS}).values
        except InputError:
            if _COMPARISONS[condition.sign] not in (operator.eq, operator.ne):
                raise
            values = table.labels(at)
    if values.dtype != object and _COMPARISONS[condition.sign] not in (operator.eq, operator.ne):
        table.refuse(np.isnan(values), at, f'is empty, so --where "{condition}" cannot judge the row. Fill it in.')
    kept = test.holds(values, table.source)
    table.notes.append(describe_kept(condition, kept, "row", table.source))
    table.keep(kept)
    return at


def describe_kept(condition: Condition, kept: np.ndarray, noun: str, source: str) -> str:
    if not kept.any():
        raise InputError(f'{source}: --where "{condition}" holds for no {noun}. It must name those to keep.')
    return f"Kept where {condition}: {counted(int(kept.sum()), noun)}, leaving out {int((~kept).sum()):,}."
