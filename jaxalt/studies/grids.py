"""A plan file's `grid` and `cells`, expanded into one plain table for each cell."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

from jaxalt.support import limits
from jaxalt.support.errors import InputError

Path = tuple[str, ...]

# A path that begins with one of these is short for the same path in every group.
_GROUP_KEYS = ("n", "censoring", "profile", "measure")


def _leaves(table: Mapping[str, Any], parent: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Dotted keys and nested tables mean the same. A whole censoring scheme or stop replaces the old one."""
    for key, value in table.items():
        path = (*parent, *key.split("."))
        if isinstance(value, dict) and "scheme" not in value and key != "stop":
            yield from _leaves(value, path)
        else:
            yield path, value


def _assign(node: Any, path: Path, value: Any, written_path: str) -> None:
    """Sets a value, in place. In a list, a number picks one entry, counting from 1, and any other key goes to all."""
    key = path[0]
    rest = path[1:]
    if isinstance(node, list) and key.isdecimal() and 1 <= int(key) <= len(node):
        index = int(key) - 1
        if rest:
            _assign(node[index], rest, value, written_path)
        else:
            node[index] = copy.deepcopy(value)
    elif isinstance(node, list) and not key.isdecimal():
        for entry in node:
            _assign(entry, path, value, written_path)
    elif not isinstance(node, dict):
        raise InputError(
            f'"{written_path}" leads to nothing in the file. Write a path such as truth.shape or groups.2.n.'
        )
    elif rest:
        _assign(node.setdefault(key, {}), rest, value, written_path)
    else:
        node[key] = copy.deepcopy(value)


def _changed(base: dict[str, Any], changes: list[tuple[Path, Any]]) -> dict[str, Any]:
    table = copy.deepcopy(base)
    for path, value in changes:
        full_path = ("groups", *path) if path[0] in _GROUP_KEYS else path
        _assign(table, full_path, value, ".".join(path))
    return table


def _label(value: object) -> object:
    """A table or a list is written out. Any other value is its own label."""
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_label(item)}" for key, item in value.items()) + "}"
    if isinstance(value, list):
        return "[" + ", ".join(str(_label(item)) for item in value) + "]"
    return value


def expand(
    base: dict[str, Any], grid: dict[str, Any], cells: list[dict[str, Any]]
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The labels and the table of each listed cell, at each point of the grid."""
    axes = dict(_leaves(grid))
    for path, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"grid, {'.'.join(path)}: must be a list of one or more values.")
    points = math.prod(len(values) for values in axes.values())
    count = max(len(cells), 1) * points
    if count > limits.STUDY_CELLS:
        raise InputError(f"The grid has {count:,} cells; the limit is {limits.STUDY_CELLS:,}. Use fewer values.")

    for number, cell in enumerate(cells or [{}], 1):
        name_label = {"name": cell.get("name", number)} if cells else {}
        cell_changes = list(_leaves({key: value for key, value in cell.items() if key != "name"}))
        for point in itertools.product(*axes.values()):
            grid_changes = list(zip(axes, point, strict=True))
            table = _changed(base, cell_changes + grid_changes)
            grid_labels = {".".join(path): _label(value) for path, value in grid_changes}
            yield name_label | grid_labels, table
