"""The interval methods by name. They are listed in `support/names.py`, which the command line reads without JAX."""

from importlib import import_module

from jaxalt.fitting.intervals.contract import IntervalMethod
from jaxalt.support.errors import unknown
from jaxalt.support.names import METHOD_CLASSES, METHODS


def _made(module: str, class_name: str) -> IntervalMethod:
    method_class = getattr(import_module(f"{__package__}.{module}"), class_name)
    return method_class()


INTERVAL_METHODS = {name: _made(*place) for name, place in METHOD_CLASSES.items()}


def method_named(name: str) -> IntervalMethod:
    if name not in INTERVAL_METHODS:
        raise unknown("interval method", name, METHODS)
    return INTERVAL_METHODS[name]
