"""A study's progress on standard error: a bar on a terminal, and a line now and then in a log file."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

Advance = Callable[[int, bool], None]
"""Told how many more replicates are done, and whether they were read from a folder."""

# Lines are at least so many seconds apart, and at least this share of the time so far, so that a log stays short.
_SECONDS_A_LINE = 10.0
_SHARE_A_LINE = 0.1


def _in_lines(total: int) -> Advance:
    done = 0
    start = time.monotonic()
    last_line = start

    def advance(count: int, stored: bool) -> None:
        nonlocal done, last_line
        done += count
        now = time.monotonic()
        elapsed = now - start
        if now - last_line >= max(_SECONDS_A_LINE, _SHARE_A_LINE * elapsed):
            print(f"{done:,} of {total:,} replicates after {elapsed:,.0f} seconds.", file=sys.stderr, flush=True)
            last_line = now

    return advance


@contextmanager
def progress_of(total: int, shown: bool) -> Iterator[Advance]:
    if not shown:
        yield lambda count, stored: None
        return
    if not sys.stderr.isatty():
        yield _in_lines(total)
        return
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    with Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False) as bar:
        task = bar.add_task("Replicates", total=total)

        def advance(count: int, stored: bool) -> None:
            # Stored chunks come at once, and would spoil the estimate of the time left.
            if stored:
                bar.reset(task, completed=int(bar.tasks[0].completed) + count)
            else:
                bar.advance(task, count)

        yield advance
