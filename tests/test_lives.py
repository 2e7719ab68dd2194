import jax
import jax.numpy as jnp
import mpmath as mp
import numpy as np
import pytest
from scipy import stats

import jaxalt as alt
from jaxalt.model.lives import LIVES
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
}


def test_every_life_has_a_case_and_a_name_on_the_command_line():
    assert set(CASES) == set(LIVES) == set(LIFE_NAMES)


@pytest.mark.parametrize("name", CASES)
def test_both_tails_and_two_derivatives_match_mpmath(name):
    shapes, exact, _ = CASES[name]
    life, points = LIVES[name], np.array([-3.0, -0.4, 0.0, 1.0, 4.5] + ([] if name == "frechet" else [-25.0]))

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
                if column == 2 and name == "gamma":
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


def test_the_normal_tail_keeps_its_second_derivative_far_out():
    curvature = jax.grad(jax.grad(lambda z: alt.Lognormal().log_survival(z, 1.0)))(1e4)
    assert curvature == pytest.approx(-1 + 1e-8, abs=1e-12)


def test_the_mean_life_that_mohie_el_din_et_al_print():
    mean = alt.MeanLife().value(alt.Model(alt.NadarajahHaghighi()), {"intercept": -np.log(0.000297), "shape": 5.0125})
    assert mean == pytest.approx(438.978, abs=1e-3)


def test_a_mean_that_does_not_exist_is_infinite():
    assert alt.MeanLife().value(alt.Model(alt.Loglogistic()), {"intercept": 0.0, "shape": 0.9}) == np.inf
