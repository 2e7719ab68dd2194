import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import quad

import jaxalt as alt
from jaxalt.model.model import bind
from jaxalt.quantities.contract import target_of

pytestmark = pytest.mark.usefixtures("x64")
EV = 11604.518
TIMES = [0, 2, 2, 5, 7, 9]
# The relations, their coefficients, the knots, and the rate of ageing written out.
CASES = {
    "power through zero": ([alt.Power("v")], [1.3], {"v": [0, 2, 1, 3, 0, 2]}, lambda v: v**1.3),
    "exponential": ([alt.LogLinear("v")], [0.7], {"v": [1, 2, 0, 3, 3, -1]}, lambda v: np.exp(0.7 * v)),
    "reciprocal": ([alt.Reciprocal("v")], [0.8], {"v": [0.1, 2, 1, 3, 3, 1]}, lambda v: np.exp(-0.8 / v)),
    "eyring and power": (
        [alt.Eyring("temp_f"), alt.Power("v")],
        [0.12, 2.0],
        {"temp_f": [70, 300, 200, 200, 400, 100], "v": [1, 1, 2, 3, 1, 1]},
        lambda f, v: (f + 459.67) / 1.8 * np.exp(-0.12 * EV * 1.8 / (f + 459.67)) * v**2,
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_exposure_its_inverse_and_the_mean_match_quadrature(name):
    relations, coefficients, stress, rate = CASES[name]
    model, profile, times = alt.Model(alt.Exponential(), relations), alt.Profile(TIMES, stress), [0.3, 2, 4, 6.5, 8, 12]

    def exposure(end):
        pieces = zip(np.minimum(TIMES, end), np.minimum([*TIMES[1:], np.inf], end), strict=True)

        def integrand(t):
            return rate(*(np.interp(t, TIMES, values) for values in stress.values()))

        return sum(quad(integrand, a, b, epsrel=1e-12, epsabs=0)[0] for a, b in pieces if b > a)

    scale = exposure(6)
    wanted = np.array([exposure(t) for t in times]) / scale
    point = np.array([np.log(scale), *coefficients])

    def values(kind, numbers):
        targets = [target_of(bind(model), kind(number, profile)).formula for number in numbers]
        stacked = jax.tree.map(lambda *leaves: jnp.stack(leaves), *targets)
        return np.asarray(jax.jit(jax.vmap(lambda formula: formula(bind(model), point)))(stacked))

    np.testing.assert_allclose(np.logaddexp(0, -values(alt.Reliability, times)), wanted, rtol=1e-9)
    np.testing.assert_allclose(np.exp(values(alt.Quantile, -np.expm1(-wanted))), times, rtol=1e-7)
    if name == "exponential":
        mean = sum(
            quad(lambda t: np.exp(-exposure(t) / scale), a, b)[0]
            for a, b in ((0, 2), (2, 5), (5, 7), (7, 9), (9, 2000))
        )
        assert jax.jit(lambda at: alt.MeanLife(profile).value(model, at))(point) == pytest.approx(mean, rel=1e-7)


def test_a_failure_at_a_step_belongs_to_the_stress_before_it():
    data = alt.read({"time": [5.0], "status": ["failed"]}, alt.Profile([0, 5, 5], {"v": [1, 1, 3]}))
    height = jax.jit(alt.Model(alt.Exponential(), [alt.Power("v")]).log_likelihood)(jnp.array([0.0, 2.0]), data)
    assert height == pytest.approx(-5.0)


def test_the_acceleration_factor_is_the_ratio_of_rates():
    model, factor = alt.Model(alt.Weibull(), [alt.Arrhenius("t_k")]), alt.AccelerationFactor({"t_k": 400}, {"t_k": 300})
    wanted = np.exp(0.7 * EV * (1 / 300 - 1 / 400))
    assert jax.jit(lambda at: factor.value(model, at))(jnp.array([1.0, 0.7, 2.0])) == pytest.approx(wanted)
