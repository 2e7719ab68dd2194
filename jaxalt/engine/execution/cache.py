"""Programs kept on disk for each user, so that a second process neither traces nor compiles them.

Any trouble with the cache only costs a compilation. A file is written whole, and is checked against its digest
before use. A user's code may change unseen, so a program with any in it is traced again, and kept under that trace.
"""

import hashlib
import os
import pickle
import platform
import re
import stat
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from types import FunctionType
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxalt.engine.execution.devices import devices, on_cpu
from jaxalt.support import source
from jaxalt.support.errors import InputError
from jaxalt.support.files import replacing

# Past 512 MiB, the programs unused for longest are dropped.
_MOST_BYTES = 512 << 20
_SUFFIX = ".program"
# A file is named by this many hexadecimal digits of its key's hash.
_NAME_LENGTH = 40
# It starts with a SHA-256 digest of its name and the rest.
_DIGEST_BYTES = 32
# LAPACK is linked on loading. JAX registers cuSOLVER when it is imported, and the others are part of XLA's GPU runtime.
_SAFE_CALLS = ("lapack_", "cusolver_", "__cublas$", "__cub$")


class _Foreign(Exception):
    """Part of the program is not jaxalt's."""


def _is_private(status: os.stat_result) -> bool:
    if not hasattr(os, "geteuid"):  # Windows has no such owners and modes.
        return True
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    return status.st_uid == os.geteuid() and not others_may_write


def folder() -> Path | None:
    """JAXALT_CACHE names the folder, or is "off". One that others may write to is not used: its files are code."""
    chosen = os.environ.get("JAXALT_CACHE", "")
    if chosen == "off":
        return None
    try:
        if not chosen:
            from platformdirs import user_cache_dir

            chosen = user_cache_dir("jaxalt", appauthor=False)
        Path(chosen).mkdir(mode=stat.S_IRWXU, parents=True, exist_ok=True)
        status = os.stat(chosen)
    except (OSError, RuntimeError):
        return None
    return Path(chosen) if _is_private(status) else None


@cache
def _surroundings(device: jax.Device) -> str:
    """What a program depends on besides its arguments: the source, the libraries and the processor."""
    processor = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = (sys.version, *(sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy")))
    hardware = (platform.machine(), processor, device.device_kind, device.client.platform_version)
    return repr((source.digest(), versions, hardware, os.environ.get("XLA_FLAGS")))


def _spelled(part: object) -> object:
    """A description of `part` that is the same in every process."""
    if part is None or isinstance(part, str | int | float):
        return part
    if isinstance(part, jax.tree_util.PyTreeDef):
        return _spelled(part.node_data()), _spelled(part.children())
    if isinstance(part, type | FunctionType):
        if part.__module__.partition(".")[0] not in ("jaxalt", "builtins") or "<" in part.__qualname__:
            raise _Foreign
        # A wrapper such as vmap's takes the name of what it wraps, and the name does not show what a closure holds.
        if isinstance(part, FunctionType) and part.__closure__:
            raise _Foreign
        return part.__module__, part.__qualname__
    if isinstance(part, dict):
        return [_spelled(item) for item in part.items()]
    if isinstance(part, tuple | list):
        return [_spelled(item) for item in part]
    if not type(part).__module__.startswith("jaxalt."):
        raise _Foreign
    return _spelled(type(part)), _spelled(_attributes(part))


def _attributes(part: object) -> dict[str, object]:
    # A dataclass may also hold what it has worked out so far, so only its fields count.
    if is_dataclass(part):
        return {field.name: getattr(part, field.name) for field in fields(part)}
    return vars(part)


def path_for(function: object, signature: object, libraries: tuple[str, ...]) -> Path | None:
    """Where this program is kept, or None if it cannot be kept under its function's name."""
    # A stored program is loaded onto JAX's first device.
    if jax.local_device_count() > 1 or devices() != jax.local_devices():
        return None
    place = folder()
    if place is None:
        return None
    # After an upgrade, a live process may hold some modules of each version.
    if not source.is_unchanged() or source.digest() is None:
        return None
    try:
        key = [
            _surroundings(devices()[0]),
            on_cpu(),
            _spelled(function),
            _spelled(signature),
            jax.config.values.get("jax_threefry_partitionable"),
        ]
    except (_Foreign, OSError):
        return None
    if libraries:
        from importlib.metadata import version

        key += map(version, libraries)
    name = hashlib.sha256(repr(key).encode()).hexdigest()[:_NAME_LENGTH]
    return place / (name + _SUFFIX)


def _constants(part: object) -> Iterator[object]:
    """The arrays that a trace has taken in from outside, at any depth."""
    if isinstance(part, tuple | list):
        for item in part:
            yield from _constants(item)
    elif isinstance(part, Literal):
        if np.ndim(part.val):
            yield part.val
    elif isinstance(part, ClosedJaxpr | Jaxpr):
        # Which of the two classes has these attributes depends on the release of JAX.
        yield from getattr(part, "consts", ())
        jaxpr = getattr(part, "jaxpr", part)
        yield from _constants(jaxpr.outvars)
        for equation in jaxpr.eqns:
            yield from _constants([equation.invars, *equation.params.values()])


def path_for_trace(trace: ClosedJaxpr, text: str, result: object, options: Mapping[str, object]) -> Path | None:
    """For a program with the user's code in it. Its text shows every function and number that it used, but newer
    releases of JAX leave the contents of arrays out of it."""
    digest = hashlib.sha256(text.encode())
    try:
        for array in _constants(trace):
            digest.update(np.asarray(array).tobytes())
    except TypeError:  # Such as a random key, which has no plain array.
        return None
    return path_for(None, (digest.hexdigest(), result, dict(options)), ())


def _digest(path: Path, payload: bytes) -> bytes:
    """It covers the name too, so that one program cannot pass for another."""
    return hashlib.sha256(path.name.encode() + payload).digest()


def read(path: Path) -> Any:
    """What `write` put there, or None if that is missing or damaged."""
    with suppress(Exception):
        content = path.read_bytes()
        payload = content[_DIGEST_BYTES:]
        if content[:_DIGEST_BYTES] != _digest(path, payload):
            return None
        entry = pickle.loads(payload)
        # The file's time records its last use.
        with suppress(OSError):
            os.utime(path)
        return entry
    return None


def load(path: Path) -> jax.stages.Compiled | None:
    """None if there is no sound compiled program there."""
    from jax.experimental.serialize_executable import deserialize_and_load

    with suppress(Exception):
        calls_lapack, parts = read(path)
        if calls_lapack:
            # JAX links LAPACK when it first lowers a call to it. A loaded program would crash without that.
            jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
        return deserialize_and_load(*parts)
    return None


def _drop_least_recent(place: Path) -> None:
    statuses = {entry: entry.stat() for entry in place.glob(f"*{_SUFFIX}")}
    newest_first = sorted(statuses, key=lambda entry: -statuses[entry].st_mtime)
    total_bytes = 0
    for entry in newest_first:
        total_bytes += statuses[entry].st_size
        if total_bytes > _MOST_BYTES:
            entry.unlink()


def _outside_calls(program: jax.stages.Compiled) -> set[str]:
    return set(re.findall(r'custom_call_target="([^"]*)"', program.as_text() or ""))


def can_keep(program: jax.stages.Compiled) -> bool:
    """What any other outside call needs of the process is unknown."""
    return all(name.startswith(_SAFE_CALLS) for name in _outside_calls(program))


def write(path: Path, entry: object) -> None:
    """Also drops the programs unused for longest, once the cache is full."""
    with suppress(InputError, OSError, RuntimeError, ValueError, pickle.PicklingError):
        payload = pickle.dumps(entry)
        with replacing(path) as stream:
            stream.write(_digest(path, payload) + payload)
        _drop_least_recent(path.parent)


def store(path: Path, program: jax.stages.Compiled) -> None:
    from jax.experimental.serialize_executable import serialize

    with suppress(RuntimeError, ValueError, pickle.PicklingError):
        if can_keep(program):
            calls_lapack = any(name.startswith("lapack_") for name in _outside_calls(program))
            write(path, (calls_lapack, serialize(program)))


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
