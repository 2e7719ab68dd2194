"""Each kind of model that is made of others, through each use. A pair works, or is refused with its reason."""

import numpy as np
import pytest

import jaxalt as alt

pytestmark = pytest.mark.slow
LOAD, B10 = [alt.Power("load")], alt.Quantile(0.1, {"load": 1})
PLAIN = {"intercept": 2.0, "load": 1.5, "shape": 2.0}


def part(name, **changes):
    return {f"{name}.{key}": value for key, value in (PLAIN | changes).items()}


def loads(n, **settings):
    return alt.Plan(alt.Group(n, {"load": s}, alt.TypeI(6), **settings) for s in (1.5, 3.0))


# Each is a model, its truth, a plan, and the uses that it refuses.
KINDS = {
    "modes": (
        alt.Model(alt.Weibull(), LOAD, modes=["a", "b"]),
        part("a", load=1.0) | part("b", shape=4.0),
        loads(40, masked=0.2),
        {"exact"},
    ),
    "mixture": (
        alt.Model(alt.Weibull(), LOAD, mixture=True),
        part("early", intercept=0.0) | part("late", shape=5.0) | {"early.share": 0.4},
        loads(50),
        {"exact"},
    ),
    "batches": (
        alt.Model(alt.Weibull(), LOAD, random="lot"),
        PLAIN | {"lot.sd": 0.4},
        loads(24).in_batches("lot", 8),
        {"exact", "optimise"},
    ),
}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    model, truth, plan, refused = KINDS[request.param]
    return alt.fit(model, alt.read(alt.simulate(model, truth, plan, seed=1).to_frame())), truth, plan, refused


@pytest.mark.parametrize("method", ["wald", "profile", "adjusted", "exact", "calibrated", "bootstrap-t", "bca"])
def test_intervals(case, method):
    fit, _, _, refused = case
    if method in refused:
        with pytest.raises(alt.InputError, match="Exact bounds need"):
            fit.interval(B10, method)
        return
    found, rough = fit.interval(B10, method, level=0.8, resamples=59), fit.interval(B10, "wald", level=0.8)
    assert found.lower < found.estimate < found.upper
    assert 0.5 < np.log(found.upper / found.lower) / np.log(rough.upper / rough.lower) < 2


def test_posterior(case):
    found = alt.posterior(case[0].model, case[0].data, sampler="independence", draws=500, warmup=200).marginal(B10)
    assert found.lower < case[0].estimate(B10) < found.upper


def test_saving_checks_and_report(case, tmp_path):
    case[0].save(tmp_path / "fit.json")
    fit = alt.load(tmp_path / "fit.json")
    assert fit.estimate(B10) == pytest.approx(case[0].estimate(B10))
    assert alt.check(fit, resamples=59).to_dict()["goodness_of_fit"]["tests"][0]["anderson_darling"]["p_value"] > 0.01
    assert alt.plot_probability(fit, {"load": 1}, method="wald").lines and alt.plot_life_stress(fit).lines


def test_planning_agrees_with_a_study(case):
    fit, truth, plan, refused = case
    found = alt.evaluate_plan(fit.model, truth, plan, [B10], replicates=200).to_dict()["predictions"][0]
    assert found["linked_std_error"] == pytest.approx(found["simulated_robust_sd"], rel=0.3)
    if "optimise" in refused:
        with pytest.raises(alt.InputError, match="Compare a few plans"):
            alt.optimize_plan(fit.model, truth, plan, B10)
        return
    best = alt.optimize_plan(fit.model, truth, plan, B10, vary="allocation", replicates=200).to_dict()
    assert best["predictions"][0]["linked_std_error"] <= found["linked_std_error"] * 1.001
