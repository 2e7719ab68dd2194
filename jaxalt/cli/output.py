"""What commands print."""

import shlex
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import click

from jaxalt.support.display import Block, Caution, as_text, blocks_of
from jaxalt.support.files import to_json
from jaxalt.support.progress import Progress

if TYPE_CHECKING:
    from jaxalt import Demonstration, Optimum, Summary
    from jaxalt.analysis.outcomes import Outcome

BAD_INPUT = 2
NO_ANSWER = 3
# Seconds of silence before a command says that it is alive.
_PATIENCE = 20.0


def tell(text: str) -> None:
    click.echo(as_text([text]), err=True)


@contextmanager
def heartbeat(wanted: Callable[[], bool]) -> Iterator[None]:
    """Say now and then that a long command is alive, in plain lines that suit a log file too."""
    ended, start = threading.Event(), time.monotonic()

    def beat() -> None:
        while not ended.wait(max(_PATIENCE, (time.monotonic() - start) / 2)) and wanted():
            tell(f"Still working after {time.monotonic() - start:.0f} seconds.")

    threading.Thread(target=beat, daemon=True).start()
    try:
        yield
    finally:
        ended.set()


class Console(Progress):
    """Answers go to standard output, and all else to standard error."""

    def __init__(self, as_json: bool) -> None:
        self.command = shlex.join(["jaxalt", *sys.argv[1:]])
        self._as_json = as_json
        self._blocks_shown = 0

    def say(self, sentence: str) -> None:
        tell(sentence)

    def first_answer(self, blocks: Sequence[Block]) -> None:
        if not self._as_json:
            click.echo(as_text(list(blocks)) + "\n")
            self._blocks_shown = len(blocks)

    def show(self, summary: "Summary | Optimum | Demonstration", notes: Sequence[str] = ()) -> None:
        blocks = blocks_of(summary)
        if self._as_json:
            click.echo(to_json(summary.to_dict()))
        else:
            body: list[Block] = [block for block in blocks if not isinstance(block, Caution)]
            if notes:
                body.append("\n".join(notes))
            click.echo(as_text(body[self._blocks_shown :]))
        for block in blocks:
            if isinstance(block, Caution):
                click.echo(as_text([block]), err=True)

    def finish(self, outcome: "Outcome", report: str | None = None) -> None:
        self.show(outcome.summary, outcome.notes)
        if report:
            tell(f"Wrote {report}.")
        if not outcome.is_reliable:
            click.get_current_context().exit(NO_ANSWER)
