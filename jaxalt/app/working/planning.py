"""The two steps for a test that has not been run."""

import base64
import math
import shlex
from functools import partial

import jaxalt
from jaxalt.analysis.demonstrate import run_demonstrate
from jaxalt.analysis.plan import run_plan
from jaxalt.analysis.planning_terms import demonstration_options, plan_text
from jaxalt.app.jobs import Job
from jaxalt.app.settings import Settings, offered
from jaxalt.app.working.display import Display
from jaxalt.app.working.downloads import result_path
from jaxalt.fitting.summary.results import Summary
from jaxalt.options.parsing import flags_from, record_from
from jaxalt.options.planning import DemonstrationValues, PlanValues
from jaxalt.options.requests import DemonstrateRequest, PlanFileSpec, PlanRequest
from jaxalt.support.display import blocks_of, show
from jaxalt.support.files import read_bytes, write_text

_FIRST = "plan.toml"
_BEST = "best.toml"
_Z_FOR_95 = 1.96
# Past this, a factor says nothing that the tables' warnings do not.
_LARGEST_LOG_SD = 10


def _settings(record: type, job: Job) -> Settings:
    settings = Settings(offered(record))
    settings.take(job.fields)
    return settings


def _encoded(path: str) -> str:
    return base64.b64encode(read_bytes(path)).decode()


def show_demonstration(job: Job, display: Display) -> None:
    typed = demonstration_options(record_from(DemonstrationValues, _settings(DemonstrationValues, job).typed))
    result = run_demonstrate(record_from(DemonstrateRequest, typed), display)
    command = shlex.join(["jaxalt", "demonstrate", *flags_from(DemonstrateRequest, typed)])
    display.fill("demonstration", "planned", blocks=blocks_of(result), command=command, files={})
    display.draw("demonstration-plots", [partial(jaxalt.plot_demonstration, result)])


def _precision_sentences(summary: Summary) -> list[str]:
    """For a file of one plan."""
    document = summary.to_dict()
    entries = [] if "plans" in document else document["predictions"][:1]
    plan = "the best plan" if "original" in document else "this plan"
    return [
        f"With {plan}, expect the 95% bounds on {entry['quantity']} at use to lie within a factor of about "
        f"{show(math.exp(_Z_FOR_95 * entry['linked_std_error']), digits=2)} of its estimate."
        for entry in entries
        if entry["scale"] == "log" and (entry["linked_std_error"] or math.inf) < _LARGEST_LOG_SD
    ]


def show_plan(job: Job, display: Display) -> None:
    settings = _settings(PlanValues, job)
    source = settings.first("file")
    name = source or _FIRST
    files = {}
    if not source:
        source = result_path(_FIRST)
        write_text(source, plan_text(record_from(PlanValues, settings.typed)))
        files[_FIRST] = _encoded(source)

    display.say("Searching for the best plan…" if job.optimize else "Simulating the plan…")
    optimising = {"optimize": ["on"], "out": [_BEST]} if job.optimize else {}
    command = shlex.join(["jaxalt", "plan", *flags_from(PlanRequest, {"source": [name], **optimising})])
    best = result_path(_BEST) if job.optimize else None
    summary = run_plan(PlanRequest(file=PlanFileSpec(source=source), optimize=job.optimize, out=best))
    if best:
        files[_BEST] = _encoded(best)
    display.fill(
        "plan", "planned", blocks=[*_precision_sentences(summary), *blocks_of(summary)], command=command, files=files
    )
