"""Sharing blocks of work among threads and devices."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from contextvars import copy_context
from functools import cache
from itertools import chain
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Shaped

from jaxalt.engine.execution.devices import devices, host, on_cpu
from jaxalt.engine.numerics.arrays import AnyArray

Item = TypeVar("Item")
Result = TypeVar("Result")

# One keeps the device busy while the other is on the host.
_THREADS_PER_ACCELERATOR = 2
# Enough that no worker waits for an item.
_IN_FLIGHT_PER_WORKER = 2
# With this many blocks for each worker, an uneven last round hardly matters.
_MANY_BLOCKS_PER_WORKER = 4


class _WorkerFlag(threading.local):
    """Whether this thread is doing one part of a larger job, and so should start no threads."""

    active = False


_in_worker = _WorkerFlag()


def to_host(tree: Result) -> Result:
    return jax.tree.map(np.asarray, tree)


def _control_groups(membership: Path) -> set[Path]:
    """Those that this process is in, and all that hold them."""
    groups = {Path()}
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, _, name = line.rpartition(":")
            group = Path(name.lstrip("/"))
            groups |= {group, *group.parents}
    return groups


def _quota_in(files: list[Path]) -> int | None:
    """In cores, from files that hold a time and then its period. None if they are missing or set no limit."""
    with suppress(OSError, ValueError, ZeroDivisionError):
        time, period = (int(word) for file in files for word in file.read_text().split())
        if time > 0:
            return math.ceil(time / period)
    return None


@cache
def cpu_quota(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int | None:
    """The cores' worth of time that a container or a batch job allows: the least over its nested control groups."""
    quotas = []
    for group in _control_groups(membership):
        old_form = root / "cpu" / group
        quotas.append(_quota_in([root / group / "cpu.max"]))
        quotas.append(_quota_in([old_form / "cpu.cfs_quota_us", old_form / "cpu.cfs_period_us"]))
    return min((quota for quota in quotas if quota is not None), default=None)


def _usable_cores() -> int:
    # Only some systems say which cores a process may use.
    cores = os.cpu_count() or 1
    if hasattr(os, "sched_getaffinity"):
        cores = len(os.sched_getaffinity(0))
    return min(cores, cpu_quota() or cores)


def worker_count() -> int:
    """Threads to run blocks on: JAXALT_THREADS, else one for each core, or two for each accelerator."""
    if _in_worker.active:
        return 1
    wanted = os.environ.get("JAXALT_THREADS", "")
    if wanted.isdecimal() and int(wanted) > 0:
        return int(wanted)
    if on_cpu():
        return max(_usable_cores(), len(devices()))
    return _THREADS_PER_ACCELERATOR * len(devices())


def as_worker(
    work: Callable[[Item], Result], item: Item, turn: int = 0, among: list[jax.Device] | None = None
) -> Result:
    """Do one part of a larger job on this thread alone, on the device whose turn it is.

    A new thread does not know the user's choice of devices, so that is passed as `among`.
    """
    among = among or devices()
    has_a_choice = among != jax.local_devices() or len(among) > 1
    device = among[turn % len(among)] if has_a_choice else None
    was_active = _in_worker.active
    _in_worker.active = True
    try:
        with jax.default_device(device):
            return host(work)(item)
    finally:
        _in_worker.active = was_active


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` over threads and devices, in order. Only a few items are in flight, so memory stays bounded."""
    workers = worker_count()
    single_item = isinstance(items, list | range) and len(items) == 1
    if workers == 1 or single_item:
        yield from map(host(work), items)
        return
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Result]] = deque()
    try:
        for turn, item in enumerate(items):
            pending.append(pool.submit(copy_context().run, as_worker, work, item, turn, devices()))
            if len(pending) > _IN_FLIGHT_PER_WORKER * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def window(
    array: Shaped[AnyArray, "items ..."], start: int, count: int, capacity: int
) -> Shaped[AnyArray, "capacity ..."]:
    """`count` entries from `start`, padded to `capacity`. An accelerator's array stays where it is."""
    if isinstance(array, jax.Array) and not on_cpu():
        return array[np.minimum(start + np.arange(capacity), start + count - 1)]
    array = np.asarray(array)
    if start + capacity <= len(array):
        return array[start : start + capacity]
    padded = np.zeros((capacity, *array.shape[1:]), array.dtype)
    padded[:count] = array[start : start + count]
    return padded


def _block_size(total: int, capacity: int, least: int) -> int:
    workers = worker_count()
    blocks = math.ceil(total / capacity)
    if blocks < _MANY_BLOCKS_PER_WORKER * workers and total >= least * workers:
        blocks = math.ceil(blocks / workers) * workers
    return math.ceil(total / blocks)


def _joined_on_device(parts: Iterator[Result]) -> Result:
    home = devices()[0]
    return jax.tree.map(lambda *leaves: jax.numpy.concatenate(leaves), *jax.device_put(list(parts), home))


def _joined_on_host(parts: Iterator[Result], total: int, size: int) -> Result:
    """Each part is copied in as it comes, so that few are in memory at once."""
    first = next(parts)
    if size == total:
        return first
    whole = jax.tree.map(lambda leaf: np.empty((total, *leaf.shape[1:]), leaf.dtype), first)
    for start, part in zip(range(0, total, size), chain([first], parts), strict=True):
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[start : start + size] = leaf
    return whole


def in_blocks(
    work: Callable[[int, int], Result], total: int, capacity: int, least: int = 64, keep_on_device: bool = False
) -> Result:
    """Call `work(start, count)` over `total` items, and join the first `count` entries of each result.

    No block has more than `capacity` items. They are shared evenly among the workers, if each then gets at least
    `least`. With `keep_on_device`, an accelerator's results are not copied to the host.
    """
    size = _block_size(total, capacity, least)
    stays_on_device = keep_on_device and not on_cpu()

    def block(start: int) -> Result:
        count = min(size, total - start)
        padded = work(start, count)
        if not stays_on_device:
            padded = to_host(padded)
        return jax.tree.map(lambda leaf: leaf[:count], padded)

    parts = in_parallel(block, range(0, total, size))
    if stays_on_device:
        return _joined_on_device(parts)
    return _joined_on_host(parts, total, size)


@contextmanager
def meanwhile(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Start `work` on another thread, if there is a core for it. The function that is given waits for its result."""
    if worker_count() == 1:
        yield cache(host(work))
        return
    chosen = jax.default_device.value

    def on_the_same_devices() -> Result:
        with jax.default_device(chosen):
            return host(work)()

    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(copy_context().run, on_the_same_devices).result
