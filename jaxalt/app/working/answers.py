"""The request that the settings make, and its outcome."""

import os
import shlex
from collections import OrderedDict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from jaxalt.analysis.fit import run_fit
from jaxalt.analysis.outcomes import Outcome
from jaxalt.analysis.overview import Overview, methods_to_try
from jaxalt.analysis.posterior import run_posterior
from jaxalt.analysis.saved import run_saved_fit
from jaxalt.analysis.scripts import fit_script, posterior_script, saved_fit_script
from jaxalt.app.settings import Settings, offered
from jaxalt.app.working.opening import is_saved_fit
from jaxalt.checks.ratios import ratio_summary
from jaxalt.engine.execution.devices import host
from jaxalt.fitting.summary.results import with_warnings
from jaxalt.options.cures import without
from jaxalt.options.inference import IntervalSpec
from jaxalt.options.parsing import Typed, flags_from, record_from
from jaxalt.options.questions import Questions
from jaxalt.options.requests import FitRequest, PosteriorRequest, SavedFitRequest
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice
from jaxalt.support.progress import Progress

# So that a change of step costs no second fit.
_ANSWERS_KEPT = 8


class Analysis(NamedTuple):
    """`command` is empty where the command line has none. `lacks` says why another analysis's option is idle."""

    request: type
    run: Callable[[Any, Progress], Outcome]
    script: Callable[[Any, Outcome], str]
    command: str
    doing: str
    lacks: str


FIT = Analysis(
    request=FitRequest,
    run=run_fit,
    script=lambda request, _: fit_script(request),
    command="fit",
    doing="Fitting the model…",
    lacks="without a prior",
)
POSTERIOR = Analysis(
    request=PosteriorRequest,
    run=run_posterior,
    script=lambda request, _: posterior_script(request),
    command="posterior",
    doing="Sampling the posterior…",
    lacks="with a prior",
)
SAVED = Analysis(
    request=SavedFitRequest,
    run=run_saved_fit,
    script=lambda request, outcome: saved_fit_script(request, outcome.quantities),
    command="",
    doing="Asking the saved fit…",
    lacks="on a saved fit",
)


@dataclass(frozen=True)
class Answer:
    """`typed` has the interval method that was used. `reason` says why, if the page chose it."""

    analysis: Analysis
    typed: Typed
    outcome: Outcome
    reason: str = ""

    @property
    def request(self) -> FitRequest | PosteriorRequest | SavedFitRequest:
        return record_from(self.analysis.request, self.typed)

    @property
    def command(self) -> str:
        if not self.analysis.command:
            return ""
        return shlex.join(["jaxalt", self.analysis.command, *flags_from(self.analysis.request, self.typed)])

    @property
    def script(self) -> str:
        return self.analysis.script(self.request, self.outcome)


_answers: OrderedDict[str, Answer] = OrderedDict()
_misfits: dict[str, tuple[str, ...]] = {}


def _analysis_for(settings: Settings) -> Analysis:
    if is_saved_fit(settings):
        return SAVED
    return POSTERIOR if "prior" in settings.typed else FIT


def _outcome(analysis: Analysis, typed: Typed, progress: Progress) -> Outcome:
    outcome = analysis.run(record_from(analysis.request, typed), progress)
    idle = [
        notice("idle-option", "{option} has no effect {lacks}.", option=without(name), lacks=analysis.lacks)
        for name in typed
        if name not in offered(analysis.request)
    ]
    return replace(outcome, summary=with_warnings(outcome.summary, idle))


def _new_answer(settings: Settings, overview: Overview, progress: Progress) -> Answer:
    analysis = _analysis_for(settings)
    progress.say(analysis.doing)
    is_open_choice = "interval" in offered(analysis.request) and "interval" not in settings.typed
    if not is_open_choice or settings.first("estimator") not in ("", FitRequest.estimator):
        return Answer(analysis, dict(settings.typed), _outcome(analysis, settings.typed, progress))

    def by(method: str, reason: str) -> Answer:
        typed = settings.typed | {"interval": [method]}
        return Answer(analysis, typed, _outcome(analysis, typed, progress), reason)

    *better, last = methods_to_try(overview, has_known_values="fix" in settings.typed or analysis is SAVED).items()
    for method, reason in better:
        # If the fault is not the method's, the last meets it too.
        with suppress(InputError):
            return by(method, reason)
    return by(*last)


def _key(typed: Typed) -> str:
    """It changes with these options, and with any of the tab's files."""
    files = sorted((entry.name, entry.stat().st_mtime_ns) for entry in os.scandir() if entry.is_file())
    return repr((os.getcwd(), files, sorted(typed.items())))


def misfit_warnings(answer: Answer) -> list[str]:
    """From the checks that need no resamples. They are kept, since no question changes them."""
    outcome = answer.outcome
    if answer.analysis is POSTERIOR or not outcome.result.has_estimate:
        return []
    asking = offered(Questions, IntervalSpec).keys() - {"repeat"}
    key = _key({name: entries for name, entries in answer.typed.items() if name not in asking})
    if key not in _misfits:
        _misfits[key] = host(ratio_summary)(outcome.result).warnings
    return [warning for warning in _misfits[key] if warning not in outcome.summary.warnings]


def answer_to(settings: Settings, overview: Overview, progress: Progress) -> Answer:
    key = _key(settings.typed)
    if key not in _answers:
        _answers[key] = _new_answer(settings, overview, progress)
    _answers.move_to_end(key)
    if len(_answers) > _ANSWERS_KEPT:
        _answers.popitem(last=False)
    return _answers[key]
