"""A plan file's `grid` and `cells`, expanded into one plain table for each cell."""

import copy
import itertools
import math
from collections.abc import Iterator, Mapping
from typing import Any

from jaxalt.support import limits
from jaxalt.support.errors import InputError

_GROUP_KEYS = ("n", "censoring", "profile", "measure")
Path = tuple[str, ...]


def _leaves(table: Mapping[str, Any], path: Path = ()) -> Iterator[tuple[Path, Any]]:
    """Dotted keys and nested tables mean the same. A whole censoring scheme or stop replaces the old one."""
    for key, value in table.items():
        here = (*path, *key.split("."))
        if isinstance(value, dict) and "scheme" not in value and key != "stop":
            yield from _leaves(value, here)
        else:
            yield here, value


def _assign(node: Any, path: Path, value: Any, whole: str) -> None:
    key, rest = path[0], path[1:]
    if isinstance(node, list) and key.isdecimal() and 1 <= int(key) <= len(node):
        if rest:
            _assign(node[int(key) - 1], rest, value, whole)
        else:
            node[int(key) - 1] = copy.deepcopy(value)
    elif isinstance(node, list) and not key.isdecimal():
        for entry in node:
            _assign(entry, path, value, whole)
    elif not isinstance(node, dict):
        raise InputError(f'"{whole}" leads to nothing in the file. Write a path such as truth.shape or groups.2.n.')
    elif rest:
        _assign(node.setdefault(key, {}), rest, value, whole)
    else:
        node[key] = copy.deepcopy(value)


def _label(value: object) -> object:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{key} = {_label(item)}" for key, item in value.items()) + "}"
    return f"[{', '.join(str(_label(item)) for item in value)}]" if isinstance(value, list) else value


def expand(
    base: dict[str, Any], grid: dict[str, Any], cells: list[dict[str, Any]]
) -> Iterator[tuple[dict[str, Any], dict[str, Any]]]:
    """The labels and the table of each listed cell, at each point of the grid."""
    axes = dict(_leaves(grid))
    for path, values in axes.items():
        if not isinstance(values, list) or not values:
            raise InputError(f"grid, {'.'.join(path)}: must be a list of one or more values.")
    if (count := max(len(cells), 1) * math.prod(map(len, axes.values()))) > limits.STUDY_CELLS:
        raise InputError(f"The grid has {count:,} cells; the limit is {limits.STUDY_CELLS:,}. Use fewer values.")
    for (number, cell), point in itertools.product(enumerate(cells or [{}], 1), itertools.product(*axes.values())):
        changes = {key: value for key, value in cell.items() if key != "name"}
        table, labels = copy.deepcopy(base), {"name": cell.get("name", number)} if cells else {}
        for path, value in (*_leaves(changes), *zip(axes, point, strict=True)):
            _assign(table, ("groups", *path) if path[0] in _GROUP_KEYS else path, value, ".".join(path))
        yield labels | {".".join(path): _label(value) for path, value in zip(axes, point, strict=True)}, table
