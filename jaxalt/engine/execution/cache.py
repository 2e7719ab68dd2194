"""Compiled programs kept on disk for each user, so that a second process neither traces nor compiles them.

Any trouble with the cache only costs a compilation. A file is written whole, and is checked against its digest
before use. A user's code may change unseen, so a program with any in it is traced again, and kept under that trace.
"""

import hashlib
import os
import pickle
import platform
import re
import sys
from collections.abc import Iterator, Mapping
from contextlib import suppress
from dataclasses import fields, is_dataclass
from functools import cache
from pathlib import Path
from types import FunctionType

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

from jaxalt.support import source
from jaxalt.support.errors import InputError
from jaxalt.support.files import replacing

_MOST_BYTES = 512 << 20
_SUFFIX = ".program"
# LAPACK is linked on loading. The others are part of XLA's own GPU runtime.
_SAFE_CALLS = ("lapack_", "__cublas$", "__cub$")


class _Foreign(Exception):
    """Part of the program is not jaxalt's."""


def folder() -> Path | None:
    """JAXALT_CACHE names the folder, or is "off". One that others may write to is not used: its files are code."""
    if (chosen := os.environ.get("JAXALT_CACHE", "")) == "off":
        return None
    try:
        if not chosen:
            from platformdirs import user_cache_dir

            chosen = user_cache_dir("jaxalt", appauthor=False)
        Path(chosen).mkdir(mode=0o700, parents=True, exist_ok=True)
        status = os.stat(chosen)
    except (OSError, RuntimeError):
        return None
    private = not hasattr(os, "geteuid") or (status.st_uid == os.geteuid() and not status.st_mode & 0o022)
    return Path(chosen) if private else None


@cache
def _surroundings() -> str:
    """What a program depends on besides its arguments: the source, the libraries and the processor."""
    processor = platform.node()
    with suppress(OSError, StopIteration), open("/proc/cpuinfo") as lines:
        processor = next(line for line in lines if line.startswith(("flags", "Features")))
    versions = (sys.version, *(sys.modules[name].__version__ for name in ("jax", "jaxlib", "numpy")))
    device = jax.local_devices()[0]
    hardware = (platform.machine(), processor, device.device_kind, device.client.platform_version)
    return repr((source.digest(), versions, hardware, os.environ.get("XLA_FLAGS")))


def _spelled(part: object) -> object:
    """The same in every process."""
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
    if isinstance(part, tuple | list | dict):
        return [_spelled(each) for each in (part.items() if isinstance(part, dict) else part)]
    if not type(part).__module__.startswith("jaxalt."):
        raise _Foreign
    # A dataclass may also hold what it has worked out so far.
    own = {each.name: getattr(part, each.name) for each in fields(part)} if is_dataclass(part) else vars(part)
    return _spelled(type(part)), _spelled(own)


def path_for(function: object, signature: object, libraries: tuple[str, ...]) -> Path | None:
    if jax.local_device_count() > 1 or (place := folder()) is None:
        return None
    # After an upgrade, a live process may hold some modules of each version.
    if not source.is_unchanged() or source.digest() is None:
        return None
    try:
        key = [
            _surroundings(),
            jax.default_backend(),
            _spelled(function),
            _spelled(signature),
            jax.config.values.get("jax_threefry_partitionable"),
        ]
    except (_Foreign, OSError):
        return None
    if libraries:
        from importlib.metadata import version

        key += map(version, libraries)
    return place / (hashlib.sha256(repr(key).encode()).hexdigest()[:40] + _SUFFIX)


def _constants(part: object) -> Iterator[object]:
    """The arrays that a trace has taken in from outside, at any depth."""
    if isinstance(part, tuple | list):
        for each in part:
            yield from _constants(each)
    elif isinstance(part, Literal):
        yield from [part.val] if np.ndim(part.val) else []
    elif isinstance(part, ClosedJaxpr | Jaxpr):
        yield from getattr(part, "consts", ())
        jaxpr = getattr(part, "jaxpr", part)
        yield from _constants([jaxpr.outvars, *([each.invars, *each.params.values()] for each in jaxpr.eqns)])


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


def load(path: Path) -> jax.stages.Compiled | None:
    """None if there is no sound program there."""
    from jax.experimental.serialize_executable import deserialize_and_load

    with suppress(Exception):
        content = path.read_bytes()
        if content[:32] == hashlib.sha256(path.name.encode() + content[32:]).digest():
            calls_lapack, parts = pickle.loads(content[32:])
            if calls_lapack:
                # JAX links LAPACK when it first lowers a call to it. A loaded program would crash without that.
                jax.jit(jax.lax.linalg.cholesky).lower(np.eye(2, dtype=np.float32))
            program = deserialize_and_load(*parts)
            with suppress(OSError):
                os.utime(path)
            return program
    return None


def store(path: Path, program: jax.stages.Compiled) -> None:
    """Also drops the programs unused for longest, once the cache is full."""
    from jax.experimental.serialize_executable import serialize

    with suppress(InputError, OSError, RuntimeError, ValueError, pickle.PicklingError):
        outside = set(re.findall(r'custom_call_target="([^"]*)"', program.as_text() or ""))
        # What any other outside call needs of the process is unknown.
        if not all(name.startswith(_SAFE_CALLS) for name in outside):
            return
        payload = pickle.dumps((any(name.startswith("lapack_") for name in outside), serialize(program)))
        with replacing(path) as stream:
            stream.write(hashlib.sha256(path.name.encode() + payload).digest() + payload)
        total = 0
        for status, entry in sorted(
            ((each.stat(), each) for each in path.parent.glob(f"*{_SUFFIX}")), key=lambda pair: -pair[0].st_mtime
        ):
            if (total := total + status.st_size) > _MOST_BYTES:
                entry.unlink()


def discard(path: Path) -> None:
    with suppress(OSError):
        path.unlink()
