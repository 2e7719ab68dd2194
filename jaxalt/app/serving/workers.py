"""The processes that do the work. A compiled program cannot be interrupted, but its process can be ended."""

import multiprocessing
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from jaxalt.app.jobs import Job, Send
from jaxalt.app.rendering import rendered
from jaxalt.app.working.process import serve

# Each takes some hundreds of MB. Further jobs wait for one.
_MOST_WORKERS = 4
# One for the next job, and one for when that must be ended or another tab asks.
_KEPT_READY = 2
_POLL_SECONDS = 0.02
# A job that is told to stop has this long to reach a place where it can. Its worker then keeps what it has traced.
_GRACE_SECONDS = 2.0
_LOST = "The calculation stopped without an answer, perhaps for lack of memory. Try fewer rows, resamples or draws."


class Worker:
    def __init__(self) -> None:
        # A forked process would inherit the server's socket and threads.
        context = multiprocessing.get_context("spawn")
        self._connection, far_end = context.Pipe()
        self._told_to_stop = context.RawValue("b", False)
        self._process = context.Process(target=serve, args=(far_end, self._told_to_stop), daemon=True)
        self._process.start()
        far_end.close()

    @property
    def is_alive(self) -> bool:
        return self._process.is_alive()

    def end(self) -> None:
        self._process.kill()
        self._process.join()

    def _relay(self, send: Send, stop: threading.Event) -> None:
        deadline = None
        while deadline is None or time.monotonic() < deadline:
            if stop.is_set() and deadline is None:
                self._told_to_stop.value = True
                deadline = time.monotonic() + _GRACE_SECONDS
            if self._connection.poll(_POLL_SECONDS):
                message = self._connection.recv()
                if message is None:
                    return
                send(message)
        self.end()

    def run(self, job: Job, folder: Path, send: Send, stop: threading.Event) -> None:
        self._told_to_stop.value = False
        try:
            self._connection.send((job, folder))
            self._relay(send, stop)
        except (EOFError, OSError):
            self.end()
            send({"panel": "trouble", "html": rendered("trouble", message=_LOST)})


class Pool:
    def __init__(self) -> None:
        self._places = threading.Semaphore(_MOST_WORKERS)
        self._lock = threading.Lock()
        self._idle = [Worker()]
        self._busy: set[Worker] = set()
        self._closed = False

    @contextmanager
    def worker(self) -> Iterator[Worker]:
        """The one that was used last, since it has most at hand."""
        with self._places:
            with self._lock:
                self._idle = [worker for worker in self._idle if worker.is_alive]
                worker = self._idle.pop() if self._idle else Worker()
                self._busy.add(worker)
            try:
                yield worker
            finally:
                self._give_back(worker)

    def _give_back(self, worker: Worker) -> None:
        with self._lock:
            self._busy.remove(worker)
            if worker.is_alive:
                self._idle.append(worker)
            # A spare starts only now, so that it takes no core from a job.
            if not self._closed and len(self._idle) + len(self._busy) < _KEPT_READY:
                self._idle.insert(0, Worker())

    def close(self) -> None:
        with self._lock:
            self._closed = True
            for worker in (*self._idle, *self._busy):
                worker.end()
