"""The columns that name each row's failure mode and batch, as the codes that a model's rows carry."""

import difflib
import itertools
import re
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Bool, Int

from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of, device_rows_of, rows_of
from jaxalt.model.contract import BoundModel
from jaxalt.model.observations.choice import observation_of
from jaxalt.options.cures import NAME, cure
from jaxalt.stress.relations import level_name
from jaxalt.support.display import counted
from jaxalt.support.errors import InputError, listed, unknown
from jaxalt.support.notices import notice

_MODE_COLUMNS = ("mode", "failure mode", "failuremode", "cause", "failure cause", "cause of failure")
_ANY_MODE = ("", "nan", "unknown", "masked", "?", "-", "n/a", "na", "none")
# A real mode of failure, which only its letter case tells from "not available".
_SODIUM = "Na"
# Two names of modes that are at least this alike may be one name, misspelt.
_LIKE_SPELLING = 0.8


def mode_column(conditions: Conditions) -> str | None:
    by_plain_name = {" ".join(name.replace("_", " ").casefold().split()): name for name in conditions.columns}
    for name in _MODE_COLUMNS:
        if name in by_plain_name:
            return by_plain_name[name]
    return None


def _candidates(cell: object) -> tuple[str, ...]:
    """The modes that an entry names. None at all for a failure of any mode."""
    names = tuple(part.strip() for part in level_name(cell).split("|"))
    if any(name.casefold() in _ANY_MODE and name != _SODIUM for name in names):
        return ()
    return names


def _modes_of_code(code: int, modes: Sequence[str]) -> tuple[str, ...]:
    """Bit m of a cause's code stands for mode m."""
    return tuple(name for bit, name in enumerate(modes) if code >> bit & 1)


def _cells(data: Data) -> tuple[list[tuple[str, ...]], Int[np.ndarray, "rows"]]:
    """The distinct entries of the mode column, and which one each row has."""
    conditions = conditions_of(data)
    column = mode_column(conditions)
    if column is None:
        return [()], np.zeros(conditions.size, int)
    cells, cell_of_row = np.unique(conditions.columns[column], return_inverse=True)
    return list(map(_candidates, cells)), cell_of_row


def _failing(data: Data) -> Bool[np.ndarray, "rows"]:
    """The rows that have a failure, in any replicate. Under a trace, any may."""
    if isinstance(device_rows_of(data).failed, jax.core.Tracer):
        return np.ones(conditions_of(data).size, bool)
    return np.atleast_2d(rows_of(data).failures).sum(axis=0) > 0


def failure_labels(data: Data) -> list[tuple[str, ...]]:
    """The distinct lists of candidate modes among the failures."""
    rows = device_rows_of(data)
    conditions = conditions_of(data)
    if rows.cause is None:
        cells, cell_of_row = _cells(data)
        return [cells[index] for index in np.unique(cell_of_row[_failing(data)])]
    if conditions.plan is None:
        codes = np.unique(rows.cause[rows.failures > 0]).astype(int)
        return [_modes_of_code(code, conditions.modes) for code in codes]

    # The plan says which can occur, so that no replicate depends on the others.
    masked_shares = [group.masked for group in conditions.plan.groups]  # type: ignore[attr-defined]
    labels: list[tuple[str, ...]] = []
    if min(masked_shares) < 1:
        labels += [(name,) for name in conditions.modes]
    if max(masked_shares):
        labels.append(conditions.modes)
    return labels


def modes_named(labels: Sequence[tuple[str, ...]], known: Sequence[str] = ()) -> list[str]:
    """Letter case does not tell modes apart. A mode is spelled as it is `known`, if it is."""
    spellings = {name.casefold(): name for name in (*sorted(itertools.chain(*labels)), *known)}
    seen = {name.casefold() for label in labels for name in label}
    return [spellings[key] for key in sorted(seen)]


def _causes(modes: Sequence[str], data: Data) -> Int[np.ndarray, "*replicates rows"]:
    """Each row's candidate modes, as a code whose bit m stands for mode m."""
    rows = device_rows_of(data)
    conditions = conditions_of(data)
    if rows.cause is not None and conditions.modes == tuple(modes):
        return rows.cause
    bits = {name.casefold(): 1 << index for index, name in enumerate(modes)}
    any_mode = (1 << len(modes)) - 1

    def code_of(names: Sequence[str], row: int) -> int:
        for name in names:
            if name.casefold() not in bits:
                raise InputError(f"{conditions.place(row)}: {unknown('mode', name, modes)}")
        return sum({bits[name.casefold()] for name in names}) or any_mode

    if rows.cause is not None:
        # The data were simulated with another list of modes.
        simulated = conditions.modes
        recoded = [code_of(_modes_of_code(code, simulated), row=0) for code in range(1 << len(simulated))]
        if len(simulated) > 1:
            recoded[-1] = any_mode  # A fully masked failure stays so.
        return np.array(recoded)[np.asarray(rows.cause).astype(int)]

    cells, cell_of_row = _cells(data)
    failing_rows = np.flatnonzero(_failing(data))
    codes = np.full(len(cells), any_mode)
    used_cells, first_uses = np.unique(cell_of_row[failing_rows], return_index=True)
    for cell, first_use in zip(used_cells, first_uses, strict=True):
        codes[cell] = code_of(cells[cell], row=int(failing_rows[first_use]))
    return np.broadcast_to(codes[cell_of_row], rows.time.shape)


def batch_codes(conditions: Conditions, column: str) -> Int[np.ndarray, "rows"]:
    if column == "unit" and "unit" not in conditions.columns:
        raise InputError(
            notice(
                "no-unit-column",
                '{source}: has no column "unit" to say whose each reading is. Name it with {unit_column}.',
                source=conditions.source,
                unit_column=cure("column", NAME, key="unit"),
            )
        )
    name = conditions.find(column)
    if name in conditions.varying:
        raise InputError(f'"{column}" names the batches, so it cannot change in a profile. Give it as a column.')
    labels, codes = np.unique(conditions.columns[name], return_inverse=True)
    for code, label in enumerate(labels):
        if level_name(label) in ("", "nan"):
            place = conditions.place(int((codes == code).argmax()))
            raise InputError(
                notice(
                    "empty-batch",
                    '{place}, column "{name}": is empty. Give the batch, or leave the row out with {where}.',
                    place=place,
                    name=name,
                    where=cure("where"),
                )
            )
    return codes


def rows_for(model: BoundModel, data: Data) -> Rows:
    """The rows with the codes that this model reads, and no others."""
    observation = observation_of(model)
    observation.require_own(data)
    traits = model.traits
    stored = device_rows_of(data)
    rows = stored._replace(cause=None, masked=None, batch=None)
    if traits.modes:
        cause = _causes(traits.modes, data)
        if cause is stored.cause:
            rows = rows._replace(cause=cause, masked=stored.masked)
        else:
            has_several_bits = cause & (cause - 1) > 0
            masked = has_several_bits & _failing(data)
            rows = rows._replace(cause=cause, masked=masked if masked.any() else None)
    batch = cluster_codes(model, conditions_of(data))
    if batch is not None:
        rows = rows._replace(batch=np.broadcast_to(batch, rows.time.shape))
    return observation.linked(rows)


def cluster_codes(model: BoundModel, conditions: Conditions) -> Int[np.ndarray, "rows"] | None:
    """The number of each row's batch or measured unit. None if the model's rows are independent."""
    if model.traits.batches is None:
        return None
    return batch_codes(conditions, model.traits.batches)


def data_of_mode(model: BoundModel, data: Data, index: int) -> Data:
    """Every failure that is not surely of this mode counts as a survivor at its time."""
    rows = rows_of(data)
    of_mode = np.asarray(rows_for(model, data).cause) == 1 << index
    kept = Rows(
        time=rows.time, failed=rows.failed * of_mode, survived=rows.survived + rows.failed * ~of_mode, entry=rows.entry
    )
    if rows.between is not None:
        kept = kept._replace(
            lower=rows.lower, between=rows.between * of_mode, survived=kept.survived + rows.between * ~of_mode
        )
    return Data(kept, conditions_of(data))


def _stem(name: str) -> str:
    """Without the numbers or last letter that tell like modes apart, as in "seal 1" and "seal b"."""
    return re.sub(r"\d+|\b\w$", "", name.casefold())


def _spelling_warnings(labels: Sequence[tuple[str, ...]]) -> list[str]:
    warnings = []
    spellings = sorted(set(itertools.chain(*labels)))
    for first, second in itertools.combinations(spellings, 2):
        if first.casefold() == second.casefold():
            warnings.append(f'The modes "{first}" and "{second}" differ only in case, and are taken as one.')
        elif _stem(first) != _stem(second):
            likeness = difflib.SequenceMatcher(None, _stem(first), _stem(second)).ratio()
            if likeness >= _LIKE_SPELLING:
                warnings.append(f'"{first}" and "{second}" are fitted as two modes. If one is misspelt, correct it.')
    return warnings


def _survivor_warnings(modes: Sequence[str], data: Data) -> list[str]:
    rows = rows_of(data)
    cells, cell_of_row = _cells(data)
    known = {name.casefold() for name in modes}
    names_a_mode = np.array([any(name.casefold() in known for name in cell) for cell in cells])
    stray = names_a_mode[cell_of_row] & (rows.failures == 0) & (rows.survived > 0)
    if not stray.any():
        return []
    place = conditions_of(data).place(int(stray.argmax()))
    return [
        f"{counted(int(stray.sum()), 'row')} of survivors ({place} first) name a "
        "mode, which is ignored. If those units failed, correct their status."
    ]


def mode_warnings(model: BoundModel, data: Data) -> list[str]:
    labels = failure_labels(data)
    if model.traits.modes:
        return _spelling_warnings(labels) + _survivor_warnings(model.traits.modes, data)
    named = modes_named(labels)
    if len(named) < 2 or mode_column(conditions_of(data)) in model.columns:
        return []
    return [
        notice(
            "ignored-modes",
            "The failures have modes ({named}), which this fit ignores. To model each, add {modes}.",
            named=listed(named),
            modes=cure("modes"),
        )
    ]
