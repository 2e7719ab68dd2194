"""Rows of averages, totals and the like, which would count as units."""

import re
from collections.abc import Callable

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import ROW_NAMES, SUMMARIES, TOTALS, spoken, tidy
from jaxalt.support.errors import listed

Statistic = Callable[[np.ndarray], float]


def _geometric_mean(values: np.ndarray) -> float:
    return float(np.exp(np.log(values).mean()))


def _sample_sd(values: np.ndarray) -> float:
    return float(values.std(ddof=1))


# What a row should hold, if its label has one of these words.
_STATISTICS: dict[str, tuple[Statistic, ...]] = {
    r"averages?|avg|ave|means?|mttf|mtbf|geomean": (np.mean, _geometric_mean),
    r"(sub)?totals?|sum": (np.sum,),
    r"medians?|med": (np.median,),
    r"min|minimum": (np.min,),
    r"max|maximum": (np.max,),
    r"range": (np.ptp,),
    r"sd|std|st ?dev|deviation": (_sample_sd, np.std),
}
_ANY_STATISTIC = re.compile(rf"\b({'|'.join(_STATISTICS)})\b")
# A statistic is usually rounded, by up to this share of the data's range.
_ROUNDING = 0.005
# More labelled rows than this number, or this share, are a level of some column, and no summaries.
_MOST_SUMMARIES = 1000
_LARGEST_SUMMARY_SHARE = 3 / 4


def _is_label(cell: object) -> bool:
    if not isinstance(cell, str) or not cell.strip()[:1].isalpha():
        return False
    return bool(_ANY_STATISTIC.search(spoken(cell)) or SUMMARIES.fullmatch(spoken(cell)))


def _labelled_rows(table: Table) -> dict[int, int]:
    """The column of the label, for each row that has one and no status."""
    labelled: dict[int, int] = {}
    for column, cells in enumerate(table.cells):
        if cells.dtype != object:
            continue
        labels = set(filter(_is_label, set(cells.tolist())))
        if labels:
            labelled |= {row: column for row, cell in enumerate(cells) if cell in labels}
    for status_column in table.candidates("status"):
        statuses = table.cells[status_column]
        labelled = {
            row: column for row, column in labelled.items() if column == status_column or not tidy(statuses[row])
        }
    return labelled


def _numbers(table: Table, column: int, labelled: dict[int, int]) -> Float[np.ndarray, "rows"]:
    """NaN where a cell is a label or is empty, and throughout a column of text."""
    cells = table.cells[column]
    label_rows = [row for row, label_column in labelled.items() if label_column == column]
    if label_rows:
        table.cells[column] = cells.copy()
        table.cells[column][label_rows] = ""
    try:
        return table.numbers_if_any(column)
    finally:
        table.cells[column] = cells


def _tolerance(data: np.ndarray) -> float:
    return _ROUNDING * float(np.ptp(data))


def _statistics_named(label: str) -> list[Statistic]:
    named: list[Statistic] = []
    for words, statistics in _STATISTICS.items():
        if re.search(rf"\b({words})\b", label):
            named += statistics
    return named


def _block_above(row: int, is_data: Bool[np.ndarray, "rows"]) -> Int[np.ndarray, "block"]:
    """The last unbroken run of data rows before `row`."""
    above = np.flatnonzero(is_data[:row])
    breaks = np.flatnonzero(np.diff(above) > 1)
    if len(breaks):
        return above[breaks[-1] + 1 :]
    return above


@np.errstate(invalid="ignore", divide="ignore")
def _holds_its_statistic(
    label: str, row: int, columns: list[Float[np.ndarray, "rows"]], is_data: Bool[np.ndarray, "rows"]
) -> bool:
    """Of all the data, or of the block of rows above it."""
    statistics = _statistics_named(label)
    block = _block_above(row, is_data)
    for values in columns:
        for rows in (np.flatnonzero(is_data), block):
            data = values[rows][np.isfinite(values[rows])]
            if len(set(data.tolist())) < 2:
                continue
            if any(np.isclose(values[row], statistic(data), rtol=0, atol=_tolerance(data)) for statistic in statistics):
                return True
    return False


def _names_rows(table: Table, column: int, is_data: Bool[np.ndarray, "rows"]) -> bool:
    """Whether a label there cannot be the name of a level, such as a load that is "max"."""
    if column in table.candidates("unit") or ROW_NAMES.fullmatch(spoken(table.names[column])):
        return True
    return column in table.candidates("time") or not any(map(tidy, table.cells[column][is_data]))


def _is_a_level(table: Table, row: int, column: int) -> bool:
    """A level's name is on the row before or after too, where a summary of one kind comes once for a block."""
    neighbours = table.cells[column][max(row - 1, 0) : row + 2].tolist()
    return neighbours.count(table.cells[column][row]) > 1


def skip_summary_rows(table: Table) -> None:
    """A labelled row goes if its numbers are that statistic of the others, or if it stands among the rows' names."""
    labelled = _labelled_rows(table)
    if not labelled or len(labelled) > len(table.lines) * _LARGEST_SUMMARY_SHARE:
        return
    is_data = np.ones(len(table.lines), bool)
    is_data[list(labelled)] = False
    columns = [_numbers(table, column, labelled) for column in range(len(table.names))]
    names_rows = {column: _names_rows(table, column, is_data) for column in set(labelled.values())}
    labelled = {
        row: column for row, column in labelled.items() if names_rows[column] or not _is_a_level(table, row, column)
    }
    if len(labelled) > _MOST_SUMMARIES:
        return

    confirmed = []
    presumed = []
    for row, column in labelled.items():
        label = spoken(table.cells[column][row])
        if _holds_its_statistic(label, row, columns, is_data):
            confirmed.append(row)
        elif names_rows[column] and (SUMMARIES.fullmatch(label) or TOTALS.fullmatch(label)):
            presumed.append(row)

    if confirmed:
        table.notes.append(f"Skipped as summaries, such as an average: row {listed(table.lines[confirmed])}.")
    if presumed:
        table.warnings.append(
            f"Skipped as summaries, by their names alone: row {listed(table.lines[presumed])}. If one is a unit, "
            "rename it."
        )
    if confirmed or presumed:
        table.keep(~np.isin(np.arange(len(table.lines)), [*confirmed, *presumed]))
