"""A request as a Python script of the public interface, which prints the same numbers."""

import inspect
import math
from collections.abc import Callable, Mapping, Sequence

import jaxalt
from jaxalt.analysis.models import by_parameter, relations_for, with_limit_for_index
from jaxalt.analysis.problems import Problem, problem_of, reading_arguments
from jaxalt.distributions.base import Life
from jaxalt.model.model import options_of
from jaxalt.options.declaring import arguments_of
from jaxalt.options.inference import IntervalSpec
from jaxalt.options.requests import FitRequest, PosteriorRequest, SavedFitRequest
from jaxalt.quantities.by_name import quantity_named
from jaxalt.quantities.contract import Quantity
from jaxalt.quantities.life import Reliability
from jaxalt.stress.profiles import Mission, Profile
from jaxalt.stress.relations import Relation

_OPENING = "import jaxalt as alt\n"


class _Code(str):
    """Text that is already Python. All other text is quoted, so no name from a file can become code."""


def _is_empty(value: object) -> bool:
    return value is None or (isinstance(value, tuple | list | dict) and not value)


def _call(name: str, function: Callable[..., object], arguments: Mapping[str, object]) -> _Code:
    """Without the arguments that have their defaults."""
    words = []
    for parameter in inspect.signature(function).parameters.values():
        if parameter.name not in arguments:
            continue
        value = arguments[parameter.name]
        if parameter.default is parameter.empty:
            words.append(_source(value))
        elif not _is_empty(value) and value != parameter.default:
            words.append(f"{parameter.name}={_source(value)}")
    return _Code(f"{name}({', '.join(words)})")


def _made_again(part: Relation | Quantity, **special: object) -> _Code:
    """Such a part keeps each of its arguments under that argument's name."""
    kind = type(part)
    arguments = {name: getattr(part, name, None) for name in inspect.signature(kind).parameters}
    return _call(f"alt.{kind.__name__}", kind, arguments | special)


def _quantity_source(quantity: Quantity) -> str:
    # Only a formula has a name of the user's.
    name = quantity.name if isinstance(quantity, jaxalt.Derived) else None
    # One that seeks a stress keeps the others.
    at = getattr(quantity, "at", None) or getattr(quantity, "others", None)
    made = _made_again(quantity, name=name, at=at if at and at.stress else None, data=_Code("result.data"))
    return made + "".join(f".without_mode({mode!r})" for mode in quantity.removed_modes)


def _stress_source(stress: Profile) -> str:
    if len(stress.time) > 1 or isinstance(stress, Mission):
        return f"alt.{stress!r}"
    return _source({column: values.tolist()[0] for column, values in stress.stress.items()})


def _source(value: object) -> str:
    if isinstance(value, _Code):
        return value
    if isinstance(value, Quantity):
        return _quantity_source(value)
    if isinstance(value, Relation):
        return _made_again(value, name=None if value.name == value.column else value.name)
    if isinstance(value, Life):
        return f"alt.{type(value).__name__}()"
    if isinstance(value, Profile):
        return _stress_source(value)
    if isinstance(value, Mapping):
        return "{" + ", ".join(f"{_source(key)}: {_source(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_source, value))}]"
    if isinstance(value, float):
        return repr(float(value)) if math.isfinite(value) else f'float("{value}")'
    return repr(value)


def _model_source(request: FitRequest | PosteriorRequest, problem: Problem) -> str:
    spec = with_limit_for_index(request.model, request.questions, problem.data)
    if spec.model:
        relations = relations_for(problem.data, spec.stress)
        return f"alt.NamedModel({', '.join(map(_source, [spec.model, *relations]))})"
    model = problem.model
    arguments = arguments_of(spec) | options_of(model) | {"life": model.life, "relations": model.relations}
    return _call(f"alt.{type(model).__name__}", type(model), arguments)


def _data_and_model(request: FitRequest | PosteriorRequest, problem: Problem) -> list[str]:
    repeated = request.questions.profiles.repeat
    reading = reading_arguments(request.data, has_path=bool(request.model.path), repeated=repeated)
    return [_OPENING, f"data = {_call('alt.read', jaxalt.read, reading)}", f"model = {_model_source(request, problem)}"]


def _quantity_lines(quantities: Sequence[Quantity]) -> list[str]:
    return ["quantities = [", *(f"    {_source(quantity)}," for quantity in quantities), "]"]


def _fit_summary_lines(quantities: Sequence[Quantity], intervals: IntervalSpec, check: bool) -> list[str]:
    lines = _quantity_lines(quantities)
    arguments = arguments_of(intervals) | {"quantities": _Code("quantities"), "fit": _Code("result")}
    if intervals.plan:
        lines.append(f"plan = alt.read_plan_file({intervals.plan!r}).only_cell().plan")
        arguments["plan"] = _Code("plan")
    lines += [f"summary = {_call('result.summary', jaxalt.Fit.summary, arguments)}", "print(summary)"]
    if check:
        lines.append(f"print({_call('alt.check', jaxalt.check, arguments)})")
    return lines


def _shared_arguments(problem: Problem) -> dict[str, object]:
    return {"model": _Code("model"), "data": _Code("data"), "fixed": problem.fixed, "bounds": problem.bounds}


def fit_script(request: FitRequest) -> str:
    problem = problem_of(request)
    arguments = _shared_arguments(problem) | {"solver": request.solver, "estimator": request.estimator}
    lines = [
        *_data_and_model(request, problem),
        f"result = {_call('alt.fit', jaxalt.fit, arguments)}",
        *_fit_summary_lines(problem.quantities, request.intervals, request.check),
    ]
    return "\n".join(lines) + "\n"


def saved_fit_script(request: SavedFitRequest, quantities: Sequence[Quantity]) -> str:
    summary_lines = _fit_summary_lines(quantities, request.intervals, check=False)
    return "\n".join([_OPENING, f"result = alt.load({request.source!r})", *summary_lines]) + "\n"


def _forecast_lines(units: int, quantities: Sequence[Quantity], level: float) -> list[str]:
    lines = []
    for quantity in quantities:
        if isinstance(quantity, Reliability):
            arguments = {"units": units, "time": quantity.time, "at": quantity.at, "age": quantity.age, "level": level}
            forecast = _call("result.predictive_failures", jaxalt.Posterior.predictive_failures, arguments)
            lines.append(f"print({forecast})")
    return lines


def posterior_script(request: PosteriorRequest) -> str:
    problem = problem_of(request)
    use = problem.uses[0] if problem.uses else None
    named_priors = by_parameter(problem.model, problem.data, request.sampling.prior)
    formulas = request.questions.at_use.derive
    priors = {quantity_named(name, use, formulas): prior for name, prior in named_priors.items()}
    intervals = request.intervals
    sampling = _shared_arguments(problem) | arguments_of(request.sampling) | {"priors": priors, "seed": intervals.seed}
    summing = {"quantities": _Code("quantities"), "level": intervals.level, "side": intervals.side}
    lines = [
        *_data_and_model(request, problem),
        f"result = {_call('alt.posterior', jaxalt.posterior, sampling)}",
        *_quantity_lines(problem.quantities),
        f"summary = {_call('result.summary', jaxalt.Posterior.summary, summing)}",
        "print(summary)",
    ]
    if request.units:
        lines += _forecast_lines(request.units, problem.quantities, intervals.level)
    return "\n".join(lines) + "\n"
