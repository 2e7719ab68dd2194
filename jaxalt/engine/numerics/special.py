"""Special functions that stay finite and accurate, with two derivatives, far into the tails.

Each branch of a `where` gets an argument that is safe for it: an unused NaN would still poison the gradient.
"""

import math
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# Stands for log(0). It is finite, so that multiplying it by zero gives zero.
LOG_ZERO = -1e30
# Stands for a log-likelihood that has lost its digits. It is below any real one.
UNRELIABLE = -1e200
_LOG_2, _SQRT_HALF_BITS = math.log(2), np.float64(math.sqrt(0.5)).view(np.int64)
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_MOST_UNROLLED = 4


def polynomial(x: Array, coefficients: Sequence[float]) -> Array:
    total = coefficients[-1] * x
    for coefficient in coefficients[-2:0:-1]:
        total = (total + coefficient) * x
    return total + coefficients[0]


def _log_one_minus(small: Array) -> Array:
    """log(1 - small) for small < 1e-3."""
    return -small * polynomial(small, [1, 1 / 2, 1 / 3, 1 / 4, 1 / 5])


def _twice_atanh(small: Array) -> Array:
    """log((1 + small) / (1 - small)) for |small| < 0.18."""
    return small * polynomial(small**2, [2 / k for k in range(1, 23, 2)])


@jax.custom_jvp
def vector_log(x: Array) -> Array:
    """log(x) for x above zero. On a CPU, XLA's own calls the C library for each element, which is several times
    slower than this arithmetic on whole vectors."""
    if jnp.result_type(x) != np.float64:
        return jnp.log(x)
    bits = lax.bitcast_convert_type(x, np.int64)
    power = (bits - _SQRT_HALF_BITS) >> 52
    fraction = lax.bitcast_convert_type(bits - (power << 52), np.float64)
    return jnp.where(x < np.inf, power.astype(np.int32) * _LOG_2 + _twice_atanh((fraction - 1) / (fraction + 1)), x)


vector_log.defjvps(lambda tangent, _, x: tangent / x)


def safe_log(x: Array) -> Array:
    return jnp.where(x > 0, vector_log(jnp.where(x > 0, x, 1.0)), LOG_ZERO)


@jax.custom_jvp
def log_extreme_cdf(y: Array) -> Array:
    """log(1 - exp(-exp(y))): the log chance of failure at log cumulative hazard y."""
    hazard = jnp.exp(jnp.minimum(y, 10.0))
    survival = jnp.exp(-hazard)
    early = y + hazard * polynomial(hazard, [-1 / 2, 1 / 24, 0, -1 / 2880])
    return jnp.where(
        hazard < 1e-2, early, jnp.where(survival < 1e-3, _log_one_minus(survival), vector_log(1 - survival))
    )


@log_extreme_cdf.defjvp
def _log_extreme_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    value = log_extreme_cdf(primals[0])
    y = jnp.where(primals[0] < 10.0, primals[0], 10.0)
    return value, tangents[0] * jnp.exp((y - value) - jnp.exp(y))


def log_minus_log_extreme_cdf(y: Array) -> Array:
    """log(-log(1 - exp(-exp(y)))), which is its own inverse."""
    late = y > 3.6
    return jnp.where(late, -jnp.exp(y), vector_log(jnp.where(late, 1.0, -log_extreme_cdf(y))))


def log_complement(log_chance: Array) -> Array:
    """log(1 - p) from log(p)."""
    return log_extreme_cdf(safe_log(-log_chance))


def log_exprel(y: Array) -> Array:
    """log((exp(y) - 1) / y)."""
    near = jnp.abs(y) < 0.1
    small, size = jnp.where(near, y, 0.0), jnp.where(near, 1.0, jnp.abs(y))
    series = small / 2 + polynomial(small**2, [0, 1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800])
    return jnp.where(near, series, jnp.where(y > 0, y, 0.0) + vector_log((1 - jnp.exp(-size)) / size))


def log1p_ratio(x: Array) -> Array:
    """log(1 + x) / x."""
    near = jnp.abs(x) < 1e-2
    small, far = jnp.where(near, x, 0.0), jnp.where(near, 1.0, x)
    return jnp.where(near, polynomial(-small, [1 / k for k in range(1, 10)]), jnp.log1p(far) / far)


@jax.custom_jvp
def softplus(x: Array) -> Array:
    """log(1 + exp(x))."""
    rest = jnp.exp(-jnp.abs(x))
    large = rest > 0.41
    return jnp.maximum(x, 0.0) + (large * _LOG_2 + _twice_atanh(jnp.where(large, rest - 1, rest) / (rest + 2 + large)))


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x = primals[0]
    rest = jnp.exp(jnp.where(x > 0, -x, x))
    return softplus(x), tangents[0] * (jnp.where(x > 0, 1.0, rest) / (1 + rest))


def log_sum(first: Array, second: Array) -> Array:
    """log(exp(first) + exp(second))."""
    larger, smaller = jnp.where(first > second, first, second), jnp.where(first > second, second, first)
    return larger + softplus(smaller - larger)


def log_running_sums(logs: Array) -> Array:
    """log(cumsum(exp(logs))) along each row. A tree of sums is unrolled, and with derivatives a long one takes minutes
    to compile, so long rows get a loop."""
    if logs.shape[1] <= _MOST_UNROLLED:
        return lax.associative_scan(jnp.logaddexp, logs, axis=1)

    def add(total: Array, column: Array) -> tuple[Array, Array]:
        total = jnp.logaddexp(total, column)
        return total, total

    return lax.scan(add, jnp.full_like(logs[:, 0], 2 * LOG_ZERO), logs.T)[1].T


def log_softplus(x: Array) -> Array:
    early = x < -36.0
    return jnp.where(early, x, vector_log(softplus(jnp.where(early, 0.0, x))))


def log_expm1(x: Array) -> Array:
    return x + log_extreme_cdf(jnp.log(x))


_MILLS_TERMS = [(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(11)]


def _normal_tail(x: Array) -> tuple[Array, Array, Array]:
    """Whether x is far down, the smaller tail if it is not, and if it is, 1 / x^2 for the asymptotic series."""
    far = x < -20.0
    return far, lax.erfc(jnp.abs(jnp.where(far, 0.0, x)) * math.sqrt(0.5)) / 2, jnp.where(far, x, 20.0) ** -2


@jax.custom_jvp
def _normal_ratio(x: Array) -> Array:
    """phi(x) / Phi(x)."""
    far, tail, small = _normal_tail(x)
    density = jnp.exp(-(x**2) / 2 - LOG_SQRT_2PI)
    return jnp.where(far, -x, density) / jnp.where(
        far, polynomial(small, _MILLS_TERMS), jnp.where(x < 0, tail, 1 - tail)
    )


@_normal_ratio.defjvp
def _normal_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    x, ratio = primals[0], _normal_ratio(primals[0])
    far, _, small = _normal_tail(x)
    # Far down, ratio + x cancels, so it comes from the series.
    excess = jnp.where(far, -ratio * small * polynomial(small, _MILLS_TERMS[1:]), ratio + x)
    return ratio, -ratio * excess * tangents[0]


@jax.custom_jvp
def log_normal_cdf(x: Array) -> Array:
    """log Phi(x)."""
    far, tail, small = _normal_tail(x)
    inside = jnp.where(far, polynomial(small, _MILLS_TERMS) * jnp.sqrt(small), jnp.where(x < 0, tail, 1 - tail))
    value = vector_log(inside) + jnp.where(far, -(x**2) / 2 - LOG_SQRT_2PI, 0.0)
    return jnp.where((x > 0) & (tail < 1e-3), _log_one_minus(tail), value)


@log_normal_cdf.defjvp
def _log_normal_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    return log_normal_cdf(primals[0]), _normal_ratio(primals[0]) * tangents[0]


def log_tanh_sinh(steps: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The log nodes on (0, 1) of a tanh-sinh rule at these even steps, and its log weights."""
    log_nodes, log_complements = (-np.logaddexp(0, sign * np.pi * np.sinh(steps)) for sign in (-1, 1))
    return log_nodes, log_nodes + log_complements + np.log(np.pi * np.cosh(steps) * (steps[1] - steps[0]))


def log_mills(x: Array) -> Array:
    """The log of Mills' ratio, Phi(-x) / phi(x)."""
    up, down = jnp.where(x > 0, x, 0.0), jnp.where(x > 0, 0.0, x)
    return jnp.where(x > 0, -jnp.log(_normal_ratio(-up)), log_normal_cdf(-down) + down**2 / 2 + LOG_SQRT_2PI)


_STEPS = np.arange(-3.5, 4.3, 0.1)
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_WEIGHTS = 0.1 * _NODES * (1 + np.exp(-_STEPS))


def log_gamma_tails(shape: Array, log_x: Array) -> tuple[Array, Array]:
    """The logs of the lower and upper regularised incomplete gamma functions.

    JAX's own has no second derivative in the shape. This integrates the smaller tail by a
    double-exponential rule, which autodiff can go through.
    """
    shape, log_x = jnp.broadcast_arrays(shape, log_x)
    x = jnp.exp(log_x)
    early = x < shape + 1
    a, low, high = shape[..., None], jnp.where(early, x, 0.0)[..., None], jnp.where(early, shape + 1, x)[..., None]
    low_span = lax.stop_gradient(1 / (jnp.maximum(a - low, 0) + jnp.minimum(a, jnp.sqrt(a))))
    high_span = lax.stop_gradient(high / (high - a + jnp.sqrt(a)))
    down, up = low_span * _NODES.reshape(*[1] * x.ndim, -1), high_span * _NODES.reshape(*[1] * x.ndim, -1)
    below = low_span * jnp.exp(-a * down - low * jnp.expm1(-down))
    above = high_span * jnp.exp((a - 1) * jnp.log1p(up / high) - up)
    integral = (jnp.where(early[..., None], below, above) * _WEIGHTS.reshape(*[1] * x.ndim, -1)).sum(axis=-1)
    tail = shape * log_x - x - lax.lgamma(shape) + jnp.log(integral) - jnp.where(early, 0.0, log_x)
    rest = log_complement(tail)
    return jnp.where(early, tail, rest), jnp.where(early, rest, tail)
