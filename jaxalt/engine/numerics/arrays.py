"""Types for arrays. Annotations give the dtype and the shape too, as in `Float[Array, "sets rows"]`."""

from typing import Any, TypeAlias

import numpy as np
from jax import Array

AnyArray: TypeAlias = Array | np.ndarray
"""For a record that is built with NumPy on the host, and read with JAX in compiled code."""

Numbers: TypeAlias = Any
"""An array of either kind, a scalar, or None. It is for records that many packages read in different ways."""
