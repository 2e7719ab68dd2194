"""The data, the model and the quantities that a request names."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Any

from jaxalt.analysis.models import by_parameter, model_for, relations_for, with_limit_for_index
from jaxalt.analysis.questions import quantities_for
from jaxalt.analysis.stresses import use_stresses
from jaxalt.data.reading import read
from jaxalt.dataset.rows import Data, with_notes
from jaxalt.model.model import Model, observed, stress_columns
from jaxalt.options.data import DataSpec
from jaxalt.options.declaring import arguments_of
from jaxalt.options.requests import CompareRequest, FitRequest, PosteriorRequest
from jaxalt.quantities.contract import Quantity
from jaxalt.stress.profiles import Profile


@dataclass(frozen=True)
class Problem:
    data: Data
    model: Model
    uses: list[Profile]
    quantities: list[Quantity]
    fixed: dict[str, float]
    bounds: dict[str, tuple[float | None, float | None]]


def reading_arguments(spec: DataSpec, *, has_path: bool, repeated: Collection[str]) -> dict[str, Any]:
    """Those of `read`. `repeated` says which profiles are cycles."""
    arguments = arguments_of(spec)
    if spec.profiles_sheet and not spec.profiles:
        arguments["profiles"] = spec.source
    if has_path and not spec.layout:
        arguments["layout"] = "readings"
    return arguments | {"repeat": "test" in repeated}


def data_for(request: FitRequest | PosteriorRequest | CompareRequest) -> Data:
    repeated = request.questions.profiles.repeat
    return read(**reading_arguments(request.data, has_path=bool(request.model.path), repeated=repeated))


def asked_of(
    model: Model, data: Data, request: FitRequest | PosteriorRequest | CompareRequest
) -> tuple[Data, list[Profile], list[Quantity]]:
    """The data as the model takes them, with notes on any file of use stresses; those stresses; and the quantities."""
    columns = stress_columns(model)
    data = observed(model, data)
    uses, notes = use_stresses(request.questions, data, model, request.data)
    data = with_notes(data, notes)
    return data, uses, quantities_for(request.questions, data, uses, columns, has_readings=bool(request.model.path))


def problem_of(request: FitRequest | PosteriorRequest) -> Problem:
    data = data_for(request)
    spec = with_limit_for_index(request.model, request.questions, data)
    model = model_for(data, spec, relations_for(data, spec.stress))
    data, uses, quantities = asked_of(model, data, request)
    return Problem(
        data=data,
        model=model,
        uses=uses,
        quantities=quantities,
        fixed=by_parameter(model, data, request.constraints.fix),
        bounds=by_parameter(model, data, request.constraints.bound),
    )
