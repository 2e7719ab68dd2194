"""What may change in a plan, as a vector in a box, and the plan that each such vector stands for."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int

from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.engine.optimise.roots import increasing_root
from jaxalt.model.contract import BoundModel
from jaxalt.model.schedules import knot_codes
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.plans import Group, Plan, group_names, group_profiles, group_with, is_unaged, plan_size
from jaxalt.simulation.protocols import Protocol, removes_at_failures
from jaxalt.simulation.schemes import resized_scheme, scheme_with, settled_rule
from jaxalt.stress.histories import NEVER, Schedule
from jaxalt.stress.profiles import Profile, segment_knots
from jaxalt.stress.relations import Relation, domain_of

VARIABLES = ("stress", "times", "allocation")
# The middle level of a compromise plan is the second of its three groups.
_LOW, _MIDDLE, _HIGH = range(3)
# With no end of the test, the gap between two knots ranges over this many e-folds around a typical life.
_LOG_SPAN = 12.0
# With an end, the gap is a share of the time that is left. These margins keep knots apart, and before the end.
_LEAST_GAP = 1e-4
_END_MARGIN = 1e-9
# A measurement keeps to the inner part of its window, so that no two coincide.
_WINDOW_MARGIN = 0.01
_WINDOW_SPAN = 0.98
# Every group keeps a trace of the units, so that the shares can be normalised.
_LEAST_WEIGHT = 1e-9
# Two stresses are the same level if they differ by less than this share of their range.
_SAME_STRESS = 2e-3
# The digits of the numbers in a finished plan.
_DIGITS = 6


class Freedom(NamedTuple):
    """What may change in a plan."""

    vary: Sequence[str]
    limits: Mapping[str, tuple[float, float]]
    """For each stress that may move."""
    middle_share: float
    """If not 0, group 2 of 3 is the middle level of a compromise plan: halfway, with that share of the units."""
    typical: float
    """A typical time on test."""


class Choice(NamedTuple):
    """One entry of the vector, which lies in [0, 1]."""

    kind: str
    """One of VARIABLES, or "measure"; or under a budget, "duration"."""
    name: str
    group: int
    start: float
    """Its value in the given plan."""
    knots: Int[np.ndarray, "knots"] = np.zeros(0, int)
    """The knots of the group's profile that it sets, or its one time to measure. An allocation has none."""
    column: str = ""


class Setting(NamedTuple):
    """The numbers of a plan. Each list has an entry for each group."""

    times: list[Float[Array, "knots"]]
    stress: list[dict[str, Float[Array, "knots"]]]
    shares: Float[Array, "groups"]
    measure: list[Float[Array, "measurements"]]


def _runs(values: np.ndarray) -> list[Int[np.ndarray, "run"]]:
    """The indices of each run of equal values."""
    run_starts = np.flatnonzero(values[1:] != values[:-1]) + 1
    return np.split(np.arange(len(values)), run_starts)


def _in_box(value: float) -> float:
    return float(np.clip(value, 0, 1))


def _halfway(relation: Relation, low: Float[Array, ""], high: Float[Array, ""]) -> Float[Array, ""]:
    """The stress whose term is midway between those of two others."""
    low_term = relation.term(low)
    high_term = relation.term(high)
    safe_span = jnp.where(low_term == high_term, 1.0, high_term - low_term)

    def excess(share: Float[Array, ""]) -> Float[Array, ""]:
        same_terms = low_term == high_term
        term = relation.term(low + share * (high - low))
        share_of_term = jnp.where(same_terms, share, (term - low_term) / safe_span)
        return share_of_term - 0.5

    return low + increasing_root(excess, jnp.array(0.5), 0.0, 1.0) * (high - low)


def _measurement_choices(index: int, name: str, group: Group) -> list[Choice]:
    """The last measurement stays, and so does one at time 0."""
    choices = []
    for place, time in enumerate(group.measure[:-1]):
        if time:
            label = f"group {name}: measurement {place + 1}"
            choices.append(Choice(kind="measure", name=label, group=index, start=0.5, knots=np.array([place])))
    return choices


def _measurement_time(group: Group, place: int, value: Float[Array, ""]) -> Float[Array, ""]:
    """Each keeps to a window, between the middles of the gaps that it began with."""
    previous, planned, following = np.array([0, *group.measure])[place : place + 3]
    earliest = (previous + planned) / 2
    latest = (planned + following) / 2
    return earliest + (_WINDOW_MARGIN + _WINDOW_SPAN * value) * (latest - earliest)


def _rounded(values: Float[Array, "values"]) -> Float[np.ndarray, "values"]:
    return np.array([float(f"{value:.{_DIGITS}g}") for value in values])


def _can_merge(group: Group) -> bool:
    """Whether its stress is constant and free to move, and its censoring does not depend on its size."""
    if group.hold or is_unaged(group):
        return False
    return len(group.stress.time) == 1 and not group.censoring.withdraw and not removes_at_failures(group)


class Choices:
    """The entries of the vector, for all that is free to change in a plan."""

    def __init__(self, model: BoundModel, plan: Plan, freedom: Freedom) -> None:
        self.model = model
        self.plan = plan
        self.freedom = freedom
        self.limits = freedom.limits
        self.middle_share = freedom.middle_share
        self.typical = freedom.typical
        vary = freedom.vary
        self.protocol = design_of(model).protocol(plan)
        self.stops = [settled_rule(group.censoring).stop_time for group in plan.groups]
        self.entries: list[Choice] = []
        for index, (name, group) in enumerate(zip(group_names(plan), plan.groups, strict=True)):
            if self.middle_share and index == _MIDDLE:
                continue
            keeps_stress = group.hold or is_unaged(group)
            if "stress" in vary and not keeps_stress:
                self.entries += self._stress_choices(index, name, group.stress)
            if "times" in vary and not keeps_stress:
                self.entries += self._time_choices(index, name, group.stress.time)
            if "times" in vary:
                self.entries += _measurement_choices(index, name, group)
            if "allocation" in vary and len(plan.groups) > 1:
                label = f"group {name}: share of the units"
                self.entries.append(Choice(kind="allocation", name=label, group=index, start=group.n / plan_size(plan)))

    def _stress_choices(self, index: int, name: str, profile: Profile) -> list[Choice]:
        choices = []
        for column, (low, high) in self.limits.items():
            runs = _runs(profile.stress[column])
            can_idle = any(
                domain_of(relation).idles_at_zero and relation.column == column for relation in self.model.stresses
            )
            for number, run in enumerate(runs, 1):
                value = profile.stress[column][run[0]]
                if can_idle and value == 0:
                    continue  # The units are idle here, and stay so.
                label = f"group {name}: {column}"
                if len(runs) > 1:
                    label += f", level {number}"
                start = _in_box((value - low) / (high - low))
                choices.append(Choice(kind="stress", name=label, group=index, start=start, knots=run, column=column))
        return choices

    def _time_choices(self, index: int, name: str, time: Float[np.ndarray, "knots"]) -> list[Choice]:
        stop = self.stops[index]
        choices = []
        for number, run in enumerate(_runs(time)[1:], 1):
            previous = time[run[0] - 1]
            gap = time[run[0]] - previous
            if stop < np.inf:
                start = gap / (stop - previous)
            else:
                log_gap = np.log(gap / self.typical)
                start = log_gap / _LOG_SPAN + 0.5
            label = f"group {name}: time of change {number}"
            choices.append(Choice(kind="times", name=label, group=index, start=_in_box(start), knots=run))
        return choices

    def _knot_time(self, index: int, previous: Float[Array, ""], value: Float[Array, ""]) -> Float[Array, ""]:
        stop = self.stops[index]
        if stop < np.inf:
            share = _LEAST_GAP + value * (1 - _LEAST_GAP - _END_MARGIN)
            gap = share * (stop - previous)
        else:
            gap = self.typical * jnp.exp((value - 0.5) * _LOG_SPAN)
        return previous + gap

    def _planned_stress(self, profile: Profile) -> dict[str, Float[Array, "knots"]]:
        columns = [relation.column for relation in self.model.stresses]
        codes = jnp.asarray(knot_codes(self.model.stresses, profile, "The plan"))
        return dict(zip(columns, codes, strict=True))

    def setting(self, vector: Float[Array, "choices"]) -> Setting:
        """The numbers that the vector stands for. A pure function."""
        groups = self.plan.groups
        times = [jnp.asarray(group.stress.time) for group in groups]
        stress = [self._planned_stress(profile) for profile in group_profiles(self.plan)]
        weights = jnp.array([group.n / plan_size(self.plan) for group in groups])
        measure = [jnp.array(group.measure) for group in groups]
        for value, choice in zip(vector, self.entries, strict=True):
            index = choice.group
            if choice.kind == "stress":
                low, high = self.limits[choice.column]
                level = low + value * (high - low)
                stress[index][choice.column] = stress[index][choice.column].at[choice.knots].set(level)
            elif choice.kind == "measure":
                time = _measurement_time(groups[index], int(choice.knots[0]), value)
                measure[index] = measure[index].at[choice.knots].set(time)
            elif choice.kind == "times":
                time = self._knot_time(index, times[index][choice.knots[0] - 1], value)
                times[index] = times[index].at[choice.knots].set(time)
            elif choice.kind == "allocation":
                weights = weights.at[index].set(value + _LEAST_WEIGHT)

        if self.middle_share:
            # Where a stress has two relations, the first one says what halfway is.
            for relation in reversed(self.model.stresses):
                column = relation.column
                stress[_MIDDLE][column] = _halfway(relation, stress[_LOW][column][0], stress[_HIGH][column][0])[None]
            outer_weight = weights[_LOW] + weights[_HIGH]
            weights = weights.at[_MIDDLE].set(outer_weight * self.middle_share / (1 - self.middle_share))
        return Setting(times=times, stress=stress, shares=weights / weights.sum(), measure=measure)

    def _schedule_at(self, setting: Setting) -> Schedule:
        schedule = self.protocol.schedule
        start = jnp.asarray(schedule.start)
        duration = jnp.asarray(schedule.duration)
        first = jnp.asarray(schedule.first)
        last = jnp.asarray(schedule.last)
        for index, group in enumerate(self.plan.groups):
            begin, end = segment_knots(group.stress.time)
            used = slice(len(begin))
            time = setting.times[index]
            by_relation = [setting.stress[index][relation.column] for relation in self.model.stresses]
            codes = jnp.array(by_relation).reshape(-1, len(time))
            start = start.at[index, used].set(time[begin])
            duration = duration.at[index, used].set(jnp.where(end > begin, time[end] - time[begin], 1.0))
            first = first.at[:, index, used].set(codes[:, begin])
            last = last.at[:, index, used].set(codes[:, end])
        return schedule._replace(start=start, duration=duration, first=first, last=last)

    def _event_times_at(self, setting: Setting) -> Float[Array, "groups events"]:
        """A withdrawal at a change of stress moves with it."""
        event_time = jnp.asarray(self.protocol.event_time)
        for index, group in enumerate(self.plan.groups):
            coincide = self.protocol.event_time[index, :, None] == group.stress.time
            for event, knot in np.argwhere(coincide):
                if group.stress.time[knot] < self.stops[index]:
                    event_time = event_time.at[index, event].set(setting.times[index][knot])
        return event_time

    def protocol_at(self, setting: Setting) -> Protocol:
        """The plan's protocol, with the setting's times and stresses. A pure function."""
        measuring = self.protocol.measuring
        if measuring is not None:
            measuring = measuring._replace(times=setting.measure)
        return self.protocol._replace(
            measuring=measuring, schedule=self._schedule_at(setting), event_time=self._event_times_at(setting)
        )

    def test_at(self, vector: Float[Array, "choices"]) -> tuple[Protocol, Float[Array, "groups"]]:
        """The protocol that the vector stands for, and each group's size, which need not be whole. A pure function."""
        setting = self.setting(vector)
        return self.protocol_at(setting), setting.shares * plan_size(self.plan)

    @property
    def levels(self) -> Bool[np.ndarray, "groups segments"]:
        """Marks the segments that begin a level, in which failures can be asked for. A ramp and its hold are one."""
        schedule = self.protocol.schedule
        reached = np.asarray(schedule.start) < np.minimum(self.stops, NEVER)[:, None]
        is_ramp = (np.asarray(schedule.first) != np.asarray(schedule.last)).any(axis=0)
        after_ramp = np.roll(is_ramp, 1, axis=1)
        idle = np.zeros_like(reached)
        for index, relation in enumerate(self.model.stresses):
            if domain_of(relation).idles_at_zero:
                idle |= np.maximum(schedule.first[index], schedule.last[index]) == 0
        return reached & ~after_ramp & ~idle

    def value_of(self, index: int, setting: Setting) -> Float[AnyArray, "*settings"]:
        """The stress, time or share that entry `index` sets, in a setting or a stack of them."""
        choice = self.entries[index]
        if choice.kind == "allocation":
            return setting.shares[..., choice.group]
        if choice.kind == "measure":
            values = setting.measure[choice.group]
        elif choice.kind == "times":
            values = setting.times[choice.group]
        else:
            values = setting.stress[choice.group][choice.column]
        return values[..., choice.knots[0]]

    def plan_at(self, setting: Setting, units: Int[np.ndarray, "groups"]) -> Plan:
        """From a setting on the host. Numbers are rounded, and a group with no units is dropped."""
        groups = [self._group_at(setting, index, n) for index, n in enumerate(units.tolist()) if n]
        return Plan(self._merged(groups))

    def _group_at(self, setting: Setting, index: int, n: int) -> Group:
        group = self.plan.groups[index]
        scheme = resized_scheme(group.censoring, group.n, n)
        measure = _rounded(setting.measure[index])
        if group.hold or is_unaged(group):
            return group_with(group, n=n, censoring=scheme, measure=measure)
        times = _rounded(setting.times[index])
        numeric = [relation.column for relation in self.model.stresses if not domain_of(relation).has_levels]
        stress = {column: _rounded(setting.stress[index][column]) for column in numeric}
        profile = Profile(times, group.stress.stress | stress)

        moved = dict(zip(group.stress.time.tolist(), times.tolist(), strict=True))
        scheme = scheme_with(scheme, withdraw=[(moved.get(time, time), count) for time, count in scheme.withdraw])
        return group_with(group, n=n, stress=profile, censoring=scheme, measure=measure)

    def _same_stress(self, column: str, first: float, second: float) -> bool:
        if column not in self.limits:
            return first == second
        return bool(abs(first - second) < _SAME_STRESS * np.ptp(self.limits[column]))

    def _alike(self, first: Group, second: Group) -> bool:
        if not (_can_merge(first) and _can_merge(second)):
            return False
        run_alike = (
            first.censoring == second.censoring
            and first.entry == second.entry
            and first.masked == second.masked
            and first.measure == second.measure
        )
        return run_alike and all(
            self._same_stress(column, values[0], second.stress.stress[column][0])
            for column, values in first.stress.stress.items()
        )

    def _merged(self, groups: list[Group]) -> list[Group]:
        """Groups that came to the same constant stress are one, unless their failures decide their censoring."""
        kept: list[Group] = []
        for group in groups:
            twin = next((index for index, other in enumerate(kept) if self._alike(other, group)), None)
            if twin is None or self.middle_share:
                kept.append(group)
            else:
                larger = group if group.n > kept[twin].n else kept[twin]
                kept[twin] = group_with(larger, n=kept[twin].n + group.n)
        if self.limits and all(len(group.stress.time) == 1 and group.name is None for group in kept):
            kept.sort(key=self._levels_of)
        return kept

    def _levels_of(self, group: Group) -> list[float]:
        """An unaged group has none, and so sorts first."""
        return [] if is_unaged(group) else [group.stress.stress[column][0] for column in self.limits]
