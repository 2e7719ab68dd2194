"""Which code this process runs. The files may be upgraded while it does."""

import hashlib
from functools import cache
from pathlib import Path

_ROOT = Path(__file__).parents[1]


def _stamps() -> list[tuple[Path, int, int]]:
    try:
        statuses = ((path, path.stat()) for path in sorted(_ROOT.rglob("*.py")))
        return [(path, status.st_size, status.st_mtime_ns) for path, status in statuses]
    except OSError:
        return []


_AT_IMPORT = _stamps()


def is_unchanged() -> bool:
    """Whether the files are still those that were there when jaxalt was imported."""
    return bool(_AT_IMPORT) and _stamps() == _AT_IMPORT


@cache
def digest() -> str | None:
    """Of the source as it was imported, or None if that can no longer be read."""
    try:
        found = hashlib.sha256(b"".join(path.read_bytes() for path, _, _ in _AT_IMPORT).replace(b"\r", b""))
    except OSError:
        return None
    return found.hexdigest() if is_unchanged() else None
