"""Value semantics for the parts of a model, so that equal models share compiled code."""

from collections.abc import Hashable, Mapping

import numpy as np


def _frozen(value: object) -> Hashable:
    if isinstance(value, Mapping):
        return tuple((key, _frozen(item)) for key, item in value.items())
    if isinstance(value, list | tuple):
        return tuple(_frozen(item) for item in value)
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        return array.shape, tuple(array.ravel().tolist()) if array.dtype == object else array.tobytes()
    return value if isinstance(value, Hashable) else id(value)


class Record:
    """Equal to another of its class with equal attributes. Do not change one after its first use."""

    def __eq__(self, other: object) -> bool:
        return self is other or (type(self) is type(other) and _frozen(vars(self)) == _frozen(vars(other)))

    def __hash__(self) -> int:
        return hash((type(self), _frozen(vars(self))))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in vars(self).items())})"


def is_built_in(part: object) -> bool:
    """Whether its class is jaxalt's own, and no user's."""
    return type(part).__module__.startswith("jaxalt.")
