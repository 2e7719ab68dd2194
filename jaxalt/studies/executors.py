"""Where chunks run: on this machine's threads and devices, or on any `concurrent.futures` executor."""

import logging
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, CancelledError, Executor, Future, wait
from functools import partial

import jaxalt
from jaxalt.engine.execution.devices import on_cpu
from jaxalt.engine.execution.runtime import as_worker, in_parallel
from jaxalt.studies.chunks import Chunk, ChunkValues, run_chunk
from jaxalt.studies.pooling import groups_of, run_group
from jaxalt.studies.scenarios import Scenario
from jaxalt.support import source
from jaxalt.support.errors import InputError

# Enough chunks to keep a large cluster busy, and few enough that their results fit in memory.
_MOST_IN_FLIGHT = 512
# An executor without workers waits silently for ever, so a long wait for the first result gets a warning.
_PATIENCE_SECONDS = 60

_log = logging.getLogger("jaxalt")
Finished = Iterator[tuple[Chunk, ChunkValues]]


def _run(cell: Scenario, seed: int, chunk: Chunk) -> tuple[Chunk, ChunkValues]:
    return chunk, run_chunk(cell, seed, chunk.start, chunk.stop)


def _release() -> tuple[str, str | None]:
    """The version, and a digest of the source."""
    return jaxalt.__version__, source.digest()


def other_release(theirs: str, ours: str) -> InputError:
    found = f"jaxalt {theirs}, but this process has {ours}"
    if theirs == ours:
        found = f"another build of jaxalt {ours}"
    return InputError(f"A worker has {found}. Its results could differ, so install the same one on every machine.")


def _run_remotely(
    release: tuple[str, str | None], cell: Scenario, seed: int, chunk: Chunk
) -> tuple[Chunk, ChunkValues]:
    if _release() != release:
        sender_version, _ = release
        raise other_release(jaxalt.__version__, sender_version)
    return _run(cell, seed, chunk)


def run_locally(cells: Sequence[Scenario], seed: int, chunks: Iterable[Chunk]) -> Finished:
    if on_cpu():
        return in_parallel(lambda chunk: _run(cells[chunk.cell], seed, chunk), chunks)
    return _run_in_groups(cells, seed, chunks)


def _run_in_groups(cells: Sequence[Scenario], seed: int, chunks: Iterable[Chunk]) -> Finished:
    for finished in in_parallel(partial(run_group, cells, seed), groups_of(cells, chunks)):
        yield from finished


def run_on(executor: Executor, cells: Sequence[Scenario], seed: int, chunks: Iterable[Chunk]) -> Finished:
    pending: set[Future[tuple[Chunk, ChunkValues]]] = set()
    patience: float | None = _PATIENCE_SECONDS

    def drain(until: int) -> Finished:
        """Yields results until no more than so many chunks are pending."""
        nonlocal patience
        while len(pending) > until:
            done = wait(pending, patience, FIRST_COMPLETED).done
            patience = None
            if not done:
                _log.warning(
                    "No work has come back after %d seconds. Check that the executor has workers.", _PATIENCE_SECONDS
                )
            for future in done:
                pending.remove(future)
                yield future.result()

    try:
        for turn, chunk in enumerate(chunks):
            work = partial(_run_remotely, _release(), cells[chunk.cell], seed)
            pending.add(executor.submit(as_worker, work, chunk, turn))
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
