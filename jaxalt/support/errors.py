"""The errors that jaxalt raises on purpose, and checks shared by many arguments."""

import difflib
import math
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from numbers import Integral, Real

from jaxalt.support.notices import passed_on

_LARGEST_INT64 = 2**63 - 1


class _Refusal(Exception):
    @property
    def notice(self) -> str:
        """The message, with its code and cures if it has any. One that quotes the error before it has that one's."""
        message = self.args[0] if self.args else ""
        earlier = self.__context__
        if isinstance(earlier, _Refusal) and str(earlier) in str(message):
            return passed_on(str(message), message, earlier.notice)
        return passed_on(str(message), message)


class InputError(_Refusal, ValueError):
    """Bad input. The message says what was found, where, and what to do."""


class NoEstimateError(_Refusal, RuntimeError):
    """A number was asked of a fit or posterior that has none. The message is the verdict."""


class OutOfMemory(MemoryError):
    """A device has too little. `excess` is what was needed over what there is, where that is known."""

    def __init__(self, excess: float | None = None) -> None:
        super().__init__(
            "The device is out of memory. Use fewer rows, replicates or resamples, close other programs that use it, "
            "or use the CPU: set the environment variable JAX_PLATFORMS=cpu."
        )
        self.excess = excess

    def __reduce__(self) -> tuple[type, tuple[float | None]]:
        return type(self), (self.excess,)


def listed(names: Iterable[object], most: int = 15) -> str:
    """The first `most` names with commas between them, and a count of the rest."""
    words = [str(name) for name in names]
    text = ", ".join(words[:most])
    if len(words) > most:
        text += f" and {len(words) - most} more"
    return text


def unknown(kind: str, name: object, choices: Iterable[str]) -> InputError:
    """The error for a name that is not among `choices`, with the nearest one as a hint."""
    known = list(choices)
    close = difflib.get_close_matches(str(name), known, n=1)
    hint = f' Did you mean "{close[0]}"?' if close else ""
    return InputError(f'Unknown {kind} "{name}".{hint} Choose from: {listed(known) or "(none)"}.')


def require_number(name: str, value: object, above: float = -math.inf, below: float = math.inf) -> float:
    """`value` as a float strictly between the limits."""
    if getattr(value, "shape", None) == ():  # A scalar of NumPy or JAX.
        value = value.item()  # type: ignore[attr-defined]
    if isinstance(value, Real) and above < float(value) < below:
        return float(value)
    limits = []
    if math.isfinite(above):
        limits.append(f"above {above:g}")
    if math.isfinite(below):
        limits.append(f"below {below:g}")
    wanted = "a finite number"
    if limits:
        wanted += " " + " and ".join(limits)
    raise InputError(f"{name} must be {wanted}, not {value!r}.")


def require_count(name: str, value: object, least: int = 1, most: int = _LARGEST_INT64) -> int:
    """`value` as an int from `least` to `most`, both included."""
    if isinstance(value, Integral) and not isinstance(value, bool) and least <= int(value) <= most:
        return int(value)
    if most < _LARGEST_INT64:
        raise InputError(f"{name} must be a whole number from {least:,} to {most:,}, not {value!r}.")
    raise InputError(f"{name} must be a whole number of at least {least:,}, not {value!r}.")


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
            # An error from `raise_if_any` is taken apart again, so that lists do not nest.
            for message in getattr(error, "faults", [error.notice]):
                self.add(passed_on(f"{place}: {message}", message) if place else message)

    def raise_if_any(self, subject: str) -> None:
        if not self.messages:
            return
        if len(self.messages) == 1:
            sentence = f"{subject}: {self.messages[0]}"
        else:
            headline = f"{subject} has {len(self.messages)} faults:"
            sentence = "\n- ".join([headline, *self.messages])
        error = InputError(passed_on(sentence, *self.messages))
        error.faults = self.messages  # type: ignore[attr-defined]
        raise error
