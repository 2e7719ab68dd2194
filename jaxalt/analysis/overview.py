"""What some data hold, and so which models and methods to offer for them."""

from collections.abc import Collection
from dataclasses import dataclass

import numpy as np

from jaxalt.analysis.models import model_for, relations_for
from jaxalt.analysis.problems import reading_arguments
from jaxalt.data.likely import is_named_like_a_batch, likely_relation
from jaxalt.data.reading import read
from jaxalt.dataset.rows import Data, conditions_of, rows_of
from jaxalt.model.labels import mode_column
from jaxalt.model.model import bind, observed
from jaxalt.options.data import DataSpec
from jaxalt.options.models import ModelSpec
from jaxalt.stress.relations import level_name, temperature_unit

# With fewer failures than this, docs/intervals.md advises the adjusted method.
FEW_FAILURES = 50
_MOST_LEVELS = 50


@dataclass(frozen=True)
class Column:
    """One that could be a stress.

    Attributes:
        name: As the data spell it.
        numbers: Its distinct values in order, if they are numbers.
        levels: Its first distinct values, as names.
        relation: The one to propose, if it is plainly a stress that the test varied.
        has_temperature_unit: Whether its name or its cells give one.
    """

    name: str
    numbers: tuple[float, ...]
    levels: tuple[str, ...]
    relation: str | None
    has_temperature_unit: bool


@dataclass(frozen=True)
class Overview:
    """`batches` are the columns that are named like batches. `evidence` counts failures, or units that were read."""

    data: Data
    columns: dict[str, Column]
    batches: tuple[str, ...]
    has_readings: bool
    has_repeated_readings: bool
    has_modes: bool
    evidence: int
    last_time: float


def _column(data: Data, name: str) -> Column:
    conditions = conditions_of(data)
    stated = conditions.stated.get(name)
    values = conditions.values(name)
    if name in conditions.columns:
        values = values if stated is None or stated.fault else stated.values
        # No stress has yet acted on a unit that is read at time 0.
        aged = rows_of(data).time > 0
        values = values[aged] if aged.any() else values
    distinct = np.unique(values)
    are_numbers = distinct.dtype != object
    if are_numbers:
        distinct = distinct[np.isfinite(distinct)]

    relation = likely_relation(conditions, name)
    if relation is None and name in conditions.varying:
        relation = "power" if are_numbers else "categorical"
    return Column(
        name=name,
        numbers=tuple(distinct.tolist()) if are_numbers else (),
        levels=tuple(map(level_name, distinct[:_MOST_LEVELS])),
        relation=relation if len(distinct) > 1 else None,
        has_temperature_unit=bool(temperature_unit(name) or (stated and temperature_unit(stated.unit))),
    )


def overview_of(data: Data) -> Overview:
    conditions = conditions_of(data)
    rows = rows_of(data)
    has_readings = rows.value is not None
    units = conditions.columns.get("unit") if has_readings else None
    evidence = int(data.failures if units is None else len(np.unique(units)))
    names = [name for name in (*conditions.varying, *conditions.columns) if name not in conditions.faults]
    names = [name for name in names if name != "unit" or units is None]
    return Overview(
        data=data,
        columns={name: _column(data, name) for name in names},
        batches=tuple(filter(is_named_like_a_batch, names)),
        has_readings=has_readings,
        has_repeated_readings=units is not None and evidence < conditions.size,
        has_modes=mode_column(conditions) is not None,
        evidence=evidence,
        last_time=float(rows.time.max()),
    )


def read_overview(spec: DataSpec, repeated: Collection[str]) -> Overview:
    return overview_of(read(**reading_arguments(spec, has_path=False, repeated=repeated)))


def parameter_meanings(spec: ModelSpec, data: Data) -> dict[str, str]:
    """The parameters of that model of these data, each with its meaning if its name does not give that."""
    model = model_for(data, spec, relations_for(data, spec.stress))
    bound = bind(model, [observed(model, data)])
    return {parameter.name: parameter.meaning for parameter in bound.parameters}


def methods_to_try(overview: Overview, *, has_known_values: bool) -> dict[str, str]:
    """The interval methods that the docs advise, each with its reason. The first that can serve is the one."""
    methods = {}
    if has_known_values:
        methods["exact"] = "the shape and the effect of each stress are known"
    if overview.evidence < FEW_FAILURES:
        counted = "units were read" if overview.has_readings else "units failed"
        methods["adjusted"] = f"fewer than {FEW_FAILURES} {counted}"
    methods["profile"] = "no other suits these data better"
    return methods
