"""One cell of a plan file, from its TOML table to a Cell.

Each part is checked as far as the others allow, so that one error lists every fault.
"""

import inspect
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from pydantic import BaseModel, ValidationError

from jaxalt.distributions.user_files import names_a_file
from jaxalt.fitting.summary.by_mode import with_each_mode
from jaxalt.model.model import Model, bind, options_of, stress_columns, temperature_units_of
from jaxalt.model.stated import stated_model
from jaxalt.options.models import ModelSpec, Pairs
from jaxalt.options.questions import UseQuestions
from jaxalt.quantities.at_use import quantities_at, without_modes
from jaxalt.quantities.by_name import priors_named
from jaxalt.quantities.contract import Quantity
from jaxalt.quantities.degradation import MeanReading
from jaxalt.quantities.derived import derived_quantities
from jaxalt.simulation.named_schemes import SCHEMES, removals
from jaxalt.simulation.plans import Group, Plan
from jaxalt.simulation.schemes import Scheme
from jaxalt.stress.profiles import Profile, Stress, profile_from_dict
from jaxalt.stress.relations import Categorical, Relation, parse_relation
from jaxalt.studies import plan_schema as schema
from jaxalt.studies.cells import Cell
from jaxalt.studies.methods import MethodLike, estimator, interval_method
from jaxalt.studies.plan_file_missions import stated_mission
from jaxalt.studies.plan_file_truths import given_data, stated_truth
from jaxalt.studies.user_code import function_named, own_model, with_functions
from jaxalt.support.errors import Faults, InputError, unknown

Table = TypeVar("Table", bound=BaseModel)

_METHOD_KEYS = ("intervals", "estimators", "tests")
# Any of these gives the planning values.
_TRUTH_KEYS = ("truth", "expect", "given")
# The keys that say how data are drawn, which a user's simulator does for itself.
_DRAWING_KEYS = ("groups", "stop", "batches", "outliers")


class CheckedCell(NamedTuple):
    """A cell, and the table that it was built from."""

    cell: Cell
    table: schema.CellTable
    use: Stress | None
    use_notes: tuple[str, ...]
    """How any mission was read."""


class _ReadablePart(NamedTuple):
    """A table without the keys that the schema refused, and those keys."""

    table: schema.CellTable
    refused_keys: set[str]


def validated(kind: type[Table], table: dict[str, Any], faults: Faults) -> Table | None:
    """The table with its types checked. None if it has faults, which are added to `faults`."""
    try:
        return kind.model_validate(table)
    except ValidationError as error:
        for _, words in schema.faults_in(error):
            faults.add(words)
        return None


def _readable_part(table: dict[str, Any]) -> _ReadablePart:
    try:
        return _ReadablePart(table=schema.CellTable.model_validate(table), refused_keys=set())
    except ValidationError as error:
        refused_keys = {str(entry["loc"][0]) for entry in error.errors()}
    kept = {key: value for key, value in table.items() if key not in refused_keys}
    return _ReadablePart(table=schema.CellTable.model_validate(kept), refused_keys=refused_keys)


def _check_keys_together(raw: Mapping[str, object], faults: Faults) -> None:
    if raw.keys().isdisjoint(_TRUTH_KEYS):
        faults.add("truth: is missing. Add it, or the shares that you expect, or a test that is given.")
    if "data" not in raw and "groups" not in raw:
        faults.add("groups: is missing. Add it.")
    for key in _DRAWING_KEYS:
        if "data" in raw and key in raw:
            faults.add(f"{key}: has no effect, since the function named in data draws the tests. Remove one of them.")


def _check_scheme_settings(name: str, settings: Mapping[str, object]) -> None:
    """A scheme's keys are the arguments of the function that makes it."""
    faults = Faults()
    parameters = inspect.signature(SCHEMES[name]).parameters
    for key in settings:
        if key not in parameters:
            faults.add(f'the {name} scheme takes no "{key}". Remove it, or choose another scheme.')
    for key, parameter in parameters.items():
        if parameter.default is parameter.empty and key not in settings:
            faults.add(f'the {name} scheme needs "{key}". Add it.')
    faults.raise_if_any("The scheme")


def _scheme(table: schema.Censoring, n: int) -> Scheme:
    if table.scheme not in SCHEMES:
        raise unknown("censoring scheme", table.scheme, SCHEMES)
    settings = table.model_dump(exclude_none=True, exclude={"scheme", "together"})
    _check_scheme_settings(table.scheme, settings)
    if isinstance(table.removals, schema.Pattern) and table.removals.pattern is not None:
        if table.removals.binomial is not None or table.removals.uniform:
            raise InputError("the removals have both a pattern and a random law. Keep one.")
        settings["removals"] = removals(n, table.removals.failures, table.removals.pattern)
    return SCHEMES[table.scheme](**settings)


def stated_stress(constant: Mapping[str, Any], knots: Mapping[str, Any] | None) -> Stress:
    """The constant stresses, joined to the profile through these knots if there is one."""
    if knots is None:
        return constant
    if "time" not in knots:
        raise InputError('the profile has no "time". Add the times of its knots.')
    for key, value in knots.items():
        if isinstance(value, bool) and key != "repeat":
            raise InputError(f'the profile\'s "{key}" is true or false, as only repeat can be. Give its values.')
    for column in constant:
        if column in knots:
            raise InputError(f'"{column}" is both a constant stress and in the profile. Keep one of the two.')
    return profile_from_dict({**knots, **constant})


def _readable_group(entry: object) -> schema.GroupTable | None:
    """Its faults of type and its unknown keys are reported with those of the whole cell, and not here."""
    if not isinstance(entry, dict):
        return None
    known = {key: value for key, value in entry.items() if key in schema.GroupTable.model_fields}
    return validated(schema.GroupTable, known, Faults())


def _mismatched_stresses(stress: Stress, columns: list[str], batch_column: str | None, ages: bool) -> list[str]:
    """A fault for each stress that is in the model or in the group, but not in both."""
    given = stress.stress if isinstance(stress, Profile) else stress
    messages = []
    for column in columns:
        if ages and column not in given:
            messages.append(f'gives no value for the stress "{column}". Add one.')
    for column in given:
        if column not in columns and column != batch_column:
            messages.append(f'"{column}" has no relation. Name one in the top-level stress table, or remove it.')
    return messages


def _groups(entries: object, columns: list[str] | None, batch_column: str | None, faults: Faults) -> list[Group]:
    """`columns` are the models' stresses, or None if there is no model to check the groups against."""
    if not isinstance(entries, list):
        return []
    groups = []
    for number, entry in enumerate(entries, 1):
        table = _readable_group(entry)
        if table is None:
            continue
        place = f"group {number}"
        stress = None
        with faults.at(place):
            stress = stated_stress(table.stress, table.profile)
            if columns is not None:
                ages = not table.measure or any(table.measure)
                for message in _mismatched_stresses(stress, columns, batch_column, ages):
                    faults.add(f"{place}: {message}")
        scheme = None
        with faults.at(place):
            scheme = _scheme(table.censoring, table.n)
        with faults.at(place):
            settings = table.model_dump(include={"name", "entry", "masked", "change", "measure", "readable", "hold"})
            together = table.censoring.together or table.together
            groups.append(Group(table.n, stress, scheme, together=together, **settings))
    return groups


def _relations(key: str, stresses: Pairs, levels: Mapping[str, Any], faults: Faults) -> list[Relation]:
    relations: list[Relation] = []
    for column, spelling in stresses:
        with faults.at(key):
            relation = parse_relation(column, spelling)
            if isinstance(relation, Categorical):
                relation = Categorical(column, levels.get(column, ()))
            relations.append(relation)
    return relations


def _model(spec: ModelSpec, levels: Mapping[str, Any], folder: Path) -> Model:
    if model := own_model(spec, folder):
        return model
    faults = Faults()
    scale_relations = _relations("stress", spec.stress, levels, faults)
    shape_relations = _relations("shape_stress", spec.shape_stress, levels, faults)
    with faults.at():
        model = stated_model(spec, scale_relations, shape_relations, folder)
    faults.raise_if_any("The model")
    return model


def _fitted_spec(true_spec: ModelSpec, table: schema.FitTable) -> ModelSpec | None:
    """What the fit table does not give is as in the true model. None if it changes nothing."""
    given_keys = table.model_fields_set - {"fix", "bound"}
    if not given_keys:
        return None
    inherited = true_spec
    if given_keys & {"life", "model"}:
        # These are two ways to name the distribution, so either replaces both.
        inherited = replace(true_spec, life=None, model=None)
    stated = schema.spec_in(table, ModelSpec)
    if stated.model and names_a_file(stated.model):
        return stated  # A user's own model is whole, and inherits nothing.
    changes = {key: getattr(stated, key) for key in given_keys}
    return replace(inherited, **changes)


def _columns_of(model: Model | None, fitted: Model | None) -> list[str] | None:
    """The stresses that either model has. None without a true model."""
    if not model:
        return None
    columns = [*stress_columns(model), *stress_columns(fitted or model)]
    return list(dict.fromkeys(columns))


def _quantities(table: schema.CellTable, use: Stress, true_spec: ModelSpec, fitted: Model | None) -> list[Quantity]:
    asked = schema.spec_in(table, UseQuestions)
    quantities = quantities_at(use, asked, has_readings=bool(true_spec.path))
    # Stored studies have the next unit before the mean readings.
    quantities.sort(key=lambda quantity: isinstance(quantity, MeanReading))
    quantities = without_modes(quantities, asked.without_mode)
    if isinstance(true_spec.modes, tuple) and (fitted is None or options_of(fitted).get("modes")):
        quantities = with_each_mode(true_spec.modes, quantities)
    return [*quantities, *derived_quantities(asked.derive)]


def _outliers(table: schema.CellTable, true_spec: ModelSpec, folder: Path) -> dict[str, Any] | None:
    if table.outliers is None:
        return None
    outliers = table.outliers.model_dump(exclude={"life"})
    if table.outliers.life:
        outliers["model"] = _model(replace(true_spec, life=table.outliers.life), table.levels, folder)
    return outliers


def _plan(table: schema.CellTable, groups: Sequence[Group], batch_column: str | None) -> Plan | None:
    if table.data is not None:
        return None
    if not table.batches:
        return Plan(groups, stop=table.stop)
    if not batch_column:
        raise InputError('batches needs random, which names their column, as in random = "lot".')
    return Plan(groups, stop=table.stop).in_batches(batch_column, table.batches)


def _methods(table: schema.CellTable, folder: Path, faults: Faults) -> dict[str, list[MethodLike]]:
    """The intervals, the estimators and the tests, each under its key."""
    methods: dict[str, list[MethodLike]] = {key: [] for key in _METHOD_KEYS}
    for key, entries in table.model_dump(include=set(_METHOD_KEYS)).items():
        for entry in entries:
            with faults.at(key):
                methods[key].append(with_functions(entry, folder))
    return methods


def _check_without_plan(
    model: Model, spec: ModelSpec, readable: _ReadablePart, methods: Mapping[str, list[MethodLike]], faults: Faults
) -> None:
    """What a Cell would have found wrong, had there been a plan to build one with."""
    table = readable.table
    has_categories = any(spelling == "categorical" for _, spelling in (*spec.stress, *spec.shape_stress))
    plan_names_parameters = spec.model or spec.modes is True or has_categories
    stated_keys = table.model_fields_set | readable.refused_keys
    states_whole_truth = "truth" in table.model_fields_set and "expect" not in stated_keys
    if states_whole_truth and not plan_names_parameters:
        with faults.at("truth"):
            bind(model).parameters.free_vector(table.truth)
    for entry in methods["intervals"]:
        with faults.at():
            interval_method(entry, table.level, table.side)
    for entry in methods["estimators"]:
        with faults.at():
            estimator(entry)


def checked_cell(labels: dict[str, Any], raw: dict[str, Any], folder: Path) -> CheckedCell:
    """Build a cell from its table, with the grid's values filled in. Paths in it are relative to `folder`."""
    faults = Faults()
    validated(schema.CellTable, raw, faults)
    _check_keys_together(raw, faults)
    readable = _readable_part(raw)
    table = readable.table
    true_spec = schema.spec_in(table, ModelSpec)
    fitted_spec = _fitted_spec(true_spec, table.fit)

    model = None
    fitted = None
    if readable.refused_keys.isdisjoint(schema.ModelTable.model_fields):
        with faults.at():
            model = _model(true_spec, table.levels, folder)
        if model and fitted_spec:
            with faults.at("fit"):
                fitted = _model(fitted_spec, table.levels, folder)
    batch_column = true_spec.random or (fitted_spec or true_spec).random
    groups = _groups(raw.get("groups"), _columns_of(model, fitted), batch_column, faults)

    use = None
    use_notes: tuple[str, ...] = ()
    with faults.at("use" if table.mission is None else "mission"):
        if table.mission is None:
            use = stated_stress(table.use, table.use_profile)
        else:
            units = temperature_units_of(model) if model else {}
            use, use_notes, _ = stated_mission(table, _columns_of(model, fitted), units, folder)
        quantities = _quantities(table, use, true_spec, fitted)
    with faults.at("posterior"):
        priors = priors_named(table.posterior.priors, use, schema.spec_in(table, UseQuestions).derive)

    methods = _methods(table, folder, faults)
    with faults.at("data"):
        simulator = None if table.data is None else function_named(table.data, folder)
    with faults.at("given"):
        given = None if table.given is None else given_data(table.given, bool(true_spec.path), folder)
    if model and not faults.messages:
        with faults.at():
            plan = _plan(table, groups, batch_column)
    if model and not faults.messages:
        with faults.at("expect"):
            truth = stated_truth(table, model, plan, given)

    if model and not faults.messages:
        with faults.at():
            cell = Cell(
                model,
                truth,
                plan,
                quantities,
                fitted=fitted,
                priors=priors,
                labels=labels,
                outliers=_outliers(table, true_spec, folder),
                fixed=table.fit.fix,
                bounds={name: (low, high) for name, (low, high) in table.fit.bound.items()},
                intervals=methods["intervals"],
                estimators=methods["estimators"],
                tests=methods["tests"],
                data=simulator,
                given=given,
                **table.model_dump(include={"level", "side", "resamples"}),
                **table.posterior.model_dump(exclude={"priors"}),
            )
    elif model:
        _check_without_plan(model, true_spec, readable, methods, faults)
    faults.raise_if_any("The cell")
    return CheckedCell(cell=cell, table=table, use=use, use_notes=use_notes)
