"""A study's folder: `study.json` says what the study is, and `chunks/` holds its finished pieces.

A chunk is a NumPy .npz file, whose zip container has a checksum. Nothing is unpickled.
"""

import hashlib
import json
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from jaxalt.studies.chunks import Chunk, ChunkValues
from jaxalt.studies.identity import respelled
from jaxalt.support.errors import InputError
from jaxalt.support.files import PathLike, make_folder, plain, read_bytes, replacing, write_text

FORMAT = "jaxalt-study"
VERSION = 1
_MANIFEST = "study.json"


def _difference(stored: object, wanted: object, path: str = "") -> str:
    """The path to the first place in which two unequal documents differ. Entries of a list count from 1."""
    if isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        stored = dict(enumerate(stored, 1))
        wanted = dict(enumerate(wanted, 1))
    if isinstance(stored, dict) and isinstance(wanted, dict):
        for key in wanted | stored:
            if key not in stored or key not in wanted or stored[key] != wanted[key]:
                return _difference(stored.get(key), wanted.get(key), f"{path} {key}")
    return path.strip()


def _write_manifest(path: Path, manifest: dict[str, Any]) -> None:
    write_text(path, json.dumps(manifest, indent=1) + "\n")


def _read_manifest(path: Path) -> tuple[dict[str, Any], list[int]]:
    """The document, and its chunk sizes."""
    content = read_bytes(path)
    chunk_sizes = []
    try:
        manifest = json.loads(content)
        is_a_study = manifest["format"] == FORMAT
        version = manifest["version"]
        if version == VERSION:
            chunk_sizes = [int(size) for size in manifest["chunk_sizes"]]
    except (KeyError, TypeError, ValueError):
        is_a_study = False
    if not is_a_study or any(size < 1 for size in chunk_sizes):
        raise InputError(f"{path}: is damaged, or is not a study's. Choose another folder, or remove this one.")
    if version != VERSION:
        raise InputError(f"{path}: has format version {version}, which this release cannot read. Upgrade jaxalt.")
    return manifest, chunk_sizes


def _begin(folder: PathLike, study: dict[str, Any], chunk_sizes: list[int]) -> None:
    """Claims a new or an empty folder."""
    make_folder(Path(folder))
    if any(not entry.name.startswith(".") for entry in Path(folder).iterdir()):
        raise InputError(f"{folder}: holds other files and no study.json. Choose a new or an empty folder.")
    manifest = {"format": FORMAT, "version": VERSION, "chunk_sizes": chunk_sizes, "study": study}
    _write_manifest(Path(folder, _MANIFEST), manifest)


def _resume(folder: PathLike, manifest: dict[str, Any], study: dict[str, Any]) -> None:
    """Refuses a folder with another study in it.

    More replicates may be asked for. Their number is then stored beside the study as it began, which still labels
    the chunks.
    """
    as_begun = manifest.get("study")
    if not isinstance(as_begun, dict):
        as_begun = {}
    comparable = study | {"replicates": as_begun.get("replicates")}
    if respelled(as_begun, comparable) != comparable:
        difference = _difference(respelled(manifest.get("study"), comparable), comparable)
        raise InputError(
            f"{folder}: holds a different study (they differ in: {difference}). "
            "Choose another folder, or remove this one."
        )
    wanted = study["replicates"]
    reached = manifest.get("replicates", as_begun.get("replicates", 0))
    if wanted < reached:
        raise InputError(f"{folder}: holds {reached:,} replicates of this study. Ask for as many or more.")
    if wanted > reached:
        _write_manifest(Path(folder, _MANIFEST), manifest | {"replicates": wanted})


class Checkpoint:
    """Opening a folder claims it for this study, or refuses it. The folder's own `chunk_sizes` then hold.

    `damaged` counts the chunks that were there but could not be read.
    """

    def __init__(self, folder: PathLike, study: dict[str, Any], chunk_sizes: list[int]) -> None:
        self.folder = Path(folder)
        self.damaged = 0
        # As it would come back from the file, so that the two can be compared.
        study = json.loads(json.dumps(plain(study), default=str))
        if not (self.folder / _MANIFEST).exists():
            _begin(folder, study, chunk_sizes)
        manifest, self.chunk_sizes = _read_manifest(self.folder / _MANIFEST)
        _resume(folder, manifest, study)
        self._identity = hashlib.sha256(json.dumps(manifest["study"], sort_keys=True).encode()).hexdigest()
        make_folder(self.folder / "chunks")

    def _path(self, chunk: Chunk) -> Path:
        return self.folder / "chunks" / f"{chunk.cell:05d}-{chunk.start:09d}.npz"

    def _label(self, chunk: Chunk) -> str:
        return f"{FORMAT} {VERSION} {self._identity} {chunk.cell} {chunk.start} {chunk.stop}"

    def _load(self, chunk: Chunk) -> ChunkValues | None:
        """What is stored from this chunk's start on, if it is whole and belongs here."""
        try:
            with open(self._path(chunk), "rb") as stream:
                if zipfile.ZipFile(stream).testzip() is not None:
                    return None
                stream.seek(0)
                stored = np.load(stream, allow_pickle=False)
                values = stored["values"]
                as_stored = chunk._replace(stop=chunk.start + values.shape[1])
                return values if str(stored["label"]) == self._label(as_stored) else None
        except Exception:  # A damaged zip file can raise nearly anything.
            return None

    def read(self, chunk: Chunk, columns: int) -> ChunkValues | None:
        """None if the chunk has to be computed."""
        if not self._path(chunk).exists():
            return None
        values = self._load(chunk)
        replicates = chunk.stop - chunk.start
        if values is not None:
            if values.shape[1] < replicates:
                return None  # It was the last chunk of a study that has since grown, which is no damage.
            if values.shape == (columns, replicates):
                return values
        self.damaged += 1
        return None

    def write(self, chunk: Chunk, values: ChunkValues) -> None:
        with replacing(self._path(chunk)) as stream:
            np.savez(stream, label=self._label(chunk), values=values)


def began_without_retries(folder: PathLike) -> bool:
    """A stored study keeps to the draws that it began with."""
    try:
        manifest = json.loads(read_bytes(Path(folder, _MANIFEST)))
        cells = manifest["study"]["cells"]
        return any(cell["posterior"] for cell in cells) and not any("retry" in cell for cell in cells)
    except (KeyError, TypeError, ValueError):
        return False
