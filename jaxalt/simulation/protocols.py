"""A plan as fixed-shape arrays, for compiled code."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxalt.dataset.rows import Conditions, Rows, conditions_of
from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.model.contract import BoundModel
from jaxalt.model.labels import batch_codes
from jaxalt.model.model import Model, bind, options_of, stress_columns
from jaxalt.model.schedules import coded_profile, profile_schedule
from jaxalt.simulation.measurements import planned_readings, require_measures
from jaxalt.simulation.plans import Group, Plan, group_names, group_profile, plan_conditions, stand_in_data
from jaxalt.simulation.schemes import removal_chance, settled_rule
from jaxalt.simulation.stops import corners_of
from jaxalt.stress.histories import Schedule, room_for
from jaxalt.stress.relations import Power
from jaxalt.support.errors import Faults, InputError


class Measuring(NamedTuple):
    """A degradation test's `rows`, what each can read, (2, rows) or None, and each group's `times` to measure."""

    rows: Rows
    readable: Numbers
    times: list[Numbers]


class Protocol(NamedTuple):
    """Every field before `shared_stop` has one entry a group, or one row a group.

    `removals` has a column for each step of the simulation. Fixed `event_time`s take `event_count` units; the last
    is the end of the test, and may be infinite. `inspections` are the inspections, padded with infinity.
    `entry` is None if every group is watched from new. `masked` is None if every mode is known, and `batch` if the
    model has none.

    These are None unless some group needs them. An event waits for `event_needs` failures. `removal_chance` is NaN for
    removals that are not random, which otherwise go on for `random_steps`. Units are watched `together`. The stress
    changes at failure `change_at`. All stop at the first of the (failures, time) in `shared_stop`.
    The simulator fills a table with a column for each step, and for each inspection and cause.
    Row i of a data set is its entry `slots[i]`,
    belongs to group `schedule.history[i]`, and is padding unless `live[i]`.
    """

    units: Numbers
    removals: Numbers
    last_failure: Numbers
    removals_until: Numbers
    event_time: Numbers
    event_count: Numbers
    inspections: Numbers
    inspected: Numbers
    entry: Numbers
    masked: Numbers
    batch: Numbers
    event_needs: Numbers
    removal_chance: Numbers
    random_steps: Numbers
    together: Numbers
    change_at: Numbers
    shared_stop: Numbers
    schedule: Schedule
    slots: Numbers
    live: Numbers
    measuring: Measuring | None = None


def _ragged(rows: Sequence[Sequence[float]], fill: float, width: int, dtype: type) -> np.ndarray:
    table: np.ndarray = np.full((len(rows), width), fill, dtype)
    for row, values in zip(table, rows, strict=True):
        row[: len(values)] = values[:width]
    return table


def _events(group: Group) -> list[tuple[float, int, int]]:
    """Each has a time, the units that it takes, and the failures that it waits for."""
    rule, units = settled_rule(group.censoring), group.n * group.together
    events = [(time, count * group.together, 0) for time, count in group.censoring.withdraw if count]
    events += [(time, units, failure) for failure, time in rule.later]
    return [*sorted(each for each in events if each[0] < rule.stop_time), (rule.stop_time, units, 0)]


def _steps(group: Group, most_failures: float) -> int:
    """The most failures and fixed events that the group can have. All but those that wait take a unit."""
    rule = settled_rule(group.censoring)
    certain = sum(rule.removals) if rule.removals_until == np.inf else 0
    failures = rule.last_failure or max(group.n - certain, len(rule.removals))
    events = len(_events(group))
    steps = min(
        group.n + len(rule.later), failures + events - (rule.last_failure is not None or rule.stop_time == np.inf)
    )
    return int(min(steps, most_failures + events))


def _inspections(group: Group) -> list[float]:
    """A withdrawal and the end of the test are inspections too, as nobody can pick survivors without looking."""
    events = [each[0] for each in _events(group)]
    return sorted({*events, *(t for t in group.censoring.inspect if t < events[-1])}) if group.censoring.inspect else []


def removes_at_failures(group: Group) -> bool:
    rule = group.censoring.rule()
    random = removal_chance(group.censoring) is not None
    return any(rule.removals) or rule.last_failure is not None or bool(rule.later) or random or group.together > 1


def bind_to_plan(model: Model, plan: Plan, modes: tuple[str, ...] = ()) -> BoundModel:
    """The model with its categories' levels taken from the plan. `modes` are those of the truth, if that differs."""
    if not isinstance(plan, Plan):
        raise InputError(f"Expected a Plan, not {type(plan).__name__}. Wrap the groups: Plan([Group(...), ...]).")
    faults = Faults()
    for name, group in zip(group_names(plan), plan.groups, strict=True):
        for column in stress_columns(model):
            if column not in group.stress.stress:
                faults.add(f'group {name}: gives no value for the stress "{column}". Add one.')
    faults.raise_if_any("The plan")
    own = options_of(model).get("modes", ())
    if own is True and not modes:
        raise InputError('To simulate, the modes need their names, as in modes = ["bond", "oxide"].')
    if (batch := options_of(model).get("random")) and any(batch not in each.stress.stress for each in plan.groups):
        raise InputError(
            f'The plan does not say which batch each group is of. Add "{batch}" to each group\'s stress, or share the '
            "units out with batches = N (in Python, Plan.in_batches)."
        )
    return bind(model, [stand_in_data(plan, modes or own)])


def protocol_of(model: BoundModel, plan: Plan, most_failures: np.ndarray | float = np.inf) -> Protocol:
    """It has room for `most_failures` in each group. The room changes no draw."""
    require_measures(model, plan)
    faults, knots, groups = Faults(), [], plan.groups
    rules = [settled_rule(group.censoring) for group in groups]
    for name, group, rule in zip(group_names(plan), groups, rules, strict=True):
        with faults.at():
            knots.append(coded := coded_profile(model, group_profile(group), f"group {name}"))
            codes = coded.codes.max(axis=1, keepdims=True) if group.stress.repeat else coded.codes
            idle = any(isinstance(r, Power) and end == 0 for r, end in zip(model.stresses, codes[:, -1], strict=True))
            if idle and rule.stop_time == np.inf and not group.measure:
                raise InputError(f"group {name}: its stress ends at zero, so the test may never end. Give it a time.")
    faults.raise_if_any("The plan")

    events, inspections = [_events(group) for group in groups], [_inspections(group) for group in groups]
    # Sizes are rounded up, so that plans of about one size share a compilation.
    lengths = list(map(_steps, groups, np.broadcast_to(most_failures, len(groups))))
    steps, most_inspections = -(-max(lengths) // 4) * 4, max(map(len, inspections))
    masked = np.array([group.masked for group in groups]) * (len(model.traits.modes) > 1)
    causes = max(len(model.traits.modes), 1) + masked.any()
    slots, owner = [], []
    for index, (group, own_inspections) in enumerate(zip(groups, inspections, strict=True)):
        columns = list(range(lengths[index])) if not own_inspections or removes_at_failures(group) else []
        columns += (
            steps + cause * most_inspections + at for cause in range(causes) for at in range(len(own_inspections))
        )
        slots += [index * (steps + causes * most_inspections) + column for column in columns]
        owner += [index] * len(columns)
    rows = np.arange(-(-len(slots) // 8) * 8)
    padded = np.minimum(rows, len(slots) - 1)
    most_events = max(map(len, events))
    needs = _ragged([[event[2] for event in each] for each in events], 0, most_events, np.int32)
    chances = np.array([removal_chance(group.censoring) for group in groups], float)
    listed = np.array([len(getattr(group.censoring, "removals", ())) for group in groups], np.int32)
    together = np.array([group.together for group in groups], np.int32)
    change_at = np.array([group.change["failure"] if group.change else 0 for group in groups], np.int32)
    protocol = Protocol(
        event_needs=needs if needs.any() else None,
        removal_chance=None if np.isnan(chances).all() else chances,
        random_steps=None if np.isnan(chances).all() else listed,
        together=together if together.max() > 1 else None,
        change_at=change_at if change_at.any() else None,
        shared_stop=None if plan.stop is None else np.array(corners_of(plan.stop)),
        units=np.array([group.n * group.together for group in groups], np.int32),
        removals=_ragged([list(rule.removals) for rule in rules], 0, steps, np.int32),
        last_failure=np.array([rule.last_failure or 0 for rule in rules], np.int32),
        removals_until=np.array([rule.removals_until for rule in rules], float),
        event_time=_ragged([[event[0] for event in each] for each in events], np.inf, most_events, float),
        event_count=_ragged([[min(event[1], 2**30) for event in each] for each in events], 0, most_events, np.int32),
        inspections=_ragged(inspections, np.inf, most_inspections, float) if most_inspections else None,
        inspected=np.array([bool(each) for each in inspections]),
        entry=np.array([group.entry for group in groups]) if any(group.entry for group in groups) else None,
        masked=masked if masked.any() else None,
        batch=batch_codes(conditions_of(stand_in_data(plan)), model.traits.batches)
        if model.traits.batches and not model.traits.readings
        else None,
        schedule=profile_schedule(model, knots, np.array(owner)[padded]),
        slots=np.array(slots, np.int32)[padded],
        live=rows < len(slots),
    )
    if model.traits.readings:
        return _with_measuring(model, plan, protocol)
    return protocol._replace(schedule=protocol.schedule._replace(room=room_for(protocol.batch)))


def _with_measuring(model: BoundModel, plan: Plan, protocol: Protocol) -> Protocol:
    rows, _, owner = planned_readings(model, plan)
    readable = np.array([group.readable or (-np.inf, np.inf) for group in plan.groups])[owner].T
    times = [np.array(group.measure) for group in plan.groups]
    return protocol._replace(
        schedule=protocol.schedule._replace(history=owner.astype(np.int32), room=room_for(rows.batch)),
        slots=np.arange(len(owner)),
        live=np.ones(len(owner), bool),
        measuring=Measuring(rows, readable if np.isfinite(readable).any() else None, times),
    )


def row_conditions(model: BoundModel, plan: Plan, protocol: Protocol) -> Conditions:
    if model.traits.readings:
        return planned_readings(model, plan)[1]
    return plan_conditions(plan, np.asarray(protocol.schedule.history), model.traits.modes)


def is_fixed_in_time(protocol: Protocol) -> bool:
    """Whether no event or change of stress waits for a failure."""
    return (
        protocol.event_needs is None
        and protocol.change_at is None
        and protocol.shared_stop is None
        and not protocol.measuring
    )
