"""A plan as fixed-shape arrays, for compiled code."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from jaxalt.dataset.rows import Rows
from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.model.causes import masking_chances, possible_causes
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model, bind, options_of, stress_columns
from jaxalt.model.schedules import coded_profile, profile_schedule
from jaxalt.simulation.plans import Group, Plan, group_names, group_profiles, stand_in_data
from jaxalt.simulation.schemes import listed_removals, removal_chance, settled_rule
from jaxalt.simulation.stops import corners_of
from jaxalt.stress.histories import Schedule
from jaxalt.stress.relations import domain_of
from jaxalt.support.errors import Faults, InputError

# Sizes are rounded up to multiples of these, so that plans of about one size share a compilation.
_STEPS_MULTIPLE = 4
_ROWS_MULTIPLE = 8
# A withdrawal may ask for any number of units, but its count must fit in 32 bits.
_LARGEST_COUNT = 2**30


class Measuring(NamedTuple):
    """The design of a degradation test."""

    rows: Rows
    readable: Float[Any, "2 rows"]
    """The lowest and highest reading of each row. None if there are no such limits."""
    times: Sequence[Float[AnyArray, "readings"]]
    """Each group's times to measure."""


class Protocol(NamedTuple):
    """The simulator fills a table with a row for each group. It has a column for each step, which is a failure or a
    fixed event, and then for each cause and inspection. A field is None if no group needs it."""

    units: Int[Any, "groups"]
    removals: Int[Any, "groups steps"]
    """The survivors removed at each failure."""
    last_failure: Int[Any, "groups"]
    """The failure that ends the test, or 0."""
    removals_until: Float[Any, "groups"]
    """The time after which failures bring no removals."""
    event_time: Float[Any, "groups events"]
    """The fixed times at which units leave. The last is the end of the test, and may be infinite."""
    event_count: Int[Any, "groups events"]
    """The units that leave then."""
    inspections: Float[Any, "groups inspections"]
    """Their times, padded with infinity."""
    inspected: Bool[Any, "groups"]
    """Whether the group has any."""
    entry: Float[Any, "groups"]
    """The age from which the group is watched."""
    masked: Float[Any, "groups"]
    """The chance that a failure's mode stays unknown."""
    batch: Int[Any, "groups"]
    """The number of the group's batch, for a model with random effects."""
    event_needs: Int[Any, "groups events"]
    """The failures that an event waits for."""
    removal_chance: Float[Any, "groups"]
    """That of binomial removals. It is negative for uniform ones, and NaN for fixed ones."""
    random_steps: Int[Any, "groups"]
    """The number of failures that random removals go on for."""
    together: Int[Any, "groups"]
    """The size of the sets that are watched until their first failure."""
    change_at: Int[Any, "groups"]
    """The failure at which the stress changes, or 0."""
    shared_stop: Int[Any, "corners 2"]
    """All groups stop at the first of these (failure, time)."""
    schedule: Schedule
    """It has a history for each group, so row i of a data set belongs to group `schedule.history[i]`."""
    slots: Int[Any, "rows"]
    """Where each row of a data set lies in the flattened table."""
    live: Bool[Any, "rows"]
    """False for padding."""
    measuring: Measuring | None = None


class _Event(NamedTuple):
    """At a fixed `time`, so many `units` leave, once there have been `failures_needed`."""

    time: float
    units: int
    failures_needed: int


class _Layout(NamedTuple):
    """The width of the simulator's table, and the place of each row of a data set in it."""

    steps: int
    slots: Int[np.ndarray, "rows"]
    group_of_row: Int[np.ndarray, "rows"]
    live: Bool[np.ndarray, "rows"]


def rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple


def _padded_table(
    rows: Sequence[Sequence[float]], fill: float, width: int, dtype: type
) -> Shaped[np.ndarray, "rows width"]:
    table: np.ndarray = np.full((len(rows), width), fill, dtype)
    for row, values in zip(table, rows, strict=True):
        row[: len(values)] = values[:width]
    return table


def _unless_all_zero(values: np.ndarray) -> np.ndarray | None:
    return values if values.any() else None


def _events(group: Group) -> list[_Event]:
    """In order of time. The last is the end of the test."""
    rule = settled_rule(group.censoring)
    all_units = group.n * group.together
    events = []
    for time, count in group.censoring.withdraw:
        if count:
            events.append(_Event(time=time, units=count * group.together, failures_needed=0))
    for failure, time in rule.later:
        events.append(_Event(time=time, units=all_units, failures_needed=failure))
    before_the_end = sorted(event for event in events if event.time < rule.stop_time)
    return [*before_the_end, _Event(time=rule.stop_time, units=all_units, failures_needed=0)]


def _steps(group: Group, most_failures: float) -> int:
    """The most failures and fixed events that the group can have."""
    rule = settled_rule(group.censoring)
    surely_removed = sum(rule.removals) if rule.removals_until == np.inf else 0
    failures = rule.last_failure or max(group.n - surely_removed, len(rule.removals))
    events = len(_events(group))
    steps = failures + events
    if rule.last_failure is not None or rule.stop_time == np.inf:
        steps -= 1  # After the last failure, the final event never comes.
    # Every step takes a unit, but for the events that wait for a failure.
    steps = min(group.n + len(rule.later), steps)
    return int(min(steps, most_failures + events))


def _inspections(group: Group) -> list[float]:
    """A withdrawal and the end of the test are inspections too, as nobody can pick survivors without looking."""
    if not group.censoring.inspect:
        return []
    event_times = [event.time for event in _events(group)]
    before_the_end = [time for time in group.censoring.inspect if time < event_times[-1]]
    return sorted({*event_times, *before_the_end})


def removes_at_failures(group: Group) -> bool:
    """Whether a failure may take running units off the test with it."""
    rule = group.censoring.rule()
    stops_at_a_failure = rule.last_failure is not None or bool(rule.later)
    removes_at_random = removal_chance(group.censoring) is not None
    return any(rule.removals) or stops_at_a_failure or removes_at_random or group.together > 1


def bind_to_plan(model: Model, plan: Plan, modes: tuple[str, ...] = ()) -> BoundModel:
    """The model with its categories' levels taken from the plan. `modes` are those of the truth, if that differs."""
    if not isinstance(plan, Plan):
        raise InputError(f"Expected a Plan, not {type(plan).__name__}. Wrap the groups: Plan([Group(...), ...]).")
    faults = Faults()
    for name, profile in zip(group_names(plan), group_profiles(plan), strict=True):
        for column in stress_columns(model):
            if column not in profile.stress:
                faults.add(f'group {name}: gives no value for the stress "{column}". Add one.')
    faults.raise_if_any("The plan")

    model_modes = options_of(model).get("modes", ())
    if model_modes is True and not modes:
        raise InputError('To simulate, the modes need their names, as in modes = ["bond", "oxide"].')
    batch = options_of(model).get("random")
    if batch and any(batch not in group.stress.stress for group in plan.groups):
        raise InputError(
            f'The plan does not say which batch each group is of. Add "{batch}" to each group\'s stress, or share the '
            "units out with batches = N (in Python, Plan.in_batches)."
        )
    return bind(model, [stand_in_data(plan, modes or model_modes)])


def _ends_idle(model: BoundModel, group: Group, codes: Float[np.ndarray, "relations knots"]) -> bool:
    """Whether the group comes to rest at a stress of zero under a power relation, where nothing fails."""
    final_codes = codes.max(axis=1) if group.stress.repeat else codes[:, -1]
    relations = zip(model.stresses, final_codes, strict=True)
    return any(domain_of(relation).idles_at_zero and code == 0 for relation, code in relations)


def _schedule(model: BoundModel, plan: Plan, group_of_row: Int[np.ndarray, "rows"]) -> Schedule:
    faults = Faults()
    profiles = []
    for name, group, stress in zip(group_names(plan), plan.groups, group_profiles(plan), strict=True):
        has_no_end = settled_rule(group.censoring).stop_time == np.inf and not group.measure
        with faults.at():
            profile = coded_profile(model, stress, f"group {name}")
            profiles.append(profile)
            if _ends_idle(model, group, profile.codes) and has_no_end:
                raise InputError(f"group {name}: its stress ends at zero, so the test may never end. Give it a time.")
    faults.raise_if_any("The plan")
    return profile_schedule(model, profiles, group_of_row)


def _layout(
    groups: Sequence[Group], inspections: list[list[float]], causes: int, most_failures: np.ndarray | float
) -> _Layout:
    failure_bounds = np.broadcast_to(most_failures, len(groups))
    steps_by_group = [_steps(group, bound) for group, bound in zip(groups, failure_bounds, strict=True)]
    steps = rounded_up(max(steps_by_group), _STEPS_MULTIPLE)
    most_inspections = max(len(times) for times in inspections)
    table_width = steps + causes * most_inspections

    slots = []
    group_of_row = []
    for index, (group, times) in enumerate(zip(groups, inspections, strict=True)):
        columns: list[int] = []
        if not times or removes_at_failures(group):
            columns += range(steps_by_group[index])
        for cause in range(causes):
            first_column = steps + cause * most_inspections
            columns += range(first_column, first_column + len(times))
        slots += [index * table_width + column for column in columns]
        group_of_row += [index] * len(columns)

    rows = np.arange(rounded_up(len(slots), _ROWS_MULTIPLE))
    # Padding copies the last real row.
    source_row = np.minimum(rows, len(slots) - 1)
    return _Layout(
        steps=steps,
        slots=np.array(slots, np.int32)[source_row],
        group_of_row=np.array(group_of_row)[source_row],
        live=rows < len(slots),
    )


def laid_out(model: BoundModel, plan: Plan, most_failures: np.ndarray | float = np.inf) -> Protocol:
    """The plan as arrays, with rows for `most_failures` in each group. Their number changes no draw."""
    groups = plan.groups
    rules = [settled_rule(group.censoring) for group in groups]
    inspections = [_inspections(group) for group in groups]
    most_inspections = max(len(times) for times in inspections)

    masked = masking_chances(model, [group.masked for group in groups])
    causes = len(possible_causes(model, masked is not None))
    layout = _layout(groups, inspections, causes, most_failures)
    schedule = _schedule(model, plan, layout.group_of_row)

    events_by_group = [_events(group) for group in groups]
    most_events = max(len(events) for events in events_by_group)
    event_times = [[event.time for event in events] for events in events_by_group]
    event_counts = [[min(event.units, _LARGEST_COUNT) for event in events] for events in events_by_group]
    event_needs = [[event.failures_needed for event in events] for events in events_by_group]

    chances = np.array([removal_chance(group.censoring) for group in groups], float)
    removes_at_random = not np.isnan(chances).all()
    listed_failures = np.array([len(listed_removals(group.censoring)) for group in groups], np.int32)
    together = np.array([group.together for group in groups], np.int32)
    change_at = np.array([group.change["failure"] if group.change else 0 for group in groups], np.int32)

    return Protocol(
        units=np.array([group.n * group.together for group in groups], np.int32),
        removals=_padded_table([list(rule.removals) for rule in rules], 0, layout.steps, np.int32),
        last_failure=np.array([rule.last_failure or 0 for rule in rules], np.int32),
        removals_until=np.array([rule.removals_until for rule in rules], float),
        event_time=_padded_table(event_times, np.inf, most_events, float),
        event_count=_padded_table(event_counts, 0, most_events, np.int32),
        inspections=_padded_table(inspections, np.inf, most_inspections, float) if most_inspections else None,
        inspected=np.array([bool(times) for times in inspections]),
        entry=_unless_all_zero(np.array([group.entry for group in groups])),
        masked=masked,
        batch=None,
        event_needs=_unless_all_zero(_padded_table(event_needs, 0, most_events, np.int32)),
        removal_chance=chances if removes_at_random else None,
        random_steps=listed_failures if removes_at_random else None,
        together=together if together.max() > 1 else None,
        change_at=_unless_all_zero(change_at),
        shared_stop=None if plan.stop is None else np.array(corners_of(plan.stop)),
        schedule=schedule,
        slots=layout.slots,
        live=layout.live,
    )


def is_fixed_in_time(protocol: Protocol) -> bool:
    """Whether no event or change of stress waits for a failure."""
    return protocol.event_needs is None and protocol.change_at is None and protocol.shared_stop is None
