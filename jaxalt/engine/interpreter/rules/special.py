"""Special functions, which are elementwise too. SciPy is imported only when one is called."""

from functools import partial

import numpy as np

from jaxalt.engine.interpreter.rules.operands import Rule, always


def _from_scipy(name: str, *operands: np.ndarray) -> np.ndarray:
    import scipy.special

    return getattr(scipy.special, name)(*operands)


def _erfc(x: np.ndarray) -> np.ndarray:
    result = _from_scipy("erfc", x)
    result[result < np.finfo(x.dtype).smallest_normal] = 0
    return result


def _log_gamma(x: np.ndarray) -> np.ndarray:
    return np.where(np.isinf(x), np.inf, _from_scipy("gammaln", x))


def _digamma(x: np.ndarray) -> np.ndarray:
    """At the pole, releases of JAX give NaN or an infinity."""
    return np.where(x == 0, np.nan, _from_scipy("digamma", x))


def _polygamma(order: np.ndarray, x: np.ndarray) -> np.ndarray:
    higher = (-1) ** (order + 1) * _from_scipy("gamma", order + 1) * _from_scipy("zeta", order + 1, x)
    return np.where(order == 0, _digamma(x), higher)


RULES: dict[str, Rule] = {
    "digamma": always(_digamma),
    "erf": always(partial(_from_scipy, "erf")),
    "erf_inv": always(partial(_from_scipy, "erfinv")),
    "erfc": always(_erfc),
    "lgamma": always(_log_gamma),
    "polygamma": always(_polygamma),
}
