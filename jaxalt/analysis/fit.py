"""A fit by maximum likelihood, with its intervals, checks and report."""

from contextlib import ExitStack
from functools import partial

import jaxalt
from jaxalt.analysis.idle import idle_options
from jaxalt.analysis.outcomes import Outcome
from jaxalt.analysis.problems import Problem, problem_of
from jaxalt.analysis.writing import finished, require_writable
from jaxalt.engine.execution.runtime import meanwhile
from jaxalt.fitting.fits import Fit, fit
from jaxalt.fitting.intervals.profiling import compile_profiles
from jaxalt.fitting.intervals.table import method_named
from jaxalt.fitting.solve.batches import batch_of
from jaxalt.fitting.solve.coordinates import parameter_limits
from jaxalt.fitting.solve.estimation import bound_to
from jaxalt.fitting.summary.by_mode import with_each_mode
from jaxalt.fitting.summary.results import with_warnings
from jaxalt.options.declaring import arguments_of
from jaxalt.options.requests import FitRequest
from jaxalt.quantities.contract import Quantity, target_of
from jaxalt.support.progress import Progress


def _prepare_profiles(problem: Problem) -> None:
    model = bound_to(problem.model, problem.data)
    model = model.shortcut() or model
    wanted: list[Quantity | str] = [*model.parameters.names, *with_each_mode(model.modes, problem.quantities)]
    targets = [target_of(model, quantity) for quantity in wanted]
    compile_profiles(model, batch_of(model, problem.data), parameter_limits(model, {}, {}), targets)


def run_fit(request: FitRequest, progress: Progress) -> Outcome[Fit]:
    intervals = request.intervals
    method = method_named(intervals.interval)
    inputs = [request.data.source, request.data.profiles, *request.questions.profiles.files, intervals.plan]
    require_writable([request.report, request.save], inputs)
    problem = problem_of(request)
    plan = jaxalt.read_plan_file(intervals.plan).only_cell().plan if intervals.plan else None

    with ExitStack() as threads:
        if method.follows_profile and request.estimator == "mle":
            threads.enter_context(meanwhile(partial(_prepare_profiles, problem)))
        result = fit(
            problem.model,
            problem.data,
            fixed=problem.fixed,
            bounds=problem.bounds,
            solver=request.solver,
            estimator=request.estimator,
        )
        checks = None
        if result.has_estimate and (request.check or request.report):
            check = partial(jaxalt.check, result, resamples=intervals.resamples, seed=intervals.seed, plan=plan)
            checks = threads.enter_context(meanwhile(check))
        summary = result.summary(problem.quantities, plan=plan, **arguments_of(intervals, without=["plan"]))
        summary = with_warnings(summary, idle_options(request))
        if request.save:
            result.save(request.save)
        summary = finished(result, summary, problem.quantities, intervals.level, checks, request.report, progress)

    # Exact bounds need no estimate.
    is_reliable = result.has_estimate or not method.needs_estimate
    return Outcome(result, summary, is_reliable, problem.data.notes, problem.quantities)
