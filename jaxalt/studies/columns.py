"""Per-replicate results of one cell. Large ones wait in a temporary file, and come back a column at a time."""

import tempfile
import weakref
from collections.abc import Sequence

import numpy as np

from jaxalt.studies.chunks import Key
from jaxalt.support.errors import InputError

_MOST_IN_MEMORY = 1 << 24


class Columns:
    def __init__(self, keys: Sequence[Key], replicates: int) -> None:
        self.keys, self.replicates, self.filled = {key: index for index, key in enumerate(keys)}, replicates, 0
        self._array = np.empty((len(keys), replicates)) if len(keys) * replicates <= _MOST_IN_MEMORY else None
        if self._array is None:
            self._file = tempfile.TemporaryFile()  # noqa: SIM115
            weakref.finalize(self, self._file.close)

    def put(self, start: int, values: np.ndarray) -> None:
        self.filled += values.shape[1]
        if self._array is not None:
            self._array[:, start : start + values.shape[1]] = values
            return
        try:
            for index, column in enumerate(values):
                self._file.seek(8 * (index * self.replicates + start))
                self._file.write(column.tobytes())
        except OSError as error:
            raise InputError(
                f"The temporary folder cannot hold the results ({error.strerror}). Set TMPDIR to a larger one."
            ) from None

    def __getitem__(self, key: Key) -> np.ndarray:
        if self._array is not None:
            return self._array[self.keys[key]]
        self._file.seek(8 * self.keys[key] * self.replicates)
        return np.frombuffer(self._file.read(8 * self.replicates))
