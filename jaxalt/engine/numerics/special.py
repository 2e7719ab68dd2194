"""Special functions that stay finite and accurate, with two derivatives, far into the tails.

Each branch of a `where` gets an argument that is safe for it: an unused NaN would still poison the gradient.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Bool, Float

from jaxalt.engine.interpreter.marks import traced_for_numpy
from jaxalt.engine.numerics.algebra import along_last_axis

# Stands for log(0). It is finite, so that multiplying it by zero gives zero.
LOG_ZERO = -1e30
# Stands for a log-likelihood that has lost its digits. It is below any real one.
UNRELIABLE = -1e200
LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)
_LOG_2 = math.log(2)

# For taking a 64-bit float apart into a power of two, and a fraction between sqrt(1/2) and sqrt(2).
_MANTISSA_BITS = 52
_SQRT_HALF_BITS = np.float64(math.sqrt(0.5)).view(np.int64)
# Taken apart like that, zero is this number.
_ZERO_BY_ITS_BITS = 2.0**-1023

# Below each of these, the direct formula loses digits to cancellation, and a short series has them all.
_SMALL_COMPLEMENT = 1e-3
_SMALL_HAZARD = 1e-2
_SMALL_FOR_EXPREL = 0.1
_SMALL_FOR_LOG1P = 1e-2

# At this log cumulative hazard, the survival exp(-exp(y)) has underflowed to zero.
_LARGEST_LOG_HAZARD = 10.0
# Past this one, the survival is below rounding, so that it equals -log(1 - survival).
_LATE_LOG_HAZARD = 3.6
# About sqrt(2) - 1. Above it, 1 + x is halved, so that `_twice_atanh` gets a small argument.
_HALVE_ABOVE = 0.41
# Below this, exp(x) is below rounding, so that it equals softplus(x).
_SOFTPLUS_IS_EXP = -36.0
# This many standard deviations down, the normal tail comes from its asymptotic series, well before erfc underflows.
_FAR_SCORE = 20.0
# That series, for |x| Phi(x) / phi(x) in powers of 1 / x^2.
_MILLS_TERMS = [(-1) ** k * math.prod(range(1, 2 * k, 2)) for k in range(11)]
# The longest row whose running sums are unrolled.
_MOST_LOOPED = 2048
_LEAST_SUM = 1e-100
_MOST_UNROLLED = 4

# A double-exponential rule on (0, infinity), for an integrand that decays over a distance of about 1.
_SPACING = 0.1
_STEPS = np.arange(-3.5, 4.3, _SPACING)
_NODES = np.exp(_STEPS - np.exp(-_STEPS))
_WEIGHTS = _SPACING * _NODES * (1 + np.exp(-_STEPS))


def polynomial(x: Float[Array, "*shape"], coefficients: Sequence[float]) -> Float[Array, "*shape"]:
    """By Horner's rule. The constant term comes first."""
    total = coefficients[-1] * x
    for coefficient in reversed(coefficients[1:-1]):
        total = (total + coefficient) * x
    return total + coefficients[0]


def _log_one_minus(small: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 - small) for small < _SMALL_COMPLEMENT."""
    return -small * polynomial(small, [1, 1 / 2, 1 / 3, 1 / 4, 1 / 5])


def _twice_atanh(small: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log((1 + small) / (1 - small)) for |small| < 0.18."""
    return small * polynomial(small**2, [2 / k for k in range(1, 23, 2)])


@jax.custom_jvp
def vector_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(x) for x above zero. On a CPU, XLA's own calls the C library for each element, which is several times
    slower than this arithmetic on whole vectors."""
    if jnp.result_type(x) != np.float64:
        return jnp.log(x)
    if traced_for_numpy():
        return jnp.log(jnp.maximum(x, _ZERO_BY_ITS_BITS))
    bits = lax.bitcast_convert_type(x, np.int64)
    power = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    fraction = lax.bitcast_convert_type(bits - (power << _MANTISSA_BITS), np.float64)
    finite = x < np.inf
    log_of_power = power.astype(np.int32) * _LOG_2
    log_of_fraction = _twice_atanh((fraction - 1) / (fraction + 1))
    return jnp.where(finite, log_of_power + log_of_fraction, x)


# One division serves every tangent.
vector_log.defjvps(lambda tangent, _, x: tangent * (1 / x))


def safe_log(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(x), or LOG_ZERO where x is not above zero."""
    return jnp.where(x > 0, vector_log(jnp.where(x > 0, x, 1.0)), LOG_ZERO)


def _capped_hazard(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    return jnp.exp(jnp.minimum(y, _LARGEST_LOG_HAZARD))


@jax.custom_jvp
def log_extreme_cdf(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 - exp(-exp(y))): the log chance of failure at log cumulative hazard y."""
    hazard = _capped_hazard(y)
    survival = jnp.exp(-hazard)
    early = y + hazard * polynomial(hazard, [-1 / 2, 1 / 24, 0, -1 / 2880])
    later = jnp.where(survival < _SMALL_COMPLEMENT, _log_one_minus(survival), vector_log(1 - survival))
    return jnp.where(hazard < _SMALL_HAZARD, early, later)


@jax.custom_jvp
def _log_extreme_cdf_slope(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """From the exponentials that the value needs, so that no derivative takes another."""
    hazard = _capped_hazard(y)
    survival = jnp.exp(-hazard)
    early = polynomial(hazard, [1, -1 / 2, 1 / 12, 0, -1 / 720])
    return jnp.where(hazard < _SMALL_HAZARD, early, hazard * survival / (1 - survival))


log_extreme_cdf.defjvps(lambda tangent, _, y: tangent * _log_extreme_cdf_slope(y))
_log_extreme_cdf_slope.defjvps(lambda tangent, slope, y: tangent * (slope * (1 - _capped_hazard(y) - slope)))


def log_minus_log_extreme_cdf(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(-log(1 - exp(-exp(y)))), which is its own inverse."""
    late = y > _LATE_LOG_HAZARD
    log_survival = -jnp.exp(y)
    minus_log_cdf = jnp.where(late, 1.0, -log_extreme_cdf(y))
    return jnp.where(late, log_survival, vector_log(minus_log_cdf))


def log_complement(log_chance: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 - p) from log(p)."""
    return log_extreme_cdf(safe_log(-log_chance))


def log_exprel(y: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log((exp(y) - 1) / y)."""
    near_zero = jnp.abs(y) < _SMALL_FOR_EXPREL
    small = jnp.where(near_zero, y, 0.0)
    size = jnp.where(near_zero, 1.0, jnp.abs(y))
    series = small / 2 + polynomial(small**2, [0, 1 / 24, -1 / 2880, 1 / 181440, -1 / 9676800])
    direct = jnp.where(y > 0, y, 0.0) + vector_log((1 - jnp.exp(-size)) / size)
    return jnp.where(near_zero, series, direct)


def log1p_ratio(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + x) / x."""
    near_zero = jnp.abs(x) < _SMALL_FOR_LOG1P
    small = jnp.where(near_zero, x, 0.0)
    large = jnp.where(near_zero, 1.0, x)
    series = polynomial(-small, [1 / k for k in range(1, 10)])
    return jnp.where(near_zero, series, jnp.log1p(large) / large)


@jax.custom_jvp
def softplus(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(1 + exp(x))."""
    rest = jnp.exp(-jnp.abs(x))
    # log(1 + r) is 2 atanh(r / (r + 2)), and is also log(2) + 2 atanh((r - 1) / (r + 3)).
    halved = rest > _HALVE_ABOVE
    ratio = jnp.where(halved, rest - 1, rest) / (rest + 2 + halved)
    log1p_of_rest = halved * _LOG_2 + _twice_atanh(ratio)
    return jnp.maximum(x, 0.0) + log1p_of_rest


@softplus.defjvp
def _softplus_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (tangent,) = tangents
    rest = jnp.exp(jnp.where(x > 0, -x, x))
    logistic = jnp.where(x > 0, 1.0, rest) / (1 + rest)
    return softplus(x), tangent * logistic


def log_sum(first: Float[Array, "*shape"], second: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(exp(first) + exp(second))."""
    larger = jnp.where(first > second, first, second)
    smaller = jnp.where(first > second, second, first)
    return larger + softplus(smaller - larger)


def log_running_sums(logs: Float[Array, "rows columns"]) -> Float[Array, "rows columns"]:
    """log(cumsum(exp(logs))) along each row. A tree of sums is unrolled, and with derivatives a long one takes minutes
    to compile, so long rows get a loop."""
    if logs.shape[1] <= _MOST_UNROLLED:
        return lax.associative_scan(jnp.logaddexp, logs, axis=1)
    if logs.shape[1] > _MOST_LOOPED:
        # Terms that underflow beside the largest are lost, but each step of a loop would cost a logarithm.
        largest = lax.stop_gradient(logs.max(axis=1, keepdims=True))
        sums = jnp.cumsum(jnp.exp(logs - largest), axis=1)
        is_seen = sums > _LEAST_SUM
        return jnp.where(is_seen, largest + jnp.log(jnp.where(is_seen, sums, 1.0)), LOG_ZERO)

    def add(total: Array, column: Array) -> tuple[Array, Array]:
        total = jnp.logaddexp(total, column)
        return total, total

    empty_sum = jnp.full_like(logs[:, 0], 2 * LOG_ZERO)
    _, sums = lax.scan(add, empty_sum, logs.T)
    return sums.T


def log_softplus(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(log(1 + exp(x)))."""
    early = x < _SOFTPLUS_IS_EXP
    return jnp.where(early, x, vector_log(softplus(jnp.where(early, 0.0, x))))


def log_expm1(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log(exp(x) - 1)."""
    return x + log_extreme_cdf(jnp.log(x))


class _NormalTail(NamedTuple):
    """Whether x is `far` down; the `smaller` tail if it is not; and if it is, 1 / x^2 for the asymptotic series."""

    far: Bool[Array, "*shape"]
    smaller: Float[Array, "*shape"]
    inverse_square: Float[Array, "*shape"]


def _normal_tail(x: Float[Array, "*shape"]) -> _NormalTail:
    far = x < -_FAR_SCORE
    distance = jnp.abs(jnp.where(far, 0.0, x))
    return _NormalTail(
        far=far, smaller=lax.erfc(distance * math.sqrt(0.5)) / 2, inverse_square=jnp.where(far, x, _FAR_SCORE) ** -2
    )


@jax.custom_jvp
def _normal_ratio(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """phi(x) / Phi(x)."""
    tail = _normal_tail(x)
    density = jnp.exp(-(x**2) / 2 - LOG_SQRT_2PI)
    numerator = jnp.where(tail.far, -x, density)
    series = polynomial(tail.inverse_square, _MILLS_TERMS)
    cdf = jnp.where(x < 0, tail.smaller, 1 - tail.smaller)
    return numerator / jnp.where(tail.far, series, cdf)


@_normal_ratio.defjvp
def _normal_ratio_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (tangent,) = tangents
    ratio = _normal_ratio(x)
    tail = _normal_tail(x)
    # Far down, ratio + x cancels, so it comes from the series.
    from_series = -ratio * tail.inverse_square * polynomial(tail.inverse_square, _MILLS_TERMS[1:])
    excess = jnp.where(tail.far, from_series, ratio + x)
    return ratio, -ratio * excess * tangent


@jax.custom_jvp
def log_normal_cdf(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """log Phi(x)."""
    tail = _normal_tail(x)
    cdf_over_density = polynomial(tail.inverse_square, _MILLS_TERMS) * jnp.sqrt(tail.inverse_square)
    cdf = jnp.where(x < 0, tail.smaller, 1 - tail.smaller)
    value = vector_log(jnp.where(tail.far, cdf_over_density, cdf))
    log_density = -(x**2) / 2 - LOG_SQRT_2PI
    value = value + jnp.where(tail.far, log_density, 0.0)
    near_one = (x > 0) & (tail.smaller < _SMALL_COMPLEMENT)
    return jnp.where(near_one, _log_one_minus(tail.smaller), value)


@log_normal_cdf.defjvp
def _log_normal_cdf_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (x,) = primals
    (tangent,) = tangents
    return log_normal_cdf(x), _normal_ratio(x) * tangent


def log_tanh_sinh(steps: Float[np.ndarray, "nodes"]) -> tuple[Float[np.ndarray, "nodes"], Float[np.ndarray, "nodes"]]:
    """The log nodes on (0, 1) of a tanh-sinh rule at these even steps, and its log weights."""
    log_odds = np.pi * np.sinh(steps)
    log_nodes = -np.logaddexp(0, -log_odds)
    log_complements = -np.logaddexp(0, log_odds)
    spacing = steps[1] - steps[0]
    return log_nodes, log_nodes + log_complements + np.log(np.pi * np.cosh(steps) * spacing)


def log_mills(x: Float[Array, "*shape"]) -> Float[Array, "*shape"]:
    """The log of Mills' ratio, Phi(-x) / phi(x)."""
    positive = x > 0
    positive_part = jnp.where(positive, x, 0.0)
    negative_part = jnp.where(positive, 0.0, x)
    if_positive = -jnp.log(_normal_ratio(-positive_part))
    otherwise = log_normal_cdf(-negative_part) + negative_part**2 / 2 + LOG_SQRT_2PI
    return jnp.where(positive, if_positive, otherwise)


def _lower_gamma_terms(shape: Float[Array, "*shape 1"], x: Float[Array, "*shape 1"]) -> Float[Array, "*shape nodes"]:
    """The integrand of the lower tail at each node, with t = x exp(-u), over x^shape exp(-x)."""
    decay_length = lax.stop_gradient(1 / (jnp.maximum(shape - x, 0) + jnp.minimum(shape, jnp.sqrt(shape))))
    u = decay_length * along_last_axis(_NODES, x.ndim)
    return decay_length * jnp.exp(-shape * u - x * jnp.expm1(-u))


def _upper_gamma_terms(shape: Float[Array, "*shape 1"], x: Float[Array, "*shape 1"]) -> Float[Array, "*shape nodes"]:
    """The integrand of the upper tail at each node, with t = x + u, over x^(shape - 1) exp(-x)."""
    decay_length = lax.stop_gradient(x / (x - shape + jnp.sqrt(shape)))
    u = decay_length * along_last_axis(_NODES, x.ndim)
    return decay_length * jnp.exp((shape - 1) * jnp.log1p(u / x) - u)


def log_gamma_tails(
    shape: Float[Array, "*shape"], log_x: Float[Array, "*shape"]
) -> tuple[Float[Array, "*shape"], Float[Array, "*shape"]]:
    """The logs of the lower and upper regularised incomplete gamma functions.

    JAX's own has no second derivative in the shape. This integrates the smaller tail by a
    double-exponential rule, which autodiff can go through.
    """
    shape, log_x = jnp.broadcast_arrays(shape, log_x)
    x = jnp.exp(log_x)
    early = x < shape + 1
    shape_by_node = shape[..., None]
    lower_terms = _lower_gamma_terms(shape_by_node, jnp.where(early, x, 0.0)[..., None])
    upper_terms = _upper_gamma_terms(shape_by_node, jnp.where(early, shape + 1, x)[..., None])
    terms = jnp.where(early[..., None], lower_terms, upper_terms)
    integral = (terms * along_last_axis(_WEIGHTS, terms.ndim)).sum(axis=-1)
    smaller = shape * log_x - x - lax.lgamma(shape) + jnp.log(integral) - jnp.where(early, 0.0, log_x)
    larger = log_complement(smaller)
    return jnp.where(early, smaller, larger), jnp.where(early, larger, smaller)
