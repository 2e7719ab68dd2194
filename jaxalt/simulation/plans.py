"""A test plan: groups of units, each with its stress and its censoring scheme."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from jaxalt.dataset.rows import Conditions, Data, Rows
from jaxalt.simulation.named_schemes import SCHEMES, Complete
from jaxalt.simulation.schemes import Scheme, check_group_size, resized_scheme, scheme_to_dict
from jaxalt.simulation.stops import Stop, corners_of, stop_words
from jaxalt.stress.histories import UNCHANGED
from jaxalt.stress.profiles import (
    Profile,
    Stress,
    as_profile,
    describe_stress,
    profile_from_dict,
    profile_to_dict,
    with_stress,
)
from jaxalt.support import limits
from jaxalt.support.display import Block, Displayable, Table, counted
from jaxalt.support.errors import Faults, InputError, listed, require_count, require_number, unknown
from jaxalt.support.record import Record

_OUTLINE_WIDTH = 200


class Group(Record):
    """`n` units under one stress, which is a mapping of constant values or a Profile.

    With `entry`, they are `n` units that were first seen running at that age. The scheme's times are ages too.
    For a model with modes, `masked` is the chance that a failure's mode stays unknown. For one with random batches,
    the stress names the group's batch too, as in `{"temp_c": 90, "lot": "A"}`.

    With `together`, there are `n` sets of so many units, each watched until its first failure, and the scheme counts
    sets. `change={"failure": k, "stress": {...}}` moves a constant stress to that one at the group's failure k.

    A degradation test has the times at which to `measure`, and no scheme. If destructive, it shares its units evenly
    among them. Readings outside the (low, high) that is `readable` are censored there.
    """

    def __init__(
        self,
        n: int,
        stress: Stress | None = None,
        censoring: Scheme | None = None,
        *,
        name: str | None = None,
        entry: float = 0.0,
        masked: float = 0.0,
        together: int = 1,
        change: Mapping[str, Any] | None = None,
        measure: Iterable[float] = (),
        readable: Sequence[float] | None = None,
    ) -> None:
        faults = Faults()
        self.censoring, self.name = censoring or Complete(), name
        with faults.at():
            self.stress = as_profile(stress)
        with faults.at():
            if not isinstance(self.censoring, Scheme):
                raise InputError(f"censoring must be a scheme such as TypeI(3000), not {censoring!r}.")
            self.n = require_count("n", n, most=limits.PLAN_UNITS)
            check_group_size(self.censoring, self.n)
            self.entry = require_number("entry", entry, above=-1e-300)
            self.masked = require_number("masked", masked, -1e-300, 1 + 1e-12)
            self.together, self.change, scheme = require_count("together", together), change, self.censoring
            if (together > 1 or change) and scheme.inspect:
                raise InputError("together and change need the failures' times. Leave out inspect.")
            self.measure = tuple(sorted(require_number("A time to measure", each, -1e-300) for each in measure))
            self.readable = None if readable is None else tuple(map(float, readable))
            if self.readable is not None and (len(self.readable) != 2 or not self.readable[0] < self.readable[1]):
                raise InputError("readable is the lowest and the highest value that the instrument shows.")
            if self.measure and (scheme != Complete() or entry or together > 1 or change):
                raise InputError("a group that is measured takes no censoring, entry, sets or change. Leave them out.")
            if change is not None:
                self._check_change(change)
            if min([scheme.rule().stop_time, *scheme.inspect, *(time for time, _ in scheme.withdraw)]) <= self.entry:
                raise InputError(
                    f"the scheme has a time at or before the entry, {self.entry:g}. Give its times as ages."
                )
        faults.raise_if_any("The group")

    def _check_change(self, change: Mapping[str, Any]) -> None:
        if not isinstance(change, Mapping) or {*change} != {"failure", "stress"} or len(self.stress.time) > 1:
            raise InputError("a change is { failure = k, stress = { ... } }, from a constant stress.")
        require_count("The change's failure", change["failure"], most=self.n)
        for column in (each for each in as_profile(change["stress"]).stress if each not in self.stress.stress):
            raise unknown("stress to change", column, self.stress.stress)


def group_profile(group: Group) -> Profile:
    """A change at a failure stands at a time that never comes, until each replicate moves it."""
    if group.change is None:
        return group.stress
    before, after = ({column: values[0] for column, values in group.stress.stress.items()}, group.change["stress"])
    return Profile([0, UNCHANGED, UNCHANGED], {key: [own, own, after.get(key, own)] for key, own in before.items()})


def group_to_dict(group: Group) -> dict[str, Any]:
    """As a plan file spells it."""
    knots = profile_to_dict(group.stress)
    constant = {column: knots[column][0] for column in group.stress.stress}
    stress: dict[str, Any] = (
        {"profile": knots} if len(group.stress.time) > 1 else {"stress": constant} if constant else {}
    )
    stress |= {key: getattr(group, key) for key in ("entry", "masked") if getattr(group, key)}
    stress |= {"together": group.together} if group.together > 1 else {}
    stress |= {"change": group.change} if group.change else {}
    stress |= {key: list(own) for key in ("measure", "readable") if (own := getattr(group, key))}
    named = {} if group.name is None else {"name": group.name}
    return named | {"n": group.n} | stress | {"censoring": scheme_to_dict(group.censoring)}


def group_with(group: Group, **changes: Any) -> Group:
    return Group(**(vars(group) | changes))


def censoring_words(group: Group) -> str:
    change = group.change and f"to {describe_stress(group.change['stress'])} at failure {group.change['failure']}"
    parts = [
        f"measured at {listed((f'{each:g}' for each in dict.fromkeys(group.measure)), 6)}"
        if group.measure
        else group.censoring,
        group.entry and f"entered at {group.entry:g}",
        group.masked and f"{group.masked:.0%} masked",
        group.together > 1 and f"in sets of {group.together}",
        change,
    ]
    return ", ".join(str(part) for part in parts if part)


def group_from_dict(entry: Mapping[str, Any]) -> Group:
    """The inverse of `group_to_dict`, for entries that jaxalt wrote."""
    settings = dict(entry["censoring"])
    stress = profile_from_dict(entry["profile"]) if "profile" in entry else entry.get("stress")
    return Group(
        entry["n"],
        stress,
        SCHEMES[settings.pop("scheme")](**settings),
        name=entry.get("name"),
        entry=entry.get("entry", 0.0),
        masked=entry.get("masked", 0.0),
        together=entry.get("together", 1),
        change=entry.get("change"),
        measure=entry.get("measure", ()),
        readable=entry.get("readable")
        and [end if own is None else own for own, end in zip(entry["readable"], (-np.inf, np.inf), strict=True)],
    )


class Plan(Displayable, Record):
    """The groups of a test. Each is censored on its own, until any `stop` that they share: that is as for `General`,
    and counts the failures of them all."""

    def __init__(self, groups: Iterable[Group], *, stop: Stop | None = None) -> None:
        self.groups, self.stop = (groups,) if isinstance(groups, Group) else tuple(groups), stop
        if not self.groups or not all(isinstance(group, Group) for group in self.groups):
            raise InputError("A plan needs a list of one or more Group.")
        if self.units > limits.PLAN_UNITS:
            raise InputError(f"The plan has {self.units:,} units; the limit is {limits.PLAN_UNITS:,}. Use fewer.")
        if len(set(group_names(self))) < len(self.groups):
            raise InputError("Two groups of the plan have the same name. Rename one.")
        if stop is not None:
            if max(failure for failure, _ in corners_of(stop)) > plan_size(self):
                raise InputError(
                    f"The shared stop waits for more failures than the plan's {plan_size(self)}. Lower it."
                )
            if any(group.censoring.inspect or group.entry for group in self.groups):
                raise InputError("A shared stop needs groups that start together, with the failures' exact times.")

    @property
    def units(self) -> int:
        return sum(group.n * group.together for group in self.groups)

    def in_batches(self, column: str, count: int) -> "Plan":
        """With each group's units shared evenly among so many batches, named 1, 2 and so on in `column`. Each share is
        censored on its own."""
        count, groups, turn = require_count("The number of batches", count), [], 0
        for name, group in zip(group_names(self), self.groups, strict=True):
            sizes, turn = np.bincount((turn + np.arange(group.n)) % count), turn + group.n
            for batch in np.flatnonzero(sizes).tolist():
                stress, n = with_stress(group.stress, group.stress.stress | {column: batch + 1}), int(sizes[batch])
                scheme = resized_scheme(group.censoring, group.n, n)
                groups.append(group_with(group, n=n, stress=stress, censoring=scheme, name=f"{name}.{batch + 1}"))
        return Plan(groups, stop=self.stop)

    def _blocks(self) -> list[Block]:
        rows = [
            [name, describe_stress(group.stress), censoring_words(group), group.n]
            for name, group in zip(group_names(self), self.groups, strict=True)
        ]
        return [
            Table(["group", "stress", "censoring", "units"], rows, labels=3),
            *([f"All stop together at {stop_words(self.stop)}."] if self.stop else []),
        ]


def plan_size(plan: Plan) -> int:
    """In units, or in sets where units are watched together."""
    return sum(group.n for group in plan.groups)


def plan_outline(plan: Plan) -> str:
    def words(group: Group) -> str:
        stress = describe_stress(group.stress)
        return f"{group.n:,} units{f' at {stress}' if stress else ''}: {censoring_words(group)}"

    parts = [words(group) for group in plan.groups[:8]]
    shown = max(int((np.cumsum([len(part) + 2 for part in parts]) <= _OUTLINE_WIDTH).sum()), 1)
    more = [f"and {counted(len(plan.groups) - shown, 'more group')}"] if shown < len(plan.groups) else []
    return "; ".join([*parts[:shown], *more])


def group_names(plan: Plan) -> list[str]:
    return [str(index) if group.name is None else group.name for index, group in enumerate(plan.groups, 1)]


def plan_conditions(plan: Plan, owner: np.ndarray, modes: tuple[str, ...] = ()) -> Conditions:
    """The conditions of rows that belong to the groups numbered in `owner`."""
    stresses = list(map(group_profile, plan.groups))
    shared = [column for column in stresses[0].stress if all(column in each.stress for each in stresses)]
    varying = [c for c in shared if any((each.stress[c] != each.stress[c][0]).any() for each in stresses)]
    columns = {
        column: np.concatenate([each.stress[column][:1] for each in stresses])[owner]
        for column in shared
        if column not in varying
    }
    profiles = {
        name: with_stress(each, {column: each.stress[column] for column in varying})
        for name, each in zip(group_names(plan), stresses, strict=True)
        if varying
    }
    groups = np.array(group_names(plan), object)[owner]
    return Conditions(
        len(owner), columns, groups, profiles, "the plan", profile_source="the plan", plan=plan, modes=modes
    )


def stand_in_data(plan: Plan, modes: tuple[str, ...] = ()) -> Data:
    """A row of survivors for each group: what a model may take from a plan, in the form of data."""
    ones = np.ones(len(plan.groups))
    rows = Rows(ones, 0 * ones, ones, cause=ones if modes else None)
    return Data(rows, plan_conditions(plan, np.arange(len(ones)), modes))
