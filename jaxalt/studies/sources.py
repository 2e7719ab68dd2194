"""Where a cell's data come from, if not from its model and plan alone."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int, UInt32

from jaxalt.data.reading import read
from jaxalt.dataset.rows import Data, conditions_of, rows_of
from jaxalt.model.catalogue import model_to_dict
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model, given_model, stress_columns
from jaxalt.model.variants import contaminated
from jaxalt.simulation.plans import Group, Plan
from jaxalt.simulation.protocols import bind_to_plan
from jaxalt.studies.methods import fingerprint
from jaxalt.support.errors import InputError, require_number

OwnData = Callable[[np.random.Generator], Any] | Sequence[Data]

# The least positive share. The check on a share excludes its ends and a log needs one above zero, but zero is allowed.
_TINY_SHARE = 1e-300


class Drawn(NamedTuple):
    """The model that data are drawn from, its unconstrained vector, and in words any outliers in it."""

    model: BoundModel
    free: Float[np.ndarray, "parameters"]
    outliers: dict[str, Any] | None = None


def with_outliers(
    model: BoundModel, truth: Mapping[str, float], plan: Plan, outliers: Mapping[str, Any] | None
) -> Drawn:
    free = model.parameters.free_vector(truth)
    if outliers is None:
        return Drawn(model=model, free=free)
    required = {"share", "truth"}
    allowed = required | {"model"}
    if not isinstance(outliers, Mapping) or not required <= set(outliers) <= allowed:
        raise InputError('outliers have a "share", the "truth" in which they differ, and perhaps their own "model".')
    share = require_number("The outliers' share", outliers["share"], -_TINY_SHARE, 1)

    outlier_model = bind_to_plan(outliers["model"], plan) if outliers.get("model") else model
    inherited = {name: truth[name] for name in outlier_model.parameters.names if name in truth}
    outlier_truth = inherited | dict(outliers["truth"])
    outlier_free = outlier_model.parameters.free_vector(outlier_truth)
    described = {"share": share, "truth": outlier_truth, "model": model_to_dict(given_model(outlier_model))}
    if not share:
        return Drawn(model=model, free=free)
    log_odds = np.log(max(share, _TINY_SHARE) / (1 - share))
    joined = np.concatenate([outlier_free, free, [log_odds]])
    return Drawn(model=contaminated(model, outlier_model), free=joined, outliers=described)


def user_sets(
    source: OwnData, stream_words: UInt32[np.ndarray, "2"], numbers: Int[np.ndarray, "replicates"]
) -> list[Data]:
    """A simulator gets a generator that depends on the stream and the replicate's number alone."""
    if not callable(source):
        return [source[number] for number in numbers.tolist()]
    sets = []
    for number in numbers.tolist():
        table = source(np.random.default_rng([*stream_words, number]))
        sets.append(table if isinstance(table, Data) else read(table))
    return sets


def checked_source(source: object) -> OwnData:
    if callable(source):
        return source
    sets = list(source) if isinstance(source, Data | list | tuple) else []
    if not sets or not all(isinstance(data, Data) and not data.replicates for data in sets):
        raise InputError("data is a list of data sets, or a function that makes a table from a NumPy generator.")
    return sets


def plan_like(source: OwnData, models: Sequence[Model]) -> Plan:
    """The stresses and the size of the first data set, in place of a plan."""
    first = user_sets(source, stream_words=np.zeros(2, np.uint32), numbers=np.arange(1))[0]
    columns = list(dict.fromkeys(column for model in models for column in stress_columns(model)))
    stresses, history_of_row = conditions_of(first).histories(columns)
    row_counts = np.bincount(history_of_row)
    return Plan(Group(max(int(rows), 1), stress) for rows, stress in zip(row_counts, stresses, strict=True))


def source_words(source: OwnData) -> str:
    """What tells it from another, for a stored study."""
    if callable(source):
        return fingerprint(source)
    contents = []
    for data in source:
        for array in (*rows_of(data), *conditions_of(data).columns.values()):
            contents.append(None if array is None else array.tolist())
    return hashlib.sha256(repr(contents).encode()).hexdigest()
