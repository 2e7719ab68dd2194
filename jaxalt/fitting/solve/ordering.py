"""Rows in order of group and time, as the estimators other than maximum likelihood need them."""

import jax
import numpy as np

from jaxalt.dataset.rows import Rows
from jaxalt.fitting.solve.batches import Batch
from jaxalt.stress.histories import Schedule
from jaxalt.support.errors import InputError


def _first_alike(schedule: Schedule) -> np.ndarray:
    """For each row, the first history that is the same as its own."""
    parts = [schedule.start, schedule.duration, *schedule.first, *schedule.last]
    if schedule.cycles is not None:
        parts.append(schedule.cycles.period[:, None])
    _, first, which = np.unique(np.concatenate(parts, axis=1), return_index=True, return_inverse=True, axis=0)
    return first[which.ravel()][schedule.history].astype(np.int32)


def _in_cells(rows: Rows) -> Rows:
    """For the divergence. Units that were each looked at once are a group for each time."""
    same = np.diff(rows.batch) == 0
    last = np.minimum.accumulate(
        np.where(np.pad(same, ((0, 0), (0, 1))), len(same[0]), np.arange(len(same[0]) + 1))[:, ::-1], axis=1
    )
    early = ((rows.survived > 0) & (rows.time < np.take_along_axis(rows.time, last[:, ::-1], axis=1))).any()
    later = np.diff(rows.time) > 0
    if rows.between is not None and not rows.failed.any():
        overlap = (same & later & (rows.between[:, 1:] > 0) & (rows.lower[:, 1:] < rows.time[:, :-1])).any()
        if (early or overlap) and not (rows.lower * rows.between).any():
            return rows._replace(batch=np.pad(np.cumsum(~same | later, axis=1), ((0, 0), (1, 0))))
        if not (early or overlap):
            return rows
    elif rows.between is None and not early:
        return rows
    raise InputError(
        "The divergence needs the units of each stress to be inspected together, or looked at once each, or watched "
        "throughout; and to leave only at the end. Use spacings, or maximum likelihood."
    )


def _sorted(rows: Rows, schedule: Schedule) -> Batch:
    history = _first_alike(schedule)
    if rows.change is not None:
        history = schedule.history
    by_group = np.argsort(history, kind="stable")
    history = history[by_group]
    if not np.array_equal(by_group, np.arange(len(by_group))):
        rows = jax.tree.map(lambda leaf: leaf[:, by_group], rows)
    # Simulated rows are mostly in order already.
    gaps, dead = np.diff(rows.time), rows.failures > 0
    if ((np.diff(history) == 0) & ((gaps < 0) | ((gaps == 0) & (dead[:, 1:] > dead[:, :-1])))).any():
        order = np.lexsort((~dead, rows.time, np.broadcast_to(history, rows.time.shape)))
        rows = jax.tree.map(lambda leaf: np.take_along_axis(leaf, order, axis=1), rows)
    return Batch(rows._replace(batch=np.broadcast_to(history, rows.time.shape)), schedule._replace(history=history))


def in_order(batch: Batch, estimator: str) -> Batch:
    batch, is_divergence = jax.tree.map(np.asarray, batch), estimator.startswith("divergence=")
    if batch.rows.entry is not None or (batch.rows.between is not None and not is_divergence):
        found = "late entry" if batch.rows.entry is not None else "failures between inspections"
        raise InputError(f"The {estimator} estimator takes no {found}. Use maximum likelihood.")
    if is_divergence and batch.schedule.cycles is not None and batch.rows.between is None:
        raise InputError(
            "The divergence of exact times takes no profile that repeats. Use spacings, or maximum likelihood."
        )
    if batch.shared:
        batch = _sorted(*batch)
    else:
        each = (_sorted(batch.subset(np.array([at])).rows, batch.subset(at).schedule) for at in range(batch.size))
        batch = jax.tree.map(lambda *leaves: np.stack(leaves), *(own._replace(rows=own.subset(0).rows) for own in each))
    return batch._replace(rows=_in_cells(batch.rows)) if is_divergence else batch
