"""Test data: weighted rows, and the stress that each row was under."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxalt.engine.numerics.arrays import Numbers
from jaxalt.stress.histories import UNCHANGED
from jaxalt.stress.profiles import Profile, stress_along, with_stress
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed, unknown

if TYPE_CHECKING:
    import pandas as pd

OUTCOMES = ("failed", "survived", "between")


class Rows(NamedTuple):
    """What every censoring scheme comes to. Each field is (rows,), or (replicates, rows) in a batch.

    `failed` units failed at `time`, `survived` were last seen running then, and `between` failed in
    (`lower`, `time`]. Those two are None where there are no such failures. `entry` is the age at which the row's
    units were first seen running, or None if all were watched from new.

    For a model with modes, bit m of `cause` is set if mode m may be behind the row's failures. `masked` marks rows that
    have several, and is None if none can. For a model with batches, `batch` numbers each row's.
    In simulated tests whose stress changes at a failure, `change` is when the row's did.

    In a degradation test, `failed` counts the readings of that `value`. `side` is 1 or -1 for one that is known only to
    lie above or below it. For a process, `before` is the row of the unit's last reading, or -1.
    """

    time: Numbers
    failed: Numbers
    survived: Numbers
    lower: Numbers = None
    between: Numbers = None
    entry: Numbers = None
    cause: Numbers = None
    masked: Numbers = None
    batch: Numbers = None
    change: Numbers = None
    value: Numbers = None
    side: Numbers = None
    before: Numbers = None

    @property
    def failures(self) -> Array:
        return self.failed if self.between is None else self.failed + self.between

    @property
    def units(self) -> Array:
        return self.failures + self.survived


@dataclass(frozen=True, eq=False)
class Conditions:
    """The stress on each row: constant `columns`, and the name of a profile in `groups`.

    The other fields say where the rows came from, for messages. `faults` holds what is wrong with a column, which
    matters only if a model uses it. Simulated data keep their `plan`, and the `modes` that their rows' causes count.
    """

    size: int
    columns: Mapping[str, np.ndarray] = field(default_factory=dict)
    groups: np.ndarray | None = None
    profiles: Mapping[str, Profile] = field(default_factory=dict)
    source: str = "data"
    lines: np.ndarray | None = None
    profile_source: str = "profiles"
    faults: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    time_unit: str = ""
    plan: object = None
    warnings: tuple[str, ...] = ()
    modes: tuple[str, ...] = ()
    withdrawn: np.ndarray | None = None
    """How many of each row's survivors the table says were taken off test. None if it does not say."""
    saved: bool = False
    """They come from a saved fit, which must open even if they would be refused today."""

    def place(self, row: int) -> str:
        return f"{self.source}, row {row + 1 if self.lines is None else self.lines[row]}"

    @property
    def varying(self) -> list[str]:
        return list(dict.fromkeys(column for profile in self.profiles.values() for column in profile.stress))

    def find(self, column: str) -> str:
        """The name under which a stress is stored. Letter case and spacing need not match."""

        def key(name: str) -> str:
            return "".join(name.replace("_", " ").casefold().split())

        known = list(dict.fromkeys([*self.varying, *self.columns]))
        matches = [column] if column in known else [name for name in known if key(name) == key(column)]
        if not matches:
            bare = [name for name in known if key(name).partition("(")[0].partition("[")[0] == key(column)]
            matches = bare if len(bare) == 1 else []
        if len(matches) != 1:
            hint = "" if self.profiles or self.groups is None else " If it is in a profiles table, give that too."
            raise InputError(f"{self.source}: {unknown('stress column', column, known)}{hint}")
        if matches[0] in self.faults:
            raise InputError(self.faults[matches[0]])
        return matches[0]

    def values(self, column: str) -> np.ndarray:
        """Every value that a stress takes, in rows or at knots."""
        name = self.find(column)
        if name in self.varying:
            return np.concatenate([profile.stress[name] for profile in self.profiles.values()])
        return self.columns[name]

    def stress_at(self, column: str, time: np.ndarray) -> np.ndarray:
        """A stress on each row at its `time`. At a step it is the one before."""
        name = self.find(column)
        if name not in self.varying:
            return self.columns[name]
        profiles, history = self.histories([column])
        values = np.empty(self.size, profiles[0].stress[column].dtype)
        order = np.argsort(history, kind="stable")
        for profile, rows in zip(profiles, np.split(order, np.cumsum(np.bincount(history))[:-1]), strict=True):
            values[rows] = stress_along(profile, column, time[rows])
        return values

    def histories(self, columns: list[str]) -> tuple[list[Profile], np.ndarray]:
        """The distinct histories of these stresses, and which one each row had."""
        names = {column: self.find(column) for column in columns}
        varying = [column for column in columns if names[column] in self.varying]
        keys = [self.columns[names[column]] for column in columns if column not in varying]
        keys += [self.groups] if varying and self.groups is not None else []
        codes = np.zeros(self.size, np.int64)
        for key in keys:
            levels, inverse = np.unique(key, return_inverse=True)
            codes = np.unique(codes * len(levels) + inverse, return_inverse=True)[1]
        profiles = []
        for row in np.unique(codes, return_index=True)[1]:
            base = self.profiles[self.groups[row]] if varying and self.groups is not None else Profile([0], {})
            stress = {c: base.stress[names[c]] if c in varying else self.columns[names[c]][row] for c in columns}
            profiles.append(with_stress(base, stress))
        return profiles, codes


@jax.tree_util.register_pytree_node_class
class Data:
    """One data set, from `read`, or a batch of them, from `simulate`. Index a batch to take one replicate.

    It is a JAX pytree, so it can be an argument under `jit`, and a batch can be mapped over with `vmap`.
    """

    def __init__(self, rows: Rows, conditions: Conditions) -> None:
        self._rows, self._conditions = rows, conditions

    def tree_flatten(self) -> tuple[tuple[Rows], Conditions]:
        return (self._rows,), self._conditions

    @classmethod
    def tree_unflatten(cls, conditions: Conditions, children: tuple[Rows]) -> "Data":
        return cls(children[0], conditions)

    @property
    def replicates(self) -> int | None:
        """The number of data sets in a batch, or None for one data set."""
        return self._rows.time.shape[0] if self._rows.time.ndim == 2 else None

    @property
    def units(self) -> Numbers:
        """The number of units on test: an int, or an array for a batch."""
        return _whole(rows_of(self).units.sum(axis=-1))

    @property
    def failures(self) -> Numbers:
        """The number of failures: an int, or an array for a batch."""
        return _whole(rows_of(self).failures.sum(axis=-1))

    @property
    def notes(self) -> tuple[str, ...]:
        """How the file was read."""
        return self._conditions.notes

    @property
    def warnings(self) -> tuple[str, ...]:
        """Where the file may have been meant otherwise. A fit repeats these."""
        return self._conditions.warnings

    def __getitem__(self, index: int | slice | np.ndarray) -> "Data":
        if self.replicates is None:
            raise InputError("This is one data set. Only a batch from simulate can be indexed.")
        rows, conditions = jax.tree.map(lambda leaf: leaf[index], rows_of(self)), self._conditions
        if rows.change is None or rows.time.ndim == 2:
            return Data(rows, conditions)
        changes = dict(zip(conditions.groups, rows.change, strict=True))  # type: ignore[arg-type]
        profiles = {
            name: Profile(np.where(own.time == UNCHANGED, changes[name], own.time), own.stress, repeat=own.repeat)
            for name, own in conditions.profiles.items()
        }
        return Data(rows._replace(change=None), replace(conditions, profiles=profiles))

    def __iter__(self) -> Iterator["Data"]:
        return (self[index] for index in range(self.replicates or 1))

    def __repr__(self) -> str:
        if self.replicates is not None:
            return f"<Data: {self.replicates:,} replicates>"
        stresses = listed(dict.fromkeys([*self._conditions.varying, *self._conditions.columns])) or "none"
        return f"<Data: {data_size(self)}; stresses: {stresses}>"

    def to_frame(self) -> "pd.DataFrame":
        """The rows in the columns that `read` takes. A batch has a `replicate` column, counted from 0."""
        import pandas as pd

        rows, conditions = jax.tree.map(np.atleast_2d, rows_of(self)), self._conditions
        counts = np.stack([rows.failed, *([] if rows.between is None else [rows.between]), rows.survived], axis=-1)
        replicate, row, kind = np.nonzero(counts)
        time, running = rows.time[replicate, row], kind == counts.shape[-1] - 1
        table: dict[str, Any] = {} if self.replicates is None else {"replicate": replicate}
        if conditions.groups is not None:
            table["group"] = conditions.groups[row]
        if rows.value is not None:
            value, side = rows.value[replicate, row], 0 if rows.side is None else rows.side[replicate, row]
            marked = np.char.add(np.select([side > 0, side < 0], [">", "<"], ""), value.astype(str))
            table |= {"time": time, "value": marked if np.any(side) else value}
        elif rows.between is None:
            table |= {"time": time, "status": np.where(running, "censored", "failed")}
        else:
            table["time_lower"] = np.where(kind == 1, rows.lower[replicate, row], time)
            table["time_upper"] = np.where(running, np.nan, time)
        if rows.entry is not None:
            table["entry"] = rows.entry[replicate, row]
        if rows.change is not None:
            table["change_time"] = np.where(rows.change < UNCHANGED, rows.change, np.nan)[replicate, row]
        if rows.cause is not None:
            codes, which = np.unique(rows.cause[replicate, row], return_inverse=True)
            labels = np.array([mode_label(int(code), conditions.modes) for code in codes], object)
            table["mode"] = np.where(running, "", labels[which])
        table["count"] = counts[replicate, row, kind].astype(np.int64)
        return pd.DataFrame(table | {name: values[row] for name, values in conditions.columns.items()})


def data_size(data: Data) -> str:
    if data._rows.value is not None:
        return counted(data.units, "reading")
    return f"{counted(data.units, 'unit')}, {counted(data.failures, 'failure')}"


def mode_label(cause: int, modes: Sequence[str]) -> str:
    named = [name for bit, name in enumerate(modes) if cause >> bit & 1]
    return "unknown" if len(named) == len(modes) > 1 else "|".join(named)


def rows_of(data: Data) -> Rows:
    return jax.tree.map(np.asarray, data._rows)


def known_readings(data: Data) -> np.ndarray | None:
    """None for life times, and under a trace."""
    values = data._rows.value
    return None if values is None or isinstance(values, jax.core.Tracer) else np.asarray(values)


def _whole(total: Numbers) -> int | np.ndarray:
    return int(total) if np.ndim(total) == 0 else total.astype(np.int64)


def conditions_of(data: Data) -> Conditions:
    return data._conditions


def device_rows_of(data: Data) -> Rows:
    """As `rows_of`, but wherever they lie: on a device, or under a trace."""
    return data._rows
