"""The weakest link, and parameters that parts share, against SciPy."""

import json

import numpy as np
import pytest
from scipy import optimize, stats

import jaxalt as alt
from tests.kinds import KINDS, LOAD, weibull

GENERATOR = np.random.default_rng(5)
LOADS = np.repeat([1.5, 3.0], 30)
AREAS = np.tile([20.0, 2e4], 30)


def censored(time, end):
    return {"time": np.minimum(time, end), "status": np.where(time < end, "failed", "censored"), "load": LOADS}


OXIDE = censored(np.exp(6) * LOADS**-1.5 * (GENERATOR.exponential(size=60) / AREAS) ** 0.5, 30) | {"area": AREAS}


@pytest.mark.parametrize(("life", "law"), [(alt.Weibull(), stats.weibull_min), (alt.Lognormal(), stats.lognorm)])
def test_a_sized_fit_has_scipys_maximum_and_quantile(life, law):
    def at(point, load):
        return law(np.exp(point[2]), scale=np.exp(point[0]) * load ** -point[1])

    def negative(point):
        unit = at(point, LOADS)
        log_hazard = np.log(AREAS) + unit.logpdf(OXIDE["time"]) - unit.logsf(OXIDE["time"])
        return -(AREAS * unit.logsf(OXIDE["time"]) + (OXIDE["status"] == "failed") * log_hazard).sum()

    best = optimize.minimize(negative, [6, 1.5, 0.5], method="Nelder-Mead", options={"xatol": 1e-8, "fatol": 1e-10})
    result = alt.fit(alt.Model(life, LOAD, size="area"), alt.read(OXIDE))
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-7)
    expected = at(best.x, 1.0).ppf(-np.expm1(np.log(0.99) / 1e7))
    assert result.estimate(alt.Quantile(0.01, {"load": 1.0, "area": 1e7})) == pytest.approx(expected, rel=1e-5)


@pytest.mark.slow
def test_the_unit_of_size_changes_neither_a_weibull_life_nor_its_posterior(tmp_path):
    medians = []
    for unit in (1.0, 1e-12):
        data = alt.read(OXIDE | {"area": AREAS * unit})
        b10 = alt.Quantile(0.1, {"load": 1.0, "area": 500 * unit})
        alt.fit(weibull(size="area"), data).save(tmp_path / "fit.json")
        drawn = alt.posterior(weibull(size="area"), data, sampler="independence")
        medians.append([alt.load(tmp_path / "fit.json").estimate(b10), drawn.marginal(b10).median])
    estimates, posterior_medians = zip(*medians, strict=True)
    assert estimates[0] == pytest.approx(estimates[1], rel=1e-8)
    # The two posteriors are sampled in different coordinates, so they agree only to their Monte Carlo error.
    assert posterior_medians[0] == pytest.approx(posterior_medians[1], rel=0.01)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: alt.fit(weibull(size="area"), alt.read(OXIDE | {"area": AREAS - 20})), "row 0.*a size above zero"),
        (lambda: weibull(size="area", defective=True), "mode of their own"),
        (lambda: weibull(share="shape"), "parts of a model"),
        (lambda: weibull(modes=["a", "b"], mode_models={"b": alt.Lognormal()}, share="shape"), "b has no such"),
    ],
)
def test_what_has_no_meaning_is_refused(make, words):
    with pytest.raises(alt.InputError, match=words):
        make()


@pytest.mark.parametrize("shared", [("shape",), ("load",), ("intercept", "shape")])
def test_modes_that_share_reach_scipys_maximum(shared):
    lives = np.exp([[2.0], [2.4]]) * LOADS ** np.array([[-1.0], [-1.6]]) * GENERATOR.weibull(2.5, (2, 60))
    table = censored(lives.min(axis=0), 5)
    table["mode"] = np.where(table["status"] == "failed", np.array(["a", "b"])[lives.argmin(axis=0)], "")
    result = alt.fit(weibull(modes=True, share=shared), alt.read(table))
    names = list(result.parameters)

    def negative(point):
        values = dict(zip(names, point, strict=True))
        total = 0
        for mode in "ab":
            intercept, slope, shape = (
                values[name if name in shared else f"{mode}.{name}"] for name in ("intercept", "load", "shape")
            )
            law = stats.weibull_min(shape, scale=np.exp(intercept) * LOADS**-slope)
            total += np.where(table["mode"] == mode, law.logpdf(table["time"]), law.logsf(table["time"])).sum()
        return -total

    best = optimize.minimize(
        negative, np.full(len(names), 1.8), method="SLSQP", bounds=[(0.1, 9)] * len(names), tol=1e-12
    )
    assert len(names) == 6 - len(shared)
    assert result.log_likelihood == pytest.approx(-best.fun, abs=1e-6)


def test_a_mixture_with_one_slope_is_nested_in_that_with_two():
    kind = KINDS["mixture"]
    data = alt.simulate(kind.model, kind.truth, kind.plan(), seed=3)
    full, one_slope = (alt.fit(model, data) for model in (kind.model, weibull(mixture=True, share="load")))
    value = one_slope.parameters["load"]
    held = alt.fit(kind.model, data, fixed={"early.load": value, "late.load": value})
    assert full.log_likelihood > one_slope.log_likelihood == pytest.approx(held.log_likelihood, abs=1e-7)


def test_the_flags_state_the_same_models(run):
    run("example sim_chips")
    line = "fit sim_chips.csv --life weibull --modes --stress temp_c=arrhenius --interval wald --json"
    found = json.loads(run(f"{line} --share shape --copula clayton=2").stdout)
    model = alt.Model(alt.Weibull(), [alt.Arrhenius("temp_c")], modes=True, share="shape", copula=("clayton", 2))
    assert found["log_likelihood"] == pytest.approx(alt.fit(model, alt.example("sim_chips")).log_likelihood)
    alt.read(OXIDE).to_frame().to_csv("oxide.csv", index=False)
    line = "fit oxide.csv --life weibull --stress load=power --size area --use load=1"
    assert '--use "area=VALUE"' in run(line, 2).stderr
    assert "hazard in proportion to area" in run(f"{line} --use area=9").stdout
