"""A fit as versioned JSON: its model, its data and the solver's result."""

import json
from pathlib import PureWindowsPath
from typing import Any

import numpy as np

from jaxalt import __version__
from jaxalt.dataset.rows import Conditions, Data, Rows, conditions_of, rows_of
from jaxalt.engine.optimise.search import STATUSES
from jaxalt.fitting.solve.estimation import Estimation
from jaxalt.fitting.solve.estimators import estimator_for
from jaxalt.fitting.solve.solving import Solution
from jaxalt.model.catalogue import model_from_dict, model_to_dict
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import Model, bind, given_model
from jaxalt.model.path_model import origin_sd_of, with_stored_origin
from jaxalt.options.cures import cure
from jaxalt.simulation.named_schemes import SCHEMES
from jaxalt.simulation.plans import Plan, group_from_dict, group_to_dict
from jaxalt.stress.profiles import Profile
from jaxalt.support.errors import InputError, listed
from jaxalt.support.files import PathLike, read_bytes, to_json, write_text
from jaxalt.support.notices import notice

FORMAT = "jaxalt-fit"
VERSION = 1


def _rows_to_dict(rows: Rows) -> dict[str, Any]:
    always = {
        "time": rows.time,
        "failed": rows.failed,
        "survived": rows.survived,
        "lower": rows.lower,
        "between": rows.between,
    }
    optional = {
        "entry": rows.entry,
        "cause": rows.cause,
        "masked": rows.masked,
        "batch": rows.batch,
        "change": rows.change,
        "value": rows.value,
        "side": rows.side,
        "before": rows.before,
    }
    return always | {key: values for key, values in optional.items() if values is not None}


def _rows_from_dict(stored: dict[str, Any]) -> Rows:
    arrays = {key: np.array(values, float) for key, values in stored.items() if values is not None}
    return Rows(
        time=arrays["time"],
        failed=arrays["failed"],
        survived=arrays["survived"],
        lower=arrays.get("lower"),
        between=arrays.get("between"),
        entry=arrays.get("entry"),
        cause=arrays.get("cause"),
        masked=arrays.get("masked"),
        batch=arrays.get("batch"),
        change=arrays.get("change"),
        value=arrays.get("value"),
        side=arrays.get("side"),
        before=arrays.get("before"),
    )


def _profile_to_dict(profile: Profile) -> dict[str, Any]:
    stored: dict[str, Any] = {"time": profile.time, "stress": profile.stress}
    if profile.repeat:
        stored["repeat"] = True
    return stored


def _storable_plan(conditions: Conditions) -> Plan | None:
    """The plan of simulated data, unless it has a censoring scheme of the user's, which is code."""
    plan = conditions.plan
    if not isinstance(plan, Plan) or not plan.groups:
        return None
    if all(type(group.censoring) in SCHEMES.values() for group in plan.groups):
        return plan
    return None


def _data_to_dict(data: Data) -> dict[str, Any]:
    conditions = conditions_of(data)
    plan = _storable_plan(conditions)
    paths = [source.partition(', sheet "')[0] for source in (conditions.source, conditions.profile_source)]

    def without_folders(text: str) -> str:
        """A saved fit is passed on, and its folders are nobody else's business."""
        for path in sorted(paths, key=len, reverse=True):
            text = text.replace(path, PureWindowsPath(path).name)
        return text

    stored: dict[str, Any] = {
        "rows": _rows_to_dict(rows_of(data)),
        "columns": conditions.columns,
        "groups": conditions.groups,
        "profiles": {name: _profile_to_dict(profile) for name, profile in conditions.profiles.items()},
        "source": without_folders(conditions.source),
        "faults": {name: without_folders(fault) for name, fault in conditions.faults.items()},
        "notes": [without_folders(note) for note in conditions.notes],
        "warnings": [without_folders(warning) for warning in conditions.warnings],
        "time_unit": conditions.time_unit,
        "plan": None if plan is None else [group_to_dict(group) for group in plan.groups],
    }
    if conditions.changes:
        stored["changes"] = conditions.changes
    if conditions.modes:
        stored["modes"] = conditions.modes
    if conditions.withdrawn is not None:
        stored["withdrawn"] = conditions.withdrawn
    if plan is not None and plan.stop:
        stored["stop"] = plan.stop
    return stored


def _column(values: list[float | str | None]) -> np.ndarray:
    has_text = any(isinstance(value, str) for value in values)
    return np.array(values, object if has_text else float)


def _profile_from_dict(stored: dict[str, Any]) -> Profile:
    stress = {column: _column(values) for column, values in stored["stress"].items()}
    return Profile(stored["time"], stress, repeat=stored.get("repeat", False))


def _data_from_dict(stored: dict[str, Any]) -> Data:
    rows = _rows_from_dict(stored["rows"])
    columns = {name: _column(values) for name, values in stored["columns"].items()}
    lengths = {len(array) for array in (*rows, *columns.values()) if array is not None}
    if len(lengths) != 1:
        raise ValueError("columns of different lengths")
    conditions = Conditions(
        size=len(rows.time),
        columns=columns,
        groups=None if stored["groups"] is None else np.array(stored["groups"], object),
        profiles={name: _profile_from_dict(profile) for name, profile in stored["profiles"].items()},
        source=stored["source"],
        faults=stored["faults"],
        notes=tuple(stored["notes"]),
        time_unit=stored["time_unit"],
        warnings=tuple(stored.get("warnings", ())),
        modes=tuple(stored.get("modes", ())),
        plan=stored["plan"] and Plan(map(group_from_dict, stored["plan"]), stop=stored.get("stop")),
        withdrawn=np.array(stored["withdrawn"], float) if "withdrawn" in stored else None,
        changes=stored.get("changes", ""),
        saved=True,
    )
    return Data(rows, conditions)


def save(estimation: Estimation, path: PathLike) -> None:
    assert isinstance(estimation.data, Data)
    model = estimation.model
    solution = estimation.solution.subset(0)
    document = {
        "format": FORMAT,
        "version": VERSION,
        "written_by": f"jaxalt {__version__}",
        "model": model_to_dict(given_model(model)),
        "status": STATUSES[solution.status],
        "parameters": dict(zip(model.parameters.names, estimation.parameters()[0], strict=True)),
        "fixed": estimation.fixed,
        "bounds": estimation.bounds,
        "solution": {
            "free": solution.free,
            "log_likelihood": solution.log_likelihood,
            "covariance": solution.covariance,
            "held": solution.held,
            "drift": solution.drift,
        },
        "replicate": estimation.numbers[0],
        "data": _data_to_dict(estimation.data),
    }
    if origin_sd := origin_sd_of(given_model(model)):
        document["origin_sd"] = origin_sd
    document |= estimation.estimator.stored_keys()
    write_text(path, to_json(document, indent=None) + "\n")


def _restore_model(document: dict[str, Any], given: Model | None, data: Data) -> BoundModel:
    stated = model_from_dict(document["model"]) if given is None else given
    stored_origin = document["model"].get("degradation", {}).get("origin")
    stated = with_stored_origin(stated, stored_origin, float(document.get("origin_sd", 0.0)))
    model = bind(stated, [data])
    if model_to_dict(given_model(model)) != document["model"]:
        names = listed(document["parameters"])
        raise InputError(f"was fitted with another model, of {document['model']['life']} life and parameters {names}.")
    return model


def _restore_solution(document: dict[str, Any], model: BoundModel) -> Solution:
    def batch_of_one(name: str, *shape: int) -> np.ndarray:
        return np.array(document["solution"][name], float).reshape(1, *shape)

    size = len(model.parameters)
    free = batch_of_one("free", size)
    log_likelihood = batch_of_one("log_likelihood")
    covariance = batch_of_one("covariance", size, size)
    held = batch_of_one("held", size) > 0
    drift = batch_of_one("drift", size)
    for index, parameter in enumerate(model.parameters):
        # A spread of 0 is stored as the floor that stood for it, which earlier releases put elsewhere.
        if parameter.floor and document["parameters"][parameter.name] == 0:
            free[0, index] = np.log(parameter.floor)
    return Solution(
        status=np.array([STATUSES.index(document["status"])], np.int32),
        free=free,
        log_likelihood=log_likelihood,
        covariance=covariance,
        held=held,
        drift=drift,
        evaluations=np.zeros(1, np.int32),
    )


def _restore(document: dict[str, Any], given: Model | None) -> Estimation:
    data = _data_from_dict(document["data"])
    model = _restore_model(document, given, data)
    estimator = estimator_for(model, document.get("estimator", "mle"))
    solution = _restore_solution(document, model)
    bounds = {name: tuple(ends) for name, ends in document["bounds"].items()}
    return Estimation(
        model=model,
        data=data,
        fixed=document["fixed"],
        bounds=bounds,
        solution=solution,
        numbers=np.array([int(document["replicate"])]),
        estimator=estimator,
    )


def load(path: PathLike, model: Model | None) -> Estimation:
    content = read_bytes(path)
    try:
        document = json.loads(content)
    except (ValueError, RecursionError):
        document = None
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        raise InputError(
            notice(
                "not-a-saved-fit",
                "{path}: is not a saved fit, or is cut short. Write one with {save}.",
                path=path,
                save=cure("save"),
            )
        )
    if document.get("version") != VERSION:
        raise InputError(
            f"{path}: has format version {document.get('version')}, which this release cannot read. Upgrade jaxalt."
        )
    try:
        return _restore(document, model)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise InputError(f"{path}: is damaged ({type(error).__name__}: {error}). Fit the data again.") from None
