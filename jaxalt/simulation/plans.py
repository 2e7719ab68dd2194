"""A test plan: groups of units, each with its stress and its censoring scheme."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from jaxalt.model.profiles import Profile, Stress, as_profile, describe_stress, profile_from_dict
from jaxalt.model.rows import Conditions
from jaxalt.simulation.schemes import SCHEMES, Complete, Scheme
from jaxalt.support import limits
from jaxalt.support.display import Block, Displayable, Table
from jaxalt.support.errors import Faults, InputError, require_count
from jaxalt.support.record import Record


class Group(Record):
    """`n` units under one stress, which is a mapping of constant values or a Profile."""

    def __init__(
        self, n: int, stress: Stress | None = None, censoring: Scheme | None = None, *, name: str | None = None
    ) -> None:
        faults = Faults()
        self.censoring, self.name = censoring or Complete(), name
        with faults.at():
            self.stress = as_profile(stress)
        with faults.at():
            if not isinstance(self.censoring, Scheme):
                raise InputError(f"censoring must be a scheme such as TypeI(3000), not {censoring!r}.")
            self.n = require_count("n", n, most=limits.PLAN_UNITS)
            self.censoring._check_size(self.n)
        faults.raise_if_any("The group")

    def _to_dict(self) -> dict[str, Any]:
        """As a plan file spells it."""
        knots = self.stress._to_dict()
        constant = {column: values[0] for column, values in knots.items() if column != "time"}
        stress = {"profile": knots} if len(self.stress.time) > 1 else {"stress": constant} if constant else {}
        named = {} if self.name is None else {"name": self.name}
        return named | {"n": self.n} | stress | {"censoring": self.censoring._to_dict()}


def group_from_dict(entry: Mapping[str, Any]) -> Group:
    """The inverse of `Group._to_dict`, for entries that jaxalt wrote."""
    settings = dict(entry["censoring"])
    stress = profile_from_dict(entry["profile"]) if "profile" in entry else entry.get("stress")
    return Group(entry["n"], stress, SCHEMES[settings.pop("scheme")](**settings), name=entry.get("name"))


class Plan(Displayable, Record):
    """The groups of a test. Each is censored on its own."""

    def __init__(self, groups: Iterable[Group]) -> None:
        self.groups = (groups,) if isinstance(groups, Group) else tuple(groups)
        if not self.groups or not all(isinstance(group, Group) for group in self.groups):
            raise InputError("A plan needs a list of one or more Group.")
        if self.units > limits.PLAN_UNITS:
            raise InputError(f"The plan has {self.units:,} units; the limit is {limits.PLAN_UNITS:,}. Use fewer.")
        if len(set(self._names)) < len(self.groups):
            raise InputError("Two groups of the plan have the same name. Rename one.")

    @property
    def units(self) -> int:
        return sum(group.n for group in self.groups)

    @property
    def _names(self) -> list[str]:
        return [str(index) if group.name is None else group.name for index, group in enumerate(self.groups, 1)]

    def _conditions(self, owner: np.ndarray) -> Conditions:
        """The conditions of rows that belong to the groups numbered in `owner`."""
        stresses = [group.stress for group in self.groups]
        shared = [column for column in stresses[0].stress if all(column in each.stress for each in stresses)]
        varying = [c for c in shared if any((each.stress[c] != each.stress[c][0]).any() for each in stresses)]
        columns = {
            column: np.concatenate([each.stress[column][:1] for each in stresses])[owner]
            for column in shared
            if column not in varying
        }
        profiles = {
            name: Profile(each.time, {column: each.stress[column] for column in varying})
            for name, each in zip(self._names, stresses, strict=True)
            if varying
        }
        groups = np.array(self._names, object)[owner]
        return Conditions(len(owner), columns, groups, profiles, "the plan", profile_source="the plan", plan=self)

    def _outline(self) -> str:
        def words(group: Group) -> str:
            stress = describe_stress(group.stress)
            return f"{group.n} units{f' at {stress}' if stress else ''}: {group.censoring}"

        more = f"; and {len(self.groups) - 6} more groups" if len(self.groups) > 6 else ""
        return "; ".join(map(words, self.groups[:6])) + more

    def _blocks(self) -> list[Block]:
        rows = [
            [name, describe_stress(group.stress), str(group.censoring), group.n]
            for name, group in zip(self._names, self.groups, strict=True)
        ]
        return [Table(["group", "stress", "censoring", "units"], rows, labels=3)]
