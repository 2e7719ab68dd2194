"""What a study does with each fitted replicate, beyond the built-in estimates and intervals."""

import inspect
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float, Int

from jaxalt.bayes import sampling
from jaxalt.bayes.diagnostics import diagnose, pooled_and_sorted
from jaxalt.bayes.samplers import Sampling
from jaxalt.bayes.summaries import equal_tails, shortest
from jaxalt.fitting.intervals.methods import covariance_from
from jaxalt.fitting.intervals.predicting import confidence_of, prediction_ends
from jaxalt.fitting.intervals.requests import Resampling, unlinked, with_range_ends
from jaxalt.fitting.many import Fits
from jaxalt.fitting.solve.estimation import Estimation, estimate, linearise_at
from jaxalt.quantities.contract import Target
from jaxalt.quantities.in_service import NextLife
from jaxalt.quantities.life import quantile_like
from jaxalt.studies.methods import Hypothesis, Method
from jaxalt.studies.scenarios import Scenario
from jaxalt.support.errors import InputError, listed

Results = dict[tuple[str, str], np.ndarray]
"""Arrays by (method, part), such as ("wald", "lower"). Each is (replicates, quantities), or just (replicates,)."""
Estimates = Float[np.ndarray, "replicates quantities"]

# A poorly mixed posterior is sampled again by NUTS, and if need be once more with four times the effort. Stored
# studies depend on these numbers.
_RETRY_EFFORTS = (1, 4)
_RETRY_CHAINS = 4
_RETRY_LEAST_DRAWS = 1000
_RETRY_WARMUP = 500


def _takes_one_argument(function: Callable[..., object]) -> bool:
    try:
        inspect.signature(function).bind(None, None)
    except TypeError:
        return True
    return False


def _from_parameters(method: Method, cell: Scenario, estimation: Estimation) -> Estimates:
    """Every quantity from the user's estimates of the parameters. One that is not given is as fixed."""
    given = method.settings(Fits(estimation))
    parameters = cell.fitted.parameters
    try:
        by_name = {**cell.fixed, **given}
        columns = [np.broadcast_to(by_name[name], estimation.size) for name in parameters.names]
    except (KeyError, TypeError, ValueError):
        raise InputError(
            f'The method "{method.name}" must return a dict with an array for each of: {listed(parameters.names)}.'
        ) from None
    with np.errstate(invalid="ignore", divide="ignore"):
        linked = [parameter.range.link(column, np) for parameter, column in zip(parameters, columns, strict=True)]
    free = np.stack(linked, axis=1)

    targets = estimation.targets(cell.wanted)
    usable = np.isfinite(free).all(axis=1, keepdims=True)
    linearised = linearise_at(cell.fitted, targets, np.where(usable, free, 0))
    return np.where(usable, unlinked(targets, linearised.value), np.nan)


def _from_quantities(
    method: Method, cell: Scenario, estimation: Estimation, parts: int
) -> Float[np.ndarray, "parts replicates quantities"]:
    """Calls the user's function once for each quantity."""
    answers = []
    for quantity in cell.wanted:
        answer = method.settings(Fits(estimation), quantity)
        # An Interval, or any record of the user's with the same two fields.
        if hasattr(answer, "lower"):
            answer = (answer.lower, answer.upper)
        answers.append(answer)
    try:
        by_quantity = np.array(answers, float).reshape(len(answers), parts, estimation.size)
    except (TypeError, ValueError):
        wanted = "an array" if parts == 1 else "two arrays, lower and upper,"
        raise InputError(f'The method "{method.name}" must return {wanted} with an entry for each fit.') from None
    return by_quantity.transpose(1, 2, 0)


def user_estimates(method: Method, cell: Scenario, estimation: Estimation) -> Estimates:
    if _takes_one_argument(method.settings):
        return _from_parameters(method, cell, estimation)
    return _from_quantities(method, cell, estimation, parts=1)[0]


def user_intervals(method: Method, cell: Scenario, estimation: Estimation) -> Results:
    lower, upper = _from_quantities(method, cell, estimation, parts=2)
    return {(method.name, "lower"): lower, (method.name, "upper"): upper}


def p_values(test: Method, cell: Scenario, estimation: Estimation) -> Float[np.ndarray, "replicates"]:
    """A Wald test is on the link scale. NaN where an estimate that the test needs is missing."""
    from scipy.special import chdtrc

    hypothesis: Hypothesis = test.settings
    null = hypothesis.null
    solution = estimation.solution
    if test.kind == "wald":
        parameters = cell.fitted.parameters
        tested = [parameters.index(name) for name in null]
        gap = solution.free[:, tested] - [parameters.free_value(name, value) for name, value in null.items()]
        covariance = solution.covariance[:, tested][:, :, tested]
        precision = covariance_from(covariance, np.zeros(gap.shape, bool))
        statistic = np.einsum("si,sij,sj->s", gap, precision, gap)
        found = solution.found
    else:
        other_bounds = {name: ends for name, ends in cell.bounds.items() if name not in null}
        restricted = estimate(cell.fitted, estimation.data, cell.fixed | dict(null), other_bounds).solution
        statistic = 2 * np.maximum(solution.log_likelihood - restricted.log_likelihood, 0)
        found = restricted.found & solution.found
    return np.where(found, chdtrc(len(null), statistic), np.nan)


def predicted(method: Method, cell: Scenario, estimation: Estimation, resampling: Resampling) -> Results:
    """For each next unit's life: its prediction interval, and one more life drawn from the truth."""
    shape = (estimation.size, len(cell.wanted))
    lower = np.full(shape, np.nan)
    upper = np.full(shape, np.nan)
    outcome = np.full(shape, np.nan)
    for index, quantity in enumerate(cell.wanted):
        if not isinstance(quantity, NextLife):
            continue
        confidence_bounds = confidence_of(estimation, method.settings, resampling)
        ends = prediction_ends(cell.fitted, quantity, method.settings, confidence_bounds)
        lower[:, index], upper[:, index] = ends.T
        shares = [np.random.default_rng([resampling.seed, number]).uniform() for number in estimation.numbers]
        outcome[:, index] = cell.true_values([quantile_like(quantity, share) for share in shares])
    return {(method.name, "lower"): lower, (method.name, "upper"): upper, (method.name, "outcome"): outcome}


def _credible_ends(
    method: Method, targets: list[Target], ordered: Float[np.ndarray, "replicates quantities pooled"]
) -> Float[np.ndarray, "replicates quantities 2"]:
    request = method.settings
    if method.kind == "hpd":
        return np.stack(shortest(ordered, request.level), axis=2)
    by_target = [
        equal_tails(ordered[:, index], request.level, request.side_of(target)) for index, target in enumerate(targets)
    ]
    ends = np.moveaxis(np.array(by_target), 2, 0)
    has_posterior = ~np.isnan(ordered[:, 0, 0])
    return with_range_ends(ends, request, targets, has_posterior)


def _bayesian_methods(
    cell: Scenario, targets: list[Target], ordered: Float[np.ndarray, "replicates quantities pooled"], mle: Estimates
) -> Results:
    results: Results = {}
    for method in cell.estimators:
        if method.bayesian:
            results[method.name, "estimate"] = method.settings.estimate(ordered, mle)
    for method in cell.intervals:
        if method.bayesian:
            ends = _credible_ends(method, targets, ordered)
            results[method.name, "lower"] = ends[..., 0]
            results[method.name, "upper"] = ends[..., 1]
    return results


def _retries(cell: Scenario) -> list[Sampling]:
    if not cell.retry:
        return []
    draws = max(cell.sampling.draws // 2, _RETRY_LEAST_DRAWS)
    return [
        Sampling(sampler="nuts", chains=_RETRY_CHAINS, draws=effort * draws, warmup=effort * _RETRY_WARMUP)
        for effort in _RETRY_EFFORTS
    ]


def posterior_results(
    cell: Scenario, estimation: Estimation, targets: list[Target], mle: Estimates, seed: int
) -> Results:
    """The status of each replicate's posterior, and the results of all the Bayesian methods."""
    joint_prior = cell.joint_prior()
    parameter_count = len(cell.fitted.parameters)

    def sample(settings: Sampling, chosen: Int[np.ndarray, "chosen"]) -> Results:
        def reduce(block: sampling.Draws, sets: slice) -> Results:
            values = sampling.values_of(cell.fitted, targets, block.free)
            ordered = pooled_and_sorted(values)
            # The parameters are the first of the targets.
            diagnostics = diagnose(values[:, :parameter_count], ordered[:, :parameter_count])
            status = sampling.status_of(joint_prior, settings, block, diagnostics)
            return {("", "posterior_status"): status} | _bayesian_methods(cell, targets, ordered, mle[chosen[sets]])

        batch = estimation.batch.subset(chosen)
        numbers = estimation.numbers[chosen]
        return sampling.over_posteriors(cell.fitted, joint_prior, batch, settings, seed, numbers, reduce)

    first_try = sample(cell.sampling, np.arange(estimation.size))
    results = jax.tree.map(np.array, first_try)  # Copies, which can be written to.
    for stronger in _retries(cell):
        # One at a time, so that no result depends on which others were tried again.
        for index in np.flatnonzero(results["", "posterior_status"] == sampling.POORLY_MIXED):
            for key, values in sample(stronger, np.array([index])).items():
                results[key][index] = values[0]
    return results
