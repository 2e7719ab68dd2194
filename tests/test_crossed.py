"""Each kind of model through each use. A pair works, or is refused with its reason, as docs/limits.md lists."""

from typing import NamedTuple

import jax
import numpy as np
import pytest

import jaxalt as alt
from jaxalt.simulation.plans import group_with
from tests.wider import BASE, CASES, LOAD

pytestmark = pytest.mark.slow
B10 = alt.Quantile(0.1, {"load": 1.3})
WEAR = {"intercept": 1.0, "load": 1.5, "start": 20.0, "power": 0.7, "sigma": 0.3}
STEPS = {key: value for key, value in WEAR.items() if key != "start"}


class Kind(NamedTuple):
    model: alt.Model
    truth: dict
    plan: alt.Plan
    refused: tuple = ()


def part(name, **changes):
    return {f"{name}.{key}": value for key, value in (BASE | changes).items()}


def loads(n, **settings):
    return alt.Plan(alt.Group(n, {"load": s}, alt.TypeI(6), **settings) for s in (1.5, 3.0))


def measured(n, **settings):
    return alt.Plan(alt.Group(n, {"load": s}, measure=[0, 1, 2, 4, 8], **settings) for s in (1.5, 3.0))


KINDS = {
    "plain": Kind(alt.Model(alt.Weibull(), LOAD), BASE, loads(40)),
    **{name: Kind(case.model, case.truth, case.plan(60)) for name, case in CASES.items()},
    "modes": Kind(
        alt.Model(alt.Weibull(), LOAD, modes=["a", "b"]),
        part("a", load=1.0) | part("b", shape=4.0),
        loads(40, masked=0.2),
    ),
    "mixture": Kind(
        alt.Model(alt.Weibull(), LOAD, mixture=True),
        part("early", intercept=0.0) | part("late", shape=5.0) | {"early.share": 0.4},
        loads(50),
    ),
    "batches": Kind(
        alt.Model(alt.Weibull(), LOAD, random="lot"),
        BASE | {"lot.sd": 0.4},
        loads(24).in_batches("lot", 8),
        ("optimise",),
    ),
    "readings, destructive": Kind(alt.PathModel("power", LOAD, fails_at=15), WEAR, measured(30, readable=(13.5, 99))),
    "readings, in batches": Kind(
        alt.PathModel("sigmoid", LOAD, fails_at=10, random="lot"),
        WEAR | {"intercept": 2.5, "lot.sd": 0.5},
        measured(40).in_batches("lot", 8),
        ("optimise",),
    ),
    "readings, repeated": Kind(
        alt.PathModel("power", LOAD, fails_at=15, vary="scale"), WEAR | {"scale.sd": 0.3}, measured(12)
    ),
    "readings, a process": Kind(alt.PathModel("power", LOAD, fails_at=5, process="gamma"), STEPS, measured(12)),
}


@pytest.fixture(scope="module", params=KINDS)
def case(request):
    # The traces of all the kinds together would fill several gigabytes.
    jax.clear_caches()
    kind = KINDS[request.param]
    return alt.fit(kind.model, alt.read(alt.simulate(*kind[:3], seed=3).to_frame())), kind


@pytest.mark.parametrize("method", ["wald", "profile", "adjusted", "calibrated", "bootstrap", "bootstrap-t", "bca"])
def test_intervals(case, method):
    found = case[0].interval(B10, method, level=0.8, resamples=59)
    rough = case[0].interval(B10, "wald", level=0.8, information="expected")
    assert found.lower < found.estimate < found.upper
    assert 0.5 < (found.upper - found.lower) / (rough.upper - rough.lower) < 2


def test_the_adjustment_allows_for_the_scatter_that_the_likelihood_understates(case):
    fit = case[0]
    spreads = [name for name in fit.parameters if name in ("sigma", "lot.sd", "scale.sd")]
    if not spreads and "shape" not in fit.parameters:
        pytest.skip("No one parameter is the scatter.")
    name, way = (spreads[0], 1) if spreads else ("shape", -1)
    found, plain = (fit.interval(name, method, level=0.8) for method in ("adjusted", "profile"))
    assert way * np.log(found.lower * found.upper / (plain.lower * plain.upper)) > 0


def test_exact_bounds_are_refused_with_a_free_shape(case):
    with pytest.raises(alt.InputError, match="Exact bounds need"):
        case[0].interval(B10, "exact")


def test_posterior(case):
    found = alt.posterior(case[0].model, case[0].data, sampler="independence", draws=500, warmup=200)
    assert found.marginal(B10).lower < case[0].estimate(B10) < found.marginal(B10).upper
    assert np.median(found.predictive_life({"load": 3.0})) > 0


def test_saving(case, tmp_path):
    fit, kind = case
    fit.save(tmp_path / "fit.json")
    own = kind.model if isinstance(kind.model, alt.CustomModel) else None
    assert alt.load(tmp_path / "fit.json", own).estimate(B10) == pytest.approx(fit.estimate(B10))


def test_checks_and_report(case, tmp_path):
    fit, kind = case
    found = alt.check(fit, resamples=59).to_dict()["goodness_of_fit"]
    if isinstance(kind.model, alt.PathModel):
        assert "for life times" in found["note"] and alt.residuals(fit).standardised.std() == pytest.approx(1, abs=0.3)
    else:
        assert found["tests"][0]["anderson_darling"]["p_value"] > 0.01
    assert alt.compare([fit.model], fit.data, [B10], "wald").to_dict()["models"][0]["aicc"] == pytest.approx(fit.aicc)
    alt.write_report(fit, tmp_path / "report.html", [B10], "wald")
    assert (tmp_path / "report.html").read_text("utf-8").count("<img") >= 5


def test_study(case):
    study = alt.study(alt.Cell(*case[1][:3], [B10], intervals=["profile"]), replicates=200).cells[0]
    assert study["results"][-1]["intervals"]["profile"]["coverage"] == pytest.approx(0.94, abs=0.06)


def test_planning_agrees_with_simulation(case):
    model, truth, plan, refused = case[1]
    found = alt.evaluate_plan(model, truth, plan, [B10], replicates=200).to_dict()["predictions"][0]
    assert found["linked_std_error"] == pytest.approx(found["simulated_robust_sd"], rel=0.3)
    if "optimise" in refused:
        with pytest.raises(alt.InputError, match="Compare a few plans"):
            alt.optimize_plan(model, truth, plan, B10)
        return
    # Nearly all the units at the highest stress is far from the best plan for a life at use.
    poor = alt.Plan([*plan.groups[:-1], group_with(plan.groups[-1], n=8 * plan.groups[-1].n)])
    best = alt.optimize_plan(model, truth, poor, B10, vary="allocation", replicates=20).to_dict()
    assert best["predictions"][0]["linked_std_error"] < 0.9 * best["original"]["predictions"][0]["linked_std_error"]
