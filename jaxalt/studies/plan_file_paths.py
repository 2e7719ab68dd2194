"""The files that a plan file names are found from its folder, so a copy in another folder must name them anew."""

import os
from pathlib import Path
from typing import Any

from jaxalt.distributions.user_files import names_a_file

_PATHS_OF_GIVEN = ("source", "profiles")


def _moved(path: str, old_folder: Path, new_folder: Path) -> str:
    if Path(path).is_absolute():
        return path
    target = old_folder.resolve() / path
    try:
        return Path(os.path.relpath(target, new_folder.resolve())).as_posix()
    except ValueError:  # They are on different drives.
        return target.as_posix()


def _with_code_moved(value: Any, old_folder: Path, new_folder: Path) -> Any:
    if isinstance(value, dict):
        return {key: _with_code_moved(item, old_folder, new_folder) for key, item in value.items()}
    if isinstance(value, list):
        return [_with_code_moved(item, old_folder, new_folder) for item in value]
    if isinstance(value, str) and names_a_file(value):
        file, _, name = value.strip().rpartition(":")
        return f"{_moved(file, old_folder, new_folder)}:{name}"
    return value


def for_folder(document: dict[str, Any], old_folder: Path, new_folder: Path) -> dict[str, Any]:
    """The document of a plan file in the old folder, as it must read in the new one."""
    document = _with_code_moved(document, old_folder, new_folder)
    if isinstance(document.get("mission"), str):
        document["mission"] = _moved(document["mission"], old_folder, new_folder)
    given = document.get("given", {})
    for key in _PATHS_OF_GIVEN:
        if key in given:
            given[key] = _moved(given[key], old_folder, new_folder)
    if list(given) == ["source"]:
        document["given"] = given["source"]
    return document
