"""Other estimators than the MLE, and what a methods paper asks of a study."""

import json
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxalt as alt
from tests.designs import B10, EXPONENTIAL, PLAN_FILE, SMALL, TRUTH, WEIBULL

MODEL = alt.Model(alt.Weibull(), [alt.Power("load")])
TRUE = {"intercept": 1.0, "load": 1.0, "shape": 2.0}


def loads(n, scheme):
    return alt.Plan(alt.Group(n, {"load": load}, scheme) for load in (1, 2))


def spacings(law, failed, running):
    times, ties = np.unique(failed, return_counts=True)
    return np.log(np.diff([0, *law.cdf(times), 1])).sum() + (ties - 1) @ law.logpdf(times) + law.logsf(running).sum()


def squares(law, failed, running, weighted):
    n = len(failed) + len(running)
    ranks = np.arange(1, len(failed) + 1)
    return (
        -((law.cdf(np.sort(failed)) - ranks / (n + 1)) ** 2)
        @ ((n + 2) / ranks / (n + 1 - ranks) * (n + 1) ** 2) ** weighted
    )


def divergence(law, failed, running):
    return 3 * np.sqrt(law.pdf(failed)).sum() - len(failed) * integrate.quad(lambda t: law.pdf(t) ** 1.5, 0, 30)[0]


def cramer(law, rows):
    return (
        -(rows.failed * (law.cdf(rows.time) - 0.5) ** 2).sum() + (rows.failed * jnp.log(law.density(rows.time))).sum()
    )


OBJECTIVES = {
    "spacings": spacings,
    "least-squares": lambda *own: squares(*own, 0),
    "weighted-least-squares": lambda *own: squares(*own, 1),
    "divergence=0.5": divergence,
    cramer: lambda law, failed, _: (law.logpdf(failed) - (law.cdf(failed) - 0.5) ** 2).sum(),
}


@pytest.mark.parametrize("estimator", OBJECTIVES, ids=lambda each: getattr(each, "__name__", each))
def test_an_estimator_finds_what_scipy_does(estimator):
    scheme = alt.Complete() if estimator in ("divergence=0.5", cramer) else alt.TypeII(11)
    frame = alt.simulate(MODEL, TRUE, loads(15, scheme), seed=4).to_frame().sample(frac=1, random_state=0)
    frame["time"] = frame.time.round(1) if estimator == "spacings" else frame.time
    units = frame.loc[frame.index.repeat(frame["count"])]

    def loss(point):
        return -sum(
            OBJECTIVES[estimator](
                stats.weibull_min(point[2], scale=np.exp(point[0]) / load ** point[1]),
                *(own.time[own.status == status].to_numpy() for status in ("failed", "censored")),
            )
            for load, own in units.groupby("load")
        )

    best = optimize.minimize(loss, [1, 1, 2], method="Nelder-Mead", options={"xatol": 1e-6, "fatol": 1e-10})
    assert list(alt.fit(MODEL, alt.read(frame), estimator=estimator).parameters.values()) == pytest.approx(best.x, 1e-4)


def test_the_divergence_of_one_shot_devices_and_its_saved_fit(tmp_path):
    table = {"time": [1, 2, 3, 1, 2], "units": [20] * 5, "failures": [3, 9, 12, 8, 19], "load": [1, 1, 1, 2, 2]}
    time, units, failures, load = map(np.array, table.values())

    def loss(point):
        share = stats.weibull_min(point[2], scale=np.exp(point[0]) / load ** point[1]).cdf(time)
        return sum(units * p**1.5 - 3 * k * p**0.5 for p, k in ((share, failures), (1 - share, units - failures))).sum()

    alt.fit(MODEL, alt.read(table, layout="lots"), estimator="divergence=0.5").save(tmp_path / "fit.json")
    fit, best = alt.load(tmp_path / "fit.json"), optimize.minimize(loss, [1, 1, 2], tol=1e-10)
    assert list(fit.parameters.values()) == pytest.approx(best.x, 1e-4) and "sandwich" in str(fit.summary())
    with pytest.raises(alt.InputError, match="needs maximum likelihood"):
        fit.interval("load", "profile")


@pytest.mark.slow
@pytest.mark.parametrize("by", ["spacings", "least-squares", "weighted-least-squares", "divergence=0.5", "inspected"])
def test_standard_errors_are_the_scatter_of_the_estimates(by):
    scheme = alt.TypeI(3, inspect=[1, 1.5, 2] if by == "inspected" else ())
    data = alt.simulate(MODEL, TRUE, loads(100, scheme), replicates=1500)
    fits = alt.fit_many(MODEL, data, estimator="divergence=0.5" if by == "inspected" else by)
    errors = np.sqrt(np.diagonal(fits.covariance.mean(axis=0)))
    assert errors == pytest.approx(np.std(list(fits.parameters.values()), axis=1), rel=0.08)
    found = fits[0].interval("load", "bootstrap-t", resamples=399)
    assert found.upper - found.lower == pytest.approx(3.92 * errors[1], rel=0.25)


@pytest.mark.parametrize("form", ["cdf", "survival", "hazard", "cumulative_hazard"])
def test_a_life_is_any_one_formula_and_its_distribution_is_pure(form, x64):
    formulas = {
        "cdf": lambda self, x, c: 1 - (1 + x) ** -c,
        "survival": lambda self, x, c: (1 + x) ** -c,
        "hazard": lambda self, x, c: c / (1 + x),
        "cumulative_hazard": lambda self, x, c: c * jnp.log1p(x),
    }
    model = alt.Model(type("Lomax", (alt.Life,), {"shapes": {"c": 2.0}, form: formulas[form]})(), [alt.Power("load")])
    wanted, times = stats.lomax(3, scale=np.e / 2), np.array([[0.1, 1], [2, 9]])

    @jax.jit
    def values(parameters):
        law = model.distribution(parameters, {"load": 2})
        return law.cdf(times), law.density(times), law.hazard(times), law.quantile(wanted.cdf(times))

    found = values({"intercept": 1.0, "load": 1.0, "c": 3.0})
    np.testing.assert_allclose(
        found, [wanted.cdf(times), wanted.pdf(times), wanted.pdf(times) / wanted.sf(times), times], 1e-7
    )


def test_outliers_tests_and_an_estimator_that_is_called_once():
    calls, plan = [], alt.Plan([alt.Group(20)])

    def halved(fits):
        calls.append(len(fits))
        return {"intercept": fits.parameters["intercept"] - np.log(2)}

    tests = [{"method": method, "null": {"intercept": 0.4}, "name": method} for method in ("wald", "likelihood-ratio")]
    clean = alt.Cell(EXPONENTIAL, {"intercept": 0.0}, plan, [alt.MeanLife()], estimators=[halved], tests=tests)
    dirty = alt.Cell(
        EXPONENTIAL, {"intercept": 0.0}, plan, [alt.MeanLife()], outliers={"share": 0.1, "truth": {"intercept": 2}}
    )
    first, second = alt.study([clean, dirty], replicates=8000).cells
    assert calls == [8000] and first["results"][1]["estimators"]["halved"]["mean"] == pytest.approx(0.5, abs=0.005)
    assert (second["results"][1]["truth"], second["results"][1]["mean"]) == (
        1,
        pytest.approx(0.9 + 0.1 * np.e**2, 0.02),
    )
    means = stats.gamma(20, scale=1 / 20).ppf(np.linspace(0, 1, 20001)[1:-1]) / np.exp(0.4)
    for name, statistic in (("wald", 20 * np.log(means) ** 2), ("likelihood-ratio", 40 * (means - 1 - np.log(means)))):
        assert first["tests"][name]["rejection_rate"] == pytest.approx((statistic > 3.8415).mean(), abs=0.02)


def test_a_study_takes_a_simulator_or_stored_data(tmp_path):
    def simulator(generator):
        return {"time": generator.gamma(4, size=10), "status": ["failed"] * 10}

    cell = alt.Cell(EXPONENTIAL, {"intercept": 0.0}, None, [alt.MeanLife()], data=simulator)
    first, again = (alt.study(cell, replicates=60, out=tmp_path / "own", chunk_size=25) for _ in range(2))
    assert first.to_dict() == again.to_dict() and first.cells[0]["results"][1]["mean"] == pytest.approx(4, abs=0.3)
    stored = [alt.read({"time": [k, 3 * k]}, all_failed=True) for k in (1, 2, 3)]
    found = alt.study(alt.Cell(EXPONENTIAL, {"intercept": 0.0}, None, [alt.MeanLife()], data=stored)).cells[0]
    assert (found["replicates"], found["results"][1]["mean"]) == (3, pytest.approx(4))


def test_added_replicates_give_one_long_run(tmp_path):
    cell = alt.Cell(WEIBULL, TRUTH, SMALL, [B10])
    alt.study(cell, replicates=150, out=tmp_path, chunk_size=100)
    longer = alt.study(cell, replicates=320, out=tmp_path)
    assert longer.to_dict() == alt.study(cell, replicates=320).to_dict()
    assert longer.notes == (f"100 replicates were read from {tmp_path}.",)
    with pytest.raises(alt.InputError, match="holds 320 replicates"):
        alt.study(cell, replicates=150, out=tmp_path)


@pytest.mark.slow
def test_poorly_mixed_posteriors_are_sampled_again_unless_the_folder_began_without(tmp_path):
    def cell(**settings):
        return alt.Cell(WEIBULL, TRUTH, SMALL, intervals=["credible"], draws=100, **settings)

    once = alt.study(cell(retry=False), replicates=4, out=tmp_path)
    assert once.cells[0]["posterior_status"] == {"poorly_mixed": 4}
    assert alt.study(cell(), replicates=4).cells[0]["posterior_status"] == {"converged": 4}
    assert alt.study(cell(), replicates=4, out=tmp_path).to_dict() == once.to_dict()


def test_one_table_across_cells(run):
    Path("plan.toml").write_text(f"{PLAN_FILE}[grid]\nn = [7, 8]\n")
    cells = json.loads(run("study plan.toml --json").stdout)["cells"]
    flags = "study plan.toml --figures mse,coverage --rows quantity --columns n,method --quantity shape --format"
    header, row = (line.split(",") for line in run(f"{flags} csv").stdout.splitlines())
    assert header == ["quantity", "7 mle mse", "7 wald coverage", "8 mle mse", "8 wald coverage"]
    assert float(row[3]) == cells[1]["results"][2]["mse"]
    assert r"\cmidrule(lr){5-6}" in run(f"{flags} latex --plot n.png --against n").stdout and Path("n.png").exists()
    assert "Add to its rows or columns: n" in run("study plan.toml --rows quantity", 2).stderr
