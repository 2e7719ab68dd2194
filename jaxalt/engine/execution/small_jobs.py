"""Small jobs run on NumPy, until that has cost about as much as compiling them would."""

import os
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from jaxalt.engine.execution import cache as disk
from jaxalt.engine.execution.devices import on_cpu
from jaxalt.engine.interpreter.blocks import Meter, OverBudget, Unsupported
from jaxalt.engine.interpreter.programs import Program, program_of
from jaxalt.engine.numerics.arrays import AnyArray

# Tracing a program for XLA and compiling it take about so long.
_COMPILING_SECONDS = 0.2
_COMPILING_SECONDS_A_STEP = 2e-3
# In elements. NumPy keeps every intermediate array in memory, where XLA fuses most of them away.
_LARGEST_ARGUMENT = 1 << 19
_LARGEST_INTERMEDIATE = 1 << 22

_in_a_batch = ContextVar("in_a_batch", default=False)


@contextmanager
def always_compiled() -> Iterator[None]:
    """For work on a batch, whose digits must not depend on how it is divided, or on what ran before it."""
    token = _in_a_batch.set(True)
    try:
        yield
    finally:
        _in_a_batch.reset(token)


def uses_numpy() -> bool:
    return os.environ.get("JAXALT_NUMPY") != "off" and not _in_a_batch.get() and on_cpu()


def is_small(arguments: Sequence[AnyArray]) -> bool:
    return uses_numpy() and all(argument.size <= _LARGEST_ARGUMENT for argument in arguments)


class NeedsCompiling(Exception):
    """The job is not one for NumPy after all."""


def _program(function: Callable[..., Any], arguments: Sequence[AnyArray], path: Path | None) -> Program | None:
    stored = None if path is None else disk.read(path)
    if isinstance(stored, Program):
        return stored
    try:
        program = program_of(function, arguments)
    except Unsupported:
        return None
    if path is not None:
        disk.write(path, program)
    return program


class SmallJob:
    """A function of arrays of one shape, and what is left of its budget. Its program is kept at `path`, if any."""

    def __init__(self, function: Callable[..., Any], arguments: Sequence[AnyArray], path: Path | None) -> None:
        self._program = _program(function, arguments, path)
        self._path = path
        self._seconds_left = 0.0
        if self._program is not None and self._program.block.largest <= _LARGEST_INTERMEDIATE:
            self._seconds_left = _COMPILING_SECONDS + _COMPILING_SECONDS_A_STEP * self._program.block.total_steps

    def run(self, arguments: Sequence[AnyArray]) -> Any:
        """Once this has raised NeedsCompiling, it always does."""
        if self._program is None or self._seconds_left <= 0:
            raise NeedsCompiling
        meter = Meter(allowed=self._seconds_left)
        try:
            result = self._program.run(meter, arguments)
        except Exception as error:  # Whatever went wrong, XLA settles it.
            self._seconds_left = 0.0
            if self._path is not None and not isinstance(error, OverBudget):
                disk.discard(self._path)
            raise NeedsCompiling from error
        self._seconds_left -= meter.spent
        return result
