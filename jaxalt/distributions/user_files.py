"""A user's own life distribution, named as FILE.py:CLASS. Naming it runs that file."""

from functools import cache
from pathlib import Path

from jaxalt.distributions.base import Life
from jaxalt.support.errors import InputError, unknown
from jaxalt.support.files import read_bytes


@cache
def _lives_in(path: str, source: bytes) -> dict[str, type[Life]]:
    # A module that cannot be imported has its classes sent to a cluster's workers by value.
    names: dict[str, object] = {"__name__": f"<{Path(path).name}>", "__file__": path}
    try:
        exec(compile(source, path, "exec"), names)
    except Exception as error:  # The user's file may raise anything.
        raise InputError(f"{path}: stopped with {type(error).__name__}: {error}. Correct it there.") from None
    return {name: value for name, value in names.items() if isinstance(value, type) and issubclass(value, Life)}


def names_a_file(name: str) -> bool:
    file, _, _ = name.rpartition(":")
    return file.endswith(".py")


def life_from_file(name: str, folder: Path) -> Life:
    file, _, kind = name.strip().rpartition(":")
    path = folder / file
    lives = _lives_in(str(path), read_bytes(path))
    if kind not in lives:
        raise InputError(f"{file}: {unknown('subclass of Life', kind, lives)}")
    try:
        return lives[kind]()
    except TypeError as error:
        raise InputError(
            f"{file}: {kind} cannot be made ({error}). Give it no arguments, and one of cdf, survival, hazard, "
            "cumulative_hazard and log_survival."
        ) from None
