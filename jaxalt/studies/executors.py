"""Where chunks run: on this machine's threads and devices, or on any `concurrent.futures` executor."""

from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from contextlib import contextmanager
from functools import partial

import numpy as np

from jaxalt.errors import InputError
from jaxalt.runtime import as_worker, in_parallel
from jaxalt.studies.cells import Cell
from jaxalt.studies.chunks import Chunk, run_chunk

_MOST_IN_FLIGHT = 512
Finished = Iterator[tuple[Chunk, np.ndarray]]


def _run(cell: Cell, seed: int, chunk: Chunk) -> tuple[Chunk, np.ndarray]:
    return chunk, run_chunk(cell, seed, chunk.start, chunk.stop)


def run_locally(cells: Sequence[Cell], seed: int, chunks: Iterable[Chunk]) -> Finished:
    return in_parallel(lambda chunk: _run(cells[chunk.cell], seed, chunk), chunks)


def run_on(executor: Executor, cells: Sequence[Cell], seed: int, chunks: Iterable[Chunk]) -> Finished:
    pending: set[Future[tuple[Chunk, np.ndarray]]] = set()

    def drain(until: int) -> Finished:
        while len(pending) > until:
            for future in wait(pending, return_when=FIRST_COMPLETED).done:
                pending.remove(future)
                yield future.result()

    try:
        for turn, chunk in enumerate(chunks):
            pending.add(executor.submit(as_worker, partial(_run, cells[chunk.cell], seed), chunk, turn))
            yield from drain(_MOST_IN_FLIGHT)
        yield from drain(0)
    except (BrokenExecutor, CancelledError) as error:
        raise InputError(
            f"The workers were lost ({type(error).__name__}). Start them again and repeat the study; with an output "
            "folder it resumes."
        ) from None
    finally:
        for future in pending:
            future.cancel()


@contextmanager
def dask_executor(address: str) -> Iterator[Executor]:
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError('Dask is not installed. Install the extra: pip install "jaxalt[dask]".') from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(
            f'No Dask scheduler answers at "{address}" ({error}). Start one with: dask scheduler'
        ) from None
    with client:
        try:
            yield client.get_executor(pure=False)
        except (KilledWorker, OSError) as error:
            raise InputError(
                f"The cluster failed ({error}). Check its logs, and repeat the study; with --out it resumes."
            ) from None
