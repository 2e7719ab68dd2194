"""Each kind of model is fitted, and other units of time or of the readings change nothing but the units."""

import jax
import numpy as np
import pytest

import jaxalt as alt
from tests.kinds import KINDS, LOAD, TWO_EFFECTS, cases, path, weibull

B10 = alt.Quantile(0.1, {"load": 1.8})
SECONDS_AN_HOUR = 3600.0
# A user's function and its start are in one unit of time, a law whose range moves with its scale has no peak, and a
# table of changes has no starts.
NOT_FITTED = ("plain, in cycles", "custom", "hazard on (0, 1)", "kinetic changes")


def frame_of(kind, seed=3, n=40):
    return alt.simulate(kind.model, kind.truth, kind.plan(n), seed=seed).to_frame()


@pytest.mark.parametrize("name", cases(name for name in KINDS if name not in NOT_FITTED))
def test_the_fit_finds_the_truth_in_any_unit_of_time(name):
    jax.clear_caches()
    kind = KINDS[name]
    frame = frame_of(kind)
    hours = alt.fit(kind.model, alt.read(frame))
    seconds = alt.fit(kind.model, alt.read(frame.assign(time=frame.time * SECONDS_AN_HOUR)))
    assert hours.has_estimate and seconds.status == hours.status

    errors = np.sqrt(np.diag(hours.covariance))
    misses = np.abs([hours.parameters[each] - kind.truth[each] for each in hours.parameters]) / errors
    assert misses.max() < 4.5
    jacobian = 0 if "value" in frame else hours.data.failures * np.log(SECONDS_AN_HOUR)
    assert seconds.log_likelihood + jacobian == pytest.approx(hours.log_likelihood, abs=1e-5)
    b10 = alt.Quantile(0.1, kind.use(1.8))
    assert seconds.estimate(b10) == pytest.approx(hours.estimate(b10) * SECONDS_AN_HOUR, rel=1e-4)


@pytest.mark.parametrize(
    "options",
    [
        {"vary": "start"},
        {"random": "unit"},
        {"process": "wiener"},
        {"vary": ["scale", "start"]},
    ],
    ids=str,
)
def test_shifted_and_scaled_readings_give_the_same_life(options):
    # With fewer units, the correlation of so small an effect is often best at 1.
    frame = frame_of(KINDS["two effects"]._replace(truth=TWO_EFFECTS | {"scale.sd": 0.05}), n=160)

    def life(shift, factor):
        data = alt.read(frame.assign(value=shift + factor * frame.value))
        found = alt.fit(path(fails_at=shift + factor * 15, **options), data).interval(B10, "wald")
        return found.estimate, found.lower

    assert life(1e7, 1.0) == pytest.approx(life(0.0, 1.0), rel=1e-4)
    assert life(0.0, -1e-9) == pytest.approx(life(0.0, 1.0), rel=1e-4)


@pytest.mark.parametrize("name", cases(["modes", "modes with thresholds", "modes with limits"]))
def test_independent_modes_equal_their_separate_fits(name):
    kind = KINDS[name]
    frame = frame_of(kind)
    together = alt.fit(kind.model, alt.read(frame))
    alone = weibull(kind.model.relations if name == "modes with limits" else LOAD, threshold="thresholds" in name)
    total = 0.0
    for mode in "ab":
        status = np.where(frame["mode"] == mode, "failed", "censored")
        separate = alt.fit(alone, alt.read(frame.assign(status=status).drop(columns="mode")))
        total += separate.log_likelihood
        for parameter, value in separate.parameters.items():
            assert together.parameters[f"{mode}.{parameter}"] == pytest.approx(value, rel=1e-4, abs=1e-5)
    assert together.log_likelihood == pytest.approx(total, abs=1e-6)
