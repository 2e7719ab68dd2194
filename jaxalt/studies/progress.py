"""A study's progress on standard error: a bar on a terminal, and a line now and then in a log file."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

_SECONDS_A_LINE = 10.0


def _in_lines(total: int) -> Callable[[int, bool], None]:
    done, start = 0, time.monotonic()
    said = start

    def advance(count: int, stored: bool) -> None:
        nonlocal done, said
        done, now = done + count, time.monotonic()
        if now - said >= max(_SECONDS_A_LINE, (now - start) / 10):
            print(f"{done:,} of {total:,} replicates after {now - start:,.0f} seconds.", file=sys.stderr, flush=True)
            said = now

    return advance


@contextmanager
def progress_of(total: int, shown: bool) -> Iterator[Callable[[int, bool], None]]:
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
