"""The templates. They escape all that they are given, but for HTML that jaxalt's own renderers made."""

from collections.abc import Iterable
from functools import cache

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from jaxalt.support.display import Block, as_html, printable


def _blocks(blocks: Iterable[Block]) -> Markup:
    return Markup(as_html(blocks))


@cache
def _environment() -> Environment:
    environment = Environment(
        loader=PackageLoader("jaxalt.app"),
        autoescape=True,
        undefined=StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"blocks": _blocks, "printable": printable}
    return environment


def rendered(template: str, **values: object) -> str:
    return _environment().get_template(f"{template}.html").render(values)
