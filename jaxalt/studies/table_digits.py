"""One way to write all the numbers of a column, so that their digits line up."""

import math
from collections.abc import Iterable

# From the first size on, decimals are noise. From the second, a number is too long to write out.
_WHOLE_FROM = 100
_SCIENTIFIC_FROM = 1e6
_SCIENTIFIC = ".2e"
# A column of large and small numbers has only the decimals that give the smallest so many digits.
_LEAST_DIGITS = 3


def column_format(values: Iterable[float], digits: int) -> str:
    """A format specification. `digits` is the most decimal places."""
    sizes = [abs(value) for value in values if value and math.isfinite(value)]
    if not sizes:
        return f"z.{digits}f"
    all_round_to_zero = digits > 0 and not round(max(sizes), digits)
    if max(sizes) >= _SCIENTIFIC_FROM or all_round_to_zero:
        return _SCIENTIFIC
    places = digits
    if max(sizes) >= _WHOLE_FROM:
        whole_digits = math.floor(math.log10(min(sizes))) + 1
        places = min(max(_LEAST_DIGITS - whole_digits, 0), digits)
    # With "z", a number that rounds to 0 has no sign.
    return f"z,.{places}f"


def written(value: float, specification: str) -> str:
    return "" if math.isnan(value) else format(value, specification)
