"""The verdicts of each model beyond a single scale, against a search from many starts."""

import numpy as np
import pytest
from scipy import optimize

import jaxalt as alt
from jaxalt.fitting.fits import estimation_of
from tests.wider import CASES, log_likelihood

pytestmark = pytest.mark.slow
SIGNED = ("intercept", "load", "load^2", "shape.load", "lambda", "a", "b")


def peaks(case, frame, starts, seed=0):
    """The heights and parameters at which SciPy's simplex ends, from starts around the truth."""
    names, generator = list(case.truth), np.random.default_rng(seed)
    failed = frame[frame["status"] == "failed"]
    tops = {"defective": 1.0, "threshold": failed["time"].min(), "load.limit": failed["load"].min()}

    def named(point):
        return {
            name: x if name in SIGNED else tops[name] / (1 + np.exp(-x)) if name in tops else np.exp(x)
            for name, x in zip(names, point, strict=True)
        }

    def loss(point):
        return np.nan_to_num(-log_likelihood(case, named(point), frame), nan=1e9, posinf=1e9, neginf=1e9)

    centre = [value if name in SIGNED else 0.0 if name in tops else np.log(value) for name, value in case.truth.items()]
    spread = [2.0 if name in tops else 0.4 for name in names]
    for start in generator.normal(centre, spread, (starts, len(names))):
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                loss,
                start,
                method="Nelder-Mead",
                bounds=[(-15, 15)] * len(names),
                options={"xatol": 1e-4, "fatol": 1e-6, "maxfev": 1500},
            )
        at_edge = "threshold" in names and found.x[-1] > 11
        if found.success and not at_edge:
            yield -found.fun, found.x


@pytest.mark.parametrize("name", CASES)
def test_no_search_from_many_starts_beats_the_verdict(name):
    case = CASES[name]
    fits = alt.fit_many(case.model, alt.simulate(case.model, case.truth, case.plan(7), replicates=12, seed=2))
    assert "not_converged" not in fits.status_counts and fits.has_estimate.any()
    for fit in fits:
        found = list(peaks(case, fit.data.to_frame(), 4))
        if fit.has_estimate:
            assert all(height < fit.log_likelihood + 1e-3 for height, _ in found)
        elif found:
            # Without an estimate, the highest point found is on its way out too, or lies below the limit.
            height, point = max(found, key=lambda each: each[0])
            estimation = estimation_of(fit)
            end = dict(zip(case.truth, estimation.model.parameters.natural(estimation.solution.free[0]), strict=True))
            assert np.abs(point).max() > 4 or log_likelihood(case, end, fit.data.to_frame()) > height - 1e-3


@pytest.mark.parametrize("name", CASES)
def test_the_fitted_log_likelihood_is_scipys(name):
    case = CASES[name]
    fit = alt.fit(case.model, alt.read(alt.simulate(case.model, case.truth, case.plan(60), seed=3).to_frame()))
    assert fit.log_likelihood == pytest.approx(log_likelihood(case, fit.parameters, fit.data.to_frame()), abs=1e-4)
