"""A Dask cluster as an executor, which carries on while workers come and go."""

import logging
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, Executor, Future, InvalidStateError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING, Any, TypeVar

import jaxalt
from jaxalt.options.cures import cure
from jaxalt.studies.executors import other_release
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice

if TYPE_CHECKING:
    import distributed

Result = TypeVar("Result")

# A scheduler that is running answers well within this.
_CONNECT_SECONDS = 10
# Dask gives a task up once three workers have died with it. A batch system ends workers that often, so it is sent
# again, up to so many times in all.
_MOST_TRIES = 5
# So many results are fetched at once. One that was lost with its worker keeps a thread until it has been made again.
_FETCHING_THREADS = 8

_log = logging.getLogger("jaxalt")


class _DaskExecutor(Executor):
    """Dask's own executor fails if a worker leaves just after its result was fetched."""

    def __init__(self, client: "distributed.Client") -> None:
        self._client = client
        self._fetchers = ThreadPoolExecutor(_FETCHING_THREADS)
        self._tasks: set[distributed.Future] = set()

    def submit(self, function: Callable[..., Result], /, *args: Any, **kwargs: Any) -> Future[Result]:
        outcome: Future[Result] = Future()
        self._send(partial(function, *args, **kwargs), outcome, tries=1)
        return outcome

    def _send(self, work: Callable[[], Result], outcome: Future[Result], tries: int) -> None:
        task = self._client.submit(work, pure=False)
        self._tasks.add(task)

        def fetch_soon(_: object) -> None:
            with suppress(RuntimeError):  # The study has ended meanwhile.
                self._fetchers.submit(self._fetch, task, work, outcome, tries)

        task.add_done_callback(fetch_soon)

    def _fetch(
        self, task: "distributed.Future", work: Callable[[], Result], outcome: Future[Result], tries: int
    ) -> None:
        from distributed import KilledWorker

        with suppress(InvalidStateError):  # The outcome is no longer wanted.
            try:
                try:
                    outcome.set_result(task.result())
                except (KilledWorker, CancelledError):
                    if tries == _MOST_TRIES or self._client.status != "running":
                        raise
                    self._send(work, outcome, tries + 1)
            except BaseException as error:
                outcome.set_exception(error)
            finally:
                self._tasks.discard(task)

    def shutdown(self, wait: bool = True, *, cancel_futures: bool = False) -> None:
        """The client may be the user's, so only this study's tasks are stopped."""
        self._fetchers.shutdown(wait=False, cancel_futures=True)
        if self._tasks and self._client.status == "running":
            with suppress(OSError):
                self._client.cancel(list(self._tasks))


def _installed_version() -> Callable[[], str]:
    """A local function travels as code, and not as a name that the worker must have."""

    def ask() -> str:
        try:
            return __import__("jaxalt").__version__
        except ImportError:
            return "missing"

    return ask


def _check_workers(client: "distributed.Client") -> None:
    """They are asked in a way that any release can answer, since an older one could not even unpack the work."""
    versions = client.run(_installed_version(), on_error="ignore")
    other_versions = set(versions.values()) - {jaxalt.__version__}
    if other_versions:
        raise other_release(other_versions.pop(), jaxalt.__version__)
    if not versions:
        address = client.scheduler_info().get("address", "ADDRESS")
        _log.warning("The scheduler has no workers, so the study waits. Start one: dask worker %s", address)


def _connected(cluster: object) -> "distributed.Client":
    from distributed import Client

    if not (isinstance(cluster, str) or hasattr(cluster, "scheduler_address")):
        raise InputError(
            "The executor must be a concurrent.futures executor, a Dask Client or cluster, or a scheduler's address, "
            f"not {type(cluster).__name__}."
        )
    try:
        return Client(cluster, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise InputError(
            f'No Dask scheduler answers at "{cluster}" ({error}). Start one with: dask scheduler'
        ) from None


@contextmanager
def dask_executor(cluster: object) -> Iterator[Executor]:
    """For a Client, a cluster, or a scheduler's address. What the user made is left running."""
    try:
        from distributed import Client, KilledWorker
    except ImportError:
        raise InputError('Dask is not installed. Install the extra: pip install "jaxalt[dask]".') from None
    with ExitStack() as stack:
        client = cluster if isinstance(cluster, Client) else stack.enter_context(_connected(cluster))
        if client.status != "running":
            raise InputError("The Dask client is closed. Make a new one.")
        try:
            _check_workers(client)
            yield stack.enter_context(_DaskExecutor(client))
        except (KilledWorker, OSError) as error:
            template = "The cluster failed ({error}). Check its logs, and repeat the study; with {out} it resumes."
            raise InputError(notice("cluster-failed", template, error=error, out=cure("out"))) from None
