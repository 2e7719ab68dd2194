import os
import shlex

import jax
import matplotlib
import pytest
from click.testing import CliRunner
from hypothesis import settings

import jaxalt as alt
from jaxalt.cli import commands
from tests.designs import WEIBULL

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=15, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session", autouse=True)
def own_cache(tmp_path_factory):
    """One cache for the run's workers and subprocesses, apart from the user's."""
    base = tmp_path_factory.getbasetemp()
    os.environ["JAXALT_CACHE"] = str((base.parent if "PYTEST_XDIST_WORKER" in os.environ else base) / "cache")


@pytest.fixture
def x64():
    with jax.enable_x64(True):
        yield


@pytest.fixture(scope="session")
def motorettes(own_cache):
    return alt.fit(WEIBULL, alt.example("motorettes"))


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run a command in an empty folder. A traceback fails the test."""
    monkeypatch.chdir(tmp_path)

    def invoke(line, status=0):
        result = CliRunner().invoke(commands, shlex.split(line), catch_exceptions=False)
        assert result.exit_code == status, result.output
        return result

    return invoke
