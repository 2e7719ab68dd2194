import subprocess
import sys

import chex
import jax
import numpy as np
import pytest
from scipy import stats

import jaxalt as alt
from tests.designs import SMALL, TRUTH, WEIBULL, step


def test_every_kind_of_row_under_a_step_matches_scipy_and_finite_differences(x64):
    rows = {
        "time_lower": [1, 0, 2, 6, 4],
        "time_upper": [1, 2, 5, None, 4],
        "count": [2, 1, 3, 4, 1],
        "removed": [1, 0, 0, 0, 2],
    }
    data, model = alt.read(rows, step(3, 1, 2)), alt.Model(alt.Weibull(), [alt.Power("voltage")])

    def direct(point):
        scale, speed, law = np.exp(point[0]), 2 ** point[1], stats.weibull_min(point[2])
        e = {t: (min(t, 3) + speed * max(t - 3, 0)) / scale for t in range(7)}
        exact = 2 * law.logpdf(e[1]) + law.logpdf(e[4]) + np.log(speed) - 3 * np.log(scale)
        running = law.logsf(e[1]) + 4 * law.logsf(e[6]) + 2 * law.logsf(e[4])
        return exact + running + law.logcdf(e[2]) + 3 * np.log(law.cdf(e[5]) - law.cdf(e[2]))

    point, steps = np.array([2.0, 1.5, 1.3]), 1e-4 * np.eye(3)
    value, gradient = jax.jit(jax.value_and_grad(model.log_likelihood))(point, data)
    assert value == pytest.approx(direct(point), rel=1e-12)
    np.testing.assert_allclose(gradient, [(direct(point + h) - direct(point - h)) / 2e-4 for h in steps], rtol=1e-6)
    bends = [
        [direct(point + a + b) - direct(point + a - b) - direct(point - a + b) + direct(point - a - b) for a in steps]
        for b in steps
    ]
    np.testing.assert_allclose(
        jax.jit(jax.hessian(model.log_likelihood))(point, data), np.divide(bends, 4e-8), rtol=1e-5
    )


def test_new_data_of_the_same_shape_do_not_retrace(x64):
    chex.clear_trace_counter()
    traced = jax.jit(chex.assert_max_traces(WEIBULL.log_likelihood, n=1))
    batch = alt.simulate(WEIBULL, TRUTH, SMALL, replicates=3)
    each = [traced(TRUTH, data) for data in batch]
    assert len(set(map(float, each))) == 3
    np.testing.assert_allclose(jax.jit(WEIBULL.log_likelihood)(TRUTH, batch), each)


def test_fits_of_new_data_and_new_row_counts_do_not_retrace():
    chex.clear_trace_counter()

    class Counted(alt.Life):
        traces = 0

        def log_survival(self, z):
            Counted.traces += 1
            return -jax.numpy.exp(z)

    counts = []
    for size in (5, 9, 30):
        times = np.arange(1.0, size + 1)
        fit = alt.fit(alt.Model(Counted()), alt.read({"time": times}, all_failed=True))
        assert fit.parameters["intercept"] == pytest.approx(np.log(times.mean()))
        counts.append(Counted.traces)
    assert counts[0] == counts[2] > 0


def test_a_pure_function_refuses_single_precision():
    with pytest.raises(alt.InputError, match="jax_enable_x64"):
        WEIBULL.log_likelihood(TRUTH, alt.example("motorettes"))


def test_using_jaxalt_changes_no_global_setting():
    program = (
        "import jax; before = dict(jax.config.values); import jaxalt as alt;"
        "alt.fit(alt.Model(alt.Weibull(), [alt.Arrhenius('temp_c')]), alt.example('motorettes'));"
        "assert not {k: v for k, v in before.items() if jax.config.values[k] != v}"
    )
    assert subprocess.run([sys.executable, "-c", program], check=False).returncode == 0


def cycling(steps):
    """Failures under a stress that is 1 and 2 by turns, an hour each."""
    knots = np.repeat(np.arange(steps + 1), 2)[1:-1]
    profile = alt.Profile(knots, {"voltage": np.repeat(1 + np.arange(steps) % 2, 2)})
    return alt.read({"time": [0.5, steps / 2, steps - 0.5]}, profile, all_failed=True)


def test_a_long_profile_has_the_closed_form_likelihood_and_derivatives(x64):
    model, point = alt.Model(alt.Exponential(), [alt.Power("voltage")]), np.array([5.0, 1.5])

    def direct(at):
        hours_low, hours_high, failures_high = 0.5 + 250 + 500, 250 + 499.5, 2
        return (
            failures_high * at[1] * np.log(2) - 3 * at[0] - (hours_low + hours_high * 2 ** at[1]) / jax.numpy.exp(at[0])
        )

    for derive in (lambda same: same, jax.grad, jax.hessian):
        ours = jax.jit(derive(model.log_likelihood))(point, cycling(1000))
        np.testing.assert_allclose(ours, derive(direct)(point), rtol=1e-10)


def test_the_program_does_not_grow_with_the_knots(x64):
    hessian = jax.hessian(alt.Model(alt.Exponential(), [alt.Power("voltage")]).log_likelihood)
    short, long = (str(jax.make_jaxpr(hessian)(np.ones(2), cycling(steps))).count(" exp ") for steps in (20, 2000))
    assert short == long > 0
