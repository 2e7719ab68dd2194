"""Everything that a cell's results depend on, as a study's folder stores it.

A folder is resumed only if this is the same. So every key is written out here, and one that a later release added is
present only where it matters.
"""

from typing import Any

from jaxalt.bayes.joint_priors import given_priors
from jaxalt.bayes.summaries import Loss
from jaxalt.fitting.intervals.requests import Request
from jaxalt.model.catalogue import model_to_dict, own_parts
from jaxalt.model.contract import BoundModel
from jaxalt.model.model import given_model
from jaxalt.quantities.contract import Quantity, quantity_settings
from jaxalt.simulation.plans import group_to_dict
from jaxalt.stress.profiles import Profile, profile_to_dict
from jaxalt.studies.methods import Hypothesis, Method, fingerprint
from jaxalt.studies.scenarios import Scenario
from jaxalt.studies.sources import source_words

# In place of a digest of its source, which changes between releases while its law does not.
_BUILT_IN = ":built-in"


def _code(part: Any) -> str:
    if isinstance(part, type) and part.__module__.startswith("jaxalt."):
        return part.__name__ + _BUILT_IN
    return fingerprint(part)


def respelled(stored: Any, current: Any) -> Any:
    """A stored identity, with the digests that earlier releases took of built-in classes spelled as in `current`."""
    if isinstance(stored, dict) and isinstance(current, dict):
        return {key: respelled(value, current.get(key)) for key, value in stored.items()}
    if isinstance(stored, list) and isinstance(current, list) and len(stored) == len(current):
        return list(map(respelled, stored, current))
    if isinstance(stored, str) and isinstance(current, str) and current.endswith(_BUILT_IN):
        name = stored.rpartition(":")[0]
        return current if current == name + _BUILT_IN else stored
    return stored


def _model(model: BoundModel) -> dict[str, Any]:
    stored = model_to_dict(given_model(model))
    if own_code := own_parts(given_model(model)):
        stored["code"] = list(map(_code, own_code))
    return stored


def _setting(value: object) -> object:
    if isinstance(value, Profile):
        return profile_to_dict(value)
    return fingerprint(value) if callable(value) else value


def _quantity(quantity: Quantity | str) -> object:
    if isinstance(quantity, str):
        return quantity
    settings = {key: _setting(value) for key, value in quantity_settings(quantity).items()}
    # The names of the built-in classes are public, and so are fixed.
    return {"kind": type(quantity).__name__} | settings


def _method_settings(settings: Request | Loss | Hypothesis | str) -> dict[str, object]:
    if isinstance(settings, Request):
        return {
            "method": settings.method,
            "level": settings.level,
            "side": settings.side,
            "scale": settings.scale,
            "information": settings.information,
        }
    if isinstance(settings, Loss):
        return {"kind": settings.kind, "c": settings.c, "weight": settings.weight}
    if isinstance(settings, Hypothesis):
        return {"null": settings.null, "size": settings.size}
    return {"information": settings}


def _method(method: Method) -> dict[str, object]:
    if method.kind == "function":
        return {"name": method.name, "function": fingerprint(method.settings)}
    stored: dict[str, object] = {
        "name": method.name,
        "kind": method.kind,
        "settings": _method_settings(method.settings),
    }
    if method.by != "mle":
        stored["by"] = _setting(method.by)
    return stored


def _posterior(cell: Scenario) -> dict[str, object]:
    return {
        "sampler": cell.sampling.sampler,
        "chains": cell.sampling.chains,
        "draws": cell.sampling.draws,
        "warmup": cell.sampling.warmup,
        "priors": [[_quantity(each.quantity), str(each.prior)] for each in given_priors(cell.fitted, cell.priors)],
    }


def cell_identity(cell: Scenario) -> dict[str, Any]:
    added_later = {
        "stop": cell.plan.stop,
        "tests": list(map(_method, cell.tests)),
        "outliers": cell.drawn.outliers,
        "data": cell.data and source_words(cell.data),
        "retry": cell.bayesian and cell.retry,
    }
    return {key: value for key, value in added_later.items() if value} | {
        "labels": cell.labels,
        "model": _model(cell.model),
        "truth": cell.truth,
        "plan": list(map(group_to_dict, cell.plan.groups)),
        "fitted": _model(cell.fitted),
        "fixed": cell.fixed,
        "bounds": cell.bounds,
        "quantities": list(map(_quantity, cell.wanted)),
        "estimators": list(map(_method, cell.estimators)),
        "intervals": list(map(_method, cell.intervals)),
        "resamples": cell.resamples,
        "posterior": _posterior(cell) if cell.bayesian else None,
    }
