"""What may change in a plan, as a vector in a box, and the plan that each such vector stands for."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.engine.optimise.roots import increasing_root
from jaxalt.model.contract import BoundModel
from jaxalt.model.schedules import knot_codes
from jaxalt.simulation.plans import Group, Plan, group_names, group_with, plan_size
from jaxalt.simulation.protocols import Protocol, protocol_of, removes_at_failures
from jaxalt.simulation.schemes import resized_scheme, scheme_with, settled_rule
from jaxalt.stress.histories import NEVER
from jaxalt.stress.profiles import Profile, segment_knots
from jaxalt.stress.relations import Categorical, Power, Relation

VARIABLES = ("stress", "times", "allocation")
# With no end of the test, the gap between two knots ranges over this many e-folds around a typical life.
_LOG_SPAN = 12.0


class Choice(NamedTuple):
    """One entry of the vector, which lies in [0, 1]. It sets `knots` of a group, or the group's share of the units."""

    kind: str
    name: str
    group: int
    start: float
    knots: Numbers = None
    column: str = ""


class Setting(NamedTuple):
    """For each group, its knot times and its stress by column; the groups' shares of the units; and their times
    to measure."""

    times: list[Array]
    stress: list[dict[str, Array]]
    shares: Array
    measure: list[Array]


def _runs(values: np.ndarray) -> list[np.ndarray]:
    return np.split(np.arange(len(values)), np.flatnonzero(values[1:] != values[:-1]) + 1)


def _halfway(relation: Relation, low: Array, high: Array) -> Array:
    """The stress whose term is midway between those of two others."""
    first, last = relation.term(low), relation.term(high)
    span = jnp.where(first == last, 1.0, last - first)

    def excess(share: Array) -> Array:
        return jnp.where(first == last, share, (relation.term(low + share * (high - low)) - first) / span) - 0.5

    return low + increasing_root(excess, jnp.array(0.5), 0.0, 1.0) * (high - low)


class Choices:
    """`middle_share` makes group 2 of 3 the middle level of a compromise plan: halfway, with that share of the units.
    `typical` is a typical time on test."""

    def __init__(
        self,
        model: BoundModel,
        plan: Plan,
        vary: Sequence[str],
        limits: Mapping[str, tuple[float, float]],
        middle_share: float,
        typical: float,
    ) -> None:
        self.model, self.plan, self.limits, self.middle_share, self.typical = model, plan, limits, middle_share, typical
        self.protocol, self.entries = protocol_of(model, plan), []
        self.stops = [settled_rule(group.censoring).stop_time for group in plan.groups]
        for index, (name, group) in enumerate(zip(group_names(plan), plan.groups, strict=True)):
            if middle_share and index == 1:
                continue
            if "stress" in vary:
                self.entries += self._stress_choices(index, name, group.stress)
            if "times" in vary:
                self.entries += self._time_choices(index, name, group.stress.time)
                self.entries += [
                    Choice("measure", f"group {name}: measurement {at + 1}", index, 0.5, np.array([at]))
                    for at, time in enumerate(group.measure[:-1])
                    if time
                ]
            if "allocation" in vary and len(plan.groups) > 1:
                self.entries.append(
                    Choice("allocation", f"group {name}: share of the units", index, group.n / plan_size(plan))
                )

    def _stress_choices(self, index: int, name: str, profile: Profile) -> list[Choice]:
        choices = []
        for column, (low, high) in self.limits.items():
            runs = _runs(profile.stress[column])
            idles = any(isinstance(each, Power) and each.column == column for each in self.model.stresses)
            for number, run in enumerate(runs, 1):
                value = profile.stress[column][run[0]]
                if not (idles and value == 0):
                    label = f"group {name}: {column}" + (f", level {number}" if len(runs) > 1 else "")
                    choices.append(
                        Choice("stress", label, index, float(np.clip((value - low) / (high - low), 0, 1)), run, column)
                    )
        return choices

    def _time_choices(self, index: int, name: str, time: np.ndarray) -> list[Choice]:
        choices, stop = [], self.stops[index]
        for number, run in enumerate(_runs(time)[1:], 1):
            before, gap = time[run[0] - 1], time[run[0]] - time[run[0] - 1]
            start = gap / (stop - before) if stop < np.inf else np.log(gap / self.typical) / _LOG_SPAN + 0.5
            choices.append(
                Choice("times", f"group {name}: time of change {number}", index, float(np.clip(start, 0, 1)), run)
            )
        return choices

    def setting(self, vector: Array) -> Setting:
        groups = self.plan.groups
        times = [jnp.asarray(group.stress.time) for group in groups]
        columns = [relation.column for relation in self.model.stresses]
        stress = [
            dict(zip(columns, jnp.asarray(knot_codes(self.model.stresses, g.stress, "The plan")), strict=True))
            for g in groups
        ]
        weights = jnp.array([group.n / plan_size(self.plan) for group in groups])
        measure = [jnp.array(group.measure) for group in groups]
        for value, choice in zip(vector, self.entries, strict=True):
            at, stop = choice.group, self.stops[choice.group]
            if choice.kind == "stress":
                low, high = self.limits[choice.column]
                stress[at][choice.column] = stress[at][choice.column].at[choice.knots].set(low + value * (high - low))
            elif choice.kind == "measure":
                # Each keeps to its own stretch, between the middles of the gaps that it began with.
                own, place = np.array([0, *groups[at].measure]), int(choice.knots[0]) + 1
                low, high = (own[place - 1] + own[place]) / 2, (own[place] + own[place + 1]) / 2
                measure[at] = measure[at].at[choice.knots].set(low + (0.01 + 0.98 * value) * (high - low))
            elif choice.kind == "times":
                before, share = times[at][choice.knots[0] - 1], 1e-4 + value * (1 - 1e-4 - 1e-9)
                gap = share * (stop - before) if stop < np.inf else self.typical * jnp.exp((value - 0.5) * _LOG_SPAN)
                times[at] = times[at].at[choice.knots].set(before + gap)
            else:
                weights = weights.at[at].set(value + 1e-9)
        if self.middle_share:
            # Where a stress has two relations, the first one says what halfway is.
            for relation in reversed(self.model.stresses):
                outer_levels = (stress[at][relation.column][0] for at in (0, 2))
                stress[1][relation.column] = _halfway(relation, *outer_levels)[None]
            weights = weights.at[1].set((weights[0] + weights[2]) * self.middle_share / (1 - self.middle_share))
        return Setting(times, stress, weights / weights.sum(), measure)

    def protocol_at(self, setting: Setting) -> Protocol:
        """A withdrawal at a change of stress moves with it."""
        schedule, events = self.protocol.schedule, jnp.asarray(self.protocol.event_time)
        start, duration, first, last = (jnp.asarray(each) for each in schedule[:4])
        for at, group in enumerate(self.plan.groups):
            begin, end = segment_knots(group.stress.time)
            time, used = setting.times[at], slice(len(begin))
            codes = jnp.array([setting.stress[at][each.column] for each in self.model.stresses]).reshape(-1, len(time))
            start = start.at[at, used].set(time[begin])
            duration = duration.at[at, used].set(jnp.where(end > begin, time[end] - time[begin], 1.0))
            first, last = first.at[:, at, used].set(codes[:, begin]), last.at[:, at, used].set(codes[:, end])
            for event, knot in zip(
                *np.nonzero(self.protocol.event_time[at, :, None] == group.stress.time), strict=True
            ):
                if group.stress.time[knot] < self.stops[at]:
                    events = events.at[at, event].set(time[knot])
        measuring = self.protocol.measuring
        return self.protocol._replace(
            measuring=measuring and measuring._replace(times=setting.measure),
            schedule=schedule._replace(start=start, duration=duration, first=first, last=last),
            event_time=events,
        )

    @property
    def levels(self) -> np.ndarray:
        """(groups, segments): the stretches in which failures can be asked for. A ramp and its hold are one level."""
        schedule = self.protocol.schedule
        after_ramp = np.roll((np.asarray(schedule.first) != np.asarray(schedule.last)).any(axis=0), 1, axis=1)
        idle = [
            np.maximum(schedule.first[i], schedule.last[i]) == 0
            for i, r in enumerate(self.model.stresses)
            if isinstance(r, Power)
        ]
        return (
            (np.asarray(schedule.start) < np.minimum(self.stops, NEVER)[:, None]) & ~after_ramp & ~np.any(idle, axis=0)
        )

    def value_of(self, index: int, setting: Setting) -> Numbers:
        choice = self.entries[index]
        if choice.kind == "allocation":
            return setting.shares[..., choice.group]
        if choice.kind == "measure":
            return setting.measure[choice.group][..., choice.knots[0]]
        values = setting.times[choice.group] if choice.kind == "times" else setting.stress[choice.group][choice.column]
        return values[..., choice.knots[0]]

    def plan_at(self, setting: Setting, units: np.ndarray) -> Plan:
        """From a setting on the host. Numbers are rounded to six digits, and a group with no units is dropped."""

        def tidy(values: Array) -> np.ndarray:
            return np.array([float(f"{value:.6g}") for value in values])

        groups = []
        numeric = [relation.column for relation in self.model.stresses if not isinstance(relation, Categorical)]
        for group, time, stress, measure, n in zip(
            self.plan.groups, setting.times, setting.stress, setting.measure, units.tolist(), strict=True
        ):
            if n:
                moved = dict(zip(group.stress.time.tolist(), tidy(time).tolist(), strict=True))
                profile = Profile(
                    tidy(time), group.stress.stress | {column: tidy(stress[column]) for column in numeric}
                )
                scheme = resized_scheme(group.censoring, group.n, n)
                scheme = scheme_with(scheme, withdraw=[(moved.get(at, at), count) for at, count in scheme.withdraw])
                groups.append(group_with(group, n=n, stress=profile, censoring=scheme, measure=tidy(measure)))
        return Plan(self._merged(groups))

    def _merged(self, groups: list[Group]) -> list[Group]:
        """Groups that came to the same constant stress are one, unless each is censored by its own failures."""

        def alike(first: Group, second: Group) -> bool:
            simple = all(
                len(g.stress.time) == 1 and not (g.censoring.withdraw or removes_at_failures(g))
                for g in (first, second)
            )
            return (
                simple
                and (first.censoring, first.entry, first.masked, first.measure)
                == (second.censoring, second.entry, second.masked, second.measure)
                and all(
                    abs(values[0] - second.stress.stress[column][0]) < 2e-3 * np.ptp(self.limits[column])
                    if column in self.limits
                    else values[0] == second.stress.stress[column][0]
                    for column, values in first.stress.stress.items()
                )
            )

        kept: list[Group] = []
        for group in groups:
            twin = next((index for index, other in enumerate(kept) if alike(other, group)), None)
            if twin is None or self.middle_share:
                kept.append(group)
            else:
                larger = max(kept[twin], group, key=lambda each: each.n)
                kept[twin] = group_with(larger, n=kept[twin].n + group.n)
        if self.limits and all(len(group.stress.time) == 1 and group.name is None for group in kept):
            kept.sort(key=lambda group: [group.stress.stress[column][0] for column in self.limits])
        return kept
