"""The design of a degradation test: from a plan to its rows, and from data back to a plan."""

from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of, rows_of
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import batch_codes, rows_for
from jaxalt.simulation.plans import Group, Plan, group_names, plan_conditions
from jaxalt.support.errors import InputError


class PlannedReadings(NamedTuple):
    """The rows have values of 1. They come unit by unit, in order of time."""

    rows: Rows
    conditions: Conditions
    group_of_row: Int[np.ndarray, "rows"]


def require_measures(model: BoundModel, plan: Plan) -> None:
    """A model of readings needs times to measure, and a model of lives takes none."""
    for name, group in zip(group_names(plan), plan.groups, strict=True):
        if model.traits.readings and not group.measure:
            raise InputError(f"group {name}: has no times to measure. Add them, as in measure = [0, 500, 1000].")
        if group.measure and not model.traits.readings:
            raise InputError(f"group {name}: has times to measure, which need a path in place of the life.")
        if model.traits.increments and len(set(group.measure)) < len(group.measure):
            raise InputError(f"group {name}: measures its units twice at one time. List each time once.")
    if model.traits.readings and plan.stop:
        raise InputError("A degradation test ends at its last measurement. Leave out the stop.")


def planned_readings(model: BoundModel, plan: Plan) -> PlannedReadings:
    readings_per_unit = [len(group.measure) if model.traits.measured_again else 1 for group in plan.groups]
    times_by_group = []
    for group, readings in zip(plan.groups, readings_per_unit, strict=True):
        # The times repeat, so a destructive test shares its units evenly among them.
        times_by_group.append(np.resize(group.measure, group.n * readings))
    time = np.concatenate(times_by_group)
    group_of_row = np.repeat(np.arange(len(plan.groups)), [len(times) for times in times_by_group])

    conditions = plan_conditions(plan, group_of_row)
    if model.traits.measured_again:
        readings_by_unit = np.repeat(readings_per_unit, [group.n for group in plan.groups])
        unit_of_row = np.repeat(np.arange(plan.units) + 1.0, readings_by_unit)
        conditions = replace(conditions, columns={**conditions.columns, "unit": unit_of_row})
    ones = np.ones(len(time))
    data = Data(Rows(time=time, failed=ones, survived=0 * ones, value=ones), conditions)
    return PlannedReadings(rows=rows_for(model, data), conditions=conditions, group_of_row=group_of_row)


def _readable_range(rows: Rows) -> tuple[float, float] | None:
    """The instrument's limits, as far as censored readings show them."""
    if rows.side is None or not rows.side.any():
        return None
    lowest = rows.value[rows.side < 0].max(initial=-np.inf)
    highest = rows.value[rows.side > 0].min(initial=np.inf)
    return (lowest, highest) if lowest < highest else None


def measured_plan(model: BoundModel, data: Data) -> Plan:
    """The design that the test had: the same stresses, units or batches, times and instrument."""
    rows = rows_of(data)
    conditions = conditions_of(data)
    repeated = model.traits.measured_again
    columns = list(model.columns)
    if model.traits.batches and not repeated:
        columns.append(model.traits.batches)
    stresses, history = conditions.histories(columns)

    # A cluster is a unit; or in a destructive test, all the units at one stress.
    cluster = batch_codes(conditions, "unit") if repeated else history
    order = np.argsort(cluster, kind="stable")
    cluster_starts = np.flatnonzero(np.diff(cluster[order])) + 1
    clusters_by_design: Counter[tuple[int, tuple[float, ...]]] = Counter()
    for members in np.split(order, cluster_starts):
        reading_times = np.repeat(rows.time[members], rows.failed[members].astype(int))
        clusters_by_design[history[members[0]], tuple(np.sort(reading_times))] += 1

    readable = _readable_range(rows)
    groups = []
    for (stress_index, times), clusters in clusters_by_design.items():
        units = clusters if repeated else len(times)
        groups.append(Group(units, stresses[stress_index], measure=times, readable=readable))
    return Plan(groups)
