"""Tables of failures among units: lots that are looked at once, and readouts of the same units.

A run is one set of units that is followed through several readouts.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int, Shaped

from jaxalt.data.layouts.observations import Instructions, Observations, inspected
from jaxalt.data.layouts.units import read_counts, read_times
from jaxalt.data.tables import Table
from jaxalt.data.vocabulary import REMARKS, all_words, stress_kind
from jaxalt.options.cures import cure
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed
from jaxalt.support.notices import notice


class _Counts(NamedTuple):
    """`units` is NaN where its cell is empty. `failures` are `cumulative` if their header says so."""

    time: Float[np.ndarray, "rows"]
    units: Float[np.ndarray, "rows"]
    failures: Float[np.ndarray, "rows"]
    cumulative: bool
    time_column: int
    units_column: int
    failures_column: int


class _Runs(NamedTuple):
    """`codes` numbers each row's run from 0. `columns` are those that tell the runs apart."""

    codes: Int[np.ndarray, "rows"]
    columns: list[int]


def _unless_one_run(found: str) -> str:
    template = "{found} If each row has units of its own, give {lots}; for separate runs, add a column that names them."
    return notice("not-one-run", template, found=found, lots=cure("layout", "lots"))


def _role_present(table: Table, usual: str, other: str) -> str:
    """The usual role, unless the table has a column only for the other."""
    if table.find(usual) is None and table.find(other) is not None:
        return other
    return usual


def _read_counts(table: Table) -> _Counts:
    time_column = table.require(_role_present(table, "time", "time_upper"), "the time of each look")
    looks = read_times(table, "time", time_column)
    message = 'needs the time of the look, not "{cell}". Correct the cell.'
    table.refuse(np.isnan(looks.values) | looks.marked, time_column, message)

    failures_role = _role_present(table, "failures", "cumulative_failures")
    failures_column = table.require(failures_role, "the number of failures")
    failures = table.counts(failures_role, failures_column)
    message = "failures at time 0 have no likelihood. If they never ran, take them off both counts."
    table.refuse((looks.values == 0) & (failures > 0), failures_column, message)

    units_role = _role_present(table, "units", "survivors")
    units_column = table.require(units_role, "the number of units on test")
    if units_role == "survivors":
        units = table.counts("survivors", units_column) + failures
    else:
        units = table.counts("units", units_column, np.nan)
    return _Counts(
        time=looks.values,
        units=units,
        failures=failures,
        cumulative=failures_role == "cumulative_failures",
        time_column=time_column,
        units_column=units_column,
        failures_column=failures_column,
    )


def _check_stated_survivors(table: Table, survivors: Float[np.ndarray, "rows"]) -> None:
    if "survivors" in table.used:
        return
    column = table.find("survivors")
    if column is None:
        return
    stated = table.counts("survivors", column)
    message = "{cell} survivors and the failures do not add up to the units. Correct one."
    table.refuse(stated != survivors, column, message)


def read_lots(table: Table, told: Instructions) -> Observations:
    """Current-status data: each row is a separate lot, which was inspected once."""
    counts = _read_counts(table)
    table.refuse(np.isnan(counts.units), counts.units_column, "is empty. Give the number of units in the lot.")
    survivors = counts.units - counts.failures
    table.refuse(survivors < 0, counts.failures_column, "{cell} failures are more than the lot has units. Correct one.")
    if counts.cumulative and len(set(counts.time)) > 1:
        table.warnings.append(
            notice(
                "cumulative-failures",
                "The failures are cumulative. If the rows are the same units, give {readout}.",
                readout=cure("layout", "readout"),
            )
        )
    _check_stated_survivors(table, survivors)
    lot_count = len(survivors)
    rows = inspected(lower=np.zeros(lot_count), time=counts.time, failures=counts.failures, survivors=survivors)
    reading = f"{counted(lot_count, 'lot')}, each looked at once: its failures came at some time before the look"
    return Observations(rows=rows, origin=np.arange(lot_count), reading=reading)


def _split_by(runs: Int[np.ndarray, "rows"], labels: Shaped[np.ndarray, "rows"]) -> Int[np.ndarray, "rows"]:
    """A code from 0 for each distinct pair of a run and a label."""
    _, label_codes = np.unique(labels, return_inverse=True)
    pair_codes = runs * (label_codes.max() + 1) + label_codes
    _, finer = np.unique(pair_codes, return_inverse=True)
    return finer


def _previous_rows(runs: Int[np.ndarray, "rows"], time: Float[np.ndarray, "rows"]) -> Int[np.ndarray, "rows"]:
    """For each row, the readout before it in its run, or -1 for the first."""
    order = np.lexsort((time, runs))
    continues_run = np.diff(runs[order], prepend=-1) == 0
    previous = np.empty(len(runs), int)
    previous[order] = np.where(continues_run, np.roll(order, 1), -1)
    return previous


def _repeated_times(runs: Int[np.ndarray, "rows"], time: Float[np.ndarray, "rows"]) -> int:
    """How many rows repeat the time of another in their run."""
    distinct = _split_by(runs, time).max() + 1
    return len(runs) - distinct


def _parts_repeats(
    runs: Int[np.ndarray, "rows"], finer: Int[np.ndarray, "rows"], time: Float[np.ndarray, "rows"]
) -> bool:
    """Whether splitting `runs` into `finer` ones parts any rows of one time."""
    return _repeated_times(finer, time) < _repeated_times(runs, time)


def _tells_runs_apart(counts: _Counts, runs: Int[np.ndarray, "rows"], finer: Int[np.ndarray, "rows"]) -> bool:
    """Whether a column that splits `runs` into `finer` ones names separate sets of units.

    It does if it parts rows of one time, or marks out blocks that start afresh. One that numbers the rows, or that
    changes while the counts go on, does not.
    """
    if _parts_repeats(runs, finer, counts.time):
        return True
    previous = _previous_rows(runs, counts.time)
    label_changes = (previous >= 0) & (finer != finer[previous])
    left_before = (counts.units - counts.failures)[previous]
    carries_over = (counts.units == left_before) & (counts.units < np.nanmax(counts.units))
    counts_go_on = carries_over[label_changes].all()
    lone_rows = (np.bincount(finer) == 1).sum()
    numbers_rows = 2 * lone_rows > len(runs)
    return not (counts_go_on or numbers_rows)


def _may_be_a_remark(name: str) -> bool:
    """Such as "% failed". A stress may be in percent or a rate too, and only some are known by name."""
    return bool(REMARKS.fullmatch(all_words(name))) and not stress_kind(name)


def _is_needed_for_runs(counts: _Counts, runs: Int[np.ndarray, "rows"], finer: Int[np.ndarray, "rows"]) -> bool:
    """Whether a column parts rows of one time, and holds still for whole runs, as a figure of each row does not."""
    return _parts_repeats(runs, finer, counts.time) and bool((np.bincount(finer) > 1).all())


def _find_runs(table: Table, counts: _Counts) -> _Runs:
    """Split the rows by one spare column after another, starting with the one that has the fewest labels.

    Those that may be remarks come last.
    """
    labels = {column: table.labels(column) for column in table.unused()}
    doubtful = {column for column in labels if _may_be_a_remark(table.names[column])}
    codes = np.zeros(len(counts.time), int)
    columns: list[int] = []
    for column in sorted(labels, key=lambda column: (column in doubtful, len(set(labels[column])))):
        finer = _split_by(codes, labels[column])
        if finer.max() == codes.max() or (labels[column] == "").any():
            continue
        splits = _is_needed_for_runs if column in doubtful else _tells_runs_apart
        if splits(counts, codes, finer):
            codes = finer
            columns.append(column)
    return _Runs(codes=codes, columns=columns)


def _refuse_gaps_in_names_of_runs(table: Table, counts: _Counts, runs: _Runs) -> None:
    """A column with empty cells makes no runs. If its other cells part rows of one time, the gaps are the fault."""
    message = notice(
        "run-without-name",
        "is empty, but this column tells the runs apart. Fill it in every row. "
        "If each row has units of its own, give {lots}.",
        lots=cure("layout", "lots"),
    )
    for column in table.unused():
        labels = table.labels(column)
        filled = labels != ""
        if _may_be_a_remark(table.names[column]) or not filled.any():
            continue
        codes = runs.codes[filled]
        finer = _split_by(codes, labels[filled])
        if _parts_repeats(codes, finer, counts.time[filled]):
            table.refuse(~filled, column, message)


def _new_failures(table: Table, counts: _Counts, previous: Int[np.ndarray, "rows"]) -> Float[np.ndarray, "rows"]:
    """The failures since the readout before."""
    counted_before = np.where((previous >= 0) & counts.cumulative, counts.failures[previous], 0.0)
    failures = counts.failures - counted_before
    table.refuse(failures < 0, counts.failures_column, "the cumulative failures fall to {cell}. Correct the cell.")
    return failures


def _units_at_risk(
    counts: _Counts,
    previous: Int[np.ndarray, "rows"],
    failures: Float[np.ndarray, "rows"],
    removed: Float[np.ndarray, "rows"],
) -> Float[np.ndarray, "rows"]:
    """The units that ran up to each readout. An empty cell means all that were left."""
    units = counts.units.copy()
    for row in np.argsort(counts.time):
        before = previous[row]
        if before < 0:
            continue
        # Beside cumulative failures, a count that never changes is the number at the start.
        repeats_start = counts.cumulative and units[row] == counts.units[before]
        if np.isnan(units[row]) or repeats_start:
            units[row] = units[before] - failures[before] - removed[before]
    return units


def _check_units_at_risk(
    table: Table,
    counts: _Counts,
    previous: Int[np.ndarray, "rows"],
    at_risk: Float[np.ndarray, "rows"],
    unfailed: Float[np.ndarray, "rows"],
    removed: Float[np.ndarray, "rows"],
) -> None:
    table.refuse(np.isnan(at_risk), counts.units_column, "is empty. Give the number of units at the start of the run.")
    message = "more units fail or leave than were on test. Correct the counts."
    table.refuse(unfailed < removed, counts.failures_column, message)
    left_before = (unfailed - removed)[previous]
    message = _unless_one_run(
        "{cell} units are more than the readout before left running. Give the units that ran up to each readout, or "
        "leave the cell empty, and give only the new failures."
    )
    table.refuse((previous >= 0) & (at_risk > left_before), counts.units_column, message)


def _set_aside_derived_columns(table: Table) -> None:
    """Columns that follow from the counts are neither stresses nor names of runs."""
    for role in ("survivors", "cumulative_failures"):
        for column in table.candidates(role):
            table.used.setdefault(f"unread {column}", column)


def _changing_columns(table: Table, runs: _Runs) -> dict[str, str]:
    """A fault for each column that changes within a run, and so is no constant stress."""
    faults = {}
    for column in table.unused():
        if _split_by(runs.codes, table.labels(column)).max() > runs.codes.max():
            name = table.names[column]
            faults[name] = notice(
                "stress-changes",
                '{source}: "{name}" changes while the same units run on. Give a stress that changes as a table of '
                "{profiles}; for separate runs, add a column that names them.",
                source=table.source,
                name=name,
                profiles=cure("profiles"),
            )
    return faults


def _describe_readouts(table: Table, runs: _Runs, left_early: int) -> str:
    which_runs = counted(runs.codes.max() + 1, "run")
    if runs.columns:
        which_runs += f" (by {listed(table.names[column] for column in runs.columns)})"
    return (
        f"readouts of the same units in {which_runs}: failures came since the readout before, "
        f"and {counted(left_early, 'unit')} left the test early"
    )


def read_readouts(table: Table, told: Instructions) -> Observations:
    """Interval-censored data: each row is one inspection of a run's units."""
    counts = _read_counts(table)
    removed = read_counts(table, "removed", 0.0)
    stated_starts = None
    if table.find("time") is None:
        stated_starts = read_times(table, "time_lower", table.find("time_lower")).values
    _set_aside_derived_columns(table)
    if np.isnan(counts.units).all():
        name = table.names[counts.units_column]
        raise InputError(f'{table.source}, column "{name}": is empty. Give the units on test.')

    runs = _find_runs(table, counts)
    previous = _previous_rows(runs.codes, counts.time)
    has_previous = previous >= 0
    lower = np.where(has_previous, counts.time[previous], 0.0)
    repeats = has_previous & (counts.time == lower)
    if repeats.any():
        _refuse_gaps_in_names_of_runs(table, counts, runs)
        message = _unless_one_run("the readout at {cell} comes twice in one run.")
        table.refuse(repeats, counts.time_column, message)
    if stated_starts is not None and "time_lower" in table.used:
        message = "starts at {cell}, which is not where the row before it ends. Close the gap or the overlap."
        table.refuse(stated_starts != lower, table.used["time_lower"], message)

    failures = _new_failures(table, counts, previous)
    at_risk = _units_at_risk(counts, previous, failures, removed)
    unfailed = at_risk - failures
    _check_units_at_risk(table, counts, previous, at_risk, unfailed, removed)

    # The survivors that do not reach the next readout are right-censored at this one.
    row_count = len(counts.time)
    going_on = np.bincount(previous[has_previous], weights=at_risk[has_previous], minlength=row_count)
    censored = unfailed - going_on
    has_next = np.isin(np.arange(row_count), previous)
    left_early = int(censored[previous[has_previous]].sum())
    return Observations(
        rows=inspected(lower=lower, time=counts.time, failures=failures, survivors=censored),
        origin=np.arange(row_count),
        reading=_describe_readouts(table, runs, left_early),
        faults=_changing_columns(table, runs),
        withdrawn=np.where(has_next, censored, removed),
    )
