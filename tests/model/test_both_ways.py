"""A small job gives the same answer on NumPy as on XLA."""

import numpy as np
import pytest

import jaxalt as alt
from tests.designs import WEIBULL
from tests.kinds import KINDS, cases
from tests.ways import both_ways

AGREEMENT = 1e-8
B10 = alt.Quantile(0.1, {"temp_c": 130})


@pytest.mark.parametrize("name", cases(KINDS))
def test_every_kind_has_the_same_fit(name):
    kind = KINDS[name]
    data = alt.simulate(kind.model, kind.truth, kind.plan(), seed=3)
    ours, theirs = both_ways(lambda: alt.fit(kind.model, data))
    assert ours.status == theirs.status
    assert ours.log_likelihood == pytest.approx(theirs.log_likelihood, rel=AGREEMENT)
    if theirs.has_estimate:
        assert dict(ours.parameters) == pytest.approx(dict(theirs.parameters), rel=AGREEMENT, abs=AGREEMENT)


@pytest.mark.parametrize(
    ("failed", "times"),
    [
        ([0, 0, 0, 0, 0, 0], [9, 9, 9, 9, 9, 9]),
        ([0, 0, 0, 1, 1, 0], [9, 9, 9, 2, 5, 9]),
        ([1, 1, 1, 1, 1, 1], [8, 8, 8, 2, 2, 2]),
        ([1, 0, 0, 1, 0, 0], [9, 9, 9, 3, 3, 3]),
    ],
    ids=["no failures", "one level fails", "no spread", "failures at the ends"],
)
def test_awkward_data_get_the_same_verdict(failed, times):
    data = alt.read({"time": times, "failed": failed, "temp_c": [150] * 3 + [190] * 3})
    ours, theirs = both_ways(lambda: alt.fit(WEIBULL, data))
    assert not theirs.has_estimate
    assert (ours.status, ours.message) == (theirs.status, theirs.message)


@pytest.mark.parametrize("method", ["wald", "profile", "adjusted", "bootstrap"])
def test_intervals_agree_and_resample_the_same_streams(motorettes, method):
    ours, theirs = both_ways(lambda: motorettes.interval(B10, method, resamples=199, seed=4))
    assert (ours.lower, ours.upper) == pytest.approx((theirs.lower, theirs.upper), rel=AGREEMENT)


def test_a_posterior_draws_the_same_stream():
    ours, theirs = both_ways(lambda: alt.posterior(WEIBULL, alt.example("motorettes"), seed=4).draws(B10))
    np.testing.assert_allclose(ours, theirs, rtol=100 * AGREEMENT)
