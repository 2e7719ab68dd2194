"""The first rows of a table, as they stand in its file."""

from typing import NamedTuple

from jaxalt.data.reading import roles_in
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import tidy
from jaxalt.options.data import DataSpec

PREVIEW_ROWS = 12
_MOST_COLUMNS = 60


class Preview(NamedTuple):
    """`lines` has the number that an editor shows beside each of the `rows`. `size` counts all rows. `roles`
    has the role that each column's name suggests, if any."""

    names: list[str]
    lines: list[int]
    rows: list[list[str]]
    size: int
    roles: dict[str, str]


def preview(spec: DataSpec) -> Preview:
    roles = roles_in(spec.layout, spec.as_of)
    chosen = {role: name for role, name in spec.column.items() if role in roles}
    table = Table(spec.source, label="data", roles=roles, chosen=chosen, sheet=spec.sheet, decimal=spec.decimal)
    lines = table.lines[:PREVIEW_ROWS].tolist()
    rows = [[tidy(cells[row]) for cells in table.cells[:_MOST_COLUMNS]] for row in range(len(lines))]
    suggested = {table.names[column]: role for role in roles for column in table.candidates(role)}
    return Preview(names=table.names[:_MOST_COLUMNS], lines=lines, rows=rows, size=len(table.lines), roles=suggested)
