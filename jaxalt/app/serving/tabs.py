"""Each tab of the browser has a folder for its files, and one job at a time."""

import re
import secrets
import threading
from collections.abc import Sequence
from pathlib import Path

from jaxalt.support.errors import InputError
from jaxalt.support.files import make_folder, read_bytes, replacing

_NOT_IN_A_NAME = re.compile(r'[\x00-\x1f\x7f-\x9f<>:"|?*]')
_DEVICE_NAMES = re.compile(r"(con|prn|aux|nul|com\d|lpt\d)(\..*)?", re.IGNORECASE)
# In bytes. File systems allow 255.
_LONGEST_NAME = 200
# A tab's results are written in this folder within its own.
RESULTS = ".results"


def plain_name(name: str) -> str:
    """One that stays inside a folder on any system, and that no command takes for a flag."""
    last_part = re.split(r"[/\\]", name)[-1]
    shortened = last_part.encode(errors="ignore")[-_LONGEST_NAME:].decode(errors="ignore")
    plain = _NOT_IN_A_NAME.sub("_", " ".join(shortened.split())).lstrip(".- ").rstrip(". ")
    return f"data_{plain}" if not plain or _DEVICE_NAMES.fullmatch(plain) else plain


class Tab:
    def __init__(self, root: Path) -> None:
        self.name = secrets.token_hex(8)
        self.folder = root / self.name
        self.turn = threading.Lock()
        """Held while one of its jobs has a worker."""
        self._latest = -1
        self._stop = threading.Event()

    def keep(self, name: str, content: bytes) -> str:
        """Returns the name that the file has here."""
        make_folder(self.folder)
        with replacing(self.folder / plain_name(name)) as stream:
            stream.write(content)
        return plain_name(name)

    def copy_in(self, paths: Sequence[Path]) -> dict[str, str]:
        """A file of data, and perhaps its profiles. Returns their names here, by option."""
        options = ("source", "profiles")
        return {option: self.keep(path.name, read_bytes(path)) for option, path in zip(options, paths, strict=False)}

    def stop_before(self, number: int) -> threading.Event:
        """Stop its earlier jobs. The event is set once the job of this number should stop too."""
        stop = threading.Event()
        if number < self._latest:
            stop.set()
            return stop
        self._stop.set()
        self._latest = number
        self._stop = stop
        return stop


class Tabs:
    def __init__(self, root: Path) -> None:
        self._root = root
        self._tabs: dict[str, Tab] = {}

    def new(self) -> Tab:
        tab = Tab(self._root)
        self._tabs[tab.name] = tab
        return tab

    def named(self, name: str) -> Tab:
        if name not in self._tabs:
            raise InputError("The server does not know this page. Load it again.")
        return self._tabs[name]
