import pytest

import jaxalt as alt
from jaxalt.studies.cells import scenario_of
from tests.designs import PLAN_FILE, SMALL


def read(tmp_path, text):
    (path := tmp_path / "plan.toml").write_text(text)
    return alt.read_plan_file(path)


def test_a_file_gives_the_same_plan_as_python(tmp_path):
    file = read(tmp_path, PLAN_FILE)
    assert (file.only_cell().plan, file.seed, file.replicates) == (SMALL, 1, 300)


def test_all_faults_are_listed_at_once(tmp_path):
    text = """
    life = "weibull"
    stress = { temp_c = "arrhenius" }
    truth = { intercept = -12.0, shape = -2.0 }
    replicats = 5
    intervals = ["walt"]
    [[groups]]
    n = 10
    stress = { temp_c = 80 }
    censoring = { scheme = "progressive-2", removals = [1, 2] }
    [[groups]]
    n = 10
    stress = { temp_c = 80 }
    censoring = { scheme = "hybrid-1", removals = [9, -1], time = 5 }
    [[groups]]
    n = -3
    censoring = { scheme = "type-1" }
    """
    with pytest.raises(alt.InputError) as caught:
        read(tmp_path, text)
    for words in (
        'Did you mean "replicates"',
        "group 1: the removals do not add up",
        "group 2, censoring, removals, entry 2: should be greater than or equal to 0",
        'group 3: gives no value for the stress "temp_c"',
        'group 3: the type-1 scheme needs "time"',
        "group 3: n must be a whole number",
        "No value is given for temp_c",
        'Parameter "shape" must be',
        'Did you mean "wald"',
    ):
        assert words in str(caught.value)


def test_cells_and_a_grid_are_crossed(tmp_path):
    extra = """
    [[cells]]
    name = "short"
    groups.1.censoring.time = 100
    [[cells]]
    name = "progressive"
    censoring = { scheme = "progressive-2", removals = { failures = 3, pattern = "first" } }
    [grid]
    n = [5, 9]
    truth.shape = [1, 3]
    """
    cells = read(tmp_path, PLAN_FILE + extra).cells
    assert len({scenario_of(cell).stream for cell in cells}) == len(cells) == 8
    assert [group.censoring.time for group in cells[0].plan.groups] == [100, 1200, 1200]
    assert cells[-1].labels == {"name": "progressive", "n": 9, "truth.shape": 3}
    assert (cells[-1].truth["shape"], cells[-1].plan.groups[2].censoring) == (3, alt.ProgressiveII([6, 0, 0]))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("version = 2", "Upgrade"),
        ("life = ", "not valid TOML"),
        ("", "truth: is missing"),
        (PLAN_FILE + "[grid]\nn = [4, 0]", r"in the cell \(n = 0\)"),
        (PLAN_FILE + "[grid]\nn = 4", "must be a list"),
        (PLAN_FILE.replace("use = { temp_c = 40 }", ""), "use stress"),
        (PLAN_FILE.replace("300", "1_000_000_000_000"), "replicates"),
    ],
)
def test_a_file_that_cannot_be_run_is_refused(tmp_path, text, words):
    (path := tmp_path / "plan.toml").write_text(text)
    with pytest.raises(alt.InputError, match=words):
        alt.study(path)
