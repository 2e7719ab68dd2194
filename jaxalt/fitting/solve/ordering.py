"""Rows in order of group and time, as the estimators other than maximum likelihood need them.

A group is the units that share a stress history. Its number goes in `Rows.batch`.
"""

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxalt.dataset.rows import Rows
from jaxalt.fitting.solve.batches import Batch, stacked
from jaxalt.stress.histories import Schedule
from jaxalt.support.errors import InputError


def _first_alike(schedule: Schedule) -> Int[np.ndarray, "rows"]:
    """For each row, the first history that is the same as its own."""
    columns = [schedule.start, schedule.duration, *schedule.first, *schedule.last]
    if schedule.cycles is not None:
        columns.append(schedule.cycles.period[:, None])
    table = np.concatenate(columns, axis=1)
    _, first_of_kind, kind = np.unique(table, return_index=True, return_inverse=True, axis=0)
    return first_of_kind[kind.ravel()][schedule.history].astype(np.int32)


def _last_of_group(next_in_same_group: Bool[np.ndarray, "sets rows-1"]) -> Int[np.ndarray, "sets rows"]:
    """For each row, the index of its group's last row."""
    final_row = next_in_same_group.shape[1]
    group_goes_on = np.pad(next_in_same_group, ((0, 0), (0, 1)))
    group_ends = np.where(group_goes_on, final_row, np.arange(final_row + 1))
    return np.flip(np.minimum.accumulate(np.flip(group_ends, axis=1), axis=1), axis=1)


def _grouped_for_divergence(rows: Rows) -> Rows:
    """Units that were each looked at once become a group for each time. Other designs that it takes are unchanged."""
    next_in_same_group = np.diff(rows.batch) == 0
    next_is_later = np.diff(rows.time) > 0
    group_end_time = np.take_along_axis(rows.time, _last_of_group(next_in_same_group), axis=1)
    some_leave_early = ((rows.survived > 0) & (rows.time < group_end_time)).any()

    if rows.between is None and not some_leave_early:
        return rows
    if rows.between is not None and not rows.failed.any():
        next_starts_earlier = (rows.between[:, 1:] > 0) & (rows.lower[:, 1:] < rows.time[:, :-1])
        intervals_overlap = (next_in_same_group & next_is_later & next_starts_earlier).any()
        inspected_together = not (some_leave_early or intervals_overlap)
        if inspected_together:
            return rows
        looked_at_once = not (rows.lower * rows.between).any()
        if looked_at_once:
            next_starts_group = ~next_in_same_group | next_is_later
            groups = np.pad(np.cumsum(next_starts_group, axis=1), ((0, 0), (1, 0)))
            return rows._replace(batch=groups)
    raise InputError(
        "The divergence needs the units of each stress to be inspected together, or looked at once each, or watched "
        "throughout; and to leave only at the end. Use spacings, or maximum likelihood."
    )


def _sorted_within_groups(rows: Rows, history: Int[np.ndarray, "rows"]) -> Rows:
    """By time, with failures first among ties."""
    gaps = np.diff(rows.time)
    has_failures = rows.failures > 0
    failure_after_tie = (gaps == 0) & (has_failures[:, 1:] > has_failures[:, :-1])
    out_of_order = (np.diff(history) == 0) & ((gaps < 0) | failure_after_tie)
    # Simulated rows are mostly in order already.
    if not out_of_order.any():
        return rows
    order = np.lexsort((~has_failures, rows.time, np.broadcast_to(history, rows.time.shape)))
    return jax.tree.map(lambda leaf: np.take_along_axis(leaf, order, axis=1), rows)


def _sorted(rows: Rows, schedule: Schedule) -> Batch:
    """Of data sets that share this schedule."""
    history = _first_alike(schedule) if rows.change is None else schedule.history
    by_group = np.argsort(history, kind="stable")
    history = history[by_group]
    if not np.array_equal(by_group, np.arange(len(by_group))):
        rows = jax.tree.map(lambda leaf: leaf[:, by_group], rows)
    rows = _sorted_within_groups(rows, history)
    rows = rows._replace(batch=np.broadcast_to(history, rows.time.shape))
    return Batch(rows=rows, schedule=schedule._replace(history=history))


def _sorted_one_by_one(batch: Batch) -> Batch:
    """Of data sets that each have their own schedule."""
    data_sets = []
    for index in range(batch.size):
        batch_of_one = _sorted(batch.subset(np.array([index])).rows, batch.subset(index).schedule)
        data_sets.append(batch_of_one.subset(0))
    return stacked(data_sets)


def in_order(batch: Batch, estimator: str) -> Batch:
    """Also refuses the data that this estimator cannot take."""
    batch = jax.tree.map(np.asarray, batch)
    is_divergence = estimator.startswith("divergence=")
    if batch.rows.entry is not None:
        raise InputError(f"The {estimator} estimator takes no late entry. Use maximum likelihood.")
    if batch.rows.between is not None and not is_divergence:
        raise InputError(f"The {estimator} estimator takes no failures between inspections. Use maximum likelihood.")
    if is_divergence and batch.schedule.cycles is not None and batch.rows.between is None:
        raise InputError(
            "The divergence of exact times takes no profile that repeats. Use spacings, or maximum likelihood."
        )
    batch = _sorted(batch.rows, batch.schedule) if batch.shared else _sorted_one_by_one(batch)
    if is_divergence:
        return batch._replace(rows=_grouped_for_divergence(batch.rows))
    return batch
