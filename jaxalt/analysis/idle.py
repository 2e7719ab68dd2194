"""Options that were given and change nothing. They are still accepted, and each gets a warning."""

from jaxalt.fitting.intervals.table import INTERVAL_METHODS
from jaxalt.options.inference import IntervalSpec
from jaxalt.options.requests import CompareRequest, FitRequest, PosteriorRequest, StudyRequest

_RESAMPLING = "an --interval that resamples, or --check"


def _no_effect(flag: str, needs: str) -> str:
    return f"{flag} has no effect without {needs}."


def _idle_questions(request: FitRequest | PosteriorRequest | CompareRequest) -> list[str]:
    questions = request.questions
    asked = questions.at_use
    warnings = []
    if questions.keeps is not None and not questions.thermal_index:
        warnings.append(_no_effect("--keeps", "--thermal-index"))
    has_use = questions.use or questions.profiles.use_profile or not request.model.stress
    if asked.without_mode and not (has_use or questions.solves_for_a_stress or questions.forecast):
        warnings.append(_no_effect("--without-mode", "a prediction, such as one at --use"))
    if asked.age and (questions.remaining or questions.forecast or questions.thermal_index):
        warnings.append("--age applies to the answers at use, and not to --remaining, --forecast or --thermal-index.")
    if len(asked.quantiles) > 1 and (questions.remaining or questions.stress_for):
        warnings.append(f"--remaining and --stress-for use only the first --quantile, {asked.quantiles[0]:g}.")
    if questions.thermal_index and request.model.fails_at is not None and questions.keeps is None:
        warnings.append(
            f"The thermal index is for half of the starting value, and not for --fails-at {request.model.fails_at:g}. "
            "For that limit, add --keeps limit; or for a share, --keeps SHARE."
        )
    return warnings


def _idle_intervals(spec: IntervalSpec, checks: bool, estimator: str) -> list[str]:
    usual = IntervalSpec()
    method = INTERVAL_METHODS[spec.interval]
    resamples = method.resamples or checks
    follows_plan = method.needs_plan or checks or spec.information == "expected"
    has_scale = method.has_scale or estimator != "mle"
    warnings = []
    if spec.resamples != usual.resamples and not resamples:
        warnings.append(_no_effect("--resamples", _RESAMPLING))
    if spec.seed != usual.seed and not follows_plan:
        warnings.append(_no_effect("--seed", _RESAMPLING))
    if spec.scale != usual.scale and not has_scale:
        warnings.append(_no_effect("--scale", "--interval wald or bootstrap-t"))
    if spec.plan and not follows_plan:
        warnings.append(_no_effect("--plan", "an --interval that follows a plan, or --check"))
    return warnings


def idle_options(request: FitRequest | PosteriorRequest | CompareRequest) -> list[str]:
    warnings = _idle_questions(request)
    if isinstance(request, FitRequest):
        warnings += _idle_intervals(request.intervals, bool(request.check or request.report), request.estimator)
    if isinstance(request, CompareRequest):
        warnings += _idle_intervals(request.intervals, checks=False, estimator="mle")
    data = request.data
    if data.date_order and not (data.as_of or data.layout == "nevada" or data.where):
        warnings.append(_no_effect("--date-order", "a table of dates, such as one with --as-of"))
    return warnings


def idle_study_options(request: StudyRequest) -> list[str]:
    warnings = []
    if request.columns != StudyRequest.columns and not request.wants_one_table:
        warnings.append(_no_effect("--columns", "--figures or --rows"))
    if request.quantity and not (request.wants_one_table or request.plot):
        warnings.append(_no_effect("--quantity", "--figures, --rows or --plot"))
    return warnings
