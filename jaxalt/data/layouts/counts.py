"""Tables of failures among units: lots that are looked at once, and readouts of the same units."""

from typing import NamedTuple

import numpy as np

from jaxalt.data.layouts.observations import Instructions, Observations, inspected
from jaxalt.data.layouts.units import read_counts, read_times
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import REMARKS, all_words
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed


class _Counts(NamedTuple):
    """`units` is NaN where its cell is empty. `failures` are `cumulative` if their header says so."""

    time: np.ndarray
    units: np.ndarray
    failures: np.ndarray
    cumulative: bool
    time_at: int
    units_at: int
    failures_at: int


def _read_counts(table: Table) -> _Counts:
    ends = table.find("time") is None and table.find("time_upper") is not None
    time_at = table.require("time_upper" if ends else "time", "the time of each look")
    time, marked = read_times(table, "time", time_at)
    table.refuse(np.isnan(time) | marked, time_at, 'needs the time of the look, not "{cell}". Correct the cell.')
    cumulative = table.find("failures") is None and table.find("cumulative_failures") is not None
    role = "cumulative_failures" if cumulative else "failures"
    failures_at = table.require(role, "the number of failures")
    failures = table.counts(role, failures_at)
    message = "failures at time 0 have no likelihood. If they never ran, take them off both counts."
    table.refuse((time == 0) & (failures > 0), failures_at, message)
    if table.find("units") is None and (survivors_at := table.find("survivors")) is not None:
        units = table.counts("survivors", survivors_at) + failures
        return _Counts(time, units, failures, cumulative, time_at, survivors_at, failures_at)
    units_at = table.require("units", "the number of units on test")
    return _Counts(time, table.counts("units", units_at, np.nan), failures, cumulative, time_at, units_at, failures_at)


def read_lots(table: Table, told: Instructions) -> Observations:
    counts = _read_counts(table)
    table.refuse(np.isnan(counts.units), counts.units_at, "is empty. Give the number of units in the lot.")
    survivors = counts.units - counts.failures
    table.refuse(survivors < 0, counts.failures_at, "{cell} failures are more than the lot has units. Correct one.")
    if counts.cumulative and len(set(counts.time)) > 1:
        table.warnings.append("The failures are cumulative. If the rows are the same units, give --layout readout.")
    if "survivors" not in table.used and (at := table.find("survivors")) is not None:
        wrong = table.counts("survivors", at) != survivors
        table.refuse(wrong, at, "{cell} survivors and the failures do not add up to the units. Correct one.")
    rows = inspected(np.zeros(len(survivors)), counts.time, counts.failures, survivors)
    reading = f"{counted(len(survivors), 'lot')}, each looked at once: its failures came at some time before the look"
    return Observations(rows, np.arange(len(survivors)), reading)


def _refined(runs: np.ndarray, labels: np.ndarray) -> np.ndarray:
    codes = np.unique(labels, return_inverse=True)[1]
    return np.unique(runs * (codes.max() + 1) + codes, return_inverse=True)[1]


def _previous(runs: np.ndarray, time: np.ndarray) -> np.ndarray:
    """The row of each one's run that comes before it in time, or -1."""
    order = np.lexsort((time, runs))
    previous = np.empty(len(runs), int)
    previous[order] = np.where(np.diff(runs[order], prepend=-1) == 0, np.roll(order, 1), -1)
    return previous


def _repeats(runs: np.ndarray, time: np.ndarray) -> int:
    """How many rows have the time of another in their run."""
    return len(runs) - _refined(runs, time).max() - 1


def _runs(table: Table, counts: _Counts) -> tuple[np.ndarray, list[int]]:
    """A code for each row's run, and the columns that tell runs apart.

    A column does so if it parts rows of one time, or marks out blocks that start afresh. One that numbers the rows,
    or that changes while the counts go on, does not.
    """
    labels = {at: table.labels(at) for at in table.unused() if not REMARKS.fullmatch(all_words(table.names[at]))}
    runs = np.zeros(len(counts.time), int)
    keys: list[int] = []
    for at in sorted(labels, key=lambda at: len(set(labels[at]))):
        finer, previous = _refined(runs, labels[at]), _previous(runs, counts.time)
        if finer.max() == runs.max() or (labels[at] == "").any():
            continue
        changes = (previous >= 0) & (finer != finer[previous])
        left = (counts.units - counts.failures)[previous]
        goes_on = ((counts.units == left) & (counts.units < np.nanmax(counts.units)))[changes].all()
        numbers_rows = 2 * (np.bincount(finer) == 1).sum() > len(runs)
        if _repeats(finer, counts.time) < _repeats(runs, counts.time) or not (goes_on or numbers_rows):
            runs, keys = finer, [*keys, at]
    return runs, keys


def _on_test(counts: _Counts, previous: np.ndarray, failures: np.ndarray, removed: np.ndarray) -> np.ndarray:
    """The units that ran up to each readout. An empty cell means all that were left."""
    units = counts.units.copy()
    for row in np.argsort(counts.time):
        before = previous[row]
        # Beside cumulative failures, a count that never changes is the number at the start.
        if before >= 0 and (np.isnan(units[row]) or (counts.cumulative and units[row] == counts.units[before])):
            units[row] = units[before] - failures[before] - removed[before]
    return units


def read_readouts(table: Table, told: Instructions) -> Observations:
    counts, removed = _read_counts(table), read_counts(table, "removed", 0.0)
    starts = read_times(table, "time_lower", table.find("time_lower"))[0] if table.find("time") is None else None
    for role in ("survivors", "cumulative_failures"):
        for at in table.candidates(role):
            table.used.setdefault(f"unread {at}", at)
    if np.isnan(counts.units).all():
        raise InputError(f'{table.source}, column "{table.names[counts.units_at]}": is empty. Give the units on test.')
    runs, keys = _runs(table, counts)
    time, previous = counts.time, _previous(runs, counts.time)
    follows = previous >= 0
    lower = np.where(follows, time[previous], 0.0)
    other = "If each row has units of its own, give --layout lots; for separate runs, add a column that names them."
    table.refuse(follows & (time == lower), counts.time_at, f"the readout at {{cell}} comes twice in one run. {other}")
    if starts is not None and "time_lower" in table.used:
        message = "starts at {cell}, which is not where the row before it ends. Close the gap or the overlap."
        table.refuse(starts != lower, table.used["time_lower"], message)
    failures = counts.failures - np.where(follows & counts.cumulative, counts.failures[previous], 0.0)
    table.refuse(failures < 0, counts.failures_at, "the cumulative failures fall to {cell}. Correct the cell.")
    units = _on_test(counts, previous, failures, removed)
    table.refuse(np.isnan(units), counts.units_at, "is empty. Give the number of units at the start of the run.")
    left = units - failures
    table.refuse(left < removed, counts.failures_at, "more units fail or leave than were on test. Correct the counts.")
    message = (
        "{cell} units are more than the readout before left running. Give the units that ran up to each readout, or "
        f"leave the cell empty, and give only the new failures. {other}"
    )
    table.refuse(follows & (units > (left - removed)[previous]), counts.units_at, message)
    leaving = left - np.bincount(previous[follows], units[follows], len(units))
    taken_off = np.where(np.isin(np.arange(len(time)), previous), leaving, removed)
    withdrawn = int(leaving[previous[follows]].sum())
    by = f" (by {listed(table.names[at] for at in keys)})" if keys else ""
    reading = (
        f"readouts of the same units in {counted(runs.max() + 1, 'run')}{by}: failures came since the readout before, "
        f"and {counted(withdrawn, 'unit')} left the test early"
    )
    faults = {
        table.names[at]: f'{table.source}: "{table.names[at]}" changes while the same units run on. Give a stress '
        "that changes as a table of --profiles; for separate runs, add a column that names them."
        for at in table.unused()
        if _refined(runs, table.labels(at)).max() > runs.max()
    }
    return Observations(
        inspected(lower, time, failures, leaving), np.arange(len(time)), reading, faults=faults, withdrawn=taken_off
    )
