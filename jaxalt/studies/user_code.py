"""The user's own functions and models, which a plan file names as FILE.py:NAME."""

from collections.abc import Callable
from functools import cache, wraps
from pathlib import Path
from typing import Any

from jaxalt.distributions.user_files import defined_in_file, names_a_file
from jaxalt.model.model import Model
from jaxalt.options.declaring import options_in
from jaxalt.options.models import ModelSpec
from jaxalt.studies.methods import MethodLike
from jaxalt.support.errors import InputError, NoEstimateError, listed

# The keys of a method's table that may name a function.
_FUNCTION_KEYS = ("method", "objective", "estimator")


def _is_function(value: object) -> bool:
    return callable(value) and not isinstance(value, type)


@cache
def _with_plain_errors(function: Callable[..., Any], name: str) -> Callable[..., Any]:
    @wraps(function)
    def guarded(*arguments: object) -> object:
        try:
            return function(*arguments)
        except (InputError, NoEstimateError, MemoryError):
            raise
        except Exception as error:  # The user's function may raise anything.
            raise InputError(f"{name}: stopped with {type(error).__name__}: {error}. Correct it there.") from None

    return guarded


def function_named(name: str, folder: Path) -> Callable[..., Any]:
    """An error inside it is told as a fault of the input, with no traceback."""
    if not names_a_file(name):
        raise InputError(f'"{name}" names no function. Give its file and its name, as in "mine.py:draw".')
    return _with_plain_errors(defined_in_file(name, folder, "function", _is_function), name)


def with_functions(entry: str | dict[str, Any], folder: Path) -> MethodLike:
    """An estimator, an interval or a test, with the user's functions in place of their names."""
    if isinstance(entry, str):
        return function_named(entry, folder) if names_a_file(entry) else entry
    settings = dict(entry)
    for key in _FUNCTION_KEYS:
        name = entry.get(key)
        if isinstance(name, str) and names_a_file(name):
            settings[key] = function_named(name, folder)
    return settings


def own_model(spec: ModelSpec, folder: Path) -> Model | None:
    """The model that the spec names in a user's file, if it does."""
    if spec.model is None or not names_a_file(spec.model):
        return None
    stated = [entry.name for entry in options_in(ModelSpec) if getattr(spec, entry.name) not in (entry.default, (), {})]
    stated.remove("model")
    if stated:
        raise InputError(f"{spec.model} is a whole model, with its own stresses. Leave out {listed(stated)}.")
    return defined_in_file(spec.model, folder, "CustomModel", lambda value: isinstance(value, Model))
