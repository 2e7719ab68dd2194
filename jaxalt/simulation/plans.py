"""A test plan: groups of units, each with its stress and its censoring scheme."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from jaxtyping import Int

from jaxalt.dataset.rows import Conditions, Data, Rows
from jaxalt.simulation.named_schemes import SCHEMES, Complete
from jaxalt.simulation.schemes import (
    JUST_ABOVE_ONE,
    JUST_BELOW_ZERO,
    Scheme,
    check_group_size,
    resized_scheme,
    scheme_to_dict,
)
from jaxalt.simulation.stops import Stop, corners_of, stop_words
from jaxalt.stress.histories import UNCHANGED
from jaxalt.stress.profiles import (
    Mission,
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

# An outline goes into a sentence, so it has at most so many characters and groups.
_OUTLINE_WIDTH = 200
_OUTLINE_GROUPS = 8
# A description lists at most so many times to measure.
_MEASUREMENTS_SHOWN = 6


class Group(Record):
    """Units that are tested under one stress and one censoring scheme.

    Args:
        n: The number of units; or with `together`, of sets.
        stress: A mapping of constant values, or a Profile. For a model with random batches it names the group's
            batch too, as in `{"temp_c": 90, "lot": "A"}`.
        censoring: When units are removed and when the test stops. By default it runs until all have failed.
        name: The group's label. By default it is the group's number in the plan.
        entry: The age at which the `n` units were first seen running. The scheme's times are ages too.
        masked: For a model with modes, the chance that a failure's mode stays unknown.
        together: The number of units in a set. Each set is watched until its first failure, and the scheme counts
            sets.
        change: `{"failure": k, "stress": {...}}` moves a constant stress to that one at the group's failure k.
        measure: The times of the readings in a degradation test, which has no scheme. A destructive test shares its
            units evenly among them. A group that is read only at time 0 never ages, and needs no stress.
        readable: The (lowest, highest) value that the instrument shows. Readings outside are censored there.
        hold: `optimize_plan` leaves the group's stress as it is. Its number of units may still change.

    >>> import jaxalt as alt
    >>> group = alt.Group(20, {"temp_c": 120}, alt.TypeI(1000))
    >>> print(group.censoring)
    type-1, time 1000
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
        hold: bool = False,
    ) -> None:
        faults = Faults()
        self.censoring = censoring or Complete()
        self.name = name
        self.hold = bool(hold)
        with faults.at():
            self.stress = as_profile(stress)
            if isinstance(stress, Mission):
                raise InputError("A mission is for use, and has no order in time. Give the test a Profile.")
        with faults.at():
            if not isinstance(self.censoring, Scheme):
                raise InputError(f"censoring must be a scheme such as TypeI(3000), not {censoring!r}.")
            self.n = require_count("n", n, most=limits.PLAN_UNITS)
            check_group_size(self.censoring, self.n)
            self.entry = require_number("entry", entry, above=JUST_BELOW_ZERO)
            self.masked = require_number("masked", masked, JUST_BELOW_ZERO, JUST_ABOVE_ONE)
            self.together = require_count("together", together)
            self.change = change
            acts_at_failures = together > 1 or change
            if acts_at_failures and self.censoring.inspect:
                raise InputError("together and change need the failures' times. Leave out inspect.")
            self.measure = tuple(sorted(require_number("A time to measure", time, JUST_BELOW_ZERO) for time in measure))
            self.readable = _checked_readable(readable)
            if self.measure and (self.censoring != Complete() or entry or acts_at_failures):
                raise InputError("a group that is measured takes no censoring, entry, sets or change. Leave them out.")
            if change is not None:
                self._check_change(change)
            self._check_times_follow_entry()
        faults.raise_if_any("The group")

    def _check_change(self, change: Mapping[str, Any]) -> None:
        if not isinstance(change, Mapping) or set(change) != {"failure", "stress"} or len(self.stress.time) > 1:
            raise InputError("a change is { failure = k, stress = { ... } }, from a constant stress.")
        require_count("The change's failure", change["failure"], most=self.n)
        for column in as_profile(change["stress"]).stress:
            if column not in self.stress.stress:
                raise unknown("stress to change", column, self.stress.stress)

    def _check_times_follow_entry(self) -> None:
        scheme = self.censoring
        withdrawal_times = [time for time, _ in scheme.withdraw]
        earliest = min([scheme.rule().stop_time, *scheme.inspect, *withdrawal_times])
        if earliest <= self.entry:
            raise InputError(f"the scheme has a time at or before the entry, {self.entry:g}. Give its times as ages.")


def _checked_readable(readable: Sequence[float] | None) -> tuple[float, ...] | None:
    if readable is None:
        return None
    ends = tuple(float(end) for end in readable)
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError("readable is the lowest and the highest value that the instrument shows.")
    return ends


def is_unaged(group: Group) -> bool:
    """Whether its units are read only at time 0, before any stress has acted."""
    return bool(group.measure) and not any(group.measure)


def stress_words(group: Group, units: Mapping[str, str] | None = None) -> str:
    if is_unaged(group) and not group.stress.stress:
        return "not aged"
    return describe_stress(group.stress, units) + (" (held)" if group.hold else "")


def _group_profile(group: Group) -> Profile:
    """A change at a failure stands at a time that never comes, until each replicate moves it."""
    if group.change is None:
        return group.stress
    stress = {}
    for column, values in group.stress.stress.items():
        before = values[0]
        after = group.change["stress"].get(column, before)
        stress[column] = [before, before, after]
    return Profile([0, UNCHANGED, UNCHANGED], stress)


def group_profiles(plan: "Plan") -> list[Profile]:
    """Each group's stress, as the arrays of a test need it. An unaged group borrows what it lacks from another, which
    has no effect on a reading at time 0."""
    lender = next((group for group in plan.groups if not is_unaged(group)), plan.groups[0])
    borrowed = {column: values[0] for column, values in lender.stress.stress.items()}
    profiles = []
    for group in plan.groups:
        profile = _group_profile(group)
        if is_unaged(group):
            profile = with_stress(profile, borrowed | profile.stress)
        profiles.append(profile)
    return profiles


def group_to_dict(group: Group) -> dict[str, Any]:
    """As a plan file spells it. Settings at their defaults are left out."""
    document: dict[str, Any] = {}
    if group.name is not None:
        document["name"] = group.name
    document["n"] = group.n
    knots = profile_to_dict(group.stress)
    if len(group.stress.time) > 1:
        document["profile"] = knots
    elif group.stress.stress:
        document["stress"] = {column: knots[column][0] for column in group.stress.stress}
    if group.entry:
        document["entry"] = group.entry
    if group.masked:
        document["masked"] = group.masked
    if group.together > 1:
        document["together"] = group.together
    if group.change:
        document["change"] = group.change
    if group.measure:
        document["measure"] = list(group.measure)
    if group.readable:
        document["readable"] = list(group.readable)
    if group.hold:
        document["hold"] = True
    document["censoring"] = scheme_to_dict(group.censoring)
    return document


def group_with(group: Group, **changes: Any) -> Group:
    """A copy with these arguments changed."""
    return Group(**(vars(group) | changes))


def censoring_words(group: Group) -> str:
    if group.measure:
        distinct_times = dict.fromkeys(group.measure)
        times = listed((f"{time:g}" for time in distinct_times), _MEASUREMENTS_SHOWN)
        parts = [f"measured at {times}"]
    else:
        parts = [str(group.censoring)]
    if group.entry:
        parts.append(f"entered at {group.entry:g}")
    if group.masked:
        parts.append(f"{group.masked:.0%} masked")
    if group.together > 1:
        parts.append(f"in sets of {group.together}")
    if group.change:
        parts.append(f"to {describe_stress(group.change['stress'])} at failure {group.change['failure']}")
    return ", ".join(parts)


def group_from_dict(entry: Mapping[str, Any]) -> Group:
    """The inverse of `group_to_dict`, for entries that jaxalt wrote."""
    settings = dict(entry["censoring"])
    stress = profile_from_dict(entry["profile"]) if "profile" in entry else entry.get("stress")
    readable = entry.get("readable")
    if readable:
        # JSON has null in place of an infinite end.
        lowest, highest = readable
        readable = [-np.inf if lowest is None else lowest, np.inf if highest is None else highest]
    return Group(
        n=entry["n"],
        stress=stress,
        censoring=SCHEMES[settings.pop("scheme")](**settings),
        name=entry.get("name"),
        entry=entry.get("entry", 0.0),
        masked=entry.get("masked", 0.0),
        together=entry.get("together", 1),
        change=entry.get("change"),
        measure=entry.get("measure", ()),
        readable=readable,
        hold=entry.get("hold", False),
    )


class Plan(Displayable, Record):
    """The groups of a test.

    Args:
        groups: One or more `Group`. Each is censored by its scheme, apart from the others.
        stop: A stop that ends all the groups at once. It is as for `General`, and counts the failures of them all.

    >>> import jaxalt as alt
    >>> plan = alt.Plan(alt.Group(10, {"temp_c": temp}, alt.TypeI(1000)) for temp in (80, 100, 120))
    >>> plan.units
    30
    """

    def __init__(self, groups: Iterable[Group], *, stop: Stop | None = None) -> None:
        self.groups = (groups,) if isinstance(groups, Group) else tuple(groups)
        self.stop = stop
        if not self.groups or not all(isinstance(group, Group) for group in self.groups):
            raise InputError("A plan needs a list of one or more Group.")
        if self.units > limits.PLAN_UNITS:
            raise InputError(f"The plan has {self.units:,} units; the limit is {limits.PLAN_UNITS:,}. Use fewer.")
        if len(set(group_names(self))) < len(self.groups):
            raise InputError("Two groups of the plan have the same name. Rename one.")
        if stop is not None:
            self._check_stop(stop)

    def _check_stop(self, stop: Stop) -> None:
        if max(corner.failure for corner in corners_of(stop)) > plan_size(self):
            raise InputError(f"The shared stop waits for more failures than the plan's {plan_size(self)}. Lower it.")
        if any(group.censoring.inspect or group.entry for group in self.groups):
            raise InputError("A shared stop needs groups that start together, with the failures' exact times.")

    @property
    def units(self) -> int:
        """The number of units in all the groups, counting every unit of a set."""
        return sum(group.n * group.together for group in self.groups)

    def in_batches(self, column: str, count: int) -> "Plan":
        """Share each group's units evenly among batches, for a model with random effects.

        Args:
            column: The column that names the batch. The batches are 1, 2 and so on.
            count: The number of batches.

        Returns:
            A plan with a group for each share. Each is censored apart from the others.
        """
        count = require_count("The number of batches", count)
        groups = []
        # Units are dealt out in turn, and each group goes on where the last one stopped.
        units_dealt = 0
        for name, group in zip(group_names(self), self.groups, strict=True):
            batch_of_unit = (units_dealt + np.arange(group.n)) % count
            units_dealt += group.n
            sizes = np.bincount(batch_of_unit)
            for batch in np.flatnonzero(sizes).tolist():
                stress = with_stress(group.stress, group.stress.stress | {column: batch + 1})
                n = int(sizes[batch])
                scheme = resized_scheme(group.censoring, group.n, n)
                groups.append(group_with(group, n=n, stress=stress, censoring=scheme, name=f"{name}.{batch + 1}"))
        return Plan(groups, stop=self.stop)

    def _blocks(self) -> list[Block]:
        rows = [
            [name, stress_words(group), censoring_words(group), group.n]
            for name, group in zip(group_names(self), self.groups, strict=True)
        ]
        blocks: list[Block] = [Table(["group", "stress", "censoring", "units"], rows, labels=3)]
        if self.stop:
            blocks.append(f"All stop together at {stop_words(self.stop)}.")
        return blocks


def plan_size(plan: Plan) -> int:
    """In units, or in sets where units are watched together."""
    return sum(group.n for group in plan.groups)


def _group_outline(group: Group) -> str:
    stress = describe_stress(group.stress)
    where = f" at {stress}" if stress else ""
    return f"{group.n:,} units{where}: {censoring_words(group)}"


def plan_outline(plan: Plan) -> str:
    """The plan in one line, with as many of its groups as fit."""
    separator = "; "
    parts = [_group_outline(group) for group in plan.groups[:_OUTLINE_GROUPS]]
    widths = np.cumsum([len(part) + len(separator) for part in parts])
    shown = max(int((widths <= _OUTLINE_WIDTH).sum()), 1)
    parts = parts[:shown]
    if shown < len(plan.groups):
        parts.append(f"and {counted(len(plan.groups) - shown, 'more group')}")
    return separator.join(parts)


def group_names(plan: Plan) -> list[str]:
    return [str(number) if group.name is None else group.name for number, group in enumerate(plan.groups, 1)]


def plan_conditions(plan: Plan, owner: Int[np.ndarray, "rows"], modes: tuple[str, ...] = ()) -> Conditions:
    """The conditions of rows that belong to the groups numbered in `owner`."""
    profiles = group_profiles(plan)
    constant_columns = {}
    varying = []
    for column in profiles[0].stress:
        if not all(column in profile.stress for profile in profiles):
            continue
        knots_by_group = [profile.stress[column] for profile in profiles]
        if any((knots != knots[0]).any() for knots in knots_by_group):
            varying.append(column)
        else:
            value_by_group = np.concatenate([knots[:1] for knots in knots_by_group])
            constant_columns[column] = value_by_group[owner]

    varying_profiles = {}
    if varying:
        for name, profile in zip(group_names(plan), profiles, strict=True):
            varying_profiles[name] = with_stress(profile, {column: profile.stress[column] for column in varying})
    return Conditions(
        size=len(owner),
        columns=constant_columns,
        groups=np.array(group_names(plan), object)[owner],
        profiles=varying_profiles,
        source="the plan",
        profile_source="the plan",
        plan=plan,
        modes=modes,
    )


def stand_in_data(plan: Plan, modes: tuple[str, ...] = ()) -> Data:
    """A row of survivors for each group: what a model may take from a plan, in the form of data."""
    ones = np.ones(len(plan.groups))
    rows = Rows(time=ones, failed=0 * ones, survived=ones, cause=ones if modes else None)
    return Data(rows, plan_conditions(plan, np.arange(len(ones)), modes))
