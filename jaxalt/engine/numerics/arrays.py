"""The type of an array in a record that passes between the host and compiled code."""

from typing import Any, TypeAlias

# A NumPy array on the host, and a JAX array or tracer in compiled code. Their stubs share no type that can do sums.
Numbers: TypeAlias = Any
