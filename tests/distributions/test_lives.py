import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxalt as alt
from jaxalt.distributions.registry import LIVES
from jaxalt.support.names import LIFE_NAMES

pytestmark = pytest.mark.usefixtures("x64")


def complement(log_chance):
    return mp.log(-mp.expm1(log_chance))


def log1m_exp(x):
    return mp.log1p(-mp.exp(-x)) if x > 1 else complement(-x)


def log_phi(x):
    return mp.log(mp.ncdf(x)) if x < 0 else mp.log1p(-mp.ncdf(-x))


def gamma_log_survival(e, a):
    return mp.log1p(-mp.gammainc(a, 0, e, regularized=True)) if e < a else mp.log(mp.gammainc(a, e, regularized=True))


def prentice_log_survival(e, sigma, q):
    upper = gamma_log_survival(e ** (q / sigma) / q**2, q**-2)
    return upper if q > 0 else log1m_exp(-upper)


def inverse_gaussian_log_survival(e, shape):
    a, second = mp.sqrt(shape / e) * (e - 1), mp.exp(2 * shape) * mp.ncdf(-mp.sqrt(shape / e) * (e + 1))
    return mp.log1p(-mp.ncdf(a) - second) if e < 1 else mp.log(mp.ncdf(-a) - second)


# Each life's shapes, its log survival in high precision, and SciPy's version where there is one.
CASES = {
    "exponential": ((), lambda e: -e, stats.expon()),
    "rayleigh": ((), lambda e: -e * e / 2, stats.rayleigh()),
    "weibull": ((1.7,), lambda e, k: -(e**k), stats.weibull_min(1.7)),
    "lognormal": ((0.2,), lambda e, s: log_phi(-mp.log(e) / s), stats.lognorm(0.2)),
    "loglogistic": ((2.5,), lambda e, k: -mp.log1p(e**k), stats.fisk(2.5)),
    "burr-x": ((0.6,), lambda e, k: log1m_exp(-k * log1m_exp(e * e)), stats.exponweib(0.6, 2)),
    "nadarajah-haghighi": ((1.8,), lambda e, k: -mp.expm1(k * mp.log1p(e)), None),
    "gamma": ((2.3,), gamma_log_survival, stats.gamma(2.3)),
    "frechet": ((1.4,), lambda e, k: log1m_exp(e**-k), stats.invweibull(1.4)),
    "gompertz": ((0.4,), lambda e, k: -k * mp.expm1(e), stats.gompertz(0.4)),
    "generalised-exponential": ((3.0,), lambda e, k: log1m_exp(-k * log1m_exp(e)), stats.exponweib(3, 1)),
    "burr-xii": ((2.0, 1.5), lambda e, c, k: -k * mp.log1p(e**c), stats.burr12(2, 1.5)),
    "exponentiated-weibull": ((1.3, 2.0), lambda e, c, k: log1m_exp(-k * log1m_exp(e**c)), stats.exponweib(2, 1.3)),
    "generalised-gamma": ((0.8, 0.5), prentice_log_survival, stats.gengamma(4, 0.5 / 0.8, scale=0.25 ** (0.8 / 0.5))),
    "birnbaum-saunders": ((0.7,), lambda e, k: log_phi((1 / mp.sqrt(e) - mp.sqrt(e)) / k), stats.fatiguelife(0.7)),
    "inverse-gaussian": ((2.0,), inverse_gaussian_log_survival, stats.invgauss(0.5, scale=2)),
    "normal": ((0.4,), lambda e, s: log_phi(-mp.log(e) / s), None),
    "logistic": ((0.4,), lambda e, s: -mp.log1p(e ** (1 / s)), None),
    "sev": ((1.4,), lambda e, s: -(e ** (1 / s)), None),
}


FLAT_AT_ZERO = ("frechet", "birnbaum-saunders", "inverse-gaussian")


def test_every_life_has_a_case_and_a_name_on_the_command_line():
    assert set(CASES) == set(LIVES) == set(LIFE_NAMES)


@pytest.mark.parametrize("name", CASES)
def test_both_tails_and_two_derivatives_match_mpmath(name):
    shapes, exact, _ = CASES[name]
    life, points = LIVES[name], np.array([-3.0, -0.4, 0.0, 1.0, 4.5] + ([] if name in FLAT_AT_ZERO else [-25.0]))

    def survival(z, *rest):
        return exact(mp.exp(z), *rest)

    def density(z, *rest):
        return survival(z, *rest) + mp.log(-mp.diff(lambda at: survival(at, *rest), z))

    references = {"log_survival": survival, "log_cdf": lambda *at: log1m_exp(-survival(*at)), "log_density": density}

    def derivatives(z):
        def all_three(at):
            return jnp.stack([getattr(life, method)(*at) for method in references])

        at = jnp.array([z, *shapes])
        return all_three(at), jax.jacfwd(jax.jacfwd(all_three))(at)

    values, hessians = jax.jit(jax.vmap(derivatives))(points)
    with mp.workdps(60 if name == "gompertz" else 30):
        for row, z in enumerate(points):
            for column, reference in enumerate(references.values()):
                assert values[row, column] == pytest.approx(float(reference(mp.mpf(z), *shapes)), rel=1e-9, abs=1e-300)
                if column == 2 and name.endswith("gamma"):
                    continue
                for i, j in {(0, 0), (0, len(shapes)), (len(shapes), len(shapes))}:
                    orders = np.bincount([i, j], minlength=1 + len(shapes)).tolist()
                    wanted = float(mp.diff(reference, (z, *shapes), orders))
                    assert hessians[row, column, i, j] == pytest.approx(wanted, rel=1e-6, abs=1e-8)


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[2]])
def test_density_quantiles_and_mean_match_scipy(name):
    shapes, _, law = CASES[name]
    model, shares = alt.Model(LIVES[name]), [1e-9, 0.1, 0.9]
    point = jnp.array([np.log(3.0), *shapes])
    quantities = [*map(alt.Quantile, shares), alt.MeanLife(), alt.Hazard(2.5), alt.Reliability(2.5)]
    found = jax.jit(lambda at: jnp.stack([each.value(model, at) for each in quantities]))(point)
    wanted = [*3 * law.ppf(shares), 3 * law.mean(), law.pdf(2.5 / 3) / 3 / law.sf(2.5 / 3), law.sf(2.5 / 3)]
    np.testing.assert_allclose(found, wanted, rtol=1e-6)


@pytest.mark.parametrize("q", [-1.5, -0.031, -0.029, 0.02])
def test_the_generalised_gamma_on_both_sides_of_the_lognormal(q):
    z = np.array([-6.0, -0.3, 2.0, 7.0])
    with mp.workdps(40):
        wanted = [float(prentice_log_survival(mp.exp(each), 1, mp.mpf(q))) for each in z]
    np.testing.assert_allclose(jax.jit(alt.GeneralisedGamma().log_survival)(z, 1.0, q), wanted, rtol=1e-8)
    np.testing.assert_allclose(jax.jit(alt.GeneralisedGamma().log_cdf)(z, 1.0, 0.0), stats.norm.logcdf(z), rtol=1e-9)


def test_the_normal_tail_keeps_its_second_derivative_far_out():
    curvature = jax.grad(jax.grad(lambda z: alt.Lognormal().log_survival(z, 1.0)))(1e4)
    assert curvature == pytest.approx(-1 + 1e-8, abs=1e-12)


def test_the_mean_life_that_mohie_el_din_et_al_print():
    mean = alt.MeanLife().value(alt.Model(alt.NadarajahHaghighi()), {"intercept": -np.log(0.000297), "shape": 5.0125})
    assert mean == pytest.approx(438.978, abs=1e-3)


def test_a_mean_that_does_not_exist_is_infinite():
    assert alt.MeanLife().value(alt.Model(alt.Loglogistic()), {"intercept": 0.0, "shape": 0.9}) == np.inf
