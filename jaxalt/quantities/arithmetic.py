"""Formulas of plain arithmetic. They are parsed here, and never run as Python."""

import math
import re
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeVar

from jaxalt.support.errors import InputError, listed

Value = TypeVar("Value")

FUNCTIONS = ("exp", "log", "sqrt")
NEGATION = "negative"
_BINARY = ("+", "-", "*", "/", "^")
# Far above any paper's formula, and far below what would exhaust Python's stack.
_DEEPEST = 40
_MOST_STEPS = 500
_LONGEST_QUOTE = 60

_TOKEN = re.compile(
    r"(?P<number>(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?)"
    r"|(?P<name>[^\W\d][\w.]*)"
    r"|`(?P<quoted>[^`]+)`"
    r"|(?P<symbol>\*\*|\S)"
)
_SPELLINGS = {"**": "^", "\N{MINUS SIGN}": "-", "\N{MULTIPLICATION SIGN}": "*"}


class Step(NamedTuple):
    """A "number", a "name" or an "operation"."""

    kind: str
    content: float | str


Steps = tuple[Step, ...]
"""A formula in postfix order: each operation follows its operands."""


class _Token(NamedTuple):
    kind: str
    text: str


_END = _Token("end", "")


class _Parser:
    def __init__(self, formula: str) -> None:
        self._formula = formula
        matches = _TOKEN.finditer(formula)
        tokens = [_Token(str(match.lastgroup), match[str(match.lastgroup)]) for match in matches]
        self._ahead = [_END, *reversed(tokens)]
        self._depth = 0
        self.steps: list[Step] = []

    def fault(self, words: str) -> InputError:
        quote = self._formula if len(self._formula) <= _LONGEST_QUOTE else f"{self._formula[:_LONGEST_QUOTE]}..."
        return InputError(f'The formula "{quote}" {words}')

    def unexpected(self) -> InputError:
        token = self._ahead[-1]
        found = "ends too soon" if token == _END else f'has "{token.text}" where that cannot stand'
        return self.fault(
            f"{found}. It may have numbers, + - * / ^, brackets, {listed(FUNCTIONS)}, and the names of parameters, in "
            "backquotes if need be."
        )

    def _takes(self, *symbols: str) -> str:
        """The next token if it is one of these, and else nothing."""
        token = self._ahead[-1]
        symbol = _SPELLINGS.get(token.text, token.text)
        if token.kind != "symbol" or symbol not in symbols:
            return ""
        self._ahead.pop()
        return symbol

    def whole(self) -> Steps:
        self._sum()
        if self._ahead[-1] != _END:
            raise self.unexpected()
        return tuple(self.steps)

    def _sum(self) -> None:
        self._product()
        while operation := self._takes("+", "-"):
            self._product()
            self.steps.append(Step("operation", operation))

    def _product(self) -> None:
        self._signed()
        while operation := self._takes("*", "/"):
            self._signed()
            self.steps.append(Step("operation", operation))

    def _signed(self) -> None:
        """A power binds more tightly than a sign, so -x^2 is negative. All nesting passes through here."""
        self._depth += 1
        if self._depth > _DEEPEST:
            raise self.fault(f"is nested more than {_DEEPEST} deep. Write it more plainly.")
        if sign := self._takes("+", "-"):
            self._signed()
            if sign == "-":
                self.steps.append(Step("operation", NEGATION))
        else:
            self._operand()
            if self._takes("^"):
                self._signed()
                self.steps.append(Step("operation", "^"))
        self._depth -= 1

    def _bracketed(self) -> None:
        self._sum()
        if not self._takes(")"):
            raise self.unexpected()

    def _operand(self) -> None:
        if self._takes("("):
            self._bracketed()
            return
        if self._ahead[-1].kind in ("symbol", "end"):
            raise self.unexpected()
        kind, text = self._ahead.pop()
        if kind == "number":
            if math.isinf(float(text)):
                raise self.fault(f"has a number too large to hold, {text:.20}. Use a smaller one.")
            self.steps.append(Step("number", float(text)))
        elif kind == "name" and self._takes("("):
            if text.casefold() not in FUNCTIONS:
                raise self.fault(f'calls "{text}", which is not one of its functions: {listed(FUNCTIONS)}.')
            self._bracketed()
            self.steps.append(Step("operation", text.casefold()))
        else:
            self.steps.append(Step("name", text))


def parsed(formula: str, earlier: Mapping[str, Steps]) -> Steps:
    """A name among the `earlier` formulas stands for that one."""
    parser = _Parser(formula)
    steps: list[Step] = []
    for step in parser.whole():
        steps += earlier.get(str(step.content), [step]) if step.kind == "name" else [step]
        if len(steps) > _MOST_STEPS:
            raise parser.fault(f"has more than {_MOST_STEPS} numbers, names and operations. Shorten it.")
    return tuple(steps)


def evaluated(steps: Steps, operand: Callable[[Step], Value], operations: Mapping[str, Callable[..., Value]]) -> Value:
    stack: list[Value] = []
    for step in steps:
        if step.kind != "operation":
            stack.append(operand(step))
            continue
        count = 2 if step.content in _BINARY else 1
        stack[-count:] = [operations[str(step.content)](*stack[-count:])]
    return stack[0]
