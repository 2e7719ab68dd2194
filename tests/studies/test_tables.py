"""The table for a paper."""

import json
import shutil
import subprocess
from pathlib import Path

import pytest

import jaxalt as alt
from jaxalt.studies.table_digits import column_format

FILE = """
replicates = 20
life = "weibull"
truth = { intercept = 1.0, shape = 2.0 }
fit = { fix = { shape = 1.5 } }
quantiles = [0.1]
groups = [{ n = 10 }]
grid = { groups.1.n = [10, 12], truth.intercept = [1.0, 12.0] }
"""
HEADINGS = r"""
[headings]
groups.1.n = "$n$"
intercept = '$\beta_0$ & 5%'
mse = "MSE"
"""


@pytest.fixture
def study(tmp_path):
    (tmp_path / "plan.toml").write_text(FILE + HEADINGS)
    return alt.study(tmp_path / "plan.toml")


@pytest.mark.parametrize(
    ("values", "texts"),
    [
        ([0.5, -0.00001, 12.0], ["0.5000", "0.0000", "12.0000"]),
        ([99.87, 1234.5], ["99.9", "1,234.5"]),
        ([120.0, 3e7], ["1.20e+02", "3.00e+07"]),
        ([2e-6, 3e-7], ["2.00e-06", "3.00e-07"]),
    ],
)
def test_a_column_has_like_digits(values, texts):
    assert [format(value, column_format(values, 4)) for value in values] == texts


def test_headings_change_no_result_and_resume_a_folder(run):
    Path("plan.toml").write_text(FILE)
    plain = json.loads(run("study plan.toml --out results --json").stdout)
    Path("plan.toml").write_text(FILE + HEADINGS + 'msee = "x"\n')
    assert json.loads(run("study plan.toml --json").stdout) == plain
    named = run("study plan.toml --out results --heading truth.intercept=level --mc-errors --digits 2")
    assert "80 replicates were read" in named.stderr and 'Unknown name "msee"' in named.stderr
    assert named.stdout.split()[:4] == ["$n$", "level", "quantity", "truth"]
    first = plain["cells"][0]["results"][0]
    assert f"{first['bias']:.2f} ({first['mc_error']['bias']:.2f})" in " ".join(named.stdout.split())
    assert "shape" not in named.stdout
    assert "Unknown name for a heading" in run("study plan.toml --out results --heading size=n", 2).stderr


def test_true_values_stand_under_what_they_depend_on(study):
    lines = study.table(["truth", "bias"], columns=["truth.intercept", "method"], style="csv").splitlines()
    assert lines[0] == "$n$,quantity,1.0 truth,1.0 mle bias,12.0 truth,12.0 mle bias"
    assert lines[1].split(",")[2::2] == ["1.0", "12.0"]


def test_a_fixed_parameter_has_a_row_only_if_asked_for(study):
    assert "shape" in study.table(quantities=["shape"])
    assert [line for line in str(study).splitlines() if "shape" in line] == 4 * ["Fixed: shape = 1.5"]


def test_latex_keeps_formulas_and_escapes_the_rest(study, tmp_path):
    table = study.table(["bias", "mse", "coverage"], style="latex", mc_errors=True)
    assert r"$\beta_0$ \& 5\%" in table and r"\times 10^{" in table
    if shutil.which("pdflatex"):
        page = rf"\documentclass{{article}}\usepackage{{booktabs}}\begin{{document}} {table} \end{{document}}"
        (tmp_path / "table.tex").write_text(page)
        subprocess.run(["pdflatex", "-halt-on-error", "table.tex"], cwd=tmp_path, check=True, capture_output=True)
