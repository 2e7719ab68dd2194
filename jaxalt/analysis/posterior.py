"""A posterior, with its forecast and report."""

from jaxalt.analysis.idle import idle_options
from jaxalt.analysis.models import by_parameter
from jaxalt.analysis.outcomes import Outcome
from jaxalt.analysis.problems import problem_of
from jaxalt.analysis.writing import finished, require_writable, write_frames
from jaxalt.bayes.posteriors import Posterior, forecast_summary, posterior
from jaxalt.fitting.summary.results import joined_summaries, with_warnings
from jaxalt.options.cures import cure
from jaxalt.options.declaring import arguments_of
from jaxalt.options.requests import PosteriorRequest
from jaxalt.quantities.by_name import priors_named, quantity_named
from jaxalt.quantities.life import Reliability
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice
from jaxalt.support.progress import Progress


def _needs_one_use_stress(request: PosteriorRequest) -> bool:
    on_quantities = [name for name in request.sampling.prior if not isinstance(quantity_named(name, None), str)]
    return bool(request.units or on_quantities)


def run_posterior(request: PosteriorRequest, progress: Progress) -> Outcome[Posterior]:
    inputs = [request.data.source, request.data.profiles, *request.questions.profiles.files]
    require_writable([request.report, request.save_draws], inputs)
    problem = problem_of(request)
    if len(problem.uses) > 1 and _needs_one_use_stress(request):
        raise InputError(
            notice(
                "several-use-stresses",
                "{units} and a prior on a quantity at use need one use stress. Give one value for each.",
                units=cure("units"),
            )
        )
    use = problem.uses[0] if problem.uses else None
    named_priors = by_parameter(problem.model, problem.data, request.sampling.prior)
    priors = priors_named(named_priors, use, request.questions.at_use.derive)

    result = posterior(
        problem.model,
        problem.data,
        priors,
        fixed=problem.fixed,
        bounds=problem.bounds,
        seed=request.intervals.seed,
        **arguments_of(request.sampling, without=["prior"]),
    )
    if request.save_draws and result.has_estimate:
        write_frames([result.to_frame(problem.quantities)], request.save_draws)

    level = request.intervals.level
    side = request.intervals.side
    summary = result.summary(problem.quantities, level=level, side=side)
    if request.units and result.has_estimate:
        reliabilities = [quantity for quantity in problem.quantities if isinstance(quantity, Reliability)]
        forecast = forecast_summary(result, request.units, reliabilities, level, side)
        summary = joined_summaries(summary, "forecast", forecast)
    summary = with_warnings(summary, idle_options(request))
    summary = finished(result, summary, problem.quantities, level, None, request.report, progress)
    return Outcome(result, summary, result.status == "converged", problem.data.notes, problem.quantities)
