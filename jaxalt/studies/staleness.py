"""Whether stored replicates are still what the user's code gives. Its source does not show a changed global, a
changed function that it calls, or a partial's arguments, but its results do."""

import numpy as np
from jaxtyping import Bool

from jaxalt.studies.chunks import Chunk, ChunkValues, column_keys, run_chunk
from jaxalt.studies.scenarios import Scenario
from jaxalt.support.errors import InputError, listed
from jaxalt.support.files import PathLike

# So many replicates are computed again first. If they agree, the rest are trusted.
_SPOT_CHECKED = 64
# The rounding of another machine stays within this.
_RELATIVE_TOLERANCE = 1e-6


def _differing(first: ChunkValues, second: ChunkValues) -> Bool[np.ndarray, "columns"]:
    close = np.isclose(first, second, rtol=_RELATIVE_TOLERANCE, atol=0, equal_nan=True)
    return ~close.all(axis=1)


def verify_stored(cell: Scenario, seed: int, chunk: Chunk, stored: ChunkValues, folder: PathLike) -> list[str]:
    """Refuses a stale chunk. Returns a note on any method that cannot be checked."""
    count = min(_SPOT_CHECKED, stored.shape[1])
    spot_check = run_chunk(cell, seed, chunk.start, chunk.start + count)
    if not _differing(spot_check, stored[:, :count]).any():
        return []

    # A method may depend on its whole batch, or draw random numbers of its own.
    fresh = run_chunk(cell, seed, chunk.start, chunk.stop)
    again = run_chunk(cell, seed, chunk.start, chunk.stop)
    is_random = _differing(fresh, again)
    is_stale = _differing(fresh, stored) & ~is_random
    methods = np.array([key.method or "mle" for key in column_keys(cell)])
    if is_stale.any():
        raise InputError(
            f"{folder}: holds a different study: your code now gives other numbers for "
            f"{listed(dict.fromkeys(methods[is_stale]))}. Choose another folder, or remove this one."
        )
    return [
        f'"{method}" gives other numbers in each run, so its stored replicates could not be checked against your code.'
        for method in dict.fromkeys(methods[is_random])
    ]
