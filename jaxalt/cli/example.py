from pathlib import Path

import click

from jaxalt.cli import output
from jaxalt.data.examples import EXAMPLES, example_files
from jaxalt.support.errors import InputError
from jaxalt.support.files import read_bytes, replacing


@click.command("example")
@click.argument("name", type=click.Choice(list(EXAMPLES)))
def command(name: str) -> None:
    """Copy a bundled data set into the current folder."""
    for source in example_files(name):
        target, content = Path(source.name), read_bytes(source)
        if target.exists() and read_bytes(target) != content:
            raise InputError(f"{target}: already exists with other content. Move it away, or use another folder.")
        with replacing(target) as stream:
            stream.write(content)
        output.tell(f"Wrote {target}.")
    output.tell(f"{EXAMPLES[name]}.")
