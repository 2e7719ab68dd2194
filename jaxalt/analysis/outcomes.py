"""What an analysis gives back."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from jaxalt.fitting.summary.results import Summary
from jaxalt.quantities.contract import Quantity

Result = TypeVar("Result")


@dataclass(frozen=True)
class Outcome(Generic[Result]):
    """The library's `result`, with the `summary` that answers the request."""

    result: Result
    summary: Summary
    is_reliable: bool
    """False where there is no answer to rely on."""
    notes: tuple[str, ...] = ()
    """How the data were read, and what was left out."""
    quantities: Sequence[Quantity] = ()
    """Those that the request asked for."""
