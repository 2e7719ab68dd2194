"""The schemes that wait for failures or draw removals, each against a test that is run unit by unit."""

import random

import numpy as np
import pytest
from scipy import stats

import jaxalt as alt
from jaxalt.dataset.rows import rows_of

MODEL = alt.Model(alt.Weibull(), [alt.Power("load")])
TRUTH, N, REMOVALS = {"intercept": 0.0, "load": 1.0, "shape": 1.5}, 12, [2, 0, 1, 0, 1, 2]
NESTED = {"earlier": [{"later": [{"failure": 7}, {"time": 0.5}]}, {"later": [{"failure": 3}, {"time": 1.0}]}]}


def by_hand(generator, stops, removal, together=1, change=None, loads=(1,)):
    """Failures, duration and total time on test. `stops(failures, time)` says whether the test is over."""
    lives = [life / load for load in loads for life in generator.weibull(1.5, (N, together)).min(axis=1)]
    clocks, failures, total = [0.5, 0.8, 1.0], 0, 0.0
    while lives:
        now = min(*lives, *clocks, np.inf)
        if now in clocks:
            clocks.remove(now)
        else:
            lives.remove(now)
            failures, total = failures + 1, total + now
            for _ in range(0 if stops(failures, now) else min(removal(failures, len(lives)), len(lives))):
                lives.pop(generator.integers(len(lives)))
                total += now
            lives = [now + (life - now) / 3 for life in lives] if failures == change else lives
        if stops(failures, now):
            break
    return failures, now, together * (total + now * len(lives))


def listed(failure, _):
    return REMOVALS[failure - 1] if failure < 6 else 0


def one(scheme, **settings):
    return alt.Plan([alt.Group(N, {"load": 1}, scheme, **settings)])


GENERATOR = np.random.default_rng(1)
CASES = {
    "hybrid-2": (one(alt.HybridII(REMOVALS, 1.0)), lambda k, t: k >= 6 and t >= 1, listed, {}),
    "generalised-1": (
        one(alt.GeneralisedHybridI(REMOVALS, 4, 0.8)),
        lambda k, t: k >= 6 or (k >= 4 and t >= 0.8),
        listed,
        {},
    ),
    "generalised-2": (
        one(alt.GeneralisedHybridII(REMOVALS, 0.8, 1.0)),
        lambda k, t: t >= 1 or (k >= 6 and t >= 0.8),
        listed,
        {},
    ),
    "nested": (one(alt.General(NESTED)), lambda k, t: (k >= 7 and t >= 0.5) or (k >= 3 and t >= 1), lambda *_: 0, {}),
    "binomial": (
        one(alt.ProgressiveII({"failures": 6, "binomial": 0.3})),
        lambda k, t: k >= 6,
        lambda k, running: GENERATOR.binomial(running - (6 - k), 0.3),
        {},
    ),
    "uniform, in sets": (
        one(alt.ProgressiveII({"failures": 6, "uniform": True}), together=3),
        lambda k, t: k >= 6,
        lambda k, running: GENERATOR.integers(running - (6 - k) + 1),
        {"together": 3},
    ),
    "a change": (
        one(alt.HybridI(REMOVALS, 0.8), change={"failure": 3, "stress": {"load": 3}}),
        lambda k, t: k >= 6 or t >= 0.8,
        listed,
        {"change": 3},
    ),
    "a shared stop": (
        alt.Plan([alt.Group(N, {"load": load}) for load in (1, 2)], stop={"later": [{"failure": 12}, {"time": 0.5}]}),
        lambda k, t: k >= 12 and t >= 0.5,
        lambda *_: 0,
        {"loads": (1, 2)},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_scheme_has_the_law_of_a_test_run_by_hand(name):
    plan, stops, removal, settings = CASES[name]
    rows = rows_of(alt.simulate(MODEL, TRUTH, plan, replicates=4000))
    assert (rows.units.sum(axis=1) == plan.units).all()
    found = (rows.failed.sum(axis=1), (rows.time * (rows.units > 0)).max(axis=1), (rows.time * rows.units).sum(axis=1))
    generator = np.random.default_rng(0)
    wanted = np.array([by_hand(generator, stops, removal, **settings) for _ in range(4000)]).T
    for own, other in zip(found, wanted, strict=True):
        assert stats.ks_2samp(own, other, method="asymp").pvalue > 0.002


def test_todays_schemes_are_cases_of_the_general_one():
    general = alt.General({"earlier": [{"failure": 6}, {"time": 0.8}]}, REMOVALS)
    frames = (
        alt.simulate(MODEL, TRUTH, one(each), replicates=50).to_frame()
        for each in (general, alt.HybridI(REMOVALS, 0.8))
    )
    assert next(frames).equals(next(frames))


@pytest.mark.slow
def test_information_fits_and_plans_follow_the_new_schemes():
    scheme = alt.GeneralisedHybridI(alt.removals(120, 80, "even"), 50, 0.4)
    groups = [alt.Group(120, {"load": 1}, scheme, together=2), alt.Group(120, {"load": 2}, scheme)]
    stepped = alt.Plan([alt.Group(300, {"load": 1}, alt.TypeII(240), change={"failure": 100, "stress": {"load": 2}})])
    for plan in (alt.Plan(groups), stepped):
        fits = alt.fit_many(MODEL, alt.simulate(MODEL, TRUTH, plan, replicates=2000))
        variances = np.diag(np.linalg.inv(alt.expected_information(MODEL, TRUTH, plan)))
        assert np.var(list(fits.parameters.values()), axis=1) == pytest.approx(variances, rel=0.12)
        assert alt.fit(MODEL, fits.data[5]).parameters["load"] == pytest.approx(fits.parameters["load"][5])
        found, plain = fits[5].interval("load", "adjusted"), fits[5].interval("load")
        assert abs(found.lower - plain.lower) < plain.std_error / 5
        # The likelihood understates the scatter, so the adjustment widens a slope's interval.
        assert found.upper - found.lower > plain.upper - plain.lower
    lopsided = alt.Plan([alt.Group(n, {"load": s}, alt.TypeII(2 * n // 3)) for n, s in ((30, 1), (210, 2))])
    for criterion, quantities in (("trace", []), ("average", [alt.Quantile(0.1, {"load": s}) for s in (0.3, 0.6)])):
        best = alt.optimize_plan(MODEL, TRUTH, lopsided, quantities, criterion=criterion, vary="allocation").to_dict()
        found, first = (
            sum(each["linked_std_error"] ** 2 for each in own["predictions"] or own["parameters"].values())
            for own in (best, best["original"])
        )
        assert found < 0.8 * first


def test_what_cannot_be_run_is_refused():
    class Restless(alt.Scheme):
        def rule(self):
            return alt.Rule(stop_time=random.random() + 1)

    for build, words in (
        (lambda: alt.Group(5, {}, Restless()), "another rule each time"),
        (lambda: alt.Group(5, {}, alt.General({"later": [{"failure": 6}, {"time": 1}]})), "waits for failure 6"),
        (lambda: alt.General({"sooner": []}), "A stop is one of"),
        (lambda: alt.GeneralisedHybridII([0, 0], 2, 1), "after time"),
        (lambda: alt.ProgressiveII({"failures": 3, "binomial": 2}), "binomial"),
    ):
        with pytest.raises(alt.InputError, match=words):
            build()
