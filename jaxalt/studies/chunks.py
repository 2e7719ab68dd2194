"""The work of a study: some replicates of one cell, drawn, analysed, and returned as columns of numbers."""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from jaxalt.dataset.rows import Data
from jaxalt.engine.execution.compiler import host
from jaxalt.fitting.fits import Fit
from jaxalt.fitting.intervals.corrections import point_estimates
from jaxalt.fitting.intervals.methods import intervals
from jaxalt.fitting.intervals.requests import Resampling
from jaxalt.fitting.intervals.without_mle import bounds, bounds_request
from jaxalt.fitting.solve.estimation import Estimation, estimate
from jaxalt.model.parameters import POSITIVE
from jaxalt.model.variants import Estimator, estimated_by
from jaxalt.simulation.protocols import row_conditions
from jaxalt.simulation.simulator import draw_many
from jaxalt.simulation.streams import stream
from jaxalt.studies.analyses import own_results, p_values, posterior_results, predicted
from jaxalt.studies.scenarios import Scenario
from jaxalt.studies.sources import own_sets
from jaxalt.support.errors import listed
from jaxalt.support.names import METHODS

Key = tuple[str, str, str]
STATUS: Key = ("", "", "status")
POSTERIOR_STATUS: Key = ("", "", "posterior_status")


class Chunk(NamedTuple):
    """Replicates `start` to `stop` - 1 of the cell numbered `cell`."""

    cell: int
    start: int
    stop: int


def column_keys(cell: Scenario) -> list[Key]:
    """(quantity, method, part) for each column."""
    keys = [STATUS, *([POSTERIOR_STATUS] if cell.bayesian else [])]
    keys += [("", method.name, "status") for method in cell.estimators if method.kind == "objective"]
    keys += [("", f"test {test.name}", "p_value") for test in cell.tests]
    for name in cell.names:
        keys += [(name, method.name, "estimate") for method in cell.estimators]
        keys += [(name, method.name, end) for method in cell.intervals for end in ("lower", "upper")]
        keys += [(name, method.name, "outcome") for method in cell.intervals if method.kind == "prediction"]
        keys += [(name, method.name, "lost") for method in cell.intervals if method.resamples]
        keys += [(name, method.name, "lost_in_correction") for method in cell.estimators if method.resamples]
    return keys


def cell_data(cell: Scenario, seed: int, numbers: np.ndarray) -> Data:
    rows = draw_many(cell.drawn.model, cell.protocol, cell.drawn.free, stream(seed, cell.stream), numbers[:, None])
    return Data(rows, row_conditions(cell.drawn.model, cell.plan, cell.protocol))


def _data_of(cell: Scenario, seed: int, numbers: np.ndarray) -> Data | Sequence[Data]:
    if cell.data is None:
        return cell_data(cell, seed, numbers)
    return own_sets(cell.data, stream(seed, cell.stream), numbers)


@host
def why_no_estimate(cell: Scenario, seed: int) -> str:
    """For a cell in which every fit failed: the verdict on its first replicate."""
    first = _data_of(cell, seed, np.zeros(1, int))[0]
    verdict = Fit(estimate(cell.fitted, first, cell.fixed, cell.bounds)).message
    labels = listed(f"{key} = {value}" for key, value in cell.labels.items())
    return f"No replicate{f' of the cell ({labels})' if labels else ''} had an estimate. For the first: {verdict}"


@host
def run_chunk(cell: Scenario, seed: int, start: int, stop: int) -> np.ndarray:
    """(columns, replicates), in the order of `column_keys`. This is what a cluster's workers run."""
    numbers = np.arange(start, stop)
    data = _data_of(cell, seed, numbers)

    @cache
    def fitted_by(estimator: Estimator) -> Estimation:
        found = estimate(estimated_by(cell.fitted, estimator), data, cell.fixed, cell.bounds)
        found.numbers[:] = numbers
        return found

    estimation = fitted_by("mle")
    targets = estimation.targets(cell.wanted)
    resampling = Resampling(cell.resamples, int(stream(seed, cell.stream, 1).view(np.uint64)[0] >> np.uint64(1)))
    table: dict[tuple[str, str], np.ndarray] = {("", "status"): estimation.solution.status}

    points: dict[Estimator, np.ndarray] = {}
    for by in dict.fromkeys(method.by for method in cell.intervals if method.kind in METHODS):
        built_in = [method for method in cell.intervals if method.kind in METHODS and method.by == by]
        results = intervals(fitted_by(by), targets, [method.settings for method in built_in], resampling)
        for method, ends in zip(built_in, results, strict=True):
            table |= {(method.name, part): getattr(ends, part) for part in ("lower", "upper", "lost")}
            points[by] = ends.estimate
    for by in {method.by for method in cell.estimators} - {*points}:
        points[by] = point_estimates(fitted_by(by), targets, None, "observed", resampling)[0]
    mle = points["mle"]
    table |= {(f"test {test.name}", "p_value"): p_values(test, cell, fitted_by(test.by)) for test in cell.tests}
    peakless = cache(lambda *asked: bounds(estimation, targets, bounds_request(estimation, *asked), resampling))
    asked = (0.95, "both")
    for method in (each for each in cell.intervals if each.kind == "bounds"):
        asked = (method.settings.level, method.settings.side)
        table |= {(method.name, part): getattr(peakless(*asked), part) for part in ("lower", "upper")}
    for method in (each for each in cell.intervals if each.kind == "prediction"):
        table |= predicted(method, cell, estimation, resampling)
    for method in cell.estimators:
        if method.kind == "objective":
            table[method.name, "estimate"], table[method.name, "status"] = (
                points[method.by],
                fitted_by(method.by).solution.status,
            )
        elif method.kind == "determined":
            table[method.name, "estimate"] = peakless(*asked).estimate
        elif method.kind == "function":
            table[method.name, "estimate"] = own_results(method, cell, estimation, 1)[0]
        elif method.kind == "mle" or (method.kind == "lognormal" and all(each.range != POSITIVE for each in targets)):
            table[method.name, "estimate"] = mle
        elif not method.bayesian:
            table[method.name, "estimate"], lost = point_estimates(
                estimation, targets, method.kind, method.settings, resampling
            )
            table[method.name, "lost_in_correction"] = np.broadcast_to(lost[:, None], mle.shape)
    for method in (each for each in cell.intervals if each.kind == "function"):
        table[method.name, "lower"], table[method.name, "upper"] = own_results(method, cell, estimation, 2)
    if cell.bayesian:
        table |= posterior_results(cell, estimation, targets, mle, resampling.seed)
    columns = (
        table[method, part][:, cell.names.index(name)] if name else table[method, part]
        for name, method, part in column_keys(cell)
    )
    return np.array(list(columns), float)
