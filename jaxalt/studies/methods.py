"""The estimators and interval methods of a study: a name, a table of settings, or the user's own function."""

import hashlib
import inspect
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

from jaxalt.bayes.summaries import Loss
from jaxalt.fitting.intervals.requests import Request
from jaxalt.model.variants import Estimator
from jaxalt.support.errors import InputError, listed, require_number, unknown
from jaxalt.support.names import CORRECTIONS, ESTIMATORS, METHODS, RESAMPLING_METHODS

MethodLike = str | Mapping[str, Any] | Callable[..., Any]
CREDIBLE = ("credible", "hpd")
_LOSSES = {"posterior-mean": "squared", "posterior-median": "absolute", "linex": "linex", "entropy": "entropy"}


@dataclass(frozen=True)
class Hypothesis:
    """That the parameters have the `null` values, tested at this `size`."""

    null: Mapping[str, float]
    size: float = 0.05

    def __post_init__(self) -> None:
        require_number("A test's size", self.size, 0, 1)
        if not isinstance(self.null, Mapping) or not self.null:
            raise InputError("A test needs the values that it tests, as in null = { shape = 1 }.")


class Method(NamedTuple):
    """`settings` is a Request, a Loss, the information of a correction, a Hypothesis, or the user's function. `by`
    is the estimator that it is or that it rests on, if that is not the MLE."""

    name: str
    kind: str
    settings: Any
    by: Estimator = "mle"

    @property
    def bayesian(self) -> bool:
        return self.kind in CREDIBLE or self.kind in _LOSSES

    @property
    def resamples(self) -> bool:
        return self.kind in RESAMPLING_METHODS


def _describe_partial(function: "partial[object]") -> str:
    given = [*map(repr, function.args), *(f"{key}={value!r}" for key, value in function.keywords.items())]
    # An address differs in the next process, and the study could not be resumed.
    return re.sub(r" at 0x\w+", "", f"{getattr(function.func, '__name__', 'function')}({', '.join(given)})")


def told_apart(methods: list[Method]) -> list[Method]:
    """Where several partials have no name of their own, each is named by its function and arguments."""
    nameless = [each for each in methods if each.name == "function"]
    return [
        each._replace(name=_describe_partial(each.settings))
        if len(nameless) > 1 and each.name == "function" and isinstance(each.settings, partial)
        else each
        for each in methods
    ]


def fingerprint(code: Any) -> str:
    """Tells one version of a user's function or class from another, where its source can be read."""
    try:
        source = inspect.getsource(code)
    except (OSError, TypeError):
        source = ""
    return f"{getattr(code, '__name__', type(code).__name__)}:{hashlib.sha256(source.encode()).hexdigest()[:12]}"


def _unpack(entry: MethodLike, what: str, keys: Mapping[str, tuple[str, ...]]) -> tuple[str, Any, dict[str, Any]]:
    settings = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
    method, name = settings.pop("method", None), settings.pop("name", None)
    if not callable(method) and (not isinstance(method, str) or method not in keys):
        raise unknown(what, method, keys)
    allowed = () if callable(method) else keys[method]
    if extra := [key for key in settings if key not in allowed]:
        raise InputError(f'The {what} "{method}" has no setting "{extra[0]}". It takes: {listed(["name", *allowed])}.')
    label = getattr(method, "__name__", "function") if callable(method) else method
    details = listed(f"{key}={getattr(value, '__name__', value)}" for key, value in settings.items())
    return str(name or (f"{label}({details})" if details else label)), method, settings


def interval_method(entry: MethodLike, level: float, side: str) -> Method:
    keys = dict.fromkeys(METHODS, ("level", "side", "scale", "information", "estimator")) | {
        "credible": ("level", "side"),
        "hpd": ("level",),
        "bounds": ("level", "side"),
        "prediction": ("level", "side", "using"),
    }
    name, method, settings = _unpack(entry, "interval method", keys)
    if callable(method):
        return Method(name, "function", method)
    defaults: dict[str, Any] = {"level": level, "side": "both" if method == "hpd" else side}
    by = settings.pop("estimator", "mle")
    if by != "mle" and method not in ("wald", "bootstrap", "bootstrap-t"):
        raise InputError(f"A {method} interval needs maximum likelihood. Use wald, bootstrap or bootstrap-t.")
    basis = settings.pop("using", "profile") if method in ("bounds", "prediction") else method
    return Method(name, method, Request("wald" if method in CREDIBLE else basis, **(defaults | settings)), by)


def estimator(entry: MethodLike) -> Method:
    keys = {"mle": (), "bootstrap": (), "lognormal": ("information",), "posterior-mean": ("weight",), "determined": ()}
    keys |= {"posterior-median": (), "linex": ("c", "weight"), "entropy": ("c",)}
    by = entry.get("objective", entry.get("method")) if isinstance(entry, Mapping) else entry
    if (isinstance(entry, Mapping) and "objective" in entry) or str(by).partition("=")[0] in ESTIMATORS[1:]:
        name = entry.get("name") if isinstance(entry, Mapping) else None
        return Method(str(name or getattr(by, "__name__", by)), "objective", "observed", cast(Estimator, by))
    name, method, settings = _unpack(entry, "estimator", keys | dict.fromkeys(ESTIMATORS, ()))
    if callable(method):
        return Method(name, "function", method)
    if method in ("mle", "determined", *CORRECTIONS):
        return Method(name, method, Request("wald", **settings).information)
    return Method(name, method, Loss(_LOSSES[method], **settings))


def hypothesis_test(entry: MethodLike) -> Method:
    keys = {"wald": ("null", "size", "estimator"), "likelihood-ratio": ("null", "size")}
    name, method, settings = _unpack(entry, "test", keys)
    if callable(method):
        raise unknown("test", name, keys)
    by, null = settings.pop("estimator", "mle"), settings.pop("null", {})
    return Method(name, method, Hypothesis(null, **settings), by)
