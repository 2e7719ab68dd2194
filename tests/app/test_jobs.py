"""A worker's jobs, without a browser."""

import base64
import html
import re
import runpy
from pathlib import Path

import pytest

from jaxalt.analysis.problems import problem_of
from jaxalt.analysis.scripts import fit_script
from jaxalt.app.jobs import Job
from jaxalt.app.settings import analysis_options
from jaxalt.app.working.remedies import remedy_for
from jaxalt.app.working.steps import carry_out
from jaxalt.options.cures import cure, together
from jaxalt.options.declaring import File, options_in
from jaxalt.options.parsing import record_from
from jaxalt.options.requests import FitRequest, PosteriorRequest
from jaxalt.support.confinement import confined_to
from jaxalt.support.notices import FrontEnd, speaking_to

MOTORETTES = {"source": "motorettes.csv"}
CHOSEN = MOTORETTES | {"proposed_for": "lives", "life": "weibull"}


def panels_of(fields, step="take", **more):
    messages = []
    with confined_to(Path()), speaking_to(FrontEnd.APP):
        carry_out(Job(tab="", step=step, fields=list(fields.items()), **more), messages.append)
    return {message["panel"]: html.unescape(message["html"]) for message in messages if "panel" in message}


@pytest.fixture(autouse=True)
def files(run):
    for name in ("motorettes", "sim_chips", "sim_leds"):
        run(f"example {name}")


@pytest.mark.parametrize("source", ["motorettes.csv", "sim_leds.csv"])
def test_every_declared_option_has_a_control_and_no_help_names_a_flag(source):
    controls = panels_of({"source": source, "fails_at": "70", "interval": "wald"})["controls"]
    assert set(re.findall(r' name="(\w+)', controls)) - {"proposed_for", "header"} == set(analysis_options())
    assert "--" not in controls


def test_every_option_that_names_a_file_is_declared_so():
    for declared in (*options_in(FitRequest), *options_in(PosteriorRequest)):
        names_a_file = bool(re.match(r"FILE|DATA|PLAN", declared.option.placeholder))
        assert isinstance(declared.option.kind, File) == names_a_file, declared.name


def test_the_page_runs_no_file_and_names_no_path(tmp_path_factory):
    outside = tmp_path_factory.mktemp("outside") / "private.csv"
    outside.write_text("temp_c,hours\n100,1\n")
    Path("mine.py").write_text("open('ran', 'w')")
    Path("mine.toml").write_text('life = "mine.py:Mine"\ngroups = [{ n = 5 }]\ntruth = { intercept = 1 }\n')
    assert "runs no code" in panels_of(CHOSEN | {"life": "mine.py:Mine"})["headline"]
    assert "runs no code" in panels_of({"file": "mine.toml"}, "plan")["trouble"]
    for option in ("source", "profiles", "mission", "use_profile", "plan"):
        assert "only the files that were added" in panels_of(CHOSEN | {option: str(outside)})["headline"]
    assert "no setting" in panels_of(CHOSEN | {"report": "written.html"})["trouble"]
    assert not Path("ran").exists() and not Path("written.html").exists()


def test_a_bad_number_is_named_by_its_label_and_stays_in_its_field():
    panels = panels_of(CHOSEN | {"level": "95"})
    assert '“Confidence level”: needs a number above 0 and below 1, not "95".' in panels["headline"]
    assert 'name="level" value="95"' in panels["controls"]


def test_a_file_of_the_same_name_with_other_columns_starts_afresh():
    Path("pasted.csv").write_text("hours,state\n5,1\n7,0\n")
    earlier = {"source": "pasted.csv", "failed": "1", "header": repr(["hours", "status"])}
    panels = panels_of(earlier, actions=[{"opens": {"source": "pasted.csv"}}])
    assert "Does 1 mean failed?" in panels["headline"]


def test_a_role_that_is_given_and_taken_back_leaves_the_file_as_it_was():
    there = {"role": {"column": "temp_c", "role": "time", "was": ""}}
    back = {"role": {"column": "temp_c", "role": "", "was": "time"}}
    assert "B10 life" in panels_of(CHOSEN, actions=[there, back])["headline"]


def test_a_relation_that_does_not_fit_is_warned_of_beside_the_answer():
    lives = {100: 900, 120: 2000, 140: 100}
    rows = [f"{life * spread},failed,{level}" for level, life in lives.items() for spread in (0.7, 0.9, 1, 1.1, 1.3)]
    Path("bent.csv").write_text("\n".join(["hours,status,temp_c", *rows]))
    assert "does not fit" in panels_of({"source": "bent.csv"}, "answer")["checks"]


def test_the_report_says_that_the_use_stress_was_never_set():
    messages = []
    fields = [("source", "motorettes.csv"), ("resamples", "19"), ("interval", "wald")]
    carry_out(Job(tab="", step="take", fields=fields, download="report"), messages.append)
    assert "temp_c = 150 is only the lowest level" in base64.b64decode(messages[-1]["content"]).decode()


def test_a_use_stress_with_a_decimal_comma_is_not_taken_for_two():
    assert "may be one number" in panels_of(CHOSEN | {"use:temp_c": "40,5"})["trouble"]


def test_cures_that_only_work_together_are_one_button():
    with speaking_to(FrontEnd.APP):
        message = together("codes", cure("censored", "0"), cure("failed", "1"), cure("failed", "3"))
    (button,) = remedy_for(message, analysis_options(), []).buttons
    assert [change["value"] for change in button.action["changes"]] == ["0", "1", "3"]


def test_a_prior_gives_the_posterior_and_its_script_the_same_numbers():
    known = {"prior:temp_c": "normal(0.7, 0.1)", "sampler": "independence", "use:temp_c": "130", "check": "on"}
    panels = panels_of(CHOSEN | known, "answer") | panels_of(CHOSEN | known)
    assert "“Check the model” has no effect with a prior." in panels["answer"]
    Path("script.py").write_text(re.search(r'id="script"[^>]*>(.*?)</pre>', panels["take"], re.DOTALL)[1])
    (entry,) = runpy.run_path("script.py")["summary"].to_dict()["predictions"]
    assert f"{entry['lower']:,.0f}" in panels["answer"]


HEAT = {"stress": ["temp_c=arrhenius"], "use": ["temp_c=55"]}
ASKED = {"times": ["100"], "mean_life": ["on"], "next_unit": ["on"], "age": ["5"], "derive": ["b=2*temp_c"]}


@pytest.mark.parametrize(
    "typed",
    [
        {"life": ["burr-x"], "quadratic": ["temp_c"], "shape_stress": ["temp_c=power"], "forecast": ["9"], **ASKED},
        {"life": ["weibull"], "stress_for": ["1e4"], "thermal_index": ["2e4"], "quantiles": ["0.2"]},
        {"life": ["weibull"], "use": [], "mission": ["year.csv"], "fix": ["shape=2"], "bound": ["temp_c=0:"]},
        {"model": ["rahman"], "stress": ["temp_c=exponential"]},
        {
            "source": ["sim_chips.csv"],
            "life": ["weibull"],
            "mode_life": ["bond=lognormal"],
            "modes": ["on"],
            "copula": ["clayton=2"],
            "without_mode": ["bond"],
        },
        {"source": ["sim_leds.csv"], "path": ["power"], "fails_after": ["-20%"], "times": ["100"]},
        {"source": ["sim_leds.csv"], "path": ["power"], "thermal_index": ["1e4"], "keeps": ["0.8"]},
    ],
)
def test_a_script_states_the_model_and_the_quantities_of_its_request(typed):
    Path("year.csv").write_text("temp_c,hours\n100,1\n40,9\n")
    request = record_from(FitRequest, {"source": ["motorettes.csv"], **HEAT, **typed})
    problem = problem_of(request)
    # Without the fit, which is slow and is tested with the page.
    stated = re.sub(r"(?m)^(result|summary|print)\b.*", "", fit_script(request)).replace("result.data", "data")
    names = {}
    exec(stated, names)
    assert names["model"] == problem.model
    assert [without_data(each) for each in names["quantities"]] == list(map(without_data, problem.quantities))


def without_data(quantity):
    return type(quantity), {key: value for key, value in vars(quantity).items() if key != "_data"}


@pytest.mark.slow
def test_a_plan_is_optimised():
    guess = {"life": "lognormal", "shape": "0.6", "stress": "load", "effect": "3", "use": "1"}
    test = {"levels": "2 3 4", "units": "50", "duration": "100", "failing": "0.9", "quantile": "0.1"}
    plan = panels_of(guess | test, "plan", optimize=True)["plan"]
    before, after = re.search(r"([\d.]+) before, ([\d.]+) after", plan).groups()
    assert float(after) < float(before)
    assert "Download best.toml" in plan
