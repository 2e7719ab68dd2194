"""A user's own life distribution, function or model, named as FILE.py:NAME. Naming it runs that file."""

from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

from jaxalt.distributions.base import Life
from jaxalt.support.confinement import require_leave_to_run
from jaxalt.support.errors import InputError, unknown
from jaxalt.support.files import read_bytes


@cache
def _names_in(path: str, source: bytes) -> dict[str, object]:
    # A module that cannot be imported has its classes sent to a cluster's workers by value.
    names: dict[str, object] = {"__name__": f"<{Path(path).name}>", "__file__": path}
    try:
        exec(compile(source, path, "exec"), names)
    except Exception as error:  # The user's file may raise anything.
        raise InputError(f"{path}: stopped with {type(error).__name__}: {error}. Correct it there.") from None
    return names


def names_a_file(name: str) -> bool:
    file, _, _ = name.rpartition(":")
    return file.endswith(".py")


def defined_in_file(name: str, folder: Path, kind: str, is_of_kind: Callable[[object], bool]) -> Any:
    """What FILE.py:NAME stands for, with the file looked for from `folder`. `kind` is what it must be, in words."""
    require_leave_to_run(name)
    file, _, wanted = name.strip().rpartition(":")
    path = folder / file
    candidates = {key: value for key, value in _names_in(str(path), read_bytes(path)).items() if is_of_kind(value)}
    if wanted not in candidates:
        raise InputError(f"{file}: {unknown(kind, wanted, candidates)}")
    return candidates[wanted]


def _is_life_class(value: object) -> bool:
    return isinstance(value, type) and issubclass(value, Life)


def life_from_file(name: str, folder: Path) -> Life:
    life_class: type[Life] = defined_in_file(name, folder, "subclass of Life", _is_life_class)
    try:
        return life_class()
    except TypeError as error:
        file, _, kind = name.strip().rpartition(":")
        raise InputError(
            f"{file}: {kind} cannot be made ({error}). Give it no arguments, and one of cdf, survival, hazard, "
            "cumulative_hazard and log_survival."
        ) from None
