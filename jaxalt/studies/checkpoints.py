"""A study's folder: `study.json` says what the study is, and `chunks/` holds its finished pieces.

A chunk is a NumPy .npz file, whose zip container has a checksum. Nothing is unpickled.
"""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxalt.studies.chunks import Chunk
from jaxalt.support.errors import InputError
from jaxalt.support.files import PathLike, make_folder, plain, read_bytes, replacing, write_text

FORMAT, VERSION = "jaxalt-study", 1


def _difference(stored: object, wanted: object, path: str = "") -> str:
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        stored, wanted = dict(enumerate(stored, 1)), dict(enumerate(wanted, 1))
    if isinstance(stored, dict) and isinstance(wanted, dict):
        key = next(
            key for key in {**wanted, **stored} if key not in stored or key not in wanted or stored[key] != wanted[key]
        )
        return _difference(stored.get(key), wanted.get(key), f"{path} {key}")
    return path.strip()


class Checkpoint:
    """Opening a folder claims it for this study, or refuses it. The folder's own `chunk_sizes` then hold."""

    def __init__(self, folder: PathLike, study: dict[str, Any], chunk_sizes: list[int]) -> None:
        self.folder, self.damaged = Path(folder), 0
        study, manifest = json.loads(json.dumps(plain(study), default=str)), self.folder / "study.json"
        if not manifest.exists():
            make_folder(self.folder)
            if any(not entry.name.startswith(".") for entry in self.folder.iterdir()):
                raise InputError(f"{folder}: holds other files and no study.json. Choose a new or an empty folder.")
            document = {"format": FORMAT, "version": VERSION, "chunk_sizes": chunk_sizes, "study": study}
            write_text(manifest, json.dumps(document, indent=1) + "\n")
        content = read_bytes(manifest)
        try:
            stored = json.loads(content)
            known, version = stored["format"] == FORMAT, stored["version"]
            self.chunk_sizes = [int(size) for size in stored["chunk_sizes"]] if version == VERSION else []
        except (KeyError, TypeError, ValueError):
            known = False
        if not known or min(self.chunk_sizes, default=1) < 1:
            raise InputError(f"{manifest}: is damaged, or is not a study's. Choose another folder, or remove this one.")
        if version != VERSION:
            raise InputError(
                f"{manifest}: has format version {version}, which this release cannot read. Upgrade jaxalt."
            )
        # More replicates may be added. The study as it was first stored still labels the chunks.
        first = stored.get("study") if isinstance(stored.get("study"), dict) else {}
        wanted, reached = study["replicates"], stored.get("replicates", first.get("replicates", 0))
        study |= {"replicates": first.get("replicates")}
        if first == study and wanted < reached:
            raise InputError(f"{folder}: holds {reached:,} replicates of this study. Ask for as many or more.")
        if first == study and wanted > reached:
            write_text(manifest, json.dumps(stored | {"replicates": wanted}, indent=1) + "\n")
        if first != study:
            raise InputError(
                f"{folder}: holds a different study (they differ in: {_difference(stored.get('study'), study)}). "
                "Choose another folder, or remove this one."
            )
        self._identity = hashlib.sha256(json.dumps(stored["study"], sort_keys=True).encode()).hexdigest()
        make_folder(self.folder / "chunks")

    def _path(self, chunk: Chunk) -> Path:
        return self.folder / "chunks" / f"{chunk.cell:05d}-{chunk.start:09d}.npz"

    def _label(self, chunk: Chunk) -> str:
        return f"{FORMAT} {VERSION} {self._identity} {chunk.cell} {chunk.start} {chunk.stop}"

    def read(self, chunk: Chunk, columns: int) -> np.ndarray | None:
        """None if the chunk has to be computed."""
        if not self._path(chunk).exists():
            return None
        try:
            with open(self._path(chunk), "rb") as stream:
                if zipfile.ZipFile(stream).testzip() is None:
                    stream.seek(0)
                    stored = np.load(stream, allow_pickle=False)
                    values = stored["values"]
                    if str(stored["label"]) == self._label(chunk._replace(stop=chunk.start + values.shape[1])) and (
                        values.shape[1] < chunk.stop - chunk.start
                    ):
                        return None
                    if str(stored["label"]) == self._label(chunk) and values.shape == (
                        columns,
                        chunk.stop - chunk.start,
                    ):
                        return values
        except Exception:  # A damaged zip file can raise nearly anything.
            pass
        self.damaged += 1
        return None

    def write(self, chunk: Chunk, values: np.ndarray) -> None:
        with replacing(self._path(chunk)) as stream:
            np.savez(stream, label=self._label(chunk), values=values)


def began_without_retries(folder: PathLike) -> bool:
    """A stored study keeps to the draws that it began with."""
    try:
        cells = json.loads(read_bytes(Path(folder, "study.json")))["study"]["cells"]
        return any(cell["posterior"] for cell in cells) and not any("retry" in cell for cell in cells)
    except (KeyError, TypeError, ValueError):
        return False
