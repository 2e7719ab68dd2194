"""Goodness of fit, for each stress level and overall, with p-values from a parametric bootstrap that refits."""

from itertools import compress
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxalt.dataset.levels import Level, distinct_stresses, levels_of
from jaxalt.dataset.rows import Conditions, Data, conditions_of, rows_of
from jaxalt.engine.execution.devices import host
from jaxalt.fitting.fits import Fit, found_estimation
from jaxalt.fitting.intervals.requests import Resampling
from jaxalt.fitting.intervals.resampling import Resampled, over_resamples, protocol_for, required_plan, source_of
from jaxalt.fitting.solve.batches import Batch
from jaxalt.fitting.solve.estimation import Estimation
from jaxalt.fitting.solve.solving import Solution
from jaxalt.fitting.summary.results import Summary
from jaxalt.model.contract import BoundModel
from jaxalt.model.observations.choice import lives_of
from jaxalt.model.observations.life_residuals import residuals_at
from jaxalt.simulation.design import NoPlan
from jaxalt.simulation.designs import design_of
from jaxalt.simulation.plans import Plan
from jaxalt.support.display import Heading, Table
from jaxalt.support.errors import InputError

STATISTICS = ("kolmogorov_smirnov", "modified_kolmogorov_smirnov", "anderson_darling")
SIGNIFICANCE = 0.05
"""A test of the model gives a warning below this p-value."""

# Keeps logs and quotients finite.
_TINY = 1e-300
# Shares, or residuals in relative terms, that differ by less than this are equal but for rounding.
_ROUNDING = 1e-12
# A resample's statistic that is this near to the observed one, in relative terms, counts as a tie.
_TIE = 1e-9


class _Curves(NamedTuple):
    """The fitted and the empirical CDF at each Cox-Snell residual `hazard`, in rising order."""

    hazard: Float[np.ndarray, "sets rows"]
    has_failure: Bool[np.ndarray, "sets rows"]
    has_units: Bool[np.ndarray, "sets rows"]
    at_risk: Float[np.ndarray, "sets rows"]
    fitted: Float[np.ndarray, "sets rows"]
    empirical: Float[np.ndarray, "sets rows"]
    """The product-limit estimate, with the row's own failures."""
    expected: Float[np.ndarray, "sets rows"]
    """The expected uniform order statistic of a progressive sample."""


def _sum_from_here_on(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[:, ::-1], axis=1)[:, ::-1]


def _just_before(cdf: Float[np.ndarray, "sets rows"]) -> Float[np.ndarray, "sets rows"]:
    return np.concatenate([0 * cdf[:, :1], cdf[:, :-1]], axis=1)


def _largest(gaps: Float[np.ndarray, "sets rows"], counts: Bool[np.ndarray, "sets rows"]) -> Float[np.ndarray, "sets"]:
    return np.where(counts, gaps, 0.0).max(axis=1)


def _curves(
    hazard: Float[np.ndarray, "sets rows"],
    failed: Float[np.ndarray, "sets rows"],
    survived: Float[np.ndarray, "sets rows"],
) -> _Curves:
    # Failures go before the survivors that they tie with.
    order = np.argsort(np.where(failed > 0, hazard, np.nextafter(hazard, np.inf)), axis=1)
    hazard = np.take_along_axis(np.maximum(hazard, _TINY), order, axis=1)
    failed = np.take_along_axis(failed, order, axis=1)
    survived = np.take_along_axis(survived, order, axis=1)
    units = failed + survived
    at_risk = _sum_from_here_on(units)
    return _Curves(
        hazard=hazard,
        has_failure=failed > 0,
        has_units=units > 0,
        at_risk=at_risk,
        fitted=-np.expm1(-hazard),
        empirical=1 - np.cumprod(1 - failed / np.maximum(at_risk, 1), axis=1),
        expected=1 - np.cumprod(1 - failed / np.maximum(at_risk + 1, 1), axis=1),
    )


def _anderson_darling(curves: _Curves) -> Float[np.ndarray, "sets"]:
    """The integral of (empirical - u)^2 / (u (1 - u)) over each flat segment, and over the tail once all have failed,
    times the number of units."""
    height = _just_before(curves.empirical)
    log_fitted = np.log(curves.fitted)
    log_fitted_rise = np.diff(log_fitted, axis=1, prepend=log_fitted[:, :1])
    hazard_rise = np.diff(curves.hazard, axis=1, prepend=0)
    fitted_rise = np.diff(curves.fitted, axis=1, prepend=0)
    integrals = height**2 * log_fitted_rise + (1 - height) ** 2 * hazard_rise - fitted_rise
    segments = np.where(curves.at_risk > 0, integrals, 0.0)

    all_failed = (curves.empirical >= 1 - _ROUNDING) & curves.has_failure
    tail = np.where(all_failed, curves.fitted - 1 - log_fitted, 0.0)
    return curves.at_risk[:, 0] * (segments + tail).sum(axis=1)


def _distances_at_failures(curves: _Curves) -> Float[np.ndarray, "sets 3"]:
    gap_after = np.abs(curves.empirical - curves.fitted)
    gap_before = np.abs(_just_before(curves.empirical) - curves.fitted)
    kolmogorov_smirnov = _largest(np.maximum(gap_after, gap_before), curves.has_units)

    modified_gaps = np.maximum(curves.expected - curves.fitted, curves.fitted - _just_before(curves.expected))
    modified = _largest(modified_gaps, curves.has_failure)
    return np.stack([kolmogorov_smirnov, modified, _anderson_darling(curves)], axis=1)


def _inspections(curves: _Curves) -> Bool[np.ndarray, "sets rows"]:
    """Marks the last of the rows that share an inspection, as long as units were left to inspect."""
    next_is_later = np.diff(curves.hazard, axis=1) > _ROUNDING * curves.hazard[:, 1:]
    last_of_ties = np.append(next_is_later, np.ones((len(curves.hazard), 1), bool), axis=1)
    tied_with_units = np.roll(curves.has_units & ~last_of_ties, 1, axis=1)
    units_left = _sum_from_here_on(curves.has_units) + tied_with_units > 0
    return last_of_ties & units_left


def _distances_at_inspections(curves: _Curves) -> Float[np.ndarray, "sets 3"]:
    inspected = _inspections(curves)
    gaps = curves.empirical - curves.fitted
    kolmogorov_smirnov = _largest(np.abs(gaps), inspected)
    modified = _largest(np.abs(curves.expected - curves.fitted), inspected)

    fitted_at_last_inspection = np.maximum.accumulate(np.where(inspected, curves.fitted, 0.0), axis=1)
    widths = np.diff(fitted_at_last_inspection, axis=1, prepend=0)
    variance = np.maximum(curves.fitted * np.exp(-curves.hazard), _TINY)
    area = np.where(inspected, gaps**2 * widths / variance, 0.0).sum(axis=1)
    return np.stack([kolmogorov_smirnov, modified, curves.at_risk[:, 0] * area], axis=1)


@np.errstate(divide="ignore", invalid="ignore")
def distances(
    hazard: Float[np.ndarray, "sets rows"],
    failed: Float[np.ndarray, "sets rows"],
    survived: Float[np.ndarray, "sets rows"],
    exact: bool = True,
) -> Float[np.ndarray, "sets 3"]:
    """The three `STATISTICS`, from Cox-Snell residuals and their weights.

    Kolmogorov-Smirnov and Anderson-Darling compare the product-limit estimate with the fitted distribution, up to
    the last unit seen. The modified statistic of Pakyari and Balakrishnan (2012) uses the expected uniform order
    statistics of a progressive sample instead. Unless `exact`, the curves are compared only at the inspections.
    """
    curves = _curves(hazard, failed, survived)
    if exact:
        return _distances_at_failures(curves)
    return _distances_at_inspections(curves)


class _LevelRows(NamedTuple):
    """A stress level, and the rows that belong to it."""

    level: Level
    rows: Int[np.ndarray, "level_rows"]


def _rows_by_level(model: BoundModel, levels: list[Level], conditions: Conditions) -> list[_LevelRows]:
    profiles, history = distinct_stresses(conditions, model.columns)
    layout = []
    for level in levels:
        matches = [index for index, profile in enumerate(profiles) if profile == level.profile]
        layout.append(_LevelRows(level=level, rows=np.flatnonzero(np.isin(history, matches))))
    return layout


def _statistics(
    model: BoundModel, layout: list[_LevelRows], batch: Batch, solution: Solution
) -> Float[np.ndarray, "sets 1+levels 3"]:
    """Overall first, then for each level. NaN without an estimate."""
    time = np.asarray(batch.rows.time, float)
    failed = np.asarray(batch.rows.failures, float)
    survived = np.asarray(batch.rows.survived, float)
    entry = None if batch.rows.entry is None else np.asarray(batch.rows.entry)
    exact = batch.rows.between is None
    free = np.where(solution.found[:, None], solution.free, 0.0)

    def hazard_at(times: Float[np.ndarray, "sets rows"]) -> Float[np.ndarray, "sets rows"]:
        return residuals_at(model, batch.schedule, free, times, entry).hazard

    hazard = hazard_at(time)

    def distances_within(level: Level, rows: Int[np.ndarray, "level_rows"]) -> Float[np.ndarray, "sets 3"]:
        """A step counts its hazard from its start, and censors at its end."""
        if not len(rows):
            return np.zeros((len(time), len(STATISTICS)))
        level_hazard = hazard
        if level.end != np.inf:
            level_hazard = hazard_at(np.minimum(time, level.end))
        if level.start:
            level_hazard = level_hazard - hazard_at(np.full(time.shape, level.start))

        entered = (time > level.start) | (level.start == 0)
        if entry is not None:
            entered = entered & (entry < level.end)
        outlasted = time > level.end
        level_failed = failed * (entered & ~outlasted)
        level_survived = (survived + failed * outlasted) * entered
        return distances(level_hazard[:, rows], level_failed[:, rows], level_survived[:, rows], exact)

    by_level = [distances_within(part.level, part.rows) for part in layout]
    # Levels are inspected at different residuals, so interval data cannot be pooled.
    pooled = exact or not by_level
    overall = distances(hazard, failed, survived, exact) if pooled else np.mean(by_level, axis=0)
    return np.where(solution.found[:, None, None], np.stack([overall, *by_level], axis=1), np.nan)


class Goodness(NamedTuple):
    """The tests of fit of a batch of data sets: overall first, then for each level."""

    levels: list[Level]
    failed: list[bool]
    """Marks the levels that had a failure."""
    statistic: Float[np.ndarray, "sets 1+levels 3"]
    p_value: Float[np.ndarray, "sets 1+levels 3"]
    lost: Int[np.ndarray, "sets"]
    """The number of resamples without an estimate."""
    source: str
    """What the resamples followed, in words."""


def _had_a_failure(data: Data, part: _LevelRows) -> bool:
    rows = rows_of(data)
    failures_within = rows.failures * (rows.time > part.level.start) * (rows.time <= part.level.end)
    return bool(failures_within[..., part.rows].any())


def goodness(estimation: Estimation, resampling: Resampling) -> Goodness:
    model = estimation.model
    data = estimation.data
    assert isinstance(data, Data)
    lives_of(model, NoPlan("The tests of fit are for life times. For readings, see the residuals, and compare paths."))
    source = source_of(estimation, resampling.plan, strict=False)
    plan = required_plan(source, "A test of fit")
    if any(group.change for group in plan.groups):
        raise NoPlan("A test of fit has no levels to go by where the stress changes at a failure. Use the residuals.")

    levels = levels_of(conditions_of(data), model.columns)
    if len(levels) == 1:
        levels = []  # It would only repeat the overall test.
    planned_conditions = design_of(model).conditions(plan, protocol_for(estimation, plan))
    observed_layout = _rows_by_level(model, levels, conditions_of(data))
    planned_layout = _rows_by_level(model, levels, planned_conditions)
    if resampling.plan is not None and not all(len(part.rows) for part in planned_layout):
        raise InputError("The plan's stresses are not those of the data. Give the test's own plan, or none.")

    def measure(resampled: Resampled) -> Float[np.ndarray, "sets 1+levels 3"]:
        return _statistics(model, planned_layout, resampled.batch, resampled.solution)

    statistic = _statistics(model, observed_layout, estimation.batch, estimation.solution)
    p_value = np.full(statistic.shape, np.nan)
    lost = np.zeros(estimation.size, int)
    for sets, resampled in over_resamples(estimation, source, resampling.resamples, resampling.seed, measure):
        usable = (~np.isnan(resampled)).sum(axis=1)
        as_extreme = (resampled >= statistic[sets, None] * (1 - _TIE)).sum(axis=1)
        p_value[sets] = (1 + as_extreme) / (1 + usable)
        lost[sets] = resampling.resamples - usable[:, 0, 0]
    return Goodness(
        levels=levels,
        failed=[_had_a_failure(data, part) for part in observed_layout],
        statistic=statistic,
        p_value=p_value,
        lost=lost,
        source=source.words,
    )


def _test_entries(result: Goodness) -> list[dict[str, Any]]:
    """Of the first data set, as JSON."""
    names = ["overall", *(level.name for level in result.levels)]
    entries = []
    for name, statistics, p_values in zip(names, result.statistic[0], result.p_value[0], strict=True):
        entry: dict[str, Any] = {"level": name}
        for kind, statistic, p_value in zip(STATISTICS, statistics, p_values, strict=True):
            entry[kind] = {"statistic": statistic, "p_value": p_value}
        entries.append(entry)
    return entries


def _test_table(entries: list[dict[str, Any]]) -> Table:
    rows = []
    for entry in entries:
        row = [entry["level"]]
        for kind in STATISTICS:
            row += [f"{entry[kind]['statistic']:.3f}", f"{entry[kind]['p_value']:.3f}"]
        rows.append(row)
    return Table(["level", "Kolmogorov-Smirnov", "p", "modified", "p", "Anderson-Darling", "p"], rows)


@host
def goodness_of_fit(fit: Fit, *, resamples: int = 999, seed: int = 0, plan: Plan | None = None) -> Summary:
    """Kolmogorov-Smirnov, its modified form for progressive samples, and Anderson-Darling, on censored residuals.

    Args:
        fit: A fit of life times that has an estimate.
        resamples: How many tests are simulated and fitted again for the p-values.
        seed: Seeds the resamples.
        plan: The plan that the resamples follow. By default it is the one that the data show.

    Returns:
        A summary of the statistics and their p-values, overall and for each stress level or step. A small p-value
        speaks against the model.
    """
    result = goodness(found_estimation(fit), Resampling(resamples=resamples, seed=seed, plan=plan))
    tests = _test_entries(result)
    overall, *by_level = tests
    table = _test_table([overall, *compress(by_level, result.failed)])
    lost = int(result.lost[0])
    note = (
        f"p-values from {resamples:,} refitted resamples ({lost:,} without an estimate), seed {seed}, "
        f"following {result.source}."
    )
    warnings = []
    p_value = overall["anderson_darling"]["p_value"]
    if p_value < SIGNIFICANCE:
        warnings.append(f"The model fits poorly: the overall Anderson-Darling p-value is {p_value:.3g}.")
    document = {"tests": tests, "resamples": resamples, "lost": lost, "seed": seed, "warnings": warnings}
    return Summary(document, [Heading("Goodness of fit")], [table, note])
