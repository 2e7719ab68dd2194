"""What a study does with each fitted replicate, beyond the built-in estimates and intervals."""

import inspect
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from jaxalt.bayes import sampling
from jaxalt.bayes.diagnostics import diagnose
from jaxalt.bayes.samplers import Sampling
from jaxalt.bayes.summaries import equal_tails, pooled_and_sorted, shortest
from jaxalt.fitting.intervals.methods import covariance_from
from jaxalt.fitting.intervals.predicting import confidence_of, prediction_ends
from jaxalt.fitting.intervals.requests import Resampling, unlinked, with_range_ends
from jaxalt.fitting.many import Fits
from jaxalt.fitting.solve.estimation import Estimation, estimate, linearise_at
from jaxalt.quantities.in_service import NextLife
from jaxalt.quantities.life import Target, quantile_like
from jaxalt.studies.methods import Method
from jaxalt.studies.scenarios import Scenario
from jaxalt.support.errors import InputError, listed


def _takes_one_argument(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return True
    return False


def _from_parameters(method: Method, cell: Scenario, estimation: Estimation) -> np.ndarray:
    """Every quantity from the estimates of the parameters. One that is not given is as fixed."""
    given, parameters = method.settings(Fits(estimation)), cell.fitted.parameters
    try:
        values = [np.broadcast_to({**cell.fixed, **given}[name], estimation.size) for name in parameters.names]
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f'The method "{method.name}" must return a dict with an array for each of: {listed(parameters.names)}.'
        ) from None
    with np.errstate(invalid="ignore", divide="ignore"):
        free = np.stack([each.range.link(own, np) for each, own in zip(parameters, values, strict=True)], axis=1)
    targets, usable = estimation.targets(cell.wanted), np.isfinite(free).all(axis=1, keepdims=True)
    return np.where(
        usable, unlinked(targets, linearise_at(cell.fitted, targets, np.where(usable, free, 0)).value), np.nan
    )


def p_values(test: Method, cell: Scenario, estimation: Estimation) -> np.ndarray:
    """A Wald test is on the linked scale. NaN where an estimate that it needs is missing."""
    from scipy.special import chdtrc

    null, solution, parameters = test.settings.null, estimation.solution, cell.fitted.parameters
    if test.kind == "wald":
        at = [parameters.index(name) for name in null]
        gap = solution.free[:, at] - [parameters.free_value(*pair) for pair in null.items()]
        inverse = covariance_from(solution.covariance[:, at][:, :, at], np.zeros(gap.shape, bool))
        return np.where(solution.found, chdtrc(len(null), np.einsum("si,sij,sj->s", gap, inverse, gap)), np.nan)
    others = {name: ends for name, ends in cell.bounds.items() if name not in null}
    held = estimate(cell.fitted, estimation.data, cell.fixed | dict(null), others).solution
    gain = np.maximum(solution.log_likelihood - held.log_likelihood, 0)
    return np.where(held.found & solution.found, chdtrc(len(null), 2 * gain), np.nan)


def own_results(method: Method, cell: Scenario, estimation: Estimation, parts: int) -> np.ndarray:
    """(parts, replicates, quantities) from the user's function."""
    if parts == 1 and _takes_one_argument(method.settings):
        return _from_parameters(method, cell, estimation)[None]
    results = [method.settings(Fits(estimation), quantity) for quantity in cell.wanted]
    results = [(each.lower, each.upper) if hasattr(each, "lower") else each for each in results]
    try:
        return np.array(results, float).reshape(len(results), parts, estimation.size).transpose(1, 2, 0)
    except (TypeError, ValueError):
        wanted = "an array" if parts == 1 else "two arrays, lower and upper,"
        raise InputError(f'The method "{method.name}" must return {wanted} with an entry for each fit.') from None


def predicted(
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


def posterior_results(
    cell: Scenario, estimation: Estimation, targets: list[Target], mle: np.ndarray, seed: int
) -> dict[tuple[str, str], np.ndarray]:
    joint_prior, count = cell.joint_prior(), len(cell.fitted.parameters.names)

    def reduce(
        settings: Sampling, chosen: np.ndarray, block: sampling.Draws, sets: slice
    ) -> dict[tuple[str, str], np.ndarray]:
        values = sampling.values_of(cell.fitted, targets, block.free)
        ordered = pooled_and_sorted(values)
        table = {
            ("", "posterior_status"): sampling.status_of(
                joint_prior, settings, block, diagnose(values[:, :count], ordered[:, :count])
            )
        }
        for method in (each for each in cell.estimators if each.bayesian):
            table[method.name, "estimate"] = method.settings.estimate(ordered, mle[chosen[sets]])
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

    def sampled(settings: Sampling, chosen: np.ndarray) -> dict[tuple[str, str], np.ndarray]:
        arguments = (joint_prior, estimation.batch.subset(chosen), settings, seed, estimation.numbers[chosen])
        return sampling.over_posteriors(cell.fitted, *arguments, partial(reduce, settings, chosen))

    table = jax.tree.map(np.array, sampled(cell.sampling, np.arange(estimation.size)))
    # One at a time, so that no result depends on which others were tried again.
    for factor in (1, 4) if cell.retry else ():
        stronger = Sampling("nuts", 4, factor * max(cell.sampling.draws // 2, 1000), factor * 500)
        for index in np.flatnonzero(table["", "posterior_status"] == sampling.POORLY_MIXED):
            for key, values in sampled(stronger, np.array([index])).items():
                table[key][index] = values[0]
    return table
