"""New answers from a fit that was saved. It is not fitted again."""

from functools import partial

import jaxalt
from jaxalt.analysis.outcomes import Outcome
from jaxalt.analysis.questions import quantities_for
from jaxalt.analysis.stresses import use_stresses
from jaxalt.analysis.writing import finished, require_writable
from jaxalt.fitting.fits import Fit, estimation_of, load
from jaxalt.fitting.intervals.table import method_named
from jaxalt.model.contract import has_readings
from jaxalt.model.model import stress_columns
from jaxalt.options.data import DataSpec
from jaxalt.options.declaring import arguments_of
from jaxalt.options.requests import SavedFitRequest
from jaxalt.support.progress import Progress


def run_saved_fit(request: SavedFitRequest, progress: Progress) -> Outcome[Fit]:
    require_writable([request.report], [request.source, *request.questions.profiles.files])
    result = load(request.source)
    intervals = request.intervals
    columns = stress_columns(result.model)
    uses, notes = use_stresses(request.questions, result.data, result.model, DataSpec(source=request.source))
    of_readings = has_readings(estimation_of(result).model)
    quantities = quantities_for(request.questions, result.data, uses, columns, of_readings)

    summary = result.summary(quantities, **arguments_of(intervals, without=["plan"]))
    checks = None
    if request.report and result.has_estimate:
        checks = partial(jaxalt.check, result, resamples=intervals.resamples, seed=intervals.seed)
    summary = finished(result, summary, quantities, intervals.level, checks, request.report, progress)
    is_reliable = result.has_estimate or not method_named(intervals.interval).needs_estimate
    return Outcome(result, summary, is_reliable, (*result.data.notes, *notes), quantities)
