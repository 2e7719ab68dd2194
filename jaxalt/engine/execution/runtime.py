"""Sharing blocks of work among threads and devices."""

import math
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import cache
from itertools import chain
from pathlib import Path
from typing import TypeVar

import jax
import numpy as np

from jaxalt.engine.execution.compiler import host, on_cpu
from jaxalt.engine.numerics.arrays import Numbers

Item = TypeVar("Item")
Result = TypeVar("Result")

_in_worker = threading.local()


def to_host(tree: Result) -> Result:
    return jax.tree.map(np.asarray, tree)


@cache
def cpu_quota(root: Path = Path("/sys/fs/cgroup"), membership: Path = Path("/proc/self/cgroup")) -> int | None:
    """The cores' worth of time that a container or a batch job allows: the least over its nested control groups."""
    groups, quotas = {Path()}, []
    with suppress(OSError):
        groups |= {Path(line.rpartition(":")[2].lstrip("/")) for line in membership.read_text().splitlines()}
    for group in {each for own in groups for each in (own, *own.parents)}:
        old_form = root / "cpu" / group
        for files in ([root / group / "cpu.max"], [old_form / "cpu.cfs_quota_us", old_form / "cpu.cfs_period_us"]):
            with suppress(OSError, ValueError, ZeroDivisionError):
                time, period = (int(word) for file in files for word in file.read_text().split())
                quotas += [math.ceil(time / period)] if time > 0 else []
    return min(quotas, default=None)


def worker_count() -> int:
    """Threads to run blocks on: JAXALT_THREADS, else one for each core, or two for each accelerator."""
    if getattr(_in_worker, "active", False):
        return 1
    if (wanted := os.environ.get("JAXALT_THREADS", "")).isdecimal() and int(wanted) > 0:
        return int(wanted)
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    cores = min(cores, cpu_quota() or cores)
    return max(cores, jax.local_device_count()) if on_cpu() else 2 * jax.local_device_count()


def as_worker(work: Callable[[Item], Result], item: Item, turn: int = 0) -> Result:
    """Do one piece of a larger job on this thread alone, on the device whose turn it is."""
    devices = jax.local_devices()
    before, _in_worker.active = getattr(_in_worker, "active", False), True
    try:
        with jax.enable_x64(True), jax.default_device(devices[turn % len(devices)] if len(devices) > 1 else None):
            return work(item)
    finally:
        _in_worker.active = before


def in_parallel(work: Callable[[Item], Result], items: Iterable[Item]) -> Iterator[Result]:
    """`map` over threads and devices, in order. Only a few items are in flight, so memory stays bounded."""
    workers = worker_count()
    if workers == 1 or (isinstance(items, list | range) and len(items) == 1):
        yield from map(host(work), items)
        return
    pool = ThreadPoolExecutor(workers)
    pending: deque[Future[Result]] = deque()
    try:
        for turn, item in enumerate(items):
            pending.append(pool.submit(as_worker, work, item, turn))
            if len(pending) > 2 * workers:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        pool.shutdown(cancel_futures=True)


def window(array: Numbers, start: int, count: int, capacity: int) -> Numbers:
    """`count` entries from `start`, padded to `capacity`. An accelerator's array stays where it is."""
    if isinstance(array, jax.Array) and not on_cpu():
        return array[np.minimum(start + np.arange(capacity), start + count - 1)]
    array = np.asarray(array)
    if start + capacity <= len(array):
        return array[start : start + capacity]
    padded = np.zeros((capacity, *array.shape[1:]), array.dtype)
    padded[:count] = array[start : start + count]
    return padded


def in_blocks(
    work: Callable[[int, int], Result], total: int, capacity: int, least: int = 64, keep_on_device: bool = False
) -> Result:
    """Call `work(start, count)` over `total` items, and join the first `count` entries of each result.

    The items are shared evenly among the workers, if each then gets at least `least`.
    """
    workers = worker_count()
    blocks = -(-total // capacity)
    if blocks < 4 * workers and total >= least * workers:
        blocks = -(-blocks // workers) * workers
    size = -(-total // blocks)

    def block(start: int) -> Result:
        count = min(size, total - start)
        return jax.tree.map(lambda leaf: (leaf if stay else np.asarray(leaf))[:count], work(start, count))

    stay = keep_on_device and not on_cpu()
    parts = in_parallel(block, range(0, total, size))
    if stay:
        home = jax.default_device.value or jax.local_devices()[0]
        return jax.tree.map(lambda *leaves: jax.numpy.concatenate(leaves), *jax.device_put(list(parts), home))
    first = next(parts)
    if size == total:
        return first
    whole = jax.tree.map(lambda leaf: np.empty((total, *leaf.shape[1:]), leaf.dtype), first)
    for start, part in zip(range(0, total, size), chain([first], parts), strict=True):
        for target, leaf in zip(jax.tree.leaves(whole), jax.tree.leaves(part), strict=True):
            target[start : start + size] = leaf
    return whole


@contextmanager
def meanwhile(work: Callable[[], Result]) -> Iterator[Callable[[], Result]]:
    """Start `work` on another thread, if there is a core for it. The function that is given waits for its result."""
    if worker_count() == 1:
        yield cache(host(work))
        return
    with ThreadPoolExecutor(1) as pool:
        yield pool.submit(host(work)).result


def device_memory() -> int:
    """In bytes, of the smallest device. One that does not say is taken to have 4 GiB."""
    return min((device.memory_stats() or {}).get("bytes_limit", 1 << 32) for device in jax.local_devices())
