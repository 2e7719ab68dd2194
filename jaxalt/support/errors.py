"""The errors that jaxalt raises on purpose, and checks shared by many arguments."""

import difflib
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real


class InputError(ValueError):
    """Bad input. The message says what was found, where, and what to do."""


class NoEstimateError(RuntimeError):
    """A number was asked of a fit or posterior that has none. The message is the verdict."""


def listed(names: Iterable[object], most: int = 15) -> str:
    words = [str(name) for name in names]
    return ", ".join(words[:most]) + (f" and {len(words) - most} more" if len(words) > most else "")


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one as a hint."""
    known = list(choices)
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f' Did you mean "{close[0]}"?' if close else ""
    return InputError(f'Unknown {kind} "{name}".{hint} Choose from: {listed(known) or "(none)"}.')


def require_number(name: str, value: object, above: float = -math.inf, below: float = math.inf) -> float:
    """`value` as a float strictly between the limits."""
    if getattr(value, "shape", None) == ():
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, Real) and above < float(value) < below:
        return float(value)
    limits = [f"{word} {limit:g}" for word, limit in (("above", above), ("below", below)) if math.isfinite(limit)]
    raise InputError(f"{name} must be a finite number{' ' * bool(limits)}{' and '.join(limits)}, not {value!r}.")


def require_count(name: str, value: object, least: int = 1, most: int = 2**63 - 1) -> int:
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    span = f"from {least:,} to {most:,}" if most < 2**63 - 1 else f"of at least {least:,}"
    raise InputError(f"{name} must be a whole number {span}, not {value!r}.")


class Faults:
    """Collects input errors, so that one message can list them all."""

    def __init__(self) -> None:
        self.messages: list[str] = []

    def add(self, message: str) -> None:
        if message not in self.messages:
            self.messages.append(message)

    @contextmanager
    def at(self, place: str = "") -> Iterator[None]:
        """Record an InputError raised inside, and go on after the block."""
        try:
            yield
        except InputError as error:
            for message in getattr(error, "faults", [str(error)]):
                self.add(f"{place}: {message}" if place else message)

    def raise_if_any(self, subject: str) -> None:
        if self.messages:
            count = len(self.messages)
            listing = "\n- ".join([f"{subject} has {count} faults:", *self.messages])
            error = InputError(listing if count > 1 else f"{subject}: {self.messages[0]}")
            error.faults = self.messages  # type: ignore[attr-defined]
            raise error
