"""The command line. Nothing here imports JAX until a command has work to do."""

import gc
import os
import sys
from typing import Any

import click

from jaxalt import __version__
from jaxalt.cli import app, example
from jaxalt.cli.analyses import COMMANDS
from jaxalt.cli.output import BAD_INPUT, NO_ANSWER, heartbeat
from jaxalt.support.display import printable
from jaxalt.support.errors import InputError, NoEstimateError, OutOfMemory
from jaxalt.support.notices import FrontEnd, speaking_to

# A study shows its own progress, and the app is meant to go on.
_NO_HEARTBEAT = ("study", "app")


class _Commands(click.Group):
    def invoke(self, context: click.Context) -> Any:
        try:
            with heartbeat(lambda: context.invoked_subcommand not in _NO_HEARTBEAT), speaking_to(FrontEnd.COMMAND_LINE):
                return super().invoke(context)
        except (InputError, NoEstimateError) as error:
            click.echo(printable(f"Error: {error}"), err=True)
            context.exit(BAD_INPUT if isinstance(error, InputError) else NO_ANSWER)
        except MemoryError as error:
            advice = (
                str(error)
                if isinstance(error, OutOfMemory)
                else "out of memory. Use fewer rows, replicates or resamples."
            )
            click.echo(f"Error: {advice}", err=True)
            context.exit(BAD_INPUT)
        except KeyboardInterrupt:
            click.echo("Interrupted. A study with --out resumes when you repeat the command.", err=True)
            context.exit(130)


@click.group(cls=_Commands, context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100})
@click.version_option(__version__, prog_name="jaxalt")
def commands() -> None:
    """Accelerated life testing: fits, intervals, posteriors, simulation studies and test plans.

    The exit status is 0 with an answer, 2 for bad input, and 3 when there is no answer to rely on.
    """


for _command in (*COMMANDS, app.command, example.command):
    commands.add_command(_command)


def main() -> None:
    # A console that lacks a character, such as a degree sign, should not stop the answer.
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    # Recording where each operation came from, and sweeping for garbage meanwhile, take a third of JAX's tracing.
    os.environ.setdefault("JAX_TRACEBACK_IN_LOCATIONS_LIMIT", "0")
    os.environ.setdefault("JAX_INCLUDE_FULL_TRACEBACKS_IN_LOCATIONS", "0")
    gc.set_threshold(200_000, 20, 20)
    try:
        commands(prog_name="jaxalt")
    finally:
        # Nor is a last sweep at exit of any use.
        gc.freeze()
