"""Options that were given and change nothing. They are still accepted, and each gets a warning."""

from jaxalt.fitting.intervals.table import INTERVAL_METHODS
from jaxalt.options.cures import cure, without
from jaxalt.options.inference import IntervalSpec
from jaxalt.options.models import ModelSpec
from jaxalt.options.requests import CompareRequest, FitRequest, PosteriorRequest, StudyRequest
from jaxalt.support.notices import Blank, Cure, notice


def _no_effect(option: str, needs: str) -> str:
    return notice("idle-option", "{option} has no effect without {needs}.", option=without(option), needs=needs)


def _either(*options: str) -> str:
    *firsts, last = [str(cure(option)) for option in options]
    return f"{', '.join(firsts)} or {last}"


def _limit_as_given(model: ModelSpec) -> Cure:
    if model.fails_at is None:
        return cure("fails_after", model.fails_after)
    return cure("fails_at", f"{model.fails_at:g}")


def _idle_questions(request: FitRequest | PosteriorRequest | CompareRequest) -> list[str]:
    questions = request.questions
    asked = questions.at_use
    warnings = []
    if questions.keeps is not None and not questions.thermal_index:
        warnings.append(_no_effect("keeps", str(cure("thermal_index"))))
    if questions.keeps is not None and questions.thermal_index and not request.model.path:
        warnings.append(_no_effect("keeps", str(cure("path"))))
    has_use = questions.use or any(questions.profiles.files) or not request.model.stress
    if asked.without_mode and not (has_use or questions.solves_for_a_stress or questions.forecast):
        warnings.append(_no_effect("without_mode", f"a prediction, such as one at {cure('use')}"))
    if asked.age and (questions.remaining or questions.forecast or questions.thermal_index):
        warnings.append(
            notice(
                "idle-age",
                "{age} applies to the answers at use, and not to {remaining}, {forecast} or {thermal_index}.",
                age=cure("age"),
                remaining=cure("remaining"),
                forecast=cure("forecast"),
                thermal_index=cure("thermal_index"),
            )
        )
    if len(asked.quantiles) > 1 and (questions.remaining or questions.stress_for):
        warnings.append(
            notice(
                "idle-quantiles",
                "{remaining} and {stress_for} use only the first {quantiles}, {first:g}.",
                remaining=cure("remaining"),
                stress_for=cure("stress_for"),
                quantiles=cure("quantiles"),
                first=asked.quantiles[0],
            )
        )
    if len(asked.quantiles) > 1 and questions.thermal_index and not request.model.path:
        template = "{thermal_index} uses only the first {quantiles}, {first:g}."
        warnings.append(
            notice(
                "idle-quantiles",
                template,
                thermal_index=cure("thermal_index"),
                quantiles=cure("quantiles"),
                first=asked.quantiles[0],
            )
        )
    if questions.thermal_index and request.model.has_limit and questions.keeps is None:
        warnings.append(
            notice(
                "index-not-for-limit",
                "The thermal index is for half of the starting value, and not for {fails_at}. For that limit, add "
                "{limit}; or for a share, {keeps}.",
                fails_at=_limit_as_given(request.model),
                limit=cure("keeps", "limit"),
                keeps=cure("keeps", Blank("SHARE")),
            )
        )
    return warnings


def _idle_intervals(spec: IntervalSpec, checks: bool, estimator: str) -> list[str]:
    usual = IntervalSpec()
    method = INTERVAL_METHODS[spec.interval]
    resamples = method.resamples or checks
    follows_plan = method.needs_plan or checks or spec.information == "expected"
    has_scale = method.has_scale or estimator != "mle"
    resampling = f"an {cure('interval')} that resamples, or {cure('check')}"
    warnings = []
    if spec.resamples != usual.resamples and not resamples:
        warnings.append(_no_effect("resamples", resampling))
    if spec.seed != usual.seed and not follows_plan:
        warnings.append(_no_effect("seed", resampling))
    if spec.scale != usual.scale and not has_scale:
        warnings.append(_no_effect("scale", f"{cure('interval', 'wald')} or bootstrap-t"))
    if spec.plan and not follows_plan:
        warnings.append(_no_effect("plan", f"an {cure('interval')} that follows a plan, or {cure('check')}"))
    return warnings


def idle_options(request: FitRequest | PosteriorRequest | CompareRequest) -> list[str]:
    warnings = _idle_questions(request)
    if isinstance(request, FitRequest):
        warnings += _idle_intervals(request.intervals, bool(request.check or request.report), request.estimator)
    if isinstance(request, CompareRequest):
        warnings += _idle_intervals(request.intervals, checks=False, estimator="mle")
    data = request.data
    may_have_dates = data.as_of or data.layout == "nevada" or data.where or any(request.questions.profiles.files)
    if data.date_order and not may_have_dates:
        warnings.append(_no_effect("date_order", f"a table of dates, such as one with {cure('as_of')}"))
    return warnings


def idle_study_options(request: StudyRequest) -> list[str]:
    warnings = []
    if request.columns != StudyRequest.columns and not request.wants_one_table:
        warnings.append(_no_effect("columns", _either("figures", "rows")))
    if request.quantity and not (request.wants_one_table or request.plot):
        warnings.append(_no_effect("quantity", _either("figures", "rows", "plot")))
    return warnings
