"""Test data: weighted rows, and the stress that each row was under."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Int, Shaped

from jaxalt.engine.numerics.arrays import AnyArray
from jaxalt.stress.histories import UNCHANGED
from jaxalt.stress.profiles import Profile, stress_along, with_stress
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed, unknown

if TYPE_CHECKING:
    import pandas as pd

OUTCOMES = ("failed", "survived", "between")


class Rows(NamedTuple):
    """What every censoring scheme comes to. Each field is (rows,), or (replicates, rows) for many data sets.

    Attributes:
        time: The time that the row's counts refer to.
        failed: How many units failed at `time`. In a degradation test, how many readings have that `value`.
        survived: How many were last seen running at `time`.
        lower: The start of the interval for `between`. Both are None where no failure is interval-censored.
        between: How many failed in (`lower`, `time`].
        entry: The age at which the row's units were first seen running. None if all were watched from new.
        cause: For a model with modes. Bit m is set if mode m may be behind the row's failures.
        masked: Marks the rows whose `cause` has several modes. None if none can.
        batch: For a model with random effects, the number of the row's cluster.
        change: In simulated tests whose stress changes at a failure, when the row's did.
        value: In a degradation test, the reading.
        side: 1 or -1 for a reading that is known only to lie above or below `value`.
        before: For a process, the row of the unit's last reading, or -1.
    """

    time: Float[Any, "*replicates rows"]
    failed: Float[Any, "*replicates rows"]
    survived: Float[Any, "*replicates rows"]
    lower: Float[Any, "*replicates rows"] = None
    between: Float[Any, "*replicates rows"] = None
    entry: Float[Any, "*replicates rows"] = None
    cause: Int[Any, "*replicates rows"] = None
    masked: Bool[Any, "*replicates rows"] = None
    batch: Int[Any, "*replicates rows"] = None
    change: Float[Any, "*replicates rows"] = None
    value: Float[Any, "*replicates rows"] = None
    side: Float[Any, "*replicates rows"] = None
    before: Int[Any, "*replicates rows"] = None

    @property
    def failures(self) -> Float[Array, "*replicates rows"]:
        return self.failed if self.between is None else self.failed + self.between

    @property
    def units(self) -> Float[Array, "*replicates rows"]:
        return self.failures + self.survived


class StatedStress(NamedTuple):
    """The stress in a column whose cells carry a unit, as in 25C or 25C_60RH.

    Attributes:
        values: The temperature on each row, or the humidity if the column has nothing else. Empty for a profile's.
        unit: "C", "K", "F" or "%RH".
        fault: Why these numbers cannot serve. The cells may still name the levels of a category.
        humidity: The name of the column that has the cells' second stress, or "".
    """

    values: Float[np.ndarray, "rows"]
    unit: str
    fault: str = ""
    humidity: str = ""


def _plain_name(name: str) -> str:
    return "".join(name.replace("_", " ").casefold().split())


def _without_unit(name: str) -> str:
    """Up to any bracket, as in "temp (C)"."""
    return name.partition("(")[0].partition("[")[0]


@dataclass(frozen=True, eq=False)
class Conditions:
    """The stress on each row: constant `columns`, and the name of a profile in `groups`.

    The other fields say where the rows came from, for messages. `faults` holds what is wrong with a column, which
    matters only if a model uses it. Simulated data keep their `plan`, and the `modes` that their rows' causes count.
    """

    size: int
    columns: Mapping[str, Shaped[np.ndarray, "rows"]] = field(default_factory=dict)
    groups: Shaped[np.ndarray, "rows"] | None = None
    profiles: Mapping[str, Profile] = field(default_factory=dict)
    source: str = "data"
    lines: Shaped[np.ndarray, "rows"] | None = None
    profile_source: str = "profiles"
    faults: Mapping[str, str] = field(default_factory=dict)
    notes: tuple[str, ...] = ()
    time_unit: str = ""
    plan: object = None
    warnings: tuple[str, ...] = ()
    modes: tuple[str, ...] = ()
    withdrawn: Shaped[np.ndarray, "rows"] | None = None
    """How many of each row's survivors the table says were taken off test. None if it does not say."""
    changes: str = ""
    """If the readings are changes from each unit's start: "relative", in percent, or "absolute"."""
    saved: bool = False
    """They come from a saved fit, which must open even if they would be refused today."""
    stated: Mapping[str, StatedStress] = field(default_factory=dict)
    """For each column whose cells carry a unit. `columns` keeps any text until a relation needs the numbers."""
    roles: Mapping[str, str] = field(default_factory=dict)
    """The role in which the reader took each of the table's columns that has one. A saved fit does not keep these."""

    def place(self, row: int) -> str:
        line = row + 1 if self.lines is None else self.lines[row]
        return f"{self.source}, row {line}"

    @property
    def varying(self) -> list[str]:
        return list(dict.fromkeys(column for profile in self.profiles.values() for column in profile.stress))

    def find(self, column: str) -> str:
        """The name under which a stress is stored. Letter case and spacing need not match."""
        known = list(dict.fromkeys([*self.varying, *self.columns]))
        matches = [name for name in known if name == column]
        if not matches:
            matches = [name for name in known if _plain_name(name) == _plain_name(column)]
        if not matches:
            matches = [name for name in known if _without_unit(_plain_name(name)) == _plain_name(column)]
        if len(matches) != 1:
            lacks_profiles = self.groups is not None and not self.profiles
            hint = " If it is in a profiles table, give that too." if lacks_profiles else ""
            raise InputError(f"{self.source}: {unknown('stress column', column, known)}{hint}")
        if matches[0] in self.faults:
            raise InputError(self.faults[matches[0]])
        return matches[0]

    def values(self, column: str) -> Shaped[np.ndarray, "values"]:
        """Every value that a stress takes, in rows or at knots."""
        name = self.find(column)
        if name in self.varying:
            return np.concatenate([profile.stress[name] for profile in self.profiles.values()])
        return self.columns[name]

    def stress_at(self, column: str, time: Float[np.ndarray, "rows"]) -> Shaped[np.ndarray, "rows"]:
        """A stress on each row at its `time`. At a step it is the one before."""
        name = self.find(column)
        if name not in self.varying:
            return self.columns[name]
        profiles, history = self.histories([column])
        values = np.empty(self.size, profiles[0].stress[column].dtype)
        order = np.argsort(history, kind="stable")
        rows_by_history = np.split(order, np.cumsum(np.bincount(history))[:-1])
        for profile, rows in zip(profiles, rows_by_history, strict=True):
            values[rows] = stress_along(profile, column, time[rows])
        return values

    def histories(self, columns: list[str]) -> tuple[list[Profile], Int[np.ndarray, "rows"]]:
        """The distinct histories of these stresses, and which one each row had."""
        names = {column: self.find(column) for column in columns}
        varying = [column for column in columns if names[column] in self.varying]
        groups = self.groups if varying else None
        keys = [self.columns[names[column]] for column in columns if column not in varying]
        if groups is not None:
            keys.append(groups)

        history = np.zeros(self.size, np.int64)
        for key in keys:
            levels, level_of_row = np.unique(key, return_inverse=True)
            _, history = np.unique(history * len(levels) + level_of_row, return_inverse=True)

        profiles = []
        _, first_rows = np.unique(history, return_index=True)
        for row in first_rows:
            base = Profile([0], {}) if groups is None else self.profiles[groups[row]]
            stress = {}
            for column, name in names.items():
                stress[column] = base.stress[name] if column in varying else self.columns[name][row]
            profiles.append(with_stress(base, stress))
        return profiles, history


@jax.tree_util.register_pytree_node_class
class Data:
    """One data set, from `read`, or a batch of them, from `simulate`. Index a batch to take one replicate.

    It is a JAX pytree, so it can be an argument under `jit`, and a batch can be mapped over with `vmap`.
    """

    def __init__(self, rows: Rows, conditions: Conditions) -> None:
        self._rows = rows
        self._conditions = conditions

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
    def units(self) -> Int[Any, "*replicates"]:
        """The number of units on test: an int, or an array for a batch."""
        return _whole(rows_of(self).units.sum(axis=-1))

    @property
    def failures(self) -> Int[Any, "*replicates"]:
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
        rows = jax.tree.map(lambda leaf: leaf[index], rows_of(self))
        conditions = self._conditions
        if rows.change is None or rows.time.ndim == 2:
            return Data(rows, conditions)
        changes = dict(zip(conditions.groups, rows.change, strict=True))  # type: ignore[arg-type]
        profiles = {}
        for name, planned in conditions.profiles.items():
            time_as_run = np.where(planned.time == UNCHANGED, changes[name], planned.time)
            profiles[name] = Profile(time_as_run, planned.stress, repeat=planned.repeat)
        return Data(rows._replace(change=None), replace(conditions, profiles=profiles))

    def __iter__(self) -> Iterator["Data"]:
        return (self[index] for index in range(self.replicates or 1))

    def __repr__(self) -> str:
        if self.replicates is not None:
            return f"<Data: {self.replicates:,} replicates>"
        stresses = listed(dict.fromkeys([*self._conditions.varying, *self._conditions.columns])) or "none"
        return f"<Data: {data_size(self)}; stresses: {stresses}>"

    def to_frame(self) -> "pd.DataFrame":
        """The data as a table.

        Returns:
            The rows in the columns that `read` takes. A batch has a `replicate` column, counted from 0.
        """
        import pandas as pd

        conditions = self._conditions
        lines = _table_lines(self)
        rows = lines.rows
        table: dict[str, Any] = {}
        if self.replicates is not None:
            table["replicate"] = lines.replicate
        if conditions.groups is not None:
            table["group"] = conditions.groups[lines.row]
        table |= _outcome_columns(lines)
        if rows.entry is not None:
            table["entry"] = rows.entry
        if rows.change is not None:
            table["change_time"] = np.where(rows.change < UNCHANGED, rows.change, np.nan)
        if rows.cause is not None:
            codes, code_of_line = np.unique(rows.cause, return_inverse=True)
            labels = np.array([mode_label(int(code), conditions.modes) for code in codes], object)
            table["mode"] = np.where(lines.running, "", labels[code_of_line])
        table["count"] = lines.units
        table |= {name: values[lines.row] for name, values in conditions.columns.items()}
        return pd.DataFrame(table)


class _TableLines(NamedTuple):
    """A line for each outcome that some unit of a row had. `rows` holds that row for each line."""

    rows: Rows
    replicate: Int[np.ndarray, "lines"]
    row: Int[np.ndarray, "lines"]
    units: Int[np.ndarray, "lines"]
    running: Bool[np.ndarray, "lines"]
    in_interval: Bool[np.ndarray, "lines"]


def _table_lines(data: Data) -> _TableLines:
    rows = jax.tree.map(np.atleast_2d, rows_of(data))
    outcomes = {"failed": rows.failed}
    if rows.between is not None:
        outcomes["between"] = rows.between
    outcomes["survived"] = rows.survived
    counts = np.stack(list(outcomes.values()), axis=-1)
    replicate, row, outcome = np.nonzero(counts)
    outcome_names = np.array(list(outcomes))
    return _TableLines(
        rows=jax.tree.map(lambda leaf: leaf[replicate, row], rows),
        replicate=replicate,
        row=row,
        units=counts[replicate, row, outcome].astype(np.int64),
        running=(outcome_names == "survived")[outcome],
        in_interval=(outcome_names == "between")[outcome],
    )


def _outcome_columns(lines: _TableLines) -> dict[str, object]:
    rows = lines.rows
    if rows.value is not None:
        if rows.side is None or not rows.side.any():
            return {"time": rows.time, "value": rows.value}
        marks = np.select([rows.side > 0, rows.side < 0], [">", "<"], "")
        return {"time": rows.time, "value": np.char.add(marks, rows.value.astype(str))}
    if rows.between is None:
        return {"time": rows.time, "status": np.where(lines.running, "censored", "failed")}
    return {
        "time_lower": np.where(lines.in_interval, rows.lower, rows.time),
        "time_upper": np.where(lines.running, np.nan, rows.time),
    }


def data_size(data: Data) -> str:
    if data._rows.value is not None:
        return counted(data.units, "reading")
    return f"{counted(data.units, 'unit')}, {counted(data.failures, 'failure')}"


def rows_before(units: Int[np.ndarray, "rows"], time: Float[np.ndarray, "rows"]) -> Int[np.ndarray, "rows"]:
    """For each reading, the row of its unit's last one, or -1."""
    order = np.lexsort((time, units))
    same_unit = np.diff(units[order]) == 0
    before = np.full(len(units), -1)
    before[order[1:]] = np.where(same_unit, order[:-1], -1)
    return before


def mode_label(cause: int, modes: Sequence[str]) -> str:
    named = [name for bit, name in enumerate(modes) if cause >> bit & 1]
    if len(modes) > 1 and len(named) == len(modes):
        return "unknown"
    return "|".join(named)


def rows_of(data: Data) -> Rows:
    return jax.tree.map(np.asarray, data._rows)


def known_readings(data: Data) -> Float[np.ndarray, "*replicates rows"] | None:
    """None for life times, and under a trace."""
    values = data._rows.value
    if values is None or isinstance(values, jax.core.Tracer):
        return None
    return np.asarray(values)


def _whole(total: Float[AnyArray, "*replicates"]) -> int | Int[AnyArray, "replicates"]:
    return int(total) if np.ndim(total) == 0 else total.astype(np.int64)


def conditions_of(data: Data) -> Conditions:
    return data._conditions


def device_rows_of(data: Data) -> Rows:
    """As `rows_of`, but wherever they lie: on a device, or under a trace."""
    return data._rows


def with_notes(data: Data, notes: Sequence[str]) -> Data:
    if not notes:
        return data
    return Data(data._rows, replace(data._conditions, notes=(*data.notes, *notes)))
