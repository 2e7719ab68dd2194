"""The plan that a test followed, read from its data."""

import jax
import numpy as np
from jaxtyping import Bool, Float

from jaxalt.dataset.rows import Data, Rows, conditions_of
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import rows_for
from jaxalt.simulation.design import NoPlan
from jaxalt.simulation.named_schemes import AdaptiveI, Complete, ProgressiveII, TypeI, TypeII
from jaxalt.simulation.plans import Group, Plan
from jaxalt.simulation.schemes import Scheme
from jaxalt.stress.profiles import describe_stress
from jaxalt.support import limits

# Data with more groups than this were observed, and not planned.
_MOST_GROUPS = 500
# A planned test has few times at which units leave: up to 3, or in a large group one for every 5 units.
_FEW_TIMES = 3
_UNITS_PER_WITHDRAWAL = 5


def _tally(time: Float[np.ndarray, "rows"], count: Float[np.ndarray, "rows"]) -> dict[float, int]:
    """The total count at each time that has any, in order of time."""
    counted = count > 0
    times, time_of_row = np.unique(time[counted], return_inverse=True)
    totals = np.bincount(time_of_row, count[counted]).astype(int)
    return dict(zip(times.tolist(), totals.tolist(), strict=True))


def _inspections(rows: Rows) -> set[float]:
    """Every time after the start at which the rows show that someone looked."""
    upper_ends = rows.time[rows.units > 0].tolist()
    lower_ends = rows.lower[rows.between > 0].tolist()
    start = 0.0 if rows.entry is None else rows.entry.min()
    return {*upper_ends, *lower_ends} - {start}


def _fits_between(rows: Rows, inspections: set[float]) -> bool:
    """Whether no inspection lies strictly inside an interval in which units failed."""
    found = rows.between > 0
    ordered = sorted(inspections)
    before_upper = np.searchsorted(ordered, rows.time[found])
    up_to_lower = np.searchsorted(ordered, rows.lower[found], "right")
    return bool((before_upper == up_to_lower).all())


def _inspected_scheme(rows: Rows, all_inspections: set[float]) -> Scheme:
    if rows.failed.any():
        raise NoPlan("a group mixes exact failure times and intervals")
    # An inspection that found nothing leaves no trace in its group, but may in the others.
    inspections = all_inspections
    if not _fits_between(rows, inspections):
        inspections = _inspections(rows)
        if not _fits_between(rows, inspections):
            raise NoPlan("the intervals of a group overlap, so its units were not inspected together")
    survivors = _tally(rows.time, rows.survived)
    end = float(rows.time[rows.units > 0].max())
    survivors_at_end = survivors.pop(end, 0)
    if not survivors_at_end:
        end = max(inspections)
    return TypeI(end, withdraw=list(survivors.items()), inspect=[time for time in inspections if time <= end])


def _watched_scheme(rows: Rows, common_end: float | None, strict: bool) -> Scheme:
    """For a group with exact failure times. Its survivors left at the end, at a failure, or else were withdrawn."""
    failures = _tally(rows.time, rows.failed)
    survivors = _tally(rows.time, rows.survived)
    last_failure_time = max(failures, default=0.0)
    end = max(survivors, default=0.0)
    survivors_at_end = 0
    if end > last_failure_time or end == common_end:
        survivors_at_end = survivors.pop(end)

    removals: list[int] = []
    for time, count in failures.items():
        # Of tied failures, the last has the removals.
        removals += [0] * (count - 1)
        removals.append(survivors.pop(time, 0))

    units = int(rows.units.sum())
    if strict and len(survivors) > max(_FEW_TIMES, units // _UNITS_PER_WITHDRAWAL):
        raise NoPlan(f"units left at {len(survivors)} different times, which looks unplanned")
    withdraw = list(survivors.items())
    if survivors_at_end and any(removals):
        return AdaptiveI([*removals, survivors_at_end - 1], end, withdraw=withdraw)
    if any(removals[:-1]):
        return ProgressiveII(removals, withdraw=withdraw)
    if any(removals):
        return TypeII(len(removals), withdraw=withdraw)
    if survivors_at_end:
        return TypeI(end, withdraw=withdraw)
    if common_end is not None and last_failure_time <= common_end:
        return TypeI(common_end or end, withdraw=withdraw)
    return Complete(withdraw=withdraw)


def _selected(rows: Rows, chosen: Bool[np.ndarray, "rows"]) -> Rows:
    return jax.tree.map(lambda field: field[chosen], rows)


def _ran_past_last_failure(rows: Rows) -> bool:
    return rows.time[rows.units > 0].max() > rows.time[rows.failures > 0].max(initial=0)


def _common_end(rows: Rows, cohort_rows: list[Rows], units: float) -> float | None:
    """The time at which the clock stopped every group, if there is one."""
    ends = {float(part.time[part.survived > 0].max()) for part in cohort_rows if part.survived.any()}
    mostly_single_units = len(cohort_rows) > units / 2
    if len(ends) > _FEW_TIMES and mostly_single_units:
        raise NoPlan("units had their own stresses and end times, and those of the failed units are unknown")
    ran_on = any(_ran_past_last_failure(part) for part in cohort_rows)
    # If every failure came just as the survivors left, they were found at a readout, and did not stop the test.
    read_out = len(set(rows.time[rows.units > 0])) == 1
    if len(ends) == 1 and (ran_on or read_out):
        return min(ends)
    return None


def read_plan(model: BoundModel, data: Data, strict: bool) -> Plan:
    """One group for each stress history and age at entry, with the simplest scheme that explains its rows.
    Unless `strict`, scattered losses of units count as planned withdrawals."""
    rows = jax.tree.map(np.asarray, rows_for(model, data))
    stresses, history = conditions_of(data).histories(model.columns_read)
    masked = 0.0
    if rows.masked is not None:
        masked = float((rows.failures * rows.masked).sum() / max(data.failures, 1))
    if data.units > limits.PLAN_UNITS:
        raise NoPlan(f"a plan holds at most {limits.PLAN_UNITS:,} units")

    entry = np.zeros(len(history)) if rows.entry is None else rows.entry
    # Units that left as they entered were never on test.
    rows = rows._replace(survived=rows.survived * (rows.time > entry))
    cohorts, cohort_of_row = np.unique(np.stack([history, entry], axis=1), axis=0, return_inverse=True)
    cohort_of_row = cohort_of_row.ravel()
    occupied = np.unique(cohort_of_row[rows.units > 0])
    if len(occupied) > _MOST_GROUPS:
        and_entries = "" if rows.entry is None else " and entries"
        raise NoPlan(f"there are more than {_MOST_GROUPS} different stresses{and_entries}")
    cohort_rows = [_selected(rows, cohort_of_row == cohort) for cohort in occupied]
    common_end = _common_end(rows, cohort_rows, data.units)

    groups = []
    for (stress_index, entry_age), part in zip(cohorts[occupied], cohort_rows, strict=True):
        stress = stresses[int(stress_index)]
        inspected = part.between is not None and (part.between.any() or not rows.failed.any())
        try:
            if inspected:
                scheme = _inspected_scheme(part, {time for time in _inspections(rows) if time > entry_age})
            else:
                scheme = _watched_scheme(part, common_end, strict)
        except NoPlan as error:
            where = describe_stress(stress)
            raise NoPlan(f"at {where}, {error}" if where else str(error)) from None
        groups.append(Group(int(part.units.sum()), stress, scheme, entry=entry_age, masked=masked))
    return Plan(groups)
