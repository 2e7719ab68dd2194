"""Goodness of fit, for each stress level and overall, with p-values from a parametric bootstrap that refits."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np

from jaxalt.checks.residuals import residuals_at
from jaxalt.dataset.levels import Level, distinct_stresses, levels_of
from jaxalt.dataset.rows import Conditions, Data, conditions_of, rows_of
from jaxalt.engine.execution.compiler import host
from jaxalt.fitting.fits import Fit, found_estimation
from jaxalt.fitting.intervals.requests import Resampling
from jaxalt.fitting.intervals.resampling import Resampled, over_resamples, protocol_for, required_plan, source_of
from jaxalt.fitting.solve.batches import Batch
from jaxalt.fitting.solve.estimation import Estimation
from jaxalt.fitting.solve.solving import Solution
from jaxalt.fitting.summary.results import Summary
from jaxalt.model.contract import BoundModel
from jaxalt.simulation.inferred import NoPlan
from jaxalt.simulation.plans import Plan
from jaxalt.simulation.protocols import row_conditions
from jaxalt.support.display import Heading, Table
from jaxalt.support.errors import InputError

STATISTICS = ("kolmogorov_smirnov", "modified_kolmogorov_smirnov", "anderson_darling")


@np.errstate(divide="ignore", invalid="ignore")
def distances(hazard: np.ndarray, failed: np.ndarray, survived: np.ndarray, exact: bool = True) -> np.ndarray:
    """The three statistics, (sets, 3), from Cox-Snell residuals and their weights, each (sets, rows).

    Kolmogorov-Smirnov and Anderson-Darling compare the product-limit estimate with the fitted distribution, up to
    the last unit seen. The modified statistic of Pakyari and Balakrishnan (2012) uses the expected uniform order
    statistics of a progressive sample instead. Unless `exact`, the curves are compared only at the inspections.
    """
    # Failures go before the survivors that they tie with.
    order = np.argsort(np.where(failed > 0, hazard, np.nextafter(hazard, np.inf)), axis=1)
    hazard, failed, survived = (
        np.take_along_axis(each, order, axis=1) for each in (np.maximum(hazard, 1e-300), failed, survived)
    )
    running = np.cumsum((failed + survived)[:, ::-1], axis=1)[:, ::-1]
    seen, fitted = failed + survived > 0, -np.expm1(-hazard)
    after, expected = (1 - np.cumprod(1 - failed / np.maximum(running + extra, 1), axis=1) for extra in (0, 1))
    before, expected_before = (np.concatenate([0 * each[:, :1], each[:, :-1]], axis=1) for each in (after, expected))
    gap = np.maximum(np.abs(after - fitted), np.abs(before - fitted) * exact)
    modified = np.maximum(expected - fitted, fitted - (expected_before if exact else expected))
    if exact:
        log_fitted = np.log(fitted)
        # The integral of (level - u)^2 / (u (1 - u)) over each flat stretch, and over the tail once all have failed.
        rises = [
            np.diff(each, axis=1, prepend=start)
            for each, start in ((log_fitted, log_fitted[:, :1]), (hazard, 0), (fitted, 0))
        ]
        stretches = np.where(running > 0, before**2 * rises[0] + (1 - before) ** 2 * rises[1] - rises[2], 0.0)
        tail = np.where((after >= 1 - 1e-12) & (failed > 0), fitted - 1 - log_fitted, 0.0)
        area = (stretches + tail).sum(axis=1)
    else:
        closing = np.append(np.diff(hazard, axis=1) > 1e-12 * hazard[:, 1:], np.ones((len(hazard), 1), bool), axis=1)
        seen = closing & (np.cumsum(seen[:, ::-1], axis=1)[:, ::-1] + np.roll(seen & ~closing, 1, axis=1) > 0)
        widths = np.diff(np.maximum.accumulate(np.where(seen, fitted, 0.0), axis=1), axis=1, prepend=0)
        area = np.where(seen, (after - fitted) ** 2 * widths / np.maximum(fitted * np.exp(-hazard), 1e-300), 0.0).sum(
            axis=1
        )
    largest = (
        np.where(mask, each, 0.0).max(axis=1)
        for each, mask in ((gap, seen), (modified, (failed > 0) if exact else seen))
    )
    return np.stack([*largest, running[:, 0] * area], axis=1)


class _Layout(NamedTuple):
    """For each level, the rows that belong to it."""

    levels: list[Level]
    rows: list[np.ndarray]


def _layout(model: BoundModel, levels: list[Level], conditions: Conditions) -> _Layout:
    profiles, history = distinct_stresses(conditions, model.columns)
    matches = [[index for index, profile in enumerate(profiles) if profile == level.profile] for level in levels]
    return _Layout(levels, [np.flatnonzero(np.isin(history, match)) for match in matches])


def _statistics(model: BoundModel, layout: _Layout, batch: Batch, solution: Solution) -> np.ndarray:
    """(sets, 1 + levels, 3), overall first. NaN without an estimate."""
    time, failed, survived = (
        np.asarray(each, float) for each in (batch.rows.time, batch.rows.failures, batch.rows.survived)
    )
    free, exact = np.where(solution.found[:, None], solution.free, 0.0), batch.rows.between is None

    entry = None if batch.rows.entry is None else np.asarray(batch.rows.entry)

    def hazard_at(times: np.ndarray) -> np.ndarray:
        return residuals_at(model, batch.schedule, free, times, entry).hazard

    hazard, each = hazard_at(time), []
    for level, rows in zip(*layout, strict=True):
        own = hazard if level.end == np.inf else hazard_at(np.minimum(time, level.end))
        own = own - hazard_at(np.full(time.shape, level.start)) if level.start else own
        entered = ((time > level.start) | (level.start == 0)) & (entry is None or entry < level.end)
        beyond = time > level.end
        weights = (failed * (entered & ~beyond), (survived + failed * beyond) * entered)
        each.append(
            distances(own[:, rows], weights[0][:, rows], weights[1][:, rows], exact)
            if len(rows)
            else np.zeros((len(time), 3))
        )
    # Levels are inspected at different residuals, so interval data cannot be pooled.
    overall = distances(hazard, failed, survived, exact) if exact or not each else np.mean(each, axis=0)
    return np.where(solution.found[:, None, None], np.stack([overall, *each], axis=1), np.nan)


class Goodness(NamedTuple):
    """statistic and p_value: (sets, 1 + levels, 3). lost: (sets,). `failed` marks the levels that had a failure."""

    levels: list[Level]
    failed: list[bool]
    statistic: np.ndarray
    p_value: np.ndarray
    lost: np.ndarray
    source: str


def goodness(estimation: Estimation, resampling: Resampling) -> Goodness:
    model, data = estimation.model, estimation.data
    assert isinstance(data, Data)
    if model.traits.readings:
        raise NoPlan("The tests of fit are for life times. For readings, see the residuals, and compare paths.")
    source = source_of(estimation, resampling.plan, strict=False)
    plan = required_plan(source, "A test of fit")
    if any(group.change for group in plan.groups):
        raise NoPlan("A test of fit has no levels to go by where the stress changes at a failure. Use the residuals.")
    levels = levels_of(conditions_of(data), model.columns)
    levels = levels if len(levels) > 1 else []
    observed, planned = (
        _layout(model, levels, each)
        for each in (conditions_of(data), row_conditions(model, plan, protocol_for(estimation, plan)))
    )
    if resampling.plan is not None and not all(map(len, planned.rows)):
        raise InputError("The plan's stresses are not those of the data. Give the test's own plan, or none.")
    statistic = _statistics(model, observed, estimation.batch, estimation.solution)
    p_value, lost = np.full(statistic.shape, np.nan), np.zeros(estimation.size, int)

    def measure(resampled: Resampled) -> np.ndarray:
        return _statistics(model, planned, resampled.batch, resampled.solution)

    for sets, values in over_resamples(estimation, source, resampling.resamples, resampling.seed, measure):
        found = (~np.isnan(values)).sum(axis=1)
        p_value[sets] = (1 + (values >= statistic[sets, None] * (1 - 1e-9)).sum(axis=1)) / (1 + found)
        lost[sets] = resampling.resamples - found[:, 0, 0]
    rows = rows_of(data)
    failed = [
        bool((rows.failures * (rows.time > level.start) * (rows.time <= level.end))[..., own].any())
        for level, own in zip(levels, observed.rows, strict=True)
    ]
    return Goodness(levels, failed, statistic, p_value, lost, source.words)


@host
def goodness_of_fit(fit: Fit, *, resamples: int = 999, seed: int = 0, plan: Plan | None = None) -> Summary:
    """Kolmogorov-Smirnov, its modified form for progressive samples, and Anderson-Darling, on censored residuals.

    They are given overall, and for each stress level or step. A small p-value speaks against the model.
    """
    result = goodness(found_estimation(fit), Resampling(resamples, seed, plan))
    names, lost = ["overall", *(level.name for level in result.levels)], int(result.lost[0])
    tests: list[dict[str, Any]] = [
        {"level": name}
        | {kind: {"statistic": s, "p_value": p} for kind, s, p in zip(STATISTICS, values, chances, strict=True)}
        for name, values, chances in zip(names, result.statistic[0], result.p_value[0], strict=True)
    ]
    rows = [
        [test["level"], *(f"{test[kind][part]:.3f}" for kind in STATISTICS for part in ("statistic", "p_value"))]
        for test in compress(tests, [True, *result.failed])
    ]
    table = Table(["level", "Kolmogorov-Smirnov", "p", "modified", "p", "Anderson-Darling", "p"], rows)
    note = (
        f"p-values from {resamples:,} refitted resamples ({lost:,} without an estimate), seed {seed}, "
        f"following {result.source}."
    )
    overall = result.p_value[0, 0, 2]
    warnings = (
        [f"The model fits poorly: the overall Anderson-Darling p-value is {overall:.3g}."] if overall < 0.05 else []
    )
    document = {"tests": tests, "resamples": resamples, "lost": lost, "seed": seed, "warnings": warnings}
    return Summary(document, [Heading("Goodness of fit")], [table, note])
