"""Reading and writing whole files, with errors in words and no half-written result."""

import json
import math
import os
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any

from jaxalt.support import limits
from jaxalt.support.confinement import require_within_reach
from jaxalt.support.errors import InputError

PathLike = str | os.PathLike[str]


def read_bytes(path: PathLike) -> bytes:
    require_within_reach(path)
    too_large = InputError(f"{path}: is larger than the limit of {limits.FILE_BYTES >> 20:,} MiB. Split or group it.")
    try:
        if os.stat(path).st_size > limits.FILE_BYTES:
            raise too_large
        with open(path, "rb") as stream:
            # A pipe has no size to check beforehand.
            content = stream.read(limits.FILE_BYTES + 1)
    except OSError as error:
        raise InputError(f"{path}: cannot be read ({error.strerror}). Check the name and the folder.") from None
    if len(content) > limits.FILE_BYTES:
        raise too_large
    return content


@contextmanager
def _drafting(target: Path) -> Iterator[IO[bytes]]:
    draft = target.with_name(f".{uuid.uuid4().hex}.draft")
    try:
        with open(draft, "wb") as stream:
            yield stream
        os.replace(draft, target)
    finally:
        with suppress(OSError):
            draft.unlink()


@contextmanager
def replacing(path: PathLike) -> Iterator[IO[bytes]]:
    """A stream whose content takes the place of `path` only once it is whole."""
    target = Path(path)
    # Renaming over a device or a pipe would destroy it.
    in_place = target.exists() and not target.is_file()
    if not in_place:
        target = target.resolve()
    try:
        with open(target, "wb") if in_place else _drafting(target) as stream:
            yield stream
    except OSError as error:
        raise InputError(
            f"{path}: cannot be written ({error.strerror}). Choose a folder that exists and that you may write to."
        ) from None


def make_folder(path: PathLike) -> None:
    try:
        Path(path).mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{path}: cannot be made a folder ({error.strerror}). Choose another place.") from None


def write_text(path: PathLike, text: str) -> None:
    with replacing(path) as stream:
        stream.write(text.encode())


def plain(value: Any) -> Any:
    """`value` in JSON's own types, with null for what is not a finite number."""
    if hasattr(value, "tolist"):  # An array or a scalar of NumPy or JAX.
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    if isinstance(value, str):
        return str(value)  # A notice is stored as its sentence.
    return value


def to_json(document: object, indent: int | None = 2) -> str:
    return json.dumps(plain(document), indent=indent, allow_nan=False)
