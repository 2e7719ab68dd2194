"""Whether stored replicates are still what the user's code gives. Its source does not show a changed global, a
changed function that it calls, or a partial's arguments, but its results do."""

import numpy as np

from jaxalt.studies.chunks import Chunk, column_keys, run_chunk
from jaxalt.studies.scenarios import Scenario
from jaxalt.support.errors import InputError, listed
from jaxalt.support.files import PathLike

_SPOT_CHECKED = 64


def _differing(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Which columns differ by more than the rounding of another machine."""
    return ~np.isclose(first, second, rtol=1e-6, atol=0, equal_nan=True).all(axis=1)


def verify_stored(cell: Scenario, seed: int, chunk: Chunk, stored: np.ndarray, folder: PathLike) -> list[str]:
    """Refuses a stale chunk. Returns a note on any method that cannot be checked."""
    few = min(_SPOT_CHECKED, stored.shape[1])
    if not _differing(run_chunk(cell, seed, chunk.start, chunk.start + few), stored[:, :few]).any():
        return []
    # A method may depend on its whole batch, or draw random numbers of its own.
    fresh, again = (run_chunk(cell, seed, chunk.start, chunk.stop) for _ in range(2))
    random, methods = _differing(fresh, again), np.array([method or "mle" for _, method, _ in column_keys(cell)])
    if (stale := _differing(fresh, stored) & ~random).any():
        raise InputError(
            f"{folder}: holds a different study: your code now gives other numbers for "
            f"{listed(dict.fromkeys(methods[stale]))}. Choose another folder, or remove this one."
        )
    return [
        f'"{method}" gives other numbers in each run, so its stored replicates could not be checked against your code.'
        for method in dict.fromkeys(methods[random])
    ]
