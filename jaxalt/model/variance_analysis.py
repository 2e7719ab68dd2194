"""One-way analysis of variance."""

import numpy as np
from jaxtyping import Float, Int


def equal_means_p_value(
    values: Float[np.ndarray, "rows"], groups: Int[np.ndarray, "rows"], counts: Float[np.ndarray, "rows"]
) -> float:
    """By the F test. `groups` are numbered from 0, and each row stands for `counts` equal values."""
    from scipy.special import fdtrc

    sizes = np.bincount(groups, counts)
    means = np.bincount(groups, counts * values) / sizes
    grand_mean = np.average(values, weights=counts)
    freedom_between = len(sizes) - 1
    freedom_within = sizes.sum() - len(sizes)
    between = sizes @ (means - grand_mean) ** 2 / freedom_between
    within = counts @ (values - means[groups]) ** 2 / freedom_within
    return float(fdtrc(freedom_between, freedom_within, between / within))
