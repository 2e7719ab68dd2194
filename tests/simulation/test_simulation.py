import jax
import numpy as np
import pytest
from scipy import stats

import jaxalt as alt
from jaxalt.model.model import bind
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.information import _compiled_simulation, information_at
from jaxalt.simulation.simulator import draw_many
from jaxalt.simulation.streams import key_at, stream, uniform
from tests.designs import EXPONENTIAL, SMALL, TRUTH, WEIBULL, step

MODEL, VALUES = alt.Model(alt.Weibull(), [alt.Power("voltage")]), {"intercept": 0.0, "voltage": 1.0, "shape": 1.5}
N, REMOVALS, END, LOOKS = 12, [2, 0, 1, 0, 4], 0.6, [0.2, 0.45, 0.8]


def schemes(**extras):
    timed = (kind(REMOVALS, END, **extras) for kind in (alt.HybridI, alt.AdaptiveI, alt.AdaptiveII))
    return [
        alt.Complete(**extras),
        alt.TypeI(END, **extras),
        alt.TypeII(5, **extras),
        alt.ProgressiveII(REMOVALS, **extras),
        *timed,
    ]


def unit_by_unit(scheme, generator):
    """The failure times and the survivors' times, by giving every unit a life and following the rules in words."""
    exposure = generator.weibull(1.5, N)
    running = list(np.where(exposure < 0.4, exposure, 0.4 + (exposure - 0.4) / 2))
    name, failures, survivors, withdrawals = scheme.name, [], [], list(scheme.withdraw)
    stop = END if name in ("type-1", "hybrid-1", "adaptive-1") else np.inf

    def remove(count, time):
        for _ in range(min(count, len(running))):
            running.pop(generator.integers(len(running)))
            survivors.append(time)

    while running:
        time = min(running)
        if withdrawals and withdrawals[0][0] < min(time, stop):
            remove(*reversed(withdrawals.pop(0)))
        elif time > stop:
            remove(N, stop)
        else:
            running.remove(time)
            failures.append(time)
            if len(failures) == 5 and name in ("type-2", "progressive-2", "hybrid-1", "adaptive-2"):
                remove(N, time)
            elif len(failures) < 5 and hasattr(scheme, "removals") and not (name == "adaptive-2" and time > END):
                remove(REMOVALS[len(failures) - 1], time)
    return len(failures), sum(failures), sum(survivors), max(failures + survivors)


def by_group(data, count):
    rows = data.to_frame()
    rows = rows.assign(failed=rows["count"] * (rows.status == "failed"))
    rows = rows.assign(failed_time=rows.failed * rows.time, survived_time=(rows["count"] - rows.failed) * rows.time)
    totals = rows.groupby(["group", "replicate"]).agg(
        {"failed": "sum", "failed_time": "sum", "survived_time": "sum", "time": "max", "count": "sum"}
    )
    assert (totals.pop("count") == N).all()
    return totals.to_numpy().reshape(-1, count, 4)


@pytest.mark.parametrize("withdraw", [[], [(0.25, 2), (0.4, 3)]])
def test_every_scheme_matches_a_unit_by_unit_simulation(withdraw):
    chosen, generator = schemes(withdraw=withdraw), np.random.default_rng(0)
    plan = alt.Plan(alt.Group(N, step(0.4, 1, 2), scheme) for scheme in chosen)
    for scheme, ours in zip(chosen, by_group(alt.simulate(MODEL, VALUES, plan, replicates=6000), 6000), strict=True):
        plain = np.array([unit_by_unit(scheme, generator) for _ in range(3000)])
        assert stats.ks_2samp(ours.round(9), plain.round(9), method="asymp").pvalue.min() > 1e-4, scheme


def test_inspections_hold_the_failures_of_the_same_test():
    def rows(inspect):
        plan = alt.Plan(
            alt.Group(N, step(0.4, 1, 2), scheme) for scheme in schemes(withdraw=[(0.25, 1)], inspect=inspect)[1:]
        )
        return alt.simulate(MODEL, VALUES, plan, replicates=40).to_frame()

    exact, inspected = rows([]), rows(LOOKS)
    assert (inspected.groupby(["replicate", "group"])["count"].sum() == N).all()
    failures, found = exact[exact.status == "failed"], inspected.dropna()
    assert found["count"].sum() == len(failures)
    for row in found.itertuples():
        own = failures.time[(failures.replicate == row.replicate) & (failures.group == row.group)]
        assert own.between(row.time_lower, row.time_upper + 1e-12).sum() == row.count
        assert not any(row.time_lower < look < row.time_upper for look in LOOKS)


def test_exponential_progressive_order_statistics_have_their_known_moments():
    plan = alt.Plan([alt.Group(N, None, alt.ProgressiveII(REMOVALS))])
    rows = alt.simulate(EXPONENTIAL, {"intercept": 0}, plan, replicates=40_000).to_frame()
    times = rows.time[rows.status == "failed"].to_numpy().reshape(-1, 5)
    running = np.array([12, 9, 8, 6, 5])
    np.testing.assert_allclose(times.mean(axis=0), np.cumsum(1 / running), rtol=0.015)
    np.testing.assert_allclose(times.var(axis=0), np.cumsum(1 / running**2), rtol=0.04)


def test_a_replicate_depends_only_on_the_seed_and_its_number():
    few, many = (alt.simulate(WEIBULL, TRUTH, SMALL, replicates=count, seed=3) for count in (3, 5000))
    assert few[2].to_frame().equals(many[2].to_frame())
    assert not many[2].to_frame().equals(many[2050].to_frame())


@pytest.mark.parametrize(
    ("pattern", "wanted"),
    [
        ("first", [6, 0, 0, 0]),
        ("last", [0, 0, 0, 6]),
        ("middle", [0, 6, 0, 0]),
        ("even", [1, 2, 1, 2]),
        ("late", [1, 1, 2, 2]),
    ],
)
def test_removal_patterns(pattern, wanted):
    assert alt.removals(10, 4, pattern) == wanted


@pytest.mark.slow
def test_information_by_quadrature_matches_the_mean_observed_information(x64):
    chosen = [*schemes()[:-1], alt.TypeI(END, inspect=LOOKS)]
    plan = alt.Plan(alt.Group(N, step(0.4, 1, 2), scheme) for scheme in chosen)
    model = bind(MODEL)
    protocol, free = design_of(model).protocol(plan), model.parameters.free_vector(VALUES)[None]
    simulated = _compiled_simulation(model, protocol, free, stream(0), replicates=40_000)
    np.testing.assert_allclose(information_at(model, plan, protocol, free, stream(0)), simulated, rtol=0.006, atol=0.1)


def test_uniform_numbers_are_those_of_jax_itself(x64):
    key = key_at(stream(3, 1), 7)
    np.testing.assert_array_equal(uniform(key, (50, 3)), jax.random.uniform(key, (50, 3), float) + 2.0**-53)


def test_a_fleet_takes_rows_for_its_failures_alone_and_its_draws_stay_the_same(x64):
    withdrawn = [(age, 400) for age in range(100, 1000, 100)]
    plan = alt.Plan([alt.Group(4000, {"temp_c": 50}, alt.TypeI(1000, withdraw=withdrawn))])
    model, indices = bind(WEIBULL), np.arange(8)[:, None]
    free = model.parameters.free_vector(TRUTH)
    short, whole = design_of(model).protocol_near(plan, free[None]), design_of(model).protocol(plan)
    assert len(short.slots) < 120 and len(str(plan.groups[0].censoring)) < 80
    few, every = (draw_many(model, each, free, stream(0), indices) for each in (short, whole))
    assert (few.units.sum(axis=1) == 4000).all() and few.failed.any()
    for own, other in zip(few[:3], every[:3], strict=True):
        np.testing.assert_allclose(own, other[:, : own.shape[1]], rtol=1e-13)
