"""The two ways to run a trace, each forced, so that a test knows which it has."""

from contextlib import contextmanager

import pytest

from jaxalt.engine.execution import small_jobs
from jaxalt.engine.interpreter.blocks import Meter


def _without_a_budget(job, arguments):
    assert job._program is not None, "The interpreter has no rule for part of this program."
    if job._program.block.largest > small_jobs._LARGEST_INTERMEDIATE:
        raise small_jobs.NeedsCompiling
    return job._program.run(Meter(allowed=float("inf")), arguments)


@contextmanager
def running_on(way):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAXALT_NUMPY", "off" if way == "xla" else "on")
        patch.setattr(small_jobs.SmallJob, "run", _without_a_budget)
        yield


def both_ways(work):
    results = []
    for way in ("numpy", "xla"):
        with running_on(way):
            results.append(work())
    return results
