"""The plan that a test followed, read from its data."""

from typing import Any

import jax
import numpy as np

from jaxalt.dataset.rows import Data, Rows, conditions_of
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import rows_for
from jaxalt.simulation.measurements import measured_plan
from jaxalt.simulation.named_schemes import AdaptiveI, Complete, ProgressiveII, TypeI, TypeII
from jaxalt.simulation.plans import Group, Plan
from jaxalt.simulation.schemes import Scheme
from jaxalt.stress.profiles import describe_stress
from jaxalt.support import limits
from jaxalt.support.errors import InputError

_MOST_GROUPS = 500


class NoPlan(InputError):
    """The data follow no plan that can be simulated. The message says why."""


def _tally(time: np.ndarray, count: np.ndarray) -> dict[float, int]:
    times, inverse = np.unique(time[count > 0], return_inverse=True)
    return dict(zip(times.tolist(), np.bincount(inverse, count[count > 0]).astype(int).tolist(), strict=True))


def _inspections(rows: Rows) -> set[float]:
    found = rows.between > 0
    return {*rows.time[rows.units > 0].tolist(), *rows.lower[found].tolist()} - {
        0.0 if rows.entry is None else rows.entry.min()
    }


def _fits_between(rows: Rows, inspections: set[float]) -> bool:
    found, ordered = rows.between > 0, sorted(inspections)
    return bool(
        (np.searchsorted(ordered, rows.time[found]) == np.searchsorted(ordered, rows.lower[found], "right")).all()
    )


def _inspected(rows: Rows, all_inspections: set[float]) -> Scheme:
    if rows.failed.any():
        raise NoPlan("a group mixes exact failure times and intervals")
    # An inspection that found nothing leaves no trace in its own group, but may in the others.
    inspections = next(
        (inspections for inspections in (all_inspections, _inspections(rows)) if _fits_between(rows, inspections)), None
    )
    if inspections is None:
        raise NoPlan("the intervals of a group overlap, so its units were not inspected together")
    survivors, end = _tally(rows.time, rows.survived), float(rows.time[rows.units > 0].max())
    end = end if survivors.pop(end, 0) else max(inspections)
    return TypeI(
        end, withdraw=list(survivors.items()), inspect=[inspection for inspection in inspections if inspection <= end]
    )


def _watched(rows: Rows, common_end: float | None, strict: bool) -> Scheme:
    failures, survivors = _tally(rows.time, rows.failed), _tally(rows.time, rows.survived)
    units, last = int(rows.units.sum()), max(failures, default=0.0)
    end = max(survivors, default=0.0)
    stopped = survivors.pop(end) if end > last or end == common_end else 0
    removals: list[int] = []
    for time, count in failures.items():
        removals += [*[0] * (count - 1), survivors.pop(time, 0)]
    if strict and len(survivors) > max(3, units // 5):
        raise NoPlan(f"units left at {len(survivors)} different times, which looks unplanned")
    extras: dict[str, Any] = {"withdraw": list(survivors.items())}
    if stopped and any(removals):
        return AdaptiveI([*removals, stopped - 1], end, **extras)
    if any(removals[:-1]):
        return ProgressiveII(removals, **extras)
    if any(removals):
        return TypeII(len(removals), **extras)
    if stopped or (common_end is not None and last <= common_end):
        return TypeI(end if stopped else common_end or end, **extras)
    return Complete(**extras)


def read_plan(model: BoundModel, data: Data, strict: bool = True) -> Plan:
    """One group for each stress history and age at entry, with the simplest scheme that explains its rows.
    Unless `strict`, scattered losses of units count as planned withdrawals."""
    if model.traits.readings:
        return measured_plan(model, data)
    rows = jax.tree.map(np.asarray, rows_for(model, data))
    batches = [] if model.traits.batches is None else [model.traits.batches]
    stresses, history = conditions_of(data).histories([*model.columns, *batches])
    masked = 0.0 if rows.masked is None else float((rows.failures * rows.masked).sum() / max(data.failures, 1))
    # Random weights on the units would break up the batches.
    strict = strict and not batches
    if data.units > limits.PLAN_UNITS:
        raise NoPlan(f"a plan holds at most {limits.PLAN_UNITS:,} units")
    # Units that left as they entered were never on test.
    entry = np.zeros(len(history)) if rows.entry is None else rows.entry
    rows = rows._replace(survived=rows.survived * (rows.time > entry))
    cohorts, history = np.unique(np.stack([history, entry], axis=1), axis=0, return_inverse=True)
    stresses, history = [stresses[int(index)] for index in cohorts[:, 0]], history.ravel()
    parts = {
        index: Rows(*(leaf if leaf is None else leaf[history == index] for leaf in rows))
        for index in np.unique(history[rows.units > 0])[: _MOST_GROUPS + 1]
    }
    if len(parts) > _MOST_GROUPS:
        raise NoPlan(
            f"there are more than {_MOST_GROUPS} different stresses{'' if rows.entry is None else ' and entries'}"
        )
    ends = {float(part.time[part.survived > 0].max()) for part in parts.values() if part.survived.any()}
    ran_on = any(
        part.time[part.units > 0].max() > part.time[part.failures > 0].max(initial=0) for part in parts.values()
    )
    # If every failure came just as the survivors left, they were found at a readout, and did not stop the test.
    read_out = len(set(rows.time[rows.units > 0])) == 1
    common_end = min(ends) if len(ends) == 1 and (ran_on or read_out) else None
    if len(ends) > 3 and len(parts) > data.units / 2:
        raise NoPlan("units had their own stresses and end times, and those of the failed units are unknown")
    groups = []
    for index, part in parts.items():
        inspected = part.between is not None and (part.between.any() or not rows.failed.any())
        try:
            scheme = (
                _inspected(part, {each for each in _inspections(rows) if each > cohorts[index, 1]})
                if inspected
                else _watched(part, common_end, strict)
            )
        except NoPlan as error:
            where = describe_stress(stresses[index])
            raise NoPlan(f"at {where}, {error}" if where else str(error)) from None
        groups.append(Group(int(part.units.sum()), stresses[index], scheme, entry=cohorts[index, 1], masked=masked))
    return Plan(groups)
