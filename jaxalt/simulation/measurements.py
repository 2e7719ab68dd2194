"""The design of a degradation test, in which units are read at set times."""

from abc import abstractmethod
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Float, Int

from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of, rows_of
from jaxalt.model.contract import ReadingModel
from jaxalt.model.labels import batch_codes, rows_for
from jaxalt.model.observations.readings import Readings
from jaxalt.simulation.design import NO_INFORMATION_OF_BATCHES, Design, Expectation, FailureCurve
from jaxalt.simulation.plans import Group, Plan, group_names, plan_conditions
from jaxalt.simulation.protocols import Measuring, Protocol, laid_out
from jaxalt.stress.histories import only_history, planned_room
from jaxalt.stress.profiles import Stress
from jaxalt.support.errors import InputError

_READINGS_IN_A_TRIAL = 4


class _Planned(NamedTuple):
    """A row for each reading. They come unit by unit, in order of time."""

    time: Float[np.ndarray, "rows"]
    group_of_row: Int[np.ndarray, "rows"]
    conditions: Conditions


def _planned(plan: Plan, readings_by_group: list[int]) -> _Planned:
    """Each group's times repeat until it has so many readings."""
    times = [np.resize(group.measure, count) for group, count in zip(plan.groups, readings_by_group, strict=True)]
    group_of_row = np.repeat(np.arange(len(plan.groups)), readings_by_group)
    return _Planned(
        time=np.concatenate(times), group_of_row=group_of_row, conditions=plan_conditions(plan, group_of_row)
    )


def _readable_range(rows: Rows) -> tuple[float, float] | None:
    """The instrument's limits, as far as censored readings show them."""
    if rows.side is None or not rows.side.any():
        return None
    lowest = rows.value[rows.side < 0].max(initial=-np.inf)
    highest = rows.value[rows.side > 0].min(initial=np.inf)
    return (lowest, highest) if lowest < highest else None


def _times_by_cluster(
    rows: Rows, history: Int[np.ndarray, "rows"], cluster: Int[np.ndarray, "rows"]
) -> Counter[tuple[int, tuple[float, ...]]]:
    """How many clusters had each stress history and list of reading times."""
    order = np.argsort(cluster, kind="stable")
    cluster_starts = np.flatnonzero(np.diff(cluster[order])) + 1
    clusters: Counter[tuple[int, tuple[float, ...]]] = Counter()
    for members in np.split(order, cluster_starts):
        reading_times = np.repeat(rows.time[members], rows.failed[members].astype(int))
        clusters[history[members[0]], tuple(np.sort(reading_times))] += 1
    return clusters


class _MeasuredTest(Design[ReadingModel]):
    @abstractmethod
    def _readings(self, plan: Plan) -> _Planned: ...

    def protocol(self, plan: Plan, most_failures: float = np.inf) -> Protocol:
        for name, group in zip(group_names(plan), plan.groups, strict=True):
            Readings(self.model).require_schedule(name, group.measure)
        if plan.stop:
            raise InputError("A degradation test ends at its last measurement. Leave out the stop.")
        protocol = laid_out(self.model, plan, most_failures)

        planned = self._readings(plan)
        row_count = len(planned.time)
        ones = np.ones(row_count)
        unread = Data(Rows(time=planned.time, failed=ones, survived=0 * ones, value=ones), planned.conditions)
        rows = rows_for(self.model, unread)
        readable_by_group = np.array([group.readable or (-np.inf, np.inf) for group in plan.groups])
        readable = readable_by_group[planned.group_of_row].T
        measuring = Measuring(
            rows=rows,
            readable=readable if np.isfinite(readable).any() else None,
            times=[np.array(group.measure) for group in plan.groups],
        )
        history = planned.group_of_row.astype(np.int32)
        return protocol._replace(
            schedule=protocol.schedule._replace(history=history, room=planned_room(rows.batch)),
            slots=np.arange(row_count),
            live=np.ones(row_count, bool),
            measuring=measuring,
        )

    def require_ending(self, plan: Plan, free: Float[np.ndarray, "parameters"]) -> None:
        """It ends at its last reading."""

    def conditions(self, plan: Plan, protocol: Protocol) -> Conditions:
        return self._readings(plan).conditions

    def draw(self, protocol: Protocol, free: Float[Array, "parameters"], key: Array) -> Rows:
        assert protocol.measuring is not None
        rows = jax.tree.map(jnp.asarray, protocol.measuring.rows)
        value = self.model.draw_readings(free, self.model.prepare(rows, protocol.schedule), key)
        if protocol.measuring.readable is None:
            return rows._replace(value=value)
        lowest, highest = protocol.measuring.readable
        shown = jnp.clip(value, lowest, highest)
        return rows._replace(value=shown, side=jnp.sign(value - shown))

    def expect(self, protocol: Protocol, curve: FailureCurve | None, free: Float[Array, "parameters"]) -> Expectation:
        """Each unit counts as one failure, so that a least number of failures is one of units."""
        assert protocol.measuring is not None
        schedule = jax.tree.map(jnp.asarray, protocol.schedule)
        by_group = []
        for group, times in enumerate(protocol.measuring.times):
            by_group.append(self.model.reading_information(free, only_history(schedule, group), jnp.asarray(times)))
        segments = schedule.start.shape[1]
        return Expectation(information=jnp.stack(by_group), failures=jnp.ones(schedule.start.shape) / segments)

    def require_optimisable(self) -> None:
        """`expect` is right to first order where units are independent."""

    def require_plan_of(self, data: Data, plan: Plan) -> None:
        """The data count readings, and a test that lost some still followed its plan."""

    def trial_plan(self, units: int, stress: Stress, end: float) -> Plan:
        times = end * np.linspace(0, 1, _READINGS_IN_A_TRIAL)
        # At time 0 there is no change yet.
        return Plan([Group(units, stress, measure=times[1:] if self.model.traits.changes else times)])


class RepeatedReadings(_MeasuredTest):
    """Each unit is read at every time of its group."""

    def _readings(self, plan: Plan) -> _Planned:
        planned = _planned(plan, [group.n * len(group.measure) for group in plan.groups])
        readings_by_unit = np.repeat([len(group.measure) for group in plan.groups], [group.n for group in plan.groups])
        unit_of_row = np.repeat(np.arange(plan.units) + 1.0, readings_by_unit)
        columns = {**planned.conditions.columns, "unit": unit_of_row}
        return planned._replace(conditions=replace(planned.conditions, columns=columns))

    def read_plan(self, data: Data, strict: bool = True) -> Plan:
        rows = rows_of(data)
        stresses, history = conditions_of(data).histories(self.model.columns)
        unit_of_row = batch_codes(conditions_of(data), "unit")
        readable = _readable_range(rows)
        groups = []
        for (stress_index, times), units in _times_by_cluster(rows, history, unit_of_row).items():
            groups.append(Group(units, stresses[stress_index], measure=times, readable=readable))
        return Plan(groups)


class DestructiveReadings(_MeasuredTest):
    """A reading uses up its unit, so a group's units are shared evenly among its times."""

    def _readings(self, plan: Plan) -> _Planned:
        return _planned(plan, [group.n for group in plan.groups])

    def read_plan(self, data: Data, strict: bool = True) -> Plan:
        rows = rows_of(data)
        stresses, history = conditions_of(data).histories(self.model.columns_read)
        readable = _readable_range(rows)
        groups = []
        for stress_index, times in _times_by_cluster(rows, history, history):
            groups.append(Group(len(times), stresses[stress_index], measure=times, readable=readable))
        return Plan(groups)


class BatchedReadings(DestructiveReadings):
    """The units of a batch share a random shift."""

    def require_optimisable(self) -> None:
        raise InputError(NO_INFORMATION_OF_BATCHES)
