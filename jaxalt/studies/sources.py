"""Where a cell's data come from, if not from its model and plan alone."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxalt.data.reading import read
from jaxalt.dataset.rows import Data, conditions_of, rows_of
from jaxalt.model.catalogue import model_to_dict
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model, stress_columns
from jaxalt.model.variants import contaminated
from jaxalt.simulation.plans import Group, Plan
from jaxalt.simulation.protocols import bind_to_plan
from jaxalt.studies.methods import fingerprint
from jaxalt.support.errors import InputError, require_number

OwnData = Callable[[np.random.Generator], Any] | Sequence[Data]


class Drawn(NamedTuple):
    """The model that data are drawn from, its free vector, and in words any outliers in it."""

    model: BoundModel
    free: np.ndarray
    outliers: dict[str, Any] | None = None


def with_outliers(
    model: BoundModel, truth: Mapping[str, float], plan: Plan, outliers: Mapping[str, Any] | None
) -> Drawn:
    free = model.parameters.free_vector(truth)
    if outliers is None:
        return Drawn(model, free)
    if not isinstance(outliers, Mapping) or not {"share", "truth"} <= {*outliers} <= {"share", "truth", "model"}:
        raise InputError('outliers have a "share", the "truth" in which they differ, and perhaps their own "model".')
    share = require_number("The outliers' share", outliers["share"], -1e-300, 1)
    other = bind_to_plan(outliers["model"], plan) if outliers.get("model") else model
    values = {name: truth[name] for name in other.parameters.names if name in truth} | dict(outliers["truth"])
    joined = np.concatenate([other.parameters.free_vector(values), free, [np.log(max(share, 1e-300) / (1 - share))]])
    described = {"share": share, "truth": values, "model": model_to_dict(other.given)}
    return Drawn(contaminated(model, other), joined, described) if share else Drawn(model, free)


def own_sets(source: OwnData, words: np.ndarray, numbers: np.ndarray) -> list[Data]:
    """A simulator gets a generator that depends on the stream and the replicate's number alone."""
    if not callable(source):
        return [source[number] for number in numbers.tolist()]
    tables = (source(np.random.default_rng([*words, number])) for number in numbers.tolist())
    return [table if isinstance(table, Data) else read(table) for table in tables]


def checked_source(source: object) -> OwnData:
    sets = list(source) if isinstance(source, Data | list | tuple) else []
    if not callable(source) and not (sets and all(isinstance(each, Data) and not each.replicates for each in sets)):
        raise InputError("data is a list of data sets, or a function that makes a table from a NumPy generator.")
    return sets or source  # type: ignore[return-value]


def plan_like(source: OwnData, models: Sequence[Model]) -> Plan:
    """The stresses and the size of the first data set, in place of a plan."""
    first = own_sets(source, np.zeros(2, np.uint32), np.arange(1))[0]
    columns = list(dict.fromkeys(column for model in models for column in stress_columns(model)))
    stresses, history = conditions_of(first).histories(columns)
    return Plan(Group(max(int(rows), 1), stress) for rows, stress in zip(np.bincount(history), stresses, strict=True))


def source_words(source: OwnData) -> str:
    """What tells it from another, for a stored study."""
    if callable(source):
        return fingerprint(source)
    arrays = (leaf for each in source for leaf in (*rows_of(each), *conditions_of(each).columns.values()))
    return hashlib.sha256(repr([None if each is None else each.tolist() for each in arrays]).encode()).hexdigest()
