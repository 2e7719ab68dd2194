"""Leaving rows out by conditions such as "voltage<300"."""

import operator
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Shaped

from jaxalt.data.climates import climate_in, humidity_name
from jaxalt.data.dates import column_days, date_from, day_number, order_shown, readings
from jaxalt.data.tables import Table, columns_named
from jaxalt.data.vocabulary import STRESS_UNITS, TIME_UNITS, tidy
from jaxalt.options.cures import cure
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed, unknown
from jaxalt.support.notices import notice

_COMPARISONS = {
    **dict.fromkeys(("<=", "≤"), operator.le),
    **dict.fromkeys((">=", "≥"), operator.ge),
    **dict.fromkeys(("!=", "≠", "<>"), operator.ne),
    **dict.fromkeys(("==", "="), operator.eq),
    "<": operator.lt,
    ">": operator.gt,
}
_FORM = re.compile(rf"(?P<column>.+?)(?P<sign>{'|'.join(_COMPARISONS)})(?P<value>[^<>=]+)")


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

    @property
    def is_inequality(self) -> bool:
        """Whether it asks for less or more, which only numbers can answer."""
        return _COMPARISONS[self.sign] not in (operator.eq, operator.ne)

    def holds(self, values: Shaped[np.ndarray, "rows"], source: str) -> Bool[np.ndarray, "rows"]:
        """For a column of numbers or of labels."""
        compare = _COMPARISONS[self.sign]
        numeric = values.dtype != object
        if self.is_inequality:
            if not numeric or self.number is None:
                raise InputError(
                    notice(
                        "condition-not-numeric",
                        "{source}: {where} needs numbers on both sides. Compare text by = or !=.",
                        source=source,
                        where=cure("where", str(self)),
                    )
                )
            return compare(values, self.number)
        same = values == self.number if numeric else _same_text(values, self.value)
        if not same.any():
            found = listed(dict.fromkeys(map(tidy, values.tolist())))
            raise InputError(
                notice(
                    "condition-never-holds",
                    '{source}: "{column}" is never {value}. Give {where} one of its values: {found}.',
                    source=source,
                    column=self.column,
                    value=self.value,
                    where=cure("where"),
                    found=found,
                )
            )
        return compare(same, True)


def _same_text(labels: Shaped[np.ndarray, "rows"], text: str) -> Bool[np.ndarray, "rows"]:
    return np.char.lower(labels.astype(str)) == text.lower()


def parse_condition(text: object) -> Condition:
    parts = _FORM.fullmatch(text.strip()) if isinstance(text, str) else None
    if parts is None:
        raise InputError(
            notice(
                "not-a-condition",
                '{where} is not a condition. Write one comparison, as in "voltage<300" or "lot!=B", and give each '
                "further one apart.",
                where=cure("where", str(text)),
            )
        )
    return Condition(column=tidy(parts["column"]), sign=parts["sign"], value=tidy(parts["value"]).strip("'\""))


def _comparable_values(table: Table, column: int, condition: Condition) -> Shaped[np.ndarray, "rows"]:
    """Numbers if the condition has a number and the column has too. Otherwise labels."""
    if condition.number is None:
        return table.labels(column)
    try:
        return table.parse(column, {*STRESS_UNITS, *TIME_UNITS}).values
    except InputError:
        labels = table.labels(column)
        if not condition.is_inequality and _same_text(labels, condition.value).any():
            return labels
        climate = climate_in(table, column)
        if climate is not None and climate.stress.fault:
            raise InputError(climate.stress.fault) from None
        if climate is not None:
            return climate.stress.values
        if condition.is_inequality:
            raise
        return labels


def _humidities_named(table: Table, name: str) -> dict[int, Shaped[np.ndarray, "rows"]]:
    """For a name such as "Condition.rh", the humidities within that column's cells."""
    found = {}
    for column in columns_named(name, [humidity_name(header) for header in table.names]):
        climate = climate_in(table, column)
        if climate is not None and climate.humidity is not None:
            found[column] = climate.humidity.values
    return found


def apply_condition(table: Table, condition: Condition, date_order: str | None) -> int:
    """Keep the rows for which it holds. Returns its column."""
    found = columns_named(condition.column, table.names)
    humidities = {} if found else _humidities_named(table, condition.column)
    found = found or list(humidities)
    if len(found) != 1:
        raise InputError(
            notice(
                "unknown-column",
                "{source}, {where}: {error}",
                source=table.source,
                where=cure("where"),
                error=unknown("column", condition.column, filter(None, table.names)),
            )
        )
    (column,) = found
    if humidities:
        values = humidities[column]
        test = condition
    elif condition.number is None and readings(condition.value):
        # Dates are compared as numbers of days.
        order = date_order or order_shown(table.cells[column])
        values = column_days(table, column, order)
        day = day_number(date_from(condition.value, order, str(cure("where"))))
        test = condition._replace(value=str(day))
    else:
        values = _comparable_values(table, column, condition)
        test = condition
    if values.dtype != object and condition.is_inequality:
        table.refuse(
            np.isnan(values),
            column,
            notice(
                "empty-cell",
                "{lack}, so {where} cannot judge the row. Fill it in.",
                lack="has no humidity" if humidities else "is empty",
                where=cure("where", str(condition)),
            ),
        )
    kept = test.holds(values, table.source)
    table.notes.append(describe_kept(condition, kept, "row", table.source))
    table.keep(kept)
    return column


def describe_kept(condition: Condition, kept: Bool[np.ndarray, "rows"], noun: str, source: str) -> str:
    if not kept.any():
        raise InputError(
            notice(
                "condition-never-holds",
                "{source}: {where} holds for no {noun}. It must name those to keep.",
                source=source,
                where=cure("where", str(condition)),
                noun=noun,
            )
        )
    return f"Kept where {condition}: {counted(int(kept.sum()), noun)}, leaving out {int((~kept).sum()):,}."
