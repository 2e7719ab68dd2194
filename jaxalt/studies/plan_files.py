"""Plan files: one TOML format for `simulate`, `study` and `plan`."""

import inspect
import itertools
import tomllib
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
from pydantic import BaseModel, ValidationError

from jaxalt.fitting.summary.by_mode import with_each_mode
from jaxalt.model.model import Model, bind, options_of, stress_columns
from jaxalt.model.stated import stated_model
from jaxalt.options.models import ModelSpec, Pairs
from jaxalt.options.questions import UseQuestions
from jaxalt.quantities.at_use import quantities_at, without_modes
from jaxalt.quantities.by_name import priors_named, quantity_named
from jaxalt.quantities.degradation import MeanReading
from jaxalt.quantities.life import Quantity
from jaxalt.simulation.named_schemes import SCHEMES, removals
from jaxalt.simulation.plans import Group, Plan, group_to_dict
from jaxalt.simulation.schemes import Scheme
from jaxalt.stress.profiles import Profile, Stress, profile_from_dict
from jaxalt.stress.relations import Categorical, Relation, parse_relation
from jaxalt.studies import plan_schema as schema
from jaxalt.studies.cells import Cell
from jaxalt.studies.grids import expand
from jaxalt.studies.methods import estimator, interval_method
from jaxalt.support.errors import Faults, InputError, listed, unknown
from jaxalt.support.files import PathLike, read_bytes

VERSION = 1
Table = TypeVar("Table", bound=BaseModel)


@dataclass(frozen=True)
class PlanFile:
    """A plan file's cells (one, without a grid), and its settings. `replicates` is None if the file gives none."""

    cells: list[Cell]
    seed: int
    replicates: int | None
    _path: str = field(repr=False)
    _tables: list[schema.CellTable] = field(repr=False)

    def only_cell(self) -> Cell:
        if len(self.cells) > 1:
            raise InputError(
                f"{self._path}: has {len(self.cells)} cells, and this needs one. Remove the grid, or pick a cell."
            )
        return self.cells[0]


def plan_file_text(file: PlanFile, plan: Plan) -> str:
    """The first cell as a plan file, with this plan as its groups."""
    import tomli_w

    head = {"version": VERSION, "seed": file.seed} | ({"replicates": file.replicates} if file.replicates else {})
    kept = file._tables[0].model_dump(exclude_unset=True, exclude={"groups", "optimize", "batches"})
    return tomli_w.dumps(head | kept | {"groups": [group_to_dict(group) for group in plan.groups]})


def optimisation_settings(file: PlanFile) -> tuple[list[Any], dict[str, Any]]:
    """The first cell's quantities, with the one to optimise first, and its limits as `optimize_plan` takes them."""
    table, quantities = file._tables[0], file.cells[0].quantities
    if table.optimize.quantity is not None:
        aim = quantity_named(table.optimize.quantity, _stress(table.use, table.use_profile))
        quantities = [aim, *(each for each in quantities if each != aim)]
    if ranges := table.optimize.use:
        # The middles of equal stretches, so that their mean stands for the whole range.
        points = itertools.product(*(np.linspace(low, high, 11)[1::2].tolist() for low, high in ranges.values()))
        uses = [table.use | dict(zip(ranges, point, strict=True)) for point in points]
        name = table.optimize.quantity or (quantities[0].name if quantities else "B10")  # type: ignore[union-attr]
        quantities = [quantity_named(name, use) for use in uses]
        if isinstance(quantities[0], str):
            raise InputError(f"A range of use needs a quantity at use, such as B10, not {name}.")
    return quantities, table.optimize.model_dump(
        exclude={"quantity", "use", *(["vary"] if table.optimize.vary is None else [])}
    )


def _validated(kind: type[Table], table: dict[str, Any], faults: Faults) -> Table | None:
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        for _, words in schema.faults_in(error):
            faults.add(words)
        return None


def _readable_part(table: dict[str, Any]) -> tuple[schema.CellTable, set[str]]:
    """The table without what pydantic refused, so that the rest can be checked too; and the keys that lost parts."""
    try:
        return schema.CellTable.model_validate(table), set()
    except ValidationError as error:
        spoiled = {str(entry["loc"][0]) for entry in error.errors()}
    stand_ins = {"truth": {}, "groups": [{"n": 1}]}
    kept = {key: value for key, value in table.items() if key not in spoiled}
    return schema.CellTable.model_validate(
        kept | {key: value for key, value in stand_ins.items() if key in spoiled}
    ), spoiled


def _scheme(table: schema.Censoring, n: int) -> Scheme:
    if table.scheme not in SCHEMES:
        raise unknown("censoring scheme", table.scheme, SCHEMES)
    kind, settings, faults = (
        SCHEMES[table.scheme],
        table.model_dump(exclude_none=True, exclude={"scheme", "together"}),
        Faults(),
    )
    takes = inspect.signature(kind).parameters
    for key in (key for key in settings if key not in takes):
        faults.add(f'the {table.scheme} scheme takes no "{key}". Remove it, or choose another scheme.')
    for key in (key for key, entry in takes.items() if entry.default is entry.empty and key not in settings):
        faults.add(f'the {table.scheme} scheme needs "{key}". Add it.')
    faults.raise_if_any("The scheme")
    if isinstance(table.removals, schema.Pattern) and table.removals.pattern is not None:
        if table.removals.binomial is not None or table.removals.uniform:
            raise InputError("the removals have both a pattern and a random law. Keep one.")
        settings["removals"] = removals(n, table.removals.failures, table.removals.pattern)
    return kind(**settings)


def _stress(constant: Mapping[str, Any], knots: Mapping[str, Any] | None) -> Stress:
    if knots is None:
        return constant
    if "time" not in knots:
        raise InputError('the profile has no "time". Add the times of its knots.')
    if switches := [key for key, value in knots.items() if isinstance(value, bool) and key != "repeat"]:
        raise InputError(f'the profile\'s "{switches[0]}" is true or false, as only repeat can be. Give its values.')
    if both := [column for column in constant if column in knots]:
        raise InputError(f'"{both[0]}" is both a constant stress and in the profile. Keep one of the two.')
    return profile_from_dict({**knots, **constant})


def _groups(entries: object, columns: list[str] | None, batch: str | None, faults: Faults) -> list[Group]:
    groups = []
    for number, entry in enumerate(entries if isinstance(entries, list) else [], 1):
        known = (
            {key: value for key, value in entry.items() if key in schema.GroupTable.model_fields}
            if isinstance(entry, dict)
            else {}
        )
        if (table := _validated(schema.GroupTable, known, Faults())) is None:
            continue
        stress, scheme, place = None, None, f"group {number}"
        with faults.at(place):
            stress = _stress(table.stress, table.profile)
            given = stress.stress if isinstance(stress, Profile) else stress
            for column in (column for column in columns or () if column not in given):
                faults.add(f'{place}: gives no value for the stress "{column}". Add one.')
            for column in (column for column in given if columns is not None and column not in (*columns, batch)):
                faults.add(
                    f'{place}: "{column}" has no relation. Name one in the top-level stress table, or remove it.'
                )
        with faults.at(place):
            scheme = _scheme(table.censoring, table.n)
        with faults.at(place):
            settings = table.model_dump(include={"name", "entry", "masked", "change", "measure", "readable"})
            together = table.censoring.together or table.together
            groups.append(Group(table.n, stress, scheme, together=together, **settings))
    return groups


def _model(spec: ModelSpec, levels: Mapping[str, Any], folder: Path) -> Model:
    faults = Faults()

    def relations(key: str, stresses: Pairs) -> list[Relation]:
        found: list[Relation] = []
        for column, spelling in stresses:
            with faults.at(key):
                relation = parse_relation(column, spelling)
                if isinstance(relation, Categorical):
                    relation = Categorical(column, levels.get(column, ()))
                found.append(relation)
        return found

    of_scale = relations("stress", spec.stress)
    of_shape = relations("shape_stress", spec.shape_stress)
    with faults.at():
        model = stated_model(spec, of_scale, of_shape, folder)
    faults.raise_if_any("The model")
    return model


def _fitted_spec(true: ModelSpec, table: schema.FitTable) -> ModelSpec | None:
    """What the fit table does not give is as in the true model. None if it changes nothing."""
    given = table.model_fields_set - {"fix", "bound"}
    if not given:
        return None
    if given & {"life", "model"}:
        true = replace(true, life=None, model=None)
    stated = schema.spec_in(table, ModelSpec)
    return replace(true, **{key: getattr(stated, key) for key in given})


def _quantities(table: schema.CellTable, use: Stress, true: ModelSpec, fitted: Model | None) -> list[Quantity]:
    asked = schema.spec_in(table, UseQuestions)
    quantities = quantities_at(use, asked, has_readings=bool(true.path))
    # Stored studies have the next unit before the mean readings.
    quantities.sort(key=lambda quantity: isinstance(quantity, MeanReading))
    quantities = without_modes(quantities, asked.without_mode)
    if isinstance(true.modes, tuple) and (fitted is None or options_of(fitted).get("modes")):
        return with_each_mode(true.modes, quantities)
    return quantities


def _outliers(table: schema.CellTable, true: ModelSpec, folder: Path) -> dict[str, Any] | None:
    if table.outliers is None:
        return None
    outliers = table.outliers.model_dump(exclude={"life"})
    if table.outliers.life:
        outliers["model"] = _model(replace(true, life=table.outliers.life), table.levels, folder)
    return outliers


def _plan(table: schema.CellTable, groups: list[Group], batch_column: str | None) -> Plan:
    if not table.batches:
        return Plan(groups, stop=table.stop)
    if not batch_column:
        raise InputError('batches needs random, which names their column, as in random = "lot".')
    return Plan(groups, stop=table.stop).in_batches(batch_column, table.batches)


def _cell(labels: dict[str, Any], raw: dict[str, Any], folder: Path) -> tuple[Cell, schema.CellTable]:
    """Each part is checked as far as the others allow, so that one error lists every fault."""
    faults = Faults()
    _validated(schema.CellTable, raw, faults)
    table, spoiled = _readable_part(raw)
    true = schema.spec_in(table, ModelSpec)
    assumed = _fitted_spec(true, table.fit)

    model = fitted = None
    if not spoiled & schema.ModelTable.model_fields.keys():
        with faults.at():
            model = _model(true, table.levels, folder)
        if model and assumed:
            with faults.at("fit"):
                fitted = _model(assumed, table.levels, folder)
    columns = None
    if model:
        columns = list(dict.fromkeys([*stress_columns(model), *stress_columns(fitted or model)]))
    batch_column = true.random or (assumed or true).random
    groups = _groups(raw.get("groups"), columns, batch_column, faults)

    use = None
    with faults.at("use"):
        use = _stress(table.use, table.use_profile)
        quantities = _quantities(table, use, true, fitted)
    with faults.at("posterior"):
        priors = priors_named(table.posterior.priors, use)

    if model and not faults.messages:
        with faults.at():
            cell = Cell(
                model,
                table.truth,
                _plan(table, groups, batch_column),
                quantities,
                fitted=fitted,
                priors=priors,
                labels=labels,
                outliers=_outliers(table, true, folder),
                fixed=table.fit.fix,
                bounds={name: (low, high) for name, (low, high) in table.fit.bound.items()},
                **table.model_dump(include={"intervals", "estimators", "tests", "level", "side", "resamples"}),
                **table.posterior.model_dump(exclude={"priors"}),
            )
    elif model:
        _check_without_plan(model, true, table, spoiled, faults)
    faults.raise_if_any("The cell")
    return cell, table


def _check_without_plan(
    model: Model, spec: ModelSpec, table: schema.CellTable, spoiled: set[str], faults: Faults
) -> None:
    """What a Cell would have found wrong, had there been a plan to build one with."""
    has_categories = any(spelling == "categorical" for _, spelling in (*spec.stress, *spec.shape_stress))
    plan_names_parameters = spec.model or spec.modes is True or has_categories
    if "truth" not in spoiled and not plan_names_parameters:
        with faults.at("truth"):
            bind(model).parameters.free_vector(table.truth)
    for entry in table.intervals:
        with faults.at():
            interval_method(entry, table.level, table.side)
    for entry in table.estimators:
        with faults.at():
            estimator(entry)


def read_plan_file(path: PathLike) -> PlanFile:
    """Read a plan file. If it cannot be run, the error lists all its faults."""
    content = read_bytes(path)
    try:
        raw = tomllib.loads(content.decode("utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"))
    except UnicodeDecodeError:
        raise InputError(f"{path}: is not UTF-8 text. Save it as UTF-8.") from None
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path}: is not valid TOML: {error}. Correct it there.") from None
    if isinstance(raw.get("version"), int) and raw["version"] > VERSION:
        raise InputError(
            f"{path}: has format version {raw['version']}, which this release cannot read. Upgrade jaxalt."
        )
    faults, cells, checked = Faults(), [], []
    whole = _validated(
        schema.FileTable, {key: raw.pop(key) for key in schema.FileTable.model_fields if key in raw}, faults
    )
    whole = whole or schema.FileTable()
    places: dict[str, list[str]] = {}
    with faults.at():
        tables = list(expand(raw, whole.grid, whole.cells))
        for labels, table in tables:
            own = Faults()
            with own.at():
                cell, typed = _cell(labels, table, Path(path).parent)
                cells.append(cell)
                checked.append(typed)
            for message in own.messages:
                places.setdefault(message, []).append(listed(f"{key} = {value}" for key, value in labels.items()))
    for message, where in places.items():
        others = f" and {len(where) - 1} more" if len(where) > 1 else ""
        faults.add(message if len(where) == len(tables) else f"in the cell ({where[0]}){others}: {message}")
    faults.raise_if_any(str(path))
    return PlanFile(cells, whole.seed, whole.replicates, str(path), checked)


def confidence_level(file: PlanFile) -> float:
    return file._tables[0].level
