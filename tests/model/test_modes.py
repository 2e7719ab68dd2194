"""Competing failure modes, mixtures and random batches."""

import json
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import integrate, optimize, stats

import jaxalt as alt
from tests.designs import step, table

LOAD = [alt.Power("load")]
MODES = alt.Model(alt.Weibull(), LOAD, modes=["a", "b"], mode_models={"b": alt.Lognormal()})
TRUTH = {"a.intercept": 2.0, "a.load": 1.0, "a.shape": 0.7, "b.intercept": 2.5, "b.load": 2.0, "b.sigma": 0.4}
BATCHES = alt.Model(alt.Weibull(), LOAD, random="lot")
BATCH_TRUTH = {"intercept": 2.0, "load": 1.5, "shape": 3.0, "lot.sd": 0.5}
USE = {"load": 1}


def plan(n, scheme=None, masked=0.0):
    return alt.Plan(alt.Group(n, {"load": s}, scheme or alt.TypeI(4), masked=masked) for s in (1.5, 3.0))


def stepped_laws(time):
    """Each mode's survival and density under a step from 1.5 to 3 at time 1."""
    found = []
    for law, intercept, power in ((stats.weibull_min(0.7), 2, 1), (stats.lognorm(0.4), 2.5, 2)):
        slow, fast = np.array([1.5, 3.0]) ** power / np.exp(intercept)
        exposure = slow * min(time, 1) + fast * max(time - 1, 0)
        found.append((law.sf(exposure), law.pdf(exposure) * (slow if time <= 1 else fast)))
    return found


def sub_density(time, mode):
    (alive_a, density_a), (alive_b, density_b) = stepped_laws(time)
    return (mode != "b") * density_a * alive_b + (mode != "a") * density_b * alive_a


def test_the_likelihood_takes_masks_inspections_late_entry_and_steps(x64):
    rows = [
        (0.4, 0.4, "a"),
        (1.5, 1.5, "B"),
        (2, 2, ""),
        (0, 1.8, "a"),
        (0.5, 2.5, "b"),
        (1.2, 2, "a|b"),
        (3, None, ""),
    ]
    columns = dict(zip(("time_lower", "time_upper", "mode"), zip(*rows, strict=True), strict=True))
    data = alt.read(columns | {"entry": [0, 0.5, 0, 0, 0, 0, 0]}, step(1, 1.5, 3, "load"))
    wanted = np.log(np.prod([own for own, _ in stepped_laws(3)]) / np.prod([own for own, _ in stepped_laws(0.5)]))
    for lower, upper, mode in rows[:-1]:
        spread = integrate.quad(sub_density, lower, upper, (mode,), points=[1], epsabs=1e-12)[0]
        wanted += np.log(spread or sub_density(lower, mode.lower()))
    assert float(MODES.log_likelihood(TRUTH, data)) == pytest.approx(wanted, abs=1e-6)


@pytest.mark.parametrize("inspect", [pytest.param((), marks=pytest.mark.slow), (1, 2)])
def test_the_simulator_draws_each_mode_as_often_as_it_comes_first(inspect):
    group = alt.Group(50, step(1, 1.5, 3, "load"), alt.TypeI(3, inspect=inspect), masked=0.2)
    frame = alt.simulate(MODES, TRUTH, alt.Plan([group]), replicates=2000).to_frame()
    a, b = (integrate.quad(sub_density, 0, 3, (mode,), points=[1])[0] for mode in "ab")
    wanted = {"": 1 - a - b, "a": 0.8 * a, "b": 0.8 * b, "unknown": 0.2 * (a + b)}
    assert (frame.groupby("mode")["count"].sum() / 1e5).to_dict() == pytest.approx(wanted, abs=0.005)


@pytest.mark.parametrize(
    ("copula", "joint"),
    [
        (("clayton", 2.0), lambda u, v: (u**-2 + v**-2 - 1) ** -0.5),
        (("gumbel", 1.5), lambda u, v: np.exp(-(((-np.log(u)) ** 1.5 + (-np.log(v)) ** 1.5) ** (1 / 1.5)))),
        (("frank", 4.0), lambda u, v: -np.log1p(np.expm1(-4 * u) * np.expm1(-4 * v) / np.expm1(-4)) / 4),
    ],
)
def test_a_copula_joins_the_survivals(copula, joint, x64):
    model = alt.Model(alt.Weibull(), LOAD, modes=["a", "b"], mode_models={"b": alt.Lognormal()}, copula=copula)
    data = alt.read({"time": [1.5, 4], "status": ["failed", "censored"], "mode": ["b", ""]}, step(1, 1.5, 3, "load"))
    (u, _), (v, density) = stepped_laws(1.5)
    slope = (joint(u, v + 1e-6) - joint(u, v - 1e-6)) / 2e-6
    wanted = np.log(slope * density * joint(*(own for own, _ in stepped_laws(4))))
    assert float(jax.jit(model.log_likelihood)(TRUTH, data)) == pytest.approx(wanted, abs=1e-7)


def test_named_modes_are_each_modes_own_fit_and_survive_saving(tmp_path):
    frame = alt.simulate(MODES, TRUTH, plan(30), seed=2).to_frame()
    fit = alt.fit(alt.Model(alt.Weibull(), LOAD, mode_models={"b": alt.Lognormal()}), alt.read(frame))
    own = table(frame.time, frame["mode"] == "a", count=frame["count"], load=frame.load)
    alone, b10 = alt.fit(alt.Model(alt.Weibull(), LOAD), own), alt.Quantile(0.1, USE)
    fit.save(tmp_path / "fit.json")
    for quantity in (b10.of_mode("a"), b10.without_mode("b")):
        found, wanted = alt.load(tmp_path / "fit.json").interval(quantity), alone.interval(b10)
        assert [found.estimate, found.lower] == pytest.approx([wanted.estimate, wanted.lower], rel=1e-4)
    incidence = alt.cumulative_incidence(fit.data, "load").groupby(["level", "mode"]).failed.max()
    assert incidence["load = 3", "b"] == pytest.approx(frame.query("load == 3 and mode == 'b'")["count"].sum() / 30)


def test_a_modes_share_and_gain(x64):
    use = step(1, 1.5, 3, "load")
    life, longer = (
        float(each.value(MODES, TRUTH)) for each in (alt.Quantile(0.6, use), alt.Quantile(0.6, use).of_mode("b"))
    )
    assert np.prod([own for own, _ in stepped_laws(life)]) == pytest.approx(0.4)
    share = integrate.quad(sub_density, 0, life, ("a",), points=[1])[0] / 0.6
    assert float(alt.ModeShare("a", use, p=0.6).value(MODES, TRUTH)) == pytest.approx(share, abs=3e-3)
    assert float(alt.ModeGain("a", use, p=0.6).value(MODES, TRUTH)) == pytest.approx(longer / life)


@pytest.mark.parametrize("last", [600, 900], ids=["a limit", "a spike"])
def test_a_mode_with_too_few_failures_leaves_the_others_their_answer(last):
    times, modes = [254, 424, 497, 566, 810, 700, last], ["wear"] * 6 + ["rare"]
    data = table([*times, 850], [True] * 7 + [False], mode=[*modes, "wear"], load=[2, 2, 2, 1, 1, 1, 2, 1])
    found = alt.fit(alt.Model(alt.Weibull(), LOAD, modes=True), data).summary([alt.Quantile(0.1, USE)]).to_dict()
    alone = alt.fit(
        alt.Model(alt.Weibull(), LOAD), table([*times, 850], [True] * 6 + [False] * 2, load=[2, 2, 2, 1, 1, 1, 2, 1])
    )
    wear, wanted = (
        next(each for each in found["bounds"] if each.get("mode") == "wear"),
        alone.interval(alt.Quantile(0.1, USE)),
    )
    assert [each["status"] for each in found["modes"]] == ["no_finite_mle", "converged"]
    assert [wear["estimate"], wear["lower"]] == pytest.approx([wanted.estimate, wanted.lower], rel=1e-3)
    assert any("survivors" in each for each in found["warnings"])


def test_misspelt_and_ignored_modes_are_pointed_out():
    data = table([1, 2, 3, 4, 5], [True] * 5, mode=["oxide", "Oxide", "oxid", "bond", "bond"])
    assert "modes=True" in alt.fit(alt.Model(alt.Exponential()), data).warnings[0]
    said = " ".join(alt.fit(alt.Model(alt.Exponential(), modes=True), data).warnings)
    assert "differ only in case" in said and "misspelt" in said
    with pytest.raises(alt.InputError, match=r'row 2.*Did you mean "oxide"'):
        alt.fit(alt.Model(alt.Exponential(), modes=["bond", "oxide"]), data)


def two_weibulls(point, time, mixed):
    first, second = (stats.weibull_min(np.exp(k), scale=np.exp(s)) for s, k in (point[:2], point[2:4]))
    if mixed:
        return np.log(stats.logistic.cdf(point[4]) * first.pdf(time) + stats.logistic.sf(point[4]) * second.pdf(time))
    return np.log(first.pdf(time) * second.sf(time) + second.pdf(time) * first.sf(time))


@pytest.mark.parametrize("mixed", [True, False])
def test_two_unlabelled_parts_reach_the_interior_maximum_and_no_spike(mixed):
    generator = np.random.default_rng(3)
    early, late = (3 if mixed else 30) * generator.weibull(0.8, 80), 20 * generator.weibull(5, 80)
    time = np.append(np.where(np.arange(80) < 25, early, late) if mixed else np.minimum(early, late), [9.0, 9.0])
    options = {"mixture": True} if mixed else {"modes": ["early", "late"]}
    fit = alt.fit(alt.Model(alt.Weibull(), **options), table(time, time > 0))
    best = optimize.minimize(lambda at: -two_weibulls(at, time, mixed).sum(), [1 if mixed else 3.4, -0.2, 3, 1.6, -0.8])
    assert (fit.status, fit.log_likelihood) == ("local_maximum", pytest.approx(-best.fun, abs=1e-5))
    assert [fit.parameters[f"{part}.shape"] for part in ("early", "late")] == pytest.approx(
        np.exp(best.x[[1, 3]]), 1e-3
    )


@pytest.mark.parametrize("sd", [0.05, 0.5, 2.0])
def test_a_batchs_likelihood_is_its_integral(sd, x64):
    """Some batches have no failure, and some many."""
    truth = BATCH_TRUTH | {"lot.sd": sd}
    data = alt.simulate(BATCHES, truth, plan(100, alt.TypeI(2)).in_batches("lot", 10), seed=1)
    scores, wanted = np.linspace(-9, 9, 40001), 0.0
    for _, rows in data.to_frame().groupby("lot"):
        law = stats.weibull_min(3, scale=np.exp(2 + sd * scores[:, None]) * rows.load.to_numpy() ** -1.5)
        each = np.where(rows.status == "failed", law.logpdf(rows.time), law.logsf(rows.time)) @ rows["count"].to_numpy()
        wanted += np.log(integrate.trapezoid(np.exp(each) * stats.norm.pdf(scores), scores))
    assert float(jax.jit(BATCHES.log_likelihood)(truth, data)) == pytest.approx(wanted, abs=1e-4)
    failed = integrate.trapezoid(stats.weibull_min(3).cdf(2 / np.exp(2 + sd * scores)) * stats.norm.pdf(scores), scores)
    assert 1 - float(alt.Reliability(2, USE).value(BATCHES, truth)) == pytest.approx(failed, rel=1e-4)


def test_units_of_one_batch_share_their_shift():
    frame = alt.simulate(BATCHES, BATCH_TRUTH, plan(3, alt.Complete()).in_batches("lot", 3), replicates=3000).to_frame()
    logs = np.log(frame.pivot_table(index="replicate", columns=["lot", "load"], values="time"))
    assert np.cov(logs.T)[0, :3] == pytest.approx([0.25 + np.pi**2 / 54, 0.25, 0], abs=0.03)


def test_a_spread_that_is_best_at_zero_has_an_upper_bound():
    times, load = np.tile([1.0, 2, 3, 0.5, 1, 1.2], 4), np.tile([1, 1, 1, 2, 2, 2], 4)
    data = table(times, times > 0, load=load, lot=np.repeat(list("ABCD"), 6))
    fit, plain = alt.fit(BATCHES, data), alt.fit(alt.Model(alt.Weibull(), LOAD), data)
    found = fit.interval("lot.sd")
    assert (fit.status, found.estimate, found.lower) == ("at_bound", 0, 0)
    assert fit.log_likelihood == pytest.approx(plain.log_likelihood, abs=1e-5)
    held = alt.fit(BATCHES, data, fixed={"lot.sd": found.upper})
    assert fit.log_likelihood - held.log_likelihood == pytest.approx(1.9207, abs=1e-3)


@pytest.mark.slow
def test_a_plan_file_with_modes_is_studied_resumed_and_planned(run):
    Path("modes.toml").write_text("""
        life = "weibull"
        stress = { load = "power" }
        modes = ["a", "b"]
        mode_life = { b = "lognormal" }
        truth = { a = { intercept = 2, load = 1, shape = 0.7 }, b = { intercept = 2.5, load = 2, sigma = 0.4 } }
        use = { load = 1 }
        quantiles = [0.1]
        groups = [
            { n = 150, stress = { load = 1.5 }, masked = 0.3, censoring = { scheme = "type-1", time = 6 } },
            { n = 150, stress = { load = 3 }, masked = 0.3, censoring = { scheme = "type-1", time = 6 } },
        ]
    """)
    first, again = (run("study modes.toml --replicates 400 --out kept --json") for _ in range(2))
    assert first.stdout == again.stdout and "were read" in again.stderr
    results = json.loads(first.stdout)["cells"][0]["results"]
    assert results[-1]["quantity"] == "quantile(0.1) [b]"
    assert all(0.91 < each["intervals"]["wald"]["coverage"] < 0.985 for each in results)
    for entry in json.loads(run("plan modes.toml --json").stdout)["parameters"].values():
        assert entry["linked_std_error"] == pytest.approx(entry["simulated_sd"], rel=0.08)
