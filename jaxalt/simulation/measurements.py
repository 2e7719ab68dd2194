"""The design of a degradation test: from a plan to its rows, and from data back to a plan."""

from collections import Counter
from dataclasses import replace

import numpy as np

from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of, rows_of
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import batch_codes, rows_for
from jaxalt.simulation.plans import Group, Plan, group_names, plan_conditions
from jaxalt.support.errors import InputError


def require_measures(model: BoundModel, plan: Plan) -> None:
    for name, group in zip(group_names(plan), plan.groups, strict=True):
        if model.traits.readings and not group.measure:
            raise InputError(f"group {name}: has no times to measure. Add them, as in measure = [0, 500, 1000].")
        if group.measure and not model.traits.readings:
            raise InputError(f"group {name}: has times to measure, which need a path in place of the life.")
        if model.traits.increments and len(set(group.measure)) < len(group.measure):
            raise InputError(f"group {name}: measures its units twice at one time. List each time once.")
    if model.traits.readings and plan.stop:
        raise InputError("A degradation test ends at its last measurement. Leave out the stop.")


def planned_readings(model: BoundModel, plan: Plan) -> tuple[Rows, Conditions, np.ndarray]:
    """The rows, with values of 1; their conditions; and each one's group. They come unit by unit, in order of time."""
    each = [len(group.measure) if model.traits.measured_again else 1 for group in plan.groups]
    counts = [group.n * readings for group, readings in zip(plan.groups, each, strict=True)]
    owner = np.repeat(np.arange(len(counts)), counts)
    time = np.concatenate([np.resize(group.measure, count) for group, count in zip(plan.groups, counts, strict=True)])
    conditions, ones = plan_conditions(plan, owner), np.ones(len(time))
    if model.traits.measured_again:
        units = np.repeat(np.arange(plan.units) + 1.0, np.repeat(each, [group.n for group in plan.groups]))
        conditions = replace(conditions, columns={**conditions.columns, "unit": units})
    return rows_for(model, Data(Rows(time, ones, 0 * ones, value=ones), conditions)), conditions, owner


def measured_plan(model: BoundModel, data: Data) -> Plan:
    """The test's own design: the same stresses, units or batches, times and instrument."""
    rows, conditions, column = rows_of(data), conditions_of(data), model.traits.batches
    stresses, history = conditions.histories(
        [*model.columns, *([column] if column and not model.traits.measured_again else [])]
    )
    pieces = batch_codes(conditions, "unit") if model.traits.measured_again else history
    order, sides = np.argsort(pieces, kind="stable"), np.zeros(len(pieces)) if rows.side is None else rows.side
    readable = (rows.value[sides < 0].max(initial=-np.inf), rows.value[sides > 0].min(initial=np.inf))
    designs = Counter(
        (history[own[0]], tuple(np.sort(np.repeat(rows.time[own], rows.failed[own].astype(int)))))
        for own in np.split(order, np.flatnonzero(np.diff(pieces[order])) + 1)
    )
    return Plan(
        Group(
            units if model.traits.measured_again else len(times),
            stresses[at],
            measure=times,
            readable=readable if sides.any() and readable[0] < readable[1] else None,
        )
        for (at, times), units in designs.items()
    )
