"""Lives: each row counts units that failed, or were last seen running."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float, Int

from jaxalt.dataset.rows import Data, Rows, conditions_of, device_rows_of, rows_of
from jaxalt.engine.execution.compiler import compiled
from jaxalt.model.contract import BoundModel
from jaxalt.model.lifetime import cumulative_hazard
from jaxalt.model.observations.base import Fitted, Observation, Sampling
from jaxalt.model.observations.life_residuals import row_residuals
from jaxalt.options.cures import cure
from jaxalt.support.display import show
from jaxalt.support.errors import InputError
from jaxalt.support.notices import notice

# Fewer ties at the last time may well be chance.
_FEWEST_PILED = 3
# With more levels, the stress is taken as continuous, and ties are sought only in the whole test.
_MOST_LEVELS_SEARCHED = 50
# With interval data, `Data.to_frame` splits a row by its outcomes: exact failures, then these two.
_FAILED_BETWEEN = 1
_SURVIVED = 2

_compiled_hazards = compiled(cumulative_hazard)


class Lives(Observation[BoundModel]):
    noun = "failure"
    telling_stresses = "at which units failed"
    plots = ("bounds", "probability", "life against stress", "modes", "life at use", "stress", "residuals")

    @property
    def sampling(self) -> Sampling:
        return Sampling.LIVES_IN_BATCHES if self.model.traits.batches else Sampling.LIVES

    def require_own(self, data: Data) -> None:
        if device_rows_of(data).value is not None:
            source = conditions_of(data).source
            raise InputError(
                notice(
                    "no-path",
                    "{source}: holds readings, which this model does not take. It needs {path}.",
                    source=source,
                    path=cure("path"),
                )
            )

    def refuse_impossible(self, data: Data) -> None:
        """The reader has checked all that can be wrong with a life."""

    def linked(self, rows: Rows) -> Rows:
        return rows._replace(before=None)

    def warnings(self, data: Data, fixed: Mapping[str, float]) -> list[str]:
        """Runouts that were read as failures pile up at the last time, of the test or of one level."""
        rows = rows_of(data)
        _, history = conditions_of(data).histories(self.model.columns)
        row_sets = [np.ones(len(history), bool)]
        level_count = history.max() + 1
        if 1 < level_count <= _MOST_LEVELS_SEARCHED:
            row_sets += [history == code for code in range(level_count)]

        for row_set in row_sets:
            chosen = row_set & (rows.units > 0)
            times, time_index = np.unique(rows.time[chosen], return_inverse=True)
            if len(times) < 2:
                continue
            ties = np.bincount(time_index, rows.failed[chosen])
            piled = ties[-1] >= _FEWEST_PILED and ties[-1] > ties[:-1].max()
            has_runouts = rows.survived[chosen & (rows.time == times[-1])].any()
            if piled and not has_runouts:
                return [
                    f"{ties[-1]:,.0f} failures lie at {show(times[-1])}, the last time of their test, as runouts do. "
                    "If these units were still running, mark them as censored."
                ]
        return []

    def residual_columns(self, fitted: Fitted) -> dict[str, Float[np.ndarray, "lines"]]:
        rows = rows_of(fitted.data)
        at_time = row_residuals(self.model, fitted, rows.time)
        if rows.between is None:
            row, _ = np.nonzero(np.stack([rows.failed, rows.survived], axis=-1))
            return {"cox_snell": at_time.hazard[row], "standardised": at_time.standardised[row]}

        at_lower = row_residuals(self.model, fitted, rows.lower)
        row, outcome = np.nonzero(np.stack([rows.failed, rows.between, rows.survived], axis=-1))
        ends = {
            "cox_snell": (at_lower.hazard, at_time.hazard),
            "standardised": (at_lower.standardised, at_time.standardised),
        }
        columns = {}
        for name, (lower, upper) in ends.items():
            columns[f"{name}_lower"] = np.where(outcome == _FAILED_BETWEEN, lower[row], upper[row])
            columns[f"{name}_upper"] = np.where(outcome == _SURVIVED, np.nan, upper[row])
        return columns

    @np.errstate(invalid="ignore", over="ignore", divide="ignore")
    def _expected_failures(self, fitted: Fitted) -> Float[np.ndarray, "rows"]:
        """The cumulative hazard that each row's units ran up."""
        rows = fitted.rows

        def hazard_by(time: Float[np.ndarray, "rows"]) -> Float[np.ndarray, "rows"]:
            return np.asarray(_compiled_hazards(self.model, fitted.free, fitted.schedule, time))

        hazard = hazard_by(rows.time)
        while_watched = hazard if rows.entry is None else hazard - hazard_by(rows.entry)
        expected = rows.units * while_watched
        if rows.between is not None:
            # A failure between inspections came, on average, this much hazard before the later one.
            width = hazard - hazard_by(rows.lower)
            early = np.nan_to_num(width - 1 + width / np.expm1(width))
            expected -= rows.between * early
        return np.where(rows.units > 0, expected, 0.0)

    def batch_p_value(self, fitted: Fitted, batches: Int[np.ndarray, "rows"]) -> float:
        """A likelihood-ratio test of a hazard ratio for each batch, with all else as fitted."""
        from scipy.special import chdtrc, kl_div

        failures = np.bincount(batches, rows_of(fitted.data).failures)
        expected = np.bincount(batches, self._expected_failures(fitted)[: len(batches)])
        rescaled = expected * failures.sum() / expected.sum()
        deviance = 2 * kl_div(failures, rescaled).sum()
        return float(chdtrc(len(failures) - 1, deviance))
