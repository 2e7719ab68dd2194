"""A small job gives the same answer on NumPy as on XLA."""

from typing import ClassVar

import jax.numpy as jnp
import numpy as np
import pytest

import jaxalt as alt
from tests.designs import WEIBULL
from tests.kinds import KINDS, cases
from tests.ways import both_ways

AGREEMENT = 1e-8
LEVELS = np.repeat([1.0, 2, 3], 8)
B10 = alt.Quantile(0.1, {"temp_c": 130})


LONG_TO_COMPILE = (
    "generalised gamma",
    "kinetic changes",
    "fatigue limit",
    "modes with thresholds",
    "readings in batches",
    "modes that share",
    "mixture",
    "batches",
    "size",
    "hazard",
    "gamma process",
)


# A law whose range moves with its scale has no peak, and goes on to L-BFGS, which is always compiled.
@pytest.mark.parametrize("name", cases((name for name in KINDS if name != "hazard on (0, 1)"), LONG_TO_COMPILE))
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
    data = alt.read({"time": times, "status": np.where(failed, "failed", "censored"), "temp_c": [150] * 3 + [190] * 3})
    ours, theirs = both_ways(lambda: alt.fit(WEIBULL, data))
    assert not theirs.has_estimate
    assert (ours.status, ours.message) == (theirs.status, theirs.message)


@pytest.mark.parametrize("method", ["wald", "profile", "adjusted", "bootstrap"])
def test_intervals_agree_and_resample_the_same_streams(motorettes, method):
    ours, theirs = both_ways(lambda: motorettes.interval(B10, method, resamples=199, seed=4))
    assert (ours.lower, ours.upper) == pytest.approx((theirs.lower, theirs.upper), rel=AGREEMENT)


@pytest.mark.slow
def test_a_posterior_draws_the_same_stream():
    ours, theirs = both_ways(lambda: alt.posterior(WEIBULL, alt.example("motorettes"), seed=4).draws(B10))
    np.testing.assert_allclose(ours, theirs, rtol=100 * AGREEMENT)


class PrintedExponentiatedWeibull(alt.Life):
    shapes: ClassVar = {"a": 1.5, "b": 1.0}

    def cdf(self, exposure, a, b):
        return (1 - jnp.exp(-(exposure**a))) ** b


def few_failures(time, failures):
    end = np.sort(time)[failures - 1] * 1.0001
    return {"time": np.minimum(time, end), "status": np.where(time <= end, "failed", "censored"), "v": LEVELS}


def test_a_hessian_that_underflows_in_a_users_life_makes_no_maximum():
    time = np.exp(5 - 0.5 * LEVELS) * np.random.default_rng(0).weibull(0.5, len(LEVELS))
    data = alt.read(few_failures(time, 6))
    for life in (PrintedExponentiatedWeibull(), alt.ExponentiatedWeibull()):
        assert alt.fit(alt.Model(life, [alt.LogLinear("v")]), data).status == "no_finite_mle"


@pytest.mark.parametrize("unit", [1e15, 1e9, 1e3, 1.0])
def test_a_profile_that_levels_off_just_short_of_its_goal_has_no_end(unit):
    """By SciPy, the deviance is 3.62 at a log B10 of -700."""
    generator = np.random.default_rng(10)
    table = few_failures(unit * np.exp(5 - 0.02 * LEVELS) * generator.weibull(2, len(LEVELS)), 4)
    table["entry"] = table["time"] * generator.uniform(0, 0.9, len(LEVELS))
    result = alt.fit(alt.Model(alt.Weibull(), [alt.LogLinear("v")]), alt.read(table))
    assert result.interval(alt.Quantile(0.1, {"v": 0}), "profile").lower == 0
