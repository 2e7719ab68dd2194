import threading
import webbrowser
from contextlib import suppress
from importlib.util import find_spec
from pathlib import Path

import click

from jaxalt.cli.output import tell
from jaxalt.support.errors import InputError
from jaxalt.support.files import read_bytes

_NEEDED = ("starlette", "uvicorn", "jinja2")


def _with_its_profiles(file: Path) -> list[Path]:
    read_bytes(file)  # If it cannot be read, the terminal is the place to say so.
    profiles = file.with_suffix(".profiles.csv")
    return [file, profiles] if profiles.is_file() else [file]


@click.command("app", short_help="Analyse or plan a test in the browser.")
@click.argument("file", required=False, type=click.Path(path_type=Path))
@click.option("--no-browser", is_flag=True, help="Only print the address.")
@click.option("--port", type=click.IntRange(0, 65535), default=0, metavar="N", help="By default, any that is free.")
def command(file: Path | None, no_browser: bool, port: int) -> None:
    """Analyse or plan a test in the browser. The page is served to this machine alone.

    FILE is a table of data, or a saved fit, to start with. Profiles beside it, in NAME.profiles.csv, come with it.
    """
    if not all(map(find_spec, _NEEDED)):
        raise InputError('The app needs some more packages. In a clone of jaxalt, run: pip install ".[app]"')
    from jaxalt.app.serving.server import serve

    def announce(address: str) -> None:
        click.echo(address)
        tell("The app is at that address. Press Ctrl+C here to end it.")
        if not no_browser:
            # Some browsers do not return until they are closed.
            threading.Thread(target=webbrowser.open, args=(address,), daemon=True).start()

    with suppress(KeyboardInterrupt):
        serve(_with_its_profiles(file) if file else [], port, announce)
