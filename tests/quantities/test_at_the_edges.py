import numpy as np
import pytest

import jaxalt as alt

HEAT = [alt.Arrhenius("temp_c")]


def test_a_thermal_index_without_a_mode_is_where_the_other_modes_median_is_that_time():
    result = alt.fit(alt.Model(alt.Weibull(), HEAT, modes=True), alt.example("sim_chips"))
    index = result.estimate(alt.ThermalIndex(20000, "temp_c", near=120).without_mode("bond"))
    values = result.parameters
    log_scale = values["oxide.intercept"] + values["oxide.temp_c"] * 11604.518 / (index + 273.15)
    assert np.exp(log_scale) * np.log(2) ** (1 / values["oxide.shape"]) == pytest.approx(20000, rel=1e-5)


def test_a_share_that_is_past_the_limit_from_the_start_has_a_life_of_0():
    result = alt.fit(alt.PathModel("power", HEAT, fails_at=99), alt.example("sim_leds"))
    interval = result.interval(alt.Quantile(0.1, {"temp_c": 55}), "wald")
    assert interval.estimate == 0
    assert np.isnan([interval.lower, interval.upper]).all()
    assert "past the limit from the start" in interval.warnings[0]


@pytest.mark.parametrize(("spread", "is_warned"), [(0, False), (10, True)])
def test_specimens_read_once_are_warned_of_starts_that_differ_between_ovens(spread, is_warned):
    oven, time = (grid.ravel() for grid in np.meshgrid(np.arange(3), np.repeat([0, 100, 200, 400], 4)))
    value = (100 + spread * oven) * (1 - 1e-4 * 2.0**oven * time) + np.random.default_rng(0).normal(0, 0.5, len(time))
    data = alt.read({"time": time, "value": value, "temp_c": 80 + 20 * oven}, layout="readings")
    result = alt.fit(alt.PathModel("power", HEAT, fails_after="-10%"), data)
    assert any("The starts differ" in warning for warning in result.warnings) == is_warned


@pytest.mark.parametrize(("fastest", "is_warned"), [(0.4, False), (30.0, True)])
def test_a_unit_that_is_used_up_before_its_first_reading_is_warned_of(fastest, is_warned):
    rates = np.array([0.1, 0.13, 0.17, 0.2, 0.25, 0.3, fastest])
    unit, time = (grid.ravel() for grid in np.meshgrid(np.arange(len(rates)), np.arange(6.0)))
    left = np.maximum(1 - 0.5 * rates[unit] * time, 0) ** 2
    value = 100 * left + np.random.default_rng(0).normal(0, 0.3, len(time))
    data = alt.read({"unit": unit, "time": time, "value": value}, layout="readings")
    result = alt.fit(
        alt.PathModel("kinetic", fails_at=70, vary="scale"),
        data,
        fixed={"order": 0.5, "scale.sd": 1.0, "sigma": 5.0, "start": 100},
    )
    assert any("1 unit had nothing left" in warning for warning in result.warnings) == is_warned, result
