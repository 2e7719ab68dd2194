"""The work of a study: some replicates of one cell, drawn, analysed, and returned as columns of numbers."""

from functools import cache
from typing import NamedTuple

import numpy as np

from jaxalt.bayes import sampling
from jaxalt.bayes.diagnostics import diagnose
from jaxalt.bayes.summaries import equal_tails, pooled_and_sorted, shortest
from jaxalt.engine.compiler import host
from jaxalt.fitting.corrections import point_estimates
from jaxalt.fitting.estimation import Estimation, estimate
from jaxalt.fitting.intervals import intervals
from jaxalt.fitting.many import Fits
from jaxalt.fitting.peakless import bounds, bounds_request
from jaxalt.fitting.predicting import confidence_of, prediction_ends
from jaxalt.fitting.requests import Resampling, with_range_ends
from jaxalt.model.parameters import POSITIVE
from jaxalt.model.quantities import Target, quantile_like
from jaxalt.model.rows import Data
from jaxalt.model.service import NextLife
from jaxalt.simulation.protocols import row_conditions
from jaxalt.simulation.simulator import draw_many
from jaxalt.simulation.streams import stream
from jaxalt.studies.methods import Method
from jaxalt.studies.scenarios import Scenario
from jaxalt.support.errors import InputError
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
    for name in cell.names:
        keys += [(name, method.name, "estimate") for method in cell.estimators]
        keys += [(name, method.name, end) for method in cell.intervals for end in ("lower", "upper")]
        keys += [(name, method.name, "outcome") for method in cell.intervals if method.kind == "prediction"]
        keys += [(name, method.name, "lost") for method in cell.intervals if method.resamples]
        keys += [(name, method.name, "lost_in_correction") for method in cell.estimators if method.resamples]
    return keys


def cell_data(cell: Scenario, seed: int, numbers: np.ndarray) -> Data:
    rows = draw_many(cell.model, cell.protocol, cell.free, stream(seed, cell.stream), numbers[:, None])
    return Data(rows, row_conditions(cell.model, cell.plan, cell.protocol))


def _own(method: Method, cell: Scenario, estimation: Estimation, parts: int) -> np.ndarray:
    """(parts, replicates, quantities) from the user's function."""
    results = [method.settings(Fits(estimation), quantity) for quantity in cell.wanted]
    results = [(each.lower, each.upper) if hasattr(each, "lower") else each for each in results]
    try:
        return np.array(results, float).reshape(len(results), parts, estimation.size).transpose(1, 2, 0)
    except (TypeError, ValueError):
        wanted = "an array" if parts == 1 else "two arrays, lower and upper,"
        raise InputError(f'The method "{method.name}" must return {wanted} with an entry for each fit.') from None


def _predicted(
    method: Method, cell: Scenario, estimation: Estimation, resampling: Resampling
) -> dict[tuple[str, str], np.ndarray]:
    """For each next unit's life: its prediction interval, and one more life drawn from the truth."""
    parts = np.full((3, estimation.size, len(cell.wanted)), np.nan)
    for index, quantity in enumerate(cell.wanted):
        if isinstance(quantity, NextLife):
            doubt = confidence_of(estimation, method.settings, resampling)
            parts[:2, :, index] = prediction_ends(cell.fitted, quantity, method.settings, doubt).T
            shares = (np.random.default_rng([resampling.seed, number]).uniform() for number in estimation.numbers)
            parts[2, :, index] = cell.true_values([quantile_like(quantity, share) for share in shares])
    return {(method.name, part): values for part, values in zip(("lower", "upper", "outcome"), parts, strict=True)}


def _bayes(
    cell: Scenario, estimation: Estimation, targets: list[Target], mle: np.ndarray, seed: int
) -> dict[tuple[str, str], np.ndarray]:
    joint_prior, count = cell.joint_prior(), len(cell.fitted.parameters.names)

    def reduce(block: sampling.Draws, sets: slice) -> dict[tuple[str, str], np.ndarray]:
        values = sampling.values_of(cell.fitted, targets, block.free)
        ordered = pooled_and_sorted(values)
        table = {
            ("", "posterior_status"): sampling.status_of(
                joint_prior, cell.sampling, block, diagnose(values[:, :count], ordered[:, :count])
            )
        }
        for method in (each for each in cell.estimators if each.bayesian):
            table[method.name, "estimate"] = method.settings.estimate(ordered, mle[sets])
        for method in (each for each in cell.intervals if each.bayesian):
            request = method.settings
            if method.kind == "hpd":
                ends = np.stack(shortest(ordered, request.level), axis=2)
            else:
                sides = (equal_tails(ordered[:, k], request.level, request.side_of(t)) for k, t in enumerate(targets))
                ends = with_range_ends(
                    np.moveaxis(np.array(list(sides)), 2, 0), request, targets, ~np.isnan(ordered[:, 0, 0])
                )
            table[method.name, "lower"], table[method.name, "upper"] = np.moveaxis(ends, 2, 0)
        return table

    arguments = (cell.fitted, joint_prior, estimation.batch, cell.sampling, seed, estimation.numbers)
    return sampling.over_posteriors(*arguments, reduce)


@host
def run_chunk(cell: Scenario, seed: int, start: int, stop: int) -> np.ndarray:
    """(columns, replicates), in the order of `column_keys`. This is what a cluster's workers run."""
    numbers = np.arange(start, stop)
    estimation = estimate(cell.fitted, cell_data(cell, seed, numbers), cell.fixed, cell.bounds)
    estimation.numbers[:] = numbers
    targets = estimation.targets(cell.wanted)
    resampling = Resampling(cell.resamples, int(stream(seed, cell.stream, 1).view(np.uint64)[0] >> np.uint64(1)))
    table: dict[tuple[str, str], np.ndarray] = {("", "status"): estimation.solution.status}

    built_in = [method for method in cell.intervals if method.kind in METHODS]
    results = intervals(estimation, targets, [method.settings for method in built_in], resampling) if built_in else []
    for method, ends in zip(built_in, results, strict=True):
        table |= {(method.name, part): getattr(ends, part) for part in ("lower", "upper", "lost")}
    mle = results[0].estimate if results else point_estimates(estimation, targets, None, "observed", resampling)[0]
    peakless = cache(lambda *asked: bounds(estimation, targets, bounds_request(estimation, *asked), resampling))
    asked = (0.95, "both")
    for method in (each for each in cell.intervals if each.kind == "bounds"):
        asked = (method.settings.level, method.settings.side)
        table |= {(method.name, part): getattr(peakless(*asked), part) for part in ("lower", "upper")}
    for method in (each for each in cell.intervals if each.kind == "prediction"):
        table |= _predicted(method, cell, estimation, resampling)
    for method in cell.estimators:
        if method.kind == "determined":
            table[method.name, "estimate"] = peakless(*asked).estimate
        elif method.kind == "function":
            table[method.name, "estimate"] = _own(method, cell, estimation, 1)[0]
        elif method.kind == "mle" or (method.kind == "lognormal" and all(each.range != POSITIVE for each in targets)):
            table[method.name, "estimate"] = mle
        elif not method.bayesian:
            table[method.name, "estimate"], lost = point_estimates(
                estimation, targets, method.kind, method.settings, resampling
            )
            table[method.name, "lost_in_correction"] = np.broadcast_to(lost[:, None], mle.shape)
    for method in (each for each in cell.intervals if each.kind == "function"):
        table[method.name, "lower"], table[method.name, "upper"] = _own(method, cell, estimation, 2)
    if cell.bayesian:
        table |= _bayes(cell, estimation, targets, mle, resampling.seed)
    columns = (
        table[method, part][:, cell.names.index(name)] if name else table["", part]
        for name, method, part in column_keys(cell)
    )
    return np.array(list(columns), float)
