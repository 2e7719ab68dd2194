"""Per-replicate results of one cell. Large ones wait in a temporary file, and come back a column at a time."""

import tempfile
import weakref
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from jaxalt.studies.chunks import ChunkValues, Key
from jaxalt.support.errors import InputError

# So many values take 128 MB.
_MOST_IN_MEMORY = 1 << 24
_BYTES_A_VALUE = 8


class Columns:
    """`keys` gives each column's index, and `filled` counts the replicates that have come."""

    def __init__(self, keys: Sequence[Key], replicates: int) -> None:
        self.keys = {key: index for index, key in enumerate(keys)}
        self.replicates = replicates
        self.filled = 0
        self._array: ChunkValues | None = None
        if len(keys) * replicates <= _MOST_IN_MEMORY:
            self._array = np.empty((len(keys), replicates))
        else:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)

    def _seek(self, column: int, replicate: int) -> None:
        self._file.seek(_BYTES_A_VALUE * (column * self.replicates + replicate))

    def put(self, start: int, values: ChunkValues) -> None:
        count = values.shape[1]
        self.filled += count
        if self._array is not None:
            self._array[:, start : start + count] = values
            return
        try:
            for index, column in enumerate(values):
                self._seek(index, start)
                self._file.write(column.tobytes())
        except OSError as error:
            raise InputError(
                f"The temporary folder cannot hold the results ({error.strerror}). Set TMPDIR to a larger one."
            ) from None

    def __getitem__(self, key: Key) -> Float[np.ndarray, "replicates"]:
        index = self.keys[key]
        if self._array is not None:
            return self._array[index]
        self._seek(index, 0)
        return np.frombuffer(self._file.read(_BYTES_A_VALUE * self.replicates))
