"""Estimates of a life distribution that assume no model: Kaplan-Meier, and Turnbull (1976) for interval data."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from jaxalt.dataset.levels import distinct_stresses, names_of
from jaxalt.dataset.rows import Data, Rows, conditions_of, mode_label, rows_of
from jaxalt.model.catalogue import life_named
from jaxalt.model.labels import rows_for
from jaxalt.model.model import Model, bind
from jaxalt.support.errors import InputError

if TYPE_CHECKING:
    import pandas as pd


class Steps(NamedTuple):
    """The share `failed` by each `time`, having risen somewhere after `lower`. Greenwood's `std_error` is NaN for
    interval data."""

    lower: np.ndarray
    time: np.ndarray
    failed: np.ndarray
    std_error: np.ndarray

    @property
    def positions(self) -> np.ndarray:
        """Where to plot: halfway up an exact step, and at the top of one whose time is uncertain."""
        return np.where(self.lower == self.time, (self.failed + np.append(0.0, self.failed[:-1])) / 2, self.failed)


def _kaplan_meier(rows: Rows) -> Steps:
    times, at = np.unique(rows.time, return_inverse=True)
    failed, running = np.bincount(at, rows.failed), np.cumsum(np.bincount(at, rows.units)[::-1])[::-1]
    if rows.entry is not None:
        # A unit is at risk after its entry, and also at it if it fails just then.
        late = np.searchsorted(
            times, np.where((rows.entry == rows.time), np.nextafter(rows.entry, -1), rows.entry), "right"
        )
        running = running - np.cumsum(np.bincount(late, rows.units, len(times) + 1)[::-1])[::-1][1:]
    times, running, failed = times[failed > 0], running[failed > 0], failed[failed > 0]
    surviving = np.cumprod(1 - failed / running)
    with np.errstate(divide="ignore", invalid="ignore"):
        return Steps(times, times, 1 - surviving, surviving * np.sqrt(np.cumsum(failed / running / (running - failed))))


def _turnbull(rows: Rows) -> Steps:
    """Self-consistency iterations over the innermost intervals, sped up by the squared extrapolation of Varadhan
    and Roland (2008)."""
    weights = np.concatenate([rows.failed, rows.between, rows.survived])
    lower = np.concatenate([np.nextafter(rows.time, 0), rows.lower, rows.time])[weights > 0]
    upper = np.concatenate([rows.time, rows.time, np.full(len(rows.time), np.inf)])[weights > 0]
    entry = np.tile(0 * rows.time if rows.entry is None else rows.entry, 3)[weights > 0]
    # The estimate may also rise just before an entry (Frydman, 1994).
    weights, ends = weights[weights > 0] / weights.sum(), np.unique([*upper, *entry[entry > lower.min()]])
    starts = np.unique(lower)[np.searchsorted(np.unique(lower), ends) - 1]
    innermost = starts >= np.append(0.0, ends[:-1])
    starts, ends = starts[innermost], ends[innermost]
    first, beyond = np.searchsorted(starts, lower), np.searchsorted(ends, upper, "right")
    watched = np.searchsorted(ends, np.minimum(entry, lower), "right")

    def update(mass: np.ndarray) -> tuple[np.ndarray, float]:
        total = np.append(0.0, np.cumsum(mass))
        chance = np.maximum(total[beyond] - total[first], 1e-300)
        changes = np.bincount(first, weights / chance, len(total)) - np.bincount(beyond, weights / chance, len(total))
        # Each unit that entered late stands for others that failed unseen.
        seen = np.maximum(total[-1] - total[watched], 1e-300)
        unseen = np.cumsum(np.bincount(watched, weights / seen, len(total))[::-1])[::-1][1:]
        expected = mass * (np.cumsum(changes)[:-1] + unseen)
        return expected / expected.sum(), float((weights * np.log(chance / seen)).sum())

    mass = np.full(len(ends), 1 / len(ends))
    for _ in range(max(50, min(5000, 50_000_000 // len(weights)))):
        once = update(mass)[0]
        twice, height = update(once)
        step, bend = once - mass, twice - 2 * once + mass
        if np.abs(step).max() < 1e-12:
            break
        length = max(float(np.linalg.norm(step) / (np.linalg.norm(bend) + 1e-300)), 1.0)
        leap = np.maximum(mass + 2 * length * step + length**2 * bend, twice / 100)
        settled, reached = update(leap / leap.sum())
        mass = settled if reached >= height else twice
    kept, exact = np.isfinite(ends) & (mass > 1e-9), starts == np.nextafter(ends, 0)
    failed = np.minimum(np.cumsum(mass), 1.0)
    return Steps(np.where(exact, ends, starts)[kept], ends[kept], failed[kept], np.full(kept.sum(), np.nan))


def steps_of(rows: Rows, chosen: np.ndarray | slice = slice(None)) -> Steps:
    rows = Rows(*(leaf if leaf is None else np.asarray(leaf, float)[chosen] for leaf in rows))
    return _turnbull(rows) if rows.between is not None and rows.between.any() else _kaplan_meier(rows)


def nonparametric(data: Data, by: Sequence[str] | str = ()) -> "pd.DataFrame":
    """The share `failed` by each `time`, for each level or profile of the stresses in `by`.

    This is the Kaplan-Meier estimate with Greenwood's `std_error`. For interval data it is Turnbull's, which rises
    somewhere between `time_lower` and `time`. With late entry, it is among units that reached the earliest entry.
    """
    import pandas as pd

    if not isinstance(data, Data) or data.replicates is not None:
        raise InputError("Give one data set, from read or simulate.")
    if rows_of(data).value is not None:
        raise InputError("These are readings, which give no life without a path. Fit a PathModel.")
    profiles, history = distinct_stresses(conditions_of(data), [by] if isinstance(by, str) else list(by))
    columns = ("time_lower", "time", "failed", "std_error")
    tables = [
        pd.DataFrame({"level": name} | dict(zip(columns, steps_of(rows_of(data), history == index), strict=True)))
        for index, name in enumerate(names_of(conditions_of(data), profiles, history))
    ]
    return pd.concat(tables, ignore_index=True)


def incidence_of(rows: Rows, modes: Sequence[str], chosen: np.ndarray) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """Aalen and Johansen's (1978) share failed of each label by each time. A failure counts when it was found."""
    rows = Rows(*(leaf if leaf is None else np.asarray(leaf)[chosen] for leaf in rows))
    steps = _kaplan_meier(Rows(rows.time, rows.failures, rows.survived, entry=rows.entry))
    failed = rows.failures > 0
    at, counts, causes = np.searchsorted(steps.time, rows.time[failed]), rows.failures[failed], rows.cause[failed]
    each = np.diff(steps.failed, prepend=0.0)[at] * counts / np.bincount(at, counts)[at]
    return steps.time, {
        mode_label(int(cause), modes): np.cumsum(np.bincount(at, each * (causes == cause), len(steps.time)))
        for cause in np.unique(causes)
    }


def cumulative_incidence(data: Data, by: Sequence[str] | str = ()) -> "pd.DataFrame":
    """The share `failed` of each `mode` by each `time`, among all the modes, for each level of the stresses in `by`.

    It assumes no model, and no independence. Masked failures keep their own labels, so that the shares add up.
    """
    import pandas as pd

    if not isinstance(data, Data) or data.replicates is not None:
        raise InputError("Give one data set, from read or simulate.")
    model = bind(Model(life_named("exponential"), modes=True), [data])
    profiles, history = distinct_stresses(conditions_of(data), [by] if isinstance(by, str) else list(by))
    tables = []
    for index, name in enumerate(names_of(conditions_of(data), profiles, history)):
        time, shares = incidence_of(rows_for(model, data), model.traits.modes, history == index)
        tables += [
            pd.DataFrame({"level": name, "mode": mode, "time": time, "failed": own}) for mode, own in shares.items()
        ]
    return pd.concat(tables, ignore_index=True)
