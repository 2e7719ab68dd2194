"""Adjusted and exact intervals, and bounds where no maximum exists."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy import optimize, stats

import jaxalt as alt
from tests.designs import B10, EXPONENTIAL, SMALL, TRUTH, WEIBULL, table

KNOWN = {"temp_c": 0.7, "shape": 1.0}
FACTOR = np.exp(0.7 * 11604.518 * (1 / 328.15 - 1 / 398.15))
RATE = alt.Hazard(1000, {"temp_c": 55})


def oven(failures, time=1000):
    return table([time, 1000], [True, False], count=[failures, 231 - failures], temp_c=[125, 125])


@pytest.mark.parametrize("scheme", [alt.TypeII(4), alt.ProgressiveII([5, 0, 3, 0])], ids=str)
def test_the_adjusted_root_all_but_gives_the_chi_square_interval(scheme):
    fit = alt.fit(EXPONENTIAL, alt.simulate(EXPONENTIAL, {"intercept": 1.0}, alt.Plan([alt.Group(12, {}, scheme)])))
    total = 4 * fit.estimate(alt.MeanLife())
    for level in (0.95, 0.2):
        wanted = 2 * total / stats.chi2.ppf([(1 + level) / 2, (1 - level) / 2], 8)
        for method, tolerance in (("adjusted", 0.006), ("exact", 1e-8)):
            found = fit.interval(alt.MeanLife(), method, level=level)
            assert [found.lower, found.upper] == pytest.approx(wanted, rel=tolerance)


def unit_terms(point, time, failed, x):
    """Each unit's log-likelihood, of (log B10 at 130, energy, log shape)."""
    shape = np.exp(point[2])
    z = shape * (np.log(time) - point[0] - point[1] * x) + np.log(-np.log(0.9))
    return failed * (point[2] + z - np.log(time)) - np.exp(z)


def slopes(function, point, step=1e-4):
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(3)], axis=-1)


def test_the_adjusted_root_is_skovgaards(motorettes):
    """With covariances from a fine grid of each oven's outcomes."""
    frame, found = motorettes.data.to_frame(), motorettes.interval(alt.Quantile(0.1, {"temp_c": 130}), "adjusted")
    time, failed, count = frame.time.to_numpy(), (frame.status == "failed").to_numpy(), frame["count"].to_numpy()
    x = 11604.518 * (1 / (frame.temp_c.to_numpy() + 273.15) - 1 / 403.15)

    def height(point):
        return count @ unit_terms(point, time, failed, x)

    def information(point):
        return -slopes(lambda at: slopes(height, at), point)

    top = np.array([np.log(found.estimate), motorettes.parameters["temp_c"], np.log(motorettes.parameters["shape"])])
    grids = []
    for level in np.unique(x):
        edges = np.linspace(0, 1, 20001) ** 2 * time[x == level].max() + 1e-9
        survival = np.exp(unit_terms(top, edges, 0, level))
        times = np.append((edges[1:] + edges[:-1]) / 2, edges[-1])
        grids.append((10 * -np.diff(survival, append=0), times, times < edges[-1], level + 0 * times))
    weight, *outcomes = map(np.concatenate, zip(*grids, strict=True))
    for end, score in ((found.lower, 1.96), (found.upper, -1.96)):
        rest = optimize.minimize(lambda rest, end=end: -height([np.log(end), *rest]), top[1:], method="Nelder-Mead").x
        held = np.array([np.log(end), *rest])
        own, other = (slopes(lambda at: unit_terms(at, *outcomes), point) for point in (top, held))
        weighted = own.T * weight
        cross, gap = weighted @ other, weighted @ (unit_terms(top, *outcomes) - unit_terms(held, *outcomes))
        u = np.linalg.det(cross) / np.linalg.det(weighted @ own) * np.linalg.solve(cross, gap)[0]
        u *= np.sqrt(np.linalg.det(information(top)) / np.linalg.det(information(held)[1:, 1:]))
        root = np.sign(score) * np.sqrt(2 * (height(top) - height(held)))
        assert root + np.log(u / root) / root == pytest.approx(score, abs=0.01)
    assert found.lower < 0.98 * motorettes.interval(alt.Quantile(0.1, {"temp_c": 130})).lower


@pytest.mark.slow
def test_adjusted_bounds_of_a_batch_cover_and_equal_single_ones():
    fits = alt.fit_many(WEIBULL, alt.simulate(WEIBULL, TRUTH, SMALL, replicates=8000, seed=5))
    found, truth = fits.interval(B10, "adjusted"), 18966
    assert 0.018 < (found.lower > truth).mean() < 0.032 and 0.018 < (found.upper < truth).mean() < 0.032
    assert fits[3].interval(B10, "adjusted").lower == pytest.approx(found.lower[3], rel=1e-6)


def test_without_a_plan_the_adjustment_uses_the_datas_own_covariances():
    life, end = np.random.default_rng(2).exponential(size=(2, 40))
    fit = alt.fit(EXPONENTIAL, table(np.minimum(life, end), life < end))
    found, plain = fit.interval(alt.MeanLife(), "adjusted"), fit.interval(alt.MeanLife())
    assert "own covariances" in found.notes[0]
    # The chi-square interval of a mean lies above the profile's at both ends.
    assert 1 < found.lower / plain.lower < 1.05 and 1 < found.upper / plain.upper < 1.05


@pytest.mark.parametrize("failures", [0, 1, 3])
def test_exact_bounds_are_the_chi_square_ones(failures):
    fit = alt.fit(WEIBULL, oven(failures, 400), fixed=KNOWN)
    hours = 2 * FACTOR * (231_000 - 600 * failures)
    found = fit.interval(RATE, "exact", level=0.6, side="safe")
    assert (found.side, found.upper) == ("upper", pytest.approx(stats.chi2.ppf(0.6, 2 * failures + 2) / hours))
    assert fit.bounds(RATE).lower == pytest.approx(stats.chi2.ppf(0.025, 2 * failures) / hours if failures else 0)
    assert "hopeful" in fit.interval(RATE, "exact", side="lower").warnings[-1]


def test_one_failure_at_the_last_readout_did_not_stop_the_test():
    found = alt.fit(WEIBULL, oven(1), fixed=KNOWN).interval(RATE, "adjusted", level=0.6, side="safe")
    assert "type-1" in found.notes[0] and found.upper > found.estimate


def test_the_command_gives_a_rate_in_fit_with_no_failure_and_refuses_a_free_shape(run):
    Path("htol.csv").write_text("time (hours),status,count,temp_c\n1000,censored,231,125\n")
    flags = "htol.csv --life weibull --stress temp_c=arrhenius --fix temp_c=0.7 --use temp_c=55 --interval exact"
    assert "shape is free" in run(f"fit {flags}", 2).stderr
    found = json.loads(run(f"fit {flags} --fix shape=1 --time 1000 --level 0.6 --side safe --json").stdout)
    assert (found["status"], found["predictions"], found["bounds"][-1]["estimate"]) == ("no_finite_mle", [], None)
    assert found["bounds"][-1]["in_fit"]["upper"] == pytest.approx(-1e9 * np.log(0.4) / 231_000 / FACTOR)


def test_a_lot_without_failures_leaves_the_others_life_known():
    times, lots = [254, 424, 497, 566, 810, 1000, 1000], ["old"] * 6 + ["new"]
    data = table(times, np.less(times, 1000), count=[1, 1, 1, 1, 1, 3, 8], lot=lots)
    fit = alt.fit(alt.Model(alt.Weibull(), [alt.Categorical("lot")]), data)
    alone = alt.fit(alt.Model(alt.Weibull()), table(times[:6], np.less(times[:6], 1000), count=[1, 1, 1, 1, 1, 3]))
    old, wanted = fit.bounds(alt.Quantile(0.1, {"lot": "old"})), alone.interval(alt.Quantile(0.1))
    assert [old.estimate, old.lower, old.upper] == pytest.approx([wanted.estimate, wanted.lower, wanted.upper], 1e-4)
    new = fit.bounds(alt.Quantile(0.1, {"lot": "new"}))
    assert np.isnan(new.estimate) and new.upper == np.inf

    def profile(log_shape):
        shape, hot = np.exp(log_shape), np.array(times[:6])
        rate = 5 / (np.array([1, 1, 1, 1, 1, 3]) @ hot**shape)
        old = (np.log(rate * shape) + (shape - 1) * np.log(hot[:5])).sum() - 5
        return -(old + 8 * np.log(0.9) * (1000 / new.lower) ** shape)

    assert alone.log_likelihood + optimize.minimize_scalar(profile, (0, 1)).fun == pytest.approx(1.9207, abs=1e-3)


def test_a_likelihood_without_a_top_gives_no_bounds():
    summary = alt.fit(WEIBULL, table([5.0] * 3, [True] * 3, temp_c=[80] * 3), fixed={"temp_c": 0}).summary([B10])
    assert summary.to_dict()["bounds"] == [] and "no bounds" in str(summary)


def test_bounds_cover_where_most_tests_have_no_maximum():
    plan = alt.Plan([alt.Group(10, {"temp_c": 60}, alt.TypeI(1000)), alt.Group(14, {"temp_c": 120}, alt.TypeI(1000))])
    cell = alt.Cell(WEIBULL, TRUTH, plan, [B10], intervals=["bounds"], side="lower")
    found = alt.study(cell, replicates=1000).cells[0]
    shape, b10 = found["results"][2:]
    assert found["status"]["no_finite_mle"] > 700 and b10["intervals"]["bounds"]["used"] == 1000
    assert b10["intervals"]["bounds"]["coverage"] > 0.94 and 0.9 < shape["intervals"]["bounds"]["coverage"] < 0.96
    assert shape["estimators"]["determined"]["used"] == 1000 and b10["estimators"]["determined"]["used"] == b10["used"]
