"""The columns that name each row's failure mode and batch, as the codes that a model's rows carry."""

import difflib
import itertools
import re
from collections.abc import Sequence

import jax
import numpy as np

from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of, device_rows_of, rows_of
from jaxalt.model.contract import BoundModel
from jaxalt.stress.relations import level_name
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed, unknown

_MODE_COLUMNS = ("mode", "failure mode", "failuremode", "cause", "failure cause", "cause of failure")
_ANY_MODE = ("", "nan", "unknown", "masked", "?", "-", "n/a", "na", "none")
_SODIUM = "Na"


def mode_column(conditions: Conditions) -> str | None:
    spoken = {" ".join(name.replace("_", " ").casefold().split()): name for name in conditions.columns}
    return next((spoken[name] for name in _MODE_COLUMNS if name in spoken), None)


def _candidates(cell: object) -> tuple[str, ...]:
    """None at all for a failure of any mode."""
    names = tuple(part.strip() for part in level_name(cell).split("|"))
    return () if any(name.casefold() in _ANY_MODE and name != _SODIUM for name in names) else names


def _cells(data: Data) -> tuple[list[tuple[str, ...]], np.ndarray]:
    """The distinct entries of the mode column, and which one each row has."""
    conditions = conditions_of(data)
    if (column := mode_column(conditions)) is None:
        return [()], np.zeros(conditions.size, int)
    cells, which = np.unique(conditions.columns[column], return_inverse=True)
    return list(map(_candidates, cells)), which


def _failing(data: Data) -> np.ndarray:
    """The rows that have a failure, in any replicate. Under a trace, any may."""
    if isinstance(device_rows_of(data).failed, jax.core.Tracer):
        return np.ones(conditions_of(data).size, bool)
    return np.atleast_2d(rows_of(data).failures).sum(axis=0) > 0


def failure_labels(data: Data) -> list[tuple[str, ...]]:
    """The distinct lists of candidate modes among the failures."""
    rows, modes = device_rows_of(data), conditions_of(data).modes
    if rows.cause is not None and conditions_of(data).plan is not None:
        # The plan says which can occur, so that no replicate depends on the others.
        masked = [group.masked for group in conditions_of(data).plan.groups]  # type: ignore[attr-defined]
        return [*((name,) for name in modes if min(masked) < 1), *([modes] if max(masked) else [])]
    if rows.cause is not None:
        codes = np.unique(rows.cause[rows.failures > 0]).astype(int)
        return [tuple(name for bit, name in enumerate(modes) if code >> bit & 1) for code in codes]
    cells, which = _cells(data)
    return [cells[at] for at in np.unique(which[_failing(data)])]


def modes_named(labels: Sequence[tuple[str, ...]], known: Sequence[str] = ()) -> list[str]:
    """Letter case does not tell modes apart. A mode is spelled as it is `known`, if it is."""
    spellings = {name.casefold(): name for name in (*sorted(itertools.chain(*labels)), *known)}
    seen = {name.casefold() for label in labels for name in label}
    return [spellings[key] for key in sorted(seen)]


def _causes(modes: Sequence[str], data: Data) -> np.ndarray:
    rows, conditions, every = device_rows_of(data), conditions_of(data), (1 << len(modes)) - 1
    bits = {name.casefold(): 1 << at for at, name in enumerate(modes)}
    if rows.cause is not None and conditions.modes == tuple(modes):
        return rows.cause

    def code(names: Sequence[str], row: int) -> int:
        if strange := [name for name in names if name.casefold() not in bits]:
            raise InputError(f"{conditions.place(row)}: {unknown('mode', strange[0], modes)}")
        return sum({bits[name.casefold()] for name in names}) or every

    if rows.cause is not None:
        own = conditions.modes
        table = [code([name for bit, name in enumerate(own) if each >> bit & 1], 0) for each in range(1 << len(own))]
        return np.array([*table[:-1], every if own[1:] else table[-1]])[np.asarray(rows.cause).astype(int)]
    (cells, which), failed = _cells(data), _failing(data)
    codes = np.full(len(cells), every)
    for at, first in zip(*np.unique(which[failed], return_index=True), strict=True):
        codes[at] = code(cells[at], int(np.flatnonzero(failed)[first]))
    return np.broadcast_to(codes[which], rows.time.shape)


def batch_codes(conditions: Conditions, column: str) -> np.ndarray:
    if column == "unit" and "unit" not in conditions.columns:
        raise InputError(
            f'{conditions.source}: has no column "unit" to say whose each reading is. Name it with --column unit=NAME.'
        )
    name = conditions.find(column)
    if name in conditions.varying:
        raise InputError(f'"{column}" names the batches, so it cannot change in a profile. Give it as a column.')
    labels, codes = np.unique(conditions.columns[name], return_inverse=True)
    for at, label in enumerate(labels):
        if level_name(label) in ("", "nan"):
            place = conditions.place(int((codes == at).argmax()))
            raise InputError(f'{place}, column "{name}": is empty. Give the batch, or leave the row out with --where.')
    return codes


def rows_before(units: np.ndarray, time: np.ndarray) -> np.ndarray:
    """For each reading, the row of its unit's last one, or -1."""
    order, before = np.lexsort((time, units)), np.full(len(units), -1)
    before[order[1:]] = np.where(np.diff(units[order]) == 0, order[:-1], -1)
    return before


def rows_for(model: BoundModel, data: Data) -> Rows:
    """The rows with the codes that this model reads, and no others."""
    own, traits = device_rows_of(data), model.traits
    rows = own._replace(cause=None, masked=None, batch=None)
    if traits.readings != (own.value is not None):
        found, cure = ("life times", 'a column "value" of readings') if traits.readings else ("readings", "--path")
        raise InputError(
            f"{conditions_of(data).source}: holds {found}, which this model does not take. It needs {cure}."
        )
    if traits.modes:
        cause = _causes(traits.modes, data)
        if cause is own.cause:
            rows = rows._replace(cause=cause, masked=own.masked)
        else:
            masked = (cause & (cause - 1) > 0) & _failing(data)
            rows = rows._replace(cause=cause, masked=masked if masked.any() else None)
    if traits.batches is not None:
        rows = rows._replace(batch=np.broadcast_to(batch_codes(conditions_of(data), traits.batches), rows.time.shape))
    if traits.increments and own.before is None:
        before = rows_before(np.atleast_2d(rows.batch)[0], np.atleast_2d(rows.time)[0])
        rows = rows._replace(before=np.broadcast_to(before, rows.time.shape))
    return rows if traits.increments else rows._replace(before=None)


def data_of_mode(model: BoundModel, data: Data, index: int) -> Data:
    """Every failure that is not surely of this mode counts as a survivor at its time."""
    rows, own = rows_of(data), np.asarray(rows_for(model, data).cause) == 1 << index
    kept = Rows(rows.time, rows.failed * own, rows.survived + rows.failed * ~own, entry=rows.entry)
    if rows.between is not None:
        kept = kept._replace(lower=rows.lower, between=rows.between * own, survived=kept.survived + rows.between * ~own)
    return Data(kept, conditions_of(data))


def mode_warnings(model: BoundModel, data: Data) -> list[str]:
    conditions, rows, modes = conditions_of(data), rows_of(data), model.traits.modes
    column, labels = mode_column(conditions), failure_labels(data)
    if not modes:
        if len(named := modes_named(labels)) < 2 or column in model.columns:
            return []
        return [f"The failures have modes ({listed(named)}), which this fit ignores. To model each, add --modes."]
    warnings, spellings = [], sorted(set(itertools.chain(*labels)))
    for first, second in itertools.combinations(spellings, 2):
        letters = [re.sub(r"\d+|\b\w$", "", name.casefold()) for name in (first, second)]
        if first.casefold() == second.casefold():
            warnings.append(f'The modes "{first}" and "{second}" differ only in case, and are taken as one.')
        elif letters[0] != letters[1] and difflib.SequenceMatcher(None, letters[0], letters[1]).ratio() >= 0.8:
            warnings.append(f'"{first}" and "{second}" are fitted as two modes. If one is misspelt, correct it.')
    cells, which = _cells(data)
    named_mode = np.array([bool({*map(str.casefold, cell)} & {*map(str.casefold, modes)}) for cell in cells])
    if (stray := named_mode[which] & (rows.failures == 0) & (rows.survived > 0)).any():
        warnings.append(
            f"{counted(int(stray.sum()), 'row')} of survivors ({conditions.place(int(stray.argmax()))} first) name a "
            "mode, which is ignored. If those units failed, correct their status."
        )
    return warnings
