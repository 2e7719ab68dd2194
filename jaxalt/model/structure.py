"""Models as arguments of compiled code, which sees their structure and none of the user's names."""

from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any, Self

import jax

from jaxalt.model.parameters import Parameter
from jaxalt.stress.exposure import Predictor
from jaxalt.stress.relations import nameless_relation


def _nameless(part: object) -> object:
    if isinstance(part, Structured):
        return part.structure
    if isinstance(part, Parameter):
        return Parameter(name="", range=part.range, role=part.role, floor=part.floor)
    if isinstance(part, Predictor):
        return part._replace(relations=tuple(map(nameless_relation, part.relations)))
    if type(part) is tuple:
        return tuple(map(_nameless, part))
    return part


@dataclass(frozen=True)
class Structured:
    """`given` is the model as the user sees it, which `given_model` hands out.

    Fields that are not compared stay out of compiled code.
    """

    given: object = field(default=None, compare=False, repr=False, kw_only=True)

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(cls, lambda model: ((), model.structure), lambda structure, _: structure)

    @cached_property
    def structure(self) -> Self:
        """The same model without the user's names."""
        compared = [member.name for member in fields(self) if member.compare]
        parts: dict[str, Any] = {name: _nameless(getattr(self, name)) for name in compared}
        return type(self)(**parts)

    def __str__(self) -> str:
        return str(self.given)
