import ast
import pickle
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

import jaxalt as alt
from jaxalt.cli import commands
from jaxalt.options.cures import VALUE, cure, together, without
from jaxalt.stress.relations import RELATIONS
from jaxalt.support.errors import Faults
from jaxalt.support.notices import FrontEnd, notice, speaking_to

PACKAGE = Path(alt.__file__).parent
CODED = {"time": [1.0, 2.0, 3.0, 4.0], "cens": [0, 1, 1, 1]}
WITH_MODES = {"time": [1.0, 2.0, 3.0, 4.0], "status": ["failed"] * 4, "mode": ["seal", "bond", "seal", "bond"]}


@pytest.mark.parametrize(
    ("change", "flag", "argument"),
    [
        (cure("modes"), "--modes", "modes=True"),
        (cure("interval", "exact"), "--interval exact", 'method="exact"'),
        (cure("fix", VALUE, key="shape"), '--fix "shape=VALUE"', 'fixed={"shape": VALUE}'),
        (cure("column", "N {1}", key="count", quoted=True), '--column count="N {1}"', 'columns={"count": "N {1}"}'),
        (cure("vary", "scale"), "--vary scale", 'vary=["scale"]'),
        (cure("stress", "categorical", key="lot"), '--stress "lot=categorical"', 'relations=[..., Categorical("lot")]'),
        (
            cure("stress", "exponential", key="load"),
            '--stress "load=exponential"',
            'relations=[..., LogLinear("load")]',
        ),
        (without("threshold"), "--threshold", "threshold=True"),
    ],
)
def test_each_front_end_spells_a_cure_its_own_way(change, flag, argument):
    assert str(change) == argument
    with speaking_to(FrontEnd.COMMAND_LINE):
        assert str(change) == flag


def test_settings_that_go_together_make_one_python_call():
    cures = (cure("censored", "0"), cure("failed", "1"), cure("failed", "3"))
    assert together("example", *cures) == "censored=[0], failed=[1, 3]"
    with speaking_to(FrontEnd.COMMAND_LINE):
        assert together("example", *cures) == "--censored 0 --failed 1 --failed 3"


def test_the_name_of_each_relation_is_spelled_as_its_class():
    for name, relation in RELATIONS.items():
        assert f' {relation.__name__}("load")' in cure("stress", name, key="load").as_argument


def test_a_column_of_units_can_be_named_without_naming_the_layout():
    table = {"led": ["a", "a", "b", "b"], "time": [1, 2, 1, 2], "lumens": [9.0, 8.0, 9.5, 8.2]}
    frame = alt.read(table, columns={"unit": "led", "value": "lumens"}).to_frame()
    assert list(frame.unit) == table["led"]
    assert list(frame.value) == table["lumens"]


def test_a_warning_names_the_argument_in_python_and_the_flag_in_a_command(tmp_path):
    fit = alt.fit(alt.Model(alt.Exponential()), alt.read(WITH_MODES))
    (warning,) = [warning for warning in fit.warnings if "have modes" in warning]
    assert warning.endswith("add modes=True.")
    assert (warning.code, [change.option for change in warning.cures]) == ("ignored-modes", ["modes"])
    assert pickle.loads(pickle.dumps(warning)).cures == warning.cures
    assert {type(warning) for warning in fit.summary().to_dict()["warnings"]} == {str}

    fit.data.to_frame().to_csv(tmp_path / "modes.csv", index=False)
    result = CliRunner().invoke(commands, ["fit", str(tmp_path / "modes.csv"), "--life", "exponential", "--json"])
    assert "add --modes." in result.output


def test_the_cures_of_a_refusal_can_be_applied_as_they_are():
    with pytest.raises(alt.InputError) as caught:
        alt.read(CODED)
    cures = caught.value.notice.cures
    assert [alt.read(CODED, **{change.option: change.value}).failures for change in cures] == [3, 1]


def test_a_list_of_faults_keeps_their_cures():
    faults = Faults()
    for option in ("modes", "mixture"):
        with faults.at("group 1"):
            raise alt.InputError(notice("example", "Add {change}.", change=cure(option)))
    with pytest.raises(alt.InputError) as caught:
        faults.raise_if_any("The plan")
    assert [change.option for change in caught.value.notice.cures] == ["modes", "mixture"]


def library_nodes():
    for path in PACKAGE.rglob("*.py"):
        if path.parent.name not in ("cli", "options"):
            yield from ast.walk(ast.parse(path.read_text(encoding="utf-8")))


def test_no_message_of_the_library_spells_out_a_flag():
    nodes = list(library_nodes())
    docstrings = {id(node.value) for node in nodes if isinstance(node, ast.Expr)}
    texts = [node.value for node in nodes if isinstance(node, ast.Constant) and id(node) not in docstrings]
    assert [text for text in texts if isinstance(text, str) and re.search(r"(?<![-\w])--[a-z]", text)] == []


def test_every_notice_fills_its_template_and_names_declared_options():
    calls = [node for node in library_nodes() if isinstance(node, ast.Call) and isinstance(node.func, ast.Name)]
    notices = [call for call in calls if call.func.id == "notice" and isinstance(call.args[1], ast.Constant)]
    assert len(notices) > 100
    for call in notices:
        fields = re.findall(r"(?<!\{)\{(\w+)", call.args[1].value)
        assert set(fields) == {keyword.arg for keyword in call.keywords}, call.args[1].value
    for call in calls:
        if call.func.id in ("cure", "without") and call.args and isinstance(call.args[0], ast.Constant):
            assert cure(call.args[0].value).as_flag.startswith("--")
