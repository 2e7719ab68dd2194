import base64
import re

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxalt as alt
from tests.designs import MOTOR_B10, TRUTH, WEIBULL


def axes():
    return Figure().add_subplot()


def test_the_probability_plot_is_on_weibull_paper(motorettes):
    ax = axes()
    assert alt.plot_probability(motorettes, {"temp_c": 130}, method="wald", ax=ax) is ax
    use = next(line for line in ax.lines if line.get_label().startswith("use"))
    slope = np.diff(use.get_ydata()) / np.diff(np.log(use.get_xdata()))
    np.testing.assert_allclose(slope, 1)
    ten_percent = dict(zip((label.get_text() for label in ax.get_yticklabels()), ax.get_yticks(), strict=True))["10"]
    assert np.exp(np.interp(ten_percent, use.get_ydata(), np.log(use.get_xdata()))) == pytest.approx(22797, abs=1)
    assert ax.get_xlabel() == "time (hours)"


def test_the_probability_plots_legend_hides_nothing(motorettes):
    figure = Figure((5.8, 4.1), layout="constrained")
    ax = alt.plot_probability(motorettes, {"temp_c": 130}, method="wald", ax=figure.add_subplot())
    figure.draw_without_rendering()
    legend = ax.get_legend().get_window_extent()
    assert legend.y1 < ax.xaxis.label.get_window_extent().y0
    assert all(figure.bbox.contains(*corner) for corner in legend.corners())


def test_a_band_too_wide_to_draw_runs_off_the_probability_plot(motorettes):
    far = {"temp_c": -150}
    ax = alt.plot_probability(motorettes, far, method="wald", ax=axes())
    assert motorettes.interval(alt.Quantile(0.9, far), "wald").upper > ax.get_xlim()[1]
    assert ax.collections[0].get_paths()[0].vertices[:, 0].max() >= ax.get_xlim()[1]


def test_the_life_stress_plot_shows_each_failure_where_it_came(motorettes):
    ax, rows = alt.plot_life_stress(motorettes, ax=axes()), motorettes.data.to_frame().query("status == 'failed'")
    points = next(line for line in ax.lines if line.get_label() == "failed")
    np.testing.assert_allclose(points.get_xydata(), rows[["temp_c", "time"]], rtol=1e-3)


def test_the_data_plots_take_inspections_under_many_profiles():
    profiles = (alt.Profile([0, 300 + 50 * k, 300 + 50 * k], {"temp_c": [80, 80, 120]}) for k in range(14))
    plan = alt.Plan(alt.Group(3, profile, alt.TypeI(1500, inspect=[400, 800, 1100])) for profile in profiles)
    fit = alt.fit(WEIBULL, alt.simulate(WEIBULL, TRUTH, plan), fixed={"temp_c": 0.62})
    for plot in (alt.plot_probability, alt.plot_life_stress, alt.plot_stress, alt.plot_residuals):
        ax = plot(fit, ax=axes())
        ax.figure.canvas.draw()
        assert ax.collections or any(len(line.get_xdata()) > 2 and line.get_linestyle() == "None" for line in ax.lines)


def test_the_page_is_self_contained_and_a_users_text_stays_text(motorettes, tmp_path):
    name = "<script>$\\frac{ temp_c"
    (source := tmp_path / "<i>data.csv").write_text(
        motorettes.data.to_frame().rename(columns={"temp_c": name}).to_csv(index=False)
    )
    fit = alt.fit(alt.Model(alt.Weibull(), [alt.Arrhenius(name)]), alt.read(source))
    alt.write_report(fit, tmp_path / "page.html", [alt.Quantile(0.1, {name: 130})])
    page = (tmp_path / "page.html").read_text(encoding="utf-8")
    assert not re.search(r'<script|<i>|<link|src="(?!data:)', page)
    order = [
        page.index(part)
        for part in (
            "expected to have failed by time 22,800",
            'class="warning"',
            "<img",
            "<table",
            alt.__version__ + ",",
        )
    ]
    assert order == sorted(order)
    images = [base64.b64decode(image).decode() for image in re.findall(r"base64,([^\"]+)", page)]
    assert len(images) == 8
    assert "&lt;script&gt;$\\frac{" in images[0]


def test_results_display_in_a_notebook(motorettes):
    assert "<table>" in motorettes._repr_html_()
    assert "13,317" in motorettes.interval(MOTOR_B10)._repr_html_()


def test_numbers_may_be_the_levels_of_a_categorical_stress():
    model = alt.Model(alt.Weibull(), [alt.Categorical("line")])
    time = np.random.default_rng(0).weibull(2, 12)
    fit = alt.fit(model, alt.read({"time": time, "status": ["failed"] * 12, "line": [170.0, 190.0] * 6}))
    failed = next(line for line in alt.plot_life_stress(fit, ax=axes()).lines if line.get_label() == "failed")
    np.testing.assert_allclose(np.sort(failed.get_ydata()), np.sort(time))


def test_the_stress_axis_ends_where_the_relation_does():
    class Humidity(alt.Relation):
        def term(self, stress):
            return jnp.log(100 / stress - 1)

    time = np.random.default_rng(0).weibull(2, 12)
    data = alt.read({"time": time, "status": ["failed"] * 12, "rh": [60.0, 99.0] * 6})
    low, high = alt.plot_life_stress(alt.fit(alt.Model(alt.Weibull(), [Humidity("rh")]), data), ax=axes()).get_xlim()
    assert low < 60 and high == 99
