"""The work of a study: some replicates of one cell, drawn, analysed, and returned as columns of numbers."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxalt.dataset.rows import Data
from jaxalt.engine.execution.devices import host
from jaxalt.engine.execution.small_jobs import always_compiled
from jaxalt.fitting.fits import Fit
from jaxalt.fitting.intervals.corrections import point_estimates
from jaxalt.fitting.intervals.methods import intervals
from jaxalt.fitting.intervals.requests import Ends, Resampling
from jaxalt.fitting.intervals.without_mle import bounds, bounds_request
from jaxalt.fitting.solve.estimation import Estimation, estimate
from jaxalt.fitting.solve.estimators import estimator_for
from jaxalt.fitting.solve.solving import Solution
from jaxalt.model.parameters import POSITIVE
from jaxalt.model.variants import EstimatorChoice
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.simulator import draw_many
from jaxalt.simulation.streams import stream
from jaxalt.studies.analyses import (
    Estimates,
    Results,
    p_values,
    posterior_results,
    predicted,
    user_estimates,
    user_intervals,
)
from jaxalt.studies.methods import Method
from jaxalt.studies.scenarios import Scenario
from jaxalt.studies.sources import user_sets
from jaxalt.support.errors import listed
from jaxalt.support.names import METHODS

ChunkValues = Float[np.ndarray, "columns replicates"]

# Keeps the random numbers of the analyses apart from those of the data.
_ANALYSIS_SUBSTREAM = 1
# The "determined" estimates come with some bounds. In a cell that asks for none, they are those of this level.
_USUAL_LEVEL = 0.95


class Key(NamedTuple):
    """Names a column of results. `quantity` and `method` are empty in one that is about no single one."""

    quantity: str
    method: str
    part: str


STATUS = Key(quantity="", method="", part="status")
POSTERIOR_STATUS = Key(quantity="", method="", part="posterior_status")


def status_key(estimator: Method) -> Key:
    return Key(quantity="", method=estimator.name, part="status")


def p_value_key(test: Method) -> Key:
    return Key(quantity="", method=f"test {test.name}", part="p_value")


class Chunk(NamedTuple):
    """Replicates `start` to `stop` - 1 of the cell numbered `cell`."""

    cell: int
    start: int
    stop: int


class HeadStart(NamedTuple):
    """A chunk's data, and their maximum-likelihood fits."""

    data: Data
    solution: Solution


def chunks_of(cell: int, replicates: int, size: int) -> Iterator[Chunk]:
    for start in range(0, replicates, size):
        yield Chunk(cell=cell, start=start, stop=min(start + size, replicates))


def column_keys(cell: Scenario) -> list[Key]:
    """The columns of a chunk. Their order is part of the stored format."""
    keys = [STATUS]
    if cell.bayesian:
        keys.append(POSTERIOR_STATUS)
    keys += [status_key(method) for method in cell.estimators if method.kind == "objective"]
    keys += [p_value_key(test) for test in cell.tests]
    for name in cell.names:
        keys += [Key(name, method.name, "estimate") for method in cell.estimators]
        keys += [Key(name, method.name, end) for method in cell.intervals for end in ("lower", "upper")]
        keys += [Key(name, method.name, "outcome") for method in cell.intervals if method.kind == "prediction"]
        keys += [Key(name, method.name, "lost") for method in cell.intervals if method.resamples]
        keys += [Key(name, method.name, "lost_in_correction") for method in cell.estimators if method.resamples]
    return keys


def cell_data(cell: Scenario, seed: int, numbers: Int[np.ndarray, "replicates"]) -> Data:
    """The replicates with these numbers, drawn under the cell's plan."""
    rows = draw_many(cell.drawn.model, cell.protocol, cell.drawn.free, stream(seed, cell.stream), numbers[:, None])
    return Data(rows, design_of(cell.drawn.model).conditions(cell.plan, cell.protocol))


def data_of(cell: Scenario, seed: int, numbers: Int[np.ndarray, "replicates"]) -> Data | Sequence[Data]:
    """As `cell_data`, or from the user's own source if the cell has one."""
    if cell.data is None:
        return cell_data(cell, seed, numbers)
    return user_sets(cell.data, stream(seed, cell.stream), numbers)


@host
def why_no_estimate(cell: Scenario, seed: int) -> str:
    """For a cell in which every fit failed: the verdict on its first replicate."""
    first = data_of(cell, seed, np.zeros(1, int))[0]
    verdict = Fit(estimate(cell.fitted, first, cell.fixed, cell.bounds)).message
    labels = listed(f"{key} = {value}" for key, value in cell.labels.items())
    which_cell = f" of the cell ({labels})" if labels else ""
    return f"No replicate{which_cell} had an estimate. For the first: {verdict}"


def _analysis_seed(cell: Scenario, seed: int) -> int:
    """A seed of 63 bits, for resamples, posteriors and next units."""
    bits = stream(seed, cell.stream, _ANALYSIS_SUBSTREAM).view(np.uint64)[0]
    return int(bits >> np.uint64(1))


class _Analysis:
    """Some replicates of a cell under all its methods. What several methods need is computed once."""

    def __init__(
        self, cell: Scenario, seed: int, numbers: Int[np.ndarray, "replicates"], head_start: HeadStart | None
    ) -> None:
        self.cell = cell
        self.numbers = numbers
        self.data = data_of(cell, seed, numbers) if head_start is None else head_start.data
        self._solutions: dict[EstimatorChoice, Solution] = {} if head_start is None else {"mle": head_start.solution}
        self._estimations: dict[EstimatorChoice, Estimation] = {}
        self._estimates: dict[EstimatorChoice, Estimates] = {}
        self._bounds: dict[tuple[float, str], Ends] = {}
        self.estimation = self.fitted_by("mle")
        self.targets = self.estimation.targets(cell.wanted)
        self.resampling = Resampling(cell.resamples, _analysis_seed(cell, seed))

    def fitted_by(self, estimator: EstimatorChoice) -> Estimation:
        if estimator not in self._estimations:
            cell = self.cell
            by = estimator_for(cell.fitted, estimator)
            solution = self._solutions.get(estimator)
            estimation = estimate(cell.fitted, self.data, cell.fixed, cell.bounds, estimator=by, solution=solution)
            estimation.numbers[:] = self.numbers
            self._estimations[estimator] = estimation
        return self._estimations[estimator]

    def estimates_by(self, estimator: EstimatorChoice) -> Estimates:
        if estimator not in self._estimates:
            estimates, _ = point_estimates(self.fitted_by(estimator), self.targets, None, "observed", self.resampling)
            self._estimates[estimator] = estimates
        return self._estimates[estimator]

    def bounds(self, level: float, side: str) -> Ends:
        """Those that hold with or without a finite MLE."""
        if (level, side) not in self._bounds:
            request = bounds_request(self.estimation, level, side)
            self._bounds[level, side] = bounds(self.estimation, self.targets, request, self.resampling)
        return self._bounds[level, side]

    def _built_in_intervals(self) -> Results:
        """The methods that rest on one estimator go together, so that they share their resamples."""
        results: Results = {}
        built_in = [method for method in self.cell.intervals if method.kind in METHODS]
        for estimator in dict.fromkeys(method.by for method in built_in):
            methods = [method for method in built_in if method.by == estimator]
            requests = [method.settings for method in methods]
            found = intervals(self.fitted_by(estimator), self.targets, requests, self.resampling)
            for method, ends in zip(methods, found, strict=True):
                results[method.name, "lower"] = ends.lower
                results[method.name, "upper"] = ends.upper
                results[method.name, "lost"] = ends.lost
                self._estimates[estimator] = ends.estimate
        return results

    def _determined_estimates(self) -> Estimates:
        """They come with the last bounds that the cell asks for."""
        requests = [method.settings for method in self.cell.intervals if method.kind == "bounds"]
        if requests:
            return self.bounds(requests[-1].level, requests[-1].side).estimate
        return self.bounds(_USUAL_LEVEL, "both").estimate

    def _estimator_results(self, method: Method) -> Results:
        """For any estimator that is not Bayesian."""
        key = (method.name, "estimate")
        if method.kind == "objective":
            status = self.fitted_by(method.by).solution.status
            return {key: self.estimates_by(method.by), (method.name, "status"): status}
        if method.kind == "determined":
            return {key: self._determined_estimates()}
        if method.kind == "function":
            return {key: user_estimates(method, self.cell, self.estimation)}

        mle = self.estimates_by("mle")
        nothing_to_correct = method.kind == "lognormal" and all(target.range != POSITIVE for target in self.targets)
        if method.kind == "mle" or nothing_to_correct:
            return {key: mle}
        corrected, lost = point_estimates(self.estimation, self.targets, method.kind, method.settings, self.resampling)
        return {key: corrected, (method.name, "lost_in_correction"): np.broadcast_to(lost[:, None], mle.shape)}

    def results(self) -> Results:
        cell = self.cell
        results: Results = {(STATUS.method, STATUS.part): self.estimation.solution.status}
        # These come first, since they bring their estimates with them.
        results |= self._built_in_intervals()
        mle = self.estimates_by("mle")
        for test in cell.tests:
            key = p_value_key(test)
            results[key.method, key.part] = p_values(test, cell, self.fitted_by(test.by))
        for method in cell.intervals:
            if method.kind == "bounds":
                ends = self.bounds(method.settings.level, method.settings.side)
                results[method.name, "lower"] = ends.lower
                results[method.name, "upper"] = ends.upper
            elif method.kind == "prediction":
                results |= predicted(method, cell, self.estimation, self.resampling)
        for method in cell.estimators:
            if not method.bayesian:
                results |= self._estimator_results(method)
        for method in cell.intervals:
            if method.kind == "function":
                results |= user_intervals(method, cell, self.estimation)
        if cell.bayesian:
            results |= posterior_results(cell, self.estimation, self.targets, mle, self.resampling.seed)
        return results


@host
@always_compiled()
def run_chunk(cell: Scenario, seed: int, start: int, stop: int, head_start: HeadStart | None = None) -> ChunkValues:
    """The columns, in the order of `column_keys`. This is what a cluster's workers run."""
    results = _Analysis(cell, seed, np.arange(start, stop), head_start).results()
    columns = []
    for key in column_keys(cell):
        values = results[key.method, key.part]
        if key.quantity:
            values = values[:, cell.names.index(key.quantity)]
        columns.append(values)
    return np.array(columns, float)
