"""The planning values of a plan file: its `truth`, the shares that it `expect`s, and the test that is `given`."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

from jaxalt.data.reading import read
from jaxalt.dataset.rows import Data
from jaxalt.model.model import Model, bind, given_model
from jaxalt.options.data import DataSpec
from jaxalt.options.declaring import arguments_of
from jaxalt.simulation.plans import Plan
from jaxalt.stress.relations import domain_of
from jaxalt.studies import plan_schema as schema
from jaxalt.studies.planning_values import planning_values
from jaxalt.studies.scenarios import Scenario
from jaxalt.support.display import show
from jaxalt.support.errors import InputError
from jaxalt.support.notices import cures_of, passed_on


def given_data(table: schema.GivenTable, has_readings: bool, folder: Path) -> Data:
    spec = schema.spec_in(table, DataSpec)
    profiles = spec.source if spec.profiles_sheet and not spec.profiles else spec.profiles
    spec = replace(spec, source=str(folder / spec.source), profiles=profiles and str(folder / profiles))
    if has_readings and not spec.layout:
        spec = replace(spec, layout="readings")
    try:
        return read(**arguments_of(spec))
    except InputError as error:
        cures = cures_of(error.notice)
        if not cures:
            raise
        sentence = f"{error} In a plan file that is a key, as in given = {{ source = ..., {cures[0].option} = ... }}."
        raise InputError(passed_on(sentence, error.notice)) from None


def stated_truth(
    table: schema.CellTable, model: Model, plan: Plan | None, given: Data | None
) -> Mapping[str, float] | None:
    """None where the fit of the given test is the truth."""
    if table.expect is None:
        return None if given is not None and not table.truth else table.truth
    if given is not None:
        # The levels of a category, and so the parameters, are those of the given test.
        model = given_model(bind(model, [given]))
    return planning_values(model, [share.model_dump() for share in table.expect], table.truth, plan=plan)


def found_values(table: schema.CellTable, cell: Scenario) -> dict[str, float]:
    """The planning values that the file does not state."""
    return {name: value for name, value in cell.truth.items() if name not in table.truth}


def truth_note(table: schema.CellTable, cell: Scenario) -> str:
    """The values that were found, and from what. Empty if the file states them all."""
    found = found_values(table, cell)
    if not found:
        return ""
    origin = "the expected shares" if table.expect else "the fit of the given test"
    values = ", ".join(f"{name} = {show(value)}" for name, value in found.items())
    note = f"Planning values from {origin}: {values}."
    for relation in cell.model.stresses:
        if table.expect and not domain_of(relation).has_levels and found.get(relation.name, 0) < 0:
            note += f" The slope is negative, so life grows with {relation.column}. Check that no shares are swapped."
    return note
