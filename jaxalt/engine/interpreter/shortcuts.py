"""Operations whose result is one of their operands, so that they need no step."""

from collections.abc import Sequence

from jaxalt.engine.interpreter.drafts import Value

_UNCHANGING = frozenset(["copy", "copy_p", "stop_gradient"])
# Any elements of an array whose elements are all the same, are the same too.
_MOVING = frozenset(["broadcast_in_dim", "dynamic_slice", "reshape", "rev", "slice", "squeeze", "tile", "transpose"])
# The number that leaves the first operand as it is, and the operations in which the order does not matter.
_NEUTRAL = {"add": 0, "add_any": 0, "sub": 0, "or": 0, "mul": 1, "div": 1}
_COMMUTING = frozenset(["add", "add_any", "or", "mul"])


def _chosen_case(choice: Value, cases: Sequence[Value]) -> Value | None:
    for number, case in enumerate(cases):
        if choice.is_always(number):
            return case
    return cases[0] if len(set(cases)) == 1 else None


def _absorbing_zero(primitive: str, inputs: Sequence[Value]) -> Value | None:
    if primitive in ("mul", "div") and inputs[0].is_always(0):
        return inputs[0]
    if primitive == "mul" and inputs[1].is_always(0):
        return inputs[1]
    return None


def shortcut(primitive: str, inputs: Sequence[Value], exact_zeros: bool) -> Value | None:
    """With `exact_zeros`, zero times anything is zero. Otherwise the product is worked out, since it may be NaN."""
    if primitive in _UNCHANGING or (primitive in _MOVING and inputs[0].held == ()):
        return inputs[0]
    if primitive == "select_n":
        return _chosen_case(inputs[0], inputs[1:])
    if primitive == "reduce_sum" and inputs[0].is_always(0):
        return inputs[0]
    if primitive not in _NEUTRAL:
        return None
    left, right = inputs
    if right.is_always(_NEUTRAL[primitive]):
        return left
    if primitive in _COMMUTING and left.is_always(_NEUTRAL[primitive]):
        return right
    return _absorbing_zero(primitive, inputs) if exact_zeros else None
