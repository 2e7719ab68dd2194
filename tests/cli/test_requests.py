"""One declaration gives an option its flag, its plan-file key and its place in a request."""

import json
from pathlib import Path

import pytest

import jaxalt as alt
from jaxalt.analysis.fit import run_fit
from jaxalt.cli import commands
from jaxalt.options.data import DataSpec
from jaxalt.options.declaring import options_in
from jaxalt.options.inference import IntervalSpec
from jaxalt.options.models import ModelSpec
from jaxalt.options.questions import Questions, UseQuestions
from jaxalt.options.requests import FitRequest
from jaxalt.studies.plan_schema import CellTable
from jaxalt.support.progress import Progress
from tests.designs import MOTOR_FLAGS


def test_a_request_gives_what_the_command_prints(run):
    run("example motorettes")
    request = FitRequest(
        data=DataSpec(source="motorettes.csv"),
        model=ModelSpec(life="weibull", stress=(("temp_c", "arrhenius"),)),
        questions=Questions(use=(("temp_c", "130"),)),
        intervals=IntervalSpec(interval="wald"),
    )
    printed = json.loads(run(f"fit {MOTOR_FLAGS} --interval wald --json").stdout)
    assert run_fit(request, Progress()).summary.to_dict() == printed


@pytest.mark.parametrize("record", [ModelSpec, UseQuestions])
def test_each_option_of_a_model_or_a_question_is_a_flag_and_a_key(record):
    flags = {parameter.opts[0] for parameter in commands.commands["fit"].params}
    assert {declared.flag for declared in options_in(record)} <= flags
    assert {declared.name for declared in options_in(record)} <= set(CellTable.model_fields)


def test_a_mean_reading_in_a_plan_file_follows_the_age(tmp_path):
    Path(path := tmp_path / "plan.toml").write_text(
        'path = "power"\nfails_at = 9\nage = 2\ntimes = [3]\ngroups = [{ n = 9, measure = [0, 1, 2] }]\n'
        "truth = { intercept = 0, start = 0, power = 1, sigma = 1 }\n"
    )
    assert alt.MeanReading(5) in alt.read_plan_file(path).only_cell().quantities
