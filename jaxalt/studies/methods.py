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
from jaxalt.fitting.intervals.table import INTERVAL_METHODS
from jaxalt.model.variants import EstimatorChoice
from jaxalt.support.errors import InputError, listed, require_number, unknown
from jaxalt.support.names import CORRECTIONS, ESTIMATORS, METHODS

MethodLike = str | Mapping[str, Any] | Callable[..., Any]
CREDIBLE = ("credible", "hpd")
_LOSSES = {"posterior-mean": "squared", "posterior-median": "absolute", "linex": "linex", "entropy": "entropy"}
# The name of a user's callable that has none, such as a partial.
_NAMELESS = "function"
# Enough to tell versions of a function apart. It is part of the stored format.
_FINGERPRINT_DIGITS = 12

# The settings that each method takes, besides a name.
_INTERVAL_SETTINGS = dict.fromkeys(METHODS, ("level", "side", "scale", "information", "estimator")) | {
    "credible": ("level", "side"),
    "hpd": ("level",),
    "bounds": ("level", "side"),
    "prediction": ("level", "side", "using"),
}
_ESTIMATOR_SETTINGS = {
    "mle": (),
    "bootstrap": (),
    "lognormal": ("information",),
    "posterior-mean": ("weight",),
    "determined": (),
    "posterior-median": (),
    "linex": ("c", "weight"),
    "entropy": ("c",),
} | dict.fromkeys(ESTIMATORS, ())
_TEST_SETTINGS = {"wald": ("null", "size", "estimator"), "likelihood-ratio": ("null", "size")}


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
    by: EstimatorChoice = "mle"

    @property
    def bayesian(self) -> bool:
        return self.kind in CREDIBLE or self.kind in _LOSSES

    @property
    def resamples(self) -> bool:
        return self.kind in METHODS and INTERVAL_METHODS[self.kind].resamples


def _describe_partial(function: "partial[object]") -> str:
    arguments = [repr(value) for value in function.args]
    arguments += [f"{key}={value!r}" for key, value in function.keywords.items()]
    name = getattr(function.func, "__name__", _NAMELESS)
    # An address differs in the next process, and the study could not be resumed.
    return re.sub(r" at 0x\w+", "", f"{name}({', '.join(arguments)})")


def told_apart(methods: list[Method]) -> list[Method]:
    """Where several partials have no name of their own, each is named by its function and arguments."""
    several_nameless = sum(method.name == _NAMELESS for method in methods) > 1
    renamed = []
    for method in methods:
        if several_nameless and method.name == _NAMELESS and isinstance(method.settings, partial):
            method = method._replace(name=_describe_partial(method.settings))
        renamed.append(method)
    return renamed


def fingerprint(code: Any) -> str:
    """Tells one version of a user's function or class from another, where its source can be read."""
    try:
        source = inspect.getsource(code)
    except (OSError, TypeError):
        source = ""
    name = getattr(code, "__name__", type(code).__name__)
    digest = hashlib.sha256(source.encode()).hexdigest()
    return f"{name}:{digest[:_FINGERPRINT_DIGITS]}"


class _Entry(NamedTuple):
    """A method as the user gave it. `method` is a known method's name, or the user's function."""

    name: str
    method: Any
    settings: dict[str, Any]


def _default_name(method: Any, settings: Mapping[str, Any]) -> str:
    """Such as "wald", or "linex(c=2)"."""
    label = getattr(method, "__name__", _NAMELESS) if callable(method) else method
    details = listed(f"{key}={getattr(value, '__name__', value)}" for key, value in settings.items())
    return f"{label}({details})" if details else label


def _parse(entry: MethodLike, what: str, known: Mapping[str, tuple[str, ...]]) -> _Entry:
    """`known` gives the settings of each method. `what` is their kind, for messages."""
    settings = dict(entry) if isinstance(entry, Mapping) else {"method": entry}
    method = settings.pop("method", None)
    name = settings.pop("name", None)
    allowed: tuple[str, ...]
    if callable(method):
        allowed = ()
    elif isinstance(method, str) and method in known:
        allowed = known[method]
    else:
        raise unknown(what, method, known)
    for key in settings:
        if key not in allowed:
            raise InputError(f'The {what} "{method}" has no setting "{key}". It takes: {listed(["name", *allowed])}.')
    return _Entry(name=str(name or _default_name(method, settings)), method=method, settings=settings)


def interval_method(entry: MethodLike, level: float, side: str) -> Method:
    """`level` and `side` are for an entry that does not set its own."""
    parsed = _parse(entry, "interval method", _INTERVAL_SETTINGS)
    if callable(parsed.method):
        return Method(name=parsed.name, kind="function", settings=parsed.method)
    kind = parsed.method
    settings: dict[str, Any] = {"level": level, "side": "both" if kind == "hpd" else side}
    settings |= parsed.settings
    by = settings.pop("estimator", "mle")
    needs_likelihood = kind not in INTERVAL_METHODS or INTERVAL_METHODS[kind].needs_likelihood
    if by != "mle" and needs_likelihood:
        raise InputError(f"A {kind} interval needs maximum likelihood. Use wald, bootstrap or bootstrap-t.")
    if kind in ("bounds", "prediction"):
        basis = settings.pop("using", "profile")
    elif kind in CREDIBLE:
        basis = "wald"  # Only the request's level and side are used.
    else:
        basis = kind
    return Method(name=parsed.name, kind=kind, settings=Request(basis, **settings), by=by)


def _objective_estimator(entry: MethodLike) -> Method | None:
    """The entry, if it is an estimator that optimises something other than the likelihood."""
    table = entry if isinstance(entry, Mapping) else {"method": entry}
    by = table.get("objective", table.get("method"))
    # A built-in one may carry a setting after "=".
    family, _, _ = str(by).partition("=")
    is_built_in = family in ESTIMATORS and family != "mle"
    if "objective" not in table and not is_built_in:
        return None
    name = table.get("name") or getattr(by, "__name__", by)
    return Method(name=str(name), kind="objective", settings="observed", by=cast(EstimatorChoice, by))


def estimator(entry: MethodLike) -> Method:
    objective = _objective_estimator(entry)
    if objective is not None:
        return objective
    parsed = _parse(entry, "estimator", _ESTIMATOR_SETTINGS)
    if callable(parsed.method):
        return Method(name=parsed.name, kind="function", settings=parsed.method)
    if parsed.method in ("mle", "determined", *CORRECTIONS):
        information = Request("wald", **parsed.settings).information
        return Method(name=parsed.name, kind=parsed.method, settings=information)
    loss = Loss(_LOSSES[parsed.method], **parsed.settings)
    return Method(name=parsed.name, kind=parsed.method, settings=loss)


def hypothesis_test(entry: MethodLike) -> Method:
    parsed = _parse(entry, "test", _TEST_SETTINGS)
    if callable(parsed.method):
        raise unknown("test", parsed.name, _TEST_SETTINGS)
    by = parsed.settings.pop("estimator", "mle")
    null = parsed.settings.pop("null", {})
    return Method(name=parsed.name, kind=parsed.method, settings=Hypothesis(null, **parsed.settings), by=by)
