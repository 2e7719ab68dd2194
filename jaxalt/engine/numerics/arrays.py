"""Types for arrays. Annotations give the dtype and the shape too, as in `Float[Array, "sets rows"]`.

A record that both NumPy code and compiled code build and read leaves the library open, as in `Float[Any, "rows"]`.
"""

from typing import TypeAlias

import numpy as np
from jax import Array

AnyArray: TypeAlias = Array | np.ndarray
"""For a record that is built with NumPy on the host, and read with JAX in compiled code."""
