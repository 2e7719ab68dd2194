"""What an analysis gives back."""

from dataclasses import dataclass
from typing import Generic, TypeVar

from jaxalt.fitting.summary.results import Summary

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
