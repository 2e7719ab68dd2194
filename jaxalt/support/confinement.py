"""For a process that acts for a web page: it reads the user's files from one folder alone, and runs none of them."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxalt.support.errors import InputError

# It holds for the whole process, so that no thread can miss it.
_folders: list[Path] = []


@contextmanager
def confined_to(folder: Path) -> Iterator[None]:
    _folders.append(folder.resolve())
    try:
        yield
    finally:
        _folders.pop()


def require_within_reach(path: str | os.PathLike[str]) -> None:
    # By its name alone, since even to look at a path may reach over a network.
    whole = Path(os.path.abspath(path))
    if _folders and ("\0" in str(path) or not whole.is_relative_to(_folders[-1])):
        raise InputError(f"{path}: the app reads only the files that were added to its page. Add it there.")


def require_leave_to_run(name: str) -> None:
    if _folders:
        raise InputError(f"{name}: the app runs no code from a file. Use the command line or Python for that.")
