"""Estimates of a life distribution that assume no model: Kaplan-Meier, and Turnbull for interval data."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxalt.dataset.levels import distinct_stresses, names_of
from jaxalt.dataset.rows import Data, Rows, conditions_of, mode_label, rows_of
from jaxalt.model.catalogue import life_named
from jaxalt.model.labels import rows_for
from jaxalt.model.model import Model, bind
from jaxalt.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd

# Keeps logs and quotients finite.
_TINY = 1e-300
# Turnbull's iterations stop once no mass moves by more than this.
_CONVERGED_STEP = 1e-12
# Large data get fewer iterations, so that the work (iterations times observations) stays bounded.
_MOST_WORK = 50_000_000
_FEWEST_ITERATIONS = 50
_MOST_ITERATIONS = 5000
# An extrapolation may shrink a mass by this factor at most, since a mass of 0 could never grow again.
_MOST_SHRINKAGE = 100
# A smaller mass was on its way to 0, and makes no step.
_NEGLIGIBLE_MASS = 1e-9


class Steps(NamedTuple):
    """The share `failed` by each `time`, having risen somewhere after `lower`. Greenwood's `std_error` is NaN for
    interval data."""

    lower: Float[np.ndarray, "steps"]
    time: Float[np.ndarray, "steps"]
    failed: Float[np.ndarray, "steps"]
    std_error: Float[np.ndarray, "steps"]

    @property
    def positions(self) -> Float[np.ndarray, "steps"]:
        """Where to plot: halfway up an exact step, and at the top of one whose time is uncertain."""
        failed_before = np.append(0.0, self.failed[:-1])
        return np.where(self.lower == self.time, (self.failed + failed_before) / 2, self.failed)


def _sum_from_here_on(values: np.ndarray) -> np.ndarray:
    return np.cumsum(values[::-1])[::-1]


def _kaplan_meier(rows: Rows) -> Steps:
    times, time_index = np.unique(rows.time, return_inverse=True)
    failed = np.bincount(time_index, rows.failed)
    at_risk = _sum_from_here_on(np.bincount(time_index, rows.units))
    if rows.entry is not None:
        # A unit is at risk after its entry, and also at it if it fails just then.
        entry = np.where(rows.entry == rows.time, np.nextafter(rows.entry, -1), rows.entry)
        first_at_risk = np.searchsorted(times, entry, "right")
        entering = np.bincount(first_at_risk, rows.units, len(times) + 1)
        yet_to_enter = _sum_from_here_on(entering)[1:]
        at_risk = at_risk - yet_to_enter

    has_failure = failed > 0
    times = times[has_failure]
    at_risk = at_risk[has_failure]
    failed = failed[has_failure]
    survival = np.cumprod(1 - failed / at_risk)
    with np.errstate(divide="ignore", invalid="ignore"):
        greenwood_sum = np.cumsum(failed / at_risk / (at_risk - failed))
        return Steps(lower=times, time=times, failed=1 - survival, std_error=survival * np.sqrt(greenwood_sum))


class _Innermost(NamedTuple):
    """Turnbull's innermost intervals (start, end], which alone can hold mass, and how the observations cover them."""

    starts: Float[np.ndarray, "intervals"]
    ends: Float[np.ndarray, "intervals"]
    weights: Float[np.ndarray, "observations"]
    """Each observation's share of the units."""
    first: Int[np.ndarray, "observations"]
    """The first interval in which its units can have failed."""
    beyond: Int[np.ndarray, "observations"]
    """One past the last such interval."""
    first_watched: Int[np.ndarray, "observations"]
    """The first interval after its entry."""


def _innermost_intervals(rows: Rows) -> _Innermost:
    # Each row gives up to three observations (lower, upper]: exact failures, interval failures and survivors.
    counts = np.concatenate([rows.failed, rows.between, rows.survived])
    observed = counts > 0
    lower = np.concatenate([np.nextafter(rows.time, 0), rows.lower, rows.time])[observed]
    upper = np.concatenate([rows.time, rows.time, np.full(len(rows.time), np.inf)])[observed]
    row_entry = 0 * rows.time if rows.entry is None else rows.entry
    entry = np.tile(row_entry, 3)[observed]

    # The estimate may also rise just before an entry.
    ends = np.unique([*upper, *entry[entry > lower.min()]])
    distinct_lower = np.unique(lower)
    starts = distinct_lower[np.searchsorted(distinct_lower, ends) - 1]
    is_innermost = starts >= np.append(0.0, ends[:-1])
    starts = starts[is_innermost]
    ends = ends[is_innermost]
    return _Innermost(
        starts=starts,
        ends=ends,
        weights=counts[observed] / counts.sum(),
        first=np.searchsorted(starts, lower),
        beyond=np.searchsorted(ends, upper, "right"),
        first_watched=np.searchsorted(ends, np.minimum(entry, lower), "right"),
    )


def _em_step(
    intervals: _Innermost, mass: Float[np.ndarray, "intervals"]
) -> tuple[Float[np.ndarray, "intervals"], float]:
    """The next masses, and the mean log-likelihood of the given ones."""
    weights = intervals.weights
    cdf = np.append(0.0, np.cumsum(mass))
    chance = np.maximum(cdf[intervals.beyond] - cdf[intervals.first], _TINY)
    opening = np.bincount(intervals.first, weights / chance, len(cdf))
    closing = np.bincount(intervals.beyond, weights / chance, len(cdf))
    seen = np.cumsum(opening - closing)[:-1]

    # Each unit that entered late stands for others that failed unseen.
    chance_of_entry = np.maximum(cdf[-1] - cdf[intervals.first_watched], _TINY)
    entering = np.bincount(intervals.first_watched, weights / chance_of_entry, len(cdf))
    unseen = _sum_from_here_on(entering)[1:]

    expected = mass * (seen + unseen)
    log_likelihood = float((weights * np.log(chance / chance_of_entry)).sum())
    return expected / expected.sum(), log_likelihood


def _self_consistent_mass(intervals: _Innermost) -> Float[np.ndarray, "intervals"]:
    """EM iterations, sped up by squared extrapolation (SQUAREM)."""
    affordable = _MOST_WORK // len(intervals.weights)
    iterations = max(_FEWEST_ITERATIONS, min(_MOST_ITERATIONS, affordable))
    mass = np.full(len(intervals.ends), 1 / len(intervals.ends))
    for _ in range(iterations):
        once, _ = _em_step(intervals, mass)
        twice, plain_log_likelihood = _em_step(intervals, once)
        step = once - mass
        if np.abs(step).max() < _CONVERGED_STEP:
            break
        bend = twice - 2 * once + mass
        length = max(float(np.linalg.norm(step) / (np.linalg.norm(bend) + _TINY)), 1.0)
        leap = np.maximum(mass + 2 * length * step + length**2 * bend, twice / _MOST_SHRINKAGE)
        after_leap, leap_log_likelihood = _em_step(intervals, leap / leap.sum())
        mass = after_leap if leap_log_likelihood >= plain_log_likelihood else twice
    return mass


def _turnbull(rows: Rows) -> Steps:
    intervals = _innermost_intervals(rows)
    mass = _self_consistent_mass(intervals)
    is_exact = intervals.starts == np.nextafter(intervals.ends, 0)
    lower = np.where(is_exact, intervals.ends, intervals.starts)
    failed = np.minimum(np.cumsum(mass), 1.0)
    kept = np.isfinite(intervals.ends) & (mass > _NEGLIGIBLE_MASS)
    return Steps(
        lower=lower[kept], time=intervals.ends[kept], failed=failed[kept], std_error=np.full(kept.sum(), np.nan)
    )


def steps_of(rows: Rows, chosen: np.ndarray | slice = slice(None)) -> Steps:
    rows = jax.tree.map(lambda field: np.asarray(field, float)[chosen], rows)
    if rows.between is not None and rows.between.any():
        return _turnbull(rows)
    return _kaplan_meier(rows)


def _require_one_data_set(data: Data) -> None:
    if not isinstance(data, Data) or data.replicates is not None:
        raise InputError("Give one data set, from read or simulate.")


def _levels(data: Data, by: Sequence[str] | str) -> Iterator[tuple[str, Bool[np.ndarray, "rows"]]]:
    """The name and the rows of each level of the stresses in `by`."""
    columns = [by] if isinstance(by, str) else list(by)
    profiles, history = distinct_stresses(conditions_of(data), columns)
    for index, name in enumerate(names_of(conditions_of(data), profiles, history)):
        yield name, history == index


def nonparametric(data: Data, by: Sequence[str] | str = ()) -> "pd.DataFrame":
    """The share failed by each time, with no model: the Kaplan-Meier estimate, or Turnbull's for interval data.

    With late entry, it is among units that reached the earliest entry.

    Args:
        data: One data set of life times.
        by: The stress columns whose levels or profiles each get an estimate. By default all units are pooled.

    Returns:
        A row for each step of each `level`. The estimate rises to `failed` somewhere between `time_lower` and `time`.
        Greenwood's `std_error` is NaN for interval data.

    >>> import jaxalt as alt
    >>> steps = alt.nonparametric(alt.example("motorettes"), by="temp_c")
    >>> list(steps.columns)
    ['level', 'time_lower', 'time', 'failed', 'std_error']
    """
    import pandas as pd

    _require_one_data_set(data)
    if rows_of(data).value is not None:
        raise InputError("These are readings, which give no life without a path. Fit a PathModel.")
    tables = []
    for name, in_level in _levels(data, by):
        steps = steps_of(rows_of(data), in_level)
        columns = {
            "level": name,
            "time_lower": steps.lower,
            "time": steps.time,
            "failed": steps.failed,
            "std_error": steps.std_error,
        }
        tables.append(pd.DataFrame(columns))
    return pd.concat(tables, ignore_index=True)


def incidence_of(
    rows: Rows, modes: Sequence[str], chosen: np.ndarray
) -> tuple[Float[np.ndarray, "steps"], dict[str, Float[np.ndarray, "steps"]]]:
    """The Aalen-Johansen share failed of each label by each time. A failure counts when it was found."""
    rows = jax.tree.map(lambda field: np.asarray(field)[chosen], rows)
    steps = _kaplan_meier(Rows(time=rows.time, failed=rows.failures, survived=rows.survived, entry=rows.entry))
    has_failure = rows.failures > 0
    counts = rows.failures[has_failure]
    causes = rows.cause[has_failure]
    step_index = np.searchsorted(steps.time, rows.time[has_failure])

    # Each step of the all-cause estimate is shared among the failures at its time.
    rises = np.diff(steps.failed, prepend=0.0)
    failures_in_step = np.bincount(step_index, counts)
    row_shares = rises[step_index] * counts / failures_in_step[step_index]
    incidence = {}
    for cause in np.unique(causes):
        cause_rises = np.bincount(step_index, row_shares * (causes == cause), len(steps.time))
        incidence[mode_label(int(cause), modes)] = np.cumsum(cause_rises)
    return steps.time, incidence


def cumulative_incidence(data: Data, by: Sequence[str] | str = ()) -> "pd.DataFrame":
    """The share failed of each mode by each time, with all the modes competing.

    It assumes no model, and no independence. Masked failures keep their own labels, so that the shares add up.

    Args:
        data: One data set that gives the mode of its failures.
        by: The stress columns whose levels each get an estimate. By default all units are pooled.

    Returns:
        A table of `level`, `mode`, `time` and the share `failed`.
    """
    import pandas as pd

    _require_one_data_set(data)
    model = bind(Model(life_named("exponential"), modes=True), [data])
    tables = []
    for name, in_level in _levels(data, by):
        time, incidence = incidence_of(rows_for(model, data), model.modes, in_level)
        for mode, failed in incidence.items():
            tables.append(pd.DataFrame({"level": name, "mode": mode, "time": time, "failed": failed}))
    return pd.concat(tables, ignore_index=True)
